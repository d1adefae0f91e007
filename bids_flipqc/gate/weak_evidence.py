"""Ask for a review where a laterality is undecided, and weak evidence is against it."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass

from bids_flipqc.bids import suffixes
from bids_flipqc.bids.index import participant_of
from bids_flipqc.catalogue import Code, Verdict
from bids_flipqc.checks.participant import ParticipantResults, Solution
from bids_flipqc.checks.record import Record
from bids_flipqc.evidence import axes
from bids_flipqc.evidence.claims import Claim, Relation
from bids_flipqc.findings import Explanation, ImageFinding, explain, make_finding
from bids_flipqc.gate.flags import FlagIndex

_FOUND_BEFORE = explain(
    "found_mirrored_before",
    "Its laterality is undecided, but an earlier run found it mirrored, and it has not changed.",
)


@dataclass(frozen=True)
class DatasetEvidence:
    """What only the whole dataset and its history tell about single participants.

    Attributes
    ----------
    relations : collection of Relation
        Between images of two labels of one person.
    mirrored_before : collection of str
        The images that an earlier run found mirrored, or that a repair has mirrored.
    unchanged_since : collection of str
        Those of them that have not changed since they were found mirrored.
    left_open : collection of ImageFinding
        For the participant level, the group level's ``laterality_doubtful`` on unchanged images.
    repaired : collection of str
        The files that any repair has written.
    """

    relations: Collection[Relation] = ()
    mirrored_before: Collection[str] = ()
    repaired: Collection[str] = ()
    unchanged_since: Collection[str] = ()
    left_open: Collection[ImageFinding] = ()


def find_doubtful_lateralities(
    participants: Mapping[str, ParticipantResults],
    solutions: Mapping[str, Solution],
    flags: FlagIndex,
    dataset: DatasetEvidence,
) -> Iterator[ImageFinding]:
    """Yield at most one ``laterality_doubtful`` for each set of linked images."""
    other_labels = dict(_from_other_labels(dataset.relations, solutions))
    scanners = _ScannerTallies(participants, solutions, flags, dataset)
    for label, participant in participants.items():
        solution = solutions[label]
        best_group = participant.linked_groups[0] if participant.linked_groups else []
        suggested = {
            each.image: each.why
            for each in solution.evidence
            if isinstance(each, Claim) and not each.decisive and each.possible == axes.MIRRORED
        }
        for group in solution.linked:
            records = [participant.records[image] for image in group.opposite]
            if records[0].exempt or solution.is_mirrored(records[0].image) is not None:
                continue
            # DICOMs may give the handedness of an image whose other axes are wrong.
            possible = solution.conclusions[records[0].image].possible
            if possible and (possible <= axes.ROTATIONS or possible <= axes.REFLECTIONS):
                continue
            records.sort(key=lambda record: suffixes.rank(record.image))
            images = [record.image for record in records]
            found = [other_labels[image] for image in images if image in other_labels]
            found += [_doubtful(image, suggested[image]) for image in images if image in suggested]
            # The other groups need a review anyway, so the scanner adds nothing there.
            if any(each.image in group.opposite for each in best_group):
                found += scanners.findings_on(records)
            # A flip among them is flagged anyway, and to accept one settles the matter.
            if all(each.verdict != Verdict.DO_FLIP for each in participant.with_partners(images)):
                found += [
                    _doubtful(i, _FOUND_BEFORE) for i in images if i in dataset.unchanged_since
                ]
            found += [each for each in dataset.left_open if each.image in group.opposite]
            yield from found[:1]


def _doubtful(image: str, why: Explanation, related: tuple[str, ...] = ()) -> ImageFinding:
    return ImageFinding(image, make_finding(Code.LATERALITY_DOUBTFUL, why), related=related)


def _from_other_labels(
    relations: Iterable[Relation], solutions: Mapping[str, Solution]
) -> Iterator[tuple[str, ImageFinding]]:
    for relation in relations:
        is_flipped = relation.differences <= axes.REFLECTIONS
        for image, other in ((relation.image, relation.other), (relation.other, relation.image)):
            if is_flipped == bool(solutions[participant_of(other) or ""].is_mirrored(other)):
                continue
            verb = "is the mirror image of" if is_flipped else "agrees with the mirrored"
            why = explain(
                "other_label_disagrees",
                f"Its laterality is undecided, and it {verb} {{other:name}} ({{verdict}}), which "
                "shows the same person.",
                other=other,
                verdict=Verdict.DO_FLIP if is_flipped else Verdict.NO_FLIP,
            )
            yield image, _doubtful(image, why, (other,))


class _ScannerTallies:
    """The participants of each scanner whose images are or were mirrored, and whose are correct."""

    def __init__(
        self,
        participants: Mapping[str, ParticipantResults],
        solutions: Mapping[str, Solution],
        flags: FlagIndex,
        dataset: DatasetEvidence,
    ) -> None:
        self._flags = flags
        self._corrected = set(dataset.mirrored_before).difference(dataset.unchanged_since)
        # By scanner, suffix (None for any) and whether the images are or were mirrored.
        self._labels: dict[tuple[str | None, str | None, bool], set[str]] = defaultdict(set)
        for label, participant in participants.items():
            for image, record in participant.records.items():
                mirrored = image in dataset.mirrored_before or solutions[label].is_mirrored(image)
                if mirrored is not None and not record.exempt:
                    for suffix in (record.kind, None):
                        self._labels[record.scanner, suffix, mirrored].add(label)

    def findings_on(self, linked: list[Record]) -> Iterator[ImageFinding]:
        """Object if images like one of these are mostly mirrored, and none are mostly correct."""
        # A reviewer or an earlier repair has dealt with these images themselves.
        for record in linked:
            is_reviewed = self._flags.accepted(record.image, Verdict.DO_FLIP)
            if is_reviewed or record.image in self._corrected:
                return
        best = linked[0]
        on_group = [
            flag
            for flag in self._flags.on(None, Code.DATASET_MIRRORED)
            if flag.explanation.values.get("scanner") in (None, best.scanner)
        ]
        for flag in on_group:
            if not flag.accepted:
                template = "Its laterality is undecided, and its group looks mirrored. {text}"
                why = flag.explanation.within(template)
                yield _doubtful(best.image, Explanation("scanner_mirrored", why.text, why.values))
        if on_group:
            return

        tallies = [self._tally(record) for record in linked]
        if any(n_correct > n_mirrored for n_mirrored, n_correct in tallies):
            return
        for record, (n_mirrored, n_correct) in zip(linked, tallies, strict=True):
            if n_mirrored > n_correct:
                why = explain(
                    "scanner_mirrored",
                    "Its laterality is undecided. Such images from {origin} were found mirrored in "
                    "{n_mirrored:count participant}, and confirmed correct in {n_sound}.",
                    n_mirrored=n_mirrored,
                    n_sound=n_correct,
                    origin="its scanner" if record.scanner else "this dataset",
                    scanner=record.scanner,
                )
                yield _doubtful(record.image, why)

    def _tally(self, record: Record) -> tuple[int, int]:
        """Count the other participants with mirrored images of its suffix, and with correct ones.

        If there is none, those with any suffix are counted, and then one alone means nothing.
        """
        n_mirrored, n_correct = (self._count(record, record.kind, each) for each in (True, False))
        if n_mirrored or n_correct:
            return n_mirrored, n_correct
        n_mirrored, n_correct = (self._count(record, None, each) for each in (True, False))
        return n_mirrored if n_mirrored > 1 else 0, n_correct

    def _count(self, record: Record, suffix: str | None, mirrored: bool) -> int:
        labels = self._labels.get((record.scanner, suffix, mirrored), ())
        return len(labels) - (record.participant_id in labels)
