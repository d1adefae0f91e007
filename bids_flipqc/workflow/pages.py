"""Keeping each participant's page up to date with the stored results.

A page starts with a signature of what it shows, so one that is up to date is not written again.
"""

import base64
import hashlib
import logging
from contextlib import suppress
from itertools import pairwise
from pathlib import Path
from typing import Any

from bids_flipqc._version import __version__
from bids_flipqc.bids import names
from bids_flipqc.bids.index import participant_of
from bids_flipqc.checks.record import Record
from bids_flipqc.files import read_json_object, write_text
from bids_flipqc.findings import InputError
from bids_flipqc.gate.assess import Assessment
from bids_flipqc.gate.dataset import assess_participant, split_by_participant
from bids_flipqc.gate.flags import Flag
from bids_flipqc.gate.reviews import Reviews
from bids_flipqc.gate.staleness import Staleness
from bids_flipqc.report.flag_tables import key_figure_file
from bids_flipqc.report.participant import DatasetLinks, open_flags, participant_page

logger = logging.getLogger(__name__)

# The figures of about 30 runs. Pages of 40 MB have crashed browsers.
MAX_FIGURE_BYTES = 25_000_000
MAX_KEY_FIGURE_BYTES = 5_000_000
# The signature lies within this many bytes of a page's start.
_SIGNATURE_BYTES = 300
_MAX_REWRITES = 5


def write_pages(out_dir: Path, assessment: Assessment, force: bool) -> None:
    """Write each participant's page that is out of date, linking the flagged ones in a chain."""
    first_flags: dict[str | None, Flag] = {}
    for flag in open_flags(assessment):
        first_flags.setdefault(participant_of(flag.image or ""), flag)
    next_flags = {this: first_flags[after] for this, after in pairwise(first_flags)}
    for participant, own in split_by_participant(assessment).items():
        signature = _signature(own, next_flags.get(participant))
        if force or not _has_signature(out_dir / names.participant_page(participant), signature):
            _write_page(out_dir, participant, own, next_flags.get(participant))


def refresh_page(
    out_dir: Path, participant: str, reviews: Reviews, staleness: Staleness, force: bool
) -> None:
    """Write one participant's page if it is out of date, or with `force`, as for redrawn figures.

    Another job may store a result of this participant meanwhile, so the page is checked again
    after it is written. The link to the next flagged participant is left to the group level.
    """
    path = out_dir / names.participant_page(participant)
    for _ in range(_MAX_REWRITES):
        assessment = assess_participant(out_dir, participant, reviews, staleness)
        if not force and _has_signature(path, _content_digest(assessment)):
            return
        _write_page(out_dir, participant, assessment, None)
        force = False


def _digest(content: object) -> str:
    return hashlib.sha256(repr(content).encode(errors="replace")).hexdigest()[:32]


def _content_digest(assessment: Assessment) -> str:
    # The results follow from their inputs and options, and the statuses' reasons from the rest.
    # Hashing those too would take a twentieth of the group level's time.
    results = [
        (
            *(each.image, each.software_version, each.options, each.outputs, each.normalisation),
            [checksum.sha256 for checksum in each.inputs.values()],
        )
        for each in assessment.records
    ]
    statuses = [(each.status, [e.result for e in each.properties]) for each in assessment.statuses]
    return _digest((__version__, results, assessment.flags, statuses))


def _signature(assessment: Assessment, next_flag: Flag | None) -> str:
    link = (next_flag.image, next_flag.review_code) if next_flag else None
    return f"{_content_digest(assessment)}.{_digest(link)}"


def _has_signature(page: Path, signature: str) -> bool:
    try:
        with page.open("rb") as stream:
            return signature.encode() in stream.read(_SIGNATURE_BYTES)
    except OSError:
        return False


def _write_page(
    out_dir: Path, participant: str, assessment: Assessment, next_flag: Flag | None
) -> None:
    # The figures of flagged images are read first, in case not all of them fit.
    records = {record.image: record for record in assessment.records}
    flagged = [flag.image for flag in assessment.flags if flag.image in records]
    figures: dict[str, Any] = {}
    key_figures = _read_key_figures(out_dir, assessment.flags, records)
    size_bytes = n_omitted = 0
    for image in dict.fromkeys([*flagged, *records]):
        record = records[str(image)]
        if size_bytes < MAX_FIGURE_BYTES:
            figures[record.image] = _read_figures(out_dir, record)
            size_bytes += len(repr(figures[record.image]))
        elif _figures_file(record):
            n_omitted += 1
    links = DatasetLinks(_signature(assessment, next_flag), next_flag, n_omitted, key_figures)
    page = participant_page(participant, assessment, figures, links)
    write_text(out_dir / names.participant_page(participant), page)


def _read_key_figures(
    out_dir: Path, flags: list[Flag], records: dict[str, Record]
) -> dict[str, str]:
    """Return the data URIs of the flags' key figures by file, as far as they fit in the page."""
    uris, size_bytes = {}, 0
    for flag in flags:
        record = records.get(flag.image or "")
        name = key_figure_file(record, flag.code) if record else None
        if name and size_bytes < MAX_KEY_FIGURE_BYTES:
            with suppress(OSError):
                content = base64.b64encode((out_dir / name).read_bytes()).decode()
                uris[name] = f"data:image/{name.rpartition('.')[2]};base64,{content}"
                size_bytes += len(content)
    return uris


def _figures_file(record: Record) -> str | None:
    return next((name for name in record.outputs if name.endswith(names.FIGURES_ENDING)), None)


def _read_figures(out_dir: Path, record: Record) -> dict[str, Any]:
    if name := _figures_file(record):
        try:
            return read_json_object(out_dir / name, name)
        except InputError as error:
            logger.warning("%s. Its figures are left out of the page.", error)
    return {}
