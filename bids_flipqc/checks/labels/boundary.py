"""How well the boundaries between labels follow the edges of an image."""

from dataclasses import dataclass

import numpy as np

from bids_flipqc.arrays import Array
from bids_flipqc.image.volume import Volume, apply_transform

# More voxel faces than this add time and no precision.
_MAX_FACES = 6000
# Intensities are compared this far to either side of a boundary, which allows for the imprecision
# of a drawn outline. For a small animal's sake it is at most `_MAX_REACH_VOXELS`.
_REACH_MM, _MAX_REACH_VOXELS = 1.0, 2.0
# A step of this share of the image's intensity range counts half as much as the largest. Without
# a limit, a short stretch along the scalp would outweigh all the rest of an outline.
_HALF_STEP_SHARE = 0.1


@dataclass(frozen=True)
class Boundary:
    """A sample of the voxel faces between two labels.

    Attributes
    ----------
    centres, normals : (3, n)
        In voxel coordinates. A normal has unit length, and points towards the higher label.
    pairs : (n,)
        Numbers from 0 the pairs of labels that the faces part.
    n_faces : int
        How many there were before sampling.
    """

    centres: Array
    normals: Array
    pairs: Array
    n_faces: int

    def in_world(self, affine: Array) -> Array:
        """Return the faces' centres (3, n) in RAS+ mm, given the labels' affine (4, 4)."""
        return apply_transform(affine, self.centres)


def find_boundary(labels: Array) -> Boundary:
    """Sample the boundaries in integer labels (i, j, k). There may be none."""
    changes = []
    for axis in range(3):
        along = np.moveaxis(labels, axis, 0)
        # Transposed, the array of a NIfTI file is searched in the order of its memory.
        differs = np.moveaxis(along[1:] != along[:-1], 0, axis).T
        changes.append((np.flatnonzero(differs), differs.shape))
    n_faces = sum(len(found) for found, _ in changes)
    random, voxels, normals = np.random.default_rng(0), [], []
    for axis, (found, shape) in enumerate(changes):
        if n_faces > _MAX_FACES:
            found = np.sort(random.choice(found, len(found) * _MAX_FACES // n_faces, replace=False))
        voxels.append(np.array(np.unravel_index(found, shape)[::-1]))
        normals.append(np.repeat(np.eye(3, dtype=int)[:, [axis]], len(found), axis=1))
    before, step = np.hstack(voxels), np.hstack(normals)
    sides = np.array([labels[tuple(before)], labels[tuple(before + step)]])
    _, pairs = np.unique(np.sort(sides, axis=0), axis=1, return_inverse=True)
    upwards = np.where(sides[1] > sides[0], 1, -1)
    return Boundary(before + step / 2, step * upwards, pairs.ravel(), n_faces)


class EdgeFit:
    """Scores a boundary against one image, wherever an affine puts it.

    The intensity step across each face is squashed to the range -1 to 1, and summed with its sign
    over each pair of labels. Grey matter lies between a brighter and a darker tissue, so its steps
    cancel. A step is therefore also measured as the growth in distance from either label's mean
    intensity, and each pair counts its largest sum. The fit is the total of those, per face.
    """

    def __init__(self, boundary: Boundary, labels_affine: Array, image: Volume) -> None:
        self._boundary, self._image = boundary, image
        self._to_image = np.linalg.inv(image.affine)
        sizes_mm = np.linalg.norm(labels_affine[:3, :3], axis=0)
        finest_mm = image.voxel_size_mm.min()
        self.reach_mm = float(max(min(_REACH_MM, _MAX_REACH_VOXELS * finest_mm), finest_mm / 2))
        reach = boundary.normals * np.maximum(self.reach_mm / sizes_mm, 0.5)[:, None]
        self._points = np.hstack([boundary.centres + reach, boundary.centres - reach])
        sample = image.data[::3, ::3, ::3]
        above_background = sample[sample > sample.mean()]
        top = np.median(above_background) if above_background.size else sample.max()
        self._half_step = _HALF_STEP_SHARE * float(top - np.percentile(sample, 2)) or 1.0

    def share_in_view(self, affine: Array) -> float:
        """Return the share of the boundary that lies within the image's field of view."""
        return float(np.mean(np.isfinite(self._sides(affine)).all(axis=0)))

    def __call__(self, affine: Array, shift_mm: Array | None = None) -> float:
        """Return the fit, from 0 to 1, with an affine (4, 4) for the labels and a shift (3,)."""
        if shift_mm is not None:
            affine = affine.copy()
            affine[:3, 3] += shift_mm
        higher, lower = self._sides(affine)
        in_view = np.isfinite(higher - lower)
        higher, lower, pairs = higher[in_view], lower[in_view], self._boundary.pairs[in_view]
        totals = [np.abs(self._sum_by_pair(pairs, higher - lower))]
        for inside, outside in ((higher, lower), (lower, higher)):
            mean = (np.bincount(pairs, inside) / np.maximum(np.bincount(pairs), 1))[pairs]
            totals.append(self._sum_by_pair(pairs, np.abs(outside - mean) - np.abs(inside - mean)))
        return float(np.max(totals, axis=0).sum() / len(in_view))

    def _sum_by_pair(self, pairs: Array, steps: Array) -> Array:
        return np.bincount(pairs, steps / (np.abs(steps) + self._half_step))

    def _sides(self, affine: Array) -> Array:
        """Return the intensities (2, n) on the higher and the lower label's side of each face."""
        values = intensities_at(self._image, apply_transform(self._to_image @ affine, self._points))
        return values.reshape(2, -1)


def intensities_at(image: Volume, voxels: Array) -> Array:
    """Interpolate linearly at voxel coordinates (3, ...), with NaN outside the field of view."""
    # The commands that meet no label image are spared SciPy.
    from scipy.ndimage import map_coordinates

    values = map_coordinates(image.data, voxels, np.float32, order=1, mode="nearest")
    for coordinates, length in zip(voxels, image.data.shape, strict=True):
        values[np.abs(coordinates - (length - 1) / 2) > length / 2] = np.nan
    return np.asarray(values)
