"""Decide whether a comparison of the two registrations gives a verdict.

The thresholds were set with `benchmarks/accuracy.py`, and docs/accuracy.md gives their margins.
"""

from dataclasses import dataclass

from bids_flipqc.checks.flip.comparison import MAX_HEMISPHERE_WIDTH_RATIO, Comparison
from bids_flipqc.checks.flip.result import (
    EVIDENCE_THRESHOLD,
    SIGN_INVARIANT_EVIDENCE_THRESHOLD,
)
from bids_flipqc.registration.costs import SIGN_INVARIANT


@dataclass(frozen=True)
class Thresholds:
    """What a clear winner needs: evidence, similarity, and a ratio over the loser's similarity."""

    evidence: float
    similarity: float
    ratio: float


_SIGNED_THRESHOLDS = Thresholds(evidence=EVIDENCE_THRESHOLD, similarity=0.12, ratio=1.3)
# These are higher because chance alone gives a sign-invariant similarity near 0.08.
_SIGN_INVARIANT_THRESHOLDS = Thresholds(
    evidence=SIGN_INVARIANT_EVIDENCE_THRESHOLD, similarity=0.16, ratio=1.35
)
MIN_BLOCKS = 30
# False optima of whole brains reach a sign-invariant similarity of 0.1. Different subjects, and one
# subject's scans of poor contrast, reach 0.15 or more.
ABOVE_CHANCE_SIMILARITY = 0.14

# This self-similarity alone shows that the two transforms are mirror images.
HIGH_SELF_SIMILARITY = 0.5
# This one is enough together with a close match, or with strong evidence from both hemispheres.
_MIN_SELF_SIMILARITY = 0.1
_ASYMMETRIC_BRAIN_EVIDENCE = 7.0
# Signed similarities of a close match and of a very close one. The opposite hemisphere alone has
# reached 0.53.
CLOSE_SIMILARITY = 0.5
_VERY_CLOSE_SIMILARITY = 0.8
_MIN_BILATERAL_WIDTH_RATIO = 0.55
_MAX_MIRROR_ERROR_MM = 15.0
# Anything narrower than one hemisphere is a sagittal slab.
_MIN_HEMISPHERE_WIDTH_RATIO = 0.3
# A healthy brain's similarity is at most this many times that of its true mirror image.
_MAX_SIMILARITY_RATIO = 4.3


def is_decisive(comparison: Comparison) -> bool:
    """Return whether a comparison meets every threshold for ``NO_FLIP`` or ``DO_FLIP``."""
    return has_clear_winner(comparison) and is_won_by_handedness(comparison)


def has_clear_winner(comparison: Comparison) -> bool:
    """Return whether one registration is clearly better than the other, over enough blocks."""
    return (
        comparison.evidence >= thresholds_for(comparison).evidence
        and comparison.best_similarity >= required_similarity(comparison)
        and len(comparison.blocks) >= MIN_BLOCKS
    )


def is_registered(comparison: Comparison) -> bool:
    """Return whether both registrations match better than by chance, and mirror each other."""
    return (
        comparison.unsigned_similarity >= ABOVE_CHANCE_SIMILARITY
        and comparison.self_similarity >= HIGH_SELF_SIMILARITY
        and spans_the_midline(comparison)
    )


def thresholds_for(comparison: Comparison) -> Thresholds:
    """Return the thresholds for the kind of LPC that was maximised."""
    if comparison.sign == SIGN_INVARIANT:
        return _SIGN_INVARIANT_THRESHOLDS
    return _SIGNED_THRESHOLDS


def required_similarity(comparison: Comparison) -> float:
    """Return the similarity that the winner needs, given the loser's."""
    thresholds = thresholds_for(comparison)
    return max(thresholds.similarity, thresholds.ratio * comparison.other_similarity)


def is_won_by_handedness(comparison: Comparison) -> bool:
    """Return whether the loser lost for its handedness, and not for another reason.

    A failed search or a missing hemisphere also makes one registration lose. Normally the
    self-similarity rules these out, by showing that the loser is the winner's mirror image. Less
    is needed when the winner matches too closely for the opposite hemisphere to explain it. A brain
    with a lesion is unlike its mirror image, so there the geometry of the transforms is used.
    """
    signed = comparison.sign != SIGN_INVARIANT
    if signed and comparison.best_similarity >= _VERY_CLOSE_SIMILARITY:
        return True

    self_similar = comparison.self_similarity >= HIGH_SELF_SIMILARITY
    if _is_one_hemisphere(comparison):
        # The medial structures of one hemisphere match the other's closely, so ask for more.
        max_similarity = _MAX_SIMILARITY_RATIO * comparison.other_similarity
        return signed and self_similar and comparison.best_similarity <= max_similarity
    if self_similar:
        return True

    close_match = signed and comparison.best_similarity >= CLOSE_SIMILARITY
    asymmetric_brain = (
        spans_the_midline(comparison) and comparison.evidence >= _ASYMMETRIC_BRAIN_EVIDENCE
    )
    return comparison.self_similarity >= _MIN_SELF_SIMILARITY and (close_match or asymmetric_brain)


def _is_one_hemisphere(comparison: Comparison) -> bool:
    """Return whether the overlap is one hemisphere wide, with the mirror plane inside it."""
    return (
        _MIN_HEMISPHERE_WIDTH_RATIO < comparison.width_ratio < MAX_HEMISPHERE_WIDTH_RATIO
        and comparison.bilateral_width_ratio > 0
    )


def spans_the_midline(comparison: Comparison) -> bool:
    """Return whether the transforms are mirror images about a plane between two hemispheres."""
    return (
        comparison.bilateral_width_ratio >= _MIN_BILATERAL_WIDTH_RATIO
        and comparison.mirror_error_mm <= _MAX_MIRROR_ERROR_MM
    )
