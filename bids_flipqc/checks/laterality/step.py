"""The laterality checks in the pipeline: one T1w's findings, and the dataset's table."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from functools import lru_cache
from typing import ClassVar

from bids_flipqc.bids import names
from bids_flipqc.bids.demographics import NOT_DECLARED, Demographics
from bids_flipqc.bids.index import BIDSImage
from bids_flipqc.bids.templates import TemplateFiles
from bids_flipqc.catalogue import Code
from bids_flipqc.checks.base import (
    KEY_FIGURE_PREFIX,
    Check,
    Comparison,
    DatasetResults,
    GroupReport,
    GroupResults,
    ImageContext,
    StepResult,
)
from bids_flipqc.checks.corrected import CorrectedDataset
from bids_flipqc.checks.flip import xforms
from bids_flipqc.checks.images import LoadedImage
from bids_flipqc.checks.laterality.compute import (
    LateralityOutcome,
    compute_laterality,
    undecided_outcome,
)
from bids_flipqc.checks.laterality.figures import (
    contribution_slices,
    laterality_figures,
    laterality_key_figure,
)
from bids_flipqc.checks.laterality.pooled import (
    PooledScores,
    child_score,
    pooled_laterality,
    validated_score,
)
from bids_flipqc.checks.laterality.population import restrict_to_validated, why_population_changed
from bids_flipqc.checks.laterality.result import (
    DECIDED_SCORE,
    LateralityResult,
    Side,
    TemplateScore,
)
from bids_flipqc.checks.laterality.template_score import AsymmetricTemplate
from bids_flipqc.checks.participant import ParticipantResults
from bids_flipqc.checks.record import Record
from bids_flipqc.evidence import axes
from bids_flipqc.evidence.claims import Basis, Claim
from bids_flipqc.findings import (
    Explanation,
    Finding,
    ImageFinding,
    InputError,
    cause_of,
    explain,
    make_finding,
)
from bids_flipqc.image.masks import RegistrationError
from bids_flipqc.image.reading import open_scan
from bids_flipqc.image.reference_volume import reference_volume
from bids_flipqc.image.writing import Correction
from bids_flipqc.registration.template import FailedRegistration
from bids_flipqc.tables import IMAGE_COLUMNS, Column, format_table

_COLUMNS = IMAGE_COLUMNS | {
    "score": Column(
        "The score against `--template`, if one is in use and fits. Positive agrees with it."
    ),
    "side": Column(
        "The verdict of the bundled model. It is `n/a` for a result of release 0.1.0.",
        levels={
            Side.TYPICAL: "its asymmetries are those of a typical brain",
            Side.MIRRORED: "they are the mirror image of those",
            Side.UNDECIDED: "the model cannot tell, or does not apply",
        },
    ),
    "side_score": Column(
        "The score of the bundled model: 1 for the average adult, and -1 for their mirror image. "
        "It is `n/a` for a head unlike the model's."
    ),
    "reason": Column("Why the verdict is `UNDECIDED`."),
}

# The model was wrong for none of this many adults in cross-validation; see docs/laterality.md.
_N_VALIDATED = 80
# The exact one-sided binomial bound (Clopper and Pearson, 1934) for no error among them.
ERROR_RATE = explain(
    "anatomy_alone",
    "Anatomy is an inference: the model was wrong for none of {n_people} adults, so it may be "
    "wrong for up to {max_error_percent:.1f}% of people (95% confidence). A few brains are truly "
    "reversed.",
    n_people=_N_VALIDATED,
    max_error_percent=100 * (1 - 0.05 ** (1 / _N_VALIDATED)),
)


@dataclass(frozen=True)
class LateralitySummary:
    """What the group page says of a dataset's laterality.

    `by_scanner` counts the T1w images with each verdict, with the totals under None. `n_unscored`
    counts those that could not be scored against ``--template``.
    """

    pooled: PooledScores
    skipped: list[Finding]
    by_scanner: dict[str | None, dict[str, int]]
    templates: list[str]
    n_unscored: int


class LateralityCheck(Check[LateralityResult]):
    """Whether an adult's T1w is mirrored, judged by its own asymmetries and the bundled model."""

    name = "side"
    result_type = LateralityResult
    image_template = "laterality/section.html"
    group_template = "laterality/group_section.html"
    title = "Laterality"
    tables: ClassVar = {names.GROUP_LATERALITY: _COLUMNS}
    methods = (
        "The laterality of each T1-weighted image was judged from its anatomical asymmetries, by a "
        "model of healthy adults from the IXI dataset."
    )
    page_position = 20
    decided_score = DECIDED_SCORE

    def applies_to(self, image: BIDSImage) -> bool:
        return image.suffix == "T1w"

    def run(self, context: ImageContext) -> StepResult[LateralityResult]:
        outcome, findings = check_loaded_laterality(context.loaded, context.demographics)
        figures: dict[str, object] = {}
        if outcome.brain and outcome.contributions:
            slices = contribution_slices(outcome.brain, outcome.contributions)
            figures["side"] = laterality_figures(slices)
            if outcome.result.side == Side.MIRRORED:
                key_name = KEY_FIGURE_PREFIX + Code.ANATOMICAL_MIRRORED
                figures[key_name] = laterality_key_figure(slices)
        return StepResult(outcome.result, findings, figures=figures)

    def why_stale(
        self, record: Record, who: Demographics, template_setting: Mapping[str, object]
    ) -> Explanation | None:
        if record.laterality or record.orientation:
            return why_population_changed(record.options, who, record.kind)
        return None

    def evidence(self, participant: ParticipantResults) -> Iterator[Claim]:
        for image, record in participant.records.items():
            if damage := cause_of(Code.ANATOMICAL_MIRRORED, record.findings):
                if (result := record.laterality) and result.side == Side.MIRRORED:
                    template = "Its anatomy looks mirrored, but {code} may be the cause."
                    doubt = explain("damaged_anatomy", template, code=damage.code)
                    yield Claim(image, axes.MIRRORED, Basis.ANATOMY, doubt, decisive=False)
            elif (result := record.laterality) and result.side != Side.UNDECIDED:
                is_mirrored = result.side == Side.MIRRORED
                yield Claim(
                    image,
                    axes.MIRRORED if is_mirrored else axes.CORRECT,
                    Basis.ANATOMY,
                    describe_asymmetry(result, "own_laterality").within("anatomy {text}"),
                    code=Code.ANATOMICAL_MIRRORED if is_mirrored else None,
                    linked_reason_code="linked_laterality",
                    caveat=ERROR_RATE,
                )
            elif why := _why_doubtful(record):
                yield Claim(image, axes.MIRRORED, Basis.ANATOMY, why, decisive=False)

    def compare_participants(self, dataset: DatasetResults) -> Comparison:
        template_given = dataset.options.template is not None
        pooled = pooled_laterality(dataset.records, dataset.people, template_given)
        return Comparison(pooled.findings, result=pooled)

    def why_repair_fails(
        self, record: Record, correction: Correction, dataset: CorrectedDataset
    ) -> Explanation | None:
        if not (record.laterality and record.laterality.side == Side.MIRRORED):
            return None
        who = dataset.demographics.of(record.participant_id, record.session)
        outcome, _ = check_loaded_laterality(dataset.load(record.image, correction), who)
        if outcome.result.side == Side.TYPICAL:
            return None
        template = "It would have the laterality {laterality} after the repair."
        return explain("laterality_check_failed", template, laterality=outcome.result.side)

    def summarise(self, group: GroupResults) -> GroupReport:
        rows, template_scores = [], []
        counts: dict[str | None, Counter[str]] = defaultdict(Counter)
        for record in group.records:
            result, against_template = self.result_of(record), TEMPLATE_SCORE.result_of(record)
            if not (result or against_template):
                continue
            own = [result.side, result.score, result.reason] if result else [None] * 3
            template_score = against_template.score if against_template else None
            rows.append([record.participant_id, record.image, template_score, *own])
            for scanner in {None, record.scanner}:
                counts[scanner][result.side if result else Side.UNDECIDED] += 1
            if against_template:
                template_scores.append(against_template)

        pooled = group.comparisons[self.name].result
        summary = LateralitySummary(
            pooled=pooled,
            skipped=[f for f in group.dataset_findings if f.code == Code.LATERALITY_SKIPPED],
            by_scanner={
                scanner: {side: counts[scanner][side] for side in Side}
                for scanner in sorted(counts, key=lambda scanner: scanner or "")
            },
            templates=sorted({each.template for each in template_scores if each.score is not None}),
            n_unscored=sum(each.score is None for each in template_scores),
        )
        return GroupReport(
            files={names.GROUP_LATERALITY: [format_table(_COLUMNS, rows)]},
            section=summary,
            summary={
                key: [{"scanner": scanner} | asdict(mean) for scanner, mean in means.items()]
                for key, means in (
                    ("laterality", pooled.means),
                    ("laterality_children", pooled.of_children),
                )
            },
        )


class TemplateScoreCheck(Check[TemplateScore]):
    """A T1w's laterality score against ``--template``. Only a group's mean decides anything."""

    name = "laterality"
    result_type = TemplateScore
    image_template = "laterality/template_section.html"
    page_position = 21

    def applies_to(self, image: BIDSImage) -> bool:
        return image.suffix == "T1w"

    def run(self, context: ImageContext) -> StepResult[TemplateScore]:
        files, t1w = context.options.template, context.loaded
        if files is None:
            return StepResult()
        try:
            score = load_template(files).score(t1w.require_oriented())
        except RegistrationError as error:
            why = error.why.within("The image {text}.")
            return StepResult(TemplateScore.unscored(files.image.name, why))
        return StepResult(TemplateScore(template=files.image.name, score=score))

    def why_stale(
        self, record: Record, who: Demographics, template_setting: Mapping[str, object]
    ) -> Explanation | None:
        if not template_setting or record.kind != "T1w" or record.failure or record.left_out:
            return None
        if record.template_score is None:
            return explain("template_added", "This result was made without the template.")
        if any(record.options.get(key) != value for key, value in template_setting.items()):
            return explain("template_changed", "This result was made with another template.")
        return None

    def revise_findings(
        self, participant: ParticipantResults, findings: list[ImageFinding], _: Sequence[Finding]
    ) -> list[ImageFinding]:
        atypical = []
        for record in participant.stored:
            score = record.template_score.score if record.template_score else None
            if score is not None and score < 0:
                why = explain(
                    "negative_template_score",
                    "This brain's asymmetries are closer to the mirrored template than to the "
                    "template (score {score:.3f}). That is so in some healthy people, so this is "
                    "advice only.",
                    score=score,
                )
                finding = make_finding(Code.LATERALITY_ATYPICAL, why)
                atypical.append(ImageFinding(record.image, finding))
        return findings + atypical


LATERALITY, TEMPLATE_SCORE = LateralityCheck(), TemplateScoreCheck()


def _why_doubtful(record: Record) -> Explanation | None:
    """Object to an adult's negative score, and to a child's that would decide an adult's."""
    adult, child = validated_score(record), child_score(record)
    scale = " (score {score:+.2f}, where +1 is typical and -1 is mirrored)."
    if adult is not None and adult < 0:
        text = (
            "Its laterality is undecided, but nearer to a mirrored brain's than to a typical one's"
        )
        return explain("negative_score", text + scale, score=adult)
    if child is not None and child <= -DECIDED_SCORE:
        text = "The laterality model is validated only on adults, but by it this brain is mirrored"
        return explain("negative_score", text + scale, score=child)
    return None


def describe_asymmetry(result: LateralityResult, reason_code: str) -> Explanation:
    """Describe a decided laterality, as in "shows typical asymmetry (score +1.10)"."""
    kind = "reversed" if result.side == Side.MIRRORED else "typical"
    score = "" if result.score is None else " (score {score:+.2f})"
    template = f"shows {kind} asymmetry{score}"
    return explain(reason_code, template, score=result.score, laterality=result.side)


def check_loaded_laterality(
    t1w: LoadedImage, who: Demographics = NOT_DECLARED
) -> tuple[LateralityOutcome, tuple[Finding, ...]]:
    """Register a T1w to the bundled model, and score its asymmetries.

    For a declared child or animal the result is UNDECIDED, and its score is only advice.
    """
    registration = t1w.model_registration
    if isinstance(registration, FailedRegistration):
        outcome = undecided_outcome(registration.why)
    else:
        outcome = compute_laterality(registration, who)
    outcome = replace(outcome, result=restrict_to_validated(outcome.result, who))
    if outcome.result.side != Side.MIRRORED:
        return outcome, ()
    subject = "Its asymmetries"
    if xforms.disagree_on_left_right(t1w.image.geometry.findings):
        subject = "Its asymmetries, read by its sform,"
    why = explain(
        "reversed_asymmetry",
        subject + " are the mirror image of a typical brain's (score {score:+.2f}, where +1 is "
        "typical). Images that agree with it are mirrored too.",
        score=outcome.result.score,
    )
    return outcome, (make_finding(Code.ANATOMICAL_MIRRORED, why),)


@lru_cache(maxsize=1)
def load_template(files: TemplateFiles) -> AsymmetricTemplate:
    """Read and prepare the template of ``--template``, or raise `InputError`."""
    image, mask = (reference_volume(open_scan(path)) for path in (files.image, files.mask))
    if not (image.geometry.oriented and mask.geometry.oriented):
        raise InputError(
            str(files.image), "the template or its mask does not say which side is left"
        )
    try:
        return AsymmetricTemplate(image.volume, mask.volume)
    except RegistrationError as error:
        raise InputError(str(files.image), error.why.within("the template {text}")) from error
