"""Files that hold the same voxels."""

from collections import defaultdict
from collections.abc import Callable, Iterator

from bids_flipqc.catalogue import Code, Severity
from bids_flipqc.dataset import kinds
from bids_flipqc.dataset.records import Record
from bids_flipqc.findings import found
from bids_flipqc.gate.model import Located
from bids_flipqc.gate.wording import listed

_UNCONFIRMED = "This is unconfirmed, as the files are not all here."

# The digest of all of a series' volumes; None if they are not at hand.
WholeDigest = Callable[[Record], str | None]


def copied_images(records: list[Record], whole_digest: WholeDigest) -> Iterator[Located]:
    alike = defaultdict(list)
    for record in records:
        if record.voxels:
            alike[record.voxels.values].append(record)
    for candidates in (group for group in alike.values() if len(group) > 1):
        for copies, sure in _confirmed(candidates, whole_digest):
            if len(copies) > 1:
                yield from _findings(copies, sure)


def _confirmed(group: list[Record], whole_digest: WholeDigest) -> list[tuple[list[Record], bool]]:
    """The stored digest of a series is of three volumes only."""
    scan = group[0].acquisition
    if scan is None or scan.n_volumes <= 3 or len({record.sha256 for record in group}) == 1:
        return [(group, True)]
    digests = {sha256: whole_digest(r) for sha256, r in {r.sha256: r for r in group}.items()}
    if None in digests.values():
        return [(group, False)]
    copies = defaultdict(list)
    for record in group:
        copies[digests[record.sha256]].append(record)
    return [(each, True) for each in copies.values()]


def _findings(copies: list[Record], sure: bool) -> Iterator[Located]:
    foreign = len({record.participant_id for record in copies}) > 1
    one_a_session = not foreign and len({record.session for record in copies}) == len(copies)
    for record in copies:
        exact = listed(
            other.image
            for other in _others(record, copies, foreign)
            if not _is_reordered(record, other)
        )
        named = exact or listed(other.image for other in _others(record, copies, foreign))
        if not sure:
            message = f"It seems to hold the same voxels as {named}. {_UNCONFIRMED}"
        elif exact:
            message = f"It holds the same voxels as {named}."
        else:
            message = f"It holds the values of {named} in another order, as a mirrored copy does."
        severity: Severity = "error" if foreign and exact and sure else "warning"
        if exact and one_a_session and kinds.tier(record.image) <= kinds.Tier.ANATOMICAL:
            severity = "info"
        yield Located(record.image, found(Code.COPIED_IMAGE, message, severity))


def _others(record: Record, copies: list[Record], foreign: bool) -> Iterator[Record]:
    """Where other participants have copies, only theirs."""
    own = record.participant_id if foreign else None
    return (other for other in copies if other is not record and other.participant_id != own)


def _is_reordered(first: Record, second: Record) -> bool:
    """Whether the values lie otherwise, and no other storage order in the header explains it."""
    orders = {each.voxels and each.voxels.order for each in (first, second)}
    storages = {each.acquisition and each.acquisition.orientation for each in (first, second)}
    return len(orders) > len(storages)
