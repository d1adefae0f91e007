"""The gradient checks of a dataset: their table, and the changes that a whole scanner shares."""

from collections import Counter, defaultdict
from dataclasses import dataclass
from typing import get_args

from bids_flipqc.dataset import kinds
from bids_flipqc.dataset.records import Record
from bids_flipqc.gate.model import Assessment
from bids_flipqc.gradients.result import (
    UNCHANGED,
    GradientResult,
    GradientVerdict,
    in_words,
    inconclusive,
)
from bids_flipqc.tables import Verbatim, format_table

_COLUMNS = ("participant_id", "image", "verdict", "change", "evidence", "reason")
# One wrong table is an accident. Two alike, and none unlike them, point to the conversion.
_MIN_SHARED = 2
_MIN_SHARE = 0.9


@dataclass(frozen=True)
class ScannerTally:
    """`changes` counts the mismatches by their change, the commonest first."""

    scanner: str | None
    verdicts: dict[str, int]
    changes: dict[str, int]


def results(assessment: Assessment) -> list[tuple[Record, GradientResult]]:
    """Every DWI has one, even if it could not be read."""
    return [
        (record, record.gradients or inconclusive(_why_unchecked(record)))
        for record in assessment.records
        if record.kind == "dwi" and not (record.exempt or kinds.why_exempt(record.image))
    ]


def gradients_table(assessment: Assessment) -> str:
    rows = []
    for record, result in results(assessment):
        change = result.change and Verbatim(result.change)
        said = result.verdict, change, result.evidence, result.reason
        rows.append([record.participant_id, record.image, *said])
    return format_table(_COLUMNS, rows)


def by_scanner(assessment: Assessment) -> list[ScannerTally]:
    """Those with the most mismatches first."""
    groups = defaultdict(list)
    for record, result in results(assessment):
        groups[record.scanner].append(result)
    tallies = [_tally(scanner, own) for scanner, own in groups.items()]
    return sorted(tallies, key=lambda each: (-each.verdicts["MISMATCH"], each.scanner or ""))


def shared_changes(assessment: Assessment) -> list[str]:
    """A sentence for each scanner of whose decided tables all, or nearly all, need one change."""
    sentences = []
    for tally in by_scanner(assessment):
        change, count = next(iter(tally.changes.items()), (UNCHANGED, 0))
        decided = tally.verdicts["MATCH"] + tally.verdicts["MISMATCH"]
        if count >= max(_MIN_SHARED, _MIN_SHARE * decided):
            source = f"from the scanner {tally.scanner}" if tally.scanner else "of no named scanner"
            sentences.append(
                f"{'All' if count == decided else f'{count:,} of'} {decided:,} gradient tables "
                f"{source} that could be checked need the same change, {change}: "
                f"{in_words(change)}. Look for its cause in the conversion."
                + " Its inconclusive series may need it too."
                * (tally.verdicts["INCONCLUSIVE"] > 0)
            )
    return sentences


def _tally(scanner: str | None, own: list[GradientResult]) -> ScannerTally:
    verdicts = Counter(result.verdict for result in own)
    changes = Counter(str(result.change) for result in own if result.verdict == "MISMATCH")
    counts = {verdict: verdicts[verdict] for verdict in get_args(GradientVerdict)}
    return ScannerTally(scanner, counts, dict(changes.most_common()))


def _why_unchecked(record: Record) -> str:
    if record.failure:
        return record.failure.message
    return "its result was made by a release without this check: run the participant level again"
