"""The temporal metrics of a run outside any dataset, and the files that `flipqc bold` writes."""

import math
from dataclasses import asdict, replace
from pathlib import Path
from typing import SupportsFloat

import numpy as np
from nibabel import orientations

from bids_flipqc.api.common import (
    VERSIONS,
    PathLikeStr,
    file_of,
    open_argument,
    output_stem,
    write_page,
)
from bids_flipqc.api.pyfmriqc import write_pngs
from bids_flipqc.arrays import Array
from bids_flipqc.checks.bold.compute import TemporalSettings, compute_temporal_metrics
from bids_flipqc.checks.bold.motion import read_motion_table
from bids_flipqc.checks.bold.result import TemporalResult, why_unavailable
from bids_flipqc.checks.bold.step import bold_figures, stored_result
from bids_flipqc.checks.images import open_single_file
from bids_flipqc.checks.inspection import find_damage
from bids_flipqc.files import scratch_folder, to_json, write_text
from bids_flipqc.findings import InputError, cause_of, stops_checks
from bids_flipqc.image.reading import ImageLike
from bids_flipqc.image.scan import Scan


def temporal_metrics(
    bold: ImageLike,
    *,
    threshold: float | None = None,
    mask: ImageLike | None = None,
    noise_percent: float | None = None,
    motion: PathLikeStr | None = None,
    estimate_motion: bool = True,
    head_radius_mm: float | None = None,
) -> TemporalResult:
    """Compute the temporal quality metrics of a BOLD run, and detect its artifacts.

    Parameters
    ----------
    bold : path or nibabel image
        The 4D series.
    threshold : float, optional
        Take as the mask the voxels whose temporal mean is at least this, in scaled intensity units.
    mask : path or nibabel image, optional
        Take as the mask this image's non-zero voxels. It must be on the run's grid. With neither
        this nor `threshold`, the mask is computed.
    noise_percent : float, optional
        The percentage of darkest voxels from which the noise is measured. By default 5, counted
        among the voxels above 0 if the background has been zeroed.
    motion : path, optional
        Motion parameters from FSL, SPM, AFNI or a confounds table, used instead of an estimate.
    estimate_motion : bool
        Whether to estimate head motion by rigid realignment.
    head_radius_mm : float, optional
        The radius at which rotations are converted to displacements. By default 50, or less for a
        small animal.

    Returns
    -------
    TemporalResult
        Each column of ``group_bold.tsv`` as an attribute, the events, the maps and the time series.

    Raises
    ------
    InputError
        If an input cannot be used.
    ValueError
        If an option is out of range, or both `threshold` and `mask` are given.

    Examples
    --------
    After ``flipqc demo .``, which moves the head twice in this run:

    >>> from bids_flipqc import temporal_metrics
    >>> result = temporal_metrics("bids/sub-03/func/sub-03_task-rest_bold.nii.gz")
    >>> result.n_volumes, result.moves_over_0p5mm
    (40, 2)
    >>> [(event.code, event.volumes) for event in result.events]
    [('motion', (12, 28))]
    >>> result.series["framewise_displacement"].shape
    (40,)
    """
    numbers = {
        "threshold": threshold,
        "noise_percent": noise_percent,
        "head_radius_mm": head_radius_mm,
    }
    for name, value in numbers.items():
        if value is not None and not isinstance(value, SupportsFloat):
            raise TypeError(f"{name} must be a number, not {value!r}")
    if threshold is not None and mask is not None:
        raise ValueError("give a threshold or a mask, not both")
    if noise_percent is not None and not 0 < noise_percent < 100:
        raise ValueError(f"noise_percent must lie between 0 and 100, not {noise_percent}")
    if head_radius_mm is not None and not 0 < head_radius_mm < math.inf:
        raise ValueError(f"head_radius_mm must be a length above 0, not {head_radius_mm}")
    settings = TemporalSettings(
        threshold=threshold,
        noise_percent=noise_percent,
        estimate_motion=estimate_motion,
        head_radius_mm=head_radius_mm,
    )
    return measure_run(open_argument(bold, "bold"), file_of(bold), settings, mask, motion)


def measure_run(
    scan: Scan,
    file: Path | None,
    settings: TemporalSettings,
    mask: ImageLike | None,
    motion: PathLikeStr | None,
) -> TemporalResult:
    """Do the work of `temporal_metrics` on a run that is already open."""
    if mask is not None:
        settings = replace(settings, mask=_read_mask(open_argument(mask, "mask"), scan))
    if motion is not None:
        settings = replace(settings, motion=read_motion_table(Path(motion), scan.n_volumes))
    with scan.spooled(settings.scratch):
        result = compute_temporal_metrics(scan, settings)
        damage = find_damage(open_single_file(scan, file, "bold"))
    findings = [*damage, *scan.findings, *result.findings]
    # The artifacts of a run without one coherent head mean nothing.
    events = () if any(map(stops_checks, damage)) else result.events
    return replace(
        result,
        findings=tuple(each for each in findings if not cause_of(each.code, findings)),
        events=tuple(each for each in events if not cause_of(each.code, findings)),
    )


def _read_mask(mask: Scan, run: Scan) -> Array:
    """Return the non-zero voxels of a mask's first volume, in the run's storage order."""
    with np.errstate(invalid="ignore", over="ignore"):
        values = mask.take([0])[0].astype(float) * mask.slope + mask.intercept
        magnitude = np.abs(np.nan_to_num(values))
        inside = magnitude > 1e-6 * magnitude.max()
    offset_voxels = 0.0
    if mask.geometry.oriented and run.geometry.oriented:
        reorientation = orientations.ornt_transform(
            orientations.io_orientation(mask.affine), orientations.io_orientation(run.affine)
        )
        affine = mask.affine @ orientations.inv_ornt_aff(reorientation, inside.shape)
        inside = orientations.apply_orientation(inside, reorientation)
        # An upper bound on how far apart the two grids put any voxel.
        difference = np.linalg.inv(run.affine) @ affine - np.eye(4)
        offset_voxels = (np.abs(difference) @ [*run.shape, 1]).max()
    if inside.shape != run.shape:
        shapes = [" x ".join(map(str, scan.shape)) for scan in (mask, run)]
        raise InputError(mask.name, f"is {shapes[0]} voxels, but the run is {shapes[1]}")
    if not offset_voxels < 1:
        cause = f"is on another grid than the run: the affines differ by {offset_voxels:.3g} voxels"
        raise InputError(mask.name, cause)
    return np.asarray(inside)


def bold_json(name: str, result: TemporalResult) -> str:
    """Format the output of ``flipqc bold --json``."""
    details = {
        "reason": why_unavailable(result.unavailable),
        "events": [asdict(event) for event in result.events],
        "findings": [asdict(finding) for finding in result.findings],
        "note": " ".join(result.notes) or None,
    }
    return to_json(VERSIONS | {"image": name} | result.summary | details)


def write_bold(out_dir: Path, scan: Scan, result: TemporalResult, motion_file: str | None) -> Path:
    """Write a run's temporal metrics as JSON, as a page and as PNG files, and return the page."""
    stem = output_stem(scan.name)
    write_text(out_dir / f"{stem}_temporal.json", bold_json(scan.name, result))
    page, results = out_dir / f"{stem}_temporal.html", {"bold": stored_result(result, motion_file)}
    figures = bold_figures(scan, result, scratch_folder(None, out_dir))
    write_page(page, scan, results, result.findings, figures)
    write_pngs(out_dir, stem, figures, scan.geometry.oriented)
    return page
