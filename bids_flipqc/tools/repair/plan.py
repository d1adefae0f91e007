"""From the gate's judgement to what is mended, and why the rest is not."""

from collections import defaultdict
from collections.abc import Iterator

from bids_flipqc.catalogue import Code
from bids_flipqc.dataset.records import Record
from bids_flipqc.gate.gaps import by_participant
from bids_flipqc.gate.model import Assessment, Flag
from bids_flipqc.gate.wording import file_name
from bids_flipqc.tools.repair.model import Mend, Plan, Remark
from bids_flipqc.tools.repair.sides import has_mirrored_forms, side_mends

_FLIP = "DO_FLIP"
# The faults that a repair is about, and why one that is open may be left.
_UNCERTAIN = {
    _FLIP: "There is no suspect: nothing shows whether it or its reference is the mirrored one.",
    Code.ANATOMICAL_MIRRORED: "There is no suspect: the participant's other images contradict it.",
    Code.DATASET_MIRRORED: "There is no suspect: the lean of a group proves no one image mirrored.",
    Code.QFORM_SFORM_HANDEDNESS: "The checks do not show which of its forms is right.",
    Code.BVEC_FLIPPED: (
        "Its table may only seem flipped because the image is mirrored. Settle that flip first."
    ),
}
# A mirrored copy would hide these, or be wrong still.
_GRAVER = (Code.WRONG_PERSON, Code.COPIED_IMAGE, Code.AXES_MISORIENTED)
_ACCEPTED = "Its {} was accepted in review."

_Flags = dict[str | None, list[Flag]]


def current_records(assessment: Assessment) -> list[Record]:
    stale = {flag.image for flag in assessment.flags if flag.code == Code.STALE_RESULT}
    return [record for record in assessment.records if record.image not in stale]


def plan_repair(assessment: Assessment) -> Plan:
    flags: _Flags = defaultdict(list)
    for flag in assessment.flags:
        flags[flag.image].append(flag)
    skipped = {
        str(flag.image): f"Its result is stale. {flag.message} {flag.advice}"
        for flag in assessment.flags
        if flag.code == Code.STALE_RESULT
    }
    batches, stale, settled = [], set(skipped), set(skipped)
    for own in by_participant(current_records(assessment)).values():
        mended: set[str] = set()
        for batch in side_mends(own, assessment.suspects):
            images = {mend.image for mend in batch}
            if obstacle := next(_obstacles(batch, own, flags), None):
                skipped |= {image: _told(obstacle, image) for image in images}
            else:
                batches.append(batch)
                mended |= images
            settled |= images
            if batch[0].action != "copy_sform":
                settled |= {r.image for r in own if r.reference in images and r.is_decided}
        for record in (record for record in own if record.image not in mended):
            if _needs_table(record, own, flags, mended, doubted=record.image in skipped):
                batches.append([Mend(record, "change_bvec", "")])

    remarks = [Remark(image, reason) for image, reason in skipped.items()]
    planned = {mend.image for batch in batches for mend in batch}
    for flag in (flag for flag in assessment.flags if flag.code in _UNCERTAIN):
        if flag.image not in (planned | stale if flag.code == Code.BVEC_FLIPPED else settled):
            reason = _ACCEPTED.format(flag.code) if flag.accepted else _UNCERTAIN[flag.code]
            remarks.append(Remark(flag.image or "dataset", reason))
    return Plan(batches, remarks)


def _told(obstacle: Remark, image: str) -> str:
    if obstacle.file == image:
        return obstacle.text
    return f"It depends on {file_name(obstacle.file)}. {obstacle.text}"


def _obstacles(batch: list[Mend], own: list[Record], flags: _Flags) -> Iterator[Remark]:
    images = {mend.image for mend in batch}
    grounds = [f for i in sorted(images) for f in flags[i] if f.code == Code.QFORM_SFORM_HANDEDNESS]
    if batch[0].action != "copy_sform":
        grounds += _flips_of(images, own, flags)
    for flag in (flag for flag in grounds if flag.accepted):
        yield Remark(str(flag.image), _ACCEPTED.format(flag.code))
    for mend in batch:
        if mend.action != "mirror" and not has_mirrored_forms(mend.record):
            yield Remark(mend.image, "Its forms are half a turn apart: no flip check can choose.")
        for flag in flags[mend.image]:
            if flag.code in _GRAVER and flag.fails(("error",)):
                yield Remark(mend.image, f"Its error {flag.code} must be settled first.")


def _flips_of(images: set[str], own: list[Record], flags: _Flags) -> list[Flag]:
    """The flags that say that these images, or their partners, are mirrored."""
    return [
        flag
        for record in own
        for flag in flags[record.image]
        if (flag.code == _FLIP and not images.isdisjoint([record.image, record.reference]))
        or (flag.code == Code.ANATOMICAL_MIRRORED and record.image in images)
    ]


def _needs_table(
    record: Record, own: list[Record], flags: _Flags, mended: set[str], doubted: bool
) -> bool:
    """Whether a table is wrong, and not only because its image may be mirrored."""
    if not any(f.code == Code.BVEC_FLIPPED and not f.accepted for f in flags[record.image]):
        return False
    references = {each.image: each.reference for each in own}
    doubted |= any(
        not flag.accepted and mended.isdisjoint([flag.image, references[str(flag.image)]])
        for flag in _flips_of({record.image}, own, flags)
    )
    return not (doubted and record.gradients and record.gradients.change in _by_mirroring(record))


def _by_mirroring(record: Record) -> set[str]:
    """The changes that a right table seems to need if the header, or the voxels, are mirrored."""
    codes = record.acquisition.orientation if record.acquisition else None
    axis = max((codes or "L").find(letter) for letter in "LR")
    return {"-x,y,z", ("-x,y,z", "x,-y,z", "x,y,-z")[axis]}
