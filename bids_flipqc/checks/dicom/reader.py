"""Read one DICOM file as frames: slices that each have their own patient coordinates.

Classic files hold one slice, enhanced files describe each frame in functional groups, and Siemens'
mosaics and UIH's grids hold a volume as the tiles of one picture. Coordinates are LPS, in mm.
"""

import io
import math
import re
import struct
import warnings
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, BinaryIO

import numpy as np
from pydicom import uid
from pydicom.dataset import Dataset
from pydicom.filereader import read_dataset, read_sequence_item
from pydicom.pixels.decoders.base import get_decoder

from bids_flipqc.arrays import Array
from bids_flipqc.checks.dicom.elements import TAGS, Elements
from bids_flipqc.checks.dicom.result import Doubt
from bids_flipqc.checks.dicom.sources import MAX_MEMBER_BYTES

with warnings.catch_warnings():
    # The package warns that its image wrappers are experimental. They are not used.
    warnings.simplefilter("ignore", UserWarning)
    from nibabel.nicom import csareader

Vector = tuple[float, ...]

# The header is parsed in steps, each of which ends before one of these tags.
_AFTER_META, _AFTER_IMAGE_PIXEL = 0x00030000, 0x00290000
_AFTER_PHILIPS, _PER_FRAME_GROUPS, _PIXEL_DATA = 0x20060000, 0x52009230, 0x7FE00010
_UNDEFINED_LENGTH = 0xFFFFFFFF
_WANTED_TAGS: list[Any] = list(TAGS.values())
# Programs that write DICOMs from other formats, as they name themselves in these elements.
_CONVERTERS = re.compile(
    r"(?<!2)nifti|nii2|slicer|plastimatch|karawun|simpleitk|matlab|mrtrix|nibabel|highdicom", re.I
)
_NAMES_OF_SOFTWARE = (
    "Manufacturer",
    "ManufacturerModelName",
    "SoftwareVersions",
    "DerivationDescription",
    "ImplementationVersionName",
    "SeriesDescription",
    "ImageComments",
)
# Philips' scanners write these too, but leave them empty.
_SECONDARY_CAPTURE_ELEMENTS = (
    "ConversionType",
    "SecondaryCaptureDeviceManufacturer",
    "SecondaryCaptureDeviceManufacturerModelName",
    "SecondaryCaptureDeviceSoftwareVersions",
)
# The values of a DERIVED image type by which scanners name the map or reformat that they computed.
_SCANNER_DERIVATIONS = re.compile(
    r"ADC|EADC|FA|TRACEW|ISOTROPIC|DIFFUSION|PERFUSION|ASL|MPR|REFORMATTED|UNI|MEAN|MOCO|.+[ _]MAP"
)
# In classic files, these vendors give gradient directions in the frame of the image.
_IMAGE_FRAME_VENDORS = ("GE", "UIH", "CANON", "TOSHIBA")
# Philips numbers its classic files in any order, and tells their volumes apart by these.
_PHILIPS_ORDER = [name for name in TAGS if name.startswith("Philips")]
_MAX_PIXELS_PER_FRAME, _MAX_TILES = 2**26, 4096


@dataclass(frozen=True, slots=True)
class Frame:
    """One slice.

    Attributes
    ----------
    position, orientation, spacing
        As in DICOM: the first pixel (3,), the directions of a row and of a column (6,), and the
        distances between rows and between columns (2,).
    contrast
        Tells apart the echoes and image types of a series.
    order
        Sorts the frames of one position, so that those of one volume have the same rank.
    gradient
        The diffusion gradient (3,) in patient coordinates, if the file gives it in those.
    rescale
        The slope and the intercept.
    index, corner
        The file's frame that holds it, and the (row, column) at which it starts there.
    """

    position: Vector
    orientation: Vector
    spacing: Vector
    shape: tuple[int, int]
    contrast: tuple[Any, ...]
    order: tuple[Any, ...]
    gradient: Vector = ()
    rescale: tuple[float, float] = (1.0, 0.0)
    index: int = 0
    corner: tuple[int, int] = (0, 0)


class MissingCodecError(Exception):
    """No decoder is installed for a transfer syntax. The arguments name it and the package."""


class DicomFile:
    """A DICOM file's header, which is parsed only as far as each method needs.

    The stream must stay open until `read_frames` has returned. A damaged file may raise any error.
    """

    def __init__(self, stream: BinaryIO) -> None:
        if stream.read(132)[128:] != b"DICM":
            stream.seek(0)
        self._stream, self._is_implicit, self._is_little = stream, False, True
        self._header = header = Elements().add(self._read_before(_AFTER_META, _WANTED_TAGS))
        self._syntax = uid.UID(header.text("TransferSyntaxUID") or uid.ImplicitVRLittleEndian)
        self._inflated = None
        if self._syntax == uid.DeflatedExplicitVRLittleEndian:
            content = zlib.decompressobj(-zlib.MAX_WBITS).decompress(
                stream.read(), MAX_MEMBER_BYTES
            )
            self._stream = self._inflated = io.BytesIO(content)
        self._is_implicit = self._syntax == uid.ImplicitVRLittleEndian
        self._is_little = self._syntax != uid.ExplicitVRBigEndian
        dataset = self._read_before(_AFTER_IMAGE_PIXEL, _WANTED_TAGS)
        header.add(dataset)
        # pydicom detects a file that is not encoded as its transfer syntax says.
        self._is_implicit = bool(dataset.original_encoding[0])

        self.shape = header.count("Rows"), header.count("Columns")
        self.series = header.text("SeriesInstanceUID"), header.integer("SeriesNumber")
        self.instance = header.integer("InstanceNumber") or 0
        self.contrast = header.text("ImageType"), header.text("EchoTime")
        self._image_type = set(header.text("ImageType").upper().split("\\"))
        self.is_derived = "DERIVED" in self._image_type
        self._n_frames = header.integer("NumberOfFrames") or 1
        self._vendor = header.text("Manufacturer").upper()
        is_grid = self._vendor.startswith("UIH") and "ImagePositionPatient" not in header
        has_tiles = is_grid or {"MOSAIC", "VFRAME"} & self._image_type
        self.is_one_slice = self._n_frames == 1 and not has_tiles
        self.layout = self.shape, self._n_frames, header.count("SiemensNumberOfTiles")
        if self.is_one_slice and self._vendor.startswith("PHILIPS"):
            header.add(self._read_before(_AFTER_PHILIPS, _WANTED_TAGS))
        self._n_bytes = math.prod(self.shape) * self._n_frames * header.count("BitsAllocated") // 8
        self._pixels_at, self._has_lost_csa = 0, False

    def _read_before(self, end: int, tags: list[Any] | None = None) -> Dataset:
        return read_dataset(
            self._stream,
            self._is_implicit,
            self._is_little,
            stop_when=lambda tag, _vr, _length: int(tag) >= end,
            specific_tags=tags,
        )

    @property
    def is_image(self) -> bool:
        """Whether it holds a picture in shades of grey, unlike a report or a directory."""
        is_grey = self._header.text("PhotometricInterpretation") in (
            "MONOCHROME1",
            "MONOCHROME2",
            "",
        )
        return is_grey and 0 < math.prod(self.shape) <= _MAX_PIXELS_PER_FRAME

    @property
    def lacks_image(self) -> bool:
        """Whether its header ends before the size of the picture that its class calls for."""
        sop_class = uid.UID(self._header.text("MediaStorageSOPClassUID"))
        return not all(self.shape) and (not sop_class or "Image Storage" in sop_class.name)

    @property
    def is_truncated(self) -> bool:
        """Whether it ends before its pixels do. Ask before the rest of its header is parsed."""
        if self._syntax in uid.UncompressedTransferSyntaxes:
            return self._length() - self._stream.tell() < self._n_bytes
        # Compressed pixels end with a delimiter, after which there may be padding.
        return b"\xfe\xff\xdd\xe0" not in self._peek(max(self._length() - 1024, 0), 1024)

    def _length(self) -> int:
        position, length = self._stream.tell(), self._stream.seek(0, io.SEEK_END)
        self._stream.seek(position)
        return length

    def _peek(self, start: int, size: int) -> bytes:
        position = self._stream.tell()
        self._stream.seek(start)
        content = self._stream.read(size)
        self._stream.seek(position)
        return content

    def _is_tag_at(self, start: int, tag: int) -> bool:
        encoded = struct.pack("<HH" if self._is_little else ">HH", *divmod(tag, 0x10000))
        return start >= 0 and self._peek(start, 4) == encoded

    @property
    def _element_header_bytes(self) -> int:
        """The size of what precedes the value of a sequence or of the pixels."""
        return 8 if self._is_implicit else 12

    @property
    def doubt(self) -> Doubt | None:
        """Why its coordinates confirm nothing, if they do not. Call `read_frames` first."""
        names_derivation = any(map(_SCANNER_DERIVATIONS.fullmatch, self._image_type))
        if (
            "SECONDARY" in self._image_type
            or (self.is_derived and not names_derivation)
            or any(map(self._header.text, _SECONDARY_CAPTURE_ELEMENTS))
            or self._header.text("SOPClassUID").startswith(uid.SecondaryCaptureImageStorage)
            or _CONVERTERS.search(" ".join(map(self._header.text, _NAMES_OF_SOFTWARE)))
        ):
            return Doubt.NOT_FROM_SCANNER
        if self._has_lost_csa:
            return Doubt.CSA_MISSING
        return Doubt.ROW_ORDER_UNKNOWN if self._has_reversed_rows() is None else None

    def locate_slice(self) -> list[Frame]:
        """Return the frame of a file with one slice, parsing no more than its geometry needs."""
        return self._describe(self._header) or self.read_frames()

    def read_frames(self, gradients: bool = False) -> list[Frame]:
        """Find the pixels, and return the frames that have patient coordinates.

        Siemens' classic files give their gradient only with `gradients`, as that is slow to read.
        """
        needs_csa = "MOSAIC" in self._image_type or (gradients and "SIEMENS" in self._vendor)
        # Most classic files end with their pixels, which saves parsing their private elements.
        self._pixels_at = self._length() - self._n_bytes
        ends_with_pixels = self._is_tag_at(
            self._pixels_at - self._element_header_bytes, _PIXEL_DATA
        )
        is_plain = ends_with_pixels and self.is_one_slice and not needs_csa
        if is_plain and (frames := self._describe(self._header)):
            return frames

        rest, frames = self._read_before(_PER_FRAME_GROUPS), []
        shared = Elements(self._header).add(rest)
        for index, groups in enumerate(self._per_frame_groups()):
            frames += self._describe(Elements(shared).add(groups), index)
        self._read_before(_PIXEL_DATA)
        self._pixels_at = self._stream.tell() + self._element_header_bytes
        if frames or self._n_frames > 1:
            return frames
        if "UIHTiles" in shared and not self.is_one_slice:
            tiles = (Elements(shared).add(tile) for tile in rest[TAGS["UIHTiles"]].value)
            return self._lay_out([frame for tile in tiles for frame in self._describe(tile)])
        frames, csa = self._describe(shared), _read_csa(rest) if needs_csa else {}
        if frames and csa.get("DiffusionGradientDirection"):
            frames = [replace(frames[0], gradient=tuple(csa["DiffusionGradientDirection"]))]
        return self._split_mosaic(frames[0], csa) if "MOSAIC" in self._image_type else frames

    def _per_frame_groups(self) -> Iterator[Dataset]:
        """Parse one frame's groups at a time. Those of a whole run would fill gigabytes."""
        if not self._is_tag_at(self._stream.tell(), _PER_FRAME_GROUPS):
            return
        start = self._stream.read(self._element_header_bytes)
        length = int.from_bytes(start[-4:], "little" if self._is_little else "big")
        end = math.inf if length == _UNDEFINED_LENGTH else self._stream.tell() + length
        while self._stream.tell() < end:
            item = read_sequence_item(self._stream, self._is_implicit, self._is_little, "iso8859")
            if item is None:
                return
            yield item

    def _describe(self, elements: Elements, index: int = 0) -> list[Frame]:
        """Return the frame that some elements describe, or none if its geometry is incomplete."""
        position = elements.numbers("ImagePositionPatient")
        orientation = elements.numbers("ImageOrientationPatient")
        spacing = elements.numbers("PixelSpacing")
        if (len(position), len(orientation), len(spacing)) != (3, 6, 2) or min(spacing) <= 0:
            return []
        gradient = elements.binary("DiffusionGradientOrientation", "d")
        order = (
            elements.numbers("TemporalPositionIdentifier"),
            elements.binary("DiffusionBValue", "d"),
            gradient,
            elements.binary("DimensionIndexValues", "I"),
            *map(self._header.text, _PHILIPS_ORDER),
            self.instance,
        )
        echo = elements.binary("EffectiveEchoTime", "d")
        is_classic = "DiffusionGradientOrientation" in self._header
        in_image_frame = is_classic and self._vendor.startswith(_IMAGE_FRAME_VENDORS)
        frame = Frame(
            position=position,
            orientation=orientation,
            spacing=spacing,
            shape=self.shape,
            contrast=(*self.contrast, elements.text("FrameType"), echo),
            order=order,
            gradient=() if in_image_frame else gradient,
            rescale=(elements.number("RescaleSlope") or 1.0, elements.number("RescaleIntercept")),
            index=index,
        )
        return [frame]

    def _split_mosaic(self, whole: Frame, csa: dict[str, list[Any]]) -> list[Frame]:
        along_row, along_column = np.reshape(whole.orientation, (2, 3))
        normal, counts = csa.get("SliceNormalVector"), csa.get("NumberOfImagesInMosaic")
        if not (normal and counts):
            # The slices may run either way. Either serves to recognise the image, and to warn.
            self._has_lost_csa, normal = True, list(np.cross(along_row, along_column))
            counts = [self._header.count("SiemensNumberOfTiles") or self._most_tiles()]
        n_across = math.ceil(math.sqrt(counts[0]))
        margins = [(length - length // n_across) / 2 for length in self.shape]
        # The position is that of the whole picture, as if it were one slice with the same centre.
        first = np.array(whole.position) + margins[0] * whole.spacing[0] * along_column
        first += margins[1] * whole.spacing[1] * along_row
        distance = self._header.number("SpacingBetweenSlices")
        step = abs(distance or self._header.number("SliceThickness")) * np.array(normal)
        positions = first + np.arange(min(counts[0], _MAX_TILES))[:, None] * step
        return self._lay_out([replace(whole, position=tuple(each)) for each in positions.tolist()])

    def _most_tiles(self) -> int:
        return int(round(max(self.shape) / max(self._header.binary("AcquisitionMatrix", "H"))) ** 2)

    def _lay_out(self, tiles: list[Frame]) -> list[Frame]:
        """Give each tile its place. A mosaic is square, and a grid has no empty row."""
        n_across = math.ceil(math.sqrt(len(tiles)))
        n_down = n_across if "MOSAIC" in self._image_type else math.ceil(len(tiles) / n_across)
        height, width = self.shape[0] // n_down, self.shape[1] // n_across
        corners = [(n // n_across * height, n % n_across * width) for n in range(len(tiles))]
        return [
            replace(tile, shape=(height, width), corner=corner)
            for tile, corner in zip(tiles, corners, strict=True)
        ]

    def _has_reversed_rows(self) -> bool | None:
        """Say whether GE's ``epi_pepolar`` stored the rows in reverse, or None if that is unknown.

        Its modes are forward, reverse, and the two alternations (neurolabusc/dcm_qa_polar).
        """
        mode = self._header.integer("GEPolarityMode")
        if "epi_pepolar" not in self._header.text("GESequenceName") or mode == 0:
            return False
        if self._header.text("InPlanePhaseEncodingDirection") != "COL":
            return None
        if mode in (2, 3) and (volume := self._header.integer("TemporalPositionIdentifier")):
            return (volume + mode) % 2 == 1
        return True if mode == 1 else None

    def read_pixels(self, stream: BinaryIO, frames: Sequence[Frame]) -> list[Array]:
        """Return some frames' rescaled values (rows, columns), from the file opened again."""
        stream, decoder = self._inflated or stream, get_decoder(self._syntax)
        package, plugin = _codec_for(self._syntax)
        if not decoder.is_available:
            raise MissingCodecError(self._syntax.name, package)
        n_bits = self._header.count("BitsAllocated")
        options: dict[str, Any] = {
            "rows": self.shape[0],
            "columns": self.shape[1],
            "number_of_frames": self._n_frames,
            "samples_per_pixel": 1,
            "photometric_interpretation": "MONOCHROME2",
            "bits_allocated": n_bits,
            "bits_stored": self._header.count("BitsStored") or n_bits,
            "pixel_representation": self._header.count("PixelRepresentation"),
            "pixel_keyword": "PixelData",
            "pixel_vr": "OW",
            "decoding_plugin": plugin if plugin in decoder.available_plugins else "",
        }
        pictures = {}
        for index in sorted({frame.index for frame in frames}):
            stream.seek(self._pixels_at)
            pictures[index], _ = decoder.as_array(stream, index=index, raw=True, **options)
        row_step, slices = -1 if self._has_reversed_rows() else 1, []
        for frame in frames:
            (top, left), (height, width) = frame.corner, frame.shape
            tile = pictures[frame.index][top : top + height, left : left + width][::row_step]
            slices.append(tile.astype(np.float32) * frame.rescale[0] + frame.rescale[1])
        return slices


def _read_csa(dataset: Dataset) -> dict[str, list[Any]]:
    """Return the values of Siemens' CSA image header, which are none if it is gone."""
    try:
        csa = csareader.get_csa_header(dataset, "image")
    except Exception:
        # Anonymisers also overwrite it.
        return {}
    return {name: tag["items"] for name, tag in csa["tags"].items()} if csa else {}


def _codec_for(syntax: uid.UID) -> tuple[str, str]:
    """Return a package and its plugin. GDCM comes last, as damaged data can abort the process."""
    if syntax in uid.JPEGLSTransferSyntaxes:
        return "pyjpegls", "pyjpegls"
    if syntax in uid.JPEG2000TransferSyntaxes:
        return "pylibjpeg-openjpeg", "pylibjpeg"
    return "python-gdcm", "gdcm" if syntax in uid.JPEGTransferSyntaxes else "pydicom"
