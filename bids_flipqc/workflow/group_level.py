"""The group level: from the stored results to the tables, the pages and the gate's input."""

import logging
from collections import defaultdict
from dataclasses import replace

from bids_flipqc.catalogue import Code
from bids_flipqc.dataset import names, sidecars
from bids_flipqc.dataset.fingerprints import Fingerprints
from bids_flipqc.dataset.listing import Listing, participant_of
from bids_flipqc.dataset.records import Record, read_records, to_json
from bids_flipqc.dataset.reviews import Reviews
from bids_flipqc.files import write_text
from bids_flipqc.findings import InputError, found
from bids_flipqc.report import group_files
from bids_flipqc.report.group_page import group_page
from bids_flipqc.report.model import Assessment, Flag, Located
from bids_flipqc.workflow import group_findings
from bids_flipqc.workflow.assess import (
    assess,
    gap,
    missing_results,
    stale_results,
    unreadable_folders,
)
from bids_flipqc.workflow.options import Options
from bids_flipqc.workflow.pages import write_page

logger = logging.getLogger(__name__)


def assess_dataset(options: Options, reviews: Reviews, further: list[Located]) -> Assessment:
    root = options.bids_dir
    records, errors = read_records(options.out_dir)
    images, unreadable = Listing(root).walk(skip=options.out_dir)
    gaps = [gap(None, Code.RESULT_UNREADABLE, f"{error}.") for error in errors]
    if images:
        present = set(images)
        records = [record for record in records if record.image in present]
        gaps += missing_results(records, images) + stale_results(records, Fingerprints(root))
        gaps += unreadable_folders(unreadable)
        if options.template and options.template.given:
            message = "This result was made without the template."
            unscored = (r for r in records if r.kind == "T1w" and not r.laterality)
            gaps += [gap(r.image, Code.STALE_RESULT, message) for r in unscored if _was_aligned(r)]
    elif records:
        message = (
            "The dataset holds no images, so the stored results could not be compared with it."
        )
        gaps.append(gap(None, Code.DATASET_UNAVAILABLE, message))
    if not records:
        gaps.append(gap(None, Code.NO_RESULTS, "There are no results at all."))

    stray = found(Code.MISNAMED, "It is in no sub-<label> folder, so it cannot be checked.")
    leans, lateral = group_findings.laterality(records, sidecars.people(root))
    further = [
        *further,
        *(Located(image, stray) for image in images if not participant_of(image)),
        *group_findings.geometry_outliers(records),
        *group_findings.unlinked_anatomicals(records),
        *lateral,
    ]
    return replace(assess(records, reviews, gaps, further), leans=leans)


def _was_aligned(record: Record) -> bool:
    return record.is_reference or (record.flip is not None and record.flip.verdict != "ERROR")


def write_group(
    options: Options, assessment: Assessment, reviews: Reviews, fail_on: tuple[str, ...]
) -> None:
    contents = {
        names.GROUP_FLIPCHECK: group_files.flipcheck_table(assessment),
        names.GROUP_BOLD: group_files.bold_table(assessment),
        names.GROUP_FINDINGS: group_files.findings_table(assessment),
        names.GROUP_LATERALITY: group_files.laterality_table(assessment),
        names.GROUP_SUMMARY: to_json(group_files.summary(assessment, fail_on)),
        names.GROUP_JUNIT: group_files.junit(assessment, fail_on),
        names.GROUP_PAGE: group_page(_dataset_name(options), assessment, reviews, fail_on),
    }
    for name, content in contents.items():
        write_text(options.out_dir / name, content)


def write_participant_pages(
    options: Options, assessment: Assessment, reviews: Reviews, force: bool
) -> None:
    """Pages fall behind when outputs are merged, files change, or reviews come in."""
    records: dict[str, list[Record]] = defaultdict(list)
    stale: dict[str | None, list[Flag]] = defaultdict(list)
    for record in assessment.records:
        records[record.participant_id].append(record)
    for flag in assessment.flags:
        if flag.code == Code.STALE_RESULT:
            stale[participant_of(flag.image or "")].append(flag)
    for participant, own in records.items():
        write_page(options.out_dir, participant, assess(own, reviews, stale[participant]), force)


def _dataset_name(options: Options) -> str:
    try:
        description = sidecars.read_json_object(options.bids_dir / "dataset_description.json", "")
    except InputError:
        description = {}
    return str(description.get("Name") or options.bids_dir.name)[:200]
