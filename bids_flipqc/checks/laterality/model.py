"""The bundled model of typical brain asymmetry: its features, its classifier and its file.

A T1w is registered to a symmetric template, and each voxel of the left hemisphere is compared
with its homologue on the right. That gives eight features at each voxel, in four groups:

======= ================================================================================
rows    the left-right difference in
======= ================================================================================
0 to 2  the x, y and z displacement of the warp, without its affine part
3 to 5  the same after a high-pass filter
6       the cortical folding (the local contrast) after the affine registration
7       the cortical folding after the warp
======= ================================================================================

Every feature changes sign when the scan is mirrored. Plain intensity is not a feature, because a
scanner's coils are more sensitive on one side, and a model would learn that instead of anatomy.

A linear discriminant sums the features into the laterality score, which is 1 for the average
training subject and -1 for their mirror image. ``data/NOTICE`` gives the model's source and
licence, and ``scripts/build_laterality_model.py`` trains it.
"""

from dataclasses import dataclass
from functools import cache, cached_property
from importlib.resources import files

import numpy as np

from bids_flipqc.arrays import Array
from bids_flipqc.image import masks
from bids_flipqc.image.volume import Volume
from bids_flipqc.registration.template import NonlinearRegistration, Template
from bids_flipqc.registration.warp import Warp

MODEL_FILE = files(__package__) / "data" / "model.npz"

_FEATURE_SPACING_MM = 4.0
_DISPLACEMENT_ROWS = slice(0, 3)
_FEATURE_GROUPS = (_DISPLACEMENT_ROWS, slice(3, 6), slice(6, 7), slice(7, 8))
# The brain's overall torque is reversed in one person in seven, and would swamp the more local
# asymmetries. So the displacement is used a second time, without anything smoother than this.
_TORQUE_FWHM_MM = 30.0
# The cortical folding is the image less its local mean, divided by its local SD. Tissue is near 1,
# and contrast below the noise SD is not amplified.
_FOLDING_MEAN_FWHM_MM, _FOLDING_SD_FWHM_MM, _FOLDING_NOISE_SD = 12.0, 20.0, 0.045
# After this smoothing, healthy tissue seldom differs from its homologue by this much.
_LESION_FWHM_MM, _LESION_DIFFERENCE = 8.0, 0.25

# Features are clipped at this many SDs, so that no one region can dominate the score.
_MAX_Z = 3.0
# The variance across subjects is smoothed by this much.
_VARIANCE_FWHM_MM = 6.0
# The ridge penalty, relative to the mean variance between subjects. A lower value suppresses the
# commonest modes of variation more strongly.
_RIDGE = 0.2
_CROSS_VALIDATION_SPLITS = 8


@dataclass(frozen=True)
class Asymmetry:
    """The measured asymmetry of one brain.

    `features` (8, n_voxels) cover the left hemisphere, and are 0 where either homologue is out of
    view. `brain_size` is the cube root of the brain's volume over the template's, and `anisotropy`
    the largest over the smallest stretch between them. `lesion_ml` is the volume, in template
    space, of the largest connected region that is far brighter or darker than its homologue.
    """

    features: Array
    brain_size: float
    anisotropy: float
    lesion_ml: float


def feature_mask(template: Template) -> Volume:
    """Return the template's boolean brain mask on the 4 mm grid of the features."""
    fraction = template.image.with_data(template.mask).blurred(2.0, _FEATURE_SPACING_MM)
    return fraction.with_data(fraction.data > 0.5)


def left_hemisphere(mask: Array) -> Array:
    """Return the left half of a mask (i, j, k) on an RAS grid that is centred on the midline."""
    left = mask.copy()
    left[len(mask) // 2 :] = False
    return left


def measure_asymmetry(template: Template, registration: NonlinearRegistration) -> Asymmetry:
    """Compare each voxel of the left hemisphere with its homologue, on a symmetric template."""
    brain = feature_mask(template)
    left = left_hemisphere(brain.data)
    brain_in_view = template.mask & registration.in_view
    both_in_view = template.image.with_data(registration.in_view & registration.in_view[::-1])
    usable = brain.data & (_to_feature_grid(both_in_view) > 0.9)

    affine_part, residual = registration.warp.factor_out_affine(brain.data)
    x, y, z = residual.displacement_mm
    # Mirroring negates a displacement along x, so for x the difference is a sum.
    displacement = [x + x[::-1], _left_minus_right(y), _left_minus_right(z)]
    local_displacement = [
        each - masks.blur_within_mask(brain.with_data(each), brain.data, _TORQUE_FWHM_MM)
        for each in displacement
    ]
    warped = registration.warp.on_grid(template.image).resample(registration.image, brain_in_view)
    folding = [_folding_asymmetry(image, brain_in_view) for image in (registration.image, warped)]

    intensity = _to_feature_grid(warped.with_data(warped.data * brain_in_view), _LESION_FWHM_MM)
    abnormal = np.abs(_left_minus_right(intensity)) > _LESION_DIFFERENCE
    lesion = masks.largest_component(abnormal & left & usable)
    linear = (registration.template_to_scan @ affine_part)[:3, :3]
    return Asymmetry(
        features=(np.array([*displacement, *local_displacement, *folding]) * usable)[:, left],
        brain_size=float(np.cbrt(np.linalg.det(linear))),
        anisotropy=float(np.linalg.cond(linear)),
        lesion_ml=float(lesion.sum() * _FEATURE_SPACING_MM**3 / 1000),
    )


def _left_minus_right(data: Array) -> Array:
    return np.asarray(data - data[::-1])


def _to_feature_grid(image: Volume, fwhm_mm: float = _FEATURE_SPACING_MM) -> Array:
    """Smooth an image on the template's grid, and downsample it to the grid of the features."""
    return image.blurred(fwhm_mm, _FEATURE_SPACING_MM).data


def _folding_asymmetry(image: Volume, mask: Array) -> Array:
    """Return the left-right difference in normalised local contrast, on the feature grid."""
    local_mean = masks.blur_within_mask(image, mask, _FOLDING_MEAN_FWHM_MM)
    contrast = (image.data - local_mean) / np.maximum(local_mean, 0.3)
    variance = masks.blur_within_mask(image.with_data(contrast**2), mask, _FOLDING_SD_FWHM_MM)
    contrast /= np.sqrt(variance + _FOLDING_NOISE_SD**2)
    return _to_feature_grid(image.with_data(_left_minus_right(contrast * mask)))


@dataclass(frozen=True)
class Discriminant:
    """A linear classifier that separates typical brains from their mirror images.

    `sd` is each feature's SD across the training subjects, and `weights` its weight in the score
    once standardised. Both are (8, n_voxels).
    """

    sd: Array
    weights: Array

    def contributions(self, features: Array) -> Array:
        """Return each voxel's term (..., n_voxels) of the score of features (..., 8, n_voxels)."""
        return np.asarray((_standardise(features, self.sd) * self.weights).sum(axis=-2))

    def warp_asymmetry(self, features: Array) -> float:
        """Return the RMS displacement in features (8, n_voxels), in SDs. A healthy adult has 1."""
        return float(np.sqrt(np.mean((features / self.sd)[_DISPLACEMENT_ROWS] ** 2)))


def _standardise(features: Array, sd: Array) -> Array:
    """Divide features (..., 8, n_voxels) by their SDs, clip them, and scale each group to RMS 1."""
    z = np.clip(features / sd, -_MAX_Z, _MAX_Z)
    for group in _FEATURE_GROUPS:
        mean_square = np.mean(z[..., group, :] ** 2, axis=(-2, -1), keepdims=True)
        # The floor keeps the rounding errors of a symmetric image from being scaled up.
        z[..., group, :] /= np.sqrt(np.maximum(mean_square, 0.25))
    return np.asarray(z)


def train_discriminant(features: Array, left_mask: Volume) -> Discriminant:
    """Train the classifier on subjects whose left and right are known to be correct.

    `features` is (n_subjects, n_versions, 8, n_voxels), at the voxels of `left_mask`. The first
    version is the scan itself. The others are altered copies, such as simulations of age, whose
    changes the classifier learns to ignore. Each of the four feature groups is trained separately,
    and scaled to add 1/4 to the scans' mean cross-validated score, which makes the typical score 1.
    """
    n_subjects = len(features)
    held_out_means = np.zeros(len(_FEATURE_GROUPS))
    for split in range(_CROSS_VALIDATION_SPLITS):
        held_out = np.arange(n_subjects) % _CROSS_VALIDATION_SPLITS == split
        trained = _ridge_discriminant(features[~held_out], left_mask)
        terms = _standardise(features[held_out, 0], trained.sd) * trained.weights
        held_out_means += [terms[:, group].sum() / n_subjects for group in _FEATURE_GROUPS]
    trained = _ridge_discriminant(features, left_mask)
    weights = [
        trained.weights[group] / (len(_FEATURE_GROUPS) * mean)
        for group, mean in zip(_FEATURE_GROUPS, held_out_means, strict=True)
    ]
    return Discriminant(trained.sd, np.concatenate(weights))


def _ridge_discriminant(features: Array, left_mask: Volume) -> Discriminant:
    """Return Fisher's discriminant with a ridge penalty, with unit-norm weights in each group.

    The features of the mirrored class are the negated features, so one class is enough.
    """
    features = np.concatenate(list(features))
    sds, variance = [], np.zeros(left_mask.data.shape)
    for feature_variance in features.var(axis=0):
        variance[left_mask.data] = feature_variance
        image = left_mask.with_data(variance)
        smooth = masks.blur_within_mask(image, left_mask.data, _VARIANCE_FWHM_MM)
        sds.append(np.sqrt(smooth[left_mask.data]))
    sd = np.array(sds)
    z, weights = _standardise(features, sd), []
    for group in _FEATURE_GROUPS:
        samples = z[:, group].reshape(len(z), -1).astype(float)
        mean = samples.mean(axis=0)
        samples -= mean
        # There are far fewer subjects than features, so the regularised covariance is inverted
        # through the subjects' Gram matrix (the Woodbury identity).
        gram = samples @ samples.T
        gram += _RIDGE * np.trace(gram) / len(gram) * np.eye(len(gram))
        direction = mean - samples.T @ np.linalg.solve(gram, samples @ mean)
        weights.append((direction / np.linalg.norm(direction)).reshape(-1, z.shape[-1]))
    return Discriminant(sd, np.concatenate(weights))


@dataclass(frozen=True)
class LateralityModel:
    """The statistics of the training subjects that the package ships.

    `brain` is their mean T1w, made symmetric, in MNI152NLin2009cAsym space, and 0 outside the
    brain. `mean_displacement_mm` (3, i, j, k) is the asymmetric part of their mean warp, on the
    grid of `feature_mask`. `mean_fingerprint` (2, n) is the mean symmetric part of their folding
    patterns, which the identity check removes from every fingerprint.
    """

    brain: Volume
    discriminant: Discriminant
    mean_displacement_mm: Array
    mean_fingerprint: Array

    @cached_property
    def template(self) -> Template:
        """The symmetric mean brain, prepared for registration."""
        return template_from_brain(self.brain)

    @cached_property
    def template_to_mni(self) -> Warp:
        """The warp from the symmetric template to MNI space, which has the mean asymmetry."""
        return Warp(self.mean_displacement_mm, feature_mask(self.template).affine)

    def to_arrays(self) -> dict[str, Array]:
        """Return the contents of ``model.npz``."""
        return {
            "brain": self.brain.data.astype(np.float16),
            "affine": self.brain.affine,
            "spread": self.discriminant.sd.astype(np.float16),
            "weights": self.discriminant.weights.astype(np.float32),
            "mean_shifts_mm": self.mean_displacement_mm.astype(np.float16),
            "mean_fingerprint": self.mean_fingerprint.astype(np.float32),
        }


def template_from_brain(brain: Volume) -> Template:
    """Make a template of an image that is positive inside the brain and 0 outside it."""
    return Template(brain, brain.with_data(brain.data > 0))


@cache
def load_model() -> LateralityModel:
    """Read the bundled model, once in each process."""
    with MODEL_FILE.open("rb") as stream, np.load(stream) as stored:
        arrays = {name: stored[name].astype(np.float32) for name in stored}
    return LateralityModel(
        brain=Volume(arrays["brain"], arrays["affine"].astype(float)),
        discriminant=Discriminant(arrays["spread"], arrays["weights"]),
        mean_displacement_mm=arrays["mean_shifts_mm"],
        mean_fingerprint=arrays["mean_fingerprint"],
    )
