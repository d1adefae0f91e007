"""Figures of the fibre orientations on a slice, with the stored and the corrected gradient table.

Each voxel's principal eigenvector is a short line in the usual direction-encoded colours, drawn
over a map of the anisotropy. The subject's left is on the left.
"""

from typing import TypedDict

import numpy as np
from PIL import Image, ImageDraw

from bids_flipqc.arrays import Array
from bids_flipqc.checks.gradients.compute import FibreSlice
from bids_flipqc.checks.gradients.result import UNCHANGED, GradientResult
from bids_flipqc.checks.gradients.table import change_matrix
from bids_flipqc.plotting import raster

_PANEL_SIZE_PX = 480
_KEY_PANEL_SIZE_PX = 360
_WEBP_QUALITY = 60
# Pillow does not antialias lines, so a panel is drawn this many times larger and then reduced.
_OVERSAMPLING = 2
# Below this relative anisotropy, a voxel's orientation is mostly noise and is not drawn.
_MIN_ANISOTROPY = 0.3
_LINE_HALF_LENGTH_VOXELS = 0.62
# Left-right, anterior-posterior and inferior-superior. Pure blue would be too dark on black.
_AXIS_COLOURS = np.array([(255, 50, 40), (40, 235, 40), (80, 130, 255)])


class FibrePanel(TypedDict):
    """One stored panel: its plane ("coronal" or "axial") and its image as a data URI."""

    plane: str
    uri: str


def fibre_figures(
    slices: tuple[FibreSlice, ...], result: GradientResult
) -> dict[str, list[FibrePanel]]:
    """Draw a panel of each slice under "stored", and after a mismatch also under "corrected"."""
    changes = {"stored": UNCHANGED}
    if result.change is not None and result.change != UNCHANGED:
        changes["corrected"] = result.change
    figures: dict[str, list[FibrePanel]] = {}
    for name, change in changes.items():
        figures[name] = []
        for fibres in slices:
            uri = raster.data_uri(_draw_panel(fibres, change, _PANEL_SIZE_PX), _WEBP_QUALITY)
            figures[name].append(FibrePanel(plane=fibres.plane, uri=uri))
    return figures


def gradient_key_figure(slices: tuple[FibreSlice, ...], change: str | None) -> str:
    """Return the data URI of the slice that shows a correction best, before and after any."""
    change = change or UNCHANGED
    fibres = max(slices, key=lambda each: _visible_rotation(each, change))
    size_px, top_px = _KEY_PANEL_SIZE_PX, raster.LINE_HEIGHT_PX
    panels = [("As stored", UNCHANGED)]
    if change != UNCHANGED:
        panels.append((f"Corrected: {change}", change))
    figure = Image.new("RGB", (len(panels) * size_px, top_px + size_px))
    for column, (title, panel_change) in enumerate(panels):
        left_px = column * size_px
        figure.paste(_draw_panel(fibres, panel_change, size_px), (left_px, top_px))
        raster.draw_text(figure, (left_px + size_px // 2, 0), title, centred=True)
        raster.draw_side_labels(figure, (left_px + 4, top_px), size_px - 8, oriented=True)
    return raster.data_uri(figure, _WEBP_QUALITY)


def _grid_orientations(fibres: FibreSlice, change: str) -> Array:
    """Return the orientations (width, height, 3) along the grid's axes, after an axis change."""
    return np.asarray(fibres.orientations @ (fibres.bvec_to_grid @ change_matrix(change)).T)


def _visible_rotation(fibres: FibreSlice, change: str) -> float:
    """Sum how far an axis change rotates the lines within the slice, weighted by anisotropy."""
    before, after = _grid_orientations(fibres, UNCHANGED), _grid_orientations(fibres, change)
    up = fibres.up_axis
    cross_product = before[..., 0] * after[..., up] - before[..., up] * after[..., 0]
    return float((np.abs(cross_product) * fibres.anisotropy**2).sum())


def _draw_panel(fibres: FibreSlice, change: str, size_px: int) -> Image.Image:
    """Draw one slice, after an axis change, centred on a black square."""
    canvas_px = size_px * _OVERSAMPLING
    shape = np.array(fibres.anisotropy.shape)
    voxel_px = canvas_px / shape.max()
    width_px, height_px = np.rint(shape * voxel_px).astype(int).tolist()
    corner_px = (canvas_px - width_px) // 2, (canvas_px - height_px) // 2
    # The wide display range keeps the background dim, so that the lines stand out.
    background = raster.scale_to_uint8(fibres.anisotropy + 0.25 * fibres.tissue_mask, 0, 4).T[::-1]
    panel = Image.new("RGB", (canvas_px, canvas_px))
    panel.paste(
        Image.fromarray(raster.resize_bicubic(background, (width_px, height_px))), corner_px
    )

    drawn = fibres.anisotropy > _MIN_ANISOTROPY
    orientations = _grid_orientations(fibres, change)[drawn]
    # The slice's second axis runs upwards, but an image's rows run downwards.
    flip_vertically = np.array([1, -1])
    centres = (np.argwhere(drawn) + 0.5) * flip_vertically + [0, shape[1]]
    centres_px = centres * voxel_px + corner_px
    in_plane = orientations[:, [0, fibres.up_axis]] * flip_vertically
    half_lines_px = in_plane * _LINE_HALF_LENGTH_VOXELS * voxel_px
    brightness = np.sqrt(fibres.anisotropy[drawn])[:, None]
    colours = np.minimum(np.abs(orientations) @ _AXIS_COLOURS * brightness, 255).astype(int)

    draw = ImageDraw.Draw(panel)
    line_width_px = max(2, round(voxel_px / 4.5))
    for centre, half_line, colour in zip(centres_px, half_lines_px, colours, strict=True):
        ends = [*(centre - half_line).tolist(), *(centre + half_line).tolist()]
        draw.line(ends, fill=tuple(colour.tolist()), width=line_width_px)
    return panel.reduce(_OVERSAMPLING)
