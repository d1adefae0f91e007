"""Figures of each voxel's contribution to a T1w's laterality score, on axial slices."""

from typing import TypedDict

import numpy as np
from PIL import Image

from bids_flipqc.arrays import Array
from bids_flipqc.image.volume import Volume
from bids_flipqc.plotting import raster
from bids_flipqc.plotting.raster import HANDEDNESS_COLOURS
from bids_flipqc.registration.interpolation import resample
from bids_flipqc.registration.transforms import affine_from

# MNI z coordinates of slices through the regions in which most brains are asymmetric.
_SLICE_Z_MM = (-12, 2, 14, 28)
# A slice has 1 mm pixels. Its top left pixel lies at these MNI coordinates.
_LEFT_X_MM, _ANTERIOR_Y_MM = -76, 77
_N_ROWS, _N_COLUMNS = 190, 153
# Width and height.
_PANEL_SIZE_PX = (230, 285)
_KEY_PANEL_SIZE_PX = (176, 218)

_CONTRIBUTION_FWHM_MM = 10.0
# A voxel that contributes this much to the score is drawn at the maximum opacity.
_FULL_SCALE_CONTRIBUTION = 2.5e-4
_MAX_OPACITY = 0.75
# These intensities are relative to brain tissue, which is near 1.
_MIN_BRAIN_INTENSITY = 0.1
_BLACK_INTENSITY, _WHITE_INTENSITY = 0.3, 1.4

_TYPICAL_COLOUR = HANDEDNESS_COLOURS["original"]
_REVERSED_COLOUR = HANDEDNESS_COLOURS["flipped"]


class LateralityPanel(TypedDict):
    """One stored panel: the slice's MNI z coordinate, and its image as a data URI."""

    height_mm: int
    uri: str


def contribution_slices(brain: Volume, contributions: Volume) -> list[Image.Image]:
    """Overlay the contributions to the score on four axial slices, from inferior to superior.

    Both volumes are in MNI space, on any grid, and `brain` has tissue near 1. The subject's left is
    on the left, and anterior at the top. Typical asymmetry is blue, and reversed is orange.
    """
    smoothed = contributions.blurred(_CONTRIBUTION_FWHM_MM)
    return [_overlay(_axial_slice(brain, z), _axial_slice(smoothed, z)) for z in _SLICE_Z_MM]


def _axial_slice(volume: Volume, z_mm: float) -> Array:
    """Resample one slice whose rows run anterior to posterior, and columns left to right."""
    axes = np.array([[0.0, 0, 1], [0, -1, 0], [1, 0, 0]])
    slice_to_mni = affine_from(axes, np.array([_LEFT_X_MM, _ANTERIOR_Y_MM, z_mm]))
    return np.asarray(resample(volume, slice_to_mni, (1, _N_ROWS, _N_COLUMNS))[0])


def _overlay(intensity: Array, contribution: Array) -> Image.Image:
    """Tint a greyscale slice by the sign of the contribution, in proportion to its magnitude."""
    intensity, contribution = intensity[..., None], contribution[..., None]
    brightness = (intensity - _BLACK_INTENSITY) / (_WHITE_INTENSITY - _BLACK_INTENSITY)
    brightness = np.clip(brightness, 0, 1)
    opacity = _MAX_OPACITY * np.minimum(np.abs(contribution) / _FULL_SCALE_CONTRIBUTION, 1)
    opacity = np.where(intensity > _MIN_BRAIN_INTENSITY, opacity, 0)
    colour = np.where(contribution > 0, _TYPICAL_COLOUR, _REVERSED_COLOUR)
    # The colour is shaded by the anatomy, so that the sulci stay visible under it.
    rgb = (1 - opacity) * 225 * brightness + opacity * colour * (0.35 + 0.75 * brightness)
    return Image.fromarray(np.minimum(rgb, 255).astype(np.uint8))


def laterality_figures(slices: list[Image.Image]) -> list[LateralityPanel]:
    """Encode the `contribution_slices` for the participant's page."""
    panels = []
    for z_mm, image in zip(_SLICE_Z_MM, slices, strict=True):
        resized = image.resize(_PANEL_SIZE_PX, Image.Resampling.BICUBIC)
        panels.append(LateralityPanel(height_mm=z_mm, uri=raster.data_uri(resized)))
    return panels


def laterality_key_figure(slices: list[Image.Image]) -> str:
    """Return the data URI of the labelled mosaic that the group page shows for a mirrored T1w."""
    width_px, height_px = _KEY_PANEL_SIZE_PX
    top_px = raster.LINE_HEIGHT_PX
    mosaic = Image.new("RGB", (width_px * len(slices), top_px + height_px))
    for column, image in enumerate(slices):
        left_px = column * width_px
        mosaic.paste(image.resize(_KEY_PANEL_SIZE_PX, Image.Resampling.BICUBIC), (left_px, top_px))
        raster.draw_side_labels(mosaic, (left_px + 4, top_px), width_px - 8, oriented=True)
    legend = [
        (mosaic.width // 4, "Blue: typical asymmetry", _TYPICAL_COLOUR),
        (mosaic.width * 3 // 4, "Orange: reversed asymmetry", _REVERSED_COLOUR),
    ]
    for centre_px, text, colour in legend:
        raster.draw_text(mosaic, (centre_px, 0), text, colour, centred=True)
    return raster.data_uri(mosaic)
