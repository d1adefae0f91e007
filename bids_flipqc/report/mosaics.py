"""A run's maps as mosaics of axial slices."""

from typing import Any

import numpy as np
from matplotlib import colormaps, colors
from PIL import Image

from bids_flipqc.arrays import Array
from bids_flipqc.image.volume import Volume
from bids_flipqc.report import pixels
from bids_flipqc.report.shown import shown_region
from bids_flipqc.temporal.spatial import automatic_mask, head_scale

COLUMNS, _ROWS = 6, 4
_TILE_PX = 110
_MASK_COLOUR, _NOISE_COLOUR = (0, 114, 178), (230, 159, 0)
_COLOUR_MAPS = {
    "mean": "gray",
    "tsnr": "viridis",
    "snr": "viridis",
    "variance": "magma",
    "ssd": "magma",
}


def mosaics(maps: dict[str, Array], affine: Array) -> dict[str, dict[str, Any]]:
    """For each map: its picture, and the values and colours at the ends of its scale."""
    upright = {name: Volume(data, affine).canonical() for name, data in maps.items()}
    # Not the user's mask, which may take in the face.
    brain = upright["mean"].with_data(automatic_mask(upright["mean"]))
    if not brain.data.any():
        return {}
    shown = shown_region(brain, head_scale(brain)).data
    layout = _Layout(brain.with_data(shown | brain.data))
    pictures: dict[str, dict[str, Any]] = {}
    for name, colour_map in _COLOUR_MAPS.items():
        if name in upright:
            data = upright[name].data
            high = float(np.quantile(data[brain.data], 0.98 if colour_map == "magma" else 0.995))
            coloured = colormaps[colour_map](pixels.to_bytes(data, 0, high), bytes=True)[..., :3]
            stops = [colors.to_hex(colormaps[colour_map](x)) for x in np.linspace(0, 1, 7)]
            uri = layout.picture(coloured * shown[..., None])
            pictures[name] = {"uri": uri, "high": high, "stops": stops}

    grey = pixels.to_bytes(upright["mean"].data, 0, pictures["mean"]["high"]) * shown
    coloured = np.repeat(grey[..., None], 3, axis=-1)
    inside = upright["mask"].data & shown
    coloured[inside] = coloured[inside] // 2 + np.array(_MASK_COLOUR, dtype=np.uint8) // 2
    if "noise" in upright:
        coloured[upright["noise"].data] = _NOISE_COLOUR
    whole = _Layout(brain.with_data(np.ones_like(shown)))
    return pictures | {"mask": {"uri": whole.picture(coloured)}}


class _Layout:
    """Tiles cropped to a region, with square pixels."""

    def __init__(self, region: Volume) -> None:
        x, y, z = (np.unique(index) for index in np.nonzero(region.data))
        self._crop = slice(x[0], x[-1] + 1), slice(y[0], y[-1] + 1)
        self._slices = z[np.unique(np.linspace(0, z.size - 1, COLUMNS * _ROWS).round().astype(int))]
        extent = np.array([x[-1] + 1 - x[0], y[-1] + 1 - y[0]]) * region.voxel_size_mm[:2]
        self._size = np.maximum(np.round(extent / extent.max() * _TILE_PX), 1).astype(int)

    def picture(self, coloured: Array) -> str:
        """`coloured` is (x, y, z, 3) in canonical order."""
        width, height = self._size.tolist()
        rows = -(-len(self._slices) // COLUMNS)
        sheet = Image.new("RGB", (COLUMNS * _TILE_PX, rows * _TILE_PX))
        for place, index in enumerate(self._slices):
            tile = coloured[(*self._crop, index)].transpose(1, 0, 2)[::-1]
            row, column = divmod(place, COLUMNS)
            corner = (
                column * _TILE_PX + (_TILE_PX - width) // 2,
                row * _TILE_PX + (_TILE_PX - height) // 2,
            )
            resized = Image.fromarray(tile).resize((width, height), Image.Resampling.BILINEAR)
            sheet.paste(resized, corner)
        return pixels.data_uri(sheet)
