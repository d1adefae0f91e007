"""Find the axes along which an image is reversed, relative to another on the same voxel grid."""

import math
from collections.abc import Sequence
from itertools import combinations, islice

import numpy as np
from nibabel import orientations

from bids_flipqc.arrays import Array
from bids_flipqc.image.scan import Scan
from bids_flipqc.registration.costs import JointHistogram
from bids_flipqc.text import join_names

# The voxels are compared on about this many samples along each axis, in this many bins.
_SAMPLES_PER_AXIS, _N_BINS = 64, 16
# A reversal must raise the mutual information by this factor, which it does not in a nearly
# symmetric image.
_MIN_GAIN_RATIO = 1.05
# A head is far from symmetric along its other axes, so a true reversal of one gains this much.
MIN_GAIN_ACROSS = 1.3
# It must also reach this many nats. That takes the outline of the head or the brain, and so a mask
# of the face or of a lesion cannot match by chance.
_MIN_MUTUAL_INFORMATION = 0.15
# This bounds the memory that a very fine image takes.
_MAX_VOXELS_PER_AXIS = 256
ALL_REVERSALS = [axes for count in (1, 2, 3) for axes in combinations(range(3), count)]


def first_volume(scan: Scan) -> Array:
    """Return a scan's first volume as float32 (i, j, k), unscaled and without NaN or infinity.

    A long axis is sampled, symmetrically about its middle so that it can still be reversed.
    """
    kept = []
    for length in scan.shape:
        to_nearer_end = np.minimum(np.arange(length), np.arange(length)[::-1])
        kept.append(to_nearer_end % math.ceil(length / _MAX_VOXELS_PER_AXIS) == 0)
    slices = islice(scan.stored_slabs(1), scan.shape[2])
    stored = np.dstack([each[kept[0]][:, kept[1]] for _, k, each in slices if kept[2][k]])
    with np.errstate(over="ignore"):
        return np.asarray(np.nan_to_num(np.real(stored).astype(np.float32), posinf=0, neginf=0))


def axes_to_reverse(
    dependent: Array,
    parent: Array,
    reversals: Sequence[tuple[int, ...]] = ALL_REVERSALS,
    min_gain: float = _MIN_GAIN_RATIO,
) -> tuple[int, ...]:
    """Return the one of `reversals` that clearly improves the match of two (i, j, k) images, or ().

    The measure is the mutual information with the parent's intensities, of the dependent image's
    values and of their roughness. The first suits a mask. The second suits a phase image, which is
    smooth in the head and noise outside it.
    """
    roughness = np.zeros_like(dependent)
    for axis in range(3):
        for shift in (-1, 1):
            roughness += np.abs(dependent - np.roll(dependent, shift, axis))
    samples = tuple(slice(None, None, max(1, n // _SAMPLES_PER_AXIS)) for n in dependent.shape)
    fixed = _binned(parent[samples])

    def match(axes: tuple[int, ...]) -> float:
        features = (_binned(np.flip(each, axes)[samples]) for each in (dependent, roughness))
        weights = np.ones(fixed.size)
        return sum(
            JointHistogram.from_samples(fixed, feature, weights, _N_BINS).mutual_information
            for feature in features
        )

    best_match, best = max((match(axes), axes) for axes in reversals)
    is_better = best_match > max(min_gain * match(()), _MIN_MUTUAL_INFORMATION)
    return best if is_better else ()


def _binned(volume: Array) -> Array:
    """Replace each voxel by the number of its quantile, so that outliers do not crowd the bins."""
    edges = np.unique(np.quantile(volume, np.arange(1, _N_BINS) / _N_BINS, method="lower"))
    return np.searchsorted(edges, volume.ravel()).astype(np.float32)


def describe_reversal(axes: Sequence[int], affine: Array) -> str:
    """Name some voxel axes by their directions in the head, as in "back to front"."""
    world_axes = orientations.io_orientation(affine)[list(axes), 0].astype(int)
    words = ("mirrored left to right", "back to front", "upside down")
    return join_names([words[each] for each in sorted(world_axes)])
