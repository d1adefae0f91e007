"""Local optimisers of a linear transform.

`refine_transforms` maximises LPC by BFGS, from many starting transforms at once. `CompassSearch`
minimises the costs that have no gradient, starting from the optimum of LPC.
"""

from functools import cached_property
from typing import Protocol

import numpy as np

from bids_flipqc.arrays import Array
from bids_flipqc.image import masks
from bids_flipqc.registration.costs import (
    JointHistogram,
    LocalPearson,
    SamplePoints,
    blended_cost,
    global_cost,
)
from bids_flipqc.registration.images import (
    BIAS_FIELD_FWHM_MM,
    FINE,
    FixedImage,
    MovingImage,
    PyramidLevel,
)
from bids_flipqc.registration.interpolation import Interpolator
from bids_flipqc.registration.transforms import ROTATION_GENERATORS, affine_from, rotation_matrix

# Two scans of one head differ by a few percent in scale and shear. This penalty barely affects
# that, but stops a slab from being squashed onto whatever correlates with it.
WITHIN_SUBJECT_STRAIN_PENALTY = 0.5
# Transforms are optimised in batches of this many points in all, which fit in the CPU's cache.
_BATCH_POINTS = 24_000
# The first step at a pyramid level, as a fraction of the level's smoothing.
_STEP_PER_FWHM = 0.3
# BFGS has converged when every step is shorter than this fraction of the first.
_STEP_TOLERANCE = 0.015
_COMPASS_STEPS_MM = (0.8, 0.4, 0.2)


def _affine_generators() -> Array:
    """Return the derivatives (12, 3, 4) of a transform by its parameters, at the identity.

    Three translations come first, then three rotations, then six scales and shears.
    """
    generators = np.zeros((12, 3, 4))
    generators[:3, :, 3] = np.eye(3)
    generators[3:6, :, :3] = ROTATION_GENERATORS
    for index, (row, column) in enumerate(zip(*np.triu_indices(3), strict=True)):
        generators[6 + index, [row, column], [column, row]] = 1
    return generators


_GENERATORS = _affine_generators()


def refine_transforms(
    points: SamplePoints,
    moving: Interpolator,
    fixed_to_moving: Array,
    sign: int,
    *,
    affine: bool,
    step_mm: float,
    iterations: int,
    strain_penalty: float = WITHIN_SUBJECT_STRAIN_PENALTY,
) -> tuple[Array, Array]:
    """Move each of several transforms (k, 4, 4) towards the nearest maximum of LPC.

    `step_mm` is the initial trust radius, as the RMS displacement of the points. Returns the
    transforms and their scores (k,): LPC times `sign`, less, if `affine` and not rigid, the penalty
    on scale and shear ``strain_penalty * sum((A.T @ A - I) ** 2)``.
    """
    batch_size = max(1, _BATCH_POINTS // points.values.size)
    parameters = Parameterisation(points.positions, affine)
    transforms, scores = [], []
    for first in range(0, len(fixed_to_moving), batch_size):
        batch = fixed_to_moving[first : first + batch_size]
        objective = _Objective(points, moving, batch, sign, parameters, strain_penalty)
        refined, costs = minimise_bfgs(objective, batch, step_mm, iterations)
        transforms.append(refined)
        scores.append(-costs)
    return np.concatenate(transforms), np.concatenate(scores)


def refine_at_level(
    fixed: FixedImage,
    moving: MovingImage,
    level: PyramidLevel,
    fixed_to_moving: Array,
    sign: int,
    *,
    affine: bool,
    iterations: int,
    strain_penalty: float = WITHIN_SUBJECT_STRAIN_PENALTY,
) -> tuple[Array, Array]:
    """Run `refine_transforms` at one pyramid level, with a step that suits its smoothing."""
    return refine_transforms(
        fixed.levels[level],
        moving.levels[level],
        fixed_to_moving,
        sign,
        affine=affine,
        step_mm=_STEP_PER_FWHM * level.blur_fwhm_mm * fixed.scale,
        iterations=iterations,
        strain_penalty=strain_penalty,
    )


def covered_weights(points: SamplePoints, moving: Interpolator, fixed_to_moving: Array) -> Array:
    """Return the points' weights (k, n) under transforms (k, 4, 4), with 0 for any out of view."""
    in_view = moving.covers(moving.coordinates(fixed_to_moving, points.positions))
    return np.asarray(points.weights * in_view)


class Parameterisation:
    """The 6 or 12 parameters of a small update to a transform.

    Each is scaled so that a change of 1 displaces the points (4, n) by 1 mm RMS. One trust radius
    then serves for translations, rotations, scales and shears.
    """

    def __init__(self, positions: Array, affine: bool) -> None:
        self.affine = affine
        self._generators = _GENERATORS if affine else _GENERATORS[:6]
        moments = positions @ positions.T / positions.shape[1]
        mean_squares = np.einsum("pij,jk,pik->p", self._generators, moments, self._generators)
        # The floor is for a single slice of points, which has no extent along one axis.
        self._per_mm = 1 / np.sqrt(np.maximum(mean_squares, 1e-3 * np.median(mean_squares)))

    def update(self, transforms: Array, steps_mm: Array) -> Array:
        """Compose transforms (k, 4, 4) with the updates that steps (k, 6 or 12) describe."""
        steps = steps_mm * self._per_mm
        linear = rotation_matrix(steps[:, 3:6])
        if self.affine:
            linear = linear + np.einsum("kp,pij->kij", steps[:, 6:], _GENERATORS[6:, :, :3])
        return np.asarray(transforms @ affine_from(linear, steps[:, :3]))

    def gradient(self, matrix_gradient: Array) -> Array:
        """Convert derivatives (k, 3, 4) by an update's matrix entries to those by parameters."""
        return np.asarray(
            matrix_gradient.reshape(-1, 12) @ self._generators.reshape(-1, 12).T * self._per_mm
        )


class _Objective:
    """The cost that BFGS minimises for a batch of transforms: the strain penalty minus LPC."""

    def __init__(
        self,
        points: SamplePoints,
        moving: Interpolator,
        initial: Array,
        sign: int,
        parameters: Parameterisation,
        strain_penalty: float,
    ) -> None:
        self.parameters, self._strain_penalty = parameters, strain_penalty
        self._positions, self._moving, self._sign = points.positions, moving, sign
        # The points in view are chosen once, at the initial transforms, to keep the cost smooth.
        self._lpc = LocalPearson(points, covered_weights(points, moving, initial))

    def __call__(self, fixed_to_moving: Array) -> tuple[Array, Array]:
        """Return the costs (k,) of transforms (k, 4, 4), and their gradients (k, 6 or 12)."""
        coordinates = self._moving.coordinates(fixed_to_moving, self._positions)
        values, image_gradients = self._moving.values_and_gradients(coordinates)
        lpc, d_lpc_d_values = self._lpc.value_and_gradient(values, self._sign)
        # The derivatives (k, 3, 4) of LPC by the matrix from the points to the moving voxels.
        voxel_gradient = np.stack(
            [(along_axis * d_lpc_d_values) @ self._positions.T for along_axis in image_gradients],
            axis=1,
        )
        linear = fixed_to_moving[:, :3, :3]
        fixed_to_voxel = self._moving.world_to_voxel[:3, :3] @ linear
        cost, matrix_gradient = -lpc, -(fixed_to_voxel.mT @ voxel_gradient)
        if self.parameters.affine:
            metric = linear.mT @ linear
            strain = metric - np.eye(3)
            cost = cost + self._strain_penalty * (strain**2).sum(axis=(1, 2))
            matrix_gradient[:, :, :3] += 4 * self._strain_penalty * metric @ strain
        return cost, self.parameters.gradient(matrix_gradient)


class Objective(Protocol):
    """A cost of transforms that `minimise_bfgs` can minimise."""

    parameters: Parameterisation

    def __call__(self, fixed_to_moving: Array) -> tuple[Array, Array]:
        """Return the costs (k,) of transforms (k, 4, 4), and their gradients by `parameters`."""


def minimise_bfgs(
    objective: Objective, initial: Array, step_mm: float, iterations: int
) -> tuple[Array, Array]:
    """Minimise a cost from each transform (k, 4, 4), and return the optima and their costs (k,).

    A trust radius replaces the line search, so that each iteration evaluates the whole batch once.
    """
    transforms = initial.copy()
    cost, gradient = objective(transforms)
    n_transforms, n_parameters = gradient.shape
    identity = np.eye(n_parameters)
    radius_mm = np.full(n_transforms, step_mm)
    gradient_norm = np.linalg.norm(gradient, axis=1) + 1e-12
    inverse_hessian = identity * (step_mm / gradient_norm)[:, None, None]
    for iteration in range(iterations):
        step = -(inverse_hessian @ gradient[:, :, None])[:, :, 0]
        proposed_mm = np.linalg.norm(step, axis=1) + 1e-12
        taken_mm = np.minimum(proposed_mm, radius_mm)
        if taken_mm.max() < _STEP_TOLERANCE * step_mm:
            break
        step *= (taken_mm / proposed_mm)[:, None]
        trial = objective.parameters.update(transforms, step)
        trial_cost, trial_gradient = objective(trial)

        # The BFGS update. Where the curvature is not positive, rho is 0 and nothing changes.
        gradient_change = trial_gradient - gradient
        curvature = (step * gradient_change).sum(axis=1)
        convex = curvature > 1e-12
        if iteration == 0:
            initial_scale = curvature[convex] / (gradient_change[convex] ** 2).sum(axis=1)
            inverse_hessian[convex] = identity * 2 * initial_scale[:, None, None]
        rho = (convex / np.where(convex, curvature, 1))[:, None, None]
        projection = identity - rho * step[:, :, None] * gradient_change[:, None, :]
        inverse_hessian = (
            projection @ inverse_hessian @ projection.mT + rho * step[:, :, None] * step[:, None, :]
        )

        # Keep the steps that lowered the cost and widen their radius. Narrow that of the others.
        improved = trial_cost < cost
        inverse_hessian[improved & ~convex] *= 2
        transforms[improved] = trial[improved]
        cost[improved] = trial_cost[improved]
        gradient[improved] = trial_gradient[improved]
        widened_mm = np.clip(2 * taken_mm, radius_mm, 2 * step_mm)
        radius_mm = np.where(improved, widened_mm, 0.4 * taken_mm)
    return transforms, cost


class CompassSearch:
    """A derivative-free optimiser for the costs of `global_cost` and `blended_cost`.

    `fixed_to_moving` (k, 4, 4) holds the transforms that will be compared. Only the sample points
    that are in view under all of them are used, so that their costs are comparable.
    """

    def __init__(
        self, cost_name: str, fixed: FixedImage, moving: MovingImage, fixed_to_moving: Array
    ) -> None:
        self._cost_name, self._scale, self._moving = cost_name, fixed.scale, moving
        self._points = fixed.levels[FINE]
        weights = covered_weights(self._points, moving.levels[FINE], fixed_to_moving).min(axis=0)
        self._in_view = weights > 0
        self._weights = weights[self._in_view]
        self._lpc = LocalPearson(self._points, weights)

    def cost(self, fixed_to_moving: Array) -> float:
        """Evaluate the cost of one transform (4, 4). Lower is better."""
        positions = self._points.positions
        x = self._points.intensities[self._in_view]
        y = self._bias_corrected.sample(fixed_to_moving, positions)[self._in_view]
        if not self._cost_name.endswith("+ZZ"):
            return global_cost(self._cost_name, x, y, self._weights)
        lpc = float(self._lpc.value(self._moving.levels[FINE].sample(fixed_to_moving, positions)))
        overlap = float(self._head_mask.sample(fixed_to_moving, positions)[self._in_view].mean())
        histogram = JointHistogram.from_samples(x, y, self._weights)
        return blended_cost(self._cost_name, lpc, histogram, overlap)

    def refine(self, fixed_to_moving: Array) -> Array:
        """Step each of the 12 parameters both ways, from within about 1 mm of the optimum."""
        parameters = Parameterisation(self._points.positions, affine=True)
        lowest = self.cost(fixed_to_moving)
        for step_mm in _COMPASS_STEPS_MM:
            for step in np.eye(12) * (step_mm * self._scale):
                trials = parameters.update(fixed_to_moving, np.array([step, -step]))
                costs = [self.cost(trial) for trial in trials]
                if min(costs) < lowest:
                    fixed_to_moving, lowest = trials[np.argmin(costs)], min(costs)
        return fixed_to_moving

    @cached_property
    def _bias_corrected(self) -> Interpolator:
        """The moving image without its bias field, to which a global cost is sensitive."""
        image = self._moving.volume.blurred(
            FINE.blur_fwhm_mm * self._scale, FINE.grid_spacing_mm * self._scale
        )
        bias = masks.blur_within_mask(image, image.data > 0.3, BIAS_FIELD_FWHM_MM * self._scale)
        return Interpolator(image.with_data(np.minimum(image.data / np.maximum(bias, 0.1), 2)))

    @cached_property
    def _head_mask(self) -> Interpolator:
        """The moving image's head mask, dilated by 8 mm and filled."""
        dilated = masks.erode(self._moving.head.mask, -8 * self._scale)
        return Interpolator(dilated.with_data(masks.fill_holes(dilated.data)))
