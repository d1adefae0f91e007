"""Read from the solver's answer the correction that each image is known to need."""

from dataclasses import dataclass, replace

from bids_flipqc.catalogue import Code
from bids_flipqc.checks.participant import ParticipantResults, Solution
from bids_flipqc.evidence import axes
from bids_flipqc.evidence.claims import Basis
from bids_flipqc.evidence.conclusions import Conclusion
from bids_flipqc.findings import Explanation, explain
from bids_flipqc.gate.flags import Flag, FlagIndex
from bids_flipqc.image.writing import Correction


@dataclass(frozen=True)
class Diagnosis:
    """What an image is known to need, with the evidence as a sentence.

    Attributes
    ----------
    correction : Correction
        Empty for an image that is known to be correct.
    settles_laterality : bool
        False if the corrected image may still be mirrored.
    header_at_fault : bool
        True if it is known that the voxels were not reordered, so that the sidecars still hold.
    caveat : Explanation or None
        Set if nothing but an inference says that it is mirrored, as are all images linked to it.
    """

    correction: Correction
    why: Explanation
    basis: Basis
    settles_laterality: bool = True
    header_at_fault: bool = False
    caveat: Explanation | None = None

    @property
    def settles_axes(self) -> bool:
        """Whether its other axes are then right, which naming a mirrored file leaves open."""
        return self.basis is not Basis.REVIEW or self.correction.axis_change is not None


def diagnose(
    participant: ParticipantResults, solution: Solution, flags: FlagIndex
) -> dict[str, Diagnosis]:
    """Find the correction of each image whose axis change is known. Any other may be wrong."""
    diagnoses = {}
    for group in solution.linked:
        # One of two conflicting xforms may be right, and a change to both would spoil it.
        may_reorient = not any(map(flags.xform_conflict, group.opposite))
        for image in group.opposite:
            conclusion, conflict = solution.conclusions[image], flags.xform_conflict(image)
            is_named = any(each.claim.image == image for each in conclusion.supports)
            # Repair first tests the voxels of a dependent image against its parent's.
            record = participant.records[image]
            if record.exempt and not (is_named or conflict or record.has(Code.LABELS_MIRRORED)):
                continue
            if record.labels and record.labels.must_be_remade:
                continue
            if conflict:
                diagnosis = _choose_xform(conclusion, conflict)
            else:
                diagnosis = (may_reorient and _change_axes(conclusion)) or _mirror(conclusion)
            if diagnosis:
                diagnoses[image] = diagnosis
        if not group.has_flip:
            for image in diagnoses.keys() & group.opposite.keys():
                caveat = _caveat(solution.conclusions[image])
                diagnoses[image] = replace(diagnoses[image], caveat=caveat)
    return diagnoses


def _caveat(conclusion: Conclusion) -> Explanation | None:
    """Return the caveat of the claims that exchange an image's left and right, if all have one."""
    caveats = [
        each.claim.caveat
        for each in conclusion.supports
        if each.holds and (each.mirrored or each.implied <= axes.REFLECTIONS)
    ]
    return caveats[0] if caveats and all(caveats) else None


def _change_axes(conclusion: Conclusion) -> Diagnosis | None:
    """Correct the header, if one change remains and it is more than a flip of the voxels."""
    for support in conclusion.supports:
        claim = support.claim
        if not (support.holds and (claim.in_header or support.implied <= axes.MISORIENTED)):
            continue
        # Only a reviewer or the DICOMs overrule a check that found these axes right.
        is_disputed = claim.basis not in (Basis.REVIEW, Basis.DICOM) and bool(conclusion.conflicts)
        # Only true axes, as a review or the DICOMs give them, show that a turn was no posture.
        gives_axes = claim.in_header or claim.affine is not None
        is_open = is_disputed or (conclusion.needs_answer and not gives_axes)
        if len(conclusion.possible) == len(support.implied) == 1 and not is_open:
            [change] = conclusion.possible
            correction = Correction(axis_change=None if change == axes.IDENTITY else change)
            why = support.why.within("Its true axes are known: {text}.")
            is_sphinx = claim.why.values.get("answer") == "sphinx"
            return Diagnosis(correction, why, claim.basis, header_at_fault=is_sphinx)
    return None


def _may_be_turned(conclusion: Conclusion, basis: Basis) -> bool:
    """Return whether the voxel axis that is nearest to x may run from front to back in the head."""
    upright = {
        each.claim.basis
        for each in conclusion.supports
        if each.holds and not each.claim.accepted and each.implied <= axes.UPRIGHT
    }
    # A laterality score is found for a head at any angle, so it only stands in for a template.
    if upright - {Basis.ANATOMY}:
        return False
    is_seen_turned = any(each.claim.needs_answer for each in conclusion.supports)
    return is_seen_turned or not (upright or basis is Basis.REVIEW)


def _mirror(conclusion: Conclusion) -> Diagnosis | None:
    support = conclusion.laterality
    if support is None or support.claim.accepted or support.claim.in_header:
        return None
    if support.mirrored and _may_be_turned(conclusion, support.claim.basis):
        return None
    template = "It is mirrored: {text}." if support.mirrored else "It is not mirrored: {text}."
    correction = Correction(mirror=bool(support.mirrored))
    return Diagnosis(correction, support.why.within(template), support.claim.basis)


def _choose_xform(conclusion: Conclusion, conflict: Flag) -> Diagnosis | None:
    """Choose between a qform and an sform that conflict. The evidence is about the sform."""
    of_sform = _mirror(conclusion)
    is_mirrored = of_sform is not None and of_sform.correction.mirror
    is_contradicted = any(claim.basis is Basis.REVIEW for claim in conclusion.conflicts)
    if conflict.answer and not (conflict.is_xform_reflection and is_contradicted):
        template = "A review says that its {xform} is right."
        why = explain("named_in_review", template, xform=conflict.answer)
        mirror = is_mirrored and conflict.answer == "sform"
        if of_sform and mirror:
            why = why.extend(" {proof}", proof=of_sform.why.text)
        # A flip check is blind to a rotation, so a choice between two leaves left and right open.
        settles = conflict.is_xform_reflection or (of_sform is not None and mirror == is_mirrored)
        correction = Correction(keep_xform=conflict.answer, mirror=mirror)
        return Diagnosis(correction, why, Basis.REVIEW, settles)

    if of_sform is None:
        return None
    if not conflict.is_xform_reflection and (is_mirrored or not of_sform.settles_axes):
        return None
    if conflict.accepted and not is_mirrored:
        return of_sform
    xform = "qform" if is_mirrored else "sform"
    why = of_sform.why.within("Only its {xform} is right. Read by its sform: {text}", xform=xform)
    return Diagnosis(Correction(keep_xform=xform), why, of_sform.basis)
