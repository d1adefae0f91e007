import pytest

from bids_flipqc.exits import Exit, FatalError
from tests.helpers import bids_flipqc, flipqc, save, table, tree


@pytest.mark.parametrize("name", ["bids/README", "repair/out/notes"])
def test_the_demo_overwrites_nothing_of_another(tmp_path, name):
    save(tmp_path / name, "mine")
    assert flipqc("demo", tmp_path).code == 73
    assert tree(tmp_path) == {name: b"mine"}


def test_a_failure_to_write_the_results_keeps_its_exit_code(tmp_path, monkeypatch):
    def disk_full(*_):
        raise FatalError(Exit(74), "No space left")

    monkeypatch.setattr("bids_flipqc.testing.demo._write_participant", lambda *_: None)
    monkeypatch.setattr("bids_flipqc.api.dataset.require_inputs", lambda *_, **__: disk_full())
    assert flipqc("demo", tmp_path).code == 74


@pytest.mark.workers
def test_the_demo_is_checked_repaired_and_released_on_one_screen(own_demo):
    # This runs over an earlier demo, whose results for four of the participants are reused.
    bids, out = own_demo
    repair = bids.parent / "repair"
    save(repair / "bids/dataset_description.json", (bids / "dataset_description.json").read_text())
    save(repair / "repaired/sub-09/earlier.nii", "")
    ran = flipqc("demo", bids.parent)
    assert ran.code == 0, ran.out + ran.err

    *screen, page = (ran.err + ran.out).splitlines()
    assert page == str(out / "group.html")
    assert len(screen) < 24
    assert max(map(len, screen)) <= 100
    rows = [line.split("   ") for line in screen if line.startswith("sub-")]
    assert [[cell.strip() for cell in row if cell][2:] for row in rows] == [
        ["nothing"],
        ["DO_FLIP", "bold.nii.gz"],
        ["motion"],
        ["local_dropout"],
        ["anatomical_mirrored", "T1w.nii.gz, T2w.nii.gz"],
        ["bvec_flipped", "dwi.bvec"],
        ["dicom_mirrored", "T2w.nii.gz"],
        ["labels_mirrored", "mask.nii.gz"],
    ]
    assert "--release fails: 9 of 15 images verified" in ran.out
    assert "--release passes: 15 of 15 images verified" in ran.out

    before, after = tree(bids), tree(repair / "bids")
    assert sorted(name for name in before if before[name] != after[name]) == [
        "derivatives/lesions/sub-08/anat/sub-08_label-lesion_mask.nii.gz",
        "sub-02/func/sub-02_task-rest_bold.nii.gz",
        "sub-05/anat/sub-05_T1w.nii.gz",
        "sub-05/anat/sub-05_T2w.nii.gz",
        "sub-06/dwi/sub-06_dwi.bvec",
        "sub-07/anat/sub-07_T2w.nii.gz",
    ]
    assert [row["side"] for row in table(repair / "out/group_laterality.tsv")] == ["TYPICAL"] * 7
    assert bids_flipqc(bids, out, "group", "--release").code == 3
    assert bids_flipqc(repair / "bids", repair / "out", "group", "--release").code == 0
