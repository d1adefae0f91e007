"""Estimate head motion by rigid registration of each volume to a reference volume.

The cost is a robustly weighted sum of squared intensity differences, minimised by Gauss-Newton
steps in the inverse compositional form. The Jacobian is then that of the reference, and is
computed once. Each step costs one interpolation and one 7 x 7 solve, for the six rigid parameters
and a global intensity gain. The run itself is never resampled.
"""

import math
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from bids_flipqc.arrays import Array
from bids_flipqc.checks.bold.first_pass import FirstPass, VolumeStream
from bids_flipqc.checks.bold.mean_image import MeanImage, head_scale
from bids_flipqc.checks.bold.motion import fill_missing_motion
from bids_flipqc.checks.bold.result import HUMAN_RADIUS_MM
from bids_flipqc.image.volume import BandedMatrix, Volume, apply_transform, resampling_matrices
from bids_flipqc.registration.interpolation import Interpolator, homogeneous
from bids_flipqc.registration.transforms import translation_matrix


@dataclass(frozen=True)
class _LevelSettings:
    """One level of the resolution pyramid, for an adult human. Lengths shrink with the head.

    The cost is evaluated at `n_points` voxels, and a step under `tolerance_mm` ends the search.
    """

    blur_fwhm_mm: float
    spacing_mm: float
    n_points: int
    tolerance_mm: float


# The coarse level catches sudden large movements.
_COARSE = _LevelSettings(blur_fwhm_mm=14.0, spacing_mm=7.0, n_points=2500, tolerance_mm=0.3)
# With less blur, linear interpolation biases the estimate. With more, small movements are lost.
_FINE = _LevelSettings(blur_fwhm_mm=4.0, spacing_mm=3.0, n_points=24_000, tolerance_mm=0.01)
_MIN_BLUR_FWHM_VOXELS = 1.25
_MAX_ITERATIONS = 25
# A residual of this many robust SDs has half weight, so that a dropout is not taken for motion.
_HALF_WEIGHT_SDS = 6.0

# A thinner image or a smaller mask is not registered.
_MIN_EXTENT_VOXELS = 4
_MIN_MASK_VOXELS = 200
# Intensities are clipped at this multiple of the brain's mean, so that an extreme value can neither
# overflow nor dominate the cost.
_MAX_RELATIVE_INTENSITY = 100.0
# The edges of a blank slice do not move with the head, and the blur spreads them this far.
_BLANK_MARGIN_SLICES = 2

# The 28 distinct entries of a symmetric 7 x 7 matrix, and the indices that expand them again.
_UPPER_TRIANGLE = np.triu_indices(7)
_EXPAND_SYMMETRIC = np.zeros((7, 7), dtype=int)
_EXPAND_SYMMETRIC[_UPPER_TRIANGLE] = _EXPAND_SYMMETRIC[_UPPER_TRIANGLE[::-1]] = np.arange(28)


def choose_realignment_target(
    outlier_fraction: Array, dropped_slices: Array, unusable: Collection[int]
) -> int:
    """Choose the volume with the fewest outliers (n_volumes,), like AFNI's MIN_OUTLIER.

    One with `dropped_slices` (n_volumes, k) is avoided, and an `unusable` one is the last resort.
    Among equals, the nearest to the middle of the run is chosen.
    """
    n_volumes = len(outlier_fraction)

    def rank(t: int) -> tuple[bool, bool, float, int]:
        return t in unusable, dropped_slices[t].any(), outlier_fraction[t], abs(2 * t - n_volumes)

    return min(range(n_volumes), key=rank)


def estimate_motion(
    run: VolumeStream, first_pass: FirstPass, image: MeanImage, target: int, dropped_slices: Array
) -> Array | None:
    """Estimate the head's position (n_volumes, 6), relative to that in volume `target` of `run`.

    Translations in mm are along, and then rotations in radians about, the RAS+ world axes through
    the centre of the field of view. `dropped_slices` has shape (n_volumes, k). Returns None if the
    image is too thin, small or uniform to register.
    """
    mask = image.mask & ~image.blank.exclusion_mask(run.shape, _BLANK_MARGIN_SLICES)
    if (
        min(run.shape) < _MIN_EXTENT_VOXELS
        or mask.sum() < _MIN_MASK_VOXELS
        or np.ptp(image.mean.data) == 0
    ):
        return None
    brain_mean = np.abs(image.mean.data[image.mask]).mean() or 1.0
    slope, intercept = run.slope / brain_mean, run.intercept / brain_mean
    non_finite = np.flatnonzero(~first_pass.finite)
    work_dtype = np.float32 if run.dtype.itemsize <= 2 and run.intercept == 0 else np.float64

    def normalise(t: int, stored: Array) -> Array:
        """Convert a flat volume to float32 (k, j, i), in multiples of the brain's mean."""
        data: Array = stored.astype(work_dtype)
        if first_pass.n_wrapped[t]:
            # The magnitude of a value that overflowed a signed type is close to its neighbours'.
            # Otherwise the flicker of such voxels would be taken for motion.
            np.abs(data, out=data)
        data *= work_dtype(slope)
        if intercept:
            data += intercept
        if first_pass.max_magnitude[t] * abs(slope) + abs(intercept) > _MAX_RELATIVE_INTENSITY:
            data.clip(-_MAX_RELATIVE_INTENSITY, _MAX_RELATIVE_INTENSITY, out=data)
        data[non_finite] = 0
        return data.astype(np.float32, copy=False).reshape(run.shape[::-1])

    previous = normalise(target, run.read(run.indices[target]))
    # The axes are reversed to (k, j, i), in which order a flat volume is C-contiguous.
    realigner = _Realigner(Volume(previous, run.affine[:, [2, 1, 0, 3]]), mask.T)
    parameters: Array = np.full((len(run), 6), np.nan)
    for t, stored in enumerate(run):
        if first_pass.empty[t]:
            continue
        data = normalise(t, stored)
        # A dropped slice would be taken for motion, so it is filled from the previous volume.
        data[dropped_slices[t]] = previous[dropped_slices[t]]
        parameters[t] = realigner.register(data)
        previous = data
    parameters[target] = 0
    return fill_missing_motion(parameters)


def approximate_displacement_mm(run: VolumeStream, image: MeanImage) -> Array:
    """Estimate roughly, without registration, how far the head is from its mean position.

    The estimate (n_volumes,) is how far outside the mask a volume is much brighter than the mean.
    """
    mean, voxel_size_mm = image.mean.data, image.mean.voxel_size_mm
    mask_distance_mm = ndimage.distance_transform_edt(~image.mask, voxel_size_mm).ravel(order="F")
    threshold = mean + 0.35 * np.median(mean[image.mask]) - run.intercept
    threshold = np.where(image.finite & ~image.mask, threshold, np.inf).ravel(order="F")
    min_voxels = 0.002 * image.mask.sum()
    displacement_mm = np.zeros(len(run))
    for t, stored in enumerate(run):
        brighter = stored * np.float64(run.slope) > threshold
        if np.count_nonzero(brighter) > min_voxels:
            distance_mm = np.quantile(mask_distance_mm[brighter], 0.95)
            # The margin errs towards a larger displacement, which avoids false dropouts.
            displacement_mm[t] = 1.25 * distance_mm + voxel_size_mm.max()
    return displacement_mm


class _Realigner:
    """Registers successive volumes to a reference, each starting from the previous transform."""

    def __init__(self, reference: Volume, mask: Array) -> None:
        scale = head_scale(reference.with_data(mask))
        # Rotations are about the centre of the field of view, so that becomes the origin.
        centre_voxel = (np.array(mask.shape)[:, None] - 1) / 2
        centre_mm = apply_transform(reference.affine, centre_voxel)[:, 0]
        centred = Volume(reference.data, translation_matrix(-centre_mm) @ reference.affine)
        self._fine = _PyramidLevel(centred, mask, scale, _FINE)
        fine_mask = self._fine.downsample(mask).data > 0.5
        self._coarse = _PyramidLevel(self._fine.reference, fine_mask, scale, _COARSE)
        self._reference_to_previous = np.eye(4)

    def register(self, data: Array) -> Array:
        """Return the six motion parameters of the next volume, which is on the reference's grid."""
        fine_volume = self._fine.downsample(data)
        moving = Interpolator(fine_volume)
        reference_to_moving, converged = self._fine.optimise(
            moving, self._reference_to_previous, stop_if_far=True
        )
        if not converged:
            coarse_moving = Interpolator(self._coarse.downsample(fine_volume.data))
            candidates = [
                self._coarse.optimise(coarse_moving, start)[0]
                for start in (self._reference_to_previous, np.eye(4))
            ]
            best = min(candidates, key=lambda candidate: self._fine.cost(moving, candidate))
            reference_to_moving, _ = self._fine.optimise(moving, best)
        self._reference_to_previous = reference_to_moving
        translation_mm, rotation = reference_to_moving[:3, 3], reference_to_moving[:3, :3]
        return np.concatenate([translation_mm, _euler_angles(rotation)])


class _PyramidLevel:
    """The reference volume at one resolution, with its sample points and Jacobian."""

    def __init__(
        self, reference: Volume, mask: Array, scale: float, settings: _LevelSettings
    ) -> None:
        voxel_size_mm = reference.voxel_size_mm
        max_step_voxels = np.maximum((np.array(mask.shape) - 1) / 4, 1)
        step_voxels = np.clip(settings.spacing_mm * scale / voxel_size_mm, 1, max_step_voxels)
        fwhm_voxels = np.maximum(
            settings.blur_fwhm_mm * scale / voxel_size_mm, _MIN_BLUR_FWHM_VOXELS
        )
        matrices, level_to_input = resampling_matrices(mask.shape, step_voxels, fwhm_voxels)
        self._axis_filters = [BandedMatrix(matrix, axis) for axis, matrix in enumerate(matrices)]
        self._affine = reference.affine @ level_to_input
        self.reference = self.downsample(reference.data)
        self._tolerance_mm = settings.tolerance_mm * scale
        # Rotations are optimised as arc lengths at this radius, so that a step is all in mm.
        self._radius_mm = HUMAN_RADIUS_MM * scale
        # The linear approximation of the blurred image holds over about this distance.
        self._capture_range_mm = 0.25 * settings.blur_fwhm_mm * scale

        inside = self.downsample(mask).data > 0.2
        voxel_gradient = np.array([along[inside] for along in np.gradient(self.reference.data)])
        gradient = np.linalg.inv(self._affine[:3, :3]).T @ voxel_gradient
        # The voxels with the steepest gradients hold nearly all the information about motion.
        by_steepness = np.argsort(-(gradient**2).sum(axis=0), kind="stable")
        sample = np.sort(by_steepness[: settings.n_points])
        gradient, points_mm = (
            gradient[:, sample],
            self.reference.world_coordinates(inside)[:, sample],
        )
        self._values = self.reference.data[inside][sample]
        self._points = homogeneous(points_mm)

        # The rows are the derivatives by three translations, three rotations and the gain.
        by_rotation = np.cross(points_mm, gradient, axis=0) / self._radius_mm
        self._jacobian = np.vstack([gradient, by_rotation, self._values], dtype=np.float32)
        rows, columns = _UPPER_TRIANGLE
        self._jacobian_products = self._jacobian[rows] * self._jacobian[columns]
        fixed = Interpolator(self.reference)
        self._weights = _edge_weights(fixed, fixed.coordinates(np.eye(4), self._points))

    def downsample(self, data: Array) -> Volume:
        """Blur an array on the input grid, and resample it to this level's grid."""
        for axis_filter in self._axis_filters:
            data = axis_filter(data)
        return Volume(data, self._affine)

    def cost(self, moving: Interpolator, reference_to_moving: Array) -> float:
        """Return the weighted mean absolute residual, or infinity if the images do not overlap."""
        residuals, weights = self._residuals(moving, reference_to_moving)
        return float(np.abs(residuals) @ weights / weights.sum()) if weights.any() else np.inf

    def optimise(
        self, moving: Interpolator, start: Array, stop_if_far: bool = False
    ) -> tuple[Array, bool]:
        """Refine a reference-to-moving transform (4, 4), and return it and whether it converged.

        With `stop_if_far`, a step beyond this level's capture range returns `start` at once.
        """
        reference_to_moving, step_mm = start, np.inf
        for _ in range(_MAX_ITERATIONS):
            residuals, weights = self._residuals(moving, reference_to_moving)
            weights /= 1 + np.square(residuals / _half_weight_residual(residuals))
            # After a small step the weights hardly change, so the last Hessian is reused.
            if step_mm > 0.2 * self._capture_range_mm:
                hessian = (self._jacobian_products @ weights).astype(float)[_EXPAND_SYMMETRIC]
                # A slight ridge keeps the system solvable when the image constrains too little.
                hessian += np.eye(7) * (1e-7 * np.trace(hessian[:6, :6]) + 1e-12)
            step = np.linalg.solve(hessian, self._jacobian @ (weights * residuals))[:6]
            step_mm = float(np.linalg.norm(step))
            if stop_if_far and step_mm > self._capture_range_mm:
                return start, False
            step *= min(1, 2 * self._capture_range_mm / max(step_mm, 1e-12))
            inverse_step = _rigid_matrix(-step[3:] / self._radius_mm, -step[:3])
            reference_to_moving = reference_to_moving @ inverse_step
            if step_mm < self._tolerance_mm:
                return reference_to_moving, True
        return reference_to_moving, False

    def _residuals(self, moving: Interpolator, reference_to_moving: Array) -> tuple[Array, Array]:
        """Return the gain-corrected residuals at the sample points, and their weights."""
        coordinates = moving.coordinates(reference_to_moving, self._points)
        values = moving.values(coordinates)
        weights = self._weights * _edge_weights(moving, coordinates)
        weighted_reference = weights * self._values
        reference_energy = max(float(weighted_reference @ self._values), 1e-20)
        gain = max(float(weighted_reference @ values) / reference_energy, 1e-3)
        values *= np.float32(1 / gain)
        values -= self._values
        return values, weights


def _half_weight_residual(residuals: Array) -> np.float32:
    """Return the scale of the Cauchy weights, which is at least 2% of the brain's mean."""
    sample = residuals[::7]
    robust_sd = 1.48 * _upper_median(np.abs(sample - _upper_median(sample)))
    return np.float32(max(_HALF_WEIGHT_SDS * robust_sd, 0.02))


def _upper_median(values: Array) -> float:
    """Return the upper median, with a tenth of the overhead of `np.median`."""
    return float(np.sort(values)[values.size // 2])


def _edge_weights(image: Interpolator, coordinates: Array) -> Array:
    """Weight voxel coordinates (3, n) from 0 at the image's edge to 1 at two voxels inside.

    The blur is distorted at the edge, where it has data in one direction only.
    """
    margins = image.last_index - coordinates
    np.minimum(margins, coordinates, out=margins)
    margin = np.minimum(np.minimum(margins[0], margins[1]), margins[2])
    return np.asarray((margin.clip(0.5, 2) - 0.5) / 1.5)


def _rigid_matrix(rotation_vector: Array, translation_mm: Array) -> Array:
    """Build a rigid transform (4, 4) by Rodrigues' formula.

    It runs at every iteration, and has a tenth of the overhead of the functions for stacks of
    matrices in `registration.transforms`.
    """
    x, y, z = rotation_vector.tolist()
    angle = math.hypot(x, y, z) or 1e-30
    cross = np.array([[0, -z, y], [z, 0, -x], [-y, x, 0]]) / angle
    matrix = np.eye(4)
    matrix[:3, :3] += math.sin(angle) * cross + (1 - math.cos(angle)) * cross @ cross
    matrix[:3, 3] = translation_mm
    return matrix


def _euler_angles(rotation: Array) -> Array:
    """Decompose a rotation (3, 3) into radians about the fixed x, y and z axes, in that order."""
    about_y = np.arcsin(np.clip(-rotation[2, 0], -1, 1))
    about_x, about_z = np.arctan2(
        [rotation[2, 1], rotation[1, 0]], [rotation[2, 2], rotation[0, 0]]
    )
    return np.array([about_x, about_y, about_z])
