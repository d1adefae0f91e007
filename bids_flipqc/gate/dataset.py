"""Assess an output folder against the files on disk, for the dataset or for one participant."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path

from bids_flipqc.bids import suffixes
from bids_flipqc.bids.index import Listing, participant_of
from bids_flipqc.bids.sidecars import read_person_column
from bids_flipqc.catalogue import Code
from bids_flipqc.checks import registry
from bids_flipqc.checks.base import CheckOptions, DatasetResults
from bids_flipqc.checks.participant import by_participant
from bids_flipqc.checks.record import Record
from bids_flipqc.findings import ImageFinding, explain, make_finding
from bids_flipqc.gate.assess import Assessment, assess
from bids_flipqc.gate.flags import Flag
from bids_flipqc.gate.history import found_mirrored_before, repair_actions, unconfirmed_repairs
from bids_flipqc.gate.reviews import Reviews
from bids_flipqc.gate.staleness import (
    Inventory,
    Staleness,
    find_gaps,
    find_orphaned_outputs,
    take_inventory,
)
from bids_flipqc.gate.weak_evidence import DatasetEvidence


def assess_participant(out: Path, label: str, reviews: Reviews, staleness: Staleness) -> Assessment:
    """Assess the stored results of one participant, such as ``"sub-01"``, against its files."""
    inventory = take_inventory(Listing(staleness.files.root), out, label)
    gaps, participants = find_gaps(inventory, staleness)
    return assess(participants, reviews, gaps, inventory.images)


def assess_dataset(
    options: CheckOptions, reviews: Reviews, extra_findings: Iterable[ImageFinding] = ()
) -> Assessment:
    """Assess a dataset's stored results against its files, and compare its participants.

    `extra_findings` come from elsewhere, such as the BIDS validator.
    """
    root, out = options.bids_dir, options.out_dir
    inventory = take_inventory(Listing(root), out)
    records = inventory.records
    findings = list(extra_findings)
    findings += [
        ImageFinding(None, make_finding(Code.RESULT_UNREADABLE, why.extend(".")))
        for why in inventory.unreadable_results
    ]
    if inventory.images:
        gaps, participants = find_gaps(inventory, Staleness(root, options.template))
        findings += [*gaps, *unconfirmed_repairs(root, records)]
        if out.is_dir():
            findings += find_orphaned_outputs(inventory, out)
        people = read_person_column(root)
    else:
        participants = by_participant(records, registry.CHECKS)
        people = {record.participant_id: record.person for record in records if record.person}
    findings += _inventory_findings(inventory)

    dataset = DatasetResults(
        options=options, records=records, participants=participants, people=people
    )
    comparisons = {check.name: check.compare_participants(dataset) for check in registry.CHECKS}
    findings += [finding for each in comparisons.values() for finding in each.findings]
    relations = [relation for each in comparisons.values() for relation in each.relations]

    actions = repair_actions(root)
    earlier = found_mirrored_before(out) | {file for file, action in actions if action == "mirror"}
    evidence = DatasetEvidence(relations, earlier, {file for file, _ in actions})
    assessment = assess(participants, reviews, findings, inventory.images or None, evidence)
    mirrored = {image for image, suspect in assessment.suspects.items() if suspect.decisive}
    return replace(
        assessment,
        comparisons=comparisons,
        ignored_images=Listing(root).ignored_images(skip=out),
        ever_mirrored=earlier | mirrored,
    )


def _inventory_findings(inventory: Inventory) -> Iterator[ImageFinding]:
    """Report a dataset without images or results, and images outside any participant's folder."""
    if not inventory.records:
        why = explain("no_results", "There are no results at all.")
        yield ImageFinding(None, make_finding(Code.NO_RESULTS, why))
    elif not inventory.images:
        why = explain(
            "dataset_unavailable",
            "The dataset holds no images with which to compare the stored results.",
        )
        yield ImageFinding(None, make_finding(Code.DATASET_UNAVAILABLE, why))
    for image in inventory.images:
        if not participant_of(image):
            why = explain(
                "outside_participant", "It is in no sub-<label> folder, so it cannot be checked."
            )
            yield ImageFinding(image, make_finding(Code.MISNAMED, why))


def flags_on_selection(assessment: Assessment, selected: set[str]) -> list[Flag]:
    """Return a participant's flags that matter when only some of its images were selected.

    These are the flags on the selected images, on their references, on the checks that link a
    selected session to another, and on no image at all.
    """
    # Stale results are followed too, so that the flag on a stale reference is among those returned.
    records = {record.image: record for record in assessment.records}
    relevant = set(selected)
    for record in records.values():
        reference = records.get(record.reference or "")
        if reference and reference.image in selected and _links_sessions(record, reference):
            relevant.add(record.image)
    for image in selected:
        # Follow the chain of references, which may be a cycle.
        link = records.get(image)
        while link and link.reference and link.reference not in relevant:
            relevant.add(link.reference)
            link = records.get(link.reference)
    irrelevant = {status.image for status in assessment.statuses} - relevant
    return [
        flag
        for flag in assessment.flags
        if flag.image not in irrelevant or flag.code == Code.NOT_COMPARED
    ]


def _links_sessions(record: Record, reference: Record) -> bool:
    """Return whether a check compares two sessions, as that of one session's T1w with another's."""
    is_as_good_a_reference = suffixes.rank(record.image) <= suffixes.rank(reference.image)
    return record.session != reference.session and is_as_good_a_reference


def split_by_participant(assessment: Assessment) -> dict[str, Assessment]:
    """Split a dataset's assessment into what the page of each participant with a result shows."""
    parts: dict[str | None, Assessment] = defaultdict(lambda: Assessment([], [], []))
    for label, participant in assessment.participants.items():
        parts[label].records.extend(participant.stored)
    for located in assessment.findings:
        parts[participant_of(located.image or "")].findings.append(located)
    for flag in assessment.flags:
        parts[participant_of(flag.image or "")].flags.append(flag)
    for status in assessment.statuses:
        parts[participant_of(status.image)].statuses.append(status)
    return {
        participant: part for participant, part in parts.items() if participant and part.records
    }
