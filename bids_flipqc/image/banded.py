"""Products with resampling matrices, which are zero but for a narrow band."""

import numpy as np

from bids_flipqc.arrays import Array

# By axis. Fewer rows waste less work on zeros, but along the last BLAS needs more to gain speed.
_BLOCK_ROWS = (6, 6, 24)


class Banded:
    """A (new, old) matrix for one axis, in blocks of rows that each keep the columns they need."""

    def __init__(self, matrix: Array, axis: int) -> None:
        self._length, self._axis, self._blocks = len(matrix), axis, []
        for first in range(0, len(matrix), _BLOCK_ROWS[axis]):
            rows = slice(first, first + _BLOCK_ROWS[axis])
            used = np.count_nonzero(matrix[rows], axis=0) > 0
            columns = slice(int(used.argmax()), len(used) - int(used[::-1].argmax()))
            self._blocks.append((rows, columns, np.ascontiguousarray(matrix[rows, columns])))

    def __call__(self, data: Array) -> Array:
        """The product with an array (a, b, c), in float32."""
        data, axis = np.ascontiguousarray(data, np.float32), self._axis
        result = np.empty((*data.shape[:axis], self._length, *data.shape[axis + 1 :]), np.float32)
        shapes = [
            (-1, each.shape[2]) if axis == 2 else each.shape if axis else (1, len(each), -1)
            for each in (data, result)
        ]
        old, new = data.reshape(shapes[0]), result.reshape(shapes[1])
        for rows, columns, block in self._blocks:
            factors = (old[:, columns], block.T) if axis == 2 else (block, old[:, columns])
            np.matmul(*factors, out=new[:, rows])
        return result
