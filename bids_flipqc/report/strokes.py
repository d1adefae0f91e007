"""Smooth lines, dots and words for charts. Points are (n, 2), in pixels."""

from collections.abc import Iterator
from functools import cache, lru_cache

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from bids_flipqc.arrays import Array

# Pillow's lines are jagged, so they are drawn this many times too large and then reduced.
OVERSAMPLING = 3
_LINE_PX, _FONT_PX = 1.7, 15
# The length of a dash, and of a dash with its gap.
DASHED, DOTTED = (6.5, 9.5), (2.0, 5.0)

Dashes = tuple[float, float] | None


def stroke(draw: ImageDraw.ImageDraw, points: Array, colour: str, dashes: Dashes) -> None:
    """A line on an oversampled picture, broken wherever a point is not finite."""
    known = np.isfinite(points.sum(axis=1))
    for piece in np.split(np.arange(len(points)), np.flatnonzero(np.diff(known)) + 1):
        if piece.size > 1 and known[piece[0]]:
            for dash in _dashed(points[piece], dashes):
                width = round(_LINE_PX * OVERSAMPLING)
                draw.line((dash * OVERSAMPLING).ravel().tolist(), colour, width)


def _dashed(points: Array, dashes: Dashes) -> Iterator[Array]:
    if dashes is None:
        yield points
        return
    along = np.append(0, np.linalg.norm(np.diff(points, axis=0), axis=1).cumsum())
    starts = np.arange(0, along[-1], dashes[1])
    every = np.unique(np.concatenate([along, starts, starts + dashes[0]]))
    places = np.column_stack([np.interp(every, along, axis) for axis in points.T])
    for first, last in np.searchsorted(every, [starts, starts + dashes[0]]).T.tolist():
        yield places[first : last + 1]


def dots(
    draw: ImageDraw.ImageDraw, points: Array, colour: str, size_px: tuple[float, float]
) -> None:
    """On an oversampled picture: round if they are as wide as tall, and otherwise bars."""
    centres = points[np.isfinite(points).all(axis=1)]
    boxes = np.hstack([centres - np.divide(size_px, 2), centres + np.divide(size_px, 2)])
    shape = draw.ellipse if size_px[0] == size_px[1] else draw.rectangle
    for box in np.unique((boxes * OVERSAMPLING).round(), axis=0).tolist():
        shape(box, colour)


def label(
    picture: Image.Image,
    at: tuple[float, float],
    text: str,
    colour: str = "black",
    *,
    align: float = 0.5,
    upright: bool = False,
) -> None:
    """Words with their middle at this height. `align` is 0 to start there, and 1 to end there."""
    ink = _ink(text).transpose(Image.Transpose.ROTATE_90) if upright else _ink(text)
    picture.paste(colour, (round(at[0] - align * ink.width), round(at[1] - ink.height / 2)), ink)


def label_width(text: str) -> int:
    return _ink(text).width


@lru_cache(1024)
def _ink(text: str) -> Image.Image:
    ink = Image.new("L", (int(_font().getlength(text)) + 2, _FONT_PX + 5))
    ImageDraw.Draw(ink).text((1, 0), text, 255, _font())
    return ink


@cache
def _font() -> ImageFont.FreeTypeFont | ImageFont.ImageFont:
    return ImageFont.load_default(_FONT_PX)
