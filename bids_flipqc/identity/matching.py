"""Which fingerprints are alike. It only makes a shortlist, for the flip check to confirm."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from bids_flipqc.arrays import Array

# Two T1w scans of one person score over 0.8. The first is worth a check; strangers are not expected
# to reach the second even among 10,000 people (docs/identity.md).
SAME_BRAIN, SURELY_ONE_BRAIN = 0.5, 0.65
# An image of another contrast scores less, but stands out from the next few by this much.
CLEAR_LEAD, _LEAST_RUNNER_UP, _RUNNER_UP = 0.2, 0.1, 3
# EPIs of different people share their dropouts and distortions, which are worth about this.
_BOTH_COARSE = 0.15
_SHORTLIST = 3
_ROWS, _BLOCK = 1536, 512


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


def _scores(rows: Prints, columns: Prints) -> Array:
    ours, scores = _unit(rows), np.empty((len(rows), len(columns)), dtype=np.float32)
    for left in range(0, len(columns), _BLOCK):
        theirs = _unit(columns[left : left + _BLOCK])
        # Sizes, since a contrast may be reversed and an image mirrored.
        scores[:, left : left + _BLOCK] = np.abs(ours @ theirs.mT).sum(axis=1).max(axis=0)
    scores[np.ix_(rows.coarse, columns.coarse)] -= _BOTH_COARSE
    return scores


def alike_pairs(prints: Prints, least: float = SAME_BRAIN, most: int = _SHORTLIST) -> list[Match]:
    """Those that may be of one brain, the likeliest first.

    Each is paired with its `most` best among those before it, which is enough to join any number
    of copies, where all their pairs would not fit in memory.
    """
    matches = []
    for top in range(0, len(prints), _ROWS):
        scores = _scores(prints[top : top + _ROWS], prints[: top + _ROWS])
        for second, own in enumerate(scores, top):
            alike = np.flatnonzero(own[:second] >= least)
            if len(alike) > most:
                alike = alike[np.argpartition(-own[alike], most)[:most]]
            matches += [Match(first, second, float(own[first])) for first in alike.tolist()]
    return sorted(matches, key=lambda match: -match.score)


def shortlists(prints: Prints, owners: Array, strays: Array) -> Iterator[list[Candidate]]:
    """For each of the rows `strays`, its likeliest matches among other owners' prints."""
    for start in range(0, len(strays), _ROWS):
        rows = strays[start : start + _ROWS]
        for row, own in zip(rows, _scores(prints[rows], prints), strict=True):
            best = [i for i in np.argsort(-own)[:200].tolist() if owners[i] != owners[row]]
            # One participant may hold several of the best, and counts once.
            firsts = {owners[i]: own[i] for i in reversed(best)}
            ranked = sorted(firsts.values(), reverse=True)
            floor = max([*ranked[_RUNNER_UP : _RUNNER_UP + 1], _LEAST_RUNNER_UP])
            yield [Candidate(i, float(own[i] - floor)) for i in best[:_SHORTLIST]]
