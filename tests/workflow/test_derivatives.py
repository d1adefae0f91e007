"""Derivatives are checked against the raw images, and are evidence for nothing else."""

import shutil

import nibabel as nib
import numpy as np

from bids_flipqc import repair_dataset
from bids_flipqc.bids.names import owner_of_derivative
from bids_flipqc.testing.demo import with_lesion
from tests.helpers import (
    T1W,
    bids_flipqc,
    flipqc,
    like,
    make_dataset,
    mirrored,
    save,
    subject_t1w,
    table,
    voxels,
)

MASK = "derivatives/labels/sub-01/anat/sub-01_label-lesion_mask.nii.gz"
PREPROC = "derivatives/prep/sub-01/anat/sub-01_space-MNI_desc-preproc_T1w.nii.gz"
PREPROC_MASK = "derivatives/prep/sub-01/anat/sub-01_space-MNI_label-lesion_mask.nii.gz"
STATISTIC = "derivatives/prep/sub-01/func/sub-01_stat-z_statmap.nii.gz"
NORM = "../freesurfer/sub-01/mri/norm.mgz"


def run(tmp_path, *words):
    out = tmp_path / "out"
    ran = bids_flipqc(tmp_path / "bids", out, "participant", "group", *words)
    return ran, {row["image"]: row for row in table(out / "group_images.tsv")}


def test_a_mirrored_mask_is_counted_then_found_then_repaired(tmp_path):
    image, mask = with_lesion(subject_t1w())
    bids = make_dataset(tmp_path / "bids", {T1W: image, MASK: mirrored(mask)})
    ran, rows = run(tmp_path, "--release")
    assert (ran.code, list(rows)) == (0, [T1W])
    assert "1 image in derivatives not checked" in " ".join((ran.out + ran.err).split())

    ran, rows = run(tmp_path, "--release", "--derivatives", bids / "derivatives")
    assert (ran.code, rows[MASK]["verdict"], rows[MASK]["laterality"]) == (3, "DO_FLIP", "fail")
    assert (rows[T1W]["status"], rows[MASK]["participant_id"]) == ("verified", "sub-01")
    assert f'id="{MASK}"' in (tmp_path / "out/sub-01.html").read_text()

    flipqc("repair", bids, tmp_path / "out", tmp_path / "repaired")
    assert np.array_equal(voxels(nib.load(tmp_path / "repaired" / MASK)), voxels(mask))
    shutil.copytree(tmp_path / "repaired", bids, dirs_exist_ok=True)
    assert bids_flipqc(bids, tmp_path / "out", "group", "--release").code == 3
    ran, rows = run(tmp_path, "--release")
    assert (ran.code, rows[MASK]["status"]) == (0, "verified")


def test_the_outputs_of_pipelines(tmp_path):
    image, mask = with_lesion(subject_t1w())
    to_template = nib.affines.from_matvec(1.05 * np.eye(3), [4, -12, 9]) @ image.affine
    noise = np.random.default_rng(0).normal(size=(20, 20, 20)).astype("f4")
    files = {
        T1W: image,
        PREPROC: mirrored(like(image, affine=to_template)),
        PREPROC_MASK: mirrored(like(mask, affine=to_template)),
        STATISTIC: like(image, noise),
    }
    bids = make_dataset(tmp_path / "bids", files)
    for name in (NORM, NORM.replace("norm", "nu")):
        save(bids / name, nib.MGHImage(voxels(image), image.affine))
    ran, rows = run(tmp_path, "--derivatives", bids / "derivatives/prep", tmp_path / "freesurfer")
    assert {name: (row["laterality"], row["status"]) for name, row in rows.items()} == {
        T1W: ("pass", "verified"),
        NORM: ("pass", "verified"),
        PREPROC: ("fail", "flagged"),
        PREPROC_MASK: ("fail", "flagged"),
        STATISTIC: ("unknown", "exempt"),
    }
    assert (rows[T1W]["consistency"], rows[PREPROC_MASK]["reference"]) == ("n/a", PREPROC)
    assert "The derivative and its parent image" in (tmp_path / "out/sub-01.html").read_text()

    ran = flipqc("repair", bids, tmp_path / "out", tmp_path / "repaired")
    assert "run the pipeline again" in " ".join((ran.out + ran.err).split())
    assert list(tmp_path.glob("repaired/**/*.gz")) == []

    shutil.rmtree(bids / "derivatives/prep/sub-01/anat")
    assert run(tmp_path, "--release")[0].code == 0
    ran, _ = run(tmp_path, "--fail-on", "unconfirmed")
    assert [line.split(": ")[0] for line in ran.out.splitlines()] == [STATISTIC]


def test_a_damaged_derivative_is_reported_and_a_wrong_folder_refused(tmp_path):
    bids = make_dataset(tmp_path / "bids", {T1W: subject_t1w(), MASK: b"no image"})
    for folder in (tmp_path / "absent", bids / "sub-01", tmp_path):
        ran = bids_flipqc(bids, tmp_path / "out", "participant", "--derivatives", folder)
        assert ran.code != 0
        assert f"{folder}: " in ran.err
    _, rows = run(tmp_path, "--derivatives", bids / "derivatives")
    assert (rows[T1W]["status"], rows[MASK]["status"]) == ("verified", "flagged")


def test_the_names_of_a_derivative_dataset_are_not_misnamed(tmp_path):
    description = {"Name": "Test", "BIDSVersion": "1.10.0", "DatasetType": "derivative"}
    name = "sub-01/anat/sub-01_desc-preproc_T1w.nii.gz"
    make_dataset(tmp_path / "bids", {"dataset_description.json": description, name: subject_t1w()})
    ran, rows = run(tmp_path, "--release", "--fail-on", "warning")
    assert (ran.code, rows[name]["status"]) == (0, "verified")


def test_what_was_made_from_a_correct_copy_is_neither_blamed_nor_repaired(tmp_path):
    image, mask = with_lesion(subject_t1w())
    copy = "derivatives/prep/sub-01/anat/sub-01_desc-preproc_T1w.nii.gz"
    in_scanner_space = MASK.replace("label-", "space-acpc_label-")
    # Sides as a pipeline would name them in the mirrored image.
    sided = MASK.replace("label-lesion_mask", "dseg")
    values = voxels(mirrored(image))
    data = (values > 1.05 * np.median(values[values > values.mean()])) * np.uint8(2)
    data[len(data) // 2 :][data[len(data) // 2 :] > 0] = 41
    files = {T1W: mirrored(image), copy: image, in_scanner_space: mask, sided: like(image, data)}
    bids = make_dataset(tmp_path / "bids", files)
    _, rows = run(tmp_path, "--derivatives", bids / "derivatives")
    assert [rows[each]["status"] for each in files] == ["flagged", *["verified"] * 2, "flagged"]

    result = repair_dataset(bids, tmp_path / "out", tmp_path / "repaired")
    assert [change.file for change in result.changes] == [T1W]
    assert {each.file for each in result.skipped} == {sided}
    assert "sides_would_swap" in {each.reason_code for each in result.skipped}


def test_a_freesurfer_subject_may_be_named_by_the_bare_label():
    assert owner_of_derivative("../freesurfer/01_ses-a/mri/norm.mgz") == "sub-01"
    assert owner_of_derivative("../freesurfer/sub-02/mri/norm.mgz") == "sub-02"
