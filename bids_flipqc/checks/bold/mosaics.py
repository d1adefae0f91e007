"""Mosaics of axial slices through the maps of a BOLD run, as its ``*_figures.json`` stores them."""

import math
from dataclasses import dataclass
from typing import NotRequired, TypedDict

import numpy as np
from nibabel import orientations
from PIL import Image

from bids_flipqc.arrays import Array
from bids_flipqc.checks.bold.mean_image import automatic_mask, find_blank_slices, head_scale
from bids_flipqc.image.masks import clip_level
from bids_flipqc.image.volume import Volume
from bids_flipqc.plotting import charts, raster
from bids_flipqc.plotting.charts import ColourScale
from bids_flipqc.plotting.face_mask import visible_region

# The title of each mosaic, and how to read it.
MOSAIC_CAPTIONS = {
    "mean": ("Mean", "Look for incomplete coverage and signal dropout."),
    "mask": ("Masks", "The mask is blue. The noise level is measured in the orange voxels."),
    "variance": ("Variance", "A bright rim is motion. A bright patch or slice is an artifact."),
    "ssd": ("SSD, summed over time", "Like the variance, but insensitive to slow drift."),
    "tsnr": ("Temporal SNR", "The mean over the SD in time. Dark areas are unstable."),
    "snr": ("Spatial SNR", "The mean over the SD of the noise voxels. It is not tSNR."),
}


class Mosaic(TypedDict):
    """A stored mosaic of axial slices, in neurological convention, as data URIs.

    The slices hold no text, so that the page can mirror them. The colour scale runs from 0 to
    `high`, and the mask has none. Releases 0.1.0 and 0.2.0 stored a list of CSS colours under
    ``stops`` in place of `colour_bar`. `slices` numbers the tiles, from 0 along the file's voxel
    `axis` ("i", "j" or "k"). Both are absent before release 0.4.0.
    """

    uri: str
    slices: NotRequired[list[int]]
    axis: NotRequired[str]
    high: NotRequired[float]
    colour_bar: NotRequired[str]


@dataclass(frozen=True)
class MapStyle:
    """A Matplotlib colour map that ends at a quantile of a map's values in the brain."""

    colour_map: str
    quantile: float
    label: str


# Variance and SSD have long tails, so their scales end at a lower quantile.
MAP_STYLES = {
    "mean": MapStyle("gray", 0.995, "Mean intensity (a.u.)"),
    "tsnr": MapStyle("viridis", 0.995, "Temporal SNR (ratio)"),
    "snr": MapStyle("viridis", 0.995, "Spatial SNR (ratio)"),
    "variance": MapStyle("magma", 0.98, "Temporal variance (a.u.²)"),
    "ssd": MapStyle("magma", 0.98, "Summed SSD (ratio)"),
}
# report.css repeats the number of columns, for the slices' numbers.
_MOSAIC_COLUMNS, _MOSAIC_ROWS, _TILE_PX = 6, 4, 110
_COLOUR_BAR_QUALITY = 82
_MASK_COLOUR, _NOISE_COLOUR = (0, 114, 178), (230, 159, 0)


def draw_map_mosaics(
    maps: dict[str, Array], affine: Array, automatic: bool = False
) -> dict[str, Mosaic]:
    """Draw `TemporalResult.maps` as mosaics with the face hidden, or none if no brain is found.

    `automatic` says that the mask is the automatic one, which then need not be computed again.
    """
    canonical = {name: Volume(data, affine).canonical() for name, data in maps.items()}
    mean = canonical["mean"].data
    blank = find_blank_slices(mean, clip_level(mean))
    brain = canonical["mask"]
    # A user's mask may include the face, and the run's mask leaves out blank slices.
    if blank.slices or not automatic:
        brain = brain.with_data(automatic_mask(canonical["mean"]))
    if not brain.data.any():
        return {}
    visible = visible_region(brain, head_scale(brain)).data
    blank_axial_slices = blank.slices if blank.axis == 2 else ()

    scales = {
        name: _colour_scale(canonical[name].data[brain.data], style)
        for name, style in MAP_STYLES.items()
        if name in canonical
    }
    colour_bars = charts.draw_colour_bars(list(scales.values()), _MOSAIC_COLUMNS * _TILE_PX)
    layout = _MosaicLayout(brain.with_data(visible | brain.data), blank_axial_slices)
    mosaics = {}
    for (name, scale), colour_bar in zip(scales.items(), colour_bars, strict=True):
        levels = raster.scale_to_uint8(layout.tiles(canonical[name].data), scale.low, scale.high)
        tiles = charts.apply_colour_map(levels, scale.colour_map)
        tiles[~layout.tiles(visible)] = 0
        mosaics[name] = Mosaic(
            uri=layout.encode(tiles),
            slices=layout.slices.tolist(),
            high=scale.high,
            colour_bar=raster.data_uri(colour_bar, _COLOUR_BAR_QUALITY),
        )
    mosaics["mask"] = _mask_mosaic(canonical, visible, mosaics["mean"]["high"], blank_axial_slices)
    # Number the slices as the file stores them, which is how the events name them.
    orientation = orientations.io_orientation(affine)
    axis = int(np.flatnonzero(orientation[:, 0] == 2)[0])
    stored_indices = range(mean.shape[2])[:: int(orientation[axis, 1])]
    for mosaic in mosaics.values():
        mosaic["slices"] = [stored_indices[index] for index in mosaic["slices"]]
        mosaic["axis"] = "ijk"[axis]
    return mosaics


def _colour_scale(brain_values: Array, style: MapStyle) -> ColourScale:
    """Return the colour scale of a map, from 0 to a quantile of its values in the brain."""
    high = float(np.quantile(brain_values, style.quantile))
    return ColourScale(style.colour_map, 0, high if high > 0 else 1.0, style.label)


def _mask_mosaic(
    maps: dict[str, Volume], visible: Array, white_level: float, required_slices: tuple[int, ...]
) -> Mosaic:
    """Draw the mask and the noise voxels over the mean image, in the whole field of view."""
    layout = _MosaicLayout(maps["mask"].with_data(np.ones_like(visible)), required_slices)
    levels = raster.scale_to_uint8(layout.tiles(maps["mean"].data), 0, white_level)
    tiles = charts.apply_colour_map(levels, "gray")
    tiles[~layout.tiles(visible)] = 0
    in_mask = layout.tiles(maps["mask"].data & visible)
    tiles[in_mask] = tiles[in_mask] // 2 + np.array(_MASK_COLOUR, dtype=np.uint8) // 2
    if "noise" in maps:
        tiles[layout.tiles(maps["noise"].data)] = _NOISE_COLOUR
    return Mosaic(uri=layout.encode(tiles), slices=layout.slices.tolist())


class _MosaicLayout:
    """The choice of axial slices for a mosaic, cropped to the bounding box of a region.

    The slices are evenly spaced, except that each of `required_slices` replaces its nearest one.
    """

    def __init__(self, region: Volume, required_slices: tuple[int, ...]) -> None:
        x, y, z = (
            np.flatnonzero(region.data.any(axis=other_axes))
            for other_axes in ((1, 2), (0, 2), (0, 1))
        )
        self._crop = slice(x[0], x[-1] + 1), slice(y[0], y[-1] + 1)
        evenly_spaced = np.linspace(0, z.size - 1, _MOSAIC_COLUMNS * _MOSAIC_ROWS)
        self.slices = z[np.unique(evenly_spaced.round().astype(int))]
        for index in required_slices:
            self.slices[np.abs(self.slices - index).argmin()] = index
        extent_mm = np.array([x[-1] + 1 - x[0], y[-1] + 1 - y[0]]) * region.voxel_size_mm[:2]
        size_px = np.round(extent_mm / extent_mm.max() * _TILE_PX)
        self._size_px = np.maximum(size_px, 1).astype(int)

    def tiles(self, data: Array) -> Array:
        """Return the slices of an RAS+ array as (tile, row, column), with anterior on top."""
        return data[self._crop][:, ::-1, self.slices].T

    def encode(self, tiles: Array) -> str:
        """Arrange RGB tiles of shape (tile, row, column, 3) in rows, and return a data URI."""
        width, height = self._size_px.tolist()
        n_rows = math.ceil(len(tiles) / _MOSAIC_COLUMNS)
        mosaic = Image.new("RGB", (_MOSAIC_COLUMNS * _TILE_PX, n_rows * _TILE_PX))
        for index, tile in enumerate(tiles):
            row, column = divmod(index, _MOSAIC_COLUMNS)
            left = column * _TILE_PX + (_TILE_PX - width) // 2
            top = row * _TILE_PX + (_TILE_PX - height) // 2
            resized = Image.fromarray(tile).resize((width, height), Image.Resampling.BILINEAR)
            mosaic.paste(resized, (left, top))
        return raster.data_uri(mosaic)


def numbered_slices(mosaic: Mosaic) -> Image.Image:
    """Return a mosaic with each slice's number in its pixels, for use outside the page."""
    slices = raster.open_data_uri(mosaic["uri"])
    for tile, index in enumerate(mosaic["slices"]):
        row, column = divmod(tile, _MOSAIC_COLUMNS)
        corner = column * _TILE_PX + 1, (row + 1) * _TILE_PX - raster.LINE_HEIGHT_PX
        raster.draw_text(slices, corner, str(index))
    return slices
