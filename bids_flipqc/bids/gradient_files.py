"""Parse and format the ``.bval`` and ``.bvec`` files of a DWI, however they were saved."""

import math
import re
from pathlib import Path

import numpy as np

from bids_flipqc.arrays import Array
from bids_flipqc.bids.names import split_name
from bids_flipqc.catalogue import Code
from bids_flipqc.files import MISSING_CONTENT, read_text
from bids_flipqc.findings import InputError
from bids_flipqc.text import pluralise

# The largest b-value that counts as b=0, in s/mm². Scanners report about 5 for such volumes.
MAX_UNWEIGHTED_B = 50.0


# Gradient tables. They are often edited by hand or in a spreadsheet, so reading is lenient.

_POINTER_FILE_STARTS = ("/annex/objects/", "version https://git-lfs")
# Quotes, brackets and semicolons become spaces, and the Unicode minus sign becomes a hyphen.
_NORMALISE_PUNCTUATION = str.maketrans(dict.fromkeys("\"'[]();\0", " ") | {"\u2212": "-"})
# Column names such as "x,y,z" or "bval", or the "sep=;" line that Excel understands.
_HEADER_LINE = re.compile(r"[\s,]*((b|g)?[_-]?(x|y|z|vals?|values?|vecs?)\b[\s,]*|sep=.?)+", re.I)
# Only this much of a line is matched against the pattern above, or quoted in an error.
_MAX_EXCERPT_LENGTH = 80


def select_gradient_files(root: Path, sidecars: list[str]) -> tuple[Path | None, Path | None]:
    """Pick the most specific ``.bval`` and ``.bvec`` from `SidecarFinder.paths_for`."""
    last_by_extension = {split_name(path)[1]: root / path for path in sidecars}
    return last_by_extension.get(".bval"), last_by_extension.get(".bvec")


def read_bvals(path: Path, name: str, n_volumes: int) -> Array:
    """Read b-values in s/mm², shape (n_volumes,), from one row or several.

    Unless each volume has one finite, non-negative value, `InputError` is raised, with `name`.
    """
    candidates = [
        np.array([value for row in rows for value in row]) for rows in _parse_numbers(path, name)
    ]
    b_values = next((each for each in candidates if len(each) == n_volumes), None)
    if b_values is None:
        cause = f"has {len(candidates[0])} b-values for {pluralise(n_volumes, 'volume')}"
        raise invalid_table_error(name, cause)
    if not (np.isfinite(b_values) & (b_values >= 0)).all():
        raise invalid_table_error(name, "has b-values that are negative, NaN or infinite")
    return b_values


def lowest_shell_volumes(path: Path, name: str, n_volumes: int) -> tuple[list[int], float]:
    """Return the zero-based volumes of the lowest shell, normally b=0, and its b-value in s/mm²."""
    b_values = read_bvals(path, name, n_volumes)
    lowest_b = float(b_values.min())
    return np.flatnonzero(b_values <= lowest_b + MAX_UNWEIGHTED_B).tolist(), lowest_b


def read_bvecs(path: Path, name: str, n_volumes: int) -> Array:
    """Read vectors, shape (3, n_volumes), from three rows or columns, or raise `InputError`.

    They are as written, which in BIDS is along the voxel axes in FSL's convention, and may be NaN.
    """
    candidates = _parse_numbers(path, name)
    for rows in candidates:
        row_lengths = {len(row) for row in rows}
        if len(rows) == 3 and row_lengths == {n_volumes}:
            return np.array(rows)
        if len(rows) == n_volumes and row_lengths == {3}:
            return np.array(rows).T
    raise invalid_table_error(name, _describe_wrong_shape(candidates[0], n_volumes))


def _describe_wrong_shape(rows: list[list[float]], n_volumes: int) -> str:
    """Say how the rows of a ``.bvec`` file differ from what the image needs."""
    row_lengths = sorted({len(row) for row in rows})
    if len(rows) == 3 and len(row_lengths) == 1:
        return f"has {row_lengths[0]} vectors for {pluralise(n_volumes, 'volume')}"
    if row_lengths == [3]:
        return f"has {len(rows)} vectors for {pluralise(n_volumes, 'volume')}"
    lengths = " or ".join(str(length) for length in row_lengths[:3])
    found = f"{len(rows)} of {lengths}" if rows else "none"
    return f"must have 3 rows of {n_volumes} numbers, one for each volume, but has {found}"


def format_bvecs(vectors: Array) -> str:
    """Format vectors (3, n_volumes) or b-values (1, n_volumes) as text, losing no digit."""
    # Adding 0.0 turns the -0.0 of a negated axis into 0.0.
    lines = [
        " ".join(np.format_float_positional(value + 0.0, trim="-") for value in row)
        for row in vectors
    ]
    return "\n".join(lines) + "\n"


def invalid_table_error(name: str, cause: str) -> InputError:
    """Make the error for a malformed table. `cause` is like "has 12 vectors for 13 volumes"."""
    return InputError(name, cause, Code.BVEC_INVALID)


def _parse_numbers(path: Path, name: str) -> list[list[list[float]]]:
    """Parse a file into rows of numbers, once for each meaning that its commas can have.

    A comma is tried first as a separator and then as a decimal mark. The caller takes the first
    result that has the right size.
    """
    text = read_text(path, name)
    if text.startswith(_POINTER_FILE_STARTS):
        raise InputError(name, MISSING_CONTENT, Code.CONTENT_MISSING)
    lines = [line.partition("#")[0].translate(_NORMALISE_PUNCTUATION) for line in text.split("\n")]
    lines = [line for line in lines if not _HEADER_LINE.fullmatch(line[:_MAX_EXCERPT_LENGTH])]
    candidates, causes = [], []
    for comma_replacement in (" ", "."):
        rows = [line.replace(",", comma_replacement).split() for line in lines]
        try:
            candidates.append([[_parse_number(word) for word in row] for row in rows if row])
        except ValueError as error:
            causes.append(str(error)[:_MAX_EXCERPT_LENGTH])
    if not candidates:
        raise invalid_table_error(name, f"must hold numbers only ({causes[0]})")
    return candidates


def _parse_number(word: str) -> float:
    """Convert a word to a number, reading the "n/a" of BIDS as NaN."""
    return math.nan if word.lower() in ("n/a", "na") else float(word)
