"""Explain why a comparison gave no verdict. Nothing here changes a verdict.

A reason gives only the advice that its cause calls for. The general advice is the verdict's.
"""

from dataclasses import replace

from bids_flipqc.checks.flip.comparison import MAX_HEMISPHERE_WIDTH_RATIO, SLAB_BLOCKS, Comparison
from bids_flipqc.checks.flip.quality import find_defect
from bids_flipqc.checks.flip.result import (
    EVIDENCE_THRESHOLD,
    InconclusiveReason,
)
from bids_flipqc.checks.flip.verdict import (
    ABOVE_CHANCE_SIMILARITY,
    CLOSE_SIMILARITY,
    HIGH_SELF_SIMILARITY,
    MIN_BLOCKS,
    has_clear_winner,
    is_registered,
    required_similarity,
    thresholds_for,
)
from bids_flipqc.findings import Explanation, explain
from bids_flipqc.registration.images import FixedImage
from bids_flipqc.registration.search import HandednessSearch

_MIN_COVERAGE = 0.5
# Registrations between different subjects reach these in each handedness. Less is a failure.
_REGISTERED_SIMILARITY = 0.1
_REGISTERED_SELF_SIMILARITY = 0.4
# Human brains have a self-similarity of up to 2, even in a blurred image.
_SYMMETRIC_SELF_SIMILARITY = 2.2
# Between different subjects, one handedness seldom wins by this much.
_WEAK_EVIDENCE = 3.0
_WEAK_SIMILARITY_RATIO = 1.3
# Two subjects do not lie this close to one position in the scanner, as an RMS distance.
_SAME_POSITION_MM = 3.0
# A head under this fraction of an adult's width is an animal's or a fetus's. Its brain has fewer
# folds, so a poor match of the detail says less about whose it is.
_MIN_HUMAN_SCALE = 0.6


def explain_inconclusive(
    comparison: Comparison, search: HandednessSearch, tried_sign_invariant: bool
) -> Explanation:
    """Give the most likely `InconclusiveReason` why a comparison is not decisive.

    `tried_sign_invariant` says whether the cost allowed the LPC that suits any two contrasts.
    """
    if len(comparison.blocks) < MIN_BLOCKS or comparison.coverage < _MIN_COVERAGE:
        return _explain_low_coverage(comparison, MIN_BLOCKS)
    if has_clear_winner(comparison):
        return _explain_doubtful_winner(comparison)
    is_symmetric = (
        comparison.self_similarity >= _SYMMETRIC_SELF_SIMILARITY
        and comparison.best_similarity < _WEAK_SIMILARITY_RATIO * comparison.other_similarity
    )
    if is_symmetric and comparison.best_similarity >= CLOSE_SIMILARITY:
        return _explain_symmetric(comparison)
    if why := _explain_poor_quality(InconclusiveReason.POOR_IMAGE, "image", search.fixed):
        return why
    reference = search.reference.as_fixed
    if reference is not None:
        why = _explain_poor_quality(InconclusiveReason.POOR_REFERENCE, "reference", reference)
        if why:
            return why
    if is_symmetric and comparison.unsigned_similarity >= ABOVE_CHANCE_SIMILARITY:
        return _explain_symmetric(comparison)
    return _explain_no_clear_winner(comparison, search, tried_sign_invariant)


def explain_outline_only(comparison: Comparison, image: FixedImage) -> Explanation:
    """Explain that two images could be registered only by the outlines of their brains."""
    why = _explain(
        InconclusiveReason.OUTLINE_ONLY,
        "Only the outlines of the brains could be registered, and they do not tell left from "
        "right. The detail inside does not correspond (similarity {unsigned_similarity:.2f}; "
        "registered brains reach {min_similarity:g}).",
        comparison,
        min_similarity=ABOVE_CHANCE_SIMILARITY,
    )
    if defect := find_defect(image):
        clause = defect.within(
            " The image is too poor: {text}.", role="image", defect=defect.reason_code
        )
        why = Explanation(
            InconclusiveReason.POOR_IMAGE.value, why.text + clause.text, why.values | clause.values
        )
    return why


def _explain(
    reason: InconclusiveReason, template: str, comparison: Comparison, **thresholds: float
) -> Explanation:
    """Render a message that can use, and stores, every measure of a comparison."""
    return explain(
        reason,
        template,
        evidence=comparison.evidence,
        best_similarity=comparison.best_similarity,
        other_similarity=comparison.other_similarity,
        unsigned_similarity=comparison.unsigned_similarity,
        self_similarity=comparison.self_similarity,
        n_blocks=len(comparison.blocks),
        coverage=comparison.coverage,
        width_ratio=comparison.width_ratio,
        bilateral_width_ratio=comparison.bilateral_width_ratio,
        mirror_error_mm=comparison.mirror_error_mm,
        **thresholds,
    )


def _explain_low_coverage(comparison: Comparison, min_blocks: int) -> Explanation:
    """Explain that the images overlap too little, naming the measure that falls short."""
    if comparison.coverage < _MIN_COVERAGE:
        return _explain(
            InconclusiveReason.LOW_COVERAGE,
            "Too little coverage: the reference covers {coverage:.0%} of the image's brain (at "
            "least {min_coverage:.0%} is expected). Try a reference with a larger field of view.",
            comparison,
            min_coverage=_MIN_COVERAGE,
        )
    return _explain(
        InconclusiveReason.LOW_COVERAGE,
        "Too little coverage: the images share only {n_blocks:count block} of brain (a verdict is "
        "unlikely with fewer than {min_blocks}).",
        comparison,
        min_blocks=min_blocks,
    )


def _explain_symmetric(comparison: Comparison) -> Explanation:
    """Explain that the reference is nearly its own mirror image."""
    return _explain(
        InconclusiveReason.SYMMETRIC_BRAIN,
        "The images are registered, but the brain is too symmetric to tell left from right "
        "(its similarity to its own mirror image is {self_similarity:.2f}; "
        "human brains stay below {max_self_similarity:g}). The two orientations match about "
        "equally (similarity {best_similarity:.2f} and {other_similarity:.2f}). Look for a "
        "marker or a lesion in both scans.",
        comparison,
        max_self_similarity=_SYMMETRIC_SELF_SIMILARITY,
    )


def _explain_doubtful_winner(comparison: Comparison) -> Explanation:
    """Explain why a clear winner cannot be trusted."""
    if comparison.width_ratio < MAX_HEMISPHERE_WIDTH_RATIO:
        return _explain(
            InconclusiveReason.ONE_HEMISPHERE,
            "Too little coverage: the images may share only one hemisphere, which also matches the "
            "mirror image of the other (the overlap is {width_ratio:.2f} times as wide as it is "
            "long; two hemispheres give more than {min_width_ratio:g}). Try a reference that "
            "covers both hemispheres.",
            comparison,
            min_width_ratio=MAX_HEMISPHERE_WIDTH_RATIO,
        )
    return _explain(
        InconclusiveReason.NOT_MIRROR_IMAGES,
        "One orientation registers better, but the other registration is not its mirror image and "
        "may have failed (the reference's similarity to itself under the two is "
        "{self_similarity:.2f}; mirror images give {min_self_similarity:g} or more).",
        comparison,
        min_self_similarity=HIGH_SELF_SIMILARITY,
    )


def _explain_poor_quality(
    reason: InconclusiveReason, role: str, fixed: FixedImage
) -> Explanation | None:
    """Explain that the "image" or "reference" is too poor to register, or return None."""
    defect = find_defect(fixed)
    if defect is None:
        return None
    why = defect.within(
        "The {role} is too poor for a verdict: {text}.",
        role=role,
        defect=defect.reason_code,
    )
    return replace(why, reason_code=reason.value)


def _explain_no_clear_winner(
    comparison: Comparison, search: HandednessSearch, tried_sign_invariant: bool
) -> Explanation:
    """Explain why neither handedness wins, when both images are of good quality."""
    best_similarity = comparison.best_similarity
    if comparison.evidence >= EVIDENCE_THRESHOLD or (
        comparison.evidence >= _WEAK_EVIDENCE
        and best_similarity >= _WEAK_SIMILARITY_RATIO * comparison.other_similarity
    ):
        return _explain(
            InconclusiveReason.WEAK_EVIDENCE,
            "One orientation registers better, but too weakly or unevenly to trust (evidence "
            "{evidence:.1f} and similarity {best_similarity:.2f}; a verdict needs "
            "{min_evidence:g} and {min_similarity:.2f}). The scans may have too little contrast "
            "or coverage, or too much distortion.",
            comparison,
            min_evidence=thresholds_for(comparison).evidence,
            min_similarity=required_similarity(comparison),
        )
    distance_mm = search.distance_from_header_mm(comparison.transforms[comparison.winner])
    if distance_mm < _SAME_POSITION_MM and is_registered(comparison):
        return _explain(
            InconclusiveReason.SAME_POSITION,
            "The images are registered, and lie where their headers put them, as scans of one "
            "session do. But the two orientations match about equally (similarity "
            "{best_similarity:.2f} and {other_similarity:.2f}, evidence {evidence:.1f}): the brain "
            "is too symmetric, as a rodent's is, or the scans are distorted too differently. Look "
            "for a marker or a lesion in both.",
            comparison,
            distance_from_header_mm=distance_mm,
        )
    # Slabs are often inconclusive for the same subject, so they do not suggest a different one.
    if len(comparison.blocks) < SLAB_BLOCKS:
        return _explain_low_coverage(comparison, SLAB_BLOCKS)
    if not tried_sign_invariant and best_similarity < CLOSE_SIMILARITY:
        return _explain(
            InconclusiveReason.UNSUITED_COST,
            "Both orientations register poorly (best similarity {best_similarity:.2f}; a close "
            "match is {close_similarity:g} or more). The cost function may not suit these two "
            "contrasts: try the cost auto.",
            comparison,
            close_similarity=CLOSE_SIMILARITY,
        )
    if (
        comparison.unsigned_similarity < _REGISTERED_SIMILARITY
        or comparison.self_similarity < _REGISTERED_SELF_SIMILARITY
    ):
        return _explain(
            InconclusiveReason.REGISTRATION_FAILED,
            "The registration failed (similarity {unsigned_similarity:.2f} to the reference, and "
            "{self_similarity:.2f} between the two orientations; even different brains reach "
            "{min_similarity:g} and {min_self_similarity:g}). Check that both scans show a brain.",
            comparison,
            min_similarity=_REGISTERED_SIMILARITY,
            min_self_similarity=_REGISTERED_SELF_SIMILARITY,
        )
    if best_similarity >= CLOSE_SIMILARITY or search.fixed.scale < _MIN_HUMAN_SCALE:
        return _explain(
            InconclusiveReason.NEAR_TIE,
            "Both orientations register about equally well (similarity {best_similarity:.2f} and "
            "{other_similarity:.2f}, evidence {evidence:.1f}). The brain may be very symmetric, "
            "as an animal's is, or the subjects may differ. Check that they are the same.",
            comparison,
        )
    return _explain(
        InconclusiveReason.POSSIBLY_DIFFERENT_SUBJECT,
        "Both orientations register poorly (best similarity {best_similarity:.2f}; a close match "
        "is {close_similarity:g} or more), although coverage, contrast and noise are adequate. "
        "One scan may be of another person. Check that both are of the same subject.",
        comparison,
        close_similarity=CLOSE_SIMILARITY,
    )
