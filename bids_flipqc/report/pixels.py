"""From arrays to embedded pictures."""

import base64
import io

import numpy as np
from PIL import Image

from bids_flipqc.arrays import Array
from bids_flipqc.image import masks
from bids_flipqc.image.volume import Volume, transform

_MARGIN_MM = 6.0
# The face lies under a plane that starts this far below the crown at the forehead and falls
# backward at this slope, passing under the frontal and temporal poles.
_FACE_BELOW_CROWN_MM, _FACE_SLOPE = 97.0, 0.75
_NECK_BELOW_CROWN_MM = 165.0


def shown_region(brain: Volume, scale: float) -> Volume:
    """What pictures may show: the brain and a narrow margin, and never where the face is."""
    grown = masks.eroded(brain, -_MARGIN_MM * scale).data | brain.data
    _, y, z = brain.positions(brain.data)
    crown = np.quantile(z, 0.999)
    forehead = np.quantile(y[z > crown - 80 * scale], 0.999)
    where = np.nonzero(grown)
    _, y, z = transform(brain.affine, np.array(where, dtype=float))
    depth = np.minimum(
        _FACE_BELOW_CROWN_MM + _FACE_SLOPE * (forehead - y) / scale, _NECK_BELOW_CROWN_MM
    )
    grown[where] = z > crown - depth * scale
    return brain.with_data(grown)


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
