"""Find brain that was set to zero or another constant, as by a defacing mask in the wrong place."""

import numpy as np
from scipy import ndimage

from bids_flipqc.arrays import Array
from bids_flipqc.catalogue import Code
from bids_flipqc.checks.conversion.fill import fill_value
from bids_flipqc.checks.images import ImageFile
from bids_flipqc.findings import Finding, explain, make_finding
from bids_flipqc.image import masks
from bids_flipqc.image.reference_volume import ReferenceVolume
from bids_flipqc.image.volume import Volume, apply_transform

# Blank voxels count from this depth in the brain, by which an affine registration may err. Skull
# stripping errs too.
_MIN_DEPTH_MM, _MIN_STRIPPED_DEPTH_MM = 2.0, 6.0
# The quick registration of any contrast errs more than a T1w's, by up to 7 ml.
_MIN_BLANKED_ML, _MIN_ROUGHLY_BLANKED_ML = 4.0, 10.0
# A template that correlates less may lie anywhere. Back to front, it reaches 0.13.
_MIN_LPC = 0.17
# A cut through the brain lays bare at least this much tissue.
_MIN_CUT_CM2 = 4.0
_CAUSES_IF_STRIPPED = "skull stripping took too much, or left out a resection or a lesion"
_SIDES = (("at one side", "at one side"), ("at the back", "at the front"), ("below", "on top"))


def find_blanked_brain(file: ImageFile, template_to_image: Array | None = None) -> Finding | None:
    """Measure the blank voxels that reach from outside into the brain of an anatomical image.

    The brain is the bundled template's. Without `template_to_image` (4, 4), in mm, an image that
    shows a cut is registered to it. An EPI is left out, because scanners blank its dropouts.
    """
    loaded, image = file.loaded, file.loaded.image
    if not file.is_anatomical:
        return None
    fill = fill_value(image.slices[2])
    min_ml = _MIN_ROUGHLY_BLANKED_ML if template_to_image is None else _MIN_BLANKED_ML
    if template_to_image is None:
        registration = loaded.any_contrast_registration if _shows_a_cut(image, fill) else None
        if registration is None or registration.lpc < _MIN_LPC:
            return None
        template_to_image = registration.template_to_scan
    # The flip check of two files without a cut is spared the template.
    from bids_flipqc.checks.laterality.model import load_model

    template = load_model().template
    grid = template.image.affine @ np.diag([2, 2, 2, 1])
    brain = Volume(template.mask[::2, ::2, ::2], grid)
    to_voxels = np.linalg.solve(image.volume.affine, template_to_image @ grid)
    voxels = apply_transform(to_voxels, np.indices(brain.data.shape).reshape(3, -1))
    values = ndimage.map_coordinates(image.volume.data, voxels, order=0, cval=np.nan)
    is_blank = _is_blank(values.reshape(brain.data.shape), image, fill)
    # Blank ventricles, as in a thresholded map, are enclosed by tissue.
    is_blanked = ndimage.binary_propagation(is_blank & ~brain.data, mask=is_blank)
    # Loose stripping keeps the first millimetres around the brain.
    skull = masks.erode(brain, -12).data & ~masks.erode(brain, -4).data
    is_stripped = is_blank[skull].mean() > 0.5
    is_blanked &= masks.erode(brain, _MIN_STRIPPED_DEPTH_MM if is_stripped else _MIN_DEPTH_MM).data
    voxel_ml = abs(np.linalg.det(template_to_image @ grid)) / 1000
    if is_blanked.sum() * voxel_ml < min_ml:
        return None
    offset_mm = brain.world_coordinates(is_blanked).mean(1) - brain.world_coordinates(
        brain.data
    ).mean(1)
    axis = int(np.abs(offset_mm).argmax())
    why = explain(
        "brain_blanked",
        "At least {blanked_ml:.0f} ml of the brain is blank, mostly {side}, as when {cause}.",
        cause=_CAUSES_IF_STRIPPED if is_stripped else "a defacing mask is misplaced",
        blanked_ml=is_blanked.sum() * voxel_ml,
        side=_SIDES[axis][int(offset_mm[axis] > 0)],
    )
    return make_finding(Code.BRAIN_BLANKED, why)


def _shows_a_cut(image: ReferenceVolume, fill: float) -> bool:
    """Return whether much tissue lies right beside blank voxels."""
    data = image.volume.data[::2, ::2, ::2]
    is_blank = _is_blank(data, image, fill)
    is_tissue = (data > 1.1 * masks.clip_level(data[::2, ::2, ::2])) & ~is_blank
    n_bare = np.count_nonzero(ndimage.binary_dilation(is_blank) & is_tissue)
    face_mm2 = np.prod(2 * image.volume.voxel_size_mm) ** (2 / 3)
    return bool(n_bare * face_mm2 > 100 * _MIN_CUT_CM2)


def _is_blank(values: Array, image: ReferenceVolume, fill: float) -> Array:
    """Return where some of a reference volume's values were 0 or `fill` in the scan."""
    scaled = values + image.floor / image.peak
    return np.asarray((np.abs(scaled) < 1e-6) | (np.abs(scaled - fill / image.peak) < 1e-6))
