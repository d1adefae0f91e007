"""Write NIfTI files one volume at a time: derivatives, and corrected copies of inputs."""

import os
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

import nibabel as nib
import numpy as np
from isal import isal_zlib
from nibabel import orientations

from bids_flipqc.arrays import Array
from bids_flipqc.exits import Exit, FatalError
from bids_flipqc.files import atomic_writer
from bids_flipqc.findings import InputError, explain
from bids_flipqc.image.header import (
    MAX_XFORM_CODE,
    TIME_UNIT_BITS,
    Geometry,
    assumed_affine,
    audit_geometry,
    is_usable_affine,
    stored_xforms,
)
from bids_flipqc.image.reading import NiftiScan

# zlib's `wbits` for the largest window with a gzip header and trailer.
_GZIP_WBITS = 31
# NIfTI-1 stores each dimension as a signed 16-bit integer.
_MAX_NIFTI1_LENGTH = 2**15 - 1
# The four bytes after a header that has no extensions.
_NO_EXTENSIONS = bytes(4)
# The xform codes NIFTI_XFORM_UNKNOWN, _SCANNER_ANAT and _ALIGNED_ANAT.
_XFORM_UNKNOWN = 0
_XFORM_SCANNER = 1
_XFORM_ALIGNED = 2
# NIFTI_UNITS_MM.
_UNIT_MM = 2


def refuse_existing(*paths: Path) -> None:
    """Raise `FatalError` if anything exists at an output path, even a dangling link."""
    for path in paths:
        if os.path.lexists(path):
            raise FatalError(Exit.CANNOT_CREATE, "exists already, and is not overwritten", path)


def write_chunks(path: Path, chunks: Iterable[bytes]) -> None:
    """Write a file atomically from consecutive pieces, compressed if its name ends in ``.gz``."""
    with atomic_writer(path) as stream:
        if not path.name.lower().endswith(".gz"):
            stream.writelines(chunks)
            return
        compressor = isal_zlib.compressobj(1, wbits=_GZIP_WBITS)
        stream.writelines(compressor.compress(chunk) for chunk in chunks)
        stream.write(compressor.flush())


def set_xforms(header: nib.Nifti1Header, affine: Array, code: int) -> None:
    """Store an affine (4, 4), in the header's spatial unit, as both its sform and its qform.

    A qform cannot represent shear, so it is left unset for a sheared affine.
    """
    header.set_sform(affine, code)
    header.set_qform(affine, code)
    tolerance = 1e-3 * np.abs(affine[:3, :3]).max()
    if not np.allclose(header.get_qform(), affine, atol=tolerance, rtol=1e-5):
        header["qform_code"] = _XFORM_UNKNOWN


def write_volumes(
    path: Path, volumes: Iterable[Array], shape: tuple[int, ...], geometry: Geometry, as_uint8: bool
) -> None:
    """Write a 3D or 4D NIfTI file atomically, holding one volume (i, j, k) in memory at a time.

    Both xforms get the source's affine and the code for scanner space, or are left unset if its
    orientation is unknown. No TR is written. The type is float32 unless `as_uint8`.
    """
    header = nib.Nifti1Header() if max(shape) <= _MAX_NIFTI1_LENGTH else nib.Nifti2Header()
    header.set_data_shape(shape)
    header.set_data_dtype(np.uint8 if as_uint8 else np.float32)
    header.set_xyzt_units("mm")
    set_xforms(header, geometry.affine, _XFORM_SCANNER if geometry.oriented else _XFORM_UNKNOWN)
    header["vox_offset"] = header.single_vox_offset

    def chunks() -> Iterator[bytes]:
        yield header.binaryblock + _NO_EXTENSIONS
        for volume in volumes:
            with np.errstate(over="ignore"):
                content = volume.astype(header.get_data_dtype()).tobytes(order="F")
            yield content

    write_chunks(path, chunks())


def write_volume(path: Path, data: Array, geometry: Geometry) -> None:
    """Write a 3D NIfTI file atomically, as uint8 if it is boolean and otherwise as float32."""
    write_volumes(path, [data], data.shape, geometry, as_uint8=data.dtype == bool)


@dataclass(frozen=True, kw_only=True)
class Correction:
    """A lossless change to an image's orientation. Its steps apply in the order listed.

    Attributes
    ----------
    xforms_from
        An image on the same voxel grid, whose qform and sform replace the image's own.
    keep_xform
        "qform" or "sform", to copy over the other. "assumed" gives a header without a usable xform
        the LAS affine that most software assumes for it.
    axis_change
        A signed permutation (3, 3) from the header's world axes to the true ones. It multiplies
        both xforms from the left, so images that were aligned with each other stay aligned.
    mirror
        Whether to reverse the voxels along the axis that is closest to left-right.
    affine
        A matrix (4, 4) from the resulting voxels to RAS+ mm, such as the scanner's. It replaces
        both xforms, and the header need not have had one.
    """

    xforms_from: Path | None = None
    keep_xform: str | None = None
    axis_change: tuple[tuple[int, ...], ...] | None = None
    mirror: bool = False
    affine: tuple[tuple[float, ...], ...] | None = None

    def __bool__(self) -> bool:
        return self != Correction()

    @property
    def reflects_header(self) -> bool:
        """Whether `axis_change` is a reflection, which changes the sign of the determinant."""
        return self.axis_change is not None and bool(np.linalg.det(self.axis_change) < 0)


def xforms_contradict(header: nib.Nifti1Header) -> bool:
    """Return whether a header's qform or sform is unusable, or they give other axis directions.

    Two that merely differ, such as a scanner's qform and a template's sform, are both valid.
    """
    xforms = stored_xforms(header)
    if not all(map(is_usable_affine, xforms.values())):
        return True
    if len(xforms) < 2:
        return False
    directions = orientations.io_orientation(xforms["sform"] @ np.linalg.inv(xforms["qform"]))
    return not np.array_equal(directions, orientations.io_orientation(np.eye(4)))


class CorrectedScan(NiftiScan):
    """A NIfTI file read with an orientation correction, which can be checked before it is written.

    The voxel values, data type, scaling and header extensions are preserved. So are a qform and an
    sform that differ from each other, unless the correction says which to keep. `axis` is the voxel
    axis that is reversed, if any. `InputError` is raised if the header has no usable xform.
    """

    def __init__(self, path: Path, name: str, correction: Correction) -> None:
        super().__init__(path, name)
        gives_xform = correction.affine or correction.keep_xform == "assumed"
        if correction and not self.geometry.oriented and not gives_xform:
            why = explain(
                "no_usable_xform",
                "has no usable qform or sform, so the directions of its axes are unknown. If you "
                "know them, set them with `flipqc reorient --axes`",
            )
            raise InputError(name, why)
        self.correction = correction
        self.header["vox_offset"] = self.offset
        if correction.xforms_from:
            self._copy_xforms(NiftiScan(correction.xforms_from, name).header)
        if correction.keep_xform:
            self._keep_xform(correction.keep_xform)
        if correction.axis_change:
            self._change_axes(np.array(correction.axis_change))
        self.geometry = audit_geometry(self.header, self.shape)
        self.axis: int | None = None
        if correction.mirror:
            world_axes = orientations.io_orientation(self.affine)[:, 0]
            self.axis = int(np.flatnonzero(world_axes == 0)[0])
        if correction.affine:
            set_xforms(self.header, np.array(correction.affine), _XFORM_SCANNER)
            self.header["xyzt_units"] = self.header["xyzt_units"] & TIME_UNIT_BITS | _UNIT_MM
            self.geometry = audit_geometry(self.header, self.shape)

    def _copy_xforms(self, other: nib.Nifti1Header) -> None:
        for field in self.header:
            if field.startswith(("qform_", "sform_", "quatern_", "qoffset_", "srow_")):
                self.header[field] = other[field]
        self.header["pixdim"][:4] = other["pixdim"][:4]

    def _keep_xform(self, xform: str) -> None:
        # Of the codes that NIfTI defines, "aligned" claims the least about the space.
        if xform == "assumed":
            affine = assumed_affine(self.header["pixdim"][1:4].astype(float), self.shape)
            set_xforms(self.header, affine, _XFORM_ALIGNED)
        else:
            code = int(self.header[f"{xform}_code"])
            code = code if code <= MAX_XFORM_CODE else _XFORM_ALIGNED
            set_xforms(self.header, stored_xforms(self.header)[xform], code)

    def _change_axes(self, change: Array) -> None:
        for xform, affine in stored_xforms(self.header).items():
            # Adding 0.0 turns the -0.0 of a negated row into 0.0.
            affine[:3] = change @ affine[:3] + 0.0
            if xform == "sform":
                self.header["srow_x"], self.header["srow_y"], self.header["srow_z"] = affine[:3]
            elif is_usable_affine(affine):
                code, voxel_size = int(self.header["qform_code"]), self.header["pixdim"][1:4].copy()
                self.header.set_qform(affine, _XFORM_SCANNER)
                self.header["qform_code"], self.header["pixdim"][1:4] = code, voxel_size

    def disk_slabs(self, depth: int) -> Iterator[tuple[int, int, Array]]:
        """Read the corrected voxels in the file's data type. See `NiftiScan.disk_slabs`."""
        # Whole volumes are read, because the reversed axis may be the slice axis.
        for volume_index, _, original in super().disk_slabs(self.shape[2]):
            volume = original if self.axis is None else np.flip(original, self.axis)
            for first_slice in range(0, self.shape[2], depth):
                yield volume_index, first_slice, volume[:, :, first_slice : first_slice + depth]

    def write(self, target: Path) -> None:
        """Write the corrected image atomically, as ``.nii`` or ``.nii.gz``."""

        def chunks() -> Iterator[bytes]:
            with self.opened() as stream:
                extensions = stream.read(self.offset)[len(self.header.binaryblock) :]
            yield self.header.binaryblock + extensions
            for _, _, volume in self.disk_slabs(self.shape[2]):
                yield volume.tobytes(order="F")

        write_chunks(target, chunks())
