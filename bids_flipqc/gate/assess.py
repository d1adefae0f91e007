"""From stored results to checks, findings, flags and the ledger."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace

from bids_flipqc import catalogue
from bids_flipqc.catalogue import Code
from bids_flipqc.dataset import names
from bids_flipqc.dataset.listing import participant_of
from bids_flipqc.dataset.records import Record
from bids_flipqc.dataset.reviews import Reviews
from bids_flipqc.findings import Finding, found
from bids_flipqc.flip import forms, votes
from bids_flipqc.flip.result import FlipResult
from bids_flipqc.gate import links, wording
from bids_flipqc.gate.echoes import echo_mismatches
from bids_flipqc.gate.flags import Flagger
from bids_flipqc.gate.gaps import by_participant
from bids_flipqc.gate.ledger import Ledger, decided_links
from bids_flipqc.gate.model import CATEGORIES, Assessment, Check, Entry, Flag, Located


def assess(
    records: list[Record],
    reviews: Reviews,
    further: Iterable[Located] = (),
    images: Iterable[str] | None = None,
) -> Assessment:
    """`further` has the gaps, and the findings that no one result holds.

    The ledger has a row for each of `images`; by default, for each result.
    """
    further = list(further)
    stale = {each.image for each in further if each.finding.code == Code.STALE_RESULT}
    fresh = [record for record in records if record.image not in stale]
    flagger = Flagger(reviews, {record.image: record.sha256 for record in fresh})
    partners = defaultdict(list)
    for record in filter(links.was_compared, records):
        partners[record.reference].append(record)
    findings = [Located(r.image, f) for r in records for f in _findings(r, partners[r.image])]
    findings += [*echo_mismatches(records), *further]
    # An image that could not be examined has one flag, under its verdict.
    causes = {Located(r.image, r.failure) for r in records if r.failure and r.flip}
    flags = list(flagger.of_findings(each for each in findings if each not in causes))

    current, sides = by_participant(fresh), _known_sides(fresh, flags)
    suspects = {
        image: suspect
        for own in current.values()
        for image, suspect in _suspects(own, sides).items()
    }
    checks = list(_checks(records, suspects))
    flags += flagger.of_checks(checks)

    if any(each.finding.code == Code.DATASET_UNAVAILABLE for each in further):
        current = {}
    listed = [record.image for record in records] if images is None else images
    confirmed = {image for image, mirrored in sides.items() if not mirrored}
    ledger = []
    for entry in _entries(listed, current, flags, suspects, confirmed):
        unchecked = _unchecked(entry, flagger)
        flags += [unchecked] if unchecked else []
        if unchecked and unchecked.accepted:
            reason = f"{entry.reason} Accepted in review."
            entry = replace(entry, reason=reason, lack="accepted in review")
        ledger.append(entry)
    flags.sort(key=lambda flag: (CATEGORIES.index(flag.category), flag.image or ""))
    shown = [each for each in findings if not catalogue.is_only_gap(each.finding.code)]
    return Assessment(records, checks, shown, flags, ledger, suspects)


def assess_alone(record: Record) -> Assessment:
    """Of files outside any dataset, where there is no participant to link them to."""
    assessment = assess([record], Reviews(), images=())
    return replace(assessment, checks=[check for check in assessment.checks if record.flip])


def _findings(record: Record, partners: list[Record]) -> list[Finding]:
    """`partners` are the images that were checked against this one."""
    events = record.bold.events if record.bold else ()
    findings = [*record.findings, *(event.finding for event in events)]
    if record.is_reference:
        said = [(partner.verdict or "", partner.findings) for partner in partners]
        findings = [forms.as_reference(finding, said) for finding in findings]
    if record.laterality and (record.laterality.score or 0) < 0:
        message = (
            "This brain's asymmetries are nearer to the template's mirror image. Some people's "
            "are, so this is advice only."
        )
        findings.append(found(Code.LATERALITY_ATYPICAL, message))
    return findings


def _known_sides(records: Iterable[Record], flags: list[Flag]) -> dict[str, bool]:
    """Whether each T1w with a decided side is mirrored. A review may say that the brain is."""
    accepted = {f.image for f in flags if f.code == Code.ANATOMICAL_MIRRORED and f.accepted}
    return {
        record.image: record.side.side == "MIRRORED" and record.image not in accepted
        for record in records
        if record.side and record.side.side != "UNDECIDED"
    }


def _suspects(own: list[Record], sides: dict[str, bool]) -> dict[str, votes.Suspect]:
    known = {record.image: sides[record.image] for record in own if record.image in sides}
    # One faulty tool sets every sform against its qform, as one mistake mirrors all of a run.
    opposed = {record.image for record in own if forms.conflict(record.findings)}
    return votes.suspects(
        decided_links(own), known, lambda image: "" if image in opposed else names.run_of(image)
    )


def _checks(
    records: list[Record],
    suspects: dict[str, votes.Suspect],
) -> Iterator[Check]:
    references = {record.reference for record in records}
    for record in records:
        serves = record.image in references
        if record.flip and not (serves and record.verdict == "NOT_CHECKED"):
            suspect = suspects.get(record.image) or suspects.get(record.reference or "")
            yield Check(record, record.flip, suspect if record.verdict == "DO_FLIP" else None)
        elif record.is_reference and not serves:
            reason = "No other image of this participant was checked against it."
            yield Check(record, FlipResult(verdict="NOT_CHECKED", reason=reason))


def _entries(
    images: Iterable[str],
    current: dict[str, list[Record]],
    flags: list[Flag],
    suspects: dict[str, votes.Suspect],
    confirmed: set[str],
) -> list[Entry]:
    flags_of, listed = defaultdict(list), defaultdict(list)
    for flag in sorted(flags, key=lambda flag: CATEGORIES.index(flag.category)):
        flags_of[flag.image].append(flag)
    for image in images:
        listed[participant_of(image) or ""].append(image)
    entries: list[Entry] = []
    for participant, own_images in listed.items():
        own = current.get(participant, [])
        own_suspects = {r.image: suspects[r.image] for r in own if r.image in suspects}
        entries += map(Ledger(own, flags_of, own_suspects, confirmed).entry, own_images)
    return entries


def _unchecked(entry: Entry, flagger: Flagger) -> Flag | None:
    """The flag of an unverified image that has no other under which to be reviewed."""
    if entry.lack not in ("never compared", "inconclusive") or entry.verdict == "INCONCLUSIVE":
        return None
    code = "NOT_CHECKED"
    return flagger.flag(entry.image, code, ("unchecked",), entry.reason, wording.advice(code))
