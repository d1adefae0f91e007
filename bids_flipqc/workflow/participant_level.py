"""The participant level: plan the jobs, run them, and gather what the gate needs."""

import logging
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from importlib import import_module
from typing import Protocol

from bids_flipqc.dataset import pairing, sidecars
from bids_flipqc.dataset.fingerprints import Fingerprints
from bids_flipqc.dataset.index import saved_index
from bids_flipqc.dataset.listing import Listing, participant_of
from bids_flipqc.dataset.records import read_records
from bids_flipqc.dataset.reviews import Reviews
from bids_flipqc.exits import Exit, RefusalError
from bids_flipqc.report.model import Assessment, Located
from bids_flipqc.workflow import executors
from bids_flipqc.workflow.anatomicals import load_template
from bids_flipqc.workflow.assess import assess, missing_results, stale_results, unreadable_folders
from bids_flipqc.workflow.job import Job, Step, plan, record_loss
from bids_flipqc.workflow.options import Options

logger = logging.getLogger(__name__)


class Progress(Protocol):
    def step(self, step: Step) -> None: ...
    def finished(self, participant: str) -> None: ...


@dataclass
class Outcome:
    """The images that each participant's job dealt with, and how many of all could be read."""

    images: dict[str, set[str]] = field(default_factory=lambda: defaultdict(set))
    processed: int = 0


def plan_jobs(options: Options, reviews: Reviews) -> list[Job]:
    root = options.bids_dir
    present = Listing(root).participants()
    if not present:
        raise RefusalError(Exit.INVALID_DATASET, f"{root}: has no sub-<label> folders")
    if unknown := sorted(set(options.participants) - set(present)):
        raise RefusalError(
            Exit.NOTHING_SELECTED, f"{root}: has no participant {', '.join(unknown)}"
        )
    index, people = _saved_index(options), sidecars.people(root)
    reviews_of: dict[str | None, Reviews] = defaultdict(dict)
    for key, review in reviews.items():
        reviews_of[participant_of(review.image or "")][key] = review
    jobs = [
        Job(options, name, people.get(name), index.get(name), reviews_of[name])
        for name in sorted(set(options.participants)) or present
    ]
    _require_a_selection(jobs)
    if options.template:
        load_template(options.template)
    return jobs


def _saved_index(options: Options) -> dict[str, list[str]]:
    if options.database_dir is None:
        return {}
    try:
        return saved_index(options.bids_dir, options.database_dir)
    except Exception as error:  # pybids passes on whatever SQLite raises.
        logger.warning("%s: not used (%s). Indexing afresh.", options.database_dir, error)
        return {}


def _require_a_selection(jobs: list[Job]) -> None:
    """An anatomical passes any task label, so it takes an image that carries each label."""
    selection = jobs[0].options.selection
    unmet = set(selection.labels)
    lacking = set(selection.labels)
    selected = False
    for job in jobs:
        planned = plan(job)
        selected |= bool(planned.selected)
        lacking -= {entity for image in planned.indexed for entity in image.entities}
        unmet -= {e for e in unmet for i in planned.selected if selection.names(i.entities, e)}
        if selected and not unmet:
            return
    # Files need not have a session or a run; a task, though, names the runs that are wanted.
    unmet -= lacking - {"task"}
    if unmet or not selected:
        labels = [f"{entity} {' or '.join(selection.labels[entity])}" for entity in sorted(unmet)]
        why = f"no image has {' and '.join(labels)}" if labels else "no image is selected"
        raise RefusalError(Exit.NOTHING_SELECTED, f"{jobs[0].options.bids_dir}: {why}")


def describe_jobs(jobs: list[Job]) -> Iterator[str]:
    """What a run would do, a line an image."""
    for job in jobs:
        planned = plan(job)
        for image in planned.selected:
            references = pairing.references(image, planned.usable)
            none = "reference" if image.kind in pairing.REFERENCE_KINDS else "no reference"
            what = f"check against {references[0].path}" if references else none
            yield f"{image.path}: {pairing.why_left_out(image) or what}"


def run_jobs(jobs: list[Job], progress: Progress) -> Outcome:
    options, outcome = jobs[0].options, Outcome()
    if options.dask_scheduler:
        messages = executors.run_on_dask(jobs, options.dask_scheduler)
    else:
        if len(jobs) > 1:
            # Imported here, matplotlib loads once for all the forked workers.
            import_module("bids_flipqc.report.time_plots")
        messages = executors.run_locally(jobs, options.nprocs, options.mem_gb)
    for job, message in messages:
        done = outcome.images[job.participant]
        if isinstance(message, Step):
            steps = [message]
        elif message.error:
            raise message.error
        elif message.lost:
            logger.error("%s: %s. Run it again.", job.participant, message.lost)
            steps = record_loss(job, done, message.lost)
        else:
            steps = []
        for step in steps:
            done.add(step.image)
            outcome.processed += step.error is None
            progress.step(step)
        if isinstance(message, executors.Ended):
            progress.finished(job.participant)
    return outcome


def assess_outcome(
    options: Options, outcome: Outcome, reviews: Reviews, further: list[Located]
) -> Assessment:
    """The state of the images that this run was about."""
    listing, records, gaps = Listing(options.bids_dir), [], []
    filtered = options.selection.labels or options.selection.queries
    for participant, done in outcome.images.items():
        on_disk, unreadable = listing.walk(participant)
        images = done if filtered else done.union(on_disk)
        own = [r for r in read_records(options.out_dir, participant)[0] if r.image in images]
        records += own
        gaps += missing_results(own, sorted(images))
        gaps += unreadable_folders(unreadable)
    gaps += stale_results(records, Fingerprints(options.bids_dir))
    return assess(records, reviews, gaps, further)
