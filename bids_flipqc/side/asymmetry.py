"""How a brain differs from its own mirror image, as numbers that compare across people.

Every measure changes sign when the scan is mirrored. None uses plain brightness: a scanner's coils
light the two sides differently, and a model would learn that in place of the anatomy.
"""

from dataclasses import dataclass

import numpy as np

from bids_flipqc.align.standard import Placement, Target
from bids_flipqc.arrays import Array
from bids_flipqc.image import masks
from bids_flipqc.image.volume import Volume

SPACING_MM = 4.0
# The rows that are weighed together: the warp, its finer part, and the folds before and after it.
GROUPS = (slice(0, 3), slice(3, 6), slice(6, 7), slice(7, 8))
# The whole brain's twist is reversed in one person in seven, and would drown what is finer.
_FINER_FWHM_MM = 30.0
_DETAIL_FWHM_MM, _CONTRAST_FWHM_MM, _NOISE = 12.0, 20.0, 0.045
# With tissue near 1: a difference between the sides, over 8 mm, that healthy tissue seldom has.
_LESION_STEP = 0.25


@dataclass(frozen=True)
class Asymmetry:
    """`values` is (8, voxels of the left half), and 0 where a side is out of view.

    `size` is the brain's length over the template's. `lesion_ml` is the largest patch that is far
    brighter or darker than its counterpart.
    """

    values: Array
    size: float
    lesion_ml: float


def brain_of(target: Target) -> Volume:
    """The template's mask on the grid of the measures."""
    share = target.image.with_data(target.mask).blurred(2.0, SPACING_MM)
    return share.with_data(share.data > 0.5)


def left_half(brain: Array) -> Array:
    return np.asarray(brain & (np.arange(len(brain)) < len(brain) // 2)[:, None, None])


def measure(target: Target, placed: Placement) -> Asymmetry:
    brain, seen = brain_of(target), target.mask & placed.covered
    both = target.image.with_data(placed.covered & placed.covered[::-1])
    usable = brain.data & (both.blurred(SPACING_MM, SPACING_MM).data > 0.9)
    affine, rest = placed.warp.split(brain.data)
    x, y, z = rest.shifts_mm
    # Mirroring turns a shift to the right into one to the left.
    shifts = [x + x[::-1], _left_less_right(y), _left_less_right(z)]
    broad = [masks.blurred_within(brain.with_data(s), brain.data, _FINER_FWHM_MM) for s in shifts]
    warped = placed.warp.on(target.image).pull(placed.image, seen)
    folds = [_folds(image, seen) for image in (placed.image, warped)]

    half = left_half(brain.data)
    step = _left_less_right(warped.with_data(warped.data * seen).blurred(8.0, SPACING_MM).data)
    lesion = masks.largest_component((np.abs(step) > _LESION_STEP) & half & usable)
    return Asymmetry(
        values=(np.array([*shifts, *np.subtract(shifts, broad), *folds]) * usable)[:, half],
        size=float(np.linalg.det(placed.to_scan @ affine) ** (1 / 3)),
        lesion_ml=float(lesion.sum() * SPACING_MM**3 / 1000),
    )


def _left_less_right(data: Array) -> Array:
    return np.asarray(data - data[::-1])


def _folds(image: Volume, seen: Array) -> Array:
    level = masks.blurred_within(image, seen, _DETAIL_FWHM_MM)
    detail = (image.data - level) / np.maximum(level, 0.3)
    power = masks.blurred_within(image.with_data(detail**2), seen, _CONTRAST_FWHM_MM)
    detail /= np.sqrt(power + _NOISE**2)
    return image.with_data(_left_less_right(detail * seen)).blurred(SPACING_MM, SPACING_MM).data
