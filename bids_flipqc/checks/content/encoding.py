"""Test the slice timing and the encoding axes of a sidecar against the image's matrix."""

import math
from collections.abc import Iterator

from nibabel import affines

from bids_flipqc.bids import suffixes
from bids_flipqc.bids.acquisition import encoding_direction, repetition_time
from bids_flipqc.catalogue import Code
from bids_flipqc.checks.images import ImageFile
from bids_flipqc.findings import Explanation, Finding, explain, make_finding

_AXES = "ijk"
# Slices are taken to lie across an axis whose voxels are this much longer than square pixels.
_MIN_THICKNESS_RATIO = 1.05


def find_encoding_mismatch(file: ImageFile) -> Finding | None:
    """Report the first contradiction, as the later ones usually have the same cause."""
    is_epi = file.suffix in suffixes.EPI_SUFFIXES
    times = _slice_times(file)
    if times and (why := _why_timing_misfits(file, times)):
        # Only an EPI is corrected by its slice timing.
        return make_finding(Code.SIDECAR_MISMATCH, why, "error" if is_epi else "warning")
    # dcm2niix reorders the axes of 3D anatomicals, and leaves these fields as they were.
    if is_epi and (why := next(_contradictions_of_axes(file, has_timing=bool(times)), None)):
        return make_finding(Code.SIDECAR_MISMATCH, why, "warning")
    return None


def _slice_times(file: ImageFile) -> list[float]:
    times = file.sidecars.metadata.get("SliceTiming")
    is_valid = isinstance(times, list) and all(isinstance(each, int | float) for each in times)
    return list(times or ()) if is_valid else []


def _why_timing_misfits(file: ImageFile, times: list[float]) -> Explanation | None:
    sizes = dict(zip(_AXES, file.scan.shape, strict=True))
    axis = (encoding_direction(file.sidecars, "SliceEncodingDirection") or "k")[0]
    if len(times) != sizes[axis]:
        why = explain(
            "slice_count",
            "SliceTiming lists {n_times:count slice}, but the image has {n_slices} along {axis}.",
            n_times=len(times),
            n_slices=sizes[axis],
            axis=axis,
        )
        if fitting := [each for each in _AXES if sizes[each] == len(times)]:
            return why.extend(
                " It fits {fitting:list}, so the axes may have been reordered since the sidecar "
                "was written. PhaseEncodingDirection is then out of date too.",
                fitting=fitting,
            )
        return why.extend(" Slices were lost or added, or the sidecar is that of another protocol.")
    tr_s, problems = repetition_time(file.scan, file.sidecars)
    is_tr_certain = not problems and "VolumeTiming" not in file.sidecars.metadata
    if file.suffix in suffixes.BOLD_SUFFIXES and is_tr_certain and tr_s and max(times) > tr_s:
        return explain(
            "slice_after_tr",
            "SliceTiming goes up to {latest}, beyond the repetition time of {tr_s:g} s. It may be "
            "in milliseconds, or be a slice order.",
            latest=max(times),
            tr_s=tr_s,
        )
    return None


def _contradictions_of_axes(file: ImageFile, *, has_timing: bool) -> Iterator[Explanation]:
    sidecars, sizes = file.sidecars, dict(zip(_AXES, file.scan.shape, strict=True))
    slices = encoding_direction(sidecars, "SliceEncodingDirection")
    thick_axis = _thick_axis(file) if sidecars.metadata.get("MRAcquisitionType") != "3D" else None
    if slices and thick_axis and slices[0] != thick_axis:
        yield explain(
            "slice_axis",
            "SliceEncodingDirection is {direction}, but the image's matrix and voxel size are "
            "those of square slices stacked along {axis}.",
            direction=slices,
            axis=thick_axis,
        )
    # dcm2niix writes PhaseEncodingAxis where it does not know the sign.
    is_signed = "PhaseEncodingDirection" in sidecars.metadata
    field = "PhaseEncodingDirection" if is_signed else "PhaseEncodingAxis"
    if not (phase := encoding_direction(sidecars, field)):
        return
    slice_axis = slices[0] if slices else "k" if has_timing else thick_axis
    if phase[0] == slice_axis:
        yield explain(
            "phase_across_slices",
            "{field} is {direction}, which runs across the {n_slices} slices and not within them.",
            field=field,
            direction=phase,
            n_slices=sizes[phase[0]],
        )
    n_lines = sidecars.number("ReconMatrixPE")
    fitting = [axis for axis in _AXES if sizes[axis] == n_lines]
    # A square matrix that was cropped or padded along the phase axis still fits the other axis.
    may_be_cropped = n_lines is None or sizes[phase[0]] <= n_lines
    was_square = sidecars.number("PercentPhaseFOV") == 100
    if fitting and not (may_be_cropped or was_square):
        yield explain(
            "phase_matrix",
            "{field} is {direction}, along which the image has {n_voxels} voxels, but "
            "ReconMatrixPE is {n_lines:g}, which fits {fitting:list}.",
            field=field,
            direction=phase,
            n_voxels=sizes[phase[0]],
            n_lines=n_lines,
            fitting=fitting,
        )


def _thick_axis(file: ImageFile) -> str | None:
    """Return the axis along which square slices of square pixels are plainly stacked, if any."""
    shape, size_mm = file.scan.shape, affines.voxel_sizes(file.scan.affine)
    for axis, (first, second) in enumerate(((1, 2), (0, 2), (0, 1))):
        has_square_pixels = math.isclose(size_mm[first], size_mm[second], rel_tol=0.01)
        is_thick = size_mm[axis] > _MIN_THICKNESS_RATIO * size_mm[first]
        if has_square_pixels and is_thick and shape[axis] < shape[first] == shape[second]:
            return _AXES[axis]
    return None
