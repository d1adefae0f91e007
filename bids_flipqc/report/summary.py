"""The one tally of a dataset, and its answer to "can this dataset be released?".

The terminal, the group page and ``group_summary.json`` take every count from here.
"""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from bids_flipqc.bids import names
from bids_flipqc.bids.index import participant_of
from bids_flipqc.evidence.claims import Basis
from bids_flipqc.evidence.outcomes import RESULTS
from bids_flipqc.gate.assess import Assessment
from bids_flipqc.gate.flags import CATEGORIES, RELEASE, STRICT, Flag
from bids_flipqc.gate.properties import Properties
from bids_flipqc.gate.reviews import Review
from bids_flipqc.gate.status import STATUSES, ImageStatus, UnverifiedCause
from bids_flipqc.text import pluralise

# For a category of flag, the noun that is counted and the words that follow it. The categories
# "inconclusive" and "unchecked" are left to the count of the unverified images.
_CATEGORY_WORDING = {
    "flip": ("image", "mirrored relative to the reference"),
    "error": ("error", "to correct"),
    "incomplete": ("gap", "in the results"),
    "unconfirmed": ("image", "of unconfirmed laterality or orientation"),
    "warning": ("warning", "to look at"),
}


@dataclass(frozen=True)
class FlagGroup:
    """The flags with one code and one category, the open ones first."""

    code: str
    category: str
    flags: list[Flag]
    n_open: int


@dataclass(frozen=True)
class Tally:
    """Every count of a dataset.

    Attributes
    ----------
    n_participants
        Those with an image on disk.
    statuses, unverified, properties
        Numbers of images: by status, by `UnverifiedCause`, and by property and result.
    n_confirmed
        For laterality and orientation, the participants in whom it passes for some image and fails
        for no T1w.
    undecided_by_dicom
        The images, other than exempt ones, that the DICOMs left open, by verdict.
    flag_groups
        The worst category first, and within it the largest group.
    n_ignored
        The images that ``.bidsignore`` excludes.
    """

    n_participants: int
    statuses: dict[str, int]
    unverified: dict[str, int]
    properties: dict[str, dict[str, int]]
    n_confirmed: dict[str, int]
    laterality_bases: dict[str, int]
    undecided_by_dicom: dict[str, int]
    flag_groups: list[FlagGroup]
    n_ignored: int
    n_unchecked_derivatives: int = 0
    unused_reviews: Sequence[Review] = ()

    @property
    def open_flags(self) -> dict[str, int]:
        """The number of open flags in each category."""
        return {
            category: sum(each.n_open for each in self.flag_groups if each.category == category)
            for category in CATEGORIES
        }

    @property
    def n_accepted(self) -> int:
        """The number of flags that reviews accept."""
        return sum(len(group.flags) - group.n_open for group in self.flag_groups)

    @property
    def n_rejected(self) -> int:
        """The number of flags that reviews reject."""
        return sum(flag.rejected for group in self.flag_groups for flag in group.flags)


def count_dataset(assessment: Assessment) -> Tally:
    """Count a dataset's participants, images and flags."""
    entries = assessment.statuses
    statuses = Counter(entry.status for entry in entries)
    causes = Counter(entry.unverified_cause for entry in entries)
    properties, confirmed = {}, {}
    for name in Properties._fields:
        results = Counter(getattr(entry.properties, name).result for entry in entries)
        properties[name] = {str(result): results[result] for result in RESULTS}
    for name in ("laterality", "orientation"):
        passing, failing = set(), set()
        for entry in (each for each in entries if not names.is_derivative(each.image)):
            result = getattr(entry.properties, name).result
            if result == "pass":
                passing.add(participant_of(entry.image))
            elif result == "fail" and names.suffix_of(entry.image) == "T1w":
                failing.add(participant_of(entry.image))
        confirmed[name] = passing - failing
    # A participant counts under the basis of highest precedence.
    bases = {
        participant_of(entry.image): entry.properties.laterality.basis
        for entry in sorted(entries, key=_basis_order, reverse=True)
        if entry.properties.laterality.result == "pass"
    }

    by_code = defaultdict(list)
    for flag in sorted(assessment.flags, key=lambda flag: flag.accepted):
        by_code[flag.code, flag.category].append(flag)
    groups = [
        FlagGroup(str(code), category, flags, sum(not flag.accepted for flag in flags))
        for (code, category), flags in by_code.items()
    ]
    groups.sort(key=lambda each: (CATEGORIES.index(each.category), -len(each.flags), each.code))
    return Tally(
        n_participants=len({participant_of(entry.image) for entry in entries} - {None}),
        statuses={status: statuses[status] for status in STATUSES},
        unverified={cause.value: causes[cause] for cause in UnverifiedCause},
        properties=properties,
        n_confirmed={name: len(labels) for name, labels in confirmed.items()},
        laterality_bases=Counter(
            str(bases[label]) for label in sorted(confirmed["laterality"], key=str)
        ),
        undecided_by_dicom=Counter(
            record.dicom.verdict
            for record in assessment.current.values()
            if record.dicom and not (record.dicom.is_decided or record.exempt)
        ),
        flag_groups=groups,
        n_ignored=len(assessment.ignored_images),
        n_unchecked_derivatives=assessment.n_unchecked_derivatives,
        unused_reviews=assessment.unused_reviews,
    )


def _basis_order(entry: ImageStatus) -> int:
    basis = entry.properties.laterality.basis
    return list(Basis).index(basis) if basis else len(Basis)


@dataclass(frozen=True)
class Answer:
    """The overall result of a dataset, in words. `tone` is the style of the page's banner.

    `fit` means that no flip, error or gap is open. Images may still be unverified. `stricter` has
    the categories of ``--fail-on`` that fail, and that ``--release`` alone would pass.
    """

    fit: bool
    tone: Literal["good", "unsure", "bad"]
    headline: str
    tally: Tally
    stricter: tuple[str, ...] = ()

    @property
    def reasons(self) -> list[str]:
        """The flags, counted by category."""
        open_flags = self.tally.open_flags
        reasons = [
            f"{pluralise(open_flags[category], noun)} {rest}"
            for category, (noun, rest) in _CATEGORY_WORDING.items()
            if open_flags[category]
        ]
        if n_rejected := self.tally.n_rejected:
            reasons.append(f"{pluralise(n_rejected, 'flag')} rejected in review")
        if n_accepted := self.tally.n_accepted:
            reasons.append(f"{pluralise(n_accepted, 'flag')} accepted in review")
        return reasons

    @property
    def counts(self) -> str:
        """A sentence that counts the images by status."""
        statuses = self.tally.statuses
        others = {
            "flagged": statuses["flagged"],
            **self.tally.unverified,
            "exempt": statuses["exempt"],
        }
        all_images = pluralise(sum(statuses.values()), "image")
        parts = [f"{statuses['verified']:,} of {all_images} verified"]
        parts += [f"{count:,} {what}" for what, count in others.items() if count]
        return "; ".join(parts) + "."

    @property
    def limits(self) -> list[str]:
        """Sentences on what even a pass leaves open."""
        return [*self.conditions, *self.confirmations, *self.omissions]

    @property
    def conditions(self) -> list[str]:
        """Sentences on the options of the run that bear on the answer."""
        sentences = []
        if self.stricter:
            option = f"--fail-on {','.join(self.stricter)}"
            sentences.append(f"The run fails {option}, which is stricter than --release.")
        if self.tally.unused_reviews:
            sentences.append(describe_unused(self.tally.unused_reviews))
        return sentences

    @property
    def confirmations(self) -> list[str]:
        """Sentences on how much of the dataset has a confirmed orientation and laterality."""
        tally = self.tally
        everyone = pluralise(tally.n_participants, "participant")
        n_from_dicom = tally.laterality_bases.get(Basis.DICOM)
        sentences = [
            f"Orientation confirmed for {tally.n_confirmed['orientation']:,} of {everyone}; "
            f"laterality confirmed for {tally.n_confirmed['laterality']:,} of {everyone}"
            + (f", {n_from_dicom:,} from DICOM." if n_from_dicom else ".")
        ]
        if tally.undecided_by_dicom:
            parts = [
                f"{pluralise(count, 'image')} {verdict.lower().replace('_', ' ')}"
                for verdict, count in sorted(tally.undecided_by_dicom.items())
            ]
            sentences.append(f"Against the DICOMs: {', '.join(parts)}.")
        return sentences

    @property
    def omissions(self) -> list[str]:
        """Sentences on the images that were left out."""
        tally, sentences = self.tally, []
        if tally.n_ignored:
            sentences.append(
                f"{pluralise(tally.n_ignored, 'image')} not checked: excluded by .bidsignore."
            )
        if tally.n_unchecked_derivatives:
            unchecked = pluralise(tally.n_unchecked_derivatives, "image")
            sentences.append(
                f"{unchecked} in derivatives not checked: --derivatives reads only the folders "
                "that it is given, and in them only those of the dataset's participants."
            )
        return sentences

    @property
    def verdict(self) -> str:
        """The headline, with the reasons if it is a no, and the counts."""
        if self.reasons and self.tone == "bad":
            return f"{self.headline}: {'; '.join(self.reasons)}. {self.counts}"
        return f"{self.headline}. {self.counts}"

    @property
    def line(self) -> str:
        """The whole answer in one line."""
        return " ".join([self.verdict, *self.limits])


def describe_unused(rows: Sequence[Review]) -> str:
    """Say that the decisions of the last table did not count."""
    n_rejections = sum(row.decision == "reject" for row in rows)
    among = f", including {pluralise(n_rejections, 'rejection')}," if n_rejections else ""
    return (
        f"The run had no --reviews, so the {pluralise(len(rows), 'decision')} in "
        f"{names.LAST_REVIEWS}{among} did not count."
    )


def overall_answer(assessment: Assessment, fail_on: tuple[str, ...]) -> Answer:
    """Say whether a dataset is fit to release.

    The categories in `fail_on` can only make the answer stricter: a flipped dataset is never fit.
    """
    tally = count_dataset(assessment)
    if assessment.failures(STRICT + fail_on):
        stricter = [c for c in fail_on if c not in RELEASE and assessment.failures((c,))]
        return Answer(False, "bad", "Not fit to release", tally, tuple(stricter))
    if tally.n_rejected:
        return Answer(True, "bad", "Not fit to release", tally)
    if not assessment.verified:
        any_flip = any(group.category == "flip" for group in tally.flag_groups)
        flips = "No flip is open" if any_flip else "No flip found"
        return Answer(True, "unsure", f"Not fit to release yet. {flips}", tally)
    if any(tally.open_flags.values()):
        return Answer(True, "unsure", "Fit to release, with flags to look at", tally)
    is_confirmed = min(tally.n_confirmed.values()) == tally.n_participants and not tally.n_ignored
    is_settled = is_confirmed and not tally.unused_reviews
    return Answer(True, "good" if is_settled else "unsure", "Fit to release", tally)
