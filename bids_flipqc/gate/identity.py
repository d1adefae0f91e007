"""Whose brain each linked group of images shows: one under two labels, or one misfiled."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from bids_flipqc.arrays import Array
from bids_flipqc.catalogue import Code
from bids_flipqc.dataset import kinds
from bids_flipqc.dataset.records import Record
from bids_flipqc.findings import found
from bids_flipqc.flip.doubts import Doubt
from bids_flipqc.gate import links
from bids_flipqc.gate.gaps import by_participant
from bids_flipqc.gate.model import Located
from bids_flipqc.gate.wording import file_name, listed
from bids_flipqc.identity import matching

# These bound the flip checks that end in nothing, which take seconds each. The best matches come
# first, so what is given up is weaker than several that were refuted.
_MAX_REFUTED, _MAX_LONG_SHOTS = 2, 5
# A swap leaves a stray with both participants, and an owner is likelier than another stray.
_HINT = 0.05
_UNCONFIRMED = "This is unconfirmed: the fingerprints match, but the voxels could not be checked."

# Whether the flip check decides a pair, as it does for one brain; None without the voxels.
Confirm = Callable[[Record, Record], bool | None]


@dataclass(frozen=True)
class Brain:
    """Images that verdicts link, and the best of them with a fingerprint. A `stray` one was
    compared with the rest of its participant, and did not fit."""

    images: list[Record]
    best: Record
    fingerprint: Array
    stray: bool

    @property
    def label(self) -> str:
        return self.best.participant_id


def brains(records: list[Record], read: Callable[[Record], Array | None]) -> list[Brain]:
    result = []
    for own in by_participant(records).values():
        groups = links.groups(own)
        # The participant is whoever fills the most folders; in a tie, has the best reference.
        home = max(groups, key=lambda g: len({r.image.rpartition("/")[0] for r in g}), default=[])
        undecided = {
            name for r in own if r.verdict == "INCONCLUSIVE" for name in (r.image, *r.tried)
        }
        for group in groups:
            stray = group is not home
            if stray and undecided.isdisjoint(record.image for record in group):
                continue
            for record in sorted(group, key=lambda r: (kinds.tier(r.image), r.is_decided)):
                if (fingerprint := read(record)) is not None:
                    result.append(Brain(group, record, fingerprint, stray))
                    break
    return result


def identity_findings(
    all_brains: list[Brain], people: dict[str, str], confirm: Confirm
) -> Iterator[Located]:
    """`people` is the `person` column, by label."""
    if len({brain.label for brain in all_brains}) < 2:
        return
    coarse = [kinds.tier(brain.best.image) > kinds.Tier.ANATOMICAL for brain in all_brains]
    prints = matching.Prints(np.array([b.fingerprint for b in all_brains]), np.array(coarse))
    at_home = np.flatnonzero([not brain.stray for brain in all_brains])
    homes = [all_brains[index] for index in at_home]
    joins = list(_joins(homes, matching.alike_pairs(prints[at_home]), people, confirm))
    person_of = _persons([brain.label for brain in all_brains], people, joins)
    yield from _same_person(homes, person_of, people, joins)
    yield from _wrong_person(all_brains, prints, person_of, confirm)


Join = tuple[str, str, bool]


def _persons(labels: list[str], people: dict[str, str], joins: list[Join]) -> dict[str, str]:
    declared = [(label, f"person {people[label]}") for label in labels if label in people]
    return links.joined(labels, [*declared, *((first, second) for first, second, _ in joins)])


def _joins(
    homes: list[Brain], matches: list[matching.Match], people: dict[str, str], confirm: Confirm
) -> Iterator[Join]:
    """Enough pairs of labels to join all that have one brain, and whether each was confirmed."""
    known = _persons([brain.label for brain in homes], people, [])
    members = defaultdict(list)
    for label, person in known.items():
        members[person].append(label)
    patience = _MAX_REFUTED
    for match in matches:
        first, second = homes[match.first], homes[match.second]
        kept, merged = known[first.label], known[second.label]
        sure = match.score >= matching.SURELY_ONE_BRAIN
        if kept == merged or not (patience or sure):
            continue
        confirmed = _are_copies(first.best, second.best) or confirm(first.best, second.best)
        if confirmed is False or (confirmed is None and not sure):
            patience = max(0, patience - 1)
            continue
        merged, kept = sorted((merged, kept), key=lambda person: len(members[person]))
        known |= dict.fromkeys(members[merged], kept)
        members[kept] += members.pop(merged)
        yield first.label, second.label, bool(confirmed)


def _are_copies(first: Record, second: Record) -> bool:
    return bool(first.voxels and second.voxels and first.voxels.values == second.voxels.values)


def _same_person(
    homes: list[Brain], person_of: dict[str, str], people: dict[str, str], joins: list[Join]
) -> Iterator[Located]:
    labels = defaultdict(list)
    for brain in homes:
        labels[person_of[brain.label]].append(brain.label)
    unconfirmed = {person_of[label] for label, _, confirmed in joins if not confirmed}
    mixed = {person for person, own in labels.items() if len({people.get(n, n) for n in own}) > 1}
    for brain in homes:
        declared, person = people.get(brain.label, brain.label), person_of[brain.label]
        if person in mixed:
            others = (label for label in labels[person] if people.get(label, label) != declared)
            message = (
                f"{brain.label} has the same brain as {listed(others)}, and the `person` column "
                f"does not say so.{f' {_UNCONFIRMED}' * (person in unconfirmed)}"
            )
            yield Located(brain.best.image, found(Code.SAME_PERSON, message))


def _wrong_person(
    all_brains: list[Brain], prints: matching.Prints, person_of: dict[str, str], confirm: Confirm
) -> Iterator[Located]:
    strays = np.flatnonzero([brain.stray and not _is_poor(brain) for brain in all_brains])
    owners = np.array([person_of[brain.label] for brain in all_brains])
    short_of_one = {all_brains[index].label for index in strays}
    leads = [
        (candidate.lead, int(index), all_brains[candidate.index])
        for index, shortlist in zip(
            strays, matching.shortlists(prints, owners, strays), strict=True
        )
        for candidate in shortlist
    ]

    def promise(each: tuple[float, int, Brain]) -> float:
        lead, _, other = each
        return lead + _HINT * ((other.label in short_of_one) - 2 * other.stray)

    traced, long_shots = set(), _MAX_LONG_SHOTS
    for lead, index, other in sorted(leads, key=promise, reverse=True):
        stray, clear = all_brains[index], lead >= matching.CLEAR_LEAD
        if index in traced or not (clear or long_shots):
            continue
        confirmed = confirm(stray.best, other.best)
        long_shots -= not (clear or confirmed)
        if confirmed or (confirmed is None and clear):
            traced.add(index)
            yield from _traced(stray, other, bool(confirmed))


def _is_poor(brain: Brain) -> bool:
    """An image too poor to fit its own participant would fit no other."""
    return all(record.flip and record.flip.reason == Doubt.POOR_IMAGE for record in brain.images)


def _traced(stray: Brain, owner: Brain, confirmed: bool) -> Iterator[Located]:
    for record in stray.images:
        through = f", through {file_name(stray.best.image)}," * (record is not stray.best)
        message = (
            f"It does not fit the rest of {stray.label}, but{through} fits "
            f"{file_name(owner.best.image)} of {owner.label}.{f' {_UNCONFIRMED}' * (not confirmed)}"
        )
        finding = found(Code.WRONG_PERSON, message, "error" if confirmed else "warning")
        yield Located(record.image, finding)
