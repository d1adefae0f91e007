"""The verdict on one image's orientation, from its matches to a template."""

from dataclasses import dataclass, replace

import numpy as np

from bids_flipqc.arrays import Array
from bids_flipqc.checks.orientation.result import (
    OrientationReason,
    OrientationResult,
    OrientationVerdict,
)
from bids_flipqc.checks.orientation.search import (
    AXIS_ROTATIONS,
    Match,
    OrientationSearch,
    OrientationTemplate,
)
from bids_flipqc.evidence.axes import MIRROR, SPHINX_ROTATION, as_axis_change
from bids_flipqc.findings import Explanation, explain
from bids_flipqc.image.header import axis_codes_of, mirror_axis_codes
from bids_flipqc.image.masks import Head
from bids_flipqc.image.volume import Volume, apply_transform
from bids_flipqc.registration.transforms import (
    MISORIENTED_DEGREES,
    affine_from,
    angle_between_degrees,
    describe_axis_change,
    is_mirrored,
    nearest_orthogonal,
    signed_permutations,
)

# In its true orientation, an adult's anatomical has a similarity of 0.25 to 0.5, and an EPI or an
# infant 0.15 to 0.35. A wrong orientation reaches 0.14, so from this value no other is searched.
CLEAR_SIMILARITY = 0.2
# Otherwise the best must reach this, and exceed that of every other orientation by this factor.
# Images without a brain reach 0.06 and 1.2.
_MIN_SIMILARITY, _MIN_RATIO = 0.12, 1.6
# The brain's length relative to the template's. A newborn's is 0.62 of the adult template's.
_SIZE_RANGE = (0.57, 1.3)
# The largest over the smallest stretch. Human brains need up to 1.2, and other primates more.
_MAX_ANISOTROPY = 1.4
# The fraction of the brain that must be in view.
_MIN_COVERAGE = 0.65
# A field of view is a slab if it is thinner than this fraction of both the head and the brain.
_SLAB_FRACTION = 0.5
# A human head with its neck and shoulders holds up to 5 times the volume of its brain. A fetus
# lies in far more tissue than that, and in any orientation.
_MAX_TISSUE_PER_BRAIN = 9.0
# The nearest rotation of the axes must be nearer than the next by this much.
_MIN_LEAD_DEGREES = 15.0


@dataclass(frozen=True)
class OrientationOutcome:
    """An orientation result and, if MISORIENTED, the template's brain mask in the image's world."""

    result: OrientationResult
    brain: Volume | None = None


def compute_orientation(
    template: OrientationTemplate, head: Head, affine: Array, template_to_image: Array | None = None
) -> OrientationOutcome:
    """Decide whether a header labels the anatomical axes of a head, of any contrast, correctly.

    `affine` (4, 4) is that of the file, whose voxel axes the result names. If `template_to_image`
    (4, 4), which maps to the image's world in mm, is clearly good, no other registration is made.
    """
    if why := why_not_searched(template, head.mask):
        return OrientationOutcome(OrientationResult.explained(OrientationVerdict.UNKNOWN, why))
    search = OrientationSearch(template, head.volume)
    first = search.as_stored() if template_to_image is None else search.evaluate(template_to_image)
    result = judge_matches(template, head.mask, [first], affine)
    if result.verdict == OrientationVerdict.CORRECT:
        return OrientationOutcome(result)
    matches = search.in_all_rotations()
    result = judge_matches(template, head.mask, matches, affine)
    if result.verdict != OrientationVerdict.MISORIENTED:
        return OrientationOutcome(result)
    brain = Volume(template.mask.data, matches[0].centred_to_image @ template.mask.affine)
    return OrientationOutcome(result, brain)


def why_not_searched(template: OrientationTemplate, head_mask: Volume) -> Explanation | None:
    """Return why an image cannot hold the template's brain in any orientation, if it cannot."""
    thickness_mm, width_mm, length_mm = np.sort(_head_extents_mm(head_mask))
    min_length_mm = _SIZE_RANGE[0] * template.extents_mm.max()
    if length_mm < min_length_mm:
        return explain(
            OrientationReason.SIZE_MISMATCH,
            "The head is {length_mm:.0f} mm long, too small for the template's brain "
            "({min_length_mm:.0f} mm is needed).",
            length_mm=length_mm,
            min_length_mm=min_length_mm,
        )
    if thickness_mm < _SLAB_FRACTION * min(width_mm, template.extents_mm.min()):
        return explain(
            OrientationReason.LOW_COVERAGE,
            "The image shows a slab {thickness_mm:.0f} mm thick, which is too little of the brain "
            "to tell its orientation.",
            thickness_mm=thickness_mm,
        )
    return None


def judge_matches(
    template: OrientationTemplate, head_mask: Volume, matches: list[Match], affine: Array
) -> OrientationResult:
    """Give the verdict on matches in different orientations, the best first.

    One match by itself must be clearly good. `affine` (4, 4) is that of the file.
    """
    best = matches[0]
    runner_up = matches[1].similarity if len(matches) > 1 else None
    why = _why_no_winner(best.similarity, runner_up) or _why_implausible(template, head_mask, best)
    if why:
        return OrientationResult.explained(OrientationVerdict.UNKNOWN, why)

    angles = np.array([angle_between_degrees(best.rotation, each) for each in AXIS_ROTATIONS])
    nearest, second = np.argsort(angles)[:2]
    values = {"similarity": best.similarity, "runner_up": runner_up, "rotation_degrees": angles[0]}
    is_between = angles[second] - angles[nearest] < _MIN_LEAD_DEGREES
    if is_between or (nearest != 0 and angles[0] <= MISORIENTED_DEGREES):
        why = explain(
            OrientationReason.OBLIQUE_HEAD,
            "The brain is rotated by {rotation_degrees:.0f} degrees from the template's position. "
            "That may be how the head lay, or a fault in the header.",
            left_right_degrees=np.degrees(np.arccos(min(abs(best.rotation[0, 0]), 1))),
            **values,
        )
        return OrientationResult.explained(OrientationVerdict.UNKNOWN, why)
    if nearest == 0:
        why = explain(
            OrientationReason.MATCHES_TEMPLATE,
            "The brain matches the template as the header labels it (similarity {similarity:.2f}).",
            **values,
        )
        return OrientationResult.explained(OrientationVerdict.CORRECT, why)
    rotation = AXIS_ROTATIONS[nearest].T
    if _fits_other_voxel_axes_better(best, rotation, affine):
        why = explain(
            OrientationReason.OBLIQUE_SLICES,
            "The brain is rotated by {rotation_degrees:.0f} degrees from the template's position, "
            "so the header is probably wrong. The slices are too oblique to name the true axes: "
            "convert the scan again.",
            **values,
        )
        return OrientationResult.explained(OrientationVerdict.UNKNOWN, why)
    return _misoriented_result(rotation, affine, values)


def _fits_other_voxel_axes_better(match: Match, rotation: Array, affine: Array) -> bool:
    """Return whether reordered voxels explain a match better than `rotation`, with other axes.

    A fault may permute the axes of the world or those of the voxels. Both give the same axis
    codes, unless the slices are very oblique.
    """
    directions = nearest_orthogonal(affine)
    of_voxels = directions @ signed_permutations() @ directions.T
    # The match has no reflection, so it sees a mirroring fault as if x were reversed as well.
    of_voxels[is_mirrored(of_voxels), 0] *= -1
    candidates = [rotation, *of_voxels]
    best = min(candidates, key=lambda each: angle_between_degrees(each.T, match.rotation))
    return _axis_codes(best, affine) != _axis_codes(rotation, affine)


def _axis_codes(rotation: Array, affine: Array) -> str:
    """Return where the voxel axes point after a rotation (3, 3) of the world, such as "LPS"."""
    return axis_codes_of(affine_from(rotation) @ affine)


def _why_no_winner(similarity: float, runner_up: float | None) -> Explanation | None:
    needed = CLEAR_SIMILARITY if runner_up is None else max(_MIN_SIMILARITY, _MIN_RATIO * runner_up)
    if similarity >= needed:
        return None
    return explain(
        OrientationReason.NO_CLEAR_MATCH,
        "The image matches the template clearly in no orientation (best similarity "
        "{similarity:.3f}; {min_similarity:.3f} is needed).",
        similarity=similarity,
        runner_up=runner_up,
        min_similarity=needed,
    )


def _why_implausible(
    template: OrientationTemplate, head_mask: Volume, match: Match
) -> Explanation | None:
    """Return why a match is not that of a whole brain of the template's kind, if it is not."""
    largest, _, smallest = match.stretches
    if not _SIZE_RANGE[0] < match.size < _SIZE_RANGE[1] or largest > _MAX_ANISOTROPY * smallest:
        return explain(
            OrientationReason.SIZE_MISMATCH,
            "The brain differs too much from the template's in size or shape (it is "
            "{min_stretch:.2f} to {max_stretch:.2f} times as long, depending on the direction). "
            "Check the voxel sizes.",
            min_stretch=smallest,
            max_stretch=largest,
        )
    to_voxels = np.linalg.solve(head_mask.affine, match.centred_to_image)
    voxels = apply_transform(to_voxels, template.fine.positions).T
    in_view = (voxels > -0.5) & (voxels < np.array(head_mask.data.shape) - 0.5)
    coverage = in_view.all(axis=1).mean()
    if coverage < _MIN_COVERAGE:
        return explain(
            OrientationReason.LOW_COVERAGE,
            "The image shows too little of the brain to tell its orientation ({coverage:.0%}; "
            "{min_coverage:.0%} is needed).",
            coverage=coverage,
            min_coverage=_MIN_COVERAGE,
        )
    tissue_per_brain = _volume_mm3(head_mask) / (_volume_mm3(template.mask) * match.size**3)
    # An animal's head may be mostly muscle.
    if template.scale == 1 and tissue_per_brain > _MAX_TISSUE_PER_BRAIN:
        return explain(
            OrientationReason.SURROUNDED_BY_TISSUE,
            "The brain lies in {tissue_per_brain:.0f} times its volume of tissue, as a fetus's "
            "does, so its position says nothing about the header.",
            tissue_per_brain=tissue_per_brain,
        )
    return None


def _misoriented_result(
    rotation: Array, affine: Array, values: dict[str, float | None]
) -> OrientationResult:
    """Name the rotation (3, 3) from the header's world to the true one."""
    stored_codes, true_codes = _axis_codes(np.eye(3), affine), _axis_codes(rotation, affine)
    matrix = np.rint(rotation).astype(int).tolist()
    sphinx = as_axis_change(matrix) == SPHINX_ROTATION
    why = explain(
        OrientationReason.SPHINX_POSITION if sphinx else OrientationReason.AXES_MISORIENTED,
        "The image matches the template only with {axis_change}"
        + (", as when an animal in the sphinx position is entered as supine" if sphinx else "")
        + ". Its header gives the axes as {stored_axis_codes}, but they are {true_axis_codes}, or "
        "{mirrored_axis_codes} if it is also mirrored (that is, with {mirrored_axis_change}).",
        axis_change=describe_axis_change(rotation),
        mirrored_axis_change=describe_axis_change(np.array(MIRROR) @ rotation),
        stored_axis_codes=stored_codes,
        true_axis_codes=true_codes,
        mirrored_axis_codes=mirror_axis_codes(true_codes),
        **values,
    )
    result = OrientationResult.explained(OrientationVerdict.MISORIENTED, why)
    return replace(
        result, rotation=tuple(map(tuple, matrix)), true_axis_codes=true_codes, sphinx=sphinx
    )


def _head_extents_mm(head_mask: Volume) -> Array:
    """Return the extent of the head along each voxel axis."""
    indices = np.array(np.nonzero(head_mask.data))
    return np.asarray((np.ptp(indices, axis=1) + 1) * head_mask.voxel_size_mm)


def _volume_mm3(mask: Volume) -> float:
    return float(mask.data.sum() * abs(np.linalg.det(mask.affine)))
