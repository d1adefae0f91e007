"""The flip checks of a dataset: their table, their tallies, and flips that are systematic."""

from collections import Counter, defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations

from bids_flipqc.bids import names
from bids_flipqc.catalogue import Verdict
from bids_flipqc.checks.base import GroupReport, PageTable
from bids_flipqc.checks.flip.result import WORST_VERDICT_FIRST, FlipResult, without_verdict
from bids_flipqc.checks.record import Record
from bids_flipqc.evidence.conclusions import Suspect
from bids_flipqc.findings import explain
from bids_flipqc.tables import IMAGE_COLUMNS, Column, format_table

_RESULT_COLUMNS = {
    "verdict": Column(
        "The outcome of the flip check.", levels={each: each.meaning for each in Verdict}
    ),
    "reason": Column("Why the verdict is neither `NO_FLIP` nor `DO_FLIP`."),
    "cost_function": Column("The cost function of the registrations, such as `lpc`."),
    "cost_original": Column("The cost with the reference as stored. Lower is better."),
    "cost_flipped": Column("The cost with the reference mirrored."),
    "evidence": Column(
        "How consistently one orientation wins across the brain. A verdict needs 5, or 6 with "
        "`lp2`."
    ),
}
COLUMNS = {
    **IMAGE_COLUMNS,
    "reference": Column("The image that it was checked against."),
    **_RESULT_COLUMNS,
    "suspect": Column("For a `DO_FLIP`, the image of the pair that is taken to be mirrored."),
    "suspect_grounds": Column("What that rests on: a laterality, a review or only a majority."),
}
_PAGE_COLUMNS = (
    ("Verdict", "badge"),
    ("Image", "image"),
    ("Reference", "image"),
    ("Cost as stored", "number"),
    ("Cost mirrored", "number"),
    ("Evidence", "number"),
)

# The keys are those of "tallies" in group_summary.json.
_GROUPINGS: dict[str, Callable[[Record], str | None]] = {
    "kind": lambda record: record.kind,
    "session": lambda record: record.session,
    "scanner": lambda record: record.scanner,
}
_SUFFIX_NAMES = {"bold": "BOLD", "dwi": "DWI", "asl": "ASL", "epi": "fieldmap EPI"}
# A flip is called systematic from this many images, with at most this many unflipped for each.
_MIN_SYSTEMATIC_FLIPS, _MAX_UNFLIPPED_PER_FLIP = 3, 0.1


@dataclass(frozen=True)
class FlipListing:
    """A row of ``group_flipcheck.tsv``. A ``DO_FLIP`` has a suspect, if one is known."""

    record: Record
    result: FlipResult
    suspect: Suspect | None = None


@dataclass(frozen=True)
class VerdictTallies:
    """The number of each verdict: in all, and by grouping (such as "scanner") and group."""

    totals: dict[str, int]
    by_grouping: dict[str, dict[str, dict[str, int]]]


def list_flip_checks(
    records: Sequence[Record], suspects: Mapping[str, Suspect]
) -> list[FlipListing]:
    """List each flip result, and each reference that nothing was checked against."""
    references, flips = {record.reference for record in records}, []
    for record in records:
        is_used_as_reference = record.image in references
        if record.flip and record.verdict == Verdict.DO_FLIP:
            suspect = suspects.get(record.image) or suspects.get(record.reference or "")
            flips.append(FlipListing(record, record.flip, suspect))
        elif record.flip and not (record.verdict == Verdict.NOT_CHECKED and is_used_as_reference):
            flips.append(FlipListing(record, record.flip))
        elif record.is_reference and not is_used_as_reference:
            why = explain(
                "no_partner", "No other image of this participant was checked against it."
            )
            flips.append(FlipListing(record, without_verdict(Verdict.NOT_CHECKED, why)))
    return flips


def _count_against_suspects(
    flips: Sequence[FlipListing], records: Sequence[Record], suspects: Mapping[str, Suspect]
) -> list[FlipListing]:
    """Move each ``DO_FLIP`` from the image that was checked to the mirrored ones, if known."""
    with_flip = {flip.record.participant_id for flip in flips if flip.suspect}
    counted = {flip.record.image: flip for flip in flips}
    for flip in flips:
        if flip.suspect:
            counted[flip.record.image] = FlipListing(
                flip.record, FlipResult(verdict=Verdict.NO_FLIP)
            )
    for record in records:
        if record.image in suspects and record.participant_id in with_flip and not record.exempt:
            counted[record.image] = FlipListing(record, FlipResult(verdict=Verdict.DO_FLIP))
    return list(counted.values())


def report_flip_checks(records: Sequence[Record], suspects: Mapping[str, Suspect]) -> GroupReport:
    """Return the table, the page section and the summary of the flip checks."""
    flips = list_flip_checks(records, suspects)
    counted = _count_against_suspects(flips, records, suspects)
    tallies = VerdictTallies(count_verdicts(counted), _tally_verdicts(counted))
    systematic = systematic_flips(counted)
    return GroupReport(
        files={names.GROUP_FLIPCHECK: [_flipcheck_table(flips)]},
        section=tallies,
        page_tables=[_page_table(flips)],
        alerts=systematic,
        summary={
            "verdicts": count_verdicts(flips),
            "tallies": tallies.by_grouping,
            "systematic_flips": systematic,
        },
    )


def worst_first(flips: Sequence[FlipListing]) -> list[FlipListing]:
    """Sort flip checks by verdict, with flips first and ``NO_FLIP`` last."""
    return sorted(flips, key=lambda flip: WORST_VERDICT_FIRST.index(flip.result.verdict))


def _flipcheck_table(flips: Sequence[FlipListing]) -> str:
    rows = [
        [
            *(flip.record.participant_id, flip.record.image, flip.record.reference),
            *(getattr(flip.result, column) for column in _RESULT_COLUMNS),
            *((flip.suspect.image, flip.suspect.why.text) if flip.suspect else (None, None)),
        ]
        for flip in flips
    ]
    return format_table(COLUMNS, rows)


def _page_table(flips: Sequence[FlipListing]) -> PageTable:
    rows = [
        [
            *(flip.result.verdict, flip.record.image, flip.record.reference),
            *(flip.result.cost_original, flip.result.cost_flipped, flip.result.evidence),
        ]
        for flip in worst_first(flips)
    ]
    return PageTable("checks", _PAGE_COLUMNS, rows)


def count_verdicts(flips: Sequence[FlipListing]) -> dict[str, int]:
    """Return the number of checks with each verdict, zeros included."""
    counts = Counter(flip.result.verdict for flip in flips)
    return {verdict: counts[verdict] for verdict in Verdict}


def _tally_verdicts(flips: Sequence[FlipListing]) -> dict[str, dict[str, dict[str, int]]]:
    tallies = {}
    for grouping, group_of in _GROUPINGS.items():
        groups = defaultdict(list)
        for flip in flips:
            groups[group_of(flip.record) or "n/a"].append(flip)
        tallies[grouping] = {name: count_verdicts(groups[name]) for name in sorted(groups)}
    return tallies


def systematic_flips(flips: Sequence[FlipListing]) -> list[str]:
    """Describe each group of images, by suffix, session and scanner, that is nearly all flipped.

    Wider groups come first. A narrower one is named only if it has flips that they do not explain.
    """
    if count_verdicts(flips)[Verdict.DO_FLIP] < _MIN_SYSTEMATIC_FLIPS:
        return []
    sentences, explained = [], set[str]()
    sizes = range(len(_GROUPINGS) + 1)
    for groupings in (chosen for size in sizes for chosen in combinations(_GROUPINGS, size)):
        groups = defaultdict(list)
        for flip in flips:
            groups[tuple(_GROUPINGS[name](flip.record) for name in groupings)].append(flip)
        for values, members in groups.items():
            flipped = {
                flip.record.image for flip in members if flip.result.verdict == Verdict.DO_FLIP
            }
            if (
                None not in values
                and len(flipped - explained) >= _MIN_SYSTEMATIC_FLIPS
                and count_verdicts(members)[Verdict.NO_FLIP]
                <= _MAX_UNFLIPPED_PER_FLIP * len(flipped)
                and len(flipped) > len(members) / 2
            ):
                explained |= flipped
                shared = dict(zip(groupings, values, strict=True))
                sentences.append(_describe_systematic_flip(len(flipped), len(members), shared))
    return sentences


def _describe_systematic_flip(n_flipped: int, n_images: int, shared: dict[str, str | None]) -> str:
    suffix = shared.get("kind") or "checked"
    count = f"All {n_images:,}" if n_flipped == n_images else f"{n_flipped:,} of {n_images:,}"
    images = f"{count} {_SUFFIX_NAMES.get(suffix, suffix)} images"
    if "session" in shared:
        images += f" of session {shared['session']}"
    if "scanner" in shared:
        images += f" from the scanner {shared['scanner']}"
    return (
        f"{images} are mirrored relative to their participants' other images. This flip is "
        "systematic: look for its cause in the conversion."
    )
