"""The figure of a misoriented image: three slices as the header labels them, and as corrected."""

import numpy as np
from PIL import Image

from bids_flipqc.arrays import Array
from bids_flipqc.image.volume import Volume
from bids_flipqc.plotting import raster
from bids_flipqc.registration.interpolation import resample
from bids_flipqc.registration.transforms import affine_from

_PANEL_PX = 220
# A panel is this much wider than the brain, which leaves room for the labels.
_PANEL_PER_BRAIN = 1.4
# For a sagittal, a coronal and an axial slice: the world axes that run rightwards and upwards.
_VIEWS = ((1, 2), (0, 2), (0, 1))
# The negative and the positive end of each world axis.
_AXIS_ENDS = ("LR", "PA", "IS")
_LABEL_COLOUR = (240, 228, 66)


def orientation_figure(image: Volume, brain: Volume, correction: Array, sided: bool) -> str:
    """Return the data URI of the brain under its header's labels, above the corrected ones.

    Nothing is drawn outside the mask `brain`, in the image's world, so no face is shown.
    `correction` (3, 3) maps the header's world to the true one. Unless left and right are then
    known (`sided`), they are labelled "?".
    """
    row_px = raster.LINE_HEIGHT_PX + _PANEL_PX
    figure = Image.new("RGB", (len(_VIEWS) * _PANEL_PX, 2 * row_px))
    corrected_title = "Corrected" if sided else "Corrected (left and right are not known)"
    rows = (
        ("As the header labels it", np.eye(3), _AXIS_ENDS),
        (corrected_title, correction, _AXIS_ENDS if sided else ("??", *_AXIS_ENDS[1:])),
    )
    for row, (title, world_to_shown, ends) in enumerate(rows):
        raster.draw_text(figure, (figure.width // 2, row * row_px), title, centred=True)
        slices = orthogonal_slices(image, brain, world_to_shown)
        grey = raster.scale_to_uint8(slices, 0, float(np.quantile(slices, 0.998)))
        for column, (across, up) in enumerate(_VIEWS):
            panel = _labelled(grey[column], ends[across], ends[up])
            figure.paste(panel, (column * _PANEL_PX, row * row_px + raster.LINE_HEIGHT_PX))
    return raster.data_uri(figure)


def orthogonal_slices(image: Volume, brain: Volume, world_to_shown: Array) -> Array:
    """Cut a sagittal, a coronal and an axial slice (3, rows, columns) through the brain's middle.

    The orthogonal `world_to_shown` (3, 3) maps the world to the RAS axes that are shown. The
    convention is neurological, with anterior to the right in the sagittal slice.
    """
    positions = brain.world_coordinates(brain.data)
    pixel_mm = _PANEL_PER_BRAIN * np.ptp(positions, axis=1).max() / _PANEL_PX
    # This dilates the mask by about a voxel, so that the brain's own edge is seen.
    visible = brain.blurred(3 * brain.voxel_size_mm)
    slices, shape = [], (1, _PANEL_PX, _PANEL_PX)
    for across, up in _VIEWS:
        directions = [world_to_shown[3 - across - up], -world_to_shown[up], world_to_shown[across]]
        axes = np.array(directions).T * pixel_mm
        to_world = affine_from(axes, positions.mean(axis=1) - axes @ (np.array(shape) - 1) / 2)
        in_brain = resample(visible, to_world, shape) > 0.1
        slices.append((resample(image, to_world, shape) * in_brain)[0])
    return np.array(slices)


def _labelled(grey: Array, across: str, up: str) -> Image.Image:
    """Write the two ends of each in-plane axis at the edges of a panel."""
    panel = Image.fromarray(grey).convert("RGB")
    middle_x, middle_y = _PANEL_PX // 2, (_PANEL_PX - raster.LINE_HEIGHT_PX) // 2
    edge_px = raster.LINE_HEIGHT_PX // 2 + 2
    for letter, at in (
        (across[0], (edge_px, middle_y)),
        (across[1], (_PANEL_PX - edge_px, middle_y)),
        (up[0], (middle_x, _PANEL_PX - raster.LINE_HEIGHT_PX)),
        (up[1], (middle_x, 0)),
    ):
        raster.draw_text(panel, at, letter, _LABEL_COLOUR, centred=True)
    return panel
