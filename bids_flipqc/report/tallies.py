"""Verdicts counted by kind, session and scanner, and the flips that follow a pattern."""

from collections import Counter, defaultdict
from collections.abc import Callable
from itertools import combinations

from bids_flipqc.flip.result import VERDICTS
from bids_flipqc.gate.model import Check

MIN_SYSTEMATIC = 3
_GROUPINGS: dict[str, Callable[[Check], str | None]] = {
    "kind": lambda check: check.record.kind,
    "session": lambda check: check.record.session,
    "scanner": lambda check: check.record.scanner,
}
_KIND_NAMES = {"bold": "BOLD", "dwi": "DWI", "asl": "ASL", "epi": "fieldmap EPI"}


def verdict_counts(checks: list[Check]) -> dict[str, int]:
    counts = Counter(check.result.verdict for check in checks)
    return {verdict: counts[verdict] for verdict in VERDICTS}


def tallies(checks: list[Check]) -> dict[str, dict[str, dict[str, int]]]:
    """Grouping, then group, then verdict. Images without a session or scanner are "n/a"."""
    result = {}
    for grouping, group_of in _GROUPINGS.items():
        groups = defaultdict(list)
        for check in checks:
            groups[group_of(check) or "n/a"].append(check)
        result[grouping] = {name: verdict_counts(groups[name]) for name in sorted(groups)}
    return result


def systematic_flips(checks: list[Check]) -> list[str]:
    """A sentence for each widest group in which all, or nearly all, verdicts are flips."""
    sentences, explained = [], set[str]()
    for by in (by for size in range(4) for by in combinations(_GROUPINGS, size)):
        groups = defaultdict(list)
        for check in checks:
            groups[tuple(_GROUPINGS[grouping](check) for grouping in by)].append(check)
        for values, members in groups.items():
            verdicts = verdict_counts(members)
            flipped = {c.record.image for c in members if c.result.verdict == "DO_FLIP"}
            if (
                None not in values
                and len(flipped - explained) >= MIN_SYSTEMATIC
                and verdicts["NO_FLIP"] <= 0.1 * len(flipped)
                and len(flipped) > len(members) / 2
            ):
                explained |= flipped
                where = dict(zip(by, values, strict=True))
                sentences.append(_sentence(len(flipped), len(members), where))
    return sentences


def _sentence(flipped: int, total: int, where: dict[str, str | None]) -> str:
    kind = where.get("kind") or "checked"
    return (
        f"{'All' if flipped == total else f'{flipped:,} of'} {total:,} "
        f"{_KIND_NAMES.get(kind, kind)} images"
        + (f" of session {where['session']}" if "session" in where else "")
        + (f" from the scanner {where['scanner']}" if "scanner" in where else "")
        + " are mirrored relative to their references. This flip is systematic: look for its "
        "cause in the conversion."
    )
