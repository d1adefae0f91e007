"""Measuring a run: the steps in order."""

from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

import numpy as np

from bids_flipqc.arrays import Array
from bids_flipqc.image.scan import Scan
from bids_flipqc.temporal import courses as C
from bids_flipqc.temporal import events, mean_image, over_time, tracking
from bids_flipqc.temporal.causes import diagnose
from bids_flipqc.temporal.local_faults import inspect_volumes, wiped_slices
from bids_flipqc.temporal.mean_image import MeanImage
from bids_flipqc.temporal.moments import Moments, accumulate
from bids_flipqc.temporal.motion import Motion, motion_event
from bids_flipqc.temporal.motion_formats import MotionTable, best_reading
from bids_flipqc.temporal.noise_volumes import noise_volumes
from bids_flipqc.temporal.result import METRICS, MOTION_METRICS, TemporalResult
from bids_flipqc.temporal.section import Section, assemble, lacking
from bids_flipqc.temporal.sightings import settling_volumes, sightings
from bids_flipqc.temporal.stream import Stream
from bids_flipqc.temporal.survey import Survey, survey


@dataclass(frozen=True, kw_only=True)
class Settings:
    """`mask` is (i, j, k). `motion` replaces the estimate: (volume, 6), or a table to be checked.

    `declared_noise_volumes` is how many volumes without excitation the sidecar gives.
    """

    threshold: float | None = None
    mask: Array | None = None
    noise_percent: float | None = None
    motion: Array | MotionTable | None = None
    estimate_motion: bool = True
    head_radius_mm: float | None = None
    declared_noise_volumes: int | None = None
    scratch: Path | None = None


def measure(scan: Scan, settings: Settings) -> TemporalResult:
    with scan.spooled(settings.scratch):
        whole = Stream.of(scan)
        seen = survey(whole)
        noise = noise_volumes(whole, seen)
        run = whole.only(sorted(set(whole.numbers) - set(noise)))
        sections = [Section(values={"n_volumes": len(whole)}), *_sections(run, seen, settings)]
    if noise:
        found = events.noise_event(noise, len(whole), settings.declared_noise_volumes)
        contrast = {"contrast": seen.spread * abs(scan.slope)}
        sections.append(Section(events=(found,), notes=(found.message,), profiles=contrast))
    return assemble(sections, run.numbers, len(whole))


def ssd_volumes(scan: Scan, mean_squared_difference: float) -> Iterator[Array]:
    """The scaled squared difference between each volume and the next, (i, j, k)."""
    run = Stream.of(scan)
    for earlier, later in pairwise(run):
        difference = np.subtract(later, earlier, dtype=np.float64) * run.slope
        yield run.as_map(difference**2 / mean_squared_difference)


def _sections(run: Stream, seen: Survey, settings: Settings) -> Iterator[Section]:
    moments = accumulate(run, seen.valid)
    image = mean_image.masked(run, moments, settings.mask, settings.threshold)
    mean, mask, variance = image.mean.data, image.mask, run.as_map(moments.variance)
    yield mean_image.mask_section(mean, mask, moments.valid)
    if not mask.any():
        yield lacking(METRICS, "the mask is empty")
        return
    if image.blank.slices:
        yield Section(events=(events.blank_event(image.blank, run.numbers),))
    yield mean_image.snr_section(mean, mask, settings.noise_percent)
    yield mean_image.contrast_section(image.mean, variance, mask)
    if len(run) < 2:
        yield lacking(METRICS, "it needs at least 2 volumes")
        return
    yield over_time.tsnr_section(mean, variance, mask)
    with closing(C.collect(run, moments, mask.ravel(order="F"), settings.scratch)) as courses:
        yield from _sections_over_time(run, seen, moments, image, courses, settings)
    yield lacking(METRICS, "the signal does not vary over time")


def _sections_over_time(
    run: Stream,
    seen: Survey,
    moments: Moments,
    image: MeanImage,
    courses: C.Courses,
    settings: Settings,
) -> Iterator[Section]:
    own, enough = seen.of(run.numbers), len(run) >= over_time.MIN_VOLUMES
    robust = C.robust_statistics(courses)
    volumes = C.volume_statistics(courses, moments, image.mask, robust)
    settling = settling_volumes(volumes.mean) if enough else 0
    yield Section(
        series={"global_signal": volumes.mean},
        profiles={"binned_carpet": courses.binned_carpet, "voxel_carpet": volumes.carpet},
    )
    yield over_time.ssd_section(volumes, run.as_map(moments.squared_differences))
    yield over_time.dvars_section(volumes, float(np.median(image.mean.data[image.mask])))
    yield over_time.outlier_section(volumes, settling)

    wiped = wiped_slices(own.blank, moments.mean - run.intercept)
    unfit = {*range(settling), *np.flatnonzero(own.empty).tolist()}
    estimate = None
    if settings.estimate_motion and not isinstance(settings.motion, np.ndarray):
        reference = tracking.reference_volume(volumes.outlier_fraction, wiped, unfit)
        estimate = tracking.track(run, own, image, reference, wiped)
    motion, section = _motion(run, image, estimate, settings)
    yield section

    known = events.whole_volume_events(seen, run.numbers, settling)
    if motion and (moved := motion_event(motion, run.numbers)):
        known.append(moved)
    found = []
    if enough:
        displaced_mm = motion.from_usual_mm if motion else tracking.spill_mm(run, image)
        inspected = inspect_volumes(courses, robust, image, displaced_mm, wiped, unfit)
        found = sightings(inspected, run.numbers)
    moves = np.array(run.numbers)[motion.large_moves].tolist() if motion else []
    yield Section(events=tuple(diagnose(known, found, moves, run.numbers[-1], run.affine)))


def _motion(
    run: Stream, image: MeanImage, estimate: Array | None, settings: Settings
) -> tuple[Motion | None, Section]:
    given, radius_mm = settings.motion, settings.head_radius_mm or image.head_radius_mm
    parameters, doubt = estimate, None
    if isinstance(given, MotionTable):
        numbers = tracking.held(given.numbers[list(run.numbers)])
        reading = best_reading(numbers, given.stated, estimate, radius_mm)
        parameters, doubt = reading.parameters, reading.doubt and f"{given.name} {reading.doubt}"
    elif given is not None:
        parameters = tracking.held(given[list(run.numbers)])
    if parameters is None:
        too_poor = "the image is too thin, small or flat to realign"
        reason = too_poor if settings.estimate_motion else "the motion estimate was turned off"
        return None, lacking(MOTION_METRICS, reason)
    motion = Motion(parameters, float(image.mean.voxel_size_mm.min()), radius_mm)
    return motion, over_time.motion_section(motion, doubt)
