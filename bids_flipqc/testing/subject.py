"""Synthetic subjects, each made by warping the bundled average brain at random.

The average brain is symmetric, and too smooth to be anyone's. A subject adds to it:

- the population's mean asymmetry, by which the laterality check tells left from right;
- a random warp and random sulci, by which the flip and identity checks tell subjects apart;
- a skull, a scalp and a face.

The average brain is adapted from the IXI dataset, under CC BY-SA 3.0
(``checks/laterality/data/NOTICE``).
"""

from dataclasses import dataclass
from functools import cache, lru_cache

import numpy as np
from scipy import ndimage

from bids_flipqc.arrays import Array
from bids_flipqc.checks.laterality.model import load_model
from bids_flipqc.image.volume import Volume
from bids_flipqc.registration.interpolation import resample
from bids_flipqc.registration.transforms import affine_from
from bids_flipqc.registration.warp import Warp
from bids_flipqc.testing.head import (
    GRID_AXES_MM,
    GRID_SHAPE,
    GRID_TO_WORLD,
    GRID_VOXEL_MM,
    Ellipsoid,
    Head,
    centred_grid,
    distance_to_sulcus_mm,
    ellipsoid_depth_mm,
    partial_volume,
)

# The average brain has the size of the MNI brain, and a typical adult's is this fraction as long.
_BRAIN_SIZE = 0.9
_HEAD_TO_TEMPLATE = affine_from(np.eye(3) / _BRAIN_SIZE, np.array([0.0, -14.0, 10.0]))
# The average brain's intensity is a map of its tissues. Over the first range CSF turns into grey
# matter, and over the second grey matter turns into white matter.
_CSF_TO_GREY, _GREY_TO_WHITE = (0.62, 0.9), (1.0, 1.16)
# An unsharp mask restores some of the contrast that averaging lost.
_SHARPENING_FWHM_MM, _SHARPENING_WEIGHT = 8.0, 0.5

# The mean warp is smoother and weaker than any one person's asymmetry, and the model holds no mean
# asymmetry of the sulci. With this gain, subjects have the laterality score of real adults, near 1.
_ASYMMETRY_GAIN = 2.0
_MAX_STRETCH = 0.04
# The random warp has two scales, each given as its FWHM and its SD in mm.
_LOBE_WARP_MM, _GYRUS_WARP_MM = (32.0, 2.0), (14.0, 1.6)
# Both fade in below the brain's surface, over these depths, so that the skull stays smooth.
_LOBE_WARP_DEPTHS_MM, _GYRUS_WARP_DEPTHS_MM = (-8.0, 20.0), (-2.0, 6.0)

# Random sulci lower the intensity, and the gyri between them raise it. Deeper sulci would make a
# subject match the template worse than real adults do, and shallower ones make subjects too alike.
_SULCUS_INTENSITY, _GYRUS_INTENSITY = -0.34, 0.12
_SULCUS_HALF_WIDTH_MM = 2.3
_SULCUS_FADE_DEPTHS_MM = (17.0, 25.0)
# The weight of its own mirror image in each random field. The hemispheres then resemble each other
# as real ones do. The flip check takes a brain without that resemblance for a noisy one.
_MIRRORED_WARP_WEIGHT, _MIRRORED_SULCI_WEIGHT = 0.6, 0.48

# The outer limit of each layer, from the brain's surface. The scalp's is that of an adult.
_CSF_MM, _SKULL_MM, _SCALP_MM = 1.5, 6.5, 15.0
_SCALP_SMOOTHING_FWHM_MM = 16.0
_FACE: Ellipsoid = (0, 38, -52), (56, 54, 55)
_NOSE: Ellipsoid = (0, 92, -56), (10, 17, 22)
_NECK: Ellipsoid = (0, -15, -85), (52, 55, 60)
_EYE: Ellipsoid = (31, 66, -41), (12, 12, 12)


class Subject(Head):
    """A healthy adult's head, with typical laterality and cortical folding of its own."""

    def __init__(self, seed: int) -> None:
        super().__init__(_tissue_fractions(seed), np.random.default_rng([seed, 0]))


@dataclass(frozen=True)
class _AverageBrain:
    """The bundled average brain on the grid of the synthetic heads.

    `intensity` is sharpened, and that of CSF outside the brain, where `depth_mm` is negative.
    `asymmetry_mm` (3, i, j, k) displaces the symmetric brain to one with the mean asymmetry.
    """

    intensity: Volume
    depth_mm: Volume
    asymmetry_mm: Array


@cache
def _average_brain() -> _AverageBrain:
    model = load_model()

    def on_grid(data: Array) -> Volume:
        grid_to_template = _HEAD_TO_TEMPLATE @ GRID_TO_WORLD
        resampled = resample(model.brain.with_data(data), grid_to_template, GRID_SHAPE)
        return Volume(resampled, GRID_TO_WORLD)

    brain = on_grid(model.brain.data > 0)
    intensity = brain.with_data(on_grid(model.brain.data).data + (1 - brain.data) * _CSF_TO_GREY[0])
    detail = intensity.data - intensity.blurred(_SHARPENING_FWHM_MM).data

    mask = brain.blurred(3 * GRID_VOXEL_MM).data > 0.5
    to_outside, to_inside = (ndimage.distance_transform_edt(each) for each in (mask, ~mask))
    # The surface lies half a voxel from the centres on either side of it.
    depth_mm = np.where(mask, to_outside - 0.5, 0.5 - to_inside) * GRID_VOXEL_MM

    warp = model.template_to_mni
    asymmetry = Warp(
        warp.displacement_mm * _BRAIN_SIZE, np.linalg.solve(_HEAD_TO_TEMPLATE, warp.affine)
    )
    return _AverageBrain(
        intensity=brain.with_data(intensity.data + _SHARPENING_WEIGHT * detail),
        depth_mm=brain.with_data(depth_mm).blurred(3 * GRID_VOXEL_MM),
        asymmetry_mm=asymmetry.on_grid(brain).displacement_mm,
    )


# Each entry takes 16 MB.
@lru_cache(maxsize=4)
def _tissue_fractions(seed: int) -> Array:
    """Return the fractions of CSF, grey matter, white matter and scalp, of shape (4, i, j, k)."""
    rng = np.random.default_rng([seed, 1])
    intensity, depth = _warp_average_brain(rng)
    depth_mm = depth.data

    to_sulcus_mm = distance_to_sulcus_mm(rng, _MIRRORED_SULCI_WEIGHT)
    sulci = np.exp(-((to_sulcus_mm / _SULCUS_HALF_WIDTH_MM) ** 2))
    cortex = 1 - _ramp(depth_mm, _SULCUS_FADE_DEPTHS_MM)
    intensity = intensity + cortex * (_GYRUS_INTENSITY + _SULCUS_INTENSITY * sulci)
    brain = partial_volume(depth_mm) * _ramp(intensity, _CSF_TO_GREY)
    white = brain * _ramp(intensity, _GREY_TO_WHITE)

    cranium = partial_volume(depth_mm + _CSF_MM)
    head_parts = [ellipsoid_depth_mm(part) for part in (_FACE, _NOSE, _NECK)]
    head_parts.append(depth.blurred(_SCALP_SMOOTHING_FWHM_MM).data + _SCALP_MM)
    scalp = partial_volume(np.max(head_parts, axis=0)) * partial_volume(-depth_mm - _SKULL_MM)
    eyes = scalp * partial_volume(ellipsoid_depth_mm(_EYE))
    return np.array([cranium - brain + eyes, brain - white, white, scalp - eyes], dtype="f4")


def _warp_average_brain(rng: np.random.Generator) -> tuple[Array, Volume]:
    """Return the average brain's intensity and depth in mm, with asymmetry and a random warp."""
    average = _average_brain()
    depth = average.depth_mm
    lobes_mm = _random_displacement(rng, *_LOBE_WARP_MM) * _ramp(depth.data, _LOBE_WARP_DEPTHS_MM)
    gyri_mm = _random_displacement(rng, *_GYRUS_WARP_MM) * _ramp(depth.data, _GYRUS_WARP_DEPTHS_MM)
    stretch = rng.uniform(-_MAX_STRETCH, _MAX_STRETCH, (3, 1, 1, 1)).astype(np.float32)
    stretch_mm = stretch * np.array(np.broadcast_arrays(*GRID_AXES_MM))
    # A warp looks up each of the subject's voxels in the average brain, so it undoes the asymmetry.
    shape_mm = stretch_mm + lobes_mm - _ASYMMETRY_GAIN * average.asymmetry_mm
    warped_depth = Warp(shape_mm, GRID_TO_WORLD).resample(depth)
    in_brain = warped_depth.data > -GRID_VOXEL_MM
    intensity = Warp(shape_mm + gyri_mm, GRID_TO_WORLD).resample(average.intensity, in_brain)
    return intensity.data, warped_depth


def _random_displacement(rng: np.random.Generator, fwhm_mm: float, sd_mm: float) -> Array:
    """Draw a smooth random displacement field (3, i, j, k) on the grid, in mm."""
    spacing_mm = fwhm_mm / 3
    shape = tuple(int(size * GRID_VOXEL_MM / spacing_mm) + 2 for size in GRID_SHAPE)
    noise = rng.standard_normal((3, *shape), dtype=np.float32)
    mirrored = noise[:, ::-1] * np.array([-1, 1, 1], dtype=np.float32)[:, None, None, None]
    noise += _MIRRORED_WARP_WEIGHT * mirrored
    field = Warp(noise, centred_grid(shape, spacing_mm)).blurred(fwhm_mm)
    # Smoothing averages fewer samples at the edge of the grid, so the SD is taken inside it.
    scale = sd_mm / field.displacement_mm[:, 2:-2, 2:-2, 2:-2].std()
    return np.asarray(scale * field.on_grid(_average_brain().depth_mm).displacement_mm)


def _ramp(values: Array, limits: tuple[float, float]) -> Array:
    """Rise linearly from 0 at the lower limit to 1 at the upper one."""
    low, high = limits
    return np.asarray(np.clip((values - low) / (high - low), 0, 1))
