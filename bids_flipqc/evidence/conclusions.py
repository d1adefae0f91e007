"""The solver's answers, from which properties, suspects and corrections are read."""

from dataclasses import dataclass, replace

from bids_flipqc.evidence import axes
from bids_flipqc.evidence.axes import AxisChanges
from bids_flipqc.evidence.claims import Claim
from bids_flipqc.findings import Explanation


@dataclass(frozen=True, slots=True)
class Support:
    """One claim as it bears on one image, which is the claim's own or is related to it.

    Attributes
    ----------
    implied : AxisChanges
        What this claim alone leaves possible for the image.
    holds : bool
        False if the claim is not decisive, or was set aside in a conflict.
    """

    image: str
    claim: Claim
    implied: AxisChanges
    holds: bool

    @property
    def mirrored(self) -> bool | None:
        """Whether it makes the image mirrored, if its other axes are right. None if silent."""
        return _is_mirrored(self.implied)

    @property
    def why(self) -> Explanation:
        """The chain from a decisive claim to the image, as a clause."""
        claim = self.claim
        if claim.image == self.image:
            return claim.why.within("its {text}", witness=claim.image)
        agrees = self.mirrored == _is_mirrored(claim.possible)
        verb = "is linked to" if self.mirrored is None else "agrees with"
        template = f"it {verb if agrees else 'disagrees with'} {{witness:name}}, whose {{text}}"
        why = claim.why.within(template, witness=claim.image)
        return replace(why, reason_code=claim.linked_reason_code or why.reason_code)


def _is_mirrored(possible: AxisChanges) -> bool | None:
    upright = possible & axes.UPRIGHT
    return upright == axes.MIRRORED if len(upright) == 1 else None


@dataclass(frozen=True, slots=True)
class Conclusion:
    """What is known of one image's axis change.

    Attributes
    ----------
    possible : AxisChanges
        What the claims that hold leave. Empty if the relations contradict each other.
    supports : tuple of Support
        Every claim on the image or a related one, by precedence, and the image's own first.
    """

    possible: AxisChanges = axes.ANY
    supports: tuple[Support, ...] = ()

    @property
    def conflicts(self) -> list[Claim]:
        """The decisive claims that were set aside."""
        return [each.claim for each in self.supports if each.claim.decisive and not each.holds]

    @property
    def needs_answer(self) -> bool:
        """Whether a claim that it is misoriented may have seen only how the head lay."""
        against = (each for each in self.supports if each.implied <= axes.MISORIENTED)
        return any(each.holds and each.claim.needs_answer for each in against)

    @property
    def laterality(self) -> Support | None:
        """The evidence that decides whether its left is left, unless its other axes are wrong."""
        mirrored = _is_mirrored(self.possible)
        if mirrored is None:
            return None
        deciding = [each for each in self.supports if each.holds and each.mirrored == mirrored]
        # Where a reviewer has overruled a check, only a claim on the image itself can condemn it.
        if mirrored and any(each.claim.accepted for each in deciding):
            deciding = [each for each in deciding if each.claim.image == each.image]
        return next(iter(deciding), None)


@dataclass(frozen=True, slots=True)
class LinkedImages:
    """Images whose handedness is known relative to each other.

    Attributes
    ----------
    opposite : dict of str to bool
        Whether each is mirrored relative to the first. This does not say which are correct.
    consistent : bool
        False if the relations contradict each other, which takes a cycle.
    """

    opposite: dict[str, bool]
    consistent: bool = True

    @property
    def has_flip(self) -> bool:
        """Whether any two of the images disagree on left and right."""
        return not self.consistent or any(self.opposite.values())

    @property
    def by_handedness(self) -> tuple[list[str], list[str]]:
        """The images that agree with the first, and the others."""
        first = next(iter(self.opposite))
        return self.agreeing_with(first), self.mirrored_relative_to(first)

    def agreeing_with(self, image: str) -> list[str]:
        """Return the images with the handedness of `image`, itself included."""
        return [other for other in self.opposite if self.opposite[other] == self.opposite[image]]

    def mirrored_relative_to(self, image: str) -> list[str]:
        """Return the images with the other handedness."""
        return [other for other in self.opposite if self.opposite[other] != self.opposite[image]]


@dataclass(frozen=True, slots=True)
class Suspect:
    """An image that is taken to be mirrored, and why, as a clause. A majority is not decisive."""

    image: str
    why: Explanation
    decisive: bool = True
