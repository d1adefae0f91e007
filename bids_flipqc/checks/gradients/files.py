"""Read a DWI's bval and bvec files together, and say what is wrong with them."""

import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bids_flipqc.arrays import Array
from bids_flipqc.bids.gradient_files import MAX_UNWEIGHTED_B, read_bvals, read_bvecs
from bids_flipqc.catalogue import Code, Severity
from bids_flipqc.checks.gradients.b_values import find_contradiction
from bids_flipqc.checks.gradients.table import GradientTable, count_directions, validate_table
from bids_flipqc.findings import Explanation, Finding, InputError, explain, make_finding


@dataclass(frozen=True, kw_only=True)
class GradientFiles:
    """What could be read of a DWI's gradient table, as it is stored.

    `b_values` (n_volumes,), in s/mm², is None if the bval file is unusable. If either file is,
    `table` is None, `why_unusable` is set, and `max_directions` is an upper limit and not a count.
    """

    bval_name: str
    bvec_name: str
    b_values: Array | None
    table: GradientTable | None
    why_unusable: Explanation | None
    max_directions: int
    can_test_b_values: bool
    findings: tuple[Finding, ...]

    def why_b_values_are_wrong(self, brightness: Array) -> Explanation | None:
        """Say how the b-values contradict the brightness (n_volumes,) of the volumes, if so."""
        assert self.b_values is not None
        if self.table is not None:
            # What a scanner appends as a trace-weighted volume may be an ADC map.
            is_appended = np.logical_and.accumulate(self.table.is_trace[::-1])[::-1]
            brightness = np.where(is_appended, np.nan, brightness)
        why = find_contradiction(self.b_values, brightness)
        # Beside scaled vectors, the bval file may hold the nominal b-values or the true ones.
        if why and self.table is not None and self.table.is_scaled:
            why = find_contradiction(self.table.rescaled().b_values, brightness)
        template = (
            "{file} contradicts the image: {text}. The b-values are out of order, in another unit "
            "or from another series, or the volumes were not all scaled alike."
        )
        return why.within(template, file=self.bval_name) if why else None


def read_gradient_files(
    bval: Path | None, bvec: Path | None, n_volumes: int, root: Path | None, *, derived: bool
) -> GradientFiles:
    """Read and validate a gradient table. Messages name its files relative to `root`.

    An unusable table is an error, unless the image needs none: it is a single volume, is a map that
    the scanner `derived`, or has only b=0 volumes.
    """
    bval_name, bvec_name = _name_in_messages(bval, root), _name_in_messages(bvec, root)
    b_values = vectors = table = None
    errors = []
    try:
        vectors = read_bvecs(bvec, bvec_name, n_volumes) if bvec else None
    except InputError as error:
        errors.append(error)
    try:
        b_values = read_bvals(bval, bval_name, n_volumes) if bval else None
        if b_values is not None and vectors is not None:
            table = validate_table(b_values, vectors, bvec_name)
    except InputError as error:
        errors.append(error)

    max_directions = (
        0 if derived and table is None else _max_directions(b_values, vectors, table, n_volumes)
    )
    severity: Severity = "error" if n_volumes > 1 and max_directions else "warning"

    reasons, findings = [], []
    if bvec is None:
        reasons.append(explain("no_bvec", "there is no .bvec file"))
        why = explain("no_bvec", "There is no .bvec file, so no tensor can be fitted.")
        findings.append(make_finding(Code.BVEC_MISSING, why, severity))
    reasons += [error.explanation for error in errors]
    findings += [_unusable_file_finding(error, severity) for error in errors[:1]]
    if bval is None:
        reasons.append(explain("no_bval", "there is no .bval file"))
    if table is not None and vectors is not None:
        findings += _check_usable_vectors(table, vectors, bvec_name)
    return GradientFiles(
        bval_name=bval_name,
        bvec_name=bvec_name,
        b_values=b_values,
        table=table,
        why_unusable=reasons[0] if reasons else None,
        max_directions=max_directions,
        can_test_b_values=b_values is not None and n_volumes > 1 and not derived,
        findings=tuple(findings),
    )


def _max_directions(
    b_values: Array | None, vectors: Array | None, table: GradientTable | None, n_volumes: int
) -> int:
    """Return the most directions that a series can have, by what is usable of its table."""
    if table is None and b_values is not None:
        return int((b_values > MAX_UNWEIGHTED_B).sum())
    if table is not None:
        rescaled = table.rescaled()
        return count_directions(rescaled.vectors[:, rescaled.is_directional].T)
    if vectors is None:
        return n_volumes
    lengths = np.hypot.reduce(vectors, axis=0)
    return count_directions(vectors.T[(lengths > 1e-6) & (lengths < 1e6)]) or n_volumes


def _unusable_file_finding(error: InputError, severity: Severity) -> Finding:
    if error.code == Code.CONTENT_MISSING:
        return error.finding
    return make_finding(Code.BVEC_INVALID, error.explanation.extend("."), severity)


def _check_usable_vectors(table: GradientTable, stored: Array, name: str) -> list[Finding]:
    """Warn of what is read here without trouble, but may not be by other programs."""
    findings = []
    if table.is_scaled:
        lengths = table.lengths[table.is_directional]
        why = explain(
            "scaled_vectors",
            "{file}: has vectors of length {shortest:.3g} to {longest:.3g}, so each b-value is "
            "multiplied here by its vector's squared length. BIDS requires unit vectors, and not "
            "every program does the same.",
            file=name,
            shortest=lengths.min(),
            longest=lengths.max(),
        )
        findings.append(make_finding(Code.BVEC_INVALID, why))
    if not np.isfinite(stored).all():
        template = "{file}: has NaN or infinity for an unweighted volume, which is read as 0."
        why = explain("non_finite_b0_vector", template, file=name)
        findings.append(make_finding(Code.BVEC_INVALID, why))
    return findings


def _name_in_messages(path: Path | None, root: Path | None) -> str:
    return Path(os.path.relpath(path, root)).as_posix() if path and root else str(path)
