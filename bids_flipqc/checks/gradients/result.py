"""The stored result of the gradient check."""

from dataclasses import dataclass, field
from enum import StrEnum

from bids_flipqc.display import Displayed
from bids_flipqc.findings import Explanation, Finding, Values


class GradientVerdict(StrEnum):
    """Whether the gradient table fits the fibre orientations as it is stored."""

    MATCH = "MATCH"
    MISMATCH = "MISMATCH"
    INCONCLUSIVE = "INCONCLUSIVE"


class GradientReason(StrEnum):
    """The reason codes of an inconclusive gradient check on which other decisions depend."""

    # The series cannot be checked whatever its table holds, so it needs no review.
    TOO_FEW_DIRECTIONS = "too_few_directions"


# The axis change that leaves a gradient table as it is.
UNCHANGED = "x,y,z"


@dataclass(frozen=True, kw_only=True, repr=False)
class GradientResult(Displayed):
    """Whether a DWI's gradient table matches the fibre orientations in the image.

    Attributes
    ----------
    verdict : {"MATCH", "MISMATCH", "INCONCLUSIVE"}
    change : str or None
        The axis flip or permutation that corrects the bvec file. It lists the correct rows in
        terms of the stored ones: ``"y,-x,z"`` puts the second row first, and the negated first
        row second. It is ``"x,y,z"`` for a match, and None if the check is inconclusive.
    evidence : float or None
        The margin by which the best of the 24 changes outscores its closest rival, in standard
        errors. None if no tensors could be fitted.
    reason : str or None
        Why the check is inconclusive, as a clause without a full stop.
    reason_code : str or None
        A stable name for that reason, such as ``"too_few_directions"``.
    values : dict
        The measured values from which `reason` was rendered.
    findings : tuple of Finding
        Problems with the gradient table.
    """

    verdict: GradientVerdict
    change: str | None = None
    evidence: float | None = None
    reason: str | None = None
    reason_code: str | None = None
    values: Values = field(default_factory=dict, hash=False)
    findings: tuple[Finding, ...] = ()

    _shown = ("verdict", "reason_code", "change", "evidence", "findings")


def inconclusive(why: Explanation, evidence: float | None = None) -> GradientResult:
    """Make an inconclusive result. The text of `why` is a clause without a full stop."""
    return GradientResult(
        verdict=GradientVerdict.INCONCLUSIVE,
        evidence=evidence,
        reason=why.text,
        reason_code=why.reason_code,
        values=why.values,
    )


class InconclusiveError(Exception):
    """The gradient table or the image is unsuitable for a tensor fit."""

    def __init__(self, explanation: Explanation) -> None:
        super().__init__(explanation)
        self.explanation = explanation


def describe_change(change: str) -> str:
    """Describe an axis change as an edit of the bvec file: "x,y,-z" is "row 3 negated"."""
    edits, row_order = [], []
    for signed_axis in change.split(","):
        row = "xyz".index(signed_axis[-1]) + 1
        row_order.append(row)
        if signed_axis.startswith("-"):
            edits.append(f"row {row} negated")
    if row_order != [1, 2, 3]:
        edits.append(f"the rows in the order {', '.join(map(str, row_order))}")
    return ", then ".join(edits) if edits else "no change"
