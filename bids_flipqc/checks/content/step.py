"""The comparison of sidecars across a participant's images, in the pipeline.

Each image is measured by itself, and the gate compares the current results. So a corrected sidecar
clears a finding on another image too.
"""

from collections.abc import Sequence

from bids_flipqc.bids import names, suffixes
from bids_flipqc.bids.acquisition import encoding_direction
from bids_flipqc.catalogue import Verdict
from bids_flipqc.checks.base import Check, ImageContext, StepResult
from bids_flipqc.checks.content.distortion import measure_distortion
from bids_flipqc.checks.content.echoes import find_misordered_echoes, measure_echo
from bids_flipqc.checks.content.polarity import find_reversed_polarities
from bids_flipqc.checks.content.result import ContentResult, Distortion, Echo
from bids_flipqc.checks.participant import ParticipantResults
from bids_flipqc.findings import Finding, ImageFinding


class ContentCheck(Check[ContentResult]):
    """Whether echo times and phase-encoding polarities fit the images."""

    name = "content"
    result_type = ContentResult

    def run(self, context: ImageContext) -> StepResult[ContentResult]:
        echo, distortion = _measure_echo(context), _measure_distortion(context)
        result = ContentResult(echo=echo, distortion=distortion)
        return StepResult(result if echo or distortion else None)

    def revise_findings(
        self, participant: ParticipantResults, findings: list[ImageFinding], _: Sequence[Finding]
    ) -> list[ImageFinding]:
        results = [(r, each) for r in participant.records.values() if (each := self.result_of(r))]
        echoes = {record.image: each.echo for record, each in results if each.echo}
        distortions = [(record, each.distortion) for record, each in results if each.distortion]
        return [*findings, *find_misordered_echoes(echoes), *find_reversed_polarities(distortions)]


CONTENT = ContentCheck()


def _measure_echo(context: ImageContext) -> Echo | None:
    time_s = context.sidecars.number("EchoTime")
    if "echo" not in names.entities_of(context.image.path) or not time_s:
        return None
    return measure_echo(context.loaded.image, time_s)


def _measure_distortion(context: ImageContext) -> Distortion | None:
    declared = encoding_direction(context.sidecars, "PhaseEncodingDirection")
    if not declared or context.image.suffix not in suffixes.EPI_SUFFIXES:
        return None
    outcome, reference = context.comparison, context.reference
    if not (outcome and outcome.fixed and outcome.comparison and reference):
        return None
    is_anatomical = suffixes.rank(reference.path) <= suffixes.Rank.ANATOMICAL
    # The sidecar of a mirrored image may describe it as it was before the fault.
    if not is_anatomical or outcome.result.verdict != Verdict.NO_FLIP:
        return None
    moving, affine = reference.prepare().moving, context.scan.affine
    return measure_distortion(outcome.fixed, moving, outcome.comparison, declared, affine)
