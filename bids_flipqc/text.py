"""Small pieces of English for messages: lists, counts and ranges."""

from collections.abc import Iterable, Sequence
from itertools import islice

# A longer list of volumes is unreadable in a sentence. The plots and the stored events have it.
_MAX_RANGES = 3


def file_name(path: str) -> str:
    """Return the last part of a path that is written with forward slashes."""
    return path.rpartition("/")[2]


def as_sentence(clause: str) -> str:
    """Return a clause with a capital letter and one full stop."""
    return f"{clause[:1].upper()}{clause[1:].removesuffix('.')}."


def join_names(names: Iterable[str], most: int = 5) -> str:
    """Join names as in "a, b and c". Any after the first `most` become "others".

    Only ``most + 1`` are read, so a long generator costs nothing.
    """
    shown = list(islice(names, most + 1))
    if len(shown) > most:
        shown[most] = "others"
    if len(shown) < 2:
        return "".join(shown)
    return f"{', '.join(shown[:-1])} and {shown[-1]}"


def pluralise(count: int, noun: str) -> str:
    """Return a count with its noun, as in "1 image" or "1,200 images"."""
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"


def name_numbers(noun: str, numbers: Sequence[int]) -> str:
    """Name things by their rising numbers, as in "volume 3" or "volumes 3, 7-9".

    More than three ranges are only counted, as in "9 volumes from 3 to 80".
    """
    ranges: list[list[int]] = []
    for number in numbers:
        if ranges and number == ranges[-1][1] + 1:
            ranges[-1][1] = number
        else:
            ranges.append([number, number])
    if len(ranges) > _MAX_RANGES:
        return f"{pluralise(len(numbers), noun)} from {numbers[0]} to {numbers[-1]}"
    text = ", ".join(str(first) if first == last else f"{first}-{last}" for first, last in ranges)
    return f"{noun}s {text}" if len(numbers) > 1 else f"{noun} {text}"
