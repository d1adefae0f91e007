"""The laterality and identity checks on real scans that the model was not trained on."""

import shutil

import nibabel as nib
import numpy as np
import pytest

from bids_flipqc.checks.laterality.compute import register_t1w_to_model
from bids_flipqc.checks.laterality.model import load_model
from bids_flipqc.image.reading import open_scan
from bids_flipqc.image.reference_volume import reference_volume
from bids_flipqc.registration.search import PreparedImage
from tests.helpers import (
    bids_flipqc,
    flipqc,
    like,
    make_dataset,
    mirrored,
    save,
    t1w,
    table,
    voxels,
)


def load_real(shared, label, suffix):
    return nib.load(next((shared / "data/real").glob(f"sub-{label}/*/*_{suffix}.nii.gz")))


def laterality_json(tmp_path, image):
    ran = flipqc("side", save(tmp_path / "T1w.nii", image), "--json")
    assert ran.code == 0
    return ran.json


def scale_world_axes(image, factors):
    """Multiply the x, y and z rows of the affine by three factors."""
    return like(image, affine=np.diag([*factors, 1]) @ image.affine)


def add_cavity(image):
    """Replace a sphere of radius 28 mm in the left hemisphere with a low intensity."""
    indices = np.moveaxis(np.indices(image.shape), 0, -1)
    positions_mm = nib.affines.apply_affine(image.affine, indices)
    data = voxels(image)
    centre_mm = positions_mm[data > data.mean()].mean(axis=0) + np.array([-35, -10, 30])
    data[np.linalg.norm(positions_mm - centre_mm, axis=-1) < 28] = 0.5 * data.mean()
    return like(image, data)


def test_mirroring_the_voxels_or_the_affine_negates_the_score(shared, tmp_path):
    image = load_real(shared, "06", "T1w")
    original = laterality_json(tmp_path, image)
    assert (original["side"], original["reason"], original["findings"]) == ("TYPICAL", None, [])
    for flipped in (mirrored(image), scale_world_axes(image, (-1, 1, 1))):
        result = laterality_json(tmp_path, flipped)
        assert result["side"] == "MIRRORED"
        assert result["findings"][0]["code"] == "anatomical_mirrored"
        assert result["score"] == -original["score"]


def test_a_reversed_anterior_posterior_axis_is_reported_and_undecided(shared, tmp_path):
    result = laterality_json(tmp_path, scale_world_axes(load_real(shared, "06", "T1w"), (1, -1, 1)))
    assert result["side"] == "UNDECIDED"
    assert [finding["code"] for finding in result["findings"]] == ["axes_misoriented"]
    assert "(y) reversed" in result["reason"]


@pytest.mark.parametrize(
    ("alter", "keyword"),
    [
        (lambda image: scale_world_axes(image, [0.8] * 3), "size"),
        (lambda image: scale_world_axes(image, [0.3] * 3), "size"),
        (add_cavity, "lesion"),
    ],
    ids=["child-sized", "animal-sized", "large cavity"],
)
def test_a_head_unlike_a_healthy_adults_is_undecided(shared, tmp_path, alter, keyword):
    result = laterality_json(tmp_path, alter(load_real(shared, "06", "T1w")))
    assert result["side"] == "UNDECIDED"
    assert keyword in result["reason"]


@pytest.mark.slow
def test_a_phantom_is_undecided(tmp_path):
    ran = flipqc("side", save(tmp_path / "T1w.nii", t1w()))
    assert ran.code == 0
    assert ran.out.startswith("UNDECIDED:")


def test_a_missing_file_exits_with_66(tmp_path):
    assert flipqc("side", tmp_path / "none.nii").code == 66


def test_the_mni_template_maps_to_its_own_coordinates(shared):
    mni = reference_volume(open_scan(next((shared / "data/template").glob("*_T1w.nii.gz"))))
    model = load_model()
    registration = register_t1w_to_model(model, PreparedImage(mni))
    points_mm = model.template.image.world_coordinates(model.template.mask)[:, ::97]
    mapped_mm = registration.scan_to_mni(points_mm)
    assert np.median(np.linalg.norm(mapped_mm - points_mm, axis=0)) < 1.5
    np.testing.assert_allclose(registration.mni_to_scan(mapped_mm), points_mm, atol=0.05)


def wrong_person_findings(out):
    return [row for row in table(out / "group_findings.tsv") if row["code"] == "wrong_person"]


def test_a_mirrored_run_of_another_subject_is_traced_to_that_subject(shared, tmp_path):
    run_of_a = load_real(shared, "06", "bold")
    misfiled = "sub-b/func/sub-b_task-a_sbref.nii.gz"
    files = {
        "sub-a/anat/sub-a_T1w.nii.gz": load_real(shared, "06", "T1w"),
        "sub-b/anat/sub-b_T1w.nii.gz": mirrored(load_real(shared, "11", "T1w")),
        misfiled: mirrored(like(run_of_a, voxels(run_of_a).mean(axis=3))),
    }
    bids, out = make_dataset(tmp_path / "bids", files), tmp_path / "out"
    assert bids_flipqc(bids, out, "participant", "group", "--strict", "--nprocs", 1).code == 3
    [finding] = wrong_person_findings(out)
    assert (finding["image"], finding["severity"]) == (misfiled, "error")
    assert "sub-a_T1w" in finding["message"]
    assert [row["side"] for row in table(out / "group_laterality.tsv")] == ["TYPICAL", "MIRRORED"]
    statuses = [row["status"] for row in table(out / "group_images.tsv")]
    assert statuses == ["verified", "flagged", "flagged"]
    assert "confirmed for 1 of 2 participants" in (out / "group.html").read_text("utf-8")
    assert len(list(out.rglob("*_fingerprint.npy"))) == 3

    # What was confirmed holds without the images. The fingerprints alone only suggest it.
    shutil.rmtree(bids / "sub-a")
    shutil.rmtree(bids / "sub-b")
    bids_flipqc(bids, out, "group")
    assert [each["severity"] for each in wrong_person_findings(out)] == ["error"]
    (out / "group_evidence.json").unlink()
    bids_flipqc(bids, out, "group")
    [finding] = wrong_person_findings(out)
    assert finding["severity"] == "warning"
    assert "unconfirmed" in finding["message"]


def test_no_fingerprints_removes_the_stored_fingerprints(shared, tmp_path):
    files = {"sub-a/anat/sub-a_T1w.nii.gz": load_real(shared, "07", "T1w")}
    bids, out = make_dataset(tmp_path / "bids", files), tmp_path / "out"
    assert bids_flipqc(bids, out, "participant", "--release").code == 0
    assert len(list(out.rglob("*_fingerprint.npy"))) == 1
    assert bids_flipqc(bids, out, "participant", "--release", "--no-fingerprints").code == 0
    assert list(out.rglob("*_fingerprint.npy")) == []
