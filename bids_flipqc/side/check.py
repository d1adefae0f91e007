"""From a fitted T1w to its side, or to the reason why it has none."""

from dataclasses import dataclass

import numpy as np

from bids_flipqc.image.volume import Volume
from bids_flipqc.side import asymmetry
from bids_flipqc.side.fitting import Fitted, skull_and_scalp_mm
from bids_flipqc.side.result import DECIDED_SCORE, SideResult

_MIN_COVERAGE = 0.8
# Against MNI's brain, which is large, adults' are 0.81 to 0.96 as long.
_SIZES = (0.78, 1.12)
# A stripped scan has up to 3 mm, and an adult's skull and scalp are 12 mm deep or more.
_CHILD_COVER_MM = (5.0, 10.0)
# Healthy brains have patches of up to 3 ml, and a deformity of up to 1.8.
_MAX_LESION_ML, _MAX_DEFORMITY = 12.0, 2.2


@dataclass(frozen=True)
class Sided:
    """`brain` is the scan in standard space, and `votes` each place's part of the score there."""

    result: SideResult
    brain: Volume | None = None
    votes: Volume | None = None


def undecided(why: object) -> Sided:
    """`why` completes "the image ..."."""
    return Sided(SideResult(side="UNDECIDED", reason=f"The image {why}."))


def check_side(fitted: Fitted, head: Volume) -> Sided:
    target, placed = fitted.model.target, fitted.placed
    discriminant = fitted.model.discriminant
    if (placed.covered & placed.covered[::-1])[target.mask].mean() < _MIN_COVERAGE:
        return undecided("has too little of both hemispheres in view")
    measured = asymmetry.measure(target, placed)
    if not _SIZES[0] < measured.size < _SIZES[1]:
        return undecided("shows a brain of another size than an adult's")
    if _CHILD_COVER_MM[0] < skull_and_scalp_mm(target, placed, head) < _CHILD_COVER_MM[1]:
        return undecided("shows a skull and scalp as thin as a child's")
    deformity = discriminant.deformity(measured.values)
    if measured.lesion_ml > _MAX_LESION_ML or deformity > _MAX_DEFORMITY:
        return undecided("is far more lopsided than a healthy brain, as with a large lesion")

    votes = discriminant.votes(measured.values)
    score = round(float(votes.sum(dtype=float)), 3)
    result = SideResult(side="TYPICAL" if score > 0 else "MIRRORED", score=score)
    if abs(score) < DECIDED_SCORE:
        reason = "The brain's asymmetries are too faint or too mixed to show its side."
        result = SideResult(side="UNDECIDED", reason=reason, score=score)
    grid = asymmetry.brain_of(target)
    halves = np.zeros(grid.data.shape, dtype=np.float32)
    halves[asymmetry.left_half(grid.data)] = votes / 2
    brain = placed.image.with_data(placed.image.data * target.mask)
    return Sided(result, brain, grid.with_data(halves + halves[::-1]))
