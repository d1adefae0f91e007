"""The values that follow from a run's mean image. Arrays are (i, j, k)."""

from dataclasses import dataclass, replace

import numpy as np

from bids_flipqc.arrays import Array
from bids_flipqc.catalogue import Code
from bids_flipqc.findings import found
from bids_flipqc.image.masks import clip_level
from bids_flipqc.image.volume import Volume
from bids_flipqc.temporal import spatial
from bids_flipqc.temporal.blank_slices import BlankSlices, away_from, blank_slices
from bids_flipqc.temporal.moments import Moments
from bids_flipqc.temporal.section import Section
from bids_flipqc.temporal.stream import Stream

_SNR = ("mean_voxel_snr", "min_slice_snr", "max_slice_snr")
USUAL_NOISE_PERCENT = 5.0


@dataclass(frozen=True)
class MeanImage:
    """`valid` is true where a voxel is always finite; `mask` lies within it."""

    mean: Volume
    mask: Array
    valid: Array
    blank: BlankSlices
    head_radius_mm: float


def masked(
    run: Stream, moments: Moments, given: Array | None, threshold: float | None
) -> MeanImage:
    mean, valid = Volume(run.as_map(moments.mean), run.affine), run.as_map(moments.valid)
    # The head's size is never taken from the user's mask, which may be a small region.
    brain, blank = spatial.automatic_mask(mean), blank_slices(mean.data, clip_level(mean.data))
    if given is not None:
        mask = given
    elif threshold is not None:
        mask = mean.data >= threshold
    else:
        mask = brain & away_from(blank, run.shape)
    radius_mm = spatial.head_radius_mm(mean.with_data(brain))
    return MeanImage(mean, np.asfortranarray(mask & valid), valid, blank, radius_mm)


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


def snr_section(mean: Array, mask: Array, percent: float | None) -> Section:
    """Without a `percent`, a zeroed background gives way to the darkest voxels that are left."""
    share = percent or USUAL_NOISE_PERCENT
    usual = _snr(mean, mask, spatial.noise_mask(mean, mask, share), share)
    if percent or "snr" in usual.maps or not (mean <= 0).any():
        return usual
    darkest = spatial.darkest_above_zero(mean, mask, share)
    fallback = _snr(mean, mask, darkest, share)
    if "snr" not in fallback.maps:
        return usual
    message = (
        f"The background is zeroed, so the spatial SNR rests on the darkest {share:g}% of the "
        "voxels above 0. Compare it only with runs measured in this way."
    )
    return replace(fallback, findings=(found(Code.NOISE_FALLBACK, message),), notes=(message,))


def _snr(mean: Array, mask: Array, noise: Array, percent: float) -> Section:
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
