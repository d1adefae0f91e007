"""From a comparison to a verdict, or to the reason why there is none.

The thresholds are set by `benchmarks/accuracy.py`; docs/accuracy.md gives the margins.
"""

import numpy as np

from bids_flipqc.align.prepare import COARSE, FINE, Fixed
from bids_flipqc.arrays import Array
from bids_flipqc.flip.evidence import Comparison
from bids_flipqc.flip.result import EVIDENCE_THRESHOLD

MIN_FIT = 0.12
MIN_FIT_RATIO = 1.3
MIN_BLOCKS = 30
# The loser must be the winner's mirror image, and not a failed search. The fairer the winner's
# own fit, which the other hemisphere alone could give, the surer that must be.
MIN_COUNTERPART, FAIR_FIT_COUNTERPART = 0.1, 0.5
CLOSE_FIT, STRONG_FIT = 0.5, 0.8
# No head turns this far in a coil, and the nearest change of axes is then under 30 degrees off.
MISORIENTED_DEGREES = 65.0

# These choose among reasons and never decide a verdict. Two different people fit at 0.08 to
# 0.45. A brain's coarse detail is 0.3 to 0.4 of its fine detail: less is noise, more is blur.
_FAILED_FIT = 0.06
_MIN_COVERAGE = 0.5
_MIN_CONTRAST = 0.011
_DETAIL_RATIO = (0.27, 0.5)


def is_decisive(comparison: Comparison) -> bool:
    c = comparison
    needed = MIN_COUNTERPART if c.best_fit >= CLOSE_FIT else FAIR_FIT_COUNTERPART
    return (
        c.evidence >= EVIDENCE_THRESHOLD
        and c.best_fit >= max(MIN_FIT, MIN_FIT_RATIO * min(c.fits))
        and len(c.blocks) >= MIN_BLOCKS
        and (c.counterpart >= needed or c.best_fit >= STRONG_FIT)
    )


def why_undecided(comparison: Comparison, fixed: Fixed) -> str:
    c = comparison
    coarse, fine = (float(fixed.levels[level].values.std()) for level in (COARSE, FINE))
    if len(c.blocks) < MIN_BLOCKS or c.coverage < _MIN_COVERAGE:
        return "Too little coverage: the two images share too little brain to compare its sides."
    if coarse < _MIN_CONTRAST or not _DETAIL_RATIO[0] * fine < coarse < _DETAIL_RATIO[1] * fine:
        return "Too little contrast: the image is too flat, noisy or blurred to show the folds."
    if c.best_fit < _FAILED_FIT or c.counterpart < MIN_COUNTERPART:
        return "The alignment failed: no position of the reference matches the image, either way."
    clear_lead = c.best_fit >= MIN_FIT_RATIO * min(c.fits)
    if c.evidence >= EVIDENCE_THRESHOLD or (clear_lead and c.best_fit >= CLOSE_FIT):
        return (
            "One side leads, but too weakly or unevenly to trust. The scans may have too little "
            "contrast or coverage, or one may be another person's."
        )
    if c.best_fit >= CLOSE_FIT:
        return (
            "A near tie: both sides fit about equally well. The brain may be too symmetric, "
            "or one scan may be another person's."
        )
    return (
        "Neither side fits more than fairly: it may be another person. A very symmetric brain "
        "of low contrast looks the same."
    )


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
