"""Apply a correction to an image, its gradient table and its metadata, and write the image.

`flipqc mirror`, `flipqc reorient` and `flipqc repair` all go through this module. They differ in
where the correction comes from, and in where the sidecars go.
"""

import shutil
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from bids_flipqc.arrays import Array
from bids_flipqc.bids.gradient_files import read_bvecs
from bids_flipqc.checks.gradients.result import (
    UNCHANGED,
    GradientResult,
    describe_change,
    inconclusive,
)
from bids_flipqc.checks.gradients.step import check_scan_gradients
from bids_flipqc.checks.gradients.table import change_matrix
from bids_flipqc.findings import Explanation, InputError, explain
from bids_flipqc.image.reading import open_decompressed
from bids_flipqc.image.writing import CorrectedScan, write_chunks
from bids_flipqc.repair.faults import Fault, describe_alternatives, sidecar_changes
from bids_flipqc.repair.metadata import correct_metadata


@dataclass(frozen=True)
class CorrectedImage:
    """An image and its sidecars as a correction leaves them. Nothing has been written.

    `stored_bvecs` (3, n_volumes) is None without a readable bvec file. `gradients` is the check of
    that table against the corrected image. `bvec_changes` is what it needs after each kind of
    fault, and `unconfirmed` has what someone must look at.
    """

    scan: CorrectedScan
    stored_bvecs: Array | None
    gradients: GradientResult | None
    bvec_changes: dict[Fault, str]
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
        """Set if no check can tell what the table needs, and that depends on the kind of fault."""
        if self.gradients is None or self.gradients.change or not self.has_directions:
            return None
        if not self.scan.correction or set(self.bvec_changes.values()) == {UNCHANGED}:
            return None
        edits = {fault: describe_change(change) for fault, change in self.bvec_changes.items()}
        return explain(
            "bvec_unchecked",
            "The table is unchecked: {cause}. It is unchanged, and needs {alternatives}.",
            cause=self.gradients.reason,
            alternatives=describe_alternatives(edits),
            row=(self.scan.axis or 0) + 1,
            **{f"if_{fault.name.lower()}": change for fault, change in self.bvec_changes.items()},
        )


def apply_correction(
    scan: CorrectedScan,
    metadata: Mapping[str, Any],
    bval: Path | None,
    bvec: Path | None,
    header_at_fault: bool,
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
    changes = sidecar_changes(scan, header_at_fault)
    updates, unconfirmed = (
        correct_metadata(scan, metadata, changes) if scan.correction else ({}, [])
    )
    bvec_changes = {fault: change.bvec_change for fault, change in changes.items()}
    return CorrectedImage(scan, vectors, gradients, bvec_changes, updates, unconfirmed)


def change_bvecs(vectors: Array, change: str) -> Array:
    """Apply a change such as ``"y,-x,z"`` to a gradient table (3, n), keeping every digit."""
    matrix = change_matrix(change)
    return np.asarray(vectors[np.abs(matrix).argmax(axis=1)] * matrix.sum(axis=1, keepdims=True))


def write_image(scan: CorrectedScan, target: Path) -> None:
    """Write a corrected image with the original's mode, or raise if it reads back differently."""
    write_chunks(target, scan.content())
    with open_decompressed(target, str(target)) as stream:
        is_equal = all(stream.read(len(each)) == each for each in scan.content())
        is_equal = is_equal and not stream.read(1)
    if not is_equal:
        why = explain("copy_differs", "has a copy that does not read back with the same values")
        raise InputError(scan.name, why)
    shutil.copymode(scan.path, target)


@contextmanager
def all_or_nothing(folder: Path, new_files: Iterable[str]) -> Iterator[None]:
    """Remove new files, and the folders that they leave empty, if the block does not finish."""
    try:
        yield
    except BaseException:
        for file in map(Path, new_files):
            with suppress(OSError):
                (folder / file).unlink(missing_ok=True)
                for parent in file.parents[:-1]:
                    (folder / parent).rmdir()
        raise
