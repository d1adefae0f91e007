"""Local Pearson correlation (Saad et al. 2009) and its gradient."""

from dataclasses import dataclass

import numpy as np

from bids_flipqc.arrays import Array

# Intensities are scaled so that tissue is near 1. Adding this to each variance lets a block
# of background, or of a flat image, count as uncorrelated where it would be 0 / 0.
VARIANCE_FLOOR = 0.004**2
_MAX_CORRELATION = 0.9999
# In place of -1 (opposite contrasts) or +1 (like ones): each block may correlate either way.
EITHER_SIGN = 0


@dataclass(frozen=True)
class Points:
    """Samples of the fixed image, sorted by block.

    `positions` is (4, n), homogeneous, in mm from the centre of the tissue; `starts` gives the
    first point of each block. `values` is the fine detail of `intensities`.
    """

    positions: Array
    values: Array
    weights: Array
    starts: Array
    intensities: Array

    @property
    def counts(self) -> Array:
        return np.diff(self.starts, append=self.values.size)

    @property
    def block_centres(self) -> Array:
        """The mean position (3, blocks) of each block's points."""
        return np.asarray(np.add.reduceat(self.positions[:3], self.starts, axis=1) / self.counts)


class LocalPearson:
    """LPC against fixed values, under one row of weights for each pose.

    The sum is divided by the weight of all points, so that a pose which leaves some of them
    outside the moving image gains nothing by it.
    """

    def __init__(self, points: Points, weights: Array) -> None:
        self._starts, self._counts = points.starts, points.counts
        self._weights = weights
        self.block_weights = self._sum(weights)
        self._per_weight = 1 / np.maximum(self.block_weights, np.float32(1e-6))
        self._share = self.block_weights / points.weights.sum()
        fixed = points.values - self._spread(self._mean(weights * points.values))
        self._weighted_fixed = weights * fixed
        self._fixed_variance = self._mean(self._weighted_fixed * fixed) + VARIANCE_FLOOR

    def _sum(self, values: Array) -> Array:
        return np.add.reduceat(values, self._starts, axis=-1)

    def _mean(self, weighted: Array) -> Array:
        return np.asarray(self._sum(weighted) * self._per_weight)

    def _spread(self, per_block: Array) -> Array:
        return np.repeat(per_block, self._counts, axis=-1)

    def _correlate(self, moving: Array) -> tuple[Array, Array, Array, Array]:
        centred = moving - self._spread(self._mean(self._weights * moving))
        weighted = self._weights * centred
        variance = self._mean(weighted * centred) + VARIANCE_FLOOR
        norm = 1 / np.sqrt(variance * self._fixed_variance)
        r = self._mean(self._weighted_fixed * centred) * norm
        return np.clip(r, -_MAX_CORRELATION, _MAX_CORRELATION), weighted, variance, norm

    def block_z(self, moving: Array) -> Array:
        """Fisher's z of each block, (..., blocks), for moving values (..., n)."""
        return np.asarray(np.arctanh(self._correlate(moving)[0]))

    def _factor(self, z: Array, sign: int) -> Array:
        return np.asarray(self._share * (z if sign == EITHER_SIGN else sign * np.abs(z)))

    def value(self, moving: Array, sign: int = 1) -> Array:
        """LPC, the mean of z|z|, times `sign`; for `EITHER_SIGN` the mean of z squared."""
        z = self.block_z(moving)
        return np.asarray((self._factor(z, sign) * z).sum(axis=-1, dtype=np.float64))

    def value_and_gradient(self, moving: Array, sign: int = 1) -> tuple[Array, Array]:
        """The value, and its derivative by each moving value."""
        r, weighted, variance, norm = self._correlate(moving)
        z = np.arctanh(r)
        size = self._factor(z, sign)
        by_r = 2 * size / (1 - r * r) * self._per_weight
        gradient = self._spread(by_r * norm) * self._weighted_fixed
        gradient -= self._spread(by_r * r / variance) * weighted
        return (size * z).sum(axis=-1, dtype=np.float64), gradient
