"""The T1w images' own sides, summed up for a dataset."""

from collections import Counter, defaultdict

from bids_flipqc.gate.model import Assessment
from bids_flipqc.gate.wording import counted
from bids_flipqc.side.result import SIDES
from bids_flipqc.tables import format_table


def laterality_table(assessment: Assessment) -> str:
    rows = [
        [r.participant_id, r.image, r.laterality and r.laterality.score]
        + ([r.side.side, r.side.score, r.side.reason] if r.side else [None] * 3)
        for r in assessment.records
        if r.laterality or r.side
    ]
    return format_table(["participant_id", "image", "score", "side", "side_score", "reason"], rows)


def confirmed(assessment: Assessment) -> int:
    """The participants with a current T1w that is TYPICAL, and none that is MIRRORED."""
    current = {entry.image for entry in assessment.ledger if entry.checksum}
    sides = defaultdict(set)
    for record in assessment.records:
        if record.side and record.image in current:
            sides[record.participant_id].add(record.side.side)
    return sum("TYPICAL" in own and "MIRRORED" not in own for own in sides.values())


def confirmed_sentence(assessment: Assessment) -> str:
    everyone = {entry.image.partition("/")[0] for entry in assessment.ledger if "/" in entry.image}
    among = counted(len(everyone), "participant")
    return f"The side is confirmed for {confirmed(assessment):,} of {among}."


def by_scanner(assessment: Assessment) -> dict[str | None, dict[str, int]]:
    """How many T1w images have each side: under None in all, then for each scanner."""
    counts: dict[str | None, Counter[str]] = defaultdict(Counter)
    for record in assessment.records:
        for scanner in {None, record.scanner} if record.side or record.laterality else ():
            counts[scanner][record.side.side if record.side else "UNDECIDED"] += 1
    in_order = sorted(counts, key=lambda name: name or "")
    return {name: {side: counts[name][side] for side in SIDES} for name in in_order}
