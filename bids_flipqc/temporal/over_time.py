"""The values that follow from how the mask's voxels change. Maps are (i, j, k)."""

import numpy as np

from bids_flipqc.arrays import Array
from bids_flipqc.catalogue import Code
from bids_flipqc.findings import found
from bids_flipqc.temporal.courses import VolumeStatistics
from bids_flipqc.temporal.motion import Motion, summarise
from bids_flipqc.temporal.result import HUMAN_RADIUS_MM, MOTION_COLUMNS
from bids_flipqc.temporal.section import Section, lacking

# Medians and outliers mean little with fewer.
MIN_VOLUMES = 5
_ROBUST = ("dvars_std", "aor", "gcor", "dummy_trs")


def tsnr_section(mean: Array, variance: Array, mask: Array) -> Section:
    varies = variance > 0
    tsnr = mean * varies / np.sqrt(np.where(varies, variance, 1))
    inside = tsnr[varies & mask]
    return Section(
        values={"tsnr": float(np.median(inside)) if inside.size else None},
        maps={"variance": variance, "tsnr": tsnr},
    )


def ssd_section(seen: VolumeStatistics, squared_differences: Array) -> Section:
    scale = float(seen.squared_difference.mean())
    if scale == 0:
        return Section(values={"mean_squared_difference": scale})
    return Section(
        values={"mean_squared_difference": scale},
        maps={"ssd": squared_differences / scale},
        series={
            "ssd_mean": after_first(seen.squared_difference / scale),
            "ssd_variance": after_first((seen.squared_difference_sd / scale) ** 2),
        },
        profiles={"slice_ssd": seen.slice_squared_difference / scale},
    )


def dvars_section(seen: VolumeStatistics, median_in_mask: float) -> Section:
    rms = np.sqrt(seen.squared_difference)
    if not rms.any():
        return Section()
    values, series = {}, {}
    if median_in_mask > 0:
        series["dvars"] = after_first(rms * 1000 / median_in_mask)
        values["dvars_nstd"] = float(series["dvars"][1:].mean())
    if seen.expected_difference > 0 and seen.mean.size >= MIN_VOLUMES:
        series["std_dvars"] = after_first(rms / seen.expected_difference)
        values["dvars_std"] = float(series["std_dvars"][1:].mean())
    reasons = {"dvars_nstd": "the median in the mask is not positive"}
    return Section(values=values, series=series, reasons=reasons)


def outlier_section(seen: VolumeStatistics, settling: int) -> Section:
    if seen.mean.size < MIN_VOLUMES:
        return lacking(_ROBUST, f"it needs at least {MIN_VOLUMES} volumes")
    aor = float(seen.outlier_fraction.mean())
    return Section(
        values={"aor": aor, "gcor": seen.gcor, "dummy_trs": settling},
        series={"outlier_fraction": seen.outlier_fraction},
    )


def motion_section(motion: Motion, doubt: str | None) -> Section:
    """`doubt` is about the file from which the motion comes."""
    summary = summarise(motion.parameters, motion.voxel_mm, motion.radius_mm)
    series = dict(zip(MOTION_COLUMNS, motion.parameters.T, strict=True))
    radius = f"Turns count as arcs on a sphere with a radius of {motion.radius_mm:g} mm."
    return Section(
        values=summary | {"head_radius_mm": motion.radius_mm},
        series=series | {"framewise_displacement": after_first(motion.framewise_displacement)},
        findings=(found(Code.MOTION_FORMAT, doubt),) if doubt else (),
        notes=(radius,) * (motion.radius_mm != HUMAN_RADIUS_MM),
    )


def after_first(differences: Array) -> Array:
    """One value a volume, from those of each volume against the one before."""
    return np.append(np.nan, differences)
