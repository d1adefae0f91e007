"""The values that follow from a run's mean image. Arrays are (i, j, k)."""

import numpy as np

from bids_flipqc.arrays import Array
from bids_flipqc.catalogue import Code
from bids_flipqc.findings import found
from bids_flipqc.image.volume import Volume
from bids_flipqc.temporal import spatial
from bids_flipqc.temporal.section import Section

_SNR = ("mean_voxel_snr", "min_slice_snr", "max_slice_snr")


def mask_section(mean: Array, mask: Array, valid: Array) -> Section:
    findings = []
    if invalid := int((~valid).sum()):
        message = f"{invalid:,} voxels hold NaN or infinity. They are left out of all metrics."
        findings.append(found(Code.NON_FINITE_VOXELS, message))
    if not mask.any():
        message = "No voxel is in the mask: the run is blank, or the threshold is too high."
        findings.append(found(Code.MASK_EMPTY, message))
    return Section(
        values={"mask_voxels": int(mask.sum())},
        maps={"mean": mean, "mask": mask},
        findings=tuple(findings),
    )


def snr_section(mean: Array, mask: Array, percent: float) -> Section:
    noise = spatial.noise_mask(mean, mask, percent)
    noise_sd = float(mean[noise].std()) if noise.any() else None
    values = {"noise_voxels": int(noise.sum()), "noise_sd": noise_sd}
    if not (noise_sd and np.ptp(mean[noise]) > 0):
        cause = "are all zero or in the mask" if noise_sd is None else "all have one value"
        reason = f"the darkest {percent:g}% of voxels {cause}; raise the noise percentage (-s)"
        reasons = dict.fromkeys((*_SNR, "noise_sd"), reason)
        return Section(values=values, reasons=reasons, maps={"noise": noise})
    snr = mean / noise_sd
    slices = spatial.slice_means(snr, mask)
    summaries = np.nanmean(slices), np.nanmin(slices), np.nanmax(slices)
    return Section(
        values=values | dict(zip(_SNR, map(float, summaries), strict=True)),
        reasons=dict.fromkeys((*_SNR, "noise_sd"), "the noise level is out of range"),
        maps={"noise": noise, "snr": snr},
        profiles={"slice_snr": slices},
    )


def contrast_section(mean: Volume, variance: Array, mask: Array) -> Section:
    inside = mean.data[mask]
    upright, upright_mask = mean.canonical().data, mean.with_data(mask).canonical().data
    no_ghosts = "there is no ghost zone, other background or signal"
    return Section(
        values={
            "mean_in_mask": float(inside.mean()),
            "sd_in_mask": float(np.sqrt(inside.var() + variance[mask].mean())),
            "efc": spatial.entropy_focus(mean.data),
            "fber": spatial.foreground_to_background(mean.data, mask),
            "gsr_x": spatial.ghost_to_signal(upright, upright_mask, 0),
            "gsr_y": spatial.ghost_to_signal(upright, upright_mask, 1),
        },
        reasons={
            "efc": "the image is blank",
            "fber": "the background is zero or absent",
            "gsr_x": no_ghosts,
            "gsr_y": no_ghosts,
        },
    )
