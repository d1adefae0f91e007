"""A DWI's gradient check: its record, findings and pictures."""

import os
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from bids_flipqc.arrays import Array
from bids_flipqc.catalogue import Code
from bids_flipqc.dataset import gradient_files
from bids_flipqc.findings import Finding, InputError, found
from bids_flipqc.flip import forms
from bids_flipqc.gradients.check import check_table
from bids_flipqc.gradients.fibres import FibreSlice
from bids_flipqc.gradients.result import GradientResult, in_words, inconclusive
from bids_flipqc.gradients.table import Table, change_matrix
from bids_flipqc.image.scan import Scan
from bids_flipqc.workflow.steps.part import Part


@dataclass(frozen=True)
class GradientCheck:
    """`fitting` is the table's (3, volume) vectors as they should be, if there is a verdict."""

    result: GradientResult
    findings: tuple[Finding, ...] = ()
    slices: tuple[FibreSlice, ...] = ()
    fitting: Array | None = None


def check_gradients(
    scan: Scan, bval: Path | None, bvec: Path | None, root: Path | None = None
) -> GradientCheck:
    """A table that is missing or broken is a finding; only an unreadable image raises.

    Messages name the tables relative to `root`. The lack of a `.bval` is reported with the other
    sidecars, and is only the reason here.
    """
    if bvec is None:
        missing = found(Code.BVEC_MISSING, "There is no .bvec file, so no tensor can be fitted.")
        return GradientCheck(inconclusive("there is no .bvec file"), (missing,))
    name = _name(bvec, root)
    try:
        vectors = gradient_files.read_vectors(bvec, name, scan.n_volumes)
        if bval is None:
            return GradientCheck(inconclusive("there is no .bval file"))
        b_values = gradient_files.read_b_values(bval, _name(bval, root), scan.n_volumes)
        table = gradient_files.usable_table(b_values, vectors, name)
    except InputError as error:
        absent = error.code == Code.CONTENT_MISSING
        finding = error.finding if absent else found(Code.BVEC_INVALID, f"{error}.")
        return GradientCheck(inconclusive(str(error)), (finding,))

    findings = []
    if not np.isfinite(vectors).all():
        message = f"{name}: has NaN or infinity for an unweighted volume, which is read as 0."
        findings.append(found(Code.BVEC_INVALID, message))
    if doubt := _handedness_doubt(scan):
        reason = f"{doubt}, and the sign of the table's first row depends on that"
        return GradientCheck(inconclusive(reason), tuple(findings))
    return _checked(scan, table, name, findings)


def gradients_part(scan: Scan, root: Path, companions: list[str]) -> Part:
    """`companions` are the dataset's files that apply to the image, the most specific last."""
    from bids_flipqc.report.gradient_pictures import fibre_pictures, key_picture

    check = check_gradients(scan, *gradient_files.tables_among(root, companions), root)
    result, figures = check.result, dict[str, Any]()
    if check.slices:
        figures["gradients"] = fibre_pictures(check.slices, result)
    if result.verdict == "MISMATCH":
        figures[f"key:{Code.BVEC_FLIPPED}"] = key_picture(check.slices, str(result.change))
    return Part(values={"gradients": result}, findings=check.findings, figures=figures)


def _checked(scan: Scan, table: Table, name: str, earlier: list[Finding]) -> GradientCheck:
    checked = check_table(_true_volumes(scan), scan.affine, table)
    result, findings = checked.result, list(earlier)
    if result.change is None:
        return GradientCheck(result, tuple(findings), checked.slices)
    if result.verdict == "MISMATCH":
        message = (
            f"{name} fits the image's fibres only with the change {result.change}: "
            f"{in_words(result.change)}. Tractography with it as stored is wrong."
        )
        findings.append(found(Code.BVEC_FLIPPED, message))
    fitting = change_matrix(result.change) @ table.vectors
    return GradientCheck(result, tuple(findings), checked.slices, fitting)


def _true_volumes(scan: Scan) -> Iterator[Array]:
    """The values up to a positive factor, which the check does not see."""
    for volume in scan.stored_volumes():
        if scan.intercept or scan.slope < 0:
            yield volume * np.float64(scan.slope) + scan.intercept
        else:
            yield volume


def _handedness_doubt(scan: Scan) -> str | None:
    if not scan.geometry.oriented:
        return "the header does not say which side is left"
    if forms.conflict(scan.findings):
        return "the qform and sform disagree on which side is left"
    return None


def _name(path: Path, root: Path | None) -> str:
    return Path(os.path.relpath(path, root)).as_posix() if root else str(path)
