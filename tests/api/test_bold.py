import nibabel as nib
import numpy as np
import pytest

from bids_flipqc import temporal_metrics
from bids_flipqc.checks.bold.result import METRICS
from tests.helpers import bold, flipqc, save, table, tree, voxels

PICTURES = (
    "BINMEAN",
    "MASK",
    "MEAN",
    "PLOTS",
    "SNR",
    "SUM_SQUARED_DIFF_SCALED",
    "TSNR",
    "VARIANCE",
)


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
        *(f"pyfMRIqc_{name}_a_bold.png" for name in PICTURES),
        "pyfMRIqc_textfile_a_bold.txt",
    ]
    text = (tmp_path / "bare/pyfMRIqc_textfile_a_bold.txt").read_text()
    summary = dict(line.split(": ") for line in text.splitlines() if ": " in line)
    in_mask = temporal_metrics("a_bold.nii", estimate_motion=False).maps["mask"]
    masked = voxels(bold()) * in_mask[..., None].astype(float)
    assert float(summary["Mean"]) == pytest.approx(masked.mean())
    assert float(summary["SD"]) == pytest.approx(masked.std())
    assert "trans_x" not in table(tmp_path / "bare/a_desc-confounds_timeseries.tsv")[0]
    assert flipqc("bold", "-n", "a_bold.nii", "-o", "all", "--ssd-series").code == 0
    series, total, mask = (
        voxels(nib.load(f"all/a_desc-{n}_boldmap.nii.gz")) for n in ("ssdseries", "ssd", "mask")
    )
    np.testing.assert_allclose(series.sum(-1), total, rtol=1e-5)
    assert series[mask == 1].mean() == pytest.approx(1, rel=1e-4)
    assert visit(tmp_path / "all/a_bold_temporal.html").locator(".plot").count() == 9
