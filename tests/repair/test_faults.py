"""What repair says that the sidecars need, for all 47 axis changes, against the truth.

Each voxel holds its own number, so the truth is read from where the voxels end up.
"""

import json
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

from bids_flipqc.checks.gradients.table import change_matrix
from bids_flipqc.checks.orientation.compute import _misoriented_result
from bids_flipqc.evidence import axes
from bids_flipqc.image.writing import CorrectedScan, Correction
from bids_flipqc.repair.apply import apply_correction
from bids_flipqc.testing.demo import nifti
from tests.checks.gradients.series import bvec_to_ras
from tests.helpers import save, stored_as

NUMBERS = np.arange(4 * 5 * 6 * 2, dtype=np.int16).reshape(4, 5, 6, 2)
OBLIQUE = nib.affines.from_matvec(2 * nib.eulerangles.euler2mat(0.1, -0.2, 0.15), [-1, -2, 5])
BVECS = np.array([[0.2, 0.6], [0.5, -0.3], [0.8, 0.7]])
METADATA = {
    "PhaseEncodingDirection": "j-",
    "SliceTiming": [0, 1, 2, 3],
    "AnatomicalLandmarkCoordinates": {"tip": [1, 1, 0]},
}


def index_of(number, data):
    return np.argwhere(data[..., 0] == number)[0]


def direction_between(first, second, data):
    step = index_of(second, data) - index_of(first, data)
    return "ijk"[np.abs(step).argmax()] + "-" * int(step.sum() < 0)


def plant(truth, change, kind):
    """Return an image that appears changed by a (3, 3) axis change, and its true affine."""
    data, affine = np.asarray(truth.dataobj), truth.affine
    if kind == "header":
        return nifti(data, nib.affines.from_matvec(change) @ affine), affine
    appears = nib.io_orientation(nib.affines.from_matvec(change) @ affine)
    reordered = truth.as_reoriented(
        nib.orientations.ornt_transform(appears, nib.io_orientation(affine))
    )
    return nifti(np.asarray(reordered.dataobj), affine), reordered.affine


def correct(image, correction, metadata=METADATA, header_at_fault=False):
    scan = CorrectedScan(save(Path("a.nii"), image), "a.nii", correction)
    np.savetxt("a.bvec", BVECS)
    bval = save(Path("a.bval"), "1000 1000")
    return apply_correction(scan, metadata, bval, Path("a.bvec"), header_at_fault)


def cases(truth, kind):
    """Yield each faulty image with a correction, and the true affine of the corrected voxels."""
    for change in sorted(axes.ANY - axes.CORRECT):
        faulty, true_affine = plant(truth, np.array(change), kind)
        yield faulty, Correction(axis_change=axes.as_axis_change(np.transpose(change))), true_affine
        if change == axes.MIRROR:
            reversal = np.diag([*np.where(nib.io_orientation(true_affine)[:, 0], 1, -1), 1])
            yield faulty, Correction(mirror=True), true_affine @ reversal


@pytest.mark.parametrize("kind", ["header", "voxels"])
@pytest.mark.parametrize("storage", ["LAS", "RAS", "PSR"])
def test_the_value_given_for_each_kind_of_fault_is_the_true_one(kind, storage):
    truth = stored_as(nifti(NUMBERS, OBLIQUE), storage)
    original, n_cases = np.asarray(truth.dataobj)[..., 0], 0
    for faulty, correction, true_affine in cases(truth, kind):
        corrected = correct(faulty, correction)
        data = np.stack(list(corrected.scan.stored_volumes()), axis=-1)
        assert nib.aff2axcodes(corrected.scan.affine) == nib.aff2axcodes(true_affine)
        notes = [*corrected.unconfirmed, corrected.why_bvecs_are_unconfirmed]
        given = {why.reason_code: why.values.get(f"if_{kind}") for why in notes if why}

        phase_encoding = direction_between(original[0, 1, 0], original[0, 0, 0], data)
        assert given.get("phase_encoding_along_axis", "j-") == phase_encoding
        slices = direction_between(original[0, 0, 0], original[0, 0, 1], data)
        assert given.get("slice_order_along_axis", "k") == slices

        written = (METADATA | corrected.metadata_updates)["AnatomicalLandmarkCoordinates"]
        landmarks = json.loads(given.get("landmarks_unconfirmed") or json.dumps(written))
        assert landmarks["tip"] == index_of(original[1, 1, 0], data).tolist()

        bvecs = change_matrix(given.get("bvec_unchecked", "x,y,z")) @ BVECS
        in_world, true = bvec_to_ras(true_affine) @ bvecs, bvec_to_ras(truth.affine) @ BVECS
        assert np.allclose(in_world, true, atol=1e-5) or np.allclose(in_world, -true, atol=1e-5)
        n_cases += 1
    assert n_cases == 48


@pytest.mark.parametrize("kind", ["header", "voxels"])
def test_the_names_of_landmarks_show_whether_they_follow_their_voxels(kind):
    points = {"AC": [2, 3, 2], "PC": [2, 1, 2], "IH": [2, 2, 5], "LPA": [0, 2, 1], "RPA": [3, 2, 1]}
    truth = nifti(NUMBERS, np.eye(4))
    faulty, _ = plant(truth, np.diag([1, -1, 1]), kind)
    correction = Correction(axis_change=axes.axis_change_between("RAS", "RPS"))
    corrected = correct(faulty, correction, {"AnatomicalLandmarkCoordinates": points})
    written = corrected.metadata_updates.get("AnatomicalLandmarkCoordinates", points)
    for name, point in points.items():
        assert faulty.dataobj[(*written[name], 0)] == NUMBERS[(*point, 0)]


def test_nothing_is_left_open_by_a_rotation_of_a_header_that_is_known_to_be_at_fault():
    correction = Correction(axis_change=axes.SPHINX_ROTATION)
    corrected = correct(nifti(NUMBERS, OBLIQUE), correction, header_at_fault=True)
    assert (corrected.unconfirmed, corrected.metadata_updates) == ([], {})
    assert corrected.why_bvecs_are_unconfirmed is None


def test_a_given_affine_replaces_both_xforms_in_millimetres():
    image = nifti(NUMBERS, np.diag([0.002, 0.002, 0.002, 1]))
    image.header.set_xyzt_units("meter", "sec")
    scan = correct(image, Correction(mirror=True, affine=tuple(map(tuple, OBLIQUE)))).scan
    xforms = [scan.header.get_qform(), scan.header.get_sform(), scan.affine]
    np.testing.assert_allclose(xforms, [OBLIQUE] * 3, atol=1e-5)
    assert (scan.axis, scan.header.get_xyzt_units()) == (0, ("mm", "sec"))


@pytest.mark.parametrize("rotation", sorted(axes.ROTATIONS - axes.CORRECT))
def test_the_words_for_a_misoriented_image_agree_with_its_axis_codes(rotation):
    values = _misoriented_result(np.array(rotation), np.eye(4), {}).values
    for words, codes in (
        (values["axis_change"], values["true_axis_codes"]),
        (values["mirrored_axis_change"], values["mirrored_axis_codes"]),
    ):
        reversed_axes = words.rpartition(", and ")[2] if words.endswith("reversed") else ""
        named = {
            code for code, axis in zip("LPI", "xyz", strict=True) if f"({axis})" in reversed_axes
        }
        assert named == set(codes) & set("LPI")
