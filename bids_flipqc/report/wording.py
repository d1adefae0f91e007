"""What the pages say about each verdict, beyond what the gate says."""

from bids_flipqc.flip.result import EVIDENCE_THRESHOLD, SIGN_FREE_EVIDENCE_THRESHOLD, FlipResult
from bids_flipqc.gate.wording import advice, counted, file_name, suspect_sentence, verdict_sentence

__all__ = [
    "advice",
    "costs_sentence",
    "counted",
    "entities",
    "file_name",
    "suspect_sentence",
    "verdict_sentence",
]


def entities(path: str) -> str:
    """A path up to its suffix, which an image and its outputs share."""
    return path[: max(path.rfind("_"), path.rfind("/")) + 1]


def costs_sentence(result: FlipResult) -> str:
    if result.evidence is None:
        return ""
    needed = SIGN_FREE_EVIDENCE_THRESHOLD if result.cost_function == "lp2" else EVIDENCE_THRESHOLD
    return (
        f"Cost ({result.cost_function}, lower is better): {result.cost_original:.3f} as stored, "
        f"{result.cost_flipped:.3f} mirrored. Evidence {result.evidence:.1f}, where a verdict "
        f"needs {needed:g}."
    )
