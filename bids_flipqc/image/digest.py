"""A digest of an image's voxel values, whatever its header, type and compression."""

import hashlib
from dataclasses import dataclass

import numpy as np
from isal import isal_zlib

from bids_flipqc.arrays import Array
from bids_flipqc.image.scan import Scan

_MIXER = np.uint32(0x9E3779B1)
_CHUNK_VOXELS = 2**16


@dataclass(frozen=True, kw_only=True)
class VoxelDigest:
    """`values` is the same in any storage order; `order` tells those orders apart."""

    values: str
    order: int


class Digester:
    """Takes a scan's stored voxels in the file's order, as a hash takes bytes."""

    def __init__(self, scan: Scan) -> None:
        self._scan, self._plain, self._mixed, self._crc = scan, 0, 0, 0

    def update(self, stored: Array) -> None:
        flat, scan = stored.ravel(order="F"), self._scan
        for start in range(0, flat.size, _CHUNK_VOXELS):
            values = flat[start : start + _CHUNK_VOXELS]
            with np.errstate(all="ignore"):
                if (scan.slope, scan.intercept) != (1, 0):
                    values = values * np.float64(scan.slope) + scan.intercept
                # Adding 0 makes -0 the same as 0.
                bits = np.add(values, 0, dtype=np.float32, casting="unsafe").view(np.uint32)
            self._crc = isal_zlib.crc32(bits.data, self._crc)
            self._plain += int(bits.sum(dtype=np.uint32))
            bits ^= bits >> 15
            bits *= _MIXER
            bits ^= bits >> 13
            self._mixed += int(bits.sum(dtype=np.uint64))

    def digest(self) -> VoxelDigest:
        facts = sorted(self._scan.shape), self._scan.n_volumes, self._plain % 2**32, self._mixed
        values = hashlib.sha256(repr(facts).encode()).hexdigest()[:24]
        return VoxelDigest(values=values, order=self._crc)


def sampled_volumes(scan: Scan) -> list[int]:
    """Of a series, only these are digested at first; a match is then confirmed on all."""
    return sorted({0, scan.n_volumes // 2, scan.n_volumes - 1})


def whole_digest(scan: Scan) -> VoxelDigest:
    digester = Digester(scan)
    for *_, slab in scan.stored_slabs(16):
        digester.update(slab)
    return digester.digest()
