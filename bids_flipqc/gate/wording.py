"""What is said about each verdict."""

from collections.abc import Iterable
from itertools import islice

from bids_flipqc import catalogue
from bids_flipqc.flip.result import FlipResult
from bids_flipqc.flip.votes import Suspect

_ADVICE = {
    "NO_FLIP": "Nothing to do.",
    "DO_FLIP": (
        "Find out from the source scans which of the two is mirrored. Convert that one again, "
        "or correct it with `flipqc mirror`."
    ),
    "INCONCLUSIVE": "Compare the two fits by eye, and check that both scans are of one person.",
    "NOT_CHECKED": "Confirm its sides another way, such as from the source scans, and accept it.",
    "ERROR": "Mend or restore the file, then run again.",
}


def file_name(path: str) -> str:
    return path.rpartition("/")[2]


def sentence(text: str) -> str:
    return f"{text[:1].upper()}{text[1:].removesuffix('.')}."


def advice(code: str, suspect: Suspect | None = None) -> str:
    if code == "DO_FLIP" and suspect:
        return (
            f"{suspect_sentence(suspect)} Confirm it from the source scans, then convert it again "
            "or correct it with `flipqc repair`."
        )
    return _ADVICE.get(code) or catalogue.advice(code)


def grounds(suspect: Suspect) -> str:
    if suspect.witness is None:
        return "the other images outvote it, which is no proof"
    if suspect.witness == suspect.image:
        return "its own asymmetries are the mirror image of a typical brain's"
    return f"the side of {file_name(suspect.witness)} is known from its asymmetries"


def suspect_sentence(suspect: Suspect) -> str:
    return f"The suspect is {file_name(suspect.image)}: {grounds(suspect)}."


def verdict_sentence(result: FlipResult, reference: str | None) -> str:
    other = file_name(reference or "its reference")
    if result.verdict == "NO_FLIP":
        return f"Left and right agree with {other}."
    if result.verdict == "DO_FLIP":
        return f"Mirrored left to right relative to {other}: one of the two is flipped."
    return result.reason or ""


def listed(items: Iterable[str], most: int = 5) -> str:
    """As "a, b and c". Of a longer list, no more is read than is shown."""
    shown = list(islice(items, most + 1))
    shown[most:] = ["others"] * (len(shown) > most)
    return " and ".join(filter(None, [", ".join(shown[:-1]), *shown[-1:]]))


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"
