"""The rounds in which the flip check searches for the registration of each handedness.

The rounds grow in cost. The search stops at the first decisive comparison, and leaves out the
rounds that cannot improve on what it has found.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from bids_flipqc.arrays import Array
from bids_flipqc.checks.flip.comparison import Comparison, compare
from bids_flipqc.checks.flip.verdict import (
    CLOSE_SIMILARITY,
    HIGH_SELF_SIMILARITY,
    has_clear_winner,
    is_decisive,
    is_registered,
    is_won_by_handedness,
    spans_the_midline,
)
from bids_flipqc.image.masks import RegistrationError
from bids_flipqc.registration.costs import SIGN_INVARIANT
from bids_flipqc.registration.images import (
    BROAD,
    COARSE,
    EDGES,
    MEDIUM,
    NARROW,
    FeatureBand,
    FixedImage,
    PyramidLevel,
)
from bids_flipqc.registration.search import (
    NEAR_DEGREES,
    ROTATION_STEP_DEGREES,
    Candidates,
    HandednessSearch,
    PreparedImage,
    is_near_x,
)
from bids_flipqc.registration.transforms import (
    axis_permuted_rotations,
    rms_distance_mm,
    rotation_shell,
)

_FAR_DEGREES = 64.0
_SLAB_DEGREES = 30.0
_SLAB_STEP_DEGREES = 14.0
# A sign is not worth optimising if its best start scores below this fraction of the other sign's.
_MIN_SIGN_SCORE_RATIO = 0.6
# The sign-invariant LPC is always a little higher than a signed one. When there is no verdict, it
# is reported only if it is higher by more than this factor.
_SIGNED_PREFERENCE = 1.25
# Scores within this factor of each other are taken to be the same optimum, found again.
_SAME_OPTIMUM_RATIO = 1.03
# Mixed contrast, with local correlations of both signs, never reaches this signed similarity...
_SINGLE_SIGN_SIMILARITY = 0.18
# ...and its signed similarity is less than this fraction of its sign-invariant one.
_SINGLE_SIGN_FRACTION = 0.7
# A whole brain has 200 to 700 blocks. With fewer, a false optimum can score as high as the true one
# until the finest level.
_WHOLE_BRAIN_BLOCKS = 200
# An optimum within this RMS distance of the headers' alignment confirms it. Agreeing with the
# headers is evidence in itself, so another optimum must score higher by this factor to replace it.
_NEAR_HEADER_MM = 15.0
_HEADER_PREFERENCE = 1.25
# Candidates are given up if their rigid score is below this fraction of the best score so far.
_MIN_RIGID_SCORE_RATIO = 0.5
# After a rigid registration at the medium level, pairs that get a verdict score 0.1 or more, and
# 1.4 times as much as in the other handedness. A phantom has nothing to match, or is symmetric.
_MIN_PROMISING_SCORE, _MIN_PROMISING_RATIO = 0.04, 1.1
# Outlines that correlate by less than this are often registered wrongly. Better ones lie within
# this RMS distance of the true position.
_MIN_OUTLINE_SIMILARITY = 0.35
_SAME_POSITION_MM = 10.0


@dataclass(frozen=True)
class _Round:
    """One round of the search over rotations and translations, in each handedness.

    The best translation is found for each of `orientations` (k, 3, 3), on the features of `band`.
    The best `n_starts` of these are then optimised from `first_level`, and with `include_header` so
    is the alignment that the headers give.
    """

    orientations: Array
    n_starts: int
    include_header: bool = False
    band: FeatureBand = BROAD
    first_level: PyramidLevel = COARSE


class FlipSearch:
    """The search for the two registrations of one image to its reference.

    Call `search_near`, then `search_wide` if that gave no verdict, and then `search_by_outline`
    if neither registered the images. `signs` are those of the local correlation to try: -1, 1 or
    `SIGN_INVARIANT`.
    """

    def __init__(self, fixed: FixedImage, reference: PreparedImage, signs: tuple[int, ...]) -> None:
        self.handedness = HandednessSearch(fixed, reference)
        self._signs = signs
        self._near = rotation_shell(0, NEAR_DEGREES, ROTATION_STEP_DEGREES)
        # Signed and sign-invariant scores cannot be compared, so the best of each kind is kept.
        self._best: dict[str, Comparison] = {}
        self._best_score = dict.fromkeys(("signed", "sign_invariant"), -np.inf)
        self._best_medium_score = dict(self._best_score)

    def search_near(self) -> Comparison:
        """Search at rotations near that of the headers, and from the headers' own alignment.

        Return the first decisive comparison that no earlier one beats, or else the most similar.
        """
        near = self.handedness.orientations_from_header(self._near)
        return (
            self._run(_Round(near, n_starts=3, include_header=True))
            or self._run(_Round(near, n_starts=3, include_header=True, band=EDGES))
            or self._run_from_header()
            or self._most_similar()
        )

    def is_promising_at_header(self) -> bool:
        """Return whether either handedness leads after a brief optimisation from the headers.

        This takes a tenth of the time of `search_near`, and tells nothing unless the headers are
        nearly right.
        """
        search = self.handedness
        coarse = search.refine_coarse(search.header_candidates(SIGN_INVARIANT))
        scores = search.refine_coarse(search.select_best(coarse, 1), MEDIUM).scores
        return bool(scores.max() > max(_MIN_PROMISING_SCORE, _MIN_PROMISING_RATIO * scores.min()))

    def search_wide(self) -> Comparison:
        """Extend `search_near` to turned heads, large rotations, small slabs and wrong axes."""
        for search_round in self._wide_rounds():
            if decisive := self._run(search_round):
                return decisive
        return self._most_similar()

    def search_by_outline(self) -> Comparison | None:
        """Register the outlines of the brains from the headers' alignment, as a last resort.

        The comparison is refined on the brain's detail only if that gives a verdict. Return None if
        the outlines do not match, or lie where the search has already been.
        """
        search, best = self.handedness, self._most_similar()
        try:
            outlines = search.register_outlines()
        except RegistrationError:
            return None
        distances_mm = rms_distance_mm(
            outlines.transforms, best.transforms[best.winner], search.fixed.second_moments
        )
        is_known = distances_mm.min() < _SAME_POSITION_MM * search.fixed.scale
        if is_known or outlines.scores.min() < _MIN_OUTLINE_SIMILARITY:
            return None
        for sign in self._signs:
            refined = _compare_optima(search, search.converge(outlines.transforms, sign))
            if is_decisive(refined):
                return refined
        unrefined = compare(search, outlines.transforms, best.sign)
        # Neither handedness was optimised, so a lead of one would prove nothing.
        return None if has_clear_winner(unrefined) else unrefined

    def _wide_rounds(self) -> Iterator[_Round]:
        """Yield the rounds that may still help, judging each after the one before has run."""
        own, other = self.handedness.midplane, self.handedness.reference.midplane
        # A nod leaves the midsagittal plane where it was, so two straight heads may differ too.
        if other and not (
            is_near_x(own.normal) and is_near_x(other.normal) and self._are_brains_registered()
        ):
            turned = self.handedness.orientations_from_midplanes(other.normal)
            yield _Round(turned, n_starts=4)
            if self._best_score["signed"] < _SINGLE_SIGN_SIMILARITY:
                yield _Round(turned, n_starts=4, band=EDGES)
        from_header = self.handedness.orientations_from_header
        far = from_header(rotation_shell(NEAR_DEGREES, _FAR_DEGREES, ROTATION_STEP_DEGREES))
        if not self._are_brains_registered():
            yield _Round(far, n_starts=10)
        if not self._is_whole_brain():
            # A small slab has too few features for the broad band and the coarse level.
            slab = from_header(rotation_shell(0, _SLAB_DEGREES, _SLAB_STEP_DEGREES))
            yield _Round(slab, n_starts=4, include_header=True, band=NARROW, first_level=MEDIUM)
        # A brain that is back to front can match as well as another subject's, so this always runs.
        yield _Round(from_header(axis_permuted_rotations(self._near)), n_starts=6)
        if (
            not self._are_brains_registered()
            and self._best_score["signed"] < _SINGLE_SIGN_SIMILARITY
        ):
            yield _Round(far, n_starts=10, band=EDGES)

    def _is_whole_brain(self) -> bool:
        return bool(self._best) and len(self._most_similar().blocks) >= _WHOLE_BRAIN_BLOCKS

    def _are_brains_registered(self) -> bool:
        """Return whether two whole brains are already registered, even with no verdict."""
        return self._is_whole_brain() and is_registered(self._most_similar())

    def _most_similar(self) -> Comparison:
        return max(self._best.values(), key=_preference)

    def _run(self, search_round: _Round) -> Comparison | None:
        """Run one round, and return its comparison if that is decisive."""
        search = self.handedness
        for starts, is_promising in _starting_points(search, search_round, self._signs):
            if self._best and not is_promising:
                continue
            if search_round.include_header:
                starts += search.header_candidates(starts.sign)
            rigid = search.refine_coarse(starts, search_round.first_level)
            # Until the brains are registered, the best score may be that of a false optimum.
            if self._are_brains_registered() and self._is_far_behind(rigid):
                continue
            if decisive := self._finish(rigid):
                return decisive
        return None

    def _run_from_header(self) -> Comparison | None:
        """Optimise from the headers' alignment alone, with every sign.

        In the other rounds it competes at the coarse level, where it can lose to a false optimum
        or drift away.
        """
        search = self.handedness
        for sign in self._signs:
            rigid = search.refine_coarse(search.header_candidates(sign), MEDIUM)
            if self._is_near_header(rigid) and self._has_optimum_near_header(sign):
                continue
            if self._is_far_behind(rigid):
                continue
            if decisive := self._finish(rigid, from_header=True):
                return decisive
        return None

    def _is_far_behind(self, rigid: Candidates) -> bool:
        """Return whether rigid registrations score too low to be worth refining further."""
        best_so_far = self._best_medium_score[_kind(rigid.sign)]
        return bool(rigid.scores.max() < _MIN_RIGID_SCORE_RATIO * best_so_far)

    def _has_optimum_near_header(self, sign: int) -> bool:
        best = self._best.get(_kind(sign))
        if best is None or best.sign != sign:
            return False
        return self._is_near_header(Candidates(best.transforms, np.array(best.similarities), sign))

    def _is_near_header(self, candidates: Candidates) -> bool:
        return self.handedness.distance_from_header_mm(candidates.best_transform) < _NEAR_HEADER_MM

    def _finish(self, coarse: Candidates, from_header: bool = False) -> Comparison | None:
        """Refine candidates and keep them if they are the best. Return a decisive comparison."""
        search, kind = self.handedness, _kind(coarse.sign)
        medium = search.refine_medium(coarse)
        preferred = (
            from_header
            and self._is_near_header(medium)
            and not any(self._has_optimum_near_header(sign) for sign in self._signs)
        )
        factor = _HEADER_PREFERENCE if preferred else 1.0
        medium_score = factor * medium.scores.max()
        if self._is_whole_brain() and medium_score < self._best_medium_score[kind]:
            return None
        optima = search.refine_fine(medium)
        score = factor * optima.scores.max()
        if not score > _SAME_OPTIMUM_RATIO * self._best_score[kind]:
            return None
        comparison = _compare_optima(search, optima)
        self._best[kind], self._best_score[kind] = comparison, score
        self._best_medium_score[kind] = medium_score

        highest = max(other.unsigned_similarity for other in self._best.values())
        is_beaten = (
            kind == "sign_invariant"
            and _SAME_OPTIMUM_RATIO * comparison.unsigned_similarity < highest
        )
        if is_beaten or not is_decisive(comparison):
            return None
        if SIGN_INVARIANT in self._signs:
            return _retry_if_mixed_contrast(search, comparison)
        return comparison


def _kind(sign: int) -> str:
    return "sign_invariant" if sign == SIGN_INVARIANT else "signed"


def _starting_points(
    search: HandednessSearch, search_round: _Round, signs: tuple[int, ...]
) -> Iterator[tuple[Candidates, bool]]:
    """Yield a round's starts for each sign, the best sign first, and whether it is promising."""
    if search_round.band.edges:
        if SIGN_INVARIANT in signs:
            starts = search.initial_candidates(
                search_round.orientations, search_round.n_starts, search_round.band
            )
            # Edges correlate positively between any two contrasts.
            yield replace(starts[1], sign=SIGN_INVARIANT), True
        return

    signed = [sign for sign in signs if sign != SIGN_INVARIANT]
    if not signed:
        return
    starts = search.initial_candidates(
        search_round.orientations, search_round.n_starts, search_round.band
    )
    peaks = {sign: starts[sign].scores.max() for sign in signed}
    for sign in sorted(signed, key=lambda sign: -peaks[sign]):
        yield starts[sign], peaks[sign] >= _MIN_SIGN_SCORE_RATIO * max(peaks.values())


def _preference(comparison: Comparison) -> float:
    """Return the score by which one of several inconclusive comparisons is chosen."""
    if comparison.sign == SIGN_INVARIANT:
        return comparison.unsigned_similarity
    return comparison.unsigned_similarity * _SIGNED_PREFERENCE


def _retry_if_mixed_contrast(search: HandednessSearch, comparison: Comparison) -> Comparison:
    """Redo a marginal verdict with the sign-invariant LPC, if the contrast looks mixed."""
    is_marginal = (
        comparison.self_similarity < HIGH_SELF_SIMILARITY
        and comparison.best_similarity < CLOSE_SIMILARITY
    )
    is_mixed = comparison.best_similarity < _SINGLE_SIGN_FRACTION * comparison.unsigned_similarity
    if not (is_marginal and is_mixed):
        return comparison
    starts = Candidates(comparison.transforms, np.array(comparison.similarities), SIGN_INVARIANT)
    retried = _compare_optima(search, search.refine_fine(search.refine_medium(starts)))
    return retried if is_decisive(retried) else comparison


def _compare_optima(search: HandednessSearch, optima: Candidates) -> Comparison:
    """Compare the two optima, restarting the loser if it has drifted away.

    In a very asymmetric brain the wrong handedness matches nowhere, and its optimiser drifts. It
    is then restarted at the winner's mirror image and only refined locally.
    """
    comparison = compare(search, optima.transforms, optima.sign)
    if not has_clear_winner(comparison) or is_won_by_handedness(comparison):
        return comparison
    loser = 1 - comparison.winner
    for mirror_image in search.reflections_of_best(optima):
        transforms = optima.transforms.copy()
        transforms[loser] = mirror_image
        if spans_the_midline(compare(search, transforms, optima.sign)):
            restarted = compare(
                search, search.converge(transforms, optima.sign).transforms, optima.sign
            )
            if is_decisive(restarted) and spans_the_midline(restarted):
                return restarted
    return comparison
