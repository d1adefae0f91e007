"""The page of one participant, or of the files given to a `flipqc` command."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import zip_longest

from bids_flipqc.checks.flip.group import list_flip_checks, worst_first
from bids_flipqc.gate.assess import Assessment
from bids_flipqc.gate.properties import QUESTIONS
from bids_flipqc.report.html import render


@dataclass(frozen=True)
class DatasetLinks:
    """What a page has only in a dataset's output folder.

    Attributes
    ----------
    signature
        Lets a later run tell whether the page is up to date.
    next_flagged
        The first flagged image of the next participant that has one.
    n_omitted
        The number of images whose figures are left out to keep the page small.
    """

    signature: str
    next_flagged: str | None = None
    n_omitted: int = 0


def flagged_images(assessment: Assessment) -> list[str]:
    """Return the images that have a result and a flag that is not accepted, worst first."""
    with_results = {record.image for record in assessment.records}
    images = (flag.image or "" for flag in assessment.flags if not flag.accepted)
    return [image for image in dict.fromkeys(images) if image in with_results]


def participant_page(
    title: str,
    assessment: Assessment,
    figures: Mapping[str, Mapping[str, object]],
    dataset: DatasetLinks | None = None,
) -> str:
    """Render a self-contained page from one participant's assessment, and the figures by image."""
    flips, flagged = list_flip_checks(assessment.records, {}), flagged_images(assessment)
    # A single file has no partner by design, which is not worth a verdict.
    flip_of = {
        flip.record.image: flip for flip in worst_first(flips) if dataset or flip.record.flip
    }
    records = {record.image: record for record in assessment.records}
    findings = defaultdict(list)
    for each in assessment.findings:
        findings[each.image].append(each.finding)
    reviews = {(flag.image, flag.code): flag.review for flag in reversed(assessment.flags)}
    return render(
        "participant.html",
        title=title,
        signature=dataset.signature if dataset else "",
        dataset=dataset,
        next_flagged=dict(zip_longest(flagged, flagged[1:])),
        assessment=assessment,
        flip_of=flip_of,
        records=[records[image] for image in dict.fromkeys([*flagged, *flip_of, *records])],
        findings=findings,
        questions=QUESTIONS,
        figures_by_image=figures,
        review=lambda image, code: reviews.get((image, code)),
        status_of={entry.image: entry for entry in assessment.statuses},
    )
