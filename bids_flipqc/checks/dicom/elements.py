"""The few elements of a DICOM header that the check needs, as pydicom's parser leaves them.

Converting a value through a `Dataset` takes ten times as long as reading its bytes, and a study has
millions of them.
"""

import math
import struct
from collections.abc import Iterable, Mapping
from functools import lru_cache
from typing import Any

from pydicom.datadict import keyword_dict
from pydicom.dataelem import DataElement, RawDataElement, convert_raw_data_element
from pydicom.dataset import Dataset

# The sequences whose first item describes a frame.
_DESCRIPTIVE_SEQUENCES = """
    SharedFunctionalGroupsSequence PlanePositionSequence PlaneOrientationSequence
    PixelMeasuresSequence PixelValueTransformationSequence MRImageFrameTypeSequence MREchoSequence
    MRDiffusionSequence DiffusionGradientDirectionSequence FrameContentSequence
"""
_KEYWORDS = """
    MediaStorageSOPClassUID TransferSyntaxUID ImplementationVersionName SOPClassUID ImageType
    FrameType Manufacturer ManufacturerModelName SoftwareVersions DerivationDescription
    SeriesDescription ImageComments ConversionType SecondaryCaptureDeviceManufacturer
    SecondaryCaptureDeviceManufacturerModelName SecondaryCaptureDeviceSoftwareVersions
    SeriesInstanceUID SeriesNumber InstanceNumber TemporalPositionIdentifier EchoTime
    EffectiveEchoTime DiffusionBValue DiffusionGradientOrientation ImagePositionPatient
    ImageOrientationPatient PixelSpacing SliceThickness SpacingBetweenSlices AcquisitionMatrix
    InPlanePhaseEncodingDirection PhotometricInterpretation NumberOfFrames Rows Columns
    BitsAllocated BitsStored PixelRepresentation RescaleSlope RescaleIntercept
    DimensionIndexValues
"""
TAGS = {name: keyword_dict[name] for name in (_KEYWORDS + _DESCRIPTIVE_SEQUENCES).split()} | {
    "SiemensNumberOfTiles": 0x0019100A,
    "GESequenceName": 0x0019109C,
    "GEPolarityMode": 0x001910B3,
    "UIHTiles": 0x00651051,
    "PhilipsPhaseNumber": 0x20011008,
    "PhilipsBValueNumber": 0x20051412,
    "PhilipsGradientNumber": 0x20051413,
    "PhilipsLabelType": 0x20051429,
}
_NAMES = {tag: name for name, tag in TAGS.items()}
_SEQUENCES = frozenset(_DESCRIPTIVE_SEQUENCES.split())


class Elements(dict[str, DataElement | RawDataElement]):
    """Elements by their names in `TAGS`. One that is absent or invalid has an empty value."""

    def add(self, dataset: Dataset) -> "Elements":
        """Take in a dataset's elements, with those of its functional groups."""
        for element in dataset.values():
            name = _NAMES.get(int(element.tag))
            if name in _SEQUENCES:
                self.update(_first_item(element))
            elif name:
                self[name] = element
        return self

    def text(self, name: str) -> str:
        """Return a string, with backslashes between its values."""
        value = self[name].value if name in self else None
        text = value.decode("latin-1") if isinstance(value, bytes) else str(value or "")
        return text.strip(" \0")

    def numbers(self, name: str) -> tuple[float, ...]:
        """Return the values of a decimal or integer string."""
        try:
            return _if_finite(map(float, self.text(name).split("\\"))) if name in self else ()
        except ValueError:
            return ()

    def number(self, name: str) -> float:
        """Return the first value of a decimal string, or 0."""
        return (*self.numbers(name), 0.0)[0]

    def integer(self, name: str) -> int | None:
        """Return the first value of a decimal or integer string, if it is in DICOM's range."""
        numbers = self.numbers(name)
        return int(numbers[0]) if numbers and abs(numbers[0]) <= 2**31 else None

    def binary(self, name: str, code: str) -> tuple[Any, ...]:
        """Return binary values, whose type is given by a code of the `struct` module."""
        element, size = self.get(name), struct.calcsize(code)
        if not isinstance(element, RawDataElement) or not element.value or element.length % size:
            return ()
        layout = f"{'<' if element.is_little_endian else '>'}{len(element.value) // size}{code}"
        return _if_finite(struct.unpack_from(layout, element.value))

    def count(self, name: str) -> int:
        """Return an unsigned short, or 0."""
        return int((*self.binary(name, "H"), 0)[0])


def _if_finite(values: Iterable[Any]) -> tuple[Any, ...]:
    values = tuple(values)
    return values if all(map(math.isfinite, values)) else ()


def _first_item(sequence: DataElement | RawDataElement) -> Mapping[str, Any]:
    if isinstance(sequence, RawDataElement):
        return _parse_first_item(sequence._replace(value_tell=0))
    return Elements().add(sequence.value[0]) if sequence.value else {}


@lru_cache(maxsize=1024)
def _parse_first_item(sequence: RawDataElement) -> Mapping[str, Any]:
    """Parse a sequence once, however many frames repeat it."""
    return _first_item(convert_raw_data_element(sequence))
