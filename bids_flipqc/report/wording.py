"""What the reports and the gate say about each verdict and finding."""

from bids_flipqc import catalogue
from bids_flipqc.flip.result import EVIDENCE_THRESHOLD, FlipResult

_ADVICE = {
    "NO_FLIP": "Nothing to do.",
    "DO_FLIP": (
        "Find out from the source scans which of the two is mirrored. Convert that one again, "
        "or correct it with `flipqc mirror`."
    ),
    "INCONCLUSIVE": "Compare the two fits by eye, and check that both scans are of one person.",
    "NOT_CHECKED": "Confirm its sides another way, such as from the source scans.",
    "ERROR": "Mend or restore the file, then run again.",
}


def file_name(path: str) -> str:
    return path.rpartition("/")[2]


def advice(code: str, suspect: str | None = None) -> str:
    if code == "DO_FLIP" and suspect:
        return (
            f"The other images outvote {file_name(suspect)}: a majority, and no proof. Confirm "
            "it from the source scans, then convert it again or correct it with `flipqc mirror`."
        )
    return _ADVICE.get(code) or catalogue.advice(code)


def verdict_sentence(result: FlipResult, reference: str | None) -> str:
    other = file_name(reference or "its reference")
    if result.verdict == "NO_FLIP":
        return f"Left and right agree with {other}."
    if result.verdict == "DO_FLIP":
        return f"Mirrored left to right relative to {other}: one of the two is flipped."
    return result.reason or ""


def costs_sentence(result: FlipResult) -> str:
    if result.evidence is None:
        return ""
    return (
        f"Cost ({result.cost_function}, lower is better): {result.cost_original:.3f} as stored, "
        f"{result.cost_flipped:.3f} mirrored. Evidence {result.evidence:.1f}, where a verdict "
        f"needs {EVIDENCE_THRESHOLD:g}."
    )


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"
