"""A small axial slice of each image, which stands for it where its section is collapsed."""

import numpy as np

from bids_flipqc.arrays import Array
from bids_flipqc.checks.base import Check, ImageContext, StepResult
from bids_flipqc.image.volume import Volume
from bids_flipqc.plotting import raster

_SIZE_PX = 96
# The slice has this fraction of the signal below it, which is above the eyes in a whole head.
_SIGNAL_BELOW = 0.7
_WHITE_PERCENTILE = 99.5


class Thumbnail(Check[None]):
    """It tests nothing, and only draws."""

    name = "thumbnail"
    result_type = type(None)

    def run(self, context: ImageContext) -> StepResult[None]:
        picture = draw_thumbnail(context.loaded.image.volume)
        return StepResult(figures={self.name: raster.data_uri(picture)})


THUMBNAIL = Thumbnail()


def slice_above_eyes(data: Array) -> int:
    """Choose an axial slice of an array in RAS order that shows no face."""
    signal_below = np.cumsum(np.maximum(data, 0).sum(axis=(0, 1)))
    return int(np.searchsorted(signal_below, _SIGNAL_BELOW * signal_below[-1]))


def draw_thumbnail(volume: Volume) -> Array:
    """Draw an axial slice, with the subject's left on the left and anterior at the top.

    Parameters
    ----------
    volume : Volume
        In the axis order closest to RAS+.

    Returns
    -------
    ndarray of uint8, shape (height, width)
        The longer side has `_SIZE_PX` pixels.
    """
    axial = volume.data[:, ::-1, slice_above_eyes(volume.data)].T
    extent_mm = volume.voxel_size_mm[:2] * volume.data.shape[:2]
    width, height = np.maximum(np.rint(_SIZE_PX * extent_mm / extent_mm.max()), 1).astype(int)
    resized = raster.resize_bicubic(axial, (int(width), int(height)))
    return raster.scale_to_uint8(resized, 0, float(np.percentile(resized, _WHITE_PERCENTILE)))
