"""Read an atlas's lookup table, as BIDS, a spreadsheet, FreeSurfer, ITK-SNAP or FSL saves it."""

import re
from collections import Counter
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

from bids_flipqc.checks.regions.hemispheres import hemisphere_of_word, hemispheres_of_names
from bids_flipqc.files import read_decoded
from bids_flipqc.findings import InputError, explain
from bids_flipqc.tables import parse_table

# The headings that published tables use, in order of preference.
_INDEX_COLUMNS = ("index", "id", "value", "label")
_NAME_COLUMNS = ("name", "label", "region")
_HEMISPHERE_COLUMNS = ("hemi", "hemisphere", "side")
# Spreadsheets may write the index 2 as "2.0" or "2,0".
_WHOLE_NUMBER = re.compile(r"(\d{1,9})([.,]0*)?")
# A colour table has no header. FreeSurfer puts the colour's numbers after the name, and ITK-SNAP
# and FSLeyes put them before it.
_COLOUR_TABLE_ROW = re.compile(
    r"""(?P<index>\d+) (?:(?:\s+[\d.]+){3,6})? \s+
        "?(?P<name>[^\t"]*[^\W\d][^\t"]*?|\?+)"? (?:(?:\s+\d+){3,5})?""",
    re.VERBOSE,
)
_MAX_COLOUR_TABLE_ROW = 500
_BACKGROUND_NAME = re.compile(
    r"|n/a|\W+|bg|air|void|none|null|empty|.*(background|unknown|unclassified|unlabel|clear).*",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class LookupTable:
    """The regions of an atlas by index, in the table's order and without the background (0).

    A missing name becomes "region 7", and a repeated name gets its index, as in "Insula (2)".
    `hemispheres` has "left" or "right" where the name or a column says which. `region_at_zero` is
    the name of index 0, unless that is a name for the background.
    """

    names: dict[int, str]
    hemispheres: dict[int, str]
    region_at_zero: str | None = None
    encoding_was_guessed: bool = False


class _Row(NamedTuple):
    place: str
    index_text: str
    name: str
    hemisphere: str = ""
    label: str = ""


def read_lookup_table(path: Path) -> LookupTable:
    """Read a table with a header, a colour table or FSL's XML, or raise `InputError`.

    The content decides which it is, not the extension.
    """
    text, guessed = read_decoded(path, str(path))
    is_xml = text.lstrip().startswith(("<?xml", "<atlas"))
    rows: dict[int, _Row] = {}
    for row in _fsl_rows(text, str(path)) if is_xml else _text_rows(text, str(path)):
        number = _WHOLE_NUMBER.fullmatch(row.index_text)
        if not number:
            cause = f"{row.place}: the index must be a whole number, not {row.index_text!r}"
            raise InputError(str(path), cause)
        index = int(number[1])
        if index in rows:
            raise InputError(str(path), f"{row.place}: the index {index} is listed twice")
        rows[index] = row
    at_zero = rows.pop(0).name if 0 in rows else ""
    if not rows:
        raise InputError(str(path), "lists no region with an index above 0")

    names = {
        index: f"region {index}" if row.name in ("", "n/a") else row.name
        for index, row in rows.items()
    }
    by_column = {
        index: hemisphere
        for index, row in rows.items()
        if (hemisphere := hemisphere_of_word(row.hemisphere))
    }
    by_name = hemispheres_of_names(names)
    for index, hemisphere in by_column.items():
        if by_name.get(index, hemisphere) != hemisphere:
            cause = f"{rows[index].place}: {names[index]!r} is given the {hemisphere} hemisphere"
            raise InputError(str(path), cause)
    counts = Counter(names.values())
    return LookupTable(
        names={i: name if counts[name] == 1 else f"{name} ({i})" for i, name in names.items()},
        hemispheres=hemispheres_of_names({i: row.label for i, row in rows.items()})
        | by_column
        | by_name,
        region_at_zero=None if _BACKGROUND_NAME.fullmatch(at_zero) else at_zero,
        # FSL's files declare ISO-8859-1, which Windows-1252 includes.
        encoding_was_guessed=guessed and not (is_xml and "iso-8859-1" in text[:100].lower()),
    )


def _text_rows(text: str, name: str) -> list[_Row]:
    """Return the rows of a table with a header, or else of a colour table."""
    for index_column, name_column in product(_INDEX_COLUMNS, _NAME_COLUMNS):
        if index_column == name_column:
            continue
        try:
            rows = parse_table(text, name, [index_column, name_column])
        except InputError as error:
            if error.explanation.reason_code == "missing_columns":
                continue
            raise
        return [
            _Row(
                f"line {line}",
                cells[index_column],
                cells[name_column],
                next((cells[column] for column in _HEMISPHERE_COLUMNS if column in cells), ""),
                cells.get("label", ""),
            )
            for line, cells in rows
        ]
    return _colour_table_rows(text, name)


def _colour_table_rows(text: str, name: str) -> list[_Row]:
    rows = []
    for line, content in enumerate(text.split("\n"), start=1):
        content = content.partition("#")[0].strip()
        if not content:
            continue
        match = len(content) <= _MAX_COLOUR_TABLE_ROW and _COLOUR_TABLE_ROW.fullmatch(content)
        if not match:
            why = explain(
                "missing_columns",
                "must be a table with the columns index and name (or label), a FreeSurfer colour "
                "table, or an FSL atlas's XML file. Line {line} fits none of these",
                line=line,
            )
            raise InputError(name, why)
        rows.append(_Row(f"line {line}", match["index"], match["name"].strip()))
    return rows


def _fsl_rows(text: str, name: str) -> list[_Row]:
    """Return the labels of an FSL atlas, each with its value in the 3D summary image."""
    try:
        atlas = ElementTree.fromstring(text.lstrip())
    except ElementTree.ParseError as error:
        why = explain("invalid_xml", "is not valid XML ({error})", error=str(error))
        raise InputError(name, why) from error
    # A probabilistic or statistic atlas numbers its volumes from 0, and its summary image from 1.
    numbers_volumes = atlas.findtext("header/type", "").strip().lower().startswith(("prob", "stat"))
    rows = []
    for position, label in enumerate(atlas.iterfind("data/label"), start=1):
        index = label.get("index", "").strip()
        if numbers_volumes and (number := _WHOLE_NUMBER.fullmatch(index)):
            index = str(int(number[1]) + 1)
        rows.append(_Row(f"label {position}", index, " ".join((label.text or "").split())))
    return rows
