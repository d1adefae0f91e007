"""What several checks say together: which image is the odd one, and how a group leans."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy import special

MIN_MAJORITY = 3
MIN_PEOPLE = 3


Link = tuple[str, str, bool]


@dataclass(frozen=True)
class Sides:
    """Linked images, and whether each is mirrored relative to the first."""

    mirrored: dict[str, bool]
    consistent: bool


@dataclass(frozen=True)
class Suspect:
    """`witness` is an image whose true side shows it; None where only a majority does."""

    image: str
    witness: str | None = None


def two_sides(checks: Iterable[Link], alone: Iterable[str] = ()) -> Iterator[Sides]:
    """The groups that (image, reference, mirrored) checks form. `alone` may have no check."""
    links: dict[str, list[tuple[str, bool]]] = {image: [] for image in alone}
    for image, reference, mirrored in checks:
        links.setdefault(image, []).append((reference, mirrored))
        links.setdefault(reference, []).append((image, mirrored))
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
        yield Sides(side, consistent)


def suspects(
    checks: Iterable[Link], known: dict[str, bool], run_of: Callable[[str], str]
) -> dict[str, Suspect]:
    """The images that are taken to be the mirrored ones.

    `known` says of some images whether they truly are, which settles their whole group. Failing
    that, an image is a suspect when it is alone on its side against three or more, unless those
    are all of one run, which one mistake would mirror together. Evidence that contradicts itself
    names nobody.
    """
    named = {}
    for sides in (sides for sides in two_sides(checks, known) if sides.consistent):
        side = sides.mirrored
        witnesses = [image for image in side if image in known]
        wrong = {side[image] == known[image] for image in witnesses}
        if len(wrong) == 1:
            for image in (image for image in side if side[image] in wrong):
                named[image] = Suspect(image, image if image in known else witnesses[0])
        elif not wrong:
            few, many = sorted(([i for i in side if side[i] == s] for s in (False, True)), key=len)
            if len(few) == 1 and len(many) >= MIN_MAJORITY and len(set(map(run_of, many))) > 1:
                named[few[0]] = Suspect(few[0])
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


def pool(scores: Iterable[tuple[str, float]], least_sd: float) -> Lean:
    """Pool (person, score) pairs, counting each person once."""
    by_person: dict[str, list[float]] = {}
    for person, score in scores:
        by_person.setdefault(person, []).append(score)
    means = np.array([np.mean(own) for own in by_person.values()])
    count, mean = len(means), float(means.mean())
    if count < MIN_PEOPLE:
        return Lean(count, mean)
    spread = max(means.std(ddof=1), least_sd)
    margin = float(special.stdtrit(count - 1, 0.975) * spread / np.sqrt(count))
    return Lean(count, mean, mean - margin, mean + margin)
