"""The pattern of one brain's folds, in seven thousand numbers."""

from functools import lru_cache

import numpy as np

from bids_flipqc.align.interpolation import Interpolator, homogeneous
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
    core, kept = _lattices(target)
    smooth = head.blurred(_WORK_MM, 2.0)
    steepness = np.sqrt(sum(part**2 for part in np.gradient(np.pad(smooth.data, 1, "edge"))))
    edges = 0.1 + steepness[1:-1, 1:-1, 1:-1] / np.maximum(smooth.blurred(20.0).data, 0.2)
    points, sampled = homogeneous(core.positions(core.data)), np.zeros((2, *core.data.shape), "f4")
    for data, image in zip(
        sampled, (smooth, smooth.with_data(edges).blurred(_WORK_MM)), strict=True
    ):
        source = Interpolator(image)
        at = source.coordinates(to_head, points)
        data[core.data] = source.values(at) * source.covers(at)
    seen = core.with_data(sampled[0] > _DARKEST)
    folds = [_folds(data, seen) for data in sampled]
    return np.array([[(f + f[::-1])[kept], (f - f[::-1])[kept]] for f in folds])


@lru_cache(maxsize=1)
def _lattices(target: Target) -> tuple[Volume, Array]:
    """The brain less its rim, where the work is done; and its left half, where it is kept."""
    core = masks.eroded(target.image.with_data(target.mask).blurred(0, _WORK_MM), _RIM_MM)
    kept = core.blurred(0, _SPACING_MM).data > 0.5
    kept[len(kept) // 2 :] = False
    return core, kept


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
