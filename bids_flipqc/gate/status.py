"""Derive each image's status from its five properties and the flags on it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import StrEnum
from typing import Literal, get_args

from bids_flipqc.bids import suffixes
from bids_flipqc.catalogue import Code, Verdict
from bids_flipqc.checks.participant import ParticipantResults, Solution
from bids_flipqc.checks.record import Record
from bids_flipqc.evidence.components import connected_components
from bids_flipqc.findings import Explanation, explain
from bids_flipqc.gate.flags import Flag, FlagIndex
from bids_flipqc.gate.properties import Properties, PropertyRules
from bids_flipqc.text import as_sentence

Status = Literal["verified", "flagged", "unverified", "exempt"]
STATUSES: tuple[Status, ...] = get_args(Status)
STATUS_MEANINGS = {
    "verified": "no property fails or needs a review, and its consistency or laterality passes",
    "flagged": "a property fails, or the file has another open error",
    "unverified": "nothing confirms its left and right, or a question about it needs a review",
    "exempt": "it shows no anatomy to register, and nothing is wrong with it or its parent image",
}


class UnverifiedCause(StrEnum):
    """Why an image is unverified. The values are the words that follow a count in the summary."""

    NEVER_COMPARED = "never compared"
    INCONCLUSIVE = "inconclusive"
    NO_AGREEING_IMAGE = "without an independent image that agrees"
    LATERALITY_DOUBTFUL = "of doubtful laterality"
    GRADIENTS_UNCHECKED = "with an unchecked gradient table"
    NO_CURRENT_RESULT = "without a current result"
    ACCEPTED_IN_REVIEW = "accepted in review"


@dataclass(frozen=True, slots=True)
class ImageStatus:
    """The gate's conclusion about one image: a row of ``group_images.tsv``.

    Attributes
    ----------
    why_unchecked : Explanation or None
        Set if nothing confirms the image's left and right, and it has no ``INCONCLUSIVE`` under
        which to review that. It then gets a ``NOT_CHECKED`` flag.
    reference, verdict : str or None
        The reference and the verdict of the image's own flip check.
    reference_of : tuple of str
        The images that were checked against this one.
    checksum : str or None
        The image's SHA-256, if its result is current.
    """

    image: str
    properties: Properties
    status: Status
    explanation: Explanation
    unverified_cause: UnverifiedCause | None = None
    why_unchecked: Explanation | None = None
    reference: str | None = None
    verdict: str | None = None
    reference_of: tuple[str, ...] = ()
    checksum: str | None = None

    @property
    def reason(self) -> str:
        """The text of the explanation."""
        return self.explanation.text


def find_statuses(
    images: Sequence[str], participant: ParticipantResults, solution: Solution, flags: FlagIndex
) -> list[ImageStatus]:
    """Decide the properties and the status of one participant's images, with or without results."""
    rules = PropertyRules(participant, solution, flags)
    accepted = _find_accepted(participant, rules, flags)
    statuses = []
    for image in images:
        record, properties = participant.records.get(image), rules.properties_of(image)
        partners = participant.checked_against(image)
        status = _derive_status(
            image, record, properties, rules.flags_against(image), image in accepted
        )
        if status.unverified_cause == UnverifiedCause.NO_AGREEING_IMAGE and record:
            is_compared = record.was_compared or bool(partners)
            if rules.uncompared or not is_compared:
                status = replace(status, unverified_cause=UnverifiedCause.NEVER_COMPARED)
        if record:
            status = replace(
                status,
                reference=record.labels.parent if record.labels else record.reference,
                verdict=record.labels.verdict if record.labels else record.verdict,
                reference_of=tuple(partner.image for partner in partners),
                checksum=record.sha256,
            )
        statuses.append(status)
    return statuses


def _derive_status(
    image: str,
    record: Record | None,
    properties: Properties,
    flags: Sequence[Flag],
    is_accepted: bool,
) -> ImageStatus:
    """Apply the rules in order. The first that matches gives the status."""
    # An error of the file itself, such as a truncation, belongs to no property.
    for flag in flags:
        if flag.category != "incomplete" and flag.fails(("flip", "error")):
            return ImageStatus(image, properties, "flagged", flag.explanation)

    for flag in flags:
        if flag.code == Code.FORMAT_UNCHECKED:
            cause = (
                UnverifiedCause.ACCEPTED_IN_REVIEW
                if flag.accepted
                else UnverifiedCause.NEVER_COMPARED
            )
            return ImageStatus(image, properties, "unverified", flag.explanation, cause)

    # Unlike the other gaps, a missing comparison leaves the image's own result valid.
    gaps = [flag for flag in flags if flag.category == "incomplete"]
    if record is None or (gaps and gaps[0].code != Code.NOT_COMPARED):
        why = explain("file_unavailable", "Its result cannot be compared with the file.")
        cause = UnverifiedCause.NO_CURRENT_RESULT
        return ImageStatus(
            image, properties, "unverified", gaps[0].explanation if gaps else why, cause
        )

    for evidence in properties:
        if evidence.result == "fail":
            return ImageStatus(image, properties, "flagged", evidence.explanation)

    consistency, laterality, _, identity, gradients = properties
    confirming = [each.explanation for each in (consistency, laterality) if each.result == "pass"]
    exemption = record.exempt or suffixes.exemption_reason(image)
    why_unconfirmed = None
    if not exemption and (identity.needs_review or not confirming):
        why_unconfirmed = consistency.explanation
        # What its own anatomy shows matters most to an image that nothing else can confirm.
        if not identity.needs_review and record.laterality and record.laterality.reason:
            template = " Its own laterality is undecided. {laterality_reason}"
            why_unconfirmed = why_unconfirmed.extend(
                template, laterality_reason=record.laterality.reason
            )
    is_reviewable = record.verdict == Verdict.INCONCLUSIVE or is_accepted
    why_unchecked = None if is_reviewable else why_unconfirmed

    if why_unconfirmed and not is_accepted:
        why, cause = why_unconfirmed, UnverifiedCause.NO_AGREEING_IMAGE
        if record.verdict == Verdict.INCONCLUSIVE:
            cause = UnverifiedCause.INCONCLUSIVE
    elif laterality.needs_review:
        why, cause = laterality.explanation, UnverifiedCause.LATERALITY_DOUBTFUL
    elif gradients.needs_review:
        why, cause = gradients.explanation, UnverifiedCause.GRADIENTS_UNCHECKED
    elif why_unconfirmed:
        why = why_unconfirmed.extend(" Accepted in review.")
        cause = UnverifiedCause.ACCEPTED_IN_REVIEW
    elif exemption and record.fitted_labels and confirming:
        return ImageStatus(image, properties, "verified", _join_explanations(confirming))
    elif exemption:
        why = record.labels.why if record.labels else Explanation("exempt", as_sentence(exemption))
        return ImageStatus(image, properties, "exempt", why)
    else:
        return ImageStatus(image, properties, "verified", _join_explanations(confirming))
    return ImageStatus(image, properties, "unverified", why, cause, why_unchecked)


def _find_accepted(
    participant: ParticipantResults, rules: PropertyRules, flags: FlagIndex
) -> set[str]:
    """Find the images whose left and right a review vouches for, where no check could.

    Accepting an ``INCONCLUSIVE`` confirms that pair, and so also the images that the pair links to
    the best reference.
    """
    records, undecided = participant.records, (Verdict.ERROR, Verdict.NOT_CHECKED)
    pairs = {image for image in records if flags.accepted(image, Verdict.INCONCLUSIVE)}
    accepted = pairs | {image for image in records if flags.accepted(image, *undecided)}
    if not pairs or rules.best_image is None or rules.uncompared:
        return accepted
    links = [(i, r.reference or "") for i, r in records.items() if r.is_decided or i in pairs]
    linked = next(each for each in connected_components(records, links) if rules.best_image in each)
    if pairs.isdisjoint(linked):
        return accepted
    return accepted | {image for image in linked if records[image].verdict != Verdict.INCONCLUSIVE}


def _join_explanations(parts: Sequence[Explanation]) -> Explanation:
    """Join sentences and their values, under the reason code of the first."""
    values = {name: value for part in parts for name, value in part.values.items()}
    return Explanation(parts[0].reason_code, " ".join(part.text for part in parts), values)
