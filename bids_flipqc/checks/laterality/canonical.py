"""One form for a scan and its mirror image, so that both get exactly the same registration.

Registration is symmetric only up to its sampling and its rounding errors, which is enough to put
a scan and its mirror image on different sides of a limit. So whichever of the two is given, the
same one is processed, and the result is mirrored back if need be.
"""

from dataclasses import dataclass

import numpy as np

from bids_flipqc.arrays import Array
from bids_flipqc.image.volume import Volume
from bids_flipqc.registration.transforms import (
    MIRROR_X,
    affine_from,
    angle_between_degrees,
    nearest_orthogonal,
)

# A grid that is less oblique than this differs too little from the world to be worth a second try.
_OBLIQUE_DEGREES = 20.0
# Voxel sizes are rounded to this many steps for each doubling, and direction cosines to this many
# decimals. That removes the rounding errors of a rewritten header.
_SIZE_STEPS, _COSINE_DECIMALS = 1024, 2


@dataclass(frozen=True)
class CanonicalForm:
    """A scan or its mirror image, centred on the origin.

    `to_scan` (4, 4) maps its world to the scan's, in mm, with any reflection. `sign` turns its
    laterality score into the scan's: it is -1 for the mirror image, and 0 if the scan is symmetric.
    """

    volume: Volume
    to_scan: Array
    sign: int

    @property
    def reflection(self) -> Array:
        """The reflection (4, 4) of x if `volume` is the scan's mirror image, else the identity."""
        return MIRROR_X if self.sign < 0 else np.eye(4)


def canonical_forms(scan: Volume) -> list[CanonicalForm]:
    """Choose between a scan in RAS order and its mirror image, by a rule on the voxels alone.

    The first form has its voxel axes along the world's. So reversing the voxels and mirroring the
    affine, which leave different rotations, give the same volume. A very oblique scan has a second
    form with the header's rotation, in case the first cannot be registered.
    """
    difference = scan.data - scan.data[::-1]
    sign = int(np.sign(difference.flat[np.abs(difference).argmax()]))
    data, affine, reflection = scan.data, scan.affine, np.eye(3)
    last_voxel = np.array(data.shape) - 1
    if sign < 0:
        data, reflection = data[::-1], MIRROR_X[:3, :3]
        affine = affine @ affine_from(reflection, last_voxel * (1, 0, 0))
    data = np.ascontiguousarray(data)

    cosines = reflection @ affine[:3, :3] / scan.voxel_size_mm
    rotations = [np.eye(3)]
    if (
        angle_between_degrees(nearest_orthogonal(affine_from(cosines)), np.eye(3))
        > _OBLIQUE_DEGREES
    ):
        rotations.append(nearest_orthogonal(affine_from(cosines.round(_COSINE_DECIMALS) + 0.0)))
    voxel_size_mm = np.exp2(np.rint(np.log2(scan.voxel_size_mm) * _SIZE_STEPS) / _SIZE_STEPS)
    forms = []
    for rotation in rotations:
        linear = rotation * voxel_size_mm
        centred = affine_from(linear, -linear @ last_voxel / 2)
        forms.append(CanonicalForm(Volume(data, centred), affine @ np.linalg.inv(centred), sign))
    return forms
