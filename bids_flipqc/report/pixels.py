"""From arrays to embedded pictures."""

import base64
import io

import numpy as np
from PIL import Image

from bids_flipqc.arrays import Array


def to_bytes(values: Array, low: float, high: float) -> Array:
    share = (values - low) / ((high - low) or 1)
    return np.asarray(np.clip(np.nan_to_num(share) * 255 + 0.5, 0, 255).astype(np.uint8))


def data_uri(picture: Array | Image.Image, quality: int = 75, effort: int = 2) -> str:
    """WebP for grey (h, w) or colour (h, w, 3) bytes; PNG for a palette image.

    More `effort`, from 0 to 6, makes a WebP smaller.
    """
    stream = io.BytesIO()
    image = picture if isinstance(picture, Image.Image) else Image.fromarray(picture)
    kind = "png" if image.mode == "P" else "webp"
    image.save(stream, kind, quality=quality, method=effort, compress_level=3)
    return f"data:image/{kind};base64,{base64.b64encode(stream.getvalue()).decode()}"


def content_of(uri: str) -> tuple[bytes, str]:
    """The file that a data URI holds, and its extension."""
    head, _, encoded = uri.partition(";base64,")
    return base64.b64decode(encoded), "." + head.removeprefix("data:image/")


def enlarged(picture: Array, size: tuple[int, int]) -> Array:
    """Resized to (width, height)."""
    return np.asarray(Image.fromarray(picture).resize(size, Image.Resampling.BICUBIC))


def lines(distances: Array, colour: tuple[int, int, int]) -> Image.Image:
    """Smooth lines on nothing, from each pixel's distance to them; a dark border sets them off."""
    shades = [(*colour, 255), (*colour, 255), (*(2 * c // 3 for c in colour), 220), (0, 0, 0, 120)]
    shades += [(0, 0, 0, 50), (0, 0, 0, 0)]
    picture = Image.fromarray(np.minimum(distances * 2, len(shades) - 1).astype(np.uint8))
    picture.putpalette([part for shade in shades for part in shade], "RGBA")
    return picture
