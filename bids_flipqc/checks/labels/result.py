"""The stored result of testing a label image against its parent."""

from dataclasses import dataclass, field

from bids_flipqc.catalogue import Verdict
from bids_flipqc.checks.flip.result import DECIDED_VERDICTS, Matrix
from bids_flipqc.evidence.claims import Basis
from bids_flipqc.findings import Explanation, Finding, Values


@dataclass(frozen=True, kw_only=True)
class LabelResult:
    """Whether the shapes in a label image are mirrored relative to the image that they outline.

    A derivative that was registered to its parent has such a result too, without the fits.

    Attributes
    ----------
    verdict : {"NO_FLIP", "DO_FLIP", "INCONCLUSIVE"}
        It is about the shapes alone. Exchanged hemisphere labels are among the `findings`.
    fit_stored, fit_mirrored : float or None
        How well the boundaries follow the parent's edges, from 0 to 1. See `EdgeFit`.
    evidence : float or None
        By how many standard deviations the better fit exceeds those of randomly shifted copies.
    mirrored_affine : 4 x 4 nested tuples or None
        From the label image's voxels to RAS+ mm, for the mirror image that fits best.
    must_be_remade : bool
        True for a pipeline's output, which no repair changes.
    """

    parent: str | None
    verdict: Verdict
    reason: str
    reason_code: str
    values: Values = field(default_factory=dict, hash=False)
    fit_stored: float | None = None
    fit_mirrored: float | None = None
    evidence: float | None = None
    mirrored_affine: Matrix | None = None
    must_be_remade: bool = False
    findings: tuple[Finding, ...] = ()

    @classmethod
    def explained(cls, parent: str | None, verdict: Verdict, why: Explanation) -> "LabelResult":
        """Make a result that has only a verdict and its grounds."""
        return cls(
            parent=parent,
            verdict=verdict,
            reason=why.text,
            reason_code=why.reason_code,
            values=why.values,
        )

    @property
    def basis(self) -> Basis:
        """What the verdict rests on."""
        return Basis.DERIVATION if self.fit_stored is None else Basis.BOUNDARIES

    @property
    def is_decided(self) -> bool:
        """Whether the verdict is "NO_FLIP" or "DO_FLIP"."""
        return self.verdict in DECIDED_VERDICTS

    @property
    def why(self) -> Explanation:
        """The grounds for the verdict, as a sentence."""
        return Explanation(self.reason_code, self.reason, self.values)
