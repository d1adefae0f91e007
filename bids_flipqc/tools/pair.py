"""The flip check of two images, without a dataset."""

from dataclasses import dataclass, replace
from pathlib import Path

from bids_flipqc.catalogue import Code
from bids_flipqc.dataset.names import split_name
from bids_flipqc.dataset.sidecars import least_weighted_volumes
from bids_flipqc.findings import Finding, InputError, found
from bids_flipqc.flip import forms
from bids_flipqc.flip.check import Checked, Reference, check, unusable
from bids_flipqc.flip.result import COSTS, FlipResult
from bids_flipqc.image.head import NoTissueError
from bids_flipqc.image.reading import ImageLike, NiftiScan, open_scan
from bids_flipqc.image.representative import Representative, representative, unweighted_volumes
from bids_flipqc.image.scan import Scan


def check_flip(anat: ImageLike, epi: ImageLike, *, cost: str = "auto") -> FlipResult:
    """Check whether `epi` is mirrored left to right relative to `anat`.

    Each is a path or a nibabel image; `epi` may be a series, or another anatomical. Raises
    `InputError` for an image that cannot be read.
    """
    return check_pair(anat, epi, cost).checked.result


@dataclass(frozen=True)
class Pair:
    anat: Scan
    epi: Scan
    reference: Representative
    image: Representative
    checked: Checked


def check_pair(anat: ImageLike, epi: ImageLike, cost: str) -> Pair:
    if cost not in COSTS:
        raise ValueError(f"cost must be one of {', '.join(COSTS)}, not {cost!r}")
    anat_scan, epi_scan = open_scan(anat), open_scan(epi)
    reference = representative(anat_scan)
    volumes, notes = _volumes_to_align(epi_scan)
    image = representative(epi_scan, volumes)
    try:
        checked = check(Reference(reference), image, cost)
    except NoTissueError as error:
        checked = Checked(replace(unusable("reference", error), findings=image.geometry.findings))
    partner = checked.result.verdict, epi_scan.findings
    theirs = [forms.as_reference(finding, [partner]) for finding in anat_scan.findings]
    findings = (
        *epi_scan.file_findings,
        *notes,
        *checked.result.findings,
        *(replace(f, message=f"In the reference: {f.message}") for f in theirs),
    )
    checked = replace(checked, result=replace(checked.result, findings=findings))
    return Pair(anat_scan, epi_scan, reference, image, checked)


def _volumes_to_align(scan: Scan) -> tuple[list[int] | None, list[Finding]]:
    if isinstance(scan, NiftiScan):
        bval = Path(split_name(str(scan.path))[0] + ".bval")
        if bval.exists():
            try:
                return least_weighted_volumes(bval, str(bval), scan.n_volumes)[0], []
            except InputError as error:
                note = found(Code.SIDECAR_INVALID, f"{error}. It is not used.")
                return unweighted_volumes(scan), [note]
    return unweighted_volumes(scan), []
