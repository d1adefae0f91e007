"""What a correction does to whatever is given along an image's voxel axes.

That is the gradient table, the phase-encoding and slice directions, and landmarks. The answer
depends on how the fault arose, which the image seldom shows: reordered voxels under a correct
header look just like correct voxels under a wrong header.
"""

from dataclasses import dataclass
from enum import StrEnum

import numpy as np
from nibabel import orientations

from bids_flipqc.arrays import Array
from bids_flipqc.image.writing import CorrectedScan


class Fault(StrEnum):
    """How a fault may have arisen. Each value completes "if"."""

    HEADER = "the header was at fault"
    VOXELS = "the voxels were reordered under a correct header"
    EARLIER = "it was written after the fault, to fit the faulty image"


@dataclass(frozen=True)
class SidecarChange:
    """The map from the voxel axes that a sidecar describes to those of the corrected image.

    `matrix` is a signed permutation (3, 3), and `shape` is the corrected image's. `bvec_signs` has
    FSL's sign of the first row of the bvecs, as they were written and as they must be.
    """

    matrix: Array
    shape: tuple[int, int, int]
    bvec_signs: tuple[int, int]

    def direction(self, direction: str) -> str:
        """Map a direction such as ``"j-"``."""
        mapped = self.matrix[:, "ijk".index(direction[0])] * (-1 if "-" in direction else 1)
        return "ijk"[np.abs(mapped).argmax()] + ("-" if mapped.sum() < 0 else "")

    def point(self, indices: list[float]) -> list[float]:
        """Map zero-based voxel indices."""
        mapped = []
        for row, length in zip(self.matrix, self.shape, strict=True):
            index = indices[np.abs(row).argmax()]
            # Rounding removes the binary noise of a subtraction such as 95 - 12.7.
            mapped.append(index if row.sum() > 0 else round(length - 1 - index, 10))
        return mapped

    @property
    def bvec_change(self) -> str:
        """The change to a gradient table, such as ``"y,-x,z"``, with at most one row negated."""
        written, needed = (np.diag([sign, 1, 1]) for sign in self.bvec_signs)
        matrix = needed @ self.matrix @ written
        # A table equals its negative.
        matrix *= np.sign(matrix.sum())
        return ",".join("-" * int(row.sum() < 0) + "xyz"[np.abs(row).argmax()] for row in matrix)


def sidecar_changes(scan: CorrectedScan, header_at_fault: bool) -> dict[Fault, SidecarChange]:
    """Derive from a correction what the sidecars need, for each way that the fault may have arisen.

    `header_at_fault` rules out that the voxels were reordered.
    """
    reversal = np.diag([-1 if axis == scan.axis else 1 for axis in range(3)])
    sign = _bvec_sign(scan.affine)
    # Of two xforms with opposite handedness, the table may have been fitted to the wrong one.
    faulty_sign = -sign if -sign in map(_bvec_sign, scan.stored_affines) else sign
    # If the header was correct, a sidecar's directions in the world were correct too.
    same_in_world = _voxel_axes(scan.affine).T @ _voxel_axes(scan.trusted_affine)
    maps = {
        Fault.HEADER: (reversal, _bvec_sign(scan.affine[:3, :3] @ reversal)),
        Fault.VOXELS: (same_in_world, _bvec_sign(scan.trusted_affine)),
        Fault.EARLIER: (reversal, faulty_sign),
    }
    return {
        fault: SidecarChange(matrix, scan.shape, (written_sign, sign))
        for fault, (matrix, written_sign) in maps.items()
        if not (header_at_fault and fault is Fault.VOXELS)
    }


def describe_alternatives(outcomes: dict[Fault, str]) -> str:
    """Write "A if this or if that; B if the other"."""
    return "; ".join(
        outcome + " or".join(f" if {fault}" for fault in outcomes if outcomes[fault] == outcome)
        for outcome in dict.fromkeys(outcomes.values())
    )


def _bvec_sign(affine: Array) -> int:
    """FSL, and so BIDS, negates the first row of the bvecs if the determinant is positive."""
    return -1 if np.linalg.det(affine[:3, :3]) > 0 else 1


def _voxel_axes(affine: Array) -> Array:
    """Return the signed permutation (3, 3) from the voxel axes to the nearest world axes."""
    world_axes, signs = orientations.io_orientation(affine).astype(int).T
    return np.asarray(np.eye(3, dtype=int)[:, world_axes] * signs)
