"""The quality metrics of a run's mean image: spatial SNR, ghosting, focus and contrast."""

from dataclasses import replace

import numpy as np

from bids_flipqc.arrays import Array
from bids_flipqc.catalogue import Code
from bids_flipqc.checks.bold.result import Metrics, PartialResult
from bids_flipqc.findings import explain, make_finding
from bids_flipqc.image.volume import Volume

# The darkest percentage of voxels from which noise is estimated, as in pyfMRIqc.
DEFAULT_NOISE_PERCENT = 5.0
_SNR_METRICS = ("mean_voxel_snr", "min_slice_snr", "max_slice_snr", "noise_sd")


def measure_spatial_snr(mean: Array, mask: Array, noise_percent: float | None) -> PartialResult:
    """Compute the spatial SNR of Williams and Lindner (2020).

    It is the mean image (i, j, k) divided by its SD across the voxels outside the mask that are
    among the darkest `noise_percent` of all. None means 5, and also allows a fallback for a zeroed
    background: the darkest 5% of the voxels above 0.
    """
    percent = noise_percent or DEFAULT_NOISE_PERCENT
    standard = _snr_from_noise_mask(mean, mask, _noise_mask(mean, mask, percent), percent)
    has_zeros = (mean <= 0).any()
    if noise_percent or standard.metrics.mean_voxel_snr is not None or not has_zeros:
        return standard
    fallback = _snr_from_noise_mask(mean, mask, _fallback_noise_mask(mean, mask, percent), percent)
    if fallback.metrics.mean_voxel_snr is None:
        return standard
    why = explain(
        "zeroed_background",
        "The background is zeroed, so the spatial SNR rests on the darkest {noise_percent:g}% of "
        "the voxels above 0. Compare it only with runs measured in this way.",
        noise_percent=percent,
    )
    return replace(fallback, findings=(make_finding(Code.NOISE_FALLBACK, why),), notes=(why.text,))


def _noise_mask(mean: Array, mask: Array, percent: float) -> Array:
    """Select the voxels outside the mask that are above 0 and below a percentile of all voxels."""
    rank = min(int(mean.size * percent / 100), mean.size - 1)
    percentile = np.partition(mean, rank, axis=None)[rank]
    return np.asarray((mean > 0) & (mean < percentile) & ~mask)


def _fallback_noise_mask(mean: Array, mask: Array, percent: float) -> Array:
    """Select voxels as `_noise_mask` does, but with a percentile of only the voxels above 0."""
    positive = np.sort(mean[mean > 0])
    if not positive.size:
        return np.zeros(mean.shape, dtype=bool)
    # In rounded data the darkest voxels share a few values. So that their SD is not 0, ties are
    # included, and so are at least the two lowest values.
    second_value_rank = int(np.searchsorted(positive, positive[0], "right"))
    rank = max(int(positive.size * percent / 100), second_value_rank)
    percentile = positive[min(rank, positive.size - 1)]
    return np.asarray((mean > 0) & (mean <= percentile) & ~mask)


def _snr_from_noise_mask(mean: Array, mask: Array, noise: Array, percent: float) -> PartialResult:
    """Compute the spatial SNR with these noise voxels, or say why they give no noise level."""
    noise_sd = float(mean[noise].std()) if noise.any() else None
    metrics = Metrics(noise_voxels=int(noise.sum()), noise_sd=noise_sd)
    if not noise_sd or np.ptp(mean[noise]) == 0:
        cause = "are all zero or in the mask" if noise_sd is None else "all have one value"
        reason = f"the darkest {percent:g}% of voxels {cause}; raise the noise percentage (-s)"
        return PartialResult(
            metrics=metrics,
            if_unavailable=dict.fromkeys(_SNR_METRICS, reason),
            maps={"noise": noise},
        )
    snr = mean / noise_sd
    slice_sizes = mask.sum(axis=(0, 1))
    slice_snr = (snr * mask).sum(axis=(0, 1)) / np.where(slice_sizes > 0, slice_sizes, np.nan)
    return PartialResult(
        metrics=replace(
            metrics,
            mean_voxel_snr=float(np.nanmean(slice_snr)),
            min_slice_snr=float(np.nanmin(slice_snr)),
            max_slice_snr=float(np.nanmax(slice_snr)),
        ),
        if_unavailable=dict.fromkeys(_SNR_METRICS, "the noise level is out of range"),
        maps={"noise": noise, "snr": snr},
        profiles={"slice_snr": slice_snr},
    )


def measure_contrast(mean: Volume, variance: Array, mask: Array) -> PartialResult:
    """Compute the intensity in the mask, and how well the brain stands out from the background.

    `variance` (i, j, k) is over time, and `mask` (i, j, k) must not be empty.
    """
    in_mask = mean.data[mask]
    ras_mean, ras_mask = mean.canonical().data, mean.with_data(mask).canonical().data
    no_gsr = "there is no ghost zone, other background or signal"
    return PartialResult(
        metrics=Metrics(
            mean_in_mask=float(in_mask.mean()),
            # The total variance is that between the voxels' means plus that over time.
            sd_in_mask=float(np.sqrt(in_mask.var() + variance[mask].mean())),
            snr=float(np.median(in_mask) / in_mask.std(ddof=1)) if np.ptp(in_mask) else None,
            efc=_entropy_focus_criterion(mean.data),
            fber=_foreground_background_energy_ratio(mean.data, mask),
            gsr_x=_ghost_to_signal_ratio(ras_mean, ras_mask, axis=0),
            gsr_y=_ghost_to_signal_ratio(ras_mean, ras_mask, axis=1),
        ),
        if_unavailable={
            "snr": "the mean image has one value throughout the mask",
            "efc": "the image is blank",
            "fber": "the background is zero or absent",
            "gsr_x": no_gsr,
            "gsr_y": no_gsr,
        },
    )


def _entropy_focus_criterion(mean: Array) -> float | None:
    """Return the entropy of the normalised intensities over that of a uniform image."""
    values = np.abs(mean[mean != 0])
    if values.size == 0 or mean.size < 2:
        return None
    # Dividing by the maximum first keeps the norm from overflowing.
    values /= values.max()
    values /= np.linalg.norm(values)
    values = values[values > 0]
    entropy = -(values * np.log(values)).sum()
    max_entropy = np.sqrt(mean.size) * np.log(mean.size) / 2
    return float(entropy / max_entropy)


def _foreground_background_energy_ratio(mean: Array, mask: Array) -> float | None:
    """Return the median squared intensity inside the mask over that outside it."""
    if mask.all():
        return None
    background = np.median(mean[~mask] ** 2)
    return float(np.median(mean[mask] ** 2) / background) if background > 0 else None


def _ghost_to_signal_ratio(mean: Array, mask: Array, axis: int) -> float | None:
    """Return the excess intensity where a Nyquist ghost along `axis` would be, over the signal."""
    ghost = np.roll(mask, mask.shape[axis] // 2, axis) & ~mask
    background = ~(mask | ghost)
    signal = np.median(mean[mask])
    if not (ghost.any() and background.any() and signal > 0):
        return None
    return float((mean[ghost].mean() - mean[background].mean()) / signal)
