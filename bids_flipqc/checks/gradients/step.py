"""The gradient check in the pipeline: one DWI's files and findings, and the dataset's tallies."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import ClassVar

import numpy as np
from nibabel.orientations import aff2axcodes

from bids_flipqc.arrays import Array
from bids_flipqc.bids import names, suffixes
from bids_flipqc.bids.gradient_files import MAX_UNWEIGHTED_B, select_gradient_files
from bids_flipqc.bids.index import BIDSImage
from bids_flipqc.bids.sidecars import is_derived_map
from bids_flipqc.catalogue import Code, Property
from bids_flipqc.checks.base import (
    KEY_FIGURE_PREFIX,
    Check,
    GroupReport,
    GroupResults,
    ImageContext,
    StepResult,
)
from bids_flipqc.checks.flip import xforms
from bids_flipqc.checks.flip.result import InconclusiveReason
from bids_flipqc.checks.gradients.b_values import measure_brightness, sample_volume
from bids_flipqc.checks.gradients.compute import GradientOutcome, compute_gradient_check
from bids_flipqc.checks.gradients.figures import fibre_figures, gradient_key_figure
from bids_flipqc.checks.gradients.files import read_gradient_files
from bids_flipqc.checks.gradients.result import (
    GradientReason,
    GradientResult,
    GradientVerdict,
    describe_change,
    inconclusive,
)
from bids_flipqc.checks.gradients.table import (
    MIN_DIRECTIONS,
    change_matrix,
    changes_due_to_mirroring,
    why_too_few_directions,
)
from bids_flipqc.checks.participant import ParticipantResults
from bids_flipqc.checks.record import Record
from bids_flipqc.evidence.outcomes import Outcome
from bids_flipqc.findings import Explanation, Finding, ImageFinding, explain, make_finding
from bids_flipqc.image.noise import find_noise_volumes, report_noise_volumes
from bids_flipqc.image.scan import Scan
from bids_flipqc.tables import IMAGE_COLUMNS, Column, Verbatim, format_table

_COLUMNS = IMAGE_COLUMNS | {
    "verdict": Column(
        "The outcome of the gradient check.",
        levels={
            GradientVerdict.MATCH: "the bvec file fits the fibre orientations",
            GradientVerdict.MISMATCH: "it fits them only after `change`",
            GradientVerdict.INCONCLUSIVE: "the check cannot tell",
        },
    ),
    "change": Column(
        "The correct rows of the bvec file in terms of the stored ones. `x,y,z` is no change. "
        "`y,-x,z` puts the second row first, and the negated first row second."
    ),
    "evidence": Column(
        "The margin by which the best change outscores its closest rival, in standard errors. A "
        "verdict needs 4."
    ),
    "reason": Column("Why the check is inconclusive."),
}
# One wrong table may be an accident. This many with the same fault, if they are this fraction of a
# scanner's decided tables, point to the conversion.
_MIN_SYSTEMATIC_TABLES, _MIN_SYSTEMATIC_FRACTION = 2, 0.9

_NOT_DIFFUSION = Outcome("n/a", explain("not_diffusion", "It is not a diffusion series."))
_TABLE_CODES = (Code.BVEC_INVALID, Code.BVEC_MISSING, Code.BVAL_MISSING, Code.BVAL_MISMATCH)


@dataclass(frozen=True)
class ScannerTally:
    """One scanner's number of series with each verdict, and each change, the most common first."""

    scanner: str | None
    verdicts: dict[GradientVerdict, int]
    changes: dict[str, int]


class GradientCheck(Check[GradientResult]):
    """Whether the axes of a DWI's gradient table are flipped or permuted."""

    name = "gradients"
    result_type = GradientResult
    image_template = "gradients/section.html"
    group_template = "gradients/group_section.html"
    title = "Gradients"
    page_position = 30
    tables: ClassVar = {names.GROUP_GRADIENTS: _COLUMNS}
    methods = (
        "Each diffusion gradient table was tested under all 24 flips and permutations of its axes, "
        "by the continuity of the fibre orientations [@jeurissen2014; @aganj2018; @schilling2019]."
    )
    judges = Property.GRADIENTS

    def applies_to(self, image: BIDSImage) -> bool:
        return image.suffix == "dwi"

    def run(self, context: ImageContext) -> StepResult[GradientResult]:
        root, sidecars = context.options.bids_dir, context.cache.sidecars
        bval, bvec = select_gradient_files(root, sidecars.paths_for(context.image.path))
        derived = is_derived_map(context.image.path, context.sidecars.metadata)
        outcome = check_scan_gradients(context.scan, bval, bvec, root, derived=derived)
        result, figures = outcome.result, dict[str, object]()
        if outcome.slices:
            figures["gradients"] = fibre_figures(outcome.slices, result)
        if result.verdict == GradientVerdict.MISMATCH:
            key_figure = gradient_key_figure(outcome.slices, str(result.change))
            figures[KEY_FIGURE_PREFIX + Code.BVEC_FLIPPED] = key_figure
        # The tests for damage have reported these, and know whether the sidecar declares them.
        findings = tuple(each for each in result.findings if each.code != Code.NOISE_VOLUMES)
        return StepResult(replace(result, findings=()), findings, figures=figures)

    def judge(self, record: Record) -> Outcome:
        result = record.gradients
        if record.kind != "dwi":
            return _NOT_DIFFUSION
        if result is None:
            return Outcome("unknown", explain("not_checked", "Its table was not checked."))
        if result.verdict == GradientVerdict.MATCH:
            return Outcome("pass", explain("gradients_match", "Its table fits its fibres."))
        if result.verdict == GradientVerdict.MISMATCH:
            why = explain("mismatch_accepted", "Its table's mismatch was accepted in review.")
        else:
            template = "Its table cannot be checked: {cause}."
            why = explain(result.reason_code or "inconclusive", template, cause=result.reason)
        return Outcome("unknown", why)

    def revise_findings(
        self, participant: ParticipantResults, findings: list[ImageFinding], _: Sequence[Finding]
    ) -> list[ImageFinding]:
        return findings + [
            ImageFinding(record.image, make_finding(Code.GRADIENTS_UNCHECKED, why))
            for record in participant.stored
            if (why := _why_review_is_needed(record))
        ]

    def summarise(self, group: GroupResults) -> GroupReport:
        rows, by_scanner = [], defaultdict(list)
        for record in group.records:
            if record.kind != "dwi" or record.exempt or suffixes.exemption_reason(record.image):
                continue
            result = self.result_of(record) or inconclusive(_why_unchecked(record))
            by_scanner[record.scanner].append(result)
            change = Verbatim(result.change) if result.change else None
            names_of_image = [record.participant_id, record.image]
            rows.append([*names_of_image, result.verdict, change, result.evidence, result.reason])
        tallies = [_tally(scanner, results) for scanner, results in by_scanner.items()]
        tallies.sort(
            key=lambda tally: (-tally.verdicts[GradientVerdict.MISMATCH], tally.scanner or "")
        )
        return GroupReport(
            files={names.GROUP_GRADIENTS: [format_table(_COLUMNS, rows)]},
            section=tallies or None,
            alerts=[alert for alert in map(_describe_systematic_change, tallies) if alert],
        )


GRADIENTS = GradientCheck()


def check_scan_gradients(
    scan: Scan,
    bval: Path | None,
    bvec: Path | None,
    root: Path | None = None,
    *,
    derived: bool = False,
) -> GradientOutcome:
    """Read a DWI's gradient table, and check it against the image.

    Messages name the files relative to `root`. A map that the scanner `derived` needs no table.
    A missing or damaged table gives an inconclusive result with a finding, except that reading the
    sidecars already reports a missing ``.bval``. The reason code is ``too_few_directions`` whenever
    that is true, whatever else is wrong. An unreadable image raises `InputError`.
    """
    files = read_gradient_files(bval, bvec, scan.n_volumes, root, derived=derived)
    findings, table = list(files.findings), files.table
    too_few = why_too_few_directions(files.max_directions, counted=table is not None)
    why_unchecked = too_few or files.why_unusable
    if not why_unchecked and (unknown := _why_handedness_is_unknown(scan)):
        why_unchecked = unknown.extend(", and the sign of the table's first row depends on that")

    noise = _noise_volumes(scan, files.b_values)
    if of_noise := report_noise_volumes(noise, scan.n_volumes, None):
        findings.append(of_noise)
    # One pass serves the tensor fit and the test of the b-values.
    samples: list[Array] = []
    volumes = _scaled_volumes(scan, samples)
    if why_unchecked:
        outcome = _unchecked(why_unchecked, [])
    else:
        assert table is not None
        outcome = compute_gradient_check(volumes, scan.affine, table.rescaled().without(noise))
    if files.can_test_b_values:
        for _ in volumes:
            pass
        brightness = measure_brightness(samples)
        brightness[noise] = np.nan
        if contradiction := files.why_b_values_are_wrong(brightness):
            findings.append(make_finding(Code.BVAL_MISMATCH, contradiction))
            # Wrong b-values say nothing about the number of directions.
            why = explain("bval_mismatch", "the b-values contradict the volumes' intensities")
            too_few = why_too_few_directions(scan.n_volumes - 1, counted=False)
            return _unchecked(too_few or why, findings)

    change, correct_bvecs = outcome.result.change, None
    if change is not None and table is not None:
        correct_bvecs = change_matrix(change) @ table.vectors
    if change is not None and outcome.result.verdict == GradientVerdict.MISMATCH:
        why = explain(
            "axes_changed",
            "{file} matches the fibre orientations only with the change {change}: {edits} "
            "(evidence {evidence:g}). Tractography with the stored table is wrong.",
            file=files.bvec_name,
            change=change,
            edits=describe_change(change),
            evidence=outcome.result.evidence,
        )
        if change in changes_due_to_mirroring(map(str, aff2axcodes(scan.affine))):
            why = why.extend(
                " A mirrored image with a correct table looks the same, so confirm the image's "
                "left and right before you change the table."
            )
        findings.append(make_finding(Code.BVEC_FLIPPED, why))
    result = replace(outcome.result, findings=tuple(findings))
    return replace(outcome, result=result, correct_bvecs=correct_bvecs)


def _noise_volumes(scan: Scan, b_values: Array | None) -> list[int]:
    if b_values is None:
        return []
    return find_noise_volumes(scan, np.flatnonzero(b_values <= MAX_UNWEIGHTED_B).tolist())


def _unchecked(why: Explanation, findings: list[Finding]) -> GradientOutcome:
    return GradientOutcome(replace(inconclusive(why), findings=tuple(findings)))


def _scaled_volumes(scan: Scan, samples: list[Array]) -> Iterator[Array]:
    """Yield each volume's true values up to a positive factor, and append a sample of each."""
    for stored in scan.stored_volumes():
        volume = stored
        if scan.intercept or scan.slope < 0:
            volume = stored * np.float64(scan.slope) + scan.intercept
        samples.append(sample_volume(volume))
        yield volume


def _why_handedness_is_unknown(scan: Scan) -> Explanation | None:
    if not scan.geometry.oriented:
        return explain("orientation_missing", "the header does not say which side is left")
    if xforms.disagree_on_left_right(scan.findings):
        return explain("conflicting_xforms", "the qform and sform disagree on which side is left")
    return None


def _why_review_is_needed(record: Record) -> Explanation | None:
    """Say why a DWI's table is unchecked, if the series has enough directions for the check.

    Return None for other images, and if an error already says what is wrong with the table.
    """
    if record.kind != "dwi" or record.exempt or record.acquisition is None:
        return None
    result = GRADIENTS.result_of(record)
    if result and (
        result.verdict != GradientVerdict.INCONCLUSIVE
        or result.reason_code == GradientReason.TOO_FEW_DIRECTIONS
    ):
        return None
    has_error = any(f.severity == "error" and f.code in _TABLE_CODES for f in record.findings)
    if has_error or record.failure or record.acquisition.n_volumes < MIN_DIRECTIONS:
        return None
    why = _why_unchecked(record)
    if result:
        why = Explanation(result.reason_code or "inconclusive", str(result.reason), result.values)
    return why.within("Its gradient table is unchecked: {text}.")


def _why_unchecked(record: Record) -> Explanation:
    if record.failure:
        return record.failure.explanation
    if record.flip and record.flip.reason_code == InconclusiveReason.BROKEN_CONVERSION:
        return explain("broken_conversion", "a broken conversion would mislead the check")
    return explain(
        "older_release",
        "its result was made by a release without this check: run the participant level again",
    )


def _tally(scanner: str | None, results: list[GradientResult]) -> ScannerTally:
    verdicts = Counter(result.verdict for result in results)
    changes = Counter(
        str(result.change) for result in results if result.verdict == GradientVerdict.MISMATCH
    )
    counts = {verdict: verdicts[verdict] for verdict in GradientVerdict}
    return ScannerTally(scanner, counts, dict(changes.most_common()))


def _describe_systematic_change(tally: ScannerTally) -> str | None:
    """Return a sentence if nearly all of a scanner's decided tables need the same change."""
    change, count = next(iter(tally.changes.items()), ("", 0))
    n_decided = tally.verdicts[GradientVerdict.MATCH] + tally.verdicts[GradientVerdict.MISMATCH]
    if count < max(_MIN_SYSTEMATIC_TABLES, _MIN_SYSTEMATIC_FRACTION * n_decided):
        return None
    how_many = f"All {n_decided:,}" if count == n_decided else f"{count:,} of {n_decided:,}"
    source = f"from the scanner {tally.scanner}" if tally.scanner else "of no named scanner"
    sentence = (
        f"{how_many} gradient tables {source} that could be checked need the same change, "
        f"{change}: {describe_change(change)}. Look for its cause in the conversion."
    )
    if tally.verdicts[GradientVerdict.INCONCLUSIVE]:
        sentence += " Its inconclusive series may need it too."
    return sentence
