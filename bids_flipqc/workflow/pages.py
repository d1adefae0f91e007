"""Keeping each participant's page in step with the stored results."""

import hashlib
import logging
from pathlib import Path
from typing import Any

from bids_flipqc._version import __version__
from bids_flipqc.dataset import names
from bids_flipqc.dataset.records import Record
from bids_flipqc.dataset.reviews import Reviews
from bids_flipqc.dataset.sidecars import read_json_object
from bids_flipqc.files import write_text
from bids_flipqc.findings import InputError
from bids_flipqc.gate.model import Assessment
from bids_flipqc.gate.scopes import assess_participant
from bids_flipqc.gate.staleness import Staleness
from bids_flipqc.report.participant_page import participant_page

logger = logging.getLogger(__name__)

_HEAD_BYTES = 300
# About 30 runs. Pages of 40 MB have crashed browsers.
MAX_PICTURE_BYTES = 25_000_000


def write_page(out: Path, participant: str, assessment: Assessment, force: bool = False) -> bool:
    """Write the page unless it is current. Returns whether it was written."""
    path = out / names.participant_page(participant)
    content = repr((__version__, assessment.records, assessment.flags, assessment.ledger))
    signature = hashlib.sha256(content.encode(errors="replace")).hexdigest()[:32]
    if not force and _starts_with(path, signature):
        return False
    # Flagged images come first, in case not all pictures fit.
    rank = {flag.image: place for place, flag in reversed(list(enumerate(assessment.flags)))}
    figures: dict[str, Any] = {record.image: {} for record in assessment.records}
    size = left_out = 0
    for record in sorted(
        assessment.records, key=lambda r: rank.get(r.image, len(assessment.flags))
    ):
        if size < MAX_PICTURE_BYTES:
            figures[record.image] = _figures(out, record)
            size += len(repr(figures[record.image]))
        else:
            left_out += any(name.endswith(names.FIGURES_ENDING) for name in record.outputs)
    write_text(path, participant_page(participant, assessment, figures, signature, left_out))
    return True


def refresh_page(
    out: Path, participant: str, reviews: Reviews, staleness: Staleness, redrawn: bool
) -> None:
    """Another job may store a result of this participant meanwhile, so look again after writing."""
    for attempt in range(5):
        assessment = assess_participant(out, participant, reviews, staleness)
        if not write_page(out, participant, assessment, force=redrawn and not attempt):
            return


def _starts_with(path: Path, signature: str) -> bool:
    try:
        with path.open("rb") as stream:
            return signature.encode() in stream.read(_HEAD_BYTES)
    except OSError:
        return False


def _figures(out: Path, record: Record) -> dict[str, Any]:
    for name in record.outputs:
        if name.endswith(names.FIGURES_ENDING):
            try:
                return read_json_object(out / name, name)
            except InputError as error:
                logger.warning("%s. Its pictures are left out of the page.", error)
    return {}
