"""What the gate judges: a whole dataset, one participant, or a part of one."""

from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from pathlib import Path

from bids_flipqc.catalogue import Code
from bids_flipqc.dataset import kinds, sidecars
from bids_flipqc.dataset.listing import Listing, participant_of
from bids_flipqc.dataset.records import Record
from bids_flipqc.dataset.reviews import Reviews
from bids_flipqc.dataset.templates import TemplateFiles
from bids_flipqc.findings import found
from bids_flipqc.gate.assess import assess
from bids_flipqc.gate.gaps import find_gaps, gap
from bids_flipqc.gate.inventory import Inventory, orphaned_outputs, take_inventory
from bids_flipqc.gate.laterality import pooled_laterality
from bids_flipqc.gate.model import Assessment, Flag, Located
from bids_flipqc.gate.outliers import geometry_outliers
from bids_flipqc.gate.staleness import Staleness


@dataclass(frozen=True)
class Compared:
    """What comparing participants with each other found, and how many had a fingerprint."""

    findings: list[Located]
    participants: int


def assess_dataset(
    root: Path,
    out: Path,
    reviews: Reviews,
    template: TemplateFiles | None = None,
    further: Iterable[Located] = (),
    inventory: Inventory | None = None,
    compare: Callable[[list[Record], dict[str, str]], Compared] | None = None,
) -> Assessment:
    """`further` are findings from elsewhere; `inventory` spares taking it a second time.

    `compare` is given the current results, and the person behind each label that names one.
    """
    inventory = inventory or take_inventory(Listing(root), out)
    records, images = inventory.records, inventory.images
    found_here = [gap(None, Code.RESULT_UNREADABLE, f"{e}.") for e in inventory.unreadable_results]
    if images:
        found_here += find_gaps(inventory, Staleness(root, template))
        found_here += orphaned_outputs(inventory, out) if out.is_dir() else ()
    elif records:
        message = "The dataset holds no images with which to compare the stored results."
        found_here.append(gap(None, Code.DATASET_UNAVAILABLE, message))
    if not records:
        found_here.append(gap(None, Code.NO_RESULTS, "There are no results at all."))
    stray = found(Code.MISNAMED, "It is in no sub-<label> folder, so it cannot be checked.")
    found_here += [Located(image, stray) for image in images if not participant_of(image)]
    stale = {each.image for each in found_here if each.finding.code == Code.STALE_RESULT}
    current = [record for record in records if record.image not in stale]
    people = (
        sidecars.people(root)
        if images
        else {r.participant_id: r.person for r in records if r.person}
    )
    compared = compare(current, people) if compare else Compared([], 0)
    leans, lateral = pooled_laterality(records, people)
    everything = [*further, *found_here, *geometry_outliers(records), *lateral, *compared.findings]
    assessment = assess(records, reviews, everything, images or None)
    return replace(assessment, leans=leans, fingerprinted=compared.participants)


def assess_participant(
    out: Path, participant: str, reviews: Reviews, staleness: Staleness
) -> Assessment:
    inventory = take_inventory(Listing(staleness.files.root), out, participant)
    return assess(inventory.records, reviews, find_gaps(inventory, staleness), inventory.images)


def flags_on_selection(assessment: Assessment, selected: set[str]) -> list[Flag]:
    """A participant's flags that bear on some of its images, or on no image at all."""
    records = {record.image: record for record in assessment.records}
    scope = selected | {r.image for r in records.values() if _ties_sessions(r, records, selected)}
    pending = list(selected)
    while pending:
        reference = getattr(records.get(pending.pop()), "reference", None)
        if reference and reference not in scope:
            scope.add(reference)
            pending.append(reference)
    others = {entry.image for entry in assessment.ledger} - scope
    return [f for f in assessment.flags if f.image not in others or f.code == Code.NOT_COMPARED]


def _ties_sessions(record: Record, records: dict[str, Record], selected: set[str]) -> bool:
    """Whether a check stored elsewhere is the one that compares a selected session with another."""
    reference = records.get(record.reference or "")
    return (
        reference is not None
        and reference.image in selected
        and reference.session != record.session
        and kinds.tier(record.image) <= kinds.tier(reference.image)
    )


def split_by_participant(assessment: Assessment) -> dict[str, Assessment]:
    """The part of a dataset's assessment that belongs on each participant's page."""
    parts: dict[str, Assessment] = defaultdict(lambda: Assessment([], [], [], []))
    for record in assessment.records:
        parts[record.participant_id].records.append(record)
    own = dict(parts)

    def part_of(image: str | None) -> Assessment:
        return parts[participant_of(image or "") or ""]

    for check in assessment.checks:
        parts[check.record.participant_id].checks.append(check)
    for located in assessment.findings:
        part_of(located.image).findings.append(located)
    for flag in assessment.flags:
        part_of(flag.image).flags.append(flag)
    for entry in assessment.ledger:
        part_of(entry.image).ledger.append(entry)
    return own
