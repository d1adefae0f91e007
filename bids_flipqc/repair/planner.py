"""Decide which acquisitions to repair, and explain every fault that is left."""

from collections import defaultdict
from collections.abc import Iterator

from bids_flipqc.bids import names
from bids_flipqc.catalogue import Code, Property, Repair, Verdict
from bids_flipqc.checks.corrected import CorrectedDataset
from bids_flipqc.checks.gradients.table import CHANGES, changes_due_to_mirroring
from bids_flipqc.checks.participant import ParticipantResults, Solution
from bids_flipqc.checks.record import Record
from bids_flipqc.evidence.claims import Basis
from bids_flipqc.evidence.components import connected_components
from bids_flipqc.findings import Explanation, explain
from bids_flipqc.gate.assess import Assessment
from bids_flipqc.gate.corrections import Diagnosis
from bids_flipqc.gate.flags import Flag, FlagIndex
from bids_flipqc.image.header import mirror_axis_codes
from bids_flipqc.repair.plan import CannotRepairError, Remark, RepairPlan, Step
from bids_flipqc.repair.position import prefer_headers
from bids_flipqc.repair.recheck import diagnose_with_rechecks
from bids_flipqc.repair.scanner import restore_coordinates

_HEAD_TURNED = explain(
    "head_turned",
    "It is mirrored, but a head is turned so far that the axis to reverse is unknown. Find the "
    "true axes in the source scans, and use `flipqc reorient`.",
)
_ONLY_ROTATED = explain(
    "head_turned",
    "It is only rotated from its DICOMs, which may have corrected the patient position. It is "
    "turned back only if a review of its dicom_misoriented gives the true axis codes.",
)


def plan_repair(assessment: Assessment, dataset: CorrectedDataset) -> RepairPlan:
    """Decide which images and gradient tables of an assessed dataset to correct."""
    return _Planner(assessment, dataset).plan()


class _Planner:
    def __init__(self, assessment: Assessment, dataset: CorrectedDataset) -> None:
        self._assessment, self._records = assessment, assessment.current
        self._flags = FlagIndex(assessment.flags)
        # For each image, the flags that say that it or its partner in a flip check may be mirrored.
        self._evidence_against: dict[str | None, list[Flag]] = defaultdict(list)
        for flag in assessment.flags:
            if flag.code == Verdict.DO_FLIP or flag.concerns is Property.LATERALITY:
                self._evidence_against[flag.image].append(flag)
            if flag.code == Verdict.DO_FLIP:
                self._evidence_against[flag.reference].append(flag)
        self._statuses = {status.image: status for status in assessment.statuses}
        self._diagnoses: dict[str, Diagnosis] = {}
        # The same, but with the header of a mirrored image corrected where that was at fault.
        self._placed: dict[str, Diagnosis] = {}
        # For each image that is not to be mirrored because of a review, the accepted flag.
        self._disputed: dict[str, Flag] = {}
        for label, participant in assessment.participants.items():
            solution = assessment.solutions[label]
            diagnoses = diagnose_with_rechecks(participant, solution, self._flags, dataset)
            restored = dict(restore_coordinates(solution, diagnoses, dataset))
            self._diagnoses |= diagnoses | restored
            self._placed |= prefer_headers(participant, diagnoses | restored) | restored
            self._disputed |= self._find_disputed(participant, solution)

    def plan(self) -> RepairPlan:
        by_acquisition = defaultdict(list)
        for image, origin in self._assessment.origins.items():
            by_acquisition[origin.acquisition].append(image)
        acquisitions = []
        skipped: list[Remark] = []
        for images in by_acquisition.values():
            faulty = [
                image for image in images if self._is_faulty(image) or self._needs_bvec(image)
            ]
            if not faulty:
                continue
            try:
                steps = list(self._steps(images, skipped))
                if any(step.image in faulty for step in steps):
                    acquisitions.append(steps)
            except CannotRepairError as error:
                dependents = [image for image in images if self._parent_of(image) in faulty]
                skipped += error.remarks_for(faulty + dependents)
        for flag in self._assessment.flags:
            skipped += self._explain_if_left(flag)
        return RepairPlan(acquisitions, self._placed, skipped)

    def _is_faulty(self, image: str | None) -> bool:
        """Return whether a correction of the image itself is known."""
        diagnosis = self._diagnoses.get(image or "")
        return diagnosis is not None and bool(diagnosis.correction)

    def _find_disputed(
        self, participant: ParticipantResults, solution: Solution
    ) -> dict[str, Flag]:
        """Find the mirrored images that are linked to a flip which a review accepts."""
        mirrored = {i: r for i, r in participant.records.items() if solution.is_mirrored(i)}
        links = [
            (image, str(record.reference))
            for image, record in mirrored.items()
            if record.is_decided and record.reference in mirrored
        ]
        return {
            image: flag
            for images in connected_components(mirrored, links)
            for flag in (flag for each in images for flag in self._evidence_against[each])
            if flag.accepted
            for image in images
        }

    def _steps(self, images: list[str], skipped: list[Remark]) -> Iterator[Step]:
        """Plan an acquisition. Fitted labels hold nothing up, as the next run tests them again."""
        for image in images:
            try:
                yield self._step(image, images)
            except CannotRepairError as error:
                if not (image in self._records and self._records[image].fitted_labels):
                    raise
                skipped.append(error.remark)

    def _step(self, image: str, acquisition: list[str]) -> Step:
        """Plan one image of an acquisition, or raise if it keeps that from being repaired."""
        self._require_repairable(image)
        record, diagnosis = self._records[image], self._placed.get(image)
        if record.exempt:
            return Step(
                image, diagnosis, parent=self._parent_of(image), labels=record.fitted_labels
            )
        corrections = [
            self._diagnoses[other].correction
            for other in acquisition
            if self._is_faulty(other)
            if not self._records.get(other, record).exempt
            or self._diagnoses[other].basis is Basis.DICOM
        ]
        # Copying an sform over a qform moves no anatomy, so it says nothing of the other images.
        may_share_fault = any(
            each.keep_xform != "sform" or each.mirror or self._flags.xform_conflict(image)
            for each in corrections
        )
        if diagnosis is None and may_share_fault:
            why = explain(
                "acquisition_undecided",
                "Nothing shows whether it has the fault of the other files of its acquisition, "
                "which is repaired whole or not at all.",
            )
            raise CannotRepairError(image, why, self._assessment.review_naming(image))
        return Step(image, diagnosis, bvec_changes=self._permitted_bvec_changes(record))

    def _require_repairable(self, image: str) -> None:
        flags, diagnosis = self._flags, self._diagnoses.get(image)
        if image not in self._records:
            raise CannotRepairError(
                image, _explain_stale(image, flags.open(image, Code.STALE_RESULT))
            )
        for flag in flags.on(image):
            is_open_error = flag.repair is Repair.WAITS and flag.fails(("error",))
            if is_open_error or flag.repair is Repair.REFUSES:
                raise CannotRepairError(image, _explain_blocking(flag))
        if diagnosis is None or not diagnosis.correction:
            return
        conflict = flags.xform_conflict(image)
        if accepted := self._disputed.get(
            image, conflict if conflict and conflict.accepted else None
        ):
            raise CannotRepairError(image, _explain_accepted(accepted))
        misoriented = flags.open(image, Code.AXES_MISORIENTED)
        # The sform may be all that is misoriented, if a reviewer says that the qform is right.
        if misoriented and not (conflict and conflict.answer) and not self._axes_known(image):
            raise CannotRepairError(image, _explain_blocking(misoriented))

    def _axes_known(self, image: str) -> bool:
        """Return whether an image's anterior and superior are right, or will be once corrected.

        The flip check flags both images of a pair whose axes differ, although one may be correct.
        """
        diagnosis = self._diagnoses.get(image)
        if diagnosis and diagnosis.settles_axes:
            return True
        return self._statuses[image].properties.orientation.result == "pass"

    # Gradient tables

    def _needs_bvec(self, image: str) -> bool:
        """Return whether an image's gradient table is wrong, and not merely seems so."""
        record = self._records.get(image)
        if not (record and self._flags.open(image, Code.BVEC_FLIPPED)):
            return False
        return record.bvec_change in self._permitted_bvec_changes(record)

    def _permitted_bvec_changes(self, record: Record) -> frozenset[str]:
        """Return the changes to a gradient table that no undetected fault of its image explains."""
        image = record.image
        for flag in self._flags.on(image):
            if flag.code == Code.BVEC_FLIPPED and (flag.accepted or flag.answer == "bvec"):
                return frozenset(() if flag.accepted else CHANGES)
        due_to_mirroring = changes_due_to_mirroring(_axis_codes(record))
        permitted: set[str] = set()
        diagnosis = self._diagnoses.get(image)
        if diagnosis and diagnosis.settles_laterality:
            permitted |= due_to_mirroring
        elif self._may_be_mirrored(image):
            # Whatever the table needs now, it would need something else once the image is mirrored.
            return frozenset()
        if self._axes_known(image):
            permitted |= set(CHANGES) - due_to_mirroring
        return frozenset(permitted)

    def _may_be_mirrored(self, image: str) -> bool:
        return any(flag.lapsed or not flag.accepted for flag in self._evidence_against[image])

    # The faults that are left

    def _explain_if_left(self, flag: Flag) -> Iterator[Remark]:
        """Yield the reason why a flag's fault has no correction, unless it has one."""
        file = flag.image or "dataset"
        if flag.code == Code.STALE_RESULT:
            yield Remark(file, _explain_stale(file, flag))
        elif flag.code == Code.NO_RESULT:
            yield Remark(file, _explain_stale(file, None))
        elif flag.code == Code.FOLDER_UNREADABLE:
            yield Remark(file, flag.explanation)
        elif flag.image and flag.image not in self._records:
            return
        elif flag.repair in (Repair.SKIPS, Repair.REFUSES):
            is_corrected = any(map(self._is_faulty, (flag.image, flag.mirrored_relative_to)))
            if flag.fails(("error", "inconclusive")) and not is_corrected:
                template = "It has {code}, for which no correction is known. {advice}"
                why = explain("not_repairable", template, code=flag.code, advice=flag.advice)
                yield Remark(file, why)
        elif remark := self._explain_undecided(flag):
            yield Remark(file, _explain_accepted(flag)) if flag.accepted else remark

    def _explain_undecided(self, flag: Flag) -> Remark | None:
        """Say why nothing is done about a kind of fault that repair can correct."""
        image = flag.image or "dataset"
        if self._is_faulty(image):
            return None
        if flag.code == Verdict.DO_FLIP:
            return None if self._is_faulty(flag.reference) else self._explain_flip(flag)
        if flag is self._flags.xform_conflict(image):
            return _explain_xforms(flag)
        if flag.code == Code.BVEC_FLIPPED:
            return None if self._needs_bvec(image) else self._explain_bvec(flag)
        if flag.code == Code.AXES_MISORIENTED:
            return self._explain_axes(flag)
        if flag.code == Code.LABELS_MIRRORED and not self._is_faulty(self._parent_of(image)):
            why = explain(
                "no_suspect",
                "Nothing shows whether it or {reference:name} is the mirrored one. If you know "
                "that it is, give it as the answer in a review of its labels_mirrored.",
                reference=str(self._parent_of(image)),
            )
            return Remark(image, why, flag.review_with(image))
        if flag.code == Code.LATERALITY_DOUBTFUL:
            why = explain(
                "laterality_unproved",
                "{cause} That is too weak to show that it is mirrored.",
                cause=flag.message,
            )
            return Remark(image, why, flag.review_with(image))
        if flag.code == Code.ANATOMICAL_MIRRORED and self._is_known_mirrored(image):
            return Remark(image, _HEAD_TURNED)
        if flag.code == Code.DICOM_MISORIENTED and not flag.answer and self._needs_answer(image):
            true_axes = str(flag.explanation.values["true_axes"])
            return Remark(image, _ONLY_ROTATED, flag.review_with(true_axes))
        if flag.code in (Code.ANATOMICAL_MIRRORED, Code.DICOM_MIRRORED, Code.DICOM_MISORIENTED):
            template = "The participant's other images or reviews contradict it."
            return Remark(image, explain("contradicted", template))
        if flag.code == Code.DATASET_MIRRORED:
            why = explain(
                "group_evidence_only",
                "The group's mean laterality score is negative, which does not identify any single "
                "mirrored image.",
            )
            return Remark(image, why)
        return None

    def _explain_flip(self, flag: Flag) -> Remark:
        if flag.answer and self._statuses[flag.answer].properties.orientation.result == "fail":
            why = explain(
                "axes_unknown",
                "It is named as mirrored, but its other axes are wrong too. Give the true axis "
                "codes as the answer in a review of the axes_misoriented.",
            )
            return Remark(flag.answer, why)
        for image in (flag.image, flag.reference):
            if image in self._assessment.suspects and self._is_known_mirrored(image):
                return Remark(image, _HEAD_TURNED)
            if image in self._assessment.suspects:
                why = explain(
                    "outvoted",
                    "The other images outvote it, which does not decide it: one faulty "
                    "conversion can mirror them all.",
                )
                return Remark(image, why, self._assessment.review_naming(image))
        why = explain(
            "no_suspect",
            "There is no suspect: nothing shows whether it or {reference:name} is the mirrored "
            "one. If you know, give that file as the answer in a review of its DO_FLIP.",
            reference=str(flag.reference),
        )
        return Remark(str(flag.image), why)

    def _is_known_mirrored(self, image: str) -> bool:
        solution = self._assessment.solutions[self._records[image].participant_id]
        return bool(solution.is_mirrored(image))

    def _explain_bvec(self, flag: Flag) -> Remark:
        record = self._records[str(flag.image)]
        change = record.bvec_change
        in_doubt = self._may_be_mirrored(record.image)
        if in_doubt or change in changes_due_to_mirroring(_axis_codes(record)):
            reason_code, fault, unknown = "bvec_explained_by_flip", "mirrored", "laterality"
        else:
            reason_code, fault, unknown = "bvec_explained_by_axes", "misoriented", "orientation"
        why = explain(
            reason_code,
            "Its gradient table seems to need the change {change}, but the image may be {fault} "
            "instead: its {proof} is not confirmed.",
            change=change,
            fault=fault,
            proof=unknown,
        )
        return Remark(record.image, why, flag.review_with("bvec"))

    def _explain_axes(self, flag: Flag) -> Remark | None:
        record = self._records[str(flag.image)]
        result = record.orientation
        if result and result.may_be_posture:
            why = explain(
                "head_turned",
                "The head may have lain as it appears, so its header is corrected only if a review "
                "of its axes_misoriented gives the true axis codes. {cause}",
                cause=result.reason,
            )
            return Remark(record.image, why)
        if result and result.true_axis_codes:
            why = explain(
                "handedness_unproved",
                "Its true axes are {axes} or {mirrored_axes}, and nothing shows which. The wrong "
                "one would mirror it. Find out from the source scans, and give the codes as the "
                "answer in a review of its axes_misoriented.",
                axes=result.true_axis_codes,
                mirrored_axes=mirror_axis_codes(result.true_axis_codes),
            )
            # Only an animal's sphinx position makes one of the two likelier than the other.
            is_sphinx = result.sphinx and result.template is not None
            return Remark(record.image, why, flag.review_with("sphinx") if is_sphinx else None)
        if self._is_faulty(record.reference) or self._is_faulty(self._parent_of(record.image)):
            return None
        why = explain(
            "axes_unknown",
            "Its true axes are unknown. If you know them, give their codes as the answer in a "
            "review of its axes_misoriented.",
        )
        return Remark(record.image, why)

    def _needs_answer(self, image: str) -> bool:
        solution = self._assessment.solutions[self._records[image].participant_id]
        return image in solution.conclusions and solution.conclusions[image].needs_answer

    def _parent_of(self, image: str) -> str | None:
        return self._assessment.origins[image].source


def _explain_xforms(flag: Flag) -> Remark:
    """Say why neither xform is chosen, and suggest the one that the flip checks favour."""
    image, fitting = str(flag.image), flag.explanation.values.get("fitting_xform")
    if not flag.is_xform_reflection:
        why = explain(
            "xforms_rotated",
            "Its qform and sform differ by a rotation, and nothing shows that the sform is right. "
            "If you know, give qform or sform as the answer in a review of its {code}.",
            code=flag.code,
        )
        return Remark(image, why)
    why = explain("xform_undecided", "No laterality shows which of its qform and sform is right.")
    if fitting is None:
        return Remark(image, why)
    why = why.extend(
        " The {fitting_xform} agrees with its partner, which may be mirrored itself.",
        fitting_xform=fitting,
    )
    return Remark(image, why, flag.review_with(fitting))


def _explain_stale(image: str, flag: Flag | None) -> Explanation:
    if flag is None:
        step = "`flipqc check` again" if names.is_loose(image) else "the participant level"
        return explain("stale_result", f"It has no result. Run {step}.")
    template = "Its result is stale. {cause} {advice}"
    return explain("stale_result", template, cause=flag.message, advice=flag.advice)


def _explain_accepted(flag: Flag) -> Explanation:
    if flag.lapsed:
        return explain(
            "acceptance_lapsed",
            "The {code} of {flagged:name} was once accepted in review. The file or the reviews "
            "have changed since, but it is repaired only after you reject that flag.",
            code=flag.code,
            flagged=flag.image,
        )
    return explain(
        "accepted_in_review",
        "The {code} of {flagged:name} was accepted in review.",
        code=flag.code,
        flagged=flag.image or "the dataset",
    )


def _explain_blocking(flag: Flag) -> Explanation:
    return explain("blocking_error", "Its error {code} must be resolved first.", code=flag.code)


def _axis_codes(record: Record) -> str:
    return (record.acquisition.orientation if record.acquisition else None) or ""
