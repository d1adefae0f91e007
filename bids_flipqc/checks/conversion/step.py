"""The conversion check in the pipeline. The worst faults stop the image's other checks."""

from collections.abc import Sequence

from bids_flipqc.bids import names
from bids_flipqc.catalogue import Code
from bids_flipqc.checks.base import Check, Comparison, DatasetResults, ImageContext, StepResult
from bids_flipqc.checks.conversion.blanking import find_blanked_brain
from bids_flipqc.checks.conversion.dependents import (
    differences_from_parents,
)
from bids_flipqc.checks.conversion.outliers import echo_mismatches, geometry_outliers
from bids_flipqc.checks.conversion.sides import find_side_change
from bids_flipqc.checks.conversion.voxel_size import stretched_heads
from bids_flipqc.checks.corrected import CorrectedDataset
from bids_flipqc.checks.images import LoadedImage
from bids_flipqc.checks.inspection import find_damage
from bids_flipqc.checks.participant import ParticipantResults
from bids_flipqc.checks.record import Record
from bids_flipqc.findings import Explanation, Finding, ImageFinding, explain, stops_checks
from bids_flipqc.image.writing import Correction
from bids_flipqc.registration.template import FailedRegistration


class ConversionCheck(Check[None]):
    """Whether a file is damaged, by the tests of `inspection` and beside similar files."""

    name = "conversion"
    result_type = type(None)

    def run(self, context: ImageContext) -> StepResult[None]:
        findings = find_damage(context.file)
        return StepResult(findings=findings, stops_checks=any(map(stops_checks, findings)))

    def revise_findings(
        self, participant: ParticipantResults, findings: list[ImageFinding], _: Sequence[Finding]
    ) -> list[ImageFinding]:
        differences = differences_from_parents(participant)
        return [
            *findings,
            *differences,
            *stretched_heads(participant),
            *echo_mismatches(participant.stored),
        ]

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


class BlankingCheck(Check[None]):
    """Whether a part of the brain is blank, by the registrations that other checks have made."""

    name = "blanking"
    result_type = type(None)

    def run(self, context: ImageContext) -> StepResult[None]:
        if not context.file.is_anatomical:
            return StepResult()
        template_to_image = None
        if _is_normalised(context.loaded):
            template_to_image = context.loaded.template_to_image
        elif context.reference and _is_normalised(context.reference):
            template_to_image = context.template_through_reference
        finding = find_blanked_brain(context.file, template_to_image)
        return StepResult(findings=(finding,) if finding else ())


CONVERSION, BLANKING = ConversionCheck(), BlankingCheck()


def _is_normalised(image: LoadedImage) -> bool:
    """Return whether an image is a T1w that matches the bundled template well."""
    is_t1w = names.suffix_of(image.path) == "T1w"
    return is_t1w and not isinstance(image.model_registration, FailedRegistration)
