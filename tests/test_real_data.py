"""Real scans against their expected verdicts, and against what AFNI and pyfMRIqc gave."""

import re

import nibabel as nib
import numpy as np
import pytest

from benchmarks import stresses
from bids_flipqc import check_flip, temporal_metrics
from bids_flipqc.dataset.motion_files import read_motion
from bids_flipqc.temporal.result import MOTION_COLUMNS
from tests.helpers import (
    bids_flipqc,
    changed,
    like,
    make_dataset,
    mirrored,
    table,
    verdicts,
    voxels,
)
from tests.temporal.faults import moved, plant_all, volumes_by_code

RUNS = {
    "sub-01": "data/real/sub-01/ses-b/func/sub-01_ses-b_task-oneback_bold.nii.gz",
    "sub-03": "data/real/sub-03/func/sub-03_task-fa_bold.nii.gz",
}
TEMPLATE = "data/template/tpl-MNI152NLin2009cAsym_res-02_T1w.nii.gz"
GENUINE_FLIP = "sub-04/ses-b/func/sub-04_ses-b_task-rest_sbref.nii.gz"


def test_the_whole_dataset_as_stored_and_with_its_t1w_images_mirrored(shared, tmp_path):
    real, out = shared / "data/real", tmp_path / "out"
    truth = {row["image"]: row["verdict"] for row in table(shared / "data/truth.tsv")}
    assert bids_flipqc(real, out, "participant", "group", "--template", shared / TEMPLATE).code == 0
    assert verdicts(out).items() >= truth.items()
    assert {
        r["image"]: r["suspect"]
        for r in table(out / "group_flipcheck.tsv")
        if r["suspect"] != "n/a"
    } == {GENUINE_FLIP: GENUINE_FLIP}
    scores = [float(row["score"]) for row in table(out / "group_laterality.tsv")]
    assert min(scores) > 0
    assert {row["severity"] for row in table(out / "group_findings.tsv")} == {"info"}
    assert (out / "sub-01.html").stat().st_size < 3e6

    files = {
        path.relative_to(real): mirrored(nib.load(path))
        if path.name.endswith("T1w.nii.gz")
        else path
        for path in real.rglob("*.*")
        if path.name != "dataset_description.json"
    }
    bids = make_dataset(tmp_path / "bids", files)
    assert bids_flipqc(bids, out, "participant", "group", "--template", shared / TEMPLATE).code == 0
    opposite = {"NO_FLIP": "DO_FLIP", "DO_FLIP": "NO_FLIP"}
    assert verdicts(out).items() >= {image: opposite[v] for image, v in truth.items()}.items()
    assert [-float(r["score"]) for r in table(out / "group_laterality.tsv")] == pytest.approx(
        scores, abs=0.01
    )
    [finding] = [
        row for row in table(out / "group_findings.tsv") if row["code"] == "dataset_mirrored"
    ]
    assert (finding["severity"], "9 people" in finding["message"]) == ("error", True)


def test_the_strangers_to_whom_afni_gave_verdicts(shared):
    real = shared / "data/real"
    for row in table(shared / "reference/afni_flip.tsv"):
        if row["same_person"] == "no":
            result = check_flip(
                *(next(real.rglob(f"{row[key]}.nii.gz")) for key in ("anat", "epi"))
            )
            assert (result.verdict, "another person" in result.reason) == ("INCONCLUSIVE", True)


def test_a_lemur_is_aligned_at_its_own_size(shared):
    result = check_flip(shared / "data/lemur/anat.nii.gz", shared / "data/lemur/dwi.nii.gz")
    stretches = np.linalg.svd(np.array(result.transform_original)[:3, :3], compute_uv=False)
    assert stretches == pytest.approx([1, 1, 1], abs=0.2)


@pytest.mark.parametrize(
    ("name", "threshold", "percent"), [("sub-01", 13000, 25), ("sub-03", 312, 10)]
)
def test_agreement_with_pyfmriqc(shared, name, threshold, percent):
    text = (shared / f"reference/{name}_pyfmriqc.txt").read_text()
    theirs = dict(re.findall(r"^(.+): ([\d.]+)$", text, re.MULTILINE))
    result = temporal_metrics(shared / RUNS[name], threshold=threshold, noise_percent=percent)
    assert result.mask_voxels == int(theirs["Num Mask Voxels"])
    assert result.mean_voxel_snr == pytest.approx(float(theirs["Mean voxel SNR"]), abs=1e-4)
    assert result.sd_in_mask == pytest.approx(float(theirs["SD (mask)"]))


def test_agreement_with_afni(shared):
    ours = temporal_metrics(shared / RUNS["sub-01"])
    theirs = temporal_metrics(
        shared / RUNS["sub-01"], motion=shared / "reference/sub-01_3dvolreg.1D"
    )
    assert theirs.fd_mean == pytest.approx(0.148, abs=5e-4)
    assert ours.fd_mean == pytest.approx(theirs.fd_mean, rel=0.2)
    for name, least in {
        "framewise_displacement": 0.9,
        **dict.fromkeys(MOTION_COLUMNS, 0.7),
    }.items():
        assert np.corrcoef(ours.series[name][1:], theirs.series[name][1:])[0, 1] > least, name
    outliers = np.loadtxt(shared / "reference/sub-01_3dToutcount.1D")
    np.testing.assert_allclose(ours.series["outlier_fraction"], outliers, atol=1e-3)
    assert ours.events == ()


def test_a_published_fsl_motion_file(shared):
    path = shared / "reference/sub-08_mcflirt.par"
    columns = np.loadtxt(path)
    np.testing.assert_array_equal(read_motion(path, len(columns)), np.roll(columns, 3, axis=1))


def test_known_motion_of_a_real_volume(shared):
    image = nib.load(shared / RUNS["sub-01"])
    still = np.asarray(image.dataobj[..., 10], dtype=np.float32)
    known = np.random.default_rng(0).uniform(-1, 1, (6, 6)) * np.array([[0.3, 1, 1, 3, 6, 10]]).T
    volumes = [still] * 7 + [moved(still, image.affine, row[:3], row[3:]) for row in known]
    series = temporal_metrics(like(image, np.stack(volumes, axis=-1))).series
    found = np.column_stack([series[name] for name in MOTION_COLUMNS])[7:]
    np.testing.assert_allclose(found * np.repeat([1, 180 / np.pi], 3), known, atol=0.1)


def test_faults_planted_in_a_real_run(shared):
    image = nib.load(shared / RUNS["sub-01"])
    data = image.get_fdata(dtype=np.float32)
    expected = plant_all(data, image.affine)
    assert volumes_by_code(temporal_metrics(like(image, data))) == expected


def test_a_mask_full_of_air_raises_no_event(shared):
    assert (
        temporal_metrics(shared / RUNS["sub-01"], threshold=0, estimate_motion=False).events == ()
    )


def real_pair(shared, participant):
    folder = shared / "data/real" / participant
    images = (nib.load(next(folder.glob(f"{kind}/*.nii.gz"))) for kind in ("anat", "func"))
    return [nib.as_closest_canonical(i.slicer[..., 0] if i.ndim > 3 else i) for i in images]


def test_opposite_hemispheres_give_no_verdict(shared):
    anat, epi = real_pair(shared, "sub-02")
    a, e = (int(np.nonzero(voxels(i) > voxels(i).mean())[0].mean()) for i in (anat, epi))
    assert check_flip(anat.slicer[a:], epi.slicer[:e]).verdict == "INCONCLUSIVE"


def test_a_thin_occipital_slab_is_placed(shared):
    anat, epi = real_pair(shared, "sub-11")
    axes, offset = stresses.OUTER_SLABS["occipital"]
    slab = changed(epi, lambda v: stresses.slab(v, stresses.brain_centre(v) + offset, axes, 30))
    assert check_flip(anat, mirrored(slab)).verdict == "DO_FLIP"
