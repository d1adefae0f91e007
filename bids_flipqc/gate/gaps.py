"""The reasons why the stored results do not speak for the files on disk."""

from collections import defaultdict
from collections.abc import Iterable, Iterator

from bids_flipqc.catalogue import Code
from bids_flipqc.dataset.records import Record
from bids_flipqc.findings import found
from bids_flipqc.gate import links
from bids_flipqc.gate.inventory import Inventory
from bids_flipqc.gate.model import Located
from bids_flipqc.gate.staleness import Staleness


def gap(image: str | None, code: Code, message: str) -> Located:
    return Located(image, found(code, message))


def by_participant(records: Iterable[Record]) -> dict[str, list[Record]]:
    own: dict[str, list[Record]] = defaultdict(list)
    for record in records:
        own[record.participant_id].append(record)
    return own


def find_gaps(inventory: Inventory, staleness: Staleness) -> Iterator[Located]:
    done = {record.image for record in inventory.records}
    for image in (image for image in inventory.images if image not in done):
        yield gap(image, Code.NO_RESULT, "There is no result.")
    for folder in inventory.unreadable_folders:
        message = "The folder cannot be read, is a broken link, or holds nothing."
        yield gap(folder, Code.FOLDER_UNREADABLE, message)
    current = []
    for record in inventory.records:
        if why := staleness.why_stale(record):
            yield gap(record.image, Code.STALE_RESULT, why)
        else:
            current.append(record)
    for own in by_participant(current).values():
        yield from _owed(own)


def _owed(records: list[Record]) -> Iterator[Located]:
    """One gap for each group that still owes a check."""
    linked = links.groups(records)
    group_of = {record.image: place for place, group in enumerate(linked) for record in group}
    firsts: dict[int, tuple[Record, Record]] = {}
    owed = sorted(links.owed_checks(linked), key=lambda pair: pair[0].is_decided)
    for record, reference in owed:
        firsts.setdefault(group_of[record.image], (record, reference))
    for record, reference in firsts.values():
        if record.is_reference:
            message = (
                f"It was never compared with {reference.image}, so a session that is mirrored "
                "throughout would be missed."
            )
            yield gap(record.image, Code.NOT_COMPARED, message)
        else:
            message = f"This result was made without {reference.image}, which is there now."
            yield gap(record.image, Code.STALE_RESULT, message)
