"""Running the participant level, the group level, or both, up to the gate's decision."""

import logging
from collections import defaultdict
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from typing import Protocol

from bids_flipqc.bids import names
from bids_flipqc.bids.derivatives import relative_folder, remember_folders
from bids_flipqc.catalogue import Code, OtherCode
from bids_flipqc.checks import registry
from bids_flipqc.exits import FatalError
from bids_flipqc.files import create_folder, read_json_object
from bids_flipqc.findings import ImageFinding, InputError
from bids_flipqc.gate.answers import unused_answers
from bids_flipqc.gate.assess import Assessment, assess, flag_unconfirmed
from bids_flipqc.gate.dataset import assess_dataset, assess_participant, flags_on_selection
from bids_flipqc.gate.flags import Flag, Gate, sort_flags
from bids_flipqc.gate.memory import keep_reviews, write_memory
from bids_flipqc.gate.reviews import Reviews
from bids_flipqc.gate.staleness import Staleness
from bids_flipqc.report.group import write_group_report
from bids_flipqc.report.provenance import RunFacts, digest_results
from bids_flipqc.report.review_store import write_review_store
from bids_flipqc.report.summary import describe_unused
from bids_flipqc.text import pluralise
from bids_flipqc.workflow import executors
from bids_flipqc.workflow.job import ProgressEvent, record_lost_job
from bids_flipqc.workflow.options import (
    DESCRIPTION_FILE,
    Options,
    prepare_output,
    require_dataset,
    require_separate_folders,
)
from bids_flipqc.workflow.pages import write_pages
from bids_flipqc.workflow.plan import Job, plan_jobs, select_images
from bids_flipqc.workflow.validation import description_findings, run_validator, why_not_validated

logger = logging.getLogger(__name__)


class Progress(Protocol):
    """Receives the news of the participant level."""

    def image_done(self, event: ProgressEvent) -> None: ...
    def participant_done(self, participant: str) -> None: ...


class _LoggedProgress:
    def image_done(self, event: ProgressEvent) -> None:
        logger.info("%s: %s", event.image, event.error or event.outcome)

    def participant_done(self, participant: str) -> None:
        logger.info("%s is done", participant)


@dataclass(frozen=True)
class RunOutcome:
    """What a run found. `has_results` is False if no image could be processed.

    After the participant level alone, `flags` are those of the selected images, and there is no
    `assessment`. Otherwise both are of the whole dataset.
    """

    flags: list[Flag]
    has_results: bool
    assessment: Assessment | None = None


def require_inputs(options: Options, participant_level: bool) -> None:
    """Raise `FatalError` or `InputError` if the folders or the atlas cannot be used."""
    require_separate_folders(options.bids_dir, options.out_dir)
    # The group level can report on stored results when the dataset is not at hand.
    if participant_level or not any(options.out_dir.glob("sub-*/")):
        require_dataset(options.bids_dir)
    for folder in options.derivatives:
        relative_folder(options.bids_dir, folder)
    for check in registry.CHECKS:
        check.require_inputs(options)


def run_levels(
    options: Options,
    reviews: Reviews,
    gate: Gate,
    *,
    participant_level: bool = True,
    group_level: bool = True,
    rewrite_pages: bool = False,
    progress: Callable[[int], AbstractContextManager[Progress]] | None = None,
) -> RunOutcome:
    """Run the participant level, the group level, or both. With neither, only update the pages.

    `options` must have passed `require_inputs`. `progress` makes a display from the number of
    participants; by default progress is logged. Raises `FatalError` if nothing is selected, or the
    output cannot be written.
    """
    jobs = plan_jobs(options, reviews) if participant_level else []
    prepare_output(options.out_dir)
    remember_folders(options.bids_dir, options.out_dir, options.derivatives)
    last_reviews = keep_reviews(options.out_dir, reviews)
    write_review_store(options.out_dir, last_reviews)
    if options.scratch:
        create_folder(options.scratch)

    n_processed = 0
    validated_participants = () if group_level else options.participants
    with run_validator(options, validated_participants) as wait_for_validator:
        if jobs:
            for check in registry.CHECKS:
                check.prepare(options)
            with progress(len(jobs)) if progress else nullcontext(_LoggedProgress()) as display:
                n_processed = run_jobs(jobs, display)
        dataset_findings = [*description_findings(options.bids_dir), *wait_for_validator()]
    for each in dataset_findings:
        logger.warning("%s: %s", each.image or "dataset", each.finding.message)

    unused_reviews = [] if reviews.rows else last_reviews.rows
    if jobs and not group_level:
        if unused_reviews and gate.categories:
            logger.warning(describe_unused(unused_reviews))
        is_needed = gate.categories or any(row.answer for row in reviews.rows)
        flags = _flags_on_selected(jobs, reviews, gate, dataset_findings) if is_needed else []
        return RunOutcome(flags, n_processed > 0)
    facts = RunFacts(
        _dataset_name(options),
        digest_results(options.out_dir),
        why_not_validated(options, dataset_findings),
    )
    assessment = assess_results(options, reviews, dataset_findings)
    if "unconfirmed" in gate.categories:
        assessment = flag_unconfirmed(assessment, reviews)
    assessment = replace(assessment, unused_reviews=unused_reviews)
    write_pages(options.out_dir, assessment, rewrite_pages)
    if group_level:
        write_memory(options.out_dir, assessment.memory)
        write_group_report(options, facts, assessment, reviews, gate, last_reviews)
        _warn_of_leftovers(assessment, reviews)
    has_results = n_processed > 0 if jobs else bool(assessment.records)
    return RunOutcome(assessment.flags, has_results, assessment)


def run_jobs(jobs: list[Job], progress: Progress) -> int:
    """Run the jobs, and return the number of images that were processed without an error."""
    options, n_processed = jobs[0].options, 0
    done: dict[str, set[str]] = defaultdict(set)
    if options.dask_scheduler:
        messages = executors.run_on_dask(jobs, options.dask_scheduler)
    else:
        messages = executors.run_locally(jobs, options.nprocs, options.mem_gb)
    for job, message in messages:
        events = []
        if isinstance(message, ProgressEvent):
            events = [message]
        elif message.fatal:
            raise FatalError(*message.fatal)
        elif message.lost:
            logger.error("%s: %s. Run it again.", job.participant, message.lost)
            events = record_lost_job(job, done[job.participant], message.lost)
        for event in events:
            done[job.participant].add(event.image)
            if event.error is None:
                n_processed += 1
            progress.image_done(event)
        if isinstance(message, executors.JobEnded):
            progress.participant_done(job.participant)
    return n_processed


def assess_results(
    options: Options, reviews: Reviews, dataset_findings: list[ImageFinding]
) -> Assessment:
    """Judge a dataset's stored results against its files, and compare its participants.

    `dataset_findings` are those that no stored result holds, such as the BIDS validator's.
    """
    assessment = assess_dataset(options, reviews, dataset_findings)
    for sentence in unused_answers(assessment.flags, assessment.solutions, reviews.rows):
        logger.warning(sentence)
    return assessment


def _flags_on_selected(
    jobs: list[Job], reviews: Reviews, gate: Gate, dataset_findings: list[ImageFinding]
) -> list[Flag]:
    """Return the flags on the selected images, as the files on disk are now."""
    options, flags = jobs[0].options, assess({}, reviews, dataset_findings).flags
    for job in jobs:
        staleness = Staleness(options.bids_dir, options.template)
        assessment = assess_participant(options.out_dir, job.participant, reviews, staleness)
        if "unconfirmed" in gate.categories:
            assessment = flag_unconfirmed(assessment, reviews)
        own = [row for row in job.reviews.rows if not row.is_pattern]
        for sentence in unused_answers(assessment.flags, assessment.solutions, own):
            logger.warning(sentence)
        if options.selection.labels or options.selection.queries:
            selected = {image.path for image in select_images(job).selected}
            flags += flags_on_selection(assessment, selected)
        else:
            flags += assessment.flags
    return sort_flags(flags)


def _warn_of_leftovers(assessment: Assessment, reviews: Reviews) -> None:
    """Warn of unused reviews, old checksums, and outputs whose source image is gone."""
    used = {flag.review for flag in assessment.flags}
    for flag in assessment.flags:
        if flag.rejected and flag.review is None:
            used.add(flag.lapsed_review)
            message = (
                "%s, %s: the files have changed since it was rejected, but the flag remains. It "
                "fails --release until you decide it again, or delete that row."
            )
            logger.warning(message, flag.image or "The dataset", flag.code)
    for review in reviews.rows:
        if (
            review not in used
            and not review.answer
            and review.decision != "undecided"
            and review.code.upper() != OtherCode.UNCONFIRMED
        ):
            message = "The review of %s, %s matches no flag%s, or another row overrules it."
            condition = " on the content with its checksum" if review.checksum else ""
            logger.warning(message, review.image or "the dataset", review.code, condition)
    image_only = [
        flag for flag in assessment.flags if flag.review and flag.checksum == flag.review.checksum
    ]
    if n_image_only := sum(flag.checksum is not None for flag in image_only):
        logger.warning(
            "For %s, the checksum covers the image alone, so the review holds even if the "
            "reference, the gradient table or the severity changes. Decide again on the group "
            "page, or copy the review_checksum from %s.",
            pluralise(n_image_only, "review"),
            names.GROUP_SUMMARY,
        )
    for flag in assessment.flags:
        if flag.code == Code.ORPHANED_OUTPUTS and not flag.accepted:
            logger.warning("%s: %s %s", flag.code, flag.message, flag.advice)


def _dataset_name(options: Options) -> str:
    try:
        description = read_json_object(options.bids_dir / DESCRIPTION_FILE, DESCRIPTION_FILE)
    except InputError:
        description = {}
    return str(description.get("Name") or options.bids_dir.name)[:200]
