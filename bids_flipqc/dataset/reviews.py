"""The table in which curators record their decisions about flags."""

import logging
import unicodedata
from dataclasses import dataclass
from pathlib import Path

from bids_flipqc.files import is_legacy_text
from bids_flipqc.findings import InputError
from bids_flipqc.tables import read_table

logger = logging.getLogger(__name__)

DECISIONS = ("accept", "reject")


@dataclass(frozen=True)
class Review:
    """`image` is None for a flag on the whole dataset."""

    image: str | None
    code: str
    decision: str
    note: str = ""


Reviews = dict[tuple[str, str], Review]


def key(image: str | None, code: str) -> tuple[str, str]:
    return unicodedata.normalize("NFC", image or ""), code.lower()


def read_reviews(path: Path) -> Reviews:
    """Rows without a decision are skipped. Where two rows disagree, "reject" stands."""
    reviews: Reviews = {}
    for line, row in read_table(path, str(path), ["image", "code", "decision"]):
        decision = row["decision"].lower()
        if decision in ("", "n/a"):
            continue
        if decision not in DECISIONS:
            cause = f"line {line}: the decision must be accept or reject, not {row['decision']!r}"
            raise InputError(str(path), cause)
        if not row["code"]:
            raise InputError(str(path), f"line {line} has a decision but no code")
        image = row["image"].replace("\\", "/").removeprefix("./").lstrip("/")
        note = "" if row.get("note") == "n/a" else row.get("note", "")
        review = Review(
            None if image.lower() in ("", "n/a") else image, row["code"], decision, note
        )
        if decision == "reject" or key(review.image, review.code) not in reviews:
            reviews[key(review.image, review.code)] = review
    if is_legacy_text(path):
        advice = "If its notes look wrong, save it as UTF-8"
        logger.warning("%s: is not Unicode, and is read as Windows-1252. %s.", path, advice)
    return reviews
