"""Connected components of images."""

from collections import defaultdict
from collections.abc import Collection, Hashable, Iterable
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from scipy.cluster.hierarchy import DisjointSet


def disjoint_sets(
    pairs: Iterable[tuple[Hashable, Hashable]], nodes: Iterable[Hashable] = ()
) -> "DisjointSet":
    """Return SciPy's union-find structure of the nodes and the pairs, with each pair merged."""
    # It is slow to load, and the single-file commands do not need it.
    from scipy.cluster.hierarchy import DisjointSet

    sets = DisjointSet(nodes)
    for first, second in pairs:
        sets.add(first)
        sets.add(second)
        sets.merge(first, second)
    return sets


def connected_components(
    images: Collection[str], links: Collection[tuple[str, str]]
) -> list[list[str]]:
    """Group the images, keeping their order. Links may pass through unlisted images."""
    if not links:
        return [[image] for image in images]
    sets = disjoint_sets(links, images)
    groups = defaultdict(list)
    for image in images:
        groups[sets[image]].append(image)
    return list(groups.values())
