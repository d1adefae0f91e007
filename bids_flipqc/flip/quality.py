"""How much of a brain's folds one image shows, whatever it is compared with."""

import numpy as np

from bids_flipqc.align.midline import symmetry
from bids_flipqc.align.prepare import COARSE, FINE, Fixed
from bids_flipqc.image.head import Head

# A brain's coarse detail is 0.014 or more of its brightness, and 0.29 to 0.40 of its fine detail.
# Less is a flat image or noise, and more is blur.
_MIN_CONTRAST = 0.011
_DETAIL_RATIO = (0.27, 0.45)
# Clean scans have a symmetry of 0.23 to 0.75. At under 0.1, noise costs verdicts.
_MIN_SYMMETRY = 0.18
_BRAIN_MM = (135.0, 170.0, 135.0)
# Finer voxels than these add nothing to the alignment.
_FINEST_MM = 1.5


def detail_ratio(fixed: Fixed) -> float:
    coarse, fine = (float(fixed.levels[level].values.std()) for level in (COARSE, FINE))
    return coarse / max(fine, 1e-9)


def is_flat_or_blurred(fixed: Fixed) -> bool:
    low, high = _DETAIL_RATIO
    return fixed.levels[COARSE].values.std() < _MIN_CONTRAST or not low < detail_ratio(fixed) < high


def is_noisy(fixed: Fixed) -> bool:
    """Only for an image that holds both hemispheres."""
    return symmetry(fixed) < _MIN_SYMMETRY


def share_in_view(head: Head) -> float:
    """How much of a brain the tissue's extent has room for, from 0 to 1."""
    extent_mm = np.ptp(np.nonzero(head.mask.data), axis=1) * head.mask.voxel_size_mm
    return float(np.minimum(extent_mm / head.scale / _BRAIN_MM, 1).prod())


def worth_as_reference(fixed: Fixed) -> float:
    """From 0 to 1. Half the brain in view costs as much as voxels four times as long."""
    voxel_mm = np.maximum(fixed.head.volume.voxel_size_mm / fixed.scale, _FINEST_MM)
    sharpness = float((_FINEST_MM / voxel_mm).prod() ** (1 / 6))
    return share_in_view(fixed.head) * sharpness * (0.3 if is_flat_or_blurred(fixed) else 1)
