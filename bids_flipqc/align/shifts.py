"""The best shift for each of many rotations, from one cross-correlation apiece.

It correlates locally normalised images, which approximates LPC. Since every shift is tried,
neither a lost origin nor a slab needs a guess about where the brain is.
"""

import numpy as np
from scipy import fft

from bids_flipqc.align.poses import pose
from bids_flipqc.align.prepare import Band, Fixed, Moving
from bids_flipqc.arrays import Array

# The correlation is circular, so the grid must hold a whole brain even if the image does not.
_MIN_EXTENT_MM = 180.0
_MAX_EXTENT_MM = 360.0


class ShiftSearch:
    """Each band of the moving image is prepared once, when it is first needed."""

    def __init__(self, moving: Moving) -> None:
        self._moving = moving
        self._bands: dict[Band, _Correlator] = {}

    def __call__(self, fixed: Fixed, linears: Array, band: Band) -> dict[int, tuple[Array, Array]]:
        """For each sign of the correlation: poses (k, 4, 4) and scores (k,), higher is better."""
        if band not in self._bands:
            self._bands[band] = _Correlator(self._moving, band)
        return self._bands[band](*fixed.features(band), linears)


class _Correlator:
    def __init__(self, moving: Moving, band: Band) -> None:
        head = moving.head.mask.positions(moving.head.mask.data)
        self._spacing = band.grid_spacing_mm * moving.scale
        extent = np.clip(np.ptp(head, axis=1) / moving.scale, _MIN_EXTENT_MM, _MAX_EXTENT_MM)
        cells = extent / band.grid_spacing_mm
        self._shape = tuple(fft.next_fast_len(int(n), real=True) for n in cells)
        middle = (head.min(axis=1) + head.max(axis=1)) / 2
        self._origin = middle - (np.array(self._shape) - 1) / 2 * self._spacing
        grid = pose(np.eye(3) * self._spacing, self._origin)
        self._spectrum = fft.rfftn(moving.features(band, grid, self._shape))

    def __call__(
        self, positions: Array, contrast: Array, linears: Array
    ) -> dict[int, tuple[Array, Array]]:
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
