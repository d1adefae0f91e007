import logging
import shutil

import nibabel as nib
import pytest

from bids_flipqc.cli.progress import ProgressDisplay
from bids_flipqc.loose.discovery import discover
from bids_flipqc.workflow.job import ProgressEvent
from tests.helpers import bids_flipqc, flipqc, mirrored, save, subject_epi, subject_t1w, table, tree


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


@pytest.mark.slow
def test_a_repair_names_a_converted_original_and_notices_its_change(tmp_path, monkeypatch):
    def write(image):
        nib.Nifti1Pair(image.dataobj, image.affine).to_filename(tmp_path / "in/epi.img")

    monkeypatch.chdir(tmp_path)
    save(tmp_path / "in/t1.nii", subject_t1w())
    write(mirrored(subject_epi()))
    assert flipqc("check", "in", "-o", "qc", "--kind", "sbref", "in/epi.img").code == 0
    assert table(tmp_path / "qc/inputs.tsv")[0]["known_from"] == "the option --kind"
    printed = flipqc("repair", "qc/inputs", "qc", "repaired").out
    [row] = table(*(tmp_path / "repaired").glob("code/flipqc_repair_*"))
    assert row["destination"] == str(tmp_path / "in/epi.nii.gz")
    assert "remove epi.img and epi.hdr" in row["note"]
    assert f"{row['file']} goes to {row['destination']}. {row['note']}" in printed

    write(subject_epi())
    printed = flipqc("repair", "qc/inputs", "qc", "again").out
    assert "epi.img has changed or gone. Run `flipqc check` again" in printed
    assert "Repaired 0 files" in printed
    ran = bids_flipqc("qc/inputs", "qc", "group", "--strict")
    assert ran.code == 3 and "stale_result" in ran.out


def test_exempt_images_alone_do_not_pass_and_results_hide_no_image(tmp_path):
    scout = save(tmp_path / "exam/a/scout.nii", subject_t1w().slicer[:, :, 40:43])
    assert flipqc("check", scout, "-o", scout.parent).code == 0
    ran = flipqc("check", tmp_path / "exam", "-o", scout.parent, "--release")
    assert ran.code == 3 and "nothing_checked" in ran.out and "--force" not in ran.err
    save(scout.parent / "sub-person/as-bold/a_desc-tsnr_boldmap.nii.gz", "")
    images, left_out = discover([tmp_path / "exam"])
    assert ([image.path for image in images], left_out) == ([scout], {})


@pytest.mark.parametrize(("level", "is_shown"), [(logging.WARNING, False), (logging.INFO, True)])
def test_a_retry_that_changes_nothing_needs_verbose(level, is_shown, caplog, capsys, monkeypatch):
    logger = logging.getLogger("bids_flipqc")
    monkeypatch.setattr(logger, "handlers", [])
    monkeypatch.setattr(logger, "propagate", True)
    caplog.set_level(level, logger.name)
    ProgressDisplay(1).image_done(ProgressEvent("a.nii", "INCONCLUSIVE", is_retry=True))
    assert ("a.nii" in caplog.text) == is_shown
    assert not capsys.readouterr().err


def test_what_is_not_ours_is_never_written_to(tmp_path):
    scans = save(tmp_path / "scans/a.nii", "").parent
    save(tmp_path / "used/inputs/notes.txt", "mine")
    save(tmp_path / "listed/inputs.tsv", "mine")
    before = tree(tmp_path)
    assert flipqc("check", scans, "-o", tmp_path / "listed").code == 73
    assert flipqc("check", scans, "-o", scans).code == 64
    assert flipqc("check", scans, "-o", tmp_path / "used").code == 73
    assert flipqc("check", tmp_path / "used", "-o", tmp_path / "qc").code == 66
    assert flipqc("check", scans, "-o", tmp_path / "qc", "--kind", "T1w", "other.nii").code == 64
    assert tree(tmp_path) == before
