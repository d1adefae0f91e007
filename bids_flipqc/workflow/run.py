"""The temporal metrics of one run, and the files that hold them."""

from dataclasses import replace
from os import PathLike
from pathlib import Path

import numpy as np
from nibabel import orientations

from bids_flipqc.arrays import Array
from bids_flipqc.dataset import names
from bids_flipqc.dataset.motion_files import read_motion
from bids_flipqc.files import write_text
from bids_flipqc.findings import InputError
from bids_flipqc.image.reading import ImageLike, open_scan
from bids_flipqc.image.scan import Scan
from bids_flipqc.image.writing import write_volume, write_volumes
from bids_flipqc.tables import format_table
from bids_flipqc.temporal.metrics import Settings, measure, ssd_volumes
from bids_flipqc.temporal.result import TemporalResult


def temporal_metrics(
    bold: ImageLike,
    *,
    threshold: float | None = None,
    mask: ImageLike | None = None,
    noise_percent: float = 5.0,
    motion: str | PathLike[str] | None = None,
    estimate_motion: bool = True,
) -> TemporalResult:
    """Measure a run, given as a path or a nibabel image.

    The mask is the voxels whose mean reaches `threshold`, or the non-zero voxels of `mask`, or
    automatic. A `motion` file replaces the motion estimate. Raises `InputError` for an input
    that cannot be used.
    """
    if threshold is not None and mask is not None:
        raise ValueError("give a threshold or a mask, not both")
    if not 0 < noise_percent < 100:
        raise ValueError(f"noise_percent must lie between 0 and 100, not {noise_percent}")
    settings = Settings(
        threshold=threshold, noise_percent=noise_percent, estimate_motion=estimate_motion
    )
    return measure_with_files(open_scan(bold), settings, mask, motion)


def measure_with_files(
    scan: Scan, settings: Settings, mask: ImageLike | None, motion: str | PathLike[str] | None
) -> TemporalResult:
    if mask is not None:
        settings = replace(settings, mask=_read_mask(open_scan(mask), scan))
    if motion is not None:
        settings = replace(settings, motion=read_motion(Path(motion), scan.n_volumes))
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


def write_run_files(
    out: Path, stem: str, scan: Scan, result: TemporalResult, maps: bool, ssd_series: bool
) -> list[str]:
    """Write the confounds and, if asked, the maps. Returns their names."""
    written = []
    if result.series:
        written.append(names.confounds(stem))
        rows = zip(*(values.tolist() for values in result.series.values()), strict=True)
        write_text(out / written[-1], format_table(list(result.series), rows))
    for name, data in result.maps.items() if maps else ():
        written.append(names.bold_map(stem, name))
        write_volume(out / written[-1], data, scan.geometry)
    if ssd_series and result.mean_squared_difference:
        written.append(names.bold_map(stem, "ssdseries"))
        volumes = ssd_volumes(scan, result.mean_squared_difference)
        shape = (*scan.shape, scan.n_volumes - 1)
        write_volumes(out / written[-1], volumes, shape, scan.geometry, mask=False)
    return written
