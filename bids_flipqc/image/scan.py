"""Streaming access to the voxels of an opened 3D or 4D image."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from bids_flipqc.arrays import Array
from bids_flipqc.catalogue import Code
from bids_flipqc.findings import Finding, InputError, explain
from bids_flipqc.image.header import Geometry
from bids_flipqc.image.spool import Spool, has_room

# These limits reject corrupt headers and admit any real scan: a 0.25 mm whole-head image has
# 0.8 billion voxels, and an hour of fast fMRI has 36,000 volumes.
MAX_VOXELS_PER_VOLUME = 2**30
MAX_VOXELS_PER_AXIS = 8192
MAX_VOLUMES = 100_000
MAX_VOXELS = 2**36
# A series up to this size is kept in memory after the first pass. A larger one is spooled to a
# scratch file, or read again for each pass.
CACHE_BYTES = 96 * 2**20


class Scan(ABC):
    """An opened image whose voxels are read in file order, a volume or a slab at a time.

    Use `bids_flipqc.image.reading.open_scan` to make one. `name` is what messages call it.

    The methods give *stored* values, to which the NIfTI scaling has not been applied: the
    intensity is ``stored * slope + intercept``. The arrays are indexed (i, j, k), have the real,
    native type `dtype`, and must not be modified. A *pass* is one read of the file from start to
    end. It also verifies the file's length and gzip CRC, and raises `InputError` if either is
    wrong. `sha256` is the hash of the file, after a pass over a scan opened with ``checksum=True``.
    """

    slope: float = 1.0
    intercept: float = 0.0
    repetition_time_s: float | None = None
    compressed: bool = False
    sha256: str | None = None
    geometry: Geometry

    def __init__(self, name: str, dimensions: tuple[int, ...], dtype: np.dtype[Any]) -> None:
        _check_dimensions(name, dimensions)
        if dtype.kind not in "buifc":
            template = "holds colours or records (data type {dtype}), not scalar intensities"
            why = explain("non_scalar_datatype", template, dtype=str(dtype))
            raise InputError(name, why)
        self.name = name
        n_i, n_j, n_k = (*dimensions, 1, 1)[:3]
        self.shape = (n_i, n_j, n_k)
        self.n_volumes = math.prod(dimensions[3:])
        self.dtype = as_real(np.empty(0, dtype)).dtype
        self.file_findings: list[Finding] = []
        self._indices_to_cache: set[int] = set()
        self._cache: dict[int, Array] = {}
        self._pass_completed = False
        self._spool: Spool | None = None

    @property
    def affine(self) -> Array:
        """The (4, 4) matrix from voxel indices to RAS+ millimetres."""
        return self.geometry.affine

    @property
    def findings(self) -> tuple[Finding, ...]:
        """All findings about the file and its header."""
        return (*self.file_findings, *self.geometry.findings)

    @abstractmethod
    def stored_slabs(self, depth: int) -> Iterator[tuple[int, int, Array]]:
        """Make one pass without the cache, and yield (volume index, first k index, slab).

        A slab (i, j, up to `depth`) holds consecutive slices.
        """

    def stored_volumes(self) -> Iterator[Array]:
        """Iterate over all volumes, from the cache or spool if possible and otherwise by a pass."""
        if self._is_cached(range(self.n_volumes)):
            yield from map(self._cached_volume, range(self.n_volumes))
            return
        for index, _, volume in self.stored_slabs(self.shape[2]):
            if self._fits_in_cache or index in self._indices_to_cache:
                self._cache[index] = volume
            # An interrupted pass may have spooled the first volumes already.
            if self._spool is not None and self._spool.filled == index:
                try:
                    self._spool.append(volume.T.reshape(-1))
                except OSError:
                    # Other jobs have filled the disk since the free space was checked.
                    self._close_spool()
            yield volume
        self._pass_completed = True

    def chosen_volumes(self, indices: Sequence[int]) -> Iterator[Array]:
        """Iterate over the volumes at ascending indices in at most one pass, retaining none."""
        if self._is_cached(indices):
            return map(self._cached_volume, indices)
        wanted = set(indices)
        return (volume for index, volume in enumerate(self.stored_volumes()) if index in wanted)

    def retain(self, indices: Iterable[int]) -> None:
        """Make the next pass cache some volumes, so that `take` needs no pass of its own."""
        self._indices_to_cache.update(indices)

    def take(self, indices: list[int]) -> list[Array]:
        """Return some volumes, in any order, after a complete pass has verified the file."""
        if not self._is_cached(indices):
            self.retain(indices)
            for _ in self.stored_volumes():
                pass
        return [self._cached_volume(index) for index in indices]

    @contextmanager
    def spooled(self, scratch: Path | None) -> Iterator[None]:
        """Within this context, decompress a large series only once, into a file in `scratch`.

        The context does nothing if the image is 3D, small or uncompressed, if there is too little
        disk space, or if it is nested in another for the same scan.
        """
        is_large_series = self.n_volumes > 1 and not self._fits_in_cache
        needs_spool = self._spool is None and self.compressed and is_large_series
        if not needs_spool or not has_room(scratch, self._size_bytes):
            yield
            return
        self._spool = Spool((self.n_volumes, math.prod(self.shape)), self.dtype, scratch)
        try:
            yield
        finally:
            self._close_spool()

    @property
    def _size_bytes(self) -> int:
        return math.prod(self.shape) * self.n_volumes * self.dtype.itemsize

    @property
    def _fits_in_cache(self) -> bool:
        return self._size_bytes <= CACHE_BYTES

    def _is_cached(self, indices: Iterable[int]) -> bool:
        """Return whether the file is verified and these volumes are in memory or in the spool."""
        fully_spooled = self._spool is not None and self._spool.filled == self.n_volumes
        return self._pass_completed and (fully_spooled or self._cache.keys() >= set(indices))

    def _cached_volume(self, index: int) -> Array:
        """Return a volume from memory, or else from the spool."""
        if self._spool is None or index in self._cache:
            return self._cache[index]
        return self._spool.row(index).reshape(self.shape[::-1]).T

    def _close_spool(self) -> None:
        if self._spool is not None:
            self._spool.close()
        self._spool = None


def is_binary(scan: Scan) -> bool:
    """Return whether a scan is a 3D image of 0 (or NaN) and one other value, as a mask is.

    Reading stops at the third value, which in any other image comes within a few slices.
    """
    if scan.n_volumes > 1:
        return False
    values = set()
    for _, _, slab in scan.stored_slabs(1):
        slab = np.nan_to_num(slab)
        low, high = slab.min(), slab.max()
        values |= {low, high}
        if len(values) > 2 or ((slab > low) & (slab < high)).any():
            return False
    return len(values) == 2 and any(v == 0 or v * scan.slope == -scan.intercept for v in values)


def as_real(voxels: Array) -> Array:
    """Convert voxels to real numbers in native byte order, taking the magnitude if complex."""
    if voxels.dtype.kind == "c":
        with np.errstate(all="ignore"):
            voxels = np.abs(voxels)
    if voxels.dtype.kind == "b":
        return voxels.astype(np.uint8)
    return voxels.astype(voxels.dtype.newbyteorder("="), copy=False)


def _check_dimensions(name: str, dimensions: tuple[int, ...]) -> None:
    """Raise `InputError` unless every dimension is positive and the size is within the limits."""
    if min(dimensions, default=0) < 1:
        why = explain("invalid_dimensions", "has the impossible shape {shape}", shape=dimensions)
        raise InputError(name, why)
    for count, limit, quantity in (
        (math.prod(dimensions[:3]), MAX_VOXELS_PER_VOLUME, "voxels per volume"),
        (max(dimensions[:3]), MAX_VOXELS_PER_AXIS, "voxels per axis"),
        (math.prod(dimensions[3:]), MAX_VOLUMES, "volumes"),
        (math.prod(dimensions), MAX_VOXELS, "voxels in total"),
    ):
        if count > limit:
            why = explain(
                "size_limit_exceeded",
                "has the shape {shape} in its header, over the limit of {limit:,} {quantity}",
                shape=dimensions,
                limit=limit,
                quantity=quantity,
            )
            raise InputError(name, why, Code.IMAGE_TOO_LARGE)
