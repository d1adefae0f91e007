"""One dataset with every kind of mess: each file gets its due, and the rest go on."""

import gzip
import json
from xml.etree import ElementTree

import numpy as np
import pytest

from tests.helpers import (
    bids_flipqc,
    bold,
    epi,
    like,
    make_dataset,
    mirrored,
    t1w,
    table,
    tree,
    verdicts,
    voxels,
    with_header,
)

HOSTILE = '=1+1 "<script>alert(1)</script>" & \x01\ud800\t</title>'


def func(number, name):
    return f"sub-{number}/func/sub-{number}_task-{name}.nii.gz"


def anat(number, name="T1w"):
    return f"sub-{number}/anat/sub-{number}_{name}.nii.gz"


@pytest.fixture
def mess(tmp_path):
    root = tmp_path / "mes données [1]"
    packed = gzip.compress(bold().to_bytes(), 1)
    files = {
        "dataset_description.json": json.dumps({"Name": HOSTILE}).encode("utf-16"),
        "sbref.json": {"Manufacturer": HOSTILE},
        anat(1): like(t1w(), voxels(t1w())[..., None]),
        anat(1, "FLAIR"): t1w(0, "FLAIR"),
        func(1, "a_echo-1_part-mag_bold"): bold(),
        func(1, "a_echo-2_part-mag_bold"): like(bold(), voxels(bold()) // 2),
        func(1, "a_echo-1_part-phase_bold"): bold(),
        func(1, "flat_bold"): epi(),
        func(1, "zero_bold"): like(bold(), 0 * voxels(bold())),
        func(1, "cut_bold"): packed[:-5000],
        func(1, "empty_bold"): b"",
        func(1, "annexed_bold"): root / ".git/annex/objects/x",
        func(1, "huge_bold"): gzip.compress(
            with_header(epi(), dim=[4, 9999, 9999, 9999, 99, 1, 1, 1])
        ),
        func(1, "nowhere_sbref"): gzip.compress(with_header(epi(), qform_code=0, sform_code=0), 1),
        func(1, "flat_bold").replace(".nii.gz", ".json"): "{",
        "sub-1/func/<b>=odd_sbref.nii": mirrored(epi()),
        "sub-1/fmap/sub-1_phasediff.nii.gz": packed[:-5000],
        "sub-1/perf/sub-1_asl.nii": bold(4),
        anat(2): mirrored(t1w()),
        **{func(2, f"{t}_sbref"): like(epi(), voxels(epi()) + n) for n, t in enumerate("abc")},
        anat(3): t1w(),
        func(4, "a_sbref"): epi(),
        anat(5, "run-1_T1w"): b"",
        anat(5, "run-2_T1w"): t1w(),
        func(5, "a_sbref"): epi(),
        anat(6): b"",
        func(6, "a_sbref"): epi(),
        "Sub-7/anat/T1w.nii": t1w(),
    }
    make_dataset(root, files)
    before, out = tree(root), root / "derivatives" / "flip qc"
    ran = bids_flipqc(root, out, "participant", "group")
    assert ran.code == 0, ran.err
    assert {k: v for k, v in tree(root).items() if not k.startswith("derivatives/")} == before
    return out, ran


def test_each_file_gets_its_due(mess, visit):
    # One test, so that the dataset is processed once however the tests are spread.
    out, ran = mess
    check_verdicts(out)
    check_findings(out, ran)
    check_runs(out)
    check_text_stays_text(out, visit)


def check_verdicts(out):
    assert verdicts(out) == {
        anat(1, "FLAIR"): "NO_FLIP",
        func(1, "a_echo-1_part-mag_bold"): "NO_FLIP",
        func(1, "a_echo-2_part-mag_bold"): "NO_FLIP",
        func(1, "flat_bold"): "NO_FLIP",
        func(1, "zero_bold"): "INCONCLUSIVE",
        func(1, "nowhere_sbref"): "INCONCLUSIVE",
        **{func(1, f"{name}_bold"): "ERROR" for name in ("cut", "empty", "annexed", "huge")},
        "sub-1/func/<b>=odd_sbref.nii": "DO_FLIP",
        "sub-1/perf/sub-1_asl.nii": "NO_FLIP",
        **{func(2, f"{task}_sbref"): "DO_FLIP" for task in "abc"},
        anat(3): "NOT_CHECKED",
        func(4, "a_sbref"): "NOT_CHECKED",
        anat(5, "run-1_T1w"): "ERROR",
        func(5, "a_sbref"): "NO_FLIP",
        anat(6): "ERROR",
        func(6, "a_sbref"): "NOT_CHECKED",
    }
    rows = {row["image"]: row for row in table(out / "group_flipcheck.tsv")}
    assert all((row["reason"] == "n/a") == row["verdict"].endswith("FLIP") for row in rows.values())
    assert rows[func(2, "a_sbref")]["suspect"] == anat(2)
    assert rows[func(5, "a_sbref")]["reference"] == anat(5, "run-2_T1w")
    assert anat(6) in rows[func(6, "a_sbref")]["reason"]


def check_findings(out, ran):
    found = {
        (row["image"], row["code"], row["severity"]) for row in table(out / "group_findings.tsv")
    }
    assert found >= {
        (func(1, "a_echo-1_part-phase_bold"), "left_out", "info"),
        (func(1, "cut_bold"), "unreadable", "error"),
        (func(1, "annexed_bold"), "content_missing", "error"),
        (func(1, "huge_bold"), "image_too_large", "error"),
        (func(1, "zero_bold"), "image_blank", "error"),
        (func(1, "nowhere_sbref"), "orientation_missing", "error"),
        (func(1, "flat_bold"), "sidecar_invalid", "warning"),
        ("sub-1/fmap/sub-1_phasediff.nii.gz", "unreadable", "error"),
        ("sub-1/func/<b>=odd_sbref.nii", "misnamed", "warning"),
        ("Sub-7/anat/T1w.nii", "misnamed", "warning"),
    }
    assert f"{func(1, 'cut_bold')}: is truncated" in ran.err


def check_runs(out):
    runs = {row["image"]: row for row in table(out / "group_bold.tsv")}
    first, second = (runs[func(1, f"a_echo-{n}_part-mag_bold")] for n in (1, 2))
    assert first["fd_mean"] == second["fd_mean"] != "n/a"
    assert np.isclose(float(first["mean_in_mask"]), 2 * float(second["mean_in_mask"]), rtol=0.01)
    flat = runs[func(1, "flat_bold")]
    assert (flat["tsnr"], "at least 2 volumes" in flat["reason"]) == ("n/a", True)
    assert not any("phase" in image for image in runs)


def check_text_stays_text(out, visit):
    cases = ElementTree.parse(out / "group_junit.xml").iter("testcase")
    assert "sub-1/func/<b>=odd_sbref.nii" in [case.get("name") for case in cases]
    page = visit(out / "group.html")
    assert "<script>alert(1)</script>" in page.inner_text("h1")
    assert "<script>alert(1)</script>" in page.inner_text("#tallies")
    page.locator("#flags a", has_text="<b>=odd").first.click()
    assert "<script>alert(1)</script>" in page.locator(".image:has(:target) dl").last.inner_text()
    nowhere = page.locator("section.image", has=page.locator("h2", has_text="nowhere"))
    assert set(nowhere.locator(".side.left, .side.right").all_text_contents()) == {"?"}
