"""Slices that are blank in a run's mean image, and so throughout. Arrays are (i, j, k)."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from bids_flipqc.arrays import Array

# A blank slice has under this share of the tissue of the slices on either side...
_BLANK_SHARE = 0.02
# ...which both cut through the head where it is at least this share of its widest.
_SIDE_SHARE, _MIN_SIDE_VOXELS = 0.1, 20
# More slices of zeros than this at the end of an image are padding.
_MAX_END_SLICES, _END_SIDE_SHARE = 2, 0.3


@dataclass(frozen=True)
class BlankSlices:
    slices: tuple[int, ...] = ()
    axis: int = 2


def blank_slices(mean: Array, level: float) -> BlankSlices:
    """`level` parts tissue from air. In a reordered file the slices may lie along any axis."""
    tissue = mean > level
    for axis in (2, 1, 0):
        planes = np.moveaxis(tissue, axis, 0)
        found = _between_tissue(planes, np.moveaxis(mean, axis, 0))
        if axis == 2:
            found += _at_the_ends(planes, np.count_nonzero(mean, axis=(0, 1)) == 0)
        if found:
            return BlankSlices(tuple(sorted(found)), axis)
    return BlankSlices()


def _between_tissue(planes: Array, values: Array) -> list[int]:
    counts, found = planes.sum(axis=(1, 2)), list[int]()
    least = max(_MIN_SIDE_VOXELS, _SIDE_SHARE * counts.max())
    for [gap] in ndimage.find_objects(ndimage.label(counts < _BLANK_SHARE * counts.max())[0]):
        if gap.start == 0 or gap.stop == len(counts):
            continue
        across = planes[gap.start - 1] & planes[gap.stop]
        if across.sum() >= least:
            beside = min(values[side][across].mean() for side in (gap.start - 1, gap.stop))
            # A fissure is darker than the tissue beside it, but not by this much.
            found += [
                k for k in range(gap.start, gap.stop) if values[k][across].mean() < beside / 4
            ]
    return found


def _at_the_ends(planes: Array, zero: Array) -> list[int]:
    counts, found = planes.sum(axis=(1, 2)), list[int]()
    for order in (np.arange(len(zero)), np.arange(len(zero))[::-1]):
        length = int(zero[order].argmin())
        beside = counts[order[length]]
        if length <= _MAX_END_SLICES and beside >= max(
            _MIN_SIDE_VOXELS, _END_SIDE_SHARE * counts.max()
        ):
            found += order[:length].tolist()
    return found


def bridged(mean: Array, blank: BlankSlices) -> Array:
    """The image with each blank slice filled from the nearest that is not."""
    every = np.arange(mean.shape[blank.axis])
    sound = np.delete(every, blank.slices)
    nearest = sound[np.abs(every[:, None] - sound).argmin(axis=1)]
    return np.asarray(mean.take(nearest, axis=blank.axis))


def away_from(blank: BlankSlices, shape: tuple[int, ...], margin: int = 0) -> Array:
    """True for the voxels further than `margin` slices from any blank one."""
    apart = np.abs(np.arange(shape[blank.axis])[:, None] - np.array(blank.slices)) > margin
    along = [-1 if axis == blank.axis else 1 for axis in range(3)]
    return np.asarray(np.reshape(apart.all(axis=1), along))
