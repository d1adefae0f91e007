"""Find the axis changes that claims and relations leave possible for each image.

This is a constraint satisfaction problem with 48 values for each image. Arc consistency solves it
exactly on a tree, and a cycle is cut by trying each value of one of its images (Dechter, 1990).
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cache, lru_cache
from itertools import groupby

from bids_flipqc.evidence import axes
from bids_flipqc.evidence.axes import AxisChange, AxisChanges
from bids_flipqc.evidence.claims import Basis, Claim, Relation
from bids_flipqc.evidence.conclusions import Conclusion, LinkedImages, Support

_Possible = dict[str, AxisChanges]
_NONE: AxisChanges = frozenset()


def solve(
    images: Iterable[str], claims: Iterable[Claim], relations: Iterable[Relation]
) -> dict[str, Conclusion]:
    """Propagate the claims through each connected component of the images.

    Decisive claims are taken in the order of their bases' precedence. Those of one precedence are
    all set aside if they contradict each other, or the earlier ones.
    """
    claims_on = defaultdict(list)
    for claim in claims:
        claims_on[claim.image].append(claim)
    conclusions: dict[str, Conclusion] = {}
    for network in _networks(images, relations):
        own = [claim for image in network.images for claim in claims_on.get(image, ())]
        conclusions |= _solve_network(network, sorted(own, key=_precedence))
    return conclusions


def find_linked(images: Iterable[str], relations: Iterable[Relation]) -> list[LinkedImages]:
    """Group the images that registrations link. One without any is a group of its own."""
    links = [
        each
        for each in relations
        if each.basis is Basis.REGISTRATION and _decides_handedness(each.differences)
    ]
    groups = []
    for network in _networks(images, links, mirror_any_axis=True):
        possible = network.narrow(network.unconstrained, {network.images[0]: axes.ROTATIONS})
        opposite = {image: possible[image] <= axes.REFLECTIONS for image in network.images}
        groups.append(LinkedImages(opposite, consistent=all(possible.values())))
    return groups


def _precedence(claim: Claim) -> int:
    return claim.basis.precedence


def _decides_handedness(differences: AxisChanges) -> bool:
    return differences <= axes.ROTATIONS or differences <= axes.REFLECTIONS


def _solve_network(network: "_Network", claims: Sequence[Claim]) -> dict[str, Conclusion]:
    possible, set_aside = network.narrow(network.unconstrained, {}), set()
    for precedence, peers in groupby((each for each in claims if each.decisive), _precedence):
        limits: _Possible = {}
        for claim in peers:
            limits[claim.image] = limits.get(claim.image, axes.ANY) & claim.possible
        narrowed = network.narrow(possible, limits)
        if all(narrowed.values()):
            possible = narrowed
        else:
            set_aside.add(precedence)

    supports = defaultdict(list)
    for claim in claims:
        holds = claim.decisive and _precedence(claim) not in set_aside
        implied = network.narrow(network.unconstrained, {claim.image: claim.possible})
        for image in network.images:
            supports[image].append(Support(image, claim, implied[image], holds))
    for image, own in supports.items():
        own.sort(key=lambda each: (_precedence(each.claim), each.claim.image != image))
    return {image: Conclusion(possible[image], tuple(supports[image])) for image in network.images}


# A relation as seen from one end: its differences, whether it needs the true x, and whether that
# end is the relation's `other`.
_Arc = tuple[AxisChanges, bool, bool]


@dataclass(frozen=True, slots=True)
class _Network:
    """A connected component. Every cycle in it passes through an image of `cutset`."""

    images: list[str]
    arcs: dict[str, list[tuple[str, _Arc]]]
    cutset: list[str]

    @property
    def unconstrained(self) -> _Possible:
        return dict.fromkeys(self.images, axes.ANY)

    def narrow(self, possible: _Possible, limits: _Possible) -> _Possible:
        """Return the changes that are part of a solution, once some images are limited further."""
        possible = possible | {image: possible[image] & limit for image, limit in limits.items()}
        changed = list(limits)
        while changed:
            image = changed.pop()
            for neighbour, arc in self.arcs.get(image, ()):
                allowed = _across(arc, possible[image])
                if not possible[neighbour] <= allowed:
                    possible[neighbour] &= allowed
                    changed.append(neighbour)
        cut = next((image for image in self.cutset if len(possible[image]) > 1), None)
        if cut is None:
            return possible
        trials = [self.narrow(possible, {cut: frozenset({each})}) for each in possible[cut]]
        return {image: _NONE.union(*(trial[image] for trial in trials)) for image in self.images}


def _networks(
    images: Iterable[str], relations: Iterable[Relation], mirror_any_axis: bool = False
) -> list[_Network]:
    """Split the images into connected components, keeping their order."""
    arcs: dict[str, list[tuple[str, _Arc]]] = defaultdict(list)
    for each in relations:
        needs_true_x = each.needs_true_x and not mirror_any_axis
        arcs[each.other].append((each.image, (each.differences, needs_true_x, True)))
        arcs[each.image].append((each.other, (each.differences, needs_true_x, False)))

    networks: list[_Network] = []
    network_of: dict[str, _Network] = {}
    for first in images:
        if first not in network_of:
            network = network_of[first] = _Network([], arcs, [])
            networks.append(network)
            # A breadth-first search. An arc to an image that awaits its turn closes a cycle.
            queue, waiting = [first], {first}
            for image in queue:
                for neighbour, _ in arcs.get(image, ()):
                    if neighbour in waiting:
                        network.cutset.append(neighbour)
                    elif neighbour not in network_of:
                        network_of[neighbour] = network
                        queue.append(neighbour)
                        waiting.add(neighbour)
                waiting.remove(image)
        network_of[first].images.append(first)
    return networks


@lru_cache(maxsize=4096)
def _across(arc: _Arc, possible: AxisChanges) -> AxisChanges:
    """Return the changes that an arc allows at its far end."""
    differences, needs_true_x, from_other = arc
    pairs = _allowed_pairs(differences, needs_true_x)
    if from_other:
        return frozenset(of_image for of_image, of_other in pairs if of_other in possible)
    return frozenset(of_other for of_image, of_other in pairs if of_image in possible)


@cache
def _allowed_pairs(
    differences: AxisChanges, needs_true_x: bool
) -> list[tuple[AxisChange, AxisChange]]:
    """List the (change of the image, change of the other) that satisfy a relation."""
    pairs = [(axes.compose(other, each), other) for other in axes.ANY for each in differences]
    if needs_true_x:
        pairs += [
            (axes.compose(axes.MIRROR, own), other) for own, other in pairs if not other[0][0]
        ]
    return pairs
