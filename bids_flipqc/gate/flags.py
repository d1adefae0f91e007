"""Flags, which are the items that the gate can fail on.

A flag is made from a flip verdict that needs attention, from a warning or an error, from a gap in
the results, or for an image that nothing verifies. A curator decides on flags in a table of
reviews, which `bids_flipqc.gate.reviews` reads.
"""

import hashlib
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

from bids_flipqc.bids.index import is_image
from bids_flipqc.bids.names import is_loose
from bids_flipqc.catalogue import (
    ANY_AXIS_CODES,
    Code,
    Entry,
    OtherCode,
    Property,
    Repair,
    Verdict,
    look_up,
)
from bids_flipqc.checks.record import Record
from bids_flipqc.evidence.axes import AXIS_CODES
from bids_flipqc.findings import Explanation, Finding, ImageFinding
from bids_flipqc.gate.reviews import LapsedAcceptance, Review, Reviews, find_lapsed
from bids_flipqc.image.header import XformConflict
from bids_flipqc.text import as_sentence, file_name

# The categories that `--fail-on` can name, the most severe first.
CATEGORIES = ("flip", "error", "incomplete", "inconclusive", "unchecked", "unconfirmed", "warning")
# The categories that `--strict` fails on.
STRICT = ("flip", "error", "incomplete")
# Matches a flag of any category that a review rejects, since its image must be corrected.
REJECTED = "rejected"
# The categories that `--release` fails on. Every image that is neither verified nor exempt has a
# flag of one of these, or is linked to an image that has.
RELEASE = (*STRICT, "inconclusive", "unchecked", REJECTED)
# The flags of a label image or a derivative that has the other handedness than its parent.
MIRRORED_TO_PARENT = (Code.LABELS_MIRRORED, Code.DERIVATIVE_MIRRORED)


@dataclass(frozen=True)
class Gate:
    """The categories of ``--fail-on`` and ``--strict``, and whether ``--release`` was given."""

    fail_on: tuple[str, ...] = ()
    release: bool = False

    @property
    def categories(self) -> tuple[str, ...]:
        """All the categories that fail this gate, the most severe first."""
        asked = self.fail_on + RELEASE if self.release else self.fail_on
        return tuple(category for category in (*CATEGORIES, REJECTED) if category in asked)


@dataclass(frozen=True)
class Flag:
    """An item that the gate can fail on.

    Attributes
    ----------
    image : str or None
        None for a flag on the whole dataset.
    code : str
        A flip verdict, or the code of a finding.
    categories : tuple of str
        The entries of `CATEGORIES` that match it, the main one first.
    checksum : str or None
        The image's SHA-256, if its result is current.
    review_code, review_checksum
        What to write in those columns of a review. The checksum covers the flag's code and
        severity, and the content of the image, its reference, its bvec and its bval.
    other_review_codes : tuple of str
        The other codes by which a review may name it.
    was_repaired : bool
        Whether the log of a repair lists the image or its reference.
    lapsed_review : Review or None
        Its last review from before its files changed, until it is decided again.
    own_rows : tuple of Review
        The rows that name it and still hold, including those with only a note.
    """

    image: str | None
    code: str
    categories: tuple[str, ...]
    explanation: Explanation
    advice: str
    review_code: str = ""
    checksum: str | None = None
    review: Review | None = None
    review_checksum: str | None = None
    reference: str | None = None
    was_repaired: bool = False
    other_review_codes: tuple[str, ...] = ()
    lapsed_review: Review | None = None
    own_rows: tuple[Review, ...] = ()

    @property
    def message(self) -> str:
        """The text of the explanation."""
        return self.explanation.text

    @property
    def category(self) -> str:
        """The main category."""
        return self.categories[0]

    @property
    def accepted(self) -> bool:
        """Whether a review accepts it. A flag that is not accepted is called open."""
        return self.review is not None and self.review.decision == "accept"

    @property
    def rejected(self) -> bool:
        """Whether a review says that the image must be corrected.

        A change of the files that leaves the flag standing has not corrected it.
        """
        review = self.review or self.lapsed_review
        return review is not None and review.decision == "reject"

    @property
    def note(self) -> str:
        """The notes of its review and of its own rows."""
        rows = (self.review, *self.own_rows)
        return "; ".join(dict.fromkeys(row.note for row in rows if row and row.note))

    @property
    def mirrored_relative_to(self) -> str | None:
        """The other image of a flip, which may be the faulty one of the two."""
        if self.code in MIRRORED_TO_PARENT:
            return self.explanation.values.get("parent")
        return self.reference if self.code == Verdict.DO_FLIP else None

    @property
    def lapsed(self) -> bool:
        """Whether it is accepted only for a repair, by a review that no longer passes the gate."""
        return isinstance(self.review, LapsedAcceptance)

    @property
    def choices(self) -> tuple[str, ...]:
        """The words that a review of this flag may have in its column ``answer``."""
        answers = look_up(self.code).handling.answers
        return (*answers[:-1], *AXIS_CODES) if ANY_AXIS_CODES in answers else answers

    @property
    def concerns(self) -> Property | None:
        """The property that it calls into question."""
        return look_up(self.code).handling.concerns

    @property
    def repair(self) -> Repair | None:
        """What a repair does about it."""
        return look_up(self.code).handling.repair

    @property
    def is_xform_reflection(self) -> bool:
        """Whether it says that the image's qform and sform are each other's mirror image."""
        is_reflection = self.explanation.reason_code == XformConflict.OPPOSITE_HANDEDNESS
        return is_reflection and self.code == Code.QFORM_SFORM_HANDEDNESS

    @property
    def answer(self) -> str | None:
        """The reviewer's answer, if it is valid: one of `choices`, but a file by its path."""
        review = self.review
        if review is None or review.answer is None or self.accepted:
            return None
        # Without a checksum, an answer would outlast the repair, and could have it undone.
        # Only a flag whose fault is corrected is sure to go with the repair.
        if review.checksum is None and (self.was_repaired or self.repair is not Repair.CORRECTS):
            return None
        files = {"image": self.image, "reference": self.reference}
        for choice in self.choices:
            meaning = files.get(choice, choice)
            if meaning and review.answer.lower() == choice.lower():
                return meaning
            if meaning and review.answer in (meaning, file_name(meaning)):
                return meaning
        return None

    def review_with(self, answer: str) -> Review:
        """Return the review that confirms this flag with an answer, for the files as they are."""
        return Review(self.image, self.review_code, "reject", "", self.review_checksum, answer)

    def fails(self, categories: tuple[str, ...]) -> bool:
        """Return whether the flag is open and matches one of these categories."""
        own = (*self.categories, REJECTED) if self.rejected else self.categories
        return not self.accepted and any(category in categories for category in own)


def sort_flags(flags: Iterable[Flag]) -> list[Flag]:
    """Return flags sorted by category, the most severe first, and then by image."""
    return sorted(flags, key=lambda flag: (CATEGORIES.index(flag.category), flag.image or ""))


class FlagIndex:
    """The flags on each image, the most severe first. Those on the dataset are under None."""

    def __init__(self, flags: Iterable[Flag]) -> None:
        self._by_image: dict[str | None, list[Flag]] = {}
        self.add(flags)

    def __iter__(self) -> Iterator[Flag]:
        return (flag for own in self._by_image.values() for flag in own)

    def add(self, flags: Iterable[Flag]) -> list[Flag]:
        """Add flags, and return them."""
        added = list(flags)
        for flag in added:
            self._by_image.setdefault(flag.image, []).append(flag)
        for image in {flag.image for flag in added}:
            self._by_image[image] = sort_flags(self._by_image[image])
        return added

    def on(self, image: str | None, *codes: str) -> Sequence[Flag]:
        """Return an image's flags, or only those with one of some codes."""
        flags = self._by_image.get(image, ())
        return [flag for flag in flags if flag.code in codes] if codes else flags

    def open(self, image: str, code: str) -> Flag | None:
        """Return an image's flag with this code, unless it is accepted."""
        return next((flag for flag in self.on(image, code) if not flag.accepted), None)

    def accepted(self, image: str, *codes: str) -> bool:
        """Return whether a review accepts a flag of an image with one of these codes."""
        return any(flag.accepted for flag in self.on(image, *codes))

    def open_question(self, image: str, name: Property) -> Flag | None:
        """Return an image's open inconclusive flag that concerns a property."""
        questions = (flag for flag in self.on(image) if flag.fails(("inconclusive",)))
        return next((flag for flag in questions if flag.concerns is name), None)

    def xform_conflict(self, image: str) -> Flag | None:
        """Return the flag, open or accepted, that calls for a choice between qform and sform."""
        for flag in self.on(image, Code.QFORM_SFORM_HANDEDNESS, Code.QFORM_SFORM_MISMATCH):
            if flag.category == "error" or flag.answer is not None:
                return flag
        return None


class FlagMaker:
    """Makes flags, each with its advice and the review that applies to it.

    `records` are the current results by image, and `repaired` the files in the logs of repairs.
    """

    def __init__(
        self, reviews: Reviews, records: Mapping[str, Record], repaired: Collection[str] = ()
    ) -> None:
        self._reviews = reviews
        self._records = records
        self._repaired = repaired

    def flag_results(self, records: list[Record], findings: list[ImageFinding]) -> list[Flag]:
        """Return the flags of the findings, and of the flip verdicts that need attention."""
        # The failure behind an ERROR verdict is flagged once, under that verdict.
        failures = {ImageFinding(r.image, r.failure) for r in records if r.failure and r.flip}
        flags = self.flag_findings(each for each in findings if each not in failures)
        for record in records:
            if record.verdict in (Verdict.DO_FLIP, Verdict.INCONCLUSIVE, Verdict.ERROR):
                flags.append(self._flag_verdict(record))
        return flags

    def flag_findings(self, findings: Iterable[ImageFinding]) -> list[Flag]:
        """Return a flag for each finding that is more severe than ``info``."""
        notable = [each for each in findings if each.finding.severity != "info"]
        qualifiers = defaultdict(set)
        for each in notable:
            qualifiers[each.image, each.finding.code].add(_review_qualifier(each))
        return [
            self._flag_finding(each, len(qualifiers[each.image, each.finding.code]) > 1)
            for each in notable
        ]

    def _flag_finding(self, located: ImageFinding, code_is_shared: bool) -> Flag:
        finding, qualifier = located.finding, _review_qualifier(located)
        entry = look_up(finding.code)
        review_codes, advice = [finding.code], entry.advice
        if entry in (Code.STALE_RESULT, Code.NO_RESULT) and is_loose(located.image or ""):
            advice = "Run `flipqc check` again."
        if qualifier and not entry.is_gap:
            qualified = f"{finding.code}:{qualifier}"
            if code_is_shared or located.exact:
                # The bare code could mean another flag, so a review must give the qualifier.
                review_codes = [qualified]
                advice += f" Its code in the reviews is {qualified}."
            else:
                review_codes = [qualified, finding.code]
        categories, why = entry.categories(finding.severity), finding.explanation
        return self._make(
            located.image, finding.code, categories, why, advice, review_codes, located.related
        )

    def _flag_verdict(self, record: Record) -> Flag:
        verdict = look_up(str(record.verdict))
        if verdict == Verdict.ERROR and (failure := record.failure):
            # The verdict and the finding that caused it are one flag, reviewed under either code.
            why, entry = explain_failure(failure, show_code=True), look_up(failure.code)
            categories, codes = entry.categories(failure.severity), [failure.code, str(verdict)]
            return self._make(record.image, str(verdict), categories, why, entry.advice, codes)
        return self.flag_image(record.image, verdict, record.why_verdict)

    def flag_image(self, image: str, entry: Entry, why: Explanation) -> Flag:
        """Return a flag that no finding raises, such as ``NOT_CHECKED``."""
        return self._make(image, str(entry), entry.severities, why, entry.advice, [str(entry)])

    def _make(
        self,
        image: str | None,
        code: str,
        categories: tuple[str, ...],
        why: Explanation,
        advice: str,
        review_codes: Sequence[str],
        related: Sequence[str] = (),
    ) -> Flag:
        """Make a flag that a review may name by any of `review_codes`, preferably the first."""
        record = self._records.get(image or "")
        checksum, reference = (record.sha256, record.reference) if record else (None, None)
        evidence = [code, *categories, *_content_checked(record)]
        evidence += [
            str(self._records[other].sha256) for other in related if other in self._records
        ]
        review_checksum = hashlib.sha256("\n".join(evidence).encode(errors="replace")).hexdigest()
        # No review can accept a gap in the results.
        codes = () if "incomplete" in categories else review_codes
        # The reviews of releases 0.1.0 and 0.2.0 have the checksum of the image alone.
        checksums = (review_checksum, checksum)
        review = self._reviews.find(image, codes, checksums)
        rows = self._reviews.naming(image, codes)
        flag = Flag(
            *(image, code, categories, why, advice, review_codes[0]),
            checksum=checksum,
            review=review,
            review_checksum=review_checksum,
            reference=reference,
            was_repaired=image in self._repaired or reference in self._repaired,
            other_review_codes=tuple(review_codes[1:]),
            lapsed_review=find_lapsed(rows, checksums),
            own_rows=tuple(row for row in rows if row.holds_for(checksums)),
        )
        # An image that a reviewer names as mirrored is a known flip, whatever raised the question.
        if image and flag.answer == image and flag.category not in STRICT:
            return replace(flag, categories=("flip", *categories))
        return flag


def _content_checked(record: Record | None) -> list[str]:
    """Return the checksums of an image, its reference, its bval and its bvec, as far as they exist.

    JSON sidecars are left out, so that correcting a task's name does not end every review.
    """
    if record is None:
        return []
    tables = sorted(name for name in record.inputs if name.endswith((".bval", ".bvec")))
    # A dependent image's parent takes the place of a reference.
    references = filter(is_image, record.inputs) if record.exempt else [record.reference]
    files = [record.image, *references, *tables]
    return [str(record.inputs[name].sha256) for name in files if name in record.inputs]


def _review_qualifier(located: ImageFinding) -> str | None:
    """Return what follows the colon in a review's code: the variant, or an unusual severity."""
    finding = located.finding
    if located.variant:
        return located.variant
    entry = look_up(finding.code)
    is_default = entry is OtherCode.UNDECLARED or entry.severity() == finding.severity
    return None if is_default else finding.severity


def explain_failure(failure: Finding, *, show_code: bool = False) -> Explanation:
    """Return why an image could not be processed, as a sentence without the file's name."""
    clause = failure.values.get("cause", failure.message)
    if show_code:
        clause = f"{clause} ({failure.code})"
    return Explanation(failure.reason_code or failure.code, as_sentence(clause), failure.values)
