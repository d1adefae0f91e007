"""Registration of one scan to a template (spatial normalisation).

==========================  ==================================================================
`register_t1w`              affine and then nonlinear; for the laterality model and for atlases
`register_any_contrast`     affine only; for the fingerprint of an image that is not a T1w
`register_mirror_averaged`  affine only, and the same for a scan as for its mirror image; for
                            the laterality score against a template that the user supplies
==========================  ==================================================================

The template is the fixed image. No result includes a reflection, so a mirrored scan stays
mirrored in template space. With a symmetric template, mirroring the scan mirrors the result.
A scan whose header mislabels its axes fails to register, and `checks.orientation` names the fault.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from bids_flipqc.arrays import Array
from bids_flipqc.findings import Explanation, explain
from bids_flipqc.image import masks
from bids_flipqc.image.masks import RegistrationError, SizeFault
from bids_flipqc.image.volume import Volume, apply_transform
from bids_flipqc.registration.costs import SIGN_INVARIANT
from bids_flipqc.registration.images import BROAD, COARSE, EDGES, MEDIUM, FixedImage
from bids_flipqc.registration.interpolation import resample
from bids_flipqc.registration.optimisers import refine_at_level
from bids_flipqc.registration.search import (
    ROTATION_STEP_DEGREES,
    HandednessSearch,
    PreparedImage,
)
from bids_flipqc.registration.transforms import (
    MISORIENTED_DEGREES,
    affine_from,
    angle_between_degrees,
    nearest_orthogonal,
    rms_distance_mm,
    rotation_shell,
)
from bids_flipqc.registration.warp import Warp, register_nonlinear

_MNI_BRAIN_MM3 = 1.88e6
_MIN_MASK_VOXELS = 1000
# A template whose brain is within this range of MNI's length is taken to be of adult humans.
_HUMAN_SIZE_RANGE = (0.85, 1.15)
# The MNI brain is larger than nearly anyone's. The initial search is rigid, so a human template
# is shrunk for it to the length of a typical brain, which is this fraction of MNI's.
_TYPICAL_BRAIN_SIZE = 0.92
_GRID_SPACING_MM = 2.0
_GRID_MARGIN_MM = 10.0
_BIAS_FIELD_FWHM_MM = 40.0
# After bias correction white matter is near 1.2, and anything brighter is fat, blood or contrast
# agent. CSF and bone are near 0.3, so the lower limit makes a skull-stripped scan like a whole one.
_INTENSITY_RANGE = (0.3, 1.4)

# Brains of different people differ in scale far more than two scans of one brain do.
_BETWEEN_SUBJECT_STRAIN_PENALTY = 0.03
# Rotations up to the first angle are searched first. Those up to the second follow, in wider
# steps, unless the LPC has already reached `_STOP_SEARCH_LPC`.
_FIRST_SEARCH_DEGREES, _WIDE_SEARCH_DEGREES, _WIDE_STEP_DEGREES = 32.0, 70.0, 24.0
_STOP_SEARCH_LPC = 0.16
# Each stage of refinement: its level, how many candidates enter it, and whether it is affine.
_REFINEMENT_STAGES = ((COARSE, 4, False), (COARSE, 2, True), (MEDIUM, 1, True))
# Below this, a signed LPC may come from mixed contrast such as FLAIR's, and a sign-invariant LPC
# may be chance.
_MIN_ANY_CONTRAST_LPC = 0.13

# The bounds of the successive ranges of rotation that `register_mirror_averaged` searches.
_MIRROR_SEARCH_DEGREES = (0, 40, 76)
# Its two transforms must each lie within this RMS distance of their average.
_MAX_MIRROR_DEVIATION_MM = 2.0


@dataclass(frozen=True)
class _Limits:
    """The LPC, and the head's width over the template's, that an affine registration needs."""

    size_range: tuple[float, float]
    min_lpc: float


# At the medium level, adults reach an LPC of 0.2 to 0.5, and a head with a reversed axis 0.11.
_LIMITS = _Limits(size_range=(0.5, 1.6), min_lpc=0.12)
# At the fine level, where `register_mirror_averaged` ends, they reach 0.17 to 0.33, and 0.08.
_FINE_LIMITS = _Limits(size_range=(0.6, 1.5), min_lpc=0.1)
# From this LPC at the fine level, a match is accepted at any angle, as an animal may lie far from
# the template's position.
_GOOD_FINE_LPC = 0.14


def measure_brain_mask(mask: Volume) -> tuple[Array, float]:
    """Return the world coordinates (3, n) of a template's brain, and its size.

    The size is the cube root of its volume over that of the MNI brain. A nearly empty mask raises
    `RegistrationError`.
    """
    positions = mask.world_coordinates(mask.data > 0.5)
    n_voxels = positions.shape[1]
    if n_voxels < _MIN_MASK_VOXELS:
        raise RegistrationError(
            explain(
                "empty_mask",
                "has an empty brain mask ({n_voxels:count voxel}; {min_voxels:,} are needed)",
                n_voxels=n_voxels,
                min_voxels=_MIN_MASK_VOXELS,
            )
        )
    volume_mm3 = n_voxels * abs(np.linalg.det(mask.affine))
    return positions, float(volume_mm3 / _MNI_BRAIN_MM3) ** (1 / 3)


def is_adult_size(size: float) -> bool:
    """Return whether a size from `measure_brain_mask` is that of a template of adult humans."""
    return _HUMAN_SIZE_RANGE[0] < size < _HUMAN_SIZE_RANGE[1]


class Template:
    """A T1w template, preprocessed to be the fixed image of many registrations.

    The brain mask may be on any grid. `RegistrationError` is raised if it holds no brain.

    Attributes
    ----------
    scale
        Exactly 1 for a human template, so that all of those get the same grid spacing.
    image, mask
        The bias-corrected brain and its mask, on a grid of ``2 * scale`` mm that is aligned with
        the world axes. The grid is symmetric about x = 0 if the mask is.
    world_to_centred
        From template space to the centred space of `fixed`, which may be slightly shrunk.
    """

    def __init__(self, image: Volume, mask: Volume) -> None:
        positions, size = measure_brain_mask(mask)
        is_human = is_adult_size(size)
        self.scale = 1.0 if is_human else size
        spacing_mm, margin_mm = _GRID_SPACING_MM * self.scale, _GRID_MARGIN_MM * self.scale
        low, high = positions.min(axis=1) - margin_mm, positions.max(axis=1) + margin_mm
        shape = tuple(np.rint((high - low) / spacing_mm).astype(int) + 1)
        origin = (low + high - (np.array(shape) - 1) * spacing_mm) / 2
        grid_to_world = affine_from(np.eye(3) * spacing_mm, origin)
        self.mask = resample(mask, grid_to_world, shape) > 0.5
        brain = Volume(resample(image, grid_to_world, shape) * self.mask, grid_to_world)
        self.image = _correct_bias(brain, self.mask, self.scale)

        zoom = min(1.0, _TYPICAL_BRAIN_SIZE / size) if is_human else 1.0
        world_to_shrunk = affine_from(np.eye(3) * zoom)
        shrunk = Volume(self.image.data * self.mask, world_to_shrunk @ grid_to_world)
        self.fixed = FixedImage(shrunk, self.scale, shrunk.with_data(self.mask))
        self.world_to_centred = self.fixed.world_to_centred @ world_to_shrunk


@dataclass(frozen=True)
class AffineRegistration:
    """A transform (4, 4) to a scan's world in mm, and its absolute LPC less the strain penalty."""

    template_to_scan: Array
    lpc: float

    @property
    def rotation_degrees(self) -> float:
        """The angle between the scan's orientation and the template's."""
        return angle_between_degrees(nearest_orthogonal(self.template_to_scan), np.eye(3))


@dataclass(frozen=True)
class NonlinearRegistration:
    """An affine and nonlinear registration of a T1w to a template.

    Attributes
    ----------
    template_to_scan, lpc
        The affine part, as in `AffineRegistration`.
    warp
        The nonlinear part. It acts in template space, before `template_to_scan`.
    image, in_view
        The bias-corrected scan and its field of view on the template's grid, without the warp.
    similarity
        The correlation of the locally normalised scan and template after the warp, from -1 to 1.
    """

    template_to_scan: Array
    warp: Warp
    image: Volume
    in_view: Array
    lpc: float
    similarity: float

    def points_to_scan(self, points: Array) -> Array:
        """Map points (3, n) from template space to the scan's world, in mm."""
        return apply_transform(self.template_to_scan, self.warp.apply(points))

    def points_to_template(self, points: Array) -> Array:
        """Map points (3, n) from the scan's world to template space, in mm."""
        scan_to_template = np.linalg.inv(self.template_to_scan)
        return self.warp.apply_inverse(apply_transform(scan_to_template, points))


@dataclass(frozen=True)
class FailedRegistration:
    """A registration that failed, or is too poor to use. The text of `why` follows "the image".

    If only the similarity after the warp is too low, `template_to_scan` (4, 4) is the affine
    transform, which still locates the brain.
    """

    why: Explanation
    template_to_scan: Array | None = None


def register_t1w(
    template: Template, t1w: PreparedImage, min_similarity: float = -1.0
) -> NonlinearRegistration | FailedRegistration:
    """Register a T1w to a template, by an affine transform and then a warp.

    A failure's reason code is ``size_mismatch``, ``registration_failed`` or ``poor_similarity``.
    """
    try:
        affine = _register_affine(template, t1w, signs=(1,))
        _require_upright_match(affine, _LIMITS)
    except RegistrationError as error:
        return FailedRegistration(error.why)
    registration = _register_warp(template, t1w.moving.head.volume, affine)
    if registration.similarity < min_similarity:
        why = explain(
            "poor_similarity",
            "matches the template poorly after nonlinear registration "
            "(similarity {similarity:.2f}; {min_similarity:g} is needed)",
            similarity=registration.similarity,
            min_similarity=min_similarity,
        )
        return FailedRegistration(why, affine.template_to_scan)
    return registration


def register_any_contrast(template: Template, image: PreparedImage) -> AffineRegistration:
    """Return the best affine registration of an image of unknown contrast, however low its LPC.

    `RegistrationError` is raised if the head is far larger or smaller than the template's.
    """
    signed = _register_affine(template, image, signs=(-1, 1))
    if signed.lpc >= _MIN_ANY_CONTRAST_LPC:
        return signed
    sign_invariant = _register_affine(template, image, signs=(SIGN_INVARIANT,))
    return sign_invariant if sign_invariant.lpc >= _MIN_ANY_CONTRAST_LPC else signed


def register_mirror_averaged(symmetric: FixedImage, mirror: Array, t1w: PreparedImage) -> Array:
    """Register a T1w to a symmetric template with and without a reflection, and average the two.

    Averaging cancels any preference of the sampling or of the optimiser for one hemisphere, which
    matters for a measure of asymmetry that has no warp to absorb the error. `mirror` (4, 4)
    reflects template space about its midsagittal plane.

    Returns the transform (4, 4) from template space to the scan's world. `RegistrationError` is
    raised if the head has the wrong size, no transform matches, or the two disagree.
    """
    _require_similar_size(t1w, symmetric.scale, _FINE_LIMITS)
    search = HandednessSearch(symmetric, t1w)
    for inner_degrees, outer_degrees in pairwise(_MIRROR_SEARCH_DEGREES):
        rotations = rotation_shell(inner_degrees, outer_degrees, ROTATION_STEP_DEGREES)
        orientations = search.orientations_from_header(rotations)
        initial = search.initial_candidates(orientations, per_handedness=6)[1]
        final = search.refine_fine(search.refine_medium(search.refine_coarse(initial)))
        if final.scores.min() >= _FINE_LIMITS.min_lpc:
            break
    as_stored, mirrored = final.transforms @ symmetric.world_to_centred
    lpc = float(final.scores.min())
    if lpc < _GOOD_FINE_LPC:
        _require_upright_match(AffineRegistration(as_stored, lpc), _FINE_LIMITS)

    average = (as_stored + mirrored @ mirror) / 2
    centred_to_world = np.linalg.inv(symmetric.world_to_centred)
    deviation_mm = rms_distance_mm(
        as_stored @ centred_to_world,
        average @ centred_to_world,
        symmetric.second_moments,
    )
    if deviation_mm > _MAX_MIRROR_DEVIATION_MM * symmetric.scale:
        raise RegistrationError(
            explain(
                "registration_failed",
                "could not be registered to the template (the registrations with and without a "
                "reflection are {distance_mm:.1f} mm apart)",
                distance_mm=2 * float(deviation_mm),
            )
        )
    return np.asarray(average)


def _require_similar_size(image: PreparedImage, template_scale: float, limits: _Limits) -> None:
    """Raise `RegistrationError` if the head is far larger or smaller than the template's."""
    size_ratio = image.moving.scale / template_scale
    if not limits.size_range[0] < size_ratio < limits.size_range[1]:
        raise RegistrationError(
            explain(
                SizeFault.SIZE_MISMATCH,
                "shows a head of a very different size from the template's "
                "({size_ratio:.2g} times as wide)",
                size_ratio=size_ratio,
            )
        )


def _register_affine(
    template: Template, image: PreparedImage, signs: tuple[int, ...]
) -> AffineRegistration:
    """Register a head near the orientation in its header, and widen the search if that fails."""
    _require_similar_size(image, template.scale, _LIMITS)
    rotations = rotation_shell(0, _FIRST_SEARCH_DEGREES, ROTATION_STEP_DEGREES)
    first = _search_affine(template, image, signs, rotations)
    if first.lpc >= _STOP_SEARCH_LPC:
        return first
    rotations = rotation_shell(_FIRST_SEARCH_DEGREES, _WIDE_SEARCH_DEGREES, _WIDE_STEP_DEGREES)
    wide = _search_affine(template, image, signs, rotations)
    return wide if wide.lpc > first.lpc else first


def _search_affine(
    template: Template, image: PreparedImage, signs: tuple[int, ...], rotations: Array
) -> AffineRegistration:
    """Return the best registration over some starting rotations and signs of correlation."""
    band = EDGES if signs == (SIGN_INVARIANT,) else BROAD
    initial = image.translation_search(template.fixed, rotations, band)
    registrations = []
    for sign in signs:
        # Edge images correlate positively, whatever the two contrasts are.
        candidates = initial[1 if sign == SIGN_INVARIANT else sign]
        transforms, scores = candidates.transforms, candidates.scores
        for level, n_candidates, affine in _REFINEMENT_STAGES:
            transforms, scores = refine_at_level(
                template.fixed,
                image.moving,
                level,
                transforms[np.argsort(-scores)[:n_candidates]],
                sign,
                affine=affine,
                iterations=20 if affine else 10,
                strain_penalty=_BETWEEN_SUBJECT_STRAIN_PENALTY,
            )
        template_to_scan = transforms[0] @ template.world_to_centred
        registrations.append(AffineRegistration(template_to_scan, float(scores[0])))
    return max(registrations, key=lambda registration: registration.lpc)


def _require_upright_match(registration: AffineRegistration, limits: _Limits) -> None:
    """Raise `RegistrationError` unless a registration is good, and near the header's axes."""
    lpc, rotation_degrees = registration.lpc, registration.rotation_degrees
    if rotation_degrees <= MISORIENTED_DEGREES and lpc >= limits.min_lpc:
        return
    raise RegistrationError(
        explain(
            "registration_failed",
            "could not be registered to the template (best local correlation {lpc:.2f}, at a "
            "rotation of {rotation_degrees:.0f} degrees; {min_lpc:g} within "
            "{max_rotation_degrees:g} degrees is needed)",
            lpc=lpc,
            rotation_degrees=rotation_degrees,
            min_lpc=limits.min_lpc,
            max_rotation_degrees=MISORIENTED_DEGREES,
        )
    )


def _register_warp(
    template: Template, t1w: Volume, affine: AffineRegistration
) -> NonlinearRegistration:
    """Resample a T1w to the template by an affine registration, and estimate the warp."""
    image, in_view = _resample_to_template(template, t1w, affine.template_to_scan)
    mask = template.mask & in_view
    image = _correct_bias(image, mask, template.scale)
    warp, similarity = register_nonlinear(template.image, mask, image, template.scale)
    return NonlinearRegistration(
        affine.template_to_scan, warp, image, in_view, affine.lpc, similarity
    )


def _resample_to_template(
    template: Template, scan: Volume, template_to_scan: Array
) -> tuple[Volume, Array]:
    """Return a scan on the template's grid, and the mask of its field of view there."""
    spacing_mm = _GRID_SPACING_MM * template.scale
    antialias_fwhm_mm = np.sqrt(np.maximum(spacing_mm**2 - scan.voxel_size_mm**2, 0))
    smooth = scan.blurred(antialias_fwhm_mm).data
    # With an offset that makes every voxel positive, one resampling also gives the field of view,
    # because only points outside it come back as 0.
    offset = np.float32(np.abs(smooth).max())
    positive = scan.with_data(np.maximum(smooth, 0) + offset)
    data = resample(positive, template_to_scan @ template.image.affine, template.mask.shape)
    return template.image.with_data(np.maximum(data - offset, 0)), data > 0


def _correct_bias(image: Volume, brain_mask: Array, scale: float) -> Volume:
    """Divide a T1w by its smooth bias field, so that tissue is near 1, and clip the result."""
    bias = masks.blur_within_mask(image, brain_mask, _BIAS_FIELD_FWHM_MM * scale)
    floor = 0.05 * max(float(bias.max()), 1e-20)
    return image.with_data(np.clip(image.data / np.maximum(bias, floor), *_INTENSITY_RANGE))
