import nibabel as nib
import numpy as np
import pytest

from bids_flipqc.loose.staging import stage
from tests.helpers import save, subject_t1w, table


def series(n_volumes=1, n_slices=24, dark_from=None):
    values = np.random.default_rng(0).uniform(90, 110, (24, 24, n_slices, n_volumes))
    values[..., dark_from or n_volumes :] /= 5
    return nib.Nifti1Image(values.astype(np.float32), np.diag([3.0, 3, 3, 1]))


def phase():
    values = np.random.default_rng(0).uniform(-np.pi, np.pi, (24, 24, 24))
    return nib.Nifti1Image(values.astype(np.float32), np.eye(4))


def staged(tmp_path, files):
    for name, content in files.items():
        save(tmp_path / "in" / name, content)
    return stage([tmp_path / "in"], tmp_path / "out", {}, None, None)


def labels(tmp_path, files):
    return {each.image.path.name: each.kind.label for each in staged(tmp_path, files).images}


@pytest.mark.parametrize(
    ("name", "image", "sidecar", "expected"),
    [
        ("T1.nii", series(), {"BidsGuess": ["anat", "_acq-x_FLAIR"]}, "FLAIR"),
        ("T1_study_4.nii", series(), {"SeriesDescription": "t2_tirm_dark-fluid"}, "FLAIR"),
        ("a.nii", series(), {"ImageType": ["DERIVED", "PROJECTION IMAGE"]}, "derived"),
        ("a.nii", series(), {"BidsGuess": ["func", "_bold"]}, "sbref"),
        ("a_e2_ph.nii", series(3), {"BidsGuess": ["func", "_bold"]}, "echo-2_part-phase_bold"),
        ("a.nii", phase(), {}, "part-phase_image"),
        ("localizer_i00002.nii", series(n_slices=3), {}, "localizer"),
        ("face_localizer.nii", series(12, n_slices=10), {}, "bold"),
        ("PD01_run1.nii", series(12), {}, "bold"),
        ("dti_PA.nii", series(3), {}, "epi"),
        ("dti.nii", series(12, dark_from=2), {}, "dwi"),
        ("a.nii", series(12, dark_from=2), {}, "image"),
        ("sub-7_task-a_cbv.nii", series(12), {}, "sub-7_task-a_cbv"),
        ("a.nii", series(3), {"BidsGuess": 5, "ImageType": None, "EchoNumber": "?"}, "image"),
    ],
)
def test_kinds(tmp_path, name, image, sidecar, expected):
    assert labels(tmp_path, {name: image, name[:-3] + "json": sidecar}) == {name: expected}


@pytest.mark.slow
def test_only_the_content_of_a_t1w_is_taken_for_one(tmp_path):
    found = labels(tmp_path, {"visit_t2.nii": subject_t1w(), "T1.nii": subject_t1w(0, "T2w")})
    assert found["visit_t2.nii"] == "T1w"
    assert found["T1.nii"] in ("anat", "image")


def test_a_map_joins_its_series_and_a_table_its_image(tmp_path):
    files = {
        "s5.nii": series(3),
        "s5.json": {"ProtocolName": "p", "SeriesNumber": 5},
        "bvals": "0 1000 1000",
        "bvecs": "0 1 0\n0 0 1\n0 0 0",
        "s6.nii": series(),
        "s6.json": {"ProtocolName": "p", "SeriesNumber": 6, "ImageType": ["DERIVED", "ADC"]},
    }
    assert labels(tmp_path, files) == {"s5.nii": "acq-5_dwi", "s6.nii": "acq-5_ADC"}
    assert (tmp_path / "out/inputs/sub-person/as-acq-5_dwi/s5.bval").read_text() == "0 1000 1000"


def test_every_file_is_accounted_for(tmp_path):
    files = {"a/run.nii": series(2), "b/run.nii": series(2), "bare": series(2).to_bytes()}
    nib.Nifti1Pair(series(2).dataobj, np.eye(4)).to_filename(tmp_path / "in.img")
    files |= {f"pair{end}": tmp_path / f"in{end}" for end in (".hdr", ".img")}
    staged(tmp_path, files | {"lost.json": {}, "x.dcm": "", "empty.nii": "", "cut.PAR": ""})
    rows = table(tmp_path / "out/inputs.tsv")
    assert {row["file"].split("/in/")[-1]: row["image"] for row in rows} == {
        "a/run.nii": "sub-person/as-image/run.nii",
        "b/run.nii": "sub-person/as-copy-2_image/run.nii",
        "bare": "sub-person/as-image/bare.nii",
        "empty.nii": "sub-person/as-image/empty.nii",
        "pair.hdr": "sub-person/as-image/pair.hdr.nii.gz",
        "cut.PAR": "sub-person/as-image/cut.PAR",
        "lost.json": "n/a",
        "x.dcm": "n/a",
    }


@pytest.mark.parametrize(
    ("files", "age"),
    [
        ({"a.json": {"PatientAge": "007Y"}}, "007Y"),
        (
            {"a.json": {"PatientBirthDate": "2015-01-01", "AcquisitionDateTime": "2020-07-01T9"}},
            "5.5",
        ),
        (
            {
                "dataset_description.json": {},
                "participants.tsv": "participant_id\tage\nsub-1\t9\n",
                "sub-1/func/b.nii": series(2),
            },
            "9 years",
        ),
    ],
)
def test_a_childs_age_is_found(tmp_path, files, age):
    root = staged(tmp_path, {"a.nii": series(2)} | files).root
    assert table(root / "participants.tsv")[0]["age"] == age
