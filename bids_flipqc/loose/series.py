"""Tell which loose images form one series, and give each series entities that no other has.

The gate takes images with equal entities for one acquisition, which a repair corrects as a whole.
"""

import os
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path

from bids_flipqc.bids.index import is_image
from bids_flipqc.bids.sources import is_derived_suffix
from bids_flipqc.loose.discovery import LooseImage
from bids_flipqc.loose.kinds import Kind, series_stem

# A scanner numbers the phase images and maps of a series at most this far after it.
_MAX_SERIES_APART = 6


@dataclass
class StagedImage:
    """An image with its kind, its spatial `shape` if it can be read, and its `path` once linked."""

    image: LooseImage
    kind: Kind
    shape: tuple[int, int, int] | None
    path: str = ""

    @property
    def folder(self) -> Path:
        """The folder that it came from."""
        return self.image.path.parent.resolve()

    @property
    def series_number(self) -> int | None:
        number = self.image.metadata.get("SeriesNumber")
        return number if isinstance(number, int) else None

    def entity(self, key: str) -> str | None:
        return dict(self.kind.entities).get(key)


Series = list[StagedImage]


def label_series(images: list[StagedImage]) -> None:
    """Give one ``acq`` to a series' echoes, phase images and maps, and ``copy`` to a namesake."""
    _number_namesake_folders([each for each in images if each.entity("sub")])
    n_labelled: Counter[str] = Counter()
    for series in _find_series([each for each in images if not each.entity("sub")]):
        first = series[0]
        # `names.as_bids` labels such an image by its name.
        is_plain = len(series) == 1 and not first.kind.entities
        if is_plain:
            name = first.image.stem if is_image(first.image.path.name) else first.image.path.name
        else:
            name = str(first.series_number or series_stem(first.image))
        label = "".join(filter(str.isalnum, name)) or "0"
        n_labelled[label.lower()] += 1
        number = n_labelled[label.lower()]
        for each in series if number > 1 or not is_plain else ():
            each.kind = replace(each.kind, entities=(("acq", label), *each.kind.entities))
            if number > 1:
                each.kind = each.kind.numbered(number)


def _number_namesake_folders(images: list[StagedImage]) -> None:
    """Keep apart the folders that have a BIDS name in common."""
    seen: set[str] = set()
    number = 1
    for own in _grouped(images, lambda each: each.folder):
        stems = {each.image.stem.lower() for each in own}
        if stems & seen:
            number += 1
            for each in own:
                each.kind = each.kind.numbered(number)
        seen |= stems


def _grouped(images: list[StagedImage], key: Callable[[StagedImage], Hashable]) -> list[Series]:
    groups = defaultdict(list)
    for each in images:
        groups[key(each)].append(each)
    return list(groups.values())


def _find_series(images: list[StagedImage]) -> list[Series]:
    """Return the series, each with its dependent images last. One without a parent stands alone."""
    parents = [each for each in images if not _is_dependent(each)]
    found = [series for group in _grouped(parents, _series_key) for series in _split_visits(group)]
    adopted = [(each, _parent_series(each, found)) for each in images if _is_dependent(each)]
    for dependent, series in adopted:
        if series is None:
            found.append([dependent])
        else:
            series.append(dependent)
    return found


def _is_dependent(each: StagedImage) -> bool:
    return bool(each.entity("part")) or is_derived_suffix(each.kind.suffix)


def _series_key(each: StagedImage) -> Hashable:
    protocol = str(each.image.metadata.get("ProtocolName"))
    return each.folder, each.series_number or series_stem(each.image), protocol, each.shape


def _split_visits(group: Series) -> Iterator[Series]:
    """A series has each echo once. One folder may hold two visits, whose numbers repeat."""
    if _has_each_echo_once(group):
        yield group
        return
    for namesakes in _grouped(group, lambda each: series_stem(each.image)):
        yield from [namesakes] if _has_each_echo_once(namesakes) else ([e] for e in namesakes)


def _has_each_echo_once(group: Series) -> bool:
    return len({each.entity("echo") for each in group}) == len(group)


def _parent_series(dependent: StagedImage, candidates: list[Series]) -> Series | None:
    """Return the series that an image was made from, unless two fit equally well."""
    by_distance = defaultdict(list)
    for series in candidates:
        if distances := [d for parent in series if (d := _distance(parent, dependent))]:
            by_distance[min(distances)].append(series)
    nearest = by_distance[min(by_distance)] if by_distance else []
    return nearest[0] if len(nearest) == 1 else None


def _distance(parent: StagedImage, dependent: StagedImage) -> tuple[int, int] | None:
    """Rank a possible parent: by an equal name, then the series' numbers, then the names' start."""
    first, second = parent.image, dependent.image
    if parent.folder != dependent.folder or parent.shape != dependent.shape:
        return None
    if series_stem(first) == series_stem(second):
        return -1, 0
    protocol = first.metadata.get("ProtocolName")
    start, end = parent.series_number, dependent.series_number
    if not (protocol and protocol == second.metadata.get("ProtocolName") and start and end):
        return None
    shared = os.path.commonprefix([series_stem(first), series_stem(second)])  # noqa: RUF071
    return (end - start, -len(shared)) if 0 <= end - start <= _MAX_SERIES_APART else None
