"""The outcome of a flip check."""

from dataclasses import dataclass
from typing import Literal, get_args

from bids_flipqc.findings import Finding

Verdict = Literal["NO_FLIP", "DO_FLIP", "INCONCLUSIVE", "NOT_CHECKED", "ERROR"]
VERDICTS: tuple[Verdict, ...] = get_args(Verdict)
COSTS = (
    *("auto", "lpc", "lpa", "lpc+ZZ", "lpa+ZZ"),
    *("nmi", "mi", "hel", "crU", "crA", "crM", "ls", "lp2"),
)

# Different people and failed alignments stay below these; see docs/accuracy.md.
EVIDENCE_THRESHOLD, SIGN_FREE_EVIDENCE_THRESHOLD = 5.0, 6.0

Matrix = tuple[tuple[float, ...], ...]


@dataclass(frozen=True, kw_only=True)
class FlipResult:
    """Whether an image is mirrored relative to its reference.

    Costs are minimised. `evidence` says how consistently the side with the lower cost wins
    across the brain. Both transforms map the image's world coordinates (RAS mm) to those of
    the reference as stored; the flipped one includes the mirroring.
    """

    verdict: Verdict
    reason: str | None = None
    cost_function: str | None = None
    cost_original: float | None = None
    cost_flipped: float | None = None
    evidence: float | None = None
    transform_original: Matrix | None = None
    transform_flipped: Matrix | None = None
    findings: tuple[Finding, ...] = ()
