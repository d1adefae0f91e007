"""Preprocessing for registration: the fixed image's sample points and the moving image's pyramid.

Both images are scaled so that tissue is near 1, and intensity constants here are in that unit.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bids_flipqc.arrays import Array
from bids_flipqc.findings import explain
from bids_flipqc.image import masks
from bids_flipqc.image.masks import Head, RegistrationError, SizeFault, brain_mask
from bids_flipqc.image.volume import Volume
from bids_flipqc.registration.costs import SamplePoints
from bids_flipqc.registration.interpolation import Interpolator, homogeneous, resample
from bids_flipqc.registration.transforms import nearest_orthogonal, translation_matrix


@dataclass(frozen=True)
class PyramidLevel:
    """One level of the multi-resolution pyramid, at which both images are smoothed.

    The fixed image's sample points are `point_spacing_mm` apart, and are grouped in cubic blocks
    for LPC. `grid_spacing_mm` is the voxel size of the smoothed moving image.
    """

    blur_fwhm_mm: float
    point_spacing_mm: float
    points_per_block_edge: int
    grid_spacing_mm: float

    @property
    def block_size_mm(self) -> float:
        """The length of a block's edge."""
        return self.point_spacing_mm * self.points_per_block_edge


COARSE = PyramidLevel(
    blur_fwhm_mm=8.0, point_spacing_mm=7.0, points_per_block_edge=4, grid_spacing_mm=4.0
)
MEDIUM = PyramidLevel(
    blur_fwhm_mm=5.0, point_spacing_mm=5.0, points_per_block_edge=4, grid_spacing_mm=2.8
)
FINE = PyramidLevel(
    blur_fwhm_mm=2.5, point_spacing_mm=3.0, points_per_block_edge=5, grid_spacing_mm=1.7
)
LEVELS = (COARSE, MEDIUM, FINE)
_DENSE = replace(FINE, point_spacing_mm=2.4)


@dataclass(frozen=True)
class FeatureBand:
    """The band-pass filter applied to both images for the global search over translations.

    The outline of the brain or head correlates with any rounded shape, so it is down-weighted.

    Attributes
    ----------
    high_pass_fwhm_mm
        The window over which the local mean is removed and the local variance is normalised.
    grid_spacing_mm
        The voxel size of the cross-correlation, and so the step between translations.
    interior_power
        The exponent of the fixed image's weight: 1 deep inside the brain, 0.5 at its boundary.
    outline_damping
        Down-weights the moving image in proportion to its squared gradient.
    edges
        Whether to filter the gradient magnitude, which is similar in any two contrasts.
    """

    blur_fwhm_mm: float
    high_pass_fwhm_mm: float
    grid_spacing_mm: float
    point_spacing_mm: float
    interior_power: int
    outline_damping: float
    edges: bool = False


BROAD = FeatureBand(
    blur_fwhm_mm=7.0,
    high_pass_fwhm_mm=15.0,
    grid_spacing_mm=6.0,
    point_spacing_mm=5.0,
    interior_power=3,
    outline_damping=20.0,
)
# For a small slab, which holds too few large structures to be located by them.
NARROW = FeatureBand(
    blur_fwhm_mm=4.0,
    high_pass_fwhm_mm=8.0,
    grid_spacing_mm=3.5,
    point_spacing_mm=3.5,
    interior_power=1,
    outline_damping=0.0,
)
# For the sign-invariant LPC.
EDGES = replace(BROAD, outline_damping=0.0, edges=True)

# The brain mask is eroded by this much. The brain's boundary goes from bright to dark in every
# contrast, which would penalise the true transform under a cost that expects opposite contrasts.
_EROSION_MM = 5.0
BIAS_FIELD_FWHM_MM = 35.0
# Anything smoother than the cortical folding is removed from the fixed image. Otherwise a bright
# periphery from the coil anticorrelates with the dark skull, and in an image of low contrast that
# scores higher than the true transform.
_HIGH_PASS_FWHM_MM = 12.0
_WORKING_SPACING_MM = 2.4
# The heads of two scans of one subject cannot differ in width by more than this factor.
_MAX_SIZE_RATIO = 3
_MIN_BRAIN_ML = 20
# A block is dropped unless this fraction of its points lie inside the eroded mask.
_MIN_BLOCK_FILL = 0.2
_OUTLINE_POINTS_PER_BLOCK_EDGE = 6


class MovingImage:
    """The image that is interpolated during registration, usually an anatomical.

    `volume` must be in RAS order, and is cropped to the head. `RegistrationError` is raised if it
    shows no head.
    """

    def __init__(self, volume: Volume) -> None:
        self.head = Head(volume)
        self.scale = scale = self.head.scale
        # Clipping keeps fat and vessels from dominating the blocks that they touch.
        self.volume = self.head.volume.with_data(np.clip(self.head.volume.data, 0, 3))
        self.levels = {
            level: Interpolator(
                self.volume.blurred(level.blur_fwhm_mm * scale, level.grid_spacing_mm * scale)
            )
            for level in LEVELS
        }

    def features(self, band: FeatureBand, grid_to_world: Array, shape: tuple[int, ...]) -> Array:
        """Resample the locally normalised contrast in a band onto a grid, with 0 out of view."""
        image = self.volume
        if band.edges:
            image = _edge_image(image.blurred(3 * self.scale, _WORKING_SPACING_MM * self.scale))
        spacing_mm = min(4.0, 0.75 * band.blur_fwhm_mm) * self.scale
        image = image.blurred(band.blur_fwhm_mm * self.scale, spacing_mm)
        window_fwhm_mm = band.high_pass_fwhm_mm * self.scale
        contrast = _local_contrast(image, np.ones_like(image.data), window_fwhm_mm, noise_sd=0.03)
        if band.outline_damping:
            outline = _relative_squared_gradient(image.blurred(16 * self.scale).data)
            contrast /= 1 + band.outline_damping * outline
        return resample(image.with_data(contrast), grid_to_world, shape)


class FixedImage:
    """The image that supplies the sample points, usually an EPI or a template.

    `volume` must be in RAS order, and `scale` is the moving image's. The brain `mask` may be on any
    grid, and is estimated by default. `RegistrationError` is raised if the image shows no head,
    too little brain, or a head far from the expected size.

    Attributes
    ----------
    volume, mask, eroded_mask
        The bias-corrected image, its brain, and the part that is sampled, on an isotropic grid.
    centre
        The centroid (3,) of `eroded_mask` in world mm, which is the origin of the centred space.
    symmetry_planes
        A cache for the search: by voxel axis, the reflections (k, 4, 4) under which the image
        matches itself, and their scores (k,).
    """

    def __init__(
        self, volume: Volume, scale: float, mask: Volume | None = None, head: Head | None = None
    ) -> None:
        self.scale = scale
        self.head = head or Head(volume)
        size_ratio = self.head.scale / scale
        if not 1 / _MAX_SIZE_RATIO < size_ratio < _MAX_SIZE_RATIO:
            raise RegistrationError(
                explain(
                    SizeFault.SIZE_MISMATCH,
                    "shows a head {size_ratio:.2g} times as wide as its reference's",
                    size_ratio=size_ratio,
                )
            )
        image = self.head.volume.resampled(_WORKING_SPACING_MM * scale)
        if mask is None:
            self.mask = brain_mask(image, scale)
        else:
            self.mask = image.with_data(resample(mask, image.affine, image.data.shape) > 0.5)
        self.eroded_mask = masks.erode(self.mask, _EROSION_MM * scale).data & self.mask.data
        # The spacing is not multiplied by `scale`, so this is the volume at an adult's size.
        brain_ml = self.eroded_mask.sum() * _WORKING_SPACING_MM**3 / 1000
        if brain_ml < _MIN_BRAIN_ML:
            raise RegistrationError(
                explain(
                    SizeFault.TOO_LITTLE_BRAIN,
                    "shows too little brain ({brain_ml:.0f} ml at an adult's scale; "
                    "{min_brain_ml} ml is needed)",
                    brain_ml=brain_ml,
                    min_brain_ml=_MIN_BRAIN_ML,
                )
            )
        bias = masks.blur_within_mask(image, self.eroded_mask, BIAS_FIELD_FWHM_MM * scale)
        self.volume = image.with_data(np.clip(image.data / np.maximum(bias, 0.05), 0, 4))
        self.centre = image.world_coordinates(self.eroded_mask).mean(axis=1)
        self.levels = {level: self._sample_points(level) for level in LEVELS}
        self.symmetry_planes: dict[int, tuple[Array, Array]] = {}
        self._features: dict[FeatureBand, tuple[Array, Array]] = {}

    @property
    def world_to_centred(self) -> Array:
        """The translation (4, 4) from the image's world to its centred space."""
        return translation_matrix(-self.centre)

    @cached_property
    def axes(self) -> Array:
        """The orthonormal directions of the voxel axes in the world, as columns (3, 3)."""
        return nearest_orthogonal(self.volume.affine)

    @cached_property
    def second_moments(self) -> Array:
        """The mean outer product (4, 4) of the sample points, for `rms_distance_mm`."""
        positions = self.levels[MEDIUM].positions.astype(float)
        return np.asarray(positions @ positions.T / positions.shape[1])

    @cached_property
    def dense_points(self) -> SamplePoints:
        """Twice as many sample points as the fine level has, in twice as many blocks."""
        return self._sample_points(_DENSE)

    @cached_property
    def as_moving(self) -> Interpolator:
        """The band-pass filtered image in its centred space, for registration to itself."""
        image, inside = self._downsampled(COARSE.blur_fwhm_mm, COARSE.grid_spacing_mm)
        filtered = _high_pass(image, inside, 2 * _HIGH_PASS_FWHM_MM * self.scale) * inside
        return Interpolator(Volume(filtered, self.world_to_centred @ image.affine))

    def features(self, band: FeatureBand) -> tuple[Array, Array]:
        """Return points (3, n) in the centred space, and the demeaned local contrast (n,) there."""
        if band not in self._features:
            image, inside = self._downsampled(band.blur_fwhm_mm, band.point_spacing_mm, band.edges)
            window_fwhm_mm = band.high_pass_fwhm_mm * self.scale
            contrast = _local_contrast(image, inside, window_fwhm_mm, noise_sd=0.01)
            weights = self._interior_weights(image, inside) ** band.interior_power
            contrast = (contrast * weights)[inside]
            positions = image.world_coordinates(inside) - self.centre[:, None]
            self._features[band] = positions, contrast - contrast.mean()
        return self._features[band]

    def detail_sd_within_slices(self, level: PyramidLevel, slice_axis: int) -> float:
        """Return the SD of the detail that a level samples, filtered only within the slices."""
        in_plane = self.scale * (np.arange(3) != slice_axis)
        inside = self.eroded_mask
        smooth = masks.blur_within_mask(self.volume, inside, level.blur_fwhm_mm * in_plane)
        detail = _high_pass(self.volume.with_data(smooth), inside, _HIGH_PASS_FWHM_MM * in_plane)
        return float(detail[inside].std())

    def outline_points(self) -> SamplePoints:
        """Return coarse sample points that include the brain's boundary, without any high-pass."""
        head = self.head.volume.with_data(np.clip(self.head.volume.data, 0, 3))
        image = head.blurred(COARSE.blur_fwhm_mm * self.scale, COARSE.point_spacing_mm * self.scale)
        nearness = resample(self.mask.blurred(12 * self.scale), image.affine, image.data.shape)
        inside = nearness > 0.2
        order, block_starts = _sort_into_blocks(inside, _OUTLINE_POINTS_PER_BLOCK_EDGE)
        values = image.data[inside][order]
        positions = homogeneous(image.world_coordinates(inside)[:, order] - self.centre[:, None])
        return SamplePoints(positions, values, np.minimum(values, 1) + 0.1, block_starts, values)

    def _sample_points(self, level: PyramidLevel) -> SamplePoints:
        """Choose and weight the sample points of one pyramid level."""
        image, inside = self._downsampled(level.blur_fwhm_mm, level.point_spacing_mm)
        order, block_starts = _sort_into_blocks(inside, level.points_per_block_edge)
        filtered = _high_pass(image, inside, _HIGH_PASS_FWHM_MM * self.scale)
        intensities = image.data[inside][order]
        # Bright voxels get the most weight, because in an EPI they are the CSF in the sulci.
        weights = np.minimum(intensities, np.percentile(intensities, 98)) ** 2 + 1e-3
        weights *= self._interior_weights(image, inside)[inside][order] ** 2
        positions = homogeneous(image.world_coordinates(inside)[:, order] - self.centre[:, None])
        return SamplePoints(positions, filtered[inside][order], weights, block_starts, intensities)

    def _downsampled(
        self, blur_fwhm_mm: float, spacing_mm: float, edges: bool = False
    ) -> tuple[Volume, Array]:
        """Return the image smoothed within the eroded mask, and that mask, on a coarser grid."""
        blur_fwhm_mm, spacing_mm = blur_fwhm_mm * self.scale, spacing_mm * self.scale
        image = _edge_image(self.volume.blurred(2 * self.scale)) if edges else self.volume
        mask_fraction = self.volume.with_data(self.eroded_mask).blurred(blur_fwhm_mm, spacing_mm)
        masked = image.with_data(image.data * self.eroded_mask).blurred(blur_fwhm_mm, spacing_mm)
        smooth = mask_fraction.with_data(masked.data / np.maximum(mask_fraction.data, 1e-3))
        return smooth, mask_fraction.data > 0.55

    def _interior_weights(self, grid: Volume, inside: Array) -> Array:
        """Return weights that fall from 1 deep inside a mask to 0.5 at its boundary."""
        return grid.with_data(inside).blurred(14 * self.scale).data


def _edge_image(image: Volume) -> Volume:
    """Return the square root of the gradient magnitude.

    The root lets faint tissue boundaries count beside those of the skull.
    """
    if min(image.data.shape) < 2:
        return image.with_data(np.zeros_like(image.data))
    magnitude = np.sqrt(sum(derivative**2 for derivative in np.gradient(image.data)))
    return image.with_data(np.sqrt(magnitude))


def _relative_squared_gradient(data: Array) -> Array:
    """Return the summed squared differences from the six neighbours, over the squared intensity."""
    squared_differences = sum(
        np.diff(data, axis=axis, prepend=data.take([0], axis)) ** 2
        + np.diff(data, axis=axis, append=data.take([-1], axis)) ** 2
        for axis in range(3)
    )
    return np.asarray(squared_differences / np.maximum(data, 0.4) ** 2)


def _high_pass(image: Volume, mask: Array, fwhm_mm: float | Array) -> Array:
    """Subtract the local mean within a mask."""
    local_mean = masks.make_masked_blur(image.with_data(mask), fwhm_mm)
    filtered = image.data - local_mean(image.data)
    # The second pass removes the residue that an intensity ramp leaves at the mask's boundary.
    return np.asarray(filtered - local_mean(filtered))


def _local_contrast(image: Volume, mask: Array, fwhm_mm: float, noise_sd: float) -> Array:
    """Return the high-pass filtered image over its local SD, which is at least `noise_sd`."""
    filtered = _high_pass(image, mask, fwhm_mm)
    variance = masks.blur_within_mask(image.with_data(filtered**2), mask, fwhm_mm)
    return np.asarray(filtered / np.sqrt(variance + noise_sd**2))


def _sort_into_blocks(mask: Array, voxels_per_edge: int) -> tuple[Array, Array]:
    """Return the order that sorts a mask's voxels into cubic blocks, and each block's start."""
    block = np.zeros(int(mask.sum()), dtype=np.intp)
    for index, length in zip(np.nonzero(mask), mask.shape, strict=True):
        # Rounding halves to even makes the blocks symmetric about the middle of the axis, so a
        # mirrored image gets mirrored blocks.
        offset = np.round((index - (length - 1) / 2) / voxels_per_edge).astype(np.intp)
        block = block * 2 * length + offset + length
    _, block, counts = np.unique(block, return_inverse=True, return_counts=True)
    kept = counts >= _MIN_BLOCK_FILL * voxels_per_edge**3
    if kept.sum() < 2:
        raise RegistrationError(
            explain(
                SizeFault.TOO_LITTLE_BRAIN,
                "shows too little brain ({n_blocks:count block} for local correlation; "
                "2 are needed)",
                n_blocks=int(kept.sum()),
            )
        )
    order = np.argsort(block, kind="stable")
    return order[kept[block[order]]], np.cumsum(counts[kept]) - counts[kept]
