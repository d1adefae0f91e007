"""Separating tissue from background by intensity."""

import numpy as np
from scipy import ndimage

from bids_flipqc.arrays import Array
from bids_flipqc.image.volume import FWHM_PER_SIGMA, Volume

# The normal distribution function at 1.5 standard deviations.
_DEPTH_SIGMAS, _LEVEL_AT_DEPTH = 1.5, 0.9332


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


def eroded(mask: Volume, depth_mm: float) -> Volume:
    """The mask less a rim of this depth; grown if the depth is negative.

    A blurred mask falls to a known level at a known distance from a flat edge. Unlike a
    distance transform this ignores pinholes, and the edge of the field of view wears nothing.
    """
    level = _LEVEL_AT_DEPTH if depth_mm > 0 else 1 - _LEVEL_AT_DEPTH
    fwhm_mm = abs(depth_mm) / _DEPTH_SIGMAS * FWHM_PER_SIGMA
    return mask.with_data(mask.blurred(fwhm_mm).data > level)


def blurred_within(image: Volume, mask: Array, fwhm_mm: float) -> Array:
    """A blur to which only the voxels of the mask contribute; 0 far from them."""
    share = image.with_data(mask).blurred(fwhm_mm).data
    total = image.with_data(image.data * mask).blurred(fwhm_mm).data
    return np.asarray(total / np.maximum(share, 1e-4))


def tissue_mask(image: Volume, scale: float) -> Array:
    """Tissue against background under a bias field. `scale` is 1 for an adult human."""
    smooth = image.blurred(4 * scale).data
    level = clip_level(smooth)
    # The level follows the local brightness, but not down into the noise.
    local = blurred_within(image.with_data(smooth), smooth > 0.5 * level, 50 * scale)
    return np.asarray(smooth > np.clip(0.55 * local, 0.45 * level, 1.2 * level))
