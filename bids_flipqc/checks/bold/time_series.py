"""Voxelwise time series of a run, and the metrics from them: tSNR, SSD, DVARS, outliers and GCOR.

The run is never held in memory as a whole. One pass accumulates each voxel's moments, and another
copies the time series of the mask voxels to a spool, from which they can be read by volume or by
voxel. Flat arrays are in Fortran order, and "intensity" means a value after NIfTI scaling.
"""

from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy import special

from bids_flipqc.arrays import Array
from bids_flipqc.checks.bold.first_pass import VolumeStream
from bids_flipqc.checks.bold.result import Metrics, PartialResult
from bids_flipqc.image.spool import Spool

# Medians and outliers over time mean little with fewer volumes.
MIN_VOLUMES = 5
# The number of rows in the binned carpet plot, and at most in the voxel carpet plot.
CARPET_BINS = 50
CARPET_VOXELS = 128

# Moments are accumulated over a batch of volumes at a time, up to this count and this size.
_BATCH_VOLUMES = 24
_BATCH_BYTES = 32 * 2**20
# Arithmetic is done on blocks of this many values, which stay in the processor's cache.
_BLOCK_VALUES = 2**16
# Time series are read from the spool in larger chunks, since each volume costs one read.
CHUNK_VALUES = 2**21

# For Gaussian white noise with an SD of 1: the median of |x[t] - x[t-1]|, and the interquartile
# range.
_MEDIAN_DIFFERENCE_PER_SD = 0.9539
_IQR_PER_SD = 1.349
# In AFNI's 3dToutcount, the tail probability of an outlier is this over the number of volumes.
_OUTLIER_PROBABILITY = 0.001
# DVARS is reported for a run whose median intensity is scaled to this.
_DVARS_MEDIAN_INTENSITY = 1000


@dataclass(frozen=True)
class Moments:
    """The moments (n_voxels,) of intensity over time. They are 0 where not always `finite`.

    The variance divides by the number of volumes. The differences are ``x[t] - x[t - 1]``.
    """

    mean: Array
    variance: Array
    sum_squared_differences: Array
    finite: Array


def compute_moments(run: VolumeStream, finite: Array) -> Moments:
    """Compute the moments of the `finite` voxels (n_voxels,), in one pass."""
    # The sums are of x[t] - x[0], so that a large offset costs no precision. Sums of 16-bit
    # integers are exact in float64, so for those x[0] is subtracted only once, after the loop.
    exact_sums = _is_short_integer(run)
    total, squares, lag_products = np.zeros((3, run.n_voxels))
    first = None
    for batch in _batches(run):
        if first is None:
            first = batch[1].astype(np.float64)
        block_voxels, ones = _BLOCK_VALUES // len(batch), np.ones(len(batch) - 1)
        for start in range(0, run.n_voxels, block_voxels):
            voxels = slice(start, start + block_voxels)
            block = batch[:, voxels].astype(np.float64)
            if not exact_sums:
                block -= first[voxels]
            total[voxels] += ones @ block[1:]
            squares[voxels] += np.einsum("tv,tv->v", block[1:], block[1:])
            lag_products[voxels] += np.einsum("tv,tv->v", block[1:], block[:-1])
    assert first is not None
    n_volumes, last = len(run), batch[-1] - first
    if exact_sums:
        squares += first * (n_volumes * first - 2 * total)
        lag_products += first * (n_volumes * first - 2 * total + last)
        total -= n_volumes * first

    mean = (total + n_volumes * first) / n_volumes * run.slope + run.intercept
    variance = np.maximum(squares / n_volumes - (total / n_volumes) ** 2, 0) * run.slope**2
    differences = np.maximum(2 * (squares - lag_products) - last**2, 0) * run.slope**2
    return Moments(
        mean=np.where(finite, mean, 0),
        variance=np.where(finite, variance, 0),
        sum_squared_differences=np.where(finite, differences, 0),
        finite=finite,
    )


def _is_short_integer(run: VolumeStream) -> bool:
    """Return whether the run is stored as integers of at most 16 bits."""
    return run.dtype.kind in "iu" and run.dtype.itemsize <= 2


def _batches(run: VolumeStream) -> Iterator[Array]:
    """Yield the run as arrays (1 + volumes, n_voxels), all in one reused buffer.

    Row 0 is the last volume of the previous batch. In the first batch it repeats row 1.
    """
    fitting = _BATCH_BYTES // run.n_voxels // run.dtype.itemsize
    batch_volumes = max(1, min(_BATCH_VOLUMES, len(run), fitting))
    batch = np.empty((batch_volumes + 1, run.n_voxels), run.dtype)
    for t, volume in enumerate(run):
        row = t % batch_volumes + 1
        if row == 1:
            batch[0] = batch[-1] if t > 0 else volume
        batch[row] = volume
        if row == batch_volumes or t == len(run) - 1:
            yield batch[: row + 1]


@dataclass(frozen=True)
class TimeSeries:
    """The stored values (n_volumes, n_mask_voxels) in the mask. Iterating gives intensities.

    For `binned_carpet` (CARPET_BINS, n_volumes), all finite voxels, inside the mask or not, are
    ranked by mean intensity into equal bins, darkest first. A row is a bin's z-scored mean.
    """

    spool: Spool
    slope: float
    intercept: float
    binned_carpet: Array

    @property
    def n_volumes(self) -> int:
        """The length of each time series."""
        return self.spool.shape[0]

    def close(self) -> None:
        """Release the spool's memory or scratch file."""
        self.spool.close()

    def apply_scaling(self, stored: Array) -> Array:
        """Convert stored values to float64 intensities."""
        values = stored.astype(np.float64)
        if self.slope != 1:
            values *= self.slope
        if self.intercept != 0:
            values += self.intercept
        return values

    def __iter__(self) -> Iterator[Array]:
        return (self.apply_scaling(row) for row in self.spool.rows())

    def local_median(self, volume: int, half_width: int) -> Array:
        """Return each voxel's median intensity over the volumes within `half_width` of `volume`."""
        window = range(max(0, volume - half_width), min(self.n_volumes, volume + half_width + 1))
        block = np.ascontiguousarray(self.spool.block(window).T, dtype=np.float64)
        return self.apply_scaling(_median_of_sorted(np.sort(block)))


def collect_time_series(
    run: VolumeStream, moments: Moments, mask: Array, scratch: Path | None
) -> TimeSeries:
    """Copy the time series in a mask (i, j, k) to a spool, which the caller must close."""
    by_mean = np.argsort(moments.mean, kind="stable")
    by_mean = by_mean[moments.finite[by_mean]]
    bin_starts = np.arange(CARPET_BINS) * by_mean.size // CARPET_BINS
    # The order within a bin does not matter, and the order of the file is the fastest to gather.
    by_bin = np.concatenate([np.sort(voxels) for voxels in np.split(by_mean, bin_starts[1:])])
    sums_fit_int32 = _is_short_integer(run) and by_bin.size < CARPET_BINS * 2**15
    sum_dtype = np.int32 if sums_fit_int32 else np.float64
    bin_sums = np.empty((CARPET_BINS, len(run)))

    mask_voxels = np.flatnonzero(mask.ravel(order="F"))
    with ExitStack() as on_failure:
        spool = Spool((len(run), mask_voxels.size), run.dtype, scratch)
        on_failure.callback(spool.close)
        for t, volume in enumerate(run):
            spool.append(volume.take(mask_voxels))
            bin_sums[:, t] = np.add.reduceat(volume.take(by_bin), bin_starts, dtype=sum_dtype)
        on_failure.pop_all()
    return TimeSeries(spool, run.slope, run.intercept, z_scores(bin_sums * np.sign(run.slope)))


def z_scores(values: Array) -> Array:
    """Standardise along the last axis, giving 0 rather than NaN for a constant series."""
    centred = values - values.mean(axis=-1, keepdims=True)
    sd = centred.std(axis=-1, keepdims=True)
    # A smaller SD is rounding error.
    varies = sd > 1e-13 * np.abs(values).max(axis=-1, keepdims=True)
    return np.asarray(centred * varies / np.where(varies, sd, 1))


@dataclass(frozen=True)
class RobustStatistics:
    """Robust statistics (n_mask_voxels,) of intensity over time.

    `mad` is the unscaled median absolute deviation. `iqr_sd` estimates the SD from the
    interquartile range, and `noise_sd` from the differences between successive volumes, which a
    lasting step in the signal does not inflate.
    """

    median: Array
    mad: Array
    iqr_sd: Array
    noise_sd: Array


def compute_robust_statistics(series: TimeSeries) -> RobustStatistics:
    """Compute each mask voxel's median and spread, from at least two volumes."""
    statistics = []
    for chunk in series.spool.column_chunks(max(256, CHUNK_VALUES // series.n_volumes)):
        n_blocks = min(len(chunk), chunk.size // _BLOCK_VALUES + 1)
        for block in np.array_split(chunk, n_blocks):
            statistics.append(_order_statistics(block, negate=series.slope < 0))
    median, mad, iqr, median_difference = np.hstack(statistics).astype(float) * abs(series.slope)
    return RobustStatistics(
        median=median + series.intercept,
        mad=mad,
        iqr_sd=iqr / _IQR_PER_SD,
        noise_sd=median_difference / _MEDIAN_DIFFERENCE_PER_SD,
    )


def _order_statistics(stored: Array, negate: bool) -> list[Array]:
    """Return the median, MAD, IQR and median absolute difference of each row of (voxel, time).

    The first three come from one sort, where NumPy's functions would each partition the data.
    """
    # float32 sorts twice as fast, and is exact for 16-bit integers.
    values: Array = stored.astype(np.float32 if stored.itemsize <= 2 else np.float64, order="C")
    if negate:
        values *= -1
    n = values.shape[1]
    differences = np.abs(np.diff(values))
    differences.sort()
    values.sort()
    median = _median_of_sorted(values)
    iqr = values[:, 3 * (n - 1) // 4] - values[:, (n - 1) // 4]
    values -= median[:, None]
    lower_mad = _kth_smallest_magnitude(values, (n + 1) // 2)
    upper_mad = _kth_smallest_magnitude(values, n // 2 + 1)
    return [median, (lower_mad + upper_mad) / 2, iqr, _median_of_sorted(differences)]


def _kth_smallest_magnitude(sorted_rows: Array, k: int) -> Array:
    """Return the k-th smallest absolute value of each sorted row, counting from 1."""
    # The k values nearest to 0 are consecutive, so try every window of length k.
    window_starts = sorted_rows[:, : sorted_rows.shape[1] - k + 1]
    window_ends = sorted_rows[:, k - 1 :]
    return np.asarray(np.maximum(-window_starts, window_ends).min(axis=1))


def _median_of_sorted(sorted_rows: Array) -> Array:
    """Return the median of each sorted row."""
    n = sorted_rows.shape[1]
    return np.asarray((sorted_rows[:, (n - 1) // 2] + sorted_rows[:, n // 2]) / 2)


@dataclass(frozen=True)
class VolumeStatistics:
    """Statistics of each volume over the mask voxels.

    Attributes
    ----------
    global_signal, outlier_fraction : shape (n_volumes,)
        The mean intensity, and the fraction of outliers as AFNI's 3dToutcount defines them.
    squared_difference_mean, squared_difference_sd : shape (n_volumes - 1,)
        The mean and SD across voxels of ``(x[t] - x[t - 1]) ** 2``.
    slice_squared_difference : shape (k, n_volumes - 1)
        The same mean within each slice. NaN for a slice outside the mask.
    voxel_carpet : shape (up to CARPET_VOXELS, n_volumes)
        The z-scored time series of evenly spaced voxels.
    gcor
        The global correlation. None if no voxel varies.
    expected_dvars
        The RMS difference between successive volumes that is expected without artifacts, as an
        intensity (Nichols 2013). 0 if no voxel has a robust SD above 0.
    """

    global_signal: Array
    outlier_fraction: Array
    squared_difference_mean: Array
    squared_difference_sd: Array
    slice_squared_difference: Array
    voxel_carpet: Array
    gcor: float | None
    expected_dvars: float


def compute_volume_statistics(
    series: TimeSeries, moments: Moments, mask: Array, robust: RobustStatistics
) -> VolumeStatistics:
    """Summarise each volume over the mask (i, j, k) of `series`, in one pass through the spool."""
    n_volumes, n_slices = series.n_volumes, mask.shape[2]
    flat_mask = mask.ravel(order="F")
    mean, variance = moments.mean[flat_mask], moments.variance[flat_mask]
    n_voxels, varies = mean.size, variance > 0
    safe_variance = np.where(varies, variance, 1)
    # GCOR equals the variance over time of the mean z-score, so no correlation matrix is needed.
    mean_z_weights = varies / np.sqrt(safe_variance) / max(varies.sum(), 1)
    outlier_limit = _outlier_limit(robust.mad, n_volumes)
    slice_sizes = flat_mask.reshape(n_slices, -1).sum(axis=1)
    in_mask = slice_sizes > 0
    slice_starts = (np.cumsum(slice_sizes) - slice_sizes)[in_mask]
    carpet_voxels = np.unique(np.linspace(0, n_voxels - 1, CARPET_VOXELS).astype(int))

    global_signal, outlier_fraction, mean_z, squares_sd = np.zeros((4, n_volumes))
    slice_sums = np.full((n_slices, n_volumes), np.nan)
    carpet = np.empty((carpet_voxels.size, n_volumes))
    first = previous = next(iter(series))
    for t, values in enumerate(series):
        global_signal[t] = values.mean()
        mean_z[t] = (values - mean) @ mean_z_weights
        outliers = np.abs(values - robust.median) > outlier_limit
        outlier_fraction[t] = np.count_nonzero(outliers) / n_voxels
        carpet[:, t] = values[carpet_voxels]

        squares = np.square(values - previous)
        slice_sums[in_mask, t] = np.add.reduceat(squares, slice_starts)
        # The squares are scaled to at most 1, so that squaring them again cannot overflow.
        largest = squares.max() or 1
        squares -= slice_sums[in_mask, t].sum() / n_voxels
        squares *= 1 / largest
        squares_sd[t] = np.sqrt(squares @ squares / n_voxels) * largest
        previous = values

    # This equals 2 * (1 - lag-1 autocorrelation), from sums that are already known.
    end_terms = (first - mean) ** 2 + (previous - mean) ** 2
    ar1_factor = (moments.sum_squared_differences[flat_mask] + end_terms) / (
        n_volumes * safe_variance
    )
    difference_sd = (np.sqrt(ar1_factor) * robust.iqr_sd)[robust.iqr_sd > 0]
    return VolumeStatistics(
        global_signal=global_signal,
        outlier_fraction=outlier_fraction,
        squared_difference_mean=slice_sums[in_mask, 1:].sum(axis=0) / n_voxels,
        squared_difference_sd=squares_sd[1:],
        slice_squared_difference=slice_sums[:, 1:] / np.maximum(slice_sizes, 1)[:, None],
        voxel_carpet=z_scores(carpet),
        gcor=float(np.mean(mean_z**2)) if varies.any() else None,
        expected_dvars=float(difference_sd.mean()) if difference_sd.size else 0.0,
    )


def _outlier_limit(mad: Array, n_volumes: int) -> Array:
    """Return how far from its median each voxel must be to be an outlier, as in 3dToutcount."""
    limit = -special.ndtri(_OUTLIER_PROBABILITY / n_volumes) * np.sqrt(np.pi / 2) * mad
    # A voxel with a MAD of 0 is never an outlier.
    return np.where(limit == 0, np.inf, limit)


def measure_tsnr(mean: Array, variance: Array, mask: Array) -> PartialResult:
    """Compute the temporal SNR (i, j, k), and its median over the mask voxels that vary.

    It is the temporal mean over the temporal SD, and 0 where a voxel is constant.
    """
    varies = variance > 0
    tsnr = mean * varies / np.sqrt(np.where(varies, variance, 1))
    in_mask = tsnr[varies & mask]
    return PartialResult(
        metrics=Metrics(tsnr=float(np.median(in_mask)) if in_mask.size else None),
        maps={"variance": variance, "tsnr": tsnr},
    )


def measure_ssd(statistics: VolumeStatistics, sum_squared_differences: Array) -> PartialResult:
    """Compute the scaled squared difference (SSD) of Williams and Lindner (2020).

    SSD is the squared difference between successive volumes, scaled to a mean of 1 in the mask.
    `sum_squared_differences` (i, j, k) is from `Moments`.
    """
    scale = float(statistics.squared_difference_mean.mean())
    metrics = Metrics(mean_squared_difference=scale)
    if scale == 0:
        return PartialResult(metrics=metrics)
    return PartialResult(
        metrics=metrics,
        maps={"ssd": sum_squared_differences / scale},
        series={
            "ssd_mean": prepend_nan(statistics.squared_difference_mean / scale),
            "ssd_variance": prepend_nan((statistics.squared_difference_sd / scale) ** 2),
        },
        profiles={"slice_ssd": statistics.slice_squared_difference / scale},
    )


def measure_dvars(statistics: VolumeStatistics, median_intensity: float) -> PartialResult:
    """Compute DVARS and standardised DVARS, given the median of the mean image in the mask."""
    rms_difference = np.sqrt(statistics.squared_difference_mean)
    if not rms_difference.any():
        return PartialResult()
    series, dvars_nstd, dvars_std = {}, None, None
    if median_intensity > 0:
        dvars = rms_difference * _DVARS_MEDIAN_INTENSITY / median_intensity
        series["dvars"] = prepend_nan(dvars)
        dvars_nstd = float(dvars.mean())
    if statistics.expected_dvars > 0 and statistics.global_signal.size >= MIN_VOLUMES:
        standardised = rms_difference / statistics.expected_dvars
        series["std_dvars"] = prepend_nan(standardised)
        dvars_std = float(standardised.mean())
    return PartialResult(
        metrics=Metrics(dvars_nstd=dvars_nstd, dvars_std=dvars_std),
        if_unavailable={"dvars_nstd": "the median in the mask is not positive"},
        series=series,
    )


def prepend_nan(differences: Array) -> Array:
    """Give a series of differences between successive volumes a NaN for the first volume."""
    return np.append(np.nan, differences)
