"""Measuring a run: the passes in order, and the reason for each value that cannot be had."""

import math
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass, field
from itertools import islice, pairwise
from pathlib import Path
from typing import Any

import numpy as np
from scipy import ndimage

from bids_flipqc.arrays import Array
from bids_flipqc.catalogue import Code
from bids_flipqc.findings import Finding, found
from bids_flipqc.image.scan import Scan
from bids_flipqc.image.spool import Spool
from bids_flipqc.image.volume import Volume
from bids_flipqc.temporal import courses as C
from bids_flipqc.temporal import events, motion, spatial
from bids_flipqc.temporal.local_faults import Inspection, Inspector, beyond_reach, wiped_slices
from bids_flipqc.temporal.moments import accumulate, flat_volumes
from bids_flipqc.temporal.realign import MIN_SIDE_VOXELS, Realigner
from bids_flipqc.temporal.result import METRICS, MOTION_COLUMNS, Event, TemporalResult

# Medians and outliers mean little with fewer.
MIN_VOLUMES = 5
_MIN_MOTION_VOXELS = 200
_SNR = ("mean_voxel_snr", "min_slice_snr", "max_slice_snr")
_MOTION = tuple(name for name in METRICS if name.startswith(("fd_", "motion_", "moves_")))
_ROBUST = ("dvars_std", "aor", "gcor", "dummy_trs")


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
    run = _Run(scan, settings)
    if not run.mask.any():
        run.out.explain(METRICS, "the mask is empty")
        return run.out.result()
    run.measure_mean_image()
    if scan.n_volumes < 2:
        run.out.explain(METRICS, "it needs at least 2 volumes")
        return run.out.result()
    with closing(
        Spool((scan.n_volumes, int(run.mask.sum())), scan.dtype, settings.scratch)
    ) as spool:
        run.measure_over_time(C.Courses(scan, spool))
    run.out.explain(METRICS, "the signal does not vary over time")
    return run.out.result()


def ssd_volumes(scan: Scan, mean_squared_difference: float) -> Iterator[Array]:
    """The scaled squared difference between each volume and the next, (i, j, k)."""
    for (earlier, _), (later, _) in pairwise(flat_volumes(scan)):
        difference = np.subtract(later, earlier, dtype=np.float64) * scan.slope
        yield (difference**2 / mean_squared_difference).reshape(scan.shape, order="F")


@dataclass
class _Outputs:
    values: dict[str, Any] = field(default_factory=dict)
    reasons: dict[str, str] = field(default_factory=dict)
    maps: dict[str, Array] = field(default_factory=dict)
    series: dict[str, Array] = field(default_factory=dict)
    profiles: dict[str, Array] = field(default_factory=dict)
    events: list[Event] = field(default_factory=list)
    findings: list[Finding] = field(default_factory=list)

    def explain(self, names: tuple[str, ...], reason: str) -> None:
        """The reason for any of these that ends up without a value. The first given stands."""
        self.reasons = dict.fromkeys(names, reason) | self.reasons

    def result(self) -> TemporalResult:
        values = {k: v for k, v in self.values.items() if v is not None and math.isfinite(v)}
        return TemporalResult(
            **values,
            unavailable={name: self.reasons[name] for name in METRICS if name not in values},
            events=tuple(sorted(self.events, key=lambda event: event.volumes)),
            findings=tuple(self.findings),
            maps=self.maps,
            series=self.series,
            profiles=self.profiles,
        )


class _Run:
    def __init__(self, scan: Scan, settings: Settings) -> None:
        self.scan, self.settings, self.out = scan, settings, _Outputs()
        self.moments = moments = accumulate(scan)
        self.mean = Volume(self._map(moments.mean), scan.affine)
        if settings.mask is not None:
            mask = settings.mask
        elif settings.threshold is not None:
            mask = self.mean.data >= settings.threshold
        else:
            mask = spatial.automatic_mask(self.mean)
        self.mask = np.asfortranarray(mask & self._map(moments.valid))
        self.flat_mask = self.mask.ravel(order="F")
        self.out.values |= {"n_volumes": scan.n_volumes, "mask_voxels": int(self.mask.sum())}
        self.out.maps |= {"mean": self.mean.data, "mask": self.mask}
        if invalid := int((~moments.valid).sum()):
            message = f"{invalid:,} voxels hold NaN or infinity. They are left out of all metrics."
            self.out.findings.append(found(Code.NON_FINITE_VOXELS, message))
        if not self.mask.any():
            message = "No voxel is in the mask: the run is blank, or the threshold is too high."
            self.out.findings.append(found(Code.MASK_EMPTY, message))

    def _map(self, flat: Array) -> Array:
        return flat.reshape(self.scan.shape, order="F")

    def measure_mean_image(self) -> None:
        out, mean, mask = self.out, self.mean.data, self.mask
        noise = spatial.noise_mask(mean, mask, self.settings.noise_percent)
        noise_sd = float(mean[noise].std()) if noise.any() else None
        out.maps["noise"] = noise
        if noise_sd and np.ptp(mean[noise]) > 0:
            out.maps["snr"] = mean / noise_sd
            out.profiles["slice_snr"] = slices = spatial.slice_means(out.maps["snr"], mask)
            summaries = np.nanmean(slices), np.nanmin(slices), np.nanmax(slices)
            out.values |= dict(zip(_SNR, map(float, summaries), strict=True))
        darkest = f"the darkest {self.settings.noise_percent:g}% of voxels"
        cause = "are all zero or in the mask" if noise_sd is None else "all have one value"
        out.explain((*_SNR, "noise_sd"), f"{darkest} {cause}; raise the noise percentage (-s)")

        pooled = mean[mask].var() + self.moments.variance[self.flat_mask].mean()
        upright, upright_mask = (self.mean.with_data(a).canonical().data for a in (mean, mask))
        out.values |= {
            "noise_voxels": int(noise.sum()),
            "noise_sd": noise_sd,
            "mean_in_mask": float(mean[mask].mean()),
            "sd_in_mask": float(np.sqrt(pooled)),
            "efc": spatial.entropy_focus(mean),
            "fber": spatial.foreground_to_background(mean, mask),
            "gsr_x": spatial.ghost_to_signal(upright, upright_mask, 0),
            "gsr_y": spatial.ghost_to_signal(upright, upright_mask, 1),
        }
        out.explain(("efc",), "the image is blank")
        out.explain(("fber",), "the background is zero or absent")
        out.explain(("gsr_x", "gsr_y"), "there is no ghost zone, other background or signal")

    def measure_over_time(self, courses: C.Courses) -> None:
        scan, out, voxel_mm = self.scan, self.out, self.mean.voxel_size_mm[::-1]
        outside_mm = ndimage.distance_transform_edt(~self.mask.T, voxel_mm).ravel()
        bins, spill_mm = C.collect(scan, self.moments, self.flat_mask, outside_mm, courses.spool)
        robust = C.robust_statistics(courses)
        seen = C.volume_statistics(courses, self.moments, self.flat_mask, robust, scan.shape[2])
        out.profiles |= {"binned_carpet": bins, "voxel_carpet": seen.carpet}
        out.series["global_signal"] = seen.mean
        self._measure_differences(seen)

        settling = 0
        if scan.n_volumes >= MIN_VOLUMES:
            settling = events.settling_volumes(seen.mean)
            out.series["outlier_fraction"] = seen.outlier_fraction
            aor = float(seen.outlier_fraction.mean())
            out.values |= {"aor": aor, "gcor": seen.gcor, "dummy_trs": settling}
        else:
            out.explain(_ROBUST, f"it needs at least {MIN_VOLUMES} volumes")
        out.events += events.whole_volume_events(self.moments, settling)

        wiped = wiped_slices(self.moments, scan.intercept)
        unfit = {*range(settling), *self.moments.empty}
        ranked = sorted(
            range(scan.n_volumes),
            key=lambda v: (
                v in unfit,
                wiped[v].any(),
                seen.outlier_fraction[v],
                abs(2 * v - scan.n_volumes),
            ),
        )
        parameters = self._measure_motion(ranked[0], wiped)
        if scan.n_volumes >= MIN_VOLUMES:
            displaced_mm = 1.25 * spill_mm + voxel_mm.max() * (spill_mm > 0)
            if parameters is not None:
                displaced_mm = motion.displacement_from_usual_mm(parameters)
            wiped = beyond_reach(wiped, displaced_mm.max() / voxel_mm[0])
            inspect = Inspector(courses, robust, self.mask.T, voxel_mm)
            inspections = [
                Inspection()
                if index in unfit
                else inspect(index, values, displaced_mm[index], wiped[index])
                for index, values in enumerate(courses)
            ]
            out.events += events.intensity_events(inspections)
            out.events += events.local_events(inspections, scan.affine)

    def _measure_differences(self, seen: C.VolumeStatistics) -> None:
        out, variance = self.out, self._map(self.moments.variance)
        varies = variance > 0
        out.maps["variance"] = variance
        out.maps["tsnr"] = self.mean.data * varies / np.sqrt(np.where(varies, variance, 1))
        scale = float(seen.squared_difference.mean())
        out.values["mean_squared_difference"] = scale
        if scale == 0 or not (varies & self.mask).any():
            return
        out.values["tsnr"] = float(np.median(out.maps["tsnr"][varies & self.mask]))
        out.maps["ssd"] = self._map(self.moments.squared_differences) / scale
        out.profiles["slice_ssd"] = seen.slice_squared_difference / scale
        later = {
            "ssd_mean": seen.squared_difference / scale,
            "ssd_variance": (seen.squared_difference_sd / scale) ** 2,
        }
        rms, median = np.sqrt(seen.squared_difference), np.median(self.mean.data[self.mask])
        if median > 0:
            later["dvars"] = rms * 1000 / median
            out.values["dvars_nstd"] = float(later["dvars"].mean())
        out.explain(("dvars_nstd",), "the median in the mask is not positive")
        if seen.expected_difference > 0 and self.scan.n_volumes >= MIN_VOLUMES:
            later["std_dvars"] = rms / seen.expected_difference
            out.values["dvars_std"] = float(later["std_dvars"].mean())
        out.series |= {name: np.append(np.nan, values) for name, values in later.items()}

    def _measure_motion(self, reference: int, wiped: Array) -> Array | None:
        out, parameters = self.out, self.settings.motion
        if parameters is None:
            if not self.settings.estimate_motion:
                out.explain(_MOTION, "the motion estimate was turned off")
                return None
            if (
                min(self.scan.shape) < MIN_SIDE_VOXELS
                or self.mask.sum() < _MIN_MOTION_VOXELS
                or np.ptp(self.mean.data) == 0
            ):
                out.explain(_MOTION, "the image is too thin, small or flat to realign")
                return None
            parameters = self._realign(reference, wiped)
        voxel_mm = float(self.mean.voxel_size_mm.min())
        out.values |= motion.summarise(parameters, voxel_mm)
        out.series |= dict(zip(MOTION_COLUMNS, parameters.T, strict=True))
        displacement = motion.framewise_displacement(parameters)
        out.series["framewise_displacement"] = np.append(np.nan, displacement)
        out.events += motion.motion_events(parameters, voxel_mm)
        return parameters

    def _realign(self, reference: int, wiped: Array) -> Array:
        scan, empty = self.scan, set(self.moments.empty)
        level = np.abs(self.mean.data[self.mask]).mean() or 1.0
        weight = np.where(self.moments.valid, scan.slope / level, 0)
        offset = self.moments.valid * (scan.intercept / level)
        if scan.dtype.itemsize <= 2 and scan.intercept == 0:
            weight, offset = weight.astype(np.float32), offset.astype(np.float32)

        def scaled(flat: Array) -> Array:
            data: Array = flat * weight
            data += offset
            data.clip(-100, 100, out=data)
            return data.astype(np.float32, copy=False).reshape(scan.shape[::-1])

        latest = scaled(next(islice(flat_volumes(scan), reference, None))[0])
        realign = Realigner(Volume(latest, scan.affine[:, [2, 1, 0, 3]]), self.mask.T)
        parameters: Array = np.full((scan.n_volumes, 6), np.nan)
        for index, (flat, _) in enumerate(flat_volumes(scan)):
            if index not in empty:
                data = scaled(flat)
                # A wiped slice would pass for a moved head.
                data[wiped[index]] = latest[wiped[index]]
                parameters[index], latest = realign(data), data
        parameters[reference] = 0
        # An empty volume shows no head, which is taken to have stayed where it was.
        known = np.flatnonzero(np.isfinite(parameters[:, 0]))
        last = np.searchsorted(known, np.arange(scan.n_volumes), side="right") - 1
        return np.asarray(parameters[known[np.maximum(last, 0)]])
