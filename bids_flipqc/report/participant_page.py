"""The page of one participant, or of the files given to `flipqc`."""

from collections import defaultdict
from typing import Any

from bids_flipqc.gate.model import Assessment
from bids_flipqc.report.html import render


def participant_page(
    title: str,
    assessment: Assessment,
    figures: dict[str, Any],
    signature: str = "",
    left_out: int = 0,
) -> str:
    """`figures` is by image. `signature` lets a later run tell whether the page is current.

    `left_out` counts the images for whose pictures there was no room.
    """
    checks = assessment.gravest_first()
    by_image = {check.record.image: check for check in checks}
    rank = {image: place for place, image in enumerate(by_image)}
    findings = defaultdict(list)
    for located in assessment.findings:
        findings[located.image].append(located.finding)
    reviews = {(flag.image, flag.code): flag.review for flag in reversed(assessment.flags)}
    return render(
        "participant.html",
        title=title,
        signature=signature,
        assessment=assessment,
        checks=checks,
        check_of=by_image,
        records=sorted(assessment.records, key=lambda record: rank.get(record.image, len(rank))),
        findings=findings,
        figures=figures,
        left_out=left_out,
        review=lambda image, code: reviews.get((image, code)),
        entry_of={entry.image: entry for entry in assessment.ledger},
    )
