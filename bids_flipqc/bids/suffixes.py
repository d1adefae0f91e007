"""The role of each BIDS suffix, and the choice of the image against which another is checked.

An image is either exempt from the flip check, because it shows no anatomy, or has a `Rank`.
"""

import re
from collections.abc import Callable, Iterator
from enum import IntEnum
from functools import lru_cache

from bids_flipqc.bids import names
from bids_flipqc.bids.index import BIDSImage


class Rank(IntEnum):
    """How good a reference the images of a suffix make for the flip check. Lower is better.

    `LOW_CONTRAST` is for images that show little of the cortical folding, and unknown suffixes.
    """

    T1W = 0
    ANATOMICAL = 1
    LOW_RESOLUTION = 2
    LOW_CONTRAST = 3


# The suffixes that get the temporal metrics.
BOLD_SUFFIXES = ("bold", "cbv")
# The suffixes that are nearly always echo-planar magnitude images.
EPI_SUFFIXES = (*BOLD_SUFFIXES, "sbref", "dwi", "epi")
SPECTRUM_SUFFIXES = ("svs", "mrsi", "unloc", "mrsref")
_NATIVE_SPACES = ("anat", "orig", "native", "individual", "fsnative", "scanner")
MASK_SUFFIXES = ("mask", "defacemask", "dseg", "probseg")

# Within a rank, an earlier suffix is preferred as a reference.
_SUFFIXES_BY_RANK = {
    Rank.T1W: "T1w",
    Rank.ANATOMICAL: (
        "T2w UNIT1 FLAIR PDw T2starw inplaneT1 inplaneT2 PDT2 T2star FLASH PD "
        "MP2RAGE MESE MEGRE VFA IRT1 MPM MTS MTR "
        "T1map T2map T2starmap R1map R2map R2starmap PDmap MTRmap MTsat T1rho MWFmap MTVmap M0map"
    ),
    Rank.LOW_RESOLUTION: (
        "bold cbv sbref dwi epi m0scan magnitude magnitude1 magnitude2 ADC trace expADC S0map FA"
    ),
    Rank.LOW_CONTRAST: ("asl pet angio Chimap TB1DAM TB1EPI TB1AFI TB1TFL TB1RFM TB1SRGE RB1COR"),
}
_SUFFIXES_BY_EXEMPTION = {
    "a phase image shows no anatomy to register": "phase phase1 phase2 phasediff",
    "a field map shows no anatomy to register": "fieldmap TB1map RB1map",
    "a colour map is not a scalar image of a head": "colFA",
    "a mask or segmentation has no intensities to register": " ".join(MASK_SUFFIXES),
    "a scan without RF excitation contains only noise": "noRF",
    "a spectrum is not an image of a head": " ".join(SPECTRUM_SUFFIXES),
}
_RANKS = {suffix: rank for rank, group in _SUFFIXES_BY_RANK.items() for suffix in group.split()}
_EXEMPTIONS = {
    suffix: reason for reason, group in _SUFFIXES_BY_EXEMPTION.items() for suffix in group.split()
}
_DERIVED_ANATOMY = ("orig", "norm", "boldref", "dwiref")
# Every suffix that BIDS allows for a NIfTI file, with its position in the tables above.
SUFFIXES = {suffix: position for position, suffix in enumerate([*_RANKS, *_EXEMPTIONS])}
# The kinds that only a loose file can have, with the reason for those that are exempt.
LOOSE_KINDS = {
    "anat": None,
    "image": None,
    "localizer": "a localiser serves only to plan the other scans",
    "derived": "a map or projection that the scanner derived shows no anatomy to register",
}


@lru_cache(maxsize=256)
def exemption_reason(path: str) -> str | None:
    """Return a clause on why an image's name exempts it from the flip check, if it does."""
    entities, suffix = names.entities_of(path), names.suffix_of(path)
    if entities.get("part") in ("phase", "real", "imag"):
        return f"a part-{entities['part']} image is dominated by phase rather than by anatomy"
    if suffix.startswith("TB1") and entities.get("acq", "").startswith("famp"):
        return "a flip angle map shows no anatomy to register"
    return _EXEMPTIONS.get(suffix) or (LOOSE_KINDS.get(suffix) if names.is_loose(path) else None)


def shows_anatomy(derivative: str) -> bool:
    """Return whether a derivative's name says that it shows anatomy, unlike a statistical map's."""
    words = names.words_of(derivative)
    is_named = any(word in _RANKS or word in _DERIVED_ANATOMY for word in words)
    return is_named and not exemption_reason(derivative)


def is_part_of_scan(path: str) -> bool:
    """Return whether an exempt image is converted together with its parent, as a phase image is."""
    return bool(exemption_reason(path)) and names.suffix_of(path) not in (*MASK_SUFFIXES, "colFA")


def is_native(path: str) -> bool:
    """Return whether an image's entity `space`, if any, keeps the coordinates of a raw image."""
    space = names.entities_of(path).get("space")
    return space is None or space in _NATIVE_SPACES or space in SUFFIXES


def rank(path: str) -> Rank:
    """Return the rank of an image's suffix, which is the worst if it is unknown or exempt."""
    suffix = names.suffix_of(path)
    if suffix == "anat" and names.is_loose(path):
        return Rank.ANATOMICAL
    return _RANKS.get(suffix, Rank.LOW_CONTRAST)


# Measuring an image's quality means reading it, so at most this many of one rank are measured.
_MAX_MEASURED_PER_RANK = 6


class ReferenceRanking:
    """A participant's images, ordered from the best reference for the flip check to the worst.

    They are ordered by `Rank`, then T1w images by path and the others by `quality`, from 0
    (unusable) to 1. That reads the image, so it is called only once a rank's images are needed.
    """

    def __init__(self, images: list[BIDSImage], quality: Callable[[BIDSImage], float]) -> None:
        self._quality = quality
        self._by_rank: dict[Rank, list[BIDSImage]] = {each: [] for each in Rank}
        for image in sorted(images, key=lambda image: (SUFFIXES.get(image.suffix, 0), image.path)):
            if not exemption_reason(image.path):
                self._by_rank[rank(image.path)].append(image)
        self._sorted_ranks = {Rank.T1W}

    def references(self, image: BIDSImage, last: Rank = Rank.LOW_CONTRAST) -> Iterator[BIDSImage]:
        """Yield the images that precede one in the ranking, down to the rank `last`.

        Following references therefore never leads to a cycle. Within each rank, the same session
        comes first. An exempt image has no references.
        """
        if exemption_reason(image.path):
            return
        own_rank = rank(image.path)
        for candidate_rank in Rank:
            if candidate_rank > min(own_rank, last):
                return
            candidates = self._sorted_images(candidate_rank)
            if candidate_rank == own_rank:
                candidates = candidates[: candidates.index(image)]
            yield from sorted(candidates, key=lambda other: other.session != image.session)

    def _sorted_images(self, of_rank: Rank) -> list[BIDSImage]:
        """Return the images of one rank, sorting them by quality on the first call."""
        images = self._by_rank[of_rank]
        if of_rank not in self._sorted_ranks:
            self._sorted_ranks.add(of_rank)
            to_measure = _images_to_measure(images, of_rank)
            if len(to_measure) > 1:
                quality = {image.path: self._quality(image) for image in to_measure}
                images.sort(key=lambda image: -quality.get(image.path, 0))
        return images


def _images_to_measure(images: list[BIDSImage], of_rank: Rank) -> list[BIDSImage]:
    """Choose the images of one rank whose quality is measured. The others count as 0."""
    if of_rank == Rank.ANATOMICAL and len(images) <= _MAX_MEASURED_PER_RANK:
        return images
    # The runs of one protocol are alike, so the first one represents them all.
    first_by_protocol: dict[str, BIDSImage] = {}
    for image in images:
        first_by_protocol.setdefault(names.protocol_of(image.path), image)
    return list(first_by_protocol.values())[:_MAX_MEASURED_PER_RANK]


def first_echo(image: BIDSImage, images: list[BIDSImage]) -> BIDSImage:
    """Return the first echo among `images` of an image's BOLD run, or else the image itself."""
    if image.suffix not in BOLD_SUFFIXES or _echo_index(image) is None:
        return image
    run = names.run_of(image.path)
    of_run = [other for other in images if names.run_of(other.path) == run]
    echoes = [other for other in of_run if _echo_index(other) is not None]
    return min(echoes, key=lambda echo: _echo_index(echo) or 0, default=image)


def _echo_index(image: BIDSImage) -> int | None:
    digits = re.match("[0-9]+", names.entities_of(image.path).get("echo", ""))
    return int(digits[0]) if digits else None
