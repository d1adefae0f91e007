"""A run's maps as mosaics of axial slices."""

from typing import Any

import numpy as np
from PIL import Image

from bids_flipqc.arrays import Array
from bids_flipqc.image.masks import clip_level
from bids_flipqc.image.volume import Volume
from bids_flipqc.report import colours, pixels
from bids_flipqc.report.shown import shown_region
from bids_flipqc.temporal.blank_slices import blank_slices
from bids_flipqc.temporal.spatial import automatic_mask, head_scale

COLUMNS, _ROWS = 6, 4
_TILE_PX = 110
_MASK_COLOUR, _NOISE_COLOUR = (0, 114, 178), (230, 159, 0)
_SCALES = {
    "mean": "gray",
    "tsnr": "viridis",
    "snr": "viridis",
    "variance": "magma",
    "ssd": "magma",
}


def mosaics(
    maps: dict[str, Array], affine: Array, automatic: bool = False
) -> dict[str, dict[str, Any]]:
    """For each map: its picture, and the values and colours at the ends of its scale.

    `automatic` says that the mask among the maps is the automatic one, and need not be made again.
    """
    upright = {name: Volume(data, affine).canonical() for name, data in maps.items()}
    mean = upright["mean"].data
    blank, brain = blank_slices(mean, clip_level(mean)), upright["mask"]
    # The user's mask may take in the face.
    if blank.slices or not automatic:
        brain = brain.with_data(automatic_mask(upright["mean"]))
    if not brain.data.any():
        return {}
    shown = shown_region(brain, head_scale(brain)).data
    wanted = blank.slices if blank.axis == 2 else ()
    layout = _Layout(brain.with_data(shown | brain.data), wanted)
    pictures: dict[str, dict[str, Any]] = {}
    for name, scale in _SCALES.items():
        if name in upright:
            data = upright[name].data
            high = float(np.quantile(data[brain.data], 0.98 if scale == "magma" else 0.995))
            tiles = colours.coloured(pixels.to_bytes(layout.cut(data), 0, high), scale)
            uri = layout.picture(tiles * layout.cut(shown)[..., None])
            pictures[name] = {"uri": uri, "high": high, "stops": colours.stops(scale)}

    whole = _Layout(brain.with_data(np.ones_like(shown)), wanted)
    grey = pixels.to_bytes(whole.cut(mean), 0, pictures["mean"]["high"]) * whole.cut(shown)
    tiles, inside = colours.coloured(grey, "gray"), whole.cut(upright["mask"].data & shown)
    tiles[inside] = tiles[inside] // 2 + np.array(_MASK_COLOUR, dtype=np.uint8) // 2
    if "noise" in upright:
        tiles[whole.cut(upright["noise"].data)] = _NOISE_COLOUR
    return pictures | {"mask": {"uri": whole.picture(tiles)}}


class _Layout:
    """Tiles cropped to a region, with square pixels. Slices are spread evenly, but for `wanted`."""

    def __init__(self, region: Volume, wanted: tuple[int, ...]) -> None:
        x, y, z = (np.flatnonzero(region.data.any(axis=rest)) for rest in ((1, 2), (0, 2), (0, 1)))
        self._crop = slice(x[0], x[-1] + 1), slice(y[0], y[-1] + 1)
        self._slices = z[np.unique(np.linspace(0, z.size - 1, COLUMNS * _ROWS).round().astype(int))]
        for index in wanted:
            self._slices[np.abs(self._slices - index).argmin()] = index
        extent = np.array([x[-1] + 1 - x[0], y[-1] + 1 - y[0]]) * region.voxel_size_mm[:2]
        self._size = np.maximum(np.round(extent / extent.max() * _TILE_PX), 1).astype(int)

    def cut(self, data: Array) -> Array:
        """The tiles (tile, row, column) of an array in canonical order, with the front on top."""
        return data[self._crop][:, ::-1, self._slices].T

    def picture(self, tiles: Array) -> str:
        """`tiles` are as `cut` gives them, in colour."""
        width, height = self._size.tolist()
        sheet = Image.new("RGB", (COLUMNS * _TILE_PX, -(-len(tiles) // COLUMNS) * _TILE_PX))
        for place, tile in enumerate(tiles):
            row, column = divmod(place, COLUMNS)
            corner = (
                column * _TILE_PX + (_TILE_PX - width) // 2,
                row * _TILE_PX + (_TILE_PX - height) // 2,
            )
            resized = Image.fromarray(tile).resize((width, height), Image.Resampling.BILINEAR)
            sheet.paste(resized, corner)
        return pixels.data_uri(sheet)
