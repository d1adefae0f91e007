"""One participant's stored results, and what the checks' evidence makes of them together.

An image with a decided verdict (``NO_FLIP`` or ``DO_FLIP``) is *linked* to its reference, and so to
every image that a chain of such verdicts reaches.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from posixpath import dirname
from typing import TYPE_CHECKING, Any

from bids_flipqc.bids import names
from bids_flipqc.bids.sources import Origin, find_sources, is_derived_suffix
from bids_flipqc.catalogue import Code
from bids_flipqc.checks.flip.result import InconclusiveReason
from bids_flipqc.checks.record import Record
from bids_flipqc.evidence import axes
from bids_flipqc.evidence.claims import Claim, Relation
from bids_flipqc.evidence.components import connected_components
from bids_flipqc.evidence.conclusions import Conclusion, LinkedImages, Suspect
from bids_flipqc.evidence.solver import find_linked, solve
from bids_flipqc.findings import explain

if TYPE_CHECKING:
    from bids_flipqc.checks.base import Check

# Without a known laterality, it takes this many agreeing images to outvote one.
MIN_MAJORITY = 3
_OUTVOTED = explain("outvoted", "the other images outvote it, which does not decide it")


@dataclass(frozen=True, slots=True)
class Solution:
    """The evidence on one participant's images, and the solver's answers, by image."""

    evidence: Sequence[Claim | Relation]
    conclusions: dict[str, Conclusion]
    linked: list[LinkedImages]
    suspects: dict[str, Suspect]

    def is_mirrored(self, image: str) -> bool | None:
        """Return whether an image is mirrored, or None if no decisive evidence says."""
        support = self.conclusions[image].laterality if image in self.conclusions else None
        return support.mirrored if support else None


class ParticipantResults:
    """One participant's results. Images are named by their paths relative to the dataset.

    Parameters
    ----------
    stored : iterable of Record
    checks : sequence of Check
        The source of the `evidence`.
    stale : collection of str
        The images whose results are out of date, and so are evidence of nothing.

    Attributes
    ----------
    records : dict of str to Record
        The current results, by image.
    """

    def __init__(
        self,
        stored: Iterable[Record],
        checks: Sequence["Check[Any]"],
        stale: Collection[str | None] = (),
    ) -> None:
        self.stored, self._checks = list(stored), checks
        self.records = {each.image: each for each in self.stored if each.image not in stale}
        self._checked_against: dict[str | None, list[Record]] = defaultdict(list)
        for record in self.records.values():
            if record.was_compared:
                self._checked_against[record.reference].append(record)

    def with_stale(self, images: Collection[str | None]) -> "ParticipantResults":
        """Return the results with further images marked as stale, which may be none of these."""
        if not any(image in images for image in self.records):
            return self
        stale = {r.image for r in self.stored if r.image in images or r.image not in self.records}
        return ParticipantResults(self.stored, self._checks, stale)

    def with_record(self, updated: Record) -> "ParticipantResults":
        """Return the results with one image's record replaced."""
        stored = [updated if each.image == updated.image else each for each in self.stored]
        stale = {each.image for each in stored} - self.records.keys()
        return ParticipantResults(stored, self._checks, stale)

    def checked_against(self, reference: str) -> list[Record]:
        """Return the results, inconclusive ones too, of the images registered to `reference`."""
        return self._checked_against.get(reference, [])

    def with_partners(self, images: Iterable[str]) -> Iterator[Record]:
        """Yield the results of some images, and those of the images registered to them."""
        for image in images:
            yield self.records[image]
            yield from self.checked_against(image)

    # The evidence

    @cached_property
    def evidence(self) -> list[Claim | Relation]:
        """What all the checks say of the current results."""
        return [each for check in self._checks for each in check.evidence(self)]

    @cached_property
    def measured(self) -> Solution:
        """The solution by the checks alone, whatever the reviews say."""
        return self.solve(self.evidence)

    def solve(self, evidence: Sequence[Claim | Relation]) -> Solution:
        """Solve the evidence, and name the images that it, or else a majority, makes mirrored."""
        claims = [each for each in evidence if isinstance(each, Claim)]
        relations = [each for each in evidence if isinstance(each, Relation)]
        conclusions = solve(self.records, claims, relations)
        linked = find_linked(self.records, relations)
        suspects = {
            image: Suspect(image, support.why)
            for image, conclusion in conclusions.items()
            if (support := conclusion.laterality) and support.mirrored
        }
        for image, conclusion in conclusions.items():
            # Its own claim still says whom to blame where wrong axes leave its laterality moot.
            for each in conclusion.supports if conclusion.possible <= axes.MISORIENTED else ():
                if each.holds and each.mirrored and each.claim.image == image:
                    suspects[image] = Suspect(image, each.why, decisive=False)
        for group in linked:
            if group.has_flip and (alone := self._find_outvoted(group, conclusions)):
                suspects[alone] = Suspect(alone, _OUTVOTED, decisive=False)
        return Solution(evidence, conclusions, linked, suspects)

    def _find_outvoted(
        self, group: LinkedImages, conclusions: Mapping[str, Conclusion]
    ) -> str | None:
        """Return the one image that disagrees with enough others, if nothing else speaks of them.

        An image with conflicting xforms has no vote, because by its qform it would vote the other
        way. The voters must come from several acquisitions, because one mistake mirrors all the
        echoes of a run.
        """
        minority, majority = sorted(group.by_handedness, key=len)
        if len(minority) != 1:
            return None
        supports = conclusions[minority[0]].supports
        if any(each.claim.decisive and each.mirrored is not None for each in supports):
            return None
        voters = [
            image for image in majority if not self.records[image].has(Code.QFORM_SFORM_HANDEDNESS)
        ]
        acquisitions = {self.origins[image].acquisition for image in voters}
        is_majority = self.count_independent(voters) >= MIN_MAJORITY and len(acquisitions) > 1
        return minority[0] if is_majority else None

    # Which images show one head

    @cached_property
    def linked_groups(self) -> list[list[Record]]:
        """The groups of linked images that can be registered, the best reference's group first.

        Unlike in `Solution.linked`, two images with verdicts against one reference stay linked when
        that reference has no current result, so that no check between them becomes pending.
        """
        usable = sorted(image for image, record in self.records.items() if record.can_link)
        records = [self.records[image] for image in usable]
        links = [(record.image, record.reference or "") for record in records if record.is_decided]
        groups = [
            [self.records[image] for image in images]
            for images in connected_components(usable, links)
        ]
        return sorted(groups, key=_group_rank)

    @cached_property
    def in_mismatched_pair(self) -> set[str]:
        """The images of the flip checks that registered well enough to show different anatomy."""
        return {
            image
            for record in self.records.values()
            if record.flip
            and record.flip.reason_code == InconclusiveReason.POSSIBLY_DIFFERENT_SUBJECT
            for image in (record.image, str(record.reference))
        }

    # Which images are independent evidence for each other

    @cached_property
    def origins(self) -> dict[str, Origin]:
        """The acquisition and the parent of each image."""
        return origins_of(self.records, self.records)

    def parent_of(self, record: Record) -> Record | None:
        """Return the image that a dependent one was made from, if it fits or has its matrix."""
        if record.fitted_labels:
            return self.records.get(record.fitted_labels.parent or "")
        parent = self.records.get(self.origins[record.image].source or "")
        if parent and parent.acquisition and record.acquisition:
            return parent if parent.acquisition.matrix == record.acquisition.matrix else None
        return None

    def count_independent(self, images: Iterable[str]) -> int:
        """Count images with current results, taking copies, or a series and its maps, as one."""
        images = list(images)
        if len(images) < 2:
            return len(images)
        links: list[tuple[str, str]] = []
        for image in images:
            record = self.records[image]
            if is_derived_suffix(record.kind) and (parent := self.origins[image].source):
                links.append((image, parent))
            if record.voxels:
                links.append((image, record.voxels.values))
        if len({other for _, other in links}.difference(images)) == len(links):
            return len(images)
        return len(connected_components(images, links))


def by_participant(
    stored: Iterable[Record], checks: Sequence["Check[Any]"]
) -> dict[str, ParticipantResults]:
    """Group results by their participant, such as ``"sub-01"``."""
    groups = defaultdict(list)
    for record in stored:
        groups[record.participant_id].append(record)
    return {label: ParticipantResults(own, checks) for label, own in groups.items()}


def origins_of(images: Iterable[str], records: Mapping[str, Record]) -> dict[str, Origin]:
    """Find the acquisition and the parent of images, helped by the results that some have."""
    exempt = {image for image, record in records.items() if record.exempt}
    matrices = {image: r.acquisition.matrix for image, r in records.items() if r.acquisition}
    origins = find_sources(images, exempt, matrices)
    # The image whose edges a mask follows is its parent, whatever the names suggest.
    for image in origins:
        fitted = records[image].fitted_labels if image in records else None
        if fitted and fitted.parent in origins:
            acquisition = image if fitted.must_be_remade else origins[fitted.parent].acquisition
            origins[image] = Origin(acquisition, fitted.parent)
        elif names.is_derivative(image):
            origins[image] = Origin(image)
    return origins


def count_folders(records: Iterable[Record]) -> int:
    """Count the folders that hold these images. A swap usually moves a file or a whole folder."""
    return len({dirname(record.image) for record in records})


def _group_rank(group: list[Record]) -> tuple[float, bool, str]:
    """Sort key: the best image first, then a group that holds a first reference, then by path."""
    rank, best_image = min((record.reference_rank, record.image) for record in group)
    return rank, all(record.was_compared for record in group), best_image
