"""The outline of a label image on its parent, as stored and mirrored."""

import numpy as np
from PIL import Image

from bids_flipqc.arrays import Array
from bids_flipqc.checks.labels.boundary import intensities_at
from bids_flipqc.checks.labels.compute import LabelImage, head_bounds_mm
from bids_flipqc.checks.labels.result import LabelResult
from bids_flipqc.image.volume import Volume, apply_transform
from bids_flipqc.plotting import raster

_PANEL_PX = 360
_WHITE_PERCENTILE = 99.5
_MARGIN = 1.25


def labels_figure(labels: LabelImage, parent: Volume, result: LabelResult) -> str | None:
    """Draw the axial slice with the most boundary both ways, as a data URI, if it was measured."""
    if result.mirrored_affine is None:
        return None
    panels = (
        ("As stored", "original", labels.volume.affine, result.fit_stored),
        ("Mirrored", "flipped", np.array(result.mirrored_affine), result.fit_mirrored),
    )
    _, _, better, _ = max(panels, key=lambda panel: panel[3] or 0)
    points_mm = _axial_slice(parent, _busiest_height_mm(labels, better))
    values = intensities_at(parent, apply_transform(np.linalg.inv(parent.affine), points_mm))
    values = np.nan_to_num(values).reshape(_PANEL_PX, _PANEL_PX)
    grey = raster.scale_to_uint8(values, values.min(), np.percentile(values, _WHITE_PERCENTILE))
    picture = Image.new("RGB", (2 * _PANEL_PX, _PANEL_PX + raster.LINE_HEIGHT_PX))
    for left, (title, handedness, affine, fit) in zip((0, _PANEL_PX), panels, strict=True):
        panel, colour = np.dstack([grey] * 3), raster.HANDEDNESS_COLOURS[handedness]
        panel[_outline(Volume(labels.volume.data, affine), points_mm)] = colour
        picture.paste(Image.fromarray(panel), (left, raster.LINE_HEIGHT_PX))
        caption = f"{title}: fit {fit:.2f}"
        raster.draw_text(picture, (left + _PANEL_PX // 2, 0), caption, colour, centred=True)
        raster.draw_side_labels(picture, (left, _PANEL_PX // 2), _PANEL_PX, oriented=True)
    return raster.data_uri(picture, quality=80)


def _busiest_height_mm(labels: LabelImage, affine: Array) -> float:
    """Return the z at which most of the boundary crosses an axial slice."""
    boundary = labels.boundary
    normals = affine[:3, :3] @ boundary.normals
    crosses = np.abs(normals[2]) < np.linalg.norm(normals[:2], axis=0)
    heights_mm = boundary.in_world(affine)[2, crosses if crosses.any() else slice(None)]
    counts, edges = np.histogram(heights_mm, bins=12)
    middle_mm = edges[counts.argmax() : counts.argmax() + 2].mean()
    return float(heights_mm[np.abs(heights_mm - middle_mm).argmin()])


def _axial_slice(parent: Volume, height_mm: float) -> Array:
    """Return the world coordinates (3, n) of a square of pixels around the head, row by row."""
    low_mm, high_mm = head_bounds_mm(parent)[:, :2]
    offsets_mm = np.linspace(-0.5, 0.5, _PANEL_PX) * _MARGIN * (high_mm - low_mm).max()
    centre_mm = (low_mm + high_mm) / 2
    x_mm, y_mm = np.meshgrid(centre_mm[0] + offsets_mm, centre_mm[1] - offsets_mm)
    return np.array([x_mm.ravel(), y_mm.ravel(), np.full(x_mm.size, height_mm)])


def _outline(labels: Volume, points_mm: Array) -> Array:
    voxels = np.rint(apply_transform(np.linalg.inv(labels.affine), points_mm)).astype(int)
    clipped = np.clip(voxels, 0, np.array(labels.data.shape)[:, None] - 1)
    values = labels.data[tuple(clipped)] * (voxels == clipped).all(axis=0)
    values = values.reshape(_PANEL_PX, _PANEL_PX)
    return np.asarray((values != np.roll(values, 1, 0)) | (values != np.roll(values, 1, 1)))
