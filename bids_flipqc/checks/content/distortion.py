"""Measure an EPI's susceptibility distortion from its registration to an anatomical image.

The displacement along the phase-encoding axis is the affine registration's stretch and shear, plus
the further shift that maximises the local correlation in each cube. The cubes lie on a grid over
the reference, so that all the images that are registered to it share them.
"""

from dataclasses import replace

import numpy as np

from bids_flipqc.arrays import Array
from bids_flipqc.checks.content.result import Distortion, encode_shifts
from bids_flipqc.checks.flip.comparison import Comparison
from bids_flipqc.image.volume import Volume
from bids_flipqc.registration.costs import SIGN_INVARIANT, LocalPearson
from bids_flipqc.registration.images import FINE, FixedImage, MovingImage
from bids_flipqc.registration.optimisers import covered_weights
from bids_flipqc.registration.transforms import nearest_orthogonal

# In voxels of the reference's finest level, which makes 17 mm in an adult.
_CUBE_VOXELS = 10
# A larger shift would match one sulcus with the next.
_SHIFTS_MM = np.linspace(-6, 6, 9)
# A full cube has about 180 points.
_MIN_POINTS = 25
# The field is smooth, and one cube of a low-contrast run has too little detail for a clear peak.
_SMOOTHING_FWHM_CUBES = 2.35
# Relative to the median cube's. A lower peak is in a signal void.
_MIN_PEAK = 0.25
# In the soft maximum, a similarity 10% below the peak has 1/e of the peak's weight.
_SHARPNESS = 10


def measure_distortion(
    image: FixedImage, reference: MovingImage, comparison: Comparison, declared: str, affine: Array
) -> Distortion:
    """Measure it under the registration as stored. `declared` is an axis of the file's `affine`."""
    to_reference, sampler = comparison.transforms[0], reference.levels[FINE]
    direction = to_reference[:3, :3] @ affine[:3, "ijk".index(declared[0])]
    direction /= np.linalg.norm(direction) * (-1 if declared.endswith("-") else 1)

    points = image.levels[FINE]
    shape = tuple(int(last) // _CUBE_VOXELS + 1 for last in sampler.last_index.ravel())
    indices = sampler.coordinates(to_reference, points.positions) // _CUBE_VOXELS
    cube_of_point = np.ravel_multi_index(tuple(indices.astype(int)), shape, mode="clip")
    order = np.argsort(cube_of_point, kind="stable")
    cubes, starts = np.unique(cube_of_point[order], return_index=True)
    points = replace(
        points,
        positions=points.positions[:, order],
        values=points.values[order],
        weights=points.weights[order],
        block_starts=starts,
    )

    transforms = np.repeat(to_reference[None], len(_SHIFTS_MM), axis=0)
    transforms[:, :3, 3] -= np.outer(_SHIFTS_MM * image.scale, direction)
    lpc = LocalPearson(points, covered_weights(points, sampler, to_reference[None]))
    z = lpc.block_z(sampler.sample(transforms, points.positions))
    z = np.abs(z) if comparison.sign == SIGN_INVARIANT else z * comparison.sign

    on_grid = np.zeros((len(_SHIFTS_MM), *shape))
    on_grid.reshape(len(z), -1)[:, cubes] = z * np.abs(z) * points.block_counts
    smooth = [Volume(each, np.eye(4)).blurred(_SMOOTHING_FWHM_CUBES).data for each in on_grid]
    similarities = np.array([each.flat[cubes] for each in smooth], dtype=float)

    peaks = np.maximum(similarities.max(axis=0), 1e-6)
    weights = np.exp(_SHARPNESS * (similarities - similarities.max(axis=0)) / peaks)
    local_mm = _SHIFTS_MM @ weights / weights.sum(axis=0)
    centres_mm = to_reference[:3, :3] @ points.block_centres / image.scale
    total_mm = local_mm - _gradient_of_stretch(to_reference[:3, :3], direction) @ centres_mm
    is_measured = (points.block_counts >= _MIN_POINTS) & (peaks > _MIN_PEAK * np.median(peaks))
    shifts_mm = np.full(shape, np.nan)
    shifts_mm.flat[cubes[is_measured]] = total_mm[is_measured]
    return Distortion(
        declared=declared,
        direction=tuple(direction.round(3).tolist()),
        shape=shape,
        shifts=encode_shifts(shifts_mm),
    )


def _gradient_of_stretch(matrix: Array, direction: Array) -> Array:
    """Return the gradient g (3,) of the shift along `direction` d that a matrix (3, 3) holds.

    Apart from a rotation, the map I + d g' has the strain (d g' + g d') / 2.
    """
    strain = matrix @ nearest_orthogonal(matrix).T - np.eye(3)
    return np.asarray(2 * strain @ direction - (direction @ strain @ direction) * direction)
