"""Separating tissue from background by intensity."""

import numpy as np
from scipy import ndimage

from bids_flipqc.arrays import Array


def clip_level(image: Array, fraction: float = 0.5) -> float:
    """The level c at which c = fraction x median(values >= c), as in AFNI's 3dClipLevel.

    Returns 0 when no value is positive.
    """
    values = np.sort(image[image > 0], axis=None).astype(np.float64)
    if values.size == 0:
        return 0.0
    # A few hot voxels must not decide where the iteration starts.
    capped = np.minimum(values, values[int(0.999 * (values.size - 1))])
    level = max(values[int(0.35 * values.size)], 0.5 * np.sqrt(np.mean(capped**2)))
    for _ in range(66):
        first = min(int(np.searchsorted(values, level)), values.size - 1)
        previous, level = level, fraction * values[(first + values.size - 1) // 2]
        if level == previous:
            break
    return float(level)


def largest_component(mask: Array) -> Array:
    """The largest face-connected piece of a mask."""
    labels, count = ndimage.label(mask)
    if count < 2:
        return mask
    return np.asarray(labels == 1 + np.bincount(labels.ravel())[1:].argmax())


def fill_holes(mask: Array) -> Array:
    """The mask with every enclosed cavity filled."""
    labels, _ = ndimage.label(np.pad(~mask, 1, constant_values=True))
    return np.asarray(labels != labels[0, 0, 0])[1:-1, 1:-1, 1:-1]
