"""Cost functions: local Pearson correlation (LPC), and the other costs that AFNI offers.

LPC (Saad et al. 2009) divides the fixed image into blocks and correlates the two images within
each. It is the weighted mean over the blocks of z|z|, where z = atanh(r). It is negative for
opposite contrasts, such as BOLD and T1w, and positive for similar ones.

The optimiser maximises LPC times a ``sign``, which is the correlation that is expected:

==================== ================== ===============================================
``sign``             maximises          suits
==================== ================== ===============================================
-1                   the mean of -z|z|  opposite contrasts
+1                   the mean of z|z|   similar contrasts
``SIGN_INVARIANT``   the mean of z^2    blocks of both kinds, as with FLAIR against T1w
==================== ================== ===============================================

The functions named ``*_cost`` follow AFNI's names and conventions, in which lower is better.
"""

from dataclasses import dataclass

import numpy as np

from bids_flipqc.arrays import Array

SIGN_INVARIANT = 0

# Intensities are scaled so that tissue is near 1. With this added to each variance, a block of
# background or of a flat image counts as uncorrelated, where r would otherwise be 0 / 0.
_VARIANCE_FLOOR = 0.004**2
# Keeps Fisher's z finite.
_MAX_CORRELATION = 0.9999


@dataclass(frozen=True)
class SamplePoints:
    """The n points of the fixed image at which a cost is evaluated, sorted by block.

    `positions` (4, n) are homogeneous coordinates in the centred space, in mm. LPC correlates the
    high-pass filtered `values` (n,), and the histogram costs use the unfiltered `intensities` (n,).
    `block_starts` (n_blocks,) holds the index of each block's first point.
    """

    positions: Array
    values: Array
    weights: Array
    block_starts: Array
    intensities: Array

    @property
    def block_counts(self) -> Array:
        """The number of points in each block, shape (n_blocks,)."""
        return np.diff(self.block_starts, append=self.values.size)

    @property
    def block_centres(self) -> Array:
        """The centroid of each block in the centred space, shape (3, n_blocks), in mm."""
        totals = np.add.reduceat(self.positions[:3], self.block_starts, axis=1)
        return np.asarray(totals / self.block_counts)


class LocalPearson:
    """The LPC of a fixed image with the moving image, under one or more transforms.

    `weights` (..., n) has a row for each transform, with 0 for a point out of view. The sum over
    blocks is divided by the weight of all the points, so a transform gains nothing by taking
    points out of the moving image's field of view.
    """

    def __init__(self, points: SamplePoints, weights: Array) -> None:
        self._block_starts, self._block_counts = points.block_starts, points.block_counts
        self._weights = weights
        self.block_weights = self._block_sum(weights)
        self._inverse_block_weights = 1 / np.maximum(self.block_weights, np.float32(1e-6))
        self._block_fractions = self.block_weights / points.weights.sum()
        demeaned = points.values - self._to_points(self._block_mean(weights * points.values))
        self._weighted_fixed = weights * demeaned
        self._fixed_variance = self._block_mean(self._weighted_fixed * demeaned) + _VARIANCE_FLOOR

    def block_z(self, moving: Array) -> Array:
        """Return Fisher's z (..., n_blocks) in each block, for the moving values (..., n)."""
        return np.asarray(np.arctanh(self._correlate(moving)[0]))

    def value(self, moving: Array, sign: int = 1) -> Array:
        """Return LPC times `sign` (...), for the moving values (..., n). Higher is better."""
        z = self.block_z(moving)
        return np.asarray((self._z_multiplier(z, sign) * z).sum(axis=-1, dtype=np.float64))

    def value_and_gradient(self, moving: Array, sign: int = 1) -> tuple[Array, Array]:
        """Return `value` (...), and its derivative (..., n) by each value of the moving image."""
        r, weighted_moving, moving_variance, inverse_sds = self._correlate(moving)
        z = np.arctanh(r)
        multiplier = self._z_multiplier(z, sign)
        # The chain rule: each term is quadratic in z, and dz/dr = 1 / (1 - r^2).
        d_value_d_r = 2 * multiplier / (1 - r * r) * self._inverse_block_weights
        gradient = self._to_points(d_value_d_r * inverse_sds) * self._weighted_fixed
        gradient -= self._to_points(d_value_d_r * r / moving_variance) * weighted_moving
        return (multiplier * z).sum(axis=-1, dtype=np.float64), gradient

    def _correlate(self, moving: Array) -> tuple[Array, Array, Array, Array]:
        """Return each block's r, and the three intermediate results that its gradient needs."""
        demeaned = moving - self._to_points(self._block_mean(self._weights * moving))
        weighted = self._weights * demeaned
        variance = self._block_mean(weighted * demeaned) + _VARIANCE_FLOOR
        inverse_sds = 1 / np.sqrt(variance * self._fixed_variance)
        r = self._block_mean(self._weighted_fixed * demeaned) * inverse_sds
        return np.clip(r, -_MAX_CORRELATION, _MAX_CORRELATION), weighted, variance, inverse_sds

    def _z_multiplier(self, z: Array, sign: int) -> Array:
        """Return the factor by which each block's z is multiplied in the sum."""
        if sign == SIGN_INVARIANT:
            return np.asarray(self._block_fractions * z)
        return np.asarray(self._block_fractions * (sign * np.abs(z)))

    def _block_sum(self, values: Array) -> Array:
        return np.add.reduceat(values, self._block_starts, axis=-1)

    def _block_mean(self, weighted_values: Array) -> Array:
        return np.asarray(self._block_sum(weighted_values) * self._inverse_block_weights)

    def _to_points(self, per_block: Array) -> Array:
        """Repeat each block's value for all its points."""
        return np.repeat(per_block, self._block_counts, axis=-1)


@dataclass(frozen=True)
class JointHistogram:
    """The joint distribution of the intensities x of the fixed image and y of the moving image.

    `p` (n_bins, n_bins) sums to 1, and is indexed by the bin of x and then the bin of y.
    """

    p: Array

    @classmethod
    def from_samples(
        cls, x: Array, y: Array, weights: Array, bins: int | None = None
    ) -> "JointHistogram":
        """Count weighted samples (n,) in equal bins that span the range of each image."""
        if bins is None:
            bins = max(2, round(x.size ** (1 / 3)))
        # This is several times faster than np.histogram2d, which searches for each bin.
        cell = _bin_indices(x, bins) * bins + _bin_indices(y, bins)
        counts = np.bincount(cell, weights, bins * bins).reshape(bins, bins)
        return cls(counts / counts.sum())

    @property
    def entropies(self) -> tuple[float, float]:
        """The sum of the marginal entropies H(x) + H(y), and the joint entropy H(x, y), in nats."""
        return _entropy(self.p.sum(axis=1)) + _entropy(self.p.sum(axis=0)), _entropy(self.p)

    @property
    def mutual_information(self) -> float:
        """H(x) + H(y) - H(x, y), in nats."""
        marginal, joint = self.entropies
        return marginal - joint

    @property
    def entropy_ratio(self) -> float:
        """H(x, y) / (H(x) + H(y)), which is the reciprocal of normalised mutual information."""
        marginal, joint = self.entropies
        return joint / marginal if marginal > 0 else 1.0

    @property
    def hellinger(self) -> float:
        """The squared Hellinger distance from independence, 1 - sum(sqrt(p px py))."""
        independent = np.outer(self.p.sum(axis=1), self.p.sum(axis=0))
        return float(1 - np.sqrt(self.p * independent).sum())

    @property
    def correlation_ratios(self) -> tuple[float, float]:
        """The fraction of the variance of y that x explains, and that of x that y explains."""
        return _correlation_ratio(self.p), _correlation_ratio(self.p.T)


def _bin_indices(values: Array, bins: int) -> Array:
    span = float(np.ptp(values))
    width = (span if span > 0 else 1.0) / bins
    return np.asarray(np.minimum(((values - values.min()) / width).astype(np.intp), bins - 1))


def _entropy(p: Array) -> float:
    p = p[p > 0]
    return float(-(p * np.log(p)).sum())


def _correlation_ratio(p: Array) -> float:
    """Return the fraction of the variance of the column index that the row index explains."""
    px, py = p.sum(axis=1), p.sum(axis=0)
    y = np.arange(len(py)) - np.arange(len(py)) @ py
    variance = y**2 @ py
    explained = ((p @ y)[px > 0] ** 2 / px[px > 0]).sum()
    return float(explained / variance) if variance > 1e-12 else 0.0


def global_cost(name: str, x: Array, y: Array, weights: Array, bins: int | None = None) -> float:
    """Evaluate a cost over the whole brain, for fixed and moving intensities `x` and `y` (n,).

    `name` is "ls" (least squares), "mi" (mutual information), "nmi" (its normalised form), "hel"
    (the Hellinger distance), or "crU", "crA" or "crM" (the unsymmetrised, additive and
    multiplicative correlation ratios).
    """
    if name == "ls":
        (xx, xy), (_, yy) = np.cov(x, y, aweights=weights, bias=True)
        return float(1 - abs(xy) / np.sqrt(xx * yy)) if xx * yy > 0 else 1.0
    histogram = JointHistogram.from_samples(x, y, weights, bins)
    if name == "mi":
        return -histogram.mutual_information
    if name == "nmi":
        return histogram.entropy_ratio
    if name == "hel":
        return -2 * histogram.hellinger
    y_from_x, x_from_y = histogram.correlation_ratios
    return {
        "crU": 1 - y_from_x,
        "crA": 1 - (y_from_x + x_from_y) / 2,
        "crM": (1 - y_from_x) * (1 - x_from_y),
    }[name]


def local_cost(name: str, lpc: float) -> float:
    """Convert an LPC to the cost "lpc", "lpa", "lpc+ZZ" or "lpa+ZZ", or a mean z^2 to "lp2"."""
    if name == "lp2":
        return -lpc
    if name.startswith("lpa"):
        return 1 - abs(lpc)
    return lpc


def blended_cost(name: str, lpc: float, histogram: JointHistogram, overlap: float) -> float:
    """Evaluate the blend that "lpc+ZZ" or "lpa+ZZ" minimises before its final, pure pass.

    `overlap` is the fraction of the sample points inside the moving image's head. The weights of
    the terms are AFNI's.
    """
    mutual_information = 0.0 if name.startswith("lpa") else histogram.mutual_information
    return (
        local_cost(name, lpc)
        - 0.4 * histogram.hellinger
        - 0.2 * mutual_information
        + 0.2 * histogram.entropy_ratio
        + 0.4 * (1 - abs(sum(histogram.correlation_ratios) / 2))
        + 0.4 * max(0.0, 9.95 - 10 * overlap) ** 2
    )
