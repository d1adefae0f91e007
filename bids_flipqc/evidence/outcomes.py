"""The outcome of one property of one image."""

from dataclasses import dataclass
from typing import Literal, get_args

from bids_flipqc.evidence.claims import Basis
from bids_flipqc.findings import Explanation

Result = Literal["pass", "fail", "unknown", "n/a"]
RESULTS: tuple[Result, ...] = get_args(Result)
RESULT_MEANINGS = {
    "pass": "there is evidence that it is right",
    "fail": "there is evidence that it is wrong",
    "unknown": "no check could tell",
    "n/a": "the question does not arise",
}


@dataclass(frozen=True, slots=True)
class Outcome:
    """A result, and what it rests on, as a sentence.

    An ``unknown`` that `needs_review` keeps the image from being verified: there is evidence
    against it, or a check that should have reached a verdict did not.
    """

    result: Result
    explanation: Explanation
    needs_review: bool = False
    basis: Basis | None = None
