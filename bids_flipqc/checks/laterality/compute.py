"""The laterality check of one T1w against the bundled model.

The T1w is registered to the model's template and scored. The model is trained on adults, so the
result is UNDECIDED for another contrast or species, a child, or a brain with a large lesion.
"""

from dataclasses import dataclass, replace

import numpy as np

from bids_flipqc.arrays import Array
from bids_flipqc.bids.demographics import NOT_DECLARED, Demographics
from bids_flipqc.checks.laterality.canonical import CanonicalForm, canonical_forms
from bids_flipqc.checks.laterality.maturity import measure_maturity, why_maybe_a_child
from bids_flipqc.checks.laterality.model import (
    Asymmetry,
    LateralityModel,
    feature_mask,
    left_hemisphere,
    measure_asymmetry,
)
from bids_flipqc.checks.laterality.population import as_advice
from bids_flipqc.checks.laterality.result import (
    DECIDED_SCORE,
    LateralityResult,
    Side,
    UndecidedReason,
    explain_low_coverage,
)
from bids_flipqc.checks.laterality.ventricles import register_with_any_ventricles
from bids_flipqc.findings import Explanation, explain
from bids_flipqc.image.volume import Volume, apply_transform
from bids_flipqc.registration.search import PreparedImage
from bids_flipqc.registration.template import (
    FailedRegistration,
    NonlinearRegistration,
)

# A T1w of a human must reach one of these two. Other contrasts and heads with a reversed axis reach
# an LPC of 0.15 before the warp, and a similarity of 0.75 after it. Young adults reach 0.28 and
# 0.85, but age can lower either.
_MIN_LPC, _MIN_SIMILARITY = 0.18, 0.8
# The largest over the smallest stretch of the template. Humans need up to 1.31, and macaques whose
# voxel sizes were inflated to a human's about 1.43.
_MAX_ANISOTROPY = 1.35
# The fraction of the brain that must be in the field of view together with its homologue.
_MIN_COVERAGE = 0.8
# Relative to the length of the MNI brain, which is large. Adults measure 0.81 to 0.96.
_ADULT_SIZE_RANGE = (0.78, 1.12)
# Healthy brains measure up to 3 ml.
_MAX_LESION_ML = 12.0
# In SDs of the training subjects. Healthy brains measure up to 1.8.
_MAX_WARP_ASYMMETRY = 2.2


@dataclass(frozen=True)
class ModelRegistration:
    """The registration of a T1w to the model's symmetric template, and through it to MNI space.

    `nonlinear` registers `form`, which is the T1w or its mirror image, and the methods undo that.
    `head` is the head in `form`, with tissue near 1.
    """

    model: LateralityModel
    form: CanonicalForm
    head: Volume
    nonlinear: NonlinearRegistration

    @property
    def template_to_scan(self) -> Array:
        """The affine part (4, 4), from the model's template to the scan's world, in mm."""
        # The template is symmetric, so reflecting it cancels the reflection of the scan.
        return np.asarray(
            self.form.to_scan @ self.nonlinear.template_to_scan @ self.form.reflection
        )

    def mni_to_scan(self, points: Array) -> Array:
        """Map points (3, n) in mm from MNI152NLin2009cAsym space to the scan's world."""
        in_template = self.model.template_to_mni.apply_inverse(points)
        in_form = self.nonlinear.points_to_scan(apply_transform(self.form.reflection, in_template))
        return apply_transform(self.form.to_scan, in_form)

    def scan_to_mni(self, points: Array) -> Array:
        """Map points (3, n) in mm from the scan's world to MNI152NLin2009cAsym space."""
        in_form = apply_transform(np.linalg.inv(self.form.to_scan), points)
        in_template = self.nonlinear.points_to_template(in_form)
        return self.model.template_to_mni.apply(apply_transform(self.form.reflection, in_template))


@dataclass(frozen=True)
class LateralityOutcome:
    """A laterality result and, if it has a score, the images for its figure, in template space.

    `brain` is the T1w's after the affine registration. `contributions` sums to the score, and is
    shared equally between homologues.
    """

    result: LateralityResult
    brain: Volume | None = None
    contributions: Volume | None = None


def register_t1w_to_model(
    model: LateralityModel, t1w: PreparedImage
) -> ModelRegistration | FailedRegistration:
    """Register a T1w to the model's template. A poor match counts as a failure."""
    for form in canonical_forms(t1w.image.volume):
        prepared = PreparedImage(replace(t1w.image, volume=form.volume))
        nonlinear = register_with_any_ventricles(model.template, prepared)
        if isinstance(nonlinear, FailedRegistration):
            failure = nonlinear
            continue
        registration = ModelRegistration(model, form, prepared.moving.volume, nonlinear)
        if nonlinear.lpc >= _MIN_LPC or nonlinear.similarity >= _MIN_SIMILARITY:
            return registration
        why = explain(
            UndecidedReason.POOR_SIMILARITY,
            "matches the template poorly, as with misoriented axes or another contrast or species "
            "(local correlation {lpc:.2f} before the warp and similarity {similarity:.2f} after "
            "it; {min_lpc:g} or {min_similarity:g} is needed)",
            lpc=nonlinear.lpc,
            similarity=nonlinear.similarity,
            min_lpc=_MIN_LPC,
            min_similarity=_MIN_SIMILARITY,
        )
        failure = FailedRegistration(why, registration.template_to_scan)
    return failure


def compute_laterality(
    registration: ModelRegistration, who: Demographics = NOT_DECLARED
) -> LateralityOutcome:
    """Decide whether a brain has the typical asymmetries or their mirror image.

    Unless `who` declares an age, the head is examined for signs of childhood.
    """
    model, nonlinear = registration.model, registration.nonlinear
    template = model.template
    coverage = (nonlinear.in_view & nonlinear.in_view[::-1])[template.mask].mean()
    if coverage < _MIN_COVERAGE:
        return undecided_outcome(explain_low_coverage(coverage, _MIN_COVERAGE))
    asymmetry = measure_asymmetry(template, nonlinear)
    if why := _why_not_a_healthy_adult(registration, asymmetry):
        return undecided_outcome(why)

    sign = registration.form.sign
    contributions = sign * model.discriminant.contributions(asymmetry.features)
    score = round(float(contributions.sum(dtype=float)), 3)
    result = _classify(score)
    if who.age is None:
        maturity = measure_maturity(template, nonlinear, registration.head, asymmetry.brain_size)
        if why := why_maybe_a_child(maturity):
            result = as_advice(why, score)
    brain = nonlinear.image.data * template.mask
    grid = feature_mask(template)
    left = np.zeros(grid.data.shape, dtype=np.float32)
    left[left_hemisphere(grid.data)] = contributions / 2
    return LateralityOutcome(
        result=result,
        brain=nonlinear.image.with_data(brain[::-1] if sign < 0 else brain),
        contributions=grid.with_data(left + left[::-1]),
    )


def undecided_outcome(why: Explanation) -> LateralityOutcome:
    """Return the outcome for a T1w that cannot be scored, given a clause to follow "The image"."""
    return LateralityOutcome(LateralityResult.undecided(why.within("The image {text}.")))


def _classify(score: float) -> LateralityResult:
    """Convert a score to TYPICAL, MIRRORED or UNDECIDED."""
    if abs(score) >= DECIDED_SCORE:
        return LateralityResult(side=Side.TYPICAL if score > 0 else Side.MIRRORED, score=score)
    why = explain(
        UndecidedReason.WEAK_ASYMMETRY,
        "The brain's asymmetries are too weak or too mixed to tell left from right "
        "(score {score:+.2f}; a decision needs {min_score:g} or more in either direction).",
        score=score,
        min_score=DECIDED_SCORE,
    )
    return LateralityResult.undecided(why, score)


def _why_not_a_healthy_adult(
    registration: ModelRegistration, asymmetry: Asymmetry
) -> Explanation | None:
    """Return the first way in which a head differs from the training subjects', if there is one."""
    model = registration.model
    min_size, max_size = _ADULT_SIZE_RANGE
    if not min_size < asymmetry.brain_size < max_size:
        return explain(
            UndecidedReason.NOT_ADULT_SIZE,
            "shows a brain that is not of adult size ({brain_size:.2f} times the length of the "
            "MNI brain; the model accepts {min_size:g} to {max_size:g})",
            brain_size=asymmetry.brain_size,
            min_size=min_size,
            max_size=max_size,
        )
    if asymmetry.anisotropy > _MAX_ANISOTROPY:
        return explain(
            UndecidedReason.NOT_HUMAN_SHAPE,
            "shows a brain that lacks a human's proportions, as with another species or wrong "
            "voxel sizes (the template is stretched {anisotropy:.2f} times as much in one "
            "direction as in another; the limit is {max_anisotropy:g})",
            anisotropy=asymmetry.anisotropy,
            max_anisotropy=_MAX_ANISOTROPY,
        )
    warp_asymmetry = model.discriminant.warp_asymmetry(asymmetry.features)
    if asymmetry.lesion_ml > _MAX_LESION_ML or warp_asymmetry > _MAX_WARP_ASYMMETRY:
        return explain(
            UndecidedReason.ABNORMAL_ASYMMETRY,
            "is far more asymmetric than a healthy brain, as with a large lesion (a region of "
            "{lesion_ml:.0f} ml differs from the other hemisphere, and the shape asymmetry is "
            "{warp_asymmetry:.1f} SD; the limits are {max_lesion_ml:g} ml and "
            "{max_warp_asymmetry:g} SD)",
            lesion_ml=asymmetry.lesion_ml,
            warp_asymmetry=warp_asymmetry,
            max_lesion_ml=_MAX_LESION_ML,
            max_warp_asymmetry=_MAX_WARP_ASYMMETRY,
        )
    return None
