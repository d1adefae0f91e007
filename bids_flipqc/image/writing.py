"""Write NIfTI files one volume at a time: derivatives, and corrected copies of inputs."""

import os
from collections.abc import Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from isal import isal_zlib
from nibabel import orientations

from bids_flipqc.arrays import Array
from bids_flipqc.exits import Exit, FatalError
from bids_flipqc.files import atomic_writer, scratch_folder
from bids_flipqc.findings import InputError, explain
from bids_flipqc.image.extensions import check_afni_affine, without_afni_geometry
from bids_flipqc.image.header import (
    MAX_XFORM_CODE,
    TIME_UNIT_BITS,
    Geometry,
    assumed_affine,
    audit_geometry,
    is_usable_affine,
    stored_xforms,
)
from bids_flipqc.image.reading import NO_EXTENSIONS, NiftiScan
from bids_flipqc.image.scan import as_real
from bids_flipqc.image.spool import Spool

# zlib's `wbits` for the largest window with a gzip header and trailer.
_GZIP_WBITS = 31
# NIfTI-1 stores each dimension as a signed 16-bit integer.
_MAX_NIFTI1_LENGTH = 2**15 - 1
# A corrected image is written in slabs of about this size.
_SLAB_BYTES = 2**23
# How the names of each xform's fields in the header start.
_XFORM_FIELDS = {"qform": ("qform_", "quatern_", "qoffset_"), "sform": ("sform_", "srow_")}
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
    set_xforms(header, geometry.affine, _XFORM_SCANNER if geometry.has_xform else _XFORM_UNKNOWN)
    header["vox_offset"] = header.single_vox_offset

    def chunks() -> Iterator[bytes]:
        yield header.binaryblock + NO_EXTENSIONS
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

    The voxel values, data type and scaling are preserved. So are a qform and an sform that differ
    from each other, unless the correction says which to keep. `InputError` is raised if the header
    has no usable xform.

    `axis` is the voxel axis that is reversed, if any. `stored_affines` are those that a program may
    have read from the faulty file, and `trusted_affine` is the one that the correction starts from.
    """

    def __init__(self, path: Path, name: str, correction: Correction) -> None:
        super().__init__(path, name)
        gives_xform = correction.affine or correction.keep_xform == "assumed"
        if correction and not self.geometry.has_xform and not gives_xform:
            why = explain(
                "no_usable_xform",
                "has no usable qform or sform, so the directions of its axes are unknown. If you "
                "know them, set them with `flipqc reorient --axes`",
            )
            raise InputError(name, why)
        self.correction = correction
        self.header["vox_offset"] = self.offset
        stored_header = self.header.binaryblock
        usable = filter(is_usable_affine, stored_xforms(self.header).values())
        self.stored_affines = [self.affine, *usable]
        if correction.xforms_from:
            self._copy_xforms(NiftiScan(correction.xforms_from, name).header)
        if correction.keep_xform:
            self._keep_xform(correction.keep_xform)
        self.trusted_affine = audit_geometry(self.header, self.shape).affine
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
        self.changes_xforms = self.header.binaryblock != stored_header
        if self.changes_xforms:
            self._clear_unset_xforms()

    def _scalar_dtype(self) -> np.dtype[Any]:
        return np.dtype(np.float32) if self.disk_dtype.names else self.disk_dtype

    def _clear_unset_xforms(self) -> None:
        """Some programs read an xform even though its code says that it is not set."""
        for xform in _XFORM_FIELDS.keys() - stored_xforms(self.header).keys():
            for field in self.header:
                if field.startswith(_XFORM_FIELDS[xform]):
                    self.header[field] = 0

    def _copy_xforms(self, other: nib.Nifti1Header) -> None:
        for field in self.header:
            if field.startswith(_XFORM_FIELDS["qform"] + _XFORM_FIELDS["sform"]):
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

    @cached_property
    def extensions(self) -> bytes:
        """The bytes between the header and the voxels, without AFNI's copy of an old geometry."""
        stored = self.read_extensions(self.offset)
        is_old = self.changes_xforms or check_afni_affine(stored, self.affine, self.shape)
        return without_afni_geometry(stored) if is_old else stored

    def stored_slabs(self, depth: int) -> Iterator[tuple[int, int, Array]]:
        """Read the corrected voxels, with the sum of the channels for a colour."""
        channels = self.disk_dtype.names
        for volume_index, first_slice, slab in self.disk_slabs(depth):
            scalars = np.sum([slab[each] for each in channels], 0, self.dtype) if channels else slab
            yield volume_index, first_slice, as_real(scalars)

    def disk_slabs(self, depth: int) -> Iterator[tuple[int, int, Array]]:
        """Read the corrected voxels in the file's data type. See `NiftiScan.disk_slabs`."""
        if self.axis == 2 and depth < self.shape[2]:
            yield from self._slabs_in_reverse(depth)
            return
        for volume_index, first_slice, slab in super().disk_slabs(depth):
            yield volume_index, first_slice, slab if self.axis is None else np.flip(slab, self.axis)

    def _slabs_in_reverse(self, depth: int) -> Iterator[tuple[int, int, Array]]:
        """Spool each volume, because a compressed file cannot be read from its last slice."""
        n_i, n_j, n_slices = self.shape
        slices, scratch = super().disk_slabs(1), scratch_folder(None, None)
        for volume_index in range(self.n_volumes):
            with closing(Spool((n_slices, n_i * n_j), self.disk_dtype, scratch)) as spool:
                for _ in range(n_slices):
                    spool.append(next(slices)[2].T.reshape(-1))
                for first in range(0, n_slices, depth):
                    block = spool.block(range(n_slices)[::-1][first : first + depth])
                    yield volume_index, first, block.reshape(-1, n_j, n_i).T
        # The end of the file is verified only once the last slice has been passed.
        next(slices, None)

    def content(self) -> Iterator[bytes]:
        """Yield the bytes of the corrected file, uncompressed, a slab at a time."""
        slice_bytes = self.shape[0] * self.shape[1] * self.disk_dtype.itemsize
        slabs = self.disk_slabs(max(1, _SLAB_BYTES // slice_bytes))
        voxels = (slab.tobytes(order="F") for _, _, slab in slabs)
        return chain([self.header.binaryblock + self.extensions], voxels)
