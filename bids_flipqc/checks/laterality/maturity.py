"""Whether a head whose age is not declared may be a child's.

The laterality model is validated only on adults, and by its second year a brain is nearly as large
as a small adult's. What remains to tell them apart is a thin skull or, in a skull-stripped scan,
narrow sulci, incomplete myelination and a small volume.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import ndimage

from bids_flipqc.arrays import Array
from bids_flipqc.checks.laterality.result import UndecidedReason
from bids_flipqc.checks.laterality.ventricles import lateral_ventricles
from bids_flipqc.findings import Explanation, explain
from bids_flipqc.image.volume import Volume
from bids_flipqc.registration.interpolation import Interpolator, homogeneous
from bids_flipqc.registration.template import NonlinearRegistration, Template

# A skull-stripped scan measures up to 3 mm, and an adult's skull and scalp 12 mm or more.
_MAX_STRIPPED_MM, _MIN_ADULT_SKULL_AND_SCALP_MM = 5.0, 10.0
# Skull and scalp are measured along rays from the middle of the brain, where they leave its
# surface above this height. Both positions are in template space.
_BRAIN_CENTRE_MM = (0.0, -18.0, 0.0)
_VERTEX_MIN_Z_MM = 50
_RAY_LENGTH_MM = 30
# A sample on a ray is tissue if it exceeds this fraction of the samples' 90th percentile. It is
# low because an older adult's scalp may be far darker than the fatty marrow beneath it.
_SCALP_THRESHOLD = 0.25

# Intensities after bias correction, where the brain's mean is 1. The last two are the template's.
_MAX_CSF = 0.65
_GREY_RANGE, _MIN_WHITE = (0.8, 0.97), 1.1
# Ventricles above this volume in template space are a sign of age, whatever the skull measures.
# The training subjects' median is 14 ml.
_LARGE_VENTRICLES_ML = 20.0
# The training subjects' mean and SD of the logarithm of the fraction of sulcal CSF, of the ratio
# of white to grey matter intensity, and of the brain's volume in ml.
_ADULT_MEANS, _ADULT_SDS = np.array([-3.57, 1.273, 1267]), np.array([0.57, 0.036, 138])
# The least mean z-score of those three. It is halfway between adults and an infant of 18 months.
_MIN_MATURITY = -1.3

_DECLARE_AGE = (
    " If this is an adult, declare the age in participants.tsv, or give `flipqc check` --age."
)


@dataclass(frozen=True)
class Maturity:
    """The measures of a head that change with age.

    The skull and scalp are measured at the vertex, and are near 0 mm in a skull-stripped scan.
    `ventricles_ml` is the CSF in and near the template's lateral ventricles after the affine
    registration, and `sulcal_csf` the fraction of the rest of the cerebrum that is CSF. `contrast`
    is the intensity of subcortical white matter over that of cortex, which myelination raises.
    """

    skull_and_scalp_mm: float
    ventricles_ml: float
    sulcal_csf: float
    contrast: float
    brain_ml: float

    @property
    def z_score(self) -> float:
        """The mean z-score of the last three measures among adults. It is low for an infant."""
        measures = np.log(max(self.sulcal_csf, 1e-3)), self.contrast, self.brain_ml
        return float(np.mean((np.array(measures) - _ADULT_MEANS) / _ADULT_SDS))


def measure_maturity(
    template: Template, registration: NonlinearRegistration, head: Volume, brain_size: float
) -> Maturity:
    """Measure the signs of age in a T1w that is registered to a symmetric adult MNI template.

    `head` is in its own world, with tissue near 1. `brain_size` is as in `Asymmetry`.
    """
    ventricles, cerebrum, grey, white = (
        each & registration.in_view for each in _tissue_masks(template)
    )
    is_csf = registration.image.data < _MAX_CSF
    warped = registration.warp.on_grid(template.image).resample(registration.image, grey | white)
    voxel_ml = template.image.voxel_size_mm.prod() / 1000
    # What is left of a skull-stripped scan may be smaller than the registered template.
    head_ml = np.count_nonzero(head.data > 0.1) * head.voxel_size_mm.prod() / 1000
    return Maturity(
        skull_and_scalp_mm=_skull_and_scalp_mm(template, registration, head),
        ventricles_ml=float(is_csf[ventricles].sum() * voxel_ml),
        sulcal_csf=float(is_csf[cerebrum].mean()),
        contrast=float(np.median(warped.data[white]) / np.median(warped.data[grey])),
        brain_ml=float(min(head_ml, template.mask.sum() * voxel_ml * brain_size**3)),
    )


def why_maybe_a_child(maturity: Maturity) -> Explanation | None:
    """Return the evidence that a head is a child's, in whole sentences, if there is any."""
    if maturity.skull_and_scalp_mm >= _MIN_ADULT_SKULL_AND_SCALP_MM:
        return None
    if maturity.z_score < _MIN_MATURITY:
        return explain(
            UndecidedReason.IMMATURE_BRAIN,
            "The brain may be an infant's: its sulcal CSF ({sulcal_csf:.1%}), white to grey matter "
            "contrast ({contrast:.2f}) and volume ({brain_ml:.0f} ml) average {z_score:.1f} SD "
            "from an adult's, and the model needs {min_z_score:g}." + _DECLARE_AGE,
            sulcal_csf=maturity.sulcal_csf,
            contrast=maturity.contrast,
            brain_ml=maturity.brain_ml,
            z_score=maturity.z_score,
            min_z_score=_MIN_MATURITY,
        )
    has_skull = maturity.skull_and_scalp_mm > _MAX_STRIPPED_MM
    if has_skull and maturity.ventricles_ml < _LARGE_VENTRICLES_ML:
        return explain(
            UndecidedReason.THIN_SKULL,
            "The image shows a skull and scalp as thin as a child's ({thickness_mm:.0f} mm; the "
            "model is of adults, and needs {min_thickness_mm:g} mm)." + _DECLARE_AGE,
            thickness_mm=maturity.skull_and_scalp_mm,
            min_thickness_mm=_MIN_ADULT_SKULL_AND_SCALP_MM,
        )
    return None


@lru_cache(maxsize=1)
def _tissue_masks(template: Template) -> tuple[Array, Array, Array, Array]:
    """Return the dilated ventricles, the rest of the cerebrum, and its grey and white matter."""
    image = template.image
    depth_mm = ndimage.distance_transform_edt(template.mask, image.voxel_size_mm)
    ventricles = ndimage.binary_dilation(lateral_ventricles(template), iterations=3)
    # This leaves out the cerebellum and brainstem, which some skull-stripping removes.
    _, y, z = image.world_coordinates(template.mask)
    cerebrum = template.mask.copy()
    cerebrum[template.mask] = (z > 0) | (y > -5)
    cerebrum &= (depth_mm > 8) & ~ventricles
    grey = cerebrum & (image.data > _GREY_RANGE[0]) & (image.data < _GREY_RANGE[1])
    return ventricles, cerebrum, grey, cerebrum & (image.data > _MIN_WHITE) & (depth_mm < 22)


def _skull_and_scalp_mm(
    template: Template, registration: NonlinearRegistration, head: Volume
) -> float:
    """Return the median distance from the top of the brain to the outermost tissue above it."""
    upper_surface = template.image.world_coordinates(
        template.mask & ~np.roll(template.mask, -1, axis=2)
    )
    # Every fifth point is enough for a median.
    near_vertex = upper_surface[:, upper_surface[2] > _VERTEX_MIN_Z_MM][:, ::5]
    origins = registration.points_to_scan(near_vertex)
    directions = origins - registration.points_to_scan(np.array(_BRAIN_CENTRE_MM)[:, None])
    directions /= np.linalg.norm(directions, axis=0)
    distances_mm, image = np.arange(_RAY_LENGTH_MM), Interpolator(head)
    profiles = np.array(
        [image.sample(np.eye(4), homogeneous(origins + mm * directions)) for mm in distances_mm]
    )
    is_tissue = profiles > _SCALP_THRESHOLD * np.quantile(profiles, 0.9)
    outermost_mm = np.where(is_tissue, distances_mm[:, None], 0).max(axis=0)
    return float(np.median(outermost_mm))
