"""The files on disk, each with the stored result that counts for it."""

import os
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from bids_flipqc.catalogue import Code
from bids_flipqc.dataset import names
from bids_flipqc.dataset.listing import Listing, participant_of
from bids_flipqc.dataset.records import Record, read_records
from bids_flipqc.findings import InputError, found
from bids_flipqc.gate.model import Located
from bids_flipqc.gate.wording import listed


@dataclass(frozen=True)
class Inventory:
    """`orphans` are the results, by file, that count for no image."""

    images: list[str]
    records: list[Record]
    unreadable_folders: list[str]
    unreadable_results: list[InputError]
    orphans: dict[str, Record]


def take_inventory(listing: Listing, out: Path, participant: str | None = None) -> Inventory:
    """Of one participant, or of the dataset. Without a dataset, every stored result counts."""
    images, folders = listing.walk(participant or "", skip=out)
    stored, errors = read_records(out, participant)
    known = images if images or participant else sorted({r.image for r in stored.values()})
    own = {names.record(stem): image for image, stem in names.stems(known).items()}
    counted = {name: record for name, record in stored.items() if own.get(name) == record.image}
    records = sorted(counted.values(), key=lambda record: record.image)
    orphans = {name: record for name, record in stored.items() if name not in counted}
    return Inventory(images, records, folders, errors, orphans)


def orphaned_outputs(inventory: Inventory, out: Path) -> Iterator[Located]:
    """What lies in the output folder without a source. An unread folder's outputs may have one."""
    present = {participant_of(f"{p}/") for p in (*inventory.images, *inventory.unreadable_folders)}
    written = {name.removesuffix(".html") for name in os.listdir(out) if name.startswith("sub-")}  # noqa: PTH208
    for participant in sorted(written - present):
        page = names.participant_page(participant)
        left = [name for name in (page, f"{participant}/") if _holds_something(out / name)]
        if left:
            message = f"The dataset has no image of {participant}, but the output folder has"
            yield Located(participant, found(Code.ORPHANED_OUTPUTS, f"{message} {listed(left)}."))
    unread = tuple(f"{folder}/" for folder in inventory.unreadable_folders)
    in_use = {name for record in inventory.records for name in record.outputs}
    for name, record in inventory.orphans.items():
        if participant_of(name) in present and not record.image.startswith(unread):
            left = [name, *(o for o in record.outputs if o not in in_use and (out / o).exists())]
            message = f"These outputs have no source any more: {listed(left, len(left))}."
            yield Located(record.image, found(Code.ORPHANED_OUTPUTS, message))


def _holds_something(path: Path) -> bool:
    return path.is_file() or any(files for _, _, files in os.walk(path))
