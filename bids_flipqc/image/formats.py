"""The formats other than single-file NIfTI: what each says of its axes, or why it is refused."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from io import BytesIO
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from nibabel import brikhead, ecat, minc1, parrec
from nibabel.openers import ImageOpener
from nibabel.spatialimages import SpatialImage

from bids_flipqc.arrays import Array
from bids_flipqc.findings import InputError, explain
from bids_flipqc.image.header import header_repetition_time, is_usable_affine

_COMPRESSION = r"(\.(gz|bz2|zst))?$"
_READ_BY_NIBABEL = re.compile(
    rf"\.(mg[hz]|hdr|img|head|brik|mnc|par|rec){_COMPRESSION}|\.nii\.(bz2|zst)$", re.IGNORECASE
)
_USE_THE_VOLUME = "Check the volume that it was made from"
DICOM = ("a DICOM file", "Convert its series with dcm2niix")
# By extension or whole name: what a file is, and what to do instead.
_REFUSED = {
    "gii": ("a GIFTI surface file", _USE_THE_VOLUME),
    "white|pial|inflated|sphere|curv|annot": ("a FreeSurfer surface file", _USE_THE_VOLUME),
    "trk|tck|trx": ("a tractogram", _USE_THE_VOLUME),
    "dcm|ima": DICOM,
    "v": ("an ECAT image", "Convert it with dcm2niix, which reads its orientation"),
    "nrrd|nhdr": ("an NRRD image", "Convert it to NIfTI, as 3D Slicer can"),
    "mha|mhd": ("a MetaImage", "Convert it to NIfTI, as 3D Slicer can"),
    "mif|mih": ("an MRtrix image", "Convert it to NIfTI with mrconvert"),
    "2dseq": ("a Bruker image", "Convert it to NIfTI, as BrkRaw can"),
    "fdf": ("a Varian image", "Convert it to NIfTI"),
}
_HDF5_MAGIC = b"\x89HDF"
# Where an MGH header has goodRASFlag. nibabel replaces a 0, and the axes, with a default.
_MGH_RAS_FLAG = slice(28, 30)
# The value of AFNI's TAXIS_NUMS[2] for a time axis in milliseconds.
_AFNI_MILLISECONDS = 77001
_AFNI_AFFINE = "IJK_TO_DICOM_REAL"


def is_read_by_nibabel(path: Path) -> bool:
    """Return whether a file is named like a volume in a format that `load` reads."""
    return bool(_READ_BY_NIBABEL.search(path.name))


def refusal(name: str, what: str, advice: str = _USE_THE_VOLUME) -> InputError:
    """Return the error for a file in a known format that cannot be checked."""
    template = "is {what}, which cannot be checked. {advice}"
    return InputError(name, explain("unsupported_format", template, what=what, advice=advice))


def refusal_by_name(path: Path, name: str) -> InputError | None:
    """Return the `refusal` of a file whose extension is that of a format which is not read."""
    for extensions, description in _REFUSED.items():
        if re.search(rf"\.({extensions}){_COMPRESSION}", f".{path.name}", re.IGNORECASE):
            return refusal(name, *description)
    return None


def load(path: Path, name: str) -> SpatialImage:
    """Open a file that `is_read_by_nibabel`, or raise `InputError`."""
    with as_input_error(name):
        with ImageOpener(str(path)) as stream:
            is_minc2 = stream.read(len(_HDF5_MAGIC)) == _HDF5_MAGIC
        if is_minc2 and not find_spec("h5py"):
            what = "a MINC2 image, and h5py is not installed"
            template = "is {what}. Run `pip install h5py`, or convert it with mnc2nii"
            raise InputError(name, explain("unsupported_format", template, what=what))
        try:
            image = nib.load(path)
        except Exception as error:
            if isinstance(error, KeyError) and error.args == (_AFNI_AFFINE,):
                what = f"an AFNI dataset whose header has no {_AFNI_AFFINE}"
                raise refusal(name, what, "Convert it with 3dAFNItoNIFTI") from error
            if path.suffix.lower() in (".hdr", ".img"):
                _require_spm_mat(path.with_suffix(".mat"))
            raise
    if not isinstance(image, SpatialImage):
        raise refusal(name, f"no volume but a {type(image).__name__}")
    return image


def _require_spm_mat(path: Path) -> None:
    """nibabel takes any ``.mat`` beside an Analyze image for SPM's, even a matrix of FSL's."""
    try:
        if path.exists():
            _has_handedness(path)
    except Exception as error:
        raise InputError(
            str(path), "is not SPM's .mat file. Move it away from the image"
        ) from error


def files_of(image: SpatialImage) -> list[Path]:
    """Return the files that an image was read from, such as a header and its voxels."""
    paths = (Path(each.filename) for each in image.file_map.values() if each.filename)
    return [path for path in paths if path.exists()]


def spatial_axes_first(image: Any) -> list[int]:
    """Return the order of an image's axes that has time last. MINC usually stores it first."""
    axes = list(range(len(image.shape)))
    if isinstance(image.dataobj, minc1.MincImageArrayProxy):
        axis_names = image.dataobj.minc_file._dim_names
        axes.sort(key=lambda axis: not axis_names[axis].endswith("space"))
    return axes


def voxel_size_mm(image: Any) -> Array:
    """Return the voxel size (3,) of an image whose affine cannot be trusted."""
    header = image.get_subheaders() if isinstance(image, ecat.EcatImage) else image.header
    return np.array((*header.get_zooms(), 1, 1)[:3], dtype=float)


def stated_affine(image: Any) -> Array | None:
    """Return the affine of an image that is not NIfTI, unless nibabel has merely assumed it."""
    files = files_of(image)
    if isinstance(image, nib.AnalyzeImage):
        mats = [path for path in files if re.search(rf"\.mat{_COMPRESSION}", path.name.lower())]
        is_stated = any(map(_has_handedness, mats))
    elif isinstance(image, nib.MGHImage) and files:
        with ImageOpener(str(image.get_filename())) as stream:
            is_stated = any(stream.read(_MGH_RAS_FLAG.stop)[_MGH_RAS_FLAG])
    else:
        # nibabel builds an ECAT affine from the voxel size alone.
        is_stated = not isinstance(image, ecat.EcatImage)
    if is_stated and image.affine is not None and is_usable_affine(image.affine):
        return np.array(image.affine, dtype=float)
    return None


def _has_handedness(spm_mat: Path) -> bool:
    """SPM's variable ``mat`` includes any flip, whereas ``M`` leaves it to a site's setting."""
    from scipy.io import whosmat

    with ImageOpener(str(spm_mat)) as stream:
        content = stream.read()
    return bool(content) and any(name == "mat" for name, *_ in whosmat(BytesIO(content)))


def repetition_time_s(image: Any) -> float | None:
    """Return a series' TR, if its format gives it in a known unit."""
    header, seconds = image.header, 0.0
    if len(image.shape) < 4:
        return None
    if isinstance(header, nib.Nifti1Header):
        return header_repetition_time(header)
    if isinstance(image, nib.MGHImage):
        seconds = float(header["tr"]) / 1000
    elif isinstance(header, parrec.PARRECHeader):
        seconds = float(header.get_zooms()[3])
    elif isinstance(header, brikhead.AFNIHeader):
        is_in_ms = _AFNI_MILLISECONDS in header.info.get("TAXIS_NUMS", [])[2:3]
        seconds = float(header.get_zooms()[3]) / (1000 if is_in_ms else 1)
    elif isinstance(image.dataobj, minc1.MincImageArrayProxy):
        seconds = _minc_time_step_s(image.dataobj.minc_file)
    return seconds if 0 < seconds < np.inf else None


def _minc_time_step_s(minc_file: Any) -> float:
    """Return the step of a regular time axis, or 0. Without a unit, MINC means seconds."""
    time = dict(zip(minc_file._dim_names, minc_file._dims, strict=True)).get("time")
    is_regular = getattr(time, "spacing", b"regular__") == b"regular__"
    unit = {b"s": 1, b"sec": 1, b"seconds": 1, b"ms": 0.001}.get(getattr(time, "units", b"s"), 0)
    return float(getattr(time, "step", 0)) * unit if is_regular else 0


def convert_to_nifti(source: Path, name: str, target: Path) -> None:
    """Write a file that `load` reads as NIfTI, with the same values in the same voxel order.

    The copy has no qform or sform if its source does not say which side is left.
    """
    image = load(source, name)
    with as_input_error(name):
        values = np.asanyarray(image.dataobj).transpose(spatial_axes_first(image))
        is_nifti2 = isinstance(image.header, nib.Nifti2Header)
        image_class: Any = nib.Nifti2Image if is_nifti2 else nib.Nifti1Image
        if isinstance(image.header, nib.Nifti1Header):
            copy = image_class(values, None, image.header)
        else:
            copy = image_class(values, stated_affine(image), dtype=values.dtype)
            if copy.affine is None:
                copy.header["pixdim"][1:4] = np.abs(voxel_size_mm(image))
            copy.header["pixdim"][4] = repetition_time_s(image) or 0
            copy.header.set_xyzt_units("mm", "sec")
        copy.set_data_dtype(values.dtype)
    copy.to_filename(target)


@contextmanager
def as_input_error(name: str) -> Iterator[None]:
    """Turn any exception into an `InputError`, because each nibabel reader has its own types."""
    try:
        with warnings.catch_warnings():
            # The readers remark on a format's version, which the user can do nothing about.
            warnings.simplefilter("ignore", UserWarning)
            yield
    except InputError:
        raise
    except Exception as error:
        why = explain("read_failed", "cannot be read ({error})", error=str(error))
        raise InputError(name, why) from error
