"""An image's own midsagittal plane, found by registering it to its reflections."""

from dataclasses import dataclass

import numpy as np

from bids_flipqc.arrays import Array
from bids_flipqc.image.volume import Volume
from bids_flipqc.registration.images import COARSE, FINE, FixedImage
from bids_flipqc.registration.interpolation import Interpolator
from bids_flipqc.registration.optimisers import refine_transforms
from bids_flipqc.registration.transforms import (
    affine_from,
    axis_reflection,
    reflection_normal,
    rotation_matrix,
)

# The starting tilts of a plane, about each of the two voxel axes that lie in it.
_TILTS_DEGREES = (-32, -16, 0, 16, 32)
# At the coarse level, a whole brain has an LPC of 0.4 to 0.9 with its reflection about the
# midsagittal plane, and up to 0.15 about any other. From this value no other plane is searched.
_CLEAR_SYMMETRY = 0.35
# Noise lowers all scores, so a plane is also clear if it beats those of other directions by this
# factor. One hemisphere, which has no such plane, reaches 1.6.
_CLEAR_RATIO = 2.0
_DISTINCT_DEGREES = 30.0


@dataclass(frozen=True)
class Midplane:
    """The plane about which an image is most symmetric.

    `reflection` (4, 4) is in the centred space, and was found by reversing the voxel `axis`.
    Unless it `is_clear`, it need not be the midsagittal plane: the image may show one hemisphere,
    or a large lesion.
    """

    reflection: Array
    axis: int
    is_clear: bool

    @property
    def normal(self) -> Array:
        """The unit normal (3,) in world axes, of either sign."""
        return reflection_normal(self.reflection)


def find_midplane(image: FixedImage) -> Midplane:
    """Search near the header's sagittal plane, and in every direction if the head is not there."""
    reflections, scores = symmetry_planes(image, axis=0)
    if scores.max() >= _CLEAR_SYMMETRY:
        return Midplane(reflections[scores.argmax()], axis=0, is_clear=True)

    by_axis = [symmetry_planes(image, axis) for axis in range(3)]
    reflections, scores = (np.concatenate(each) for each in zip(*by_axis, strict=True))
    best = int(scores.argmax())
    normals = reflection_normal(reflections)
    is_distinct = np.abs(normals @ normals[best]) < np.cos(np.radians(_DISTINCT_DEGREES))
    is_clear = scores[best] > _CLEAR_RATIO * scores[is_distinct].max(initial=0)
    if not is_clear:
        # A head turns about z, so its plane is likelier to be one of the upright ones.
        best = int(scores[: 2 * len(scores) // 3].argmax())
    return Midplane(reflections[best], axis=3 * best // len(scores), is_clear=bool(is_clear))


def symmetry_planes(image: FixedImage, axis: int) -> tuple[Array, Array]:
    """Register an image to its reflection along a voxel axis, from several tilts of the plane.

    Return the reflections (k, 4, 4) of the centred space, and their LPC (k,).
    """
    if axis not in image.symmetry_planes:
        tilts = [np.roll((0, a, b), axis) for a in _TILTS_DEGREES for b in _TILTS_DEGREES]
        # Every second pair of angles, as on a chessboard, is enough.
        tilted_axes = image.axes @ rotation_matrix(np.radians(tilts[::2]))
        image.symmetry_planes[axis] = refine_transforms(
            image.levels[COARSE],
            image.as_moving,
            affine_from(tilted_axes @ axis_reflection(axis) @ tilted_axes.mT),
            sign=1,
            affine=False,
            step_mm=4 * image.scale,
            iterations=14,
        )
    return image.symmetry_planes[axis]


def mirror_symmetry(image: FixedImage) -> float:
    """Return the fine level's LPC of an image with its reflection about the midsagittal plane.

    If the image holds both hemispheres, it is well above 0 for anatomy, and near 0 for noise.
    """
    smooth = image.volume.blurred(FINE.blur_fwhm_mm * image.scale)
    _, scores = refine_transforms(
        image.levels[FINE],
        Interpolator(Volume(smooth.data, image.world_to_centred @ smooth.affine)),
        find_midplane(image).reflection[None],
        sign=1,
        affine=False,
        step_mm=image.scale,
        iterations=8,
    )
    return float(scores[0])
