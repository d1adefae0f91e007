"""A (time, voxel) matrix that is written by rows and read by rows or by columns."""

import io
import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from bids_flipqc.arrays import Array

MEMORY_BYTES = 64 * 2**20
# A spool may take this share of the free space: other spools and other jobs need room too.
_ROOM_SHARE = 0.25
# A file on a tmpfs is memory, and counts against a container's or a SLURM job's limit.
_IN_MEMORY_BYTES = 2**30
MOUNTS = Path("/proc/self/mounts")


def has_room(scratch: Path | None, size_bytes: int) -> bool:
    """Whether a scratch file of this size can be written, with plenty to spare."""
    try:
        folder = Path(scratch or tempfile.gettempdir()).resolve()
        with tempfile.TemporaryFile(dir=folder):
            free = shutil.disk_usage(folder).free
    except OSError:
        return False
    too_large = size_bytes > _IN_MEMORY_BYTES and _is_in_memory(folder)
    return size_bytes < _ROOM_SHARE * free and not too_large


def _is_in_memory(folder: Path) -> bool:
    try:
        kinds = dict(line.split()[1:3] for line in MOUNTS.read_text(errors="replace").splitlines())
    except OSError:
        return False
    mounted = (kinds[str(each)] for each in (folder, *folder.parents) if str(each) in kinds)
    return next(mounted, None) in ("tmpfs", "ramfs")


class Spool:
    """Kept in memory while it is small, and otherwise in a nameless scratch file."""

    def __init__(self, shape: tuple[int, int], dtype: np.dtype[Any], scratch: Path | None) -> None:
        self.shape, self._dtype, self.filled = shape, dtype, 0
        self._stream: BinaryIO = io.BytesIO()
        if shape[0] * shape[1] * dtype.itemsize > MEMORY_BYTES:
            try:
                self._stream = tempfile.TemporaryFile(dir=scratch)  # noqa: SIM115
            except OSError:
                # With nowhere to write, using more memory beats failing.
                self._stream = io.BytesIO()

    def close(self) -> None:
        # What a full disk would not take is no longer wanted.
        with suppress(OSError):
            self._stream.close()

    def append(self, row: Array) -> None:
        self._stream.seek(0, os.SEEK_END)
        self._stream.write(np.ascontiguousarray(row, self._dtype).data)
        self._stream.flush()
        self.filled += 1

    def block(self, rows: range, columns: range | None = None) -> Array:
        columns = columns or range(self.shape[1])
        block = np.empty((len(rows), len(columns)), self._dtype)
        for index, row in enumerate(rows):
            self._stream.seek((row * self.shape[1] + columns.start) * self._dtype.itemsize)
            self._stream.readinto(block[index])  # type: ignore[attr-defined]
        return block

    def row(self, index: int) -> Array:
        return self.block(range(index, index + 1)).reshape(-1)

    def rows(self) -> Iterator[Array]:
        return map(self.row, range(self.shape[0]))

    def column_chunks(self, width: int) -> Iterator[Array]:
        """Whole time courses, as (voxel, time), `width` voxels at a time."""
        for first in range(0, self.shape[1], width):
            columns = range(first, min(first + width, self.shape[1]))
            yield self.block(range(self.shape[0]), columns).T
