"""The table of reviews, in which a curator accepts or rejects flags and answers their questions."""

import fnmatch
import glob
import logging
import re
import unicodedata
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime
from operator import attrgetter
from pathlib import Path

from bids_flipqc.bids import names
from bids_flipqc.catalogue import Code, Property, Repair, look_up
from bids_flipqc.files import read_decoded, read_json_object
from bids_flipqc.findings import InputError
from bids_flipqc.tables import format_table, parse_table

logger = logging.getLogger(__name__)

COLUMNS = ("image", "code", "decision", "note", "checksum", "answer")
SIGNATURE_COLUMNS = ("reviewer", "date")
# Where rows disagree, the later of these wins. "undecided" takes one flag out of a pattern.
DECISIONS = ("accept", "undecided", "reject")
_EMPTY_CELLS = ("", "n/a")


@dataclass(frozen=True)
class Review:
    """A curator's decision: a row of the table of reviews.

    Attributes
    ----------
    image : str or None
        The path relative to the dataset, or a glob pattern in which ``*`` also matches a slash.
        None for a flag on the whole dataset.
    code : str
        A verdict or a finding's code, with a qualifier where needed, as in ``"motion:error"``.
    decision : str
        One of `DECISIONS`, or empty in a row that only holds a note.
    checksum : str or None
        The flag's review checksum or, as releases before 0.3.0 wrote it, the image's SHA-256. With
        None the review holds for any content.
    answer : str or None
        With a rejection, what the checks could not tell, such as which file is mirrored.
    """

    image: str | None
    code: str
    decision: str
    note: str = ""
    checksum: str | None = None
    answer: str | None = None
    reviewer: str | None = None
    date: str | None = None

    @property
    def is_pattern(self) -> bool:
        """Whether `image` has a wildcard."""
        return any(wildcard in (self.image or "") for wildcard in "*?[")

    @property
    def blocks_repair(self) -> bool:
        """Whether it accepts a flag that a repair would act on, or one about a laterality."""
        handling = look_up(self.code.partition(":")[0]).handling
        is_relevant = handling.repair is Repair.CORRECTS or handling.concerns is Property.LATERALITY
        return self.decision == "accept" and is_relevant

    def holds_for(self, checksums: Collection[str | None]) -> bool:
        """Return whether it applies to files that have one of these checksums."""
        return self.checksum is None or self.checksum in checksums

    def as_row(self) -> str:
        """Return the review as one line of the table, without a newline."""
        return format_reviews([self]).splitlines()[1]


class LapsedAcceptance(Review):
    """An acceptance that no longer passes its flag, but still keeps a repair from the image."""


def lapsed_forms(row: Review, is_in_table: bool) -> Iterator[LapsedAcceptance]:
    """Extend an acceptance to its image with any content or compression, or under another name.

    These are patterns, which any rejection overrules. Only while the row `is_in_table` does it go
    on overruling a pattern itself.
    """
    # A reviewer who has confirmed left and right has also answered the anatomy.
    code = Code.ANATOMICAL_MIRRORED if look_up(row.code) is Code.LATERALITY_DOUBTFUL else row.code
    stem = re.sub(r"(?i)\.nii(\.gz)?$", "", row.image or "")
    yield LapsedAcceptance(f"{stem if row.is_pattern else glob.escape(stem)}.[nN]*", code, "accept")
    if row.checksum:
        yield LapsedAcceptance("*", code, "accept", checksum=row.checksum)
    if is_in_table:
        yield LapsedAcceptance(row.image, code, "accept")


class Reviews:
    """A table of reviews, indexed by image and code.

    `table` has every row, and `rows` those with a decision. `is_given` says that this is the whole
    of a user's file, even if that has no rows.
    """

    def __init__(self, rows: Iterable[Review] = (), *, is_given: bool = False) -> None:
        self.table, self.is_given = list(rows), is_given
        self.rows = [row for row in self.table if row.decision]
        self._rows_by_flag: dict[tuple[str, str], list[Review]] = defaultdict(list)
        self._patterns_by_code: dict[str, list[tuple[re.Pattern[str], Review]]] = defaultdict(list)
        for row in self.table:
            image, code = _lookup_key(row.image, row.code)
            self._rows_by_flag[image, code].append(row)
            if row.decision and row.is_pattern:
                pattern = re.compile(fnmatch.translate(image.replace("**/", "*")))
                self._patterns_by_code[code].append((pattern, row))

    def find(
        self, image: str | None, codes: Sequence[str], checksums: Collection[str | None]
    ) -> Review | None:
        """Return the review of a flag, by any of its codes and its files' present checksums.

        A row for the image overrules a pattern. Otherwise a rejection overrules an acceptance.
        ``reviewOf`` in ``review_model.js`` follows the same rules.
        """
        rows: list[Review] = []
        for code in codes if self.rows else ():
            key = _lookup_key(image, code)
            rows += self._rows_by_flag.get(key, ())
            patterns = self._patterns_by_code.get(key[1], ()) if image else ()
            rows += (row for pattern, row in patterns if pattern.match(key[0]))
        current = [row for row in rows if row.decision and row.holds_for(checksums)]
        best = max(current, key=_precedence, default=None)
        # An acceptance without a checksum is no new decision on files that were rejected.
        lapsed = find_lapsed(self.naming(image, codes), checksums) if best else None
        is_overruled = lapsed and lapsed.decision == "reject" and best and best.decision == "accept"
        if is_overruled or (best and best.decision == "undecided"):
            # Only a rejection ends an earlier acceptance's protection from repair.
            return next((row for row in current if isinstance(row, LapsedAcceptance)), None)
        return best

    def naming(self, image: str | None, codes: Iterable[str]) -> list[Review]:
        """Return the rows with a flag's own path and code, whatever their checksums."""
        keys = (_lookup_key(image, code) for code in codes) if self.table else ()
        return [row for key in keys for row in self._rows_by_flag.get(key, ())]


def find_lapsed(rows: Collection[Review], checksums: Collection[str | None]) -> Review | None:
    """Return a flag's last review of other content, unless it was decided again on this content.

    `rows` are from `Reviews.naming`. ``lapsedRow`` in ``review_model.js`` follows the same rules.
    """
    if any(row.decision and row.checksum and row.holds_for(checksums) for row in rows):
        return None
    lapsed = [row for row in rows if not row.holds_for(checksums)]
    decided = [row for row in lapsed if row.decision]
    last = max(decided, key=lambda row: (_time_of(row), _precedence(row)), default=None)
    if last and last.decision == "undecided":
        return None
    return last or next(iter(lapsed), None)


def _time_of(row: Review) -> float:
    """A row without an ISO 8601 date is older than any other."""
    try:
        return datetime.fromisoformat(row.date or "").timestamp()
    except (ValueError, OverflowError, OSError):
        return 0


def _precedence(row: Review) -> tuple[int, ...]:
    is_current = not isinstance(row, LapsedAcceptance)
    return (
        not row.is_pattern,
        is_current,
        DECISIONS.index(row.decision),
        bool(row.answer),
        bool(row.checksum),
    )


def _lookup_key(image: str | None, code: str) -> tuple[str, str]:
    """Normalise Unicode and the code's case, which depend on how the table was typed."""
    return unicodedata.normalize("NFC", image or ""), unicodedata.normalize("NFC", code).lower()


def read_reviews(path: Path) -> Reviews:
    """Read a table of reviews, which a spreadsheet may have saved, or raise `InputError`.

    Rows without a decision, an answer or a note are skipped.
    """
    text, encoding_was_guessed = read_decoded(path, str(path))
    rows = []
    answers: dict[object, str] = {}
    for line, cells in parse_table(text, str(path), COLUMNS[:3]):
        if not any(_content(cells.get(name, "")) for name in ("decision", "answer", "note")):
            continue
        row = _parse_review(cells, path, line)
        flag = _lookup_key(row.image, row.code), row.checksum
        if row.answer and answers.setdefault(flag, row.answer) != row.answer:
            cause = f"line {line}: an earlier row gives this flag the answer {answers[flag]!r}"
            raise InputError(str(path), cause)
        rows.append(row)
    if encoding_was_guessed:
        logger.warning(
            "%s: is not Unicode, and is read as Windows-1252. If its notes look wrong, save it as "
            "UTF-8.",
            path,
        )
    return Reviews(rows, is_given=True)


def _parse_review(row: dict[str, str], path: Path, line: int) -> Review:
    answer = _content(_as_path(row.get("answer", "")))
    decision = (_content(row["decision"]) or ("reject" if answer else "")).lower()
    if decision and decision not in DECISIONS:
        cause = f"line {line}: the decision must be accept or reject, not {row['decision']!r}"
        raise InputError(str(path), cause)
    if decision and not row["code"]:
        raise InputError(str(path), f"line {line} has a decision but no code")
    if answer and decision != "reject":
        cause = (
            f"line {line}: an answer says that the fault is real, so the decision must be reject"
        )
        raise InputError(str(path), cause)
    checksum = _content(row.get("checksum", "").lower().removeprefix("sha256:"))
    if decision and checksum and not re.fullmatch(r"[0-9a-f]{64}", checksum):
        cause = f"line {line}: the checksum must be a SHA-256 or n/a, not {row['checksum']!r}"
        raise InputError(str(path), cause)
    image, note = _content(_as_path(row["image"])), _content(row.get("note", ""))
    signature = (_content(row.get(name, "")) for name in SIGNATURE_COLUMNS)
    return Review(image, row["code"], decision, note or "", checksum, answer, *signature)


def _content(cell: str) -> str | None:
    return None if cell.lower() in _EMPTY_CELLS else cell


def _as_path(cell: str) -> str:
    return cell.replace("\\", "/").removeprefix("./").lstrip("/")


def format_reviews(rows: Iterable[Review]) -> str:
    """Format reviews as a table that `read_reviews` reads. Unused optional columns are left out."""
    rows = list(rows)
    is_signed = any(row.reviewer or row.date for row in rows)
    columns = COLUMNS + SIGNATURE_COLUMNS if is_signed else COLUMNS
    return format_table(columns, map(attrgetter(*columns), rows))


def last_used_reviews(out_dir: Path) -> Reviews:
    """Return the reviews with which the group level last ran, if it has.

    Releases before 0.3.0 stored only the decision on each flag, so those have no checksums. A
    damaged summary raises `InputError`, since what it accepted is then unknown.
    """
    path = out_dir / names.GROUP_SUMMARY
    if not path.exists():
        return Reviews()
    summary = read_json_object(path, str(path))
    try:
        if "reviews" in summary:
            rows = (Review(*(row[name] for name in COLUMNS)) for row in summary["reviews"])
            return Reviews(rows, is_given=True)
        return Reviews(
            Review(flag["image"], flag.get("review_code") or flag["code"], flag["decision"])
            for flag in summary["flags"]
            if flag.get("decision")
        )
    except (KeyError, TypeError, AttributeError) as error:
        cause = "does not say which reviews were used. Run the group level again"
        raise InputError(str(path), cause) from error
