"""The flip check in the pipeline: one image's result and files, and the dataset's tallies."""

from collections import Counter, defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from pathlib import Path
from typing import Any, ClassVar

from bids_flipqc.bids import names
from bids_flipqc.catalogue import Code
from bids_flipqc.checks.base import (
    Check,
    FlipListing,
    GroupReport,
    GroupResults,
    ImageContext,
    PageTable,
    StepResult,
    StoredImage,
)
from bids_flipqc.checks.flip.compute import aligned_volume
from bids_flipqc.checks.flip.figures import flip_figures
from bids_flipqc.checks.flip.result import (
    VERDICT_MEANINGS,
    WORST_VERDICT_FIRST,
    FlipResult,
    Verdict,
    without_verdict,
)
from bids_flipqc.image.reference_volume import ReferenceVolume
from bids_flipqc.image.writing import write_volume
from bids_flipqc.tables import IMAGE_COLUMNS, Column, format_table

_RESULT_COLUMNS = {
    "verdict": Column("The outcome of the flip check.", levels=VERDICT_MEANINGS),
    "reason": Column("Why the verdict is neither `NO_FLIP` nor `DO_FLIP`."),
    "cost_function": Column("The cost function of the registrations, such as `lpc`."),
    "cost_original": Column("The cost with the reference as stored. Lower is better."),
    "cost_flipped": Column("The cost with the reference mirrored."),
    "evidence": Column(
        "How consistently one orientation wins across the brain. A verdict needs 5, or 6 with "
        "`lp2`."
    ),
}
_COLUMNS = {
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
_GROUPINGS: dict[str, Callable[[StoredImage], str | None]] = {
    "kind": lambda record: record.kind,
    "session": lambda record: record.session,
    "scanner": lambda record: record.scanner,
}
_SUFFIX_NAMES = {"bold": "BOLD", "dwi": "DWI", "asl": "ASL", "epi": "fieldmap EPI"}
# A flip is called systematic from this many images, with at most this many unflipped for each.
_MIN_SYSTEMATIC_FLIPS, _MAX_UNFLIPPED_PER_FLIP = 3, 0.1


@dataclass(frozen=True)
class VerdictTallies:
    """The number of each verdict: in all, and by grouping (such as "scanner") and group."""

    totals: dict[str, int]
    by_grouping: dict[str, dict[str, dict[str, int]]]


class FlipCheck(Check[FlipResult]):
    """Whether an image is mirrored left to right relative to another of the same participant."""

    name = "flip"
    result_type = FlipResult
    option_names = ("cost", "save_aligned")
    image_template = "flip/section.html"
    group_template = "flip/group_section.html"
    title = "Flip checks"
    page_position = 10
    tables: ClassVar = {names.GROUP_FLIPCHECK: _COLUMNS}
    methods = (
        "To detect left-right flips, each image was registered to another image of the same "
        "participant, as stored and mirrored [@glen2020], and the fits were compared by local "
        "Pearson correlation [@saad2009]."
    )

    def run(self, context: ImageContext) -> StepResult[FlipResult]:
        outcome, loaded, reference = context.comparison, context.loaded, context.reference
        if outcome is None or reference is None:
            why = context.why_no_reference
            return StepResult(without_verdict(Verdict.NOT_CHECKED, why) if why else None)
        figures, written = {}, {}
        if outcome.fixed:
            oriented = loaded.image.geometry.oriented
            figures["flip"] = flip_figures(outcome, reference.underlay, oriented=oriented)
        if context.options.save_aligned:
            out_dir, stem = context.options.out_dir, context.image.stem
            written = write_aligned(out_dir, stem, reference.image, loaded.image, outcome.result)
        return StepResult(
            replace(outcome.result, findings=()),
            # The check returns the header's findings, and adds whether the qform or sform fits.
            findings=outcome.result.findings,
            replaced_findings=loaded.image.geometry.findings,
            figures=figures,
            outputs=tuple(written.values()),
        )

    def has_run(self, record: StoredImage) -> bool:
        result = self.result_of(record)
        return result is not None and result.verdict not in (Verdict.NOT_CHECKED, Verdict.ERROR)

    def key_figures(self, record: StoredImage, figures: Mapping[str, Any]) -> dict[str, str]:
        figure = figures.get("flip", {}).get("key")
        return {self.name: figure} if figure else {}

    def summarise(self, group: GroupResults) -> GroupReport:
        tallies = VerdictTallies(count_verdicts(group.flips), _tally_verdicts(group.flips))
        systematic = systematic_flips(group.flips)
        return GroupReport(
            files={names.GROUP_FLIPCHECK: [_flipcheck_table(group.flips)]},
            section=tallies,
            page_tables=[_page_table(group.flips)],
            alerts=systematic,
            summary={
                "verdicts": tallies.totals,
                "tallies": tallies.by_grouping,
                "systematic_flips": systematic,
            },
        )


FLIP = FlipCheck()


def is_conclusive(result: FlipResult) -> bool:
    """Return whether a check has a verdict, or has found the header fault that prevents one."""
    misoriented = any(finding.code == Code.AXES_MISORIENTED for finding in result.findings)
    return result.verdict != Verdict.INCONCLUSIVE or misoriented


def write_aligned(
    out_dir: Path, stem: str, reference: ReferenceVolume, image: ReferenceVolume, result: FlipResult
) -> dict[str, str]:
    """Write the reference as it was registered to an image, in the image's world coordinates.

    Return the files relative to `out_dir`, under "original" and "flipped". A registration that
    failed has no file.
    """
    written = {}
    transforms = {"original": result.transform_original, "flipped": result.transform_flipped}
    for label, image_to_reference in transforms.items():
        if image_to_reference is not None:
            volume = aligned_volume(reference, image, image_to_reference)
            written[label] = names.aligned(stem, label)
            geometry = replace(image.geometry, affine=volume.affine)
            write_volume(out_dir / written[label], volume.data, geometry)
    return written


def _flipcheck_table(flips: Sequence[FlipListing]) -> str:
    rows = [
        [
            *(flip.record.participant_id, flip.record.image, flip.record.reference),
            *(getattr(flip.result, column) for column in _RESULT_COLUMNS),
            *(flip.suspect, flip.suspect_grounds),
        ]
        for flip in flips
    ]
    return format_table(_COLUMNS, rows)


def _page_table(flips: Sequence[FlipListing]) -> PageTable:
    rows = [
        [
            *(flip.result.verdict, flip.record.image, flip.record.reference),
            *(flip.result.cost_original, flip.result.cost_flipped, flip.result.evidence),
        ]
        for flip in sorted(flips, key=lambda flip: WORST_VERDICT_FIRST.index(flip.result.verdict))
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
        f"{images} are mirrored relative to their references. This flip is systematic: look for "
        "its cause in the conversion."
    )
