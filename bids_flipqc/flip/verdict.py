"""Whether a comparison is enough for a verdict.

The thresholds are set by `benchmarks/accuracy.py`; docs/accuracy.md gives the margins.
"""

from dataclasses import dataclass

import numpy as np

from bids_flipqc.align.lpc import EITHER_SIGN
from bids_flipqc.arrays import Array
from bids_flipqc.flip.evidence import Comparison
from bids_flipqc.flip.result import EVIDENCE_THRESHOLD, SIGN_FREE_EVIDENCE_THRESHOLD


@dataclass(frozen=True)
class Thresholds:
    evidence: float
    fit: float
    fit_ratio: float


SIGNED = Thresholds(EVIDENCE_THRESHOLD, 0.12, 1.3)
# With either sign allowed, chance alone gives a fit near 0.08.
SIGN_FREE = Thresholds(SIGN_FREE_EVIDENCE_THRESHOLD, 0.16, 1.35)
MIN_BLOCKS = 30

MIN_COUNTERPART, FULL_COUNTERPART = 0.1, 0.5
CLOSE_FIT, STRONG_FIT = 0.5, 0.8
MIN_SPAN, MAX_TWIST_MM = 0.55, 15.0
LOPSIDED_EVIDENCE = 7.0
# One hemisphere is 0.37 to 0.51 as wide as it is long, and two are 0.65 or more.
_SLAB_WIDTH, HEMISPHERE_WIDTH = 0.3, 0.58
# Against its true mirror image, a healthy brain fits no more than this many times as well.
_MAX_RATIO = 4.3
# No head turns this far in a coil, and the nearest change of axes is then under 30 degrees off.
MISORIENTED_DEGREES = 65.0


def is_decisive(comparison: Comparison) -> bool:
    return has_clear_winner(comparison) and weighs_both_sides(comparison)


def has_clear_winner(comparison: Comparison) -> bool:
    c, needs = comparison, SIGN_FREE if comparison.sign == EITHER_SIGN else SIGNED
    return (
        c.evidence >= needs.evidence
        and c.best_fit >= max(needs.fit, needs.fit_ratio * min(c.fits))
        and len(c.blocks) >= MIN_BLOCKS
    )


def weighs_both_sides(comparison: Comparison) -> bool:
    """Whether the loser is the winner's mirror image, and no failed search or missing hemisphere.

    The better the winner's own fit, the less could the other hemisphere have given it. A brain
    with a lesion is unlike its mirror image, so there the poses' geometry has to show it.
    """
    c = comparison
    close = c.sign != EITHER_SIGN and c.best_fit >= CLOSE_FIT
    strong = close and c.best_fit >= STRONG_FIT
    if _SLAB_WIDTH < c.width < HEMISPHERE_WIDTH and c.span > 0:
        # One hemisphere, mirrored within itself. Its midline structures fit the other's closely.
        centred = c.counterpart >= FULL_COUNTERPART and c.best_fit <= _MAX_RATIO * min(c.fits)
        return strong or centred
    lopsided = spans_the_midline(c) and c.evidence >= LOPSIDED_EVIDENCE
    return (
        c.counterpart >= FULL_COUNTERPART
        or (c.counterpart >= MIN_COUNTERPART and (close or lopsided))
        or strong
    )


def spans_the_midline(comparison: Comparison) -> bool:
    return comparison.span >= MIN_SPAN and comparison.twist <= MAX_TWIST_MM


def describe_axis_change(change: Array) -> str:
    """A signed permutation of the world's axes, in words."""
    names = ("left-right (x)", "front-back (y)", "top-bottom (z)")
    source = np.abs(change).argmax(axis=1)
    moved = [names[axis] for axis in range(3) if source[axis] != axis]
    reversed_ = [names[axis] for axis in range(3) if change[axis, source[axis]] < 0]
    parts = []
    if moved:
        parts.append(f"{' and '.join(moved)} {'swapped' if len(moved) == 2 else 'interchanged'}")
    if reversed_:
        parts.append(f"{' and '.join(reversed_)} reversed")
    return ", and ".join(parts)
