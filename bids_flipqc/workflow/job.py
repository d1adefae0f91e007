"""One participant's job: bring each image's record up to date, and write the participant's page.

Each image is compared with one reference, which is the best image that ranks above it. Where that
is inconclusive, other references are tried, until decided verdicts link all images or no
comparison is left to try.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from pathlib import Path

from bids_flipqc.bids import names, suffixes
from bids_flipqc.bids.derivatives import list_derivatives
from bids_flipqc.bids.index import BIDSImage, Listing
from bids_flipqc.bids.suffixes import Rank, first_echo
from bids_flipqc.catalogue import Code, Verdict
from bids_flipqc.checks import registry
from bids_flipqc.checks.base import FollowUpContext
from bids_flipqc.checks.flip.compute import is_worth_retrying
from bids_flipqc.checks.flip.schedule import MAX_TRIES_IN_A_GROUP, pending_checks
from bids_flipqc.checks.flip.step import is_conclusive
from bids_flipqc.checks.participant import ParticipantResults
from bids_flipqc.checks.record import REFERENCES_TRIED, Record
from bids_flipqc.files import remove_abandoned_temporary_files
from bids_flipqc.findings import Explanation, InputError, explain
from bids_flipqc.gate.memory import keep_acceptances
from bids_flipqc.gate.staleness import find_gaps, take_inventory
from bids_flipqc.results.record import read_record, write_record
from bids_flipqc.text import file_name
from bids_flipqc.workflow.derivatives import process_derivative, settings_for_derivative
from bids_flipqc.workflow.pages import refresh_page
from bids_flipqc.workflow.pipeline import Participant, Task, new_record, process_image, with_failure
from bids_flipqc.workflow.plan import Job, JobImages, select_images


@dataclass(frozen=True)
class ProgressEvent:
    """The news that one image is done, or was tried in vain against another reference.

    `outcome` is its verdict, "reference", "exempt", or a clause that names the other reference.
    `skipped` means that its stored result was up to date, and `is_retry` that nothing changed.
    """

    image: str
    outcome: str
    error: str | None = None
    skipped: bool = False
    is_retry: bool = False


def run_job(job: Job, notify: Callable[[ProgressEvent], None]) -> None:
    """Run the participant level for one participant, and notify after each image and retry."""
    images, out_dir = select_images(job), job.options.out_dir
    if not images.selected:
        return
    remove_abandoned_temporary_files(out_dir / job.participant)
    updater = _RecordUpdater(job, images, notify)
    for image in images.selected:
        updater.update(image)
    updater.try_other_references()
    updater.update_derivatives(job.participant)
    updater.follow_up(job.participant)
    keep_acceptances(out_dir, job.participant, job.reviews)
    staleness = updater.participant.staleness
    refresh_page(out_dir, job.participant, job.reviews, staleness, updater.has_written)


def record_lost_job(job: Job, done: set[str], cause: str) -> list[ProgressEvent]:
    """Store an error for each image that a crashed or killed job left without a current result.

    `cause` is a clause. Returns an event for each selected image that is not in `done`.
    """
    images, out_dir, events = select_images(job), job.options.out_dir, []
    participant = Participant(job.options, images.usable, job.person)
    for image in images.selected:
        if image.path in done:
            continue
        stored = _stored_record(out_dir, image)
        if stored and _is_up_to_date(participant, image, stored, force=False):
            events.append(_progress_event(stored, skipped=True))
            continue
        error = InputError(image.path, f"was not processed, as {cause}", Code.WORKER_LOST)
        reference = next(participant.ranking.references(image, Rank.T1W), None)
        record = replace(
            with_failure(new_record(image, participant), error.finding),
            reference=reference.path if reference else None,
            # The earlier result's files stay listed, so that a later run can remove them.
            outputs=stored.outputs if stored else (),
        )
        write_record(out_dir / names.record(image.stem), _with_carried_results(stored, record))
        events.append(_progress_event(record))
    refresh_page(out_dir, job.participant, job.reviews, participant.staleness, force=True)
    return events


class _RecordUpdater:
    """Brings records up to date. An image that is not selected is checked if another needs it."""

    def __init__(
        self, job: Job, images: JobImages, notify: Callable[[ProgressEvent], None]
    ) -> None:
        self.participant = Participant(job.options, images.usable, job.person)
        self.has_written = False
        self._out_dir, self._images, self._notify = job.options.out_dir, images, notify
        self._by_path = {image.path: image for image in images.indexed}
        self._usable = {image.path for image in images.usable}
        self._done: dict[str, Record] = {}
        self._started: set[str] = set()

    def update(self, image: BIDSImage) -> Record:
        """Return an image's record, checking the image if the stored one is not up to date."""
        if image.path in self._done:
            return self._done[image.path]
        self._started.add(image.path)
        stored, force = _stored_record(self._out_dir, image), self.participant.options.force
        best_t1w = next(self.participant.ranking.references(image, Rank.T1W), None)
        t1w = self.update(best_t1w) if best_t1w else None
        has_t1w = t1w is not None and self._can_compare(t1w) and not t1w.is_damaged
        if stored and _is_up_to_date(self.participant, image, stored, force):
            t1w_is_new = has_t1w and best_t1w is not None and best_t1w.path not in stored.tried
            if not (t1w_is_new and self._can_compare(stored)):
                self._keep(image, stored)
                self._notify(_progress_event(stored, skipped=True))
                return self._done[image.path]
        reference, why_none = self._choose_reference(image, stored)
        return self._check(Task(image, reference, why_no_reference=why_none))

    def try_other_references(self) -> None:
        """Compare images with further references, until no check is pending."""
        for image in self._images.selected:
            if self._done[image.path].verdict == Verdict.INCONCLUSIVE:
                for other in self._unchecked_references(image)[:MAX_TRIES_IN_A_GROUP]:
                    self.update(other)
        # Other jobs may have stored results of this participant meanwhile, so read them again.
        current = {}
        for image in self._images.indexed:
            record = _stored_record(self._out_dir, image)
            if record and not self.participant.staleness.why_stale(record):
                current[record.image] = record
        attempted: set[tuple[str, str]] = set()
        while pair := self._next_pending_check(current.values(), attempted):
            record, reference = pair
            attempted.add((record.image, reference.image))
            self._try_reference(record, reference)
            current |= self._done

    def update_derivatives(self, label: str) -> None:
        """Check the participant's derivatives against the raw images that have a current result."""
        participant, staleness = self.participant, self.participant.staleness
        paths = list_derivatives(staleness.files.root, self._out_dir, [label])
        if not paths:
            return
        stored_raw = (_stored_record(self._out_dir, image) for image in self._images.indexed)
        raw = {each.image: each for each in stored_raw if each and not staleness.why_stale(each)}
        for path, stem in names.stems(paths).items():
            image = BIDSImage(path, stem)
            stored = _stored_record(self._out_dir, image)
            settings, force = settings_for_derivative(raw), participant.options.force
            if stored and _is_up_to_date(participant, image, stored, force, settings):
                self._notify(_progress_event(stored, skipped=True))
                continue
            record = process_derivative(participant, image, raw, paths)
            self._store(image, record)
            self._notify(_progress_event(record))

    def follow_up(self, label: str) -> None:
        """Let the checks do the work that needs all of the participant's results."""
        staleness = self.participant.staleness
        inventory = take_inventory(Listing(staleness.files.root), self._out_dir, label)
        unchanged = {each.image for each in inventory.records if not staleness.why_stale(each)}
        context = FollowUpContext(
            options=self.participant.options,
            cache=self.participant.cache,
            stems={
                each.path: each.stem for each in self._images.selected if each.path in unchanged
            },
            template_setting=staleness.template_setting(),
        )
        _, participants = find_gaps(inventory, staleness)
        for check in registry.CHECKS if label in participants else ():
            for record in check.follow_up(participants[label], context):
                self._store(self._by_path[record.image], record)
                # The later checks build on this result.
                participants[label] = participants[label].with_record(record)

    def _can_compare(self, record: Record) -> bool:
        return record.can_link and self.participant.files.has_content(record.image)

    def _choose_reference(
        self, image: BIDSImage, stored: Record | None
    ) -> tuple[Record | None, Explanation | None]:
        """Return the best reference that can be registered, or else the best that can be read.

        The explanation is set if the image may end up compared with nothing.
        """
        if stored and (filtered_out := self._filtered_out_reference(stored)):
            return filtered_out, None
        readable, unreadable, broken = None, None, None
        damaged: Record | None = None
        for other in self.participant.ranking.references(image):
            if damaged and suffixes.rank(other.path) > damaged.reference_rank:
                break
            if other.path in self._started and other.path not in self._done:
                continue
            record = self.update(other)
            if record.is_broken:
                broken = broken or other.path
                continue
            if record.exempt:
                continue
            loaded = self.participant.cache.load(other.path)
            if loaded is None:
                unreadable = unreadable or other.path
            elif not (loaded.can_be_reference and record.can_link):
                readable = readable or record
            elif record.is_damaged:
                damaged = damaged or record
            else:
                return record, None
        if damaged:
            # A better image becomes the reference, and the damaged one is then checked against it.
            return damaged if damaged.reference_rank < suffixes.rank(image.path) else None, None
        if image.suffix in ("T1w", "T2w") or self._may_become_reference(image):
            return readable, None
        if unreadable:
            template = "Its reference, {reference}, could not be read."
            return readable, explain("reference_unreadable", template, reference=unreadable)
        if broken:
            template = "Its only reference, {reference}, is too damaged to check it against."
            return readable, explain("reference_damaged", template, reference=broken)
        template = "The participant has no other image to check it against."
        return readable, explain("no_other_image", template)

    def _filtered_out_reference(self, stored: Record) -> Record | None:
        """Return the reference of a decided result if a filter hides it, to keep the verdict."""
        hidden = self._by_path.get(stored.reference or "")
        if not stored.is_decided or hidden is None or hidden.path in self._usable:
            return None
        record = _stored_record(self._out_dir, hidden)
        if record and self._can_compare(record) and self.participant.cache.load(record.image):
            return record
        return None

    def _may_become_reference(self, image: BIDSImage) -> bool:
        waiting = self._usable - self._done.keys() - {image.path}
        return any(not suffixes.exemption_reason(path) for path in waiting)

    def _unchecked_references(self, image: BIDSImage) -> list[BIDSImage]:
        """Return the higher-ranking images that a filter on labels has left without a result."""
        better = [
            other
            for other in self._images.usable
            if suffixes.rank(other.path) < suffixes.rank(image.path)
            and not suffixes.exemption_reason(other.path)
            and other.path not in self._done
            and not _stored_record(self._out_dir, other)
        ]
        return sorted(better, key=lambda other: suffixes.rank(other.path))

    def _next_pending_check(
        self, current: Iterable[Record], attempted: set[tuple[str, str]]
    ) -> tuple[Record, Record] | None:
        """Return an (image, reference) pair that is this job's to compare and is at hand."""
        for pair in pending_checks(ParticipantResults(current, registry.CHECKS)):
            if (
                (pair[0].image, pair[1].image) not in attempted
                and any(record.image in self._done for record in pair)
                and all(r.image in self._usable and self._can_compare(r) for r in pair)
            ):
                return pair
        return None

    def _try_reference(self, record: Record, reference: Record) -> None:
        """Check an image against another reference, keeping its result if that is no better."""
        image = self._by_path[record.image]
        if not record.was_compared:
            self._check(Task(image, reference))
        elif self._is_conclusive(record, reference):
            self._check(Task(image, reference, tried=tuple(record.tried)))
        else:
            options = record.options | {REFERENCES_TRIED: [*record.tried, reference.image]}
            inputs = record.inputs | {reference.image: self.participant.files.of(reference.image)}
            self._store(image, replace(record, options=options, inputs=inputs))
            outcome = f"no verdict against {file_name(reference.image)} either"
            self._notify(ProgressEvent(record.image, outcome, is_retry=True))

    def _is_conclusive(self, record: Record, reference: Record) -> bool:
        cache = self.participant.cache
        loaded, loaded_reference = cache.load(record.image), cache.load(reference.image)
        if loaded is None or loaded_reference is None:
            return False
        was_searched = record.flip is not None and record.flip.evidence is not None
        cost = self.participant.options.cost
        try:
            if was_searched and loaded_reference.can_be_reference:
                prepared = loaded_reference.prepare()
                if not is_worth_retrying(prepared, loaded.image, cost):
                    return False
            return is_conclusive(cache.compare(loaded, loaded_reference).result)
        except Exception:
            # Running the pipeline on this pair meets the same failure, and records it.
            return True

    def _check(self, task: Task) -> Record:
        first = first_echo(task.image, self._images.selected)
        if first != task.image and (first.path in self._done or first.path not in self._started):
            task = replace(task, first_echo=self.update(first))
        record = process_image(self.participant, task)
        self._store(task.image, record)
        self._notify(_progress_event(record))
        return record

    def _keep(self, image: BIDSImage, stored: Record) -> None:
        """Keep a result, and note any edited table that it agrees with, which may be dropped."""
        self._done[image.path] = stored
        tables = self.participant.tables_for(image, stored)
        if tables != stored.tables and not self.participant.staleness.why_stale(stored):
            self._store(image, replace(stored, tables=tables))

    def _store(self, image: BIDSImage, record: Record) -> None:
        """Write a record, and remove the outputs that only the one it replaces listed."""
        path = self._out_dir / names.record(image.stem)
        replaced = _read_if_possible(path)
        record = _with_carried_results(replaced, record)
        write_record(path, record)
        if replaced:
            for name in set(replaced.outputs) - set(record.outputs):
                path.with_name(Path(name).name).unlink(missing_ok=True)
        self._done[image.path], self.has_written = record, True


def _with_carried_results(earlier: Record | None, record: Record) -> Record:
    if earlier:
        for check in registry.CHECKS:
            record = check.carry_over(earlier, record)
    return record


def _read_if_possible(path: Path) -> Record | None:
    try:
        return read_record(path)
    except InputError:
        return None


def _stored_record(out_dir: Path, image: BIDSImage) -> Record | None:
    """Return an image's record, but not one left by a file that differed only in its extension."""
    record = _read_if_possible(out_dir / names.record(image.stem))
    return record if record and record.image == image.path else None


def _is_up_to_date(
    participant: Participant,
    image: BIDSImage,
    record: Record,
    force: bool,
    settings: dict[str, object] | None = None,
) -> bool:
    if not participant.files.has_content(image.path):
        # A file whose annexed content was dropped cannot be checked again, even with --force.
        return (
            not record.failure
            and record.image in record.inputs
            and participant.files.unchanged(image.path, record.inputs[image.path])
        )
    settings = settings or participant.settings_for(image, record)
    out_dir = participant.options.out_dir
    return not force and participant.staleness.is_reusable(record, settings, out_dir)


def _progress_event(record: Record, skipped: bool = False) -> ProgressEvent:
    if record.failure:
        return ProgressEvent(record.image, Verdict.ERROR, record.failure.message, skipped)
    verdict = record.labels.verdict if record.labels else record.verdict
    outcome = verdict or ("reference" if record.is_reference else "exempt")
    return ProgressEvent(record.image, outcome, skipped=skipped)
