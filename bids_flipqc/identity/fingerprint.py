"""The pattern of one brain's folds, in seven thousand numbers."""

import numpy as np

from bids_flipqc.align.interpolation import resample
from bids_flipqc.align.lpc import EITHER_SIGN
from bids_flipqc.align.standard import Pose, Target, find_pose
from bids_flipqc.arrays import Array
from bids_flipqc.flip.check import Reference
from bids_flipqc.image import masks
from bids_flipqc.image.volume import Volume

_WORK_MM, _SPACING_MM = 3.0, 7.5
_DETAIL_FWHM_MM, _BLUR_FWHM_MM, _CONTRAST_FWHM_MM, _NOISE = 14.0, 5.0, 20.0, 0.005
# The brain's edge is bright-to-dark in every contrast and every person.
_RIM_MM = 4.0
# With tissue near 1, what is darker than this was not scanned.
_DARKEST = 0.05
_LEVELS_PER_SD = 40
# Below this a signed fit may be a FLAIR's, and a sign-free one may be chance.
_SURE_FIT = 0.13


def rough_pose(target: Target, image: Reference) -> Pose:
    """The template's place in an image of any contrast. Raises `NoTissueError`."""
    signed = find_pose(target, image.moving, image.shifts, (-1, 1))
    if signed.fit >= _SURE_FIT:
        return signed
    free = find_pose(target, image.moving, image.shifts, (EITHER_SIGN,))
    return free if free.fit >= _SURE_FIT else signed


def patterns(target: Target, head: Volume, to_head: Array) -> Array:
    """(2, 2, n): of brightness and of edges, what the hemispheres share and how they differ.

    Mirroring negates the last. Edges are alike even where the contrast is mixed.
    """
    core = masks.eroded(target.image.with_data(target.mask).blurred(0, _WORK_MM), _RIM_MM)
    smooth = head.blurred(3.0, 2.0)
    steepness = np.sqrt(sum(part**2 for part in np.gradient(np.pad(smooth.data, 1, "edge"))))
    edges = 0.1 + steepness[1:-1, 1:-1, 1:-1] / np.maximum(smooth.blurred(20.0).data, 0.2)
    brightness, edges = (
        resample(each.blurred(_WORK_MM), to_head @ core.affine, core.data.shape)
        for each in (head, smooth.with_data(edges))
    )
    seen = core.with_data(core.data & (brightness > _DARKEST))
    kept = core.blurred(0, _SPACING_MM).data > 0.5
    kept[len(kept) // 2 :] = False
    folds = [_folds(data, seen) for data in (brightness, edges)]
    return np.array([[(f + f[::-1])[kept], (f - f[::-1])[kept]] for f in folds])


def _folds(data: Array, seen: Volume) -> Array:
    level = masks.blurred_within(seen.with_data(data), seen.data, _DETAIL_FWHM_MM)
    detail = seen.with_data((data - level) / np.maximum(level, 0.1) * seen.data)
    blurred = detail.blurred(_BLUR_FWHM_MM).data
    power = masks.blurred_within(seen.with_data(blurred**2), seen.data, _CONTRAST_FWHM_MM)
    even = seen.with_data(blurred / np.sqrt(power + _NOISE**2) * seen.data)
    return even.blurred(0, _SPACING_MM).data


def fingerprint(own: Array, common: Array) -> Array:
    """Patterns less what everyone's hemispheres share (2, n), as bytes."""
    rest = own.copy()
    share = (rest[:, 0] * common).sum(axis=1) / (common**2).sum(axis=1)
    rest[:, 0] -= share[:, None] * common
    spread = np.maximum(np.sqrt(np.mean(rest**2, axis=(1, 2), keepdims=True)), 1e-6)
    return np.asarray(np.clip(np.rint(_LEVELS_PER_SD * rest / spread), -127, 127).astype(np.int8))
