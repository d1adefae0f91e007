"""Which fingerprints are alike. It only makes a shortlist, for the flip check to confirm."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from bids_flipqc.arrays import Array

# Two T1w scans of one person score 0.8 or more. docs/identity.md has the strangers' highest.
SAME_BRAIN, SURELY_ONE_BRAIN = 0.5, 0.75
# An image of another contrast scores less, but stands out from the next few by this much.
CLEAR_LEAD, _LEAST_RUNNER_UP, _RUNNER_UP = 0.1, 0.1, 3
# EPIs of different people share their dropouts and distortions, which are worth about this.
_BOTH_COARSE = 0.15
_SHORTLIST = 3
_BLOCK = 512


@dataclass(frozen=True)
class Prints:
    """`values` (k, 2, 2, n) are fingerprints, and `coarse` (k,) marks those of EPIs."""

    values: Array
    coarse: Array

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, rows: slice | Array) -> "Prints":
        return Prints(self.values[rows], self.coarse[rows])


@dataclass(frozen=True)
class Match:
    first: int
    second: int
    score: float


@dataclass(frozen=True)
class Candidate:
    """`lead` is the score over what the best strangers reach."""

    index: int
    lead: float


def _unit(prints: Prints) -> Array:
    """(2, 2, k, n), with each pattern at length 1."""
    values = np.ascontiguousarray(np.moveaxis(prints.values, 0, 2), dtype=np.float32)
    power = np.einsum("phkn,phkn->pk", values, values)
    values /= np.sqrt(np.maximum(power, 1))[:, None, :, None]
    return values


def _score_blocks(rows: Prints, columns: Prints, upper: bool) -> Iterator[tuple[int, int, Array]]:
    for top in range(0, len(rows), 4 * _BLOCK):
        some = rows[top : top + 4 * _BLOCK]
        ours = _unit(some)
        for left in range(top if upper else 0, len(columns), _BLOCK):
            others = columns[left : left + _BLOCK]
            # Sizes, since a contrast may be reversed and an image mirrored.
            scores = np.abs(ours @ _unit(others).mT).sum(axis=1).max(axis=0)
            yield (
                top,
                left,
                scores - np.float32(_BOTH_COARSE) * np.outer(some.coarse, others.coarse),
            )


def alike_pairs(prints: Prints, least: float = SAME_BRAIN) -> list[Match]:
    """Every two that may be of one brain, the likeliest first."""
    matches = [
        Match(top + row, left + column, float(scores[row, column]))
        for top, left, scores in _score_blocks(prints, prints, upper=True)
        for row, column in np.argwhere(scores >= least).tolist()
        if top + row < left + column
    ]
    return sorted(matches, key=lambda match: -match.score)


def shortlists(prints: Prints, owners: Array, strays: Array) -> Iterator[list[Candidate]]:
    """For each of the rows `strays`, its likeliest matches among other owners' prints."""
    for start in range(0, len(strays), _BLOCK):
        rows = strays[start : start + _BLOCK]
        scores = np.hstack([part for *_, part in _score_blocks(prints[rows], prints, upper=False)])
        for row, own in zip(rows, scores, strict=True):
            best = [i for i in np.argsort(-own)[:200].tolist() if owners[i] != owners[row]]
            # One participant may hold several of the best, and counts once.
            firsts = {owners[i]: own[i] for i in reversed(best)}
            ranked = sorted(firsts.values(), reverse=True)
            floor = max([*ranked[_RUNNER_UP : _RUNNER_UP + 1], _LEAST_RUNNER_UP])
            yield [Candidate(i, float(own[i] - floor)) for i in best[:_SHORTLIST]]
