"""An image and both fits of its reference, to be cut into slices along the image's own axes.

Lengths in mm are for an adult human, and are multiplied by `scale`.
"""

from dataclasses import dataclass, replace

import numpy as np

from bids_flipqc.align.interpolation import Interpolator, resample
from bids_flipqc.align.poses import pose
from bids_flipqc.align.prepare import Fixed
from bids_flipqc.arrays import Array
from bids_flipqc.image import masks
from bids_flipqc.image.volume import Volume, transform
from bids_flipqc.report.cuts import Cut, Plane, bounds, onto
from bids_flipqc.report.shown import shown_in_both, shown_of_anatomical

SIDES = ("original", "flipped")
# Wide enough to leave the ventricles and large lesions their contrast.
_BIAS_FWHM_MM, _BIAS_SPACING_MM = 50.0, 6.0
# An image whose first axis is further than 26 degrees from left-right is straightened.
_MIN_COSINE = 0.9
# So many points stay in the processor's cache.
_BATCH = 16384


class Underlay:
    """A reference, made ready once for the pictures of all its partners.

    It is blanked outside its own brain, so that no fit, however wrong, can bring up its face.
    """

    def __init__(self, reference: Volume, scale: float) -> None:
        self.shown = shown_of_anatomical(reference, scale)
        evened = _evened(reference, self.shown, scale)
        # Just beyond the region, where the pictures fade out.
        self.volume = evened.with_data(evened.data * (onto(self.shown, evened) > 0.02))


@dataclass(frozen=True)
class Scene:
    """Tissue is near 1 in `image` and `reference`. `fits` (side, 4, 4) map the one to the other.

    `shown` is what pictures may show, and `inner` the brain without its rim. They share a grid of
    cubic voxels whose axes, like the image's, run to the right, the front and the top.
    """

    image: Volume
    reference: Volume
    fits: Array
    shown: Volume
    inner: Volume
    scale: float

    @classmethod
    def of(cls, fixed: Fixed, underlay: Underlay, fits: Array) -> "Scene":
        image, brain, core = fixed.head.volume, fixed.mask, fixed.mask.with_data(fixed.core)
        if image.affine[0, 0] < _MIN_COSINE * image.voxel_size_mm[0]:
            image, brain, core = (_straightened(each, brain) for each in (image, brain, core))
            brain, core = (each.with_data(each.data > 0.5) for each in (brain, core))
        shown = shown_in_both(image, brain, underlay.shown, fits, fixed.scale)
        low, high = bounds(shown.data)
        box = low - 1, high + 1
        inner = shown.with_data(shown.data & core.data)
        image = _evened(image, shown, fixed.scale)
        return cls(image, underlay.volume, fits, shown.box(*box), inner.box(*box), fixed.scale)

    @property
    def shape(self) -> Array:
        return np.array(self.shown.data.shape)

    @property
    def step_mm(self) -> float:
        return float(self.shown.voxel_size_mm[0])

    @property
    def main_plane(self) -> Plane:
        """Coronal for a coronal slab, or for thick coronal slices, which axial ones would smear."""
        _, along_mm, up_mm = self.image.voxel_size_mm
        slab = self.shape[1] < 0.6 * self.shape[2]
        return "coronal" if slab or along_mm > 1.4 * up_mm else "axial"

    def matched(self) -> "Scene":
        """With the sharper of image and reference blurred to the other's voxels, axis by axis."""
        own_mm, theirs_mm = self.image.voxel_size_mm, self.reference.voxel_size_mm
        between = np.linalg.inv(self.reference.affine) @ self.fits @ self.image.affine
        # How much each of the reference's axes runs along each of the image's, in both fits alike.
        shares = ((between[:, :3, :3] * theirs_mm[:, None] / own_mm) ** 2).mean(axis=0)
        return replace(
            self,
            image=_blurred_to(self.image, np.sqrt(theirs_mm**2 @ shares)),
            reference=_blurred_to(self.reference, np.sqrt(shares @ own_mm**2)),
        )

    def whole(self, plane: Plane, depths: Array, size: int) -> Cut:
        """Square slices through all that is shown, at one magnification in every plane."""
        return Cut.square(
            self.shown.affine, plane, (self.shape - 1) / 2, self.shape.max(), size, depths
        )

    def veil(self, cut: Cut) -> Array:
        """What a cut's pictures are multiplied by: 1 where it may be shown, with a soft rim."""
        return np.asarray(np.clip(3 * cut.of(self.shown) - 1, 0, 1))

    def references(self, cut: Cut, where: Array) -> Array:
        """Both fits of the reference as (side, slice, row, column); 0 outside `where`."""
        source, points = Interpolator(self.reference), cut.points(where)
        values = np.empty((2, points.shape[1]), dtype=np.float32)
        for side, fit in enumerate(self.fits):
            for start in range(0, points.shape[1], _BATCH):
                at = source.coordinates(fit @ cut.grid, points[:, start : start + _BATCH])
                values[side, start : start + _BATCH] = source.values(at) * source.covers(at)
        layers = np.zeros((2, *where.shape), dtype=np.float32)
        layers[0][where], layers[1][where] = values
        return layers


def _blurred_to(volume: Volume, size_mm: Array) -> Volume:
    fwhm_mm = np.sqrt(np.maximum(size_mm**2 - volume.voxel_size_mm**2, 0))
    return volume.blurred(fwhm_mm) if (fwhm_mm > 0.5 * volume.voxel_size_mm).any() else volume


def _evened(image: Volume, region: Volume, scale: float) -> Volume:
    """The image about a region that shares its axes, with the coil's shading divided out."""
    low, high = bounds(region.data)
    to_image = np.linalg.inv(image.affine) @ region.affine
    low, high = transform(to_image, np.column_stack([low - 2.0, high + 2.0])).T
    image = image.box(low - 1, high + 1)
    rough = region.blurred(0, _BIAS_SPACING_MM * scale)
    inside = rough.data > 0.5
    bias = masks.blurred_within(rough.with_data(onto(image, rough)), inside, _BIAS_FWHM_MM * scale)
    floor = max(0.2 * np.median(bias[inside]), 1e-6) if inside.any() else 1.0
    return image.with_data(image.data * onto(rough.with_data(1 / np.maximum(bias, floor)), image))


def _straightened(volume: Volume, brain: Volume) -> Volume:
    """On a grid along the world's axes that holds the brain."""
    step_mm = brain.voxel_size_mm[0]
    positions = brain.positions(brain.data)
    shape = np.ceil(np.ptp(positions, axis=1) / step_mm).astype(int) + 9
    middle = (positions.min(axis=1) + positions.max(axis=1)) / 2
    grid = pose(step_mm * np.eye(3), middle - step_mm * (shape - 1) / 2)
    return Volume(resample(volume, grid, tuple(shape)), grid)
