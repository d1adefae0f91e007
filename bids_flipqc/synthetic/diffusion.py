"""A diffusion series of the phantom's head, with bundles of fibres that arc through its brain."""

from dataclasses import dataclass

import numpy as np

from bids_flipqc.arrays import Array
from bids_flipqc.gradients.table import Table, table_to_world
from bids_flipqc.image.volume import Volume, transform
from bids_flipqc.synthetic.phantom import CONTRASTS, Phantom

_N_BUNDLES, _BUNDLE_FWHM_MM = 260, 6.0
_BUNDLE_LENGTH_MM, _BEND_RADII_MM = 90.0, (25.0, 70.0)
_CENTRE_MM, _SPREAD_MM = (0.0, 0.0, 12.0), (30.0, 38.0, 24.0)
# How much faster water spreads along a bundle than across it, in mm²/s.
_ANISOTROPY = 1.2e-3
# The b-value of the phantom's contrast "weighted".
_WEIGHTED_B = 1000.0


@dataclass(frozen=True)
class Series:
    """`data` is (i, j, k, volume), and `table` is right for it."""

    data: Array
    affine: Array
    table: Table


def even_table(n_directions: int = 12, shells: tuple[float, ...] = (1000.0,)) -> Table:
    """One b=0 volume, then in each shell a spiral of directions over half the sphere."""
    steps = np.arange(n_directions * len(shells)).reshape(-1, len(shells)).T.ravel()
    height = 1 - (steps + 0.5) / steps.size
    angle = np.pi * (3 - np.sqrt(5)) * np.arange(steps.size)
    radius = np.sqrt(1 - height**2)
    vectors = np.round([radius * np.cos(angle), radius * np.sin(angle), height], 6)
    return Table(np.r_[0.0, np.repeat(shells, n_directions)], np.c_[np.zeros(3), vectors])


def diffusion_series(
    phantom: Phantom, table: Table | None = None, voxel_mm: float = 3.0, seed: int = 0
) -> Series:
    """A RAS series. `seed` lays out the bundles. A weighted volume without a vector is a trace."""
    table = table or even_table()
    unweighted, weighted = (
        phantom.scan(contrast, voxel_mm, (1.0, -2.0, 1.0), (3.0, 0.0, -2.0))
        for contrast in ("b0", "weighted")
    )
    diffusivity = np.log((unweighted.data + 1) / (weighted.data + 1)) / _WEIGHTED_B
    brain = np.clip((weighted.data / CONTRASTS["weighted"][2] - 0.5) * 2, 0, 1)
    fibres = _bundles(unweighted, np.random.default_rng(seed)) * brain * _ANISOTROPY
    directions = (table_to_world(unweighted.affine) @ table.vectors).T
    volumes = []
    for b_value, direction in zip(table.b_values, directions, strict=True):
        weights = np.outer(direction, direction) - direction @ direction * np.eye(3) / 3
        along = diffusivity + np.tensordot(weights.astype(np.float32), fibres)
        volumes.append(phantom.noisy(unweighted.data * np.exp(-float(b_value) * along)))
    return Series(np.stack(volumes, axis=-1), unweighted.affine, table)


def _bundles(grid: Volume, rng: np.random.Generator) -> Array:
    """(3, 3, i, j, k): the outer product of the fibres' direction, times their share of a voxel."""
    step_mm = 1.0
    along_mm = np.arange(-_BUNDLE_LENGTH_MM / 2, _BUNDLE_LENGTH_MM / 2, step_mm)[:, None, None]
    ahead, aside = np.linalg.qr(rng.standard_normal((_N_BUNDLES, 3, 2)))[0].transpose(2, 0, 1)
    radius = rng.uniform(*_BEND_RADII_MM, (_N_BUNDLES, 1))
    sine, cosine = np.sin(along_mm / radius), np.cos(along_mm / radius)
    middles = rng.normal(_CENTRE_MM, _SPREAD_MM, (_N_BUNDLES, 3))
    points = (middles + radius * (sine * ahead + (1 - cosine) * aside)).reshape(-1, 3)
    tangents = (cosine * ahead + sine * aside).reshape(-1, 3)

    shape = grid.data.shape
    voxels = np.rint(transform(np.linalg.inv(grid.affine), points.T)).astype(int)
    places = np.ravel_multi_index(tuple(voxels), shape, mode="clip")
    share = step_mm * _BUNDLE_FWHM_MM**2 / grid.voxel_size_mm.prod()
    field = np.empty((3, 3, *shape), dtype=np.float32)
    for row, column in zip(*np.triu_indices(3), strict=True):
        sums = np.bincount(places, share * tangents[:, row] * tangents[:, column], grid.data.size)
        field[row, column] = grid.with_data(sums.reshape(shape)).blurred(_BUNDLE_FWHM_MM).data
        field[column, row] = field[row, column]
    return np.asarray(field / np.maximum(np.trace(field), 1))
