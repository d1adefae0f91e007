"""A copy of the model's template with enlarged lateral ventricles, for registering older brains.

Ventricles of several times the template's volume overlap its white matter. They then pull the
affine registration off the brain's outline, and are too far away for the warp to reach.
"""

from dataclasses import replace
from functools import lru_cache

import numpy as np
from scipy import fft

from bids_flipqc.arrays import Array
from bids_flipqc.checks.laterality.model import feature_mask, template_from_brain
from bids_flipqc.image import masks
from bids_flipqc.image.volume import Volume
from bids_flipqc.registration.search import PreparedImage
from bids_flipqc.registration.template import (
    FailedRegistration,
    NonlinearRegistration,
    Template,
    register_t1w,
)
from bids_flipqc.registration.warp import Warp, make_invertible

# The corners of a box in template space that holds the left lateral ventricle. In the box, it is
# the largest region that is darker than this, where tissue is near 1.
_LEFT_VENTRICLE_BOX_MM = np.array([(-34, -62, -2), (-3, 32, 34)])
_VENTRICLE_INTENSITY = 0.7
# Each step multiplies the ventricles' volume by up to 1 + rate.
_GROWTH_STEPS, _GROWTH_RATE = 7, 0.7
# Ventricles of ordinary size give an LPC above this, and those of 100 ml about 0.13.
_GOOD_LPC = 0.3


def lateral_ventricles(template: Template) -> Array:
    """Return the lateral ventricles of a symmetric adult MNI template, as a mask on its grid."""
    dark = template.image.data < _VENTRICLE_INTENSITY
    points, (low, high) = template.image.world_coordinates(dark).T, _LEFT_VENTRICLE_BOX_MM
    dark[dark] = ((low < points) & (points < high)).all(axis=1)
    left = masks.largest_component(dark)
    return np.asarray(left | left[::-1])


def register_with_any_ventricles(
    template: Template, t1w: PreparedImage
) -> NonlinearRegistration | FailedRegistration:
    """Register a T1w to a template, by way of a copy with enlarged ventricles if that fits better.

    `template` is symmetric, of adults and in MNI space. Either way the warp starts from it.
    """
    direct = register_t1w(template, t1w)
    direct_lpc = 0 if isinstance(direct, FailedRegistration) else direct.lpc
    if direct_lpc >= _GOOD_LPC:
        return direct
    enlarged, to_enlarged = _enlarge_ventricles(template)
    indirect = register_t1w(enlarged, t1w)
    if isinstance(indirect, FailedRegistration) or indirect.lpc <= direct_lpc:
        return direct
    return replace(indirect, warp=make_invertible(to_enlarged.then(indirect.warp)))


@lru_cache(maxsize=1)
def _enlarge_ventricles(template: Template) -> tuple[Template, Warp]:
    """Return the enlarged template, and the warp from points of the original to points of it."""
    brain = feature_mask(template)
    spacing_mm = brain.affine[0, 0]
    ventricles = template.image.with_data(lateral_ventricles(template))
    ventricles = ventricles.blurred(spacing_mm, spacing_mm)
    # The flow fades towards the brain's outline, so that the outline does not move.
    taper = np.clip(2 * brain.blurred(5 * spacing_mm).data - 1, 0, 1) * brain.data
    forward = backward = Warp(np.zeros((3, *brain.data.shape), np.float32), brain.affine)
    for _ in range(_GROWTH_STEPS):
        growth = _GROWTH_RATE * backward.resample(ventricles).data
        growth -= brain.data * growth.sum() / brain.data.sum()
        step_mm = _flow_with_divergence(brain.with_data(growth)) * taper
        forward = forward.then(Warp(step_mm, brain.affine))
        backward = Warp(-step_mm, brain.affine).then(backward)
    image = backward.on_grid(template.image).resample(template.image, template.mask)
    return template_from_brain(image), forward


def _flow_with_divergence(divergence: Volume) -> Array:
    """Solve Poisson's equation for the irrotational displacement (3, i, j, k), in mm."""
    spacing_mm = divergence.affine[0, 0]
    frequencies = (2 * np.pi * fft.fftfreq(n, spacing_mm) for n in divergence.data.shape)
    squared = sum(each**2 for each in np.meshgrid(*frequencies, indexing="ij"))
    potential = fft.ifftn(-fft.fftn(divergence.data) / np.where(squared > 0, squared, np.inf)).real
    return np.array(np.gradient(potential, spacing_mm), dtype=np.float32)
