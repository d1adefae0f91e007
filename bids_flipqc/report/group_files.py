"""The group level's files that belong to no one check: statuses, findings, summary and JUnit."""

import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import asdict
from datetime import UTC, datetime
from xml.etree import ElementTree

from bids_flipqc._version import __version__
from bids_flipqc.bids import names
from bids_flipqc.bids.index import participant_of
from bids_flipqc.checks import registry
from bids_flipqc.checks.record import OUTPUT_FORMAT
from bids_flipqc.evidence.outcomes import RESULT_MEANINGS
from bids_flipqc.files import to_json
from bids_flipqc.gate.assess import Assessment
from bids_flipqc.gate.flags import REJECTED, STRICT, Flag, Gate
from bids_flipqc.gate.history import EVER_MIRRORED
from bids_flipqc.gate.properties import QUESTIONS
from bids_flipqc.gate.reviews import Reviews
from bids_flipqc.gate.status import STATUS_MEANINGS
from bids_flipqc.report.summary import Answer
from bids_flipqc.tables import IMAGE_COLUMNS, Column, format_table

_ILLEGAL_IN_XML = re.compile("[^\t\n\r\x20-\ud7ff\ue000-\ufffd\U00010000-\U0010ffff]")
# Each attribute of a JUnit test suite, and the elements that it counts.
_JUNIT_COUNTS = {
    "tests": "testcase",
    "failures": "*/failure",
    "errors": "*/error",
    "skipped": "*/skipped",
}


_IMAGES_COLUMNS = {
    **IMAGE_COLUMNS,
    "status": Column("The gate's conclusion.", levels=STATUS_MEANINGS),
    "reason": Column("The evidence for the status."),
    "reference": Column("The image that it was checked against."),
    "verdict": Column("The outcome of that flip check, as in `group_flipcheck.tsv`."),
    "reference_of": Column("The images that were checked against it."),
    "checksum": Column("Its SHA-256, if its result is current."),
    **{name: Column(question, levels=RESULT_MEANINGS) for name, question in QUESTIONS.items()},
    "laterality_basis": Column(
        "What a `pass` or `fail` of `laterality` rests on.",
        levels={
            "dicom": "its source DICOMs, or those of a linked image",
            "review": "a reviewer's answer or acceptance",
            "anatomy": "an inference from the brain's asymmetries, in this image or a linked one",
            "n/a": "it is undecided",
        },
    ),
}
_FINDINGS_COLUMNS = {
    **IMAGE_COLUMNS,
    "image": Column("The image, or `n/a` for a finding about the whole dataset."),
    "code": Column("What was found. Codes are stable across releases."),
    "severity": Column(
        "How serious it is.",
        levels={
            "error": "it fails `--strict` and `--release`",
            "warning": "it needs a look",
            "info": "it raises no flag",
        },
    ),
    "message": Column("What was measured, in words that may change between releases."),
}


def group_tables() -> dict[str, Mapping[str, Column]]:
    """Return the definition of each column of every group table, by the table's file name."""
    tables: dict[str, Mapping[str, Column]] = {
        names.GROUP_IMAGES: _IMAGES_COLUMNS,
        names.GROUP_FINDINGS: _FINDINGS_COLUMNS,
    }
    for check in sorted(registry.CHECKS, key=lambda check: check.page_position):
        tables |= check.tables
    return tables


def images_table(assessment: Assessment) -> str:
    """Format ``group_images.tsv``, which gives the status of every image."""
    rows = [
        [
            *(participant_of(entry.image), entry.image, entry.status, entry.reason),
            *(entry.reference, entry.verdict, ", ".join(entry.reference_of), entry.checksum),
            *entry.properties.results().values(),
            entry.properties.laterality.basis,
        ]
        for entry in assessment.statuses
    ]
    return format_table(_IMAGES_COLUMNS, rows)


def findings_table(assessment: Assessment) -> str:
    """Format ``group_findings.tsv``."""
    rows = [
        [
            # With the slash, a finding about a participant's folder names that participant.
            participant_of(f"{each.image}/"),
            *(each.image, each.finding.code, each.finding.severity, each.finding.message),
        ]
        for each in assessment.findings
    ]
    return format_table(_FINDINGS_COLUMNS, rows)


def summary_json(
    assessment: Assessment,
    answer: Answer,
    reviews: Reviews,
    gate: Gate,
    from_checks: Mapping[str, object],
) -> str:
    """Format ``group_summary.json``. It stores the reviews, so that a repair can honour them."""
    n_covered = Counter(flag.review for flag in assessment.flags)
    content = {
        "format_version": OUTPUT_FORMAT,
        "software_version": __version__,
        "fit_to_release": answer.fit,
        "verified": assessment.verified,
        "answer": answer.line,
        "reasons": answer.reasons,
        "gate": {
            "fail_on": [category for category in gate.categories if category != REJECTED],
            "passed": not assessment.failures(gate.categories),
        },
        "statuses": answer.tally.statuses,
        "properties": answer.tally.properties,
        "participants": len({record.participant_id for record in assessment.records}),
        "images": len(assessment.records),
        **from_checks,
        "sides_confirmed": answer.tally.n_confirmed["laterality"],
        "orientations_confirmed": answer.tally.n_confirmed["orientation"],
        "laterality_bases": answer.tally.laterality_bases,
        "ignored_images": assessment.ignored_images,
        EVER_MIRRORED: sorted(assessment.ever_mirrored),
        "open_flags": answer.tally.open_flags,
        "flags": [
            {
                "image": flag.image,
                "code": flag.code,
                "category": flag.category,
                "message": flag.message,
                "review_code": flag.review_code,
                "review_checksum": flag.review_checksum,
                "decision": flag.review.decision if flag.review else None,
                "note": flag.note if flag.review or flag.note else None,
                "review_answer": flag.answer,
                "reviewer": flag.review.reviewer if flag.review else None,
                "date": flag.review.date if flag.review else None,
                "lapsed_review": asdict(flag.lapsed_review) if flag.lapsed_review else None,
            }
            for flag in assessment.flags
        ],
        "reviews": [asdict(row) | {"n_flags": n_covered[row]} for row in reviews.rows],
    }
    return to_json(content)


def flag_line(flag: Flag) -> str:
    """Return a flag as one line: its image, code, message and advice."""
    return f"{flag.image or 'dataset'}: {flag.code}: {flag.message} {flag.advice}"


def junit_xml(assessment: Assessment, fail_on: tuple[str, ...]) -> str:
    """Format ``group_junit.xml``, with a test case for the dataset and for each image.

    A case fails on a flag in the categories `fail_on`, or if that is empty, those of ``--strict``.
    """
    flags_of: dict[str | None, list[Flag]] = {None: []}
    flags_of |= {record.image: [] for record in assessment.records}
    for flag in assessment.flags:
        flags_of.setdefault(flag.image, []).append(flag)
    unverified = {e.image: e.reason for e in assessment.statuses if e.status == "unverified"}

    root = ElementTree.Element("testsuites")
    # Strict readers require these. The images are not timed, and the real host name could identify
    # a site in a published folder.
    timestamp = f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%S}"
    suite = ElementTree.SubElement(
        root, "testsuite", name="bids_flipqc", time="0", timestamp=timestamp, hostname="localhost"
    )
    for image, flags in flags_of.items():
        participant = participant_of(image or "") or "dataset"
        case = _add_element(
            suite, "testcase", "", classname=participant, name=image or "dataset", time="0"
        )
        failing = [flag for flag in flags if flag.fails(fail_on or STRICT)]
        if failing:
            text = "\n".join(map(flag_line, failing))
            _add_element(case, "failure", text, type=failing[0].code, message=failing[0].message)
        elif image in unverified:
            _add_element(case, "skipped", "", message=unverified[image])
        if passing := [flag for flag in flags if flag not in failing]:
            _add_element(case, "system-out", "\n".join(map(_line_with_review, passing)))
    for attribute, path in _JUNIT_COUNTS.items():
        suite.set(attribute, str(len(suite.findall(path))))
    ElementTree.indent(root)
    return '<?xml version="1.0" encoding="utf-8"?>\n' + ElementTree.tostring(root, "unicode") + "\n"


def _line_with_review(flag: Flag) -> str:
    if flag.review is None:
        return flag_line(flag)
    return f"{flag_line(flag)} [{flag.review.decision}ed: {flag.review.note}]"


def _add_element(
    parent: ElementTree.Element, tag: str, text: str, **attributes: str
) -> ElementTree.Element:
    legal = {name: _ILLEGAL_IN_XML.sub("\ufffd", value) for name, value in attributes.items()}
    element = ElementTree.SubElement(parent, tag, legal)
    element.text = _ILLEGAL_IN_XML.sub("\ufffd", text)
    return element
