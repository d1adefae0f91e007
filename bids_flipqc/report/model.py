"""What the pages, tables and gate are made from: the stored results, judged."""

from dataclasses import dataclass, field

from bids_flipqc.dataset.records import Record
from bids_flipqc.dataset.reviews import Review
from bids_flipqc.findings import Finding
from bids_flipqc.flip.result import FlipResult
from bids_flipqc.flip.votes import Lean

# What `--fail-on` can name, gravest first.
CATEGORIES = ("flip", "error", "incomplete", "inconclusive", "warning")
STRICT = ("flip", "error", "incomplete")


@dataclass(frozen=True)
class Check:
    """A row of `group_flipcheck.tsv`."""

    record: Record
    result: FlipResult
    suspect: str | None = None


@dataclass(frozen=True)
class Located:
    """A finding and its image; None for one about the whole dataset."""

    image: str | None
    finding: Finding


@dataclass(frozen=True)
class Flag:
    """Something that the gate can fail on. `code` is a verdict or the code of a finding."""

    image: str | None
    code: str
    category: str
    message: str
    advice: str
    review: Review | None = None

    @property
    def accepted(self) -> bool:
        return self.review is not None and self.review.decision == "accept"


@dataclass(frozen=True)
class Assessment:
    records: list[Record]
    checks: list[Check]
    findings: list[Located]
    flags: list[Flag]
    # Pooled laterality scores: under None the dataset's, then each scanner's.
    leans: dict[str | None, Lean] = field(default_factory=dict)

    def failures(self, categories: tuple[str, ...]) -> list[Flag]:
        return [flag for flag in self.flags if flag.category in categories and not flag.accepted]

    def gravest_first(self) -> list[Check]:
        order = ("DO_FLIP", "ERROR", "INCONCLUSIVE", "NOT_CHECKED", "NO_FLIP")
        return sorted(self.checks, key=lambda check: order.index(check.result.verdict))
