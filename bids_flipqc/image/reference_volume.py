"""Compute the 3D reference volume that represents a scan in registration."""

import hashlib
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from isal import isal_zlib

from bids_flipqc.arrays import Array
from bids_flipqc.image.header import Geometry
from bids_flipqc.image.masks import clip_level
from bids_flipqc.image.scan import Scan
from bids_flipqc.image.volume import BandedMatrix, Volume, resampling_matrices

# Finer images are downsampled to this many voxels along the longest edge of the field of view,
# which is about 1.5 mm for a human head. It is a count so that it suits any species.
MAX_MATRIX_SIZE = 176
# Downsampling an axis by less than this factor would blur it and save little time.
_MIN_DOWNSAMPLING_FACTOR = 1.1
# These bound the time and memory that the reference volume of a series takes.
_MAX_CANDIDATES = 15
_MAX_CANDIDATE_BYTES = 96 * 2**20
_SLAB_VOXELS = 2**20
# A larger magnitude could make a sum of float32 values overflow, so it is treated like infinity.
_MAX_MAGNITUDE = 1e36
# A sampled slice keeps at least this many pixels along each edge.
_SLICE_MATRIX_SIZE = 56
# The matrix size at which the background level is estimated.
_BACKGROUND_MATRIX_SIZE = 48
# At usual repetition times, the magnetisation reaches its steady state by the fifth volume.
_NON_STEADY_STATE_VOLUMES = 4
# Relative to the brightest volume, diffusion-weighted volumes are darker than this, whereas the
# steady-state volumes of a BOLD run are brighter.
_MAX_WEIGHTED_BRIGHTNESS = 0.62
# Relative to the brightest volume, a b=0 volume is at least this bright.
_MIN_B0_BRIGHTNESS = 0.85

# A prime near 2**32 divided by the golden ratio, a usual multiplier for mixing the bits of a word.
_HASH_MULTIPLIER = np.uint32(0x9E3779B1)
# Voxels are hashed in chunks that fit in the CPU cache.
_HASH_CHUNK_VOXELS = 2**16
_HASH_SLAB_SLICES = 16


@dataclass(frozen=True, kw_only=True)
class VoxelDigest:
    """Hashes of an image's intensities, independent of its affine, data type and compression.

    `values` ignores the order of the voxels, so a flipped or transposed copy has the same. `order`,
    the CRC-32 of the intensities in file order, tells such copies apart.
    """

    values: str
    order: int


class Digester:
    """Compute a scan's `VoxelDigest` incrementally, in the manner of `hashlib`."""

    def __init__(self, scan: Scan) -> None:
        self._scan = scan
        self._crc = 0
        # Sums do not depend on the order of the voxels.
        self._sum_of_bits = 0
        self._sum_of_mixed_bits = 0

    def update(self, stored: Array) -> None:
        """Add the next slab (i, j, n_slices) of stored (unscaled) values, in file order."""
        slope, intercept = self._scan.slope, self._scan.intercept
        flat = stored.ravel(order="F")
        for start in range(0, flat.size, _HASH_CHUNK_VOXELS):
            values = flat[start : start + _HASH_CHUNK_VOXELS]
            with np.errstate(all="ignore"):
                if (slope, intercept) != (1, 0):
                    values = values * np.float64(slope) + intercept
                # Adding 0 turns -0.0 into 0.0, so that equal values have equal bits.
                bits = np.add(values, 0, dtype=np.float32, casting="unsafe").view(np.uint32)
            self._crc = isal_zlib.crc32(bits.data, self._crc)
            self._sum_of_bits += int(bits.sum(dtype=np.uint32))
            bits ^= bits >> 15
            bits *= _HASH_MULTIPLIER
            bits ^= bits >> 13
            self._sum_of_mixed_bits += int(bits.sum(dtype=np.uint64))

    def digest(self) -> VoxelDigest:
        """Return the digest of the voxels that have been added."""
        summary = (
            sorted(self._scan.shape),
            self._scan.n_volumes,
            self._sum_of_bits % 2**32,
            self._sum_of_mixed_bits,
        )
        values = hashlib.sha256(repr(summary).encode()).hexdigest()[:24]
        return VoxelDigest(values=values, order=self._crc)


def sampled_volumes(scan: Scan) -> list[int]:
    """Return the first, middle and last volume indices, which a series' stored digest covers.

    Only a few are hashed, to save time. A match is then confirmed with `whole_digest`.
    """
    return sorted({0, scan.n_volumes // 2, scan.n_volumes - 1})


def whole_digest(scan: Scan) -> VoxelDigest:
    """Hash every volume of a scan, in one pass."""
    digester = Digester(scan)
    for _, _, slab in scan.stored_slabs(_HASH_SLAB_SLICES):
        digester.update(slab)
    return digester.digest()


@dataclass(frozen=True)
class ReferenceVolume:
    """The 3D volume that represents a scan in registration.

    `volume` is float32, in RAS order and in the scan's world, and is downsampled if the scan is
    finer than registration needs. The scan's intensities are ``volume.data * peak + floor``, where
    `peak` is the largest absolute one and `floor` a constant background offset, usually 0. Voxels
    that were NaN or infinite are 0. `geometry` is that of the original scan.

    `slices` has, for each stored axis, every slice along it (n, height, width) in the scan's
    intensities, with pixels skipped but nothing smoothed.
    """

    volume: Volume
    geometry: Geometry
    non_finite_fraction: float = 0.0
    peak: float = 1.0
    floor: float = 0.0
    digest: VoxelDigest | None = None
    slices: tuple[Array, ...] = ()


def reference_volume(
    scan: Scan, allowed: Sequence[int] | None = None, digest: bool = False
) -> ReferenceVolume:
    """Compute the reference volume of a 3D image or a 4D series, in at most one pass.

    For a series, it is the mean of the one of `candidate_volumes` that is closest to the voxelwise
    median and of those that resemble it. Volumes with motion or artifacts are thereby left out, and
    no motion correction is needed. With `digest`, the `sampled_volumes` are hashed too.
    """
    downsampler = _Downsampler(scan)
    digester = Digester(scan) if digest else None
    sampler = _SliceSampler(scan)
    if scan.n_volumes == 1:
        data = _read_single_volume(scan, downsampler, digester, sampler)
    else:
        data = _average_series(scan, allowed, downsampler, digester)
        candidates = scan.take(candidate_volumes(scan, allowed))
        for volume in candidates:
            sampler.add(volume, 0, 1 / len(candidates))
    return replace(_normalise(scan, data, downsampler, digester), slices=sampler.slices())


def mean_volume(scan: Scan, volumes: Sequence[int]) -> ReferenceVolume:
    """Compute the plain mean of some volumes, in which diffusion directions average out.

    The indices must be in ascending order.
    """
    downsampler = _Downsampler(scan)
    total = sum(downsampler.in_plane(each) / len(volumes) for each in scan.chosen_volumes(volumes))
    return _normalise(scan, downsampler.through_plane(np.asarray(total)), downsampler, None)


def _normalise(
    scan: Scan, data: Array, downsampler: "_Downsampler", digester: Digester | None
) -> ReferenceVolume:
    """Make a reference volume from downsampled float32 stored values (k, j, i), reusing them."""
    extremes = np.array([data.min(), data.max()], dtype=float)
    peak = float(np.abs(extremes * scan.slope + scan.intercept).max()) or 1.0
    # The arithmetic is in float64, but in place, as a copy would take longer than the arithmetic.
    data *= np.float64(scan.slope / peak)
    if scan.intercept:
        data += np.float64(scan.intercept / peak)
    volume = Volume(data.T, scan.affine @ downsampler.new_to_old).canonical()
    offset = _background_offset(volume)
    if offset != 0:
        volume = volume.with_data(volume.data - np.float32(offset))
    return ReferenceVolume(
        volume=volume,
        geometry=scan.geometry,
        non_finite_fraction=downsampler.n_non_finite / downsampler.n_voxels_read,
        peak=peak,
        floor=offset * peak,
        digest=None if digester is None else digester.digest(),
    )


def candidate_volumes(scan: Scan, allowed: Sequence[int] | None = None) -> list[int]:
    """Return up to 15 evenly spaced indices from `allowed`; fewer if the volumes are very large.

    By default all but the first four are allowed, as those may precede the steady state. A short
    series loses at most a quarter of its volumes.
    """
    if allowed is None:
        allowed = range(min(_NON_STEADY_STATE_VOLUMES, scan.n_volumes // 4), scan.n_volumes)
    volume_bytes = math.prod(scan.shape) * scan.dtype.itemsize
    count = min(len(allowed), _MAX_CANDIDATES, max(1, _MAX_CANDIDATE_BYTES // volume_bytes))
    return [allowed[int((n + 0.5) * len(allowed) / count)] for n in range(count)]


def b0_volumes_by_brightness(scan: Scan) -> list[int] | None:
    """Find the b=0 volumes of a diffusion series by their brightness, without b-values.

    Returns None unless at least 30% of the volumes are much darker than the brightest.
    """
    if scan.n_volumes == 1:
        return None
    # If this is no diffusion series, `reference_volume` then needs no second pass.
    scan.retain(candidate_volumes(scan))
    with np.errstate(all="ignore"):
        mean_squares = [
            np.square(np.nan_to_num(volume[::2, ::2], posinf=0, neginf=0), dtype=float).mean()
            for volume in scan.stored_volumes()
        ]
    # The RMS intensity follows the tissue signal, whereas the mean would follow the noise floor.
    brightness = np.sqrt(np.nan_to_num(mean_squares, posinf=0))
    brightest = brightness.max()
    if np.quantile(brightness, 0.3, method="lower") >= _MAX_WEIGHTED_BRIGHTNESS * brightest:
        return None
    return [int(index) for index in np.flatnonzero(brightness >= _MIN_B0_BRIGHTNESS * brightest)]


class _Downsampler:
    """Downsample a scan in-plane as its slabs are read, so that it is never held at full size.

    The results are indexed (k, j, i), which is the order of the voxels in the file.
    """

    def __init__(self, scan: Scan) -> None:
        voxel_size_mm = np.linalg.norm(scan.affine[:3, :3], axis=0)
        factors = (voxel_size_mm * scan.shape).max() / MAX_MATRIX_SIZE / voxel_size_mm
        self._is_downsampled = factors > _MIN_DOWNSAMPLING_FACTOR
        steps = np.where(self._is_downsampled, factors, 1.0)
        antialias_fwhm_voxels = np.sqrt(steps**2 - 1)
        matrices, self.new_to_old = resampling_matrices(scan.shape, steps, antialias_fwhm_voxels)
        self._resamplers = [BandedMatrix(matrix, 2 - axis) for axis, matrix in enumerate(matrices)]
        self.n_voxels_read = 0
        self.n_non_finite = 0

    def in_plane(self, slab: Array) -> Array:
        """Set the non-finite voxels of an (i, j, k) slab to 0, and downsample it along j and i."""
        with np.errstate(over="ignore", invalid="ignore"):
            data = slab.T.astype(np.float32)
        self.n_voxels_read += data.size
        if slab.dtype.kind == "f":
            non_finite = ~(np.abs(data) < _MAX_MAGNITUDE)
            self.n_non_finite += int(np.count_nonzero(non_finite))
            data[non_finite] = 0
        for axis in (1, 0):
            if self._is_downsampled[axis]:
                data = self._resamplers[axis](data)
        return data

    def through_plane(self, data: Array) -> Array:
        """Downsample a whole (k, j, i) volume along k."""
        return self._resamplers[2](data) if self._is_downsampled[2] else data


class _SliceSampler:
    """Collect `ReferenceVolume.slices` as the slabs are read."""

    def __init__(self, scan: Scan) -> None:
        self._scan = scan
        skips = [max(1, length // _SLICE_MATRIX_SIZE) for length in scan.shape]
        self._steps = np.where(np.eye(3), 1, skips)
        self._sums = [np.zeros(-(-np.array(scan.shape) // each), "f4", "F") for each in self._steps]

    def add(self, slab: Array, first_slice: int, weight: float = 1.0) -> None:
        """Add stored values (i, j, n_slices) that begin at an index along k."""
        for total, (step_i, step_j, step_k) in zip(self._sums, self._steps, strict=True):
            kept = slab[::step_i, ::step_j, -first_slice % step_k :: step_k]
            start = math.ceil(first_slice / step_k)
            with np.errstate(over="ignore", invalid="ignore"):
                total[:, :, start : start + kept.shape[2]] += kept * np.float32(weight)

    def slices(self) -> tuple[Array, ...]:
        """Return the slices along each axis, scaled, and with 0 for NaN and infinity."""
        for total in self._sums:
            with np.errstate(over="ignore", invalid="ignore"):
                total *= self._scan.slope
                total += self._scan.intercept
            total[~(np.abs(total) < _MAX_MAGNITUDE)] = 0
        return tuple(np.moveaxis(total.T, 2 - axis, 0) for axis, total in enumerate(self._sums))


def _read_single_volume(
    scan: Scan, downsampler: _Downsampler, digester: Digester | None, sampler: _SliceSampler
) -> Array:
    """Return the downsampled stored values of a 3D scan, indexed (k, j, i)."""
    slices_per_slab = max(1, _SLAB_VOXELS // (scan.shape[0] * scan.shape[1]))
    slabs = []
    for _, first_slice, slab in scan.stored_slabs(slices_per_slab):
        sampler.add(slab, first_slice)
        slabs.append(downsampler.in_plane(slab))
        if digester is not None:
            digester.update(slab)
    return downsampler.through_plane(np.concatenate(slabs))


def _average_series(
    scan: Scan, allowed: Sequence[int] | None, downsampler: _Downsampler, digester: Digester | None
) -> Array:
    """Return the robust mean of a series' downsampled candidate volumes, indexed (k, j, i)."""
    if digester is not None:
        scan.retain(sampled_volumes(scan))
    candidates = scan.take(candidate_volumes(scan, allowed))
    if digester is not None:
        for volume in scan.take(sampled_volumes(scan)):
            digester.update(volume)
    return _robust_mean(
        [downsampler.through_plane(downsampler.in_plane(volume)) for volume in candidates]
    )


def _robust_mean(volumes: list[Array]) -> Array:
    """Average the volume that is closest to the voxelwise median with those that resemble it."""
    mean = _mean(volumes)
    tissue = np.flatnonzero(mean >= clip_level(mean))
    if tissue.size == 0:
        return mean
    samples = np.empty((len(volumes), tissue.size))
    for index, volume in enumerate(volumes):
        samples[index] = volume.ravel()[tissue]
    if len(volumes) < 3:
        # Two volumes have no majority. The darker one may be empty or diffusion-weighted.
        return volumes[int(samples.mean(axis=1).argmax())]
    # np.median copies its input, so working in chunks limits the peak memory.
    chunks = np.array_split(samples, min(8, tissue.size), axis=1)
    median = np.concatenate([np.median(chunk, axis=0) for chunk in chunks])
    most_typical = samples[np.argmin([np.abs(sample - median).mean() for sample in samples])]
    distances = np.array([np.abs(sample - most_typical).mean() for sample in samples])
    # The distance to the nearest other volume estimates the noise level. The second limit applies
    # when even that volume differs by more than noise.
    max_distance = min(1.5 * np.sort(distances)[1], 0.25 * np.abs(most_typical).mean())
    return _mean([volumes[index] for index in np.flatnonzero(distances <= max_distance)])


def _mean(volumes: list[Array]) -> Array:
    """Return the voxelwise mean without stacking the volumes, which would double the memory."""
    return np.asarray(sum(volumes) / len(volumes))


def _background_offset(volume: Volume) -> float:
    """Return the intensity of a uniform background that lies far from 0, and otherwise 0."""
    values = volume.coarse(_BACKGROUND_MATRIX_SIZE).data
    minimum, background, bright = np.quantile(values, [0.001, 0.1, 0.99])
    intensity_range = bright - background
    is_uniform = np.mean(np.abs(values - background) < 0.05 * intensity_range) > 0.2
    # The grey background of an MP2RAGE image is not an offset, because CSF is darker than it.
    is_darkest = minimum > background - 0.2 * intensity_range
    is_far_from_zero = abs(background) > 0.1 * intensity_range
    return float(background) if is_uniform and is_darkest and is_far_from_zero else 0.0
