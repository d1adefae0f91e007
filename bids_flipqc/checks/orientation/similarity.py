"""The similarity of an image of any contrast to a template, by normalised gradient fields (NGF).

Tissue boundaries lie in the same places in every contrast, whichever side of them is brighter. So
NGF (Haber and Modersitzki 2006) compares only the directions of the intensity gradients, without
their sign. That serves a T1w, an EPI and the unmyelinated brain of an infant alike.

A direction u without a sign is the tensor ``u u^T``. The template's tensors are high-pass filtered,
because any rounded shape matches their smooth part. The similarity is the sum over the brain of
``u^T T u``, with u from the image and T from the template. It is 1 for the template itself.

Lengths in mm are for the adult template, and are multiplied by `Template.scale` for another.
"""

import numpy as np
from scipy import ndimage

from bids_flipqc.arrays import Array
from bids_flipqc.image import masks
from bids_flipqc.image.volume import Volume
from bids_flipqc.registration.interpolation import Interpolator, homogeneous, resample
from bids_flipqc.registration.optimisers import Parameterisation, minimise_bfgs
from bids_flipqc.registration.transforms import affine_from

# A gradient of this fraction of the median magnitude counts half, as it may be noise.
_NOISE_FRACTION = 0.5
# Tissue is near 1. The floor keeps the rounding errors of a flat image from being scaled up.
_MIN_NOISE_GRADIENT = 0.005
# The tensors are high-pass filtered at this multiple of the image's smoothing.
_HIGH_PASS_PER_FWHM = 2.6
# The brain's outline fits in several orientations, whereas its interior fits in one. So the weight
# falls from 1 inside the brain to this at the outline, which is kept for images of low contrast.
_OUTLINE_WEIGHT, _OUTLINE_FWHM_MM = 0.35, 14.0
# The first step of the optimiser, as a fraction of the smoothing.
_STEP_PER_FWHM = 0.3


def unit_gradients(gradients: Array, in_tissue: Array) -> Array:
    """Scale gradients (3, ...) to a length near 1, except those that are as weak as noise.

    The noise level comes from the typical gradient within the mask `in_tissue` (...).
    """
    squared = (gradients**2).sum(axis=0)
    return np.asarray(gradients / np.sqrt(squared + _noise_variance(squared[in_tissue])))


def _noise_variance(squared_gradients: Array) -> float:
    typical = float(np.median(squared_gradients)) if squared_gradients.size else 0.0
    return max(_NOISE_FRACTION**2 * typical, _MIN_NOISE_GRADIENT**2)


class GradientField:
    """A template's gradient directions at one resolution, on a grid that is centred on its brain.

    `brain` is in the centred space, with tissue near 1 and 0 outside. `fwhm_mm` smooths it and
    every image, and is multiplied by `scale`, as is `spacing_mm`. `positions` (3, n) are the points
    of the brain and its outline in mm, and `tensors` (3, 3, n) their weighted, traceless tensors.
    """

    def __init__(self, brain: Volume, scale: float, fwhm_mm: float, spacing_mm: float) -> None:
        self.fwhm_mm, self.spacing_mm = fwhm_mm * scale, spacing_mm * scale
        mask = brain.with_data(brain.data > 0)
        half_extent_mm = np.abs(mask.world_coordinates(mask.data)).max(axis=1)
        radius = np.ceil(half_extent_mm / self.spacing_mm).astype(int) + 2
        grid_to_world = affine_from(np.eye(3) * self.spacing_mm, -radius * self.spacing_mm)

        def on_grid(volume: Volume, blur_fwhm_mm: float) -> Array:
            return resample(volume.blurred(blur_fwhm_mm), grid_to_world, tuple(2 * radius + 1))

        grid = Volume(on_grid(brain, self.fwhm_mm), grid_to_world)
        inside = on_grid(mask, 6 * scale) > 0.2
        directions = unit_gradients(np.array(np.gradient(grid.data)), inside)
        tensors = directions[:, None] * directions
        tensors -= np.eye(3, dtype=np.float32)[..., None, None, None] * np.trace(tensors) / 3
        for component in tensors.reshape(9, *inside.shape):
            smooth = grid.with_data(component), inside, _HIGH_PASS_PER_FWHM * self.fwhm_mm
            component -= masks.blur_within_mask(*smooth)
        depth = np.maximum(2 * on_grid(mask, _OUTLINE_FWHM_MM * scale) - 1, 0)
        tensors = (tensors * np.maximum(depth**3, _OUTLINE_WEIGHT))[..., inside]
        own = directions[:, inside]
        self.tensors: Array = tensors / np.einsum("ijn,in,jn", tensors, own, own)
        self.positions = grid.world_coordinates(inside)

        # An image's gradient at a point is the difference between samples at its neighbours.
        sampled = ndimage.binary_dilation(inside)
        index = np.cumsum(sampled).reshape(sampled.shape) - 1
        self.samples = homogeneous(grid.world_coordinates(sampled))
        self.next_sample = np.array([np.roll(index, -1, axis)[inside] for axis in range(3)])
        self.previous_sample = np.array([np.roll(index, 1, axis)[inside] for axis in range(3)])

    def refine(self, image: Interpolator, start: Array, iterations: int) -> tuple[Array, float]:
        """Move a transform towards the nearest maximum, and return it with its similarity.

        `start` (4, 4) maps the template's centred space to the world of `image`, which is smoothed
        to match the template. With 0 `iterations`, the similarity is only evaluated.
        """
        cost, step_mm = _Cost(self, image, start), _STEP_PER_FWHM * self.fwhm_mm
        transforms, costs = minimise_bfgs(cost, start[None], step_mm, iterations)
        return transforms[0], -float(costs[0])


class _Cost:
    """The negated similarity of one image, as a function of one transform."""

    def __init__(self, field: GradientField, image: Interpolator, start: Array) -> None:
        self._field, self._image = field, image
        self.parameters = Parameterisation(field.samples, affine=True)
        # The points in view and the noise level are chosen once, to keep the cost smooth.
        coordinates = image.coordinates(start, field.samples)
        covered = image.covers(coordinates)
        in_view = (covered[field.next_sample] & covered[field.previous_sample]).all(axis=0)
        self._tensors = field.tensors * in_view
        squared = (self._differences(image.values(coordinates)) ** 2).sum(axis=0)
        self._noise_variance = _noise_variance(squared[in_view])

    def __call__(self, fixed_to_moving: Array) -> tuple[Array, Array]:
        field, image, transform = self._field, self._image, fixed_to_moving[0]
        values, slopes = image.values_and_gradients(image.coordinates(transform, field.samples))
        gradients = self._differences(values)
        inverse_norms = 1 / ((gradients**2).sum(axis=0) + self._noise_variance)
        projected = np.einsum("ijn,jn->in", self._tensors, gradients)
        terms = (projected * gradients).sum(axis=0) * inverse_norms

        # The chain rule, from the terms to the gradients, the samples and the matrix.
        d_gradients = 2 * inverse_norms * (projected - terms * gradients)
        d_values = np.zeros_like(values)
        for axis in range(3):
            d_values[field.next_sample[axis]] += d_gradients[axis]
            d_values[field.previous_sample[axis]] -= d_gradients[axis]
        d_voxel_matrix = (np.array(slopes) * d_values) @ field.samples.T
        d_matrix = (image.world_to_voxel @ transform)[:3, :3].T @ d_voxel_matrix
        return -np.array([terms.sum(dtype=float)]), self.parameters.gradient(-d_matrix)

    def _differences(self, values: Array) -> Array:
        return np.asarray(values[self._field.next_sample] - values[self._field.previous_sample])
