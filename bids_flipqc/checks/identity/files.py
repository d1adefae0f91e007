"""The file that holds an image's fingerprint."""

import logging
from pathlib import Path

import numpy as np

from bids_flipqc.arrays import Array
from bids_flipqc.bids import names
from bids_flipqc.checks.record import Record
from bids_flipqc.files import atomic_writer

logger = logging.getLogger(__name__)

# The first byte of a fingerprint file. Raise it whenever the method or the bundled model changes.
FINGERPRINT_FORMAT = 1


def write_fingerprint(out_dir: Path, stem: str, fingerprint: Array) -> str:
    """Write an int8 (2, 2, size) fingerprint after its format version. Return the file's name."""
    name = names.fingerprint(stem)
    with atomic_writer(out_dir / name) as stream:
        np.save(stream, np.insert(fingerprint.ravel(), 0, FINGERPRINT_FORMAT))
    return name


def fingerprint_file(record: Record) -> str | None:
    """Return the fingerprint that was written for an image, which may have been deleted since."""
    return next((name for name in record.outputs if name.endswith(names.FINGERPRINT_ENDING)), None)


def read_fingerprint(out_dir: Path, record: Record, size: int) -> Array | None:
    """Read an image's int8 (2, 2, size) fingerprint.

    Return None if it was never made, is damaged, or was deleted before publication.
    """
    name = fingerprint_file(record)
    if name is None:
        return None
    try:
        stored = np.load(out_dir / name)
        if (stored.dtype, stored.shape) != (np.int8, (1 + 4 * size,)):
            raise ValueError("it is not a fingerprint")
        if stored[0] != FINGERPRINT_FORMAT:
            raise ValueError(f"its format version is {stored[0]}")
    except FileNotFoundError:
        return None
    except (OSError, ValueError, EOFError, AttributeError) as error:
        logger.warning("%s: cannot be read (%s), so it is not compared.", name, error)
        return None
    return np.asarray(stored[1:].reshape(2, 2, size))
