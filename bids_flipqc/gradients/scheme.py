"""Which volumes the check reads, and how their signal depends on a voxel's tensor."""

from dataclasses import dataclass

import numpy as np

from bids_flipqc.arrays import Array
from bids_flipqc.gradients import tensors
from bids_flipqc.gradients.table import MAX_UNWEIGHTED_B, Table

MIN_DIRECTIONS = 6
# Bounds time and memory. With this many, anatomy limits the evidence and noise does not.
_MAX_VOLUMES, _MAX_UNWEIGHTED = 64, 3
# The contrast between directions grows with b up to about here, in living brains.
_FULL_CONTRAST_B = 1500.0
# Shells with less than this share of the best one's contrast add mostly noise.
_MIN_CONTRAST = 0.3
_SHELL_WIDTH = 1.15
_SAME_DIRECTION_DEGREES = 5.0
# The least and most precisely measured parts of the tensor may differ by this factor. Even schemes
# have 1 to 2.
_MAX_CONDITION = 8.0


class CannotTellError(Exception):
    """The series cannot be judged. The text is the reason."""


@dataclass(frozen=True)
class Scheme:
    """For each of the `volumes`, its shell and its row of the (volume, 5) `design`.

    The design, times a tensor in the table's frame, gives how much darker each volume is than the
    mean of its shell. The `unweighted` volumes, if there are any, only help to find the tissue.
    """

    volumes: Array
    shells: Array
    design: Array
    n_directions: int
    unweighted: Array


def scheme_of(table: Table) -> Scheme:
    volumes = np.flatnonzero(table.directed)
    if (count := _count_directions(table.vectors[:, volumes].T)) < MIN_DIRECTIONS:
        raise CannotTellError(
            f"too few diffusion directions: {count}, where a tensor needs {MIN_DIRECTIONS}"
        )
    contrast = np.minimum(table.b_values[volumes], _FULL_CONTRAST_B)
    for chosen in (volumes[contrast >= _MIN_CONTRAST * contrast.max()], volumes):
        scheme = _scheme(table, _thinned(chosen))
        spread = np.linalg.svd(scheme.design, compute_uv=False)
        if spread.size == 5 and spread[0] < _MAX_CONDITION * spread[-1]:
            return scheme
    raise CannotTellError(
        "too few diffusion directions in any one shell, or they lie too near one plane or cone, "
        "to give a tensor"
    )


def _scheme(table: Table, volumes: Array) -> Scheme:
    b_values, vectors = table.b_values[volumes], table.vectors[:, volumes].T
    design = tensors.along(vectors)
    shells = _shells(b_values)
    for shell in np.unique(shells):
        rows = shells == shell
        contrast = min(b_values[rows].mean() / _FULL_CONTRAST_B, 1.0)
        design[rows] = contrast * (design[rows] - design[rows].mean(axis=0))
    unweighted = np.flatnonzero(table.b_values <= MAX_UNWEIGHTED_B)[:_MAX_UNWEIGHTED]
    return Scheme(volumes, shells, design, _count_directions(vectors), unweighted)


def _thinned(volumes: Array) -> Array:
    """Steps of the golden ratio fall in with no period, as an even stride would with repeats."""
    order = np.argsort(np.arange(volumes.size) * (np.sqrt(5) - 1) / 2 % 1)
    return np.sort(volumes[order[:_MAX_VOLUMES]])


def _shells(b_values: Array) -> Array:
    starts = [b_values.min()]
    for value in np.sort(b_values):
        if value > _SHELL_WIDTH * starts[-1]:
            starts.append(value)
    return np.asarray(np.searchsorted(starts, b_values, side="right") - 1)


def _count_directions(vectors: Array) -> int:
    """Repeated and opposite vectors count once."""
    units = vectors / np.linalg.norm(vectors, axis=1, keepdims=True)
    count = 0
    while len(units):
        units = units[np.abs(units @ units[0]) < np.cos(np.radians(_SAME_DIRECTION_DEGREES))]
        count += 1
    return count
