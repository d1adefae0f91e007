"""Assess an output folder against the files on disk, for the dataset or for one participant."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path

from bids_flipqc.bids import names, suffixes
from bids_flipqc.bids.derivatives import count_unchecked
from bids_flipqc.bids.index import Listing, participant_of
from bids_flipqc.catalogue import Code
from bids_flipqc.checks import registry
from bids_flipqc.checks.base import CheckOptions, DatasetResults
from bids_flipqc.checks.participant import by_participant
from bids_flipqc.checks.record import Record
from bids_flipqc.findings import ImageFinding, InputError, explain, make_finding
from bids_flipqc.gate.assess import Assessment, assess
from bids_flipqc.gate.flags import RELEASE, Flag
from bids_flipqc.gate.history import found_mirrored_before, repair_actions, unconfirmed_repairs
from bids_flipqc.gate.memory import Memory, OpenFinding, read_memory
from bids_flipqc.gate.reviews import Review, Reviews
from bids_flipqc.gate.staleness import (
    Inventory,
    Staleness,
    find_gaps,
    find_orphaned_outputs,
    take_inventory,
)
from bids_flipqc.gate.weak_evidence import DatasetEvidence


def assess_participant(out: Path, label: str, reviews: Reviews, staleness: Staleness) -> Assessment:
    """Assess the stored results of one participant, such as ``"sub-01"``, against its files.

    What a repair or the last group level left open on an unchanged image stays open.
    """
    root = staleness.files.root
    inventory = take_inventory(Listing(root), out, label)
    findings, participants = find_gaps(inventory, staleness)
    findings += unconfirmed_repairs(root, inventory.records, label)
    memory = _memory_or_gap(out, findings)
    doubtful: list[ImageFinding] = []
    for each in memory.open_findings:
        located, finding = each.located, each.located.finding
        if participant_of(located.image or "") != label:
            continue
        why = finding.explanation.extend(" This is as of the last run of the group level.")
        found = doubtful if finding.code == Code.LATERALITY_DOUBTFUL else findings
        # The image may have been compressed or renamed since.
        same = [record.image for record in inventory.records if record.content == each.content]
        for image in [located.image] if located.image in same else same:
            found.append(replace(located, image=image, finding=finding.explained_by(why)))
    evidence = DatasetEvidence(
        repaired={file for file, _ in repair_actions(root)},
        unchanged_since=memory.still_mirrored(inventory.records),
        left_open=doubtful,
    )
    return assess(participants, reviews, findings, inventory.all_images, evidence)


def assess_dataset(
    options: CheckOptions, reviews: Reviews, extra_findings: Iterable[ImageFinding] = ()
) -> Assessment:
    """Assess a dataset's stored results against its files, and compare its participants.

    `extra_findings` come from elsewhere, such as the BIDS validator.
    """
    root, out = options.bids_dir, options.out_dir
    inventory, staleness = take_inventory(Listing(root), out), Staleness(root, options.template)
    records = inventory.records
    findings = list(extra_findings)
    findings += [
        ImageFinding(None, make_finding(Code.RESULT_UNREADABLE, why.extend(".")))
        for why in inventory.unreadable_results
    ]
    memory, people = _memory_or_gap(out, findings, with_jobs=True), None
    if inventory.images:
        gaps, participants = find_gaps(inventory, staleness)
        findings += [*gaps, *unconfirmed_repairs(root, records)]
        if out.is_dir():
            findings += find_orphaned_outputs(inventory, out)
        people = staleness.demographics.people(participants)
    else:
        participants = by_participant(records, registry.CHECKS)
    if people is None:
        people = {
            each.participant_id: each.person for each in records if each.person
        } | memory.people
    findings += _inventory_findings(inventory)

    dataset = DatasetResults(
        options=options,
        records=records,
        participants=participants,
        people=people,
        memory=memory.checks,
    )
    comparisons = {check.name: check.compare_participants(dataset) for check in registry.CHECKS}
    findings += [finding for each in comparisons.values() for finding in each.findings]

    actions = repair_actions(root)
    earlier = found_mirrored_before(out) | {file for file, action in actions if action == "mirror"}
    evidence = DatasetEvidence(
        relations=[relation for each in comparisons.values() for relation in each.relations],
        mirrored_before=earlier.union(memory.mirrored),
        repaired={file for file, _ in actions},
        unchanged_since=memory.still_mirrored(records),
    )
    images = inventory.all_images if inventory.images else None
    assessment = replace(
        assess(participants, reviews, findings, images, evidence),
        comparisons=comparisons,
        ignored_images=Listing(root).ignored_images(skip=out),
        n_unchecked_derivatives=count_unchecked(root, out, inventory.images),
    )
    memory = _remember(assessment, reviews, replace(memory, people=people))
    return replace(assessment, memory=memory, ever_mirrored=earlier.union(memory.mirrored))


def _memory_or_gap(out: Path, findings: list[ImageFinding], with_jobs: bool = False) -> Memory:
    """Read what earlier group levels confirmed. If that is lost, add a gap to `findings`."""
    try:
        return read_memory(out, with_jobs)
    except InputError as error:
        why = error.explanation.extend(". Restore it, or delete it and lose what it recorded.")
        findings.append(ImageFinding(None, make_finding(Code.RESULT_UNREADABLE, why)))
        return Memory(is_damaged=True)


def _remember(assessment: Assessment, reviews: Reviews, earlier: Memory) -> Memory:
    """Add what a group level has confirmed to what the earlier ones did."""
    current, solutions = assessment.current, assessment.solutions
    mirrored = dict(earlier.mirrored)
    for image, record in current.items():
        if solutions[record.participant_id].is_mirrored(image):
            mirrored[image] = record.content

    # An acceptance may be withdrawn. But only this level can match one that rests on other people.
    failing = {
        (flag.image, flag.code)
        for flag in assessment.flags
        if replace(flag, review=None).fails(RELEASE)
    }
    accepted = {(flag.image, flag.code) for flag in assessment.flags if flag.accepted}
    of_group = [finding for each in assessment.comparisons.values() for finding in each.findings]
    of_group += [
        each for each in assessment.findings if each.finding.code == Code.LATERALITY_DOUBTFUL
    ]
    stale = {record.image for record in assessment.records} - current.keys()
    open_findings = [each for each in earlier.open_findings if each.located.image in stale]
    for each in of_group:
        key = each.image, each.finding.code
        if each.image in current and key in failing and not (each.related and key in accepted):
            open_findings.append(OpenFinding(each, current[each.image].content))
    return replace(
        earlier,
        checks=earlier.checks
        | {name: each.memory for name, each in assessment.comparisons.items() if each.memory},
        mirrored=mirrored,
        acceptances=_acceptances(earlier, reviews, assessment.flags),
        open_findings=tuple(open_findings),
    )


def _acceptances(earlier: Memory, reviews: Reviews, flags: Iterable[Flag]) -> tuple[Review, ...]:
    """Return the acceptances that protect an image from repair, and that no review now rejects."""
    by_pattern: list[Review] = []
    by_name = [row for row in reviews.rows if row.decision == "accept" and not row.is_pattern]
    for flag in flags:
        if flag.review:
            row = replace(
                flag.review, image=flag.image, code=flag.review_code, checksum=flag.review_checksum
            )
            (by_pattern if flag.review.is_pattern else by_name).append(row)
    # A pattern that is still in the table is kept for the flags that it covers, and no others.
    lapsed = [row for row in earlier.acceptances if not (row.is_pattern and row in reviews.rows)]
    latest = {
        (names.split_name(row.image or "")[0], row.code.lower()): row
        for row in (*lapsed, *by_pattern, *by_name)
    }
    return tuple(row for row in latest.values() if row.blocks_repair)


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
    elif all(record.exempt and names.is_loose(record.image) for record in inventory.records):
        why = explain("all_exempt", "Every image is exempt, so no left and right was verified.")
        yield ImageFinding(None, make_finding(Code.NOTHING_CHECKED, why))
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
