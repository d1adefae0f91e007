"""How far to search: no further than it takes to be sure."""

from collections.abc import Iterator

import numpy as np

from bids_flipqc.align import poses
from bids_flipqc.align.search import ROTATION_STEP_DEGREES, Search
from bids_flipqc.arrays import Array
from bids_flipqc.flip.evidence import Comparison, compare
from bids_flipqc.flip.verdict import is_decisive

_NEAR_DEGREES = 20.0
_FAR_DEGREES = 64.0
# A sign whose best start scores less than this share of the other's is not worth fitting.
_SIGN_SHARE = 0.6


def _rounds() -> Iterator[tuple[Array, int]]:
    """Rotations to try, and how many of them to refine on each side."""
    near = poses.rotation_shell(0, _NEAR_DEGREES, ROTATION_STEP_DEGREES)
    yield near, 3
    yield poses.rotation_shell(_NEAR_DEGREES, _FAR_DEGREES, ROTATION_STEP_DEGREES), 10
    changes = poses.axis_changes()
    turns = changes[~poses.is_mirrored(changes)][1:]
    yield (near[:, None] @ turns).reshape(-1, 3, 3), 6


def best_comparison(search: Search, signs: tuple[int, ...]) -> Comparison:
    """The first decisive comparison that nothing before it outfits, else the best fit."""
    best: Comparison | None = None
    best_score = -np.inf
    for round_, (rotations, per_side) in enumerate(_rounds()):
        starts = search.starts(rotations, per_side)
        peaks = {sign: starts[sign].scores.max() for sign in signs}
        for sign in sorted(signs, key=lambda sign: -peaks[sign]):
            if best and peaks[sign] < _SIGN_SHARE * max(peaks.values()):
                continue
            first = starts[sign] + search.header_starts(sign) if round_ == 0 else starts[sign]
            fits = search.fine(search.medium(search.coarse(first)))
            # Within a few percent it is the same optimum again.
            if best is None or fits.scores.max() > 1.03 * best_score:
                best_score = fits.scores.max()
                best = compare(search.fixed, search.moving, fits.poses, sign)
                if is_decisive(best):
                    return best
    assert best is not None
    return best
