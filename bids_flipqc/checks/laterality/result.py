"""The stored results of the laterality check, and the mean score of a group."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from enum import StrEnum

import numpy as np
from scipy import special

from bids_flipqc.display import Displayed
from bids_flipqc.findings import Explanation, Finding, Values, explain


class Side(StrEnum):
    """The verdict of the laterality check."""

    TYPICAL = "TYPICAL"
    MIRRORED = "MIRRORED"
    UNDECIDED = "UNDECIDED"


class UndecidedReason(StrEnum):
    """Why a T1w is UNDECIDED. One that cannot be registered has the code of that failure."""

    # These have no score. The image is probably of another contrast or species.
    POOR_SIMILARITY = "poor_similarity"
    # Too little of both hemispheres is in the field of view.
    LOW_COVERAGE = "low_coverage"
    NOT_ADULT_SIZE = "not_adult_size"
    NOT_HUMAN_SHAPE = "not_human_shape"
    # The brain is far more asymmetric than a healthy one.
    ABNORMAL_ASYMMETRY = "abnormal_asymmetry"

    # The score is near 0.
    WEAK_ASYMMETRY = "weak_asymmetry"

    # The score is only advice, as the head looks like a child's, or is declared not an adult's.
    THIN_SKULL = "thin_skull"
    IMMATURE_BRAIN = "immature_brain"
    AGE_NOT_VALIDATED = "age_not_validated"
    AGE_UNREADABLE = "age_unreadable"
    SPECIES_NOT_VALIDATED = "species_not_validated"


# A score nearer to 0 than this is UNDECIDED. Healthy adults score 1 with an SD of 0.25, and no
# scan that was tested had the wrong sign by this much.
DECIDED_SCORE = 0.33
# The fewest subjects for which a confidence interval is computed.
_MIN_SUBJECTS = 3


@dataclass(frozen=True, kw_only=True, repr=False)
class LateralityResult(Displayed):
    """Whether a T1w shows the typical asymmetries of the adult brain, or their mirror image.

    Attributes
    ----------
    side : {"TYPICAL", "MIRRORED", "UNDECIDED"}
        The verdict. MIRRORED means that the image is very likely flipped left to right.
    reason : str or None
        Why the verdict is UNDECIDED, in words. None for the other verdicts.
    reason_code : str or None
        A stable name for that reason, such as ``"low_coverage"``.
    values : dict
        The measured values behind that reason.
    score : float or None
        The output of the bundled model's linear discriminant, which has no unit. It is 1 for the
        average healthy adult and -1 for their mirror image. None if the image could not be scored.
    findings : tuple of Finding
        Problems with the file, its header and its orientation.
    """

    side: Side
    reason: str | None = None
    reason_code: str | None = None
    values: Values = field(default_factory=dict, hash=False)
    score: float | None = None
    findings: tuple[Finding, ...] = ()

    _shown = ("side", "reason_code", "score", "findings")

    @classmethod
    def undecided(cls, why: Explanation, score: float | None = None) -> "LateralityResult":
        """Make an UNDECIDED result. The text of `why` is a whole sentence."""
        return cls(
            side=Side.UNDECIDED,
            reason=why.text,
            reason_code=why.reason_code,
            values=why.values,
            score=score,
        )


@dataclass(frozen=True, kw_only=True)
class TemplateScore:
    """The laterality score of a T1w against the file `template`, given with ``--template``.

    `score` is the correlation between the left-minus-right differences of the scan and of the
    template. Mirroring the scan negates it. If it is None, `reason` says why.
    """

    template: str
    score: float | None
    reason: str | None = None
    reason_code: str | None = None
    values: Values = field(default_factory=dict, hash=False)

    @classmethod
    def unscored(cls, template: str, why: Explanation) -> "TemplateScore":
        """Make the result for a T1w that could not be scored. The text of `why` is a sentence."""
        return cls(
            template=template,
            score=None,
            reason=why.text,
            reason_code=why.reason_code,
            values=why.values,
        )


def explain_low_coverage(coverage: float, min_coverage: float) -> Explanation:
    """Return a clause, to follow "The image", that too little of both hemispheres is in view.

    The coverage is the fraction of the template's brain that is in view with its homologue.
    """
    return explain(
        UndecidedReason.LOW_COVERAGE,
        "has too little of both hemispheres in view ({coverage:.0%} of the brain; "
        "{min_coverage:.0%} is needed)",
        coverage=coverage,
        min_coverage=min_coverage,
    )


@dataclass(frozen=True)
class GroupMean:
    """The mean of some subjects' mean laterality scores.

    `low` and `high` are its 95% confidence interval, from Student's t, or None for under three.
    """

    people: int
    mean: float
    low: float | None = None
    high: float | None = None

    @property
    def mirrored(self) -> bool:
        """Whether the whole confidence interval is below 0."""
        return self.high is not None and self.high < 0

    @property
    def agrees(self) -> bool:
        """Whether the whole confidence interval is above 0, as it is for typical brains."""
        return self.low is not None and self.low > 0


def pool_scores(scores: Iterable[tuple[str, float]], min_sd: float) -> GroupMean:
    """Average one or more (subject, score) pairs, counting each subject once.

    `min_sd` is a floor on the SD between subjects, so that a few scores that happen to be close do
    not give too narrow an interval.
    """
    by_subject: dict[str, list[float]] = defaultdict(list)
    for subject, score in scores:
        by_subject[subject].append(score)
    subject_means = np.array([np.mean(each) for each in by_subject.values()])
    n_subjects, mean = len(subject_means), float(subject_means.mean())
    if n_subjects < _MIN_SUBJECTS:
        return GroupMean(n_subjects, mean)
    sd = max(subject_means.std(ddof=1), min_sd)
    # stdtrit is the quantile function of Student's t, without the slow import of scipy.stats.
    margin = float(special.stdtrit(n_subjects - 1, 0.975) * sd / np.sqrt(n_subjects))
    return GroupMean(n_subjects, mean, mean - margin, mean + margin)
