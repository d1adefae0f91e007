"""Detect artifacts in single volumes: dropouts, bad slices, intensity changes and noise bursts.

Each volume is compared with the run's voxelwise median. A volume's "gain" is its overall intensity
relative to that median. `events` groups the detections and attributes them to their causes.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from bids_flipqc.arrays import Array
from bids_flipqc.catalogue import Code
from bids_flipqc.checks.bold.mean_image import MeanImage
from bids_flipqc.checks.bold.time_series import RobustStatistics, TimeSeries
from bids_flipqc.image.masks import clip_level

# Non-steady-state volumes are sought among this many leading volumes. They exceed the median global
# signal of those by both this fraction and this many robust SDs.
_STEADY_STATE_WINDOW_VOLUMES = 50
_NON_STEADY_EXCESS_FRACTION = 0.01
_NON_STEADY_EXCESS_SDS = 3.5
# A level that holds for this many leading volumes is the run's true level.
_PLATEAU_VOLUMES = 8

# Breathing and drift change the global signal by about 1%. An artifact changes it by these
# fractions, from a running median or from the run's level, and by this many SDs of its noise.
_CHANGE_FROM_LOCAL_FRACTION = 0.03
_CHANGE_FROM_RUN_FRACTION = 0.08
_CHANGE_SDS = 6.0
_RUNNING_MEDIAN_VOLUMES = 31

# The gain and the noise of a volume are estimated from about this many voxels.
_SAMPLE_VOXELS = 4000
# A volume with a lower gain has too little signal to be compared voxel by voxel.
_MIN_GAIN = 0.05
# Without slice artifacts, the quartiles of the slices' gains differ by less than this fraction.
_MAX_SLICE_GAIN_SPREAD = 0.08

# In a dropout, voxels fall under this fraction of their median and by this many noise SDs. They
# form a cluster of at least this size, which is three voxels thick somewhere.
_DROPOUT_SIGNAL_FRACTION = 0.5
_DROPOUT_SDS = 4.0
_MIN_DROPOUT_VOXELS = 27

# A voxel deviates when it differs from its baseline by both this many noise SDs and this fraction.
_DEVIATION_SDS = 2.5
_DEVIATION_FRACTION = 0.02
# If more than this fraction of the tissue deviates, the head has moved. The median of the volumes
# within this distance is then a better baseline than that of the run.
_MOVED_HEAD_FRACTION = 0.2
_LOCAL_BASELINE_HALF_WIDTH = 3
# In a bad slice, the fraction of deviating voxels exceeds that of a typical slice by this much.
_SLICE_EXCESS = 0.35
# The limit is stricter along the first two axes, which are slice axes only in a reoriented file.
_OTHER_AXIS_EXCESS = 0.6
# The fraction also jumps by this much from an adjacent slice. Motion gives no such sharp edge.
_SLICE_JUMP = 0.3
# A slice is tested only if it has this fraction of the fullest slice's tissue, and this count.
_MIN_SLICE_TISSUE_FRACTION = 0.1
_MIN_SLICE_VOXELS = 40
_MIN_TESTED_SLICES = 4
# An all-zero slice is dropped if it has this many tissue voxels in the other volumes.
_MIN_DROPPED_SLICE_VOXELS = 20
# A stray slice exceeds its own and the nearby slices' usual means by this fraction of the highest.
_STRAY_FRACTION = 0.15

# Noise is measured by the differences within pairs of adjacent voxels, and needs this many pairs.
_MIN_VOXEL_PAIRS = 200
# Noise under this fraction of the signal is rounding error.
_MIN_NOISE_FRACTION = 1e-6
# In a burst, the noise is this many times the usual, measured against the run's median and against
# the adjacent volumes. The second rises less, because it averages a noisy and a quiet volume.
_BURST_RATIO_TO_MEDIAN = 1.8
_BURST_RATIO_TO_ADJACENT = 1.35
# In white noise, the difference of adjacent voxels is about as large as their sum.
_MIN_DIFFERENCE_TO_SUM = 0.75
# For Gaussian noise, RMS over median magnitude is 1.48. Motion changes edges most, and gives more.
_MAX_RMS_TO_MEDIAN = 1.85
# Noise adds to the anatomical edges. Motion displaces them, so half of the change cancels them. A
# change is put down to motion if this fraction of it does so, by this many SDs above chance.
_CANCELLING_FRACTION = 0.35
_CANCELLING_SDS = 3.5


@dataclass(frozen=True)
class Detection:
    """One artifact in one volume, which is numbered by its position in the file.

    `size` is a fraction of the signal for an intensity change, a multiple of the usual noise for a
    burst, and the number of voxels for a dropout. `slices` are numbered along the voxel `axis`.
    `centre` is the centroid of a dropout, in voxel coordinates (i, j, k).
    """

    code: Code
    volume: int
    size: float = 0.0
    slices: tuple[int, ...] = ()
    axis: int = 2
    centre: tuple[float, ...] = ()


def count_non_steady_state_volumes(global_signal: Array) -> int:
    """Count the leading volumes whose global signal (n_volumes,) clearly exceeds the rest's."""
    window = global_signal[:_STEADY_STATE_WINDOW_VOLUMES]
    level = np.median(window)
    excess = window - level
    limit = max(
        _NON_STEADY_EXCESS_SDS * _robust_sd(window), _NON_STEADY_EXCESS_FRACTION * abs(level)
    )
    n_bright = int((excess > limit).argmin())
    # The approach to the steady state decays. A long plateau is the true level, before a drop.
    if n_bright >= _PLATEAU_VOLUMES and excess[n_bright - 1] > 0.5 * excess[0]:
        return 0
    return n_bright


def find_dropped_slices(zero_slices: Array, mean_signal: Array) -> Array:
    """Keep the all-zero slices (n_volumes, k) that hold tissue in the other volumes.

    `mean_signal` (n_voxels,) is the flat mean image, less the NIfTI intercept.
    """
    if not zero_slices.any():
        return zero_slices
    fraction_present = 1 - zero_slices.mean(axis=0)
    by_slice = mean_signal.reshape(fraction_present.size, -1)
    mean_when_present = by_slice / np.maximum(fraction_present, 1e-9)[:, None]
    n_tissue = (mean_when_present > clip_level(mean_when_present)).sum(axis=1)
    has_tissue = (n_tissue >= _MIN_DROPPED_SLICE_VOXELS) & (fraction_present > 0)
    return np.asarray(zero_slices & has_tissue)


def detect_artifacts(
    series: TimeSeries,
    robust: RobustStatistics,
    image: MeanImage,
    *,
    displacement_mm: Array,
    dropped_slices: Array,
    slice_means: Array,
    unusable: Collection[int],
    indices: Sequence[int],
) -> list[Detection]:
    """Search every volume for intensity changes, noise bursts, bad slices and local dropouts.

    Signal changes within `displacement_mm` (n_volumes,) of the brain's surface are put down to
    motion. `dropped_slices` and `slice_means` (n_volumes, k) describe whole slices, not only the
    mask. `unusable` counts among the volumes of `series`, whose file positions are `indices`.
    """
    slice_thickness_mm = image.mean.voxel_size_mm[2]
    dropped_slices = _without_vacated_end_slices(
        dropped_slices, displacement_mm.max() / slice_thickness_mm
    )
    known_bad = dropped_slices | _find_stray_slices(
        slice_means, displacement_mm / slice_thickness_mm
    )
    inspector = _VolumeInspector(series, robust, image)
    noise_ratios = _find_noise_bursts(series, robust.median, inspector.adjacent_pairs(), unusable)
    gains, local = np.full(series.n_volumes, np.nan), []
    for t, values in enumerate(series):
        if t in unusable:
            continue
        if t in noise_ratios:
            local.append(Detection(Code.NOISE_BURST, t, noise_ratios[t]))
        gains[t], in_volume = inspector.inspect(t, values, displacement_mm[t], known_bad[t])
        local += in_volume
    detections = _detect_intensity_changes(gains) + local
    return [replace(detection, volume=indices[detection.volume]) for detection in detections]


def _without_vacated_end_slices(dropped_slices: Array, displacement_slices: float) -> Array:
    """Clear the end slices that realigning a head displaced this far would have left empty."""
    max_vacated = int(displacement_slices + 0.5)
    remaining = dropped_slices.copy()
    for view in (remaining, remaining[:, ::-1]):
        at_end = np.logical_and.accumulate(view, axis=1)
        view[at_end & (at_end.sum(axis=1, keepdims=True) <= max_vacated)] = False
    return remaining


def _find_stray_slices(slice_means: Array, displacement_slices: Array) -> Array:
    """Mark the slices (n_volumes, k) that hold far more signal than motion could bring into them.

    This finds tissue in a slice that is usually empty, where the mask has no voxels to test.
    """
    usual = np.median(slice_means, axis=0)
    stray = np.zeros(slice_means.shape, dtype=bool)
    if usual.min() < -_STRAY_FRACTION * usual.max() or usual.max() <= 0:
        return stray
    is_full = usual > 0.5 * usual.max()
    gains = np.maximum(np.median(slice_means[:, is_full] / usual[is_full], axis=1), 1)
    reaches = np.ceil(displacement_slices).astype(int).clip(1, usual.size)
    for reach in np.unique(reaches):
        limit = ndimage.maximum_filter1d(usual, 2 * reach + 1) + _STRAY_FRACTION * usual.max()
        volumes = reaches == reach
        stray[volumes] = (slice_means[volumes] > gains[volumes, None] * limit) & ~is_full
    return stray


def _robust_sd(values: Array) -> float:
    """Estimate the SD from the median absolute deviation."""
    return float(1.4826 * np.median(np.abs(values - np.median(values))))


def _detect_intensity_changes(all_gains: Array) -> list[Detection]:
    """Find brief and lasting changes in the gain (n_volumes,), skipping volumes where it is NaN."""
    volumes = np.flatnonzero(np.isfinite(all_gains))
    gains = all_gains[volumes]
    if gains.size < 3:
        return []
    running = ndimage.median_filter(gains, min(_RUNNING_MEDIAN_VOLUMES, gains.size), mode="mirror")
    noise_limit = _CHANGE_SDS * _robust_sd(np.diff(gains)) / np.sqrt(2)
    brief_limit = max(_CHANGE_FROM_LOCAL_FRACTION, noise_limit)
    lasting_limit = max(_CHANGE_FROM_RUN_FRACTION, brief_limit)
    # If a drop lasts for most of the run, the median is the lowered level, so the start is used.
    initial_gain = np.median(gains[:_PLATEAU_VOLUMES])
    if initial_gain > 1 + lasting_limit and gains.size >= 2 * _PLATEAU_VOLUMES:
        gains, running = gains / initial_gain, running / initial_gain

    detections = []
    for code, sign in ((Code.INTENSITY_DROP, -1), (Code.INTENSITY_RISE, 1)):
        from_running, from_run = sign * (gains - running), sign * (gains - 1)
        # Where the running median has itself changed the other way, a normal volume stands out
        # from it, and must not be reported.
        valid_baseline = sign * (running - 1) > -lasting_limit
        changed = ((from_running > brief_limit) & valid_baseline) | (from_run > lasting_limit)
        sizes = np.maximum(from_running, from_run)
        for n in np.flatnonzero(changed):
            detections.append(Detection(code, int(volumes[n]), float(sizes[n])))
    return detections


class _VolumeInspector:
    """Finds the gain, bad slices and local dropout of one volume at a time.

    Flat arrays have one value for each mask voxel, in the order of `TimeSeries`. To keep that
    order, 3D arrays are transposed to (k, j, i), so axis 0 is the usual slice axis.
    """

    def __init__(self, series: TimeSeries, robust: RobustStatistics, image: MeanImage) -> None:
        self._series, self._median = series, robust.median
        self._mask, self._voxel_size_mm = image.mask.T, image.mean.voxel_size_mm[::-1]
        self._coordinates = [along.astype(np.int16) for along in np.nonzero(self._mask)]

        # A mask from the user may hold more air than tissue, and then its median is too low.
        tissue_level = max(np.median(robust.median), 2 * clip_level(robust.median))
        self._is_tissue = robust.median > 0.3 * tissue_level
        self._tissue_per_slice = self._count_per_slice(self._is_tissue)
        # The padding makes the edge of the field of view count as a surface too.
        padded_tissue = np.pad(self._unmask(self._is_tissue), 1)
        depth_mm = ndimage.distance_transform_edt(padded_tissue, self._voxel_size_mm)
        self._depth_mm = depth_mm[1:-1, 1:-1, 1:-1][self._mask]

        stride = max(1, self._mask.sum() // _SAMPLE_VOXELS)
        self._sample = np.flatnonzero(self._is_tissue)[::stride]
        self._sample_slices = self._coordinates[0][self._sample].astype(np.intp)

        self._deviation_limit = np.maximum(
            _DEVIATION_SDS * robust.noise_sd, _DEVIATION_FRACTION * robust.median
        )
        self._deviation_limit[~self._is_tissue] = np.inf
        self._dropout_threshold = np.minimum(
            _DROPOUT_SIGNAL_FRACTION * robust.median, robust.median - _DROPOUT_SDS * robust.noise_sd
        )

    def adjacent_pairs(self) -> Array:
        """Return each index n for which mask voxels n and n + 1 are tissue and adjacent along i."""
        adjacent = (np.diff(self._coordinates).T == (0, 0, 1)).all(axis=1)
        return np.flatnonzero(adjacent & self._is_tissue[:-1] & self._is_tissue[1:])

    def inspect(
        self, t: int, values: Array, displacement_mm: float, known_bad: Array
    ) -> tuple[float, list[Detection]]:
        """Return the gain of volume `t` (NaN if unknown), and its slice artifact and dropout.

        `values` are its intensities in the mask. `known_bad` (k,) marks dropped and stray slices.
        """
        gain = self._estimate_gain(values, self._median)
        if np.isnan(gain) or gain <= _MIN_GAIN:
            if known_bad.any():
                return np.nan, [_slice_detection(t, known_bad, axis=2)]
            return gain, []

        corrected = values * (1 / gain)
        lost = corrected < self._dropout_threshold
        corrected -= self._median
        deviates = np.abs(corrected, out=corrected) > self._deviation_limit
        if np.count_nonzero(deviates) > _MOVED_HEAD_FRACTION * self._tissue_per_slice[0].sum():
            baseline = self._series.local_median(t, _LOCAL_BASELINE_HALF_WIDTH)
            local_gain = self._estimate_gain(values, baseline)
            if local_gain > 0:
                deviates &= np.abs(values / local_gain - baseline) > self._deviation_limit

        axis, bad_slices = self._find_bad_slices(deviates, displacement_mm)
        if known_bad.any():
            # These identify k as the slice axis, which overrules any other.
            bad_slices = bad_slices | known_bad if axis == 0 else known_bad
            axis = 0
        detections = []
        if bad_slices.any():
            detections.append(_slice_detection(t, bad_slices, axis=2 - axis))
            lost &= ~bad_slices[self._coordinates[axis]]

        if np.count_nonzero(lost) >= _MIN_DROPOUT_VOXELS:
            # A head that moves vacates the voxels at its surface, as deep as it has moved.
            dropout = self._find_dropout(t, lost & (self._depth_mm > displacement_mm))
            if dropout is not None:
                detections.append(dropout)
        return gain, detections

    def _unmask(self, selected: Array) -> Array:
        """Convert one boolean for each mask voxel to a volume (k, j, i)."""
        volume = np.zeros(self._mask.shape, dtype=bool)
        volume[self._mask] = selected
        return volume

    def _count_per_slice(self, selected: Array) -> list[Array]:
        """Count the selected mask voxels in each slice, along each of the axes k, j and i."""
        voxels = np.flatnonzero(selected)
        return [
            np.bincount(along[voxels], minlength=n_slices)
            for along, n_slices in zip(self._coordinates, self._mask.shape, strict=True)
        ]

    def _estimate_gain(self, values: Array, baseline: Array) -> float:
        """Return the median ratio of a volume to a baseline, or NaN if none of it is positive."""
        usable = baseline[self._sample] > 0
        if not usable.any():
            return np.nan
        voxels, slices = self._sample[usable], self._sample_slices[usable]
        values, baseline = values[voxels], baseline[voxels]
        ratios = values / baseline
        baseline_sums = np.maximum(np.bincount(slices, baseline), np.finfo(float).tiny)
        # For each sampled voxel, the gain of its whole slice.
        slice_gains = (np.bincount(slices, values) / baseline_sums)[slices]
        low, high = np.sort(slice_gains)[[voxels.size // 4, 3 * voxels.size // 4]]
        if high - low > _MAX_SLICE_GAIN_SPREAD * high:
            # So many slices are bad that the median may be theirs. The good ones are nearer to 1.
            good_gain = min(low, high, key=lambda gain: abs(gain - 1))
            ratios = ratios[np.abs(slice_gains - good_gain) <= (high - low) / 2]
        return float(np.median(ratios))

    def _find_bad_slices(self, deviates: Array, displacement_mm: float) -> tuple[int, Array]:
        """Return the first axis of (k, j, i) that has bad slices, and a boolean for each slice."""
        for axis, n_deviating in enumerate(self._count_per_slice(deviates)):
            tested = self._testable_slices(axis, displacement_mm)
            if tested.sum() < _MIN_TESTED_SLICES:
                continue
            fraction = n_deviating[tested] / self._tissue_per_slice[axis][tested]
            min_excess = _SLICE_EXCESS if axis == 0 else _OTHER_AXIS_EXCESS
            if fraction.max() <= min_excess:
                continue
            elevated = fraction > np.quantile(fraction, 0.25) + min_excess
            # A block of adjacent elevated slices counts only if the fraction jumps at one of them.
            blocks, _ = ndimage.label(elevated)
            jumps = np.abs(np.diff(fraction)) > _SLICE_JUMP
            sharp_blocks = np.concatenate([blocks[:-1][jumps], blocks[1:][jumps]])
            bad = np.zeros_like(tested)
            bad[tested] = elevated & np.isin(blocks, sharp_blocks)
            if bad.any():
                return axis, bad
        return 0, np.zeros(self._mask.shape[0], dtype=bool)

    def _testable_slices(self, axis: int, displacement_mm: float) -> Array:
        """Mark the slices with enough tissue, except the outermost ones if the head has moved."""
        n_tissue, thickness_mm = self._tissue_per_slice[axis], self._voxel_size_mm[axis]
        min_tissue = max(_MIN_SLICE_VOXELS, _MIN_SLICE_TISSUE_FRACTION * n_tissue.max())
        testable: Array = n_tissue >= min_tissue
        if displacement_mm > 0.1 * thickness_mm and testable.any():
            n_outer = int(displacement_mm / thickness_mm) + 1
            first, last = np.flatnonzero(testable)[[0, -1]]
            testable[: first + n_outer] = False
            testable[max(last + 1 - n_outer, 0) :] = False
        return testable

    def _find_dropout(self, t: int, lost: Array) -> Detection | None:
        """Return the cluster of lost voxels with the largest interior, if it is large enough."""
        if np.count_nonzero(lost) < _MIN_DROPOUT_VOXELS:
            return None
        volume = self._unmask(lost)
        interior = ndimage.binary_erosion(volume)
        if not interior.any():
            return None
        clusters, _ = ndimage.label(volume)
        k, j, i = np.nonzero(clusters == np.bincount(clusters[interior]).argmax())
        if k.size < _MIN_DROPOUT_VOXELS:
            return None
        centre = float(i.mean()), float(j.mean()), float(k.mean())
        return Detection(Code.LOCAL_DROPOUT, t, k.size, tuple(np.unique(k).tolist()), centre=centre)


def _slice_detection(t: int, bad_slices: Array, axis: int) -> Detection:
    """Make a slice artifact from a boolean for each slice along this axis of (i, j, k)."""
    slices = tuple(np.flatnonzero(bad_slices).tolist())
    return Detection(Code.SLICE_ARTIFACT, t, slices=slices, axis=axis)


def _find_noise_bursts(
    series: TimeSeries, median: Array, pair_starts: Array, unusable: Collection[int]
) -> dict[int, float]:
    """Find the volumes with far more white noise than the others, and its multiple of the usual.

    `median` has each mask voxel's median intensity. `pair_starts` has the first voxel of each pair
    of adjacent tissue voxels. The difference within a pair removes smooth changes of the signal.
    """
    n_volumes = series.n_volumes
    if pair_starts.size < _MIN_VOXEL_PAIRS:
        return {}
    starts = pair_starts[:: max(1, pair_starts.size // _SAMPLE_VOXELS)]
    pairs = np.array([starts, starts + 1])
    mean_intensity = median[pairs].mean()
    baseline = median[pairs] / mean_intensity

    def fit_baseline(t: int) -> tuple[Array, float]:
        """Return a volume's residuals (2, n_pairs) from the scaled baseline, and its gain."""
        values = series.apply_scaling(series.spool.row(t).take(pairs)) / mean_intensity
        gain = _median_magnitude(values[0] / baseline[0])
        return values - gain * baseline, gain

    gains, noise_from_median, noise_from_previous = np.zeros((3, n_volumes))
    previous = np.zeros(starts.size)
    for t in range(n_volumes):
        residuals, gains[t] = fit_baseline(t)
        differences = _pair_differences(residuals)
        noise_from_median[t] = _median_magnitude(differences)
        noise_from_previous[t] = _median_magnitude(differences - previous)
        previous = differences

    gains = np.where(gains > 0, gains, 1)
    ratios = _ratio_to_quiet_volumes(noise_from_median, gains)
    step_ratios = _ratio_to_quiet_volumes(noise_from_previous[1:], (gains[1:] + gains[:-1]) / 2)
    # A volume must differ from both adjacent volumes, or from the only one at an end of the run.
    noisy_step = np.pad(step_ratios > _BURST_RATIO_TO_ADJACENT, 1, constant_values=True)
    candidates = (ratios > _BURST_RATIO_TO_MEDIAN) & noisy_step[1:] & noisy_step[:-1]

    bursts = {}
    for t in np.flatnonzero(candidates).tolist():
        if t in unusable:
            continue
        residuals, _ = fit_baseline(t)
        if _cancels_edges(_pair_differences(residuals), _pair_differences(baseline)):
            continue
        adjacent = [other for other in (t - 1, t + 1) if 0 <= other < n_volumes]
        if any(_is_white_noise(residuals - fit_baseline(other)[0]) for other in adjacent):
            bursts[t] = float(ratios[t])
    return bursts


def _ratio_to_quiet_volumes(noise: Array, gains: Array) -> Array:
    """Divide each volume's noise level by the run's lower quartile.

    Noise may or may not scale with the gain, so the smaller of both ratios is returned.
    """
    levels = np.array([noise, noise / gains])
    quiet = np.quantile(levels, 0.25, axis=1, keepdims=True)
    return np.asarray((levels / np.where(quiet > _MIN_NOISE_FRACTION, quiet, np.inf)).min(axis=0))


def _pair_differences(pairs: Array) -> Array:
    """Subtract the second voxel of each pair (2, n_pairs) from the first."""
    return np.asarray(pairs[0] - pairs[1])


def _is_white_noise(change: Array) -> bool:
    """Return whether a change (2, n_pairs) is spatially uncorrelated, and of even strength."""
    differences = _pair_differences(change)
    median_difference = _median_magnitude(differences)
    median_sum = _median_magnitude(change[0] + change[1])
    rms_difference = np.sqrt(np.mean(differences**2))
    return bool(
        median_difference > _MIN_DIFFERENCE_TO_SUM * median_sum
        and rms_difference < _MAX_RMS_TO_MEDIAN * median_difference
    )


def _cancels_edges(change: Array, edges: Array) -> bool:
    """Return whether a change is anticorrelated with the anatomical edges, as motion makes it."""
    chance_sd = np.linalg.norm(change) * np.linalg.norm(edges) / np.sqrt(change.size)
    limit = max(_CANCELLING_FRACTION * change @ change, _CANCELLING_SDS * chance_sd)
    return bool(-(change @ edges) > limit)


def _median_magnitude(values: Array) -> float:
    """Return the upper median of the absolute values, in float32, which sorts twice as fast."""
    magnitudes = np.minimum(np.abs(values), np.finfo(np.float32).max).astype(np.float32)
    return float(np.sort(magnitudes)[values.size // 2])
