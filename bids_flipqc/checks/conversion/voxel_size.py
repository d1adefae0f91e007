"""Find a voxel size that the sidecar contradicts, or the registration to another image."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from nibabel import affines

from bids_flipqc.arrays import Array
from bids_flipqc.bids import names
from bids_flipqc.bids.acquisition import Acquisition
from bids_flipqc.bids.sidecars import Sidecars
from bids_flipqc.catalogue import Code, Verdict
from bids_flipqc.checks.conversion.continuity import ORDINALS
from bids_flipqc.checks.flip.result import DECIDED_VERDICTS, FlipResult
from bids_flipqc.findings import Finding, ImageFinding, explain, make_finding
from bids_flipqc.image.scan import Scan

if TYPE_CHECKING:
    from bids_flipqc.checks.participant import ParticipantResults

# Sidecars round the spacing, and the smallest usual slice gap is 10%.
_SPACING_TOLERANCE = 0.04
# Correct pairs differ by up to 3% across their slices, and a dropped gap of 10% measures 7% or
# more. Within the slices, an EPI's distortion stretches the head too.
_MAX_SLICE_STRETCH, _MAX_STRETCH = 1.055, 1.12
# Voxel sizes within this factor of each other are taken to be equal.
_SAME_SIZE_RATIO = 1.04


def compare_with_sidecar(scan: Scan, sidecars: Sidecars) -> Finding | None:
    """Compare the header's slice spacing with ``SpacingBetweenSlices`` or ``SliceThickness``.

    The slices may lie along any axis, unless ``SliceTiming`` fits the third alone.
    """
    sizes_mm = affines.voxel_sizes(scan.affine)
    timing = sidecars.metadata.get("SliceTiming")
    is_along_k = isinstance(timing, list) and len(timing) == scan.shape[2] not in scan.shape[:2]
    candidates_mm = sizes_mm[2:] if is_along_k else sizes_mm
    # Slices of a 3D acquisition may overlap, and vendors disagree on what their spacing is.
    if min(scan.shape) == 1 or sidecars.metadata.get("MRAcquisitionType") == "3D":
        return None
    field = "SpacingBetweenSlices"
    if (stated_mm := sidecars.number(field) or 0) > 0:
        fits = np.isclose(candidates_mm, stated_mm, rtol=_SPACING_TOLERANCE).any()
    elif timing or sidecars.metadata.get("MRAcquisitionType") == "2D":
        field = "SliceThickness"
        stated_mm = sidecars.number(field) or 0
        fits = candidates_mm.max() > (1 - _SPACING_TOLERANCE) * stated_mm
    else:
        return None
    if fits:
        return None
    why = explain(
        "sidecar_spacing",
        "The header's voxel size is {voxel_size_mm:by} mm, but the sidecar's {field} is "
        "{stated_mm:g} mm. Unless the image was resampled, the head is squashed or stretched, as "
        "when the slice gap is dropped.",
        voxel_size_mm=sizes_mm,
        field=field,
        stated_mm=stated_mm,
    )
    return make_finding(Code.VOXEL_SIZE_CONTRADICTED, why)


@dataclass(frozen=True)
class Stretch:
    """A head that is `ratio` times as long along a voxel axis of one image as in the other."""

    in_reference: bool
    axis: int
    ratio: float
    voxel_mm: Array
    is_across_slices: bool

    @property
    def is_like_dropped_gap(self) -> bool:
        """Whether the head is too short across the slices."""
        return self.is_across_slices and self.ratio < 1

    @property
    def likelihood(self) -> tuple[bool, bool, bool, float]:
        """A sort key. A 3D anatomical usually has cubic voxels, and a dropped gap shortens."""
        corrected_mm = self.voxel_mm[self.axis] / self.ratio
        in_plane_mm = np.delete(self.voxel_mm, self.axis)
        is_cubic = not _differ(corrected_mm, in_plane_mm, _SAME_SIZE_RATIO).any()
        return (
            self.in_reference and is_cubic,
            self.is_like_dropped_gap,
            self.is_across_slices or not self.in_reference,
            abs(float(np.log(self.ratio))),
        )

    def agrees_with(self, other: "Stretch") -> bool:
        """Return whether two stretches are on the same side of a pair, axis and direction."""
        same_axis = (self.in_reference, self.axis) == (other.in_reference, other.axis)
        return same_axis and (self.ratio < 1) == (other.ratio < 1)

    def finding(self, other: str) -> Finding:
        """Report the stretch relative to the file `other`."""
        why = explain(
            "registration_stretch",
            "Along its {axis} axis, the head is {length_ratio:.2f} times as long as in "
            "{other:name}. Its voxel size there, {voxel_size_mm:g} mm, may be wrong, as when the "
            "slice gap is dropped. Otherwise the other image's is.",
            axis=ORDINALS[self.axis],
            length_ratio=self.ratio,
            voxel_size_mm=self.voxel_mm[self.axis],
            other=other,
        )
        return make_finding(Code.HEAD_STRETCHED, why)


def find_stretches(
    flip: FlipResult, image: Acquisition, reference: Acquisition, same_session: bool = True
) -> list[Stretch]:
    """Return the voxel sizes that would explain a decided flip check's stretch, likeliest first.

    A child's head grows between sessions, so then only its proportions count. A head in a
    template's space has the template's.
    """
    if image.in_template_space or reference.in_template_space:
        return []
    if odd := _head_of_impossible_size(flip, image, reference):
        return [odd]
    is_mirrored = flip.verdict == Verdict.DO_FLIP
    transform = flip.transform_flipped if is_mirrored else flip.transform_original
    if not (flip.verdict in DECIDED_VERDICTS and transform and image.affine and reference.affine):
        return []
    to_reference, found = np.array(transform)[:3, :3], []
    for file, to_other in ((image, to_reference), (reference, np.linalg.inv(to_reference))):
        voxel_mm = np.array(file.voxel_size_mm)
        ratios = voxel_mm / np.linalg.norm(
            to_other @ np.reshape(file.affine or (), (3, 4))[:, :3], axis=0
        )
        for axis, ratio in enumerate(ratios):
            is_slice_axis = _stands_out(voxel_mm, axis, _SAME_SIZE_RATIO) or (
                file is image and axis == 2
            )
            stands_out = _stands_out(ratios, axis, _MAX_SLICE_STRETCH)
            if (is_slice_axis and stands_out) or (same_session and _differ(ratio, 1, _MAX_STRETCH)):
                is_across = is_slice_axis and stands_out
                found.append(Stretch(file is not image, axis, float(ratio), voxel_mm, is_across))
    return sorted(found, key=lambda each: each.likelihood, reverse=True)


def _head_of_impossible_size(
    flip: FlipResult, image: Acquisition, reference: Acquisition
) -> Stretch | None:
    """Return the stretch of the file that a flip check found to be wrong by a round factor."""
    if not (role := flip.values.get("wrong_size")):
        return None
    ratio = flip.values["factor"] ** (1 if role == flip.values["larger"] else -1)
    voxel_mm = np.array((reference if role == "reference" else image).voxel_size_mm)
    return Stretch(role == "reference", 0, ratio, voxel_mm, is_across_slices=False)


def stretched_heads(participant: "ParticipantResults") -> Iterator[ImageFinding]:
    """Report each stretch once, on a reference if several images were checked and all show it."""
    for reference in participant.records.values():
        stretches = {
            each.image: find_stretches(
                each.flip,
                each.acquisition,
                reference.acquisition,
                each.session == reference.session,
            )
            for each in participant.checked_against(reference.image)
            if each.flip and each.acquisition and reference.acquisition
            if each.is_decided or "wrong_size" in each.flip.values
        }
        if shared := _stretch_of_reference(stretches):
            first = next(iter(stretches))
            yield ImageFinding(reference.image, shared.finding(first), related=(first,))
            continue
        for image, own in stretches.items():
            if stretch := next((each for each in own if not each.in_reference), None):
                yield ImageFinding(
                    image, stretch.finding(reference.image), related=(reference.image,)
                )


def _stretch_of_reference(stretches: dict[str, list[Stretch]]) -> Stretch | None:
    """Return the first image's stretch of the reference, if that explains all `stretches`."""
    if not stretches or not all(stretches.values()):
        return None
    first, *others = stretches.values()
    # The runs of one protocol share their faults, and so count once.
    is_outvoted = len({names.protocol_of(image) for image in stretches}) > 1
    # One converter may have dropped the gap of every scan that has one.
    may_be_gaps = all(own[0].is_like_dropped_gap for own in stretches.values())
    for stretch in (each for each in first if each.in_reference):
        all_agree = all(any(stretch.agrees_with(each) for each in own) for own in others)
        is_likely = stretch.is_across_slices or not may_be_gaps
        if all_agree and (stretch is first[0] or (is_outvoted and is_likely)):
            return stretch
    return None


def _stands_out(values: Array, axis: int, factor: float) -> bool:
    """Return whether one of three values lies above or below both others by more than a factor."""
    ratios = values[axis] / np.delete(values, axis)
    return bool((ratios > factor).all() or (ratios < 1 / factor).all())


def _differ(first: float, second: Array | float, factor: float) -> Array:
    return np.asarray(np.abs(np.log(first / second)) > np.log(factor))
