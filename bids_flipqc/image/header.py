"""Audit a NIfTI header, and derive the image's voxel-to-world affine from it.

The header is read as it is stored, because nibabel repairs some faults while loading. "Xform" is
NIfTI's name for either of the header's two affines, the qform and the sform.
"""

import itertools
import math
from dataclasses import dataclass
from enum import StrEnum
from typing import Literal

import numpy as np
from nibabel.nifti1 import Nifti1Header
from nibabel.orientations import aff2axcodes
from nibabel.quaternions import quat2mat

from bids_flipqc.arrays import Array
from bids_flipqc.catalogue import Code
from bids_flipqc.findings import Finding, explain, make_finding

AffineSource = Literal["sform", "qform", "assumed"]


class XformConflict(StrEnum):
    """The reason codes of ``qform_sform_handedness``."""

    # The qform and sform differ by a reflection.
    OPPOSITE_HANDEDNESS = "opposite_handedness"
    # They differ by a rotation of 180 degrees, as when one is in LPS coordinates.
    LEFT_RIGHT_OPPOSED = "left_right_opposed"


# NIfTI defines the xform codes 0 to 5. nibabel resets any other code to 0 and so ignores the
# xform, whereas most programs use every xform whose code is positive.
MAX_XFORM_CODE = 5

# The bits of `xyzt_units` that hold each unit, and the units' NIfTI codes.
_SPACE_UNIT_BITS = 0b000111
TIME_UNIT_BITS = 0b111000
_SPACE_UNIT_BY_CODE = {1: "metres", 2: "millimetres", 3: "microns"}
_SECONDS_BY_TIME_CODE = {8: 1.0, 16: 1e-3, 24: 1e-6}
# In the order in which they are tried when the header's own unit is implausible.
_MM_PER_UNIT = {"millimetres": 1.0, "metres": 1000.0, "microns": 0.001}
# The range of the longest edge of an MRI field of view, from an insect to a whole body.
_FIELD_OF_VIEW_RANGE_MM = (2.0, 2500.0)
# Resampling tools often leave the qform and sform half a voxel apart, which is harmless.
MAX_XFORM_DISTANCE_VOXELS = 2.0
# The relative difference that is tolerated between pixdim and the affine's voxel size.
_VOXEL_SIZE_TOLERANCE = 0.02
# A smaller grid, such as a spectrum's, has no use for a true position.
_MIN_HEAD_VOXELS = 16**3
# The cosine between two voxel axes. Rounded DICOM directions give up to 2e-5. ITK refuses a file
# for the slightest shear only if it has no qform to fall back on.
_MAX_SHEAR, _MAX_SHEAR_WITHOUT_QFORM = 1e-3, 1e-4
# NIfTI's codes for Talairach, MNI and any other template's coordinates.
_TEMPLATE_XFORM_CODES = (3, 4, 5)


@dataclass(frozen=True)
class Geometry:
    """An image's affine (4, 4) from voxel indices to RAS+ mm, and the faults of its header.

    `source` is "assumed" if the header has no usable xform, or only a placeholder.
    """

    affine: Array
    source: AffineSource
    findings: tuple[Finding, ...] = ()
    in_template_space: bool = False

    @property
    def oriented(self) -> bool:
        """Whether the header says which side is left."""
        return self.source != "assumed"

    @property
    def has_xform(self) -> bool:
        """Whether `affine` is stored in the header, be it only a placeholder."""
        return self.oriented or is_placeholder(self.affine)


def is_usable_affine(affine: Array) -> bool:
    """Return whether an affine (4, 4) is finite, far from singular, and of a possible scale."""
    if not np.isfinite(affine).all() or np.abs(affine).max() > 1e12:
        return False
    largest, _, smallest = np.linalg.svd(affine[:3, :3], compute_uv=False)
    return bool(smallest > max(1e-9, 1e-3 * largest))


def stored_xforms(header: Nifti1Header) -> dict[str, Array]:
    """Return the "sform" and then the "qform" (4, 4), if their codes are positive.

    Each is in the header's spatial unit, and may be singular or contain NaN.
    """
    xforms = {}
    with np.errstate(all="ignore"):
        if header["sform_code"] > 0:
            rows = [header[f"srow_{axis}"] for axis in "xyz"]
            xforms["sform"] = np.array([*rows, [0, 0, 0, 1]], dtype=float)
        if header["qform_code"] > 0:
            xforms["qform"] = _qform_affine(header)
    return xforms


def _qform_affine(header: Nifti1Header) -> Array:
    """Build the qform from its quaternion (a, b, c, d). It is NaN if that is no rotation."""
    bcd = np.array([header[f"quatern_{part}"] for part in "bcd"], dtype=float)
    a_squared = 1 - bcd @ bcd
    if np.isnan(a_squared) or a_squared <= -1e-3:
        return np.full((4, 4), np.nan)
    # A value within the rounding error of float32 stands for an exact 180-degree rotation.
    a = np.sqrt(a_squared) if a_squared > 4e-7 else 0.0
    zooms = np.abs(header["pixdim"][1:4].astype(float))
    qfac = header["pixdim"][0]
    if qfac < 0:
        zooms[2] *= -1
    affine = np.eye(4)
    affine[:3, :3] = quat2mat([a, *bcd]) * zooms
    affine[:3, 3] = [header[f"qoffset_{axis}"] for axis in "xyz"]
    return affine


def assumed_affine(sizes: Array, shape: tuple[int, int, int]) -> Array:
    """Return the centred LAS affine that most software assumes for a header without xforms.

    It is in the unit of the voxel `sizes` (3,). If they are unusable, a size of 1 is assumed.
    """
    affine = np.diag([*(np.abs(sizes) * [-1, 1, 1]), 1.0])
    if not is_usable_affine(affine):
        affine = np.diag([-1.0, 1.0, 1.0, 1.0])
    affine[:3, 3] = -affine[:3, :3] @ (np.array(shape) - 1) / 2
    return affine


def audit_geometry(header: Nifti1Header, shape: tuple[int, int, int]) -> Geometry:
    """Choose an image's affine, and check the header's xforms, voxel size and spatial unit.

    As in nibabel, the sform is preferred to the qform. An unusable xform is skipped. The affine is
    in millimetres, whatever the header's unit.
    """
    with np.errstate(all="ignore"):
        pixdim = header["pixdim"][1:4].astype(float)
    xforms = stored_xforms(header)
    usable = {name: xform for name, xform in xforms.items() if is_usable_affine(xform)}
    fallback = assumed_affine(pixdim, shape)
    findings = [_unusable_xform(name, xforms[name]) for name in xforms if name not in usable]
    can_hold_a_head = math.prod(shape) >= _MIN_HEAD_VOXELS
    if can_hold_a_head and usable and all(map(is_placeholder, usable.values())):
        findings.append(_placeholder(list(usable)))
        # Other programs read it as it stands, and so must the outputs and the gradient table.
        usable, fallback = {}, next(iter(usable.values()))

    source: AffineSource
    if "sform" in usable:
        source = "sform"
    elif "qform" in usable:
        source = "qform"
    else:
        source = "assumed"
    affine = usable.get(source, fallback)

    mm_per_unit, unit_findings = _check_spatial_unit(header, affine, shape)
    unit_to_mm = np.diag([mm_per_unit, mm_per_unit, mm_per_unit, 1.0])
    if not xforms:
        findings.append(_no_xform(header))
    if can_hold_a_head and usable:
        findings += _check_plausibility(affine, source, has_qform="qform" in usable)
    if len(usable) == 2:
        findings += _compare_xforms(
            unit_to_mm @ usable["sform"], unit_to_mm @ usable["qform"], shape
        )
    findings += _check_xform_codes(header, usable, affine, fallback)
    findings += _check_voxel_size(pixdim, affine, source)
    in_template_space = bool(usable) and int(header[f"{source}_code"]) in _TEMPLATE_XFORM_CODES
    return Geometry(unit_to_mm @ affine, source, (*findings, *unit_findings), in_template_space)


def header_repetition_time(header: Nifti1Header) -> float | None:
    """Return ``pixdim[4]`` in seconds, the default unit, if it is positive and finite."""
    unit_code = int(header["xyzt_units"]) & TIME_UNIT_BITS
    seconds = float(header["pixdim"][4]) * _SECONDS_BY_TIME_CODE.get(unit_code, 1.0)
    return seconds if np.isfinite(seconds) and seconds > 0 else None


def _unusable_xform(name: str, xform: Array) -> Finding:
    """Return the finding for an xform that fails `is_usable_affine`."""
    with np.errstate(all="ignore"):
        determinant = float(np.linalg.det(xform[:3, :3]))
    why = explain(
        "unusable_xform",
        "The {xform} is singular, out of range or contains NaN (determinant {determinant:.3g}), "
        "so it is not used.",
        xform=name,
        determinant=determinant,
    )
    return make_finding(Code.AFFINE_INVALID, why)


def _no_xform(header: Nifti1Header) -> Finding:
    """Return the finding for a header in which neither xform is set."""
    why = explain(
        "xforms_unset",
        "The qform_code is {qform_code} and the sform_code is {sform_code}, so the header does "
        "not say which side is left. State its axes with `flipqc reorient --axes`, or convert it "
        "again from a source that has them.",
        qform_code=int(header["qform_code"]),
        sform_code=int(header["sform_code"]),
    )
    return make_finding(Code.ORIENTATION_MISSING, why)


def is_placeholder(xform: Array) -> bool:
    """Return whether an xform is the identity, or the identity with signs, as ITK's is in RAS."""
    return np.array_equal(np.abs(xform), np.eye(4))


def _placeholder(xforms: list[str]) -> Finding:
    why = explain(
        "placeholder_affine",
        "The affine in the {xforms:list} is a placeholder, with voxels of size 1, no rotation and "
        "no offset, so the header does not say which side is left. Convert the scan again from "
        "its source.",
        xforms=xforms,
    )
    return make_finding(Code.ORIENTATION_MISSING, why)


def _check_plausibility(affine: Array, source: AffineSource, has_qform: bool) -> list[Finding]:
    """Check that an affine has perpendicular axes and a position, as a scanner's has."""
    directions = affine[:3, :3] / _voxel_size(affine)
    cosine = np.abs(directions.T @ directions - np.eye(3)).max()
    if cosine > (_MAX_SHEAR if has_qform else _MAX_SHEAR_WITHOUT_QFORM):
        why = explain(
            "sheared_sform",
            "The sform is sheared: its axes are up to {shear_degrees:.2g} degrees from right "
            "angles. Tools built on ITK, such as ANTs, "
            + ("use the qform instead." if has_qform else "will not read the file."),
            shear_degrees=np.degrees(np.arcsin(min(cosine, 1))),
        )
    elif np.array_equal(affine, np.diag(np.diag(affine))):
        why = explain(
            "voxel_size_only",
            "The {xform} holds only the voxel size, with no rotation and no offset. It may be a "
            "placeholder, whose left and right mean nothing.",
            xform=source,
        )
    else:
        return []
    return [make_finding(Code.AFFINE_IMPLAUSIBLE, why)]


def _compare_xforms(sform: Array, qform: Array, shape: tuple[int, int, int]) -> list[Finding]:
    """Check that the qform and sform agree on the axes' directions and the voxels' positions."""
    axis_codes = {"qform_axes": axis_codes_of(qform), "sform_axes": axis_codes_of(sform)}
    if _differ_in_handedness(sform, qform):
        why = explain(
            XformConflict.OPPOSITE_HANDEDNESS,
            "The qform and sform have opposite handedness (qform {qform_axes}, sform "
            "{sform_axes}), so programs will disagree on which side is left. The sform is used "
            "here.",
            **axis_codes,
        )
        return [make_finding(Code.QFORM_SFORM_HANDEDNESS, why)]
    if _left_right_opposed(sform, qform):
        why = explain(
            XformConflict.LEFT_RIGHT_OPPOSED,
            "The qform and sform have the same handedness but opposite left-right directions "
            "(qform {qform_axes}, sform {sform_axes}), as when one is in LPS coordinates, so "
            "programs will disagree on which side is left. The sform is used here.",
            **axis_codes,
        )
        return [make_finding(Code.QFORM_SFORM_HANDEDNESS, why)]
    if _differ_in_axis_directions(sform, qform):
        why = explain(
            "axis_directions_differ",
            "The qform and sform give different axis directions (qform {qform_axes}, sform "
            "{sform_axes}), so programs will disagree on how the head lies. The sform is used "
            "here.",
            **axis_codes,
        )
        return [make_finding(Code.QFORM_SFORM_MISMATCH, why, "error")]
    distance = corner_distance(sform, qform, shape)
    if distance > MAX_XFORM_DISTANCE_VOXELS * _voxel_size(sform).max():
        why = explain(
            "xforms_differ",
            "The qform and sform differ by up to {distance_mm:.1f} mm at the corners of the "
            "image. The sform is used here.",
            distance_mm=distance,
        )
        return [make_finding(Code.QFORM_SFORM_MISMATCH, why)]
    return []


def _check_xform_codes(
    header: Nifti1Header, usable: dict[str, Array], affine: Array, fallback: Array
) -> list[Finding]:
    """Check that NIfTI defines both xform codes. `affine` is the one that is used here."""
    codes = {name: int(header[f"{name}_code"]) for name in ("sform", "qform")}
    undefined = [name for name, code in codes.items() if not 0 <= code <= MAX_XFORM_CODE]
    if not undefined:
        return []
    values = {"sform_code": codes["sform"], "qform_code": codes["qform"], "xforms": undefined}
    template = (
        "The code of the {xforms:list} is not one that NIfTI defines (sform_code {sform_code}, "
        "qform_code {qform_code}). nibabel ignores a transform with such a code"
    )
    nibabel_affine = next((usable[name] for name in usable if name not in undefined), fallback)
    if _left_right_opposed(affine, nibabel_affine) or _differ_in_handedness(affine, nibabel_affine):
        template += ", and so reads this image with left and right swapped."
        why = explain("undefined_code_swaps_sides", template, **values)
        return [make_finding(Code.FORM_CODE_INVALID, why, "error")]
    why = explain("undefined_code", template + ".", **values)
    return [make_finding(Code.FORM_CODE_INVALID, why)]


def _check_voxel_size(pixdim: Array, affine: Array, source: AffineSource) -> list[Finding]:
    """Check that the voxel size in pixdim is positive and agrees with the affine."""
    if not (np.isfinite(pixdim).all() and (pixdim > 0).all()):
        why = explain(
            "pixdim_not_positive",
            "The voxel size in pixdim is {pixdim:by}, but each value must be a positive number.",
            pixdim=pixdim,
        )
        return [make_finding(Code.VOXEL_SIZE_INVALID, why)]
    voxel_size = _voxel_size(affine)
    if source == "assumed" or np.allclose(pixdim, voxel_size, rtol=_VOXEL_SIZE_TOLERANCE, atol=0):
        return []
    why = explain(
        "pixdim_differs_from_affine",
        "The voxel size in pixdim ({pixdim:by}) differs from that of the {xform} "
        "({affine_voxel_size:by}). The {xform} is used here.",
        pixdim=pixdim,
        xform=source,
        affine_voxel_size=voxel_size,
    )
    return [make_finding(Code.VOXEL_SIZE_MISMATCH, why)]


def _check_spatial_unit(
    header: Nifti1Header, affine: Array, shape: tuple[int, int, int]
) -> tuple[float, list[Finding]]:
    """Return the millimetres per unit of the affine, and a finding if the unit needs attention.

    The header's unit is used unless it gives an impossible field of view and another does not.
    """
    unit_code = int(header["xyzt_units"]) & _SPACE_UNIT_BITS
    stated_unit = _SPACE_UNIT_BY_CODE.get(unit_code, "millimetres")
    field_of_view = float((_voxel_size(affine) * shape).max())
    min_mm, max_mm = _FIELD_OF_VIEW_RANGE_MM
    plausible_units = (
        unit
        for unit in (stated_unit, *_MM_PER_UNIT)
        if min_mm <= field_of_view * _MM_PER_UNIT[unit] <= max_mm
    )
    unit = next(plausible_units, stated_unit)
    if unit != stated_unit:
        why = explain(
            "implausible_unit",
            "By the header's unit, the field of view is {field_of_view:.4g} {stated_unit} long, "
            "which is implausible. Its lengths are read as {unit} instead.",
            field_of_view=field_of_view,
            stated_unit=stated_unit,
            unit=unit,
        )
    elif unit != "millimetres":
        why = explain(
            "unit_not_millimetres",
            "The header's lengths are in {unit}, which many programs misread as millimetres.",
            unit=unit,
        )
    else:
        return 1.0, []
    return _MM_PER_UNIT[unit], [make_finding(Code.SPATIAL_UNITS, why)]


def _differ_in_handedness(first: Array, second: Array) -> bool:
    """Return whether two affines differ by a reflection."""
    return bool(np.linalg.det(first) * np.linalg.det(second) < 0)


def _left_right_opposed(first: Array, second: Array) -> bool:
    """Return whether a step to the right by one affine is a step to the left by the other."""
    first_to_second = second[:3, :3] @ np.linalg.inv(first[:3, :3])
    return bool(first_to_second[0, 0] < -1e-3)


def _differ_in_axis_directions(first: Array, second: Array) -> bool:
    """Return whether two affines differ by more than a registration to a template would.

    The axis codes alone do not tell, because a small rotation changes those of an oblique image.
    The rotation between the two must also be nearer to a flip or swap of axes than to none.
    """
    first_to_second = second @ np.linalg.inv(first)
    return axis_codes_of(first) != axis_codes_of(second) and axis_codes_of(first_to_second) != "RAS"


def corner_distance(first: Array, second: Array, shape: tuple[int, ...]) -> float:
    """Return how far apart two affines (4, 4) put a corner of a grid at most, in their unit."""
    corners = np.array(list(itertools.product(*[(0, n - 1) for n in shape], [1])))
    return float(np.linalg.norm(corners @ (first - second).T, axis=1).max())


def axis_codes_of(affine: Array) -> str:
    """Return where the voxel axes of a (4, 4) voxel-to-RAS affine point, such as ``"LPS"``."""
    return "".join(map(str, aff2axcodes(affine)))


def mirror_axis_codes(codes: str) -> str:
    """Exchange left and right in axis codes, so that ``"LPS"`` becomes ``"RPS"``."""
    return codes.translate(str.maketrans("LR", "RL"))


def _voxel_size(affine: Array) -> Array:
    """Return the voxel size along i, j and k, in the affine's unit."""
    return np.asarray(np.linalg.norm(affine[:3, :3], axis=0))
