"""Fingerprints on disk. Each can identify a person, so it has a file to itself."""

import logging
from pathlib import Path

import numpy as np

from bids_flipqc.arrays import Array
from bids_flipqc.dataset import names
from bids_flipqc.dataset.records import Record
from bids_flipqc.files import atomic_writer

logger = logging.getLogger(__name__)

# The first byte of each. A fingerprint made another way, or on another model, needs a new one.
FORMAT_VERSION = 1


def write_fingerprint(out: Path, stem: str, fingerprint: Array) -> str:
    """Returns the file's name."""
    name = names.fingerprint(stem)
    with atomic_writer(out / name) as stream:
        np.save(stream, np.insert(fingerprint.ravel(), 0, FORMAT_VERSION))
    return name


def read_fingerprint(out: Path, record: Record, size: int) -> Array | None:
    """(2, 2, size). None if it was never made, or was deleted so as not to be published."""
    for name in (name for name in record.outputs if name.endswith(names.FINGERPRINT_ENDING)):
        try:
            stored = np.load(out / name)
            if (stored.dtype, stored.shape) != (np.int8, (1 + 4 * size,)):
                raise ValueError("it is no fingerprint")
            if stored[0] != FORMAT_VERSION:
                raise ValueError(f"its format version is {stored[0]}")
        except FileNotFoundError:
            return None
        except (OSError, ValueError, EOFError, AttributeError) as error:
            logger.warning("%s: cannot be read (%s), so it is not compared.", name, error)
            return None
        return np.asarray(stored[1:].reshape(2, 2, size))
    return None
