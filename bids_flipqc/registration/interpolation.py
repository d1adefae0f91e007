"""Trilinear interpolation and resampling.

Unlike `scipy.ndimage.map_coordinates`, the interpolator samples under many transforms in one
call, stays in float32, and returns the image gradient with the values.
"""

import numpy as np

from bids_flipqc.arrays import Array
from bids_flipqc.image.volume import Volume

# float32 holds every integer up to this, so it can compute the flat indices of a smaller volume.
_FLOAT32_EXACT_LIMIT = 2**24


class Interpolator:
    """Trilinear interpolation of one volume. A point outside it takes the nearest edge's value."""

    def __init__(self, volume: Volume) -> None:
        data = volume.data
        if min(data.shape) < 2:
            data = np.pad(data, [(0, int(n < 2)) for n in data.shape], mode="edge")
        self.world_to_voxel = np.linalg.inv(volume.affine)
        self.last_index = np.array(data.shape, dtype=np.float32)[:, None] - 1
        # Just below the last index, so that the upper corners of every cell exist.
        self._max_coordinate = np.nextafter(self.last_index, np.float32(0))
        flat = np.ascontiguousarray(data, dtype=np.float32).ravel()
        stride_i, stride_j = data.shape[1] * data.shape[2], data.shape[2]
        index_dtype = np.float32 if flat.size < _FLOAT32_EXACT_LIMIT else np.float64
        self._strides = np.array([stride_i, stride_j, 1], dtype=index_dtype)
        # Eight offset views, so that one flat index looks up all the corners of a cell.
        self._corner_views = [
            flat[i + j + k :] for i in (0, stride_i) for j in (0, stride_j) for k in (0, 1)
        ]

    def coordinates(self, points_to_world: Array, points: Array) -> Array:
        """Map homogeneous points (4, n) by transforms (..., 4, 4) to voxel indices (..., 3, n)."""
        points_to_voxel = (self.world_to_voxel @ points_to_world)[..., :3, :]
        return np.asarray(points_to_voxel.astype(np.float32) @ points)

    def covers(self, coordinates: Array) -> Array:
        """Return which (..., n) voxel coordinates (..., 3, n) lie inside the field of view."""
        inside = (coordinates > -0.5) & (coordinates < self.last_index + 0.5)
        return np.asarray(inside.all(axis=-2))

    def sample(self, points_to_world: Array, points: Array) -> Array:
        """Return the values (..., n) at homogeneous points (4, n) under transforms (..., 4, 4)."""
        return self.values(self.coordinates(points_to_world, points))

    def values(self, coordinates: Array) -> Array:
        """Return the values (..., n) at voxel coordinates (..., 3, n)."""
        corners, (x, y, z) = self._corners_and_fractions(coordinates)
        for fraction in (z, y, x):
            for low, high in zip(corners[::2], corners[1::2], strict=True):
                _lerp_in_place(low, high, fraction)
            corners = corners[::2]
        return corners[0]

    def values_and_gradients(self, coordinates: Array) -> tuple[Array, tuple[Array, Array, Array]]:
        """Return `values`, and their derivatives (..., n) along the three axes, per voxel."""
        corners, (x, y, z) = self._corners_and_fractions(coordinates)
        c000, c001, c010, c011, c100, c101, c110, c111 = corners
        # Each pass leaves the derivative along its axis in the upper corners, and the later
        # passes interpolate those derivatives along with the values.
        for low, high in ((c000, c001), (c010, c011), (c100, c101), (c110, c111)):
            _lerp_in_place(low, high, z)
        for low, high in ((c000, c010), (c100, c110), (c001, c011), (c101, c111)):
            _lerp_in_place(low, high, y)
        for low, high in ((c000, c100), (c010, c110), (c001, c101)):
            _lerp_in_place(low, high, x)
        return c000, (c100, c010, c001)

    def _corners_and_fractions(self, coordinates: Array) -> tuple[list[Array], list[Array]]:
        """Return the eight voxel values around each point, and its three offsets among them."""
        fraction = np.maximum(coordinates, 0)
        np.minimum(fraction, self._max_coordinate, out=fraction)
        lower_corner = np.floor(fraction)
        fraction -= lower_corner
        index = (self._strides @ lower_corner).astype(np.intp)
        corners = [view.take(index, mode="wrap") for view in self._corner_views]
        return corners, [fraction[..., axis, :] for axis in range(3)]


def _lerp_in_place(low: Array, high: Array, fraction: Array) -> None:
    """Overwrite `low` with the linearly interpolated value, and `high` with the slope."""
    high -= low
    low += high * fraction


def homogeneous(points: Array) -> Array:
    """Convert points (3, n) to homogeneous coordinates (4, n), in float32."""
    return np.concatenate([points, np.ones((1, points.shape[1]))], dtype=np.float32)


def resample(source: Volume, grid_to_source: Array, shape: tuple[int, ...]) -> Array:
    """Resample a volume onto a grid, in float32, with 0 outside its field of view.

    `grid_to_source` (4, 4) maps the grid's voxel indices to the world of `source`.
    """
    interpolator = Interpolator(source)
    # Working one plane at a time keeps the temporary arrays small.
    plane = homogeneous(np.indices((1, *shape[1:])).reshape(3, -1))
    result = np.empty(shape, dtype=np.float32)
    for index in range(shape[0]):
        plane[0] = index
        coordinates = interpolator.coordinates(grid_to_source, plane)
        values = interpolator.values(coordinates) * interpolator.covers(coordinates)
        result[index] = values.reshape(shape[1:])
    return result
