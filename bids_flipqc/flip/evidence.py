"""Comparing the fit as stored with the mirrored fit, block by block."""

from dataclasses import dataclass, replace

import numpy as np

from bids_flipqc.align.lpc import LocalPearson
from bids_flipqc.align.prepare import FINE, Fixed, Moving
from bids_flipqc.align.refine import covered_weights
from bids_flipqc.arrays import Array

# In a symmetric brain the two fits are nearly the same in every block, and a trifling lead,
# such as from interpolation, would count as consistent. Real pairs have a larger spread.
_MIN_SPREAD = 0.12


@dataclass(frozen=True)
class Blocks:
    """The cubes of the image that both fits cover, and the side that each favours.

    `centres_mm` (3, n) lie in the image's world, and the cubes' edges run along its grid.
    `leads` (n,) is |atanh r| as stored less |atanh r| mirrored: positive favours as stored.
    """

    centres_mm: Array
    side_mm: float
    leads: Array

    def __len__(self) -> int:
        return self.leads.size


@dataclass(frozen=True)
class Comparison:
    """Two poses (as stored, mirrored) and how they compare.

    `fits` is each pose's LPC times `sign`, so higher is better. `evidence` is in favour of the
    better fit. `coverage` is the share of the image that the better fit lays on the reference.
    `counterpart` is the LPC of the reference with itself under the two poses: it is well above
    0 when one pose is the other's mirror image about the midline, as it should be.
    """

    poses: Array
    sign: int
    fits: tuple[float, float]
    evidence: float
    blocks: Blocks
    coverage: float
    counterpart: float

    @property
    def winner(self) -> int:
        return int(self.fits[1] > self.fits[0])

    @property
    def best_fit(self) -> float:
        return max(self.fits)


def compare(fixed: Fixed, moving: Moving, poses: Array, sign: int) -> Comparison:
    points, reference = fixed.levels[FINE], moving.levels[FINE]
    covered = covered_weights(points, reference, poses)
    coverage = covered.sum(axis=1) / points.weights.sum()
    values = reference.sample(poses, points.positions)
    # Neither side gains by leaving the field of view: both are averaged over the larger overlap.
    fits = sign * LocalPearson(points, covered).value(values) / max(coverage.max(), 1e-6)
    winner = int(fits[1] > fits[0])

    common = covered.min(axis=0)
    both = LocalPearson(points, common)
    usable = both.block_weights > 0.15 * np.percentile(both.block_weights, 90)
    # Sizes of z, because with a short echo time the contrast is like in some blocks and
    # opposite in others, and the true pose is the stronger in both.
    strength = np.abs(both.block_z(values))[:, usable]
    leads = (strength[0] - strength[1]).astype(float)
    lead = -leads if winner else leads
    evidence = 0.0
    if lead.size > 1:
        evidence = max(0.0, lead.mean() / max(lead.std(), _MIN_SPREAD) * np.sqrt(lead.size))

    centres = points.block_centres + fixed.centre[:, None]
    itself = LocalPearson(replace(points, values=values[0]), common).value(values[1])
    return Comparison(
        poses=poses,
        sign=sign,
        fits=(float(fits[0]), float(fits[1])),
        evidence=float(evidence),
        blocks=Blocks(centres[:, usable], FINE.block_side_mm * fixed.scale, leads),
        coverage=float(coverage[winner]),
        counterpart=float(itself * points.weights.sum() / max(common.sum(), 1e-6)),
    )
