"""Recognise a label image or a probability map by its content, and read it as integer labels."""

import numpy as np

from bids_flipqc.arrays import Array
from bids_flipqc.bids import names
from bids_flipqc.image.scan import Scan
from bids_flipqc.image.volume import Volume

# An image with no more values than this is a label image, however scattered they are.
_FEW_VALUES = 8
# With more, this share of the labelled neighbours along i, and of those along j, must be equal. In
# a scan that is stored as bytes, under a quarter are.
_MIN_EQUAL_SHARE = 0.5
# Of the voxels above one half, a probability map has this share above nine tenths. A scan that was
# scaled to the same range has far fewer.
_MIN_CERTAIN_SHARE = 0.3
# The values with which programs store a probability of 1.
_CERTAINTIES = (1, 100, 255)
# The content is judged on every so many planes.
_PLANE_STEP = 5


def is_label_image(scan: Scan) -> bool:
    """Return whether a scan is 3D, and has regions of one value each on a background of 0."""
    if scan.n_volumes > 1:
        return False
    [stored] = scan.take([0])
    has_background = (np.abs(_scaled(scan, stored[::4, ::4, ::4])) < 0.01).any()
    return bool(has_background) and _has_regions(stored)


def is_probability_map(scan: Scan) -> bool:
    """Return whether a scan is named as one, or is 3D and mostly near either 0 or certainty."""
    if names.suffix_of(scan.name) == "probseg":
        return True
    if scan.n_volumes > 1:
        return False
    values = _scaled(scan, scan.take([0])[0][::2, ::2, ::2])
    top = float(values.max())
    if not any(0.95 < top / each < 1.01 for each in _CERTAINTIES) or values.min() < -0.1 * top:
        return False
    return bool(np.mean(values[values > top / 2] > 0.9 * top) >= _MIN_CERTAIN_SHARE)


def read_labels(scan: Scan) -> Volume:
    """Return a scan's labels as integers (i, j, k), with 0 for the background.

    A probability map is cut at half its maximum. Each volume of a 4D image gives one label.
    """
    if scan.n_volumes == 1:
        [stored] = scan.take([0])
        is_unscaled = (scan.slope, scan.intercept) == (1, 0)
        values = stored if stored.dtype.kind in "iu" and is_unscaled else _scaled(scan, stored)
        if _has_regions(stored):
            return Volume(_as_integers(values), scan.affine)
        return Volume(_above_half(values).view(np.uint8), scan.affine)
    labels = np.zeros(scan.shape, np.int32, order="F")
    for index, stored in enumerate(scan.stored_volumes(), start=1):
        labels[_above_half(_scaled(scan, stored))] = index
    return Volume(labels, scan.affine)


def _scaled(scan: Scan, stored: Array) -> Array:
    with np.errstate(over="ignore", invalid="ignore"):
        values = stored.astype(np.float32) * np.float32(scan.slope) + np.float32(scan.intercept)
    values[~np.isfinite(values)] = 0
    return np.asarray(values)


def _above_half(values: Array) -> Array:
    return np.asarray(values > max(values.max() / 2, 0))


def _as_integers(values: Array) -> Array:
    if values.dtype.kind in "iu":
        return values
    if 0 < np.abs(values).max() <= 1:
        return np.asarray(np.rint(values * (255 / np.abs(values).max())), np.int32)
    return np.asarray(np.rint(np.clip(values, -(2**30), 2**30)), np.int32)


def _has_regions(stored: Array) -> bool:
    sample = np.nan_to_num(stored[:, :, ::_PLANE_STEP])
    values, counts = np.unique(sample[::2, ::2], return_counts=True)
    if len(values) <= _FEW_VALUES:
        # A small lesion may lie between the planes of the sample.
        return len(values) > 1 or bool((np.nan_to_num(stored) != values[0]).any())
    background = values[counts.argmax()]
    for axis in (0, 1):
        planes = np.moveaxis(sample, axis, 0)
        differs = planes[1:] != planes[:-1]
        is_labelled = (planes[1:] != background) & (planes[:-1] != background)
        # A scan that was enlarged by repeating its voxels has planes that equal the one before.
        is_new = differs.any(axis=(1, 2))
        if not is_new.any():
            continue
        n_differing = np.count_nonzero((differs & is_labelled)[is_new])
        if n_differing > (1 - _MIN_EQUAL_SHARE) * np.count_nonzero(is_labelled[is_new]):
            return False
    return True
