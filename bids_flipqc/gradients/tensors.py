"""Tensors without their trace, as five numbers that a turn of the axes mixes but does not scale."""

import numpy as np

from bids_flipqc.arrays import Array

_BASIS = np.array(
    [
        [[1, 0, 0], [0, -1, 0], [0, 0, 0]],
        [[1, 0, 0], [0, 1, 0], [0, 0, -2]],
        [[0, 1, 0], [1, 0, 0], [0, 0, 0]],
        [[0, 0, 1], [0, 0, 0], [1, 0, 0]],
        [[0, 0, 0], [0, 0, 1], [0, 1, 0]],
    ]
) / np.sqrt([2, 6, 2, 2, 2]).reshape(5, 1, 1)


def along(vectors: Array) -> Array:
    """(n, 5): the tensor of each of the vectors (n, 3), whose length and sign do not matter."""
    units = vectors / np.linalg.norm(vectors, axis=1, keepdims=True)
    return np.asarray(np.einsum("aij,ni,nj->na", _BASIS, units, units))


def turned(matrix: Array) -> Array:
    """(5, 5): what an orthogonal 3 x 3 matrix does to tensors."""
    return np.asarray(np.einsum("aij,bij->ab", _BASIS, matrix @ _BASIS @ matrix.T))


def principal_directions(tensors: Array) -> Array:
    """(..., 3): the unit vector along which each of the tensors (..., 5) is largest."""
    return np.asarray(np.linalg.eigh(np.tensordot(tensors, _BASIS, axes=1))[1][..., -1])
