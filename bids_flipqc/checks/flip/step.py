"""The flip check in the pipeline: one image's result, files and relation to its reference."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, ClassVar

from bids_flipqc.bids import names
from bids_flipqc.catalogue import Code, Verdict
from bids_flipqc.checks.base import (
    Check,
    GroupReport,
    GroupResults,
    ImageContext,
    StepResult,
)
from bids_flipqc.checks.flip import xforms
from bids_flipqc.checks.flip.compute import aligned_volume
from bids_flipqc.checks.flip.figures import flip_figures
from bids_flipqc.checks.flip.group import COLUMNS, report_flip_checks
from bids_flipqc.checks.flip.result import FlipResult, shares_axes, without_verdict
from bids_flipqc.checks.flip.schedule import pending_check_gaps
from bids_flipqc.checks.participant import ParticipantResults
from bids_flipqc.checks.record import Record
from bids_flipqc.evidence import axes
from bids_flipqc.evidence.axes import AxisChanges
from bids_flipqc.evidence.claims import Basis, Relation
from bids_flipqc.findings import Finding, ImageFinding
from bids_flipqc.image.reference_volume import ReferenceVolume
from bids_flipqc.image.writing import write_volume


class FlipCheck(Check[FlipResult]):
    """Whether an image is mirrored left to right relative to another of the same participant."""

    name = "flip"
    result_type = FlipResult
    option_names = ("cost", "save_aligned")
    image_template = "flip/section.html"
    group_template = "flip/group_section.html"
    title = "Flip checks"
    page_position = 10
    tables: ClassVar = {names.GROUP_FLIPCHECK: COLUMNS}
    methods = (
        "To detect left-right flips, each image was registered to another image of the same "
        "participant, as stored and mirrored [@glen2020], and the fits were compared by local "
        "Pearson correlation [@saad2009]."
    )

    def run(self, context: ImageContext) -> StepResult[FlipResult]:
        outcome, loaded, reference = context.comparison, context.loaded, context.reference
        if outcome is None or reference is None:
            why = context.why_no_reference
            return StepResult(without_verdict(Verdict.NOT_CHECKED, why) if why else None)
        figures, written = {}, {}
        if outcome.fixed:
            oriented = loaded.image.geometry.oriented
            figures["flip"] = flip_figures(outcome, reference.underlay, oriented=oriented)
        if context.options.save_aligned:
            out_dir, stem = context.options.out_dir, context.image.stem
            written = write_aligned(out_dir, stem, reference.image, loaded.image, outcome.result)
        return StepResult(
            replace(outcome.result, findings=()),
            # The check returns the header's findings, and adds whether the qform or sform fits.
            findings=outcome.result.findings,
            replaced_findings=loaded.image.geometry.findings,
            figures=figures,
            outputs=tuple(written.values()),
        )

    def has_run(self, record: Record) -> bool:
        result = self.result_of(record)
        return result is not None and result.verdict not in (Verdict.NOT_CHECKED, Verdict.ERROR)

    def key_figures(self, record: Record, figures: Mapping[str, Any]) -> dict[str, str]:
        figure = figures.get("flip", {}).get("key")
        return {self.name: figure} if figure else {}

    def find_gaps(self, participant: ParticipantResults) -> Iterator[ImageFinding]:
        return pending_check_gaps(participant)

    def evidence(self, participant: ParticipantResults) -> Iterator[Relation]:
        for image, record in participant.records.items():
            if record.flip and record.is_decided and record.reference in participant.records:
                differences = _axis_differences(record.flip)
                yield Relation(
                    image, str(record.reference), differences, Basis.REGISTRATION, Verdict.DO_FLIP
                )

    def revise_findings(
        self, participant: ParticipantResults, findings: list[ImageFinding], _: Sequence[Finding]
    ) -> list[ImageFinding]:
        """Add to a reference's conflicting xforms which one fits the images checked against it."""

        def annotated(each: ImageFinding) -> ImageFinding:
            record = participant.records.get(each.image or "")
            if not (record and record.is_reference):
                return each
            partners = participant.checked_against(record.image)
            verdicts = [(partner.verdict or "", partner.findings) for partner in partners]
            return replace(each, finding=xforms.annotate_reference_finding(each.finding, verdicts))

        return [annotated(f) if xforms.are_mirror_images(f.finding) else f for f in findings]

    def summarise(self, group: GroupResults) -> GroupReport:
        return report_flip_checks(group.records, group.suspects)


FLIP = FlipCheck()


def _axis_differences(result: FlipResult) -> AxisChanges:
    """Return the changes that may take an image's world to its reference's, given a verdict."""
    if result.verdict == Verdict.DO_FLIP:
        return axes.MIRRORED if shares_axes(result) else axes.REFLECTIONS
    return axes.CORRECT if shares_axes(result) else axes.ROTATIONS


def is_conclusive(result: FlipResult) -> bool:
    """Return whether a check has a verdict, or has found the header fault that prevents one."""
    misoriented = any(finding.code == Code.AXES_MISORIENTED for finding in result.findings)
    return result.verdict != Verdict.INCONCLUSIVE or misoriented


def write_aligned(
    out_dir: Path, stem: str, reference: ReferenceVolume, image: ReferenceVolume, result: FlipResult
) -> dict[str, str]:
    """Write the reference as it was registered to an image, in the image's world coordinates.

    Return the files relative to `out_dir`, under "original" and "flipped". A registration that
    failed has no file.
    """
    written = {}
    transforms = {"original": result.transform_original, "flipped": result.transform_flipped}
    for label, image_to_reference in transforms.items():
        if image_to_reference is not None:
            volume = aligned_volume(reference, image, image_to_reference)
            written[label] = names.aligned(stem, label)
            geometry = replace(image.geometry, affine=volume.affine)
            write_volume(out_dir / written[label], volume.data, geometry)
    return written
