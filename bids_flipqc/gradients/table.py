"""A gradient table, the 24 ways to change its axes, and the frame that its rows are in."""

import itertools
from dataclasses import dataclass

import numpy as np

from bids_flipqc.arrays import Array

# Scanners report b = 5 or so for their unweighted volumes.
MAX_UNWEIGHTED_B = 50.0

# A table and its negation mean the same, so no change needs two minus signs.
CHANGES = tuple(
    ",".join("-" * (place == negated) + axis for place, axis in enumerate(order))
    for order in itertools.permutations("xyz")
    for negated in (None, 0, 1, 2)
)


@dataclass(frozen=True)
class Table:
    """`b_values` is (volume,). `vectors` is (3, volume), as in a `.bvec` file."""

    b_values: Array
    vectors: Array

    @property
    def directed(self) -> Array:
        """Which volumes are weighted along one direction.

        The trace volumes that scanners add have a vector of zeros, or one number thrice that is
        too large for a direction.
        """
        size = np.abs(self.vectors)
        marked = (np.ptp(size, axis=0) == 0) & (size[0] > 0.99)
        return np.asarray((self.b_values > MAX_UNWEIGHTED_B) & (size.max(axis=0) > 1e-6) & ~marked)


def change_matrix(change: str) -> Array:
    """The 3 x 3 matrix from stored vectors to changed ones."""
    parts = change.split(",")
    return np.array([np.eye(3)["xyz".index(p[-1])] * (-1 if "-" in p else 1) for p in parts])


def table_to_world(affine: Array) -> Array:
    """The 3 x 3 matrix from a table's vectors to RAS directions.

    In BIDS, as in FSL, the rows follow the voxel axes, except that the first is negated when the
    affine's determinant is positive.
    """
    axes = affine[:3, :3] / np.linalg.norm(affine[:3, :3], axis=0)
    return np.asarray(axes * [-1 if np.linalg.det(axes) > 0 else 1, 1, 1])
