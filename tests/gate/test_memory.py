"""Evidence lasts until its inputs change, and evidence against an image always counts."""

import gzip
import hashlib
import json
import shutil

import nibabel as nib
import numpy as np
import pytest

from bids_flipqc import LateralityResult, repair_dataset
from bids_flipqc.bids import names
from bids_flipqc.checks.base import StepResult
from bids_flipqc.checks.laterality import step as laterality_step
from bids_flipqc.checks.laterality.compute import LateralityOutcome
from bids_flipqc.checks.laterality.population import restrict_to_validated
from bids_flipqc.checks.orientation.result import OrientationResult
from bids_flipqc.checks.orientation.step import OrientationCheck
from bids_flipqc.findings import explain
from tests.gate import simulation
from tests.gate.simulation import Study, head, path_of
from tests.helpers import flipqc, save, table

RUN = "task-a_sbref"
MIRRORED = {"T1w": head(mirrored=True), RUN: head(mirrored=True, variant=1)}
RELEASE = ("participant", "group", "--release")
POINTER = "version https://git-lfs.github.com/spec/v1\noid sha256:{}\nsize 1\n"


@pytest.fixture(autouse=True)
def simulate(monkeypatch):
    simulation.install(monkeypatch, digests=True)
    simulation.decide_laterality(monkeypatch)
    of_an_adult = laterality_step.check_loaded_laterality

    def check(t1w, who):
        outcome, findings = of_an_adult(t1w, who)
        result = restrict_to_validated(outcome.result, who)
        return LateralityOutcome(result), findings if result == outcome.result else ()

    monkeypatch.setattr(laterality_step, "check_loaded_laterality", check)


def repair(study, reviews=None):
    shutil.rmtree(study.out / "../fixed", ignore_errors=True)
    return repair_dataset(study.bids, study.out, study.out.parent / "fixed", reviews=reviews)


def declare(study, text):
    save(study.bids / "participants.tsv", f"participant_id\t{text}\n")


def unfetch(path):
    key = f"SHA256E-s1--{hashlib.sha256(path.read_bytes()).hexdigest()}"
    path.unlink()
    path.symlink_to(f".git/annex/objects/{key}")


def summary_of(study):
    return json.loads((study.out / "group_summary.json").read_text())


@pytest.mark.parametrize(
    "declared",
    ["age\nsub-1\t17", "AgeInYears\n1\t9", "interview_age\n1\t120", "age\nsub-1\tthirty"],
)
def test_a_childs_or_unreadable_age_leaves_a_negative_score_open_and_unrepaired(tmp_path, declared):
    study = Study(tmp_path, MIRRORED)
    declare(study, declared)
    assert study.failing_flags(*RELEASE) == [("T1w", "laterality_doubtful")]
    assert set(study.column("laterality_basis").values()) == {"n/a"}
    assert repair(study).changes == []


@pytest.mark.parametrize(("age", "laterality"), [(30, "pass"), (9, "unknown")])
def test_a_dropped_table_has_not_changed(tmp_path, age, laterality):
    study = Study(tmp_path, {"T1w": head(), RUN: head(variant=1)})
    declare(study, f"age\nsub-1\t{age}")
    assert study.failing_flags(*RELEASE) == []
    unfetch(study.bids / "participants.tsv")
    for levels in (("group", "--release"), RELEASE):
        assert study.failing_flags(*levels) == []
        assert study.column("laterality")["T1w"] == laterality


@pytest.mark.parametrize("before", [None, 30])
def test_a_table_that_was_changed_and_then_dropped_is_no_adults(tmp_path, before):
    study = Study(tmp_path, MIRRORED)
    if before:
        declare(study, f"age\nsub-1\t{before}")
    assert ("T1w", "anatomical_mirrored") in study.failing_flags(*RELEASE)
    declare(study, "age\nsub-1\t9")
    unfetch(study.bids / "participants.tsv")
    assert ("T1w", "stale_result") in study.failing_flags("group", "--release")
    assert repair(study).changes == []
    assert study.failing_flags(*RELEASE) == [("T1w", "laterality_doubtful")]


def test_a_dropped_table_does_not_hide_a_child_in_one_at_hand(tmp_path):
    study = Study(tmp_path, {"T1w": head()})
    sessions = save(study.bids / "sub-1/sub-1_sessions.tsv", "session_id\nses-a\n")
    assert study.failing_flags(*RELEASE) == []
    unfetch(sessions)
    declare(study, "age\nsub-1\t30")
    assert study.failing_flags("group", "--release") == []
    declare(study, "age\nsub-1\t9")
    assert ("T1w", "stale_result") in study.failing_flags("group", "--release")


def test_editing_another_participants_row_makes_nothing_stale(tmp_path):
    study = Study(tmp_path, {"T1w": head()})
    declare(study, "age\nsub-1\t30")
    assert study.failing_flags(*RELEASE) == []
    declare(study, "age\nsub-1\t30\nsub-2\t9")
    assert study.failing_flags("group", "--release") == []
    assert study.failing_flags(*RELEASE) == []
    unfetch(study.bids / "participants.tsv")
    assert study.failing_flags(*RELEASE) == []
    assert study.column("laterality")["T1w"] == "pass"


def test_a_result_that_records_no_tables_outlasts_a_dropped_one(tmp_path):
    study = Study(tmp_path, {"T1w": head()})
    declare(study, "age\nsub-1\t30")
    assert study.failing_flags(*RELEASE) == []
    [path] = study.out.rglob(f"*{names.RECORD_ENDING}")
    content = json.loads(path.read_text())
    del content["tables"]
    save(path, content)
    unfetch(study.bids / "participants.tsv")
    for levels in (("group", "--release"), RELEASE):
        assert study.failing_flags(*levels) == []
        assert study.column("laterality")["T1w"] == "pass"


def test_an_age_that_was_never_fetched_is_no_adults(tmp_path):
    study = Study(tmp_path, MIRRORED)
    declare(study, "age\nsub-1\t30")
    unfetch(study.bids / "participants.tsv")
    assert study.failing_flags(*RELEASE) == [("T1w", "laterality_doubtful")]
    assert repair(study).changes == []


def test_children_are_pooled_apart_from_adults(tmp_path, monkeypatch):
    def check(t1w, who):
        score = -0.3 if who.age.years < 18 else 1.0
        result = LateralityResult(side="TYPICAL", score=score)
        return LateralityOutcome(restrict_to_validated(result, who)), ()

    monkeypatch.setattr(laterality_step, "check_loaded_laterality", check)
    study = Study(tmp_path)
    for n in range(12):
        save(study.bids / path_of("T1w", n), head(variant=n))
    declare(study, "age\n" + "\n".join(f"{n}\t{9 if n < 8 else 40}" for n in range(12)))
    study.run("participant", "group")
    summary = summary_of(study)
    assert [each["mean"] for each in summary["laterality"]] == [1]
    assert [each["people"] for each in summary["laterality_children"]] == [8]
    assert "dataset_mirrored:children" in [flag["review_code"] for flag in summary["flags"]]


@pytest.mark.parametrize("lapse", ["a run without the reviews", "a changed file", "compression"])
def test_a_lapsed_acceptance_reopens_the_flag_and_blocks_repair(tmp_path, lapse):
    study = Study(tmp_path, MIRRORED)
    reviews = study.reviews(("T1w", "anatomical_mirrored", study.checksum("T1w")))
    assert study.failing_flags(*RELEASE, *reviews) == []
    if lapse == "a changed file":
        study.put("T1w", head(mirrored=True, variant=2))
    elif lapse == "compression":
        path = study.bids / path_of("T1w")
        path.with_suffix(".nii.gz").write_bytes(gzip.compress(path.read_bytes()))
        path.unlink()
    for _ in range(2):
        assert [code for _, code in study.failing_flags(*RELEASE)] == ["anatomical_mirrored"]
    result = repair(study)
    assert (result.changes, result.skipped[0].reason_code) == ([], "acceptance_lapsed")

    rejection = save(tmp_path / "no.tsv", "image\tcode\tdecision\n*\tanatomical_mirrored\treject")
    assert len(repair(study, rejection).changes) == 2
    study.run("group", "--reviews", rejection)
    study.run("group")
    assert len(repair(study).changes) == 2


@pytest.mark.parametrize("case", ["renamed", "participant level", "blanket rejection", "age"])
def test_no_detour_loses_an_acceptance(tmp_path, case):
    study, code, levels = Study(tmp_path, MIRRORED), "anatomical_mirrored", RELEASE
    if case == "age":
        code = "laterality_doubtful"
        declare(study, "age\nsub-1\tthirty")
    elif case == "participant level":
        levels = "participant", "--release"
    reviews = study.reviews(("T1w", code, study.checksum("T1w")))
    if case == "blanket rejection":
        save(reviews[1], reviews[1].read_text() + f"\n*\t{code}\treject\tn/a")
    assert study.failing_flags(*levels, *reviews) == []

    if case == "renamed":
        (study.bids / path_of("T1w")).rename(study.bids / path_of("run-1_T1w"))
    elif case == "blanket rejection":
        study.put("T1w", head(mirrored=True, variant=2))
    elif case == "age":
        declare(study, "age\nsub-1\t30")
    study.run(*levels, *(reviews if case == "blanket rejection" else ()))
    result = repair(study)
    assert (result.changes, result.skipped[0].reason_code) == ([], "acceptance_lapsed")


def test_no_image_is_mirrored_on_a_laterality_that_fails_its_second_check(tmp_path, monkeypatch):
    study = Study(tmp_path, MIRRORED)
    study.run("participant")
    undecided = LateralityOutcome(LateralityResult(side="UNDECIDED")), ()
    monkeypatch.setattr(laterality_step, "check_loaded_laterality", lambda *_: undecided)
    result = repair(study)
    assert result.changes == []
    assert [each.reason_code for each in result.skipped] == ["laterality_check_failed"] * 2


def test_a_damaged_record_of_the_evidence_is_a_gap_and_is_not_replaced(tmp_path):
    study = Study(tmp_path, MIRRORED)
    study.run("participant", "group")
    path = save(study.out / "group_evidence.json", '{"format_version": 1, "mirrored": 3}')
    assert ("dataset", "result_unreadable") in study.failing_flags("group", "--strict")
    assert "3" in path.read_text()
    ran = flipqc("repair", study.bids, study.out, tmp_path / "fixed")
    assert ran.code != 0
    assert "group_evidence.json" in ran.err


def test_an_image_found_mirrored_stays_open_when_its_t1w_is_removed(tmp_path):
    study = Study(tmp_path, MIRRORED | {"T2w": head(mirrored=True, variant=2)})
    study.run("participant", "group")
    (study.bids / path_of("T1w")).unlink()
    assert study.failing_flags("participant", "--release") == [("T2w", "laterality_doubtful")]
    for name in ("T2w", RUN):
        (study.bids / path_of(name)).rename(study.bids / path_of(f"acq-b_{name}"))
    assert study.failing_flags(*RELEASE) == [("acq-b_T2w", "laterality_doubtful")]


def test_a_copy_stays_an_error_without_the_voxels_and_at_the_participant_level(tmp_path):
    study = Study(tmp_path)
    data = np.stack([np.asarray(head(variant=n).dataobj) for n in range(5)], axis=-1)
    paths = [study.bids / path_of(RUN, label) for label in "12"]
    for path, description in zip(paths, "ab", strict=True):
        series = nib.Nifti1Image(data, head().affine)
        series.header["descrip"] = description
        save(path, series)
    copies = [(RUN, "copied_image")] * 2
    assert study.failing_flags("participant", "group", "--strict") == copies
    assert study.failing_flags("participant", "--strict") == copies
    for row in table(study.out / "group_images.tsv"):
        save(study.bids / row["image"], POINTER.format(row["checksum"]))
    assert study.failing_flags("group", "--strict") == copies


def test_the_person_column_is_matched_as_the_age_is_and_outlasts_its_table(tmp_path):
    study = Study(tmp_path)
    for label in ("01", "02"):
        save(study.bids / path_of("T1w", label), head())
    assert len(study.failing_flags("participant", "group", "--strict")) == 2
    declare(study, "person\n1\tA\n2\tA")
    assert study.failing_flags("group", "--strict") == []
    assert study.failing_flags("participant", "--strict") == []
    unfetch(study.bids / "participants.tsv")
    assert study.failing_flags("group", "--strict") == []


@pytest.mark.parametrize("level", ["participant", "group"])
def test_what_a_repair_left_open_survives_compression(tmp_path, level):
    study = Study(tmp_path, dict.fromkeys(("T1w", "label-lesion_mask"), head(mirrored=True)))
    study.run("participant")
    repair(study)
    shutil.copytree(tmp_path / "fixed", study.bids, dirs_exist_ok=True)
    path = study.bids / path_of("label-lesion_mask")
    path.with_suffix(".nii.gz").write_bytes(gzip.compress(path.read_bytes()))
    path.unlink()
    study.run("participant")
    codes = [code for _, code in study.failing_flags(level, "--fail-on", "warning")]
    assert "repair_unconfirmed" in codes


def test_a_repair_gives_its_basis_and_warns_of_anatomy_alone(tmp_path):
    study = Study(tmp_path, MIRRORED)
    study.run("participant", "group")
    assert set(study.column("laterality_basis").values()) == {"anatomy"}
    result = repair(study)
    assert [row["basis"] for row in table(result.log)] == ["anatomy"] * 2
    [note] = result.notes
    assert note.explanation.values["max_error_percent"] == pytest.approx(3.68, abs=0.01)

    study.put(RUN, head())
    study.run("participant")
    assert repair(study).notes == []


def test_a_flip_counts_against_the_mirrored_image(tmp_path):
    images = {"T1w": head(mirrored=True), "T2w": head(variant=1), RUN: head(variant=2)}
    study = Study(tmp_path, images)
    study.run("participant", "group")
    tallies = summary_of(study)["tallies"]["kind"]
    assert {kind: each["DO_FLIP"] for kind, each in tallies.items()} == {
        "T1w": 1,
        "T2w": 0,
        "sbref": 0,
    }
    assert study.column("status") == {"T1w": "flagged", "T2w": "verified", RUN: "verified"}
    assert study.column("verdict") == {"T1w": "n/a", "T2w": "DO_FLIP", RUN: "DO_FLIP"}


def test_masks_colour_maps_and_other_formats_are_never_passed_or_unseen(tmp_path):
    study = Study(tmp_path, {"T1w": head(), "label-lesion_mask": head(variant=1)})
    colours = np.zeros((8, 8, 8), [(channel, "u1") for channel in "RGB"])
    study.put("colFA", nib.Nifti1Image(colours, head().affine))
    others = ("FLAIR.img", "PDw.ome.zarr", "T1map.nhdr", "T2map.vmr", "T2w.mgz")
    for name in (*others, "FLAIR.hdr", "T1map.raw"):
        save(study.bids / f"sub-1/anat/sub-1_{name}".replace(".zarr", ".zarr/0/0"), "content")
    for file in ("micr/sub-1_sample-a_SPIM.ome.zarr/0/0", "eeg/sub-1_task-a_eeg.rec"):
        save(study.bids / "sub-1" / file, "content")
    unchecked = [(name, "format_unchecked") for name in others]
    assert study.failing_flags(*RELEASE) == unchecked
    assert study.failing_flags("participant", "--release") == unchecked
    lateralities = study.column("laterality")
    assert (lateralities.pop("T1w"), list(lateralities.values())) == ("pass", ["unknown"] * 7)


@pytest.mark.parametrize("code", ["UNCONFIRMED", "DO_FLIP"])
@pytest.mark.parametrize("gate", [(), ("group",), ("group", "--fail-on", "unconfirmed")])
def test_an_answer_that_is_not_used_gets_one_warning(tmp_path, code, gate):
    study = Study(tmp_path, {"T2w": head(), RUN: head(variant=1)})
    text = f"image\tcode\tdecision\tanswer\n{path_of(RUN)}\t{code}\treject\timage"
    ran = study.run("participant", *gate, "--reviews", save(tmp_path / "r.tsv", text))
    assert ran.err.count("the answer 'image' is not used") == 1


@pytest.mark.parametrize(("degrees", "n_repaired"), [(5, 2), (50, 0)])
def test_no_voxel_axis_is_reversed_in_a_turned_head(tmp_path, monkeypatch, degrees, n_repaired):
    why = explain("oblique_head", "It is rotated.", left_right_degrees=degrees)
    step = StepResult(OrientationResult.explained("UNKNOWN", why))
    monkeypatch.setattr(OrientationCheck, "run", lambda *_: step)
    study = Study(tmp_path, MIRRORED)
    study.run("participant")
    result = repair(study)
    assert len(result.changes) == n_repaired
    assert [each.reason_code for each in result.skipped] == ([] if n_repaired else ["head_turned"])
