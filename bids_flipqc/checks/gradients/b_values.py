"""Test a DWI's b-values against the brightness of its volumes.

Diffusion weighting can only darken a volume, and darkens the volumes of one shell about equally.
The tests need no more than that, so they hold for any tissue, and do not notice b-values that are
all too large or too small by one factor.
"""

import math
from collections.abc import Sequence

import numpy as np

from bids_flipqc.arrays import Array
from bids_flipqc.bids.gradient_files import MAX_UNWEIGHTED_B
from bids_flipqc.checks.gradients.table import assign_shells
from bids_flipqc.findings import Explanation, explain
from bids_flipqc.image.masks import clip_level

# A volume is represented by about this many voxels along each axis.
_SAMPLES_PER_AXIS = 20
_MIN_TISSUE_SAMPLES = 50
# A brain fills about this much of the field of view. The clip level alone can admit bright noise.
_MAX_TISSUE_FRACTION = 0.2
# A volume that correlates less with the mean volume shows no head, as a noise scan does.
_MIN_HEAD_CORRELATION = 0.3

# A smaller difference in b-value, in s/mm², need not darken a volume measurably.
_MIN_B_DIFFERENCE = 500.0
# In mm²/s. Fixed tissue, in which diffusion is slowest, has 1.5 to 3 times this, and living
# tissue 7 times.
_MIN_DIFFUSIVITY = 1e-4
# Above this b-value the signal may be so near the noise floor that it falls no further.
_NOISE_FLOOR_B = 2000.0
# So may a signal under this fraction of the brightest volume's, as in a water phantom.
_NOISE_FLOOR_FRACTION = 0.08
# A volume under this fraction of the darkest shell is a noise scan, and not one of that shell.
_NOISE_SCAN_FRACTION = 0.6
# Anisotropy and drift make the volumes of a shell differ by about 10%, whereas a b=0 volume is
# twice as bright as one at b=1000.
_MAX_RATIO_WITHIN_SHELL = 1.5
# Among b=0 volumes the limit is wider, as the first can precede the steady state.
_MAX_RATIO_WITHOUT_WEIGHTING = 1.8
# A shell at this multiple of another's b-value is at least 25% darker in a living brain. The limit
# leaves room for noise. A shell needs a few directions for its anisotropy to average out.
_DISTINCT_SHELL_RATIO = 1.5
_MIN_RATIO_BETWEEN_SHELLS = 1.05
_MIN_SHELL_VOLUMES = 3


def sample_volume(volume: Array) -> Array:
    """Sample a volume (i, j, k) on a grid as float32 (n,). Negative, NaN or huge values are 0."""
    grid = tuple(slice(None, None, math.ceil(n / _SAMPLES_PER_AXIS)) for n in volume.shape)
    with np.errstate(over="ignore", invalid="ignore"):
        samples = volume[grid].astype(np.float32).ravel()
    return np.where((samples > 0) & (samples < 1e30), samples, 0)


def measure_brightness(samples: Sequence[Array]) -> Array:
    """Return each sampled volume's mean intensity in tissue (n_volumes,), or NaN without a head."""
    mean = np.mean(samples, axis=0, dtype=float)
    tissue = mean > max(clip_level(mean), np.quantile(mean, 1 - _MAX_TISSUE_FRACTION))
    pattern = mean - mean.mean()
    brightness = np.full(len(samples), np.nan)
    if tissue.sum() < _MIN_TISSUE_SAMPLES:
        return brightness
    for index, sample in enumerate(samples):
        centred = sample - sample.mean(dtype=float)
        norms = np.linalg.norm(centred) * np.linalg.norm(pattern)
        if centred @ pattern > _MIN_HEAD_CORRELATION * norms:
            brightness[index] = sample[tissue].mean(dtype=float)
    return brightness


def find_contradiction(b_values: Array, brightness: Array) -> Explanation | None:
    """Return a clause that says how b-values contradict the volumes' brightness, if they do.

    Both are (n_volumes,), and the b-values are in s/mm². Volumes of NaN brightness are ignored.
    """
    usable = brightness > 0
    unweighted = np.flatnonzero(usable & (b_values <= MAX_UNWEIGHTED_B))
    weighted = np.flatnonzero(usable & (b_values > MAX_UNWEIGHTED_B))
    if weighted.size == 0:
        return _dark_without_weighting(brightness, unweighted)
    numbers = assign_shells(b_values[weighted])
    shells = [weighted[numbers == number] for number in np.unique(numbers)]
    return (
        _dark_b0_volumes(b_values, brightness, unweighted, shells[-1])
        or _bright_weighted_volumes(b_values, brightness, shells)
        or _shells_out_of_order(b_values, brightness, shells)
    )


def _dark_without_weighting(brightness: Array, unweighted: Array) -> Explanation | None:
    """Test a series that has only b=0 volumes, according to its b-values."""
    if unweighted.size == 0:
        return None
    ratios = brightness[unweighted].max() / brightness[unweighted]
    dark = ratios > _MAX_RATIO_WITHOUT_WEIGHTING
    if not dark.any():
        return None
    return explain(
        "weighting_not_declared",
        "no b-value is above {max_b:g} s/mm², but the signal is {ratio:.1f} times weaker in "
        "{volumes:number volume} than in the brightest volume",
        max_b=MAX_UNWEIGHTED_B,
        ratio=np.median(ratios[dark]),
        volumes=unweighted[dark].tolist(),
    )


def _dark_b0_volumes(
    b_values: Array, brightness: Array, unweighted: Array, highest_shell: Array
) -> Explanation | None:
    """Find b=0 volumes that are hardly brighter than the highest shell."""
    b_value = np.median(b_values[highest_shell])
    ratios = brightness[unweighted] / np.median(brightness[highest_shell])
    dark = ratios < np.exp(_MIN_DIFFUSIVITY * min(b_value, _NOISE_FLOOR_B))
    # Noise scans come beside true b=0 volumes.
    if not dark.all():
        dark &= ratios > _NOISE_SCAN_FRACTION
    if b_value < _MIN_B_DIFFERENCE or not dark.any():
        return None
    return explain(
        "b0_too_dark",
        "b=0 is given for {volumes:number volume}, but the signal there is only {ratio:.2f} times "
        "that at b={b_value:g}",
        volumes=unweighted[dark].tolist(),
        ratio=np.median(ratios[dark]),
        b_value=b_value,
    )


def _bright_weighted_volumes(
    b_values: Array, brightness: Array, shells: list[Array]
) -> Explanation | None:
    """Find volumes that are far brighter than their shell. Motion explains only darker ones."""
    for shell in shells:
        ratios = brightness[shell] / np.quantile(brightness[shell], 0.25, method="higher")
        bright = ratios > _MAX_RATIO_WITHIN_SHELL
        if bright.any():
            return explain(
                "weighted_too_bright",
                "b={b_value:g} is given for {volumes:number volume}, but the signal there is "
                "{ratio:.1f} times that of other volumes with this b-value",
                b_value=np.median(b_values[shell]),
                volumes=shell[bright].tolist(),
                ratio=np.median(ratios[bright]),
            )
    return None


def _shells_out_of_order(
    b_values: Array, brightness: Array, shells: list[Array]
) -> Explanation | None:
    """Find a shell that is no darker than one with a much lower b-value."""
    levels = [
        (np.median(b_values[shell]), np.median(brightness[shell]))
        for shell in shells
        if shell.size >= _MIN_SHELL_VOLUMES
    ]
    for lower_b, lower in levels:
        if lower_b > _NOISE_FLOOR_B or lower < _NOISE_FLOOR_FRACTION * np.nanmax(brightness):
            continue
        for higher_b, higher in levels:
            distinct = higher_b >= max(_DISTINCT_SHELL_RATIO * lower_b, lower_b + _MIN_B_DIFFERENCE)
            if distinct and lower < _MIN_RATIO_BETWEEN_SHELLS * higher:
                return explain(
                    "shells_out_of_order",
                    "the signal at b={higher_b:g} is {ratio:.2f} times that at b={lower_b:g}, "
                    "but should be weaker",
                    higher_b=higher_b,
                    lower_b=lower_b,
                    ratio=higher / lower,
                )
    return None
