"""What a repair writes and skips, on tiny images with simulated verdicts."""

import hashlib
import json
import shutil
import signal
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

from bids_flipqc.catalogue import Code
from bids_flipqc.checks.base import CheckOptions
from bids_flipqc.checks.laterality import step as laterality_step
from bids_flipqc.findings import ImageFinding, explain, make_finding
from bids_flipqc.gate.dataset import assess_dataset
from bids_flipqc.gate.reviews import Review, Reviews
from bids_flipqc.image.writing import Correction
from bids_flipqc.repair import write
from bids_flipqc.repair.derived import find_derived
from bids_flipqc.repair.run import run_repair
from bids_flipqc.testing.demo import nifti
from tests.gate import simulation
from tests.gate.simulation import head, path_of, short_name
from tests.helpers import flipqc, save, table, tree, with_header

RUN = "task-a_sbref"
ANATOMICALS = {"T1w": head(), "T2w": head(variant=1), "FLAIR": head(variant=2)}


class Study(simulation.Study):
    """A dataset on which the participant level has been run."""

    def __init__(self, folder, images):
        super().__init__(folder, images)
        self.repaired = folder / "repaired"
        self.run("participant")

    def repair(self, *accepted):
        """Run a repair with these (short name, code) accepted, and return its result."""
        before = tree(self.bids), tree(self.out)
        reviews = Reviews(Review(path_of(name), code, "accept") for name, code in accepted)
        result = run_repair(self.bids, self.out, self.repaired, reviews)
        assert (tree(self.bids), tree(self.out)) == before
        assert sorted(short_name(change.file) for change in result.changes) == self.written()
        return result

    def run_repair_command(self, *arguments):
        ran = flipqc("repair", self.bids, self.out, self.repaired, *arguments)
        assert ran.code == 0, ran.err
        return ran.out

    def written(self):
        files = tree(self.repaired)
        return sorted(short_name(name) for name in files if not name.startswith("code/"))

    def passes_after_repair(self):
        shutil.copytree(self.repaired, self.bids, dirs_exist_ok=True)
        return self.failing_flags("participant", "group", "--release") == []


@pytest.fixture
def make_study(tmp_path, monkeypatch):
    def check_with_header_findings(reference, image, *rest):
        outcome = simulation.flip_check(reference, image, *rest)
        return replace(outcome, result=replace(outcome.result, findings=image.geometry.findings))

    simulation.install(monkeypatch)
    monkeypatch.setattr("bids_flipqc.checks.images.compute_flip", check_with_header_findings)

    def make(images, has_laterality=True):
        if has_laterality:
            simulation.decide_laterality(monkeypatch)
        return Study(tmp_path, images)

    return make


def skipped(result):
    """Return the reason code of each skipped image, by its short name."""
    return {short_name(remark.file): remark.reason_code for remark in result.skipped}


def with_wrong_xform(xform, variant=3, axis_signs=(-1, 1, 1)):
    """Return a head that is mirrored by `xform`, "qform" or "sform", and right by the other."""
    image = head(variant=variant)
    set_xform = getattr(image, f"set_{xform}")
    set_xform(np.diag([*axis_signs, 1]) @ image.affine, update_affine=False)
    return raw_bytes(image)


def raw_bytes(image):
    """Serialise an image by hand, since nibabel would make its xforms agree."""
    image.header["vox_offset"] = 352
    return image.header.binaryblock + bytes(4) + image.dataobj.tobytes("F")


def test_a_t1w_is_checked_again_with_its_declared_age(make_study, tmp_path, monkeypatch):
    (tmp_path / "bids").mkdir()
    save(tmp_path / "bids/participants.tsv", "participant_id\tage\nsub-1\t30\n")
    study = make_study({"T1w": head(mirrored=True)})
    check, ages = laterality_step.check_loaded_laterality, []

    def check_and_note_age(t1w, who):
        ages.append(who.age.years)
        return check(t1w, who)

    monkeypatch.setattr(laterality_step, "check_loaded_laterality", check_and_note_age)
    assert (len(study.repair().changes), ages) == (1, [30])


def test_the_suspect_is_restored_byte_for_byte_and_logged(make_study):
    def run(mirrored):
        image = head(mirrored=mirrored, variant=3)
        image.dataobj[4, 3, 7] = image.dataobj[3, 3, 7]
        image.header.extensions.append(nib.nifti1.Nifti1Extension("comment", b"kept"))
        return with_header(image, scl_slope=0.37, scl_inter=2)

    study = make_study(ANATOMICALS | {RUN: run(True)})
    printed = study.run_repair_command()
    [log] = (study.repaired / "code").iterdir()
    assert tree(study.repaired) == {path_of(RUN): run(False), f"code/{log.name}": log.read_bytes()}
    [row] = table(log)
    assert [row[key] for key in ("file", "action", "sha256_before", "sha256_after")] == [
        path_of(RUN),
        "mirror",
        *(hashlib.sha256(run(mirrored)).hexdigest() for mirrored in (True, False)),
    ]
    assert "T1w" in row["grounds"]
    assert f"  - {path_of(RUN)}: reversed" in printed.partition("CHANGES")[2]
    assert study.passes_after_repair()


def test_run_repair_returns_what_it_wrote_and_prints_nothing(make_study, capsys):
    study = make_study(ANATOMICALS | {RUN: head(mirrored=True)})
    result = study.repair()
    [change] = result.changes
    assert (change.file, change.action, change.detail) == (path_of(RUN), "mirror", "axis i")
    assert change.explanation.reason_code == "linked_laterality"
    assert result.log.is_file()
    assert capsys.readouterr().out == ""


@pytest.mark.parametrize("outvoted", ["T1w", RUN])
def test_a_majority_is_only_a_suggestion_whose_review_row_applies_it(make_study, outvoted):
    images = ANATOMICALS | {RUN: head(variant=3)} | {outvoted: head(mirrored=True)}
    study = make_study(images, has_laterality=False)
    [remark] = study.repair().skipped
    assert (remark.file, remark.reason_code) == (path_of(outvoted), "outvoted")
    assert study.written() == []

    printed = study.run_repair_command()
    rows = [line for line in printed.splitlines() if "\t" in line]
    reviews = save(study.out / "reviews.tsv", "\n".join(rows))
    assert study.run("group", "--release", "--reviews", reviews).code == 3
    study.run_repair_command()
    assert study.written() == [outvoted]
    assert study.passes_after_repair()


@pytest.mark.parametrize(("n_correct_runs", "reason_code"), [(1, "no_suspect"), (2, "outvoted")])
def test_the_gate_and_repair_name_the_same_suspect(make_study, n_correct_runs, reason_code):
    """The run with conflicting xforms has no vote, so the majority needs two correct runs."""
    images = {"T1w": head(), RUN: head(mirrored=True), "task-b_sbref": with_wrong_xform("qform")}
    images |= {f"task-c{n}_sbref": head(variant=4 + n) for n in range(n_correct_runs)}
    study = make_study(images, has_laterality=False)
    study.run("group")
    suspect = study.column("suspect", "flipcheck")[RUN]
    assert suspect == (path_of(RUN) if reason_code == "outvoted" else "n/a")
    assert skipped(study.repair()) == {RUN: reason_code, "task-b_sbref": "xform_undecided"}
    assert study.written() == []


@pytest.mark.parametrize("mirrored", [["T1w"], [RUN], ["T1w", RUN]])
def test_a_decided_laterality_shows_what_to_repair(make_study, mirrored):
    study = make_study({name: head(mirrored=name in mirrored) for name in ("T1w", RUN)})
    assert skipped(study.repair()) == {}
    assert study.written() == mirrored
    assert study.passes_after_repair()


def test_unlinked_images_of_a_mirrored_participant_are_listed(make_study):
    unlinked = {"task-b_sbref": head(person=1), "phasediff": head(variant=1)}
    study = make_study({"T1w": head(mirrored=True), RUN: head(mirrored=True)} | unlinked)
    assert skipped(study.repair()) == dict.fromkeys(unlinked, "possibly_mirrored_too")
    assert study.written() == ["T1w", RUN]


def test_a_brain_accepted_as_reversed_is_skipped(make_study):
    study = make_study({"T1w": head(mirrored=True), RUN: head(mirrored=True)})
    assert skipped(study.repair(("T1w", "anatomical_mirrored")))["T1w"] == "accepted_in_review"
    assert study.written() == []


@pytest.mark.parametrize("wrong", ["qform", "sform"])
def test_the_laterality_of_a_lone_t1w_chooses_its_xform(make_study, wrong):
    study = make_study({"T1w": with_wrong_xform(wrong)})
    assert skipped(study.repair()) == {}
    copy = nib.load(study.repaired / path_of("T1w"))
    np.testing.assert_allclose([copy.get_qform(), copy.get_sform()], [head().affine] * 2)


def test_a_copy_of_another_participants_image_is_skipped(make_study, monkeypatch):
    study = make_study(ANATOMICALS | {RUN: head(mirrored=True)})
    finding = make_finding(Code.COPIED_IMAGE, explain("exact_copy", "It is a copy."))
    monkeypatch.setattr(
        "bids_flipqc.checks.identity.compare.copied_images",
        lambda *_: [ImageFinding(path_of(RUN), finding)],
    )
    [remark] = study.repair().skipped
    assert (remark.file, remark.reason_code) == (path_of(RUN), "blocking_error")
    assert remark.explanation.values["code"] == "copied_image"
    assert study.written() == []


def test_a_flip_without_a_suspect_is_skipped(make_study):
    study = make_study({"T1w": head(), RUN: head(mirrored=True)}, has_laterality=False)
    result = study.repair()
    assert (skipped(result), result.log) == ({RUN: "no_suspect"}, None)
    assert tree(study.repaired) == {}


@pytest.mark.parametrize(("mirrored", "changed"), [(RUN, RUN), (RUN, "T1w"), ("T1w", "T1w")])
def test_an_image_with_a_stale_result_is_skipped(make_study, mirrored, changed):
    study = make_study(ANATOMICALS | {RUN: head(variant=3)} | {mirrored: head(mirrored=True)})
    study.put(changed, head(variant=9))
    assert skipped(study.repair())[mirrored] == "stale_result"
    assert study.written() == []


@pytest.mark.parametrize("mirrored", [RUN, "T1w"])
def test_an_accepted_flip_is_skipped(make_study, mirrored):
    study = make_study(ANATOMICALS | {RUN: head(variant=3)} | {mirrored: head(mirrored=True)})
    assert skipped(study.repair((RUN, "DO_FLIP")))[mirrored] == "accepted_in_review"
    assert "accepted in review" in study.run_repair_command(*study.reviews((RUN, "DO_FLIP")))
    assert study.written() == []


def test_a_dry_run_lists_the_changes_and_writes_nothing(make_study):
    study = make_study(ANATOMICALS | {RUN: head(mirrored=True)})
    result = run_repair(study.bids, study.out, study.repaired, dry_run=True)
    assert ([change.file for change in result.changes], result.log) == ([path_of(RUN)], None)
    printed = study.run_repair_command("--dry-run")
    assert printed.startswith("Would")
    assert path_of(RUN) in printed
    assert not study.repaired.exists()


@pytest.mark.parametrize(("wrong", "action"), [("qform", "copy_sform"), ("sform", "copy_qform")])
@pytest.mark.parametrize("name", ["T1w", RUN])
def test_the_xform_that_fits_replaces_the_other(make_study, name, wrong, action):
    study = make_study({"T1w": head(), RUN: head(variant=1)} | {name: with_wrong_xform(wrong)})
    result = study.repair()
    assert (skipped(result), study.written(), result.changes[0].action) == ({}, [name], action)
    copy = nib.load(study.repaired / path_of(name))
    np.testing.assert_array_equal(copy.dataobj, head(variant=3).dataobj)
    np.testing.assert_allclose([copy.get_qform(), copy.get_sform()], [head().affine] * 2)
    assert study.passes_after_repair()


def test_images_with_conflicting_xforms_do_not_outvote_their_reference(make_study):
    runs = {f"task-{task}_sbref": with_wrong_xform("sform", n) for n, task in enumerate("abc", 1)}
    study = make_study({"T1w": head()} | runs)
    study.repair()
    assert study.written() == sorted(runs)
    assert study.passes_after_repair()


@pytest.mark.parametrize(
    ("images", "reason_code"),
    [
        ({"T1w": with_wrong_xform("qform", 0)}, "xform_undecided"),
        ({"T1w": head(), "T2w": head(mirrored=True)}, "xform_undecided"),
        ({"T1w": head(), RUN: with_wrong_xform("qform", axis_signs=(-1, -1, 1))}, "xforms_rotated"),
    ],
)
def test_xforms_are_skipped_where_no_check_can_choose(make_study, images, reason_code):
    study = make_study({RUN: with_wrong_xform("qform")} | images, has_laterality=False)
    assert skipped(study.repair())[RUN] == reason_code
    assert study.written() == []


def test_a_copy_that_fails_verification_is_not_kept(make_study):
    """The qform is upside down, so it is no better than the mirrored sform."""
    image = head(mirrored=True)
    image.set_qform(np.diag([3.0, 3, -3, 1]), update_affine=False)
    study = make_study({"T1w": head(), RUN: raw_bytes(image)})
    assert skipped(study.repair())[RUN] == "flip_check_failed"
    assert tree(study.repaired) == {}


@pytest.mark.parametrize(
    ("sidecar", "reason_codes"),
    [
        ({"PhaseEncodingDirection": "i-"}, ["phase_encoding_along_axis"]),
        ({"SliceEncodingDirection": "i", "SliceTiming": [0] * 8}, ["slice_order_along_axis"]),
        ({"PhaseEncodingDirection": "j-", "SliceTiming": [0] * 8}, []),
    ],
)
def test_a_direction_along_the_reversed_axis_is_noted(make_study, tmp_path, sidecar, reason_codes):
    save(tmp_path / "bids/task-a_sbref.json", sidecar)
    study = make_study(ANATOMICALS | {RUN: head(mirrored=True)})
    notes = study.repair().notes
    assert [note.reason_code for note in notes] == reason_codes
    assert all(key in note.text for note in notes for key in sidecar)
    assert study.written() == [RUN]


def test_an_acquisition_is_repaired_whole(make_study):
    names = [f"task-a_echo-{echo}_part-{part}_sbref" for echo in "12" for part in ("mag", "phase")]
    study = make_study(ANATOMICALS | dict.fromkeys(names, head(mirrored=True)))
    assert (skipped(study.repair()), study.written()) == ({}, names)
    assert study.passes_after_repair()


def test_an_acquisition_with_an_undecided_echo_is_not_repaired_at_all(make_study):
    first, second = (f"task-a_echo-{echo}_sbref" for echo in "12")
    study = make_study({"T1w": head(), first: head(mirrored=True), second: head(person=1)})
    assert skipped(study.repair()) == dict.fromkeys((first, second), "acquisition_undecided")
    assert study.written() == []


def test_landmarks_and_the_mask_move_with_a_mirrored_t1w(make_study, tmp_path):
    landmarks = {"NAS": [3, 7, 4], "LPA": [7, 3, 3], "RPA": [0.5, 3, 3]}
    sidecar = path_of("T1w").replace(".nii", ".json")
    save(tmp_path / "bids" / sidecar, {"EchoTime": 1, "AnatomicalLandmarkCoordinates": landmarks})
    study = make_study(dict.fromkeys(("T1w", "mod-T1w_defacemask"), head(mirrored=True)))
    study.repair()
    assert study.written() == ["T1w", "T1w.json", "mod-T1w_defacemask"]
    moved = {"NAS": [4, 7, 4], "LPA": [0, 3, 3], "RPA": [6.5, 3, 3]}
    written = json.loads((study.repaired / sidecar).read_text())
    assert written == {"EchoTime": 1, "AnatomicalLandmarkCoordinates": moved}


@pytest.mark.parametrize("source_is_sound", [True, False])
def test_a_mirrored_header_is_replaced_only_by_a_sound_one(make_study, source_is_sound):
    phase = nifti(head().dataobj, np.diag([-3.0, 3, 3, 1]))
    source = head() if source_is_sound else with_wrong_xform("qform")
    study = make_study({"magnitude1": source, "phasediff": phase})
    flags = assess_dataset(CheckOptions(bids_dir=study.bids, out_dir=study.out), Reviews()).flags
    reviews = [flag.review_with("image") for flag in flags if flag.code == "source_mismatch"]
    result = run_repair(study.bids, study.out, study.repaired, Reviews(reviews))
    assert [change.action for change in result.changes] == ["copy_xforms"] * source_is_sound


def test_a_mask_whose_voxels_cannot_confirm_the_flip_stays_flagged(make_study):
    study = make_study(dict.fromkeys(("T1w", "label-lesion_mask"), head(mirrored=True)))
    notes = [note.reason_code for note in study.repair().notes]
    assert notes == ["follower_unconfirmed", "anatomy_alone"]
    assert study.passes_after_repair()
    flags = study.failing_flags("group", "--fail-on", "warning")
    assert ("label-lesion_mask", "repair_unconfirmed") in flags


def test_an_answer_without_a_checksum_cannot_undo_its_repair(make_study):
    study = make_study({"T1w": head(), RUN: head(mirrored=True)}, has_laterality=False)
    reviews = save(study.out / "a.tsv", "image\tcode\tdecision\tanswer\n*\tDO_FLIP\treject\timage")
    study.run_repair_command("--reviews", reviews)
    assert study.passes_after_repair()
    study.put("T1w", head(mirrored=True))
    study.run("participant")
    ran = flipqc("repair", study.bids, study.out, "again", "--reviews", reviews)
    assert ("Repaired 0 files" in ran.out, "needs the checksum" in ran.err) == (True, True)


@pytest.mark.parametrize(
    ("answer", "cause"), [("T1w", "image and reference"), ("reference", "contradicts")]
)
def test_an_answer_that_is_not_used_gets_a_warning(make_study, answer, cause):
    study = make_study({"T1w": head(), RUN: head(mirrored=True)})
    text = f"image\tcode\tdecision\tanswer\n*\tDO_FLIP\treject\t{answer}"
    assert cause in study.run("group", "--reviews", save(study.out / "a.tsv", text)).err


def test_an_age_that_is_declared_after_the_checks_withdraws_the_proof(make_study):
    study = make_study({"T1w": head(mirrored=True), RUN: head(mirrored=True)})
    save(study.bids / "participants.tsv", "participant_id\tage\nsub-1\t1.5\n")
    assert study.repair().changes == []


def test_the_reviews_of_the_last_group_level_are_honoured_unasked(make_study):
    study = make_study({"T1w": head(mirrored=True), RUN: head(mirrored=True)})
    study.run("group", *study.reviews(("T1w", "anatomical_mirrored")))
    assert "accepted in review" in study.run_repair_command()
    assert study.written() == []


def test_an_annexed_file_is_copied_as_a_plain_file_unless_it_was_dropped(make_study):
    study = make_study(ANATOMICALS | {RUN: head(mirrored=True)})
    content = study.annex(RUN)
    study.run("participant", "--force")
    assert "write through" in study.run_repair_command()
    assert not (study.repaired / path_of(RUN)).is_symlink()
    shutil.rmtree(study.repaired)
    content.unlink()
    [remark] = study.repair().skipped
    assert remark.file == path_of(RUN)
    assert "datalad get" in remark.text


@pytest.mark.parametrize(
    ("out", "repaired", "exit_code"),
    [
        ("out", "bids", 64),
        ("out", "bids/sub-1/new", 64),
        ("out", "link", 64),
        ("out", "out", 64),
        ("out", ".", 64),
        ("out", "earlier", 73),
        ("out", "papers", 73),
        ("nowhere", "repaired", 66),
    ],
)
def test_an_unusable_folder_is_refused_and_nothing_changes(
    make_study, tmp_path, out, repaired, exit_code
):
    study = make_study(ANATOMICALS | {RUN: head(mirrored=True)})
    save(tmp_path / "link", study.bids)
    save(tmp_path / "earlier" / path_of(RUN), "mine")
    save(tmp_path / "papers/consent.txt", "mine")
    before = tree(tmp_path)
    assert flipqc("repair", study.bids, out, repaired).code == exit_code
    assert tree(tmp_path) == before


OTHER_GRID = nifti(head().dataobj, np.diag([2.0, 2, 2, 1]))
T2W = nifti(head(variant=1).dataobj, np.diag([4.0, 4, 4, 1]))
# Files that no check reads, with the raw images from which each may have been made.
UNCHECKED = {
    "sub-1/anat/sub-1_label-lesion_roi.nii": (head(), ["T1w"]),
    "derivatives/a/sub-1/anat/sub-1_T1w_seg.nii": (head(), ["T1w"]),
    "derivatives/a/sub-1/anat/sub-1_T2w_seg.nii": (T2W, []),
    "derivatives/a/sub-1/func/sub-1_task-a_space-MNI_bold.nii": (OTHER_GRID, ["T1w", RUN]),
    "derivatives/a/sub-1/func/sub-1_task-b_space-MNI_bold.nii": (OTHER_GRID, ["T1w"]),
    "derivatives/a/sub-1/func/sub-1_task-a_space-T1w_sbref.nii": (head(), ["T1w", RUN]),
    "derivatives/a/sub-1/anat/sub-1_space-T1w_T2w.nii": (head(), ["T1w"]),
    "derivatives/feat/sub-1/run1.feat/stats/zstat1.nii": (OTHER_GRID, ["T1w", RUN]),
    "derivatives/afni/sub-1/a.aff12.1D": ("transform", ["T1w", RUN]),
    "derivatives/print/sub-1/anat/pial.stl": ("surface", ["T1w"]),
    "derivatives/freesurfer/sub-1/surf/lh.white": ("surface", ["T1w"]),
    "derivatives/freesurfer/1/label/rh.aparc.annot": ("labels", ["T1w"]),
    "derivatives/freesurfer-1.1/2/mri/aseg.mgz": ("volume", []),
    "derivatives/masks/subj01_T1w_lesion.nii": (head(), ["T1w", RUN]),
    "derivatives/masks/2_run-1_lesion.nii": (head(), []),
    "derivatives/masks/sub-2_1_lesion.nii": (head(), []),
    "derivatives/a/sub-1/log.html": ("text", []),
    "derivatives/a/sub-10/anat/sub-10_T1w_seg.nii": (head(), []),
    "derivatives/freesurfer/sub-1/mri/aseg.mgz": ("volume", ["T1w"]),
    "sourcedata/sub-1/sub-1_T1w.nii": (head(), []),
    "sub-1/ieeg/sub-1_space-ACPC_electrodes.tsv": ("name\tx\ty\tz\n", ["T1w"]),
    "sub-1/ieeg/sub-1_space-Other_electrodes.tsv": ("name\tx\ty\tz\n", []),
    "sub-1/ieeg/sub-1_space-Other_coordsystem.json": ({"IntendedFor": path_of("T2w")}, []),
    "sub-1/nirs/sub-1_acq-a_optodes.tsv": ("name\tx\ty\tz\n", ["T1w"]),
    "sub-1/eeg/sub-1_acq-a_electrodes.tsv": ("name\tx\ty\tz\n", ["T1w"]),
    "sub-1/sub-1_acq-a_coordsystem.json": ({"IntendedFor": path_of("T1w")}, []),
    "sub-1/eeg/sub-1_electrodes.tsv": ("name\tx\ty\tz\n", []),
}


@pytest.mark.parametrize("mirrored", ["T1w", RUN])
def test_files_made_from_a_repaired_image_stay_open(make_study, tmp_path, mirrored):
    save(tmp_path / "bids/.bidsignore", "*_roi.nii\n")
    for file, (content, _) in UNCHECKED.items():
        save(tmp_path / "bids" / file, content)
    run = nifti(head(mirrored=mirrored == RUN).dataobj, np.diag([5.0, 5, 5, 1]))
    study = make_study({"T1w": head(mirrored=mirrored == "T1w"), "T2w": T2W, RUN: run})
    left = sorted(file for file, (_, parents) in UNCHECKED.items() if mirrored in parents)
    assert [remark.file for remark in study.repair().skipped] == left
    assert not study.passes_after_repair()
    flags = study.failing_flags("group", "--release")
    assert flags == [(short_name(file), "repair_unconfirmed") for file in left]
    assert study.failing_flags("participant", "--release") == flags
    reviews = save(study.out / "a.tsv", "image\tcode\tdecision\n*\trepair_unconfirmed\taccept")
    assert study.failing_flags("group", "--release", "--reviews", reviews) == []

    for file in left[1:]:
        (study.bids / file).unlink()
    save(study.bids / left[0], head(variant=9))
    assert study.failing_flags("group", "--release") == []


@pytest.mark.parametrize(
    ("image", "derivative", "is_named"),
    [
        ("anat/sub-1_FLAIR", "anat/sub-1_space-T1w_desc-lesion_FLAIR", True),
        ("anat/sub-1_FLAIR", "anat/sub-1_space-T1w_label-lesion_mask", True),
        ("anat/sub-1_FLAIR", "anat/sub-1_desc-preproc_T1w", False),
        ("func/sub-1_task-a_run-1_sbref", "func/sub-1_task-a_run-01_boldref", True),
        ("func/sub-1_task-a_run-1_sbref", "func/sub-1_task-a_run-10_boldref", False),
        ("func/sub-1_task-a_run-1_sbref", "dwi/sub-1_FA", False),
        ("fmap/sub-1_dir-PA_epi", "dwi/sub-1_dir-AP_FA", True),
        ("fmap/sub-1_dir-PA_epi", "anat/sub-1_dseg", False),
    ],
)
def test_a_file_on_a_correct_grid_is_named_if_it_fits(tmp_path, image, derivative, is_named):
    image, derivative = f"sub-1/{image}.nii", f"derivatives/a/sub-1/{derivative}.nii"
    for file, content in {path_of("T1w"): head(), image: OTHER_GRID, derivative: head()}.items():
        save(tmp_path / file, content)
    named = [remark.file for remark in find_derived(tmp_path, {image: Correction(mirror=True)})]
    assert named == [derivative] * is_named


def test_a_derivative_stays_open_until_its_content_changes(make_study, tmp_path):
    derivatives = tmp_path / "bids/derivatives"
    save(derivatives / "a/sub-1_lesion.nii", head(variant=2))
    save(derivatives / "a/sub-1_aseg.mgz", b"\0\x81binary")
    study = make_study({"T1w": head(mirrored=True)})
    study.repair()
    assert not study.passes_after_repair()
    anonymised = head(variant=2)
    anonymised.header["descrip"] = "anonymised"
    save(derivatives / "a/sub-1_lesion.nii", anonymised)
    assert len(study.failing_flags("group", "--release")) == 2
    (derivatives / "a").rename(derivatives / "b")
    assert len(study.failing_flags("group", "--release")) == 2

    (derivatives / "b").rename(derivatives / "a")
    save(derivatives / "a/sub-1_lesion.nii", nifti(anonymised.dataobj, OTHER_GRID.affine))
    save(derivatives / "a/sub-1_aseg.mgz", b"\0\x81made again")
    assert study.failing_flags("group", "--release") == []


def test_a_sidecar_that_an_unreadable_participant_may_inherit_is_kept(make_study, tmp_path):
    save(tmp_path / "bids/T1w.json", {"AnatomicalLandmarkCoordinates": {"AC": [1, 2, 3]}})
    (tmp_path / "bids/sub-2").mkdir()
    result = make_study({"T1w": head(mirrored=True)}).repair()
    assert [change.file for change in result.changes] == [
        "sub-1/anat/sub-1_T1w.json",
        path_of("T1w"),
    ]
    assert skipped(result) == {"sub-2": "folder_unreadable"}


def test_a_colour_map_is_mirrored_with_its_series(make_study):
    colours = np.zeros((8, 8, 8), [(channel, "u1") for channel in "RGB"])
    colours["G"][6, 0, 1] = 255
    colour_map = nib.Nifti1Image(colours, head().affine)
    study = make_study({"T1w": head(), "trace": head(mirrored=True), "colFA": colour_map})
    assert (skipped(study.repair()), study.written()) == ({}, ["colFA", "trace"])
    copy = nib.load(study.repaired / path_of("colFA"))
    np.testing.assert_array_equal(np.asarray(copy.dataobj), colours[::-1])


def test_an_image_without_a_result_is_listed(make_study):
    study = make_study({"T1w": head(), RUN: head(mirrored=True)})
    next(study.out.rglob("*sbref_flipqc.json")).write_text("")
    assert skipped(study.repair()) == {RUN: "stale_result"}


def test_one_failure_does_not_stop_the_other_files(make_study, monkeypatch):
    def write_image(scan, target, write_image=write.write_image):
        write_image(scan, target)
        if scan.name == path_of("T1w"):
            raise MemoryError

    monkeypatch.setattr(write, "write_image", write_image)
    study = make_study({"T1w": head(mirrored=True), RUN: head(mirrored=True)})
    assert (skipped(study.repair()), study.written()) == ({"T1w": "repair_failed"}, [RUN])


@pytest.mark.parametrize(("owner", "name"), [(write, "write_image"), (Path, "rename")])
def test_sigterm_leaves_the_folder_empty(make_study, monkeypatch, owner, name):
    study, step = make_study({"T1w": head(), RUN: head(mirrored=True)}), getattr(owner, name)

    def step_and_terminate(*arguments):
        step(*arguments)
        signal.raise_signal(signal.SIGTERM)

    monkeypatch.setattr(owner, name, step_and_terminate)
    assert flipqc("repair", study.bids, study.out, study.repaired).code == 143
    assert list(study.repaired.iterdir()) == []


@pytest.mark.skipif(sys.platform != "linux", reason="the command needs GNU cp")
@pytest.mark.parametrize(
    ("folder", "mode", "is_linked"),
    [
        ("-it's new", 0o600, False),
        ("a\nb", 0o644, False),
        ("a:b", 0o600, True),
        ("a", 0o664, False),
    ],
)
def test_the_printed_command_applies_the_repair(make_study, tmp_path, folder, mode, is_linked):
    study = make_study({"T1w": head(), RUN: head(mirrored=True)})
    (study.bids / path_of(RUN)).chmod(mode)
    if is_linked:
        (study.bids / "sub-1").symlink_to((study.bids / "sub-1").rename(tmp_path / "disk"))
    command = flipqc("repair", "bids", "out", f"./{folder}").out.splitlines()[-1]
    subprocess.run(["bash", "-c", command], check=True)
    assert (study.bids / path_of(RUN)).read_bytes() == head().to_bytes()
    assert (study.bids / path_of(RUN)).stat().st_mode & 0o777 == mode
    assert (study.bids / "sub-1").is_symlink() == is_linked
