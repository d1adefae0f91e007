"""Apply a correction to an image, its gradient table and its metadata, and write the image.

`flipqc mirror`, `flipqc reorient` and `flipqc repair` all go through this module. They differ in
where the correction comes from, and in where the sidecars go.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from bids_flipqc.arrays import Array
from bids_flipqc.bids.gradient_files import read_bvecs
from bids_flipqc.checks.gradients.result import GradientResult, inconclusive
from bids_flipqc.checks.gradients.step import check_scan_gradients
from bids_flipqc.checks.gradients.table import change_matrix
from bids_flipqc.findings import Explanation, InputError, explain
from bids_flipqc.image.reading import NiftiScan
from bids_flipqc.image.writing import CorrectedScan
from bids_flipqc.repair.metadata import correct_metadata

# What a reflection of the header does to a bvec file. Its rows follow the voxel axes, except that
# FSL negates the first when the affine's determinant is positive.
DETERMINANT_CHANGE = "-x,y,z"


@dataclass(frozen=True)
class CorrectedImage:
    """An image and its sidecars as a correction leaves them. Nothing has been written.

    `stored_bvecs` (3, n_volumes) is None without a readable bvec file. `gradients` is the check of
    that table against the corrected image. `unconfirmed` has what someone must look at.
    """

    scan: CorrectedScan
    stored_bvecs: Array | None
    gradients: GradientResult | None
    metadata_updates: dict[str, Any]
    unconfirmed: list[Explanation]

    @property
    def has_directions(self) -> bool:
        """Whether it has a bvec file with more than zeros in it, or one that cannot be read."""
        if self.stored_bvecs is None:
            return self.gradients is not None
        return bool(np.nan_to_num(self.stored_bvecs).any())

    @property
    def why_bvecs_are_unconfirmed(self) -> Explanation | None:
        """Set if the correction may have invalidated a table, and no check can tell.

        No fixed rule is right then. The true directions depend on whether the voxels or the header
        were at fault, and on whether the bvec file was written before or after the fault arose.
        """
        if self.gradients is None or self.gradients.change or not self.has_directions:
            return None
        correction = self.scan.correction
        is_rotation = correction.axis_change and not correction.reflects_header
        if not correction or is_rotation:
            return None
        return explain(
            "bvec_unchecked",
            "The table is unchecked: {cause}. The bvecs are unchanged, which is right if they were "
            "written before the fault arose. If they matched the faulty image, negate row {row}.",
            cause=self.gradients.reason,
            row=(self.scan.axis or 0) + 1,
        )


def apply_correction(
    scan: CorrectedScan, metadata: Mapping[str, Any], bval: Path | None, bvec: Path | None
) -> CorrectedImage:
    """Work out what a correction does to an image's merged JSON sidecars and gradient table."""
    vectors = gradients = None
    if bvec:
        try:
            vectors = read_bvecs(bvec, bvec.name, scan.n_volumes)
        except InputError as error:
            gradients = inconclusive(error.explanation)
        else:
            gradients = check_scan_gradients(scan, bval, bvec).result
    updates, unconfirmed = correct_metadata(scan, metadata) if scan.correction else ({}, [])
    return CorrectedImage(scan, vectors, gradients, updates, unconfirmed)


def change_bvecs(vectors: Array, change: str) -> Array:
    """Apply a change such as ``"y,-x,z"`` to a gradient table (3, n), keeping every digit."""
    matrix = change_matrix(change)
    return np.asarray(vectors[np.abs(matrix).argmax(axis=1)] * matrix.sum(axis=1, keepdims=True))


def write_image(scan: CorrectedScan, target: Path) -> None:
    """Write a corrected image. If it reads back differently, remove it and raise `InputError`."""

    def content(each: NiftiScan) -> Iterator[bytes]:
        yield each.header.binaryblock
        for _, _, volume in each.disk_slabs(each.shape[2]):
            yield volume.tobytes("F")

    scan.write(target)
    pairs = zip(content(scan), content(NiftiScan(target, str(target))), strict=True)
    if any(intended != written for intended, written in pairs):
        target.unlink()
        why = explain("copy_differs", "has a copy that does not read back with the same values")
        raise InputError(scan.name, why)
