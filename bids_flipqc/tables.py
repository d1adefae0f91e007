"""Write TSV tables that are safe to open in a spreadsheet, and read tables that one has saved."""

import csv
import io
import math
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from bids_flipqc.files import read_text
from bids_flipqc.findings import InputError, explain

# A spreadsheet evaluates a cell that starts with one of these as a formula.
_FORMULA_PREFIXES = ("=", "+", "-", "@")
# A table that was edited in a spreadsheet may have a title or notes above its header row.
_MAX_ROWS_ABOVE_HEADER = 5
# A row whose first cell is a colour, such as "#ff8000", is data.
_COMMENT = re.compile(r"sep=|#(?!([0-9a-f]{3,4}){1,2}$)", re.IGNORECASE)
_CONTROL_CHARACTERS = re.compile(r"[\x00-\x1f\x7f\x85\u2028\u2029]")


@dataclass(frozen=True)
class Column:
    """The definition of a table's column, for its JSON data dictionary and for the manual.

    `levels` gives the meaning of each value of a categorical column.
    """

    description: str
    units: str | None = None
    levels: Mapping[str, str] = field(default_factory=dict)


# The first two columns of every group table.
IMAGE_COLUMNS = {
    "participant_id": Column("The participant, such as `sub-01`."),
    "image": Column("The image, as a path relative to the dataset."),
}


def data_dictionary(columns: Mapping[str, Column]) -> dict[str, dict[str, object]]:
    """Return the content of a table's JSON sidecar, with the keys that BIDS defines."""
    dictionary: dict[str, dict[str, object]] = {}
    for name, column in columns.items():
        entry = {"Description": column.description, "Units": column.units, "Levels": column.levels}
        dictionary[name] = {key: value for key, value in entry.items() if value}
    return dictionary


class Verbatim(str):
    """A cell that `format_table` writes without formula escaping.

    Use it only for the program's own fixed values, never for text that comes from the user.
    """


def format_table(columns: Collection[str], rows: Iterable[Sequence[object]]) -> str:
    """Format a table as the text of a BIDS TSV file.

    None, NaN, infinity and empty strings are written as ``n/a``, and floats with ten significant
    digits. Text that a spreadsheet would evaluate gets a leading apostrophe.
    """
    stream = io.StringIO()
    writer = csv.writer(stream, delimiter="\t", lineterminator="\n")
    writer.writerow(columns)
    writer.writerows([_format_cell(value) for value in row] for row in rows)
    return stream.getvalue()


def _format_cell(value: object) -> str:
    if value is None:
        return "n/a"
    if isinstance(value, float):
        return f"{value:.10g}" if math.isfinite(value) else "n/a"
    if isinstance(value, Verbatim) or not isinstance(value, str):
        return str(value)
    text = value if value.isprintable() else _CONTROL_CHARACTERS.sub(" ", value)
    if text.lstrip().lstrip("'").startswith(_FORMULA_PREFIXES):
        return f"'{text}"
    return text or "n/a"


def read_table(path: Path, name: str, required: Sequence[str]) -> list[tuple[int, dict[str, str]]]:
    """Read a file with `read_text`, and return its rows as `parse_table` does."""
    return parse_table(read_text(path, name), name, required)


def parse_table(text: str, name: str, required: Sequence[str]) -> list[tuple[int, dict[str, str]]]:
    """Return each row's line number (from 1), and its cells by lower-case column name.

    The delimiter is the first of tab, comma and semicolon that yields the `required` columns, given
    in lower case. Blank rows, ``#`` comments and up to five rows above the header are skipped, and
    a short row is padded with empty strings. Raises `InputError`, for the file `name`, if the text
    is no table or a required column is missing or repeated.
    """
    text = text.replace("\0", "")
    for delimiter in "\t,;":
        rows = _data_rows(text, delimiter, name)
        for index, (_, header_cells) in enumerate(rows[: _MAX_ROWS_ABOVE_HEADER + 1]):
            header = [cell.lower() for cell in header_cells]
            if not set(required) <= set(header):
                continue
            for column in required:
                if header.count(column) > 1:
                    template = "has the column {column!r} twice"
                    why = explain("repeated_column", template, column=column)
                    raise InputError(name, why)
            padding = [""] * len(header)
            return [
                (line, dict(zip(header, cells + padding, strict=False)))
                for line, cells in rows[index + 1 :]
            ]
    why = explain(
        "missing_columns",
        "must be a tab-separated table with the columns {columns}",
        columns=", ".join(required),
    )
    raise InputError(name, why)


def _data_rows(text: str, delimiter: str, name: str) -> list[tuple[int, list[str]]]:
    """Return the numbered rows, without blank ones, comments or Excel's ``sep=`` line."""
    try:
        rows = _split_rows(text, delimiter, quoted=True)
    except csv.Error:
        # An unclosed quotation mark would swallow the rows after it, so read quotes as text.
        try:
            rows = _split_rows(text, delimiter, quoted=False)
        except csv.Error as error:
            why = explain("not_a_table", "is not a table ({error})", error=str(error))
            raise InputError(name, why) from error
    return [(line, row) for line, row in rows if any(row) and not _COMMENT.match(row[0])]


def _split_rows(text: str, delimiter: str, *, quoted: bool) -> list[tuple[int, list[str]]]:
    """Return the line number and the stripped cells of every row."""
    reader = csv.reader(
        io.StringIO(text),
        delimiter=delimiter,
        quoting=csv.QUOTE_MINIMAL if quoted else csv.QUOTE_NONE,
        strict=True,
    )
    return [(reader.line_num, [_unescape_cell(cell.strip()) for cell in row]) for row in reader]


def _unescape_cell(cell: str) -> str:
    """Remove the apostrophe that `_format_cell` puts before a formula prefix."""
    if cell.startswith("'") and cell.lstrip("'").startswith(_FORMULA_PREFIXES):
        return cell[1:]
    return cell
