"""The quality of a single image: its worth as a reference, and what may be wrong with it."""

import numpy as np

from bids_flipqc.findings import Explanation, explain
from bids_flipqc.image.masks import Head
from bids_flipqc.registration.images import COARSE, FINE, FixedImage
from bids_flipqc.registration.symmetry import mirror_symmetry

# In brain images the SD of the coarse detail is at least 0.014 of the mean intensity, and 0.29 to
# 0.40 of the SD of the fine detail. Noise lowers that ratio, and blur raises it.
_MIN_CONTRAST = 0.011
_MIN_DETAIL_RATIO = 0.27
_MAX_DETAIL_RATIO = 0.45
# Slices are thick if they exceed the in-plane voxel size by this factor.
_THICK_SLICE_RATIO = 1.5
# The LPC of a clean scan with its own mirror image is 0.23 to 0.75. Noise lowers it, and below 0.1
# verdicts are lost. It is measured only if enough brain is in view to hold both hemispheres.
_MIN_SYMMETRY = 0.18
_MIN_FRACTION_IN_VIEW = 0.6
# An adult brain's extent along x, y and z.
_BRAIN_EXTENT_MM = (135.0, 170.0, 135.0)
# Slices of 5 mm with a gap give verdicts. Thicker ones average neighbouring gyri, and the match
# between one subject's scans falls to that of two subjects.
_MAX_SLICE_MM = 6.5
# Smaller voxels than these add nothing to the registration.
_FINEST_VOXEL_MM = 1.5
_POOR_DETAIL_PENALTY = 0.3


def reference_quality(fixed: FixedImage) -> float:
    """Score how good a reference an image would make, from 0 to 1.

    The score falls with the fraction of the brain that is out of view, with the voxel size, and
    if the image is flat, noisy or blurred. Losing half of the brain costs as much as making the
    voxels four times as long on every axis.
    """
    voxel_mm = np.maximum(fixed.head.volume.voxel_size_mm / fixed.scale, _FINEST_VOXEL_MM)
    resolution = float((_FINEST_VOXEL_MM / voxel_mm).prod() ** (1 / 6))
    quality = _fraction_in_view(fixed.head) * resolution
    if _detail_defect(fixed):
        quality *= _POOR_DETAIL_PENALTY
    return quality


def _fraction_in_view(head: Head) -> float:
    """Return the fraction of a brain's bounding box that the tissue's own box has room for."""
    extent_mm = np.ptp(np.nonzero(head.mask.data), axis=1) * head.mask.voxel_size_mm
    return float(np.minimum(extent_mm / head.scale / _BRAIN_EXTENT_MM, 1).prod())


def find_defect(fixed: FixedImage) -> Explanation | None:
    """Return a clause that says what makes an image too poor for a verdict, if anything does."""
    return _resolution_defect(fixed) or _detail_defect(fixed) or _symmetry_defect(fixed)


def _detail_defect(fixed: FixedImage) -> Explanation | None:
    """Return a clause that says how an image is flat, noisy or blurred, or None if it is not."""
    contrast = float(fixed.levels[COARSE].values.std())
    if contrast < _MIN_CONTRAST:
        return explain(
            "low_contrast",
            "it has too little contrast ({contrast:.2%} of its intensity; at least "
            "{min_contrast:.1%} is expected)",
            contrast=contrast,
            min_contrast=_MIN_CONTRAST,
        )
    detail_ratio = _detail_ratio(fixed)
    if _MIN_DETAIL_RATIO < detail_ratio < _MAX_DETAIL_RATIO:
        return None
    defect = "blurred" if detail_ratio >= _MAX_DETAIL_RATIO else "noisy"
    return explain(
        defect,
        "it is {defect} (ratio of coarse to fine detail {detail_ratio:.2f}; "
        "{min_detail_ratio:g} to {max_detail_ratio:g} is expected)",
        defect=defect,
        detail_ratio=detail_ratio,
        min_detail_ratio=_MIN_DETAIL_RATIO,
        max_detail_ratio=_MAX_DETAIL_RATIO,
    )


def _detail_ratio(fixed: FixedImage) -> float:
    """Return the SD of the coarse detail over that of the fine, within thick slices.

    Thick slices differ from their neighbours, which in three dimensions would look like noise.
    """
    voxel_mm = fixed.head.volume.voxel_size_mm
    if voxel_mm.max() > _THICK_SLICE_RATIO * np.median(voxel_mm):
        axis = int(voxel_mm.argmax())
        coarse, fine = (fixed.detail_sd_within_slices(level, axis) for level in (COARSE, FINE))
    else:
        coarse, fine = (float(fixed.levels[level].values.std()) for level in (COARSE, FINE))
    return coarse / max(fine, 1e-9)


def _resolution_defect(fixed: FixedImage) -> Explanation | None:
    """Return a clause that says that the slices are too thick for the head, or None."""
    slice_mm = float(fixed.head.volume.voxel_size_mm.max())
    max_slice_mm = _MAX_SLICE_MM * fixed.scale
    if slice_mm <= max_slice_mm:
        return None
    return explain(
        "thick_slices",
        "its slices are too thick for the detail that tells left from right ({slice_mm:.2g} mm; "
        "a head of this size needs {max_slice_mm:.2g} mm or less)",
        slice_mm=slice_mm,
        max_slice_mm=max_slice_mm,
    )


def _symmetry_defect(fixed: FixedImage) -> Explanation | None:
    """Return a clause that says that noise hides a brain's symmetry, or None if it does not."""
    if _fraction_in_view(fixed.head) < _MIN_FRACTION_IN_VIEW:
        return None
    symmetry = mirror_symmetry(fixed)
    if symmetry < _MIN_SYMMETRY:
        return explain(
            "noisy",
            "it is noisy (similarity to its own mirror image {symmetry:.2f}; at least "
            "{min_symmetry:g} is expected)",
            symmetry=symmetry,
            min_symmetry=_MIN_SYMMETRY,
        )
    return None
