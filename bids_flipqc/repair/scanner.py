"""Restore the scanner's coordinates to the faulty images whose source gives them."""

from collections.abc import Iterator, Mapping
from contextlib import suppress

import numpy as np

from bids_flipqc.checks.corrected import CorrectedDataset
from bids_flipqc.checks.participant import Solution
from bids_flipqc.evidence.conclusions import Support
from bids_flipqc.findings import InputError
from bids_flipqc.gate.corrections import Diagnosis
from bids_flipqc.image.writing import Correction

# In voxels. It allows for rounding in a header.
_TOLERANCE = 0.05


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
    if known and known.correction:
        corrected = dataset.open(claim.image, known.correction)
        to_stored_voxels = np.eye(4)
        if (axis := corrected.axis) is not None:
            to_stored_voxels[axis, [axis, 3]] = -1, corrected.shape[axis] - 1
        error = np.linalg.solve(np.array(claim.affine) @ to_stored_voxels, corrected.affine)
        if np.abs((error - np.eye(4))[:3] * [*corrected.shape, 1]).max() < _TOLERANCE:
            return known
    why = support.why.within("It is given the scanner's coordinates: {text}.")
    return Diagnosis(Correction(affine=claim.affine), why, claim.basis)
