"""The plane about which an image best matches itself."""

import numpy as np

from bids_flipqc.align import poses
from bids_flipqc.align.interpolation import Interpolator
from bids_flipqc.align.prepare import COARSE, FINE, Fixed
from bids_flipqc.align.refine import refine
from bids_flipqc.arrays import Array
from bids_flipqc.image.volume import Volume

_TILTS_DEGREES = (-32, -16, 0, 16, 32)


def reflections(fixed: Fixed, axis: int) -> tuple[Array, Array]:
    """Reflections (k, 4, 4) of the centred space across about this axis, and how well each fits."""
    tilts = [np.roll((0, a, b), axis) for a in _TILTS_DEGREES for b in _TILTS_DEGREES][::2]
    turned = fixed.axes @ poses.rotation(np.radians(tilts))
    starts = poses.pose(turned @ np.diag(np.roll([-1.0, 1.0, 1.0], axis)) @ turned.mT)
    points, step_mm = fixed.levels[COARSE], 4 * fixed.scale
    return refine(points, fixed.as_moving, starts, 1, affine=False, step_mm=step_mm, iterations=14)


def symmetry(fixed: Fixed) -> float:
    """The LPC of the fine detail with its mirror image. Anatomy has much of it, and noise none."""
    found, scores = reflections(fixed, 0)
    image = fixed.volume.blurred(FINE.blur_fwhm_mm * fixed.scale)
    itself = Interpolator(Volume(image.data, poses.translation(-fixed.centre) @ image.affine))
    start, points = found[[scores.argmax()]], fixed.levels[FINE]
    _, fits = refine(points, itself, start, 1, affine=False, step_mm=fixed.scale, iterations=8)
    return float(fits[0])
