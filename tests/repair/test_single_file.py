"""`flipqc mirror` and `flipqc reorient` on single files."""

import itertools
import json
from dataclasses import replace
from xml.etree import ElementTree

import nibabel as nib
import numpy as np
import pytest

from bids_flipqc import check_flip
from bids_flipqc.image.reading import open_scan
from bids_flipqc.repair.single_file import reorient
from bids_flipqc.testing.demo import nifti
from tests.checks.gradients import series
from tests.helpers import (
    bold,
    epi,
    flipqc,
    like,
    mirrored,
    save,
    stored_as,
    t1w,
    tree,
    voxels,
    with_header,
)


@pytest.mark.parametrize(("codes", "axis"), [("RAS", 0), ("PLS", 1), ("AIR", 2)])
def test_mirror_is_lossless_and_handles_the_bvecs(tmp_path, codes, axis):
    image = stored_as(mirrored(bold(4)), codes)
    image.header.extensions.append(nib.nifti1.Nifti1Extension("comment", b"kept"))
    source = save(tmp_path / "a.nii", with_header(image, scl_slope=0.37, scl_inter=2))
    bvecs = np.random.default_rng(0).normal(size=(3, 4))
    np.savetxt("a.bvec", bvecs)
    save(tmp_path / "a.bval", "0 0 0 0\n")
    printed = flipqc("mirror", "a.nii", "b.nii.gz").out
    assert "The table is unchecked: too few" in printed
    assert f"row {axis + 1} negated if it was written after the fault" in printed
    np.testing.assert_array_equal(
        voxels(nib.load("b.nii.gz")), np.flip(voxels(nib.load(source)), axis)
    )
    np.testing.assert_array_equal(np.loadtxt("b.bvec"), bvecs)
    assert check_flip(t1w(), "b.nii.gz").verdict == "NO_FLIP"
    flipqc("mirror", "b.nii.gz", "c.nii", "--keep-bvecs")
    files = tree(tmp_path)
    assert [files[f"c.{e}"] for e in ("nii", "bvec", "bval")] == [
        files[n] for n in ("a.nii", "b.bvec", "a.bval")
    ]


@pytest.mark.parametrize("fault", [series.voxels_reversed, series.header_negated])
@pytest.mark.parametrize("codes", ["LAS", "RAS", "LSP", "RSP", "PSR", "ASR"])
def test_the_copy_has_the_true_gradient_directions_in_world_space(tmp_path, codes, fault):
    """Axial, coronal and sagittal storage, each with both signs of the determinant."""
    truth = series.reorient(series.correct_series(), codes)
    assert flipqc("mirror", series.save_series(tmp_path, fault(truth)), "b.nii").code == 0
    copy = series.load_series("b.nii")
    assert series.same_directions(copy, truth)
    np.testing.assert_array_equal(series.reorient(copy, "RAS").data, series.correct_series().data)


def test_keep_bvecs_copies_a_table_that_does_not_fit_and_says_so(tmp_path):
    ran = flipqc(
        "mirror", series.save_series(tmp_path, series.correct_series()), "b.nii", "--keep-bvecs"
    )
    assert "needs the change -x,y,z" in ran.out
    np.testing.assert_array_equal(np.loadtxt("b.bvec"), np.loadtxt("a.bvec"))


def test_the_copy_gets_the_tables_that_its_source_inherits(tmp_path):
    series.save_series(
        tmp_path, series.header_negated(series.reorient(series.correct_series(), "PSR")), "dwi"
    )
    save(tmp_path / "dataset_description.json", {})
    source = save(tmp_path / "sub-01/dwi/sub-01_dwi.nii", tmp_path / "dwi.nii")
    assert flipqc("mirror", source, "b.nii").code == 0
    assert series.same_directions(series.load_series("b.nii"), series.correct_series())


def test_mirror_makes_the_qform_and_sform_agree(tmp_path):
    image = like(epi())
    image.set_qform(np.diag([-3, 3, 3, 1]), update_affine=False)
    flipqc("mirror", save(tmp_path / "a.nii", image.to_bytes()), "b.nii")
    for xform in (nib.load("b.nii").get_qform(), nib.load("b.nii").get_sform()):
        np.testing.assert_allclose(xform, epi().affine)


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


OBLIQUE = nib.affines.from_matvec(
    nib.eulerangles.euler2mat(0.1, -0.2, 0.15) * [2, 2.5, 3], [-10, -20, 5]
)
TO_TEMPLATE = nib.affines.from_matvec(1.1 * nib.eulerangles.euler2mat(0, 0, 0.2), [0, -20, 15])
ALL_AXIS_CODES = [
    "".join(codes)
    for axes in itertools.permutations(["LR", "PA", "IS"])
    for codes in itertools.product(*axes)
]


def small(affine=OBLIQUE, n_volumes=3):
    shape = (10, 6, 4, n_volumes)
    return nifti(np.arange(np.prod(shape), dtype=np.int16).reshape(shape), affine)


def with_template_sform(image):
    image.set_sform(TO_TEMPLATE @ image.affine, 4)
    return image


def test_mirror_keeps_a_valid_qform_and_points_out_the_slice_code(tmp_path):
    image = with_template_sform(small())
    image.header.set_dim_info(slice=0)
    source = save(tmp_path / "a.nii", with_header(image, slice_code=1))
    assert "slice_code" in flipqc("mirror", source, "b.nii").out
    assert (tmp_path / "b.nii").read_bytes()[:352] == source.read_bytes()[:352]


@pytest.mark.parametrize(
    ("stored", "expected"),
    [
        (
            {"LPA": [8, 1, 2], "RPA": [0.7, 1, 2], "NAS": [4, 5, 2]},
            {"LPA": [1, 1, 2], "RPA": [8.3, 1, 2], "NAS": [5, 5, 2]},
        ),
        ({"LPA": [1, 1, 2], "RPA": [7, 1, 2]}, None),
        ({"AC": [1, "2", 3]}, None),
    ],
)
def test_inherited_landmarks_move_with_their_voxels(tmp_path, stored, expected):
    """Landmarks that would end up on the wrong sides were not marked on the mirrored voxels."""
    save(tmp_path / "dataset_description.json", {})
    save(tmp_path / "T1w.json", {"AnatomicalLandmarkCoordinates": stored})
    save(tmp_path / "sub-1/anat/sub-1_T1w.json", {"InstitutionName": "Zürich"})
    ran = flipqc("mirror", save(tmp_path / "sub-1/anat/sub-1_T1w.nii", small()), "b.nii")
    assert json.loads((tmp_path / "b.json").read_bytes()) == {
        "AnatomicalLandmarkCoordinates": expected or stored,
        "InstitutionName": "Zürich",
    }
    assert ("are unchanged" in ran.out) == (expected is None)


def test_reorient_gives_any_axis_codes_and_leaves_an_unchecked_table(tmp_path, monkeypatch):
    monkeypatch.setattr("os.fsync", lambda _: None)
    source = save(tmp_path / "a.nii", with_template_sform(small()))
    original, bvecs = nib.load(source), np.random.default_rng(0).normal(size=(3, 3))
    np.savetxt("a.bvec", bvecs)
    for codes in ALL_AXIS_CODES:
        reorient(source, tmp_path / f"{codes}.nii", codes)
        copy = nib.load(f"{codes}.nii")
        assert "".join(nib.aff2axcodes(copy.affine)) == codes
        change = np.round(copy.affine @ np.linalg.inv(original.affine))
        np.testing.assert_array_equal(copy.affine, change @ original.affine)
        np.testing.assert_allclose(copy.get_qform(), change @ original.get_qform(), atol=1e-3)
        assert (copy.header["qform_code"], copy.header["sform_code"]) == (1, 4)
        np.testing.assert_array_equal(voxels(copy), voxels(original))
        np.testing.assert_array_equal(np.loadtxt(f"{codes}.bvec"), bvecs)


def test_the_sphinx_correction_is_a_rotation(tmp_path):
    assert flipqc("reorient", save(tmp_path / "a.nii", small()), "b.nii", "--sphinx").code == 0
    x, y, z = OBLIQUE[:3]
    for xform in (nib.load("b.nii").get_qform(), nib.load("b.nii").get_sform()):
        np.testing.assert_allclose(xform[:3], [-x, z, y], atol=1e-3)


@pytest.mark.parametrize("first_row_sign", [1, -1])
def test_reorient_finds_the_table_whether_it_predates_the_fault_or_not(tmp_path, first_row_sign):
    truth = series.reorient(series.correct_series(), "PSR")
    faulty = replace(truth, affine=np.diag([1, 1, -1, 1]) @ truth.affine)
    faulty = series.with_vectors(faulty, truth.table.vectors * [[first_row_sign], [1], [1]])
    flipqc("reorient", series.save_series(tmp_path, faulty), "b.nii", "--axes", "psr")
    assert series.same_directions(series.load_series("b.nii"), truth)


def test_axis_codes_orient_a_header_that_has_no_orientation(tmp_path):
    save(tmp_path / "a.nii", with_header(small(), qform_code=0, sform_code=0))
    assert flipqc("reorient", "a.nii", "b.nii", "--sphinx").code == 65
    assert flipqc("reorient", "a.nii", "b.nii", "--axes", "AIL").code == 0
    copy = nib.load("b.nii")
    assert nib.aff2axcodes(copy.get_qform()) == nib.aff2axcodes(copy.get_sform()) == tuple("AIL")
    np.testing.assert_allclose(nib.affines.voxel_sizes(copy.affine), [2, 2.5, 3])


@pytest.mark.parametrize(
    "words", [[], ["--axes", "RLS"], ["--axes", "RA"], ["--axes", "RAS", "--sphinx"]]
)
def test_reorient_needs_one_valid_answer(tmp_path, words):
    assert flipqc("reorient", save(tmp_path / "a.nii", small()), "b.nii", *words).code == 64
    assert list(tree(tmp_path)) == ["a.nii"]


def afni_attribute(name, value):
    return f'<AFNI_atr\n  ni_type="float"\n  atr_name="{name}" >\n {value}\n</AFNI_atr>\n'


def with_afni_extension(image, affine):
    numbers = "\n ".join(map(str, (np.diag([-1, -1, 1, 1]) @ affine)[:3].ravel()))
    text = afni_attribute("HISTORY_NOTE", '"3dcalc"') + afni_attribute("IJK_TO_DICOM_REAL", numbers)
    text = f"<AFNI_attributes>{text}{afni_attribute('ORIGIN', '1 2 3')}</AFNI_attributes>"
    image.header.extensions.append(nib.nifti1.Nifti1Extension("afni", text.encode()))
    return image


@pytest.mark.parametrize(
    ("in_extension", "words", "is_kept"),
    [
        (OBLIQUE, ["mirror"], True),
        (OBLIQUE, ["reorient", "--axes", "LPS"], False),
        (np.diag([-1, 1, 1, 1]) @ OBLIQUE, ["reorient", "--axes", "RAS"], False),
    ],
)
def test_afnis_copy_of_the_affine_is_audited_and_never_outdated(
    tmp_path, in_extension, words, is_kept
):
    source = save(tmp_path / "a.nii", with_afni_extension(small(), in_extension))
    codes = [finding.code for finding in open_scan(source).findings]
    assert ("extension_mismatch" in codes) == (in_extension is not OBLIQUE)
    assert flipqc(*words, source, "b.nii").code == 0
    [extension] = nib.load("b.nii").header.extensions
    names = [each.get("atr_name") for each in ElementTree.fromstring(extension.content)]
    assert names == ["HISTORY_NOTE", *["IJK_TO_DICOM_REAL", "ORIGIN"] * is_kept]


def test_reorient_clears_an_unset_xform_and_names_an_unknown_extension(tmp_path):
    image = small()
    image.header.extensions.append(nib.nifti1.Nifti1Extension("freesurfer", b"vox2ras"))
    save(tmp_path / "a.nii", with_header(image, sform_code=0))
    assert "(code 14)" in flipqc("reorient", "a.nii", "b.nii", "--axes", "LPS").out
    assert not nib.load("b.nii").header.get_sform()[:3].any()


@pytest.mark.parametrize("codes", ["RAS", "PLS", "AIR"])
@pytest.mark.parametrize("dtype", [">i2", [(channel, "u1") for channel in "RGB"]])
def test_mirror_writes_any_data_type_in_slabs_and_keeps_the_mode(
    tmp_path, monkeypatch, codes, dtype
):
    monkeypatch.setattr("bids_flipqc.image.writing._SLAB_BYTES", 200)
    monkeypatch.setattr("bids_flipqc.image.spool.MEMORY_BYTES", 100)
    data = np.random.default_rng(0).bytes(5 * 6 * 7 * 2 * np.dtype(dtype).itemsize)
    data = np.frombuffer(data, dtype).reshape(5, 6, 7, 2)
    nib.Nifti1Image(data, stored_as(small(), codes).affine).to_filename("a.nii.gz")
    (tmp_path / "a.nii.gz").chmod(0o640)
    assert flipqc("mirror", "a.nii.gz", "b.nii").code == 0
    axis = max(map(codes.find, "LR"))
    np.testing.assert_array_equal(np.asarray(nib.load("b.nii").dataobj), np.flip(data, axis))
    assert (tmp_path / "b.nii").stat().st_mode & 0o777 == 0o640


def test_mirror_names_the_files_that_were_made_from_its_image(tmp_path):
    save(tmp_path / "dataset_description.json", {})
    left = ["sub-1/anat/sub-1_mod-T1w_defacemask.nii", "derivatives/a/sub-1/sub-1_dseg.nii"]
    for file in ("sub-1/anat/sub-1_T1w.nii", *left):
        save(tmp_path / file, small())
    lines = flipqc("mirror", "sub-1/anat/sub-1_T1w.nii", "b.nii").out.splitlines()
    assert [line.split(":")[0] for line in lines[1:-1]] == [f"Look at {file}" for file in left]
