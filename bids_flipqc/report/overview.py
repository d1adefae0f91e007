"""The data of the group page's overview, a grid of participants by images."""

from collections import defaultdict
from collections.abc import Iterable

from bids_flipqc.bids import names
from bids_flipqc.bids.index import participant_of
from bids_flipqc.gate.properties import Properties
from bids_flipqc.gate.status import ImageStatus


def overview_data(statuses: Iterable[ImageStatus]) -> dict[str, object]:
    """Pack the status and the properties of every image, for ``overview.js`` to draw.

    Participants mostly have the same file names and results, so ``cells`` lists each distinct cell
    once: its suffix, its path split at the participant's label, and the values that ``views``
    names. ``participants`` gives the numbers of each participant's cells.
    """
    cells: dict[tuple[str, tuple[str, ...], tuple[str, ...]], int] = {}
    participants = defaultdict(list)
    for entry in statuses:
        if label := participant_of(entry.image):
            values = (entry.status, *(evidence.result for evidence in entry.properties))
            cell = names.suffix_of(entry.image), tuple(entry.image.split(label)), values
            participants[label].append(cells.setdefault(cell, len(cells)))
    return {
        "views": ["status", *Properties._fields],
        "cells": list(cells),
        "participants": participants,
    }
