"""Run a repair from end to end: assess, plan, write the copies, and log what was changed."""

import hashlib
import os
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path

from bids_flipqc._version import __version__
from bids_flipqc.bids import names
from bids_flipqc.bids.checksums import Checksums
from bids_flipqc.bids.originals import Originals
from bids_flipqc.checks.corrected import CorrectedDataset
from bids_flipqc.exits import Exit, FatalError
from bids_flipqc.files import create_folder, write_text
from bids_flipqc.gate import history
from bids_flipqc.gate.assess import Assessment
from bids_flipqc.gate.memory import read_memory
from bids_flipqc.gate.reviews import Reviews, format_reviews, lapsed_forms, last_used_reviews
from bids_flipqc.image.writing import refuse_existing
from bids_flipqc.repair.apply import all_or_nothing
from bids_flipqc.repair.plan import Change, RepairResult
from bids_flipqc.repair.planner import plan_repair
from bids_flipqc.repair.write import RepairWriter
from bids_flipqc.tables import Verbatim, format_table
from bids_flipqc.text import pluralise
from bids_flipqc.workflow.levels import assess_results
from bids_flipqc.workflow.options import Options, require_dataset

LOG_COLUMNS = (
    "file",
    "source",
    "action",
    "detail",
    "grounds",
    "sha256_before",
    "sha256_after",
    "software_version",
    "basis",
)
# The notes that need no review: the next run flags a wrong table, and confirms a laterality.
_NOT_LEFT_OPEN = ("bvec_left", "anatomy_alone")


def run_repair(
    bids_dir: Path,
    out_dir: Path,
    repaired_dir: Path,
    reviews: Reviews | None = None,
    dry_run: bool = False,
) -> RepairResult:
    """Write a corrected copy of each file whose fault is known. See `repair_dataset`.

    Nothing is printed, and nothing is written outside `repaired_dir`. `FatalError` is raised if the
    dataset or its results are missing, or `repaired_dir` cannot be used.
    """
    require_dataset(bids_dir)
    _require_separate_folder(bids_dir, out_dir, repaired_dir)
    if not dry_run:
        _require_empty(repaired_dir)
    options = Options(bids_dir=bids_dir, out_dir=out_dir)
    assessment = assess_results(options, _reviews_to_honour(reviews, out_dir), [])
    if not assessment.records:
        cause = "holds no results of this dataset. Run bids-flipqc on it first"
        raise FatalError(Exit.MISSING_INPUT, cause, out_dir)
    dataset = CorrectedDataset(bids_dir)
    plan = plan_repair(assessment, dataset)
    outputs = [out_dir, repaired_dir]
    if dry_run:
        return RepairWriter(plan, assessment, dataset, None, outputs).carry_out()

    create_folder(repaired_dir)
    # The copies are staged, so that none appears under its own name before it has been verified.
    with tempfile.TemporaryDirectory(prefix=".flipqc-", dir=repaired_dir) as temporary:
        staging_dir = Path(temporary)
        result = RepairWriter(plan, assessment, dataset, staging_dir, outputs).carry_out()
        if not result.changes:
            return result
        log = names.repair_log(datetime.now(UTC))
        write_text(staging_dir / log, _format_log(result.changes, bids_dir, staging_dir))
        files = [log, *(change.file for change in result.changes)]
        if unconfirmed := _format_unconfirmed(result, assessment, bids_dir, staging_dir):
            files.insert(0, log.replace(names.REPAIR_LOG_PREFIX, names.UNCONFIRMED_PREFIX))
            write_text(staging_dir / files[0], unconfirmed)
        refuse_existing(*(repaired_dir / file for file in files))
        with all_or_nothing(repaired_dir, files):
            for file in files:
                create_folder((repaired_dir / file).parent)
                (staging_dir / file).rename(repaired_dir / file)
    return replace(result, log=repaired_dir / log)


def _reviews_to_honour(given: Reviews | None, out_dir: Path) -> Reviews:
    """Add to the reviews every earlier acceptance, so that only a rejection ends its protection."""
    last_used = last_used_reviews(out_dir).rows
    rows = (
        [*given.rows, *(row for row in last_used if row.decision == "accept")]
        if given
        else last_used
    )
    in_table = set(given.rows if given else last_used)
    lapsed = [
        each
        for row in (*rows, *read_memory(out_dir, with_jobs=True).acceptances)
        if row.blocks_repair
        for each in lapsed_forms(row, is_in_table=row in in_table)
    ]
    return Reviews([*rows, *lapsed])


def _require_separate_folder(bids_dir: Path, out_dir: Path, repaired_dir: Path) -> None:
    """Refuse a folder that holds the dataset or its results, or is in it outside derivatives."""
    dataset, target = bids_dir.resolve(), repaired_dir.resolve()
    in_dataset = target.is_relative_to(dataset) and dataset / "derivatives" not in target.parents
    is_dataset = repaired_dir.exists() and repaired_dir.samefile(dataset)
    holds_input = any(folder.is_relative_to(target) for folder in (dataset, out_dir.resolve()))
    if in_dataset or is_dataset or holds_input:
        raise FatalError(
            Exit.USAGE,
            "the repaired files need a folder of their own, outside the dataset "
            "or under its derivatives",
            repaired_dir,
        )


def _require_empty(repaired_dir: Path) -> None:
    """Refuse a folder that holds anything, which would be copied into the dataset with the rest."""
    if repaired_dir.is_dir() and (name := min(os.listdir(repaired_dir), default=None)):  # noqa: PTH208
        raise FatalError(
            Exit.CANNOT_CREATE,
            f"is not empty: {name!r} would be copied into the dataset with the repaired "
            "files. Choose a new or empty folder",
            repaired_dir,
        )


def _format_log(changes: list[Change], bids_dir: Path, staging_dir: Path) -> str:
    rows = [
        [
            change.file,
            change.source,
            change.action,
            # A change such as "-x,y,z" must not be escaped as a spreadsheet formula.
            Verbatim(change.detail) if change.detail else None,
            change.grounds,
            _sha256(bids_dir / change.source),
            _sha256(staging_dir / change.file),
            __version__,
            change.basis,
        ]
        for change in changes
    ]
    if originals := Originals(bids_dir).by_file:
        for row, change in zip(rows, changes, strict=True):
            original = originals.get(change.source)
            row += [original.path, original.note] if original else [None, None]
        return format_table((*LOG_COLUMNS, "destination", "note"), rows)
    return format_table(LOG_COLUMNS, rows)


def _format_unconfirmed(
    result: RepairResult, assessment: Assessment, bids_dir: Path, staging_dir: Path
) -> str:
    """Return the table of the questions that the checks would not raise again. It may be empty."""
    records = {record.image: record for record in assessment.records}
    # The next run flags an unlinked image, unless that is exempt, or a review from before the
    # repair still accepts it.
    passing = {flag.image for flag in assessment.flags if flag.accepted}
    passing |= {image for image, record in records.items() if record.exempt}
    remarks = [note for note in result.notes if note.reason_code not in _NOT_LEFT_OPEN] + [
        remark
        for remark in result.skipped
        if remark.reason_code in ("bvec_possibly_wrong_too", history.MADE_FROM_REPAIRED)
        or (remark.reason_code == "possibly_mirrored_too" and remark.file in passing)
    ]
    written = {change.file for change in result.changes}
    checksums = {image: record.sha256 for image, record in records.items()}
    for file in {remark.file for remark in remarks}:
        if file in written:
            checksums[file] = _sha256(staging_dir / file)
        elif file not in records:
            checksums[file] = Checksums(bids_dir).of(file).sha256
    rows = [
        [
            *(each.file, checksums[each.file], each.reason_code, each.text),
            history.content_sha256((staging_dir if each.file in written else bids_dir) / each.file),
        ]
        for each in remarks
    ]
    return format_table(history.UNCONFIRMED_COLUMNS, rows) if rows else ""


def _sha256(path: Path) -> str:
    """Return the checksum of a file's bytes, as ``sha256sum`` gives it."""
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def describe_repair(result: RepairResult, dry_run: bool = False) -> Iterator[str]:
    """Yield a line for each file that was repaired, needs a look or was skipped, and the counts."""
    repaired, skipped = ("Would repair", "would skip") if dry_run else ("Repaired", "skipped")
    for change in result.changes:
        yield f"{repaired} {change.file}: {change.in_words}. {change.grounds}"
    for note in result.notes:
        yield f"Look at {note.file}: {note.text}"
    for remark in result.skipped:
        yield f"{skipped.capitalize()} {remark.file}: {remark.text}"
    if suggested := dict.fromkeys(remark.review for remark in result.skipped if remark.review):
        yield (
            "These rows would apply what the checks only suggest. Confirm each from the source "
            "scans before you add it to your reviews:"
        )
        yield from format_reviews(suggested).splitlines()
    n_skipped = len({remark.file for remark in result.skipped})
    yield f"{repaired} {pluralise(len(result.changes), 'file')}, and {skipped} {n_skipped:,}."
