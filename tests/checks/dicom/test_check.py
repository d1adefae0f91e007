"""One image against DICOM files: every layout, axis change, harmless edit and abstention."""

import gzip
import json
from pathlib import Path

import nibabel as nib
import numpy as np
import pydicom
import pytest
from pydicom import uid

from benchmarks.dicom import EDITS, axis_changes, convert_series
from bids_flipqc import InputError, check_dicom
from bids_flipqc.checks.dicom import reader
from bids_flipqc.testing.demo import nifti
from bids_flipqc.testing.dicom import write_series
from tests.checks.dicom import series
from tests.checks.dicom.series import GRADIENTS, affine_of, classic, convert, volumes
from tests.helpers import flipqc, save

LAYOUTS = {"classic": classic, "enhanced": series.enhanced, "mosaic": series.mosaic}


def codes_of(image):
    return "".join(nib.aff2axcodes(image.affine))


@pytest.fixture(scope="module")
def converted(tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    [path] = convert(folder, series.enhanced(volumes(4), affine_of()))
    return nib.load(path), folder / "dicom"


@pytest.mark.parametrize("plane", series.PLANES)
@pytest.mark.parametrize("layout", [*LAYOUTS, "grid"])
def test_what_dcm2niix_writes_matches_to_the_millimetre(tmp_path, layout, plane):
    data = volumes(2, shape=(24, 24, 6))
    [path] = convert(tmp_path, LAYOUTS.get(layout, series.grid)(data, affine_of(plane)))
    result = check_dicom(path, tmp_path / "dicom")
    assert (result.verdict, result.series_number, result.findings) == ("MATCH", 1, ())
    assert result.true_axes == result.stored_axes == codes_of(nib.load(path))
    assert np.allclose(result.affine, nib.load(path).affine, atol=0.01)


def test_every_change_of_the_voxels_or_the_header_is_named(converted):
    image, dicoms = converted
    for name, changed, true_axes in axis_changes(image):
        result = check_dicom(changed, dicoms)
        verdict = "MATCH" if codes_of(changed) == true_axes else "MISMATCH"
        assert (result.verdict, result.true_axes) == (verdict, true_axes), name


@pytest.mark.parametrize("edit", EDITS)
def test_a_harmless_edit_matches_and_hides_no_flip(converted, edit):
    image, dicoms = converted
    edited = EDITS[edit](image)
    assert check_dicom(edited, dicoms).verdict == "MATCH"
    axis = int(nib.io_orientation(edited.affine)[:, 0].argmin())
    [finding] = check_dicom(nifti(np.flip(edited.dataobj, axis), edited.affine), dicoms).findings
    assert (finding.code, finding.severity) == ("dicom_mirrored", "error")


def test_another_run_of_the_same_head_is_not_the_source(tmp_path):
    image = nifti(volumes(3, seed=1), affine_of())
    write_series(tmp_path / "a", classic(volumes(3, seed=2), affine_of(), number=4))
    assert check_dicom(image, tmp_path).verdict == "NOT_FOUND"
    write_series(tmp_path / "b", classic(volumes(3, seed=1), affine_of(), number=5))
    assert check_dicom(image, tmp_path).series_number == 5


@pytest.mark.parametrize("edit", EDITS)
def test_no_edit_makes_another_run_the_source(converted, edit):
    image, dicoms = converted
    other = EDITS[edit](nifti(volumes(4, seed=1)[:, ::-1], image.affine))
    assert check_dicom(other, dicoms).verdict == "NOT_FOUND"


@pytest.mark.parametrize(
    "affine",
    [
        affine_of("coronal"),
        affine_of() @ nib.affines.from_matvec(np.eye(3), [0, 60, 0]),
        affine_of() @ nib.affines.from_matvec(np.eye(3), [60, 0, 0.4]),
    ],
)
def test_each_stack_of_an_enhanced_file_keeps_its_own_coordinates(tmp_path, affine):
    images = [nifti(volumes(), affine_of()), nifti(volumes(shape=(24, 20, 9)), affine)]
    first, second = (series.enhanced(np.asarray(i.dataobj), i.affine)[0] for i in images)
    for frame in second.PerFrameFunctionalGroupsSequence:
        frame.update(second.SharedFunctionalGroupsSequence[0])
        first.PerFrameFunctionalGroupsSequence.append(frame)
    first.NumberOfFrames, first.PixelData = 16, first.PixelData + second.PixelData
    write_series(tmp_path, [first])
    assert [check_dicom(image, tmp_path).offset_mm for image in images] == [0, 0]


def test_frames_in_any_order_and_each_with_its_own_scale(tmp_path):
    [file], random = series.enhanced(volumes(4), affine_of()), np.random.default_rng(0)
    order, frames = random.permutation(28), file.PerFrameFunctionalGroupsSequence
    file.PerFrameFunctionalGroupsSequence = [frames[index] for index in order]
    file.PixelData = np.frombuffer(file.PixelData, "<i2").reshape(28, -1)[order].tobytes()
    for frame in frames:
        frame.PixelValueTransformationSequence = [series.item(RescaleSlope=random.integers(1, 9))]
    write_series(tmp_path, [file])
    assert check_dicom(nifti(volumes(4), affine_of()), tmp_path).verdict == "MATCH"


def test_philips_label_and_control_files_may_be_numbered_in_any_order(tmp_path):
    files = classic(volumes(2), affine_of(), Manufacturer="Philips")
    for index, number in enumerate(np.random.default_rng(0).permutation(14)):
        files[index].InstanceNumber = number
        files[index].add_new(0x20051429, "CS", "LABEL" if index < 7 else "CONTROL")
    write_series(tmp_path, files)
    assert check_dicom(nifti(volumes(2), affine_of()), tmp_path).verdict == "MATCH"


def test_planes_are_told_apart_by_head_motion_but_not_by_rounding(tmp_path):
    # A cosine of 0.125 rounds either way.
    degrees = np.degrees(np.arcsin(0.125))
    exact, rounded, moved = (affine_of(degrees=(0, 0, degrees + n)) for n in (-1e-4, 1e-4, 0.1))
    moved[2, 3] += 0.3
    uids = {"SeriesInstanceUID": "2.25.1"}
    write_series(tmp_path / "a", classic(volumes(), exact, **uids)[::2])
    write_series(tmp_path / "b", classic(volumes(), rounded, **uids)[1::2])
    write_series(tmp_path / "c", classic(volumes(seed=1), moved, **uids))
    assert check_dicom(nifti(volumes(), exact), tmp_path).offset_mm == 0


def test_a_tilted_gantry_shears_the_scanners_coordinates(tmp_path):
    affine = affine_of(degrees=(30, 0, 0))
    affine[:3, 2] = 0, 0, 4
    write_series(tmp_path, classic(volumes(), affine))
    assert np.allclose(check_dicom(nifti(volumes(), affine), tmp_path).affine, affine, atol=1e-4)


def test_mosaics_whose_uids_are_all_the_same_are_told_apart(tmp_path):
    images = [nifti(volumes(2, shape=(24, 20, 5 + n)), affine_of()) for n in range(3)]
    for number, image in enumerate(images):
        files = series.mosaic(np.asarray(image.dataobj), image.affine)
        for file in files:
            file.SOPInstanceUID = file.SeriesInstanceUID = "2.25.1"
            file.add_new(0x0019100A, "US", image.shape[2])
        write_series(tmp_path / str(number), files)
    assert [check_dicom(image, tmp_path).verdict for image in images] == ["MATCH"] * 3


def test_the_source_is_found_among_many_alike_without_any_geometry(tmp_path):
    for number in range(20):
        write_series(tmp_path / str(number), series.mosaic(volumes(seed=number), affine_of()))
    results = [check_dicom(nifti(volumes(seed=n), np.eye(4)), tmp_path) for n in (0, 11, 19)]
    assert [each.true_axes for each in results] == ["LPS"] * 3
    assert len({each.series_hash for each in results}) == 3


@pytest.mark.parametrize("layout", LAYOUTS)
def test_one_volume_from_the_middle_of_a_run_matches(tmp_path, layout):
    write_series(tmp_path, LAYOUTS[layout](volumes(5), affine_of()))
    assert check_dicom(nifti(volumes(5)[..., 2], affine_of()), tmp_path).verdict == "MATCH"


@pytest.mark.parametrize("xform", ["qform", "sform"])
def test_both_xforms_are_compared(converted, tmp_path, xform):
    image, dicoms = converted
    copy = nifti(np.asarray(image.dataobj), image.affine)
    getattr(copy, f"set_{xform}")(np.diag([-1, 1, 1, 1]) @ image.affine, 1)
    result = check_dicom(save(tmp_path / "image.nii", copy), dicoms)
    assert (result.verdict, result.values["xform"]) == ("MISMATCH", xform)


def test_a_mosaic_without_its_csa_header_gets_a_warning_and_no_verdict(tmp_path):
    write_series(tmp_path, series.mosaic(volumes(), affine_of("sagittal"), csa=False))
    result = check_dicom(nifti(volumes(), affine_of("sagittal")), tmp_path)
    assert (result.verdict, result.true_axes) == ("INCONCLUSIVE", None)
    assert [(each.code, each.severity) for each in result.findings] == [("csa_missing", "warning")]


@pytest.mark.parametrize(
    "elements",
    [
        {"ImageType": ["DERIVED", "SECONDARY"]},
        {"ImageType": ["ORIGINAL", "SECONDARY"]},
        {"ImageType": ["DERIVED", "PRIMARY", "OTHER"]},
        {"ManufacturerModelName": "nifti2dicom"},
        {"Manufacturer": "MRtrix"},
        {"ImageComments": "converted from NIfTI"},
        {"ConversionType": "WSD"},
        {"SOPClassUID": uid.SecondaryCaptureImageStorage},
    ],
)
def test_dicoms_made_from_the_image_confirm_nothing_and_yield_to_the_scanners(tmp_path, elements):
    mirrored = volumes()[::-1]
    write_series(tmp_path / "a", classic(mirrored, affine_of(), **elements))
    result = check_dicom(nifti(mirrored, affine_of()), tmp_path)
    assert (result.verdict, result.reason_code) == ("INCONCLUSIVE", "not_from_scanner")
    write_series(tmp_path / "b", classic(volumes(), affine_of()))
    assert check_dicom(nifti(mirrored, affine_of()), tmp_path).verdict == "MISMATCH"


@pytest.mark.parametrize("folder", ["a", "z"])
@pytest.mark.parametrize(
    ("image_type", "reason_codes"),
    [
        (["DERIVED", "PRIMARY", "MPR"], ["axes_match", "mirrored"]),
        (["ORIGINAL", "PRIMARY", "M"], ["series_differ"] * 2),
    ],
)
def test_an_original_series_outranks_a_derived_one_and_equals_must_agree(
    tmp_path, folder, image_type, reason_codes
):
    images = [nifti(data, affine_of()) for data in (volumes(), volumes()[::-1])]
    write_series(tmp_path / folder, classic(volumes()[::-1], affine_of(), ImageType=image_type))
    assert check_dicom(images[1], tmp_path).verdict == "MATCH"
    write_series(tmp_path / "m", classic(volumes(), affine_of()))
    assert [check_dicom(image, tmp_path).reason_code for image in images] == reason_codes


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("mirrored", [[0], [2], [4], [1, 2, 3, 4]])
def test_a_series_with_some_volumes_mirrored_gets_no_verdict(tmp_path, layout, mirrored):
    # As in a DWI, no volume resembles another.
    data = np.random.default_rng(0).integers(1, 999, (*series.SHAPE, 5), np.int16)
    write_series(tmp_path, LAYOUTS[layout](data, affine_of()))
    data[..., mirrored] = data[::-1, :, :, mirrored]
    assert check_dicom(nifti(data, affine_of()), tmp_path).reason_code == "volumes_differ"


@pytest.mark.parametrize(
    ("source", "image", "reason_code"),
    [
        (volumes()[:, :, :1], None, "symmetric"),
        (volumes() + volumes()[::-1], None, "symmetric"),
        (volumes(), np.ones_like(volumes()), "too_little_detail"),
        (
            volumes(2),
            np.stack([volumes(2)[..., 0], volumes(2)[:, ::-1, :, 1]], 3),
            "volumes_differ",
        ),
    ],
)
def test_it_abstains(tmp_path, source, image, reason_code):
    write_series(tmp_path, classic(source, affine_of()))
    result = check_dicom(nifti(source if image is None else image, affine_of()), tmp_path)
    assert (result.verdict, result.reason_code) == ("INCONCLUSIVE", reason_code)


@pytest.mark.parametrize(("mode", "is_reversed"), [(0, "00"), (1, "11"), (2, "10"), (3, "01")])
def test_the_reversed_rows_of_ges_pepolar_sequence_are_undone(tmp_path, mode, is_reversed):
    data = volumes(2)
    stored = np.stack([data[:, :: 1 - 2 * int(is_reversed[n]), :, n] for n in range(2)], 3)
    files = classic(stored, affine_of(), InPlanePhaseEncodingDirection="COL")
    for index, file in enumerate(files):
        file.TemporalPositionIdentifier = 1 + index // data.shape[2]
        block = file.private_block(0x19, "GEMS_ACQU_01", create=True)
        block.add_new(0x9C, "LO", "research/epi_pepolar")
        block.add_new(0xB3, "DS", mode)
    write_series(tmp_path, files)
    for volume in range(2):
        assert check_dicom(nifti(data[..., volume], affine_of()), tmp_path).verdict == "MATCH"


@pytest.mark.parametrize(
    "syntax",
    [
        uid.ImplicitVRLittleEndian,
        uid.DeflatedExplicitVRLittleEndian,
        uid.RLELossless,
        uid.JPEGLSLossless,
    ],
)
@pytest.mark.parametrize("layout", LAYOUTS)
def test_transfer_syntaxes(tmp_path, layout, syntax):
    files = LAYOUTS[layout](volumes(), affine_of())
    for file in files:
        file.ensure_file_meta()
        file.file_meta.TransferSyntaxUID = uid.ExplicitVRLittleEndian
        if syntax.is_compressed:
            file.compress(syntax)
        file.file_meta.TransferSyntaxUID = syntax
    write_series(tmp_path, files)
    result = check_dicom(nifti(volumes(), affine_of()), tmp_path)
    assert (result.verdict, result.skipped_files) == ("MATCH", {})


def test_a_missing_codec_is_named(tmp_path, monkeypatch):
    [file] = series.mosaic(volumes(), affine_of())
    file.ensure_file_meta()
    file.file_meta.TransferSyntaxUID = uid.ExplicitVRLittleEndian
    file.compress(uid.JPEGLSLossless)
    write_series(tmp_path, [file])
    decoder_without_plugins = type(reader.get_decoder(uid.JPEGLSLossless))
    monkeypatch.setattr(reader, "get_decoder", decoder_without_plugins)
    result = check_dicom(nifti(volumes(), affine_of()), tmp_path)
    assert (result.verdict, result.reason_code) == ("INCONCLUSIVE", "codec_missing")
    assert "pyjpegls" in result.reason


@pytest.mark.parametrize("plane", series.PLANES)
@pytest.mark.parametrize(
    ("damage", "verdict", "change"),
    [
        (lambda table: table, "MATCH", "x,y,z"),
        (lambda table: table * [[1], [-1], [1]], "MISMATCH", "x,-y,z"),
        (lambda table: table[[1, 0, 2]], "MISMATCH", "y,x,z"),
        (lambda table: table[:, [0, 2, 1, 3]], "MISMATCH", None),
    ],
)
def test_the_bvec_file_is_compared_with_the_dicoms(tmp_path, plane, damage, verdict, change):
    files = series.enhanced(volumes(4), affine_of(plane), GRADIENTS, Manufacturer="Philips")
    [path] = convert(tmp_path, files)
    np.savetxt(path.with_suffix(".bvec"), damage(np.loadtxt(path.with_suffix(".bvec"))))
    result = check_dicom(path, tmp_path / "dicom")
    assert (result.verdict, result.gradients, result.gradient_change) == ("MATCH", verdict, change)
    assert len(result.findings) == (verdict == "MISMATCH")


@pytest.mark.parametrize("plane", series.PLANES)
def test_a_mosaics_gradients_are_paired_with_reordered_volumes(tmp_path, plane):
    [path] = convert(tmp_path, series.mosaic(volumes(4), affine_of(plane), GRADIENTS))
    image, order = nib.load(path, mmap=False), [2, 3, 0, 1]
    save(path, nifti(np.asarray(image.dataobj)[..., order], image.affine))
    for table in path.with_suffix(".bval"), path.with_suffix(".bvec"):
        np.savetxt(table, np.loadtxt(table, ndmin=2)[:, order])
    assert check_dicom(path, tmp_path / "dicom").gradients == "MATCH"


def test_the_gradient_in_a_real_csa_header(tmp_path):
    # nibabel's two files have a Siemens scanner's headers, and blank pixels.
    folder, files = Path(nib.__file__).parent / "nicom/tests/data", []
    for b_value in (0, 1000):
        with gzip.open(folder / f"siemens_dwi_{b_value}.dcm.gz") as stream:
            files.append(pydicom.dcmread(stream))
        noise = np.random.default_rng(b_value).integers(1, 999, (896, 896), "<u2")
        files[-1].PixelData = noise.tobytes()
    [path] = convert(tmp_path, files)
    assert check_dicom(path, tmp_path / "dicom").gradients == "MATCH"
    np.savetxt(path.with_suffix(".bvec"), np.loadtxt(path.with_suffix(".bvec"))[[1, 0, 2]])
    assert check_dicom(path, tmp_path / "dicom").gradients == "MISMATCH"


@pytest.mark.parametrize("was_converted", [True, False])
def test_a_missing_slice_does_not_matter(tmp_path, was_converted):
    files = classic(volumes(), affine_of())
    write_series(tmp_path, files[:2] + files[3:])
    data = volumes() if was_converted else np.delete(volumes(), 2, axis=2)
    result = check_dicom(nifti(data, affine_of()), tmp_path)
    assert (result.verdict, result.affine is not None) == ("MATCH", was_converted)


def test_the_command(converted, tmp_path):
    image, dicoms = converted
    path = save(tmp_path / "image.nii", nifti(image.dataobj[::-1], image.affine))
    ran = flipqc("dicom", path, dicoms)
    assert (ran.code, ran.out.split(":")[0]) == (0, "MISMATCH")
    printed = json.loads(flipqc("dicom", path, dicoms, "--json").out)
    assert (printed["stored_axes"], printed["true_axes"]) == ("LAS", "RAS")
    assert flipqc("dicom", path, tmp_path / "absent").code == 66
    with pytest.raises(InputError, match="absent"):
        check_dicom(path, [dicoms, tmp_path / "absent"])


def test_real_series_of_six_vendors_match_what_dcm2niix_writes(shared, tmp_path):
    images = convert_series(shared / "data/dicom", tmp_path)
    results = [check_dicom(image, tmp_path / "dicom") for image in images]
    assert len(results) == 34
    assert {(each.verdict, each.offset_mm) for each in results} == {("MATCH", 0)}
    assert [each.gradients for each in results if each.gradients] == ["MATCH"] * 3
