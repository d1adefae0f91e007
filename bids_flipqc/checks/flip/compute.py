"""Run the flip check: register an image and its reference in each handedness, and judge them.

The image being checked is the fixed image of the registration, and its reference is the moving
one. A handedness is "as stored" or "mirrored", and pairs of values are always in that order.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bids_flipqc.arrays import Array
from bids_flipqc.catalogue import Code, Verdict
from bids_flipqc.checks.flip import xforms
from bids_flipqc.checks.flip.comparison import Blocks, Comparison, compare
from bids_flipqc.checks.flip.posture import explain_misoriented_axes, possible_rights
from bids_flipqc.checks.flip.reasons import explain_inconclusive, explain_outline_only
from bids_flipqc.checks.flip.result import COSTS, FlipResult, InconclusiveReason, Matrix
from bids_flipqc.checks.flip.rounds import FlipSearch
from bids_flipqc.checks.flip.sizes import explain_by_rescaling, explain_by_widths
from bids_flipqc.checks.flip.verdict import (
    has_clear_winner,
    is_decisive,
    is_registered,
)
from bids_flipqc.findings import Explanation, explain, make_finding
from bids_flipqc.image.masks import Head, RegistrationError, SizeFault
from bids_flipqc.image.reference_volume import ReferenceVolume
from bids_flipqc.image.volume import Volume, resampling_matrices
from bids_flipqc.registration.costs import SIGN_INVARIANT, local_cost
from bids_flipqc.registration.images import FixedImage
from bids_flipqc.registration.interpolation import resample
from bids_flipqc.registration.optimisers import CompassSearch
from bids_flipqc.registration.search import HandednessSearch, PreparedImage
from bids_flipqc.registration.transforms import translation_matrix

# The search maximises a local Pearson correlation (LPC) of one of three signs: negative for
# opposite contrasts, positive for similar ones, or sign-invariant. Each has a cost of its own.
_COST_BY_SIGN = {-1: "lpc", 1: "lpa", SIGN_INVARIANT: "lp2"}
_ALL_SIGNS = (-1, 1, SIGN_INVARIANT)
# The signs that are searched for a requested cost. Any other cost searches all three.
_SIGNS_BY_COST = {"lpc": (-1,), "lpa": (-1, 1), "ls": (-1, 1), "lp2": (SIGN_INVARIANT,)}
# The Dice coefficient of two head masks in nearly one position. A brain that is rotated by 40
# degrees about its centre stays below it.
_SAME_OUTLINE_DICE = 0.9
# Above this, the heads are within a few millimetres of each other.
_SAME_POSITION_DICE = 0.95
# This limits the size of the files that `aligned_volume` is written to.
_MAX_ALIGNED_VOXELS_PER_AXIS = 320


@dataclass(frozen=True)
class FlipOutcome:
    """A flip result, and the data for its figures, which are None if no registration was run.

    `rights` are the directions in which the right of the image's head may lie: `possible_rights`.
    """

    result: FlipResult
    fixed: FixedImage | None = None
    comparison: Comparison | None = None
    rights: Sequence[Array] = ()

    @property
    def blocks(self) -> Blocks | None:
        """The blocks of the comparison, if there is one."""
        return self.comparison.blocks if self.comparison else None


def compute_flip(
    reference: PreparedImage, image: ReferenceVolume, cost: str = "auto"
) -> FlipOutcome:
    """Check whether an image is mirrored left to right relative to its reference.

    `cost` is one of `COSTS`, and ``"auto"`` chooses among ``lpc``, ``lpa`` and ``lp2``. The
    findings are the image header's, plus ``axes_misoriented`` if the axes prove mislabelled.
    """
    if cost not in COSTS:
        raise ValueError(f"cost must be one of {', '.join(COSTS)}, not {cost!r}")
    findings = image.geometry.findings
    signs = _signs_for(cost)
    try:
        fixed = FixedImage(image.volume, reference.moving.scale)
    except RegistrationError as error:
        return FlipOutcome(replace(_unprepared(reference, image, signs, error), findings=findings))

    flip_search = FlipSearch(fixed, reference, signs)
    comparison, why_undecided = _search(flip_search, reference, image, signs)
    search = flip_search.handedness
    if cost == "auto":
        cost = _COST_BY_SIGN[comparison.sign]
    comparison, transforms, costs = _refine_with_cost(cost, search, comparison)
    cost_original, cost_flipped = round(costs[0], 6), round(costs[1], 6)

    winner = comparison.transforms[comparison.winner]
    rights = possible_rights(search, comparison)
    misoriented = explain_misoriented_axes(search, winner, rights)
    if not (image.geometry.oriented and reference.image.geometry.oriented):
        trusted = is_decisive(comparison) and not (misoriented or why_undecided)
        why = _explain_unoriented(image, comparison if trusted else None)
    elif why_undecided or not is_decisive(comparison):
        why = why_undecided or explain_inconclusive(comparison, search, SIGN_INVARIANT in signs)
    else:
        findings = tuple(
            xforms.annotate_image_finding(
                finding, comparison.mirrored_wins, reference.image.geometry.findings
            )
            for finding in findings
        )
        if misoriented:
            findings += (make_finding(Code.AXES_MISORIENTED, misoriented),)
            why = misoriented
        elif (cost_flipped < cost_original) != comparison.mirrored_wins:
            why = _explain_cost_disagreement(cost, cost_original, cost_flipped, comparison)
        else:
            why = None

    image_to_reference = transforms @ translation_matrix(-fixed.centre)
    result = FlipResult(
        verdict=Verdict.DO_FLIP if comparison.mirrored_wins else Verdict.NO_FLIP,
        cost_function=cost,
        cost_original=cost_original,
        cost_flipped=cost_flipped,
        evidence=round(comparison.evidence, 3),
        transform_original=_storable_matrix(image_to_reference[0]),
        transform_flipped=_storable_matrix(image_to_reference[1]),
        findings=findings,
    )
    if why:
        result = replace(result, verdict=Verdict.INCONCLUSIVE).explained_by(why)
    return FlipOutcome(result, fixed, comparison, () if misoriented else rights)


def _search(
    search: FlipSearch, reference: PreparedImage, image: ReferenceVolume, signs: tuple[int, ...]
) -> tuple[Comparison, Explanation | None]:
    """Return the best comparison, and what rules out a verdict if the search has found that."""
    comparison, fixed = search.search_near(), search.handedness.fixed
    if is_decisive(comparison):
        return comparison, None
    if not is_registered(comparison) and (
        why := explain_by_rescaling(reference, image, fixed.head, signs)
    ):
        return comparison, why
    comparison = search.search_wide()
    if has_clear_winner(comparison) or is_registered(comparison):
        return comparison, None
    if why := explain_by_widths(reference, image, fixed.head):
        return comparison, why
    # With a signed cost alone, the detail may correspond under the other sign.
    if SIGN_INVARIANT in signs and (by_outline := search.search_by_outline()):
        why = None if is_decisive(by_outline) else explain_outline_only(by_outline, fixed)
        return by_outline, why
    return comparison, None


def near_comparison(reference: PreparedImage, image: ReferenceVolume) -> Comparison:
    """Compare an image, in each handedness, with a reference that lies nearly as it does.

    Raise `RegistrationError` if the image shows too little brain.
    """
    fixed = FixedImage(image.volume, reference.moving.scale)
    return FlipSearch(fixed, reference, _ALL_SIGNS).search_near()


def is_worth_retrying(reference: PreparedImage, image: ReferenceVolume, cost: str) -> bool:
    """Return whether `compute_flip` could decide a pair, at a fraction of its cost if it cannot.

    If the headers already superimpose the outlines of the two heads, no large rotation lies
    between them, and the near search alone gives the answer.
    """
    try:
        fixed = FixedImage(image.volume, reference.moving.scale)
    except RegistrationError:
        return False
    dice = _outline_overlap(fixed.head, reference.moving.head)
    if dice < _SAME_OUTLINE_DICE:
        return True
    search = FlipSearch(fixed, reference, _signs_for(cost))
    if dice >= _SAME_POSITION_DICE and not search.is_promising_at_header():
        return False
    return is_decisive(search.search_near())


def _outline_overlap(image: Head, reference: Head) -> float:
    """Return the Dice coefficient of two head masks, where both are in view."""
    grid = image.mask
    # Adding 1 tells the reference's background from what it does not cover, which becomes 0.
    labels = resample(
        reference.mask.with_data(reference.mask.data + 1.0), grid.affine, grid.data.shape
    )
    in_image, in_reference = grid.data & (labels > 0), labels > 1.5
    return float(2 * (in_image & in_reference).sum() / max(in_image.sum() + in_reference.sum(), 1))


def _signs_for(cost: str) -> tuple[int, ...]:
    return _SIGNS_BY_COST.get(cost.removesuffix("+ZZ"), _ALL_SIGNS)


def _unprepared(
    reference: PreparedImage,
    image: ReferenceVolume,
    signs: tuple[int, ...],
    error: RegistrationError,
) -> FlipResult:
    """Return the result for an image that could not be prepared at its reference's scale."""
    if error.why.reason_code in (SizeFault.SIZE_MISMATCH, SizeFault.TOO_LITTLE_BRAIN):
        head = Head(image.volume)
        why = explain_by_rescaling(reference, image, head, signs) or explain_by_widths(
            reference, image, head
        )
        if why:
            return FlipResult(verdict=Verdict.INCONCLUSIVE).explained_by(why)
    return unregistrable_result("image", error)


def unregistrable_result(role: str, error: RegistrationError) -> FlipResult:
    """Return the result for an "image" or "reference" that cannot be prepared for registration."""
    if role == "image":
        reason = InconclusiveReason.UNREGISTRABLE_IMAGE
    else:
        reason = InconclusiveReason.UNREGISTRABLE_REFERENCE
    why = error.why.within(
        "The {role} cannot be registered: it {text}. Check that the file holds a brain scan.",
        role=role,
        defect=error.why.reason_code,
    )
    why = replace(why, reason_code=reason.value)
    return FlipResult(verdict=Verdict.INCONCLUSIVE).explained_by(why)


def aligned_volume(
    reference: ReferenceVolume, image: ReferenceVolume, image_to_reference: Matrix
) -> Volume:
    """Resample the reference into the image's world coordinates and field of view.

    `image_to_reference` is a transform of a `FlipResult`. The volume has the reference's original
    intensities and the finer resolution of the two, with at most 320 voxels along an axis.
    """
    shape = image.volume.data.shape
    reference_voxel_mm = np.median(reference.volume.voxel_size_mm)
    step_voxels = np.minimum(reference_voxel_mm / image.volume.voxel_size_mm, 1)
    step_voxels = np.maximum(step_voxels, np.array(shape) / _MAX_ALIGNED_VOXELS_PER_AXIS)
    axis_weights, new_to_image_voxels = resampling_matrices(shape, step_voxels, np.zeros(3))
    affine = image.volume.affine @ new_to_image_voxels
    new_shape = tuple(len(weights) for weights in axis_weights)
    data = resample(reference.volume, np.array(image_to_reference) @ affine, new_shape)
    return Volume(data.astype(float) * reference.peak + reference.floor, affine)


def _storable_matrix(matrix: Array) -> Matrix:
    """Round a matrix and convert it to nested tuples. Adding 0.0 turns -0.0 into 0.0."""
    return tuple(tuple(row) for row in (matrix.round(6) + 0.0).tolist())


def _refine_with_cost(
    cost: str, search: HandednessSearch, comparison: Comparison
) -> tuple[Comparison, Array, list[float]]:
    """Optimise the requested cost, and return the comparison, transforms (2, 4, 4) and costs."""
    if cost not in _COST_BY_SIGN.values():
        optimiser = CompassSearch(cost, search.fixed, search.moving, comparison.transforms)
        refined = np.array([optimiser.refine(start) for start in comparison.transforms])
        if not cost.endswith("+ZZ"):
            return comparison, refined, [optimiser.cost(transform) for transform in refined]
        # A +ZZ cost ends with a pass of the pure local cost, and that is the one reported.
        refined = search.converge(refined, comparison.sign).transforms
        comparison = compare(search, refined, comparison.sign)

    # A similarity is the LPC times its sign, and `local_cost` takes the LPC itself.
    sign = 1 if comparison.sign == SIGN_INVARIANT else comparison.sign
    costs = [local_cost(cost, sign * similarity) for similarity in comparison.similarities]
    return comparison, comparison.transforms, costs


def _explain_unoriented(image: ReferenceVolume, decisive: Comparison | None) -> Explanation:
    """Explain that a header has no orientation, adding the result of any decisive comparison."""
    if image.geometry.oriented:
        reason, role = InconclusiveReason.UNORIENTED_REFERENCE, "reference"
    else:
        reason, role = InconclusiveReason.UNORIENTED_IMAGE, "image"
    why = explain(reason, "The {role}'s header does not say which side is left.", role=role)
    if decisive:
        why = why.extend(
            " Read as most software reads it, it fits {fits_if_las}.",
            fits_if_las="mirrored" if decisive.mirrored_wins else "as stored",
        )
    return why.extend(" State its axes with `flipqc reorient --axes`, or convert it again.")


def _explain_cost_disagreement(
    cost: str, cost_original: float, cost_flipped: float, comparison: Comparison
) -> Explanation:
    """Explain that the requested cost and the local correlations disagree on the handedness."""
    return explain(
        InconclusiveReason.COST_DISAGREES,
        "The {cost_function} cost ({cost_original:.3f} as stored, {cost_flipped:.3f} mirrored; "
        "lower is better) disagrees with the local correlations, which favour the reference "
        "{favoured} (evidence {evidence:.1f}). Try the cost auto.",
        cost_function=cost,
        cost_original=cost_original,
        cost_flipped=cost_flipped,
        favoured="mirrored" if comparison.mirrored_wins else "as stored",
        evidence=comparison.evidence,
    )
