"""Moving a pose that LPC found to the nearby optimum of a cost that has no gradient."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from bids_flipqc.align import costs
from bids_flipqc.align.interpolation import Interpolator
from bids_flipqc.align.lpc import LocalPearson
from bids_flipqc.align.prepare import FINE, Fixed, Moving
from bids_flipqc.align.refine import Steps, covered_weights
from bids_flipqc.arrays import Array
from bids_flipqc.image import masks

_STEPS_MM = (0.8, 0.4, 0.2)


class Polisher:
    """Evaluates and minimises a named cost on the points that both poses cover."""

    def __init__(self, name: str, fixed: Fixed, moving: Moving, poses: Array) -> None:
        self._name, self._scale, self._moving = name, fixed.scale, moving
        self._points = fixed.levels[FINE]
        weights = covered_weights(self._points, moving.levels[FINE], poses).min(axis=0)
        self._used, self._weights = weights > 0, weights[weights > 0]
        self._lpc = LocalPearson(self._points, weights)

    @cached_property
    def _unbiased(self) -> Interpolator:
        """A cost over the whole brain, unlike a local one, needs the bias field gone."""
        image = self._moving.volume.blurred(
            FINE.blur_fwhm_mm * self._scale, FINE.grid_spacing_mm * self._scale
        )
        bias = masks.blurred_within(image, image.data > 0.3, 35 * self._scale)
        return Interpolator(image.with_data(np.minimum(image.data / np.maximum(bias, 0.1), 2)))

    @cached_property
    def _head(self) -> Interpolator:
        head = self._moving.head.mask
        return Interpolator(
            head.with_data(masks.fill_holes(masks.eroded(head, -8 * self._scale).data))
        )

    def cost(self, pose: Array) -> float:
        x = self._points.intensities[self._used]
        y = self._unbiased.sample(pose, self._points.positions)[self._used]
        if not self._name.endswith("+ZZ"):
            return costs.global_cost(self._name, x, y, self._weights)
        lpc = float(self._lpc.value(self._moving.levels[FINE].sample(pose, self._points.positions)))
        overlap = float(self._head.sample(pose, self._points.positions)[self._used].mean())
        histogram = costs.JointHistogram.of(x, y, self._weights)
        return costs.blended_cost(self._name, lpc, histogram, overlap)

    def polished(self, pose: Array) -> Array:
        steps = Steps(self._points.positions, affine=True)
        for size in _STEPS_MM:
            pose = _compass_sweep(self.cost, steps, pose, size * self._scale)
        return pose


def _compass_sweep(cost: Callable[[Array], float], steps: Steps, pose: Array, size: float) -> Array:
    lowest = cost(pose)
    for direction in np.eye(12) * size:
        trials = steps.moved(pose, np.array([direction, -direction]))
        values = [cost(trial) for trial in trials]
        if min(values) < lowest:
            pose, lowest = trials[np.argmin(values)], min(values)
    return pose
