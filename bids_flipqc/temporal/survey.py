"""The first pass: what each volume shows by itself."""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np
from isal import isal_zlib

from bids_flipqc.arrays import Array
from bids_flipqc.temporal.stream import Stream
from bids_flipqc.temporal.wrapping import wrapped_voxels

_SAMPLE_VOXELS = 8000


@dataclass(frozen=True)
class Survey:
    """One value a volume, but for `valid`: flat, and true where a voxel is always finite.

    `at_peak` counts the voxels that share the highest value, and `wrapped` those that have wrapped
    around. A volume is `empty` if it holds a single value, and a `copy` if it equals an earlier
    one. `spread` is the SD of its stored values, and `largest` their greatest size. `blank` is
    (volume, slice), and true where a slice holds nothing but zeros.
    """

    valid: Array
    at_peak: Array
    wrapped: Array
    empty: Array
    copy: Array
    spread: Array
    largest: Array
    blank: Array

    def of(self, numbers: Sequence[int]) -> "Survey":
        """For these volumes only."""
        rows = list(numbers)
        return Survey(self.valid, *(getattr(self, each.name)[rows] for each in fields(self)[1:]))


def survey(run: Stream) -> Survey:
    valid, seen, rows = np.ones(run.size, dtype=bool), set(), []
    # Not a regular grid, which could fall on the air at the same place in every row.
    sample = np.unique(np.random.default_rng(0).integers(0, run.size, _SAMPLE_VOXELS))
    for flat, bad in run.with_gaps():
        slices = flat.reshape(run.shape[2], -1)
        lows, highs = slices.min(axis=1), slices.max(axis=1)
        low, high = lows.min(), highs.max()
        at_peak = np.count_nonzero(flat == (high if run.slope > 0 else low))
        wrapped = 0
        if run.slope > 0 and run.intercept == 0:
            wrapped = wrapped_voxels(flat, float(low), float(high))
        spread = float(flat.take(sample).std(dtype=np.float64))
        key = isal_zlib.crc32(np.ascontiguousarray(flat).data), spread
        copy, largest = low != high and key in seen, max(-float(low), float(high))
        blank = (lows == 0) & (highs == 0)
        rows.append((at_peak, wrapped, low == high, copy, spread, largest, blank))
        seen.add(key)
        # A volume that is all NaN is an empty volume, and no reason to drop every voxel.
        if bad is not None and low != high:
            valid &= ~bad
    return Survey(valid, *map(np.array, zip(*rows, strict=True)))
