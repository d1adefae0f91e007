"""One self-contained page of evidence, made from the output folder alone, to give to others."""

import base64
import logging
import math
from collections import defaultdict
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from PIL import Image

from bids_flipqc.bids import names
from bids_flipqc.bids.derivatives import remembered_folders
from bids_flipqc.catalogue import Code, look_up
from bids_flipqc.checks.laterality.step import ERROR_RATE
from bids_flipqc.checks.record import Record
from bids_flipqc.evidence.claims import Basis
from bids_flipqc.exits import Exit, FatalError
from bids_flipqc.files import create_folder, read_json_object, write_text
from bids_flipqc.findings import InputError
from bids_flipqc.gate.assess import Assessment
from bids_flipqc.gate.flags import CATEGORIES
from bids_flipqc.gate.properties import QUESTIONS
from bids_flipqc.gate.status import STATUS_MEANINGS
from bids_flipqc.report.flag_tables import key_figure_file
from bids_flipqc.report.html import render
from bids_flipqc.report.provenance import Provenance, read_current_provenance
from bids_flipqc.report.redaction import Redactor
from bids_flipqc.results.record import read_records
from bids_flipqc.tables import read_table

logger = logging.getLogger(__name__)

# About 500 figures. With 50,000 checksums the page is then still under the 25 MB of an email.
MAX_FIGURE_BYTES = 12_000_000
_BASES = {
    Basis.DICOM: "The image, or one that agrees with it, has the axes that the scanner recorded.",
    Basis.REVIEW: "A reviewer decided it. The decisions are with their flags, below.",
    Basis.ANATOMY: ERROR_RATE.text,
}
_STATUS_ORDER = ("flagged", "unverified", "exempt", "verified")
# The keys of a flag in the summary that describe its review, and their labels.
_REVIEW_LABELS = {"review_answer": "Answer", "note": "Note", "reviewer": "Reviewer", "date": "Date"}


@dataclass(frozen=True)
class _Figure:
    uri: str
    width: int
    height: int


@dataclass(frozen=True)
class _Flag:
    """A flag of ``group_summary.json``. `review` has the texts of its review by their labels.

    `lapsed` is the decision from before its files changed, and `lapsed_review` has its texts.
    """

    image: str | None
    code: str
    category: str
    message: str
    decision: str | None
    review: dict[str, str]
    lapsed: str | None = None
    lapsed_review: dict[str, str] | None = None
    figure: _Figure | None = None
    why_no_figure: str | None = None


def export_evidence(out_dir: Path, target: Path, all_figures: bool = False) -> Provenance:
    """Write the page for the last group level's answer, and return the record of that run.

    Raises `InputError` if that answer is out of date, and `FatalError` if `target` is unsuitable.
    """
    _require_paths(out_dir, target)
    provenance = read_current_provenance(out_dir)
    summary = read_json_object(out_dir / names.GROUP_SUMMARY, names.GROUP_SUMMARY)
    table = read_table(out_dir / names.GROUP_IMAGES, names.GROUP_IMAGES, ("image", "status"))
    images = {row["image"]: row for _, row in table}
    records = {record.image: record for record in read_records(out_dir)[0].values()}
    redactor = Redactor(records.values(), remembered_folders(out_dir))

    figures = _FigureReader(out_dir, records, images, math.inf if all_figures else MAX_FIGURE_BYTES)
    # The summary has the most severe flags first, and so those are sure of a figure.
    flags = [figures.added_to(_read_flag(each, redactor)) for each in summary["flags"]]
    if figures.n_omitted:
        message = "To keep the page small, %d flags have no figure. Add --all-figures for them."
        logger.warning(message, figures.n_omitted)
    page = render(
        "export.html",
        title=redactor.free_text(provenance.dataset_name),
        exported=f"{datetime.now(UTC):%Y-%m-%d}",
        provenance=provenance,
        summary=summary,
        bases=_BASES,
        questions=QUESTIONS,
        status_meanings=STATUS_MEANINGS,
        flag_groups=_group_flags(flags),
        n_omitted=figures.n_omitted,
        image_groups=_group_images(images.values()),
        checksums={image: row["checksum"] for image, row in images.items()},
        meaning=lambda code: look_up(code).meaning,
        redact=redactor.message,
    )
    create_folder(target.parent)
    write_text(target, page)
    return provenance


def worst_key_figures(out_dir: Path, assessment: Assessment, most: int = 4) -> dict[str, str]:
    """Return the figures of the most severe open flags, as data URIs by caption, for a notebook."""
    figures: dict[str, str] = {}
    for flag in assessment.flags:
        record = None if flag.accepted else assessment.current.get(flag.image or "")
        if len(figures) < most and record and (name := key_figure_file(record, flag.code)):
            with suppress(OSError):
                figures[f"{flag.image}: {flag.code}"] = _read_figure(out_dir / name).uri
    return figures


def _require_paths(out_dir: Path, target: Path) -> None:
    if not out_dir.is_dir():
        raise InputError(str(out_dir), "no such folder", Code.FILE_MISSING)
    if not (out_dir / names.GROUP_SUMMARY).exists():
        cause = (
            f"has no {names.GROUP_SUMMARY}. Give the output folder, after "
            "`bids-flipqc BIDS_DIR OUT_DIR participant group`"
        )
        raise InputError(str(out_dir), cause, Code.FILE_MISSING)
    if target.suffix.lower() not in (".html", ".htm") or target.is_dir():
        raise FatalError(Exit.USAGE, "must be the name of a file, and end in .html", target)
    is_page = target.name == names.GROUP_PAGE or target.name.startswith("sub-")
    if is_page and target.resolve().parent == out_dir.resolve():
        raise FatalError(Exit.USAGE, "is the name of a report. Choose another", target)


def _read_flag(stored: Mapping[str, Any], redactor: Redactor) -> _Flag:
    def texts(review: Mapping[str, Any]) -> dict[str, str]:
        filled = {label: review[key] for key, label in _REVIEW_LABELS.items() if review.get(key)}
        return {label: redactor.free_text(text) for label, text in filled.items()}

    lapsed = stored.get("lapsed_review") or {}
    return _Flag(
        image=stored["image"],
        code=stored["code"],
        category=stored["category"],
        message=stored["message"],
        decision=stored["decision"],
        review=texts(stored),
        lapsed=lapsed.get("decision"),
        lapsed_review=texts(lapsed),
    )


class _FigureReader:
    """Gives flags their key figures, until those add up to `limit_bytes`.

    A key figure has its L and R in its pixels, so no display can part them from their sides.
    """

    def __init__(
        self,
        out_dir: Path,
        records: Mapping[str, Record],
        images: Mapping[str, Mapping[str, str]],
        limit_bytes: float,
    ) -> None:
        self._out_dir, self._records, self._images = out_dir, records, images
        self._remaining_bytes = limit_bytes
        self.n_omitted = 0

    def added_to(self, flag: _Flag) -> _Flag:
        record = self._records.get(flag.image or "")
        name = key_figure_file(record, flag.code) if record else None
        if record is None or name is None:
            return flag
        if self._may_show_face(record):
            return replace(flag, why_no_figure="Its figure is withheld, as it could show a face.")
        if self._remaining_bytes <= 0:
            self.n_omitted += 1
            return flag
        try:
            figure = _read_figure(self._out_dir / name)
        except OSError:
            logger.warning("%s is missing or damaged, and is left out.", name)
            return replace(flag, why_no_figure="Its figure is missing from the results.")
        self._remaining_bytes -= len(figure.uri)
        return replace(flag, figure=figure)

    def _may_show_face(self, record: Record) -> bool:
        """Labels are drawn on a whole slice, which is a profile if the parent's axes are wrong."""
        if record.labels is None:
            return False
        return self._images.get(record.labels.parent or "", {}).get("orientation") != "pass"


def _read_figure(path: Path) -> _Figure:
    with Image.open(path, formats=("WEBP", "PNG")) as image:
        encoded = base64.b64encode(path.read_bytes()).decode()
        return _Figure(f"data:{image.get_format_mimetype()};base64,{encoded}", *image.size)


def _group_flags(flags: Iterable[_Flag]) -> dict[tuple[str, str], list[_Flag]]:
    """Group flags by category and code, the most severe first, and within those the open ones."""
    groups = defaultdict(list)
    for flag in sorted(flags, key=lambda flag: flag.decision == "accept"):
        groups[flag.category, flag.code].append(flag)
    return dict(sorted(groups.items(), key=lambda item: (CATEGORIES.index(item[0][0]), item[0][1])))


def _group_images(rows: Iterable[dict[str, str]]) -> list[list[dict[str, str]]]:
    """Group the rows of ``group_images.tsv`` that have the same outcome, the worst first.

    A page with a table row for each of 50,000 images would take many seconds to open.
    """
    groups = defaultdict(list)
    for row in rows:
        outcome = (row[name] for name in (*QUESTIONS, "laterality_basis"))
        groups[_STATUS_ORDER.index(row["status"]), *outcome].append(row)
    return [groups[key] for key in sorted(groups)]
