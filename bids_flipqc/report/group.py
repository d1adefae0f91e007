"""The group report: every check's tables and page section, and the page that holds them."""

import hashlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bids_flipqc.bids import names
from bids_flipqc.catalogue import Code
from bids_flipqc.checks import registry
from bids_flipqc.checks.base import (
    Check,
    CheckOptions,
    GroupReport,
    GroupResults,
    PageTable,
)
from bids_flipqc.files import atomic_writer, to_json
from bids_flipqc.gate.assess import Assessment
from bids_flipqc.gate.flags import RELEASE, Gate
from bids_flipqc.gate.history import repair_log_rows
from bids_flipqc.gate.properties import QUESTIONS
from bids_flipqc.gate.reviews import Reviews
from bids_flipqc.report.citation import Citation, cite_methods
from bids_flipqc.report.flag_tables import flag_table, reviews_table
from bids_flipqc.report.group_files import (
    findings_table,
    group_tables,
    images_table,
    junit_xml,
    summary_json,
)
from bids_flipqc.report.html import render
from bids_flipqc.report.overview import overview_data
from bids_flipqc.report.provenance import RunFacts, write_provenance
from bids_flipqc.report.review_store import rows_for_page
from bids_flipqc.report.summary import Answer, overall_answer
from bids_flipqc.tables import data_dictionary

# The page stays small whatever the dataset. The TSV files have every row.
MAX_TABLE_BYTES = 1_600_000
# The table of runs may be larger, because the distribution plots are linked through it.
_RUNS_TABLE_FACTOR = 1.5
# In a larger dataset the page lists only the images that are not verified.
MAX_VERIFIED_ROWS = 2000
_IMAGE_COLUMN = ("Image", "image")

CheckReports = Sequence[tuple[Check[Any], GroupReport]]


def write_group_report(
    options: CheckOptions,
    facts: RunFacts,
    assessment: Assessment,
    reviews: Reviews,
    gate: Gate,
    last_reviews: Reviews,
) -> None:
    """Write all ``group*`` files, and those under ``logs``, to the output folder.

    `last_reviews` differ from `reviews` in a run that was given none.
    """
    reports = summarise_checks(options, assessment)
    summary = {key: value for _, report in reports for key, value in report.summary.items()}
    files = {name: text for _, report in reports for name, text in report.files.items()}
    answer = overall_answer(assessment, gate.fail_on)
    repairs = list(repair_log_rows(options.bids_dir))
    citation = cite_methods(
        assessment.records, answer.tally, len({row["file"] for _, row in repairs})
    )
    files |= {
        names.GROUP_IMAGES: [images_table(assessment)],
        names.GROUP_FINDINGS: [findings_table(assessment)],
        names.GROUP_SUMMARY: [summary_json(assessment, answer, reviews, gate, summary)],
        names.GROUP_JUNIT: [junit_xml(assessment, gate.categories)],
        names.CITATION_TEXT: [citation.markdown],
        names.CITATION_BIBTEX: [citation.bibtex],
        names.GROUP_PAGE: [
            group_page(
                facts.dataset_name, assessment, answer, reports, reviews, citation, last_reviews
            )
        ],
    }
    for table, columns in group_tables().items():
        dictionary = None if files.get(table) is None else [to_json(data_dictionary(columns))]
        files[table.removesuffix(".tsv") + ".json"] = dictionary
    for name, pieces in files.items():
        _write_or_remove(options.out_dir / name, pieces)
    write_provenance(
        options.bids_dir, options.out_dir, facts, assessment, answer, citation, repairs
    )


def summarise_checks(options: CheckOptions, assessment: Assessment) -> CheckReports:
    """Return each check with its summary of a dataset's results."""
    group = GroupResults(
        options=options,
        records=assessment.records,
        participants=assessment.participants,
        suspects=assessment.suspects,
        comparisons=assessment.comparisons,
        dataset_findings=[each.finding for each in assessment.findings if each.image is None],
    )
    return [(check, check.summarise(group)) for check in registry.CHECKS]


def group_page(
    dataset_name: str,
    assessment: Assessment,
    answer: Answer,
    reports: CheckReports,
    reviews: Reviews,
    citation: Citation,
    last_reviews: Reviews,
) -> str:
    """Render the group page, which needs only the key figures in the participants' folders."""
    strings: dict[str, int] = {}
    tables = [_images_table(assessment), _findings_table(assessment)]
    tables += [reviews_table(reviews, assessment.flags)]
    tables += [table for _, report in reports for table in report.page_tables]
    packed = {}
    for table in tables:
        factor = _RUNS_TABLE_FACTOR if table.name == "runs" else 1
        packed[table.name] = _pack(table, strings, factor * MAX_TABLE_BYTES)
    records, groups = (
        {record.image: record for record in assessment.records},
        answer.tally.flag_groups,
    )
    for number, group in enumerate(groups):
        table = flag_table(f"flags-{number}", group, records)
        packed[table.name] = _pack(table, strings, MAX_TABLE_BYTES / len(groups))
    participants = {record.participant_id for record in assessment.records}
    return render(
        "group.html",
        title=dataset_name,
        assessment=assessment,
        answer=answer,
        citation=citation,
        questions=QUESTIONS,
        alerts=[alert for _, report in reports for alert in report.alerts],
        participants=participants,
        sections={
            check.name: report.section for check, report in reports if report.section is not None
        },
        tables=packed,
        n_release_failures=len(assessment.failures(RELEASE)),
        review_rows=rows_for_page(last_reviews.table),
        reviews_are_unused=last_reviews.rows and not reviews.rows,
        content=_content_digest(assessment),
        data={
            "participants": sorted(participants),
            "strings": list(strings),
            "tables": {n: {"columns": t.columns, "rows": t.packed} for n, t in packed.items()},
            "overview": overview_data(assessment.statuses, assessment.flags),
        },
    )


def _write_or_remove(path: Path, pieces: Iterable[str] | None) -> None:
    if pieces is None:
        path.unlink(missing_ok=True)
        return
    with atomic_writer(path) as stream:
        for text in pieces:
            stream.write(text.encode("utf-8", errors="backslashreplace"))


@dataclass(frozen=True)
class _PackedTable(PageTable):
    """A table with the rows that fit in the page, whose text is an index into its strings."""

    packed: list[list[Any]]


def _pack(table: PageTable, strings: dict[str, int], limit_bytes: float) -> _PackedTable:
    """Round the numbers and store each distinct text once, as paths and messages repeat."""
    packed, size_bytes = [], 0
    for row in table.rows:
        cells = [_round_as_shown(cell) if isinstance(cell, float) else cell for cell in row]
        size_bytes += sum(_estimate_bytes(cell, strings) for cell in cells)
        if size_bytes > limit_bytes:
            break
        packed.append(
            [strings.setdefault(c, len(strings)) if isinstance(c, str) else c for c in cells]
        )
    return _PackedTable(table.name, table.columns, table.rows, packed)


def _estimate_bytes(cell: object, strings: dict[str, int]) -> int:
    index_bytes = 7
    if not isinstance(cell, str):
        return len(str(cell))
    return index_bytes if cell in strings else index_bytes + len(cell) + len('""')


def _round_as_shown(value: float) -> float:
    return round(value) if 1000 <= abs(value) < 1e9 else float(f"{value:.3g}")


def _images_table(assessment: Assessment) -> PageTable:
    order = ("flagged", "unverified", "exempt", "verified")
    lists_verified = len(assessment.statuses) <= MAX_VERIFIED_ROWS
    rows = [
        [entry.status, entry.image, entry.reason]
        for entry in sorted(assessment.statuses, key=lambda entry: order.index(entry.status))
        if lists_verified or entry.status != "verified"
    ]
    return PageTable("images", [("Status", "badge"), _IMAGE_COLUMN, ("Why", "text")], rows)


def _findings_table(assessment: Assessment) -> PageTable:
    """List the findings about headers and files. Those about BOLD volumes are among the flags."""
    omitted = {Code.LEFT_OUT.value}
    omitted |= {event.code for r in assessment.records if r.bold for event in r.bold.events}
    order = ("error", "warning", "info")
    rows = [
        [each.finding.severity, each.image, each.finding.code, each.finding.message]
        for each in sorted(assessment.findings, key=lambda each: order.index(each.finding.severity))
        if each.finding.code not in omitted
    ]
    columns = [("Severity", "badge"), _IMAGE_COLUMN, ("Code", "code"), ("Finding", "text")]
    return PageTable("findings", columns, rows)


def _content_digest(assessment: Assessment) -> str:
    """Hash the content of all images. An unsaved decision on the whole dataset lapses with it."""
    content = repr([(entry.image, entry.checksum) for entry in assessment.statuses])
    return hashlib.sha256(content.encode(errors="replace")).hexdigest()[:32]
