"""Find the file that can give an image a new sidecar value under BIDS inheritance.

The file must change the value of no other image, and must not be the second that applies to an
image in one folder. A repair is copied over the dataset, so it cannot remove a file either.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from functools import cache
from posixpath import dirname

from bids_flipqc.bids import names
from bids_flipqc.bids.index import participant_of
from bids_flipqc.bids.sidecars import SidecarFinder, applies_to


def place_sidecars(
    needs: Mapping[str, str],
    extension: str,
    images: Iterable[str],
    unreadable_folders: Collection[str],
    sidecars: SidecarFinder,
) -> dict[str, str | None]:
    """Choose the file to write for each image that needs new content in a sidecar, or None.

    `needs` has a text that is equal for the images that need the same, and `images` all those of
    the dataset. The most specific sidecar is replaced if all the images that use it need the same,
    and no unreadable folder may hold another. Failing that, the image gets a sidecar of its own, if
    its folder has none for it yet.
    """
    by_owner: dict[tuple[str | None, str], list[str]] = defaultdict(list)
    for image in images:
        for owner in {participant_of(image), None}:
            by_owner[owner, names.suffix_of(image)].append(image)

    @cache
    def needs_of_users(file: str) -> set[str | None]:
        if any(_may_reach(file, folder) for folder in unreadable_folders):
            return {None}
        owner = participant_of(file) if "/" in file else None
        candidates = by_owner[owner, names.suffix_of(file)]
        return {needs.get(image) for image in candidates if _affects(file, image, sidecars)}

    files = {}
    for image, need in needs.items():
        inherited = sidecars.most_specific(image, extension)
        assert inherited is not None
        choices = [inherited]
        if dirname(inherited) != dirname(image):
            choices.append(names.split_name(image)[0] + extension)
        files[image] = next((file for file in choices if needs_of_users(file) == {need}), None)
    return files


def _may_reach(file: str, folder: str) -> bool:
    """Return whether a sidecar could apply to an image in a folder whose content is unknown."""
    if not folder.startswith(file[: file.rfind("/") + 1]):
        return False
    in_folder = dict(part.split("-", 1) for part in folder.split("/") if "-" in part)
    return all(in_folder.get(key, label) == label for key, label in names.entities_of(file).items())


def _affects(file: str, image: str, sidecars: SidecarFinder) -> bool:
    """Return whether writing a sidecar would matter to an image with the same suffix."""
    if not applies_to(file, image):
        return False
    current = sidecars.most_specific(image, ".bvec") if file.endswith(".bvec") else None
    # A bvec file in a folder further down overrides it.
    return current is None or current.count("/") <= file.count("/")
