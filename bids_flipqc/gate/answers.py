"""Turn the reviewers' decisions and answers into evidence, and solve it with the checks'."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace

from bids_flipqc.bids.index import participant_of
from bids_flipqc.catalogue import Code, OtherCode, Property, Verdict
from bids_flipqc.checks.participant import ParticipantResults, Solution
from bids_flipqc.checks.record import Record
from bids_flipqc.evidence import axes
from bids_flipqc.evidence.axes import AxisChanges
from bids_flipqc.evidence.claims import Basis, Claim, Relation
from bids_flipqc.findings import Explanation, explain
from bids_flipqc.gate.flags import MIRRORED_TO_PARENT, Flag, FlagIndex
from bids_flipqc.gate.reviews import Review
from bids_flipqc.text import join_names

# A reviewer who says whether an image is mirrored says nothing of one whose other axes are wrong.
_NAMED_AS_MIRRORED = axes.MIRRORED | axes.MISORIENTED
_NAMED_AS_CORRECT = axes.CORRECT | axes.MISORIENTED


def solve_with_reviews(participant: ParticipantResults, flags: FlagIndex) -> Solution:
    """Solve a participant's evidence. A review of a flag replaces the evidence that raised it."""
    reviewed = [flag for image in participant.records for flag in flags.on(image) if flag.review]
    accepted = {(flag.image, flag.code): flag for flag in reviewed if flag.accepted}
    answers = [claim for flag in reviewed if (claim := _claim_of_answer(flag, participant))]
    answered = {(claim.image, claim.code) for claim in answers if claim.code}

    evidence: list[Claim | Relation] = []
    for each in participant.evidence:
        if flag := accepted.get((each.image, each.code or "")):
            evidence += _accept(each, flag)
        elif (each.image, each.code) not in answered:
            evidence.append(each)
    evidence += answers

    # A dependent image shares its parent's axis change, unless a review, its own DICOMs or an error
    # say otherwise.
    named = {claim.image for claim in answers}
    named |= {each.image for each in participant.evidence if each.basis is Basis.DICOM}
    for image, record in participant.records.items():
        parent = participant.origins[image].source if record.exempt else None
        differs = any(f.fails(("error",)) for f in flags.on(image, Code.SOURCE_MISMATCH))
        if parent and image not in named and not differs:
            evidence.append(_relation_to_parent(record, parent, flags))
    return participant.solve(evidence)


def _relation_to_parent(record: Record, parent: str, flags: FlagIndex) -> Relation:
    """The image has no claim of its own, so this carries evidence from the parent, never to it."""
    if not record.fitted_labels:
        return Relation(record.image, parent, axes.CORRECT, Basis.ACQUISITION)
    difference = axes.CORRECT
    if record.fitted_labels.verdict == Verdict.DO_FLIP:
        is_accepted = flags.accepted(record.image, *MIRRORED_TO_PARENT)
        difference = axes.UPRIGHT if is_accepted else axes.MIRRORED
    return Relation(record.image, parent, difference, record.fitted_labels.basis)


def _accept(evidence: Claim | Relation, flag: Flag) -> Iterator[Claim | Relation]:
    """Yield what is left of evidence against an image, once a reviewer has accepted its flag."""
    if isinstance(evidence, Relation):
        either_way = (axes.compose(each, axes.MIRROR) for each in evidence.differences)
        yield replace(evidence, differences=evidence.differences.union(either_way))
        return
    as_it_is = axes.CORRECT if flag.concerns is Property.LATERALITY else axes.UPRIGHT
    why = explain("named_in_review", "{code} was accepted in review", code=flag.code)
    yield Claim(
        evidence.image,
        as_it_is,
        Basis.REVIEW,
        why,
        flag.code,
        accepted=True,
        needs_answer=evidence.needs_answer,
    )
    if evidence.needs_answer and evidence.possible <= axes.REFLECTIONS:
        # A posture explains a turn, but not a reflection.
        why = evidence.why.within("Its turn was accepted as a posture, but its {text}.")
        yield Claim(evidence.image, axes.MIRRORED, evidence.basis, why, decisive=False)


def _claim_of_answer(flag: Flag, participant: ParticipantResults) -> Claim | None:
    image, answer = str(flag.image), flag.answer
    if answer is None:
        return None
    if answer in (flag.image, flag.reference):
        return _by_review(answer, _NAMED_AS_MIRRORED, "names it as mirrored")
    if flag.is_xform_reflection:
        # The checks read the sform, so to them the image is mirrored if the qform is right.
        possible = _NAMED_AS_MIRRORED if answer == "qform" else _NAMED_AS_CORRECT
        return _by_review(image, possible, f"says that its {answer} is right")

    acquisition = participant.records[image].acquisition
    stored_codes = acquisition.orientation if acquisition else None
    if stored_codes and answer != stored_codes and answer in ("sphinx", *axes.AXIS_CODES):
        is_sphinx = answer == "sphinx"
        change = (
            axes.SPHINX_ROTATION if is_sphinx else axes.axis_change_between(stored_codes, answer)
        )
        why = explain("named_in_review", "review gives its true axes as {answer}", answer=answer)
        return Claim(image, frozenset({change}), Basis.REVIEW, why, flag.code, in_header=True)
    return None


def _by_review(image: str, possible: AxisChanges, says: str) -> Claim:
    return Claim(image, possible, Basis.REVIEW, Explanation("named_in_review", f"review {says}"))


def unused_answers(
    flags: Iterable[Flag], solutions: Mapping[str, Solution], rows: Iterable[Review] = ()
) -> Iterator[str]:
    """Yield a sentence, with the cause, for each answer that is not applied.

    The answers are those to the flags, and those of the `rows` that match no flag.
    """
    matched = set()
    for flag in flags:
        matched.add(flag.review)
        if flag.review and flag.review.answer and (cause := _why_unused(flag, solutions)):
            yield _not_used(flag.image, flag.code, flag.review.answer, cause)
    for row in rows:
        if row.answer and row not in matched:
            cause = "it matches no flag of the files as they are, or another row overrules it"
            if row.code.upper() == OtherCode.UNCONFIRMED:
                cause = "this flag takes no answer. Correct the file with `flipqc mirror`"
            yield _not_used(row.image, row.code, row.answer, cause)


def _not_used(image: str | None, code: str, answer: str, cause: str) -> str:
    return f"{image or 'the dataset'}, {code}: the answer {answer!r} is not used, as {cause}."


def _why_unused(flag: Flag, solutions: Mapping[str, Solution]) -> str | None:
    assert flag.review is not None
    if flag.answer is None:
        if not flag.choices:
            return "this flag takes no answer"
        if replace(flag, review=replace(flag.review, checksum="any")).answer:
            return f"the row needs the checksum {flag.review_checksum}"
        return f"the answers to this flag are {join_names(flag.choices)}"
    solution = solutions.get(participant_of(flag.image or "") or "")
    if solution is None or flag.image not in solution.conclusions:
        return "the image has no current result"
    if flag.answer in (flag.image, flag.reference):
        named = solution.conclusions.get(str(flag.answer))
        if named and named.possible <= axes.MISORIENTED:
            return "its other axes are wrong too. Give its true axis codes instead"
        is_used = solution.is_mirrored(flag.answer)
    elif flag.code in (Code.AXES_MISORIENTED, Code.DICOM_MISORIENTED) and not any(
        isinstance(each, Claim) and each.image == flag.image and each.basis is Basis.REVIEW
        for each in solution.evidence
    ):
        return "these are the axes that it has. If they are correct, choose 'release as it is'"
    else:
        set_aside = solution.conclusions[flag.image].conflicts
        is_used = not any(
            each.basis is Basis.REVIEW and each.image == flag.image for each in set_aside
        )
    return None if is_used else "other evidence or another answer contradicts it"
