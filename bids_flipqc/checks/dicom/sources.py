"""Find the files in folders and archives, and open them again later. Nothing is unpacked."""

import bz2
import gzip
import io
import lzma
import os
import stat
import tarfile
import zipfile
from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any, BinaryIO, NamedTuple

from bids_flipqc.catalogue import Code
from bids_flipqc.checks.dicom.result import DAMAGED, FOREIGN, OVER_LIMIT
from bids_flipqc.findings import InputError

# An archive's member is read into memory, be it a DICOM file or another archive.
MAX_MEMBER_BYTES = 2**30
MAX_NESTING = 3
# An archive may expand to this many times its size, and always to the second limit. DICOMs shrink
# by a factor of 2 to 30, and a run of zeros by over 1,000.
MAX_EXPANSION, _FREE_EXPANSION_BYTES = 200, 2**28

_HEAD_BYTES, _SMALL_FILE_BYTES = 512, 2**18
_DECOMPRESSORS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zX": lzma.open}


class Location(NamedTuple):
    """A file, and for each archive on the way into it, the key of a member.

    Paths are bytes, which the index can store even if they are not UTF-8.
    """

    path: bytes
    members: tuple[tuple[int, int], ...] = ()


class FileStatus(NamedTuple):
    """What tells whether a file has changed. The size is -1 if it cannot be read."""

    path: bytes
    size: int
    modified_ns: int


def require_readable(roots: Iterable[Path]) -> None:
    """Raise `InputError` unless each path is a folder or a file that can be read."""
    for root in roots:
        if not os.path.exists(root):  # noqa: PTH110
            raise InputError(str(root), "no such file or folder", Code.FILE_MISSING)
        if not os.access(root, os.R_OK):
            raise InputError(str(root), "cannot be read (Permission denied)")


def list_files(roots: Iterable[Path], skip: Collection[Path] = ()) -> list[FileStatus]:
    """List the files in some folders, following links but entering no folder twice."""
    seen = {os.path.realpath(bytes(folder)) for folder in skip}
    files, pending = set(), [os.path.realpath(bytes(root)) for root in roots]
    seen.difference_update(pending)
    while pending:
        path = pending.pop()
        try:
            status = os.stat(path)  # noqa: PTH116
            if stat.S_ISREG(status.st_mode):
                files.add(FileStatus(path, status.st_size, status.st_mtime_ns))
            elif stat.S_ISDIR(status.st_mode) and (real := os.path.realpath(path)) not in seen:
                seen.add(real)
                with os.scandir(real) as entries:
                    pending += [entry.path for entry in entries if entry.name != b".git"]
        except OSError:
            files.add(FileStatus(path, -1, 0))
    return sorted(files)


def is_dicom(head: bytes) -> bool:
    """Return whether a file starts as DICOM does, with a preamble or with a first element."""
    return head[128:132] == b"DICM" or (head[:2] in (b"\x02\0", b"\x08\0") and head[3:4] == b"\0")


def _is_archive(head: bytes) -> bool:
    return head.startswith((b"PK\x03\x04", *_DECOMPRESSORS)) or _is_tar(head)


def _is_tar(head: bytes) -> bool:
    """Test the checksum of a header, since the V7 format has no magic number."""
    try:
        tarfile.TarInfo.frombuf(head, "latin-1", "strict")
    except tarfile.HeaderError:
        return False
    return True


def _open_file(path: bytes) -> BinaryIO:
    """Open a file, and read it at once if it is small, since parsing a header seeks often."""
    stream = open(path, "rb")  # noqa: PTH123, SIM115
    if os.fstat(stream.fileno()).st_size > _SMALL_FILE_BYTES:
        return stream
    with stream:
        return io.BytesIO(stream.read())


def _peek(stream: BinaryIO) -> bytes:
    head = stream.read(_HEAD_BYTES)
    stream.seek(0)
    return head


class _Archive:
    """A zip or tar file, or a single compressed file. A member's key is (position, size)."""

    def __init__(self, stream: BinaryIO) -> None:
        head = _peek(stream)
        if _is_tar(head):
            # It starts with its first member's name, which may resemble any magic number.
            head = b""
        self._zip = zipfile.ZipFile(stream) if head.startswith(b"PK") else None
        for magic, decompress in _DECOMPRESSORS.items():
            if head.startswith(magic):
                stream = decompress(stream)
        self._stream = stream

    def keys(self) -> Iterator[tuple[int, int]]:
        if self._zip:
            members = enumerate(self._zip.infolist())
            yield from ((index, each.file_size) for index, each in members if not each.is_dir())
        elif _is_tar(_peek(self._stream)):
            with tarfile.open(fileobj=self._stream, mode="r:") as tar:
                yield from ((each.offset_data, each.size) for each in tar if each.isreg())
        else:
            yield 0, -1

    def read(self, key: tuple[int, int], limit: int = MAX_MEMBER_BYTES) -> bytes:
        """Return a member, or only its head if it is foreign. Stop one byte after `limit`."""
        position, size = key
        size = limit + 1 if size < 0 else min(size, limit + 1)
        with ExitStack() as stack:
            stream: IO[bytes]
            if self._zip:
                stream = stack.enter_context(self._zip.open(self._zip.infolist()[position]))
            else:
                stream = self._stream
                stream.seek(position)
            head = stream.read(min(size, _HEAD_BYTES))
            if not (is_dicom(head) or _is_archive(head)):
                return head
            return head + stream.read(size - len(head))


class Walker:
    """Opens each DICOM file in turn, and counts in `skipped` the other files, by cause."""

    def __init__(self) -> None:
        self.skipped: Counter[str] = Counter()
        self._allowance = 0

    def walk(self, files: Iterable[FileStatus]) -> Iterator[tuple[Location, BinaryIO]]:
        """Yield each DICOM file as a stream, which is valid until the next is asked for."""
        for file in files:
            self._allowance = max(MAX_EXPANSION * file.size, _FREE_EXPANSION_BYTES)
            with self._counting_damage(), _open_file(file.path) as stream:
                yield from self._visit(Location(file.path), stream)

    @contextmanager
    def _counting_damage(self) -> Iterator[None]:
        # Each archive format and decompressor has errors of its own.
        try:
            yield
        except Exception:
            self.skipped[DAMAGED] += 1

    def _visit(self, location: Location, stream: BinaryIO) -> Iterator[tuple[Location, BinaryIO]]:
        head = _peek(stream)
        if is_dicom(head) and not _is_tar(head):
            yield location, stream
        elif not _is_archive(head):
            self.skipped[FOREIGN] += 1
        elif len(location.members) == MAX_NESTING:
            self.skipped[OVER_LIMIT] += 1
        else:
            yield from self._visit_members(location, _Archive(stream))

    def _visit_members(
        self, location: Location, archive: _Archive
    ) -> Iterator[tuple[Location, BinaryIO]]:
        for key in archive.keys():  # noqa: SIM118
            limit, size = min(self._allowance, MAX_MEMBER_BYTES), key[1]
            with self._counting_damage():
                content = archive.read(key, limit) if size <= limit else b""
                size = max(size, len(content))
                if size > limit:
                    self.skipped[OVER_LIMIT] += 1
                else:
                    member = Location(location.path, (*location.members, key))
                    yield from self._visit(member, io.BytesIO(content))
            self._allowance -= size + _HEAD_BYTES
            if self._allowance < 0:
                return


class Opener(ExitStack):
    """Opens files by location. It keeps the last archives open, so ask in the order of location."""

    def __init__(self) -> None:
        super().__init__()
        self._archives: dict[Location, _Archive] = {}

    def open(self, location: Location) -> BinaryIO:
        """Return a stream, which the caller closes."""
        if not location.members:
            return _open_file(location.path)
        parent = Location(location.path, location.members[:-1])
        if parent not in self._archives:
            if not parent.members:
                self.close()
                self._archives.clear()
            stream = self.open(parent) if parent.members else self.enter_context(self.open(parent))
            self._archives = {
                outer: archive
                for outer, archive in self._archives.items()
                if len(outer.members) < len(parent.members)
            }
            self._archives[parent] = _Archive(stream)
        return io.BytesIO(self._archives[parent].read(location.members[-1]))
