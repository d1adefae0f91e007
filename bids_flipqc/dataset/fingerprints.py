"""Telling whether a file still has the content from which a result was made."""

import hashlib
import os
from dataclasses import dataclass
from pathlib import Path

from bids_flipqc.dataset.listing import is_image
from bids_flipqc.files import read_text
from bids_flipqc.findings import InputError


@dataclass(frozen=True)
class Fingerprint:
    """`sha256` decides; it is None for a file that could not be read.

    `stamp` only spares reading a file that the file system vouches for. `annex_key` names
    the content of a git-annex link, and stands in when the content has not been fetched.
    """

    sha256: str | None
    stamp: str | None = None
    annex_key: str | None = None


class Fingerprints:
    """The files under a root as they are now. Each is read once at most."""

    def __init__(self, root: Path) -> None:
        self.root = root
        self._known: dict[str, Fingerprint] = {}

    def of(self, name: str) -> Fingerprint:
        if name not in self._known:
            path = self.root / name
            # The stamp is taken first, so that a change during the reading shows later.
            stamp = _stamp(path)
            digest = _digest(path)
            self._known[name] = Fingerprint(digest, stamp if digest else None, _annex_key(path))
        return self._known[name]

    def unchanged(self, name: str, before: Fingerprint) -> bool:
        if before.stamp is not None and before.stamp == _stamp(self.root / name):
            return True
        now = self.of(name)
        if now.sha256 is None and now.annex_key is not None:
            return now.annex_key == before.annex_key
        return now.sha256 == before.sha256


def _stamp(path: Path) -> str | None:
    try:
        status = path.stat()
    except OSError:
        return None
    # Unlike the time of modification, the time of the last change cannot be set back.
    return f"{status.st_size}:{status.st_mtime_ns}:{status.st_ctime_ns}:{status.st_ino}"


def _digest(path: Path) -> str | None:
    try:
        if not is_image(path.name):
            # git may change a text file's line ends when it clones.
            return hashlib.sha256(read_text(path).encode(errors="replace")).hexdigest()
        if not path.is_file():
            return None
        with path.open("rb") as stream:
            return hashlib.file_digest(stream, "sha256").hexdigest()
    except (OSError, InputError):
        return None


def _annex_key(path: Path) -> str | None:
    try:
        target = os.fspath(path.readlink())
    except OSError:
        return None
    return target.rpartition("/")[2] if "annex/objects/" in target else None
