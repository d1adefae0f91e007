"""What all synthetic heads share: their grid, the shapes that they are built of, and the scanner.

A head is the fraction of four tissues in each voxel of one grid. Coordinates are RAS millimetres,
with the origin at the centre of the field of view.
"""

import numpy as np
from scipy import ndimage

from bids_flipqc.arrays import Array
from bids_flipqc.image.volume import Volume
from bids_flipqc.registration.transforms import affine_from, rotation_matrix

# The signal of CSF, grey matter, white matter and scalp in each contrast, in arbitrary units.
CONTRASTS = {
    "T1w": (120, 560, 900, 750),
    "T2w": (1500, 700, 480, 420),
    "FLAIR": (90, 750, 560, 500),
    "bold": (1250, 950, 740, 110),
    "b0": (1900, 800, 560, 70),
    "weighted": (70, 330, 290, 20),
}

# The centre and the radii in mm.
Ellipsoid = tuple[tuple[float, float, float], tuple[float, float, float]]


def centred_grid(shape: tuple[int, ...], voxel_mm: float) -> Array:
    """Return the affine (4, 4) of an isotropic RAS grid that is centred on the origin."""
    return affine_from(np.eye(3) * voxel_mm, -voxel_mm * (np.array(shape) - 1) / 2)


# The grid on which the tissues are defined. Its x, y and z coordinates broadcast to its shape.
GRID_SHAPE = (92, 120, 92)
GRID_VOXEL_MM = 2.0
GRID_TO_WORLD = centred_grid(GRID_SHAPE, GRID_VOXEL_MM)
GRID_AXES_MM = np.meshgrid(
    *[(np.arange(size, dtype="f4") - (size - 1) / 2) * GRID_VOXEL_MM for size in GRID_SHAPE],
    indexing="ij",
    sparse=True,
)
# That of every simulated scan.
_FIELD_OF_VIEW_MM = (192, 234, 180)


class Head:
    """The head of one synthetic participant, which can be scanned with any of `CONTRASTS`.

    `tissue_fractions` (4, i, j, k) are those of CSF, grey matter, white matter and scalp.
    """

    def __init__(self, tissue_fractions: Array, rng: np.random.Generator) -> None:
        self._tissue_fractions = tissue_fractions
        self._rng = rng

    def scan(
        self,
        contrast: str,
        voxel_mm: float = GRID_VOXEL_MM,
        translation_mm: tuple[float, ...] = (0, 0, 0),
        rotation_degrees: tuple[float, ...] = (0, 0, 0),
    ) -> Volume:
        """Simulate a noise-free scan in RAS order, with the head moved by a rigid transform.

        `rotation_degrees` is a rotation vector about the origin.
        """
        tissue_signals = np.array(CONTRASTS[contrast], dtype="f4")
        signal = np.tensordot(tissue_signals, self._tissue_fractions, axes=1)
        head = Volume(signal, GRID_TO_WORLD).blurred(0.8 * voxel_mm)
        shape = tuple(round(length_mm / voxel_mm) for length_mm in _FIELD_OF_VIEW_MM)
        scan_affine = centred_grid(shape, voxel_mm)
        rotation = rotation_matrix(np.radians(rotation_degrees))
        head_to_scanner = affine_from(rotation, np.array(translation_mm))
        scan_to_head_voxels = np.linalg.inv(head_to_scanner @ GRID_TO_WORLD) @ scan_affine
        data = ndimage.affine_transform(head.data, scan_to_head_voxels, output_shape=shape, order=1)
        return Volume(data, scan_affine)

    def noisy(self, data: Array, sd: float = 12.0) -> Array:
        """Add Rician noise, with `sd` in each channel, and round to int16 as a scanner does."""
        real, imaginary = sd * self._rng.standard_normal((2, *data.shape), dtype=np.float32)
        return np.asarray(np.rint(np.hypot(data + real, imaginary)).astype(np.int16))


def distance_to_sulcus_mm(rng: np.random.Generator, mirrored_weight: float) -> Array:
    """Draw random sulci, and return each voxel's (i, j, k) rough distance to the nearest.

    They are the zero crossings of a smooth random field. `mirrored_weight` runs from 0 for
    independent hemispheres to 1 for mirror images.
    """
    noise = Volume(rng.standard_normal(GRID_SHAPE, dtype=np.float32), GRID_TO_WORLD)
    # The band-pass filter sets the width of the gyri.
    field = noise.blurred(15.0).data - noise.blurred(22.0).data
    field = field + mirrored_weight * field[::-1]
    slope = np.sqrt(sum(derivative**2 for derivative in np.gradient(field, GRID_VOXEL_MM)))
    return np.asarray(np.abs(field) / (slope + 0.1 * slope.mean()))


def ellipsoid_depth_mm(ellipsoid: Ellipsoid) -> Array:
    """Return the approximate depth of each voxel of the grid in an ellipsoid; negative outside.

    An ellipsoid off the midline is mirrored into both hemispheres.
    """
    x, y, z = GRID_AXES_MM
    centre, radii = ellipsoid
    axes = zip((np.abs(x), y, z), centre, radii, strict=True)
    relative_radius = np.sqrt(
        sum(((position - middle) / radius) ** 2 for position, middle, radius in axes)
    )
    return np.asarray((1 - relative_radius) * min(radii))


def partial_volume(depth_mm: Array) -> Array:
    """Return the fraction of each voxel inside a surface, given the voxel's signed depth."""
    return np.asarray(np.clip(0.5 + depth_mm / GRID_VOXEL_MM, 0, 1))
