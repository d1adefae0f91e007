"""The best shift for each of many rotations, from one cross-correlation apiece.

It correlates locally normalised images, which approximates LPC. Since every shift is tried,
neither a lost origin nor a slab needs a guess about where the brain is.
"""

import numpy as np
from scipy import fft

from bids_flipqc.align.poses import pose
from bids_flipqc.align.prepare import Fixed, Moving
from bids_flipqc.arrays import Array

_SPACING_MM = 6.0
# The correlation is circular, so the grid must hold a whole brain even if the image does not.
_MIN_EXTENT_MM = 180.0
_MAX_EXTENT_MM = 360.0


class ShiftSearch:
    def __init__(self, moving: Moving) -> None:
        head = moving.head.mask.positions(moving.head.mask.data)
        self._spacing = _SPACING_MM * moving.scale
        extent = np.clip(np.ptp(head, axis=1) / moving.scale, _MIN_EXTENT_MM, _MAX_EXTENT_MM)
        self._shape = tuple(fft.next_fast_len(int(n), real=True) for n in extent / _SPACING_MM)
        middle = (head.min(axis=1) + head.max(axis=1)) / 2
        self._origin = middle - (np.array(self._shape) - 1) / 2 * self._spacing
        grid = pose(np.eye(3) * self._spacing, self._origin)
        self._spectrum = fft.rfftn(moving.features(grid, self._shape))

    def __call__(self, fixed: Fixed, linears: Array) -> dict[int, tuple[Array, Array]]:
        """For each sign of the correlation: poses (k, 4, 4) and scores (k,), higher is better."""
        positions, contrast = fixed.features
        positions = (positions / self._spacing).astype(np.float32)
        shifts = {sign: np.empty((len(linears), 3)) for sign in (-1, 1)}
        scores = {sign: np.empty(len(linears)) for sign in (-1, 1)}
        for index, linear in enumerate(linears.astype(np.float32)):
            # Negated positions turn the convolution into a correlation.
            cells = np.rint(-linear @ positions).astype(np.intp)
            flat = np.ravel_multi_index(tuple(cells), self._shape, mode="wrap")
            splat = np.bincount(flat, contrast, np.prod(self._shape)).astype(np.float32)
            spectrum = fft.rfftn(splat.reshape(self._shape))
            spectrum *= self._spectrum
            correlation = fft.irfftn(spectrum, self._shape, overwrite_x=True)
            for sign, peak in ((-1, correlation.argmin()), (1, correlation.argmax())):
                shifts[sign][index] = np.unravel_index(peak, self._shape)
                scores[sign][index] = sign * correlation.flat[peak] / contrast.size
        return {
            sign: (pose(linears, self._origin + shifts[sign] * self._spacing), scores[sign])
            for sign in (-1, 1)
        }
