"""A run's figures and text summary, under the names and labels that pyfMRIqc gives them."""

import math
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from bids_flipqc.arrays import Array
from bids_flipqc.checks.bold.compute import TemporalSettings
from bids_flipqc.checks.bold.mosaics import MOSAIC_CAPTIONS, numbered_slices
from bids_flipqc.checks.bold.result import TemporalResult
from bids_flipqc.checks.bold.spatial import DEFAULT_NOISE_PERCENT
from bids_flipqc.files import atomic_writer, write_text
from bids_flipqc.image.scan import Scan
from bids_flipqc.plotting import raster

# pyfMRIqc's word for each mosaic. It draws neither of the last two.
_MOSAIC_NAMES = {
    "mean": "MEAN",
    "mask": "MASK",
    "variance": "VARIANCE",
    "ssd": "SUM_SQUARED_DIFF_SCALED",
    "snr": "SNR",
    "tsnr": "TSNR",
}
_MOTION_LABELS = {
    "Mean absolute Movement": "motion_absolute_mean",
    "Max absolute Movement": "motion_absolute_max",
    "Mean relative Movement": "motion_relative_mean",
    "Max relative Movement": "motion_relative_max",
    "Relative movements (>0.1mm)": "moves_over_0p1mm",
    "Relative movements (>0.5mm)": "moves_over_0p5mm",
    "Relative movements (>voxelsize)": "moves_over_voxel",
}
_TITLE_PX = 24


def write_pngs(out_dir: Path, stem: str, figures: Mapping[str, Any], oriented: bool) -> None:
    """Write the figures of `bold_figures` as files that can be read without their page."""
    for name, picture in _pictures(figures, oriented):
        with atomic_writer(out_dir / f"pyfMRIqc_{name}_{stem}.png") as stream:
            picture.save(stream, "PNG", compress_level=1)


def _pictures(figures: Mapping[str, Any], oriented: bool) -> Iterator[tuple[str, Image.Image]]:
    for name, mosaic in figures["mosaics"].items():
        slices = numbered_slices(mosaic)
        heading = Image.new("RGB", (slices.width, _TITLE_PX))
        raster.draw_side_labels(heading, (0, 3), slices.width, oriented)
        raster.draw_text(heading, (slices.width // 2, 0), MOSAIC_CAPTIONS[name][0], centred=True)
        colour_bar = [raster.open_data_uri(mosaic["colour_bar"])] if "colour_bar" in mosaic else []
        yield _MOSAIC_NAMES[name], _stack([heading, slices, *colour_bar])
    plots = {name: raster.open_data_uri(plot["uri"]) for name, plot in figures["plots"].items()}
    if plots:
        yield "PLOTS", _stack(list(plots.values()))
    if rows := figures["plots"].get("time_series", {}).get("panels", {}).get("binned_carpet"):
        # The x axis is at the foot of the figure, under the voxel carpet.
        yield "BINMEAN", plots["time_series"].crop((0, rows[0], *plots["time_series"].size))


def _stack(pictures: list[Image.Image]) -> Image.Image:
    width = max(picture.width for picture in pictures)
    stacked, top = Image.new("RGB", (width, sum(picture.height for picture in pictures))), 0
    for picture in pictures:
        stacked.paste(picture, ((width - picture.width) // 2, top))
        top += picture.height
    return stacked


def write_summary(
    out_dir: Path,
    stem: str,
    scan: Scan,
    result: TemporalResult,
    settings: TemporalSettings,
    mask_file: str | None,
) -> None:
    """Write pyfMRIqc's text file. A value that could not be computed is ``nan``."""
    n_voxels, percent = math.prod(scan.shape), settings.noise_percent or DEFAULT_NOISE_PERCENT
    voxel_size = np.linalg.norm(scan.affine[:3, :3], axis=0)
    parameters = {
        "Slice Resolution": f"{scan.shape[0]}x{scan.shape[1]}",
        "Num slices": scan.shape[2],
        "Num Volumes": scan.n_volumes,
        "Voxel Size": "x".join(str(round(float(each), 3)) for each in voxel_size),
        "Total Num Voxels": n_voxels,
        "Mask Threshold": "None" if settings.threshold is None else f"{settings.threshold:.15g}",
        "Num Mask Voxels": result.mask_voxels,
        "Percentage of voxel with lowest values for SNR": f"{percent:g}",
        **_darkest_voxels(result.maps.get("mean"), percent),
        **({"Mask file": mask_file} if mask_file else {}),
    }
    # pyfMRIqc's "Mean" and "SD" count every voxel outside the mask as a zero.
    mean, sd = (math.nan if v is None else v for v in (result.mean_in_mask, result.sd_in_mask))
    fraction = result.mask_voxels / n_voxels
    intensity = {
        "Mean": fraction * mean,
        "Mean (mask)": mean,
        "SD": math.sqrt(fraction) * math.hypot(sd, mean * math.sqrt(1 - fraction)),
        "SD (mask)": sd,
    }
    snr = {
        "Min Slice SNR": result.min_slice_snr,
        "Max Slice SNR": result.max_slice_snr,
        "ALL Slice SNRs": " ".join(f"[{v:.8f}]" for v in result.profiles.get("slice_snr", ())),
        "Mean voxel SNR": result.mean_voxel_snr,
    }
    sections = [
        "SCAN PARAMETERS AND USER INPUT:\n",
        _lines(parameters),
        "-" * 36 + "\n\nQC OVERVIEW:\n",
        _lines(intensity),
        "Signal-To-Noise Ratio:\n" + _lines(snr),
    ]
    if result.motion_absolute_mean is not None:
        motion = {label: result.summary[name] for label, name in _MOTION_LABELS.items()}
        sections.append("Movement:\n" + _lines(motion))
    write_text(out_dir / f"pyfMRIqc_textfile_{stem}.txt", "\n".join(sections))


def _darkest_voxels(mean: Array | None, percent: float) -> dict[str, object]:
    """Describe the darkest voxels as pyfMRIqc does: with the zeros that its SNR leaves out."""
    ranked = np.sort(mean, axis=None).astype(float) if mean is not None else np.full(1, np.nan)
    count = min(int(ranked.size * percent / 100), ranked.size - 1)
    return {
        "  SNR nr of lowest voxel": count,
        "  SNR voxel MEAN": ranked[:count].mean() if count else None,
        "  SNR voxel STD": ranked[:count].std() if count else None,
        "  SNR voxel value range": f"{ranked[0]} - {ranked[count]}",
    }


def _lines(values: Mapping[str, object]) -> str:
    return "".join(f"{label}: {'nan' if v is None else v}\n" for label, v in values.items())
