"""Following the head through a run."""

from collections.abc import Collection
from itertools import islice

import numpy as np

from bids_flipqc.arrays import Array
from bids_flipqc.image.volume import Volume
from bids_flipqc.temporal.moments import Moments
from bids_flipqc.temporal.realign import MIN_SIDE_VOXELS, Realigner
from bids_flipqc.temporal.stream import Stream

_MIN_MASK_VOXELS = 200


def can_track(mean: Array, mask: Array) -> bool:
    large = min(mask.shape) >= MIN_SIDE_VOXELS and mask.sum() >= _MIN_MASK_VOXELS
    return bool(large and np.ptp(mean) > 0)


def reference_volume(outlier_fraction: Array, wiped: Array, unfit: Collection[int]) -> int:
    """The sound volume with the fewest outliers; of equals, the nearest to the middle."""
    count = len(outlier_fraction)
    return min(
        range(count),
        key=lambda v: (v in unfit, wiped[v].any(), outlier_fraction[v], abs(2 * v - count)),
    )


def track(run: Stream, moments: Moments, mask: Array, reference: int, wiped: Array) -> Array:
    """(volume, 6): where the head is, from its place in the reference. `mask` is (i, j, k)."""
    level = np.abs(run.as_map(moments.mean)[mask]).mean() or 1.0
    weight = np.where(moments.valid, run.slope / level, 0)
    offset = moments.valid * (run.intercept / level)
    if run.dtype.itemsize <= 2 and run.intercept == 0:
        weight, offset = weight.astype(np.float32), offset.astype(np.float32)

    def scaled(flat: Array) -> Array:
        data: Array = flat * weight
        data += offset
        data.clip(-100, 100, out=data)
        return data.astype(np.float32, copy=False).reshape(run.shape[::-1])

    latest, empty = scaled(next(islice(run, reference, None))), set(moments.empty)
    realign = Realigner(Volume(latest, run.affine[:, [2, 1, 0, 3]]), mask.T)
    parameters: Array = np.full((len(run), 6), np.nan)
    for index, flat in enumerate(run):
        if index not in empty:
            data = scaled(flat)
            # A wiped slice would pass for a moved head.
            data[wiped[index]] = latest[wiped[index]]
            parameters[index], latest = realign(data), data
    parameters[reference] = 0
    return held(parameters)


def held(parameters: Array) -> Array:
    """Where a volume shows no head (a row of NaN), the head is taken to have stayed."""
    known = np.flatnonzero(np.isfinite(parameters[:, 0]))
    last = np.searchsorted(known, np.arange(len(parameters)), side="right") - 1
    return np.asarray(parameters[known[np.maximum(last, 0)]])
