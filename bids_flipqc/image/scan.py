"""An opened image whose voxels are read in order, a volume or a slab at a time."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from bids_flipqc.arrays import Array
from bids_flipqc.catalogue import Code
from bids_flipqc.findings import Finding, InputError
from bids_flipqc.image.header import Geometry
from bids_flipqc.image.spool import Spool, has_room

# A 0.25 mm whole-head scan has 0.8 billion voxels; an hour of fast fMRI has 36,000 volumes.
MAX_VOXELS_PER_VOLUME = 2**30
MAX_VOXELS_PER_SIDE = 8192
MAX_VOLUMES = 100_000
MAX_VOXELS = 2**36
# A series this small is inflated once and kept; a larger one is spooled or read again.
CACHE_BYTES = 96 * 2**20


class Scan(ABC):
    """Header facts, and streaming access to the voxels.

    Voxels come as stored: a true value is `stored * slope + intercept`. Arrays are (i, j, k),
    in native byte order, and must not be written to. A pass that runs to its end has verified
    the file's checksum, and raises `InputError` otherwise. `sha256` is that of the file's bytes,
    after such a pass over a scan that was opened with `checksum`.
    """

    slope: float = 1.0
    intercept: float = 0.0
    repetition_time_s: float | None = None
    compressed: bool = False
    sha256: str | None = None
    geometry: Geometry

    def __init__(self, name: str, dimensions: tuple[int, ...], dtype: np.dtype[Any]) -> None:
        self.name = name
        i, j, k = (*dimensions, 1, 1)[:3]
        self.shape = (i, j, k)
        self.n_volumes = math.prod(dimensions[3:])
        _check_size(name, dimensions)
        if dtype.kind not in "buifc":
            raise InputError(name, "holds colours or records, not intensities")
        self.dtype = as_real(np.empty(0, dtype)).dtype
        self.file_findings: list[Finding] = []
        self._wanted: set[int] = set()
        self._kept: dict[int, Array] = {}
        self._verified = False
        self._spool: Spool | None = None

    @property
    def affine(self) -> Array:
        return self.geometry.affine

    @property
    def findings(self) -> tuple[Finding, ...]:
        return (*self.file_findings, *self.geometry.findings)

    @abstractmethod
    def stored_slabs(self, depth: int) -> Iterator[tuple[int, int, Array]]:
        """One pass, as (volume, first slice, up to `depth` slices)."""

    @contextmanager
    def spooled(self, scratch: Path | None) -> Iterator[None]:
        """Within this, a large series is inflated once, into a nameless file in `scratch`.

        Without room there, it is inflated for each pass. It may be entered again from within.
        """
        if self._spool or not self.compressed or self._small or not has_room(scratch, self._bytes):
            yield
            return
        self._spool = Spool((self.n_volumes, math.prod(self.shape)), self.dtype, scratch)
        try:
            yield
        finally:
            self._drop_spool()

    def stored_volumes(self) -> Iterator[Array]:
        """One pass over all volumes."""
        if self._at_hand(range(self.n_volumes)):
            yield from map(self._volume, range(self.n_volumes))
            return
        for index, _, volume in self.stored_slabs(self.shape[2]):
            if self._small or index in self._wanted:
                self._kept[index] = volume
            if self._spool and self._spool.filled == index:
                try:
                    self._spool.append(volume.T.reshape(-1))
                except OSError:
                    # Other jobs have filled the disk since.
                    self._drop_spool()
            yield volume
        self._verified = True

    def chosen_volumes(self, indices: Sequence[int]) -> Iterator[Array]:
        """One pass that gives only these volumes. Their numbers must rise."""
        if self._at_hand(indices):
            return map(self._volume, indices)
        wanted = set(indices)
        return (each for index, each in enumerate(self.stored_volumes()) if index in wanted)

    def retain(self, indices: Iterable[int]) -> None:
        """Have the next pass keep these volumes, so that `take` needs no pass of its own."""
        self._wanted.update(indices)

    def take(self, indices: list[int]) -> list[Array]:
        """The stored volumes with these numbers, from a file that was read to its end."""
        if not self._at_hand(indices):
            self.retain(indices)
            for _ in self.stored_volumes():
                pass
        return [self._volume(index) for index in indices]

    @property
    def _bytes(self) -> int:
        return math.prod(self.shape) * self.n_volumes * self.dtype.itemsize

    @property
    def _small(self) -> bool:
        return self._bytes <= CACHE_BYTES

    def _at_hand(self, indices: Iterable[int]) -> bool:
        spooled = self._spool is not None and self._spool.filled == self.n_volumes
        return self._verified and (spooled or self._kept.keys() >= set(indices))

    def _volume(self, index: int) -> Array:
        if self._spool is None or index in self._kept:
            return self._kept[index]
        return self._spool.row(index).reshape(self.shape[::-1]).T

    def _drop_spool(self) -> None:
        if self._spool:
            self._spool.close()
        self._spool = None


def as_real(voxels: Array) -> Array:
    """Real numbers in native byte order; the magnitude of complex ones."""
    if voxels.dtype.kind == "c":
        with np.errstate(all="ignore"):
            voxels = np.abs(voxels)
    if voxels.dtype.kind == "b":
        return voxels.astype(np.uint8)
    return voxels.astype(voxels.dtype.newbyteorder("="), copy=False)


def _check_size(name: str, dimensions: tuple[int, ...]) -> None:
    claimed = " x ".join(map(str, dimensions))
    if min(dimensions, default=0) < 1:
        raise InputError(name, f"has impossible dimensions ({claimed})")
    for count, limit, what in (
        (math.prod(dimensions[:3]), MAX_VOXELS_PER_VOLUME, "voxels a volume"),
        (max(dimensions[:3]), MAX_VOXELS_PER_SIDE, "voxels a side"),
        (math.prod(dimensions[3:]), MAX_VOLUMES, "volumes"),
        (math.prod(dimensions), MAX_VOXELS, "voxels in all"),
    ):
        if count > limit:
            cause = f"the header claims {claimed} voxels, over the limit of {limit:,} {what}"
            raise InputError(name, cause, Code.IMAGE_TOO_LARGE)
