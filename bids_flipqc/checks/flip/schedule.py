"""Which flip checks have still to be run, until decided verdicts link a participant's images."""

from collections.abc import Iterator

from bids_flipqc.bids import names, suffixes
from bids_flipqc.catalogue import Code
from bids_flipqc.checks.participant import ParticipantResults
from bids_flipqc.checks.record import Record
from bids_flipqc.findings import ImageFinding, explain, make_finding

# The most references that an image is tried against, in all and within one linked group. These
# limits keep the number of registrations proportional to the number of images.
MAX_TRIES = 8
MAX_TRIES_IN_A_GROUP = 4


def pending_checks(participant: ParticipantResults) -> Iterator[tuple[Record, Record]]:
    """Yield each untried (image, reference) that could link two groups, the most promising first.

    A job runs these until none is left, asking again after each.
    """
    groups = participant.linked_groups
    for index, better_group in enumerate(groups):
        for group in groups[index + 1 :]:
            for record in group:
                for reference in _references_to_try(record, better_group):
                    yield record, reference


def pending_check_gaps(participant: ParticipantResults) -> Iterator[ImageFinding]:
    """Report one gap for each linked group that has a pending check."""
    groups = participant.linked_groups
    group_index = {record.image: index for index, group in enumerate(groups) for record in group}
    first_pending: dict[int, tuple[Record, Record]] = {}
    # The gap goes on an image without a verdict, if the group has one.
    for pair in sorted(pending_checks(participant), key=lambda pair: pair[0].is_decided):
        first_pending.setdefault(group_index[pair[0].image], pair)
    for record, reference in first_pending.values():
        if record.is_reference:
            why = explain(
                "references_not_compared",
                "It was never compared with {reference}, so a session that is mirrored throughout "
                "would be missed.",
                reference=reference.image,
            )
            yield ImageFinding(record.image, make_finding(Code.NOT_COMPARED, why))
        else:
            template = "This result was made without {file}, which is there now."
            why = explain("reference_added", template, file=reference.image)
            yield ImageFinding(record.image, make_finding(Code.STALE_RESULT, why))


def _references_to_try(record: Record, group: list[Record]) -> list[Record]:
    """Return the members of another group that an image has still to be checked against."""
    tried = record.tried if record.was_compared else []
    if len(tried) >= MAX_TRIES:
        return []
    untried = [other for other in group if other.image not in tried and _is_due(record, other)]
    # An image that moved from this reference to a better one must not leave it unlinked, so it is
    # tried whatever the limit for the group.
    former_partners = [other for other in untried if record.image in other.tried]
    tries_left = MAX_TRIES_IN_A_GROUP - sum(other.image in tried for other in group)
    if tries_left <= 0:
        return former_partners
    return former_partners + _order_references(record, untried)[:tries_left]


def _is_due(record: Record, reference: Record) -> bool:
    """Return whether the release that made a result would have run this check.

    Results of revision 0 were checked once, and only against a T1w or a T2w.
    """
    if record.revision > 0:
        return True
    return not record.was_compared and reference.kind in ("T1w", "T2w")


def _order_references(record: Record, candidates: list[Record]) -> list[Record]:
    """Order references by suffix and session, with repeats of a protocol last.

    Images of one protocol tend to fail in the same way. A further T1w is always worth trying.
    """
    ordered = sorted(
        candidates, key=lambda other: (other.reference_rank, other.session != record.session)
    )
    seen_protocols = {names.protocol_of(path) for path in record.tried}
    firsts, repeats = [], []
    for other in ordered:
        protocol = names.protocol_of(other.image)
        if protocol in seen_protocols and suffixes.rank(other.image) != suffixes.Rank.T1W:
            repeats.append(other)
        else:
            firsts.append(other)
        seen_protocols.add(protocol)
    return firsts + repeats
