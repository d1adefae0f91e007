"""A head with a folded brain whose two sides differ, scanned with any contrast."""

import numpy as np
from scipy import ndimage

from bids_flipqc.align.poses import pose, rotation
from bids_flipqc.arrays import Array
from bids_flipqc.image.volume import Volume

# The signal of fluid, grey matter, white matter and skin.
CONTRASTS = {
    "T1w": (120, 560, 900, 750),
    "T2w": (1500, 700, 480, 420),
    "FLAIR": (90, 750, 560, 500),
    "bold": (1250, 950, 740, 110),
    "b0": (1900, 800, 560, 70),
    "weighted": (70, 330, 290, 20),
}
_SHAPE, _VOXEL_MM = (92, 120, 92), 2.0
_BRAIN_RADII_MM = (68.0, 85.0, 62.0)
_SULCUS_DEPTH_MM = 26.0


def centred_grid(shape: tuple[int, ...], voxel_mm: float) -> Array:
    return pose(np.eye(3) * voxel_mm, -voxel_mm * (np.array(shape) - 1) / 2)


def _step(distance_mm: Array) -> Array:
    """1 where the distance is positive, with partial volume across one voxel."""
    return np.asarray(np.clip(0.5 + distance_mm / _VOXEL_MM, 0, 1))


class Phantom:
    """One person. Sulci are the zero crossings of a smooth random field, near the surface."""

    def __init__(self, seed: int, symmetric: bool = False) -> None:
        self._rng = np.random.default_rng(seed)
        self._affine = centred_grid(_SHAPE, _VOXEL_MM)
        x, y, z = np.meshgrid(
            *[(np.arange(n, dtype="f4") - (n - 1) / 2) * _VOXEL_MM for n in _SHAPE],
            indexing="ij",
            sparse=True,
        )

        def inside(centre: tuple[float, ...], radii: tuple[float, ...]) -> Array:
            """About how deep each voxel lies in an ellipsoid and in its mirror image."""
            offsets = zip((np.abs(x), y, z), centre, radii, strict=True)
            reach = np.sqrt(
                sum(((axis - middle) / radius) ** 2 for axis, middle, radius in offsets)
            )
            return np.asarray((1 - reach) * min(radii))

        sulcus_mm = self._distance_to_sulcus(symmetric)
        depth = inside((0, 0, 8), _BRAIN_RADII_MM)
        depth = np.minimum(depth, z + 30 - 0.2 * y)
        sulcus_mm = np.minimum(sulcus_mm, np.abs(x) + np.maximum(0, 32 - np.hypot(y / 1.5, z - 5)))
        sulcus_mm += np.maximum(0, depth - _SULCUS_DEPTH_MM)
        to_fluid = np.minimum(sulcus_mm - 0.9, depth - 2)
        ventricles = _step(inside((10, -2, 12), (6, 27, 9)))
        cranium = _step(depth)
        tissue = cranium * _step(to_fluid) * (1 - ventricles)
        white = tissue * _step(to_fluid - 2.4) * (1 - _step(inside((22, 4, 2), (8, 15, 9))))
        face = np.maximum(inside((0, 35, -45), (52, 56, 42)), inside((0, 98, -45), (10, 17, 20)))
        skin = _step(np.maximum(depth + 11, face)) * _step(-depth - 5)
        self._tissues = np.array([cranium - tissue, tissue - white, white, skin], dtype="f4")

    def _distance_to_sulcus(self, symmetric: bool) -> Array:
        noise = Volume(self._rng.standard_normal(_SHAPE, dtype=np.float32), self._affine)
        field = noise.blurred(15.0).data - noise.blurred(22.0).data
        field = field + (1.0 if symmetric else 0.3) * field[::-1]
        slope = np.sqrt(sum(part**2 for part in np.gradient(field, _VOXEL_MM)))
        return np.asarray(np.abs(field) / (slope + 0.1 * slope.mean()))

    def scan(
        self,
        contrast: str,
        voxel_mm: float = _VOXEL_MM,
        shift_mm: tuple[float, ...] = (0, 0, 0),
        turn_degrees: tuple[float, ...] = (0, 0, 0),
    ) -> Volume:
        """A noise-free RAS volume, with the head moved about the middle of the field of view."""
        signal = np.tensordot(np.array(CONTRASTS[contrast], dtype="f4"), self._tissues, axes=1)
        head = Volume(signal, self._affine).blurred(0.8 * voxel_mm)
        shape = tuple(round(length / voxel_mm) for length in (192, 234, 180))
        grid = centred_grid(shape, voxel_mm)
        moved = pose(rotation(np.radians(turn_degrees)), np.array(shift_mm))
        to_head = np.linalg.inv(moved @ self._affine) @ grid
        return Volume(
            ndimage.affine_transform(head.data, to_head, output_shape=shape, order=1), grid
        )

    def noisy(self, data: Array, sd: float = 12.0) -> Array:
        """As a scanner stores it: the magnitude under complex noise, in 16 bits."""
        real, imaginary = sd * self._rng.standard_normal((2, *data.shape), dtype=np.float32)
        return np.asarray(np.rint(np.hypot(data + real, imaginary)).astype(np.int16))
