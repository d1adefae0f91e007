"""How far to search: no further than it takes to be sure."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from bids_flipqc.align import poses
from bids_flipqc.align.lpc import EITHER_SIGN
from bids_flipqc.align.prepare import BROAD, COARSE, EDGES, MEDIUM, NARROW, Band, Level
from bids_flipqc.align.search import NEAR_DEGREES, ROTATION_STEP_DEGREES, Fits, Search
from bids_flipqc.arrays import Array
from bids_flipqc.flip import verdict
from bids_flipqc.flip.evidence import Comparison, compare

_FAR_DEGREES = 64.0
_SLAB_DEGREES, _SLAB_STEP_DEGREES = 30.0, 14.0
# A sign whose best start scores less than this share of the other's is not worth fitting.
_SIGN_SHARE = 0.6
# The freer cost always fits a little better. With no verdict, it is reported only if by more.
_SIGNED_BONUS = 1.25
# Within a few percent, a fit is the same optimum again.
_SAME_OPTIMUM = 1.03
# Contrast of both signs gives no signed fit as good as this, so it need not be sought far.
_ONE_SIGN_FIT = 0.18
# Nor does this share of its correlation have one sign.
_ONE_SIGN_SHARE = 0.7


@dataclass(frozen=True)
class _Round:
    """Rotations to try, how many to refine on each side, and whether the headers' pose joins."""

    rotations: Array
    per_side: int
    from_headers: bool = False
    band: Band = BROAD
    first_level: Level = COARSE


def _rounds() -> Iterator[_Round]:
    """Cheap and likely ones first. Those on edges are for the cost that takes either sign."""
    near = poses.rotation_shell(0, NEAR_DEGREES, ROTATION_STEP_DEGREES)
    yield _Round(near, 3, from_headers=True)
    yield _Round(near, 3, from_headers=True, band=EDGES)
    far = poses.rotation_shell(NEAR_DEGREES, _FAR_DEGREES, ROTATION_STEP_DEGREES)
    yield _Round(far, 10)
    # The coarse level is as blind to a small slab as the broad band is.
    close = poses.rotation_shell(0, _SLAB_DEGREES, _SLAB_STEP_DEGREES)
    yield _Round(close, 4, from_headers=True, band=NARROW, first_level=MEDIUM)
    yield _Round(poses.quarter_turns(near), 6)
    yield _Round(far, 10, band=EDGES)


def _starts(search: Search, each: _Round, signs: tuple[int, ...]) -> Iterator[tuple[Fits, bool]]:
    """A round's starts for each sign, the likelier first, and whether that sign has a chance."""
    if each.band.edges:
        if EITHER_SIGN in signs:
            # Edges are alike in any two contrasts.
            like = search.starts(each.rotations, each.per_side, each.band)[1]
            yield replace(like, sign=EITHER_SIGN), True
    elif signed := [sign for sign in signs if sign != EITHER_SIGN]:
        starts = search.starts(each.rotations, each.per_side, each.band)
        peaks = {sign: starts[sign].scores.max() for sign in signed}
        for sign in sorted(signed, key=lambda sign: -peaks[sign]):
            yield starts[sign], peaks[sign] >= _SIGN_SHARE * max(peaks.values())


def best_comparison(search: Search, signs: tuple[int, ...]) -> Comparison:
    """The first decisive comparison that nothing before it outfits, else the best fit."""
    # Each is by whether the cost takes either sign, as the two kinds of score do not compare.
    best: dict[bool, Comparison] = {}
    scores = {False: -np.inf, True: -np.inf}
    for each in _rounds():
        if each.band.edges and not each.from_headers and scores[False] >= _ONE_SIGN_FIT:
            continue
        for starts, has_chance in _starts(search, each, signs):
            sign, free = starts.sign, starts.sign == EITHER_SIGN
            if best and not has_chance:
                continue
            first = starts + search.header_starts(sign) if each.from_headers else starts
            fits = search.fine(search.medium(search.coarse(first, each.first_level)))
            if fits.scores.max() > _SAME_OPTIMUM * scores[free]:
                scores[free], best[free] = fits.scores.max(), _compared(search, fits)
                rival = max(other.strength for other in best.values())
                outfitted = free and _SAME_OPTIMUM * best[free].strength < rival
                if verdict.is_decisive(best[free]) and not outfitted:
                    return _freed(search, best[free]) if EITHER_SIGN in signs else best[free]
    return max(best.values(), key=lambda c: c.strength * (_SIGNED_BONUS if c.sign else 1))


def _freed(search: Search, found: Comparison) -> Comparison:
    """A signed cost can scrape a verdict from mixed contrast, which the freer one fits properly."""
    scraped = found.counterpart < verdict.FULL_COUNTERPART and found.best_fit < verdict.CLOSE_FIT
    if not scraped or found.best_fit >= _ONE_SIGN_SHARE * found.strength:
        return found
    starts = Fits(found.poses, np.array(found.fits), EITHER_SIGN)
    freed = _compared(search, search.fine(search.medium(starts)))
    return freed if verdict.is_decisive(freed) else found


def _compared(search: Search, fits: Fits) -> Comparison:
    """In a lopsided brain the loser fits nowhere and strays. It is then put back, and held."""
    compared = partial(compare, search.fixed, search.moving, sign=fits.sign)
    found = compared(fits.poses)
    if verdict.has_clear_winner(found) and not verdict.weighs_both_sides(found):
        for mirror in search.mirror_images(fits):
            pair = fits.poses.copy()
            pair[1 - found.winner] = mirror
            if verdict.spans_the_midline(compared(pair)):
                held = compared(search.settled(pair, fits.sign).poses)
                if verdict.is_decisive(held) and verdict.spans_the_midline(held):
                    return held
    return found
