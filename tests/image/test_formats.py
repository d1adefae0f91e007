"""Every format that nibabel reads works, or is refused with its name and what to do."""

import gzip
from importlib.util import find_spec
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from scipy.io import savemat

from bids_flipqc import InputError, check_laterality, temporal_metrics
from bids_flipqc.api.common import open_argument
from bids_flipqc.image.reading import open_scan
from tests.helpers import flipqc, save

SAMPLES = Path(nib.__file__).parent / "tests/data"
VALUES = np.arange(4 * 5 * 6 * 7, dtype=np.int16).reshape(4, 5, 6, 7)
AFFINE = np.array([[0, 2.0, 0, -4], [3, 0, 0, -5], [0, 0, 4, -6], [0, 0, 0, 1]])


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def values_of(scan):
    return np.stack(list(scan.stored_volumes()), axis=-1) * scan.slope + scan.intercept


@pytest.mark.parametrize(
    ("image_class", "name"),
    [
        (nib.Nifti1Pair, "a.hdr"),
        (nib.Nifti1Pair, "a.img.gz"),
        (nib.Nifti2Pair, "a.img"),
        (nib.Nifti2Image, "a.nii"),
        (nib.Nifti1Image, "a.nii.bz2"),
        (nib.MGHImage, "a.mgz"),
        (nib.Spm2AnalyzeImage, "a.img"),
        (nib.Spm2AnalyzeImage, "a.img.gz"),
    ],
)
def test_a_format_with_an_orientation_is_read_and_mirrored(image_class, name):
    image_class(VALUES, AFFINE).to_filename(name)
    assert flipqc("mirror", name, "copy.nii").code == 0
    for scan, expected in ((open_scan(name), VALUES), (open_scan("copy.nii"), VALUES[:, ::-1])):
        assert scan.geometry.oriented and not scan.findings
        assert np.allclose(scan.affine, AFFINE, atol=1e-5)
        assert np.array_equal(values_of(scan), expected)


@pytest.mark.parametrize(
    ("name", "shape", "n_volumes", "repetition_time_s"),
    [
        ("tiny.mnc", (10, 20, 20), 1, None),
        ("minc1_4d.mnc", (10, 20, 20), 2, 1),
        ("example4d+orig", (33, 41, 25), 3, 3),
        ("scaled+tlrc.BRIK", (47, 54, 43), 1, None),
        ("phantom_EPI_asc_CLEAR_2_1.PAR", (64, 64, 9), 3, 2),
    ],
)
# nibabel leaves it to the garbage collector to close a REC file.
@pytest.mark.filterwarnings("ignore:unclosed file.*REC:ResourceWarning")
def test_nibabels_samples(name, shape, n_volumes, repetition_time_s):
    assert flipqc("mirror", SAMPLES / name, "once.nii").code == 0
    assert flipqc("mirror", "once.nii", "twice.nii").code == 0
    scan, copy = open_argument(SAMPLES / name, "image"), open_scan("twice.nii")
    for each in (scan, copy):
        assert (each.shape, each.n_volumes) == (shape, n_volumes)
        assert each.geometry.oriented and each.repetition_time_s == repetition_time_s
    assert np.allclose(scan.affine, copy.affine, atol=1e-4)
    assert np.array_equal(values_of(scan), values_of(copy))


def test_an_image_that_does_not_say_which_side_is_left_can_be_told(tmp_path):
    nib.AnalyzeImage(VALUES, AFFINE).to_filename("analyze.img")
    nib.Spm99AnalyzeImage(VALUES, AFFINE).to_filename("spm99.img")
    savemat("spm99.mat", {"M": AFFINE}, format="4")
    content = nib.MGHImage(VALUES, AFFINE).to_bytes()
    save(tmp_path / "no_ras.mgz", gzip.compress(content[:28] + bytes(2) + content[30:]))
    for number, name in enumerate(("analyze.hdr", "spm99.img", "no_ras.mgz")):
        scan, copy = open_scan(name), f"{number}.nii"
        assert [finding.code for finding in scan.findings] == ["orientation_missing"]
        assert "reorient --axes" in flipqc("mirror", name, copy).err
        assert flipqc("reorient", name, copy, "--axes", "RPS").code == 0
        assert nib.aff2axcodes(nib.load(copy).affine) == ("R", "P", "S")
        assert np.array_equal(values_of(open_scan(copy)), values_of(scan))


def test_an_afni_header_without_its_affine_is_named(tmp_path):
    header = (SAMPLES / "example4d+orig.HEAD").read_text()
    save(tmp_path / "a+orig.HEAD", header.replace("IJK_TO_DICOM_REAL", "UNKNOWN"))
    save(tmp_path / "a+orig.BRIK.gz", SAMPLES / "example4d+orig.BRIK.gz")
    with pytest.raises(InputError, match=r"AFNI dataset.*3dAFNItoNIFTI"):
        open_argument("a+orig", "image")


def test_fsls_gradient_table_goes_with_a_copy_that_it_fits(tmp_path):
    nib.Nifti1Image(VALUES, AFFINE).to_filename("data.nii")
    np.savetxt("bvecs", np.zeros((3, 7)))
    save(tmp_path / "bvals", "0 " * 7)
    assert "Took bvals and bvecs" in flipqc("mirror", "data.nii", "a.nii").out
    assert np.loadtxt("a.bval").shape == (7,) and np.loadtxt("a.bvec").shape == (3, 7)
    save(tmp_path / "bvals", "0 0")
    assert "No gradient table is copied: bvals" in flipqc("mirror", "data.nii", "b.nii").out
    assert not list(tmp_path.glob("b.bv*"))


def test_a_mat_file_that_is_not_spms_is_named(tmp_path):
    nib.AnalyzeImage(VALUES, AFFINE).to_filename("a.img")
    np.savetxt("a.mat", np.eye(4))
    with pytest.raises(InputError, match=r"a\.mat: is not SPM's"):
        open_scan("a.img")


@pytest.mark.parametrize(
    ("name", "words"),
    [
        (SAMPLES / "row_major.dconn.nii", "CIFTI"),
        (SAMPLES.parents[1] / "gifti/tests/data/ascii.gii", "GIFTI"),
        (SAMPLES / "simple.trk", "tractogram"),
        (SAMPLES / "tinypet.v", "ECAT"),
        (SAMPLES / "0.dcm", "dcm2niix"),
        (SAMPLES / "T1.PAR", "T1.REC"),
        *([] if find_spec("h5py") else [(SAMPLES / "small.mnc", "pip install h5py")]),
    ],
)
def test_a_refusal_names_the_format(name, words):
    for function in (check_laterality, temporal_metrics):
        with pytest.raises(InputError, match=words):
            function(name)
    ran = flipqc("reorient", name, "copy.nii", "--sphinx")
    assert ran.code == 65 and words in ran.err


@pytest.mark.parametrize(
    ("selector", "indices"),
    [("0", [0]), ("$", [6]), ("4..$", [4, 5, 6]), ("1-2,5", [1, 2, 5]), ("0..$(3)", [0, 3, 6])],
)
def test_afnis_selectors(selector, indices):
    nib.Nifti1Image(VALUES, AFFINE).to_filename("a.nii.gz")
    scan = open_argument(f"a.nii.gz[{selector}]", "epi")
    assert np.array_equal(values_of(scan), VALUES[..., indices])


@pytest.mark.parametrize("selector", ["7", "", "label", "0..3(0)"])
def test_a_selector_that_selects_nothing(selector):
    nib.Nifti1Image(VALUES, AFFINE).to_filename("a.nii")
    with pytest.raises(InputError, match="volumes 0 to 6"):
        open_argument(f"a.nii[{selector}]", "epi")
