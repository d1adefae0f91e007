"""Compare participants with each other, to find misfiled scans and repeated people.

Fingerprints of cortical folding give a shortlist of images that may show the same brain. A flip
check between the two then confirms the match, because it reaches a decided verdict only for two
scans of one person.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from enum import Enum, auto
from typing import TYPE_CHECKING

import numpy as np

from bids_flipqc.arrays import Array
from bids_flipqc.bids import suffixes
from bids_flipqc.catalogue import Code, Verdict
from bids_flipqc.checks.flip.result import InconclusiveReason
from bids_flipqc.checks.identity.fingerprint import (
    CERTAIN_MATCH_SIMILARITY,
    CLEAR_MARGIN,
    Fingerprints,
    Match,
    shortlists,
    similar_pairs,
)
from bids_flipqc.checks.participant import ParticipantResults, count_folders
from bids_flipqc.checks.record import Record
from bids_flipqc.evidence import axes
from bids_flipqc.evidence.claims import Basis, Relation
from bids_flipqc.evidence.components import disjoint_sets
from bids_flipqc.findings import ImageFinding, explain, make_finding
from bids_flipqc.text import join_names

if TYPE_CHECKING:
    from scipy.cluster.hierarchy import DisjointSet

# Limits on the flip checks that fail to confirm a weak fingerprint match, which take seconds each.
# Matches are tried best first, so any that is given up is weaker than several that were refuted.
_MAX_REFUTED_SAME_PERSON = 2
_MAX_REFUTED_WRONG_PERSON = 5
# The weight of prior knowledge, in units of fingerprint score, in the order of those checks.
_PRIOR_WEIGHT = 0.05
_UNCONFIRMED_MATCH = (
    " This is unconfirmed: the fingerprints match, but the voxels could not be checked."
)


@dataclass(frozen=True)
class PairCheck:
    """A flip check between two participants' images, which is ``INCONCLUSIVE`` for two people.

    `is_copy` says whether most of their voxels are equal.
    """

    verdict: Verdict
    is_copy: bool = False

    @property
    def is_same_brain(self) -> bool:
        """Whether the verdict is decided."""
        return self.verdict != Verdict.INCONCLUSIVE

    def relation(self, first: Record, second: Record) -> Relation:
        """Return what a decided verdict says of the two images' handedness."""
        differences = axes.MIRRORED if self.verdict == Verdict.DO_FLIP else axes.CORRECT
        return Relation(first.image, second.image, differences, Basis.REGISTRATION)


# Compares two images, or returns None if their voxels are not available.
Compare = Callable[[Record, Record], PairCheck | None]


@dataclass(frozen=True)
class Identities:
    """The findings ``same_person`` and ``wrong_person``, and the flip checks between labels.

    `edited_copies` are pairs whose digests differ, although most of their voxels are equal.
    """

    findings: list[ImageFinding]
    links: list[Relation]
    edited_copies: list[tuple[Record, Record]]


class Share(Enum):
    """A linked group's share of its participant's folders, beside the other groups'.

    The participant is taken to be the person who appears in the most folders.
    """

    MOST = auto()
    TIED = auto()
    FEWER = auto()


@dataclass(frozen=True)
class Brain:
    """A group of linked images, which therefore show one brain.

    Attributes
    ----------
    representative : Record
        The best reference among them that has a fingerprint.
    fingerprint : ndarray of int8, shape (2, 2, n_features)
    differs_from_own : bool
        Whether a flip check registered it well to another group of its participant, and found a
        different anatomy. A registration that merely failed does not count.
    """

    images: list[Record]
    representative: Record
    fingerprint: Array
    share: Share
    differs_from_own: bool

    @property
    def label(self) -> str:
        """The participant under which the images are filed, such as ``"sub-01"``."""
        return self.representative.participant_id


def collect_brains(
    participants: Iterable[ParticipantResults], read_fingerprint: Callable[[Record], Array | None]
) -> list[Brain]:
    """Collect each participant's own brain, and any group of its images that does not match it.

    Groups without any fingerprint are left out.
    """
    brains = []
    for participant in participants:
        in_inconclusive_check = {
            image
            for record in participant.records.values()
            if record.verdict == Verdict.INCONCLUSIVE
            for image in (record.image, *record.tried)
        }
        # A further group that was never compared is no sign of another person.
        groups = participant.linked_groups[:1] + [
            group
            for group in participant.linked_groups[1:]
            if any(record.image in in_inconclusive_check for record in group)
        ]
        n_folders = [count_folders(group) for group in groups]
        for group, own_folders in zip(groups, n_folders, strict=True):
            share = Share.TIED if n_folders.count(own_folders) > 1 else Share.MOST
            if own_folders < max(n_folders):
                share = Share.FEWER
            differs = any(record.image in participant.in_mismatched_pair for record in group)
            for record in sorted(group, key=lambda r: (suffixes.rank(r.image), r.is_decided)):
                fingerprint = read_fingerprint(record)
                if fingerprint is not None:
                    brains.append(Brain(group, record, fingerprint, share, differs))
                    break
    return brains


def find_identities(
    brains: list[Brain],
    people: Mapping[str, str],
    compare: Compare,
    known_matches: Iterable[tuple[str, str]] = (),
) -> Identities:
    """Find people who appear under two labels, and images filed under the wrong participant.

    Labels that have one value in `people` are expected to have the same brain. The pairs of images
    in `known_matches` are tried whatever their fingerprints say.
    """
    identities = Identities([], [], [])
    labels = list(dict.fromkeys(brain.label for brain in brains))
    if len(labels) < 2:
        return identities
    is_coarse = [not _is_anatomical(brain) for brain in brains]
    fingerprints = Fingerprints([brain.fingerprint for brain in brains], np.array(is_coarse))
    # One set of labels for each person: first as declared, then merged by matching brains.
    declared = [(label, ("person", people[label])) for label in labels if label in people]
    persons = disjoint_sets(declared, labels)

    row_of = {brain.representative.image: row for row, brain in enumerate(brains)}
    known = [(row_of[a], row_of[b]) for a, b in known_matches if a in row_of and b in row_of]

    def merge_labels(rows: list[int]) -> list[str]:
        index_of = {row: index for index, row in enumerate(rows)}
        matches = similar_pairs(fingerprints[np.array(rows, dtype=int)])
        matches += [
            Match(index_of[min(pair)], index_of[max(pair)], 1.0)
            for pair in known
            if index_of.keys() >= set(pair)
        ]
        chosen = [brains[row] for row in rows]
        return _merge_matching_labels(persons, chosen, matches, compare, identities)

    own_rows = [row for row, brain in enumerate(brains) if brain.share is Share.MOST]
    unconfirmed_labels = merge_labels(own_rows)
    person_of_brain = np.array([str(persons[brain.label]) for brain in brains])
    candidates = _candidates(brains, fingerprints, person_of_brain, known)
    misfiled = _find_misfiled(brains, _match_with_other_participants(brains, candidates, compare))
    for row, (owner, confirmed) in misfiled.items():
        identities.findings.extend(_report_misfiled(brains[row], owner, confirmed=confirmed))

    # In a tie without a misfiled group, the group with the best reference is the participant's.
    settled = {brains[row].label for row in (*own_rows, *misfiled)}
    tied_rows = {
        brain.label: row
        for row, brain in reversed(list(enumerate(brains)))
        if brain.share is Share.TIED and brain.label not in settled
    }
    if tied_rows:
        own_rows = sorted([*own_rows, *tied_rows.values()])
        unconfirmed_labels += merge_labels(own_rows)
    own_brains = [brains[row] for row in own_rows]
    identities.findings.extend(
        _same_person_findings(own_brains, persons, people, unconfirmed_labels)
    )
    return identities


def link_declared_labels(
    participants: Mapping[str, ParticipantResults], people: Mapping[str, str], compare: Compare
) -> Iterator[Relation]:
    """Check each label whose laterality is unknown against another label of the same person."""
    best_images = defaultdict(list)
    for label, person in people.items():
        if label in participants and participants[label].linked_groups:
            best_group = participants[label].linked_groups[0]
            best = min(best_group, key=lambda record: suffixes.rank(record.image))
            best_images[person].append(
                (participants[label].measured.is_mirrored(best.image) is None, best)
            )
    for images in best_images.values():
        (_, reference), *others = sorted(images, key=lambda each: each[0])
        for is_unknown, record in others:
            comparison = compare(reference, record) if is_unknown else None
            if comparison and comparison.is_same_brain:
                yield comparison.relation(reference, record)


def _is_anatomical(brain: Brain) -> bool:
    return suffixes.rank(brain.representative.image) <= suffixes.Rank.ANATOMICAL


def _merge_matching_labels(
    persons: "DisjointSet",
    brains: list[Brain],
    matches: list[Match],
    compare: Compare,
    identities: Identities,
) -> list[str]:
    """Merge the labels whose brains match, and add their links and copies to `identities`.

    Return a label of each merge that is unconfirmed.
    """
    unconfirmed_labels = []
    n_refuted = 0
    for match in matches:
        first, second = brains[match.first], brains[match.second]
        if persons.connected(first.label, second.label):
            continue
        is_strong_match = match.score >= CERTAIN_MATCH_SIMILARITY
        if n_refuted >= _MAX_REFUTED_SAME_PERSON and not is_strong_match:
            continue
        pair = first.representative, second.representative
        if _have_same_voxels(*pair):
            persons.merge(first.label, second.label)
            continue
        comparison = compare(*pair)
        if comparison and comparison.is_same_brain:
            persons.merge(first.label, second.label)
            identities.links.append(comparison.relation(*pair))
            if comparison.is_copy:
                identities.edited_copies.append(pair)
        elif comparison is None and is_strong_match:
            persons.merge(first.label, second.label)
            unconfirmed_labels.append(first.label)
        else:
            n_refuted += 1
    return unconfirmed_labels


def _have_same_voxels(first: Record, second: Record) -> bool:
    if first.voxels is None or second.voxels is None:
        return False
    return first.voxels.values == second.voxels.values


def _same_person_findings(
    brains: list[Brain],
    persons: "DisjointSet",
    people: Mapping[str, str],
    unconfirmed_labels: list[str],
) -> Iterator[ImageFinding]:
    """Report each label that shares its brain with a label that is declared as someone else."""
    declared_as = {brain.label: people.get(brain.label, brain.label) for brain in brains}
    labels_of_person = defaultdict(list)
    for brain in brains:
        labels_of_person[persons[brain.label]].append(brain.label)
    undeclared = {
        person
        for person, labels in labels_of_person.items()
        if len({declared_as[label] for label in labels}) > 1
    }
    unconfirmed = {persons[label] for label in unconfirmed_labels}
    for brain in brains:
        person = persons[brain.label]
        if person not in undeclared:
            continue
        others = (
            label
            for label in labels_of_person[person]
            if declared_as[label] != declared_as[brain.label]
        )
        why = explain(
            "same_brain",
            "{participant} has the same brain as {others}, and the `person` column does not "
            "say so.",
            participant=brain.label,
            others=join_names(others),
            confirmed=person not in unconfirmed,
        )
        if person in unconfirmed:
            why = why.extend(_UNCONFIRMED_MATCH)
        yield ImageFinding(brain.representative.image, make_finding(Code.SAME_PERSON, why))


def _find_misfiled(
    brains: list[Brain], matched: dict[int, tuple[Brain, bool]]
) -> dict[int, tuple[Brain, bool]]:
    """Keep those of the groups that match another participant's which are the misfiled ones."""
    rows_of_label = defaultdict(list)
    for row, brain in enumerate(brains):
        rows_of_label[brain.label].append(row)

    def differs_from_own(row: int) -> bool:
        """Its own flip check may say so, or its match may be unlike the participant's images."""
        if brains[row].differs_from_own or row not in matched:
            return brains[row].differs_from_own
        match, _ = matched[row]
        # Two scans of one person with one anatomical contrast would have been merged by now.
        return _is_anatomical(match) and any(
            brains[other].representative.kind == match.representative.kind
            for other in rows_of_label[brains[row].label]
            if other != row
        )

    def is_misfiled(row: int) -> bool:
        brain, (match, _) = brains[row], matched[row]
        if brain.share is Share.FEWER or match.share is Share.MOST:
            return differs_from_own(row)
        tied = [each for each in rows_of_label[brain.label] if brains[each].share is Share.TIED]
        is_tie_settled = any(
            each in matched and matched[each][0].share is Share.MOST for each in tied
        )
        # Where both participants are tied, either pair of groups may be the swapped one.
        is_swap = match.share is Share.TIED and not is_tie_settled
        return is_swap and any(map(differs_from_own, tied))

    return {row: match for row, match in matched.items() if is_misfiled(row)}


def _candidates(
    brains: list[Brain],
    fingerprints: Fingerprints,
    person_of_brain: Array,
    known: list[tuple[int, int]],
) -> list[tuple[float, int, int]]:
    """List other people's brains that may match a group which may not be its participant's own.

    Each is (lead over unrelated brains, row of the group, row of its possible match).
    """
    is_query = [each.share is not Share.MOST and not _is_too_poor_to_match(each) for each in brains]
    rows = np.flatnonzero(is_query)
    listed = shortlists(fingerprints, person_of_brain, rows)
    return [
        (candidate.margin, int(row), candidate.index)
        for row, shortlist in zip(rows, listed, strict=True)
        for candidate in shortlist
    ] + [
        (1.0, row, other)
        for pair in known
        for row, other in (pair, pair[::-1])
        if is_query[row] and person_of_brain[row] != person_of_brain[other]
    ]


def _match_with_other_participants(
    brains: list[Brain], candidates: list[tuple[float, int, int]], compare: Compare
) -> dict[int, tuple[Brain, bool]]:
    """Return by row the brain that each group matches, and whether a flip check confirmed that."""
    labels_with_mismatch = {brains[row].label for _, row, _ in candidates}

    def priority(candidate: tuple[float, int, int]) -> float:
        lead, _, other = candidate
        prior = 0
        if brains[other].label in labels_with_mismatch:
            prior += 1  # A swap leaves a mismatched group with both participants.
        if brains[other].share is Share.FEWER:
            prior -= 2  # A participant's own brain is a likelier owner than another misfiled one.
        return lead + _PRIOR_WEIGHT * prior

    matched: dict[int, tuple[Brain, bool]] = {}
    n_refuted = 0
    for lead, row, other in sorted(candidates, key=priority, reverse=True):
        is_strong_match = lead >= CLEAR_MARGIN
        if row in matched or (n_refuted >= _MAX_REFUTED_WRONG_PERSON and not is_strong_match):
            continue
        comparison = compare(brains[row].representative, brains[other].representative)
        confirmed = comparison is not None and comparison.is_same_brain
        if confirmed or (comparison is None and is_strong_match):
            matched[row] = brains[other], confirmed
            if brains[other].share is Share.TIED:
                matched.setdefault(other, (brains[row], confirmed))
        elif not is_strong_match:
            n_refuted += 1
    return matched


def _is_too_poor_to_match(brain: Brain) -> bool:
    """Return whether poor image quality explains the mismatch. Such images would match nobody."""
    return all(
        record.flip and record.flip.reason_code == InconclusiveReason.POOR_IMAGE
        for record in brain.images
    )


def _report_misfiled(misfiled: Brain, owner: Brain, *, confirmed: bool) -> Iterator[ImageFinding]:
    for record in misfiled.images:
        if record is misfiled.representative:
            template = "It does not match the rest of {participant}, but matches "
        else:
            template = (
                "It does not match the rest of {participant}, but, through {via:name}, matches "
            )
        why = explain(
            "matches_other_participant",
            template + "{owner_image:name} of {owner}.",
            participant=misfiled.label,
            via=misfiled.representative.image,
            owner=owner.label,
            owner_image=owner.representative.image,
            confirmed=confirmed,
        )
        if misfiled.share is Share.TIED and owner.share is Share.TIED:
            why = why.extend(
                " Nothing shows whether it or the rest of {participant} was swapped, so both are "
                "flagged."
            )
        if confirmed:
            finding = make_finding(Code.WRONG_PERSON, why, "error")
        else:
            finding = make_finding(Code.WRONG_PERSON, why.extend(_UNCONFIRMED_MATCH), "warning")
        yield ImageFinding(record.image, finding)
