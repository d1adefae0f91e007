"""Intensity-based head, tissue and brain masks, and the morphology that they need.

Lengths in millimetres are given for an adult human. They are multiplied by `scale`, the size of
the head relative to an adult's (see `Head`), so that they also suit infants and animals.
"""

import itertools
from collections.abc import Callable, Sequence
from enum import StrEnum

import numpy as np
from scipy import ndimage

from bids_flipqc.arrays import Array
from bids_flipqc.findings import Explanation, explain
from bids_flipqc.image.volume import FWHM_PER_SIGMA, Volume, apply_transform

# A smoothed mask has the value of the normal distribution function, 0.9332, at a depth of 1.5
# standard deviations inside a flat edge.
_EROSION_DEPTH_SIGMAS = 1.5
_EROSION_THRESHOLD = 0.9332

# The corners of a magnitude image are under a tenth as bright as its tissue. Corners above this
# fraction indicate a ratio image or a parameter map, whose background is bright noise.
_BRIGHT_BACKGROUND_FRACTION = 0.25
# After smoothing, tissue deviates from the background level at least this many times as far as
# noise does.
_TISSUE_TO_NOISE_DEVIATION = 2.5
# A background fills at least this fraction of the image, and a head at least that.
_MIN_BACKGROUND_FRACTION = 0.2
_MIN_HEAD_FRACTION = 0.02
# Smoothing leaves 0.1 to 0.3 of the deviation of noise from its mean, and most of that of anatomy.
_MAX_SMOOTHED_NOISE_FRACTION = 0.5
# A background that varies by less than this fraction of its level is a constant fill.
_CONSTANT_FILL_TOLERANCE = 0.02

# An ordinary noise floor is under a tenth as bright as tissue. One above this fraction comes close
# to the threshold of the head mask, and is subtracted.
_RAISED_FLOOR_FRACTION = 0.2
# Anything this many times as bright as the noise floor is tissue.
_TISSUE_TO_FLOOR = 1.4
# The smoothed floor varies by less than this fraction of its distance from tissue.
_FLOOR_TOLERANCE = 0.1
# Zeros that fill more of the image than this are a removed background, as after skull stripping.
# Fewer are padding, such as the corners that gradient unwarping or a round field of view leaves.
_MAX_PADDING_FRACTION = 0.6

# The head mask holds what is brighter than this fraction of the clip level.
_MASK_THRESHOLD = 0.7
# A head in a wide field of view is at least this many times as bright as the streaks around it. It
# fills at least this fraction of the image, which the eyes do not, and that fraction of its own
# bounding box, which the scalp does not.
_MIN_HEAD_TO_STREAKS = 3.5
_MIN_SMALL_HEAD_FRACTION = 0.01
_MIN_SOLID_FILL = 0.3
# A mask that encloses this many times its own volume holds only the scalp. What it encloses is
# brain if it is not darker than the fat by more than this factor, and air otherwise.
_MIN_BRAIN_TO_SCALP_VOLUME = 1.0
_MAX_FAT_TO_BRAIN = 15.0

# Between the width of a skull-stripped adult brain and that of a head, by `_head_width_mm`.
_ADULT_WIDTH_MM = 138.0
# A width between these two is that of an adult head with shoulders, or with a bright background.
_MAX_HEAD_WIDTH_MM = 158.0
_MAX_BODY_WIDTH_MM = 450.0
# The head mask is computed on a grid with this many voxels along its longest axis.
_HEAD_MASK_MATRIX_SIZE = 64
# The least that can be registered in three dimensions.
_MIN_HEAD_MASK_VOXELS = 100
_MIN_SLICES = 3


class SizeFault(StrEnum):
    """The reason codes of a `RegistrationError` that wrong voxel sizes can cause."""

    SIZE_MISMATCH = "size_mismatch"
    TOO_LITTLE_BRAIN = "too_little_brain"


class RegistrationError(Exception):
    """An image cannot be registered. The text of `why` is a clause that follows "the image"."""

    def __init__(self, why: Explanation) -> None:
        super().__init__(why)
        self.why = why

    def __str__(self) -> str:
        return self.why.text


def clip_level(image: Array, fraction: float = 0.5) -> float:
    """Estimate the intensity that separates tissue from background, as AFNI's 3dClipLevel does.

    The level c is the fixed point of ``c = fraction * median(values >= c)`` over the positive
    intensities, or 0 if there are none.
    """
    values = np.sort(image[image > 0], axis=None).astype(np.float64)
    if values.size == 0:
        return 0.0
    # A few very bright voxels must not determine the starting value.
    capped = np.minimum(values, values[int(0.999 * (values.size - 1))])
    level = max(values[int(0.35 * values.size)], 0.5 * np.sqrt(np.mean(capped**2)))
    max_iterations = 66
    for _ in range(max_iterations):
        first_above = min(int(np.searchsorted(values, level)), values.size - 1)
        median_above = values[(first_above + values.size - 1) // 2]
        previous, level = level, fraction * median_above
        if level == previous:
            break
    return float(level)


def largest_component(mask: Array) -> Array:
    """Return the largest 6-connected component of a mask (i, j, k)."""
    labels, n_components = ndimage.label(mask)
    if n_components < 2:
        return mask
    sizes = np.bincount(labels.ravel())[1:]
    return np.asarray(labels == 1 + sizes.argmax())


def fill_holes(mask: Array) -> Array:
    """Fill a mask (i, j, k) as `scipy.ndimage.binary_fill_holes` does, but twice as fast."""
    labels, _ = ndimage.label(np.pad(~mask, 1, constant_values=True))
    outside = labels[0, 0, 0]
    return np.asarray(labels != outside)[1:-1, 1:-1, 1:-1]


def erode(mask: Volume, depth_mm: float) -> Volume:
    """Erode a mask by smoothing and thresholding it, or dilate it if the depth is negative.

    Unlike erosion by a distance transform, this ignores tiny holes in the mask and does not erode
    from the edge of the field of view. The depth is exact for a flat surface.
    """
    threshold = _EROSION_THRESHOLD if depth_mm > 0 else 1 - _EROSION_THRESHOLD
    fwhm_mm = abs(depth_mm) / _EROSION_DEPTH_SIGMAS * FWHM_PER_SIGMA
    return mask.with_data(mask.blurred(fwhm_mm).data > threshold)


def blur_within_mask(image: Volume, mask: Array, fwhm_mm: float | Array) -> Array:
    """Smooth an image using only the voxels in a mask (i, j, k), by normalised convolution.

    The result (i, j, k) is float32, and falls to 0 far from the mask.
    """
    return make_masked_blur(image.with_data(mask), fwhm_mm)(image.data)


def make_masked_blur(mask: Volume, fwhm_mm: float | Array) -> Callable[[Array], Array]:
    """Prepare `blur_within_mask` for several arrays (i, j, k), smoothing their mask only once."""
    weight = np.maximum(mask.blurred(fwhm_mm).data, 1e-4)
    return lambda data: mask.with_data(data * mask.data).blurred(fwhm_mm).data / weight


def tissue_mask(image: Volume, scale: float) -> Array:
    """Return a mask (i, j, k) of tissue, by a local threshold that tolerates a bias field."""
    smoothed = image.blurred(fwhm_mm=4 * scale)
    level = clip_level(smoothed.data)
    local_mean = blur_within_mask(smoothed, smoothed.data > 0.5 * level, fwhm_mm=50 * scale)
    # The threshold follows the local brightness, within limits that keep it above the noise.
    threshold = np.clip(0.55 * local_mean, 0.45 * level, 1.2 * level)
    return np.asarray(smoothed.data > threshold)


def brain_mask(image: Volume, scale: float, bridge_mm: float = 10.0) -> Volume:
    """Compute a rough brain mask, without the eyes and most of the scalp.

    The tissue mask is eroded to cut connections thinner than `bridge_mm`. Its largest component is
    then dilated back within the tissue, and its holes are filled.
    """
    tissue = image.with_data(tissue_mask(image, scale))
    erosion_mm = bridge_mm / 2
    eroded = erode(tissue, erosion_mm * scale).data
    if not eroded.any():
        return tissue
    # Erosion removes more from a convex surface than from a flat one, so dilate further.
    dilation_mm = erosion_mm + 4
    dilated = erode(image.with_data(largest_component(eroded)), -dilation_mm * scale).data
    return image.with_data(fill_holes(dilated & tissue.data))


class Head:
    """The head in a volume whose axes are in RAS order.

    `RegistrationError` is raised if the volume is constant, too small, or without positive signal.

    Attributes
    ----------
    mask
        On a coarse isotropic grid.
    volume
        Cropped to the mask with a margin, and scaled so that tissue is near 1. A raised noise floor
        is subtracted. A bright noisy background, as in an MP2RAGE image, is set to 0.
    width_mm, scale
        The left-right width, and that width relative to an adult human's, less any shoulders.
    """

    def __init__(self, volume: Volume) -> None:
        has_contrast = np.ptp(volume.data) > 1e-5 * np.abs(volume.data).max()
        if not has_contrast:
            template = "has the same value in every voxel, with NaN and infinity read as 0"
            raise RegistrationError(explain("constant_image", template))
        coarse = volume.coarse(_HEAD_MASK_MATRIX_SIZE)
        cleaned = _remove_bright_background(volume, coarse) or _subtract_noise_floor(volume, coarse)
        if cleaned is not None:
            volume = cleaned
            coarse = cleaned.coarse(_HEAD_MASK_MATRIX_SIZE)
        level = _head_clip_level(coarse.data)
        if level == 0:
            raise RegistrationError(explain("no_signal", "has no positive signal"))
        self.mask = coarse.with_data(coarse.data > _MASK_THRESHOLD * level)
        _check_coverage(volume, self.mask)

        width_mm = _head_width_mm(self.mask.with_data(largest_component(self.mask.data)))
        self.width_mm = width_mm
        if _MAX_HEAD_WIDTH_MM < width_mm < _MAX_BODY_WIDTH_MM:
            width_mm = _MAX_HEAD_WIDTH_MM
        self.scale = width_mm / _ADULT_WIDTH_MM

        indices = apply_transform(
            np.linalg.inv(volume.affine), self.mask.world_coordinates(self.mask.data)
        )
        margin_voxels = 2.5 * coarse.voxel_size_mm / volume.voxel_size_mm
        low, high = indices.min(axis=1) - margin_voxels, indices.max(axis=1) + margin_voxels
        cropped = volume.cropped(low, high)
        # The clip level is half of the median tissue intensity.
        self.volume = cropped.with_data(cropped.data / np.float32(2 * level))


def _head_clip_level(coarse: Array) -> float:
    """Return the clip level of the brain, where `clip_level` may find that of noise or of fat.

    It settles on the background if a small head lies in a wide field of noise or streaks, and on
    the scalp if the fat is very bright.
    """
    level = clip_level(coarse)
    peak = np.quantile(coarse, 1 - _MIN_SMALL_HEAD_FRACTION / 2)
    upper_level = clip_level(coarse[coarse > peak / _MIN_HEAD_TO_STREAKS])
    if upper_level > _MIN_HEAD_TO_STREAKS * level:
        bright = largest_component(coarse > _MASK_THRESHOLD * upper_level)
        box = ndimage.find_objects(bright.astype(np.int8))[0]
        if bright.mean() > _MIN_SMALL_HEAD_FRACTION and bright[box].mean() > _MIN_SOLID_FILL:
            return upper_level

    mask = coarse > _MASK_THRESHOLD * level
    enclosed = coarse[_fill_between(mask, n_axes=1) & ~mask]
    if enclosed.size > _MIN_BRAIN_TO_SCALP_VOLUME * mask.sum():
        enclosed_level = float(np.median(enclosed)) / 2
        if level < _MAX_FAT_TO_BRAIN * enclosed_level:
            return enclosed_level
    return level


def _check_coverage(volume: Volume, head_mask: Volume) -> None:
    """Raise `RegistrationError` if a volume has too few slices or too little tissue."""
    n_slices = min(volume.data.shape)
    n_mask_voxels = int(head_mask.data.sum())
    if n_slices < _MIN_SLICES or n_mask_voxels < _MIN_HEAD_MASK_VOXELS:
        why = explain(
            "too_few_voxels",
            "covers too little to register ({n_slices:count slice} and a head mask of "
            "{n_mask_voxels:count voxel}; at least {min_slices} and {min_mask_voxels} are needed)",
            n_slices=n_slices,
            n_mask_voxels=n_mask_voxels,
            min_slices=_MIN_SLICES,
            min_mask_voxels=_MIN_HEAD_MASK_VOXELS,
        )
        raise RegistrationError(why)


def _head_width_mm(mask: Volume) -> float:
    """Estimate the left-right width of a head mask in RAS+ axis order.

    Of the three extents, the width depends least on skull stripping, on the neck, and on partial
    coverage. Only a sagittal slab cuts it, and then it is inferred from the other two extents.
    """
    extents_mm = []
    for axis, voxel_size_mm in enumerate(mask.voxel_size_mm):
        lines: Array = np.moveaxis(mask.data, axis, 0)
        # For each line of voxels along the axis, the span from its first mask voxel to its last.
        spans = len(lines) - lines.argmax(axis=0) - lines[::-1].argmax(axis=0)
        span_of_each_voxel = np.repeat(spans.ravel(), lines.sum(axis=0).ravel())
        extents_mm.append(voxel_size_mm * np.quantile(span_of_each_voxel, 0.75))
    return float(max(extents_mm[0], 0.65 * min(extents_mm[1:])))


def _subtract_noise_floor(volume: Volume, coarse: Volume) -> Volume | None:
    """Subtract a raised noise floor: a flat background that is the darkest level but for padding.

    `coarse` is the volume on a coarse grid. Returns None if there is no such floor.
    """
    is_padding = _resize_nearest(volume.data, coarse.data.shape) <= 0
    # Smoothing darkens the voxels next to the padding too.
    values = coarse.data[~ndimage.maximum_filter(is_padding, size=3)]
    if values.size < (1 - _MAX_PADDING_FRACTION) * is_padding.size:
        return None
    darkest, floor = np.quantile(values, [0.01, _MIN_BACKGROUND_FRACTION / 2])
    tissue = values[values > _TISSUE_TO_FLOOR * floor]
    if tissue.size < _MIN_HEAD_FRACTION * values.size:
        return None
    tissue_level = np.median(tissue)
    tolerance = _FLOOR_TOLERANCE * (tissue_level - floor)
    background = values[values < floor + tolerance]
    is_flat = background.size > _MIN_BACKGROUND_FRACTION * values.size
    is_darkest = darkest > floor - 2 * tolerance
    if not (is_flat and is_darkest and floor > _RAISED_FLOOR_FRACTION * tissue_level):
        return None
    # That tissue may have been the upper tail of an ordinary floor. The clip level is half of the
    # brain's intensity.
    if floor < _RAISED_FLOOR_FRACTION * 2 * _head_clip_level(coarse.data):
        return None
    return volume.with_data((volume.data - np.median(background)) * (volume.data > 0))


def _remove_bright_background(volume: Volume, coarse: Volume) -> Volume | None:
    """Set the bright noise around the head to 0, as a ratio image or a parameter map needs.

    `coarse` is the volume on a coarse grid. Returns None if the background is dark already, if the
    corners lie in tissue, or if the head cannot be told from the background.
    """
    background = np.median(_corner_means(coarse.data))
    if background < _BRIGHT_BACKGROUND_FRACTION * np.quantile(coarse.data, 0.9):
        return None
    fwhm_mm = 2 * coarse.voxel_size_mm[0]
    deviation = coarse.with_data(np.abs(coarse.data - background)).blurred(fwhm_mm).data
    noise_deviation = np.median(_corner_means(deviation))
    tissue = largest_component(deviation > _TISSUE_TO_NOISE_DEVIATION * noise_deviation)
    opened = ndimage.binary_opening(np.pad(tissue, 1, "edge"))[1:-1, 1:-1, 1:-1]
    # Some tissue is as grey as the background, and would be missing without this filling.
    head = _fill_between(opened, n_axes=2)
    if not _MIN_HEAD_FRACTION < head.mean() < 1 - _MIN_BACKGROUND_FRACTION:
        return None
    smoothed_deviation, unsmoothed_deviation = (
        np.median(np.abs(data[~head] - background))
        for data in (coarse.data, _resize_nearest(volume.data, head.shape))
    )
    is_noise = smoothed_deviation < _MAX_SMOOTHED_NOISE_FRACTION * unsmoothed_deviation
    if not (is_noise or smoothed_deviation < _CONSTANT_FILL_TOLERANCE * background):
        return None
    return volume.with_data(volume.data * _resize_nearest(head, volume.data.shape))


def _resize_nearest(data: Array, shape: tuple[int, ...]) -> Array:
    """Resample an array to another shape over the same field of view, without smoothing."""
    for axis, n_new in enumerate(shape):
        data = data.take(np.rint(np.linspace(0, data.shape[axis] - 1, n_new)).astype(int), axis)
    return data


def _corner_means(data: Array) -> Array:
    """Return the mean of each of the eight corner blocks, which span an eighth of each axis."""
    depths = [max(1, length // 8) for length in data.shape]
    ends = [(slice(0, depth), slice(-depth, None)) for depth in depths]
    return np.array([data[corner].mean() for corner in itertools.product(*ends)])


def _fill_between(mask: Array, n_axes: int) -> Array:
    """Return the voxels that lie between mask voxels along at least this many axes."""
    n_between = np.zeros(mask.shape, np.uint8)
    indices: Sequence[Array] = np.indices(mask.shape, np.int16, sparse=True)
    for axis, index in enumerate(indices):
        first = mask.argmax(axis, keepdims=True).astype(np.int16)
        after_last = index.size - np.flip(mask, axis).argmax(axis, keepdims=True).astype(np.int16)
        n_between += (first <= index) & (index < after_last) & mask.any(axis, keepdims=True)
    return n_between >= n_axes
