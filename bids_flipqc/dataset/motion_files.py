"""Motion parameters as other packages write them."""

from pathlib import Path

import numpy as np

from bids_flipqc.arrays import Array
from bids_flipqc.files import read_text
from bids_flipqc.findings import InputError
from bids_flipqc.tables import read_table
from bids_flipqc.temporal.motion_formats import AFNI, FSL, LAYOUTS, SPM, MotionTable, why_impossible
from bids_flipqc.temporal.result import MOTION_COLUMNS

_BY_EXTENSION = {".par": FSL, ".txt": SPM, ".tsv": SPM, ".1d": AFNI}
_FORMATS = "FSL's .par, SPM's rp_*.txt, AFNI's .1D or -dfile, or a confounds .tsv"
# 3dvolreg's -dfile has the volume's number, the six parameters, and two residuals.
_DFILE_COLUMNS = 9


def read_motion(path: Path, n_volumes: int) -> Array:
    """(volume, 6) as the file's name says: shifts in mm along x, y and z, then turns in radians."""
    table = read_motion_table(path, n_volumes)
    parameters = table.stated.read(table.numbers)
    if cause := why_impossible(parameters):
        raise InputError(str(path), f"has {cause}. Its extension must match its format: {_FORMATS}")
    return parameters


def read_motion_table(path: Path, n_volumes: int) -> MotionTable:
    """A row is NaN where a confounds table has no motion, as for a volume of noise."""
    name, extension = str(path), path.suffix.lower()
    stated = _BY_EXTENSION.get(extension)
    if extension == ".tsv":
        table = read_table(path, name, MOTION_COLUMNS)
        rows = [(n, [row[c].replace(",", ".") for c in MOTION_COLUMNS]) for n, row in table]
    else:
        lines = enumerate(read_text(path).split("\n"), 1)
        rows = [(line, words) for line, text in lines if (words := _words(text))]
        if rows and all(_is_dfile_row(words, place) for place, (_, words) in enumerate(rows)):
            stated, rows = AFNI, [(line, words[1:7]) for line, words in rows]
    if stated is None:
        raise InputError(name, f"is not a known motion file: give {_FORMATS}")
    numbers = np.array([_numbers(words, name, line) for line, words in rows])
    if len(numbers) != n_volumes:
        raise InputError(name, f"has {len(numbers)} rows, but the run has {n_volumes} volumes")
    if np.isnan(numbers).all():
        raise InputError(name, "holds no motion: every row is n/a")
    if all(why_impossible(layout.read(numbers)) for layout in LAYOUTS):
        cause = why_impossible(stated.read(numbers))
        raise InputError(name, f"has {cause}, and fits none of these formats: {_FORMATS}")
    return MotionTable(path.name, numbers, stated)


def _is_dfile_row(words: list[str], place: int) -> bool:
    try:
        return len(words) == _DFILE_COLUMNS and float(words[0]) == place
    except ValueError:
        return False


def _words(line: str) -> list[str]:
    text = line.partition("#")[0].replace('"', " ").replace(";", " ")
    # A whole row of words with commas in them has decimal commas; otherwise commas separate.
    words = text.split()
    decimal = len(words) in (6, _DFILE_COLUMNS) and not any(word.endswith(",") for word in words)
    return text.replace(",", "." if decimal else " ").split()


def _numbers(words: list[str], name: str, line: int) -> list[float]:
    if len(words) != 6:
        raise InputError(name, f"line {line} has {len(words)} columns, not 6")
    if set(words) == {"n/a"}:
        return [np.nan] * 6
    try:
        numbers = [float(word.replace("\u2212", "-")) for word in words]
    except ValueError:
        raise InputError(name, f"line {line} holds something that is not a number") from None
    if not np.isfinite(numbers).all():
        raise InputError(name, f"line {line} holds NaN or infinity")
    return numbers
