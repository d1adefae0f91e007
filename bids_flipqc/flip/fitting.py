"""How far to search: no further than it takes to be sure."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from bids_flipqc.align import poses
from bids_flipqc.align.prepare import BROAD, COARSE, MEDIUM, NARROW, Band, Level
from bids_flipqc.align.search import NEAR_DEGREES, ROTATION_STEP_DEGREES, Search
from bids_flipqc.arrays import Array
from bids_flipqc.flip.evidence import Comparison, compare
from bids_flipqc.flip.verdict import is_decisive

_FAR_DEGREES = 64.0
_SLAB_DEGREES, _SLAB_STEP_DEGREES = 30.0, 14.0
# A sign whose best start scores less than this share of the other's is not worth fitting.
_SIGN_SHARE = 0.6


@dataclass(frozen=True)
class _Round:
    """Rotations to try, how many to refine on each side, and whether the headers' pose joins."""

    rotations: Array
    per_side: int
    from_headers: bool = False
    band: Band = BROAD
    first_level: Level = COARSE


def _rounds() -> Iterator[_Round]:
    near = poses.rotation_shell(0, NEAR_DEGREES, ROTATION_STEP_DEGREES)
    yield _Round(near, 3, from_headers=True)
    yield _Round(poses.rotation_shell(NEAR_DEGREES, _FAR_DEGREES, ROTATION_STEP_DEGREES), 10)
    # The coarse level is as blind to a small slab as the broad band is.
    close = poses.rotation_shell(0, _SLAB_DEGREES, _SLAB_STEP_DEGREES)
    yield _Round(close, 4, from_headers=True, band=NARROW, first_level=MEDIUM)
    yield _Round(poses.quarter_turns(near), 6)


def best_comparison(search: Search, signs: tuple[int, ...]) -> Comparison:
    """The first decisive comparison that nothing before it outfits, else the best fit."""
    best: Comparison | None = None
    best_score = -np.inf
    for each in _rounds():
        starts = search.starts(each.rotations, each.per_side, each.band)
        peaks = {sign: starts[sign].scores.max() for sign in signs}
        for sign in sorted(signs, key=lambda sign: -peaks[sign]):
            if best and peaks[sign] < _SIGN_SHARE * max(peaks.values()):
                continue
            first = starts[sign] + search.header_starts(sign) if each.from_headers else starts[sign]
            fits = search.fine(search.medium(search.coarse(first, each.first_level)))
            # Within a few percent it is the same optimum again.
            if best is None or fits.scores.max() > 1.03 * best_score:
                best_score = fits.scores.max()
                best = compare(search.fixed, search.moving, fits.poses, sign)
                if is_decisive(best):
                    return best
    assert best is not None
    return best
