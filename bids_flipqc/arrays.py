"""The array type used in annotations, and the robust z-score used to detect outliers."""

from typing import Any

import numpy as np
import numpy.typing as npt

Array = npt.NDArray[Any]

# Iglewicz and Hoaglin's outlier threshold for the modified z-score.
OUTLIER_Z = 3.5
# The standard deviation of a normal distribution, in units of its median absolute deviation
# (MAD) and of its mean absolute deviation.
_SD_PER_MAD = 1.4826
_SD_PER_MEAN_DEVIATION = 1.2533


def robust_z(values: Array) -> Array:
    """Return the absolute modified z-score of each of (n,) values, or zeros if all are equal.

    The score is the distance from the median, in standard deviations estimated from the MAD.
    """
    deviations = np.abs(values - np.median(values))
    sd = _SD_PER_MAD * np.median(deviations)
    if sd == 0:
        # The MAD is 0 when more than half of the values are equal.
        sd = _SD_PER_MEAN_DEVIATION * deviations.mean()
    return np.asarray(deviations / sd if sd > 0 else deviations)


def pearson_correlation(first: Array, second: Array) -> float:
    """Correlate two arrays of one shape. The result is 0 if either is constant."""
    first, second = (each.ravel() - each.mean(dtype=float) for each in (first, second))
    return float(first @ second / (np.linalg.norm(first) * np.linalg.norm(second) + 1e-20))
