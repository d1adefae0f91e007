"""A (time, voxel) matrix that is written by rows and read by rows or by columns."""

import io
import os
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from bids_flipqc.arrays import Array

MEMORY_BYTES = 64 * 2**20


class Spool:
    """Kept in memory while it is small, and otherwise in a nameless scratch file."""

    def __init__(self, shape: tuple[int, int], dtype: np.dtype[Any], scratch: Path | None) -> None:
        self.shape, self._dtype = shape, dtype
        self._stream: BinaryIO = io.BytesIO()
        if shape[0] * shape[1] * dtype.itemsize > MEMORY_BYTES:
            try:
                self._stream = tempfile.TemporaryFile(dir=scratch)  # noqa: SIM115
            except OSError:
                # With nowhere to write, using more memory beats failing.
                self._stream = io.BytesIO()

    def close(self) -> None:
        self._stream.close()

    def append(self, row: Array) -> None:
        self._stream.seek(0, os.SEEK_END)
        self._stream.write(row.astype(self._dtype, copy=False).tobytes())

    def block(self, rows: range, columns: range | None = None) -> Array:
        columns = columns or range(self.shape[1])
        block = np.empty((len(rows), len(columns)), self._dtype)
        for index, row in enumerate(rows):
            self._stream.seek((row * self.shape[1] + columns.start) * self._dtype.itemsize)
            self._stream.readinto(block[index])  # type: ignore[attr-defined]
        return block

    def rows(self) -> Iterator[Array]:
        for row in range(self.shape[0]):
            yield self.block(range(row, row + 1))[0]

    def column_chunks(self, width: int) -> Iterator[Array]:
        """Whole time courses, as (voxel, time), `width` voxels at a time."""
        for first in range(0, self.shape[1], width):
            columns = range(first, min(first + width, self.shape[1]))
            yield np.ascontiguousarray(self.block(range(self.shape[0]), columns).T)
