"""Where the head is in a volume, how large it is, and roughly where its brain is."""

import numpy as np

from bids_flipqc.arrays import Array
from bids_flipqc.image import masks
from bids_flipqc.image.background import without_bright_background
from bids_flipqc.image.volume import Volume, transform

# Between the width of a bare adult brain and that of a head, as `_width_mm` measures it.
_HUMAN_WIDTH_MM = 138.0
# Anything between these is a head with shoulders, or with a bright background.
_WIDEST_HEAD_MM, _WIDEST_BODY_MM = 158.0, 450.0
_MASK_SIDE_VOXELS = 64


class NoTissueError(Exception):
    """An image holds too little to align. The text completes "the image ..."."""


class MisorientedError(NoTissueError):
    """The scan fits a template only with other axes than its header gives."""


class Head:
    """The tissue in a canonical volume.

    `mask` is coarse; `volume` is cropped to it and scaled so that tissue is near 1; `scale` is
    the size relative to an adult human's.
    """

    def __init__(self, volume: Volume) -> None:
        if not np.ptp(volume.data) > 1e-5 * np.abs(volume.data).max():
            raise NoTissueError("has the same value in every voxel")
        coarse = volume.coarse(_MASK_SIDE_VOXELS)
        if cleared := without_bright_background(volume, coarse):
            volume, coarse = cleared, cleared.coarse(_MASK_SIDE_VOXELS)
        level = masks.clip_level(coarse.data)
        if level == 0:
            raise NoTissueError("has no positive signal")
        self.mask = coarse.with_data(coarse.data > 0.7 * level)
        if self.mask.data.sum() < 100 or min(volume.data.shape) < 3:
            raise NoTissueError("covers too little: under three slices, or a few voxels")
        width_mm = _width_mm(self.mask.with_data(masks.largest_component(self.mask.data)))
        if _WIDEST_HEAD_MM < width_mm < _WIDEST_BODY_MM:
            width_mm = _WIDEST_HEAD_MM
        self.scale = width_mm / _HUMAN_WIDTH_MM

        voxels = transform(np.linalg.inv(volume.affine), self.mask.positions(self.mask.data))
        margin = 2.5 * coarse.voxel_size_mm / volume.voxel_size_mm
        boxed = volume.box(voxels.min(axis=1) - margin, voxels.max(axis=1) + margin)
        self.volume = boxed.with_data(boxed.data / np.float32(2 * level))


def _width_mm(mask: Volume) -> float:
    """The width changes least with stripping, the neck, and slabs other than sagittal ones."""
    chords = []
    for axis, size in enumerate(mask.voxel_size_mm):
        lines: Array = np.moveaxis(mask.data, axis, 0)
        spans = len(lines) - lines.argmax(axis=0) - lines[::-1].argmax(axis=0)
        chords.append(size * np.quantile(np.repeat(spans.ravel(), lines.sum(axis=0).ravel()), 0.75))
    return float(max(chords[0], 0.65 * min(chords[1:])))


def brain_mask(image: Volume, scale: float, bridge_mm: float = 10.0) -> Volume:
    """The largest piece of tissue once thinner bridges are cut: no eyes, and little scalp."""
    tissue = image.with_data(masks.tissue_mask(image, scale))
    seed = masks.eroded(tissue, bridge_mm / 2 * scale).data
    if not seed.any():
        return tissue
    grown = masks.eroded(
        image.with_data(masks.largest_component(seed)), -(bridge_mm / 2 + 4) * scale
    ).data
    return image.with_data(masks.fill_holes(grown & tissue.data))
