"""Open NIfTI files and nibabel images as `Scan` objects.

Single-file NIfTI images have a streaming reader of their own, so that a long series need not fit
in memory and the header is seen without nibabel's repairs. Other formats go through nibabel.
"""

import hashlib
import io
import math
import os
import zlib
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import Any, Literal

import nibabel as nib
import numpy as np
from isal import igzip, isal_zlib
from nibabel.spatialimages import HeaderDataError, SpatialImage

from bids_flipqc.arrays import Array
from bids_flipqc.catalogue import Code
from bids_flipqc.files import MISSING_CONTENT, read_failure, require_file
from bids_flipqc.findings import Finding, InputError, explain, make_finding
from bids_flipqc.image import formats
from bids_flipqc.image.extensions import check_afni_affine
from bids_flipqc.image.header import (
    Geometry,
    assumed_affine,
    audit_geometry,
    header_repetition_time,
)
from bids_flipqc.image.scan import Scan, as_real

ImageLike = str | os.PathLike[str] | SpatialImage

# How the placeholder files of git-annex and Git LFS begin.
_POINTER_PREFIXES = (b"/annex/objects/", b"version https://git-lfs")
_DICOM_MAGIC = slice(128, 132)
_GZIP_MAGIC = b"\x1f\x8b"
# The highest compression ratio that the DEFLATE format can reach.
_MAX_GZIP_RATIO = 1032
# The size of a NIfTI-2 header. A NIfTI-1 header has 348 bytes.
_MAX_HEADER_BYTES = 540
# Each header class, with the byte offset of its magic string.
_HEADER_FORMATS = ((nib.Nifti1Header, 344), (nib.Nifti2Header, 4))
_BYTE_ORDERS: dict[Literal["little", "big"], str] = {"little": "<", "big": ">"}
_READ_BYTES = 2**20
# The four bytes after a header that has no extensions.
NO_EXTENSIONS = bytes(4)
# AFNI's extension takes a few kilobytes, but a corrupt header may claim gigabytes.
_MAX_AUDITED_EXTENSION_BYTES = 2**22
# The type stubs of isal do not declare this as an exception class.
_ISAL_ERROR: Any = isal_zlib.error

# NIfTI data types: COMPLEX64 and COMPLEX128; RGB24 and RGBA32.
_COMPLEX_DATATYPES = (32, 1792)
_COLOUR_DATATYPES = (128, 2304)
# NIfTI intents: GENMATRIX to QUATERNION; RGB_VECTOR and RGBA_VECTOR.
VECTOR_INTENTS = range(1004, 1011)
_COLOUR_INTENTS = (2003, 2004)
_CIFTI_INTENTS = range(3000, 3100)


def open_scan(source: ImageLike, name: str | None = None, *, checksum: bool = False) -> Scan:
    """Open a scalar image and audit its header, or raise `InputError`.

    Damaged voxel data are reported only when they are read. `name` is what messages call the image.
    With `checksum`, the first complete pass over a NIfTI file also computes `Scan.sha256`.
    """
    if isinstance(source, SpatialImage):
        return _NibabelScan(source, name or source.get_filename() or "the image in memory")
    path = Path(source)
    name = name or str(path)
    require_file(path, name)
    if formats.is_read_by_nibabel(path):
        return _NibabelScan(formats.load(path, name), name)
    return NiftiScan(path, name, checksum)


class NiftiScan(Scan):
    """A single-file NIfTI-1 or NIfTI-2 image, streamed from disk.

    `header` and `disk_dtype` are as stored, without nibabel's repairs. `offset` is the position of
    the first voxel, in bytes from the start of the decompressed file.
    """

    def __init__(self, path: Path, name: str, checksum: bool = False) -> None:
        self.path = path
        self._wants_checksum = checksum
        with open_decompressed(path, name) as stream:
            self.compressed = isinstance(stream, igzip.IGzipFile)
            start = stream.read(_MAX_HEADER_BYTES)
        try:
            self.header = parse_header(start, name)
        except InputError as error:
            raise formats.refusal_by_name(path, name) or error from None
        if int(self.header["intent_code"]) in _CIFTI_INTENTS:
            raise formats.refusal(name, "a CIFTI file of surface data")
        dimensions = _dimensions(self.header, name)
        self.disk_dtype = _disk_dtype(self.header, name)
        super().__init__(name, dimensions, self._scalar_dtype())

        self.offset = _data_offset(self.header, name)
        expected_bytes = self.offset + math.prod(dimensions) * self.disk_dtype.itemsize
        if expected_bytes > path.stat().st_size * (_MAX_GZIP_RATIO if self.compressed else 1):
            raise _too_short(name, expected_bytes)

        slope, intercept = float(self.header["scl_slope"]), float(self.header["scl_inter"])
        if math.isfinite(slope) and slope != 0:
            self.slope = slope
            self.intercept = intercept if math.isfinite(intercept) else 0.0
        self.geometry = audit_geometry(self.header, self.shape)
        if len(dimensions) > 3:
            self.repetition_time_s = header_repetition_time(self.header)
        self.file_findings += _check_extension(path, self.compressed)
        if self.geometry.oriented:
            extensions = self.read_extensions(_MAX_AUDITED_EXTENSION_BYTES)
            self.file_findings += check_afni_affine(extensions, self.affine, self.shape)

    def _scalar_dtype(self) -> np.dtype[Any]:
        return self.disk_dtype

    def read_extensions(self, max_bytes: int) -> bytes:
        """Return the bytes between the header and the voxels, up to a limit."""
        if self.offset == self.header.single_vox_offset:
            return NO_EXTENSIONS
        header_bytes = len(self.header.binaryblock)
        with self.opened() as stream:
            return stream.read(min(self.offset, header_bytes + max_bytes))[header_bytes:]

    def opened(self) -> AbstractContextManager[io.BufferedIOBase]:
        """Return a context manager that gives the file's decompressed bytes from the start."""
        return open_decompressed(self.path, self.name)

    def stored_slabs(self, depth: int) -> Iterator[tuple[int, int, Array]]:
        """Read the file once, in slabs. See `Scan.stored_slabs`."""
        for volume_index, first_slice, slab in self.disk_slabs(depth):
            yield volume_index, first_slice, as_real(slab)

    def disk_slabs(self, depth: int) -> Iterator[tuple[int, int, Array]]:
        """Read the file as `stored_slabs` does, but keep its own data type and byte order."""
        n_i, n_j, n_slices = self.shape
        slice_bytes = n_i * n_j * self.disk_dtype.itemsize
        hasher = hashlib.sha256() if self._wants_checksum and self.sha256 is None else None
        with open_decompressed(self.path, self.name, hasher) as stream:
            for position in range(0, self.offset, _READ_BYTES):
                stream.read(min(_READ_BYTES, self.offset - position))
            for volume_index in range(self.n_volumes):
                for first_slice in range(0, n_slices, depth):
                    slab_bytes = slice_bytes * min(depth, n_slices - first_slice)
                    content = stream.read(slab_bytes)
                    if len(content) < slab_bytes:
                        why = explain(
                            "truncated_voxel_data",
                            "is truncated: it ends in volume {volume} of {n_volumes}",
                            volume=volume_index,
                            n_volumes=self.n_volumes,
                        )
                        raise InputError(self.name, why)
                    slab = np.frombuffer(content, self.disk_dtype).reshape(-1, n_j, n_i).T
                    yield volume_index, first_slice, slab
            # gzip verifies its CRC only at the end of the stream.
            _read_to_end(stream)
        if hasher is not None:
            self.sha256 = hasher.hexdigest()


def _dimensions(header: nib.Nifti1Header, name: str) -> tuple[int, ...]:
    """Return the length of each axis that the header declares."""
    n_dimensions = int(header["dim"][0])
    if not 1 <= n_dimensions <= 7:
        why = explain(
            "invalid_dimension_count",
            "has {n_dimensions} dimensions in its header, but NIfTI allows 1 to 7",
            n_dimensions=n_dimensions,
        )
        raise InputError(name, why)
    return tuple(int(length) for length in header["dim"][1 : n_dimensions + 1])


def _disk_dtype(header: nib.Nifti1Header, name: str) -> np.dtype[Any]:
    """Return the data type that the header declares."""
    try:
        dtype: np.dtype[Any] = header.get_data_dtype()
    except KeyError:
        template = "has an unknown data type (datatype {datatype})"
        why = explain("unknown_datatype", template, datatype=int(header["datatype"]))
        raise InputError(name, why) from None
    return dtype


def _data_offset(header: nib.Nifti1Header, name: str) -> int:
    """Return the byte offset of the first voxel, which is never inside the header."""
    vox_offset = float(header["vox_offset"])
    if not 0 <= vox_offset < 2**31:
        template = "has an impossible data offset (vox_offset {vox_offset:g})"
        why = explain("invalid_data_offset", template, vox_offset=vox_offset)
        raise InputError(name, why)
    return max(int(vox_offset), int(header.single_vox_offset))


def _too_short(name: str, expected_bytes: float) -> InputError:
    """Return the error for a file that is smaller than its header requires."""
    why = explain(
        "file_too_short",
        "is truncated: it is too small for the {expected_bytes:,.0f} bytes that its header "
        "describes",
        expected_bytes=expected_bytes,
    )
    return InputError(name, why)


def _check_extension(path: Path, compressed: bool) -> list[Finding]:
    """Check that a file's name ends in .gz exactly if its content is gzip."""
    if compressed == path.name.lower().endswith(".gz"):
        return []
    if compressed:
        why = explain(
            "gzip_without_extension",
            "The file is gzip-compressed but is not named .gz, so most programs cannot read it.",
        )
    else:
        why = explain(
            "extension_without_gzip",
            "The file is named .gz but is not gzip-compressed, so most programs cannot read it.",
        )
    return [make_finding(Code.COMPRESSION_MISMATCH, why)]


def parse_header(start: bytes, name: str) -> nib.Nifti1Header:
    """Parse the start of a decompressed NIfTI file, without nibabel's checks and repairs.

    Either version and byte order is read. Anything but a complete header raises `InputError`.
    """
    if not start:
        raise InputError(name, explain("empty_file", "is empty"))
    if start.startswith(_POINTER_PREFIXES):
        why = explain("content_missing", MISSING_CONTENT)
        raise InputError(name, why, Code.CONTENT_MISSING)
    for header_class, magic_offset in _HEADER_FORMATS:
        header_bytes = header_class.sizeof_hdr
        for byte_order, endianness in _BYTE_ORDERS.items():
            # The first field is the header's own size, which reveals the version and byte order.
            if start[:4] != header_bytes.to_bytes(4, byte_order):
                continue
            if len(start) < header_bytes:
                why = explain(
                    "truncated_header",
                    "is truncated: it ends after {size_bytes} of the header's {header_bytes} bytes",
                    size_bytes=len(start),
                    header_bytes=header_bytes,
                )
                raise InputError(name, why)
            if start[magic_offset : magic_offset + 3] == header_class.single_magic:
                block = start[:header_bytes]
                return header_class(block, endianness, check=False)  # type: ignore[no-untyped-call]
    if start[_DICOM_MAGIC] == b"DICM":
        raise formats.refusal(name, *formats.DICOM)
    raise InputError(name, explain("not_nifti", "is not a NIfTI image"))


def non_scalar_content(path: Path, name: str) -> str | None:
    """Return a clause that says so if a NIfTI file holds spectra, colours or vectors.

    Such a file is exempt from the checks and never opened as a `Scan`, so it is read to its end
    here. `InputError` is raised if it is damaged, or if any file is not NIfTI.
    """
    with open_decompressed(path, name) as stream:
        start = stream.read(_MAX_HEADER_BYTES)
        header = parse_header(start, name)
        n_dimensions, *lengths = (int(value) for value in header["dim"])
        dimensions = lengths[: max(n_dimensions, 0)]
        description = _describe_non_scalar(header, dimensions)
        if description is None:
            return None
        size_bytes = len(start) + _read_to_end(stream)
    data_bytes = math.prod(dimensions) * int(header["bitpix"]) // 8
    expected_bytes = float(header["vox_offset"]) + data_bytes
    if size_bytes < expected_bytes:
        raise _too_short(name, expected_bytes)
    return description


def _describe_non_scalar(header: nib.Nifti1Header, dimensions: list[int]) -> str | None:
    """Return what kind of non-scalar data a header describes, or None for a scalar image."""
    intent, datatype = int(header["intent_code"]), int(header["datatype"])
    is_nifti_mrs = header["intent_name"].item().startswith(b"mrs_v")
    is_single_voxel_series = math.prod(dimensions[:3]) == 1 and math.prod(dimensions) > 1
    if is_nifti_mrs or (is_single_voxel_series and datatype in _COMPLEX_DATATYPES):
        return "the file holds an MR spectrum, not a scalar image"
    if intent in _CIFTI_INTENTS:
        return "the file holds CIFTI surface data, not a scalar image"
    if datatype in _COLOUR_DATATYPES or intent in _COLOUR_INTENTS:
        return "the file holds a colour map, not a scalar image"
    if intent in VECTOR_INTENTS and math.prod(dimensions[4:]) > 1:
        return "the file holds a field of vectors or tensors, not a scalar image"
    return None


@contextmanager
def open_decompressed(
    path: Path, name: str, hasher: "hashlib._Hash | None" = None
) -> Iterator[io.BufferedIOBase]:
    """Open a file for reading, and decompress it if its content is gzip, whatever its extension.

    `hasher` gets the bytes before decompression. A failure to read, within the block too, raises
    `InputError`.
    """
    try:
        with path.open("rb") as file:
            compressed = file.read(2) == _GZIP_MAGIC
            file.seek(0)
            stream = file if hasher is None else io.BufferedReader(_HashingReader(file, hasher))
            if compressed:
                with igzip.IGzipFile(fileobj=stream) as unzipped:  # type: ignore[no-untyped-call]
                    yield unzipped
            else:
                yield stream
    except EOFError as error:
        why = explain("truncated_gzip", "is truncated: the gzip stream ends early")
        raise InputError(name, why) from error
    except (igzip.BadGzipFile, _ISAL_ERROR, zlib.error) as error:
        why = explain("corrupt_gzip", "is corrupt: damaged gzip data ({error})", error=str(error))
        raise InputError(name, why) from error
    except OSError as error:
        raise read_failure(name, error) from error


class _HashingReader(io.RawIOBase):
    """A file wrapper that updates a hash with every byte that is read."""

    def __init__(self, file: io.BufferedReader, hasher: "hashlib._Hash") -> None:
        self._file = file
        self._hasher = hasher

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        count = self._file.readinto(buffer)
        self._hasher.update(memoryview(buffer)[:count])
        return count


def _read_to_end(stream: io.BufferedIOBase) -> int:
    """Read and discard the rest of a stream, and return the number of bytes."""
    count = 0
    while chunk := stream.read(_READ_BYTES):
        count += len(chunk)
    return count


class _NibabelScan(Scan):
    """A nibabel image, in memory or on disk. Its voxels come with their scaling applied."""

    def __init__(self, image: Any, name: str) -> None:
        self._dataobj, self._axes = image.dataobj, formats.spatial_axes_first(image)
        # The proxies of MINC and ECAT images have no data type.
        dtype = np.dtype(getattr(self._dataobj, "dtype", np.float64))
        super().__init__(name, tuple(int(image.shape[axis]) for axis in self._axes), dtype)
        self._filename: str | None = None
        if nib.is_proxy(self._dataobj):
            self.dtype = np.dtype(np.float64)
            self._filename = image.get_filename()
        self.geometry = _nibabel_geometry(image, self.shape)
        self.repetition_time_s = formats.repetition_time_s(image)

    def stored_slabs(self, depth: int) -> Iterator[tuple[int, int, Array]]:
        if self._filename and self._filename.lower().endswith((".nii", ".nii.gz")):
            # Slicing nibabel's array proxy would decompress from the start for every volume.
            on_disk = NiftiScan(Path(self._filename), self.name)
            if (on_disk.shape, on_disk.n_volumes) == (self.shape, self.n_volumes):
                for volume_index, first_slice, slab in on_disk.stored_slabs(depth):
                    scaled = slab.astype(float) * on_disk.slope + on_disk.intercept
                    yield volume_index, first_slice, scaled
                return
        with formats.as_input_error(self.name):
            voxels = np.asanyarray(self._dataobj).transpose(self._axes)
            voxels = voxels.reshape((*self.shape, -1), order="F")
        for volume_index in range(self.n_volumes):
            for first_slice in range(0, self.shape[2], depth):
                slab = as_real(voxels[:, :, first_slice : first_slice + depth, volume_index])
                yield volume_index, first_slice, np.asfortranarray(slab, dtype=self.dtype)


def _nibabel_geometry(image: Any, shape: tuple[int, int, int]) -> Geometry:
    """Return the geometry of a nibabel image of any format."""
    header, affine = image.header, image.affine
    if isinstance(header, nib.Nifti1Header):
        # An affine that was changed in memory overrides the header's, as when nibabel saves.
        if affine is not None and not _matches_header(affine, header):
            header = header.copy()
            header["srow_x"], header["srow_y"], header["srow_z"] = affine[:3]
            header["sform_code"] = 2  # NIFTI_XFORM_ALIGNED_ANAT
            header["qform_code"] = 0
        return audit_geometry(header, shape)

    if (affine := formats.stated_affine(image)) is not None:
        return Geometry(affine, "sform")
    why = explain(
        "format_without_orientation",
        "The image's format ({image_class}) or affine does not say which side is left.",
        image_class=type(image).__name__,
    )
    finding = make_finding(Code.ORIENTATION_MISSING, why)
    return Geometry(assumed_affine(formats.voxel_size_mm(image), shape), "assumed", (finding,))


def _matches_header(affine: Array, header: nib.Nifti1Header) -> bool:
    """Return whether an affine is the one that nibabel derives from a header."""
    try:
        return bool(np.allclose(affine, header.get_best_affine(), atol=1e-4, equal_nan=True))
    except (ValueError, HeaderDataError):
        return False
