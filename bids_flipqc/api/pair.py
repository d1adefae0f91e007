"""The flip check of two images outside any dataset, and the files that `flipqc pair` writes."""

import math
from dataclasses import asdict, dataclass, replace
from functools import partial
from pathlib import Path

from bids_flipqc.api.common import VERSIONS, file_of, open_argument, output_stem, write_page
from bids_flipqc.api.labels import CheckedLabels, check_if_labels, write_labels_page
from bids_flipqc.bids import names, suffixes
from bids_flipqc.bids.acquisition import describe_acquisition
from bids_flipqc.catalogue import Code, Verdict, look_up
from bids_flipqc.checks.conversion.blanking import find_blanked_brain
from bids_flipqc.checks.conversion.voxel_size import find_stretches
from bids_flipqc.checks.flip import xforms
from bids_flipqc.checks.flip.compute import FlipOutcome
from bids_flipqc.checks.flip.result import COSTS, FlipResult
from bids_flipqc.checks.images import (
    ImageFile,
    LoadedImage,
    blame_damage,
    broken_outcome,
    compare_images,
    open_single_file,
)
from bids_flipqc.checks.inspection import find_damage
from bids_flipqc.display import Figures
from bids_flipqc.files import to_json, write_text
from bids_flipqc.findings import Finding, InputError, cause_of, stops_checks
from bids_flipqc.image.reading import ImageLike
from bids_flipqc.image.scan import Scan

# The name under which AFNI's align_epi_anat.py -check_flip writes its result.
AFNI_RESULTS = "aea_checkflip_results.txt"
# A whole brain in 2 mm voxels is 104 x 104 x 72.
_MAX_EPI_VOXELS = 900_000


def check_flip(anat: ImageLike, epi: ImageLike, *, cost: str = "auto") -> FlipResult:
    """Check whether an image is mirrored left to right relative to another of the same head.

    `anat` is registered to `epi` as stored and mirrored, and the two costs are compared (Glen et
    al. 2020). The check is relative: it cannot tell that both images are mirrored.

    A mask, a segmentation or a probability map is recognised by its content. It is not registered,
    but tested for how well its boundaries follow the edges of the other image. The result's
    ``cost_function`` is then ``"boundaries"``, and its costs are the negated fits.

    Parameters
    ----------
    anat : path or nibabel image
        The reference, best a T1w or T2w.
    epi : path or nibabel image
        The image to check: 3D or 4D, of any contrast, or labels in the space of `anat`.
    cost : str
        The cost function. "auto" takes the local Pearson correlation that suits the two
        contrasts; ``flipqc pair --help`` lists the others.

    Returns
    -------
    FlipResult
        Its ``verdict`` is "NO_FLIP", "DO_FLIP" or "INCONCLUSIVE".

    Raises
    ------
    InputError
        If an image cannot be read.
    ValueError
        If `cost` is unknown.

    Examples
    --------
    After ``flipqc demo .``, which mirrors this run:

    >>> from bids_flipqc import check_flip
    >>> anat = "bids/sub-02/anat/sub-02_T1w.nii.gz"
    >>> result = check_flip(anat, "bids/sub-02/func/sub-02_task-rest_bold.nii.gz")
    >>> print(result.verdict)
    DO_FLIP
    >>> result.cost_flipped < result.cost_original
    True
    """
    pair = check_pair(anat, epi, cost)
    result, anat_file, epi_file = pair.result, file_of(anat), file_of(epi)
    if not (anat_file and epi_file):
        return result._illustrated(_notebook_figures(pair))
    # Drawing takes as long as the check, and keeping the volumes would fill the memory in a loop.
    files = anat_file.absolute(), epi_file.absolute()
    return result._illustrated(partial(_draw_from_files, *files, cost, _costs(result)))


@dataclass(frozen=True)
class CheckedPair:
    """A flip check with its two files and their reference volumes."""

    reference_scan: Scan
    scan: Scan
    reference: LoadedImage
    image: LoadedImage
    outcome: FlipOutcome

    @property
    def result(self) -> FlipResult:
        """What `check_flip` returns."""
        return self.outcome.result


def check_pair(anat: ImageLike, epi: ImageLike, cost: str) -> CheckedPair | CheckedLabels:
    """Do the work of `check_flip`, and return the registrations and inputs with its result."""
    if cost not in COSTS:
        raise ValueError(f"cost must be one of {', '.join(COSTS)}, not {cost!r}")
    reference_scan, scan = open_argument(anat, "anat"), open_argument(epi, "epi")
    if labels := check_if_labels(reference_scan, scan, file_of(anat), file_of(epi)):
        return labels
    is_unnamed = names.suffix_of(reference_scan.name) not in suffixes.SUFFIXES
    as_anatomical = "T1w" if is_unnamed and reference_scan.n_volumes == 1 else None
    reference_file = open_single_file(reference_scan, file_of(anat), as_anatomical)
    file = open_single_file(scan, file_of(epi))
    reference, image = reference_file.loaded, file.loaded
    reference_damage, damage = find_damage(reference_file), find_damage(file)
    if any(map(stops_checks, damage)):
        outcome = broken_outcome("image", damage[0], image)
    elif any(map(stops_checks, reference_damage)):
        outcome = broken_outcome("reference", reference_damage[0], image)
    else:
        outcome = compare_images(image, reference, cost)
        of_image, of_anat = _damage_by_registration(file, reference_file, outcome.result)
        damage, reference_damage = (*damage, *of_image), (*reference_damage, *of_anat)

    findings = [*damage, *scan.file_findings, *file.sidecars.findings, *outcome.result.findings]
    of_reference = [*reference_damage, *reference_scan.findings]
    result = blame_damage(outcome.result, findings, of_reference)
    # A stretch follows from a fault of either image.
    causes = {Code.HEAD_STRETCHED.value: [*findings, *of_reference]}
    findings, of_reference = (
        [each for each in own if not cause_of(each.code, causes.get(each.code, own))]
        for own in (findings, of_reference)
    )
    compared_with_it = [(result.verdict, scan.findings)]
    for finding in of_reference:
        finding = xforms.annotate_reference_finding(finding, compared_with_it)
        why = finding.explanation.within("In the reference: {text}", in_reference=True)
        findings.append(finding.explained_by(why))
    outcome = replace(outcome, result=replace(result, findings=tuple(findings)))
    return CheckedPair(reference_scan, scan, reference, image, outcome)


def categories_of(result: FlipResult) -> set[str]:
    """Return the categories of ``--fail-on`` that a result's verdict and findings fall under."""
    categories = (
        set() if result.verdict == Verdict.NO_FLIP else {*look_up(result.verdict).severities}
    )
    for finding in result.findings:
        if finding.severity != "info":
            categories.update(look_up(finding.code).categories(finding.severity))
    return categories


def _costs(result: FlipResult) -> tuple[float | None, float | None]:
    return result.cost_original, result.cost_flipped


def _draw_from_files(anat: Path, epi: Path, cost: str, costs: object) -> Figures:
    """Repeat a check to draw it. Nothing is drawn if the files no longer give these costs."""
    try:
        pair = check_pair(anat, epi, cost)
    except InputError:
        return {}
    return _notebook_figures(pair) if _costs(pair.result) == costs else {}


def _notebook_figures(pair: CheckedPair | CheckedLabels) -> Figures:
    from bids_flipqc.checks.flip.figures import flip_figures
    from bids_flipqc.checks.labels.figures import labels_figure

    if isinstance(pair, CheckedLabels):
        figure = labels_figure(pair.labels, pair.parent, pair.measured)
        return {"Which outline follows the image's edges?": figure}
    if not pair.outcome.fixed:
        return {}
    oriented = pair.scan.geometry.oriented
    drawn = flip_figures(pair.outcome, pair.reference.underlay, oriented=oriented, always_key=True)
    return {"Which reference matches this image?": drawn.get("key")}


def _damage_by_registration(
    image: ImageFile, reference: ImageFile, result: FlipResult
) -> tuple[list[Finding], list[Finding]]:
    """Return the findings of blanked brain and of a stretch, on the image and on its reference."""
    # A second image without a suffix counts as an anatomical if it has more voxels than most EPIs.
    is_unnamed = image.suffix not in suffixes.SUFFIXES and image.scan.n_volumes == 1
    if is_unnamed and math.prod(image.scan.shape) > _MAX_EPI_VOXELS:
        image = replace(image, suffix="T1w")
    of_image, of_reference = (
        list(filter(None, [find_blanked_brain(each)])) for each in (image, reference)
    )
    acquisitions = describe_acquisition(image.scan), describe_acquisition(reference.scan)
    for stretch in find_stretches(result, *acquisitions)[:1]:
        if stretch.in_reference:
            of_reference.append(stretch.finding(image.scan.name))
        else:
            of_image.append(stretch.finding(reference.scan.name))
    return of_image, of_reference


def flip_json(anat: str, epi: str, result: FlipResult) -> str:
    """Format the output of ``flipqc pair --json``."""
    return to_json(VERSIONS | {"image": epi, "reference": anat} | asdict(result))


def write_pair(out_dir: Path, pair: CheckedPair | CheckedLabels, save_aligned: bool) -> Path:
    """Write a flip check's result as JSON, as AFNI's text file and as a page. Return the page."""
    # A command that writes no page is spared Pillow.
    from bids_flipqc.checks.flip.figures import flip_figures
    from bids_flipqc.checks.flip.step import write_aligned

    result, stem = pair.result, output_stem(pair.scan.name)
    aligned, figures = {}, {}
    if save_aligned and isinstance(pair, CheckedPair):
        aligned = write_aligned(out_dir, stem, pair.reference.image, pair.image.image, result)
    content = flip_json(pair.reference_scan.name, pair.scan.name, result)
    write_text(out_dir / f"{stem}_flipcheck.json", content)
    write_text(out_dir / AFNI_RESULTS, _afni_results(pair, aligned))
    page, reference = out_dir / f"{stem}_flipcheck.html", Path(pair.reference_scan.name).name
    if isinstance(pair, CheckedLabels):
        write_labels_page(page, pair)
        return page
    if pair.outcome.fixed:
        oriented = pair.scan.geometry.oriented
        figures["flip"] = flip_figures(pair.outcome, pair.reference.underlay, oriented=oriented)
    write_page(page, pair.scan, {"flip": result}, result.findings, figures, reference)
    return page


def _afni_results(pair: CheckedPair | CheckedLabels, aligned: dict[str, str]) -> str:
    result = pair.result
    original, flipped = (
        "nan" if cost is None else f"{cost:.6f}"
        for cost in (result.cost_original, result.cost_flipped)
    )
    return (
        f"flip_cost_orig : {original}\n"
        f"flip_cost_flipped : {flipped}\n"
        f"flip_cost_func : {result.cost_function or 'n/a'}\n"
        f"flip_base: {pair.scan.name}\n"
        f"flip_dset_orig : {aligned.get('original', 'n/a')}\n"
        f"flip_dset_flipped : {aligned.get('flipped', 'n/a')}\n"
        f"flip_guess : {result.verdict}\n"
    )
