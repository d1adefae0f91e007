import nibabel as nib
import numpy as np
import pytest

from bids_flipqc.bids.sources import find_sources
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
        ("a_e2_ph.nii", phase(), {"BidsGuess": ["anat", "_T2w"]}, "acq-a_echo-2_part-phase_T2w"),
        ("bold_real.nii", series(3), {}, "bold"),
        ("a.nii", phase(), {}, "acq-a_part-phase_image"),
        ("localizer_i00002.nii", series(n_slices=3), {}, "localizer"),
        ("asl_calibration.nii", series(), {}, "asl"),
        ("face_localizer_sbref.nii", series(n_slices=3), {}, "sbref"),
        ("a.nii", series(n_slices=20), {"SeriesDescription": "localizer"}, "image"),
        ("fa.nii", series(), {}, "FA"),
        ("FA_visit.nii", series(12), {}, "bold"),
        ("a.nii", series(), {"SeriesDescription": "gre_fa15"}, "image"),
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


@pytest.mark.slow
def test_a_map_of_fractions_is_never_taken_for_a_t1w(tmp_path):
    t1w = subject_t1w()
    fractions = nib.Nifti1Image(t1w.get_fdata() / t1w.get_fdata().max(), t1w.affine)
    assert labels(tmp_path, {"in_T1.nii": fractions}) == {"in_T1.nii": "image"}


@pytest.mark.parametrize(
    ("magnitude", "its_phase", "number"),
    [
        ("{0}/{0}_5", "{0}/{0}_5_ph", 5),
        ("{0}/rest", "{0}/rest_ph", 5),
        ("{0}_5", "{0}_5_ph", 5),
        ("{0}_5", "{0}_6_ph", 6),
        ("{0}_5_e1", "{0}_5_e1_ph", 5),
        ("{0}/sub-1_part-mag_bold", "{0}/sub-1_part-phase_bold", 5),
    ],
)
def test_two_visits_with_one_series_number_stay_apart(tmp_path, magnitude, its_phase, number):
    files, days = {}, ("day1", "day2")
    for day in days:
        for name, its_number, part in ((magnitude, 5, "M"), (its_phase, number, "P")):
            sidecar = {"ProtocolName": "bold", "SeriesNumber": its_number, "ImageType": [part]}
            files |= {f"{name.format(day)}.nii": series(2), f"{name.format(day)}.json": sidecar}
    paths = {each.image.path: each.path for each in staged(tmp_path, files).images}
    origins = find_sources(paths.values())
    assert len({origin.acquisition for origin in origins.values()}) == 2
    for day in days:
        parent, child = (
            paths[tmp_path / f"in/{n.format(day)}.nii"] for n in (magnitude, its_phase)
        )
        assert origins[child].source == parent


def test_echoes_form_one_series_and_a_phase_that_fits_two_joins_neither(tmp_path):
    files = {}
    for name, number, fields in [
        ("a", 3, {"EchoNumber": 1}),
        ("b", 3, {"EchoNumber": 2}),
        ("c", 5, {}),
        ("d", 5, {}),
        ("e", 6, {"ImageType": ["P"]}),
    ]:
        sidecar = {"ProtocolName": "bold", "SeriesNumber": number} | fields
        files |= {f"{name}.nii": series(2), f"{name}.json": sidecar}
    assert list(labels(tmp_path, files).values()) == [
        *("acq-3_echo-1_bold", "acq-3_echo-2_bold", "bold", "bold", "acq-6_part-phase_bold")
    ]


def test_every_file_is_accounted_for(tmp_path):
    files = {"a/run.nii": series(2), "b/run.nii": series(2), "bare": series(2).to_bytes()}
    files["2dseq"] = "voxels"
    nib.Nifti1Pair(series(2).dataobj, np.eye(4)).to_filename(tmp_path / "in.img")
    files |= {f"pair{end}": tmp_path / f"in{end}" for end in (".hdr", ".img")}
    staged(tmp_path, files | {"lost.json": {}, "x.dcm": "", "empty.nii": "", "cut.PAR": ""})
    rows = table(tmp_path / "out/inputs.tsv")
    assert {row["file"].split("/in/")[-1]: row["image"] for row in rows} == {
        "a/run.nii": "sub-person/as-image/run.nii",
        "b/run.nii": "sub-person/as-acq-run_copy-2_image/run.nii",
        "2dseq": "sub-person/as-image/2dseq",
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
