import shutil

import pytest

from tests.helpers import flipqc, mirrored, save, subject_epi, subject_t1w, table, tree


def statuses(out):
    return {row["image"].split("/")[-1]: row["status"] for row in table(out / "group_images.tsv")}


@pytest.mark.slow
def test_a_flip_is_found_repaired_and_checked_again(tmp_path):
    scans, out = tmp_path / "scans", tmp_path / "scans/qc"
    save(scans / "scan 1.nii", subject_t1w())
    save(scans / "b.2.nii.gz", mirrored(subject_epi()))
    save(scans / "localizer.nii", subject_t1w().slicer[:, :, 40:43])
    before = tree(scans)
    ran = flipqc("check", scans, "-o", out, "--release")
    assert ran.code == 3 and "The suspect is b.2.nii.gz" in ran.out
    expected = {"scan 1.nii": "verified", "b.2.nii.gz": "flagged", "localizer.nii": "exempt"}
    assert statuses(out) == expected
    assert "scan 1.nii" in (out / "sub-person.html").read_text()
    assert flipqc("repair", out / "inputs", out, tmp_path / "repaired").code == 0
    assert tree(scans).items() >= before.items()

    (scans / "b.2.nii.gz").unlink()
    shutil.copy(*(tmp_path / "repaired").rglob("b.2.nii.gz"), scans / "fixed.nii.gz")
    ran = flipqc("check", scans, "-o", out, "--release")
    assert ran.code == 0 and "up-to-date" in ran.err and "orphaned" not in ran.err
    assert statuses(out)["fixed.nii.gz"] == "verified"


@pytest.mark.slow
def test_a_childs_laterality_is_not_inferred(tmp_path):
    t1w = save(tmp_path / "a.nii", mirrored(subject_t1w()))
    for options, side in (([], "MIRRORED"), (["--age", "7"], "UNDECIDED")):
        assert flipqc("check", t1w, "-o", tmp_path / "qc", *options).code == 0
        assert table(tmp_path / "qc/group_laterality.tsv")[0]["side"] == side


def test_what_is_not_ours_is_never_written_to(tmp_path):
    scans = save(tmp_path / "scans/a.nii", "").parent
    save(tmp_path / "used/inputs/notes.txt", "mine")
    before = tree(tmp_path)
    assert flipqc("check", scans, "-o", scans).code == 64
    assert flipqc("check", scans, "-o", tmp_path / "used").code == 73
    assert flipqc("check", tmp_path / "used", "-o", tmp_path / "qc").code == 66
    assert flipqc("check", scans, "-o", tmp_path / "qc", "--kind", "T1w", "other.nii").code == 64
    assert tree(tmp_path) == before
