"""The header audit: each fault's finding and values, and the affine that is used despite it."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from bids_flipqc.image.reading import open_scan
from bids_flipqc.testing.demo import nifti
from tests.helpers import save, with_header

VOXEL_SIZE_MM = 3.0


def open_with_header(folder, fields, units_per_mm=1.0):
    """Open an RAS image with 3 mm voxels whose header fields have been overwritten."""
    affine = np.diag([VOXEL_SIZE_MM * units_per_mm] * 3 + [1.0])
    affine[2, 3] = -30 * units_per_mm
    image = nifti(np.ones((60, 60, 40), np.int16), affine)
    return open_scan(save(folder / "a.nii", with_header(image, **fields)))


def assert_audit(scan, expected, measured):
    """Assert the findings, each as "severity code reason_code", and that the voxels are 3 mm."""
    assert [f"{f.severity} {f.code} {f.reason_code}" for f in scan.findings] == expected
    for finding in scan.findings:
        assert finding.values.items() >= measured.items()
    voxel_size_mm = np.linalg.norm(scan.affine[:3, :3], axis=0)
    np.testing.assert_allclose(voxel_size_mm, VOXEL_SIZE_MM, rtol=1e-5)


@pytest.mark.parametrize("fields", [{}, {"qform_code": 0}, {"sform_code": 0}, {"qoffset_x": 1.5}])
def test_a_valid_header_has_no_findings(tmp_path, fields):
    scan = open_with_header(tmp_path, fields)
    assert_audit(scan, [], {})
    assert scan.geometry.oriented


@pytest.mark.parametrize(
    ("fields", "expected", "measured"),
    [
        ({"qoffset_x": 40}, "warning qform_sform_mismatch xforms_differ", {"distance_mm": 40}),
        (
            {"quatern_b": 1},
            "error qform_sform_mismatch axis_directions_differ",
            {"qform_axes": "RPI", "sform_axes": "RAS"},
        ),
        (
            {"quatern_b": 0.5, "quatern_c": 0.5, "quatern_d": 0.5},
            "error qform_sform_mismatch axis_directions_differ",
            {"qform_axes": "ASR"},
        ),
        (
            {"srow_x": [-3, 0, 0, 0]},
            "error qform_sform_handedness opposite_handedness",
            {"qform_axes": "RAS", "sform_axes": "LAS"},
        ),
        (
            {"quatern_d": 1, "sform_code": 2},
            "error qform_sform_handedness left_right_opposed",
            {"qform_axes": "LPS", "sform_axes": "RAS"},
        ),
        ({"sform_code": 7}, "warning form_code_invalid undefined_code", {"sform_code": 7}),
        (
            {"sform_code": 7, "qform_code": 0},
            "error form_code_invalid undefined_code_swaps_sides",
            {"xforms": ["sform"]},
        ),
        (
            {"qform_code": 0, "sform_code": 0},
            "error orientation_missing xforms_unset",
            {"qform_code": 0, "sform_code": 0},
        ),
        (
            {"srow_y": [3, 0, 0, 0]},
            "error affine_invalid unusable_xform",
            {"xform": "sform", "determinant": 0},
        ),
        ({"srow_y": [np.nan] * 4}, "error affine_invalid unusable_xform", {"xform": "sform"}),
        (
            {"qform_code": 0, "pixdim": [1, 3, 0, 3, 1, 1, 1, 1]},
            "warning voxel_size_invalid pixdim_not_positive",
            {"pixdim": [3, 0, 3]},
        ),
        (
            {"qform_code": 0, "pixdim": [1] * 8},
            "warning voxel_size_mismatch pixdim_differs_from_affine",
            {"pixdim": [1, 1, 1], "affine_voxel_size": [3, 3, 3]},
        ),
    ],
)
def test_faults_of_the_xforms_and_voxel_size(tmp_path, fields, expected, measured):
    scan = open_with_header(tmp_path, fields)
    assert_audit(scan, [expected], measured)
    assert scan.geometry.oriented == ("orientation_missing" not in expected)


@pytest.mark.parametrize(
    ("qform_degrees", "sform_degrees", "severity"),
    [(0, 35, "warning"), (30, 55, "warning"), (-25, 25, "warning"), (10, 100, "error")],
)
def test_an_ordinary_rotation_between_the_xforms_is_no_error(
    tmp_path, qform_degrees, sform_degrees, severity
):
    qform, sform = np.eye(4), np.eye(4)
    for xform, degrees in ((qform, qform_degrees), (sform, sform_degrees)):
        xform[:3, :3] = VOXEL_SIZE_MM * Rotation.from_euler("x", degrees, degrees=True).as_matrix()
    image = nifti(np.ones((60, 60, 40), np.int16), sform)
    image.header.set_qform(qform, 1)
    [finding] = open_scan(save(tmp_path / "a.nii", image)).findings
    assert (finding.code, finding.severity) == ("qform_sform_mismatch", severity)


@pytest.mark.parametrize(
    ("units_per_mm", "fields", "reason_code", "unit"),
    [
        (1e-3, {"xyzt_units": 1}, "unit_not_millimetres", "metres"),
        (1e3, {"xyzt_units": 3}, "unit_not_millimetres", "microns"),
        (1e-3, {}, "implausible_unit", "metres"),
        (1.0, {"xyzt_units": 1}, "implausible_unit", "millimetres"),
    ],
)
def test_lengths_are_converted_to_millimetres(tmp_path, units_per_mm, fields, reason_code, unit):
    scan = open_with_header(tmp_path, fields, units_per_mm)
    assert_audit(scan, [f"warning spatial_units {reason_code}"], {"unit": unit})
    assert scan.geometry.oriented
