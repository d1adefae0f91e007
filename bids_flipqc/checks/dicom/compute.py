"""Compare one image's header with the patient coordinates of its source series."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bids_flipqc.arrays import Array
from bids_flipqc.catalogue import Code
from bids_flipqc.checks.dicom.gradients import compare_gradients
from bids_flipqc.checks.dicom.index import Index, quiet_pydicom
from bids_flipqc.checks.dicom.matching import MIN_PAIRS, Probe, make_probe
from bids_flipqc.checks.dicom.result import (
    QFORM_DIFFERS,
    SERIES_DIFFER,
    VOLUMES_DIFFER,
    DicomResult,
    DicomVerdict,
    Doubt,
    describe_skipped,
)
from bids_flipqc.checks.dicom.search import Search, Source
from bids_flipqc.checks.dicom.sources import Opener
from bids_flipqc.checks.gradients.result import describe_change
from bids_flipqc.checks.gradients.table import GradientTable
from bids_flipqc.findings import Explanation, Finding, explain, make_finding
from bids_flipqc.image.header import (
    axis_codes_of,
    is_usable_affine,
    mirror_axis_codes,
    stored_xforms,
)
from bids_flipqc.image.reading import NiftiScan
from bids_flipqc.image.scan import Scan

# An axis within this angle of the scanner's is right, even if the two round to different codes.
_SAME_AXIS_DEGREES = 25.0
_DOUBTS = {
    Doubt.NOT_FROM_SCANNER: "may have been made from another image and not by a scanner, so its "
    "coordinates confirm nothing.",
    Doubt.CSA_MISSING: "is a Siemens mosaic that has lost its CSA header, which alone gives the "
    "direction of its slices. Converters guess that direction, and so may mirror the image.",
    Doubt.ROW_ORDER_UNKNOWN: "is from GE's epi_pepolar sequence, and does not say which of its "
    "volumes have their rows reversed.",
}


@dataclass(frozen=True)
class DicomOutcome:
    """A result, with the sample of the image and the DICOM volume that was found."""

    result: DicomResult
    probe: Probe
    source: Source | None = None


def compare_with_dicoms(
    scan: Scan, index: Index, table: GradientTable | None = None
) -> DicomOutcome:
    """Find an image's series, and judge its header and its gradient table by that."""
    probe = make_probe(scan.stored_volumes(), scan.slope, scan.intercept)
    with quiet_pydicom(), Opener() as opener:
        search, source = Search(probe, opener), None
        if probe.signs.shape[1] < MIN_PAIRS:
            why = explain("too_little_detail", "It has too little detail to be recognised.")
            result = _result(DicomVerdict.INCONCLUSIVE, why)
        elif sources := search.find(index.series, scan.affine):
            source = sources[0]
            result = _abstention(search, sources) or judge_header(scan, source)
            if table and result.true_axes:
                compared = compare_gradients(scan, probe.is_content, table, source, opener)
                result = _with_gradients(result, *compared)
            number, uid_hash = source.series.number, source.series.hash
            result = replace(result, series_number=number, series_hash=uid_hash)
        else:
            result = _without_source(search, index)
    stored_axes = axis_codes_of(scan.affine) if scan.geometry.oriented else None
    result = replace(result, stored_axes=stored_axes, skipped_files=index.skipped)
    return DicomOutcome(result, probe, source)


def _result(verdict: DicomVerdict, why: Explanation, **fields: Any) -> DicomResult:
    return DicomResult(
        verdict=verdict, reason=why.text, reason_code=why.reason_code, values=why.values, **fields
    )


def _without_source(search: Search, index: Index) -> DicomResult:
    if search.missing_codec:
        why = explain(
            "codec_missing",
            "A series that may be its source is compressed as {syntax}, which needs the package "
            "{package}. Install it, or bids-flipqc[codecs].",
            syntax=search.missing_codec[0],
            package=search.missing_codec[1],
        )
        return _result(DicomVerdict.INCONCLUSIVE, why)
    if search.unreadable:
        why = explain("pixels_unreadable", "A series on its voxel grid has no readable pixels.")
        return _result(DicomVerdict.INCONCLUSIVE, why)
    template = "Its voxels were not found in the {n_series} DICOM series."
    if not index.series:
        template = "No DICOM series could be read."
        template += f" {describe_skipped(index.skipped)}" if index.skipped else ""
    why = explain("no_series", template, n_series=len({each.hash for each in index.series}))
    return _result(DicomVerdict.NOT_FOUND, why)


def _name_of(source: Source) -> str:
    number = source.series.number
    return "its DICOM series" + ("" if number is None else f" {number}")


def _abstention(search: Search, sources: list[Source]) -> DicomResult | None:
    """Return the result if the series that hold an image's voxels do not settle its axes."""
    source, series = sources[0], _name_of(sources[0])
    if doubt := source.reader.doubt:
        why = explain(doubt, f"Its voxels are in {series}, but that {_DOUBTS[doubt]}")
        findings = [make_finding(Code.CSA_MISSING, why)] if doubt == Doubt.CSA_MISSING else []
        return _result(DicomVerdict.INCONCLUSIVE, why, findings=tuple(findings))
    if len(source.match.placements) > 1:
        template = f"It fits {series} in more than one way, as one slice or a symmetric image does."
        return _result(DicomVerdict.INCONCLUSIVE, explain("symmetric", template))
    for other in sources[1:]:
        if not _has_same_axes(source.affine, other.affine):
            template = (
                f"Its voxels are in {series} and in {_name_of(other)}, which disagree on its axes. "
                "Give only the scanner's own files."
            )
            return _result(DicomVerdict.INCONCLUSIVE, explain(SERIES_DIFFER, template))
    if not search.volumes_agree(source):
        template = f"Its volumes do not all lie the same way as those of {series}."
        return _result(DicomVerdict.INCONCLUSIVE, explain(VOLUMES_DIFFER, template))
    return None


def judge_header(scan: Scan, source: Source) -> DicomResult:
    """Compare an image's xforms with the coordinates of the volume that holds its voxels."""
    affine, series = source.affine, _name_of(source)
    true_axes = axis_codes_of(affine)
    restorable = (
        tuple(map(tuple, (affine.round(6) + 0.0).tolist())) if source.stack.is_even else None
    )
    known: dict[str, Any] = {"true_axes": true_axes, "affine": restorable}
    if not scan.geometry.oriented:
        template = f"Its header gives no orientation. By {series}, its axes are {{true_axes}}."
        why = explain("orientation_missing", template, true_axes=true_axes)
        return _result(DicomVerdict.INCONCLUSIVE, why, **known)

    for name, xform in _xforms_of(scan).items():
        if _has_same_axes(xform, affine):
            continue
        stored_axes = axis_codes_of(xform)
        if stored_axes == true_axes:
            template = "It is too oblique for axis codes to say how its {xform} differs."
            return _result(DicomVerdict.INCONCLUSIVE, explain("too_oblique", template, xform=name))
        is_mirrored = stored_axes == mirror_axis_codes(true_axes)
        why = explain(
            ("mirrored" if is_mirrored else "axes_differ")
            if xform is scan.affine
            else QFORM_DIFFERS,
            ("It is mirrored left to right. " if is_mirrored else "")
            + f"Its {{xform}} gives its axes as {{stored_axes}}, but by {series} they are "
            "{true_axes}.",
            xform=name,
            stored_axes=stored_axes,
            true_axes=true_axes,
        )
        code = Code.DICOM_MIRRORED if is_mirrored else Code.DICOM_MISORIENTED
        return _result(DicomVerdict.MISMATCH, why, findings=(make_finding(code, why),), **known)

    centre = [*(np.array(scan.shape) - 1) / 2, 1]
    offset_mm = round(float(np.linalg.norm((scan.affine - affine) @ centre)), 2)
    why = explain("axes_match", f"Its axes are those of {series}.")
    return _result(DicomVerdict.MATCH, why, offset_mm=offset_mm, **known)


def _xforms_of(scan: Scan) -> dict[str, Array]:
    """Return the affine that the checks use, and then a qform that is set beside it."""
    xforms: dict[str, Array] = {scan.geometry.source: scan.affine}
    qform = stored_xforms(scan.header).get("qform") if isinstance(scan, NiftiScan) else None
    if qform is not None and is_usable_affine(qform):
        xforms.setdefault("qform", qform)
    return xforms


def _has_same_axes(first: Array, second: Array) -> bool:
    """Compare two affines' directions. A header may have been deobliqued, or registered."""
    first_axes, second_axes = (
        m[:3, :3] / np.linalg.norm(m[:3, :3], axis=0) for m in (first, second)
    )
    if np.linalg.det(first_axes) * np.linalg.det(second_axes) < 0:
        return False
    is_near = (first_axes * second_axes).sum(axis=0).min() > np.cos(np.radians(_SAME_AXIS_DEGREES))
    return bool(is_near) or axis_codes_of(first) == axis_codes_of(second)


def _with_gradients(
    result: DicomResult, verdict: DicomVerdict | None, change: str | None
) -> DicomResult:
    if result.verdict != DicomVerdict.MATCH:
        # The table may be right for the true axes. The repair of the header needs to know.
        return replace(result, gradient_change=change)
    findings: tuple[Finding, ...] = ()
    if verdict == DicomVerdict.MISMATCH and change:
        why = explain(
            "dicom_axes_changed",
            "Its bvec file has the DICOMs' gradient directions only with the change {change}: "
            "{edits}.",
            change=change,
            edits=describe_change(change),
        )
        findings = (make_finding(Code.BVEC_FLIPPED, why),)
    elif verdict == DicomVerdict.MISMATCH:
        why = explain(
            "dicom_directions_differ",
            "Its bvec file does not have the DICOMs' gradient directions under any change of its "
            "axes. Its columns are out of order, or from another series.",
        )
        findings = (make_finding(Code.BVEC_INVALID, why, "error"),)
    return replace(result, gradients=verdict, gradient_change=change, findings=findings)
