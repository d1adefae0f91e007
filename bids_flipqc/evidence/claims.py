"""What checks and reviews say about axis changes: claims on one image, relations between two.

Both are derived from the stored measurements whenever those are read, and are never stored. So they
rest on the checksums of those results' inputs, and end when an input changes.
"""

from dataclasses import dataclass
from enum import StrEnum

from bids_flipqc.evidence.axes import UPRIGHT, AxisChanges
from bids_flipqc.findings import Explanation


class Basis(StrEnum):
    """The kind of source on which a claim or a relation rests."""

    DICOM = "dicom"
    REVIEW = "review"
    ANATOMY = "anatomy"
    TEMPLATE = "template"
    REGISTRATION = "registration"
    ACQUISITION = "acquisition"
    BOUNDARIES = "boundaries"
    # A registration of a derivative to its parent, which unlike any other links no images.
    DERIVATION = "derivation"

    @property
    def precedence(self) -> int:
        """Where claims conflict, those with the lower number hold."""
        if self is Basis.DICOM:
            return 0
        return 1 if self in (Basis.REVIEW, Basis.ANATOMY) else 2


@dataclass(frozen=True, slots=True)
class Claim:
    """The axis changes that one source leaves possible for one image.

    Attributes
    ----------
    why : Explanation
        Words that follow "its" or "whose", such as "anatomy shows typical asymmetry". For evidence
        that is not decisive, a sentence.
    code : str or None
        For a claim that the image is wrong, the code of the finding that reports it. A review of
        that flag replaces the claim.
    decisive : bool
        False for evidence that may ask for a review, but confirms and repairs nothing.
    accepted : bool
        Whether a reviewer accepted the image as it is, against a check. That clears the image, but
        is no evidence that another image is wrong, and no reason to change a file.
    needs_answer : bool
        Whether the change may be a posture and no fault, so that only a reviewer can order it.
    in_header : bool
        Whether even a mere left-right flip is to be corrected in the header, not in the voxels.
    linked_reason_code : str or None
        The reason code for the images that are linked to this one, if it differs.
    affine : tuple or None
        The true matrix (4, 4) from the image's voxels to RAS+ mm, if the source gives it.
    caveat : Explanation or None
        How often such a claim may be wrong, for a repair that rests on it alone.
    """

    image: str
    possible: AxisChanges
    basis: Basis
    why: Explanation
    code: str | None = None
    decisive: bool = True
    accepted: bool = False
    needs_answer: bool = False
    in_header: bool = False
    linked_reason_code: str | None = None
    affine: tuple[tuple[float, ...], ...] | None = None
    caveat: Explanation | None = None


@dataclass(frozen=True, slots=True)
class Relation:
    """How the axis changes of two images differ.

    Attributes
    ----------
    differences : AxisChanges
        The changes that may take the world of `image` to that of `other`.
    code : str or None
        The code of the flag on `image` that reports a difference. Once that is accepted, the
        relation says nothing of left and right.
    """

    image: str
    other: str
    differences: AxisChanges
    basis: Basis
    code: str | None = None

    @property
    def needs_true_x(self) -> bool:
        """Whether it holds only if the headers' x is the heads' left-right axis.

        Releases up to 0.3.0 mirrored along x, so with swapped axes their results may have missed a
        true left-right flip. One between heads that are turned far apart is not of that kind.
        """
        return self.basis is Basis.REGISTRATION and self.differences <= UPRIGHT
