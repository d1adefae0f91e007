"""Raster images made with Pillow: intensity scaling, data URIs, outlines and text labels."""

import base64
import io
from functools import cache

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from bids_flipqc.arrays import Array

# The colours of evidence for an image as stored and for its mirror image. Okabe and Ito's sky blue
# and orange are equally light, so neither dominates. report.css repeats them for the legends.
HANDEDNESS_COLOURS = {"original": (86, 180, 233), "flipped": (230, 159, 0)}

_FONT_SIZE_PX = 14
# The height in pixels of one line of `draw_text`.
LINE_HEIGHT_PX = 22


def scale_to_uint8(values: Array, low: float, high: float) -> Array:
    """Scale values from `low` to `high` to the grey levels 0 to 255, with 0 for NaN."""
    value_range = high - low if high != low else 1
    fraction = np.nan_to_num((values - low) / value_range)
    return np.asarray(np.clip(fraction * 255 + 0.5, 0, 255).astype(np.uint8))


def data_uri(picture: Array | Image.Image, quality: int = 75, effort: int = 2) -> str:
    """Encode an image, or a uint8 array (height, width) or (height, width, 3), as a data URI.

    A palette image becomes PNG. Any other becomes lossy WebP, with a `quality` from 0 to 100 and an
    `effort` from 0 (fastest) to 6 (smallest file).
    """
    image = picture if isinstance(picture, Image.Image) else Image.fromarray(picture)
    file_format = "png" if image.mode == "P" else "webp"
    stream = io.BytesIO()
    image.save(stream, file_format, quality=quality, method=effort, compress_level=3)
    return f"data:image/{file_format};base64,{base64.b64encode(stream.getvalue()).decode()}"


def decode_data_uri(uri: str) -> tuple[bytes, str]:
    """Return the content and the extension, such as ".webp", of the file in a data URI."""
    media_type, _, encoded = uri.partition(";base64,")
    return base64.b64decode(encoded), "." + media_type.removeprefix("data:image/")


def open_data_uri(uri: str) -> Image.Image:
    """Decode the image that a data URI holds, as RGB."""
    content, _ = decode_data_uri(uri)
    with Image.open(io.BytesIO(content)) as image:
        return image.convert("RGB")


def resize_bicubic(picture: Array, size: tuple[int, int]) -> Array:
    """Resize a 2D array of uint8 or float32 to (width, height) pixels."""
    return np.asarray(Image.fromarray(picture).resize(size, Image.Resampling.BICUBIC))


def outline_image(distances: Array, colour: tuple[int, int, int]) -> Image.Image:
    """Draw antialiased contour lines with a dark border, on a transparent background.

    `distances` (height, width) are in pixels to the nearest contour.
    """
    darker = tuple(2 * channel // 3 for channel in colour)
    # One RGBA entry for each half pixel of distance.
    palette = [
        (*colour, 255),
        (*colour, 255),
        (*darker, 220),
        (0, 0, 0, 120),
        (0, 0, 0, 50),
        (0, 0, 0, 0),
    ]
    image = Image.fromarray(np.minimum(distances * 2, len(palette) - 1).astype(np.uint8))
    image.putpalette([channel for entry in palette for channel in entry], "RGBA")
    return image


def draw_text(
    picture: Image.Image,
    at: tuple[int, int],
    text: str,
    colour: str | tuple[int, int, int] = "white",
    *,
    centred: bool = False,
) -> None:
    """Draw one line of text into an image that is shown without its page's captions.

    `at` is the (x, y) in pixels of the line's top left corner, or of its top centre if `centred`.
    Pillow's built-in font covers only ASCII.
    """
    x, y = at
    anchor = "ma" if centred else "la"
    ImageDraw.Draw(picture).text((x, y + 3), text, colour, _font(), anchor=anchor)


def draw_side_labels(
    picture: Image.Image, corner: tuple[int, int], width: int, oriented: bool
) -> None:
    """Draw L and R, or ? if not `oriented`, on a panel that is in neurological convention.

    `corner` is the (x, y) of the panel's top left corner. It and `width` are in pixels.
    """
    panel_left, top = corner
    label_width, label_height = _FONT_SIZE_PX + 1, _FONT_SIZE_PX + 4
    letters = "LR" if oriented else "??"
    for letter, left in zip(letters, (panel_left, panel_left + width - label_width), strict=True):
        picture.paste("black", (left, top, left + label_width, top + label_height))
        draw_text(picture, (left + 3, top - 3), letter)


@cache
def _font() -> ImageFont.FreeTypeFont | ImageFont.ImageFont:
    return ImageFont.load_default(_FONT_SIZE_PX)
