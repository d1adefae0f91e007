"""Clearing the bright noise that surrounds the head in a ratio image or a fitted map."""

import numpy as np
from scipy import ndimage

from bids_flipqc.arrays import Array
from bids_flipqc.image import masks
from bids_flipqc.image.volume import Volume, apply_along_axes

# The corners of a magnitude image are under a tenth as bright as its tissue.
_BRIGHT_SHARE = 0.25
# Once blurred, noise stays near its mean. Tissue strays this many times as far.
_STRAY = 2.5
# Corners that lie in tissue, as in a zoomed scan, leave less than this to clear.
_MIN_BACKGROUND_SHARE = 0.2


def _corners(data: Array) -> Array:
    """The mean of each of the eight corners, an eighth of each side deep."""
    ends = [(slice(0, max(1, n // 8)), slice(-max(1, n // 8), None)) for n in data.shape]
    return np.array([data[i, j, k].mean() for i in ends[0] for j in ends[1] for k in ends[2]])


def without_bright_background(volume: Volume, coarse: Volume) -> Volume | None:
    """The volume with 0 around the head, or None if it is dark there already."""
    level = np.median(_corners(coarse.data))
    if level < _BRIGHT_SHARE * np.quantile(coarse.data, 0.9):
        return None
    spacing_mm = coarse.voxel_size_mm[0]
    stray = coarse.with_data(np.abs(coarse.data - level)).blurred(2 * spacing_mm).data
    tissue = masks.largest_component(stray > _STRAY * np.median(_corners(stray)))
    head = _enclosed(ndimage.binary_opening(np.pad(tissue, 1, "edge"))[1:-1, 1:-1, 1:-1])
    if not 0.02 < head.mean() < 1 - _MIN_BACKGROUND_SHARE:
        return None
    nearest = [
        np.eye(few, dtype="f4")[np.rint(np.linspace(0, few - 1, many)).astype(int)]
        for few, many in zip(head.shape, volume.data.shape, strict=True)
    ]
    return volume.with_data(volume.data * apply_along_axes(head, nearest))


def _enclosed(mask: Array) -> Array:
    """What lies between parts of the mask along two axes: tissue may be as grey as the noise."""
    between = [
        np.logical_or.accumulate(mask, axis)
        & np.flip(np.logical_or.accumulate(np.flip(mask, axis), axis), axis)
        for axis in range(3)
    ]
    return np.asarray(np.sum(between, axis=0) >= 2)
