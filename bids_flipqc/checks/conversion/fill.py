"""Find the constant with which a mask has filled a part of an image."""

import numpy as np

from bids_flipqc.arrays import Array

# A fill takes up this fraction of the image. Most voxels of its value lie in flat regions, unlike
# those of a common intensity of tissue.
_MIN_FILLED_FRACTION, _MIN_FLAT_FRACTION = 0.003, 0.5


def fill_value(slices: Array) -> float:
    """Return the constant other than 0 that fills a region of slices (n, height, width), or 0.

    The largest value is none, since bright tissue may have been clipped to it.
    """
    values = slices[:: max(1, len(slices) // 48)]
    corner = values[:-1, :-1, :-1]
    is_flat = (corner == values[1:, :-1, :-1]) & (corner == values[:-1, 1:, 1:]) & (corner != 0)
    flat, counts = np.unique(corner[is_flat & (corner < values.max())], return_counts=True)
    if not flat.size or counts.max() < _MIN_FILLED_FRACTION * corner.size:
        return 0.0
    value = flat[counts.argmax()]
    return float(value) if counts.max() > _MIN_FLAT_FRACTION * np.sum(corner == value) else 0.0
