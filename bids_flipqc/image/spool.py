"""Keep data that is read more than once: in memory if it is small, or else in a temporary file."""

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

# A spool up to this size stays in memory, and a larger one goes to a temporary file.
MEMORY_BYTES = 64 * 2**20
MOUNTS = Path("/proc/self/mounts")
# One spool may take this fraction of the free disk space, since other jobs need space too.
_MAX_FREE_SPACE_FRACTION = 0.25
# A file on a tmpfs is held in memory, and counts against a container's or a SLURM job's limit.
_MAX_TMPFS_BYTES = 2**30


class Spool:
    """A (volume, voxel) matrix that is written row by row and read by rows or by columns.

    It is kept in memory if it is small, and otherwise in an unnamed file in `scratch`, or in the
    system's temporary folder if that is None. `filled` counts the rows that have been written.
    """

    def __init__(self, shape: tuple[int, int], dtype: np.dtype[Any], scratch: Path | None) -> None:
        self.shape = shape
        self.filled = 0
        self._dtype = dtype
        self._stream: BinaryIO = io.BytesIO()
        if shape[0] * shape[1] * dtype.itemsize > MEMORY_BYTES:
            # If the folder is not writable, using more memory is better than failing.
            with suppress(OSError):
                self._stream = tempfile.TemporaryFile(dir=scratch)  # noqa: SIM115

    def close(self) -> None:
        """Release the memory or the temporary file."""
        # Closing flushes, which fails on a full disk, but the data are no longer needed.
        with suppress(OSError):
            self._stream.close()

    def append(self, row: Array) -> None:
        """Write the next row (n_voxels,), or raise `OSError` if the disk is full."""
        self._stream.seek(0, os.SEEK_END)
        self._stream.write(np.ascontiguousarray(row, self._dtype).data)
        self._stream.flush()
        self.filled += 1

    def block(self, rows: range, columns: range | None = None) -> Array:
        """Read a submatrix (rows, columns). The columns, by default all, must be consecutive."""
        if columns is None:
            columns = range(self.shape[1])
        block = np.empty((len(rows), len(columns)), self._dtype)
        for index, row in enumerate(rows):
            self._stream.seek((row * self.shape[1] + columns.start) * self._dtype.itemsize)
            self._stream.readinto(block[index])  # type: ignore[attr-defined]
        return block

    def row(self, index: int) -> Array:
        """Return the voxels of one volume, with shape (n_voxels,)."""
        return self.block(range(index, index + 1)).reshape(-1)

    def rows(self) -> Iterator[Array]:
        """Iterate over the volumes, each with shape (n_voxels,)."""
        return map(self.row, range(self.shape[0]))

    def column_chunks(self, width: int) -> Iterator[Array]:
        """Iterate over the voxels' complete time series, in chunks (up to `width`, n_volumes)."""
        n_volumes, n_voxels = self.shape
        for first in range(0, n_voxels, width):
            columns = range(first, min(first + width, n_voxels))
            yield self.block(range(n_volumes), columns).T


def has_room(scratch: Path | None, size_bytes: int) -> bool:
    """Return whether a temporary file can be written with plenty of space to spare."""
    try:
        folder = Path(scratch or tempfile.gettempdir()).resolve()
        # Creating a file proves that the folder is writable.
        with tempfile.TemporaryFile(dir=folder):
            free_bytes = shutil.disk_usage(folder).free
    except OSError:
        return False
    if size_bytes > _MAX_TMPFS_BYTES and _is_on_tmpfs(folder):
        return False
    return size_bytes < _MAX_FREE_SPACE_FRACTION * free_bytes


def _is_on_tmpfs(folder: Path) -> bool:
    """Return whether a folder is on a Linux file system that is held in memory."""
    try:
        lines = MOUNTS.read_text(errors="replace").splitlines()
    except OSError:
        return False
    type_by_mount_point = dict(line.split()[1:3] for line in lines)
    for ancestor in (folder, *folder.parents):
        if str(ancestor) in type_by_mount_point:
            return type_by_mount_point[str(ancestor)] in ("tmpfs", "ramfs")
    return False
