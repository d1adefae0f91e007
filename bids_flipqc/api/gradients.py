"""The check of a DWI's gradient table outside any dataset."""

import re
from dataclasses import asdict
from pathlib import Path

from bids_flipqc.api.common import PathLikeStr, file_of, open_argument
from bids_flipqc.bids.names import split_name
from bids_flipqc.bids.sidecars import find_gradient_file
from bids_flipqc.catalogue import Code
from bids_flipqc.checks.gradients.compute import GradientOutcome
from bids_flipqc.checks.gradients.figures import gradient_key_figure
from bids_flipqc.checks.gradients.result import GradientResult
from bids_flipqc.checks.gradients.step import check_scan_gradients
from bids_flipqc.files import require_file, to_json
from bids_flipqc.findings import InputError
from bids_flipqc.image.reading import ImageLike
from bids_flipqc.image.scan import Scan


def check_gradients(
    dwi: ImageLike, *, bvec: PathLikeStr | None = None, bval: PathLikeStr | None = None
) -> GradientResult:
    """Check whether the axes of a DWI's gradient table are flipped or permuted.

    Parameters
    ----------
    dwi : path or nibabel image
        The 4D series.
    bvec, bval : path, optional
        The gradient table, in FSL's format and voxel-based frame, as BIDS has it. By default,
        the files that lie beside the image or apply to it by BIDS inheritance. An image that was
        not loaded from a file needs both.

    Returns
    -------
    GradientResult
        Its ``verdict`` is "MATCH", "MISMATCH" or "INCONCLUSIVE". Its ``change`` gives the right
        rows in terms of the stored ones, as in "x,-y,z".

    Raises
    ------
    InputError
        If the image cannot be read, or a table is missing. A damaged table gives "INCONCLUSIVE"
        and a finding.

    Examples
    --------
    After ``flipqc demo .``, which negates the second row of this image's ``.bvec``:

    >>> from bids_flipqc import check_gradients
    >>> result = check_gradients("bids/sub-06/dwi/sub-06_dwi.nii.gz")
    >>> print(result.verdict, result.change)
    MISMATCH x,-y,z
    """
    outcome = check_gradient_files(dwi, bvec, bval)
    result = outcome.result
    figure = gradient_key_figure(outcome.slices, result.change) if outcome.slices else None
    return result._illustrated({"The fibre orientations should follow the white matter": figure})


def check_gradient_files(
    dwi: ImageLike, bvec: PathLikeStr | None = None, bval: PathLikeStr | None = None
) -> GradientOutcome:
    """Do the work of `check_gradients`, and return the corrected vectors with its result."""
    scan = open_argument(dwi, "dwi")
    bval_file = _gradient_file(dwi, scan, bval, ".bval")
    outcome = check_scan_gradients(scan, bval_file, _gradient_file(dwi, scan, bvec, ".bvec"))
    for finding in outcome.result.findings:
        if finding.code == Code.CONTENT_MISSING:
            raise InputError(finding.values["file"], finding.values["cause"], finding.code)
    return outcome


def _gradient_file(dwi: ImageLike, scan: Scan, given: PathLikeStr | None, extension: str) -> Path:
    if given is not None:
        require_file(Path(given), str(given))
        return Path(given)
    filename = file_of(dwi)
    if filename is None:
        cause = f"is not a whole file, so its {extension} file must be given"
        raise InputError(scan.name, cause, Code.FILE_MISSING)
    if found := find_gradient_file(filename, extension):
        return found
    expected = split_name(str(filename))[0] + extension
    raise InputError(expected, "no such file, and none is inherited", Code.FILE_MISSING)


def gradients_json(dwi: Path, result: GradientResult) -> str:
    """Format the output of ``flipqc gradients --json``, with the columns of the group's TSV."""
    participant = re.match(r"sub-[a-zA-Z0-9+]+", dwi.name)
    names_of_image = {"participant_id": participant[0] if participant else None, "image": str(dwi)}
    return to_json(names_of_image | asdict(result))
