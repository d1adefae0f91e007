import nibabel as nib
import numpy as np
import pytest

from bids_flipqc import check_flip
from bids_flipqc.temporal.result import METRICS
from tests.helpers import (
    bold,
    epi,
    flipqc,
    like,
    mirrored,
    save,
    stored_as,
    t1w,
    table,
    tree,
    voxels,
    with_header,
)


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_pair_prints_json_and_writes_nothing(tmp_path):
    save(tmp_path / "t1.nii", t1w())
    save(tmp_path / "epi.nii", mirrored(epi()))
    ran = flipqc("pair", "t1.nii", "epi.nii", "--json")
    expected = check_flip(t1w(), mirrored(epi()))
    assert ran.code == 0
    assert (
        ran.json.items()
        >= {
            "image": "epi.nii",
            "reference": "t1.nii",
            "verdict": "DO_FLIP",
            "reason": None,
            "cost_function": "lpc",
            "cost_original": expected.cost_original,
            "cost_flipped": expected.cost_flipped,
            "evidence": expected.evidence,
        }.items()
    )
    assert sorted(tree(tmp_path)) == ["epi.nii", "t1.nii"]
    assert flipqc("pair", "t1.nii", "epi.nii").out.startswith("DO_FLIP: Mirrored")


def test_pair_writes_afnis_keys_and_the_aligned_volumes(tmp_path, visit):
    words = save(tmp_path / "t1.nii", t1w()), save(tmp_path / "epi.nii", mirrored(epi()))
    ran = flipqc("pair", *words, "-o", "out", "--json", "--save-aligned", "--cost", "lpc+ZZ")
    assert (tmp_path / "out/aea_checkflip_results.txt").read_text().splitlines() == [
        f"flip_cost_orig : {ran.json['cost_original']:.6f}",
        f"flip_cost_flipped : {ran.json['cost_flipped']:.6f}",
        "flip_cost_func : lpc+ZZ",
        f"flip_base: {words[1]}",
        "flip_dset_orig : desc-epiOriginal_aligned.nii.gz",
        "flip_dset_flipped : desc-epiFlipped_aligned.nii.gz",
        "flip_guess : DO_FLIP",
    ]
    assert (
        check_flip(tmp_path / "out/desc-epiFlipped_aligned.nii.gz", words[1]).verdict == "NO_FLIP"
    )
    assert "DO_FLIP" in visit(tmp_path / "out/epi_flipcheck.html").inner_text("table")


def test_pair_reports_an_unreadable_file(tmp_path):
    ran = flipqc("pair", save(tmp_path / "t1.nii", t1w()), save(tmp_path / "bad.nii", ""), "--json")
    assert (ran.code, ran.json["verdict"]) == (65, "ERROR")
    assert "bad.nii: is empty" in ran.err
    assert flipqc("pair", "t1.nii", "none.nii").code == 66


def test_bold_with_pyfmriqcs_flags(tmp_path):
    save(tmp_path / "run.nii", bold())
    save(tmp_path / "run.par", "0 0 0 0 0 0\n" * 4 + "0 0 0 0 1 0\n" * 2)
    ran = flipqc("bold", "-n", "run.nii", "-t", "500", "-s", "10", "-m", "run.par", "--json")
    assert ran.json.keys() >= set(METRICS)
    assert ran.json["mask_voxels"] == (voxels(bold()).mean(-1) >= 500).sum()
    assert ran.json["fd_mean"] == pytest.approx(0.2)
    assert [(e["code"], e["volumes"]) for e in ran.json["events"]] == [("motion", [4])]
    assert sorted(tree(tmp_path)) == ["run.nii", "run.par"]
    assert flipqc("bold", "-n", "run.nii", "-t", "5", "-k", "run.nii").code == 64
    assert (
        flipqc("bold", "-n", "run.nii", "-m", save(tmp_path / "short.par", "0 0 0 0 0 0")).code
        == 65
    )


def test_bold_writes_its_files(tmp_path, visit):
    save(tmp_path / "a_bold.nii", bold())
    assert flipqc("bold", "-n", "a_bold.nii", "-o", "bare", "-x", "--no-motion").code == 0
    assert sorted(tree(tmp_path / "bare")) == [
        "a_bold_temporal.html",
        "a_bold_temporal.json",
        "a_desc-confounds_timeseries.tsv",
    ]
    assert "trans_x" not in table(tmp_path / "bare/a_desc-confounds_timeseries.tsv")[0]
    assert flipqc("bold", "-n", "a_bold.nii", "-o", "all", "--ssd-series").code == 0
    series, total, mask = (
        voxels(nib.load(f"all/a_desc-{n}_boldmap.nii.gz")) for n in ("ssdseries", "ssd", "mask")
    )
    np.testing.assert_allclose(series.sum(-1), total, rtol=1e-5)
    assert series[mask == 1].mean() == pytest.approx(1, rel=1e-4)
    assert visit(tmp_path / "all/a_bold_temporal.html").locator(".plot").count() == 9


def test_the_demo_overwrites_no_dataset(tmp_path):
    save(tmp_path / "bids/README", "mine")
    assert flipqc("demo", tmp_path).code == 73
    assert tree(tmp_path) == {"bids/README": b"mine"}


@pytest.mark.parametrize(("codes", "axis"), [("RAS", 0), ("PLS", 1), ("AIR", 2)])
def test_mirror_is_lossless_and_handles_the_bvecs(tmp_path, codes, axis):
    image = stored_as(mirrored(bold(4)), codes)
    image.header.extensions.append(nib.nifti1.Nifti1Extension("comment", b"kept"))
    source = save(tmp_path / "a.nii", with_header(image, scl_slope=0.37, scl_inter=2))
    bvecs = np.random.default_rng(0).normal(size=(3, 4))
    np.savetxt("a.bvec", bvecs)
    save(tmp_path / "a.bval", "0 0 0 0\n")
    assert "assuming" in flipqc("mirror", "a.nii", "b.nii.gz").out
    np.testing.assert_array_equal(
        voxels(nib.load("b.nii.gz")), np.flip(voxels(nib.load(source)), axis)
    )
    np.testing.assert_array_equal(np.loadtxt("b.bvec"), bvecs * np.roll([[-1], [1], [1]], axis))
    assert check_flip(t1w(), "b.nii.gz").verdict == "NO_FLIP"
    flipqc("mirror", "b.nii.gz", "c.nii", "--keep-bvecs")
    files = tree(tmp_path)
    assert [files[f"c.{e}"] for e in ("nii", "bvec", "bval")] == [
        files[n] for n in ("a.nii", "b.bvec", "a.bval")
    ]


def test_mirror_makes_the_forms_agree(tmp_path):
    image = like(epi())
    image.set_qform(np.diag([-3, 3, 3, 1]), update_affine=False)
    flipqc("mirror", save(tmp_path / "a.nii", image.to_bytes()), "b.nii")
    for form in (nib.load("b.nii").get_qform(), nib.load("b.nii").get_sform()):
        np.testing.assert_allclose(form, epi().affine)


@pytest.mark.parametrize(
    ("source", "target", "code"),
    [
        ("a.nii", "a.nii", 64),
        ("a.nii", "link.nii", 64),
        ("a.nii", "b.txt", 64),
        ("a.nii", "lost.nii", 73),
        ("a.nii", "a.nii.gz", 73),
        ("lost.nii", "b.nii", 65),
        ("cut.nii", "b.nii", 65),
    ],
)
def test_mirror_refuses_and_changes_nothing(tmp_path, source, target, code):
    save(tmp_path / "link.nii", save(tmp_path / "a.nii", epi()))
    save(tmp_path / "a.bvec", "1\n0\n0\n")
    save(tmp_path / "lost.nii", with_header(epi(), qform_code=0, sform_code=0))
    save(tmp_path / "cut.nii", epi().to_bytes()[:-9])
    before = tree(tmp_path)
    assert flipqc("mirror", source, target).code == code
    assert tree(tmp_path) == before
