"""Write a volume as the classic DICOM files that a scanner would have made of it."""

from pathlib import Path
from typing import Any

import numpy as np
from pydicom import Dataset, uid
from pydicom.valuerep import format_number_as_ds

from bids_flipqc.arrays import Array

_RAS_TO_LPS = np.diag([-1.0, -1.0, 1.0, 1.0])


def classic_series(data: Array, affine: Array, number: int = 1, **elements: Any) -> list[Dataset]:
    """Make a file for each slice k of each volume of integers (i, j, k[, t]), with an RAS+ affine.

    `elements` are set in every file, by keyword. The UIDs follow from the content.
    """
    volumes = data.reshape(*data.shape[:3], -1).astype("<i2")
    to_patient = _RAS_TO_LPS @ affine
    sizes = np.linalg.norm(to_patient[:3, :3], axis=0)
    series = uid.generate_uid(entropy_srcs=[str(number), volumes.tobytes().hex(), str(affine)])
    common = {
        "SOPClassUID": uid.MRImageStorage,
        "ImageType": ["ORIGINAL", "PRIMARY", "M"],
        "Modality": "MR",
        "Manufacturer": "Synthetic",
        "PatientName": "Synthetic^Subject",
        "PatientPosition": "HFS",
        "StudyInstanceUID": uid.generate_uid(entropy_srcs=[series]),
        "SeriesInstanceUID": series,
        "SeriesNumber": number,
        "ImageOrientationPatient": _decimals((to_patient[:3, :2] / sizes[:2]).T),
        "PixelSpacing": _decimals(sizes[1::-1]),
        "SliceThickness": _decimals(sizes[2]),
        "Rows": data.shape[1],
        "Columns": data.shape[0],
        "SamplesPerPixel": 1,
        "PhotometricInterpretation": "MONOCHROME2",
        "BitsAllocated": 16,
        "BitsStored": 16,
        "HighBit": 15,
        "PixelRepresentation": 1,
    }
    files: list[Dataset] = []
    for volume, k in np.ndindex(volumes.shape[3], volumes.shape[2]):
        own = {
            "SOPInstanceUID": uid.generate_uid(entropy_srcs=[series, str(len(files))]),
            "InstanceNumber": len(files) + 1,
            "ImagePositionPatient": _decimals(to_patient[:3] @ [0, 0, k, 1]),
            "PixelData": volumes[:, :, k, volume].T.tobytes(),
        }
        files.append(Dataset())
        for keyword, value in (common | own | elements).items():
            setattr(files[-1], keyword, value)
    return files


def _decimals(values: Array) -> list[str]:
    return [format_number_as_ds(float(value)) for value in np.ravel(values).round(8)]


def write_series(folder: Path, files: list[Dataset]) -> None:
    """Write DICOM files into a folder, named by their instance numbers."""
    folder.mkdir(parents=True, exist_ok=True)
    for file in files:
        file.ensure_file_meta()
        if "TransferSyntaxUID" not in file.file_meta:
            file.file_meta.TransferSyntaxUID = uid.ExplicitVRLittleEndian
        file.save_as(folder / f"{file.InstanceNumber:04}.dcm", enforce_file_format=True)
