"""How much of each region a run shows, and how steadily."""

from dataclasses import dataclass

import numpy as np

from bids_flipqc.arrays import Array
from bids_flipqc.image.volume import Volume
from bids_flipqc.regions.atlas import nearest_values

# Below this share of a region, the group page calls it poorly covered.
POOR_COVERAGE = 0.8
# Of the brain's median. A brain mask would not do: it fills voids, and under a many-channel coil
# it drops deep tissue that still has a tSNR of 60.
_MIN_SIGNAL = 1 / 3


@dataclass(frozen=True)
class Coverage:
    """One value a region. It has no coverage without voxels, and no tSNR without signal."""

    regions: tuple[str, ...]
    coverage: tuple[float | None, ...]
    tsnr: tuple[float | None, ...]


def measure_coverage(
    regions: tuple[str, ...],
    positions_mm: Array,
    sizes: Array,
    mean: Volume,
    brain: Array,
    tsnr: Array | None,
) -> Coverage:
    """`positions_mm` (3, n) are in the run's world, and `sizes` says how many each region has.

    `brain` and `tsnr` are on the grid of `mean`.
    """
    usable = mean.data > (_MIN_SIGNAL * np.median(mean.data[brain]) if brain.any() else np.inf)
    covered = nearest_values(mean.with_data(usable), positions_mm)
    steady = np.zeros(mean.data.shape) if tsnr is None else tsnr * usable
    values = nearest_values(mean.with_data(steady), positions_mm)
    ends = np.cumsum(sizes)[:-1]
    shares = [
        round(float(each.mean()), 3) if each.size else None for each in np.split(covered, ends)
    ]
    medians = [
        round(float(np.median(each[each > 0])), 2) if (each > 0).any() else None
        for each in np.split(values, ends)
    ]
    return Coverage(regions, tuple(shares), tuple(medians))
