"""The user's own files behind a dataset that `flipqc check` has arranged."""

import hashlib
import os
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, field
from functools import cached_property
from pathlib import Path

from bids_flipqc.files import read_json_object, to_json, write_text
from bids_flipqc.text import join_names

_MANIFEST = "code/flipqc_originals.json"


@dataclass(frozen=True)
class Original:
    """The absolute `path` that a corrected copy of a staged file should take.

    A staged file that is no link has the `checksums` of the files that it was made from.
    """

    path: str
    checksums: dict[str, str | None] = field(default_factory=dict)
    is_converted: bool = False

    @property
    def note(self) -> str | None:
        """What else it takes to put a copy in its place."""
        if not self.is_converted:
            return None
        files = join_names([Path(file).name for file in self.checksums], most=len(self.checksums))
        return f"The copy is NIfTI and the original is not, so remove {files} from that folder."


def checksums_of(files: Iterable[Path]) -> dict[str, str | None]:
    """Return the SHA-256 of each file's bytes, or None if it is unreadable, by absolute path."""
    return {str(file.absolute()): _sha256(file) for file in files}


def _sha256(path: Path) -> str | None:
    try:
        if not path.is_file():
            return None
        with path.open("rb") as stream:
            return hashlib.file_digest(stream, "sha256").hexdigest()
    except OSError:
        return None


def write_originals(root: Path, originals: Mapping[str, Original]) -> None:
    """Store the originals, by the staged files' paths in the dataset."""
    write_text(root / _MANIFEST, to_json({file: asdict(each) for file, each in originals.items()}))


class Originals:
    """The originals of a dataset's files. Any other dataset than a staged one has none."""

    def __init__(self, root: Path) -> None:
        self._manifest = root / _MANIFEST
        self._now: dict[str, str | None] = {}

    @cached_property
    def by_file(self) -> dict[str, Original]:
        if not os.path.lexists(self._manifest):
            return {}
        stored = read_json_object(self._manifest, str(self._manifest))
        return {file: Original(**fields) for file, fields in stored.items()}

    def changed(self, file: str) -> str | None:
        """Return the name of a file that has changed since a staged one was made from it."""
        original = self.by_file.get(file)
        for path, before in original.checksums.items() if original else ():
            if path not in self._now:
                self._now[path] = _sha256(Path(path))
            if self._now[path] != before:
                return Path(path).name
        return None
