"""Assess stored results: the flags, suspects and statuses behind every report and exit code."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

from bids_flipqc.bids import names
from bids_flipqc.bids.index import participant_of
from bids_flipqc.bids.sources import Origin
from bids_flipqc.catalogue import Code, OtherCode, Verdict, look_up
from bids_flipqc.checks import registry
from bids_flipqc.checks.base import Comparison
from bids_flipqc.checks.participant import ParticipantResults, Solution, by_participant, origins_of
from bids_flipqc.checks.record import Record
from bids_flipqc.evidence.conclusions import Suspect
from bids_flipqc.findings import Finding, ImageFinding, without_consequences
from bids_flipqc.gate.answers import solve_with_reviews
from bids_flipqc.gate.flags import (
    RELEASE,
    Flag,
    FlagIndex,
    FlagMaker,
    sort_flags,
)
from bids_flipqc.gate.memory import Memory
from bids_flipqc.gate.reviews import Review, Reviews
from bids_flipqc.gate.staleness import mark_stale
from bids_flipqc.gate.status import ImageStatus, find_statuses
from bids_flipqc.gate.weak_evidence import DatasetEvidence, find_doubtful_lateralities


@dataclass(frozen=True)
class Assessment:
    """Everything that the gate concludes about a dataset, or about a part of one.

    Attributes
    ----------
    records : list of Record
        The stored results, including stale ones.
    findings : list of ImageFinding
        Of every severity. Gaps in the results are only among the flags.
    flags : list of Flag
        The open and the accepted flags, the most severe first.
    participants, solutions : dict
        By label, the results and what they and the reviews show.
    comparisons : dict of str to Comparison
        By `Check.name`. Empty for a part of a dataset.
    ignored_images : list of str
        The images that ``.bidsignore`` excludes, which are not checked.
    ever_mirrored : set of str
        The images that this or an earlier run has found mirrored.
    unused_reviews : list of Review
        The decisions of the last table, in a run that was given none.
    memory : Memory
        What later runs are to know of this one and the earlier ones.
    """

    records: list[Record]
    findings: list[ImageFinding]
    flags: list[Flag]
    statuses: list[ImageStatus] = field(default_factory=list)
    participants: dict[str, ParticipantResults] = field(default_factory=dict, compare=False)
    solutions: dict[str, Solution] = field(default_factory=dict, compare=False, repr=False)
    comparisons: dict[str, Comparison] = field(default_factory=dict)
    ignored_images: list[str] = field(default_factory=list)
    n_unchecked_derivatives: int = 0
    ever_mirrored: set[str] = field(default_factory=set, repr=False)
    unused_reviews: list[Review] = field(default_factory=list, repr=False)
    memory: Memory = field(default_factory=Memory, repr=False)

    def failures(self, categories: tuple[str, ...]) -> list[Flag]:
        """Return the open flags that match any of these categories."""
        return [flag for flag in self.flags if flag.fails(categories)]

    @property
    def verified(self) -> bool:
        """Whether ``--release`` would pass."""
        return not self.failures(RELEASE)

    @cached_property
    def current(self) -> dict[str, Record]:
        """The results that are not stale, by image."""
        return _current(self.participants)

    @cached_property
    def suspects(self) -> dict[str, Suspect]:
        """The images that are mirrored, or that a majority suggests to be."""
        return _suspects(self.solutions)

    @cached_property
    def origins(self) -> dict[str, Origin]:
        """The acquisition and the parent of every image, with or without a current result."""
        records = {record.image: record for record in self.records}
        return origins_of((status.image for status in self.statuses), records)

    def review_naming(self, image: str) -> Review | None:
        """Return the review that would name an image as mirrored, if an open flag can take it."""
        flag = self._flags_that_can_name.get(image)
        return flag.review_with(image) if flag else None

    @cached_property
    def _flags_that_can_name(self) -> dict[str | None, Flag]:
        return {
            image: flag
            for flag in reversed(self.flags)
            for choice, image in (("reference", flag.reference), ("image", flag.image))
            if choice in flag.choices and not flag.accepted
        }


def assess(
    participants: Mapping[str, ParticipantResults],
    reviews: Reviews,
    extra_findings: Sequence[ImageFinding] = (),
    images: Iterable[str] | None = None,
    dataset: DatasetEvidence | None = None,
) -> Assessment:
    """Derive flags, suspects and statuses from stored results. No file is read.

    Parameters
    ----------
    extra_findings : sequence of ImageFinding
        Findings that no participant's results hold, such as gaps and the validator's errors. An
        image with a ``stale_result`` among them counts as evidence for nothing.
    images : iterable of str, optional
        The images to give a status. By default those with a result.
    """
    participants, dataset = mark_stale(participants, extra_findings), dataset or DatasetEvidence()
    records = [record for each in participants.values() for record in each.stored]
    on_dataset = [each.finding for each in extra_findings if each.image is None]
    findings = [f for each in participants.values() for f in _findings_of(each, on_dataset)]
    findings = without_consequences([*findings, *extra_findings])
    flag_maker = FlagMaker(reviews, _current(participants), dataset.repaired)
    flags = FlagIndex(flag_maker.flag_results(records, findings))
    solutions = {label: solve_with_reviews(each, flags) for label, each in participants.items()}

    # The next two kinds of flag arise where laterality is unknown, and a reviewer's answer to one
    # makes it known. So a participant with such a review is solved again.
    doubtful = list(find_doubtful_lateralities(participants, solutions, flags, dataset))
    findings += doubtful
    for flag in flags.add(flag_maker.flag_findings(doubtful)):
        if flag.answer and (label := participant_of(flag.image or "")):
            solutions[label] = solve_with_reviews(participants[label], flags)

    # Without the dataset, no result can be shown to be current, and so no image is verified.
    is_unavailable = any(finding.code == Code.DATASET_UNAVAILABLE for finding in on_dataset)
    images_by_participant = defaultdict(list)
    for image in [record.image for record in records] if images is None else images:
        images_by_participant[participant_of(image) or ""].append(image)
    statuses, nobody = [], ParticipantResults([], registry.CHECKS)
    for label, own_images in images_by_participant.items():
        if is_unavailable or label not in participants:
            statuses += find_statuses(own_images, nobody, nobody.measured, flags)
            continue
        own = find_statuses(own_images, participants[label], solutions[label], flags)
        unchecked = flags.add(
            flag_maker.flag_image(status.image, Verdict.NOT_CHECKED, status.why_unchecked)
            for status in own
            if status.why_unchecked
        )
        if any(flag.review for flag in unchecked):
            solutions[label] = solve_with_reviews(participants[label], flags)
            own = find_statuses(own_images, participants[label], solutions[label], flags)
        statuses += own

    suspects = _suspects(solutions)
    return Assessment(
        records=records,
        findings=[each for each in findings if not look_up(each.finding.code).is_only_gap],
        flags=sort_flags(_with_suspect(flag, suspects) for flag in flags),
        statuses=statuses,
        participants=participants,
        solutions=solutions,
    )


def assess_single_file(record: Record) -> Assessment:
    """Assess the result of a single-file command, which has no dataset and gets no status."""
    return assess(by_participant([record], registry.CHECKS), Reviews(), images=())


def flag_unconfirmed(assessment: Assessment, reviews: Reviews) -> Assessment:
    """Flag each image of unknown laterality or orientation, for ``--fail-on unconfirmed``."""
    current = assessment.current
    flag_maker, flags = FlagMaker(reviews, current), list(assessment.flags)
    for status in assessment.statuses:
        results = status.properties.results()
        unknown = [name for name in ("laterality", "orientation") if results[name] == "unknown"]
        record = current.get(status.image)
        if unknown and record and (not record.exempt or names.is_derivative(record.image)):
            why = getattr(status.properties, unknown[0]).explanation.within(
                "Nothing confirms its {properties:list}. {text}", properties=unknown
            )
            flags.append(flag_maker.flag_image(status.image, OtherCode.UNCONFIRMED, why))
    return replace(assessment, flags=sort_flags(flags))


def _current(participants: Mapping[str, ParticipantResults]) -> dict[str, Record]:
    return {image: r for each in participants.values() for image, r in each.records.items()}


def _suspects(solutions: Mapping[str, Solution]) -> dict[str, Suspect]:
    return {image: s for each in solutions.values() for image, s in each.suspects.items()}


def _findings_of(
    participant: ParticipantResults, dataset_findings: Sequence[Finding]
) -> list[ImageFinding]:
    findings = [ImageFinding(r.image, each) for r in participant.stored for each in r.findings]
    for check in registry.CHECKS:
        findings = check.revise_findings(participant, findings, dataset_findings)
    return sorted(findings, key=lambda each: each.image or "")


def _with_suspect(flag: Flag, suspects: Mapping[str, Suspect]) -> Flag:
    """Return a flag whose message and advice name the suspect, if it is a flip and there is one."""
    other = flag.mirrored_relative_to
    suspect = other and (suspects.get(flag.image or "") or suspects.get(other))
    if not suspect or (flag.code != Verdict.DO_FLIP and suspect.image == flag.image):
        return flag
    sentence = suspect.why.within("The suspect is {image:name}: {text}.", image=suspect.image).text
    why = flag.explanation.extend(" {on_suspect}", on_suspect=sentence, suspect=suspect.image)
    advice = "Confirm the suspect from the source scans, then convert it again or "
    if suspect.decisive:
        advice += "correct it with `flipqc repair`."
    else:
        advice += "name it in a review. Without that, `flipqc repair` leaves it as it is."
    return replace(flag, explanation=why, advice=advice)
