"""Values that were too large for their integer type, and came out as the lowest."""

import numpy as np

from bids_flipqc.arrays import Array

_SIGNED_HALVES, _UNSIGNED_RANGES = (2**7, 2**15), (2**8, 2**12, 2**16)
# A few dark voxels among the brightest may be vessels.
_MIN_PITS = 12


def wrapped_voxels(flat: Array, low: float, high: float) -> int:
    """About how many voxels of a volume have wrapped, given its lowest and highest value.

    The values decide and not the data type, since a wrapped image may have been converted since.
    """
    for half in _SIGNED_HALVES:
        if -half <= low < -half / 2 and 0.75 * half < high < half:
            return _wrapped_below_zero(flat, half)
    for size in _UNSIGNED_RANGES:
        if low >= 0 and 0.98 * size < high < size:
            return _wrapped_to_zero(flat, size)
    return 0


def _wrapped_below_zero(flat: Array, half: int) -> int:
    """Wrapped values lie far below 0, beside the brightest. Signed data also fill the gap."""
    far = flat < -half // 2
    count = np.count_nonzero(far)
    between = np.count_nonzero(flat < -half // 16) - count
    edges = np.flatnonzero(far[1:] != far[:-1])
    beside = np.maximum(flat[edges], flat[edges + 1])
    wrapped = between < count / 2 and count < flat.size / 2 and np.median(beside) > half / 2
    return int(count + between) if wrapped else 0


def _wrapped_to_zero(flat: Array, size: int) -> int:
    """Wrapped values are pits between bright voxels. In a sound image shallow pits are commoner."""
    bright = flat > int(0.75 * size)
    middles = flat[1:-1][bright[:-2] & bright[2:]] / size
    deep = int(np.sum((middles > 0) & (middles < 0.25)))
    shallow = int(np.sum((middles >= 0.25) & (middles < 0.6)))
    return deep if deep >= max(_MIN_PITS, 2 * shallow) else 0
