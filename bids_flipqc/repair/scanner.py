"""Restore the scanner's coordinates to the faulty images whose source gives them."""

from collections.abc import Iterator, Mapping
from contextlib import suppress

import numpy as np
from nibabel import orientations
from nibabel.affines import voxel_sizes

from bids_flipqc.arrays import Array
from bids_flipqc.catalogue import Code
from bids_flipqc.checks.corrected import CorrectedDataset
from bids_flipqc.checks.dicom.result import DicomResult
from bids_flipqc.checks.gradients.table import CHANGES, change_matrix
from bids_flipqc.checks.participant import Solution
from bids_flipqc.evidence.conclusions import Support
from bids_flipqc.findings import InputError
from bids_flipqc.gate.corrections import Diagnosis
from bids_flipqc.image.writing import CorrectedScan, Correction

# In voxels. It allows for rounding in a header.
_TOLERANCE = 0.05
_SIZE_TOLERANCE = 0.01


def restore_coordinates(
    solution: Solution, diagnoses: Mapping[str, Diagnosis], dataset: CorrectedDataset
) -> Iterator[tuple[str, Diagnosis]]:
    """Yield a diagnosis that puts each voxel of a faulty image where the scanner had it.

    One that already does so is kept, since it undoes the fault as it arose.
    """
    for image, conclusion in solution.conclusions.items():
        for support in conclusion.supports:
            claim = support.claim
            if support.holds and claim.image == image and claim.affine and claim.code:
                # The writer reports an image that cannot be read.
                with suppress(InputError):
                    yield image, _restore(support, diagnoses.get(image), dataset)


def _restore(support: Support, known: Diagnosis | None, dataset: CorrectedDataset) -> Diagnosis:
    claim = support.claim
    affine, scale = np.array(claim.affine), 1.0
    if claim.code != Code.ORIENTATION_MISSING:
        scale = _enlargement(dataset.open(claim.image, Correction()).affine, affine)
    affine[:3] *= scale
    if known and known.correction:
        corrected = dataset.open(claim.image, known.correction)
        to_stored_voxels = np.eye(4)
        if (axis := corrected.axis) is not None:
            to_stored_voxels[axis, [axis, 3]] = -1, corrected.shape[axis] - 1
        error = np.linalg.solve(affine @ to_stored_voxels, corrected.affine)
        # An enlarged image may have any origin, which reversing its voxels leaves alone.
        weights = [*corrected.shape, scale == 1 or axis is None]
        if np.abs((error - np.eye(4))[:3] * weights).max() < _TOLERANCE:
            return known
    why = support.why.within("It is given the scanner's coordinates: {text}.")
    return Diagnosis(Correction(affine=tuple(map(tuple, affine.tolist()))), why, claim.basis)


def _enlargement(stored: Array, scanners: Array) -> float:
    """Return the factor by which all voxel sizes were enlarged, as a rodent's often are, or 1."""
    factors = np.sort(voxel_sizes(stored)) / np.sort(voxel_sizes(scanners))
    is_enlarged = factors[0] > 1 + _SIZE_TOLERANCE and np.allclose(
        factors, factors[0], _SIZE_TOLERANCE
    )
    return round(float(factors.mean()), 4) if is_enlarged else 1.0


def bvec_change_by_dicoms(result: DicomResult | None, scan: CorrectedScan) -> str | None:
    """Return the change that gives a corrected image's table the DICOMs' directions, if known.

    The directions keep their place among the voxels, whichever way a header then turns those.
    """
    if not (result and result.gradient_change):
        return None
    true_axes = orientations.inv_ornt_aff(orientations.axcodes2ornt(result.true_axes), scan.shape)
    signs = [-1 if axis == scan.axis else 1 for axis in range(3)]
    # FSL's convention negates the first row for one handedness of the axes.
    signs[0] *= np.sign(np.linalg.det(true_axes) * np.linalg.det(scan.affine))
    needed = np.diag(signs) @ change_matrix(result.gradient_change)
    # A table equals its negative.
    return max(CHANGES, key=lambda change: abs(np.sum(change_matrix(change) * needed)))
