"""Checksums that tell whether an input has changed since a result was computed from it.

In a DataLad, git-annex or Git LFS dataset, a file's content may be absent. The link or pointer file
that stands in for it names the content, and is compared instead.
"""

import hashlib
import os
import re
from dataclasses import dataclass
from pathlib import Path

from bids_flipqc.bids.index import is_image
from bids_flipqc.files import read_text
from bids_flipqc.findings import InputError

# Git LFS limits its pointer files to this size, and those of git-annex are smaller.
_MAX_POINTER_BYTES = 1024
_POINTER_STARTS = (b"/annex/objects/", b"version https://git-lfs")
_SHA256_IN_LFS_POINTER = re.compile(
    rb"\Aversion https://git-lfs.*?\noid sha256:([0-9a-f]{64})", re.DOTALL
)
_SHA256_IN_ANNEX_KEY = re.compile(r"SHA256E?-.*?--([0-9a-f]{64})")


@dataclass(frozen=True)
class Checksum:
    """What identifies the content of one file, as stored in a result.

    `sha256` is of an image's bytes or a text file's decoded text, and None if the file was
    unreadable or changed during the read. While `stamp` (size, times and inode) stays the same, the
    file is not hashed again. `annex_key` identifies even content that has not been fetched.
    """

    sha256: str | None
    stamp: str | None = None
    annex_key: str | None = None


class Checksums:
    """The current checksums of files, named absolutely or from `root`. Each is hashed at most once.

    A caller that reads a whole image anyway can save a second read: it calls `begin_read` first,
    hashes the bytes as it reads them, and passes the hash to `finish_read`.
    """

    def __init__(self, root: Path) -> None:
        self.root = root
        self._checksums: dict[str, Checksum] = {}
        self._stamps_before_read: dict[str, str | None] = {}

    def of(self, name: str) -> Checksum:
        """Return a file's checksum, hashing the file if that has not been done yet."""
        if self.begin_read(name):
            path = self.root / name
            self.finish_read(name, None if _read_pointer(path) else _digest(path))
        return self._checksums[name]

    def begin_read(self, name: str) -> bool:
        """Note a file's state before it is read, and return whether its hash is still needed."""
        if name in self._checksums:
            return False
        self._stamps_before_read.setdefault(name, self.stamp(name))
        return True

    def finish_read(self, name: str, sha256: str | None) -> None:
        """Record a file's hash (None if unreadable), unless it has changed since `begin_read`."""
        if name in self._checksums:
            return
        stamp = self._stamps_before_read.pop(name)
        annex_key = _annex_key(self.root / name)
        if sha256 and stamp == self.stamp(name):
            self._checksums[name] = Checksum(sha256, stamp, annex_key)
        else:
            self._checksums[name] = Checksum(None, None, annex_key)

    def has_content(self, name: str) -> bool:
        """Return False for a missing file, a broken link or a pointer file."""
        path = self.root / name
        # Unlike Path.is_file, this does not raise when permission is denied.
        return os.path.isfile(path) and not _read_pointer(path)  # noqa: PTH113

    def unchanged(self, name: str, before: Checksum) -> bool:
        """Return whether a file still has the content that it had when a checksum was stored.

        Absent content is unchanged if its link or pointer still names it. So is a file that was
        unreadable before and still is.
        """
        if before.stamp is not None and before.stamp == self.stamp(name):
            return True
        now = self.of(name)
        if now.sha256 is not None:
            return now.sha256 == before.sha256
        same_annex_key = now.annex_key is not None and now.annex_key == before.annex_key
        if pointer_sha256 := _sha256_in_pointer(self.root / name, now.annex_key):
            # A pointer holds the hash of the bytes. That of a text file's decoded text is the same
            # if the file is plain UTF-8, as most are.
            return same_annex_key or before.sha256 in (pointer_sha256, None)
        if now.annex_key is not None:
            return same_annex_key
        return before.sha256 is None

    def stamp(self, name: str) -> str | None:
        """Return a file's current `Checksum.stamp`, or None if the file is inaccessible."""
        try:
            # pathlib is slower, and the group level calls this for every input.
            status = os.stat(os.path.join(self.root, name))  # noqa: PTH116, PTH118
        except OSError:
            return None
        # The change time is included because, unlike the modification time, it cannot be set back.
        return f"{status.st_size}:{status.st_mtime_ns}:{status.st_ctime_ns}:{status.st_ino}"


def _digest(path: Path) -> str | None:
    """Return the SHA-256 of an image's bytes or a text file's text, or None if it is unreadable."""
    try:
        if not is_image(path.name):
            # The decoded text is hashed, because git may change the line endings when it clones.
            return hashlib.sha256(read_text(path).encode(errors="replace")).hexdigest()
        if not path.is_file():
            return None
        with path.open("rb") as stream:
            return hashlib.file_digest(stream, "sha256").hexdigest()
    except (OSError, InputError):
        return None


def _read_pointer(path: Path) -> bytes:
    """Return the content of a Git LFS or git-annex pointer file, or no bytes for any other file."""
    try:
        if not path.is_file() or path.stat().st_size > _MAX_POINTER_BYTES:
            return b""
        content = path.read_bytes()
    except OSError:
        return b""
    return content if content.startswith(_POINTER_STARTS) else b""


def _annex_key(path: Path) -> str | None:
    """Return the git-annex key in a locked file's link or an unlocked file's pointer, if any."""
    try:
        target = os.fspath(path.readlink())
    except OSError:
        target = os.fsdecode(_read_pointer(path)).strip()
    return target.rpartition("/")[2] if "annex/objects/" in target else None


def _sha256_in_pointer(path: Path, annex_key: str | None) -> str | None:
    """Return the SHA-256 that a Git LFS pointer or a git-annex key states for absent content."""
    if in_lfs_pointer := _SHA256_IN_LFS_POINTER.search(_read_pointer(path)):
        return in_lfs_pointer[1].decode()
    in_annex_key = _SHA256_IN_ANNEX_KEY.match(annex_key or "")
    return in_annex_key[1] if in_annex_key else None
