"""The flip check of an image and its labels, outside any dataset."""

from dataclasses import dataclass
from pathlib import Path

from bids_flipqc.api.common import write_page
from bids_flipqc.catalogue import Verdict
from bids_flipqc.checks.flip.result import FlipResult
from bids_flipqc.checks.images import load_single_image
from bids_flipqc.checks.labels.compute import LabelImage, compare_with_parent
from bids_flipqc.checks.labels.content import is_label_image, is_probability_map
from bids_flipqc.checks.labels.result import LabelResult
from bids_flipqc.checks.labels.sides import find_lookup_table, read_hemispheres
from bids_flipqc.findings import Explanation
from bids_flipqc.image.scan import Scan
from bids_flipqc.image.volume import Volume


@dataclass(frozen=True)
class CheckedLabels:
    """A label image in `scan`, tested against its parent in `reference_scan`."""

    reference_scan: Scan
    scan: Scan
    parent: Volume
    labels: LabelImage
    measured: LabelResult

    @property
    def why(self) -> Explanation:
        """The grounds for the verdict of `result`."""
        return self._why_exchanged or self.measured.why

    @property
    def result(self) -> FlipResult:
        """What `check_flip` returns. Left labels on the right are a flip, whatever the shapes."""
        measured = self.measured
        return FlipResult(
            verdict=Verdict.DO_FLIP if self._why_exchanged else measured.verdict,
            cost_function="boundaries",
            cost_original=None if measured.fit_stored is None else -measured.fit_stored,
            cost_flipped=None if measured.fit_mirrored is None else -measured.fit_mirrored,
            evidence=measured.evidence,
            findings=(*self.scan.findings, *measured.findings),
        ).explained_by(self.why)

    @property
    def _why_exchanged(self) -> Explanation | None:
        found = {each.reason_code: each.explanation for each in self.measured.findings}
        why = found.get("hemispheres_exchanged")
        if why and self.measured.verdict == Verdict.NO_FLIP:
            return why.extend(" Its shapes fit the image, so do not mirror it alone.")
        return None if self.measured.verdict == Verdict.DO_FLIP else why


def check_if_labels(
    first: Scan, second: Scan, first_file: Path | None, second_file: Path | None
) -> CheckedLabels | None:
    """Test whichever of two scans is a label image against the other. None leaves it to register.

    A scan may look like a probability map, and a segmentation can be a reference for an image in
    another space. So those two stand only with a verdict.
    """
    if is_label_image(second):
        return _check(first, second, first_file, second_file)
    checked = None
    if is_probability_map(second):
        checked = _check(first, second, first_file, second_file)
    elif is_label_image(first):
        checked = _check(second, first, second_file, first_file)
    return checked if checked and checked.measured.is_decided else None


def _check(parent: Scan, scan: Scan, parent_file: Path | None, file: Path | None) -> CheckedLabels:
    image = load_single_image(parent, parent_file)[0].image
    labels = LabelImage.read(scan, read_hemispheres(find_lookup_table(file) if file else None))
    measured = compare_with_parent(labels, image, parent.name)
    return CheckedLabels(parent, scan, image.volume, labels, measured)


def write_labels_page(path: Path, checked: CheckedLabels) -> None:
    """Write the page that shows the labels' outline on their parent, both ways."""
    # A command that writes no page is spared Pillow.
    from bids_flipqc.checks.labels.figures import labels_figure

    figures = {"labels": labels_figure(checked.labels, checked.parent, checked.measured)}
    write_page(path, checked.scan, {"labels": checked.measured}, checked.result.findings, figures)
