"""The orientation check in the pipeline: which images it tests, and against which template."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache, lru_cache
from pathlib import Path

import numpy as np

from bids_flipqc.arrays import Array
from bids_flipqc.bids import names
from bids_flipqc.bids.demographics import NOT_DECLARED, Demographics
from bids_flipqc.bids.templates import TemplateFiles
from bids_flipqc.catalogue import Code
from bids_flipqc.checks.base import (
    KEY_FIGURE_PREFIX,
    Check,
    ImageContext,
    StepResult,
)
from bids_flipqc.checks.flip.result import shares_axes
from bids_flipqc.checks.images import LoadedImage
from bids_flipqc.checks.laterality.model import load_model
from bids_flipqc.checks.laterality.result import Side
from bids_flipqc.checks.laterality.step import (
    ERROR_RATE,
    check_loaded_laterality,
    describe_asymmetry,
)
from bids_flipqc.checks.orientation.compute import OrientationOutcome, compute_orientation
from bids_flipqc.checks.orientation.figures import orientation_figure
from bids_flipqc.checks.orientation.result import (
    OrientationReason,
    OrientationResult,
    OrientationVerdict,
)
from bids_flipqc.checks.orientation.search import OrientationTemplate
from bids_flipqc.checks.participant import ParticipantResults
from bids_flipqc.checks.record import Record
from bids_flipqc.evidence import axes
from bids_flipqc.evidence.claims import Basis, Claim
from bids_flipqc.findings import Explanation, Finding, ImageFinding, explain, make_finding
from bids_flipqc.image.masks import RegistrationError
from bids_flipqc.image.reading import open_scan
from bids_flipqc.image.reference_volume import reference_volume
from bids_flipqc.image.volume import Volume
from bids_flipqc.registration.template import Template, is_adult_size, measure_brain_mask
from bids_flipqc.registration.transforms import affine_from

_KEY_FIGURE = KEY_FIGURE_PREFIX + Code.AXES_MISORIENTED
_MATCHES_TEMPLATE = explain(OrientationReason.MATCHES_TEMPLATE, "axes match the template")
# Beyond this angle between x and a head's left-right axis, another voxel axis may be nearer to x.
_MAX_LEFT_RIGHT_DEGREES = 35
# The reasons for UNKNOWN that a template of the right species or age may remove.
_OTHER_TEMPLATE_MAY_HELP = (OrientationReason.NO_CLEAR_MATCH, OrientationReason.SIZE_MISMATCH)


class OrientationCheck(Check[OrientationResult]):
    """Whether the header says correctly where anterior and superior are, judged by a template.

    An image whose flip check is decided is oriented as its reference is, and is tested only if
    the heads are turned far apart or that reference shows too little of the brain. So the check
    runs on each participant's best image, and on every image that no verdict links to a better one.
    """

    name = "orientation"
    result_type = OrientationResult
    image_template = "orientation/section.html"
    page_position = 15
    methods = "Orientation was tested by registration to a template under all 24 axis rotations."
    key_figure_name = _KEY_FIGURE

    def run(self, context: ImageContext) -> StepResult[OrientationResult]:
        flip = context.comparison.result if context.comparison else None
        if flip and shares_axes(flip) and not self._has_slab_reference(context):
            return StepResult()
        loaded, who = context.loaded, context.demographics
        outcome, findings = check_loaded_orientation(loaded, context.options.template, who)
        result = outcome.result
        # The flip check may have found the same fault, without knowing which image has it.
        repeated = [f for f in flip.findings if f.code == Code.AXES_MISORIENTED] if flip else []
        figures: dict[str, object] = {}
        if outcome.brain is not None:
            # Left and right are labelled only if the rotation is known to be the whole correction.
            label_sides = result.laterality is not None and result.laterality.side == Side.TYPICAL
            volume, rotation = loaded.image.volume, np.array(result.rotation)
            figures[_KEY_FIGURE] = orientation_figure(volume, outcome.brain, rotation, label_sides)
        return StepResult(result, findings, tuple(repeated) if findings else (), figures)

    def evidence(self, participant: ParticipantResults) -> Iterator[Claim]:
        for record in participant.records.values():
            yield from _claims_of(record, participant)

    def revise_findings(
        self, participant: ParticipantResults, findings: list[ImageFinding], _: Sequence[Finding]
    ) -> list[ImageFinding]:
        """Drop the finding that a pair's axes differ, once a template shows whose are wrong."""
        stored = {record.image: record for record in participant.stored}
        return [
            each
            for each in findings
            if each.finding.code != Code.AXES_MISORIENTED
            or not _is_superseded(each.finding, stored[str(each.image)], participant)
        ]

    def _has_slab_reference(self, context: ImageContext) -> bool:
        result = self.result_of(context.reference_record) if context.reference_record else None
        return result is not None and result.reason_code == OrientationReason.LOW_COVERAGE


ORIENTATION = OrientationCheck()


def _claims_of(record: Record, participant: ParticipantResults) -> Iterator[Claim]:
    """Say what the template, or else a flip check, shows of an image's axes.

    A template cannot tell left from right, so it leaves a rotation with or without a reflection.
    """
    image, result, code = record.image, record.orientation, Code.AXES_MISORIENTED
    if result and result.rotation:
        rotation = axes.as_axis_change(result.rotation)
        why = explain(result.reason_code, "axes match the template only after a rotation")
        possible, needs_answer = axes.with_or_without_mirror(rotation), result.may_be_posture
        yield Claim(image, possible, Basis.TEMPLATE, why, code, needs_answer=needs_answer)
        if result.laterality and result.laterality.side != Side.UNDECIDED:
            is_mirrored = result.laterality.side == Side.MIRRORED
            change = axes.compose(axes.MIRROR, rotation) if is_mirrored else rotation
            why = describe_asymmetry(result.laterality, "laterality_after_rotation").within(
                "anatomy matches the template only after a rotation, and then {text}"
            )
            yield Claim(
                image,
                frozenset({change}),
                Basis.ANATOMY,
                why,
                code,
                needs_answer=needs_answer,
                caveat=ERROR_RATE,
            )
        return

    for finding in record.findings:
        if finding.code == code and not _is_superseded(finding, record, participant):
            why = explain(finding.explanation.reason_code, "axes differ from its reference's")
            yield Claim(image, axes.MISORIENTED, Basis.REGISTRATION, why, code)
    # Releases before 0.3.0 tested only a T1w, and gave none a score that did not match.
    was_scored = record.laterality is not None and record.laterality.score is not None
    if result.verdict == OrientationVerdict.CORRECT if result else was_scored:
        yield Claim(image, axes.UPRIGHT, Basis.TEMPLATE, _MATCHES_TEMPLATE)
    elif result:
        why = Explanation(result.reason_code, result.reason, result.values)
        is_turned = result.reason_code == OrientationReason.OBLIQUE_HEAD and (
            result.values.get("left_right_degrees", 90) > _MAX_LEFT_RIGHT_DEGREES
        )
        yield Claim(image, axes.ANY, Basis.TEMPLATE, why, decisive=False, needs_answer=is_turned)


def _is_superseded(finding: Finding, record: Record, participant: ParticipantResults) -> bool:
    """Return whether an ``axes_misoriented`` is a flip check's, and a template knows better."""
    own, reference = record.orientation, participant.records.get(record.reference or "")
    if own and own.verdict == OrientationVerdict.MISORIENTED:
        return finding.reason_code != own.reason_code
    other = reference.orientation if reference else None
    return other is not None and other.verdict == OrientationVerdict.MISORIENTED


def check_loaded_orientation(
    image: LoadedImage, files: TemplateFiles | None = None, who: Demographics = NOT_DECLARED
) -> tuple[OrientationOutcome, tuple[Finding, ...]]:
    """Test an image of any contrast against the bundled template and that of ``--template``.

    Return the first verdict that is not UNKNOWN, or else the reason from the likelier template. A
    declared animal is not tested against the bundled template, or one named ``tpl-MNI*``.
    """
    unknown: list[OrientationResult] = []
    try:
        for each in _templates_to_try(files, who):
            outcome = _test_against(each, image)
            if outcome.result.verdict == OrientationVerdict.CORRECT:
                return outcome, ()
            if outcome.result.verdict == OrientationVerdict.MISORIENTED:
                result = _with_posture(_with_laterality(outcome.result, image, who))
                why = Explanation(result.reason_code, result.reason, result.values)
                return replace(outcome, result=result), (make_finding(Code.AXES_MISORIENTED, why),)
            unknown.append(outcome.result)
    except RegistrationError as error:
        why = error.why.within("The image {text}.")
        return OrientationOutcome(OrientationResult.explained(OrientationVerdict.UNKNOWN, why)), ()
    return OrientationOutcome(_with_advice(unknown[0]) if unknown else _template_needed(who)), ()


def _templates_to_try(files: TemplateFiles | None, who: Demographics) -> list[TemplateFiles | None]:
    """List the templates with the likelier one first. None stands for the bundled one."""
    if not who.is_human:
        # A rodent's template may have been enlarged to a human's size, so only the name tells.
        return [files] if files and not files.image.name.startswith("tpl-MNI") else []
    if files is None:
        return [None]
    return [None, files] if has_adult_size(files) else [files, None]


def _test_against(files: TemplateFiles | None, image: LoadedImage) -> OrientationOutcome:
    head, affine = image.require_oriented().moving.head, image.image.geometry.affine
    if files is None:
        # The laterality check has already registered a T1w.
        known = image.template_to_image if names.suffix_of(image.path) == "T1w" else None
        return compute_orientation(bundled_template(), head, affine, known)
    outcome = compute_orientation(given_template(files), head, affine)
    return replace(outcome, result=replace(outcome.result, template=files.image.name))


def _with_advice(result: OrientationResult) -> OrientationResult:
    """Add to an UNKNOWN result that a template of the right species may decide it."""
    if result.reason_code not in _OTHER_TEMPLATE_MAY_HELP:
        return result
    if result.template:
        advice = f" Check that {result.template} is a template of this species."
    else:
        advice = " If this is an animal, give a template of its species with --template."
    return replace(result, reason=result.reason + advice)


def _template_needed(who: Demographics) -> OrientationResult:
    assert who.species is not None
    why = explain(
        OrientationReason.TEMPLATE_NEEDED,
        "{table} gives the species as {species}. To check its orientation, give a template of that "
        "species with --template.",
        table=who.species.table,
        species=who.species.name,
    )
    return OrientationResult.explained(OrientationVerdict.UNKNOWN, why)


@cache
def bundled_template() -> OrientationTemplate:
    """Prepare the laterality model's mean adult brain for the search, once in each process."""
    return OrientationTemplate(load_model().template)


@lru_cache(maxsize=1)
def given_template(files: TemplateFiles) -> OrientationTemplate:
    """Read the template of ``--template`` and prepare it for the search."""
    return OrientationTemplate(Template(_read(files.image), _read(files.mask)))


@lru_cache(maxsize=1)
def has_adult_size(files: TemplateFiles) -> bool:
    """Return whether the brain of a template is as large as that of an adult human."""
    return is_adult_size(measure_brain_mask(_read(files.mask))[1])


def _read(path: Path) -> Volume:
    return reference_volume(open_scan(path)).volume


def _with_laterality(
    result: OrientationResult, image: LoadedImage, who: Demographics
) -> OrientationResult:
    """Add to a T1w's MISORIENTED result its laterality after the rotation."""
    if names.suffix_of(image.path) != "T1w":
        return result
    outcome, _ = check_loaded_laterality(rotated_image(image, np.array(result.rotation)), who)
    if outcome.result.side == Side.UNDECIDED:
        return replace(result, laterality=outcome.result)
    answer = "it is" if outcome.result.side == Side.MIRRORED else "it is not"
    reason = f"{result.reason} Its laterality after the rotation shows that {answer} mirrored."
    return replace(result, laterality=outcome.result, reason=reason)


def _with_posture(result: OrientationResult) -> OrientationResult:
    """Add to a MISORIENTED result that a quarter turn need not be a fault."""
    if not result.may_be_posture:
        return result
    if result.laterality and result.laterality.side == Side.MIRRORED:
        advice = "The turn may be how the head lay, but the image is mirrored in any case."
    else:
        advice = "The turn may be how the head lay. If so, choose 'release as it is' in a review."
    return replace(result, reason=f"{result.reason} {advice}")


def rotated_image(image: LoadedImage, rotation: Array) -> LoadedImage:
    """Return an image as it would be read after a (3, 3) rotation from its world to a new one."""
    old, change = image.image, affine_from(rotation)
    volume = Volume(old.volume.data, change @ old.volume.affine).canonical()
    geometry = replace(old.geometry, affine=change @ old.geometry.affine)
    return LoadedImage(image.path, replace(old, volume=volume, geometry=geometry))
