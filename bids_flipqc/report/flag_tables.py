"""The group page's tables of flags and of reviews."""

import json
from collections import Counter
from collections.abc import Iterable, Mapping

from bids_flipqc.bids import names
from bids_flipqc.catalogue import Code, Verdict
from bids_flipqc.checks.base import PageTable
from bids_flipqc.checks.record import Record
from bids_flipqc.gate.flags import Flag
from bids_flipqc.gate.reviews import Reviews
from bids_flipqc.image.header import mirror_axis_codes
from bids_flipqc.report.html import DECISION_LABELS, entity_prefix
from bids_flipqc.report.summary import FlagGroup

# The flags that the flip check's key figure helps to decide.
_SHOWN_BY_FLIP_FIGURE = (
    Verdict.DO_FLIP,
    Verdict.INCONCLUSIVE,
    Code.AXES_MISORIENTED,
    Code.ORIENTATION_MISSING,
    Code.QFORM_SFORM_HANDEDNESS,
    Code.WRONG_PERSON,
)
_CHOICE_LABELS = {
    "image": "this image is mirrored",
    "reference": "its reference is mirrored",
    "qform": "the qform is right",
    "sform": "the sform is right",
    "bvec": "the bvec file is wrong",
}
# Enough of an image's SHA-256 to recognise the rows that give it as their checksum.
_CHECKSUM_START = 12


def flag_table(name: str, group: FlagGroup, records: Mapping[str, Record]) -> PageTable:
    """Make the table of one group of flags. `records` are by image.

    Each row ends with `review_fields`, which have no column. The advice is in the rows only if it
    differs among them.
    """
    has_one_advice = len({flag.advice for flag in group.flags}) == 1
    rows = []
    for flag in group.flags:
        record = records.get(flag.image or "")
        rows.append(
            [
                flag.image,
                flag.message if has_one_advice else f"{flag.message} {flag.advice}",
                _describe(flag),
                _key_figure_ending(record, flag.code),
                *review_fields(flag, record),
            ]
        )
    columns = [("Image", "flagged_image"), ("What", "advice"), ("Decision", "review")]
    return PageTable(name, [*columns, ("", "key_figure")], rows)


def _describe(flag: Flag) -> str | None:
    decision = DECISION_LABELS[flag.review.decision] if flag.review else ""
    parts = [decision, flag.note]
    if lapsed := flag.lapsed_review:
        parts += ["before the files changed", DECISION_LABELS.get(lapsed.decision, ""), lapsed.note]
    return ": ".join(filter(None, parts)) or None


def review_fields(flag: Flag, record: Record | None) -> list[str | None]:
    """Return what ``makeFlag`` in ``review_model.js`` needs beside the image. A gap has no code."""
    return [
        None if flag.category == "incomplete" else flag.review_code,
        flag.review_checksum,
        json.dumps(flag.other_review_codes),
        flag.checksum and flag.checksum[:_CHECKSUM_START],
        json.dumps(_answers_offered(flag, record)),
    ]


def _answers_offered(flag: Flag, record: Record | None) -> dict[str, str]:
    """Return the label of each answer that the page offers for a flag, by the answer."""
    if flag.code == Code.DICOM_MISORIENTED:
        codes = record.dicom.true_axes if record and record.dicom else None
        return {codes: f"true axes {codes} (as in the DICOMs)"} if codes else {}
    if flag.code != Code.AXES_MISORIENTED:
        return {choice: _CHOICE_LABELS[choice] for choice in flag.choices}
    codes = record.orientation.true_axis_codes if record and record.orientation else None
    if codes is None:
        return {}
    mirrored = mirror_axis_codes(codes)
    return {
        codes: f"true axes {codes} (only rotated)",
        mirrored: f"true axes {mirrored} (also mirrored)",
    }


def key_figure_file(record: Record, code: str) -> str | None:
    """Return the file, among a record's outputs, that illustrates a flag with this code."""
    files = {names.key_label(name): name for name in record.outputs}
    if code not in files and code in _SHOWN_BY_FLIP_FIGURE:
        return files.get("flip")
    return files.get(code)


def _key_figure_ending(record: Record | None, code: str) -> str | None:
    """Return what follows the image's entities in the figure's name, which many images share."""
    name = key_figure_file(record, code) if record else None
    return name.removeprefix(entity_prefix(record.image)) if record and name else None


def reviews_table(reviews: Reviews, flags: Iterable[Flag]) -> PageTable:
    """Make the table that shows how many flags each row of the reviews covered."""
    n_covered = Counter(flag.review for flag in flags)
    rows = [
        [
            row.image or "dataset",
            row.code,
            DECISION_LABELS[row.decision],
            row.answer,
            row.note,
            row.reviewer,
            n_covered[row],
        ]
        for row in sorted(reviews.rows, key=lambda row: not row.is_pattern)
    ]
    columns = [
        *(("Image or pattern", "text"), ("Code", "code"), ("Decision", "text")),
        *(("Answer", "text"), ("Note", "text"), ("Reviewer", "text"), ("Flags covered", "number")),
    ]
    return PageTable("reviews", columns, rows)
