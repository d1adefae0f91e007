"""The DICOM check in the pipeline.

It runs after the other checks, on their stored results. So DICOMs that come later cost no
registration, and a result outlives the runs that have no DICOMs.
"""

import logging
import os
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import ClassVar

from bids_flipqc.bids import names
from bids_flipqc.bids.gradient_files import select_gradient_files
from bids_flipqc.catalogue import Code, Property
from bids_flipqc.checks.base import (
    Check,
    CheckOptions,
    Comparison,
    DatasetResults,
    FollowUpContext,
    GroupReport,
    GroupResults,
    write_key_figure,
)
from bids_flipqc.checks.dicom.compute import compare_with_dicoms
from bids_flipqc.checks.dicom.evidence import dicom_claims, revise_with_dicoms
from bids_flipqc.checks.dicom.figures import dicom_figure
from bids_flipqc.checks.dicom.folders import DicomFolders
from bids_flipqc.checks.dicom.index import Index, load_index
from bids_flipqc.checks.dicom.result import (
    SERIES_DIFFER,
    VOLUMES_DIFFER,
    DicomResult,
    DicomVerdict,
    StoredComparison,
    describe_skipped,
)
from bids_flipqc.checks.dicom.sources import require_readable
from bids_flipqc.checks.gradients.files import read_gradient_files
from bids_flipqc.checks.gradients.step import GRADIENTS
from bids_flipqc.checks.participant import ParticipantResults
from bids_flipqc.checks.record import Record
from bids_flipqc.evidence.claims import Claim
from bids_flipqc.evidence.outcomes import Outcome
from bids_flipqc.findings import Finding, ImageFinding, InputError, explain, make_finding
from bids_flipqc.image.reading import open_scan
from bids_flipqc.tables import IMAGE_COLUMNS, Column, Verbatim, format_table

logger = logging.getLogger(__name__)

_COLUMNS = IMAGE_COLUMNS | {
    "verdict": Column(
        "The outcome of the comparison with the DICOMs.",
        levels={
            DicomVerdict.MATCH: "its header gives its axes as its source series does",
            DicomVerdict.MISMATCH: "its qform or sform does not",
            DicomVerdict.INCONCLUSIVE: "the check cannot tell",
            DicomVerdict.NOT_FOUND: "no series holds its voxels",
        },
    ),
    "series_number": Column("The number of the series that holds its voxels."),
    "series_hash": Column("The first 12 digits of the SHA-256 of that series' UID."),
    "stored_axes": Column("Where its voxel axes point by its header, such as `LAS`."),
    "true_axes": Column("Where they point by the DICOMs."),
    "offset_mm": Column(
        "For a match, the distance between its centre by its header and by the DICOMs.", units="mm"
    ),
    "gradients": Column(
        "`MATCH` or `MISMATCH`, if its bvec file was compared with the DICOMs' directions."
    ),
    "gradient_change": Column(
        "The change that gives it those under its true axes, as in `group_gradients.tsv`."
    ),
    "reason": Column("The grounds for the verdict."),
}
_ILLUSTRATED = {Code.DICOM_MIRRORED, Code.DICOM_MISORIENTED}


class DicomCheck(Check[StoredComparison]):
    """Whether an image's header gives its axes the directions that its source DICOMs do."""

    name = "dicom"
    result_type = StoredComparison
    image_template = "dicom/section.html"
    group_template = "dicom/group_section.html"
    title = "DICOM"
    page_position = 12
    tables: ClassVar = {names.GROUP_DICOM: _COLUMNS}
    methods = (
        "Images were matched to their source DICOM series by their voxel values, and their axes "
        "were compared with the DICOM patient coordinates."
    )
    judges = Property.GRADIENTS

    def require_inputs(self, options: CheckOptions) -> None:
        require_readable(options.dicom.roots if options.dicom else ())

    def prepare(self, options: CheckOptions) -> None:
        if options.dicom is None:
            return
        index = _index_of(options.dicom)
        if not index.series:
            logger.warning("There is no DICOM image in the folders of --dicom-dir.")
        if index.skipped:
            logger.warning("--dicom-dir: %s", describe_skipped(index.skipped))

    def result_of(self, record: Record) -> StoredComparison | None:
        return super().result_of(record) if record.dicom else None

    def carry_over(self, earlier: Record, record: Record) -> Record:
        stored = super().result_of(earlier)
        # A record of a failure may have no checksum, and the image may still be the same.
        if (
            not stored
            or self.name in record.results
            or record.sha256 not in (stored.checksum, None)
        ):
            return record
        result = stored.result
        before, now = stored.table_checksums, record.gradient_file_checksums
        # Other b-values cannot put wrong directions right.
        is_wrong = result.gradients == DicomVerdict.MISMATCH and before.get(".bvec") == now.get(
            ".bvec"
        )
        if before != now and not is_wrong:
            findings = () if result.gradients else result.findings
            result = replace(result, gradients=None, gradient_change=None, findings=findings)
        return record.with_results(dicom=replace(stored, result=result, index_digest=None))

    def follow_up(
        self, participant: ParticipantResults, context: FollowUpContext
    ) -> Iterator[Record]:
        for record in participant.stored:
            if record.image not in context.stems or record.failure or not record.acquisition:
                continue
            stored = _up_to_date(record, self.result_of(record), context)
            outputs = _with_key_figure(record, stored, context) if stored else record.outputs
            if (stored, outputs) != (self.result_of(record), record.outputs):
                yield replace(record.with_results(dicom=stored), outputs=outputs)

    def evidence(self, participant: ParticipantResults) -> Iterator[Claim]:
        return dicom_claims(participant)

    def judge(self, record: Record) -> Outcome:
        """Settle a gradient table that the fibres leave open."""
        by_fibres = GRADIENTS.judge(record)
        is_open = by_fibres.result == "unknown" and not (
            record.gradients and record.gradients.change
        )
        if is_open and record.dicom and record.dicom.gradients == DicomVerdict.MATCH:
            why = explain("dicom_gradients_match", "Its table has its DICOMs' directions.")
            return Outcome("pass", why)
        return by_fibres

    def revise_findings(
        self, participant: ParticipantResults, findings: list[ImageFinding], _: Sequence[Finding]
    ) -> list[ImageFinding]:
        return revise_with_dicoms(participant, findings)

    def compare_participants(self, dataset: DatasetResults) -> Comparison:
        has_sources = os.path.isdir(dataset.options.bids_dir / "sourcedata")  # noqa: PTH112
        if not has_sources or any(map(self.has_run, dataset.records)):
            return Comparison()
        why = explain(
            "sourcedata_unused",
            "The dataset has a sourcedata folder. If it holds the DICOMs, give it to the "
            "participant level with --dicom-dir, to confirm left and right from them.",
        )
        return Comparison([ImageFinding(None, make_finding(Code.DICOM_SKIPPED, why))])

    def summarise(self, group: GroupResults) -> GroupReport:
        results = [(record, record.dicom) for record in group.records if record.dicom]
        if not results:
            return GroupReport(files={names.GROUP_DICOM: None})
        rows = [
            [
                *(record.participant_id, record.image, each.verdict),
                *(each.series_number, each.series_hash, each.stored_axes, each.true_axes),
                *(each.offset_mm, each.gradients),
                Verbatim(each.gradient_change) if each.gradient_change else None,
                each.reason,
            ]
            for record, each in results
        ]
        counts = Counter(each.verdict for _, each in results)
        verdicts = {verdict.value: counts[verdict] for verdict in DicomVerdict}
        skipped = max((each.skipped_files for _, each in results), key=lambda n: sum(n.values()))
        return GroupReport(
            files={names.GROUP_DICOM: [format_table(_COLUMNS, rows)]},
            section={"verdicts": verdicts, "skipped": describe_skipped(skipped) if skipped else ""},
            summary={"dicom": {"verdicts": verdicts, "skipped_files": skipped}},
        )


DICOM = DicomCheck()


@lru_cache(maxsize=1)
def _index_of(folders: DicomFolders) -> Index:
    """Index the folders once for a run. Forked jobs inherit the index."""
    return load_index(folders.roots, folders.index_dir, folders.skip)


def _up_to_date(
    record: Record, stored: StoredComparison | None, context: FollowUpContext
) -> StoredComparison | None:
    """Compare an image with this run's DICOMs, unless it has been. An old match is kept."""
    folders, root = context.options.dicom, context.options.bids_dir
    if folders is None or record.sha256 is None:
        return stored
    index = _index_of(folders)
    if stored and stored.index_digest == index.digest:
        return stored
    try:
        scan, table = open_scan(root / record.image, record.image), None
        if record.kind == "dwi":
            files = select_gradient_files(root, context.cache.sidecars.paths_for(record.image))
            table = read_gradient_files(*files, scan.n_volumes, root, derived=False).table
        outcome = compare_with_dicoms(scan, index, table)
        result, source = outcome.result, outcome.source if outcome.result.true_axes else None
        figure = dicom_figure(outcome.probe, source, result) if source else None
    except Exception as error:
        # The other images go on, and the next run tries this one again.
        logger.debug("while comparing %s", record.image, exc_info=True)
        cause = error.cause if isinstance(error, InputError) else type(error).__name__
        logger.warning("%s was not compared with the DICOMs: %s", record.image, cause)
        return stored
    if stored and not _supersedes(result, stored.result):
        return replace(stored, index_digest=index.digest)
    return StoredComparison(
        result=result,
        checksum=record.sha256,
        table_checksums=record.gradient_file_checksums,
        index_digest=index.digest,
        figure=figure,
    )


def _supersedes(new: DicomResult, old: DicomResult) -> bool:
    """Return whether a result may replace an earlier one of the same image.

    Finding nothing, or only another series that settles nothing, takes no verdict back.
    """
    if not old.true_axes:
        return bool(new.series_hash or not old.series_hash)
    is_contradicted = new.reason_code in (SERIES_DIFFER, VOLUMES_DIFFER)
    return bool(new.true_axes) or is_contradicted or new.series_hash == old.series_hash


def _with_key_figure(
    record: Record, stored: StoredComparison, context: FollowUpContext
) -> tuple[str, ...]:
    """Write the figure of a mismatch as a file, and return the record's outputs with it."""
    codes = {each.code for each in stored.result.findings if stored.figure} & _ILLUSTRATED
    outputs = [name for name in record.outputs if names.key_label(name) not in _ILLUSTRATED - codes]
    for code in codes.difference(map(names.key_label, outputs)):
        stem = context.stems[record.image]
        outputs.append(write_key_figure(context.options, stem, code, str(stored.figure)))
    return tuple(outputs)
