"""From arrays to embedded pictures."""

import base64
import io

import numpy as np
from PIL import Image

from bids_flipqc.arrays import Array


def to_bytes(values: Array, low: float, high: float) -> Array:
    share = (values - low) / ((high - low) or 1)
    return np.asarray(np.clip(np.nan_to_num(share) * 255 + 0.5, 0, 255).astype(np.uint8))


def data_uri(picture: Array | Image.Image, quality: int = 75) -> str:
    """WebP for grey (h, w) or colour (h, w, 3) bytes; PNG for a palette image."""
    stream = io.BytesIO()
    image = picture if isinstance(picture, Image.Image) else Image.fromarray(picture)
    kind = "png" if image.mode == "P" else "webp"
    image.save(stream, kind, quality=quality, method=2)
    return f"data:image/{kind};base64,{base64.b64encode(stream.getvalue()).decode()}"


def enlarged(picture: Array, size: tuple[int, int]) -> Array:
    """Resized to (width, height)."""
    return np.asarray(Image.fromarray(picture).resize(size, Image.Resampling.BICUBIC))
