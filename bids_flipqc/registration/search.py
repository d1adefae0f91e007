"""The global search for a linear transform, with and without a reflection.

`TranslationSearch` finds starting transforms wherever the headers put the origins.
`HandednessSearch` refines them into the best transform of each handedness: one for the fixed image
as it is stored, and one for its mirror image.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft

from bids_flipqc.arrays import Array
from bids_flipqc.image.masks import RegistrationError
from bids_flipqc.image.reference_volume import ReferenceVolume
from bids_flipqc.registration.images import (
    BROAD,
    COARSE,
    FINE,
    MEDIUM,
    FeatureBand,
    FixedImage,
    MovingImage,
    PyramidLevel,
)
from bids_flipqc.registration.optimisers import refine_at_level, refine_transforms
from bids_flipqc.registration.symmetry import Midplane, find_midplane, symmetry_planes
from bids_flipqc.registration.transforms import (
    MIRROR_X,
    X_AXIS,
    affine_from,
    angle_between_degrees,
    axis_reflection,
    is_mirrored,
    nearest_orthogonal,
    rms_distance_mm,
    rotations_between_planes,
    signed_permutations,
    translation_matrix,
)

# The spacing of the starting rotations. The coarse level converges from about 12 degrees away.
ROTATION_STEP_DEGREES = 18.0
# Most heads lie within this angle of the orientation that their header gives.
NEAR_DEGREES = 20.0
# Two transforms that are closer than this RMS distance count as one optimum.
_DISTINCT_MM = 4.0
# The extent of the cross-correlation's grid. The correlation is circular, so the grid must hold a
# whole brain even if the image is a slab.
_MIN_EXTENT_MM, _MAX_EXTENT_MM = 180.0, 360.0
# A lesion can be symmetric about any plane, and most heads lie straight. So the reflection about a
# turned plane must score higher by this factor.
_GUESSED_PLANE_PREFERENCE = 1.4


def is_near_x(direction: Array) -> bool:
    """Return whether the unit normal (3,) of a midsagittal plane is that of an unturned head."""
    return bool(abs(direction[0]) > np.cos(np.radians(NEAR_DEGREES)))


@dataclass(frozen=True)
class Candidates:
    """Transforms (k, 4, 4) of either handedness, from the centred space to the moving world.

    Higher `scores` (k,) are better. After refinement they are LPC times `sign`, less the strain
    penalty.
    """

    transforms: Array
    scores: Array
    sign: int

    def __add__(self, other: "Candidates") -> "Candidates":
        transforms = np.concatenate([self.transforms, other.transforms])
        return Candidates(transforms, np.concatenate([self.scores, other.scores]), self.sign)

    @property
    def best_transform(self) -> Array:
        """The transform (4, 4) with the highest score."""
        return np.asarray(self.transforms[self.scores.argmax()])


class TranslationSearch:
    """An exhaustive search over translations, by one FFT cross-correlation for each rotation.

    It correlates locally normalised images, which approximates LPC. Because every translation is
    tried, neither a wrong origin nor a partial slab needs an initial guess.
    """

    def __init__(self, moving: MovingImage) -> None:
        self._moving = moving
        self._correlators: dict[FeatureBand, _CrossCorrelator] = {}

    def __call__(
        self, fixed: FixedImage, orientations: Array, band: FeatureBand
    ) -> dict[int, Candidates]:
        """Find the translations of lowest (key -1) and highest (key 1) correlation.

        `orientations` (k, 3, 3) rotate or reflect the fixed image's world axes to the moving's.
        """
        if band not in self._correlators:
            self._correlators[band] = _CrossCorrelator(self._moving, band)
        positions, contrast = fixed.features(band)
        return self._correlators[band].find_peaks(positions, contrast, orientations)


class _CrossCorrelator:
    """The spectrum of the moving image in one band, on an isotropic grid about its head."""

    def __init__(self, moving: MovingImage, band: FeatureBand) -> None:
        head = moving.head.mask.world_coordinates(moving.head.mask.data)
        self._spacing_mm = band.grid_spacing_mm * moving.scale
        extent_mm = np.clip(np.ptp(head, axis=1) / moving.scale, _MIN_EXTENT_MM, _MAX_EXTENT_MM)
        n_voxels = extent_mm / band.grid_spacing_mm
        self._shape = tuple(fft.next_fast_len(int(n), real=True) for n in n_voxels)
        centre = (head.min(axis=1) + head.max(axis=1)) / 2
        self._origin = centre - (np.array(self._shape) - 1) / 2 * self._spacing_mm
        grid_to_world = affine_from(np.eye(3) * self._spacing_mm, self._origin)
        self._spectrum = fft.rfftn(moving.features(band, grid_to_world, self._shape))

    def find_peaks(
        self, positions: Array, contrast: Array, orientations: Array
    ) -> dict[int, Candidates]:
        """Correlate the fixed image's features in each orientation, and keep both extremes."""
        positions = (positions / self._spacing_mm).astype(np.float32)
        peaks = {sign: np.empty((len(orientations), 3)) for sign in (-1, 1)}
        scores = {sign: np.empty(len(orientations)) for sign in (-1, 1)}
        for index, spectrum in self._fixed_spectra(positions, contrast, orientations):
            correlation = fft.irfftn(spectrum * self._spectrum, self._shape, overwrite_x=True)
            for sign, peak in ((-1, correlation.argmin()), (1, correlation.argmax())):
                peaks[sign][index] = np.unravel_index(peak, self._shape)
                scores[sign][index] = sign * correlation.flat[peak] / contrast.size
        found = {}
        for sign in (-1, 1):
            translations = self._origin + peaks[sign] * self._spacing_mm
            found[sign] = Candidates(affine_from(orientations, translations), scores[sign], sign)
        return found

    def _fixed_spectra(
        self, positions: Array, contrast: Array, orientations: Array
    ) -> Iterator[tuple[int, Array]]:
        """Yield the index of each orientation, and the spectrum of the features in it.

        Negating an orientation conjugates its spectrum. Among the permutations of the axes, that
        saves every second FFT.
        """
        mirrored = is_mirrored(orientations)
        indices_by_rotation = defaultdict(list)
        for index, rotation in enumerate(np.where(mirrored[:, None, None], -1, 1) * orientations):
            indices_by_rotation[tuple(rotation.round(6).flat)].append(index)
        shape = np.array(self._shape, np.float32)[:, None]
        strides = np.array([self._shape[1] * self._shape[2], self._shape[2], 1], np.float32)
        contrast = contrast.astype(np.float32)
        for first, *others in indices_by_rotation.values():
            # Negating the positions makes the convolution with the moving image a correlation.
            voxels = np.rint(-orientations[first].astype(np.float32) @ positions)
            # The correlation is circular. This wraps the indices, several times as fast as %.
            voxels -= np.floor(voxels / shape) * shape
            gridded = np.zeros(self._shape, np.float32)
            np.add.at(gridded.reshape(-1), (strides @ voxels).astype(np.intp), contrast)
            spectrum = fft.rfftn(gridded)
            yield first, spectrum
            for index in others:
                yield index, spectrum if mirrored[index] == mirrored[first] else spectrum.conj()


class PreparedImage:
    """An image that is preprocessed once, to be the `MovingImage` of many registrations."""

    def __init__(self, image: ReferenceVolume) -> None:
        self.image = image
        self.moving = MovingImage(image.volume)
        self.translation_search = TranslationSearch(self.moving)

    @cached_property
    def as_fixed(self) -> FixedImage | None:
        """The image as a fixed image, for its quality and pose. None if it has too little brain."""
        try:
            return FixedImage(self.image.volume, self.moving.scale, head=self.moving.head)
        except RegistrationError:
            return None

    @cached_property
    def midplane(self) -> Midplane | None:
        """Its plane of symmetry, which is slow to find. None if it shows too little brain."""
        return find_midplane(self.as_fixed) if self.as_fixed else None


class HandednessSearch:
    """The search for the best transform of each handedness between one pair of images.

    The worst error would be for one handedness to converge while the other does not, because that
    looks like evidence. So the two start from mirror-image transforms, and at the medium and fine
    levels the search is restarted from the best transform so far, reflected about the fixed image's
    own midsagittal plane. Both then have the same pose, however the heads lie.

    A whole search is ``refine_fine(refine_medium(refine_coarse(initial_candidates(...)[sign])))``.
    A pair of transforms is always ordered as stored and then mirrored.
    """

    def __init__(self, fixed: FixedImage, reference: PreparedImage) -> None:
        self.fixed, self.moving, self.reference = fixed, reference.moving, reference
        self.midplane = find_midplane(fixed)
        self._voxel_mirror = self._voxel_axes_to_world(MIRROR_X[:3, :3])

    def orientations_from_header(self, rotations: Array) -> Array:
        """Return the headers' orientation under rotations (k, 3, 3), and their k mirror images.

        They are applied about the fixed image's voxel axes, so that reversing its voxels gives the
        mirror image of the same search.
        """
        as_stored = self._voxel_axes_to_world(rotations)
        return np.concatenate([as_stored, as_stored @ self._voxel_mirror])

    def orientations_from_midplanes(self, moving_normal: Array) -> Array:
        """Return the orientations (k, 3, 3), of each handedness, that align the midsagittal planes.

        `moving_normal` (3,) is that of the moving image's plane. The headers play no part.
        """
        midplane = self.midplane
        as_stored = rotations_between_planes(midplane.normal, moving_normal, ROTATION_STEP_DEGREES)
        return np.concatenate([as_stored, as_stored @ midplane.reflection[:3, :3]])

    def initial_candidates(
        self, orientations: Array, per_handedness: int, band: FeatureBand = BROAD
    ) -> dict[int, Candidates]:
        """Run the `TranslationSearch` in orientations (k, 3, 3), and keep the best by sign."""
        found = self.reference.translation_search(self.fixed, orientations, band)
        return {sign: self.select_best(found[sign], per_handedness) for sign in found}

    def header_candidates(self, sign: int) -> Candidates:
        """Return the alignment that the headers give, and the ways in which it may be flipped.

        The four unscored transforms are: as stored, with the voxels' left-right axis reversed, and
        each of those with the world's x reversed.
        """
        unmoved = affine_from(np.array([np.eye(3), self._voxel_mirror]), self.fixed.centre)
        transforms = np.concatenate([unmoved, MIRROR_X @ unmoved])
        return Candidates(transforms, np.zeros(len(transforms)), sign)

    def distance_from_header_mm(self, fixed_to_moving: Array) -> float:
        """Return how far a transform (4, 4) is from the nearest of the `header_candidates`.

        The distance is the RMS displacement of the brain, scaled to an adult human head.
        """
        headers = self.header_candidates(sign=1).transforms
        distances_mm = rms_distance_mm(headers, fixed_to_moving, self.fixed.second_moments)
        return float(distances_mm.min() / self.fixed.scale)

    def register_outlines(self) -> Candidates:
        """Register the brain's outline rigidly in each handedness, from the headers' alignment."""
        transforms, scores = refine_transforms(
            self.fixed.outline_points(),
            self.moving.levels[COARSE],
            self.header_candidates(sign=1).transforms,
            sign=1,
            affine=False,
            step_mm=3 * self.fixed.scale,
            iterations=20,
        )
        return self.select_best(Candidates(transforms, scores, sign=1), 1)

    def refine_coarse(self, initial: Candidates, level: PyramidLevel = COARSE) -> Candidates:
        """Refine every candidate rigidly."""
        return self._refine(initial.transforms, initial.sign, level, affine=False, iterations=10)

    def refine_medium(self, coarse: Candidates) -> Candidates:
        """Refine the best candidates rigidly and then affinely, to one of each handedness."""
        sign = coarse.sign
        starts = self.select_best(coarse, 2).transforms
        rigid = self._refine(starts, sign, MEDIUM, affine=False, iterations=8)
        reflections = self._reflect_best(rigid)
        best_reflection = self.select_best(self.refine_coarse(reflections), 1)
        restarts = np.concatenate([best_reflection.transforms, reflections.transforms[:1]])
        rigid += self._refine(restarts, sign, MEDIUM, affine=False, iterations=8)
        if not self.midplane.is_clear:
            rigid += self._restarts_as_if_turned(rigid)
        starts = self.select_best(rigid, 1).transforms
        return self._refine(starts, sign, MEDIUM, affine=True, iterations=16)

    def refine_fine(self, medium: Candidates) -> Candidates:
        """Restart once more from the reflection of the better transform, and finish both."""
        restart = self._reflect_best(medium).transforms[:1]
        restarted = self._refine(restart, medium.sign, MEDIUM, affine=True, iterations=16)
        return self.converge(self.select_best(medium + restarted, 1).transforms, medium.sign)

    def converge(self, fixed_to_moving: Array, sign: int) -> Candidates:
        """Move transforms (k, 4, 4) to their nearest affine optima at the fine level, in order."""
        return self._refine(fixed_to_moving, sign, FINE, affine=True, iterations=18)

    def reflections_of_best(self, candidates: Candidates) -> Array:
        """Reflect the best transform about each likely midsagittal plane, and refine it briefly.

        The results (k, 4, 4) are still close to exact reflections.
        """
        starts = self._reflect_best(candidates).transforms
        return self._refine(starts, candidates.sign, MEDIUM, affine=False, iterations=6).transforms

    def left_right_direction(self, fixed_to_moving: Array) -> Array | None:
        """Return the midsagittal plane's normal (3,) in the moving world, if either shows one."""
        if self.midplane.is_clear:
            return np.asarray(nearest_orthogonal(fixed_to_moving) @ self.midplane.normal)
        other = self.reference.midplane
        return other.normal if other and other.is_clear else None

    def nearest_axis_change(self, fixed_to_moving: Array) -> tuple[Array, float, Array]:
        """Return the signed permutation (3, 3) nearest to a transform (4, 4), and two rotations.

        The first is in degrees, from the identity or, for a mirrored transform, from the nearest
        plain left-right flip. The second (3, 3), in the fixed image's world, is what remains
        beside the permutation.
        """
        orientation = nearest_orthogonal(fixed_to_moving)
        permutations = signed_permutations()
        # Either the voxel axes or the world axes may have been permuted.
        changes = np.concatenate([self._voxel_axes_to_world(permutations), permutations])
        nearest = (changes * orientation).sum(axis=(1, 2)).argmax()
        expected = [np.eye(3)]
        if is_mirrored(fixed_to_moving):
            # In a very oblique grid, the axis that crosses the head need not be that nearest x.
            across_head = axis_reflection(self._left_right_axis(fixed_to_moving))
            expected = [
                self._voxel_mirror,
                self._voxel_axes_to_world(across_head),
                MIRROR_X[:3, :3],
            ]
        return (
            permutations[nearest % len(permutations)],
            min(angle_between_degrees(orientation, each) for each in expected),
            changes[nearest].T @ orientation,
        )

    def _refine(
        self, transforms: Array, sign: int, level: PyramidLevel, *, affine: bool, iterations: int
    ) -> Candidates:
        refined, scores = refine_at_level(
            self.fixed, self.moving, level, transforms, sign, affine=affine, iterations=iterations
        )
        return Candidates(refined, scores, sign)

    def select_best(self, candidates: Candidates, per_handedness: int) -> Candidates:
        """Keep the best distinct transforms of each handedness, with those as stored first."""
        transforms = candidates.transforms
        order = np.argsort(-candidates.scores, kind="stable")
        mirrored = is_mirrored(transforms)
        selected: list[int] = []
        for handedness in (False, True):
            kept: list[int] = []
            for index in order[mirrored[order] == handedness]:
                distances_mm = rms_distance_mm(
                    transforms[kept], transforms[index], self.fixed.second_moments
                )
                if (distances_mm > _DISTINCT_MM * self.fixed.scale).all():
                    kept.append(index)
                if len(kept) == per_handedness:
                    break
            selected += kept
        return Candidates(transforms[selected], candidates.scores[selected], candidates.sign)

    def _reflect_best(self, candidates: Candidates) -> Candidates:
        """Return unscored reflections of the best transform, to start the other handedness from.

        Those about the fixed image's own midsagittal plane come first. The last reverses the
        moving image's left-right axis, at the point onto which the fixed image's centre maps.
        """
        best = candidates.best_transform
        reflections = [best @ midline for midline in self._midlines(self._mirror_axis(best))]
        to_centre = translation_matrix(best[:3, 3])
        across = self._across_head(best)
        mirror = affine_from(np.eye(3) - 2 * np.outer(across, across))
        reflections.append(to_centre @ mirror @ np.linalg.inv(to_centre) @ best)
        return Candidates(np.array(reflections), np.zeros(len(reflections)), candidates.sign)

    def _midlines(self, axis: int) -> Array:
        """Return up to two reflections under which the fixed image matches itself, best first."""
        planes = Candidates(*symmetry_planes(self.fixed, axis), sign=1)
        return self.select_best(planes, 2).transforms

    def _restarts_as_if_turned(self, rigid: Candidates) -> Candidates:
        """Reflect the best transform about the other upright planes, and keep a far better result.

        This is for a fixed image without a clear midsagittal plane, whose head may be turned.
        """
        best = rigid.best_transform
        axes = {0, 1} - {self._mirror_axis(best)}
        starts = np.concatenate([best @ self._midlines(axis) for axis in axes])
        coarse = self.refine_coarse(Candidates(starts, np.zeros(len(starts)), rigid.sign))
        restarted = self._refine(
            coarse.best_transform[None], rigid.sign, MEDIUM, affine=False, iterations=8
        )
        rivals = rigid.scores[is_mirrored(rigid.transforms) != is_mirrored(best)]
        kept = restarted.scores > _GUESSED_PLANE_PREFERENCE * rivals.max()
        return Candidates(restarted.transforms[kept], restarted.scores[kept], rigid.sign)

    def _mirror_axis(self, fixed_to_moving: Array) -> int:
        """Return the voxel axis that crosses the fixed image's plane, or else the moving one's."""
        if self.midplane.is_clear:
            return self.midplane.axis
        return self._left_right_axis(fixed_to_moving)

    def _left_right_axis(self, fixed_to_moving: Array) -> int:
        """Return the voxel axis of the fixed image that maps closest to `_across_head`."""
        voxel_axes = fixed_to_moving[:3, :3] @ self.fixed.axes
        return int(np.abs(self._across_head(fixed_to_moving) @ voxel_axes).argmax())

    def _across_head(self, fixed_to_moving: Array) -> Array:
        """Return the moving image's x (3,), or the `left_right_direction` if that is far off."""
        direction = self.left_right_direction(fixed_to_moving)
        return X_AXIS if direction is None or is_near_x(direction) else direction

    def _voxel_axes_to_world(self, linear: Array) -> Array:
        """Express matrices (..., 3, 3) that act on the fixed image's voxel axes in world axes."""
        return np.asarray(self.fixed.axes @ linear @ self.fixed.axes.T)
