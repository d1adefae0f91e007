"""The temporal metrics of one run, without a dataset."""

import math
from dataclasses import asdict, replace
from os import PathLike
from pathlib import Path

import numpy as np
from nibabel import orientations

from bids_flipqc.arrays import Array
from bids_flipqc.dataset.motion_files import read_motion_table
from bids_flipqc.dataset.records import to_json
from bids_flipqc.files import write_text
from bids_flipqc.findings import InputError
from bids_flipqc.image.reading import ImageLike, open_scan
from bids_flipqc.image.scan import Scan
from bids_flipqc.temporal.metrics import Settings, measure
from bids_flipqc.temporal.result import TemporalResult, why_unavailable
from bids_flipqc.tools.outputs import VERSIONS, single_record, stem_of, write_page
from bids_flipqc.workflow.steps.run import bold_pictures, bold_record


def temporal_metrics(
    bold: ImageLike,
    *,
    threshold: float | None = None,
    mask: ImageLike | None = None,
    noise_percent: float | None = None,
    motion: str | PathLike[str] | None = None,
    estimate_motion: bool = True,
    head_radius_mm: float | None = None,
) -> TemporalResult:
    """Measure a run, given as a path or a nibabel image.

    The mask is the voxels whose mean reaches `threshold`, or the non-zero voxels of `mask`, or
    automatic. The darkest `noise_percent` of the voxels give the noise level: by default 5, and of
    those above 0 if the background is zeroed. A `motion` file replaces the motion estimate. Turns
    count as arcs at `head_radius_mm`: by default 50, or less for a small animal. Raises
    `InputError` for an input that cannot be used.
    """
    if threshold is not None and mask is not None:
        raise ValueError("give a threshold or a mask, not both")
    if noise_percent is not None and not 0 < noise_percent < 100:
        raise ValueError(f"noise_percent must lie between 0 and 100, not {noise_percent}")
    if head_radius_mm is not None and not 0 < head_radius_mm < math.inf:
        raise ValueError(f"head_radius_mm must be a length above 0, not {head_radius_mm}")
    settings = Settings(
        threshold=threshold,
        noise_percent=noise_percent,
        estimate_motion=estimate_motion,
        head_radius_mm=head_radius_mm,
    )
    return measure_with_files(open_scan(bold), settings, mask, motion)


def measure_with_files(
    scan: Scan, settings: Settings, mask: ImageLike | None, motion: str | PathLike[str] | None
) -> TemporalResult:
    if mask is not None:
        settings = replace(settings, mask=_read_mask(open_scan(mask), scan))
    if motion is not None:
        settings = replace(settings, motion=read_motion_table(Path(motion), scan.n_volumes))
    result = measure(scan, settings)
    return replace(result, findings=(*scan.findings, *result.findings))


def _read_mask(mask: Scan, run: Scan) -> Array:
    """The first volume's non-zero voxels, in the run's storage order."""
    with np.errstate(invalid="ignore", over="ignore"):
        values = mask.take([0])[0].astype(float) * mask.slope + mask.intercept
        inside = np.abs(np.nan_to_num(values)) > 1e-6 * np.abs(np.nan_to_num(values)).max()
    placed = True
    if mask.geometry.oriented and run.geometry.oriented:
        change = orientations.ornt_transform(
            *map(orientations.io_orientation, (mask.affine, run.affine))
        )
        affine = mask.affine @ orientations.inv_ornt_aff(change, inside.shape)
        inside = orientations.apply_orientation(inside, change)
        in_voxels = np.linalg.inv(run.affine) @ affine - np.eye(4)
        placed = (np.abs(in_voxels) @ [*run.shape, 1]).max() < 1
    if inside.shape != run.shape:
        shapes = [" x ".join(map(str, scan.shape)) for scan in (mask, run)]
        raise InputError(mask.name, f"is {shapes[0]} voxels, but the run is {shapes[1]}")
    if not placed:
        raise InputError(mask.name, "lies on another grid than the run: their affines differ")
    return np.asarray(inside)


def bold_json(name: str, result: TemporalResult) -> str:
    details = {
        "reason": why_unavailable(result.unavailable),
        "events": [asdict(event) for event in result.events],
        "findings": [asdict(finding) for finding in result.findings],
        "note": " ".join(result.notes) or None,
    }
    return to_json(VERSIONS | {"image": name} | result.summary | details)


def write_bold(out: Path, scan: Scan, result: TemporalResult, motion: str | None) -> Path:
    """Write the result and the page. Returns the page."""
    stem = stem_of(scan.name)
    write_text(out / f"{stem}_temporal.json", bold_json(scan.name, result))
    record = single_record(scan, bold=bold_record(result, motion), findings=result.findings)
    return write_page(out / f"{stem}_temporal.html", record, bold_pictures(scan, result))
