"""The costs that AFNI offers besides local Pearson correlation. All are minimised."""

from dataclasses import dataclass

import numpy as np

from bids_flipqc.arrays import Array


@dataclass(frozen=True)
class JointHistogram:
    """Weighted shares `p` (x bin, y bin), which sum to 1."""

    p: Array

    @classmethod
    def of(cls, x: Array, y: Array, weights: Array, bins: int | None = None) -> "JointHistogram":
        """Equal bins over each range; by default the cube root of the number of points."""
        bins = bins or max(2, round(x.size ** (1 / 3)))
        cell = _bin(x, bins) * bins + _bin(y, bins)
        counts = np.bincount(cell, weights, bins * bins).reshape(bins, bins)
        return cls(counts / counts.sum())

    @property
    def entropies(self) -> tuple[float, float]:
        """Hx + Hy, and Hxy, in nats."""
        return _entropy(self.p.sum(axis=1)) + _entropy(self.p.sum(axis=0)), _entropy(self.p)

    @property
    def mutual_information(self) -> float:
        separate, joint = self.entropies
        return separate - joint

    @property
    def entropy_ratio(self) -> float:
        separate, joint = self.entropies
        return joint / separate if separate > 0 else 1.0

    @property
    def hellinger(self) -> float:
        """1 - sum sqrt(p px py), which is half of sum (sqrt p - sqrt(px py))^2."""
        return float(1 - np.sqrt(self.p * np.outer(self.p.sum(axis=1), self.p.sum(axis=0))).sum())

    @property
    def correlation_ratios(self) -> tuple[float, float]:
        """The share of the variance of y that x explains, and the reverse."""
        return _correlation_ratio(self.p), _correlation_ratio(self.p.T)


def _bin(values: Array, bins: int) -> Array:
    width = (float(np.ptp(values)) or 1.0) / bins
    return np.asarray(np.minimum(((values - values.min()) / width).astype(np.intp), bins - 1))


def _entropy(p: Array) -> float:
    p = p[p > 0]
    return float(-(p * np.log(p)).sum())


def _correlation_ratio(p: Array) -> float:
    px, py = p.sum(axis=1), p.sum(axis=0)
    y = np.arange(len(py)) - np.arange(len(py)) @ py
    variance = y**2 @ py
    explained = ((p @ y)[px > 0] ** 2 / px[px > 0]).sum()
    return float(explained / variance) if variance > 1e-12 else 0.0


def global_cost(name: str, x: Array, y: Array, weights: Array, bins: int | None = None) -> float:
    """The cost `name` between fixed values x and moving values y."""
    if name == "ls":
        (xx, xy), (_, yy) = np.cov(x, y, aweights=weights, bias=True)
        return float(1 - abs(xy) / np.sqrt(xx * yy)) if xx * yy > 0 else 1.0
    histogram = JointHistogram.of(x, y, weights, bins)
    if name == "mi":
        return -histogram.mutual_information
    if name == "nmi":
        return histogram.entropy_ratio
    if name == "hel":
        return -2 * histogram.hellinger
    forward, backward = histogram.correlation_ratios
    return {
        "crU": 1 - forward,
        "crA": 1 - (forward + backward) / 2,
        "crM": (1 - forward) * (1 - backward),
    }[name]


def local_cost(name: str, lpc: float) -> float:
    """The cost `lpc` or `lpa`, with or without +ZZ, or `lp2`, from its sum over blocks."""
    if name == "lp2":
        return -lpc
    return 1 - abs(lpc) if name.startswith("lpa") else lpc


def blended_cost(name: str, lpc: float, histogram: JointHistogram, overlap: float) -> float:
    """The mixture that `lpc+ZZ` and `lpa+ZZ` minimise before their last, pure, pass."""
    information = 0.0 if name.startswith("lpa") else histogram.mutual_information
    return (
        local_cost(name, lpc)
        - 0.4 * histogram.hellinger
        - 0.2 * information
        + 0.2 * histogram.entropy_ratio
        + 0.4 * (1 - abs(sum(histogram.correlation_ratios) / 2))
        + 0.4 * max(0.0, 9.95 - 10 * overlap) ** 2
    )
