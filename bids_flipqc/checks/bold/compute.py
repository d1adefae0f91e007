"""Compute the temporal quality metrics of a run, by running the stages of the BOLD check in order.

1. `first_pass` screens each volume, and finds those acquired without excitation. The later stages
   analyse only the other volumes.
2. `spatial` masks the mean image, and computes the metrics of that image.
3. `time_series` computes the metrics of the signal over time.
4. `realign` estimates head motion, and `motion` summarises it.
5. `artifacts` searches each volume for artifacts, and `events` reports them by cause.

Each stage gives a `PartialResult`, and these are merged into one `TemporalResult`.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path

import numpy as np

from bids_flipqc.arrays import Array
from bids_flipqc.catalogue import Code
from bids_flipqc.checks.bold import artifacts, events, mean_image, realign, spatial, time_series
from bids_flipqc.checks.bold.first_pass import (
    FirstPass,
    VolumeStream,
    find_noise_volumes,
    screen_volumes,
)
from bids_flipqc.checks.bold.mean_image import MeanImage
from bids_flipqc.checks.bold.motion import (
    Motion,
    MotionTable,
    fill_missing_motion,
    measure_motion,
    resolve_motion_format,
)
from bids_flipqc.checks.bold.result import (
    HUMAN_RADIUS_MM,
    MOTION_METRICS,
    OPTIONAL_METRICS,
    Metrics,
    PartialResult,
    TemporalResult,
)
from bids_flipqc.checks.bold.time_series import MIN_VOLUMES, Moments, TimeSeries, VolumeStatistics
from bids_flipqc.checks.content.echoes import find_interleaved_echoes
from bids_flipqc.findings import Finding, make_finding
from bids_flipqc.image.scan import Scan
from bids_flipqc.image.volume import Volume


@dataclass(frozen=True, kw_only=True)
class TemporalSettings:
    """The options of `compute_temporal_metrics`.

    Attributes
    ----------
    threshold, mask
        The lowest mean intensity in the mask, or a mask (i, j, k), which overrides it. With
        neither, the mask is automatic.
    noise_percent
        See `spatial.measure_spatial_snr`.
    motion
        Parameters (n_volumes, 6) in mm and radians, to use in place of the estimate. A table's
        format is first checked against the estimate.
    head_radius_mm
        The radius for converting rotations to arc lengths. None means 50, or less for an animal.
    declared_noise_volumes
        How many volumes without excitation end the run, according to its sidecar.
    """

    threshold: float | None = None
    mask: Array | None = None
    noise_percent: float | None = None
    motion: Array | MotionTable | None = None
    estimate_motion: bool = True
    head_radius_mm: float | None = None
    declared_noise_volumes: int | None = None
    scratch: Path | None = None


def compute_temporal_metrics(scan: Scan, settings: TemporalSettings) -> TemporalResult:
    """Compute a run's quality metrics and find its artifacts. A 3D image gets the spatial ones."""
    with scan.spooled(settings.scratch):
        whole_run = VolumeStream.from_scan(scan)
        first_pass = screen_volumes(whole_run)
        noise_volumes = find_noise_volumes(whole_run, first_pass)
        run = whole_run.select(sorted(set(whole_run.indices) - set(noise_volumes)))
        moments = time_series.compute_moments(run, first_pass.finite)
        mean = Volume(run.unflatten(moments.mean), run.affine)
        image = mean_image.mask_mean_image(
            mean, run.unflatten(moments.finite), settings.mask, settings.threshold
        )
        parts = list(_analyse_run(run, first_pass.select(run.indices), moments, image, settings))
    if noise_volumes:
        event = events.noise_volumes_event(
            noise_volumes, scan.n_volumes, settings.declared_noise_volumes
        )
        profiles = {"contrast": first_pass.spatial_sd * abs(scan.slope)}
        parts.append(PartialResult(events=(event,), notes=(event.message,), profiles=profiles))
    result = _merge(parts, run.indices, scan.n_volumes, mask_voxels=int(image.mask.sum()))
    return replace(result, affine=scan.affine, oriented=scan.geometry.oriented)


def ssd_volumes(scan: Scan, mean_squared_difference: float) -> Iterator[Array]:
    """Yield the scaled squared difference (i, j, k) between each volume and the next."""
    run = VolumeStream.from_scan(scan)
    for earlier, later in pairwise(run):
        difference = np.subtract(later, earlier, dtype=np.float64) * run.slope
        yield run.unflatten(difference**2 / mean_squared_difference)


def _analyse_run(
    run: VolumeStream,
    first_pass: FirstPass,
    moments: Moments,
    image: MeanImage,
    settings: TemporalSettings,
) -> Iterator[PartialResult]:
    """Yield the result of each stage that the run has enough data for."""
    mean, mask, variance = image.mean.data, image.mask, run.unflatten(moments.variance)
    yield mean_image.check_mask(image)
    if not mask.any():
        yield PartialResult.unavailable(OPTIONAL_METRICS, "the mask is empty")
        return
    if image.blank.slices:
        yield PartialResult(events=(events.blank_slices_event(image.blank, run.indices),))
    yield spatial.measure_spatial_snr(mean, mask, settings.noise_percent)
    yield spatial.measure_contrast(image.mean, variance, mask)
    if len(run) < 2:
        yield PartialResult.unavailable(OPTIONAL_METRICS, "it needs at least 2 volumes")
        return
    yield time_series.measure_tsnr(mean, variance, mask)
    with closing(time_series.collect_time_series(run, moments, mask, settings.scratch)) as series:
        yield from _analyse_time_series(run, first_pass, moments, image, series, settings)
    # This is the only remaining cause of a missing metric.
    yield PartialResult.unavailable(OPTIONAL_METRICS, "the signal does not vary over time")


def _analyse_time_series(
    run: VolumeStream,
    first_pass: FirstPass,
    moments: Moments,
    image: MeanImage,
    series: TimeSeries,
    settings: TemporalSettings,
) -> Iterator[PartialResult]:
    """Yield the metrics of the signal over time, then those of motion, and then the events."""
    robust = time_series.compute_robust_statistics(series)
    statistics = time_series.compute_volume_statistics(series, moments, image.mask, robust)
    yield PartialResult(
        series={"global_signal": statistics.global_signal},
        profiles={"binned_carpet": series.binned_carpet, "voxel_carpet": statistics.voxel_carpet},
    )
    yield time_series.measure_ssd(statistics, run.unflatten(moments.sum_squared_differences))
    yield time_series.measure_dvars(statistics, float(np.median(image.mean.data[image.mask])))
    outliers = _measure_outliers(statistics)
    yield outliers

    n_non_steady = outliers.metrics.dummy_trs or 0
    unusable = {*range(n_non_steady), *np.flatnonzero(first_pass.empty).tolist()}
    dropped_slices = artifacts.find_dropped_slices(
        first_pass.zero_slices, moments.mean - run.intercept
    )
    estimate = None
    # Motion from a file still needs the estimate, against which its format is checked.
    if settings.estimate_motion and not isinstance(settings.motion, np.ndarray):
        target = realign.choose_realignment_target(
            statistics.outlier_fraction, dropped_slices, unusable
        )
        estimate = realign.estimate_motion(run, first_pass, image, target, dropped_slices)
    motion, motion_findings = _choose_motion(run, image, estimate, settings)
    yield PartialResult(findings=motion_findings)
    if motion is not None:
        yield measure_motion(motion)
    elif settings.estimate_motion:
        reason = "the image is too thin, small or flat to realign"
        yield PartialResult.unavailable(MOTION_METRICS, reason)
    else:
        yield PartialResult.unavailable(MOTION_METRICS, "the motion estimate was turned off")

    detections = []
    if len(run) >= MIN_VOLUMES:
        if motion is not None:
            displacement_mm = motion.surface_displacement_mm
        else:
            displacement_mm = realign.approximate_displacement_mm(run, image)
        detections = artifacts.detect_artifacts(
            series,
            robust,
            image,
            displacement_mm=displacement_mm,
            dropped_slices=dropped_slices,
            slice_means=run.apply_scaling(first_pass.slice_means),
            unusable=unusable,
            indices=run.indices,
        )
    yield _report_events(run, first_pass, n_non_steady, motion, detections)


def _measure_outliers(statistics: VolumeStatistics) -> PartialResult:
    """Return the outlier ratio, GCOR and non-steady-state count, if the run is long enough."""
    if statistics.global_signal.size < MIN_VOLUMES:
        return PartialResult.unavailable(
            ("dvars_std", "aor", "gcor", "dummy_trs"), f"it needs at least {MIN_VOLUMES} volumes"
        )
    return PartialResult(
        metrics=Metrics(
            aor=float(statistics.outlier_fraction.mean()),
            gcor=statistics.gcor,
            dummy_trs=artifacts.count_non_steady_state_volumes(statistics.global_signal),
        ),
        series={"outlier_fraction": statistics.outlier_fraction},
    )


def _choose_motion(
    run: VolumeStream, image: MeanImage, estimate: Array | None, settings: TemporalSettings
) -> tuple[Motion | None, tuple[Finding, ...]]:
    """Return the motion from the settings, or else the estimate, and any finding on its file."""
    given, analysed = settings.motion, list(run.indices)
    radius_mm = settings.head_radius_mm or image.head_radius_mm
    findings: tuple[Finding, ...] = ()
    if isinstance(given, MotionTable):
        numbers = fill_missing_motion(given.numbers[analysed])
        resolved = resolve_motion_format(numbers, given.stated, estimate, radius_mm)
        parameters = resolved.parameters
        if resolved.warning is not None:
            why = resolved.warning.within("{motion_file} {text}", motion_file=given.name)
            findings = (make_finding(Code.MOTION_FORMAT, why),)
    elif given is not None:
        parameters = fill_missing_motion(given[analysed])
    elif estimate is not None:
        parameters = estimate
    else:
        return None, ()
    return Motion(parameters, float(image.mean.voxel_size_mm.min()), radius_mm), findings


def _report_events(
    run: VolumeStream,
    first_pass: FirstPass,
    n_non_steady: int,
    motion: Motion | None,
    detections: Sequence[artifacts.Detection],
) -> PartialResult:
    """Return the run's events, with each detection attributed to its cause."""
    found = []
    if n_non_steady:
        found.append(events.non_steady_state_event(run.indices[:n_non_steady]))
    found += events.first_pass_events(first_pass, run.indices)
    large_moves = []
    if motion is not None:
        large_moves = [run.indices[t] for t in np.flatnonzero(motion.large_moves)]
        if motion_event := events.motion_event(motion, run.indices):
            found.append(motion_event)
    found = events.attribute_artifacts(found, detections, large_moves, run.indices[-1], run.affine)
    findings = tuple(find_interleaved_echoes(first_pass.spatial_sd))
    return PartialResult(events=tuple(found), findings=findings)


def _merge(
    parts: Sequence[PartialResult], analysed: Sequence[int], n_volumes: int, mask_voxels: int
) -> TemporalResult:
    """Merge the results of the stages. `analysed` has the file positions of their volumes.

    A metric that is not finite counts as missing, and gets the first reason that any stage gave.
    """
    metrics, maps, series, profiles = {}, {}, {}, {}
    reasons: dict[str, str] = {}
    head_radius_mm = HUMAN_RADIUS_MM
    for part in parts:
        for name in OPTIONAL_METRICS:
            value = getattr(part.metrics, name)
            if value is not None and math.isfinite(value):
                metrics[name] = value
        for name, reason in part.if_unavailable.items():
            reasons.setdefault(name, reason)
        maps.update(part.maps)
        for name, values in part.series.items():
            series[name] = _insert_skipped_volumes(values, analysed, n_volumes)
        for name, values in part.profiles.items():
            # Only the 2D profiles have an axis over the analysed volumes.
            if values.ndim == 2:
                profiles[name] = _insert_skipped_volumes(values, analysed, n_volumes)
            else:
                profiles[name] = values
        if part.head_radius_mm is not None:
            head_radius_mm = part.head_radius_mm
    all_events = [event for part in parts for event in part.events]
    return TemporalResult(
        n_volumes=n_volumes,
        mask_voxels=mask_voxels,
        **metrics,
        unavailable={name: reasons[name] for name in OPTIONAL_METRICS if name not in metrics},
        events=tuple(sorted(all_events, key=lambda event: event.volumes)),
        findings=tuple(finding for part in parts for finding in part.findings),
        maps=maps,
        series=series,
        profiles=profiles,
        notes=tuple(note for part in parts for note in part.notes),
        head_radius_mm=head_radius_mm,
    )


def _insert_skipped_volumes(values: Array, analysed: Sequence[int], n_volumes: int) -> Array:
    """Extend the last axis from the analysed volumes to the whole run, with NaN at the others.

    Differences between successive volumes have no entry for the first, and stay one shorter.
    """
    n_leading_absent = len(analysed) - values.shape[-1]
    extended = np.full((*values.shape[:-1], n_volumes), np.nan)
    extended[..., list(analysed[n_leading_absent:])] = values
    return extended[..., n_leading_absent:]
