"""The stored result of the orientation check."""

from dataclasses import dataclass, field
from enum import StrEnum

import numpy as np

from bids_flipqc.checks.laterality.result import LateralityResult, Side
from bids_flipqc.findings import Explanation, Values

# A head that lies on its side and is also bent forward is nearer to a cyclic permutation of the
# axes, at 120 degrees, than to a quarter turn.
_MAX_POSTURE_DEGREES = 110


class OrientationVerdict(StrEnum):
    """Whether the header's anterior and superior are those of the anatomy."""

    CORRECT = "CORRECT"
    MISORIENTED = "MISORIENTED"
    UNKNOWN = "UNKNOWN"


class OrientationReason(StrEnum):
    """The reason codes of an orientation check, except those of a `RegistrationError`."""

    # CORRECT
    MATCHES_TEMPLATE = "matches_template"

    # MISORIENTED. The brain matches only after a rotation, which may be `SPHINX_ROTATION`.
    AXES_MISORIENTED = "axes_misoriented"
    SPHINX_POSITION = "sphinx_position"

    # UNKNOWN. No orientation matches well, or several do.
    NO_CLEAR_MATCH = "no_clear_match"
    # The brain has another size or shape than the template's.
    SIZE_MISMATCH = "size_mismatch"
    LOW_COVERAGE = "low_coverage"
    # The brain lies inside a body, as a fetus's does.
    SURROUNDED_BY_TISSUE = "surrounded_by_tissue"
    # The head lies between two rotations of the axes.
    OBLIQUE_HEAD = "oblique_head"
    # No rotation of the world's axes undoes the fault.
    OBLIQUE_SLICES = "oblique_slices"
    # An animal is declared, and no template of its species is given.
    TEMPLATE_NEEDED = "template_needed"


@dataclass(frozen=True, kw_only=True)
class OrientationResult:
    """Whether an image's header says correctly where anterior and superior are.

    A brain is too nearly symmetric for this check to tell left from right. A mirrored image is
    CORRECT, and reversing y looks the same as a rotation by 180 degrees about z.

    Attributes
    ----------
    template : str or None
        The file name of ``--template`` if the result rests on it. None for the bundled template.
    rotation : tuple of tuple of int, shape (3, 3), or None
        For MISORIENTED, the rotation from the header's world to the true one: a signed permutation
        with a determinant of +1. It corrects the affine by multiplying it from the left.
    true_axis_codes : str or None
        For MISORIENTED, where the file's three voxel axes point after `rotation`, such as
        ``"LPS"``. If the image is also mirrored, L and R in it are to be exchanged.
    laterality : LateralityResult or None
        For a MISORIENTED T1w, its laterality after `rotation`. TYPICAL means that the rotation is
        the whole correction, and MIRRORED that x must be reversed after it.
    """

    verdict: OrientationVerdict
    reason: str
    reason_code: str
    values: Values = field(default_factory=dict, hash=False)
    template: str | None = None
    rotation: tuple[tuple[int, ...], ...] | None = None
    true_axis_codes: str | None = None
    sphinx: bool = False
    laterality: LateralityResult | None = None

    @property
    def may_be_posture(self) -> bool:
        """Whether the head may have lain as it appears, so that `rotation` corrects no fault.

        Any quarter turn may be a posture. But a head seldom lies so except on its side, and a
        mirrored image is faulty in any case, so one swap of axes then explains both.
        """
        if self.rotation is None:
            return False
        is_about_bore = self.rotation[2][2] == 1
        if self.laterality and self.laterality.side == Side.MIRRORED and not is_about_bore:
            return False
        is_quarter_turn = bool(np.trace(self.rotation) == 1)
        return is_quarter_turn or self.values.get("rotation_degrees", 180) <= _MAX_POSTURE_DEGREES

    @classmethod
    def explained(cls, verdict: OrientationVerdict, why: Explanation) -> "OrientationResult":
        """Make a result from a verdict and its explanation, whose text is a whole sentence."""
        return cls(verdict=verdict, reason=why.text, reason_code=why.reason_code, values=why.values)
