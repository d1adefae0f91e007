"""Masks that limit figures to the brain, so that no report shows a subject's face.

Lengths in mm are for an adult human. They are multiplied by `scale`, the head's relative size.
"""

import numpy as np

from bids_flipqc.arrays import Array
from bids_flipqc.image import masks
from bids_flipqc.image.masks import brain_mask
from bids_flipqc.image.volume import Volume, apply_transform

_MARGIN_MM = 6.0
# The face lies below a plane that starts this far below the vertex at the forehead. The plane
# descends posteriorly with this slope, passing under the frontal and temporal poles.
_FACE_BELOW_VERTEX_MM = 88.0
_FACE_SLOPE = 0.75
_NECK_BELOW_VERTEX_MM = 165.0
# The forehead is the most anterior point within this distance of the top of the mask.
_FOREHEAD_BELOW_TOP_MM = 55
# Wider than any tissue that connects the brain to the face in a T1w.
_BRIDGE_MM = 16.0
# A brain mask that holds more than this fraction of an image's tissue may include the scalp. It is
# then closed, and eroded by the thickness of the scalp and skull.
_MAX_BRAIN_FRACTION = 0.65
_CLOSING_MM = 5.0
_SCALP_AND_SKULL_MM = 11.0
_SKULL_RADIUS_MM = 70.0
_MASK_VOXEL_MM = 3.2
# Two visible regions that overlap by less than this fraction come from a failed registration.
_MIN_OVERLAP = 0.15


def visible_region(brain: Volume, scale: float, missing_top_mm: float = 0.0) -> Volume:
    """Return the region that figures may show: the brain and a margin, without face or neck.

    The brain mask must not be empty. `missing_top_mm` is how far the vertex lies above its top, if
    the field of view cuts it off.
    """
    dilated = masks.erode(brain, -_MARGIN_MM * scale).data | brain.data
    y, z = _world_coordinate(brain, 1), _world_coordinate(brain, 2)
    top_z = np.quantile(z[brain.data], 0.999)
    forehead_y = np.quantile(y[brain.data & (z > top_z - _FOREHEAD_BELOW_TOP_MM * scale)], 0.999)
    face_depth_mm = _FACE_BELOW_VERTEX_MM + _FACE_SLOPE * (forehead_y - y) / scale
    lowest_z = top_z + missing_top_mm - np.minimum(face_depth_mm, _NECK_BELOW_VERTEX_MM) * scale
    return brain.with_data(dilated & (z > lowest_z))


def visible_region_of_anatomical(anatomical: Volume, scale: float) -> Volume:
    """Return the region that figures may show of a whole head in RAS order, of any contrast.

    The mask is on a coarse grid with the same axes. It is empty if no brain is found.
    """
    brain = _brain_without_scalp(anatomical, scale)
    if not brain.data.any():
        return brain
    return visible_region(brain, scale, _missing_top_mm(brain, scale))


def visible_in_both(
    image: Volume,
    brain: Volume,
    reference_region: Volume,
    image_to_reference: Array,
    scale: float,
) -> Volume:
    """Return the part of an image's visible region that is also visible in its reference.

    The image's own `brain` mask is not enough, because that of a T2w includes the scalp and the
    eyes. A voxel of it is kept if any of the world transforms (n, 4, 4) maps it into the region.
    `image` must be in RAS order.
    """
    own_region = visible_region(brain, scale)
    shared = _intersect(own_region, reference_region, image_to_reference)
    if shared.data.sum() > _MIN_OVERLAP * own_region.data.sum():
        return shared
    # The registration failed, so remove the scalp with the image's own data instead.
    return _intersect(own_region, visible_region_of_anatomical(image, scale), np.eye(4)[None])


def _intersect(mask: Volume, other: Volume, mask_to_other: Array) -> Volume:
    """Keep the voxels of a mask that any world transform (n, 4, 4) maps into another mask."""
    to_other_voxels = np.linalg.inv(other.affine) @ mask_to_other @ mask.affine
    voxels = np.array(np.nonzero(mask.data), dtype=np.float32)
    other_voxels = apply_transform(to_other_voxels.astype(np.float32), voxels)
    # Indices outside the other mask's field of view are clipped into this border of False.
    padded = np.pad(other.data, 1)
    indices = np.rint(other_voxels).astype(np.intp).swapaxes(0, 1) + 1
    inside = padded.take(np.ravel_multi_index(indices, padded.shape, mode="clip"))
    kept = mask.data.copy()
    kept[mask.data] = inside.any(axis=0)
    return mask.with_data(kept)


def _world_coordinate(volume: Volume, axis: int) -> Array:
    """Return one world coordinate (0 for x, 1 for y, 2 for z) of every voxel, in mm."""
    i, j, k = np.ogrid[tuple(map(slice, volume.data.shape))]
    di, dj, dk, origin = volume.affine[axis]
    return np.asarray((di * i + dj * j + origin).astype(np.float32) + (dk * k).astype(np.float32))


def _missing_top_mm(brain: Volume, scale: float) -> float:
    """Estimate the height of the head above the mask's top slice, taking the skull as a sphere.

    Without this, the face plane would lie too low in a slab, and the eyes would be shown.
    """
    areas_mm2 = brain.data.sum(axis=(0, 1)) * np.prod(brain.voxel_size_mm[:2])
    top_area_mm2 = areas_mm2[areas_mm2 > 0][-1]
    radius_mm = _SKULL_RADIUS_MM * scale
    return float(radius_mm - np.sqrt(max(radius_mm**2 - top_area_mm2 / np.pi, 0)))


def _brain_without_scalp(anatomical: Volume, scale: float) -> Volume:
    """Return a coarse brain mask, eroded if it seems to include the scalp."""
    coarse = anatomical.resampled(_MASK_VOXEL_MM * scale)
    brain = brain_mask(coarse, scale, _BRIDGE_MM)
    if brain.data.sum() < _MAX_BRAIN_FRACTION * masks.tissue_mask(coarse, scale).sum():
        return brain
    head = brain.with_data(masks.fill_holes(masks.erode(brain, -_CLOSING_MM * scale).data))
    interior = masks.erode(head, (_CLOSING_MM + _SCALP_AND_SKULL_MM) * scale)
    return brain.with_data(brain.data & interior.data)
