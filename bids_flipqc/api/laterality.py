"""The laterality of a T1w outside any dataset."""

from dataclasses import asdict, replace
from pathlib import Path

from bids_flipqc.api.common import VERSIONS, file_of, open_argument
from bids_flipqc.checks.images import load_single_image
from bids_flipqc.checks.laterality.figures import contribution_slices, laterality_key_figure
from bids_flipqc.checks.laterality.result import LateralityResult
from bids_flipqc.checks.laterality.step import check_loaded_laterality
from bids_flipqc.checks.orientation.step import check_loaded_orientation
from bids_flipqc.files import to_json
from bids_flipqc.image.reading import ImageLike


def check_laterality(t1w: ImageLike) -> LateralityResult:
    """Check from its own asymmetries whether an adult's T1w is mirrored left to right.

    Parameters
    ----------
    t1w : path or nibabel image

    Returns
    -------
    LateralityResult
        Its ``side`` is "TYPICAL", "MIRRORED" or "UNDECIDED". Its ``score`` is +1 for the mean
        asymmetry of adults and -1 for the mirror image of that, or None if the model does not
        fit the head.

    Raises
    ------
    InputError
        If the image cannot be read.

    Examples
    --------
    After ``flipqc demo .``:

    >>> from bids_flipqc import check_laterality
    >>> result = check_laterality("bids/sub-01/anat/sub-01_T1w.nii.gz")
    >>> print(result.side, round(result.score))
    TYPICAL 1
    """
    scan = open_argument(t1w, "t1w")
    loaded, sidecar_findings = load_single_image(scan, file_of(t1w))
    outcome, findings = check_loaded_laterality(loaded)
    result = outcome.result
    # Mislabelled axes are one reason why a T1w cannot be scored.
    if result.score is None and (misoriented := check_loaded_orientation(loaded)[1]):
        result, findings = LateralityResult.undecided(misoriented[0].explanation), misoriented
    figure = None
    if outcome.brain and outcome.contributions:
        figure = laterality_key_figure(contribution_slices(outcome.brain, outcome.contributions))
    result = replace(result, findings=(*scan.findings, *sidecar_findings, *findings))
    return result._illustrated({"Each voxel's contribution to the score": figure})


def laterality_json(t1w: Path, result: LateralityResult) -> str:
    """Format the output of ``flipqc laterality --json``."""
    return to_json(VERSIONS | {"image": str(t1w)} | asdict(result))
