"""Writing NIfTI files a volume at a time."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from isal import isal_zlib

from bids_flipqc.arrays import Array
from bids_flipqc.exits import Exit, RefusalError
from bids_flipqc.files import atomic_writer
from bids_flipqc.image.header import Geometry

_GZIP_WINDOW = 31


def refuse_existing(*paths: Path) -> None:
    """A link counts, even one that leads nowhere."""
    for path in paths:
        if os.path.lexists(path):
            raise RefusalError(
                Exit.CANNOT_CREATE, f"{path}: exists already, and is not overwritten"
            )


def write_chunks(path: Path, chunks: Iterable[bytes]) -> None:
    """Write atomically, as gzip if the name ends in `.gz`."""
    with atomic_writer(path) as stream:
        if not path.name.lower().endswith(".gz"):
            stream.writelines(chunks)
            return
        compressor = isal_zlib.compressobj(1, wbits=_GZIP_WINDOW)
        stream.writelines(compressor.compress(chunk) for chunk in chunks)
        stream.write(compressor.flush())


def set_forms(header: Any, affine: Array, code: int) -> None:
    """Store an affine in both forms, or in the sform alone if a qform cannot hold its shear."""
    header.set_sform(affine, code)
    header.set_qform(affine, code)
    if not np.allclose(
        header.get_qform(), affine, atol=1e-3 * np.abs(affine[:3, :3]).max(), rtol=1e-5
    ):
        header["qform_code"] = 0


def write_volumes(
    path: Path, volumes: Iterable[Array], shape: tuple[int, ...], geometry: Geometry, mask: bool
) -> None:
    """Write (i, j, k) volumes as float32, or as bytes for a mask."""
    header = nib.Nifti1Header() if max(shape) < 2**15 else nib.Nifti2Header()
    header.set_data_shape(shape)
    header.set_data_dtype(np.uint8 if mask else np.float32)
    header.set_xyzt_units("mm")
    # An output must not claim to know the sides when its source did not.
    set_forms(header, geometry.affine, int(geometry.oriented))
    header["vox_offset"] = header.single_vox_offset

    def chunks() -> Iterable[bytes]:
        yield header.binaryblock + bytes(4)
        for volume in volumes:
            with np.errstate(over="ignore"):
                content = volume.astype(header.get_data_dtype()).tobytes(order="F")
            yield content

    write_chunks(path, chunks())


def write_volume(path: Path, data: Array, geometry: Geometry) -> None:
    write_volumes(path, [data], data.shape, geometry, data.dtype == bool)
