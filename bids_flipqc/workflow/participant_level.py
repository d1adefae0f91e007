"""The participant level: run the jobs, and have the gate judge what they were about."""

import logging
from collections import defaultdict
from typing import Protocol

from bids_flipqc.dataset.reviews import Reviews
from bids_flipqc.gate.assess import assess
from bids_flipqc.gate.model import CATEGORIES, Flag, Located
from bids_flipqc.gate.scopes import assess_participant, flags_on_selection
from bids_flipqc.gate.staleness import Staleness
from bids_flipqc.workflow import executors
from bids_flipqc.workflow.job import Step, record_loss
from bids_flipqc.workflow.plan import Job, plan

logger = logging.getLogger(__name__)


class Progress(Protocol):
    def step(self, step: Step) -> None: ...
    def finished(self, participant: str) -> None: ...


def run_jobs(jobs: list[Job], progress: Progress) -> int:
    """Returns how many images could be processed."""
    options, processed = jobs[0].options, 0
    done: dict[str, set[str]] = defaultdict(set)
    if options.dask_scheduler:
        messages = executors.run_on_dask(jobs, options.dask_scheduler)
    else:
        messages = executors.run_locally(jobs, options.nprocs, options.mem_gb)
    for job, message in messages:
        if isinstance(message, Step):
            steps = [message]
        elif message.error:
            raise message.error
        elif message.lost:
            logger.error("%s: %s. Run it again.", job.participant, message.lost)
            steps = record_loss(job, done[job.participant], message.lost)
        else:
            steps = []
        for step in steps:
            done[job.participant].add(step.image)
            processed += step.error is None
            progress.step(step)
        if isinstance(message, executors.Ended):
            progress.finished(job.participant)
    return processed


def selected_flags(jobs: list[Job], reviews: Reviews, further: list[Located]) -> list[Flag]:
    """The flags on what was selected. The files on disk say what that is, and not the jobs."""
    options, flags = jobs[0].options, assess([], reviews, further).flags
    selection = options.selection
    for job in jobs:
        staleness = Staleness(options.bids_dir, options.template)
        assessment = assess_participant(options.out_dir, job.participant, reviews, staleness)
        if selection.labels or selection.queries:
            asked = {image.path for image in plan(job, from_disk=True).asked}
            flags += flags_on_selection(assessment, asked)
        else:
            flags += assessment.flags
    return sorted(flags, key=lambda flag: (CATEGORIES.index(flag.category), flag.image or ""))
