"""Tab-separated tables: written safe for spreadsheets, read as spreadsheets save them."""

import csv
import io
import math
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

from bids_flipqc.files import read_text
from bids_flipqc.findings import InputError

_FORMULA_STARTS = ("=", "+", "-", "@")
_TITLE_ROWS = 5
_CONTROL = re.compile(r"[\x00-\x1f\x7f\x85\u2028\u2029]")


class Verbatim(str):
    """Text of the program's own, from a fixed set, that needs no guard against being a formula."""


def format_table(columns: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    stream = io.StringIO()
    writer = csv.writer(stream, delimiter="\t", lineterminator="\n")
    writer.writerow(columns)
    writer.writerows([_cell(value) for value in row] for row in rows)
    return stream.getvalue()


def _cell(value: object) -> str:
    if isinstance(value, float):
        return f"{value:.10g}" if math.isfinite(value) else "n/a"
    if isinstance(value, Verbatim) or not isinstance(value, str):
        return "n/a" if value is None else str(value)
    text = _CONTROL.sub(" ", value)
    # The apostrophe makes a spreadsheet show the text where it would run a formula.
    return f"'{text}" if text.lstrip().startswith(_FORMULA_STARTS) else text or "n/a"


def read_table(path: Path, name: str, required: Sequence[str]) -> list[tuple[int, dict[str, str]]]:
    """Each row that is not blank, with its line number, keyed by lower-case column name.

    Tabs, commas or semicolons may separate the cells: whichever gives the required columns.
    Title rows above the header are passed over.
    """
    return parse_table(read_text(path, name), name, required)


def parse_table(text: str, name: str, required: Sequence[str]) -> list[tuple[int, dict[str, str]]]:
    text = text.replace("\0", "")
    for delimiter in "\t,;":
        rows = _rows(text, delimiter, name)
        headers = [[cell.lower() for cell in cells] for _, cells in rows[: _TITLE_ROWS + 1]]
        header = next((cells for cells in headers if set(required) <= set(cells)), None)
        if header is None:
            continue
        if repeated := [column for column in required if header.count(column) > 1]:
            raise InputError(name, f"has the column {repeated[0]!r} twice")
        return [
            (line, dict(zip(header, cells + [""] * len(header), strict=False)))
            for line, cells in rows[headers.index(header) + 1 :]
        ]
    raise InputError(name, f"must be a tab-separated table with the columns {', '.join(required)}")


def _rows(text: str, delimiter: str, name: str) -> list[tuple[int, list[str]]]:
    try:
        rows = _parse(text, delimiter, csv.QUOTE_MINIMAL)
    except csv.Error:
        # A quote typed by hand and never closed would swallow the rows after it.
        try:
            rows = _parse(text, delimiter, csv.QUOTE_NONE)
        except csv.Error as error:
            raise InputError(name, f"is not a table ({error})") from error
    return [(n, row) for n, row in rows if any(row) and not row[0].startswith(("#", "sep="))]


def _parse(text: str, delimiter: str, quoting: int) -> list[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, quoting=quoting, strict=True)  # type: ignore[arg-type]
    return [(reader.line_num, [_unguarded(cell.strip()) for cell in row]) for row in reader]


def _unguarded(cell: str) -> str:
    return cell[1:] if cell[:1] == "'" and cell[1:].startswith(_FORMULA_STARTS) else cell
