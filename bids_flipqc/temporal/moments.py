"""Each voxel's mean, variance and squared differences over time."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from bids_flipqc.arrays import Array
from bids_flipqc.temporal.stream import Stream

# Volumes are summed several at a time, in blocks of voxels that stay in the processor's cache.
_BATCH_VOLUMES, _BATCH_BYTES, _BLOCK_VALUES = 24, 32 * 2**20, 2**16


@dataclass(frozen=True)
class Moments:
    """Flat maps in true units, 0 where not `valid`."""

    mean: Array
    variance: Array
    squared_differences: Array
    valid: Array


def accumulate(run: Stream, valid: Array) -> Moments:
    # Sums of 16-bit integers are exact. Others are taken about the first volume, so that they
    # lose nothing to a large offset.
    exact = run.dtype.kind in "iu" and run.dtype.itemsize <= 2
    total, squares, products = np.zeros((3, run.size))
    first = None
    for batch in _batches(run):
        if first is None:
            first = batch[1].astype(np.float64)
        width, ones = _BLOCK_VALUES // len(batch), np.ones(len(batch) - 1)
        for start in range(0, run.size, width):
            part = slice(start, start + width)
            block = batch[:, part].astype(np.float64)
            if not exact:
                block -= first[part]
            total[part] += ones @ block[1:]
            squares[part] += np.einsum("tv,tv->v", block[1:], block[1:])
            products[part] += np.einsum("tv,tv->v", block[1:], block[:-1])
    assert first is not None
    count, last = len(run), batch[-1] - first
    if exact:
        squares += first * (count * first - 2 * total)
        products += first * (count * first - 2 * total + last)
        total -= count * first

    mean = (total + count * first) / count * run.slope + run.intercept
    variance = np.maximum(squares / count - (total / count) ** 2, 0) * run.slope**2
    differences = np.maximum(2 * (squares - products) - last**2, 0) * run.slope**2
    maps = [np.where(valid, values, 0) for values in (mean, variance, differences)]
    return Moments(maps[0], maps[1], maps[2], valid)


def _batches(run: Stream) -> Iterator[Array]:
    """(volume, voxel), each led by the volume before it; the first by its own first volume."""
    length = max(1, min(_BATCH_VOLUMES, len(run), _BATCH_BYTES // run.size // run.dtype.itemsize))
    batch = np.empty((length + 1, run.size), run.dtype)
    for index, flat in enumerate(run):
        row = index % length + 1
        if row == 1:
            batch[0] = batch[-1] if index else flat
        batch[row] = flat
        if row == length or index == len(run) - 1:
            yield batch[: row + 1]
