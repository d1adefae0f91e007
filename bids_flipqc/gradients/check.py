"""The gradient check, from volumes and a table to a verdict."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from bids_flipqc.arrays import Array
from bids_flipqc.gradients.continuity import Continuity, continuity
from bids_flipqc.gradients.contrast import contrast_of
from bids_flipqc.gradients.fibres import FibreSlice, fibre_slices
from bids_flipqc.gradients.result import UNCHANGED, GradientResult, inconclusive
from bids_flipqc.gradients.scheme import CannotTellError, scheme_of
from bids_flipqc.gradients.table import CHANGES, Table, change_matrix, table_to_world

# Heads without fibres stay under 2, and whole brains reach 6 to 14.
MIN_EVIDENCE = 4.0
# Right tables reach about 0.9, shuffled ones about 0.3. One turned by 30 degrees lies near this.
_MIN_AGREEMENT = 0.7
# A shuffled table's agreement scatters by 1 / sqrt(5 (directions - 1)), which matters for few.
_CHANCE_SDS = 4.2


@dataclass(frozen=True)
class Checked:
    """`measured` and `slices` are there if the series was fit for a tensor."""

    result: GradientResult
    measured: Continuity | None = None
    slices: tuple[FibreSlice, ...] = ()


def check_table(volumes: Iterable[Array], affine: Array, table: Table) -> Checked:
    """Test a table against the volumes (i, j, k) that it describes, under all 24 changes."""
    try:
        scheme = scheme_of(table)
        contrast = contrast_of(volumes, affine, scheme)
    except CannotTellError as error:
        return Checked(inconclusive(str(error)))
    grid = contrast.tissue
    grid_to_world = grid.affine[:3, :3] / grid.voxel_size_mm
    table_to_grid = np.rint(np.linalg.solve(grid_to_world, table_to_world(affine)))
    candidates = [table_to_grid @ change_matrix(change) for change in CHANGES]
    measured = continuity(contrast, scheme.design, candidates)
    slices = fibre_slices(contrast, scheme.design, table_to_grid)
    return Checked(_verdict(measured, scheme.n_directions), measured, slices)


def _verdict(measured: Continuity, n_directions: int) -> GradientResult:
    evidence = round(measured.evidence, 1)
    if evidence < MIN_EVIDENCE:
        return inconclusive(
            "no order or sign of the table's axes fits clearly best: the image is too noisy or "
            "shows no fibres, or the table is not this series' or is out of order",
            evidence,
        )
    if measured.agreement < max(_MIN_AGREEMENT, _CHANCE_SDS / np.sqrt(5 * (n_directions - 1))):
        return inconclusive(
            "even at its best the table fits the fibres poorly: it may be out of order, turned, or "
            "another series', or the volumes may be spoilt by motion",
            evidence,
        )
    change = CHANGES[measured.best]
    return GradientResult(
        verdict="MATCH" if change == UNCHANGED else "MISMATCH", change=change, evidence=evidence
    )
