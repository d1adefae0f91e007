"""Volumes that are far noisier than the rest of their run."""

from collections.abc import Collection

import numpy as np

from bids_flipqc.arrays import Array
from bids_flipqc.temporal.courses import Courses

_PAIRS, _MIN_PAIRS = 4000, 200
# As a share of the signal. Less than this is rounding.
_LEAST_NOISE = 1e-6
# How much rougher than usual a volume must be against the run's median, and against the volumes
# beside it. One noisy volume raises the second less, since it is shared with a quiet one.
_ROUGHER_THAN_RUN, _ROUGHER_THAN_NEIGHBOURS = 1.8, 1.35
# Noise differs between neighbouring voxels about as much as it agrees, and is of one size
# throughout (for a Gaussian, RMS over median size is 1.48). Motion changes the edges most.
_MIN_WHITENESS, _MAX_UNEVENNESS = 0.75, 1.85
# Noise adds to the brain's detail. A move displaces it, so half of the change opposes the detail.
_OPPOSED_SHARE, _OPPOSED_SDS = 0.35, 3.5


def noise_bursts(courses: Courses, median: Array, pairs: Array, unfit: Collection[int]) -> Array:
    """For each volume of a burst, its noise over the usual; 0 for the others.

    `median` is each mask voxel's. `pairs` are the tissue voxels whose successor lies beside them.
    """
    count = courses.n_volumes
    if pairs.size < _MIN_PAIRS:
        return np.zeros(count)
    first = pairs[:: max(1, pairs.size // _PAIRS)]
    both = np.array([first, first + 1])
    level = median[both].mean()
    usual = median[both] / level

    def residual(volume: int) -> tuple[Array, float]:
        """What is left of a volume's pairs, given its gain; and that gain."""
        values = courses.true(courses.spool.row(volume).take(both)) / level
        gain = _typical(values[0] / usual[0])
        return values - gain * usual, gain

    gains, rough, steps = np.zeros((3, count))
    previous = np.zeros(first.size)
    for volume in range(count):
        left, gains[volume] = residual(volume)
        detail = _detail(left)
        rough[volume], steps[volume], previous = (
            _typical(detail),
            _typical(detail - previous),
            detail,
        )

    gains = np.where(gains > 0, gains, 1)
    raised = _excess(steps[1:], (gains[1:] + gains[:-1]) / 2) > _ROUGHER_THAN_NEIGHBOURS
    raised = np.pad(raised, 1, constant_values=True)
    excess, bursts = _excess(rough, gains), np.zeros(count)
    for volume in np.flatnonzero((excess > _ROUGHER_THAN_RUN) & raised[1:] & raised[:-1]).tolist():
        left = residual(volume)[0]
        beside = (other for other in (volume - 1, volume + 1) if 0 <= other < count)
        if (
            volume not in unfit
            and not _opposes(_detail(left), _detail(usual))
            and any(_is_white(left - residual(other)[0]) for other in beside)
        ):
            bursts[volume] = excess[volume]
    return bursts


def _excess(sizes: Array, gains: Array) -> Array:
    """Over the run's quiet volumes. Where the brightness changes, the noise may follow or not."""
    both = np.array([sizes, sizes / gains])
    quiet = np.quantile(both, 0.25, axis=1, keepdims=True)
    return np.asarray((both / np.where(quiet > _LEAST_NOISE, quiet, np.inf)).min(axis=0))


def _detail(pairs: Array) -> Array:
    return np.asarray(pairs[0] - pairs[1])


def _is_white(step: Array) -> bool:
    apart, rms = _typical(_detail(step)), np.sqrt(np.mean(_detail(step) ** 2))
    return bool(
        apart > _MIN_WHITENESS * _typical(step[0] + step[1]) and rms < _MAX_UNEVENNESS * apart
    )


def _opposes(change: Array, detail: Array) -> bool:
    by_chance = np.linalg.norm(change) * np.linalg.norm(detail) / np.sqrt(change.size)
    return bool(
        -(change @ detail) > max(_OPPOSED_SHARE * change @ change, _OPPOSED_SDS * by_chance)
    )


def _typical(values: Array) -> float:
    """The median size. float32 sorts twice as fast."""
    sizes = np.minimum(np.abs(values), np.finfo(np.float32).max).astype(np.float32)
    return float(np.sort(sizes)[values.size // 2])
