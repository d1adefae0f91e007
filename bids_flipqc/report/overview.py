"""The data of the group page's overview, a grid of participants by images."""

from collections import defaultdict
from collections.abc import Iterable, Sequence

from bids_flipqc.bids import names
from bids_flipqc.bids.index import participant_of
from bids_flipqc.gate.flags import Flag
from bids_flipqc.gate.properties import Properties
from bids_flipqc.gate.status import ImageStatus


def overview_data(statuses: Sequence[ImageStatus], flags: Iterable[Flag]) -> dict[str, object]:
    """Pack the status and the properties of every image, for ``overview.js`` to draw.

    Participants mostly have the same file names and results, so ``cells`` lists each distinct cell
    once: its suffix, its path split at the participant's label, the values that ``views`` names,
    and the codes of its open warnings. ``participants`` gives the numbers of each one's cells.
    """
    warnings: dict[str | None, tuple[str, ...]] = defaultdict(tuple)
    for flag in flags:
        if flag.category == "warning" and not flag.accepted:
            warnings[flag.image] += (str(flag.code),)
    cells: dict[tuple[object, ...], int] = {}
    participants = defaultdict(list)
    for entry in statuses:
        if label := participant_of(entry.image):
            values = (entry.status, *(evidence.result for evidence in entry.properties))
            path_parts = tuple(entry.image.split(label))
            cell = names.suffix_of(entry.image), path_parts, values, warnings.get(entry.image, ())
            participants[label].append(cells.setdefault(cell, len(cells)))
    return {
        "views": ["status", *Properties._fields],
        "cells": list(cells),
        "participants": participants,
        "n_warned": len(warnings.keys() & {entry.image for entry in statuses}),
    }
