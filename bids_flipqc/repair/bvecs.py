"""Choose the axis change for each gradient table of one acquisition."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bids_flipqc.arrays import Array
from bids_flipqc.checks.gradients.result import UNCHANGED, describe_change
from bids_flipqc.findings import Explanation, explain
from bids_flipqc.image.header import axis_codes_of
from bids_flipqc.repair.apply import CorrectedImage, change_bvecs
from bids_flipqc.repair.plan import CannotRepairError

# Two copies of a gradient table may have been written with different numbers of digits.
_TOLERANCE = 1e-3


@dataclass(frozen=True)
class BvecChange:
    """A change such as ``"y,-x,z"``, and its check.

    `evidence` is that of the fibres, in standard errors. It is None if the DICOMs give the change.
    """

    change: str
    checked_on: str
    evidence: float | None

    @property
    def why(self) -> Explanation:
        """The evidence for the change, as a sentence."""
        template = (
            "It fits the fibres of {witness:name} only with {description} (evidence {evidence:g})."
        )
        if self.evidence is None:
            template = (
                "It has the directions of the DICOMs of {witness:name} only with {description}."
            )
        return explain(
            "bvec_mismatch",
            template,
            witness=self.checked_on,
            description=describe_change(self.change),
            change=self.change,
            evidence=self.evidence,
        )


def choose_bvec_changes(images: Sequence[CorrectedImage]) -> dict[str, BvecChange]:
    """Find what each image's table needs, by its own check or else by that of a copy of it.

    A phase image's table is a copy of its magnitude's. `CannotRepairError` is raised if one table
    needs a change, and an unchecked one is neither its copy nor its correction.
    """
    checked = [
        (image, BvecChange(result.change, image.scan.name, result.evidence))
        for image in images
        if (result := image.gradients) and result.change
    ]
    changes = {image.scan.name: needed for image, needed in checked}
    for image in images:
        is_unchecked = image.scan.name not in changes and image.has_directions
        if is_unchecked and (needed := _change_of_copy(image, checked)):
            changes[image.scan.name] = needed
    return changes


def _change_of_copy(
    image: CorrectedImage, checked: list[tuple[CorrectedImage, BvecChange]]
) -> BvecChange | None:
    for other, needed in checked:
        assert other.stored_bvecs is not None
        if axis_codes_of(other.scan.affine) != axis_codes_of(image.scan.affine):
            continue
        if _are_equal(image.stored_bvecs, change_bvecs(other.stored_bvecs, needed.change)):
            return replace(needed, change=UNCHANGED)
        if _are_equal(image.stored_bvecs, other.stored_bvecs):
            return needed
    for _, needed in checked:
        if needed.change != UNCHANGED:
            why = explain(
                "bvec_copies_differ",
                "Its gradient table cannot be checked, and differs from that of {other:name}, "
                "which needs a change. Make the two agree, and run the checks again.",
                other=needed.checked_on,
            )
            raise CannotRepairError(image.scan.name, why)
    return None


def _are_equal(first: Array | None, second: Array) -> bool:
    if first is None or first.shape != second.shape:
        return False
    return np.allclose(first, second, atol=_TOLERANCE, equal_nan=True)
