"""Tell an edited copy of a scan, such as a defaced one, from a second scan of the same person."""

import numpy as np

from bids_flipqc.image.reference_volume import ReferenceVolume

# Noise leaves two scans of one head with a few percent of equal voxels. Defacing, masking and
# rescaling leave nearly all of the voxels that they keep in one ratio.
_MIN_EQUAL_FRACTION = 0.8
_RELATIVE_TOLERANCE = 1e-3


def share_most_voxels(first: ReferenceVolume, second: ReferenceVolume) -> bool:
    """Return whether two images of one matrix have proportional intensities where both show tissue.

    They are compared voxel by voxel, as stored and mirrored, whatever their affines.
    """
    ours, theirs = (each.volume.data * each.peak + each.floor for each in (first, second))
    if ours.shape != theirs.shape:
        return False
    for other in (theirs, theirs[::-1]):
        tissue = (ours > max(ours.mean(), 0)) & (other > max(other.mean(), 0))
        if tissue.any():
            ratios = ours[tissue] / other[tissue]
            is_equal = np.isclose(ratios, np.median(ratios), rtol=_RELATIVE_TOLERANCE, atol=0)
            if is_equal.mean() >= _MIN_EQUAL_FRACTION:
                return True
    return False
