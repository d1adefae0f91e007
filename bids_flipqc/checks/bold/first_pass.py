"""Stream a run one volume at a time, and screen each volume for faults of its stored values.

This first pass finds non-finite voxels, saturation, integer overflow, empty and duplicated
volumes, zeroed slices, and volumes acquired without excitation.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from isal import isal_zlib

from bids_flipqc.arrays import Array
from bids_flipqc.image.masks import clip_level
from bids_flipqc.image.scan import Scan

# Larger values count as infinite: their squares could overflow, and no scanner writes them.
_MAX_FINITE_VALUE = 1e100
# A volume's spatial SD is estimated from a sample of about this many voxels.
_SAMPLE_VOXELS = 8000

# The first values that overflow int8 and int16; and uint8, 12-bit data and uint16.
_SIGNED_LIMITS = (2**7, 2**15)
_UNSIGNED_LIMITS = (2**8, 2**12, 2**16)
# Fewer dark voxels than this among the brightest may be vessels rather than overflow.
_MIN_WRAPPED_VOXELS = 12

# Only volumes whose spatial SD is under this fraction of the run's are tested for pure noise.
_NOISE_CANDIDATE_SD_FRACTION = 0.7
# Thermal noise stays under half the brain's signal down to an SNR of 2.5.
_NOISE_MAX_SIGNAL_FRACTION = 0.5
# A volume that is merely dark keeps its anatomical edges, which correlate far above this.
_NOISE_MAX_EDGE_CORRELATION = 0.2
_MIN_TISSUE_VOXELS = 200


@dataclass(frozen=True, kw_only=True)
class VolumeStream:
    """The volumes of a run, which can be iterated over repeatedly without loading the whole run.

    Iterating gives each volume as a flat array in Fortran order, as stored (before NIfTI scaling),
    with 0 for non-finite values. `indices` holds the position of each in the file. `shape`,
    `affine` and the rest are as in `Scan`.
    """

    read_volumes: Callable[[Sequence[int]], Iterator[Array]]
    indices: tuple[int, ...]
    shape: tuple[int, int, int]
    affine: Array
    dtype: np.dtype[Any]
    slope: float
    intercept: float

    @classmethod
    def from_scan(cls, scan: Scan) -> "VolumeStream":
        """Return a stream of all the volumes of a scan."""
        return cls(
            read_volumes=scan.chosen_volumes,
            indices=tuple(range(scan.n_volumes)),
            shape=scan.shape,
            affine=scan.affine,
            dtype=scan.dtype,
            slope=scan.slope,
            intercept=scan.intercept,
        )

    @property
    def n_voxels(self) -> int:
        """The number of voxels in one volume."""
        return math.prod(self.shape)

    def __len__(self) -> int:
        return len(self.indices)

    def __iter__(self) -> Iterator[Array]:
        return (volume for volume, _ in self.with_non_finite_masks())

    def with_non_finite_masks(self) -> Iterator[tuple[Array, Array | None]]:
        """Yield each flat volume with a mask of its non-finite voxels, or None if it has none."""
        for stored in self.read_volumes(self.indices):
            volume, non_finite = stored.T.reshape(-1), None
            if volume.dtype.kind == "f":
                with np.errstate(invalid="ignore"):
                    if volume.itemsize <= 4:
                        finite = np.isfinite(volume)
                    else:
                        finite = np.abs(volume) < _MAX_FINITE_VALUE
                if not finite.all():
                    volume, non_finite = np.where(finite, volume, 0), ~finite
            yield volume, non_finite

    def select(self, indices: Sequence[int]) -> "VolumeStream":
        """Return a stream of the volumes at these positions in the file, given in rising order."""
        return replace(self, indices=tuple(indices))

    def read(self, index: int) -> Array:
        """Return the flat, unscaled volume at this position in the file."""
        [volume] = self.select([index])
        return volume

    def apply_scaling(self, stored: Array) -> Array:
        """Convert stored values to float64 intensities."""
        return stored.astype(np.float64) * self.slope + self.intercept

    def unflatten(self, flat: Array) -> Array:
        """Reshape a flat volume to (i, j, k)."""
        return flat.reshape(self.shape, order="F")


@dataclass(frozen=True, kw_only=True)
class FirstPass:
    """What the stored values of each volume show, before NIfTI scaling.

    The arrays have shape (n_volumes,), except that those of slices have (n_volumes, k).

    Attributes
    ----------
    finite : shape (n_voxels,)
        Whether a voxel is finite in every volume that is not empty.
    n_at_maximum, n_wrapped
        The numbers of voxels that share the highest intensity, and that overflowed an integer.
    empty, duplicate
        Whether every voxel has the same value, and otherwise whether an earlier volume is equal.
    spatial_sd
        The SD across a sample of voxels.
    """

    finite: Array
    n_at_maximum: Array
    n_wrapped: Array
    empty: Array
    duplicate: Array
    spatial_sd: Array
    max_magnitude: Array
    zero_slices: Array
    slice_means: Array

    def select(self, indices: Sequence[int]) -> "FirstPass":
        """Return the values of these volumes only."""
        rows = list(indices)
        return FirstPass(
            finite=self.finite,
            n_at_maximum=self.n_at_maximum[rows],
            n_wrapped=self.n_wrapped[rows],
            empty=self.empty[rows],
            duplicate=self.duplicate[rows],
            spatial_sd=self.spatial_sd[rows],
            max_magnitude=self.max_magnitude[rows],
            zero_slices=self.zero_slices[rows],
            slice_means=self.slice_means[rows],
        )


def screen_volumes(run: VolumeStream) -> FirstPass:
    """Read a run once, and describe the stored values of each volume."""
    n_volumes, n_slices = len(run), run.shape[2]
    finite = np.ones(run.n_voxels, dtype=bool)
    n_at_maximum, n_wrapped = np.zeros((2, n_volumes), dtype=int)
    empty, duplicate = np.zeros((2, n_volumes), dtype=bool)
    spatial_sd, max_magnitude = np.zeros((2, n_volumes))
    zero_slices = np.zeros((n_volumes, n_slices), dtype=bool)
    slice_means = np.zeros((n_volumes, n_slices))
    # The sample is random, because a regular grid could hit only air in every row.
    sample = np.unique(np.random.default_rng(0).integers(0, run.n_voxels, _SAMPLE_VOXELS))
    checksums = set()

    for t, (volume, non_finite) in enumerate(run.with_non_finite_masks()):
        slices = volume.reshape(n_slices, -1)
        slice_minima, slice_maxima = slices.min(axis=1), slices.max(axis=1)
        minimum, maximum = slice_minima.min(), slice_maxima.max()
        empty[t] = minimum == maximum
        zero_slices[t] = (slice_minima == 0) & (slice_maxima == 0)
        # A sample is enough. Its step is a prime, so that it does not follow the columns.
        slice_means[t] = slices[:, ::11].mean(axis=1, dtype=np.float64)
        max_magnitude[t] = max(-float(minimum), float(maximum))
        spatial_sd[t] = volume.take(sample).std(dtype=np.float64)

        brightest = maximum if run.slope > 0 else minimum
        n_at_maximum[t] = np.count_nonzero(volume == brightest)
        if run.slope > 0 and run.intercept == 0:
            n_wrapped[t] = count_wrapped_voxels(volume, float(minimum), float(maximum))

        # The SD guards against a collision of the 32-bit checksum.
        checksum = isal_zlib.crc32(np.ascontiguousarray(volume).data), spatial_sd[t]
        duplicate[t] = checksum in checksums and not empty[t]
        checksums.add(checksum)

        # A volume that is all NaN counts as empty, and must not exclude every voxel of the run.
        if non_finite is not None and not empty[t]:
            finite &= ~non_finite

    return FirstPass(
        finite=finite,
        n_at_maximum=n_at_maximum,
        n_wrapped=n_wrapped,
        empty=empty,
        duplicate=duplicate,
        spatial_sd=spatial_sd,
        max_magnitude=max_magnitude,
        zero_slices=zero_slices,
        slice_means=slice_means,
    )


def count_wrapped_voxels(volume: Array, minimum: float, maximum: float) -> int:
    """Estimate how many voxels overflowed an integer type and wrapped around to its lowest values.

    `volume` (n_voxels,) is in Fortran order, so that successive values are neighbours in space. The
    type is inferred from its extremes, because it may have been converted after it overflowed.
    """
    for limit in _SIGNED_LIMITS:
        if -limit <= minimum < -limit / 2 and 0.75 * limit < maximum < limit:
            return _count_signed_overflow(volume, limit)
    for limit in _UNSIGNED_LIMITS:
        if minimum >= 0 and 0.98 * limit < maximum < limit:
            return _count_unsigned_overflow(volume, limit)
    return 0


def _count_signed_overflow(volume: Array, limit: int) -> int:
    """Count strongly negative voxels, if they border on bright ones and are a minority."""
    very_negative = volume < -limit // 2
    n_very_negative = np.count_nonzero(very_negative)
    # Data that are truly signed, such as phase images, also have many mildly negative values.
    n_mildly_negative = np.count_nonzero(volume < -limit // 16) - n_very_negative
    borders = np.flatnonzero(very_negative[1:] != very_negative[:-1])
    neighbours = np.maximum(volume[borders], volume[borders + 1])
    if (
        n_mildly_negative < n_very_negative / 2
        and n_very_negative < volume.size / 2
        and np.median(neighbours) > limit / 2
    ):
        return int(n_very_negative + n_mildly_negative)
    return 0


def _count_unsigned_overflow(volume: Array, limit: int) -> int:
    """Count very dark voxels between two bright ones, if they outnumber moderately dark ones."""
    bright = volume > int(0.75 * limit)
    between_bright = volume[1:-1][bright[:-2] & bright[2:]] / limit
    n_very_dark = int(np.sum((between_bright > 0) & (between_bright < 0.25)))
    # Without overflow, moderately dark voxels are the commoner kind.
    n_moderately_dark = int(np.sum((between_bright >= 0.25) & (between_bright < 0.6)))
    return n_very_dark if n_very_dark >= max(_MIN_WRAPPED_VOXELS, 2 * n_moderately_dark) else 0


def find_noise_volumes(run: VolumeStream, first_pass: FirstPass) -> tuple[int, ...]:
    """Find the volumes of a whole run without excitation, such as those appended for NORDIC.

    Such a volume is dark where the head is, and shows none of its anatomy.
    """
    typical_sd = np.quantile(first_pass.spatial_sd, 0.75, method="lower")
    low_contrast = first_pass.spatial_sd < _NOISE_CANDIDATE_SD_FRACTION * typical_sd
    is_candidate = low_contrast & ~first_pass.empty
    if not is_candidate.any():
        return ()
    # The reference is close in time to the first candidate, so that the head has moved little.
    normal = np.flatnonzero(~low_contrast & ~first_pass.empty)
    earlier = normal[normal < is_candidate.argmax()]
    reference = run.apply_scaling(run.read(int(earlier[-1] if earlier.size else normal[0])))
    tissue = reference > clip_level(reference)
    candidates = run.select(np.flatnonzero(is_candidate).tolist())
    return tuple(
        index
        for index, volume in zip(candidates.indices, candidates, strict=True)
        if _is_pure_noise(run.apply_scaling(volume), reference, tissue, run.shape[0])
    )


def _is_pure_noise(volume: Array, reference: Array, tissue: Array, row_length: int) -> bool:
    """Return whether a flat volume is dark in the tissue and lacks the reference's edges."""
    if tissue.sum() < _MIN_TISSUE_VOXELS:
        return False
    if volume[tissue].mean() > _NOISE_MAX_SIGNAL_FRACTION * reference[tissue].mean():
        return False
    # Zeros are left out, because a mask applied by the scanner gives both volumes the same edge.
    # A volume that has lost most of its slices is then still recognised by the remaining ones.
    usable = tissue & (volume != 0)
    differences = []
    for lag in (2, 2 * row_length):  # Two voxels apart along i, then along j.
        both_usable = usable[lag:] & usable[:-lag]
        differences.append(
            [(image[lag:] - image[:-lag])[both_usable] for image in (volume, reference)]
        )
    edges, reference_edges = np.hstack(differences)
    if edges.size < _MIN_TISSUE_VOXELS:
        return False
    norms = np.linalg.norm(edges) * np.linalg.norm(reference_edges)
    return bool(edges @ reference_edges < _NOISE_MAX_EDGE_CORRELATION * norms)
