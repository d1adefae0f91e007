"""From stored results to checks, findings and flags."""

from collections import defaultdict
from collections.abc import Iterable

from bids_flipqc.catalogue import Code
from bids_flipqc.dataset import reviews as review_table
from bids_flipqc.dataset.fingerprints import Fingerprints
from bids_flipqc.dataset.records import Record
from bids_flipqc.dataset.reviews import Reviews
from bids_flipqc.dataset.sidecars import SidecarFinder
from bids_flipqc.findings import Finding, found
from bids_flipqc.flip import forms
from bids_flipqc.flip.result import FlipResult
from bids_flipqc.flip.votes import suspects
from bids_flipqc.report import wording
from bids_flipqc.report.model import CATEGORIES, Assessment, Check, Flag, Located

_VERDICT_CATEGORIES = {"DO_FLIP": "flip", "INCONCLUSIVE": "inconclusive", "ERROR": "error"}


def gap(image: str | None, code: str, message: str) -> Flag:
    """A reason why the results are incomplete. No review can accept one."""
    return Flag(image, code, "incomplete", message, wording.advice(code))


def stale_results(records: list[Record], files: Fingerprints) -> list[Flag]:
    """Results whose files have changed, or that were made without one that is there now."""
    gaps, sidecars = [], SidecarFinder(files.root)
    anatomicals = {r.participant_id: r.image for r in reversed(records) if r.is_reference}
    for record in (record for record in records if record.inputs):
        changed = (name for name, then in record.inputs.items() if not files.unchanged(name, then))
        unseen = [name for name in sidecars.companions(record.image) if name not in record.inputs]
        if record.flip and record.flip.verdict == "NOT_CHECKED":
            anatomical = anatomicals.get(record.participant_id)
            unseen += [anatomical] if anatomical and anatomical not in record.inputs else []
        if name := next(changed, None):
            what = "the file" if name == record.image else name
            message = f"Since this result was made, {what} has changed or gone."
            gaps.append(gap(record.image, Code.STALE_RESULT, message))
        elif unseen:
            message = f"This result was made without {unseen[0]}, which is there now."
            gaps.append(gap(record.image, Code.STALE_RESULT, message))
    return gaps


def unreadable_folders(folders: list[str]) -> list[Flag]:
    message = "The folder cannot be read, is a broken link, or holds nothing."
    return [gap(folder, Code.FOLDER_UNREADABLE, message) for folder in folders]


def missing_results(records: list[Record], images: Iterable[str]) -> list[Flag]:
    done = {record.image for record in records}
    return [
        gap(image, Code.NO_RESULT, "There is no result.") for image in images if image not in done
    ]


def assess(
    records: list[Record],
    reviews: Reviews,
    gaps: Iterable[Flag] = (),
    further: Iterable[Located] = (),
) -> Assessment:
    """`further` are findings that no single record holds."""
    checks = _checks(records)
    partners = defaultdict(list)
    for record in records:
        partners[record.reference].append(record)
    findings = [Located(r.image, f) for r in records for f in _findings(r, partners[r.image])]
    findings += further
    flags = [*gaps]
    causes = {}
    for check in checks:
        image, verdict = check.record.image, check.result.verdict
        if verdict not in _VERDICT_CATEGORIES:
            continue
        message = wording.verdict_sentence(check.result, check.record.reference)
        codes: list[str] = [verdict]
        # A verdict and the finding that is its cause are one flag, under either code.
        for finding in check.record.findings:
            if verdict == "ERROR" and finding.message == check.result.reason:
                causes[image] = finding
                codes.append(finding.code)
                message = f"{finding.message.removeprefix(f'{image}: ')} ({finding.code})."
                message = message[0].upper() + message[1:]
        decided = [
            reviews[key] for code in codes if (key := review_table.key(image, code)) in reviews
        ]
        review = max(decided, key=lambda review: review.decision == "reject", default=None)
        advice = wording.advice(codes[-1], check.suspect)
        flags.append(Flag(image, verdict, _VERDICT_CATEGORIES[verdict], message, advice, review))
    for each in findings:
        code, severity = each.finding.code, each.finding.severity
        if severity != "info" and causes.get(each.image or "") != each.finding:
            review = reviews.get(review_table.key(each.image, code))
            flags.append(
                Flag(each.image, code, severity, each.finding.message, wording.advice(code), review)
            )
    flags.sort(key=lambda flag: (CATEGORIES.index(flag.category), flag.image or ""))
    return Assessment(records, checks, findings, flags)


def _findings(record: Record, partners: list[Record]) -> list[Finding]:
    """`partners` are the images that were checked against this one."""
    events = record.bold.events if record.bold else ()
    findings = [*record.findings, *(event.finding for event in events)]
    if record.is_reference:
        verdicts = [p.flip.verdict for p in partners if p.flip and not forms.conflict(p.findings)]
        findings = [forms.as_reference(finding, verdicts) for finding in findings]
    if record.laterality and (record.laterality.score or 0) < 0:
        message = (
            "This brain's asymmetries are nearer to the template's mirror image. Some people's "
            "are, so this is advice only."
        )
        findings.append(found(Code.LATERALITY_ATYPICAL, message))
    return findings


def _checks(records: list[Record]) -> list[Check]:
    present = {record.image for record in records}
    references = {record.reference for record in records}
    links = defaultdict(list)
    for record in records:
        if (
            record.flip
            and record.flip.verdict in ("NO_FLIP", "DO_FLIP")
            and record.reference in present
        ):
            link = record.image, record.reference or "", record.flip.verdict == "DO_FLIP"
            links[record.participant_id].append(link)
    named = {image: odd for own in links.values() for image, odd in suspects(own).items()}
    checks = []
    for record in records:
        if record.flip:
            suspect = named.get(record.image) if record.flip.verdict == "DO_FLIP" else None
            checks.append(Check(record, record.flip, suspect))
        elif record.is_reference and record.image not in references:
            reason = "No other image of this participant was checked against it."
            checks.append(Check(record, FlipResult(verdict="NOT_CHECKED", reason=reason)))
    return checks
