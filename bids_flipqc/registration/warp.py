"""Nonlinear registration by the demons algorithm (Thirion 1998), after an affine registration.

The images are compared after local contrast normalisation, on a coarse grid and then a finer one.
Every grid has the same centre and every finite difference is central, so mirroring both images
mirrors the result. The laterality check relies on that.
"""

from dataclasses import dataclass

import numpy as np

from bids_flipqc.arrays import Array
from bids_flipqc.image.volume import Volume, apply_along_axes, apply_transform, resampling_matrices
from bids_flipqc.registration.interpolation import Interpolator, homogeneous
from bids_flipqc.registration.transforms import affine_from


@dataclass(frozen=True)
class _DemonsLevel:
    """The settings at one resolution, whose displacement field has voxels of `spacing_mm`.

    The four widths are those of the smoothing of both images, of the local contrast normalisation,
    of each update (fluid regularisation), and of the whole field (diffusion regularisation).
    """

    spacing_mm: float
    blur_fwhm_mm: float
    window_fwhm_mm: float
    update_fwhm_mm: float
    field_fwhm_mm: float
    iterations: int


_LEVELS = (
    _DemonsLevel(
        spacing_mm=6.0,
        blur_fwhm_mm=7.0,
        window_fwhm_mm=24.0,
        update_fwhm_mm=26.0,
        field_fwhm_mm=8.0,
        iterations=14,
    ),
    _DemonsLevel(
        spacing_mm=4.0,
        blur_fwhm_mm=4.0,
        window_fwhm_mm=16.0,
        update_fwhm_mm=14.0,
        field_fwhm_mm=5.0,
        iterations=20,
    ),
)

# The smallest Jacobian determinant allowed. It is well above 0, where a warp is not invertible.
MIN_JACOBIAN = 0.1
# With tissue near 1, local contrast below this is noise, and is not amplified.
_NOISE_SD = 0.03
# Thirion's normalisation limits an update to half of this many voxels.
_UPDATE_SCALE_VOXELS = 2.0
_MAX_INVERSION_ITERATIONS = 60


@dataclass(frozen=True)
class Warp:
    """A displacement field (3, i, j, k), which maps a point p to p + displacement(p).

    The voxels of `affine` (4, 4) are isotropic and aligned with the world axes. Beyond the grid,
    the displacement is that at its edge.
    """

    displacement_mm: Array
    affine: Array

    def apply(self, points: Array) -> Array:
        """Map points (3, n), in world mm, through the warp."""
        positions = homogeneous(points)
        displacement_mm = [
            Interpolator(Volume(component, self.affine)).sample(np.eye(4), positions)
            for component in self.displacement_mm
        ]
        return np.asarray(points + np.array(displacement_mm))

    def apply_inverse(self, points: Array) -> Array:
        """Map points (3, n) through the inverse of the warp, by fixed-point iteration."""
        estimate = np.array(points, dtype=float)
        tolerance_mm = 1e-3 * self.affine[0, 0]
        pending = np.arange(estimate.shape[1])
        for _ in range(_MAX_INVERSION_ITERATIONS):
            residual = points[:, pending] - self.apply(estimate[:, pending])
            # Half steps converge wherever the warp stretches less than fourfold.
            estimate[:, pending] += 0.5 * residual
            pending = pending[np.abs(residual).max(axis=0) > tolerance_mm]
            if not pending.size:
                break
        return estimate

    def then(self, second: "Warp") -> "Warp":
        """Return this warp followed by `second`, on this warp's grid."""
        indices = np.indices(self.displacement_mm.shape[1:]).reshape(3, -1)
        sources = apply_transform(self.affine, indices)
        targets = second.apply(sources + self.displacement_mm.reshape(3, -1))
        displacement_mm = (targets - sources).reshape(self.displacement_mm.shape)
        return Warp(displacement_mm.astype(np.float32), self.affine)

    def jacobian_determinant(self) -> Array:
        """Return each voxel's (i, j, k) volume ratio, which is 0 or less where the warp folds."""
        spacing_mm = np.float32(self.affine[0, 0])
        # The Jacobian matrix is [[a, b, c], [d, e, f], [g, h, i]].
        (a, b, c), (d, e, f), (g, h, i) = (
            np.gradient(component / spacing_mm) for component in self.displacement_mm
        )
        a, e, i = a + 1, e + 1, i + 1
        return np.asarray(a * (e * i - f * h) - b * (d * i - f * g) + c * (d * h - e * g))

    def blurred(self, fwhm_mm: float) -> "Warp":
        smooth = [Volume(each, self.affine).blurred(fwhm_mm).data for each in self.displacement_mm]
        return Warp(np.array(smooth), self.affine)

    def on_grid(self, grid: Volume) -> "Warp":
        """Interpolate the field onto another grid, whose axes must be aligned with the world's."""
        new_to_old = np.linalg.inv(self.affine) @ grid.affine
        matrices = []
        for axis in range(3):
            n_old, n_new = self.displacement_mm.shape[1 + axis], grid.data.shape[axis]
            index = new_to_old[axis, axis] * np.arange(n_new) + new_to_old[axis, 3]
            distance = np.abs(np.clip(index, 0, n_old - 1)[:, None] - np.arange(n_old))
            matrices.append(np.maximum(0, 1 - distance, dtype=np.float32))
        components = [apply_along_axes(each, matrices) for each in self.displacement_mm]
        return Warp(np.array(components), grid.affine)

    def resample(self, image: Volume, mask: Array | None = None) -> Volume:
        """Give each voxel p of the warp's grid the image's value at ``apply(p)``.

        Voxels outside `mask` (i, j, k) are 0.
        """
        data = np.zeros(self.displacement_mm.shape[1:], dtype=np.float32)
        if mask is None:
            mask = np.ones(data.shape, dtype=bool)
        positions = (
            Volume(mask, self.affine).world_coordinates(mask) + self.displacement_mm[:, mask]
        )
        data[mask] = Interpolator(image).sample(np.eye(4), homogeneous(positions))
        return Volume(data, self.affine)

    def factor_out_affine(self, mask: Array) -> tuple[Array, "Warp"]:
        """Split the warp into the least-squares affine (4, 4) over a mask (i, j, k), and the rest.

        Applying the residual warp and then the affine equals applying this warp.
        """
        indices = np.indices(self.displacement_mm.shape[1:], dtype=np.float32).reshape(3, -1)
        sources = apply_transform(self.affine.astype(np.float32), indices)
        targets = sources + self.displacement_mm.reshape(3, -1)
        inside = mask.ravel()
        design = homogeneous(sources[:, inside]).astype(float)
        rows = np.linalg.solve(design @ design.T, design @ targets[:, inside].T).T
        affine = affine_from(rows[:, :3], rows[:, 3])
        residual_mm = apply_transform(np.linalg.inv(affine), targets) - sources
        residual_mm = residual_mm.reshape(self.displacement_mm.shape).astype(np.float32)
        return affine, Warp(residual_mm, self.affine)


def register_nonlinear(
    fixed: Volume, mask: Array, moving: Volume, scale: float
) -> tuple[Warp, float]:
    """Estimate an invertible warp, on a grid of 4 mm, from the fixed image to the moving image.

    The images and `mask` share an isotropic grid that is aligned with the world axes. They have the
    same contrast, with tissue near 1. Also returns the correlation, from -1 to 1, of the locally
    normalised images in the mask under the warp.
    """
    warp = Warp(np.zeros((3, 2, 2, 2), dtype=np.float32), fixed.affine)
    for level in _LEVELS:
        demons = _Demons(fixed, mask, moving, level, scale)
        warp = warp.on_grid(demons.grid)
        for _ in range(level.iterations):
            warp = demons.iterate(warp)
        warp = make_invertible(warp)
    return warp, demons.similarity(warp)


def make_invertible(warp: Warp) -> Warp:
    """Smooth a warp locally until its Jacobian determinant is at least `MIN_JACOBIAN`."""
    spacing_mm = warp.affine[0, 0]
    fwhm_mm = 2 * spacing_mm
    while True:
        compressed = warp.jacobian_determinant() < MIN_JACOBIAN
        if not compressed.any():
            return warp
        change_mm = warp.blurred(fwhm_mm).displacement_mm - warp.displacement_mm
        # The kernel widens on every pass, and is finally applied everywhere. That flattens any
        # field, so the loop ends.
        if fwhm_mm <= 8 * spacing_mm:
            proximity = Volume(compressed, warp.affine).blurred(2 * spacing_mm).data
            change_mm = change_mm * np.minimum(20 * proximity, 1)
        warp = Warp(warp.displacement_mm + change_mm, warp.affine)
        fwhm_mm *= 1.1


class _Demons:
    """The images and smoothing kernels at one resolution. `grid` is the smoothed mask."""

    def __init__(
        self, fixed: Volume, mask: Array, moving: Volume, level: _DemonsLevel, scale: float
    ) -> None:
        blur_fwhm_mm, self._spacing_mm = level.blur_fwhm_mm * scale, level.spacing_mm * scale
        self.grid = fixed.with_data(mask).blurred(blur_fwhm_mm, self._spacing_mm)
        self._window_kernel = self._gaussian_kernel(level.window_fwhm_mm / level.spacing_mm)
        self._update_kernel = self._gaussian_kernel(level.update_fwhm_mm / level.spacing_mm)
        self._field_kernel = self._gaussian_kernel(level.field_fwhm_mm / level.spacing_mm)
        self._weights = np.clip(2 * self.grid.data - 0.4, 0, 1)
        self._window_weight = np.maximum(apply_along_axes(self._weights, self._window_kernel), 1e-3)
        self._fixed = self._normalise(fixed.blurred(blur_fwhm_mm, self._spacing_mm).data)
        self._moving = Interpolator(moving.blurred(blur_fwhm_mm))
        indices = homogeneous(np.indices(self.grid.data.shape).reshape(3, -1))
        self._unwarped_coordinates = self._moving.coordinates(self.grid.affine, indices)
        self._voxels_per_mm = np.float32(1 / moving.affine[0, 0])
        # To save time, the moving image is sampled only in and near the mask.
        self._sampled_voxels = np.flatnonzero(self.grid.data > 0.002)

    def iterate(self, warp: Warp) -> Warp:
        """Return the warp after one update by symmetric demons forces."""
        warped = self._warp_moving(warp)
        difference = self._fixed - warped
        gradient = np.array(np.gradient((self._fixed + warped) / 2))
        forces = gradient * (difference * self._weights)
        denominator = (gradient**2).sum(axis=0) + (difference / _UPDATE_SCALE_VOXELS) ** 2
        # The added constant makes the update fade to 0 outside the mask.
        denominator = apply_along_axes(denominator * self._weights, self._update_kernel)
        denominator = denominator + np.float32(0.02)
        smooth_forces = np.array([apply_along_axes(force, self._update_kernel) for force in forces])
        update_voxels = smooth_forces / denominator * _UPDATE_SCALE_VOXELS
        components = []
        for current_mm, step_voxels in zip(warp.displacement_mm, update_voxels, strict=True):
            # Compose the two to first order: u(p + v) + v is about u + grad(u) . v + v.
            advected_mm = (np.array(np.gradient(current_mm)) * update_voxels).sum(axis=0)
            composed_mm = current_mm + advected_mm + step_voxels * np.float32(self._spacing_mm)
            components.append(apply_along_axes(composed_mm, self._field_kernel))
        return Warp(np.array(components), warp.affine)

    def similarity(self, warp: Warp) -> float:
        """Return the correlation of the normalised images within the mask, under a warp."""
        fixed, warped = self._fixed * self._weights, self._warp_moving(warp) * self._weights
        norms = np.linalg.norm(fixed) * np.linalg.norm(warped)
        return float(np.vdot(fixed, warped) / max(norms, 1e-12))

    def _warp_moving(self, warp: Warp) -> Array:
        """Return the warped and normalised moving image on the grid."""
        displacement_voxels = warp.displacement_mm.reshape(3, -1) * self._voxels_per_mm
        coordinates = self._unwarped_coordinates + displacement_voxels
        data = np.zeros_like(self._fixed)
        values = self._moving.values(coordinates.take(self._sampled_voxels, axis=1))
        data.ravel()[self._sampled_voxels] = values
        return self._normalise(data)

    def _normalise(self, data: Array) -> Array:
        """Subtract the local mean and divide by the local SD."""
        data = data - self._local_mean(data)
        return np.asarray(data / np.sqrt(self._local_mean(data**2) + np.float32(_NOISE_SD**2)))

    def _local_mean(self, data: Array) -> Array:
        total = apply_along_axes(data * self._weights, self._window_kernel)
        return np.asarray(total / self._window_weight)

    def _gaussian_kernel(self, fwhm_voxels: float) -> list[Array]:
        """Return a Gaussian filter on the grid, as one matrix for each axis."""
        return resampling_matrices(self.grid.data.shape, np.ones(3), np.full(3, fwhm_voxels))[0]
