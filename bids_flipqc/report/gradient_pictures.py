"""Fibre directions as short lines on a slice, by the table as stored and as corrected."""

from typing import Any

import numpy as np
from PIL import Image, ImageDraw

from bids_flipqc.gradients.fibres import FibreSlice
from bids_flipqc.gradients.result import UNCHANGED, GradientResult
from bids_flipqc.gradients.table import change_matrix
from bids_flipqc.report import pixels

_SIDE_PX = 480
# Lines are drawn this much larger and then shrunk, which smooths them.
_OVERSAMPLING = 2
# Below this, a voxel's direction is mostly noise.
_MIN_STRENGTH = 0.3
# Pure blue is too dark to see on black.
_AXIS_COLOURS = np.array([(255, 50, 40), (40, 235, 40), (80, 130, 255)])


def fibre_pictures(slices: tuple[FibreSlice, ...], result: GradientResult) -> dict[str, Any]:
    """Under `stored` and, after a mismatch, `corrected`: a `plane` and a `uri` for each slice."""
    changes = {"stored": UNCHANGED}
    if result.change not in (None, UNCHANGED):
        changes["corrected"] = str(result.change)
    return {
        name: [{"plane": each.plane, "uri": _picture(each, change)} for each in slices]
        for name, change in changes.items()
        if slices
    }


def _picture(fibres: FibreSlice, change: str) -> str:
    side = _SIDE_PX * _OVERSAMPLING
    shape = np.array(fibres.strength.shape)
    cell = side / shape.max()
    width, height = np.rint(shape * cell).astype(int).tolist()
    corner = (side - width) // 2, (side - height) // 2
    grey = pixels.to_bytes(fibres.strength + 0.25 * fibres.tissue, 0, 4).T[::-1]
    sheet = Image.new("RGB", (side, side))
    sheet.paste(Image.fromarray(pixels.enlarged(grey, (width, height))), corner)

    drawn = fibres.strength > _MIN_STRENGTH
    directions = fibres.directions[drawn] @ (fibres.table_to_grid @ change_matrix(change)).T
    # A picture's rows run downwards.
    centres = ((np.argwhere(drawn) + 0.5) * [1, -1] + [0, shape[1]]) * cell + corner
    reaches = directions[:, [0, fibres.up]] * [1, -1] * 0.62 * cell
    colours = np.abs(directions) @ _AXIS_COLOURS * np.sqrt(fibres.strength[drawn])[:, None]
    pen = ImageDraw.Draw(sheet)
    for centre, reach, colour in zip(centres, reaches, np.minimum(colours, 255), strict=True):
        ends = [*(centre - reach).tolist(), *(centre + reach).tolist()]
        pen.line(ends, fill=tuple(colour.astype(int).tolist()), width=max(2, round(cell / 4.5)))
    return pixels.data_uri(sheet.reduce(_OVERSAMPLING), quality=60)
