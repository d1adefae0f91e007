"""A run's mean image, with its brain mask, its blank slices and the size of the head."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from bids_flipqc.arrays import Array
from bids_flipqc.catalogue import Code
from bids_flipqc.checks.bold.result import HUMAN_RADIUS_MM, PartialResult
from bids_flipqc.findings import explain, make_finding
from bids_flipqc.image import masks
from bids_flipqc.image.volume import Volume

# The cube root of an adult brain's volume, and the length of its mask.
_ADULT_BRAIN_SIZE_MM = 112.0
_ADULT_BRAIN_LENGTH_MM = 170.0
# The brain of any child born at term is longer than this.
_MIN_HUMAN_LENGTH_MM = 90.0
# A mask that the field of view cuts off may be part of a human brain, down to this length.
_MIN_CROPPED_HUMAN_LENGTH_MM = 50.0
# An animal's brain is scanned with small voxels, and spans many of them.
_MAX_ANIMAL_VOXEL_MM = 2.0
_MIN_ANIMAL_LENGTH_VOXELS = 20

# A blank slice has under this fraction of the tissue voxels of the fullest slice.
_BLANK_TISSUE_FRACTION = 0.02
# The slices before and after it must have this much tissue in common: a fraction of the fullest
# slice, and a count.
_NEIGHBOUR_TISSUE_FRACTION = 0.1
_MIN_NEIGHBOUR_VOXELS = 20
# A fissure is darker than the tissue next to it, but keeps more than this fraction of its signal.
_BLANK_SIGNAL_FRACTION = 0.25
# More zero slices than this at an end of the image are padding. Fewer are blank slices if the next
# slice has this fraction of the tissue of the fullest.
_MAX_BLANK_END_SLICES = 2
_END_NEIGHBOUR_TISSUE_FRACTION = 0.3


@dataclass(frozen=True)
class BlankSlices:
    """The slices along a voxel axis, in rising order, that cut the brain but never have signal."""

    slices: tuple[int, ...] = ()
    axis: int = 2

    def exclusion_mask(self, shape: tuple[int, ...], margin: int = 0) -> Array:
        """Return a mask, broadcastable to `shape`, of the slices within `margin` of a blank one."""
        distances = np.abs(np.arange(shape[self.axis])[:, None] - np.array(self.slices))
        broadcast_shape = [-1 if axis == self.axis else 1 for axis in range(3)]
        return np.asarray(np.reshape((distances <= margin).any(axis=1), broadcast_shape))

    def fill(self, image: Array) -> Array:
        """Return the image with each blank slice replaced by the nearest slice that has signal."""
        if not self.slices:
            return image
        all_slices = np.arange(image.shape[self.axis])
        intact = np.delete(all_slices, self.slices)
        nearest = intact[np.abs(all_slices[:, None] - intact).argmin(axis=1)]
        return np.asarray(image.take(nearest, axis=self.axis))


@dataclass(frozen=True)
class MeanImage:
    """A run's mean image, with the mask (i, j, k) in which metrics are computed.

    The mask lies within `finite` (i, j, k), the voxels that are finite in every volume.
    """

    mean: Volume
    mask: Array
    finite: Array
    blank: BlankSlices
    head_radius_mm: float


def mask_mean_image(
    mean: Volume, finite: Array, user_mask: Array | None, threshold: float | None
) -> MeanImage:
    """Choose a run's mask: the user's, else a threshold on the mean, else the automatic one."""
    brain = automatic_mask(mean)
    blank = find_blank_slices(mean.data, masks.clip_level(mean.data))
    if user_mask is not None:
        mask = user_mask
    elif threshold is not None:
        mask = mean.data >= threshold
    else:
        mask = brain & ~blank.exclusion_mask(brain.shape)
    # The head's size is never taken from the user's mask, which may cover only a small region.
    radius_mm = estimate_head_radius_mm(mean.with_data(brain))
    return MeanImage(mean, np.asfortranarray(mask & finite), finite, blank, radius_mm)


def automatic_mask(mean: Volume) -> Array:
    """Mask the brain (i, j, k) in a mean EPI image, in the manner of AFNI's 3dAutomask.

    The mask is the largest connected component above a threshold that follows the bias field. It
    spans any blank slices, and is empty if no intensity is positive.
    """
    clip_level = masks.clip_level(mean.data)
    if clip_level == 0:
        return np.zeros(mean.data.shape, dtype=bool)
    # A blank slice would cut the brain in two, and the smaller part would be lost.
    filled = find_blank_slices(mean.data, clip_level).fill(mean.data)
    # From here on, intensities are in multiples of the clip level.
    image = mean.with_data(np.clip(filled / clip_level, 0, 20))
    blur_fwhm_mm = 0.3 * (mean.voxel_size_mm * mean.data.shape).max()
    local_mean = masks.blur_within_mask(image, image.data > 0.7, blur_fwhm_mm)
    tissue = image.data > np.clip(0.5 * local_mean, 0.5, 1.5)
    # Erosion cuts the thin bridges to the eyes and scalp, and dilation restores the brain's edge.
    eroded = ndimage.binary_erosion(tissue, border_value=1)
    if eroded.any():
        tissue &= ndimage.binary_dilation(masks.largest_component(eroded), np.ones((3, 3, 3)))
    return masks.fill_holes(masks.largest_component(tissue))


def head_scale(mask: Volume) -> float:
    """Return the linear size of a brain mask relative to an adult human's, capped at 1."""
    size_mm = (mask.data.sum() * abs(np.linalg.det(mask.affine))) ** (1 / 3)
    return float(min(1.0, size_mm / _ADULT_BRAIN_SIZE_MM))


def estimate_head_radius_mm(brain: Volume) -> float:
    """Choose the radius of the sphere on which rotations are converted to arc lengths.

    It is 50 mm for any brain mask that may be human, and otherwise in proportion to its length.
    """
    occupied = [np.asarray(brain.data.any(axis=others)) for others in ((1, 2), (0, 2), (0, 1))]
    extent_voxels = np.array([slices.sum() for slices in occupied])
    long_axis = int((extent_voxels * brain.voxel_size_mm).argmax())
    length_mm = extent_voxels[long_axis] * brain.voxel_size_mm[long_axis]
    cropped = occupied[long_axis][0] or occupied[long_axis][-1]
    if (
        length_mm >= (_MIN_CROPPED_HUMAN_LENGTH_MM if cropped else _MIN_HUMAN_LENGTH_MM)
        or brain.voxel_size_mm.min() > _MAX_ANIMAL_VOXEL_MM
        or extent_voxels.max() < _MIN_ANIMAL_LENGTH_VOXELS
    ):
        return HUMAN_RADIUS_MM
    # With two significant digits, the runs of one animal mostly get the same radius.
    return float(f"{HUMAN_RADIUS_MM * length_mm / _ADULT_BRAIN_LENGTH_MM:.2g}")


def find_blank_slices(mean: Array, tissue_threshold: float) -> BlankSlices:
    """Find the slices of a mean image (i, j, k) that cut through the brain but have no signal.

    Every axis is tried, the third first, because the file may have been reoriented.
    """
    for axis in (2, 1, 0):
        slices = np.moveaxis(mean, axis, 0)
        tissue = slices > tissue_threshold
        blank = _blank_inner_slices(slices, tissue)
        if axis == 2:
            blank += _blank_end_slices(slices, tissue)
        if blank:
            return BlankSlices(tuple(sorted(blank)), axis)
    return BlankSlices()


def _blank_inner_slices(slices: Array, tissue: Array) -> list[int]:
    """Find the slices, along the first axis, that are dark where both neighbours have tissue."""
    n_tissue = tissue.sum(axis=(1, 2))
    min_overlap = max(_MIN_NEIGHBOUR_VOXELS, _NEIGHBOUR_TISSUE_FRACTION * n_tissue.max())
    gaps, _ = ndimage.label(n_tissue < _BLANK_TISSUE_FRACTION * n_tissue.max())
    blank = []
    for [gap] in ndimage.find_objects(gaps):
        before, after = gap.start - 1, gap.stop
        if before < 0 or after == len(slices):
            continue
        overlap = tissue[before] & tissue[after]
        if overlap.sum() < min_overlap:
            continue
        neighbour_signal = min(slices[before][overlap].mean(), slices[after][overlap].mean())
        for index in range(gap.start, gap.stop):
            if slices[index][overlap].mean() < _BLANK_SIGNAL_FRACTION * neighbour_signal:
                blank.append(index)
    return blank


def _blank_end_slices(slices: Array, tissue: Array) -> list[int]:
    """Find the few all-zero slices at either end of the first axis that adjoin much tissue."""
    n_tissue = tissue.sum(axis=(1, 2))
    min_tissue = max(_MIN_NEIGHBOUR_VOXELS, _END_NEIGHBOUR_TISSUE_FRACTION * n_tissue.max())
    has_signal = np.count_nonzero(slices, axis=(1, 2)) > 0
    indices, blank = np.arange(len(slices)), list[int]()
    for from_end in (indices, indices[::-1]):
        n_zero = int(has_signal[from_end].argmax())
        if n_zero <= _MAX_BLANK_END_SLICES and n_tissue[from_end[n_zero]] >= min_tissue:
            blank += from_end[:n_zero].tolist()
    return blank


def check_mask(image: MeanImage) -> PartialResult:
    """Report non-finite voxels and an empty mask, and give the maps ``mean`` and ``mask``."""
    findings = []
    n_non_finite = int((~image.finite).sum())
    if n_non_finite:
        why = explain(
            "excluded_from_metrics",
            "NaN or infinity occurs in {n_voxels:count voxel}. Such voxels are excluded from all "
            "metrics.",
            n_voxels=n_non_finite,
        )
        findings.append(make_finding(Code.NON_FINITE_VOXELS, why))
    if not image.mask.any():
        why = explain(
            "mask_empty",
            "No voxel is in the mask: the run is blank, or the threshold is too high. The mean "
            "image has a maximum of {max_intensity:g}.",
            max_intensity=image.mean.data.max(),
        )
        findings.append(make_finding(Code.MASK_EMPTY, why))
    return PartialResult(
        maps={"mean": image.mean.data, "mask": image.mask}, findings=tuple(findings)
    )
