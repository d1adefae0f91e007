"""The conversion check in the pipeline. A fault that it finds stops the image's other checks."""

from collections.abc import Iterator, Sequence

from nibabel import orientations

from bids_flipqc.catalogue import Code
from bids_flipqc.checks.base import Check, Comparison, DatasetResults, ImageContext, StepResult
from bids_flipqc.checks.conversion import sides
from bids_flipqc.checks.conversion.dependents import (
    differences_from_parents,
)
from bids_flipqc.checks.conversion.outliers import echo_mismatches, geometry_outliers
from bids_flipqc.checks.conversion.slices import find_slices_swapped_with_time
from bids_flipqc.checks.corrected import CorrectedDataset
from bids_flipqc.checks.participant import ParticipantResults
from bids_flipqc.checks.record import Record
from bids_flipqc.findings import Explanation, Finding, ImageFinding, explain
from bids_flipqc.image.reference_volume import candidate_volumes, mean_volume
from bids_flipqc.image.scan import Scan
from bids_flipqc.image.writing import Correction

# The series whose volumes show the same anatomy in one contrast, or in those of a DWI.
_SERIES_SUFFIXES = ("bold", "cbv", "sbref", "epi", "dwi")


class ConversionCheck(Check[None]):
    """Whether an image holds one head, with its slices in order and its volumes on one side."""

    name = "conversion"
    result_type = type(None)

    def run(self, context: ImageContext) -> StepResult[None]:
        fault = next(filter(None, _faults(context)), None)
        return StepResult(findings=(fault,), stops_checks=True) if fault else StepResult()

    def revise_findings(
        self, participant: ParticipantResults, findings: list[ImageFinding], _: Sequence[Finding]
    ) -> list[ImageFinding]:
        differences = differences_from_parents(participant)
        return [*findings, *differences, *echo_mismatches(participant.stored)]

    def compare_participants(self, dataset: DatasetResults) -> Comparison:
        return Comparison(list(geometry_outliers(dataset.records)))

    def why_repair_fails(
        self, record: Record, correction: Correction, dataset: CorrectedDataset
    ) -> Explanation | None:
        """Look again for a change of side, which a wrong header had hidden on another axis."""
        if not (correction.axis_change or correction.keep_xform):
            return None
        scan = dataset.open(record.image, correction)
        if scan.n_volumes == 1 or not find_side_change(scan, dataset.selected_volumes(scan)):
            return None
        return explain(
            "blocking_error",
            "With its true axes, some of its volumes are mirrored relative to the others.",
            code=Code.SERIES_CHANGES_SIDE,
        )


CONVERSION = ConversionCheck()


def _faults(context: ImageContext) -> Iterator[Finding | None]:
    """Yield the outcome of each test. A later one would misread an earlier one's fault."""
    scan = context.scan
    if scan.n_volumes > 1 and context.image.suffix in _SERIES_SUFFIXES:
        yield find_side_change(scan, context.selected_volumes)
        yield find_slices_swapped_with_time(scan.take(candidate_volumes(scan)))
    yield context.loaded.stacking_fault


def find_side_change(scan: Scan, b0_volumes: list[int] | None) -> Finding | None:
    """Find the volumes of a series that are mirrored relative to the others.

    Each part of a DWI's weighted volumes is compared with `b0_volumes` and not with another part,
    because gradient directions that mirror each other give mirrored contrast.
    """
    first_contrast = b0_volumes or list(range(scan.n_volumes))
    weighted = sorted(set(range(scan.n_volumes)) - set(first_contrast))
    parts = _split(scan, first_contrast)
    if parts and weighted:
        parts += _split(scan, weighted)
    if len(parts) < 2:
        return None
    return sides.find_mirrored_parts([(part, mean_volume(scan, part)) for part in parts])


def _split(scan: Scan, volumes: list[int]) -> list[list[int]]:
    axis = int(orientations.io_orientation(scan.affine)[:, 0].argmin())
    examples = [sides.asymmetry(each, axis) for each in scan.take(candidate_volumes(scan, volumes))]
    asymmetries = (sides.asymmetry(each, axis) for each in scan.chosen_volumes(volumes))
    return sides.split_by_asymmetry(volumes, asymmetries, examples)
