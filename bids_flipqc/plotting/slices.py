"""Extract and smooth slices of volumes whose voxel axes are parallel.

Parallel axes make every resampling separable: it is one matrix product for each axis, which is
much faster than general interpolation.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from bids_flipqc.arrays import Array
from bids_flipqc.image.volume import FWHM_PER_SIGMA, Volume, apply_along_axes

Plane = Literal["axial", "coronal", "sagittal"]
# For each plane, the voxel axes of a RAS-ordered volume that index its slices, rows and columns.
PLANES: dict[Plane, tuple[int, int, int]] = {
    "axial": (2, 1, 0),
    "coronal": (1, 2, 0),
    "sagittal": (0, 2, 1),
}


@dataclass(frozen=True)
class SliceGrid:
    """The pixel positions of a stack of parallel slices.

    `depths`, `rows` and `columns` are 1D voxel coordinates, which may be fractional, in the
    RAS-ordered grid of `affine` (4, 4).
    """

    affine: Array
    plane: Plane
    depths: Array
    rows: Array
    columns: Array

    @classmethod
    def square(
        cls,
        affine: Array,
        plane: Plane,
        centre: Array,
        width_voxels: float,
        size_px: int,
        depths: Array,
    ) -> "SliceGrid":
        """Make square slices in neurological convention, about a voxel (3,) of an isotropic grid.

        Columns run from the subject's left to right, or from posterior to anterior in a sagittal
        slice. Rows run from superior to inferior, or from anterior to posterior in an axial one.
        """
        _, row_axis, column_axis = PLANES[plane]
        offsets = (np.arange(size_px) - (size_px - 1) / 2) * width_voxels / size_px
        return cls(affine, plane, depths, centre[row_axis] - offsets, centre[column_axis] + offsets)

    def sample(self, volume: Volume) -> Array:
        """Interpolate a volume cubically to (slices, rows, columns), with 0 out of view.

        Its voxel axes must be parallel to the grid's. Its spacing and origin may differ.
        """
        grid_to_volume = np.linalg.inv(volume.affine) @ self.affine
        weights = []
        for axis, coordinates in self._coordinates_by_axis():
            in_volume = grid_to_volume[axis, axis] * coordinates + grid_to_volume[axis, 3]
            weights.append(cubic_weights(in_volume, volume.data.shape[axis]))
        return apply_along_axes(volume.data.transpose(PLANES[self.plane]), weights)

    def voxel_coordinates(self, mask: Array) -> Array:
        """Return homogeneous coordinates (4, n) for a mask (slices, rows, columns), in C order."""
        points = np.ones((4, np.count_nonzero(mask)), dtype=np.float32)
        shapes = ((-1, 1, 1), (1, -1, 1), (1, 1, -1))
        for shape, (axis, coordinates) in zip(shapes, self._coordinates_by_axis(), strict=True):
            along_axis = coordinates.astype(np.float32).reshape(shape)
            points[axis] = np.broadcast_to(along_axis, mask.shape)[mask]
        return points

    def pixel_coordinates(self, points: Array) -> Array:
        """Project voxel coordinates (3, n) to x and y (2, n), in pixels from a slice's top left."""
        _, row_axis, column_axis = PLANES[self.plane]
        x = (points[column_axis] - self.columns[0]) / (self.columns[1] - self.columns[0])
        y = (points[row_axis] - self.rows[0]) / (self.rows[1] - self.rows[0])
        return np.asarray(np.array([x, y]) + 0.5)

    def _coordinates_by_axis(self) -> list[tuple[int, Array]]:
        """Pair the depths, rows and columns with their voxel axes."""
        return list(zip(PLANES[self.plane], (self.depths, self.rows, self.columns), strict=True))


def cubic_weights(coordinates: Array, length: int) -> Array:
    """Return the matrix (n, length) of a Catmull-Rom spline at voxel coordinates (n,).

    Each row sums to 1, or is all 0 for a coordinate outside the field of view.
    """
    distance = np.abs(coordinates[:, None] - np.arange(length)).astype(np.float32)
    inner = 1 + distance * distance * (1.5 * distance - 2.5)
    outer = (distance < 2) * (1 - distance) * (2 - distance) ** 2 / 2
    weights = np.where(distance < 1, inner, outer)
    in_view = np.abs(coordinates - (length - 1) / 2) < length / 2
    weights *= (in_view / np.maximum(weights.sum(axis=1), 0.1))[:, None]
    return np.asarray(weights, dtype=np.float32)


def resample_onto(volume: Volume, target: Volume) -> Array:
    """Resample a volume linearly onto a grid with parallel axes, averaging if that is coarser.

    Outside the field of view of `volume`, the value at its edge is repeated.
    """
    target_to_volume = np.linalg.inv(volume.affine) @ target.affine
    weights = []
    for axis, length in enumerate(volume.data.shape):
        step, origin = target_to_volume[axis, axis], target_to_volume[axis, 3]
        coordinates = np.clip(step * np.arange(target.data.shape[axis]) + origin, 0, length - 1)
        triangle = np.maximum(0, max(step, 1) - np.abs(coordinates[:, None] - np.arange(length)))
        weights.append((triangle / triangle.sum(axis=1, keepdims=True)).astype(np.float32))
    return apply_along_axes(volume.data, weights)


def smooth_slices(slices: Array, fwhm_px: float, stride: int = 1) -> Array:
    """Smooth slices (..., rows, columns) with a Gaussian, which is renormalised at the borders.

    Only every `stride`-th row and column is returned, in float32.
    """

    def gaussian_weights(length: int) -> Array:
        distance_px = np.arange(0, length, stride)[:, None] - np.arange(length)
        sigmas = distance_px * FWHM_PER_SIGMA / fwhm_px
        weights = np.where(np.abs(sigmas) < 3, np.exp(-0.5 * sigmas**2), 0)
        return np.asarray(weights / weights.sum(axis=1, keepdims=True), dtype=np.float32)

    n_rows, n_columns = slices.shape[-2:]
    slices = slices.astype(np.float32, copy=False)
    return np.asarray(gaussian_weights(n_rows) @ slices @ gaussian_weights(n_columns).T)


def bounding_box(mask: Array) -> tuple[Array, Array]:
    """Return the first and last true indices (3,) of a 3D mask, or of the array if it is empty."""
    profiles = [np.asarray(mask.any(axis=others)) for others in ((1, 2), (0, 2), (0, 1))]
    first = np.array([profile.argmax() for profile in profiles])
    last = np.array([len(profile) - 1 - profile[::-1].argmax() for profile in profiles])
    return first, last
