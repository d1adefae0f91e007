"""Find the files that are copies of each other, and tell which of them is out of place."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping

from bids_flipqc.bids import suffixes
from bids_flipqc.catalogue import Code, Severity
from bids_flipqc.checks.participant import ParticipantResults
from bids_flipqc.checks.record import Record
from bids_flipqc.findings import ImageFinding, explain, make_finding
from bids_flipqc.text import join_names

# The stored digest of a series covers this many of its volumes.
_N_DIGESTED_VOLUMES = 3

# Returns the digest of all the volumes of a series, or None if the voxels are not available.
WholeDigest = Callable[[Record], str | None]

_MESSAGES = {
    "exact_copy": "It holds the same voxels as {others}.",
    "reordered_copy": "It holds the values of {others} in another order, as a mirrored copy does.",
    "edited_copy": (
        "Most of its voxels equal those of {others}, as those of a defaced or masked copy do."
    ),
    "unconfirmed_copy": (
        "It seems to hold the same voxels as {others}. This is unconfirmed, as the files are not "
        "all available."
    ),
}


def copied_images(
    participants: Mapping[str, ParticipantResults],
    people: Mapping[str, str],
    whole_digest: WholeDigest,
    edited_copies: Iterable[tuple[Record, Record]] = (),
) -> Iterator[ImageFinding]:
    """Report the files that hold the same voxel values, whatever their headers and compression.

    Copies under the labels of one person in `people` count as those within one participant.
    `whole_digest` is called only for series whose stored digests, which cover a few volumes, are
    equal. `edited_copies` are further pairs, most of whose voxels are equal.
    """
    by_digest = defaultdict(list)
    for participant in participants.values():
        for record in participant.records.values():
            if record.voxels:
                by_digest[record.voxels.values].append(record)
    for candidates in by_digest.values():
        if len(candidates) < 2:
            continue
        groups = _split_by_whole_digest(candidates, whole_digest)
        if groups is None:
            yield from _report_copies(candidates, participants, people, "unconfirmed_copy")
            continue
        for copies in groups:
            if len(copies) > 1:
                yield from _report_copies(copies, participants, people, "exact_copy")
    for pair in edited_copies:
        yield from _report_copies(list(pair), participants, people, "edited_copy")


def _split_by_whole_digest(
    candidates: list[Record], whole_digest: WholeDigest
) -> list[list[Record]] | None:
    """Group images that are equal in every volume. Return None if one of them cannot be read."""
    acquisition = candidates[0].acquisition
    distinct_files = {record.sha256: record for record in candidates}
    is_fully_digested = acquisition is None or acquisition.n_volumes <= _N_DIGESTED_VOLUMES
    if is_fully_digested or len(distinct_files) == 1:
        return [candidates]
    digests = {sha256: whole_digest(record) for sha256, record in distinct_files.items()}
    if None in digests.values():
        return None
    groups = defaultdict(list)
    for record in candidates:
        groups[digests[record.sha256]].append(record)
    return list(groups.values())


def _report_copies(
    copies: list[Record],
    participants: Mapping[str, ParticipantResults],
    people: Mapping[str, str],
    relation: str,
) -> Iterator[ImageFinding]:
    """Report each of a set of copies. `relation` is a key of `_MESSAGES`."""

    def person_of(record: Record) -> tuple[bool, str]:
        label = record.participant_id
        return label in people, people.get(label, label)

    across_people = len(set(map(person_of, copies))) > 1
    one_per_session = len({(each.participant_id, each.session) for each in copies}) == len(copies)
    # The scan is the person's whose other images it matches best, if there is one such person.
    fits = [_fit_to(participants[record.participant_id], record.image) for record in copies]
    best_fit = max(fits)
    owners = {person_of(each) for each, fit in zip(copies, fits, strict=True) if fit == best_fit}

    def others_of(record: Record) -> Iterator[Record]:
        """Yield the copies to name. It is lazy, since there may be thousands and few are named."""
        if across_people:
            return (other for other in copies if person_of(other) != person_of(record))
        return (other for other in copies if other is not record)

    for record in copies:
        reason_code, others = relation, join_names(other.image for other in others_of(record))
        if relation == "exact_copy":
            in_order = (other for other in others_of(record) if not _is_reordered(record, other))
            exact_copies = join_names(other.image for other in in_order)
            reason_code = relation if exact_copies else "reordered_copy"
            others = exact_copies or others
        why = explain(reason_code, _MESSAGES[reason_code], others=others)

        is_anatomical = suffixes.rank(record.image) <= suffixes.Rank.ANATOMICAL
        severity: Severity = "warning"
        if across_people and owners == {person_of(record)}:
            severity = "info"
            why = why.extend(" The flip checks show that this one is the original.")
        elif across_people and relation != "unconfirmed_copy":
            severity = "error"
        elif not across_people and reason_code == "exact_copy":
            # Datasets often repeat one anatomical image in every session.
            severity = "info" if one_per_session and is_anatomical else "warning"
        yield ImageFinding(record.image, make_finding(Code.COPIED_IMAGE, why, severity))


def _fit_to(participant: ParticipantResults, image: str) -> int:
    """Return 1 if an independent image is linked to an image, -1 if one differs, or else 0."""
    linked = next(each.opposite for each in participant.measured.linked if image in each.opposite)
    if participant.count_independent(linked) > 1:
        return 1
    return 0 if participant.in_mismatched_pair.isdisjoint(linked) else -1


def _is_reordered(first: Record, second: Record) -> bool:
    """Return whether two copies order their voxels differently under the same axis codes."""
    pair = first, second
    voxel_orders = {record.voxels.order if record.voxels else None for record in pair}
    axis_codes = {record.acquisition.orientation if record.acquisition else None for record in pair}
    return len(voxel_orders) > 1 and len(axis_codes) == 1
