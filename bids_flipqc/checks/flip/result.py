"""The stored result of a flip check, and its description in words."""

from dataclasses import dataclass, field, replace
from enum import StrEnum
from typing import Literal

from bids_flipqc.catalogue import Verdict
from bids_flipqc.display import Displayed
from bids_flipqc.findings import Explanation, Finding, Values, explain
from bids_flipqc.text import file_name

# The verdicts that say whether the two images have the same handedness.
DECIDED_VERDICTS = (Verdict.NO_FLIP, Verdict.DO_FLIP)
WORST_VERDICT_FIRST = (
    Verdict.DO_FLIP,
    Verdict.ERROR,
    Verdict.INCONCLUSIVE,
    Verdict.NOT_CHECKED,
    Verdict.NO_FLIP,
)

# The choices of cost function, which docs/method.md defines.
COSTS = (
    "auto",
    "lpc",
    "lpa",
    "lpc+ZZ",
    "lpa+ZZ",
    "nmi",
    "mi",
    "hel",
    "crU",
    "crA",
    "crM",
    "ls",
    "lp2",
)

# The evidence that a verdict needs, with a signed and with the sign-invariant local Pearson
# correlation (LPC). Whole brains of different subjects stay below these; see docs/accuracy.md.
EVIDENCE_THRESHOLD = 5.0
SIGN_INVARIANT_EVIDENCE_THRESHOLD = 6.0

# A 4 x 4 affine as rows, so that a result can be hashed and stored as JSON.
Matrix = tuple[tuple[float, ...], ...]


class InconclusiveReason(StrEnum):
    """The values of `FlipResult.reason_code` for an ``INCONCLUSIVE`` verdict.

    docs/reason-codes.md gives the condition and the stored values of each.
    """

    # One of the images could not be prepared for registration, being empty or tiny, for example.
    UNREGISTRABLE_IMAGE = "unregistrable_image"
    UNREGISTRABLE_REFERENCE = "unregistrable_reference"

    # The slices of one of the images are out of order, or it holds several heads.
    BROKEN_CONVERSION = "broken_conversion"
    # One of the images has a lesser fault, which can spoil a registration.
    DAMAGED = "damaged"

    # The heads differ in size, as when the voxel sizes of one were inflated.
    SIZE_MISMATCH = "size_mismatch"

    # A header does not define left and right.
    UNORIENTED_IMAGE = "unoriented_image"
    UNORIENTED_REFERENCE = "unoriented_reference"
    AXES_MISORIENTED = "axes_misoriented"

    # The two registrations do not meet the thresholds. The code is the most likely cause.
    LOW_COVERAGE = "low_coverage"
    ONE_HEMISPHERE = "one_hemisphere"
    NOT_MIRROR_IMAGES = "not_mirror_images"
    POOR_IMAGE = "poor_image"
    POOR_REFERENCE = "poor_reference"
    WEAK_EVIDENCE = "weak_evidence"
    UNSUITED_COST = "unsuited_cost"
    REGISTRATION_FAILED = "registration_failed"
    OUTLINE_ONLY = "outline_only"
    SAME_POSITION = "same_position"
    SYMMETRIC_BRAIN = "symmetric_brain"
    # These two, and no other, suggest that the scans are of different subjects.
    NEAR_TIE = "near_tie"
    POSSIBLY_DIFFERENT_SUBJECT = "possibly_different_subject"

    # The requested cost favours one handedness, and the local correlations favour the other.
    COST_DISAGREES = "cost_disagrees"


@dataclass(frozen=True, kw_only=True, repr=False)
class FlipResult(Displayed):
    """Whether an image is mirrored left to right relative to its reference.

    The costs, evidence and transforms are None if no registration was run.

    Attributes
    ----------
    verdict : {"NO_FLIP", "DO_FLIP", "INCONCLUSIVE", "NOT_CHECKED", "ERROR"}
        ``DO_FLIP`` means that one of the two images is mirrored. It does not say which.
    reason : str or None
        Why the verdict is neither ``NO_FLIP`` nor ``DO_FLIP``, as text for people.
    cost_function : str or None
        The cost that was used: one of `COSTS`, with ``"auto"`` resolved.
    cost_original, cost_flipped : float or None
        The final cost with the reference as stored and mirrored. Lower is better. ``lpc`` is
        the local Pearson correlation of Saad et al. (2009); docs/method.md defines the others.
    evidence : float or None
        How consistently the better handedness wins across the brain: ``mean(d) / SD(d) *
        sqrt(n)``, where d is its advantage in ``|atanh r|`` in each of n blocks. The score is
        this package's own. Blocks are not independent, so it is not a t statistic.
    transform_original, transform_flipped : 4 x 4 nested tuples or None
        Affines from the image's world coordinates to those of the reference as stored, both in
        RAS mm. `transform_flipped` includes the reflection, so its determinant is negative.
    findings : tuple of Finding
        Problems with the files and headers.
    reason_code : str or None
        The cause behind `reason`. For ``INCONCLUSIVE`` it is an `InconclusiveReason`.
    values : dict
        The measured values from which `reason` was rendered.
    """

    verdict: Verdict
    reason: str | None = None
    cost_function: str | None = None
    cost_original: float | None = None
    cost_flipped: float | None = None
    evidence: float | None = None
    transform_original: Matrix | None = None
    transform_flipped: Matrix | None = None
    findings: tuple[Finding, ...] = ()
    reason_code: str | None = None
    values: Values = field(default_factory=dict, hash=False)

    _shown = ("verdict", "reason_code", "evidence", "cost_original", "cost_flipped", "findings")

    def explained_by(self, why: Explanation) -> "FlipResult":
        """Return a copy with the text, reason code and values of an explanation."""
        return replace(self, reason=why.text, reason_code=why.reason_code, values=why.values)


def without_verdict(
    verdict: Literal[Verdict.NOT_CHECKED, Verdict.ERROR],
    why: Explanation,
    findings: tuple[Finding, ...] = (),
) -> FlipResult:
    """Return the result for an image on which the flip check was not run, with the reason."""
    return FlipResult(verdict=verdict, findings=findings).explained_by(why)


def shares_axes(result: FlipResult) -> bool:
    """Return whether a verdict shows that two images have the same anterior and superior.

    A registration that ended nearer to a swap or reversal of axes than to none shows only the
    handedness, since either the head or the header may have been turned. For ``DO_FLIP`` both
    registrations count: a head that is turned the opposite way and mirrored looks merely mirrored.
    """
    if result.verdict not in DECIDED_VERDICTS:
        return False
    matrices = [result.transform_original]
    if result.verdict == Verdict.DO_FLIP:
        matrices.append(result.transform_flipped)
    rows = [(axis, matrix[axis][:3]) for matrix in matrices if matrix for axis in (1, 2)]
    return all(row[axis] >= max(map(abs, row)) for axis, row in rows)


def describe_verdict(result: FlipResult, reference: str | None) -> str:
    """Describe a verdict in a sentence, or give the reason why there is none."""
    name = file_name(reference or "its reference")
    if result.verdict == Verdict.NO_FLIP:
        text = f"Left and right agree with {name}."
    elif result.verdict == Verdict.DO_FLIP:
        text = f"Mirrored left to right relative to {name}: one of the two is flipped."
    else:
        return result.reason or ""
    if shares_axes(result):
        return text
    return f"{text} The heads are far rotated, by their posture or by a fault in a header."


def describe_costs(result: FlipResult) -> str:
    """Describe both costs and the evidence. The text is empty if no registration was run."""
    if result.evidence is None:
        return ""
    sign_invariant = result.cost_function == "lp2"
    threshold = SIGN_INVARIANT_EVIDENCE_THRESHOLD if sign_invariant else EVIDENCE_THRESHOLD
    costs = explain(
        "costs",
        "Cost ({cost}, lower is better): {original:.3f} as stored, {flipped:.3f} mirrored. "
        "Evidence {evidence:.1f}, where a verdict needs {threshold:g}.",
        cost=result.cost_function,
        original=result.cost_original,
        flipped=result.cost_flipped,
        evidence=result.evidence,
        threshold=threshold,
    )
    return costs.text
