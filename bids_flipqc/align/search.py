"""Finding the best pose of each handedness, with equal effort on both.

The worst mistake is for one side to converge while the other does not. So both start from
mirror-image poses, and at every level each is seeded again from the other's optimum.
"""

from dataclasses import dataclass

import numpy as np

from bids_flipqc.align import poses as P
from bids_flipqc.align.midline import reflections
from bids_flipqc.align.prepare import BROAD, COARSE, FINE, MEDIUM, Band, Fixed, Level, Moving
from bids_flipqc.align.refine import refine
from bids_flipqc.align.shifts import ShiftSearch
from bids_flipqc.arrays import Array

# The coarse level converges from about 12 degrees away.
ROTATION_STEP_DEGREES = 18.0
# Most heads lie within this angle of where their header puts them.
NEAR_DEGREES = 20.0
_DISTINCT_MM = 4.0


@dataclass(frozen=True)
class Fits:
    """Poses (k, 4, 4) of either handedness for one sign of correlation, with their scores."""

    poses: Array
    scores: Array
    sign: int

    def __add__(self, other: "Fits") -> "Fits":
        poses = np.concatenate([self.poses, other.poses])
        return Fits(poses, np.concatenate([self.scores, other.scores]), self.sign)

    @property
    def leader(self) -> Array:
        return np.asarray(self.poses[self.scores.argmax()])


class Search:
    """The search for one pair of images."""

    def __init__(self, fixed: Fixed, moving: Moving, shifts: ShiftSearch) -> None:
        self.fixed, self.moving, self._shifts = fixed, moving, shifts
        # Turning about the image's own axes makes the search commute with reversing them.
        self._axes = fixed.axes
        self._mirror = self._own_frame(P.MIRROR_X[:3, :3])
        self._known_midlines: dict[int, Array] = {}

    def _own_frame(self, linears: Array) -> Array:
        return np.asarray(self._axes @ linears @ self._axes.T)

    def _side_to_side(self, pose: Array) -> int:
        """The axis of the image that a pose lays along the reference's x."""
        return int(np.abs(pose[0, :3] @ self._axes).argmax())

    def starts(self, rotations: Array, per_side: int, band: Band = BROAD) -> dict[int, Fits]:
        """For each sign, the most promising of these rotations and their mirror images."""
        turned = self._own_frame(rotations)
        found = self._shifts(self.fixed, np.concatenate([turned, turned @ self._mirror]), band)
        return {sign: self.best(Fits(*found[sign], sign), per_side) for sign in found}

    def header_starts(self, sign: int) -> Fits:
        """Where the headers put the image: as it is, and with its voxels or its x reversed."""
        in_place = P.pose(np.array([np.eye(3), self._mirror]), self.fixed.centre)
        poses = np.concatenate([in_place, P.MIRROR_X @ in_place])
        return Fits(poses, np.zeros(len(poses)), sign)

    def axis_change(self, pose: Array) -> tuple[Array, float]:
        """The change of axes nearest to a pose, and its angle from needing none but a mirror."""
        turn = P.nearest_turn(pose)
        changes = P.axis_changes()
        # The mistake may lie in the grid's axes or in the world's.
        likeness = [
            (frame * turn).sum(axis=(1, 2)) for frame in (self._own_frame(changes), changes)
        ]
        nearest = changes[np.maximum(*likeness).argmax()]
        # In a steeply tilted grid, the axis that crosses the head need not be the one nearest x.
        across = self._own_frame(np.diag(np.roll([-1.0, 1, 1], self._side_to_side(pose))))
        mirrors = [self._mirror, across, P.MIRROR_X[:3, :3]]
        innocent = mirrors if P.is_mirrored(pose) else [np.eye(3)]
        cosine = max(((turn * other).sum() - 1) / 2 for other in innocent)
        return nearest, float(np.degrees(np.arccos(np.clip(cosine, -1, 1))))

    def coarse(self, starts: Fits, level: Level = COARSE) -> Fits:
        return self._refined(starts.poses, starts.sign, level, affine=False, iterations=10)

    def medium(self, coarse: Fits) -> Fits:
        """The best pose of each side, in that order: as stored, mirrored."""
        fits = self._refined(self.best(coarse, 2).poses, coarse.sign, MEDIUM, False, 8)
        seeds = self.coarse(self._reflected(fits))
        starts = np.concatenate([self.best(seeds, 1).poses, self._reflected(fits).poses[:1]])
        fits += self._refined(starts, fits.sign, MEDIUM, False, 8)
        return self._refined(self.best(fits, 1).poses, fits.sign, MEDIUM, True, 16)

    def fine(self, medium: Fits) -> Fits:
        """The final pose of each side, in the same order."""
        seed = self._refined(self._reflected(medium).poses[:1], medium.sign, MEDIUM, True, 16)
        return self.settled(self.best(medium + seed, 1).poses, medium.sign)

    def mirror_images(self, fits: Fits) -> Array:
        """The leader reflected in each likely midline, and moved no further than it must be."""
        seeds = self._reflected(fits).poses
        return self._refined(seeds, fits.sign, MEDIUM, affine=False, iterations=6).poses

    def settled(self, poses: Array, sign: int) -> Fits:
        """These poses, each moved to the nearest optimum at the fine level."""
        return self._refined(poses, sign, FINE, affine=True, iterations=18)

    def best(self, fits: Fits, per_side: int) -> Fits:
        """The best distinct poses of each side, those as stored first."""
        chosen: list[int] = []
        order = np.argsort(-fits.scores, kind="stable")
        mirrored = P.is_mirrored(fits.poses)
        for side in (False, True):
            kept: list[int] = []
            for index in order[mirrored[order] == side]:
                apart = P.displacement_mm(fits.poses[kept], fits.poses[index], self.fixed.moments)
                if (apart > _DISTINCT_MM * self.fixed.scale).all():
                    kept.append(index)
                if len(kept) == per_side:
                    break
            chosen += kept
        return Fits(fits.poses[chosen], fits.scores[chosen], fits.sign)

    def _refined(
        self, poses: Array, sign: int, level: Level, affine: bool, iterations: int
    ) -> Fits:
        refined = refine(
            self.fixed.levels[level],
            self.moving.levels[level],
            poses,
            sign,
            affine=affine,
            step_mm=0.3 * level.blur_fwhm_mm * self.fixed.scale,
            iterations=iterations,
        )
        return Fits(*refined, sign)

    def _reflected(self, fits: Fits) -> Fits:
        """Seeds for the other side: the leader reflected in the brain's own midline comes first."""
        leader = fits.leader
        landing = P.translation(leader[:3, 3])
        seeds = [leader @ midline for midline in self._midlines(leader)]
        seeds.append(landing @ P.MIRROR_X @ np.linalg.inv(landing) @ leader)
        return Fits(np.array(seeds), np.zeros(len(seeds)), fits.sign)

    def _midlines(self, leader: Array) -> Array:
        """The reflections under which the fixed image best matches itself, best first."""
        axis = self._side_to_side(leader)
        if axis not in self._known_midlines:
            self._known_midlines[axis] = self.best(Fits(*reflections(self.fixed, axis), 1), 2).poses
        return self._known_midlines[axis]
