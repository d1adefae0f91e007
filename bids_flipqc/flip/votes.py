"""What several checks say together: which image is the odd one, and how a group leans."""

import re
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy import special

MIN_MAJORITY = 3
MIN_PEOPLE = 3


def suspects(checks: Iterable[tuple[str, str, bool]]) -> dict[str, str]:
    """From (image, reference, mirrored) checks: for each image, the one that its group outvotes.

    Checks link images into groups with two sides. An image is a suspect when it is alone on
    its side against three or more, unless those are all echoes of one run, which one mistake
    would mirror together. Checks that contradict each other name nobody.
    """
    links: dict[str, list[tuple[str, bool]]] = {}
    for image, reference, mirrored in checks:
        links.setdefault(image, []).append((reference, mirrored))
        links.setdefault(reference, []).append((image, mirrored))
    named: dict[str, str] = {}
    seen: set[str] = set()
    for start in links:
        if start in seen:
            continue
        side, pending, consistent = {start: False}, [start], True
        while pending:
            image = pending.pop()
            for other, mirrored in links[image]:
                if other not in side:
                    side[other] = side[image] != mirrored
                    pending.append(other)
                consistent &= side[other] == (side[image] != mirrored)
        seen |= side.keys()
        few, many = sorted(([i for i in side if side[i] == s] for s in (False, True)), key=len)
        runs = {re.sub(r"_echo-[^_]+", "", image) for image in many}
        if consistent and len(few) == 1 and len(many) >= MIN_MAJORITY and len(runs) > 1:
            named |= dict.fromkeys(side, few[0])
    return named


@dataclass(frozen=True)
class Lean:
    """The mean laterality score of some people, with its 95% interval if there are enough."""

    people: int
    mean: float
    low: float | None = None
    high: float | None = None

    @property
    def mirrored(self) -> bool:
        return self.high is not None and self.high < 0

    @property
    def agrees(self) -> bool:
        return self.low is not None and self.low > 0


def pool(scores: Iterable[tuple[str, float]]) -> Lean:
    """Pool (person, score) pairs, counting each person once."""
    by_person: dict[str, list[float]] = {}
    for person, score in scores:
        by_person.setdefault(person, []).append(score)
    means = np.array([np.mean(own) for own in by_person.values()])
    count, mean = len(means), float(means.mean())
    if count < MIN_PEOPLE:
        return Lean(count, mean)
    # People differ by at least this SD, even when the few at hand happen not to.
    spread = max(means.std(ddof=1), 0.02)
    margin = float(special.stdtrit(count - 1, 0.975) * spread / np.sqrt(count))
    return Lean(count, mean, mean - margin, mean + margin)
