"""The one answer that the terminal, the summary and the group page give."""

from collections import Counter
from dataclasses import dataclass
from typing import get_args

from bids_flipqc.gate.model import CATEGORIES, STRICT, Assessment, Lack
from bids_flipqc.gate.wording import counted

_REASONS = {
    "flip": ("image", "mirrored relative to the reference"),
    "error": ("error", "to mend"),
    "incomplete": ("gap", "in the results"),
    "inconclusive": ("check", "without a verdict"),
    "unchecked": ("image", "that no verdict vouches for"),
    "warning": ("warning", "to look at"),
}


@dataclass(frozen=True)
class Answer:
    """`fit` is the summary's `fit_to_release`: no fault is open, whatever is unverified."""

    fit: bool
    tone: str
    headline: str
    counts: str
    reasons: list[str]

    @property
    def line(self) -> str:
        reasons = f": {'; '.join(self.reasons)}" * (bool(self.reasons) and not self.fit)
        return f"{self.headline}{reasons}. {self.counts}"


def answer(assessment: Assessment, fail_on: tuple[str, ...]) -> Answer:
    """A lenient `--fail-on` does not make a flipped dataset fit; a stricter one raises the bar."""
    open_flags = Counter(flag.category for flag in assessment.failures(CATEGORIES))
    reasons = [
        f"{counted(open_flags[category], noun)} {rest}"
        for category, (noun, rest) in _REASONS.items()
        if open_flags[category]
    ]
    if accepted := sum(flag.accepted for flag in assessment.flags):
        reasons.append(f"{counted(accepted, 'flag')} accepted in review")
    fit = not assessment.failures(STRICT + fail_on)
    if not fit:
        tone, headline = "bad", "Not fit to release"
    elif not assessment.verified:
        flipped = any(flag.category == "flip" for flag in assessment.flags)
        tone, headline = "unsure", "No flip is open" if flipped else "No flip found"
    elif open_flags:
        tone, headline = "unsure", "Fit to release, with flags to look at"
    else:
        tone, headline = "good", "Fit to release"
    return Answer(fit, tone, headline, _counts(assessment), reasons)


def _counts(assessment: Assessment) -> str:
    ledger = assessment.ledger
    counts: Counter[str] = Counter(entry.lack or entry.status for entry in ledger)
    others = ("flagged", *get_args(Lack), "exempt")
    parts = [f"{counts['verified']:,} of {counted(len(ledger), 'image')} verified"]
    return "; ".join(parts + [f"{counts[what]:,} {what}" for what in others if counts[what]]) + "."
