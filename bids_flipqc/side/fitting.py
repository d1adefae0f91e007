"""Fitting a T1w to the model's brain, and refusing a head that is unlike it."""

from dataclasses import dataclass

import numpy as np

from bids_flipqc.align import poses
from bids_flipqc.align.interpolation import Interpolator, homogeneous
from bids_flipqc.align.standard import Placement, Pose, Target, find_pose, find_turned_pose, place
from bids_flipqc.arrays import Array
from bids_flipqc.flip import verdict
from bids_flipqc.flip.check import Reference
from bids_flipqc.image.head import MisorientedError, NoTissueError
from bids_flipqc.image.volume import Volume
from bids_flipqc.side.model import Model

# After the warp, adults match at 0.85 to 0.93; a reversed head or another contrast at up to 0.75.
_MIN_LIKENESS = 0.8
# Before it, adults fit at 0.2 to 0.5, and a reversed head at up to 0.11.
_MIN_FIT, _GOOD_FIT, _BETTER_TURNED = 0.12, 0.18, 1.6
_SCALP_REACH_MM = 30
_SCALP_LEVEL = 0.4


class PoorFitError(NoTissueError):
    """The brain was found, at `to_scan`, but is too unlike the model's in its detail."""

    def __init__(self, to_scan: Array) -> None:
        super().__init__("fits the average adult's brain too poorly")
        self.to_scan = to_scan


@dataclass(frozen=True)
class Fitted:
    """A T1w on the model's brain. Points are (3, n), in mm."""

    model: Model
    placed: Placement

    def in_scan(self, mni: Array) -> Array:
        return self.placed.in_scan(self.model.to_mni.backward(mni))

    def in_mni(self, points: Array) -> Array:
        return self.model.to_mni.forward(self.placed.in_template(points))


def upright_pose(target: Target, t1w: Reference) -> Pose:
    """Raises `NoTissueError`."""
    pose = find_pose(target, t1w.moving, t1w.shifts, (1,))
    if pose.fit < _GOOD_FIT:
        turned = find_turned_pose(target, t1w.moving, t1w.shifts)
        if turned.fit >= max(_GOOD_FIT, _BETTER_TURNED * pose.fit):
            pose = turned
    if pose.fit >= _GOOD_FIT and pose.turn_degrees > verdict.MISORIENTED_DEGREES:
        changes = poses.axis_changes()
        change = changes[(changes * pose.turn).sum(axis=(1, 2)).argmax()]
        # A brain is too nearly symmetric to say which way its own x runs.
        change[:, 0] = np.abs(change[:, 0])
        how = verdict.describe_axis_change(change.T)
        raise MisorientedError(f"matches the average brain only with {how}")
    if pose.fit < _MIN_FIT or pose.turn_degrees > verdict.MISORIENTED_DEGREES:
        raise NoTissueError("could not be aligned to the average adult's brain")
    return pose


def fit(model: Model, t1w: Reference) -> Fitted:
    """Raises `NoTissueError`."""
    placed = place(model.target, t1w.moving.head.volume, upright_pose(model.target, t1w))
    if placed.likeness < _MIN_LIKENESS:
        raise PoorFitError(placed.to_scan)
    return Fitted(model, placed)


def skull_and_scalp_mm(target: Target, placed: Placement, head: Volume) -> float:
    """The median depth of what covers the crown, in a head whose tissue is near 1."""
    crown = target.mask & ~np.roll(target.mask, -1, axis=2)
    surface = target.image.positions(crown)
    surface = placed.in_scan(surface[:, surface[2] > 50][:, ::5])
    outward = surface - placed.in_scan(np.array([[0.0], [-18.0], [0.0]]))
    outward /= np.linalg.norm(outward, axis=0)
    depths, image = np.arange(_SCALP_REACH_MM), Interpolator(head)
    tissue = np.array([image.sample(np.eye(4), homogeneous(surface + d * outward)) for d in depths])
    covered = tissue > _SCALP_LEVEL * np.quantile(tissue, 0.9)
    return float(np.median((covered * depths[:, None]).max(axis=0)))
