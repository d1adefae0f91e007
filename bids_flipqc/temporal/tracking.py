"""Following the head through a run."""

from collections.abc import Collection

import numpy as np
from scipy import ndimage

from bids_flipqc.arrays import Array
from bids_flipqc.image.volume import Volume
from bids_flipqc.temporal.blank_slices import away_from
from bids_flipqc.temporal.mean_image import MeanImage
from bids_flipqc.temporal.realign import MIN_SIDE_VOXELS, Realigner
from bids_flipqc.temporal.stream import Stream
from bids_flipqc.temporal.survey import Survey

_MIN_MASK_VOXELS = 200
# In units of the brain's mean, so that a wild value cannot overflow or rule the fit.
_CLIP = 100.0
# The edges of a blank slice stay put when the head moves, and the blur spreads them this far.
_BLANK_MARGIN_SLICES = 2


def reference_volume(outlier_fraction: Array, wiped: Array, unfit: Collection[int]) -> int:
    """The sound volume with the fewest outliers; of equals, the nearest to the middle."""
    count = len(outlier_fraction)
    return min(
        range(count),
        key=lambda v: (v in unfit, wiped[v].any(), outlier_fraction[v], abs(2 * v - count)),
    )


def track(
    run: Stream, seen: Survey, image: MeanImage, reference: int, wiped: Array
) -> Array | None:
    """(volume, 6): where the head is, from its place in the reference; None for too poor a run."""
    mask = image.mask & away_from(image.blank, run.shape, _BLANK_MARGIN_SLICES)
    if (
        min(run.shape) < MIN_SIDE_VOXELS
        or mask.sum() < _MIN_MASK_VOXELS
        or np.ptp(image.mean.data) == 0
    ):
        return None
    level = np.abs(image.mean.data[image.mask]).mean() or 1.0
    weight, offset = run.slope / level, run.intercept / level
    invalid = np.flatnonzero(~seen.valid)
    wide = np.float32 if run.dtype.itemsize <= 2 and run.intercept == 0 else np.float64

    def scaled(index: int, flat: Array) -> Array:
        data: Array = flat.astype(wide)
        if seen.wrapped[index]:
            # Folded back, wrapped values join their neighbours, and their flicker is no motion.
            np.abs(data, out=data)
        data *= wide(weight)
        if offset:
            data += offset
        if seen.largest[index] * abs(weight) + abs(offset) > _CLIP:
            data.clip(-_CLIP, _CLIP, out=data)
        data[invalid] = 0
        return data.astype(np.float32, copy=False).reshape(run.shape[::-1])

    latest = scaled(reference, next(iter(run.only([run.numbers[reference]]))))
    realign = Realigner(Volume(latest, run.affine[:, [2, 1, 0, 3]]), mask.T)
    parameters: Array = np.full((len(run), 6), np.nan)
    for index, flat in enumerate(run):
        if not seen.empty[index]:
            data = scaled(index, flat)
            # A wiped slice would pass for a moved head.
            data[wiped[index]] = latest[wiped[index]]
            parameters[index], latest = realign(data), data
    parameters[reference] = 0
    return held(parameters)


def spill_mm(run: Stream, image: MeanImage) -> Array:
    """About how far the head is from its usual place in each volume, without a motion estimate.

    It is told by how far outside the mask bright tissue turns up where there was none.
    """
    mean, voxel_mm = image.mean.data, image.mean.voxel_size_mm
    outside_mm = ndimage.distance_transform_edt(~image.mask, voxel_mm).ravel(order="F")
    above = mean + 0.35 * np.median(mean[image.mask]) - run.intercept
    above = np.where(image.valid & ~image.mask, above, np.inf).ravel(order="F")
    spill, least = np.zeros(len(run)), 0.002 * image.mask.sum()
    for index, flat in enumerate(run):
        risen = flat * np.float64(run.slope) > above
        if np.count_nonzero(risen) > least:
            spill[index] = 1.25 * np.quantile(outside_mm[risen], 0.95) + voxel_mm.max()
    return spill


def held(parameters: Array) -> Array:
    """Where a volume shows no head (a row of NaN), the head is taken to have stayed."""
    known = np.flatnonzero(np.isfinite(parameters[:, 0]))
    if not known.size:
        return np.zeros_like(parameters)
    last = np.searchsorted(known, np.arange(len(parameters)), side="right") - 1
    return np.asarray(parameters[known[np.maximum(last, 0)]])
