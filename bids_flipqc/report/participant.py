"""The page of one participant, or of the files given to a `flipqc` command."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

from bids_flipqc.checks.bold.figures import KEY_PLOTS
from bids_flipqc.checks.flip.group import list_flip_checks, worst_first
from bids_flipqc.checks.record import Record
from bids_flipqc.gate.assess import Assessment
from bids_flipqc.gate.flags import Flag
from bids_flipqc.gate.properties import QUESTIONS
from bids_flipqc.report.flag_tables import key_figure_file, review_fields
from bids_flipqc.report.html import render
from bids_flipqc.report.review_store import rows_for_page


@dataclass(frozen=True)
class DatasetLinks:
    """What a page has only in a dataset's output folder.

    Attributes
    ----------
    signature
        Lets a later run tell whether the page is up to date.
    next_flag
        The first open flag of the next participant that has one.
    n_omitted
        The number of images whose figures are left out to keep the page small.
    key_figures
        The data URI of each flag's key figure, by the figure's file.
    """

    signature: str
    next_flag: Flag | None = None
    n_omitted: int = 0
    key_figures: Mapping[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class _FlagCard:
    """A flag as the page shows it, in its image's section if that image has a result."""

    number: int
    flag: Flag
    anchor: str
    has_section: bool
    figure: str | None
    review_fields: list[str | None]
    next_anchor: str | None


def open_flags(assessment: Assessment) -> list[Flag]:
    """Return the flags that are still to be decided on images with a result, worst first."""
    with_results = {record.image for record in assessment.records}
    return [
        flag
        for flag in assessment.flags
        if flag.image in with_results and not flag.accepted and flag.category != "incomplete"
    ]


def participant_page(
    title: str,
    assessment: Assessment,
    figures: Mapping[str, Mapping[str, object]],
    dataset: DatasetLinks | None = None,
) -> str:
    """Render a self-contained page from one participant's assessment, and the figures by image."""
    flips = list_flip_checks(assessment.records, {})
    # A single file has no partner by design, which is not worth a verdict.
    flip_of = {
        flip.record.image: flip for flip in worst_first(flips) if dataset or flip.record.flip
    }
    records = {record.image: record for record in assessment.records}
    findings = defaultdict(list)
    for each in assessment.findings:
        findings[each.image].append(each.finding)
    flagged = [f.image or "" for f in assessment.flags if f.image in records and not f.accepted]
    records = {image: records[image] for image in [*flagged, *flip_of, *records]}
    rows = [row for f in assessment.flags for row in (f.review, f.lapsed_review, *f.own_rows)]
    return render(
        "participant.html",
        title=title,
        signature=dataset.signature if dataset else "",
        dataset=dataset,
        flagged=flagged,
        cards=_flag_cards(assessment.flags, records, dataset.key_figures if dataset else {}),
        review_rows=rows_for_page(dict.fromkeys(filter(None, rows))),
        assessment=assessment,
        flip_of=flip_of,
        records=list(records.values()),
        findings=findings,
        questions=QUESTIONS,
        plotted_codes=KEY_PLOTS,
        figures_by_image=figures,
        status_of={entry.image: entry for entry in assessment.statuses},
    )


def _flag_cards(
    flags: Iterable[Flag], records: Mapping[str, Record], key_figures: Mapping[str, str]
) -> list[_FlagCard]:
    """Return the cards in the order of the page, each leading to the next one that is open."""
    position = {image: index for index, image in enumerate(records)}
    shown = [flag for flag in flags if flag.image and flag.category != "incomplete"]
    shown.sort(key=lambda flag: position.get(flag.image or "", -1))
    cards, next_anchor = [], None
    for number, flag in reversed(list(enumerate(shown))):
        record = records.get(flag.image or "")
        anchor = f"{flag.image}:{flag.review_code}"
        figure_file = key_figure_file(record, flag.code) if record else None
        card = _FlagCard(
            number=number,
            flag=flag,
            anchor=anchor,
            has_section=record is not None,
            figure=key_figures.get(figure_file or ""),
            review_fields=[flag.image, *review_fields(flag, record)],
            next_anchor=next_anchor,
        )
        cards.append(card)
        if not flag.accepted:
            next_anchor = anchor
    return cards[::-1]
