"""The first pass: each voxel's mean, variance and squared differences."""

import zlib
from dataclasses import dataclass

import numpy as np

from bids_flipqc.arrays import Array
from bids_flipqc.temporal.stream import Stream


@dataclass(frozen=True)
class Moments:
    """Flat maps in true units, 0 where not `valid`; then what was seen of each volume.

    `at_peak` counts the voxels that share a volume's highest value. `copies` lists the volumes
    that equal an earlier one, and `empty` those that hold a single value. `blank` is
    (volume, slice), and true where a slice holds nothing but zeros.
    """

    mean: Array
    variance: Array
    squared_differences: Array
    valid: Array
    at_peak: Array
    copies: tuple[int, ...]
    empty: tuple[int, ...]
    blank: Array


def accumulate(run: Stream) -> Moments:
    size, count = run.size, len(run)
    total, squares, differences, previous, current, work = np.zeros((6, size))
    first, valid = np.zeros(size), np.ones(size, dtype=bool)
    at_peak, copies, empty, seen = np.zeros(count, dtype=int), [], [], set()
    blank = np.zeros((count, run.shape[2]), dtype=bool)
    for index, (flat, bad) in enumerate(run.with_gaps()):
        if index == 0:
            first[:] = flat
        # Sums about the first volume lose nothing to a large offset, and are exact for integers.
        np.subtract(flat, first, out=current)
        total += current
        squares += np.square(current, out=work)
        differences += np.square(np.subtract(current, previous, out=work), out=work)
        previous, current = current, previous

        slices = flat.reshape(run.shape[2], -1)
        lows, highs = slices.min(axis=1), slices.max(axis=1)
        low, high, blank[index] = lows.min(), highs.max(), (lows == 0) & (highs == 0)
        at_peak[index] = np.count_nonzero(flat == (high if run.slope > 0 else low))
        key = (zlib.crc32(np.ascontiguousarray(flat).data), float(previous.sum()))
        if low == high:
            empty.append(index)
        elif key in seen:
            copies.append(index)
        seen.add(key)
        # A volume that is all NaN is an empty volume, and no reason to drop every voxel.
        if bad is not None and low != high:
            valid &= ~bad

    mean = (total + count * first) / count * run.slope + run.intercept
    variance = np.maximum(squares / count - (total / count) ** 2, 0) * run.slope**2
    differences = differences * run.slope**2
    maps = [np.where(valid, values, 0) for values in (mean, variance, differences)]
    return Moments(maps[0], maps[1], maps[2], valid, at_peak, tuple(copies), tuple(empty), blank)
