"""Slices of fibre directions, for people to look at."""

from dataclasses import dataclass

import numpy as np

from bids_flipqc.arrays import Array
from bids_flipqc.gradients import tensors
from bids_flipqc.gradients.contrast import Contrast

# A negated axis shows only in a plane that holds it, so two planes show all three.
_NORMALS = {"coronal": 1, "axial": 2}


@dataclass(frozen=True)
class FibreSlice:
    """Arrays are (x, up), with x towards the subject's right and `up` the canonical axis named.

    `strength` is 0 to 1 in the tissue. `directions` (x, up, 3) are in the table's frame, and
    `table_to_grid` takes them to the canonical axes.
    """

    plane: str
    up: int
    tissue: Array
    strength: Array
    directions: Array
    table_to_grid: Array


def fibre_slices(contrast: Contrast, design: Array, table_to_grid: Array) -> tuple[FibreSlice, ...]:
    """In each plane, the slice with the most anisotropic tissue."""
    fit = np.linalg.pinv(design / np.abs(design).max()).astype(np.float32)
    field = np.moveaxis(np.tensordot(fit, contrast.darkening, axes=1), 0, -1)
    size = np.linalg.norm(field, axis=-1)
    strength = np.minimum(size / (np.quantile(size[contrast.core], 0.98) or 1), 1)
    slices = []
    for plane, normal in _NORMALS.items():
        index = (strength**2 * contrast.core).sum(axis=(0, 3 - normal)).argmax()
        tissue, shown, cut = (
            np.take(data, index, normal) for data in (contrast.tissue.data, strength, field)
        )
        directions = tensors.principal_directions(cut)
        slices.append(
            FibreSlice(plane, 3 - normal, tissue, shown * tissue, directions, table_to_grid)
        )
    return tuple(slices)
