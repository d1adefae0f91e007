"""Why a comparison gave no verdict. Nothing here decides one."""

from collections.abc import Callable
from enum import StrEnum

from bids_flipqc.align.prepare import Fixed
from bids_flipqc.flip import quality, verdict
from bids_flipqc.flip.evidence import Comparison

_MIN_COVERAGE = 0.5
# Two different people's brains are found both ways, and neither side leads by this much.
_FOUND_STRENGTH, _FOUND_COUNTERPART = 0.1, 0.25
_LEAD_EVIDENCE, _LEAD_RATIO = 3.0, 1.3
# One person's slabs of fewer blocks are too often undecided for that to say whose they are.
_TELLING_BLOCKS = 120
_WHOLE_SHARE = 0.6


class Doubt(StrEnum):
    """Each value is the reason as the user reads it."""

    COVERAGE = "Too little coverage: the two images share too little brain to compare its sides."
    HEMISPHERE = (
        "Too little coverage: the images may share only one hemisphere, which fits the other's "
        "mirror image too."
    )
    LOPSIDED = (
        "One side leads, but the other could not be laid on its mirror image, so the two were not "
        "fairly compared."
    )
    POOR_IMAGE = (
        "Too little contrast: the image is too poor to align, being too flat, noisy or blurred to "
        "show the folds."
    )
    POOR_REFERENCE = (
        "Too little contrast: the reference is too poor to align, being too flat, noisy or blurred "
        "to show the folds."
    )
    UNSUITED = "Neither side fits well. This cost may not suit the two contrasts: try auto."
    FAILED = "The alignment failed: no position of the reference matches the image, either way."
    WEAK_LEAD = (
        "One side leads, but too weakly or unevenly to trust. The scans may have too little "
        "contrast or coverage, or too much distortion."
    )
    TIE = (
        "A near tie: both sides fit about equally well. The brain may be too symmetric, or one "
        "scan may be another person's."
    )
    STRANGER = (
        "Neither side fits more than fairly, though coverage, contrast and noise would have "
        "allowed it: it may be another person. A very symmetric brain looks the same."
    )


def why_undecided(
    comparison: Comparison, image: Fixed, reference: Callable[[], Fixed | None], any_sign: bool
) -> Doubt:
    """`reference` prepares the reference as the image was, and is called only if it is needed.

    `any_sign` says whether the cost was free to suit the two contrasts.
    """
    c = comparison
    if len(c.blocks) < verdict.MIN_BLOCKS or c.coverage < _MIN_COVERAGE:
        return Doubt.COVERAGE
    if verdict.has_clear_winner(c):
        return Doubt.HEMISPHERE if c.width < verdict.HEMISPHERE_WIDTH else Doubt.LOPSIDED
    if _is_poor(image):
        return Doubt.POOR_IMAGE
    if (other := reference()) and _is_poor(other):
        return Doubt.POOR_REFERENCE
    if c.evidence >= _LEAD_EVIDENCE and c.best_fit >= _LEAD_RATIO * min(c.fits):
        return Doubt.WEAK_LEAD
    if len(c.blocks) < _TELLING_BLOCKS:
        return Doubt.COVERAGE
    if not any_sign and c.best_fit < verdict.CLOSE_FIT:
        return Doubt.UNSUITED
    if c.strength < _FOUND_STRENGTH or c.counterpart < _FOUND_COUNTERPART:
        return Doubt.FAILED
    return Doubt.TIE if c.best_fit >= verdict.CLOSE_FIT else Doubt.STRANGER


def _is_poor(fixed: Fixed) -> bool:
    whole = quality.share_in_view(fixed.head) >= _WHOLE_SHARE
    return quality.is_flat_or_blurred(fixed) or (whole and quality.is_noisy(fixed))
