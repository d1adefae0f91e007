"""Assess stored results: the flags, suspects and statuses behind every report and exit code."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property

from bids_flipqc.bids.index import participant_of
from bids_flipqc.bids.sources import Origin
from bids_flipqc.catalogue import Code, is_only_gap
from bids_flipqc.checks.flip import xforms
from bids_flipqc.checks.flip.result import WORST_VERDICT_FIRST, FlipResult, Verdict
from bids_flipqc.checks.gradients.step import why_gradients_need_review
from bids_flipqc.checks.laterality.result import GroupMean
from bids_flipqc.findings import Finding, ImageFinding, explain, make_finding
from bids_flipqc.gate.doubts import DatasetEvidence, find_doubts
from bids_flipqc.gate.flags import RELEASE, Flag, FlagMaker, advice_for, sort_flags
from bids_flipqc.gate.followers import follower_findings
from bids_flipqc.gate.graph import Proof, Suspect, VerdictGraph, build_graphs, origins_of
from bids_flipqc.gate.laterality import Lateralities, find_lateralities
from bids_flipqc.gate.outliers import echo_mismatches
from bids_flipqc.gate.reviews import Review, Reviews
from bids_flipqc.gate.routes import STALE_ROUTE, Route, find_routes
from bids_flipqc.gate.staleness import (
    drop_stale_results,
)
from bids_flipqc.gate.status import ImageStatus, find_statuses
from bids_flipqc.results.record import Record
from bids_flipqc.text import join_names

# A T1w with one of these findings cannot be trusted to say which side is left.
_ORIENTATION_FAULTS = (Code.ANATOMICAL_MIRRORED, Code.AXES_MISORIENTED, Code.QFORM_SFORM_HANDEDNESS)


@dataclass(frozen=True)
class FlipRow:
    """One flip check: a row of ``group_flipcheck.tsv``.

    Attributes
    ----------
    record : Record
        The image that was checked.
    result : FlipResult
    suspect : Suspect or None
        For a ``DO_FLIP``, the image of the pair that is taken to be mirrored, if that is known.
    """

    record: Record
    result: FlipResult
    suspect: Suspect | None = None


@dataclass(frozen=True)
class Assessment:
    """Everything that the gate concludes about a dataset, or about a part of one.

    Images are named by their paths relative to the dataset.

    Attributes
    ----------
    records : list of Record
        The stored results, including stale ones.
    checks : list of FlipRow
        The flip checks.
    findings : list of ImageFinding
        The findings of every severity. Gaps in the results are only among the flags.
    flags : list of Flag
        The open and the accepted flags, the most severe first.
    statuses : list of ImageStatus
        The status of each image.
    suspects : dict of str to Suspect
        The images that are proved to be mirrored, or that a majority suggests to be.
    proofs : dict of str to Proof
        The images that are proved to be mirrored, or not to be.
    graphs : dict of str to VerdictGraph
        Each participant's graph of current results.
    routes : dict of str to Route
        For each BOLD run, its route to a T1w.
    laterality_means : dict of str or None to GroupMean
        The mean laterality score of the dataset, under None, and of each scanner.
    fingerprinted : int
        The number of participants whose fingerprints were compared.
    ignored_images : list of str
        The images that ``.bidsignore`` excludes, which are not checked.
    ever_mirrored : set of str
        The images that this or an earlier run has proved to be mirrored.
    """

    records: list[Record]
    checks: list[FlipRow]
    findings: list[ImageFinding]
    flags: list[Flag]
    statuses: list[ImageStatus] = field(default_factory=list)
    suspects: dict[str, Suspect] = field(default_factory=dict)
    proofs: dict[str, Proof] = field(default_factory=dict, repr=False)
    graphs: dict[str, VerdictGraph] = field(default_factory=dict, compare=False, repr=False)
    routes: dict[str, Route] = field(default_factory=dict, repr=False)
    laterality_means: dict[str | None, GroupMean] = field(default_factory=dict)
    fingerprinted: int = 0
    ignored_images: list[str] = field(default_factory=list)
    ever_mirrored: set[str] = field(default_factory=set, repr=False)

    def failures(self, categories: tuple[str, ...]) -> list[Flag]:
        """Return the open flags that match any of these categories."""
        return [flag for flag in self.flags if flag.fails(categories)]

    @property
    def verified(self) -> bool:
        """Whether ``--release`` would pass."""
        return not self.failures(RELEASE)

    @cached_property
    def origins(self) -> dict[str, Origin]:
        """The acquisition and the source of every image, with or without a current result."""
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

    def unused_answers(self) -> Iterator[str]:
        """Yield a sentence for each answer in the reviews that is not applied, with the cause."""
        for flag in self.flags:
            if flag.review is None or flag.review.answer is None:
                continue
            proof = self.proofs.get(flag.answer or "")
            if flag.answer in (flag.image, flag.reference) and flag.answer:
                if proof and proof.mirrored:
                    continue
                cause = "a decided laterality or another answer contradicts it"
            elif flag.answer:
                continue
            elif not flag.choices:
                cause = "this flag takes no answer"
            elif replace(flag, review=replace(flag.review, checksum="any")).answer:
                cause = f"the row needs the checksum {flag.review_checksum}"
            else:
                cause = f"the answers to this flag are {join_names(flag.choices)}"
            subject = f"{flag.image or 'the dataset'}, {flag.code}"
            yield f"{subject}: the answer {flag.review.answer!r} is not used, as {cause}."

    def checks_by_severity(self) -> list[FlipRow]:
        """Return the flip checks sorted by verdict, with flips first and ``NO_FLIP`` last."""
        return sorted(self.checks, key=lambda row: WORST_VERDICT_FIRST.index(row.result.verdict))


def assess(
    records: list[Record],
    reviews: Reviews,
    extra_findings: Iterable[ImageFinding] = (),
    images: Iterable[str] | None = None,
    *,
    graphs: dict[str, VerdictGraph] | None = None,
    dataset: DatasetEvidence | None = None,
) -> Assessment:
    """Derive flags, suspects, routes and statuses from stored results. No file is read.

    Parameters
    ----------
    records : list of Record
        Results of any participants.
    reviews : Reviews
    extra_findings : iterable of ImageFinding
        Findings that no single result holds, such as gaps and the validator's errors. An image
        with a ``stale_result`` among them counts as evidence for nothing.
    images : iterable of str, optional
        The images to give a status. By default those of `records`.
    graphs : dict of str to VerdictGraph, optional
        The verdict graphs of `records`, if they have been built already.
    dataset : DatasetEvidence, optional
        What the rest of the dataset and its history say of single participants' laterality.

    Returns
    -------
    Assessment
    """
    extra_findings = list(extra_findings)
    graphs = drop_stale_results(build_graphs(records) if graphs is None else graphs, extra_findings)
    current = {image: r for graph in graphs.values() for image, r in graph.records.items()}
    dataset = dataset or DatasetEvidence()
    flag_maker = FlagMaker(reviews, current, dataset.repaired)

    # A run with a current result is in a graph, which replaces this default.
    routes = {record.image: STALE_ROUTE for record in records if record.bold}
    doubtful_t1ws = _find_doubtful_t1ws(records, extra_findings)
    for graph in graphs.values():
        routes |= find_routes(graph, graph.suspects(), doubtful_t1ws)

    findings = [
        ImageFinding(record.image, finding)
        for record in records
        for finding in _findings_of(record, graphs.get(record.participant_id), routes)
    ]
    findings += [each for graph in graphs.values() for each in follower_findings(graph)]
    findings += [*echo_mismatches(records), *extra_findings]
    flags = _FlagIndex(_make_flags(flag_maker, records, findings))

    # Doubts and NOT_CHECKED flags arise where laterality is unknown, and a reviewer's answer to
    # one makes it known. So a participant with such a review is judged again.
    lateralities = {label: find_lateralities(graph, flags) for label, graph in graphs.items()}
    doubts = list(find_doubts(lateralities, flags, dataset))
    findings += doubts
    for flag in flags.add(flag_maker.flag_findings(doubts)):
        if flag.answer and (label := participant_of(flag.image or "")):
            lateralities[label] = find_lateralities(graphs[label], flags)

    # Without the dataset, no result can be shown to be current, and so no image is verified.
    is_unavailable = any(each.finding.code == Code.DATASET_UNAVAILABLE for each in extra_findings)
    images_by_participant = defaultdict(list)
    for image in [record.image for record in records] if images is None else images:
        images_by_participant[participant_of(image) or ""].append(image)
    statuses = []
    for label, own_images in images_by_participant.items():
        if is_unavailable or label not in graphs:
            empty = VerdictGraph()
            statuses += find_statuses(own_images, empty, Lateralities(empty, {}, {}), flags)
            continue
        own = find_statuses(own_images, graphs[label], lateralities[label], flags)
        unchecked = flags.add(
            flag_maker.flag_unchecked(status.image, status.why_unchecked)
            for status in own
            if status.why_unchecked
        )
        if any(flag.review for flag in unchecked):
            lateralities[label] = find_lateralities(graphs[label], flags)
            own = find_statuses(own_images, graphs[label], lateralities[label], flags)
        statuses += own

    suspects = {image: s for own in lateralities.values() for image, s in own.suspects.items()}
    return Assessment(
        records=records,
        checks=list(_flip_rows(records, suspects)),
        findings=[each for each in findings if not is_only_gap(each.finding.code)],
        flags=sort_flags(_with_suspect(flag, suspects) for own in flags.values() for flag in own),
        statuses=statuses,
        suspects=suspects,
        proofs={image: p for own in lateralities.values() for image, p in own.proofs.items()},
        graphs=graphs,
        routes=routes,
    )


class _FlagIndex(dict[str | None, list[Flag]]):
    """The flags on each image, the most severe first."""

    def __init__(self, flags: Iterable[Flag]) -> None:
        self.add(flags)

    def add(self, flags: Iterable[Flag]) -> list[Flag]:
        """Add flags, and return them."""
        added = list(flags)
        for flag in added:
            self.setdefault(flag.image, []).append(flag)
        for image in {flag.image for flag in added}:
            self[image] = sort_flags(self[image])
        return added


def flag_unconfirmed(assessment: Assessment, reviews: Reviews) -> Assessment:
    """Add the flags of ``--fail-on unconfirmed``: each image of unknown laterality or orientation.

    Parameters
    ----------
    assessment : Assessment
    reviews : Reviews

    Returns
    -------
    Assessment
    """
    current = {image: r for g in assessment.graphs.values() for image, r in g.records.items()}
    flag_maker, flags = FlagMaker(reviews, current), list(assessment.flags)
    for status in assessment.statuses:
        results = status.properties.results()
        unknown = [name for name in ("laterality", "orientation") if results[name] == "unknown"]
        if unknown and status.image in current and not current[status.image].exempt:
            why = getattr(status.properties, unknown[0]).explanation.within(
                "Nothing confirms its {properties:list}. {text}", properties=unknown
            )
            flags.append(flag_maker.flag_unconfirmed(status.image, why))
    return replace(assessment, flags=sort_flags(flags))


def _find_doubtful_t1ws(records: list[Record], extra_findings: list[ImageFinding]) -> set[str]:
    """Return the T1w images that may be mirrored or misoriented, whatever the reviews say."""
    dataset_mirrored = any(each.finding.code == Code.DATASET_MIRRORED for each in extra_findings)
    doubtful = set()
    for record in records:
        if record.kind != "T1w":
            continue
        has_fault = any(finding.code in _ORIENTATION_FAULTS for finding in record.findings)
        is_typical = record.laterality is not None and record.laterality.side == "TYPICAL"
        if has_fault or (dataset_mirrored and not is_typical):
            doubtful.add(record.image)
    return doubtful


def _findings_of(
    record: Record, graph: VerdictGraph | None, routes: dict[str, Route]
) -> list[Finding]:
    """Return an image's stored findings and BOLD events, with what the other results add."""
    findings = list(record.findings)
    if graph and record.is_reference and findings:
        # The verdicts against a reference may show whether its qform or its sform is right.
        partners = [
            (partner.verdict or "", partner.findings)
            for partner in graph.checked_against(record.image)
        ]
        findings = [xforms.annotate_reference_finding(finding, partners) for finding in findings]

    if graph:
        findings = _without_redundant_misorientation(findings, record, graph)
    if why := why_gradients_need_review(record):
        findings.append(make_finding(Code.GRADIENTS_UNCHECKED, why))
    if record.bold:
        events = list(record.bold.events)
        if record.normalisation and not routes[record.image].through:
            # The job that located the events saw one participant only. Doubt about left and right
            # that has come up since then withdraws the anatomical locations.
            for index, message in enumerate(record.normalisation.messages[: len(events)]):
                events[index] = events[index].without_location(message)
        findings += [event.finding for event in events]

    score = record.template_score.score if record.template_score else None
    if score is not None and score < 0:
        why = explain(
            "negative_template_score",
            "This brain's asymmetries are closer to the mirrored template than to the template "
            "(score {score:.3f}). That is so in some healthy people, so this is advice only.",
            score=score,
        )
        findings.append(make_finding(Code.LATERALITY_ATYPICAL, why))
    return findings


def _without_redundant_misorientation(
    findings: list[Finding], record: Record, graph: VerdictGraph
) -> list[Finding]:
    """Drop the finding that a pair's axes differ, once a template shows whose are wrong."""
    reference = graph.records.get(record.reference or "")
    own = record.orientation
    if own and own.verdict == "MISORIENTED":
        kept = own.reason_code
    elif reference and reference.orientation and reference.orientation.verdict == "MISORIENTED":
        kept = None
    else:
        return findings
    return [f for f in findings if f.code != Code.AXES_MISORIENTED or f.reason_code == kept]


def _flip_rows(records: list[Record], suspects: dict[str, Suspect]) -> Iterator[FlipRow]:
    """Yield a row for each flip result, and for each reference that nothing was checked against."""
    references = {record.reference for record in records}
    for record in records:
        is_used_as_reference = record.image in references
        if record.flip:
            if record.verdict == "DO_FLIP":
                suspect = suspects.get(record.image) or suspects.get(record.reference or "")
                yield FlipRow(record, record.flip, suspect)
            elif record.verdict != "NOT_CHECKED" or not is_used_as_reference:
                yield FlipRow(record, record.flip)
        elif record.is_reference and not is_used_as_reference:
            result = FlipResult(
                verdict=Verdict.NOT_CHECKED,
                reason="No other image of this participant was checked against it.",
                reason_code="no_partner",
            )
            yield FlipRow(record, result)


def _make_flags(
    flag_maker: FlagMaker,
    records: list[Record],
    findings: list[ImageFinding],
) -> list[Flag]:
    """Return the flags of the findings and of the flip verdicts."""
    # The failure behind an ERROR verdict is flagged once, under that verdict.
    failures = {
        ImageFinding(record.image, record.failure)
        for record in records
        if record.failure and record.flip
    }
    flags = flag_maker.flag_findings(each for each in findings if each not in failures)
    for record in records:
        if record.flip and (flag := flag_maker.flag_verdict(record, record.flip)):
            flags.append(flag)
    return flags


def _with_suspect(flag: Flag, suspects: dict[str, Suspect]) -> Flag:
    """Return a flag whose message and advice name the suspect, if it is a flip and there is one."""
    if flag.review_code != "DO_FLIP":
        return flag
    suspect = suspects.get(flag.image or "") or suspects.get(flag.reference or "")
    why = flag.explanation
    if suspect:
        why = why.extend(" {on_suspect}", on_suspect=suspect.sentence, suspect=suspect.image)
    return replace(flag, explanation=why, advice=advice_for(flag.code, suspect))


def assess_single_file(record: Record) -> Assessment:
    """Assess the result of a single-file command, which has no dataset and gets no status.

    Parameters
    ----------
    record : Record

    Returns
    -------
    Assessment
    """
    assessment = assess([record], Reviews(), images=())
    return assessment if record.flip else replace(assessment, checks=[])
