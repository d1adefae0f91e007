"""Motion parameters as other packages write them."""

from pathlib import Path

import numpy as np

from bids_flipqc.arrays import Array
from bids_flipqc.files import read_text
from bids_flipqc.findings import InputError
from bids_flipqc.tables import read_table
from bids_flipqc.temporal.result import MOTION_COLUMNS

_DEGREE = np.pi / 180
# For trans_x ... rot_z: the file's column, and its factor. AFNI gives the moves that undo the
# motion, as roll, pitch, yaw, dS, dL, dP.
_LAYOUTS = {
    ".par": ((3, 4, 5, 0, 1, 2), (1.0,) * 6),
    ".txt": ((0, 1, 2, 3, 4, 5), (1.0,) * 6),
    ".tsv": ((0, 1, 2, 3, 4, 5), (1.0,) * 6),
    ".1d": ((4, 5, 3, 1, 2, 0), (1, 1, -1, _DEGREE, _DEGREE, -_DEGREE)),
}
_FORMATS = "FSL's .par, SPM's rp_*.txt, AFNI's .1D or a confounds .tsv"
_MAX_SHIFT_MM, _MAX_TURN_RADIANS = 1000.0, 1.0


def read_motion(path: Path, n_volumes: int) -> Array:
    """(volume, 6): shifts in mm along x, y and z, then turns in radians about them."""
    name, extension = str(path), path.suffix.lower()
    if extension not in _LAYOUTS:
        raise InputError(name, f"is not a known motion file: give {_FORMATS}")
    if extension == ".tsv":
        table = read_table(path, name, MOTION_COLUMNS)
        rows = [(n, [row[c].replace(",", ".") for c in MOTION_COLUMNS]) for n, row in table]
    else:
        lines = enumerate(read_text(path).split("\n"), 1)
        rows = [(line, words) for line, text in lines if (words := _words(text))]
    values = [_numbers(words, name, line) for line, words in rows]
    if len(values) != n_volumes:
        raise InputError(name, f"has {len(values)} rows, but the run has {n_volumes} volumes")
    columns, factors = _LAYOUTS[extension]
    parameters = np.array(values)[:, columns] * factors
    if np.abs(parameters[:, :3]).max() > _MAX_SHIFT_MM:
        raise InputError(name, "has shifts of over a metre")
    if np.abs(parameters[:, 3:]).max() > _MAX_TURN_RADIANS:
        cause = f"has turns of over a radian. Its extension must match its format: {_FORMATS}"
        raise InputError(name, cause)
    return np.asarray(parameters)


def _words(line: str) -> list[str]:
    text = line.partition("#")[0].replace('"', " ").replace(";", " ")
    # Six words with commas in them are decimal commas; otherwise commas separate.
    decimal = len(text.split()) == 6 and not any(word.endswith(",") for word in text.split())
    return text.replace(",", "." if decimal else " ").split()


def _numbers(words: list[str], name: str, line: int) -> list[float]:
    if len(words) != 6:
        raise InputError(name, f"line {line} has {len(words)} columns, not 6")
    try:
        numbers = [float(word.replace("\u2212", "-")) for word in words]
    except ValueError:
        raise InputError(name, f"line {line} holds something that is not a number") from None
    if not np.isfinite(numbers).all():
        raise InputError(name, f"line {line} holds NaN or infinity")
    return numbers
