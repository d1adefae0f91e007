"""Find slices that were stacked wrongly, from the correlations between them.

In an intact image a slice resembles its neighbours most, and the correlation falls with distance.
The slices are band-pass filtered first, because the outlines of any two slices of a head correlate.
"""

from collections.abc import Sequence

import numpy as np
from nibabel import orientations

from bids_flipqc.arrays import Array, pearson_correlation
from bids_flipqc.catalogue import Code
from bids_flipqc.checks.conversion.continuity import ORDINALS
from bids_flipqc.findings import Finding, explain, make_finding
from bids_flipqc.image.reference_volume import ReferenceVolume
from bids_flipqc.image.volume import apply_along_axes, resampling_matrices

# Slices are downsampled to about this many pixels along each edge, and filtered with the
# difference of two Gaussians of these widths, in those pixels.
_MATRIX_SIZE = 64
_BAND_FWHM_PIXELS = (1.6, 6.0)
# A slice counts if it has this fraction of the detail of the fuller ones.
_MIN_DETAIL, _BLANK_DETAIL = 0.35, 1e-3
_MIN_SLICES, _MIN_VOLUMES = 8, 4
# Slices up to 6 mm apart correlate by more than this, and distant ones by less.
_MATCH_CORRELATION = 0.45
# Neighbours are unrelated if they correlate by less than this fraction of a match.
_UNRELATED_FRACTION = 0.55
# A distant slice is a match if it correlates nearly as well as a neighbour, and if the correlation
# has risen again by this much on the way to it.
_MATCH_TO_NEIGHBOUR = 0.85
_MIN_RISE = 0.3
# If one slice is repeated, the next but one correlates almost as well as the next.
_REPEAT_FRACTION = 0.85
# An axis with voxels this many times as long as the others' is the slice axis of a reoriented file.
_THICK_SLICE_RATIO = 1.1

# The edges of two contrasts of one anatomy correlate by more than this.
_SAME_ANATOMY_CORRELATION = 0.5


def slice_axes(affine: Array) -> list[int]:
    """Return the third voxel axis, and any other whose voxels are longer than most."""
    voxel_mm = np.linalg.norm(affine[:3, :3], axis=0)
    is_thick = voxel_mm > _THICK_SLICE_RATIO * np.median(voxel_mm)
    return sorted({2, *np.flatnonzero(is_thick).tolist()})


def find_stacking_fault(image: ReferenceVolume, axes: Sequence[int]) -> Finding | None:
    """Find slices that are out of order, or several heads that are joined, along some axes."""
    canonical_axes = orientations.io_orientation(image.geometry.affine)[:, 0].astype(int)
    for axis in axes:
        detail = _slice_detail(np.moveaxis(image.volume.data, canonical_axes[axis], 0))
        if fault := _find_fault_along(detail, ORDINALS[axis]):
            return fault
    return None


def find_slices_swapped_with_time(volumes: Sequence[Array]) -> Finding | None:
    """Find a series in which each stored volume holds the time course of a slice or a few.

    `volumes` are each (i, j, k), and come from throughout the series.
    """
    if volumes[0].shape[2] < 4:
        return None
    first = max(0, (volumes[0].shape[2] - _MIN_SLICES) // 2)
    detail = np.array([_slice_detail(volume.T[first : first + _MIN_SLICES]) for volume in volumes])
    detail /= np.linalg.norm(detail, axis=2, keepdims=True) + 1e-20
    by_lag = np.array(
        [np.median((detail[:, lag:] * detail[:, :-lag]).sum(axis=2), axis=1) for lag in (1, 2)]
    )
    # Volumes of noise, or empty ones, are unlike the others in any series.
    has_anatomy = by_lag[0] > _MATCH_CORRELATION
    if has_anatomy.sum() < _MIN_VOLUMES:
        return None
    detail, (next_slice, next_but_one) = detail[has_anatomy], np.median(by_lag[:, has_anatomy], 1)
    # Not the median, since in a series that is reversed part way over half the pairs may differ.
    between_volumes = np.quantile(
        np.einsum("akp,bkp->abk", detail, detail)[np.triu_indices(len(detail), 1)], 0.7
    )
    repeats = next_but_one > _REPEAT_FRACTION * next_slice
    if not (repeats and between_volumes < _UNRELATED_FRACTION * next_slice):
        return None
    why = explain(
        "slices_swapped_with_time",
        "Slices and time points are exchanged: each volume repeats the same slices (correlation "
        "{neighbour_correlation:.2f}), and different volumes show different ones (correlation "
        "{volume_correlation:.2f}).",
        neighbour_correlation=next_slice,
        volume_correlation=between_volumes,
    )
    return make_finding(Code.SLICE_ORDER, why)


def find_unrelated_volumes(first: Array, second: Array) -> Finding | None:
    """Find that two volumes (i, j, k) of an anatomical image show different parts of the head.

    They are compared by their edges, since they may differ in contrast.
    """
    if min(first.shape) < 4:
        return None
    correlation = pearson_correlation(_edges(first), _edges(second))
    for axis in range(3):
        pair = [np.moveaxis(each, axis, 0) for each in (first, second)]
        for lower, upper in (pair, pair[::-1]):
            detail = _slice_detail(np.concatenate([lower[-2:], upper[:1], lower[:1]]))
            beside, across = pearson_correlation(*detail[:2]), pearson_correlation(*detail[1:3])
            # In a whole head, the first slices of two volumes match each other instead.
            continues = across > max(0.6 * beside, 0.3, 2 * pearson_correlation(*detail[2:]))
            if continues and _match_when_reversed(lower, upper) < _REPEAT_FRACTION * across:
                why = explain(
                    "volumes_continue",
                    "Its volumes are parts of one stack of slices: along the {axis} axis, one "
                    "continues where another ends (correlation {seam_correlation:.2f}).",
                    axis=ORDINALS[axis],
                    seam_correlation=across,
                )
                if correlation < 1.5 * _SAME_ANATOMY_CORRELATION:
                    return make_finding(Code.VOLUMES_UNRELATED, why)
    if correlation > _SAME_ANATOMY_CORRELATION:
        return None
    why = explain(
        "volumes_differ",
        "Its volumes do not show the same part of the head: their edges correlate by "
        "{edge_correlation:.2f}.",
        edge_correlation=correlation,
    )
    return make_finding(Code.VOLUMES_UNRELATED, why, "warning")


def _match_when_reversed(first: Array, second: Array) -> float:
    """Correlate the middle slices of two stacks, as they would be paired if one were reversed."""
    middle = len(first) // 2
    return abs(pearson_correlation(*_slice_detail(np.stack([first[middle], second[-1 - middle]]))))


def _edges(volume: Array) -> Array:
    """Return the size of the gradient of a volume (i, j, k), on a coarse grid."""
    with np.errstate(over="ignore"):
        values = np.nan_to_num(volume.astype(np.float32), posinf=0, neginf=0)
    steps = np.maximum(np.array(volume.shape) / 40, 1)
    matrices, _ = resampling_matrices(volume.shape, steps, 1.5 * steps)
    coarse = apply_along_axes(np.sqrt(np.abs(values)), matrices)
    return np.asarray(np.linalg.norm(np.gradient(coarse), axis=0))


def _slice_detail(slices: Array) -> Array:
    """Band-pass filter slices (n, height, width), and return them flattened."""
    # Skipping pixels is quicker than smoothing them, and adds only noise.
    skip_rows, skip_columns = (max(1, length // _MATRIX_SIZE) for length in slices.shape[1:])
    # The root keeps fat and vessels from dominating.
    with np.errstate(over="ignore"):
        slices = np.sqrt(np.abs(slices[:, ::skip_rows, ::skip_columns].astype(np.float32, "C")))
    slices[~np.isfinite(slices)] = 0
    steps = np.maximum(np.array(slices.shape[1:]) / _MATRIX_SIZE, 1)
    blurred = []
    for fwhm_pixels in _BAND_FWHM_PIXELS:
        (rows, columns), _ = resampling_matrices(slices.shape[1:], steps, fwhm_pixels * steps)
        blurred.append(rows @ slices @ columns.T)
    return np.asarray((blurred[0] - blurred[1]).reshape(len(slices), -1))


def _find_fault_along(detail: Array, axis: str) -> Finding | None:
    """Judge the order of filtered slices (n, pixels). `axis` is the ordinal of their voxel axis."""
    norms = np.linalg.norm(detail, axis=1)
    has_detail = norms > _MIN_DETAIL * np.quantile(norms, 0.9)
    if has_detail.sum() < _MIN_SLICES:
        return None
    correlations = detail @ detail.T / (np.outer(norms, norms) + 1e-20)
    np.fill_diagonal(correlations, 0)
    # A blank slice is unlike its neighbours in any order.
    both_filled = np.minimum(norms[1:], norms[:-1]) > _BLANK_DETAIL * norms.max()
    if not (pairs := (has_detail[1:] | has_detail[:-1]) & both_filled).any():
        return None
    neighbour = float(np.median(np.diag(correlations, 1)[pairs]))

    # The best match of a sagittal slice may be in the other hemisphere, so the second is used.
    match = float(np.median(np.sort(correlations[has_detail], axis=1)[:, -2]))
    if match > _MATCH_CORRELATION and neighbour < _UNRELATED_FRACTION * match:
        return _slice_order_finding(axis, neighbour, match)

    by_lag = _correlation_by_lag(correlations, has_detail)
    rise = by_lag - np.fmin.accumulate(by_lag)
    is_match = (rise > _MIN_RISE) & (
        by_lag > max(_MATCH_CORRELATION, _MATCH_TO_NEIGHBOUR * neighbour)
    )
    if not is_match.any():
        return None
    lag = int(np.where(is_match, by_lag, 0).argmax())
    if lag == 2:
        # Motion between the two passes of an interleaved acquisition does this too.
        return None
    match, beside_match = by_lag[lag], np.nanmax(by_lag[[lag - 1, lag + 1]])
    # Beside a copy of a slice lie copies of its neighbours, which correlate as those do. In the
    # order of an interleaved acquisition, its two true neighbours lie side by side and match alike.
    if beside_match > match * (1 + neighbour) / 2 or neighbour < _UNRELATED_FRACTION * match:
        return _slice_order_finding(axis, neighbour, match)
    why = explain(
        "repeated_anatomy",
        "There is more than one head: the same anatomy appears twice along the {axis} axis "
        "(correlation {match_correlation:.2f}), as when volumes or echoes are joined.",
        axis=axis,
        match_correlation=match,
    )
    return make_finding(Code.MULTIPLE_HEADS, why)


def _correlation_by_lag(correlations: Array, has_detail: Array) -> Array:
    """Return the median correlation at each distance from 0 to n, or NaN if few pairs have it."""
    by_lag = np.full(len(correlations) + 1, np.nan)
    min_pairs = max(_MIN_SLICES / 2, has_detail.sum() / 4)
    for lag in range(1, len(correlations)):
        pairs = has_detail[lag:] & has_detail[:-lag]
        if pairs.sum() >= min_pairs:
            by_lag[lag] = np.median(np.diag(correlations, lag)[pairs])
    return by_lag


def _slice_order_finding(axis: str, neighbour: float, match: float) -> Finding:
    why = explain(
        "slices_out_of_order",
        "Neighbouring slices along the {axis} axis do not belong together: they correlate by "
        "{neighbour_correlation:.2f}, and distant slices by {match_correlation:.2f}. They may be "
        "stored in the order of acquisition.",
        axis=axis,
        neighbour_correlation=neighbour,
        match_correlation=match,
    )
    return make_finding(Code.SLICE_ORDER, why)
