"""The outcome of a side check."""

from dataclasses import dataclass
from typing import Literal, get_args

Side = Literal["TYPICAL", "MIRRORED", "UNDECIDED"]
SIDES: tuple[Side, ...] = get_args(Side)

# Healthy adults score 1 with an SD of 0.25, and no scan tried had the wrong sign by this much.
DECIDED_SCORE = 0.33


@dataclass(frozen=True, kw_only=True)
class SideResult:
    """`score` is 1 for the average brain and -1 for its mirror image; None on a poor fit."""

    side: Side
    reason: str | None = None
    score: float | None = None
