"""Planning the participant level: one job for each participant, and the images that it checks."""

import logging
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

from bids_flipqc.bids import names, suffixes
from bids_flipqc.bids.demographics import DatasetDemographics
from bids_flipqc.bids.index import BIDSImage, Listing, parse_images, participant_of
from bids_flipqc.bids.layout import ParticipantLayout, prepare_database
from bids_flipqc.checks.laterality.step import load_template
from bids_flipqc.exits import Exit, FatalError
from bids_flipqc.gate.reviews import Reviews
from bids_flipqc.workflow.options import Options
from bids_flipqc.workflow.pipeline import Participant

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Job:
    """All that a worker needs for one participant. `person` is from ``participants.tsv``."""

    options: Options
    participant: str
    person: str | None = None
    reviews: Reviews = field(default_factory=Reviews)


@dataclass(frozen=True)
class JobImages:
    """A participant's images, narrowed down in two steps.

    The `usable` ones pass ``--bids-filter-file``, and so may serve as references. The `selected`
    ones also have the session, task and run labels that were asked for.
    """

    indexed: list[BIDSImage]
    usable: list[BIDSImage]
    selected: list[BIDSImage]


def select_images(job: Job) -> JobImages:
    """Index a job's images, and apply the filters to them."""
    with _index(job.options, job.participant) as layout:
        not_usable, not_selected = layout.excluded_by_queries(), layout.excluded_by_labels()
    indexed = parse_images(layout.paths)
    usable = [image for image in indexed if image.path not in not_usable]
    selected = [image for image in usable if image.path not in not_selected]
    return JobImages(indexed, usable, selected)


def plan_jobs(options: Options, reviews: Reviews) -> list[Job]:
    """Make a job for each selected participant.

    Raises `FatalError` if a label or filter matches nothing, and `InputError` for a bad template.
    """
    root, listing = options.bids_dir, Listing(options.bids_dir)
    present = listing.participants()
    if not present:
        raise FatalError(Exit.INVALID_DATASET, "has no sub-<label> folders", root)
    if unknown := sorted(set(options.participants) - set(present)):
        raise FatalError(Exit.NOTHING_SELECTED, f"has no participant {', '.join(unknown)}", root)
    chosen = sorted(set(options.participants)) or present
    if options.database_dir and not prepare_database(listing, options.database_dir, chosen):
        options = replace(options, database_dir=None)

    people, reviews_of = DatasetDemographics(root).people(chosen) or {}, defaultdict(list)
    for review in reviews.table:
        owner = None if review.is_pattern else participant_of(review.image or "") or ""
        reviews_of[owner].append(review)
    jobs = [
        Job(options, name, people.get(name), Reviews([*reviews_of[name], *reviews_of[None]]))
        for name in chosen
    ]
    _require_queries_to_match(options, listing, list(dict.fromkeys([*chosen, *present])))
    _require_labels_to_match(jobs, listing)
    if options.template:
        load_template(options.template)
    return jobs


def describe_jobs(jobs: list[Job]) -> Iterator[str]:
    """Yield a line for each image that the jobs would check, naming its first reference."""
    for job in jobs:
        if job.options.selection.entities:
            images = select_images(job)
            usable, selected = images.usable, images.selected
        else:  # An index would exclude nothing, and take most of the time.
            paths, _ = Listing(job.options.bids_dir).walk(job.participant)
            usable = selected = parse_images(paths)
        ranking = Participant(job.options, usable, job.person).ranking
        lines, pending = {}, list(selected)
        while pending:
            image = pending.pop()
            if exempt := suffixes.exemption_reason(image.path):
                lines[image.path] = f"exempt: {exempt}"
            elif reference := next(ranking.references(image), None):
                lines[image.path] = f"check against {reference.path}"
                if reference.path not in lines:
                    pending.append(reference)
            else:
                lines[image.path] = "reference"
        yield from (f"{path}: {lines[path]}" for path in sorted(lines))


def _index(options: Options, participant: str) -> ParticipantLayout:
    listing = Listing(options.bids_dir)
    return ParticipantLayout(listing, participant, options.selection, options.database_dir)


def _require_queries_to_match(options: Options, listing: Listing, participants: list[str]) -> None:
    """Refuse a query that excludes every image of its suffix, as "Rest" for "rest" would."""
    selection = options.selection
    unmatched, applied = set(selection.queries), set()
    for participant in participants:
        if not unmatched:
            return
        paths, _ = listing.walk(participant)
        # A query is named after a suffix or a datatype folder. Most filter files have one that
        # applies to nothing, which must not make every job index the whole dataset.
        if not any({names.suffix_of(p).lower(), p.split("/")[-2]} & unmatched for p in paths):
            continue
        with _index(options, participant) as layout:
            for name in sorted(unmatched):
                if filtered := layout.filtered_by(name):
                    applied.add(name)
                if filtered & layout.matching(selection.queries[name]):
                    unmatched.remove(name)
    if mistaken := sorted(unmatched & applied):
        cause = f"no image matches the filter file's query {', '.join(map(repr, mistaken))}"
        raise FatalError(Exit.NOTHING_SELECTED, cause, options.bids_dir)
    for name in sorted(unmatched - {"roi", "fmap", *map(str.lower, suffixes.SUFFIXES)}):
        logger.warning("The filter file's query %r names no suffix or datatype here.", name)


def _require_labels_to_match(jobs: list[Job], listing: Listing) -> None:
    """Refuse a session, task or run label that no image has.

    An image without the entity passes the filter, as a T1w passes any task label. So it is not
    enough that some image is selected.
    """
    options = jobs[0].options
    selection, labels = options.selection, options.selection.labels
    unmatched, never_used, any_selected = set(labels), set(labels), False
    for job in jobs:
        paths, _ = listing.walk(job.participant)
        matches = [selection.match_labels(path) for path in paths]
        never_used.difference_update(*matches)
        passing = [match for match in matches if all(match.values())]
        # An index is slow to build, so it is asked only if the names could settle something.
        if any(not any_selected or unmatched.intersection(match) for match in passing):
            for image in select_images(job).selected:
                any_selected = True
                match = selection.match_labels(image.path)
                unmatched -= {entity for entity, is_wanted in match.items() if is_wanted}
        if any_selected and not unmatched:
            return
    # A dataset need not use sessions or runs, but a task label always names wanted runs.
    unmatched -= never_used - {"task"}
    if unmatched:
        wanted = [f"{entity} {' or '.join(labels[entity])}" for entity in sorted(unmatched)]
        cause = f"no image has {' and '.join(wanted)}"
        raise FatalError(Exit.NOTHING_SELECTED, cause, options.bids_dir)
    if not any_selected:
        raise FatalError(Exit.NOTHING_SELECTED, "no image is selected", options.bids_dir)
