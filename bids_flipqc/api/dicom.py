"""The check of one image against DICOM files, outside any dataset."""

from collections.abc import Iterable
from dataclasses import asdict
from pathlib import Path

from bids_flipqc.api.common import VERSIONS, PathLikeStr, as_paths, file_of, open_argument
from bids_flipqc.bids.sidecars import find_gradient_file
from bids_flipqc.checks.dicom.compute import compare_with_dicoms
from bids_flipqc.checks.dicom.figures import dicom_figure
from bids_flipqc.checks.dicom.index import load_index
from bids_flipqc.checks.dicom.result import DicomResult
from bids_flipqc.checks.dicom.sources import require_readable
from bids_flipqc.checks.gradients.files import read_gradient_files
from bids_flipqc.files import to_json
from bids_flipqc.image.reading import ImageLike


def check_dicom(image: ImageLike, dicoms: PathLikeStr | Iterable[PathLikeStr]) -> DicomResult:
    """Find an image's source among DICOM files, and check its axes against theirs.

    Parameters
    ----------
    image : path or nibabel image
        It may have been defaced, cropped, rescaled or reoriented, but not resampled. The ``.bvec``
        and ``.bval`` files that apply to it are checked too.
    dicoms : path or iterable of paths
        Folders in any layout, zip or tar archives, or single files. Repeated calls with the same
        files read their headers once.

    Returns
    -------
    DicomResult
        Its ``verdict`` is "MATCH", "MISMATCH", "INCONCLUSIVE" or "NOT_FOUND".

    Raises
    ------
    InputError
        If the image or one of the given paths cannot be read. Damaged DICOM files are only counted.

    Examples
    --------
    After ``flipqc demo .``, which mirrors this child's scan:

    >>> from bids_flipqc import check_dicom
    >>> result = check_dicom("bids/sub-07/anat/sub-07_T2w.nii.gz", "bids/sourcedata")
    >>> print(result.verdict, result.stored_axes, result.true_axes)
    MISMATCH RAS LAS
    """
    scan, file, table = open_argument(image, "image"), file_of(image), None
    roots = as_paths(dicoms)
    require_readable(roots)
    if file and scan.n_volumes > 1:
        bval, bvec = (find_gradient_file(file, extension) for extension in (".bval", ".bvec"))
        table = read_gradient_files(bval, bvec, scan.n_volumes, None, derived=False).table
    outcome = compare_with_dicoms(scan, load_index(roots), table)
    result, figure = outcome.result, None
    if outcome.source and result.true_axes:
        figure = dicom_figure(outcome.probe, outcome.source, result)
    return result._illustrated({"The same slice, labelled from each header": figure})


def dicom_json(image: Path, result: DicomResult) -> str:
    """Format the output of ``flipqc dicom --json``."""
    return to_json(VERSIONS | {"image": str(image)} | asdict(result))
