"""One participant's job: index, skip what is current, examine the rest, write the page."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path

from bids_flipqc._version import __version__
from bids_flipqc.catalogue import Code
from bids_flipqc.dataset import names, pairing
from bids_flipqc.dataset.index import Image, index_participant
from bids_flipqc.dataset.listing import Listing
from bids_flipqc.dataset.records import Record, read_record, write_record
from bids_flipqc.dataset.reviews import Reviews
from bids_flipqc.files import remove_abandoned
from bids_flipqc.findings import InputError, found
from bids_flipqc.workflow.examine import Examination, Participant, blank_record, failed
from bids_flipqc.workflow.options import Options
from bids_flipqc.workflow.pages import refresh_page

# Unlike a broken file, these may not happen a second time.
_PASSING_FAULTS = (Code.WORKER_LOST, Code.PROCESSING_FAILED, Code.UNREADABLE)


@dataclass(frozen=True)
class Job:
    """`paths` come from a saved index, if there is one."""

    options: Options
    participant: str
    person: str | None = None
    paths: list[str] | None = None
    reviews: Reviews = field(default_factory=dict)


@dataclass(frozen=True)
class Step:
    """One image done. `error` names the file and the cause."""

    image: str
    outcome: str
    error: str | None = None
    skipped: bool = False


@dataclass(frozen=True)
class Plan:
    """`usable` images pass the filter file; `selected` ones are asked for, or their references."""

    indexed: list[Image]
    usable: list[Image]
    selected: list[Image]


def plan(job: Job) -> Plan:
    selection = job.options.selection
    indexed = index_participant(Listing(job.options.bids_dir), job.participant, job.paths)
    usable = [image for image in indexed if selection.allows(image.entities)]
    asked = [image for image in usable if selection.selects(image.entities)]
    wanted = {i.path for image in asked for i in (image, *pairing.references(image, usable)[:1])}
    return Plan(indexed, usable, [image for image in usable if image.path in wanted])


def run_job(job: Job, notify: Callable[[Step], None]) -> None:
    out, planned = job.options.out_dir, plan(job)
    if not planned.selected:
        return
    remove_abandoned(out / job.participant)
    participant = Participant(job.options, planned.usable, job.person)
    redrawn = False
    for echoes in pairing.echo_groups(planned.selected):
        stored = [_stored(job, image) for image in echoes]
        current = all(_is_current(participant, *pair) for pair in zip(echoes, stored, strict=True))
        motion = None
        for image, before in zip(echoes, stored, strict=True):
            if current and before and not job.options.force:
                notify(replace(_step(before), skipped=True))
                continue
            examination = Examination(participant, image, motion)
            record, motion = examination.run(), examination.motion
            redrawn = True
            # The record comes last: it vouches for the files that it lists.
            write_record(out / names.record(image.stem), record)
            if before:
                _remove_outdated(out / names.record(image.stem), before, record)
            notify(_step(record))
    images = {image.path for image in planned.indexed}
    refresh_page(out, job.participant, images, participant.files, job.reviews, redrawn)


def record_loss(job: Job, done: set[str], cause: str) -> list[Step]:
    """Store an error for each image that a lost job left without a current result."""
    planned, steps = plan(job), []
    participant = Participant(job.options, planned.usable, job.person)
    for image in (image for image in planned.selected if image.path not in done):
        before = _stored(job, image)
        if before and _is_current(participant, image, before):
            steps.append(replace(_step(before), skipped=True))
            continue
        finding = found(Code.WORKER_LOST, f"{image.path}: was not processed, as {cause}")
        record = failed(blank_record(image, participant), image, finding)
        write_record(job.options.out_dir / names.record(image.stem), record)
        steps.append(_step(record))
    images = {image.path for image in planned.indexed}
    refresh_page(job.options.out_dir, job.participant, images, participant.files, job.reviews, True)
    return steps


def _remove_outdated(record_path: Path, before: Record, now: Record) -> None:
    for name in set(before.outputs) - set(now.outputs):
        record_path.with_name(Path(name).name).unlink(missing_ok=True)


def _stored(job: Job, image: Image) -> Record | None:
    try:
        return read_record(job.options.out_dir / names.record(image.stem))
    except InputError:
        return None


def _is_current(participant: Participant, image: Image, record: Record | None) -> bool:
    if record is None or (record.software_version, record.image) != (__version__, image.path):
        return False
    settings = dict(record.options)
    tried = settings.pop("references_tried", None) or []
    # A run without a template is no reason to lose a laterality score.
    if participant.options.template is None:
        settings.pop("template", None)
    candidates = [other.path for other in pairing.references(image, participant.images)]
    # Candidates after the reference were never looked at, so new ones there change nothing.
    if record.reference:
        candidates = candidates[: len(tried)]
    return (
        settings == participant.settings_for(image)
        and not any(finding.code in _PASSING_FAULTS for finding in record.findings)
        and tried == candidates
        and record.inputs.keys() >= {image.path, *participant.sidecars.companions(image.path)}
        and all(participant.files.unchanged(name, then) for name, then in record.inputs.items())
        and all((participant.options.out_dir / name).is_file() for name in record.outputs)
    )


def _step(record: Record) -> Step:
    causes = (*_PASSING_FAULTS, Code.CONTENT_MISSING, Code.FILE_MISSING, Code.IMAGE_TOO_LARGE)
    first = record.findings[0] if record.findings else None
    if first and first.code in causes and first.message.startswith(f"{record.image}: "):
        return Step(record.image, "ERROR", first.message)
    if record.flip is None:
        return Step(record.image, "reference" if record.is_reference else "header checked")
    return Step(record.image, record.flip.verdict)
