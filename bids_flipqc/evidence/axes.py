"""The 48 axis changes: the signed permutations of the world axes x, y and z."""

from functools import cache
from itertools import permutations, product

import numpy as np
from numpy.typing import ArrayLike

# A (3, 3) matrix as rows, from a header's world to the true one. It multiplies an affine from the
# left.
AxisChange = tuple[tuple[int, ...], ...]
AxisChanges = frozenset[AxisChange]

# The axis codes of the negative and the positive direction of x, y and z.
_AXIS_CODES = (("L", "R"), ("P", "A"), ("I", "S"))
AXIS_CODES = tuple("".join(codes) for axes in permutations(_AXIS_CODES) for codes in product(*axes))


def as_axis_change(matrix: ArrayLike) -> AxisChange:
    """Return a (3, 3) signed permutation in its hashable form."""
    return tuple(map(tuple, np.asarray(matrix, dtype=int).tolist()))


@cache
def compose(second: AxisChange, first: AxisChange) -> AxisChange:
    """Return the change that applies `first` and then `second`."""
    return as_axis_change(np.array(second) @ np.array(first))


def axis_change_between(stored_codes: str, true_codes: str) -> AxisChange:
    """Return the change that turns a header's axis codes, such as ``"LPS"``, into the true ones."""

    def voxel_to_world(codes: str) -> list[list[int]]:
        return [[(code == up) - (code == down) for code in codes] for down, up in _AXIS_CODES]

    return as_axis_change(voxel_to_world(true_codes) @ np.transpose(voxel_to_world(stored_codes)))


IDENTITY = axis_change_between("RAS", "RAS")
MIRROR = axis_change_between("RAS", "LAS")
# Corrects an animal that lay in the sphinx position and was entered as head-first supine. It takes
# (x, y, z) to (-x, z, y), as FreeSurfer does. Swapping y and z alone would mirror the brain.
SPHINX_ROTATION = axis_change_between("RAS", "LSA")

ANY = frozenset(axis_change_between("RAS", codes) for codes in AXIS_CODES)
CORRECT = frozenset({IDENTITY})
MIRRORED = frozenset({MIRROR})
# Anterior and superior are where the header says. Left and right may still be exchanged.
UPRIGHT = CORRECT | MIRRORED
MISORIENTED = ANY - UPRIGHT
ROTATIONS = frozenset(change for change in ANY if np.linalg.det(change) > 0)
REFLECTIONS = ANY - ROTATIONS


def with_or_without_mirror(change: AxisChange) -> AxisChanges:
    """Return a change, and that change followed by an exchange of left and right."""
    return frozenset({change, compose(MIRROR, change)})
