"""A NIfTI file as it would be with one form for both, or with left and right exchanged."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from nibabel import orientations

from bids_flipqc.arrays import Array
from bids_flipqc.findings import InputError
from bids_flipqc.image.header import audit_geometry, stored_forms
from bids_flipqc.image.reading import NiftiScan
from bids_flipqc.image.writing import set_forms, write_chunks

# NIfTI's last code for a form, and the one for "aligned to something", which claims the least.
_LAST_CODE, _ALIGNED_CODE = 5, 2


class AlteredScan(NiftiScan):
    """`form`, "qform" or "sform", takes the place of the other. With `reverse`, the voxels run
    backwards along `axis`, the one nearest to left-right.

    It can be checked before it is written. Values, data type, scaling and extensions stay.
    """

    def __init__(self, path: Path, name: str, *, form: str | None, reverse: bool) -> None:
        super().__init__(path, name)
        if not self.geometry.oriented:
            raise InputError(name, "its header does not say which axis runs from left to right")
        self.header["vox_offset"] = self.offset
        if form:
            code = int(self.header[f"{form}_code"])
            affine = stored_forms(self.header)[form]
            set_forms(self.header, affine, code if code <= _LAST_CODE else _ALIGNED_CODE)
            self.geometry = audit_geometry(self.header, self.shape)
        left_right = np.flatnonzero(orientations.io_orientation(self.affine)[:, 0] == 0)
        self.axis = int(left_right[0]) if reverse else None

    def disk_slabs(self, depth: int) -> Iterator[tuple[int, int, Array]]:
        for index, _, stored in super().disk_slabs(self.shape[2]):
            volume = stored if self.axis is None else np.flip(stored, self.axis)
            for first in range(0, self.shape[2], depth):
                yield index, first, volume[:, :, first : first + depth]

    def write(self, target: Path) -> None:
        def chunks() -> Iterator[bytes]:
            with self.opened() as stream:
                extensions = stream.read(self.offset)[len(self.header.binaryblock) :]
            yield self.header.binaryblock + extensions
            for *_, volume in self.disk_slabs(self.shape[2]):
                yield volume.tobytes(order="F")

        write_chunks(target, chunks())
