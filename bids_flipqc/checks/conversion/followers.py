"""Compare the voxels of a dependent image (a phase image, field map or mask) with its parent's."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from bids_flipqc.arrays import Array
from bids_flipqc.image.scan import Scan
from bids_flipqc.registration.costs import JointHistogram

# The voxels are compared on about this many samples along each axis, in this many bins.
_SAMPLES_PER_AXIS, _N_BINS = 64, 16
# A reversal must raise the mutual information by this factor, which it does not in a nearly
# symmetric image.
_MIN_GAIN_RATIO = 1.05
# It must also reach this many nats. That takes the outline of the head or the brain, and so a mask
# of the face or of a lesion cannot match by chance.
_MIN_MUTUAL_INFORMATION = 0.15
_ALL_REVERSALS = [axes for count in (1, 2, 3) for axes in combinations(range(3), count)]


def first_volume(scan: Scan) -> Array:
    """Return a scan's first volume as float32 (i, j, k), unscaled and without NaN or infinity."""
    stored = next(iter(scan.stored_volumes()))
    with np.errstate(over="ignore"):
        return np.asarray(np.nan_to_num(np.real(stored).astype(np.float32), posinf=0, neginf=0))


def axes_to_reverse(
    dependent: Array, parent: Array, reversals: Sequence[tuple[int, ...]] = _ALL_REVERSALS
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
    is_better = best_match > max(_MIN_GAIN_RATIO * match(()), _MIN_MUTUAL_INFORMATION)
    return best if is_better else ()


def _binned(volume: Array) -> Array:
    """Replace each voxel by the number of its quantile, so that outliers do not crowd the bins."""
    edges = np.unique(np.quantile(volume, np.arange(1, _N_BINS) / _N_BINS, method="lower"))
    return np.searchsorted(edges, volume.ravel()).astype(np.float32)
