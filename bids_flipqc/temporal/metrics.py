"""Measuring a run: the steps in order."""

from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

import numpy as np
from scipy import ndimage

from bids_flipqc.arrays import Array
from bids_flipqc.image.scan import Scan
from bids_flipqc.image.volume import Volume
from bids_flipqc.temporal import courses as C
from bids_flipqc.temporal import events, mean_image, motion, over_time, spatial, tracking
from bids_flipqc.temporal.local_faults import beyond_reach, inspect_volumes, wiped_slices
from bids_flipqc.temporal.moments import Moments, accumulate
from bids_flipqc.temporal.result import METRICS, TemporalResult
from bids_flipqc.temporal.section import Section, assemble, lacking
from bids_flipqc.temporal.stream import Stream


@dataclass(frozen=True, kw_only=True)
class Settings:
    """`mask` is (i, j, k); `motion` is (volume, 6) and replaces the estimate."""

    threshold: float | None = None
    mask: Array | None = None
    noise_percent: float = 5.0
    motion: Array | None = None
    estimate_motion: bool = True
    scratch: Path | None = None


def measure(scan: Scan, settings: Settings) -> TemporalResult:
    with scan.spooled(settings.scratch):
        return assemble(list(_sections(Stream.of(scan), settings)))


def ssd_volumes(scan: Scan, mean_squared_difference: float) -> Iterator[Array]:
    """The scaled squared difference between each volume and the next, (i, j, k)."""
    run = Stream.of(scan)
    for earlier, later in pairwise(run):
        difference = np.subtract(later, earlier, dtype=np.float64) * run.slope
        yield run.as_map(difference**2 / mean_squared_difference)


def _sections(run: Stream, settings: Settings) -> Iterator[Section]:
    moments = accumulate(run)
    mean, variance = Volume(run.as_map(moments.mean), run.affine), run.as_map(moments.variance)
    mask = np.asfortranarray(_chosen_mask(mean, settings) & run.as_map(moments.valid))
    yield Section(values={"n_volumes": len(run)})
    yield mean_image.mask_section(mean.data, mask, moments.valid)
    if not mask.any():
        yield lacking(METRICS, "the mask is empty")
        return
    yield mean_image.snr_section(mean.data, mask, settings.noise_percent)
    yield mean_image.contrast_section(mean, variance, mask)
    if len(run) < 2:
        yield lacking(METRICS, "it needs at least 2 volumes")
        return
    yield over_time.tsnr_section(mean.data, variance, mask)
    yield from _sections_over_time(run, moments, mean, mask, settings)
    yield lacking(METRICS, "the signal does not vary over time")


def _chosen_mask(mean: Volume, settings: Settings) -> Array:
    if settings.mask is not None:
        return settings.mask
    if settings.threshold is not None:
        return mean.data >= settings.threshold
    return spatial.automatic_mask(mean)


def _sections_over_time(
    run: Stream, moments: Moments, mean: Volume, mask: Array, settings: Settings
) -> Iterator[Section]:
    flat_mask, voxel_mm = mask.ravel(order="F"), mean.voxel_size_mm[::-1]
    outside_mm = ndimage.distance_transform_edt(~mask.T, voxel_mm).ravel()
    with closing(C.collect(run, moments, flat_mask, outside_mm, settings.scratch)) as courses:
        robust = C.robust_statistics(courses)
        seen = C.volume_statistics(courses, moments, flat_mask, robust, run.shape[2])
        enough = len(run) >= over_time.MIN_VOLUMES
        settling = events.settling_volumes(seen.mean) if enough else 0
        yield Section(
            series={"global_signal": seen.mean},
            profiles={"binned_carpet": courses.binned_carpet, "voxel_carpet": seen.carpet},
            events=tuple(events.whole_volume_events(moments, settling)),
        )
        yield over_time.ssd_section(seen, run.as_map(moments.squared_differences))
        yield over_time.dvars_section(seen, float(np.median(mean.data[mask])))
        yield over_time.outlier_section(seen, settling)

        wiped, unfit = wiped_slices(moments, run.intercept), {*range(settling), *moments.empty}
        parameters = settings.motion
        if parameters is None and not settings.estimate_motion:
            yield lacking(motion.METRICS, "the motion estimate was turned off")
        elif parameters is None and not tracking.can_track(mean.data, mask):
            yield lacking(motion.METRICS, "the image is too thin, small or flat to realign")
        elif parameters is None:
            reference = tracking.reference_volume(seen.outlier_fraction, wiped, unfit)
            parameters = tracking.track(run, moments, mask, reference, wiped)
        if parameters is None:
            displaced_mm = 1.25 * courses.spill_mm + voxel_mm.max() * (courses.spill_mm > 0)
        else:
            displaced_mm = motion.displacement_from_usual_mm(parameters)
            yield motion.motion_section(parameters, float(voxel_mm.min()))
        if enough:
            wiped = beyond_reach(wiped, displaced_mm.max() / voxel_mm[0])
            found = inspect_volumes(courses, robust, mask.T, voxel_mm, displaced_mm, wiped, unfit)
            local = events.local_events(found, run.affine)
            yield Section(events=(*events.intensity_events(found), *local))
