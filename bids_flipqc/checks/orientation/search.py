"""The search for a template's brain in an image, in each of the 24 rotations of the voxel axes.

Every step works on grids that share the image's axes and centre, the template is symmetric, and
the header's directions are never used. So permuting or reversing the image's axes changes the
result in just the same way, and no orientation is favoured.

Lengths in mm are for the adult template, and are multiplied by `Template.scale` for another.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft

from bids_flipqc.arrays import Array
from bids_flipqc.checks.orientation.similarity import GradientField, unit_gradients
from bids_flipqc.image import masks
from bids_flipqc.image.volume import Volume
from bids_flipqc.registration.interpolation import Interpolator
from bids_flipqc.registration.template import Template
from bids_flipqc.registration.transforms import (
    affine_from,
    angle_between_degrees,
    is_mirrored,
    nearest_orthogonal,
    rotation_matrix,
    signed_permutations,
    translation_matrix,
)

# The identity is first.
AXIS_ROTATIONS = signed_permutations()[~is_mirrored(signed_permutations())]

# The rotations of the head relative to the voxel axes from which the search starts. Pitch varies
# most, and these steps repeat every 90 degrees, so with `AXIS_ROTATIONS` they cover any pitch.
_PITCHES = rotation_matrix(np.radians([(pitch, 0, 0) for pitch in range(-30, 46, 15)]))
_ROLLS_AND_YAWS = rotation_matrix(
    np.radians(
        [
            (pitch, roll, yaw)
            for pitch in (-20, 0, 20)
            for roll, yaw in ((18, 0), (-18, 0), (0, 18), (0, -18))
        ]
    )
)
# The adult template is larger than nearly anyone's brain.
_TYPICAL_ADULT_SIZE = 0.9
# The brain sizes that are searched, relative to the typical one. The last is a newborn's.
_RELATIVE_SIZES = (1.0, 0.84, 0.7)
# The cross-correlation is circular, so its grid must hold a whole brain.
_MIN_GRID_VOXELS = 28
# This holds a head with its shoulders. A larger image is cropped, which bounds time and memory.
_MAX_EXTENT_MM = 375.0
# The orientations that are refined at the coarse level, and the distinct ones at the fine level.
_N_COARSE, _N_FINE = 6, 3
_COARSE_ITERATIONS, _FINE_ITERATIONS = 20, 8
# Two matches that are closer than this are the same orientation.
_DISTINCT_DEGREES = 45.0

# In an EPI of low contrast, the bias field would otherwise set the direction of the gradients.
_BIAS_FIELD_FWHM_MM = 25.0
_WORKING_SPACING_MM = 2.2
# Relative to typical tissue. Anything darker is background, and anything brighter is fat or blood.
_MIN_TISSUE, _MAX_TISSUE = 0.3, 2.5


class OrientationTemplate:
    """A template, made symmetric and prepared for the search.

    `mask` is in the centred space, whose origin is the middle of the brain, and `centred_to_world`
    (4, 4) maps that to template space. `extents_mm` (3,) is the brain's width, length and height.
    `typical_size` is the length of a typical brain relative to the template's.
    """

    def __init__(self, template: Template) -> None:
        self.scale = template.scale
        self.typical_size = _TYPICAL_ADULT_SIZE if template.scale == 1 else 1.0
        mask = template.mask & template.mask[::-1]
        positions = template.image.world_coordinates(mask)
        self.extents_mm = np.ptp(positions, axis=1)
        self.centred_to_world = translation_matrix(positions.mean(axis=1))
        self.mask = Volume(mask, np.linalg.solve(self.centred_to_world, template.image.affine))
        symmetric = (template.image.data + template.image.data[::-1]) / 2
        self._brain = self.mask.with_data(symmetric * mask)

    @cached_property
    def coarse(self) -> GradientField:
        """The level at which translations are searched."""
        return GradientField(self._brain, self.scale, fwhm_mm=8.0, spacing_mm=7.0)

    @cached_property
    def fine(self) -> GradientField:
        """The level at which orientations are compared."""
        return GradientField(self._brain, self.scale, fwhm_mm=4.5, spacing_mm=4.0)


@dataclass(frozen=True)
class Match:
    """An affine registration of the template's brain to an image, without a reflection.

    `centred_to_image` (4, 4) maps the template's centred space to the image's world, in mm. The
    `similarity`, by normalised gradient fields, is 1 for the template itself and near 0 for noise.
    """

    centred_to_image: Array
    similarity: float

    @property
    def rotation(self) -> Array:
        """The directions of the brain's right, anterior and superior in the world, as columns."""
        return nearest_orthogonal(self.centred_to_image)

    @property
    def stretches(self) -> Array:
        """The three principal scale factors from the template to the image, largest first."""
        return np.asarray(np.linalg.svd(self.centred_to_image[:3, :3], compute_uv=False))

    @property
    def size(self) -> float:
        """The brain's length relative to the template's."""
        return float(np.cbrt(self.stretches.prod()))


class OrientationSearch:
    """The search for one template in one `Head.volume`, which is cropped and has tissue near 1."""

    def __init__(self, template: OrientationTemplate, head: Volume) -> None:
        self._template = template
        scale = template.scale * template.typical_size
        spacing_mm = _WORKING_SPACING_MM * scale
        head = _crop_about_centre(head, _MAX_EXTENT_MM * scale)
        head = head.with_data(np.clip(head.data, 0, _MAX_TISSUE)).resampled(spacing_mm)
        bias = masks.blur_within_mask(head, head.data > _MIN_TISSUE, _BIAS_FIELD_FWHM_MM * scale)
        corrected = np.minimum(head.data / np.maximum(bias, _MIN_TISSUE), _MAX_TISSUE)
        self.image = head.with_data(corrected)

    def evaluate(self, template_to_image: Array) -> Match:
        """Measure the similarity under an affine (4, 4) from template space to the world (mm)."""
        start = Match(template_to_image @ self._template.centred_to_world, 0.0)
        return self._refine(self._template.fine, start, iterations=0)

    def as_stored(self) -> Match:
        """Return the best match of a typical brain whose axes are near the voxel axes."""
        [start] = self._correlate(self._template.typical_size, AXIS_ROTATIONS[:1], _PITCHES)
        coarse = self._refine(self._template.coarse, start, _COARSE_ITERATIONS)
        return self._refine(self._template.fine, coarse, _FINE_ITERATIONS)

    def in_all_rotations(self) -> list[Match]:
        """Return the best few matches that differ in orientation, with the best first."""
        template, tilts = self._template, np.concatenate([_PITCHES, _ROLLS_AND_YAWS])
        by_size = [
            self._correlate(relative * template.typical_size, AXIS_ROTATIONS, tilts)
            for relative in _RELATIVE_SIZES
        ]
        starts = _ranked([_ranked(sizes)[0] for sizes in zip(*by_size, strict=True)])[:_N_COARSE]
        coarse = [self._refine(template.coarse, each, _COARSE_ITERATIONS) for each in starts]
        starts = _distinct(coarse)[:_N_FINE]
        return _distinct([self._refine(template.fine, each, _FINE_ITERATIONS) for each in starts])

    def _refine(self, field: GradientField, start: Match, iterations: int) -> Match:
        fwhm_mm = field.fwhm_mm * start.size
        smooth = Interpolator(self.image.blurred(fwhm_mm, fwhm_mm / 2))
        return Match(*field.refine(smooth, start.centred_to_image, iterations))

    def _correlate(self, size: float, rotations: Array, tilts: Array) -> list[Match]:
        """Return the best tilt and translation for each rotation, by FFT cross-correlation."""
        field = self._template.coarse
        image = self.image.blurred(field.fwhm_mm * size, field.spacing_mm * size)
        image = _crop_about_centre(image, _MAX_EXTENT_MM * self._template.scale * size)
        n_voxels = fft.next_fast_len(max(_MIN_GRID_VOXELS, *image.data.shape), real=True)
        shape = (n_voxels,) * 3
        gradients = np.array(np.gradient(np.pad(image.data, 1, "edge")))[:, 1:-1, 1:-1, 1:-1]
        directions = np.zeros((3, *shape), dtype=np.float32)
        in_image = (slice(None), *map(slice, image.data.shape))
        directions[in_image] = unit_gradients(gradients, image.data > _MIN_TISSUE)
        spectra = [_image_spectrum(directions, rotation) for rotation in rotations]

        best = [Match(np.eye(4), -np.inf)] * len(rotations)
        for tilt in tilts:
            of_template = _template_spectrum(field, tilt, n_voxels)
            for index, rotation in enumerate(rotations):
                correlation = fft.irfftn((of_template * spectra[index]).sum(axis=0), shape)
                if correlation.max() > best[index].similarity:
                    peak = np.array(np.unravel_index(correlation.argmax(), shape))
                    to_rotated = affine_from(tilt / field.spacing_mm, peak)
                    to_voxels = affine_from(rotation, (rotation.sum(axis=1) < 0) * (n_voxels - 1))
                    transform = image.affine @ to_voxels @ to_rotated
                    best[index] = Match(transform, float(correlation.max()))
        return best


def _image_spectrum(directions: Array, rotation: Array) -> Array:
    """Return the spectra of the tensors of a cube of directions (3, n, n, n) in rotated axes."""
    axes, signs = np.abs(rotation).argmax(axis=0), rotation.sum(axis=0).astype(np.float32)
    permuted = directions[axes].transpose(0, *(axes + 1)) * signs[:, None, None, None]
    rotated = np.flip(permuted, tuple(np.flatnonzero(signs < 0) + 1))
    return np.asarray(fft.rfftn(_components(rotated[:, None] * rotated), axes=(1, 2, 3)))


def _template_spectrum(field: GradientField, tilt: Array, n_voxels: int) -> Array:
    """Return the spectra of the template's tensors, tilted and put on a cubic grid."""
    shape = (n_voxels,) * 3
    tensors = np.einsum("ajn,bj->abn", np.tensordot(tilt, field.tensors, axes=1), tilt)
    # Negating the positions makes the product of the spectra a correlation.
    voxels = np.rint(-tilt @ field.positions / field.spacing_mm).astype(np.intp)
    flat = np.ravel_multi_index(tuple(voxels), shape, mode="wrap")
    gridded = [np.bincount(flat, each, n_voxels**3).reshape(shape) for each in _components(tensors)]
    return np.asarray(fft.rfftn(np.array(gridded, dtype=np.float32), axes=(1, 2, 3)))


def _components(tensors: Array) -> Array:
    """Express the traceless part of symmetric tensors (3, 3, ...) in five orthonormal terms."""
    (xx, xy, xz), (_, yy, yz), (_, _, zz) = tensors
    terms = [(xx - yy) / 2, (2 * zz - xx - yy) / 12**0.5, xy, xz, yz]
    return np.asarray(np.array(terms) * 2**0.5)


def _crop_about_centre(volume: Volume, max_extent_mm: float) -> Volume:
    """Remove equally much from both ends of each axis that is longer than a limit."""
    shape = np.array(volume.data.shape)
    margin = np.maximum(np.ceil((shape - max_extent_mm / volume.voxel_size_mm) / 2 - 1e-3), 0)
    return volume.cropped(margin, shape - 1 - margin)


def _ranked(matches: Sequence[Match]) -> list[Match]:
    return sorted(matches, key=lambda match: -match.similarity)


def _distinct(matches: Sequence[Match]) -> list[Match]:
    """Rank matches, and drop those whose orientation is that of a better one."""
    kept: list[Match] = []
    for match in _ranked(matches):
        angles = [angle_between_degrees(match.rotation, other.rotation) for other in kept]
        if min(angles, default=180) > _DISTINCT_DEGREES:
            kept.append(match)
    return kept
