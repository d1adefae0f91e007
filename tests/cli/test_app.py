"""The BIDS App on the demo: outputs, reruns, exit codes and conventions."""

import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

import bids_flipqc as package
from bids_flipqc.cli.arguments import build_parser
from bids_flipqc.testing.demo import DROPOUT_VOLUMES, MOTION_VOLUMES
from tests.helpers import (
    APP,
    BOLD,
    T1W,
    bids_flipqc,
    make_dataset,
    mirrored,
    save,
    table,
    tree,
    verdicts,
    voxels,
)

RECORD = "sub-01/func/sub-01_task-rest_desc-bold_flipqc.json"


def test_the_demo_finds_what_was_planted(demo):
    assert list(verdicts(demo / "out").values()) == ["NO_FLIP", "DO_FLIP", "NO_FLIP", "NO_FLIP"]
    records = [json.loads(p.read_text()) for p in sorted((demo / "out").rglob("*bold_flipqc.json"))]
    assert [[(e["code"], tuple(e["volumes"])) for e in r["bold"]["events"]] for r in records] == [
        [],
        [],
        [("motion", MOTION_VOLUMES)],
        [("local_dropout", DROPOUT_VOLUMES)],
    ]


def test_the_output_tree_and_columns(demo):
    out, run = demo / "out", "sub-01/func/sub-01_task-rest_desc-"
    maps = ("mean", "variance", "mask", "noise", "snr", "tsnr", "ssd")
    tables = ("flipcheck", "bold", "findings", "laterality", "images", "gradients")
    assert {name for name in tree(out) if not name.startswith(("sub-02", "sub-03", "sub-04"))} == {
        ".bidsignore",
        "README",
        "dataset_description.json",
        "group.html",
        "group_summary.json",
        "group_junit.xml",
        "group_evidence.json",
        *(f"group_{name}.{extension}" for name in tables for extension in ("tsv", "json")),
        "logs/provenance.json",
        "logs/review_store.html",
        "logs/CITATION.md",
        "logs/CITATION.bib",
        "sub-01.html",
        "sub-01/anat/sub-01_desc-T1w_flipqc.json",
        "sub-01/anat/sub-01_desc-T1w_figures.json",
        "sub-01/anat/sub-01_desc-T1w_fingerprint.npy",
        f"{run}bold_fingerprint.npy",
        RECORD,
        f"{run}bold_figures.json",
        f"{run}confounds_timeseries.tsv",
        *(f"{run}{name}_boldmap.nii.gz" for name in maps),
    }
    headers = {
        name: (out / f"group_{name}.tsv").read_text().split("\n")[0].replace("\t", " ")
        for name in tables
    }
    assert headers == {
        "flipcheck": "participant_id image reference verdict reason cost_function cost_original "
        "cost_flipped evidence suspect suspect_grounds",
        "images": "participant_id image status reason reference verdict reference_of checksum "
        "consistency laterality orientation identity gradients laterality_basis",
        "bold": "participant_id image n_volumes mask_voxels mean_voxel_snr tsnr dvars_nstd "
        "dvars_std fd_mean fd_num fd_perc aor gcor gsr_x gsr_y efc fber dummy_trs mean_in_mask "
        "sd_in_mask min_slice_snr max_slice_snr noise_voxels noise_sd mean_squared_difference "
        "motion_absolute_mean motion_absolute_max motion_relative_mean motion_relative_max "
        "moves_over_0p1mm moves_over_0p5mm moves_over_voxel reason note snr noise_source",
        "findings": "participant_id image code severity message",
        "laterality": "participant_id image score side side_score reason",
        "gradients": "participant_id image verdict change evidence reason",
    }
    for name, header in headers.items():
        dictionary = json.loads((out / f"group_{name}.json").read_text())
        assert [key for key in dictionary if dictionary[key]["Description"]] == header.split()
    source, mean = nib.load(demo / "bids" / BOLD), nib.load(out / f"{run}mean_boldmap.nii.gz")
    np.testing.assert_allclose(voxels(mean), voxels(source).mean(-1), rtol=1e-6)
    np.testing.assert_array_equal(mean.affine, source.affine)
    confounds = table(out / f"{run}confounds_timeseries.tsv")
    assert (len(confounds), confounds[0]["framewise_displacement"]) == (40, "n/a")


def test_the_public_names():
    released = {"Event", "Finding", "FlipResult", "InputError", "TemporalResult", "__version__"}
    released |= {"check_flip", "temporal_metrics"}
    released |= {"DatasetSummary", "GradientResult", "LateralityResult", "RepairResult"}
    released |= {"check_dataset", "check_gradients", "check_laterality", "repair_dataset"}
    released |= {"check_dicom", "DicomResult"}
    assert {name for name in package.__all__ if hasattr(package, name)} == released


def test_a_rerun_redoes_only_what_changed(own_demo):
    bids, out = own_demo

    def redone(*words):
        ran = bids_flipqc(bids, out, "participant", "--participant-label", "01", *words)
        assert ran.code == 0
        return [image for image in (T1W, BOLD) if image in ran.err]

    before, inputs = tree(out), tree(bids)
    assert redone() == []
    assert tree(out) == before
    assert redone("--force") == [T1W, BOLD]
    assert tree(bids) == inputs
    assert redone("-x", "--no-motion") == [BOLD]
    assert not list((out / "sub-01").rglob("*.nii.gz"))
    assert redone("--ssd-series", "--save-aligned") == [T1W, BOLD]
    assert len(list((out / "sub-01").rglob("*_aligned.nii.gz"))) == 2
    next(out.rglob("*ssdseries*")).unlink()
    assert redone("--ssd-series", "--save-aligned") == [BOLD]
    redone()
    save(bids / BOLD.replace(".nii.gz", ".json"), {"EchoTime": 0.03})
    assert redone() == [BOLD]
    save(out / RECORD, json.loads((out / RECORD).read_text()) | {"software_version": "0.0"})
    assert redone() == [BOLD]
    save(bids / T1W, mirrored(nib.load(bids / T1W)))
    assert redone() == [T1W, BOLD]
    assert json.loads((out / RECORD).read_text())["flip"]["verdict"] == "DO_FLIP"


@pytest.mark.afresh
def test_reports_come_from_the_stored_results_alone(own_demo):
    bids, out = own_demo
    before = tree(out)
    for path in [*out.glob("group*"), *out.glob("sub-*.html")]:
        path.unlink()
    assert bids_flipqc(bids, out, "participant", "group", "--reports-only").code == 0
    after = tree(out)
    for files in (before, after):
        files["group_junit.xml"] = re.sub(rb'timestamp="[^"]+"', b"", files["group_junit.xml"])
        files["logs/provenance.json"] = json.loads(files["logs/provenance.json"]) | {"date": None}
    assert after == before
    shutil.rmtree(bids)
    assert bids_flipqc(bids, out, "group").code == 0
    assert tree(out)["group_flipcheck.tsv"] == before["group_flipcheck.tsv"]


def test_a_saved_index_is_made_and_hides_no_new_file(own_demo, tmp_path):
    bids, out = own_demo
    words = (
        bids,
        out,
        "participant",
        "--bids-database-dir",
        tmp_path / "index",
        "--participant-label",
        "01",
    )
    assert "Skipped 2 " in bids_flipqc(*words).err
    save(bids / "sub-01/dwi/sub-01_dwi.nii", "")
    ran = bids_flipqc(*words, "--strict", "--task-id", "rest")
    assert (ran.code, ran.out.split(": ")[:2]) == (3, ["sub-01/dwi/sub-01_dwi.nii", "ERROR"])
    assert "the index is out of date" in ran.err


@pytest.mark.parametrize(
    ("words", "code", "says"),
    [
        ("bids out", 64, "LEVEL"),
        ("bids out session", 17, "participant or group"),
        ("bids bids participant", 64, "cannot be the dataset"),
        ("bids link group", 64, "cannot be the dataset"),
        ("bids bids/sub-10/qc participant", 64, "cannot be the dataset"),
        ("nowhere out participant", 66, "nowhere: no such folder"),
        ("bids/sub-10 out participant", 16, "dataset_description.json"),
        ("empty out participant", 16, "no sub-<label> folders"),
        ("bids out participant --participant-label 1", 18, "no participant sub-1"),
        ("bids out participant --task-id rest", 18, "no image has task rest"),
        ("bids out participant --session-label b", 18, "no image has session b"),
        ("bids file/out participant", 73, "cannot be created"),
        ("bids empty participant", 73, "holds another dataset"),
        ("bids out participant --nprocs 0", 64, "whole number"),
        ("bids out participant --mem lots", 64, "amount of memory"),
        ("bids out participant --fail-on flips", 64, "'flips' is not one of"),
        ("bids out participant --reviews none.tsv", 66, "none.tsv: no such file"),
        ("bids out participant --bids-filter-file file", 65, "'sesion' is no entity"),
    ],
)
def test_a_refusal_is_one_line_with_its_exit_code(tmp_path, monkeypatch, words, code, says):
    monkeypatch.chdir(tmp_path)
    make_dataset(tmp_path / "bids", {"sub-10/ses-a/anat/sub-10_ses-a_T1w.nii": ""})
    make_dataset(tmp_path / "empty", {})
    save(tmp_path / "link", tmp_path / "bids")
    save(tmp_path / "file", {"bold": {"sesion": "a"}})
    before = tree(tmp_path)
    ran = bids_flipqc(*words.split())
    assert (ran.code, len(ran.err.splitlines())) == (code, 1)
    assert says in ran.err
    assert tree(tmp_path) == before


def test_65_when_nothing_could_be_processed(tmp_path):
    bids = make_dataset(tmp_path / "bids", {T1W: ""})
    assert bids_flipqc(bids, tmp_path / "out", "group").code == 65
    ran = bids_flipqc(bids, tmp_path / "out", "participant")
    assert (ran.code, f"{T1W}: is empty" in ran.err) == (65, True)


def test_the_spellings_of_other_bids_apps():
    words = "a b group --n_cpus 3 --mem_gb=8000M --skip_bids_validator -w my_dir -vv"
    a = build_parser().read(words.split())
    assert (a.nprocs, a.mem_gb, a.skip_bids_validation, a.work_dir, a.verbose) == (
        3,
        8,
        True,
        Path("my_dir"),
        2,
    )
    assert bids_flipqc("--version").out == f"bids-flipqc {package.__version__}\n"


def test_the_descriptor_is_valid_boutiques(tmp_path):
    ran = bids_flipqc("--bids-exec-spec")
    assert {"--strict", "--cost"} < {each.get("command-line-flag") for each in ran.json["inputs"]}
    assert ran.json["custom"]["BIDSAppSpecVersion"]
    ids = {each["id"] for each in ran.json["inputs"]}
    assert {"InputDataset", "OutputLocation", "AnalysisLevel", "bids_dir"} < ids
    bosh = [Path(sys.executable).with_name("bosh"), "validate", save(tmp_path / "d.json", ran.out)]
    assert subprocess.run(bosh, capture_output=True, text=True).stdout.strip() == "OK"


def test_the_validator_passes_our_output_and_its_errors_are_findings(own_demo):
    pytest.importorskip("bids_validator_deno")
    bids, out = own_demo
    for folder in (bids, out):
        validator = [
            Path(sys.executable).with_name("bids-validator-deno"),
            folder,
            "--ignoreWarnings",
        ]
        checked = subprocess.run(validator, capture_output=True, text=True)
        assert checked.returncode == 0, checked.stdout
    save(bids / "participants.tsv", "participant_id\nsub-01\nsub-02\nsub-03\nsub-04\n")
    save(bids / "sub-03/notes.txt", "stray")
    for label, code in (("01", 0), ("03", 3)):
        assert (
            bids_flipqc(
                bids, out, "participant", "--participant-label", label, "--strict", validate=True
            ).code
            == code
        )
    assert bids_flipqc(bids, out, "group", validate=True).code == 0
    errors = [row for row in table(out / "group_findings.tsv") if row["severity"] == "error"]
    assert [(row["image"], row["code"]) for row in errors] == [("sub-03/notes.txt", "bids_invalid")]


def test_with_no_home_or_temporary_folder_it_writes_only_the_output(demo, tmp_path):
    blocked = str(save(tmp_path / "file", "") / "none")
    environment = {"HOME": blocked, "TMPDIR": blocked, "PATH": os.environ["PATH"]}
    words = [APP, demo / "bids", "out", "participant", "--participant-label", "01"]
    ran = subprocess.run(words, env=environment, cwd=tmp_path, capture_output=True, text=True)
    assert (ran.returncode, len(ran.stderr.splitlines())) == (0, 4), ran.stderr
    assert sorted(path.name for path in tmp_path.iterdir()) == ["file", "out"]
    assert [path.name for path in (tmp_path / "out").glob(".*")] == [".bidsignore"]
