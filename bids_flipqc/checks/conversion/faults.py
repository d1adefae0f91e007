"""The tests of one file for a broken conversion, in the order in which they run."""

from collections.abc import Iterator

import numpy as np
from nibabel import affines

from bids_flipqc.checks.conversion import continuity, slices
from bids_flipqc.checks.conversion.sides import find_side_change
from bids_flipqc.checks.conversion.voxel_size import compare_with_sidecar
from bids_flipqc.checks.images import ImageFile
from bids_flipqc.findings import Finding, stops_checks
from bids_flipqc.image.reference_volume import candidate_volumes

_THICK_SLICE_RATIO = 1.4


def find_conversion_faults(file: ImageFile) -> Iterator[Finding | None]:
    """Yield the first fault of the anatomy, which later tests would misread, and of the size."""
    yield next(filter(None, _faults_of_anatomy(file)), None)
    yield compare_with_sidecar(file.scan, file.sidecars)


def _faults_of_anatomy(file: ImageFile) -> Iterator[Finding | None]:
    scan = file.scan
    if scan.n_volumes > 1:
        unrelated = file.is_anatomical and slices.find_unrelated_volumes(*scan.take([0, 1]))
        if unrelated and stops_checks(unrelated):
            yield unrelated
        yield slices.find_slices_swapped_with_time(scan.take(candidate_volumes(scan)))
        # The volumes of an ASL series differ in brightness, but not in their asymmetries.
        yield find_side_change(scan, None if file.suffix == "asl" else file.selected_volumes)
        yield unrelated or None
    voxel_mm = affines.voxel_sizes(scan.affine)
    # Converters reorder the axes of a 3D acquisition, so only thick slices tell their axis.
    axes = np.flatnonzero(voxel_mm > voxel_mm.max() / _THICK_SLICE_RATIO).tolist()
    stacks = [
        continuity.SliceStack(file.loaded.image.slices[axis], axis) for axis in sorted({*axes, 2})
    ]
    yield from map(continuity.find_text_order, stacks)
    field_of_view_mm = voxel_mm * scan.shape
    yield from (continuity.find_interleaved_volumes(each, field_of_view_mm) for each in stacks)
    yield file.loaded.stacking_fault
    slice_axes = slices.slice_axes(scan.affine)
    # Not in an EPI, whose Nyquist ghost is a second head within the slices.
    if file.is_anatomical:
        other_axes = [axis for axis in axes if axis not in slice_axes]
        yield slices.find_stacking_fault(file.loaded.image, other_axes)
    yield from (continuity.find_wrapped_slices(each, each.axis in slice_axes) for each in stacks)
    yield from (continuity.find_lost_slices(each, each.axis in slice_axes) for each in stacks)
    # An anatomical's neck may be blanked, and `blanking` finds a cut through its brain.
    if not file.is_anatomical:
        yield from (continuity.find_blank_end(each) for each in stacks if each.axis in slice_axes)
