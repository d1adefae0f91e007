"""The real DICOM check in the gate and the repair, beside simulated checks."""

import hashlib
import json
import shutil
from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest

from bids_flipqc import repair_dataset
from bids_flipqc.bids.names import UNCONFIRMED_PREFIX
from bids_flipqc.catalogue import Code
from bids_flipqc.checks.base import StepResult
from bids_flipqc.checks.laterality.step import LATERALITY
from bids_flipqc.checks.orientation.result import OrientationResult
from bids_flipqc.checks.orientation.step import ORIENTATION
from bids_flipqc.evidence import axes
from bids_flipqc.evidence.claims import Basis, Claim
from bids_flipqc.findings import explain, make_finding
from bids_flipqc.testing.demo import nifti
from bids_flipqc.testing.dicom import write_series
from tests.checks.dicom import series
from tests.gate import simulation
from tests.helpers import save, table, tree

AFFINE = nib.affines.from_matvec(np.diag([3.0, 3, 3]), [-20, -7, 4])
HALF_TURN = np.diag([-1, -1, 1, 1])
WHY = explain("simulated", "It is simulated.")
PRIVATE = {"PatientName": "Doe^Jane", "PatientID": "ID7734", "StudyDate": "19870623"}


def head(seed=0, mirrored=False, affine=AFFINE):
    """Return the head of `simulation`, with noise by which its DICOMs can be recognised."""
    noise = np.random.default_rng(seed).integers(0, 90, (8, 8, 8), np.int16)
    data = np.asarray(simulation.head().dataobj) + noise
    return nifti(data[::-1] if mirrored else data, affine)


class Study(simulation.Study):
    def scan(self, image, **elements):
        files = series.classic(np.asarray(image.dataobj), image.affine, **PRIVATE | elements)
        write_series(self.dicoms / f"Jane_Doe_{files[0].SeriesInstanceUID}", files)
        return files[0]

    @property
    def dicoms(self):
        return self.bids.with_name("hospital_export")

    def check(self, *arguments):
        words = ("participant", "group", "--release", "--dicom-dir", self.dicoms)
        return self.failing_flags(*words, *arguments)

    def repair(self):
        result = repair_dataset(self.bids, self.out, self.bids.with_name("repaired"))
        if result.changes:
            shutil.copytree(self.bids.with_name("repaired"), self.bids, dirs_exist_ok=True)
        return [(simulation.short_name(each.file), each.action) for each in result.changes]

    def load(self, name):
        return nib.load(self.bids / simulation.path_of(name))


@pytest.fixture
def study(tmp_path, monkeypatch):
    simulation.install(monkeypatch)
    return Study(tmp_path)


def template_finds(monkeypatch, rotation=None):
    step = StepResult(OrientationResult.explained("CORRECT", WHY))
    if rotation is not None:
        result = replace(step.result, verdict="MISORIENTED", rotation=rotation[:3, :3].tolist())
        step = StepResult(result, (make_finding(Code.AXES_MISORIENTED, WHY),))
    monkeypatch.setattr(type(ORIENTATION), "run", lambda *_: step)


def test_a_match_verifies_a_lone_image_and_holds_until_the_image_changes(study):
    name = "task-a_sbref"
    study.put(name, head())
    study.scan(head())
    assert study.failing_flags("participant", "group", "--release") == [(name, "NOT_CHECKED")]
    assert study.check() == []
    assert study.column("laterality") == study.column("orientation") == {name: "pass"}

    shutil.rmtree(study.dicoms)
    assert study.failing_flags("group", "--release") == []
    assert study.failing_flags("participant", "group", "--release", "--force") == []
    assert "data:image/webp" in (study.out / "sub-1.html").read_text().split("Source DICOMs")[1]
    study.scan(head(seed=5))
    assert study.check() == []

    study.put(name, head(mirrored=True))
    assert study.failing_flags("participant", "group", "--release") == [(name, "NOT_CHECKED")]
    assert not (study.out / "group_dicom.tsv").exists()


def test_a_match_reaches_linked_images_and_the_rest_is_counted(study):
    study.put("T2w", head(0))
    study.put("task-a_sbref", head(1))
    study.scan(head(1))
    assert study.check("--fail-on", "unconfirmed") == []
    assert study.column("verdict", "dicom") == {"T2w": "NOT_FOUND", "task-a_sbref": "MATCH"}
    assert set(study.column("laterality_basis").values()) == {"dicom"}
    summary = json.loads((study.out / "group_summary.json").read_text())
    assert summary["dicom"]["verdicts"] == {
        "MATCH": 1,
        "MISMATCH": 0,
        "INCONCLUSIVE": 0,
        "NOT_FOUND": 1,
    }
    assert (
        "1 participant, 1 from DICOM. Against the DICOMs: 1 image not found." in summary["answer"]
    )


@pytest.mark.parametrize(
    ("faulty", "code", "action"),
    [
        (head(mirrored=True), "dicom_mirrored", "mirror"),
        (head(affine=np.diag([-1, 1, 1, 1]) @ AFFINE), "dicom_mirrored", "reorient"),
        (head(affine=np.diag([1, -1, 1, 1]) @ AFFINE), "dicom_misoriented", "reorient"),
        (nifti(head().dataobj.transpose(1, 0, 2), AFFINE), "dicom_misoriented", "reorient"),
        (nib.Nifti1Image(head().dataobj, None), "orientation_missing", "reorient"),
    ],
)
def test_a_repair_restores_the_scanners_coordinates(study, faulty, code, action):
    study.put("T2w", faulty)
    study.scan(head())
    assert ("T2w", code) in study.check()
    assert len(list(study.out.rglob(f"*_key-{code}.*"))) == code.startswith("dicom")
    shutil.move(study.dicoms, study.dicoms.with_name("away"))
    assert study.repair() == [("T2w", action)]
    repaired = nib.as_closest_canonical(study.load("T2w"))
    assert np.array_equal(repaired.dataobj, head().dataobj)
    assert np.allclose(repaired.affine, AFFINE, atol=1e-4)

    shutil.move(study.dicoms.with_name("away"), study.dicoms)
    assert study.check() == []
    assert not list(study.out.rglob("*_key-dicom*"))


@pytest.mark.parametrize("faulty", [HALF_TURN, np.diag([-1, 1, 1, 1])[[0, 2, 1, 3]]])
def test_a_rotation_that_no_template_supports_is_repaired_only_on_an_answer(study, faulty):
    study.put("T2w", head(affine=faulty @ AFFINE))
    study.scan(head())
    assert study.check() == [("T2w", "dicom_misoriented")]
    result = repair_dataset(study.bids, study.out, study.bids.with_name("untouched"))
    assert not result.changes
    assert study.check(*study.reviews(("T2w", "dicom_misoriented"))) == []
    assert study.column("laterality") == {"T2w": "pass"}
    assert study.repair() == []

    row = f"{simulation.path_of('T2w')}\tdicom_misoriented\treject\tRAS"
    reviews = save(study.bids.with_name("answer.tsv"), f"image\tcode\tdecision\tanswer\n{row}")
    assert study.check("--reviews", reviews) == [("T2w", "dicom_misoriented")]
    shutil.rmtree(study.bids.with_name("repaired"), ignore_errors=True)
    assert study.repair() == [("T2w", "reorient")]
    assert nib.aff2axcodes(study.load("T2w").affine) == tuple("RAS")


def test_a_rotation_that_the_template_supports_needs_no_answer(study, monkeypatch):
    study.put("T2w", head(affine=HALF_TURN @ AFFINE))
    study.scan(head())
    template_finds(monkeypatch, HALF_TURN)
    assert ("T2w", "dicom_misoriented") in study.check()
    assert study.repair() == [("T2w", "reorient")]
    assert np.allclose(study.load("T2w").affine, AFFINE)


@pytest.mark.parametrize(("axis", "action"), [(0, "mirror"), (1, "reorient")])
def test_a_repair_keeps_enlarged_voxels(study, axis, action):
    enlarged = np.diag([10, 10, 10, 1]) @ AFFINE
    study.put("T2w", nifti(np.flip(head().dataobj, axis), enlarged))
    study.scan(head())
    study.check()
    assert study.repair() == [("T2w", action)]
    assert np.allclose(nib.as_closest_canonical(study.load("T2w")).affine, enlarged)


def test_a_verdict_outlasts_a_doubtful_series_but_not_its_folder(study):
    study.put("T2w", head(mirrored=True))
    study.scan(head())
    study.check()
    shutil.rmtree(study.dicoms)
    study.scan(head(mirrored=True), ImageType=["DERIVED", "SECONDARY"])
    assert study.check() == [("T2w", "dicom_mirrored")]
    shutil.rmtree(study.out / "sub-1")
    study.check()
    assert study.column("verdict", "dicom") == {"T2w": "INCONCLUSIVE"}
    assert "--dicom-dir is not used" in study.run("group", "--dicom-dir", study.dicoms).err


def test_an_accepted_mismatch_passes_and_is_not_repaired(study):
    study.put("T2w", head(mirrored=True))
    study.scan(head())
    assert study.check(*study.reviews(("T2w", "dicom_mirrored"))) == []
    assert study.repair() == []


def test_a_phase_image_is_judged_by_its_own_dicoms(study):
    study.put("part-mag_T2w", head(0))
    study.put("part-phase_T2w", head(1, mirrored=True))
    study.scan(head(0))
    study.scan(head(1))
    assert ("part-phase_T2w", "dicom_mirrored") in study.check()
    assert study.column("laterality") == {"part-mag_T2w": "pass", "part-phase_T2w": "fail"}
    assert study.repair() == [("part-phase_T2w", "mirror")]


@pytest.mark.parametrize("scanned", [0, 1])
def test_the_dicoms_outrank_reversed_asymmetry(study, monkeypatch, scanned):
    simulation.decide_laterality(monkeypatch)
    study.put("T1w", head(0, mirrored=True))
    study.put("T2w", head(1, mirrored=True))
    study.scan(head(scanned, mirrored=True))
    assert study.check() == []
    assert study.check("--fail-on", "warning") == [("T1w", "dicom_conflict")]
    assert study.repair() == []


def test_dicoms_made_from_the_image_leave_the_anatomy_to_decide(study, monkeypatch):
    simulation.decide_laterality(monkeypatch)
    study.put("T1w", head(mirrored=True))
    study.scan(head(mirrored=True), ImageType=["DERIVED", "SECONDARY"])
    assert study.check() == [("T1w", "anatomical_mirrored")]
    assert study.repair() == [("T1w", "mirror")]


def test_a_wrong_patient_position_is_repaired_by_a_rotation_and_stays_so(study, monkeypatch):
    study.put("T2w", head(affine=HALF_TURN @ AFFINE))
    study.scan(study.load("T2w"))
    template_finds(monkeypatch, HALF_TURN)
    assert study.check() == [("T2w", "axes_misoriented")]
    assert (study.column("verdict", "dicom"), study.column("orientation")) == (
        {"T2w": "MATCH"},
        {"T2w": "fail"},
    )
    assert study.repair() == [("T2w", "reorient")]
    assert np.allclose(study.load("T2w").affine, AFFINE)

    template_finds(monkeypatch)
    assert study.check() == []
    assert study.check("--fail-on", "warning") == [("T2w", "dicom_misoriented")]
    shutil.rmtree(study.bids.with_name("repaired"))
    assert study.repair() == []


def test_a_reflection_that_the_template_contradicts_is_an_error_but_is_left(study, monkeypatch):
    study.put("T2w", head())
    study.scan(head(affine=np.diag([1, -1, 1, 1]) @ AFFINE))
    template_finds(monkeypatch)
    assert study.check() == [("T2w", "dicom_misoriented")]
    assert "intended" not in (study.out / "group.html").read_text()
    assert study.repair() == []


def test_the_dicoms_settle_a_table_with_too_few_directions(study):
    elements = {"gradients": series.GRADIENTS, "Manufacturer": "Philips"}
    files = series.enhanced(series.volumes(4), series.affine_of(), **elements)
    [image] = series.convert(study.dicoms, files)
    true_table, stem = np.loadtxt(image.with_suffix(".bvec")), study.bids / "sub-1/dwi/sub-1_dwi"
    data = np.asarray(nib.load(image).dataobj) // np.array([1, 2, 2, 2], np.int16)
    save(stem.with_suffix(".nii"), nifti(data, nib.load(image).affine))
    shutil.copy(image.with_suffix(".bval"), stem.with_suffix(".bval"))
    np.savetxt(stem.with_suffix(".bvec"), true_table * [[1], [-1], [1]])
    assert study.check() == [("dwi", "bvec_flipped")]
    bval = stem.with_suffix(".bval")
    bval.write_text(bval.read_text() + "\n")
    assert study.failing_flags("participant", "group", "--release") == [("dwi", "bvec_flipped")]
    assert study.repair() == [("dwi.bvec", "change_bvec")]
    assert np.allclose(np.loadtxt(stem.with_suffix(".bvec")), true_table)

    # The comparison was of another table, whereas that of the image still holds.
    assert study.failing_flags("participant", "group", "--release") == []
    assert study.column("gradients") == {"dwi": "unknown"}
    checksum = hashlib.sha256(stem.with_suffix(".nii").read_bytes()).hexdigest()
    row = f"sub-1/dwi/sub-1_dwi.nii\t{checksum}\tbvec_unchecked\tIts table is unchecked."
    note = study.bids / f"{UNCONFIRMED_PREFIX}.tsv"
    save(note, f"image\tsha256\treason_code\tmessage\n{row}")
    assert study.failing_flags("group", "--release") == [("dwi", "repair_unconfirmed")]
    assert study.check() == []
    assert study.column("gradients") == {"dwi": "pass"}


@pytest.mark.parametrize(
    ("plane", "voxel_axis", "world_axis", "rows"),
    [
        ("sagittal", 2, None, [0, 1, 2]),
        ("axial", 0, None, [1, 0, 2]),
        ("axial", 1, None, [0, 1, 2]),
        ("coronal", None, 0, [2, 1, 0]),
    ],
)
def test_one_repair_corrects_an_image_and_its_table(study, plane, voxel_axis, world_axis, rows):
    elements = {"gradients": series.GRADIENTS, "Manufacturer": "Philips"}
    files = series.enhanced(series.volumes(4), series.affine_of(plane), **elements)
    [path] = series.convert(study.dicoms, files)
    image, stem = nib.load(path), study.bids / "sub-1/dwi/sub-1_dwi"
    data = np.asarray(image.dataobj) // np.array([1, 2, 2, 2], np.int16)
    reflection = np.diag([-1 if axis == world_axis else 1 for axis in range(4)])
    data = data if voxel_axis is None else np.flip(data, voxel_axis)
    save(stem.with_suffix(".nii"), nifti(data, reflection @ image.affine))
    shutil.copy(path.with_suffix(".bval"), stem.with_suffix(".bval"))
    np.savetxt(stem.with_suffix(".bvec"), np.loadtxt(path.with_suffix(".bvec"))[rows])
    assert len(study.check()) == 1
    study.repair()
    assert study.check() == []
    assert study.column("gradients", "dicom") == {"dwi": "MATCH"}


def test_a_rotated_image_has_no_doubtful_laterality(study, monkeypatch):
    study.put("T2w", head(affine=HALF_TURN @ AFFINE))
    study.scan(head())
    weak = Claim(simulation.path_of("T2w"), axes.MIRRORED, Basis.ANATOMY, WHY, decisive=False)
    monkeypatch.setattr(type(LATERALITY), "evidence", lambda *_: [weak])
    assert study.check() == [("T2w", "dicom_misoriented")]


@pytest.mark.parametrize("work", ["work", "out/work"])
def test_nothing_that_identifies_reaches_the_output(study, tmp_path, work):
    study.put("T2w", head(mirrored=True))
    file = study.scan(head())
    save(study.dicoms / "Jane_Doe.dcm", bytes(128) + b"DICM")
    before = tree(study.dicoms)
    assert study.check("--work-dir", tmp_path / work) == [("T2w", "dicom_mirrored")]
    secrets = ["Jane", "ID7734", "19870623", "hospital_export", file.SeriesInstanceUID[-20:]]
    written = tree(study.out)
    assert [(n, s) for n in written for s in secrets if s.encode() in written[n]] == []
    assert len(list(tmp_path.glob("work/*.msgpack"))) == (work == "work")
    assert tree(study.dicoms) == before


def test_sourcedata_gets_a_hint_until_it_is_used(study):
    study.put("T2w", head())
    study.scan(head())
    shutil.copytree(study.dicoms, study.bids / "sourcedata")
    assert "--dicom-dir" in study.run("participant", "group").err
    study.check()
    assert "dicom_skipped" not in {row["code"] for row in table(study.out / "group_findings.tsv")}
    ran = study.run("participant", "--dicom-dir", study.dicoms / "absent")
    assert (ran.code, "absent" in ran.err) == (66, True)
