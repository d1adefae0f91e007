"""A head phantom that is no brain, and a simulated diffusion series of any synthetic head.

The flip check decides on a phantom, but it gets no laterality and no fingerprint. It therefore
stands in for a head that the bundled model does not know, such as an animal's.
"""

from dataclasses import dataclass

import numpy as np

from bids_flipqc.arrays import Array
from bids_flipqc.checks.gradients.table import GradientTable, bvec_to_world
from bids_flipqc.image.volume import Volume, apply_transform
from bids_flipqc.testing.head import (
    CONTRASTS,
    GRID_AXES_MM,
    Ellipsoid,
    Head,
    distance_to_sulcus_mm,
    ellipsoid_depth_mm,
    partial_volume,
)

# The b-value of the contrast "weighted", in s/mm².
_WEIGHTED_B = 1000.0

# The anatomy is built of ellipsoids.
_CRANIUM: Ellipsoid = (0, 0, 8), (68.0, 85.0, 62.0)
_VENTRICLE: Ellipsoid = (10, -2, 12), (6, 27, 9)
_DEEP_GREY_MATTER: Ellipsoid = (22, 4, 2), (8, 15, 9)
_FACE: Ellipsoid = (0, 35, -45), (52, 56, 42)
_NOSE: Ellipsoid = (0, 98, -45), (10, 17, 20)
_SULCUS_DEPTH_MM = 26.0
_SULCUS_HALF_WIDTH_MM = 0.9
_CORTEX_THICKNESS_MM = 2.4
_OUTER_CSF_THICKNESS_MM = 2
_SKULL_THICKNESS_MM = 5
_SKULL_AND_SCALP_THICKNESS_MM = 11


class Phantom(Head):
    """A head of ellipsoids with random folding, which does not match a template of the brain.

    If `symmetric`, the hemispheres are mirror images, so that no flip can be detected.
    """

    def __init__(self, seed: int, symmetric: bool = False) -> None:
        rng = np.random.default_rng(seed)
        # Real hemispheres resemble each other in part.
        to_sulcus_mm = distance_to_sulcus_mm(rng, mirrored_weight=1.0 if symmetric else 0.3)
        super().__init__(_tissue_fractions(to_sulcus_mm), rng)


def _tissue_fractions(to_sulcus_mm: Array) -> Array:
    """Return the fractions of CSF, grey matter, white matter and scalp, of shape (4, i, j, k)."""
    x, y, z = GRID_AXES_MM
    # A tilted plane cuts off the bottom of the cranium, as the skull base does.
    depth_mm = np.minimum(ellipsoid_depth_mm(_CRANIUM), z + 30 - 0.2 * y)
    # The interhemispheric fissure is one more sulcus, which stops short of the brain's centre.
    to_fissure_mm = np.abs(x) + np.maximum(0, 32 - np.hypot(y / 1.5, z - 5))
    to_sulcus_mm = np.minimum(to_sulcus_mm, to_fissure_mm)
    to_sulcus_mm += np.maximum(0, depth_mm - _SULCUS_DEPTH_MM)
    to_csf_mm = np.minimum(to_sulcus_mm - _SULCUS_HALF_WIDTH_MM, depth_mm - _OUTER_CSF_THICKNESS_MM)

    cranium = partial_volume(depth_mm)
    ventricles = partial_volume(ellipsoid_depth_mm(_VENTRICLE))
    deep_grey = partial_volume(ellipsoid_depth_mm(_DEEP_GREY_MATTER))
    brain = cranium * partial_volume(to_csf_mm) * (1 - ventricles)
    white = brain * partial_volume(to_csf_mm - _CORTEX_THICKNESS_MM) * (1 - deep_grey)
    face_depth_mm = np.maximum(ellipsoid_depth_mm(_FACE), ellipsoid_depth_mm(_NOSE))
    head = partial_volume(np.maximum(depth_mm + _SKULL_AND_SCALP_THICKNESS_MM, face_depth_mm))
    scalp = head * partial_volume(-depth_mm - _SKULL_THICKNESS_MM)
    return np.array([cranium - brain, brain - white, white, scalp], dtype="f4")


# Diffusion. The fibre bundles are circular arcs with random positions and orientations.

_N_BUNDLES = 260
_BUNDLE_FWHM_MM = 6.0
_BUNDLE_LENGTH_MM = 90.0
_BEND_RADIUS_RANGE_MM = (25.0, 70.0)
# The mean and the standard deviation of the bundles' midpoints.
_MIDPOINT_MEAN_MM = (0.0, 0.0, 12.0)
_MIDPOINT_SD_MM = (30.0, 38.0, 24.0)
# The axial minus the radial diffusivity of a bundle, in mm²/s.
_ANISOTROPY = 1.2e-3


@dataclass(frozen=True)
class Series:
    """A diffusion series (i, j, k, n_volumes) and its gradient table, in the BIDS convention."""

    data: Array
    affine: Array
    table: GradientTable


def spiral_gradient_table(
    n_directions: int = 12, shells: tuple[float, ...] = (1000.0,)
) -> GradientTable:
    """Make a table of one b=0 volume and then each shell, whose b-value is in s/mm².

    Each shell has `n_directions` on a Fibonacci spiral over half the sphere.
    """
    n_weighted = n_directions * len(shells)
    # The shells take turns along the height of the spiral, so no two share a direction.
    height_order = np.arange(n_weighted).reshape(-1, len(shells)).T.ravel()
    height = 1 - (height_order + 0.5) / n_weighted
    golden_angle = np.pi * (3 - np.sqrt(5))
    azimuth = golden_angle * np.arange(n_weighted)
    radius = np.sqrt(1 - height**2)
    vectors = np.round([radius * np.cos(azimuth), radius * np.sin(azimuth), height], 6)
    return GradientTable(np.r_[0.0, np.repeat(shells, n_directions)], np.c_[np.zeros(3), vectors])


def diffusion_series(
    head: Head, table: GradientTable | None = None, voxel_mm: float = 3.0, seed: int = 0
) -> Series:
    """Simulate a noisy diffusion series in RAS order with a tensor model, and random bundles.

    A weighted volume with a zero vector is a trace image.
    """
    table = table or spiral_gradient_table()
    translation_mm, rotation_degrees = (1.0, -2.0, 1.0), (3.0, 0.0, -2.0)
    b0 = head.scan("b0", voxel_mm, translation_mm, rotation_degrees)
    weighted = head.scan("weighted", voxel_mm, translation_mm, rotation_degrees)
    mean_diffusivity = np.log((b0.data + 1) / (weighted.data + 1)) / _WEIGHTED_B
    white_matter_signal = CONTRASTS["weighted"][2]
    brain_fraction = np.clip((weighted.data / white_matter_signal - 0.5) * 2, 0, 1)
    fibre_tensors = _fibre_tensors(b0, np.random.default_rng(seed)) * brain_fraction * _ANISOTROPY
    world_directions = (bvec_to_world(b0.affine) @ table.vectors).T
    volumes = []
    for b_value, direction in zip(table.b_values, world_directions, strict=True):
        # Removing the trace leaves the mean diffusivity unaffected by the fibres.
        traceless = np.outer(direction, direction) - direction @ direction * np.eye(3) / 3
        diffusivity = mean_diffusivity + np.tensordot(traceless.astype(np.float32), fibre_tensors)
        volumes.append(head.noisy(b0.data * np.exp(-float(b_value) * diffusivity)))
    return Series(np.stack(volumes, axis=-1), b0.affine, table)


def _fibre_tensors(grid: Volume, rng: np.random.Generator) -> Array:
    """Draw random bundles, and return their orientation tensors, of shape (3, 3, i, j, k).

    A voxel's tensor is the sum, over its bundles, of the outer product of the RAS direction times
    the volume fraction. Its trace is at most 1.
    """
    step_mm = 1.0
    arc_mm = np.arange(-_BUNDLE_LENGTH_MM / 2, _BUNDLE_LENGTH_MM / 2, step_mm)[:, None, None]
    # Two orthonormal vectors span the plane of each arc: the tangent and normal at its midpoint.
    planes = np.linalg.qr(rng.standard_normal((_N_BUNDLES, 3, 2)))[0]
    forward, inward = planes.transpose(2, 0, 1)
    radius_mm = rng.uniform(*_BEND_RADIUS_RANGE_MM, (_N_BUNDLES, 1))
    sine, cosine = np.sin(arc_mm / radius_mm), np.cos(arc_mm / radius_mm)
    midpoints_mm = rng.normal(_MIDPOINT_MEAN_MM, _MIDPOINT_SD_MM, (_N_BUNDLES, 3))
    points_mm = (midpoints_mm + radius_mm * (sine * forward + (1 - cosine) * inward)).reshape(-1, 3)
    tangents = (cosine * forward + sine * inward).reshape(-1, 3)

    shape = grid.data.shape
    voxels = np.rint(apply_transform(np.linalg.inv(grid.affine), points_mm.T)).astype(int)
    flat_indices = np.ravel_multi_index(tuple(voxels), shape, mode="clip")
    fraction_per_point = step_mm * _BUNDLE_FWHM_MM**2 / grid.voxel_size_mm.prod()
    tensors = np.empty((3, 3, *shape), dtype=np.float32)
    for row, column in zip(*np.triu_indices(3), strict=True):
        products = fraction_per_point * tangents[:, row] * tangents[:, column]
        sums = np.bincount(flat_indices, products, grid.data.size).reshape(shape)
        tensors[row, column] = grid.with_data(sums).blurred(_BUNDLE_FWHM_MM).data
        tensors[column, row] = tensors[row, column]
    return np.asarray(tensors / np.maximum(np.trace(tensors), 1))
