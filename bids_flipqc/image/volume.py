"""A 3D array with its affine, and Gaussian smoothing and resampling along the voxel axes.

A resampled grid has the same centre as the original one. Resampling therefore commutes with
flipping an axis, and cannot bias the comparison of an image with its mirror image.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from nibabel import orientations

from bids_flipqc.arrays import Array

# The full width at half maximum (FWHM) of a Gaussian, in standard deviations.
FWHM_PER_SIGMA = 2.3548
# Truncating the kernel keeps denormal numbers, which are slow, out of the matrix products.
_KERNEL_RADIUS_SIGMAS = 4
# A rounding error of this size must not add a voxel to a grid or remove one.
_INDEX_TOLERANCE = 1e-3
# For a volume larger than this, `BandedMatrix` is faster than a dense matrix product.
_MIN_BANDED_VOXELS = 2**20
# The rows in one block of a `BandedMatrix`, by axis. Smaller blocks multiply fewer zeros, but
# along the last axis BLAS needs larger ones to be efficient.
_BLOCK_ROWS = (6, 6, 24)


@dataclass(frozen=True)
class Volume:
    """An image or mask (i, j, k) in memory, and its affine (4, 4) from voxel indices to RAS+ mm."""

    data: Array
    affine: Array

    @property
    def voxel_size_mm(self) -> Array:
        """The voxel size along i, j and k, with shape (3,)."""
        return np.asarray(np.linalg.norm(self.affine[:3, :3], axis=0))

    def with_data(self, data: Array) -> "Volume":
        """Return a volume with the same affine and other data."""
        return Volume(data, self.affine)

    def world_coordinates(self, where: Array) -> Array:
        """Return the RAS+ mm (3, n) of the voxels in a mask, in the order of ``data[where]``."""
        return apply_transform(self.affine, np.array(np.nonzero(where), dtype=float))

    def canonical(self) -> "Volume":
        """Reorder the axes to be closest to RAS+, in C order. Voxels keep their place in space."""
        orientation = orientations.io_orientation(self.affine)
        data = orientations.apply_orientation(self.data, orientation)
        affine = self.affine @ orientations.inv_ornt_aff(orientation, self.data.shape)
        return Volume(np.ascontiguousarray(data), affine)

    def cropped(self, low: Array, high: Array) -> "Volume":
        """Return a view of a box, whose voxels keep their world coordinates.

        The limits (3,) are inclusive voxel indices, and may be fractional or outside the volume.
        """
        start = np.maximum(np.ceil(low - _INDEX_TOLERANCE), 0).astype(int)
        stop = np.floor(high + _INDEX_TOLERANCE).astype(int) + 1
        affine = self.affine.copy()
        affine[:, 3] = self.affine @ [*start, 1]
        return Volume(self.data[tuple(map(slice, start, stop))], affine)

    def resampled(self, spacing_mm: float) -> "Volume":
        """Resample to isotropic voxels, with just enough smoothing to prevent aliasing."""
        antialias_fwhm_mm = np.sqrt(np.maximum(spacing_mm**2 - self.voxel_size_mm**2, 0))
        return self.blurred(antialias_fwhm_mm, spacing_mm)

    def coarse(self, matrix_size: int) -> "Volume":
        """Smooth and resample to isotropic voxels, with `matrix_size` along the longest edge."""
        spacing_mm = (self.voxel_size_mm * self.data.shape).max() / matrix_size
        return self.blurred(1.5 * spacing_mm, spacing_mm)

    def blurred(self, fwhm_mm: float | Array, spacing_mm: float | Array | None = None) -> "Volume":
        """Smooth with a Gaussian kernel into float32, and optionally resample in the same step.

        Each length is for all axes, or is an array (3,) with one for each.
        """
        voxel_size_mm = self.voxel_size_mm
        steps = np.ones(3) if spacing_mm is None else spacing_mm / voxel_size_mm
        matrices, new_to_old = resampling_matrices(self.data.shape, steps, fwhm_mm / voxel_size_mm)
        return Volume(apply_along_axes(self.data, matrices), self.affine @ new_to_old)


def apply_transform(matrix: Array, points: Array) -> Array:
    """Apply affine transforms (..., 4, 4) to points (3, n), giving (..., 3, n)."""
    return np.asarray(matrix[..., :3, :3] @ points + matrix[..., :3, 3:])


def resampling_matrices(
    shape: tuple[int, ...], steps: Array, fwhm_voxels: Array
) -> tuple[list[Array], Array]:
    """Build the matrices that smooth each axis and interpolate it linearly onto a new grid.

    The new voxel size `steps` (3,) and the Gaussian's `fwhm_voxels` (3,) are in old voxels. Returns
    a float32 matrix (n_new, n_old) for each axis, and the affine (4, 4) from new voxel indices to
    old ones. Each row sums to 1, so the edge of the field of view is not darkened.
    """
    matrices = []
    new_to_old = np.eye(4)
    for axis, (n_old, step, fwhm) in enumerate(zip(shape, steps, fwhm_voxels, strict=True)):
        matrix, first_centre = _axis_matrix(int(n_old), float(step), float(fwhm))
        matrices.append(matrix)
        new_to_old[axis, axis] = step
        new_to_old[axis, 3] = first_centre
    return matrices, new_to_old


# An image and its mask are smoothed alike, and so are the volumes of a series.
@lru_cache(maxsize=64)
def _axis_matrix(n_old: int, step: float, fwhm: float) -> tuple[Array, float]:
    """Return one axis' read-only matrix, and the old index of its first new voxel."""
    n_new = int((n_old - 1) / step + _INDEX_TOLERANCE) + 1
    old_centres = np.arange(n_old)
    new_centres = (n_old - 1) / 2 + (np.arange(n_new) - (n_new - 1) / 2) * step
    weights = np.maximum(0, 1 - np.abs(new_centres[:, None] - old_centres))
    if fwhm > 0.1:
        sigmas = old_centres * (FWHM_PER_SIGMA / fwhm)
        kernel = np.where(sigmas < _KERNEL_RADIUS_SIGMAS, np.exp(-0.5 * sigmas**2), 0)
        weights = weights @ kernel[np.abs(old_centres[:, None] - old_centres)]
    weights[weights < 1e-5] = 0
    matrix = (weights / weights.sum(axis=1, keepdims=True)).astype(np.float32)
    matrix.flags.writeable = False
    return matrix, float(new_centres[0])


def apply_along_axes(data: Array, matrices: list[Array]) -> Array:
    """Filter an array (i, j, k) by one matrix (n_new, n_old) for each axis.

    Matrix products run in BLAS, which is faster than the equivalent convolution.
    """
    if data.size > _MIN_BANDED_VOXELS:
        for axis, matrix in enumerate(matrices):
            data = BandedMatrix(matrix, axis)(data)
        return data
    along_i, along_j, along_k = matrices
    data = np.asarray(data, dtype=np.float32)
    data = (along_i @ data.reshape(data.shape[0], -1)).reshape(-1, *data.shape[1:])
    data = along_j @ data
    return np.asarray((data.reshape(-1, data.shape[2]) @ along_k.T).reshape(*data.shape[:2], -1))


class BandedMatrix:
    """One axis' matrix (n_new, n_old), applied in blocks that skip the zeros off its band."""

    def __init__(self, matrix: Array, axis: int) -> None:
        self._n_new = len(matrix)
        self._axis = axis
        self._blocks = []
        for first_row in range(0, len(matrix), _BLOCK_ROWS[axis]):
            rows = slice(first_row, first_row + _BLOCK_ROWS[axis])
            is_used = np.count_nonzero(matrix[rows], axis=0) > 0
            columns = slice(int(is_used.argmax()), len(is_used) - int(is_used[::-1].argmax()))
            self._blocks.append((rows, columns, np.ascontiguousarray(matrix[rows, columns])))

    def __call__(self, data: Array) -> Array:
        """Multiply one axis of a 3D array by the matrix, in float32."""
        data = np.ascontiguousarray(data, np.float32)
        shape = list(data.shape)
        shape[self._axis] = self._n_new
        result = np.empty(shape, np.float32)
        old, new = self._axis_second(data), self._axis_second(result)
        for rows, columns, block in self._blocks:
            if self._axis == 2:
                np.matmul(old[:, columns], block.T, out=new[:, rows])
            else:
                np.matmul(block, old[:, columns], out=new[:, rows])
        return result

    def _axis_second(self, data: Array) -> Array:
        """Return a reshaped view of a contiguous 3D array in which the resampled axis is axis 1."""
        if self._axis == 0:
            return data.reshape(1, len(data), -1)
        if self._axis == 2:
            return data.reshape(-1, data.shape[2])
        return data
