"""Small DICOM series in each layout, and their conversion by dcm2niix."""

import struct
import subprocess
from copy import deepcopy

import dcm2niix
import nibabel as nib
import numpy as np
from pydicom import Dataset, uid
from scipy import ndimage
from scipy.spatial.transform import Rotation

from bids_flipqc.testing.dicom import classic_series, write_series

SHAPE = (24, 20, 7)
# The directions of the voxel axes i, j and k in RAS+, as scanners store each plane.
PLANES = {
    "axial": [[-1, 0, 0], [0, -1, 0], [0, 0, 1]],
    "coronal": [[-1, 0, 0], [0, 0, -1], [0, -1, 0]],
    "sagittal": [[0, 0, -1], [-1, 0, 0], [0, -1, 0]],
}
# In patient coordinates, after one unweighted volume. They are too few for the fibres' test.
GRADIENTS = np.array([[0, 0, 0], [0.6, 0.48, 0.64], [-0.36, 0.8, 0.48], [0.8, -0.6, 0]])


def volumes(n_volumes=1, seed=0, shape=SHAPE):
    """Return one symmetric head with the noise of a run, as (i, j, k, volumes)."""
    head = ndimage.gaussian_filter(np.random.default_rng(99).normal(size=shape), 1)
    head = 1000 + 600 * (head + head[::-1])
    noise = np.random.default_rng(seed).normal(0, 25, (*shape, n_volumes))
    return (head[..., None] + noise).clip(1).astype(np.int16)


def affine_of(plane="axial", degrees=(9, -6, 12)):
    rotation = Rotation.from_euler("xyz", degrees, degrees=True).as_matrix()
    return nib.affines.from_matvec(rotation @ PLANES[plane] * [2, 2, 4], [31, 17, -8])


def classic(data, affine, **elements):
    return classic_series(data, affine, RepetitionTime=2000, EchoTime=30, **elements)


def item(**elements):
    item = Dataset()
    item.update(elements)
    return item


def enhanced(data, affine, gradients=None, **elements):
    """Return one file with all frames, whose volumes may each have a diffusion gradient."""
    slices = classic(data, affine, SOPClassUID=uid.EnhancedMRImageStorage, **elements)
    file, frames = deepcopy(slices[0]), []
    for index, each in enumerate(slices):
        volume, k = divmod(index, data.shape[2])
        content = item(
            InStackPositionNumber=k + 1,
            TemporalPositionIndex=volume + 1,
            DimensionIndexValues=[1, k + 1, volume + 1],
        )
        position = item(ImagePositionPatient=each.ImagePositionPatient)
        frames.append(item(FrameContentSequence=[content], PlanePositionSequence=[position]))
        if gradients is not None:
            direction = item(DiffusionGradientOrientation=gradients[volume].tolist())
            frames[-1].MRDiffusionSequence = [
                item(
                    DiffusionDirectionality="DIRECTIONAL" if gradients[volume].any() else "NONE",
                    DiffusionBValue=1000.0 * gradients[volume].any(),
                    DiffusionGradientDirectionSequence=[direction],
                )
            ]
    measures = item(PixelSpacing=file.PixelSpacing, SliceThickness=file.SliceThickness)
    plane = item(ImageOrientationPatient=file.ImageOrientationPatient)
    file.SharedFunctionalGroupsSequence = [
        item(PixelMeasuresSequence=[measures], PlaneOrientationSequence=[plane])
    ]
    file.PerFrameFunctionalGroupsSequence, file.NumberOfFrames = frames, len(frames)
    file.PixelData = b"".join(each.PixelData for each in slices)
    del file.ImagePositionPatient, file.ImageOrientationPatient, file.PixelSpacing
    return [file]


def _tiled(data, n_across, n_down):
    n_i, n_j, n_k, n_volumes = data.shape
    picture = np.zeros((n_across * n_i, n_down * n_j, 1, n_volumes), np.int16)
    for k in range(n_k):
        j, i = np.multiply(divmod(k, n_across), (n_j, n_i))
        picture[i : i + n_i, j : j + n_j, 0] = data[:, :, k]
    return picture


def _csa_header(**tags):
    content = b"SV10\4\3\2\1" + struct.pack("<2I", len(tags), 77)
    for name, (vr, values) in tags.items():
        content += struct.pack("<64si4s3i", name.encode(), len(values), vr, 0, len(values), 77)
        for value in values:
            text = f"{value}\0".encode()
            content += struct.pack("<4i", len(text), len(text), 77, len(text))
            content += text + bytes(-len(text) % 4)
    return content


def mosaic(data, affine, gradients=None, csa=True):
    """Return a Siemens mosaic of 3 x 3 tiles for each volume."""
    corner = affine @ nib.affines.from_matvec(np.eye(3), [-data.shape[0], -data.shape[1], 0])
    files = classic(
        _tiled(data, 3, 3),
        corner,
        Manufacturer="SIEMENS",
        ImageType=["ORIGINAL", "PRIMARY", "M", "MOSAIC"],
        SpacingBetweenSlices=4,
        AcquisitionMatrix=[data.shape[0], 0, 0, data.shape[1]],
    )
    normal = (affine[:3, 2] * [-1, -1, 1] / 4).round(8).tolist()
    tags = {
        "NumberOfImagesInMosaic": (b"US", [data.shape[2]]),
        "SliceNormalVector": (b"FD", normal),
    }
    for volume, file in enumerate(files if csa else ()):
        if gradients is not None:
            tags["B_value"] = b"IS", [1000 * gradients[volume].any()]
            tags["DiffusionGradientDirection"] = b"FD", gradients[volume].tolist()
        block = file.private_block(0x29, "SIEMENS CSA HEADER", create=True)
        block.add_new(0x10, "OB", _csa_header(**tags))
    return files


def grid(data, affine):
    """Return a UIH grid of 3 x 2 tiles for each volume of six slices."""
    positions = [each.ImagePositionPatient for each in classic(data[..., :1], affine)]
    image_type = ["ORIGINAL", "PRIMARY", "M", "VFRAME"]
    files = classic(_tiled(data, 3, 2), affine, Manufacturer="UIH", ImageType=image_type)
    for file in files:
        del file.ImagePositionPatient
        block = file.private_block(0x65, "Image Private Header", create=True)
        block.add_new(0x50, "DS", len(positions))
        block.add_new(0x51, "SQ", [item(ImagePositionPatient=each) for each in positions])
    return files


def convert(folder, files):
    """Write files into `folder/dicom`, and return the paths of dcm2niix's images of them."""
    write_series(folder / "dicom", files)
    command = [dcm2niix.bin, "-g", "i", "-z", "n", "-f", "%s", "-o", folder, folder / "dicom"]
    subprocess.run(command, check=True, capture_output=True)
    return sorted(folder.glob("*.nii"))
