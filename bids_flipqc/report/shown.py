"""What pictures may show: the brain, and no face. Lengths in mm are multiplied by `scale`."""

import numpy as np

from bids_flipqc.align.interpolation import resample
from bids_flipqc.flip.result import Matrix
from bids_flipqc.image import masks
from bids_flipqc.image.head import brain_mask
from bids_flipqc.image.volume import Volume, transform

_MARGIN_MM = 6.0
# The face lies under a plane that starts this far below the crown at the forehead and falls
# backward at this slope, passing under the frontal and temporal poles.
_FACE_BELOW_CROWN_MM, _FACE_SLOPE = 88.0, 0.75
_NECK_BELOW_CROWN_MM = 165.0
# Wider than anything that joins the brain to the face in a T1w.
_BRIDGE_MM = 16.0
# A brain mask that holds more of an image's tissue than this may have taken in the scalp.
_SCALP_SHARE = 0.65
_PEEL_MM, _CLOSING_MM = 11.0, 5.0


def shown_region(brain: Volume, scale: float) -> Volume:
    """The brain and a narrow margin, cut off where the face and neck would be."""
    grown = masks.eroded(brain, -_MARGIN_MM * scale).data | brain.data
    _, y, z = brain.positions(brain.data)
    crown = np.quantile(z, 0.999)
    forehead = np.quantile(y[z > crown - 55 * scale], 0.999)
    where = np.nonzero(grown)
    _, y, z = transform(brain.affine, np.array(where, dtype=float))
    depth = _FACE_BELOW_CROWN_MM + _FACE_SLOPE * (forehead - y) / scale
    grown[where] = z > crown - np.minimum(depth, _NECK_BELOW_CROWN_MM) * scale
    return brain.with_data(grown)


def shown_of_anatomical(anatomical: Volume, scale: float) -> Volume:
    """Empty if no brain is found."""
    brain = _anatomical_brain(anatomical, scale)
    return shown_region(brain, scale) if brain.data.any() else brain


def shown_in_both(brain: Volume, other: Volume, fits: list[Matrix], scale: float) -> Volume:
    """What may be shown of the reference too, as a T2w's own mask takes in the scalp and eyes."""
    own = shown_region(brain, scale)
    either = sum(resample(other, np.array(fit) @ own.affine, own.data.shape) for fit in fits)
    both = own.data & (either > 0.5)
    # After a failed alignment the two may hardly overlap.
    return own.with_data(both) if both.sum() > 0.15 * own.data.sum() else own


def _anatomical_brain(anatomical: Volume, scale: float) -> Volume:
    work = anatomical.regridded(2.4 * scale)
    brain = brain_mask(work, scale, _BRIDGE_MM)
    if brain.data.sum() < _SCALP_SHARE * masks.tissue_mask(work, scale).sum():
        return brain
    head = brain.with_data(masks.fill_holes(masks.eroded(brain, -_CLOSING_MM * scale).data))
    return brain.with_data(brain.data & masks.eroded(head, (_CLOSING_MM + _PEEL_MM) * scale).data)
