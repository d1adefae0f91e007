"""Carry out a repair plan: verify each acquisition's corrections, and write all of its files."""

import json
import logging
import shutil
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from posixpath import dirname

from bids_flipqc.bids import names
from bids_flipqc.bids.gradient_files import format_bvecs
from bids_flipqc.bids.index import participant_of
from bids_flipqc.catalogue import Code, Verdict
from bids_flipqc.checks import registry
from bids_flipqc.checks.corrected import CorrectedDataset
from bids_flipqc.checks.gradients.result import UNCHANGED, GradientReason
from bids_flipqc.checks.participant import ParticipantResults
from bids_flipqc.checks.record import Record
from bids_flipqc.evidence.claims import Basis
from bids_flipqc.files import read_json_object, write_text
from bids_flipqc.findings import Explanation, InputError, explain
from bids_flipqc.gate.assess import Assessment
from bids_flipqc.gate.corrections import Diagnosis
from bids_flipqc.image.header import axis_codes_of
from bids_flipqc.image.writing import CorrectedScan, Correction
from bids_flipqc.repair.apply import CorrectedImage, apply_correction, change_bvecs, write_image
from bids_flipqc.repair.bvecs import BvecChange, choose_bvec_changes
from bids_flipqc.repair.dependents import diagnose_dependent, notes_on_dependent
from bids_flipqc.repair.derived import find_derived
from bids_flipqc.repair.inheritance import place_sidecars
from bids_flipqc.repair.metadata import format_metadata
from bids_flipqc.repair.plan import (
    Action,
    CannotRepairError,
    Change,
    Remark,
    RepairPlan,
    RepairResult,
    Step,
)
from bids_flipqc.repair.scanner import bvec_change_by_dicoms

logger = logging.getLogger(__name__)

_RECHECK_FAILED = "laterality_check_failed"


@dataclass(frozen=True)
class _SidecarEdit:
    """New content for a sidecar of one image: a whole gradient table, or JSON of a few fields."""

    image: str
    extension: str
    text: str
    detail: str
    why: Explanation


@dataclass
class _AcquisitionRepair:
    """Everything that the repair of one acquisition changes."""

    images: list[tuple[CorrectedScan, Change]] = field(default_factory=list)
    edits: list[_SidecarEdit] = field(default_factory=list)
    notes: list[Remark] = field(default_factory=list)

    @property
    def affected(self) -> list[str]:
        return [*(scan.name for scan, _ in self.images), *(edit.image for edit in self.edits)]


class RepairWriter:
    """Carries out a repair plan, which was made from `assessment`.

    The copies go to `staging_dir`, at their paths in the dataset. If that is None, nothing is
    written and no check is repeated, as in a dry run. `outputs` are the folders of this program's
    own files, which may lie in the dataset.
    """

    def __init__(
        self,
        plan: RepairPlan,
        assessment: Assessment,
        dataset: CorrectedDataset,
        staging_dir: Path | None,
        outputs: list[Path],
    ) -> None:
        self._plan, self._assessment, self._dataset = plan, assessment, dataset
        self._staging_dir, self._outputs = staging_dir, outputs
        self._skipped = list(plan.skipped)
        self._verified_pairs: set[str] = set()
        self._labels_left: set[str] = set()

    def carry_out(self) -> RepairResult:
        """Verify and write each acquisition. One that fails is skipped, and the others go on.

        Of the files in the staging folder, only the changes of the result are to be kept.
        """
        repairs = []
        for steps in self._plan.acquisitions:
            logger.info("Repairing %s", ", ".join(step.image for step in steps))
            try:
                repairs.append(self._repair(steps))
            except CannotRepairError as error:
                self._skipped += error.remarks_for([step.image for step in steps])
                # The next file may need the disk space.
                for step in steps if self._staging_dir else ():
                    Path(self._staging_dir or "", step.image).unlink(missing_ok=True)
        repairs, sidecar_files = self._place_sidecars(self._with_intact_evidence(repairs))

        changes = [change for repair in repairs for _, change in repair.images]
        self._skipped += self._find_left_behind(changes)
        self._skipped += self._find_unchecked_tables(repairs)
        self._skipped += self._find_made_from(repairs)
        changes += [self._write_sidecar(file, edit) for file, edit in sidecar_files.items()]
        # The faults that keep a file from being repaired are often flagged in their own right too.
        skipped = {(remark.file, remark.reason_code): remark for remark in reversed(self._skipped)}
        return RepairResult(
            changes=sorted(changes, key=lambda change: change.file),
            skipped=[skipped[key] for key in sorted(skipped)],
            notes=[note for repair in repairs for note in repair.notes] + self._caveats(changes),
        )

    def _find_made_from(self, repairs: list[_AcquisitionRepair]) -> Iterator[Remark]:
        """Name the files that may have been made from a repaired image, and have its fault."""
        repaired = {edit.image: Correction() for repair in repairs for edit in repair.edits}
        repaired |= {scan.name: scan.correction for each in repairs for scan, _ in each.images}
        refitted = {step.image for each in self._plan.acquisitions for step in each if step.labels}
        for remark in find_derived(self._dataset.root, repaired, self._outputs):
            record = self._assessment.current.get(remark.file)
            fitted = record.fitted_labels if record else None
            # A file that is flipped relative to a mirrored parent has the correct handedness.
            is_correct = (
                fitted is not None
                and fitted.verdict == Verdict.DO_FLIP
                and repaired.get(fitted.parent or "") == Correction(mirror=True)
            )
            if not is_correct and remark.file not in refitted - self._labels_left:
                yield remark

    def _with_intact_evidence(self, repairs: list[_AcquisitionRepair]) -> list[_AcquisitionRepair]:
        """Drop the repairs that rest on an image whose laterality did not hold on a second look."""
        failed = {each.file: each for each in self._skipped if each.reason_code == _RECHECK_FAILED}
        kept = []
        for repair in repairs:
            sources = (change.explanation.values.get("witness") for _, change in repair.images)
            if remark := next((failed[each] for each in sources if each in failed), None):
                error = CannotRepairError(remark.file, remark.explanation)
                self._skipped += error.remarks_for(repair.affected)
            else:
                kept.append(repair)
        return kept

    def _caveats(self, changes: list[Change]) -> list[Remark]:
        """Warn once for each participant whose images are mirrored on an inference alone."""
        template = (
            "Only anatomy says that it, and every image that agrees with it, is mirrored. {text} "
            "Confirm this from the source scans before you copy the files in."
        )
        caveats: dict[str | None, Remark] = {}
        for change in changes:
            diagnosis = self._plan.diagnoses.get(change.file)
            if diagnosis and diagnosis.caveat and diagnosis.correction.keep_xform is None:
                remark = Remark(change.file, diagnosis.caveat.within(template))
                caveats.setdefault(participant_of(change.file), remark)
        return list(caveats.values())

    def _repair(self, steps: list[Step]) -> _AcquisitionRepair:
        try:
            repair = self._prepare(steps)
            if self._staging_dir:
                for scan, _ in repair.images:
                    self._verify(scan)
                    write_image(scan, self._staging_dir / scan.name)
        except InputError as error:
            raise CannotRepairError(error.name, error.explanation.extend(".")) from error
        except CannotRepairError:
            raise
        except Exception as error:
            logger.debug("The failure came from here:", exc_info=True)
            template = "Its repair failed ({error_type}: {error}). Use -vv for a traceback."
            why = explain(
                "repair_failed", template, error_type=type(error).__name__, error=str(error)
            )
            raise CannotRepairError(steps[0].image, why) from error
        return repair

    # What changes

    def _prepare(self, steps: list[Step]) -> _AcquisitionRepair:
        """Work out what happens to each file of an acquisition. Nothing is written."""
        repair = _AcquisitionRepair()
        corrected: dict[str, CorrectedImage] = {}
        header_at_fault = any(step.diagnosis and step.diagnosis.header_at_fault for step in steps)
        for step in sorted(steps, key=lambda step: step.parent is not None):
            diagnosis, parent = step.diagnosis, corrected.get(step.parent or "")
            if parent and (parent.scan.correction or (diagnosis and diagnosis.correction)):
                try:
                    diagnosis = diagnose_dependent(step, parent.scan, self._dataset)
                except CannotRepairError as error:
                    if not step.labels:
                        raise
                    self._skipped.append(error.remark)
                    self._labels_left.add(step.image)
                    continue
                if not header_at_fault:
                    repair.notes += notes_on_dependent(step, diagnosis, parent.scan, self._dataset)
            correction = diagnosis.correction if diagnosis else Correction()
            bvec = self._sidecar(step.image, ".bvec")
            if step.parent and not (correction or bvec):
                continue
            image = corrected[step.image] = self._apply(step.image, correction, header_at_fault)
            repair.notes += [Remark(step.image, why) for why in image.unconfirmed]
            if diagnosis and correction:
                repair.images.append((image.scan, self._describe(image.scan, diagnosis)))
            if updates := image.metadata_updates:
                why = explain(
                    "voxels_moved", "They are voxel indices in {image:name}.", image=step.image
                )
                edit = _SidecarEdit(
                    step.image, ".json", json.dumps(updates), ", ".join(updates), why
                )
                repair.edits.append(edit)
        self._add_gradient_tables(repair, steps, corrected)
        if not repair.affected and self._labels_left.isdisjoint(step.image for step in steps):
            why = explain("bvec_fault_not_reproduced", "Checked again, it needs no change.")
            raise CannotRepairError(steps[0].image, why)
        return repair

    def _sidecar(self, image: str, extension: str) -> Path | None:
        file = self._dataset.sidecars.most_specific(image, extension)
        return self._dataset.root / file if file else None

    def _apply(self, image: str, correction: Correction, header_at_fault: bool) -> CorrectedImage:
        scan = self._dataset.open(image, correction)
        sidecars = self._dataset.sidecars.read(image, None)
        bval = None if self._record(image).exempt else self._sidecar(image, ".bval")
        bvec = self._sidecar(image, ".bvec")
        corrected = apply_correction(scan, sidecars.metadata, bval, bvec, header_at_fault)
        for finding in sidecars.findings if correction else ():
            if (file := str(finding.values.get("file"))).endswith(".json"):
                template = "{file} cannot be read, so all directions and coordinates are unchanged."
                corrected.unconfirmed.append(explain("sidecar_unread", template, file=file))
                corrected.metadata_updates.clear()
        return corrected

    def _describe(self, scan: CorrectedScan, diagnosis: Diagnosis) -> Change:
        correction = scan.correction
        action: Action
        if scan.axis is not None:
            action, detail = "mirror", f"axis {'ijk'[scan.axis]}"
            if correction.keep_xform:
                detail += f", keeping the {correction.keep_xform}"
        elif correction.axis_change or correction.affine:
            before = axis_codes_of(self._dataset.open(scan.name, Correction()).affine)
            action, detail = "reorient", f"{before} to {axis_codes_of(scan.affine)}"
        elif correction.xforms_from:
            action, detail = "copy_xforms", correction.xforms_from.name
        else:
            action, detail = "copy_qform" if correction.keep_xform == "qform" else "copy_sform", ""
        return Change(scan.name, scan.name, action, detail, diagnosis.why, diagnosis.basis.value)

    def _add_gradient_tables(
        self, repair: _AcquisitionRepair, steps: list[Step], corrected: dict[str, CorrectedImage]
    ) -> None:
        permitted = {step.image: step.bvec_changes for step in steps}
        by_dicoms = {
            name: BvecChange(change, name, None)
            for name, image in corrected.items()
            if (change := bvec_change_by_dicoms(self._record(name).dicom, image.scan))
        }
        changes = by_dicoms | choose_bvec_changes(list(corrected.values()))
        for name, image in corrected.items():
            needed = changes.get(name)
            if needed is None:
                if why := image.why_bvecs_are_unconfirmed:
                    repair.notes.append(Remark(name, why))
            elif needed.change == UNCHANGED:
                continue
            elif needed.change in permitted[needed.checked_on]:
                assert image.stored_bvecs is not None
                text = format_bvecs(change_bvecs(image.stored_bvecs, needed.change))
                repair.edits.append(_SidecarEdit(name, ".bvec", text, needed.change, needed.why))
            elif image.scan.correction:
                why = explain(
                    "bvec_left",
                    "Its gradient table seems to need the change {change}, but is left as it is: "
                    "a review accepted it, or the image's orientation is not confirmed.",
                    change=needed.change,
                )
                repair.notes.append(Remark(name, why))

    # Verification

    def _record(self, image: str) -> Record:
        return self._assessment.current[image]

    def _participant(self, image: str) -> ParticipantResults:
        return self._assessment.participants[participant_of(image) or ""]

    def _verify(self, scan: CorrectedScan) -> None:
        """Repeat the checks behind a correction, on the images as they are to be."""
        diagnoses, record = self._plan.diagnoses, self._record(scan.name)
        if record.exempt:
            return
        for check in registry.CHECKS:
            if why := check.why_repair_fails(record, scan.correction, self._dataset):
                raise CannotRepairError(record.image, why)
        if diagnoses[record.image].basis is Basis.REVIEW:
            return

        # Its own check, and one against it: preferably one that found a flip.
        partners = self._participant(record.image).checked_against(record.image)
        partners = sorted(partners, key=lambda each: each.verdict != Verdict.DO_FLIP)
        for candidates in ([record], partners):
            for each in candidates:
                if each.is_decided and each.image in diagnoses and each.reference in diagnoses:
                    self._verify_no_flip(each, record.image)
                    break

    def _verify_no_flip(self, record: Record, repaired: str) -> None:
        if record.image in self._verified_pairs:
            return
        diagnoses, reference = self._plan.diagnoses, str(record.reference)
        verdict = self._dataset.flip_verdict(
            record, diagnoses[record.image].correction, reference, diagnoses[reference].correction
        )
        if verdict != Verdict.NO_FLIP:
            why = explain(
                "flip_check_failed",
                "{file:name} would be {verdict} against {reference:name} after the repair.",
                file=record.image,
                verdict=verdict,
                reference=reference,
            )
            raise CannotRepairError(repaired, why)
        self._verified_pairs.add(record.image)

    # Sidecars

    def _place_sidecars(
        self, repairs: list[_AcquisitionRepair]
    ) -> tuple[list[_AcquisitionRepair], dict[str, _SidecarEdit]]:
        """Return the repairs whose sidecars can all be written, and the edit of each file.

        A repair that is dropped no longer wants a shared file changed, which may stop another.
        """
        images = [*self._assessment.origins, *self._assessment.ignored_images]
        flags = self._assessment.flags
        unreadable = [str(flag.image) for flag in flags if flag.code == Code.FOLDER_UNREADABLE]
        while True:
            edits = [edit for repair in repairs for edit in repair.edits]
            files: dict[tuple[str, str], str | None] = {}
            for extension in {edit.extension for edit in edits}:
                needs = {edit.image: edit.text for edit in edits if edit.extension == extension}
                placed = place_sidecars(
                    needs, extension, images, unreadable, self._dataset.sidecars
                )
                files |= {(image, extension): file for image, file in placed.items()}
            kept = []
            for repair in repairs:
                stuck = [edit for edit in repair.edits if not files[edit.image, edit.extension]]
                if stuck:
                    self._skipped += self._explain_shared(stuck[0]).remarks_for(repair.affected)
                else:
                    kept.append(repair)
            if len(kept) == len(repairs):
                return kept, {str(files[edit.image, edit.extension]): edit for edit in edits}
            repairs = kept

    def _explain_shared(self, edit: _SidecarEdit) -> CannotRepairError:
        why = explain(
            "bvec_shared" if edit.extension == ".bvec" else "sidecar_shared",
            "It needs a change to {sidecar} ({change}) that other images which would inherit it "
            "are not known to need. Give each image a {extension} file of its own in place of "
            "that one, and run the checks again.",
            sidecar=self._dataset.sidecars.most_specific(edit.image, edit.extension),
            change=edit.detail,
            extension=edit.extension,
        )
        return CannotRepairError(edit.image, why)

    def _write_sidecar(self, file: str, edit: _SidecarEdit) -> Change:
        source = str(self._dataset.sidecars.most_specific(edit.image, edit.extension))
        action: Action = "change_bvec"
        text = edit.text
        if edit.extension == ".json":
            # A new file overrides these fields only, and the image goes on inheriting the rest.
            kept = read_json_object(self._dataset.root / file, file) if file == source else {}
            action, text = "update_sidecar", format_metadata(kept | json.loads(text))
        if self._staging_dir:
            write_text(self._staging_dir / file, text)
            shutil.copymode(self._dataset.root / source, self._staging_dir / file)
        return Change(file, source, action, edit.detail, edit.why)

    # What the repair may have left behind

    def _find_left_behind(self, changes: list[Change]) -> Iterator[Remark]:
        """List the images about which nothing is known, but that may share a repaired fault.

        These are the images with the folder and matrix of a repaired one. If no image of the
        participant was correct, they are all the others.
        """
        repaired = defaultdict(list)
        for change in changes:
            # Labels are not converted, so their fault says nothing of the other images.
            if (
                change.action in ("mirror", "copy_qform", "reorient")
                and not self._record(change.file).fitted_labels
            ):
                repaired[participant_of(change.file)].append(self._record(change.file))
        why = explain(
            "possibly_mirrored_too",
            "No check shows whether it has the fault that was repaired in other images of this "
            "participant. If it was converted the same way, correct it with `flipqc mirror` or "
            "`flipqc reorient`.",
        )
        diagnoses, origins = self._plan.diagnoses, self._assessment.origins
        for records in repaired.values():
            own = self._participant(records[0].image).records
            any_correct = any(not diagnoses[each].correction for each in own if each in diagnoses)
            grids = set(map(_folder_and_matrix, records))
            for image, record in own.items():
                is_known = image in diagnoses or (
                    record.exempt and origins[image].source in diagnoses
                )
                is_known = is_known or names.is_derivative(image)
                if not is_known and (not any_correct or _folder_and_matrix(record) in grids):
                    yield Remark(image, why)

    def _find_unchecked_tables(self, repairs: list[_AcquisitionRepair]) -> Iterator[Remark]:
        """List the tables that cannot be checked, in the folder of one that was wrong."""
        edits = [edit for repair in repairs for edit in repair.edits if edit.extension == ".bvec"]
        corrected = {edit.image for edit in edits}
        for edit in edits:
            for image, record in self._participant(edit.image).records.items():
                result = record.gradients
                if image in corrected or dirname(image) != dirname(edit.image) or result is None:
                    continue
                if result.reason_code == GradientReason.TOO_FEW_DIRECTIONS and result.values.get(
                    "n_directions"
                ):
                    why = explain(
                        "bvec_possibly_wrong_too",
                        "Its gradient table cannot be checked. If it was converted like that of "
                        "{other:name}, it needs the change {change} too.",
                        other=edit.image,
                        change=edit.detail,
                    )
                    yield Remark(image, why)


def _folder_and_matrix(record: Record) -> tuple[str, tuple[int, ...] | None]:
    return dirname(record.image), record.acquisition.matrix if record.acquisition else None
