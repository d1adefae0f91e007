"""Tell from the names of an atlas's regions which hemisphere each belongs to.

An abbreviation proves nothing by itself: LH is also the lateral hypothalamus, RH the rhomboid
nucleus, and R a macaque's rostral auditory area. It counts only where it is the table's convention.
"""

import re
from collections.abc import Mapping

import numpy as np

from bids_flipqc.arrays import Array

# A convention's abbreviations pair this share of the names with a counterpart, as "Insula_L" with
# "Insula_R". The share is low because an atlas that merges several has several conventions.
_MIN_PAIRED_SHARE = 0.1
# Parcels that are numbered through both hemispheres have no counterparts. Then nearly all names
# must carry the abbreviations, and be too many to do so by chance.
_MIN_MARKED_SHARE = 0.75
_MIN_MARKED_NAMES = 4
# A side that is joined to a word, as in "INSULAL" or "Leftback", may be mere spelling. This share
# of the names must have a counterpart that differs in nothing else.
_MIN_JOINED_SHARE = 0.5
_JOINED = (
    re.compile(r"(?P<side>left|right)(?!ward|hand|finger|thumb|arm|leg|foot|toe|eye|ear).+"),
    re.compile(r".+(?P<side>left|right)"),
    re.compile(r".{2,}(?P<side>[lr])"),
)
# A region lies in a hemisphere if this share of it does. Tracts and networks cross the midline, and
# a bilateral region has half of its voxels on either side.
_MIN_SHARE_IN_HEMISPHERE = 0.8

_CONVENTIONS = (("left", "right"), ("lh", "rh"), ("lt", "rt"), ("l", "r"))
# A functional region may be named for the side of the body or of space that it serves.
_NOT_A_HEMISPHERE = re.compile(
    r"\b(left|right) (hand|finger|thumb|arm|leg|foot|toe|eye|ear|(visual )?(hemi)?field)s?\b"
)


def hemisphere_of_word(word: str) -> str | None:
    """Return "left" or "right" for a cell such as ``L``, ``rh`` or ``Left``, and otherwise None."""
    for left, right in _CONVENTIONS:
        if word.lower() in (left, right):
            return "left" if word.lower() == left else "right"
    return None


def hemispheres_of_names(names: Mapping[int, str]) -> dict[int, str]:
    """Given all of a table's names, return "left" or "right" for each that states a hemisphere."""
    words = {index: _split_words(name) for index, name in names.items()}
    found: dict[int, str] = {}
    for left, right in _CONVENTIONS:
        # Each name goes by the clearest convention, so "Left area R" is on the left.
        marked = {
            index: "left" if left in each else "right"
            for index, each in words.items()
            if index not in found and (left in each) != (right in each)
        }
        if left == "left" or _is_convention(words, marked, left, right):
            found |= marked
    return _joined_sides({i: "".join(each) for i, each in words.items() if i not in found}) | found


def sort_by_side(
    offsets_mm: Mapping[int, Array], stated: Mapping[int, str], margin_mm: float
) -> tuple[list[int], list[int]]:
    """Return the regions that lie in their stated hemisphere, and those that lie in the other.

    `offsets_mm` has the distances (n,) of each region's voxels to the right of the midline. Those
    within `margin_mm` of it count for neither side.
    """
    correct, wrong = [], []
    for index, rightwards_mm in offsets_mm.items():
        if index not in stated or not rightwards_mm.size:
            continue
        into_own_side_mm = rightwards_mm if stated[index] == "right" else -rightwards_mm
        if np.mean(into_own_side_mm < -margin_mm) >= _MIN_SHARE_IN_HEMISPHERE:
            wrong.append(index)
        elif np.mean(into_own_side_mm > margin_mm) >= _MIN_SHARE_IN_HEMISPHERE:
            correct.append(index)
    return correct, wrong


def _joined_sides(names: Mapping[int, str]) -> dict[int, str]:
    for pattern in _JOINED:
        split = {
            index: (name[: match.start("side")] + name[match.end("side") :], match["side"][0])
            for index, name in names.items()
            if (match := pattern.fullmatch(name))
        }
        known = set(split.values())
        paired = {
            index: "left" if side == "l" else "right"
            for index, (rest, side) in split.items()
            if {(rest, "l"), (rest, "r")} <= known
        }
        if paired and len(paired) >= _MIN_JOINED_SHARE * len(names):
            return paired
    return {}


def _split_words(name: str) -> tuple[str, ...]:
    """Split at punctuation and camel case. Digits stay attached, as in area "12r" or layer "L5"."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=^[LR])(?=[A-Z][a-z])|[\W_]+", " ", name).lower()
    spaced = re.sub(r"\b(left|right|lh|rh)(?=\d)", r"\1 ", spaced)
    return tuple(_NOT_A_HEMISPHERE.sub(r"\2", spaced).split())


def _is_convention(
    words: Mapping[int, tuple[str, ...]], marked: Mapping[int, str], left: str, right: str
) -> bool:
    """Return whether the table uses two abbreviations to mean the hemispheres."""
    opposite, all_names = {left: right, right: left}, set(words.values())
    n_paired = sum(
        len(words[index]) > 1 and tuple(opposite.get(w, w) for w in words[index]) in all_names
        for index in marked
    )
    if n_paired >= _MIN_PAIRED_SHARE * len(words):
        return True
    # A single letter before every number may only stand for "label" or "region".
    if len(left) == 1 and len(set(marked.values())) < 2:
        return False
    return len(marked) >= max(_MIN_MARKED_NAMES, _MIN_MARKED_SHARE * len(words))
