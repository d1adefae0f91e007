"""Which files form one acquisition, and which image each dependent image was made from.

A phase image, a field map, a mask and a map that the scanner derived each have a *source*: the
magnitude image or the series whose voxel grid they share. BIDS has no field for this in raw data,
so it is read from the files' names.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from itertools import takewhile

from bids_flipqc.bids import names, suffixes

# The entities that tell apart the files of one acquisition.
_WITHIN_ACQUISITION = {"echo", "part", "inv", "flip", "mt", "rec", "mod", "desc", "label"}
# The suffixes that a source may have, the likeliest first, by the suffixes that depend on them.
_SOURCES_BY_GROUP = {
    "phase noRF": "bold cbv",
    "phasediff phase1 fieldmap": "magnitude1 magnitude magnitude2",
    "phase2": "magnitude2 magnitude1",
    "S0map trace ADC expADC FA colFA": "dwi S0map trace ADC expADC FA",
    "UNIT1 T1map R1map": "MP2RAGE VFA IRT1 MPM MTS UNIT1 T1map",
    "PDmap M0map MTVmap MTsat MTRmap": "VFA MPM MTS MTR",
    "T2map R2map MWFmap": "MESE T2map",
    "T2starmap R2starmap Chimap": "MEGRE MPM T2starmap",
    "TB1map": "TB1DAM TB1EPI TB1AFI TB1SRGE",
    "RB1map": "RB1COR",
}
# A map can stand in for a series that is absent, but only as the source of the maps after it.
_SOURCES = {
    suffix: list(takewhile(suffix.__ne__, sources.split()))
    for group, sources in _SOURCES_BY_GROUP.items()
    for suffix in group.split()
}

Matrices = Mapping[str, tuple[int, ...]]


@dataclass(frozen=True, slots=True)
class Origin:
    """Where one image comes from.

    `acquisition` is the path of one file, shared by all echoes, magnitude and phase, the files of a
    field map, and the maps and masks made from them. `source` is the image that a phase image,
    field map, mask or derived map was made from, if it is there.
    """

    acquisition: str
    source: str | None = None


def find_sources(
    images: Iterable[str], exempt: Collection[str] = (), matrices: Matrices | None = None
) -> dict[str, Origin]:
    """Group the images of each folder into acquisitions, and find each one's source.

    `exempt` has the images whose content exempts them from the flip check, as a binary mask's does.
    `matrices` has their spatial shapes, which choose a mask's source where its name does not.
    """
    by_folder = defaultdict(list)
    for image in images:
        by_folder[names.folder_of(image)].append(image)
    origins: dict[str, Origin] = {}
    for own in by_folder.values():
        origins |= _Folder(sorted(own), exempt, matrices or {}).origins()
    return origins


def is_derived_suffix(suffix: str) -> bool:
    """Return whether images with a suffix, such as ``ADC``, are made from another series."""
    return suffix in _SOURCES


class _Folder:
    """The images of one folder, indexed by the entities that name an acquisition."""

    def __init__(self, images: list[str], exempt: Collection[str], matrices: Matrices) -> None:
        self._exempt, self._matrices = exempt, matrices
        self._keys = {image: _acquisition_entities(image) for image in images}
        self._with_anatomy = defaultdict(list)
        for image, key in self._keys.items():
            if image not in exempt and not suffixes.exemption_reason(image):
                self._with_anatomy[key].append(image)

    def origins(self) -> dict[str, Origin]:
        first_files: dict[object, str] = {}
        origins = {}
        for image in self._keys:
            source = self._source_of(image)
            series = self._series_of(source or image)
            origins[image] = Origin(first_files.setdefault(series, image), source)
        return origins

    def _series_of(self, image: str) -> object:
        """Return a key that is equal for the files of one acquisition."""
        while source := self._source_of(image):
            image = source
        suffix = names.suffix_of(image)
        return self._keys[image], "magnitude" if suffix.startswith("magnitude") else suffix

    def _source_of(self, image: str) -> str | None:
        suffix, is_exempt_by_name = names.suffix_of(image), bool(suffixes.exemption_reason(image))
        is_exempt_by_content = image in self._exempt and not is_exempt_by_name
        if suffix in suffixes.MASK_SUFFIXES or (is_exempt_by_content and suffix not in _SOURCES):
            return self._masked_image(image)
        wanted = _SOURCES.get(suffix, [])
        if is_exempt_by_name:
            # Such as part-phase, whose magnitude has the same suffix.
            wanted = [suffix, *wanted]
        if not wanted:
            return None
        candidates = [
            other
            for other in self._with_anatomy.get(self._keys[image], ())
            if names.suffix_of(other) in wanted
        ]
        return min(
            candidates,
            key=lambda other: (wanted.index(names.suffix_of(other)), _n_differences(image, other)),
            default=None,
        )

    def _masked_image(self, mask: str) -> str | None:
        """Return the image that a mask was drawn on, unless several acquisitions fit as well."""
        named = names.entities_of(mask).get("mod")
        candidates = [
            image
            for key, images in self._with_anatomy.items()
            for image in images
            if key >= self._keys[mask] and named in (None, names.suffix_of(image))
        ]
        words = names.split_name(mask)[0].split("_")
        clues = (
            lambda image: names.suffix_of(image) in words,
            lambda image: self._matrices.get(image) == self._matrices.get(mask),
            lambda image: self._keys[image] == self._keys[mask],
        )
        for clue in clues:
            candidates = list(filter(clue, candidates)) or candidates
        if len({self._series_of(image) for image in candidates}) != 1:
            return None
        return min(candidates, key=lambda image: _n_differences(mask, image))


def _acquisition_entities(path: str) -> frozenset[tuple[str, str]]:
    entities = names.entities_of(path)
    if "acq" in entities and names.suffix_of(path).startswith("TB1"):
        # BIDS starts this label with the file's role in the acquisition, as in "acq-fampRetest".
        for role in ("anat", "famp", "tr1", "tr2"):
            entities["acq"] = entities["acq"].removeprefix(role)
    return frozenset(item for item in entities.items() if item[0] not in _WITHIN_ACQUISITION)


def _n_differences(first: str, second: str) -> int:
    """Count the entities in which two names differ, so that a phase image finds its own echo."""
    return len(names.entities_of(first).items() ^ names.entities_of(second).items())
