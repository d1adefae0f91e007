"""What the comparisons with DICOMs show, beside the other checks' results.

A patient position that was entered wrongly rotates the DICOMs' axes, but never reflects them. So
the DICOMs always decide an image's handedness, and its other axes unless a template contradicts.
"""

from collections.abc import Iterator

from bids_flipqc.catalogue import Code
from bids_flipqc.checks.dicom.result import QFORM_DIFFERS, DicomResult, DicomVerdict
from bids_flipqc.checks.flip.step import FLIP
from bids_flipqc.checks.gradients.result import GradientVerdict
from bids_flipqc.checks.orientation.step import ORIENTATION
from bids_flipqc.checks.participant import ParticipantResults
from bids_flipqc.checks.record import Record
from bids_flipqc.evidence import axes
from bids_flipqc.evidence.axes import AxisChange, AxisChanges
from bids_flipqc.evidence.claims import Basis, Claim
from bids_flipqc.evidence.solver import solve
from bids_flipqc.findings import Finding, ImageFinding, explain, make_finding

_AT_MOST_ROTATED = explain("dicom_handedness", "DICOMs show that it is at most rotated")


def dicom_claims(participant: ParticipantResults) -> Iterator[Claim]:
    """Say what the DICOMs show of each image's axis change."""
    results = {i: r.dicom for i, r in participant.records.items() if r.dicom and r.dicom.true_axes}
    if not results:
        return
    by_template = [
        each for each in ORIENTATION.evidence(participant) if each.basis is Basis.TEMPLATE
    ]
    conclusions = solve(participant.records, by_template, FLIP.evidence(participant))
    for image, result in results.items():
        if result.stored_axes:
            yield from _claims_of(image, result, conclusions[image].possible or axes.ANY)
        else:
            why = explain("dicom_axes", "DICOMs give its axes as {axes}", axes=result.true_axes)
            code = Code.ORIENTATION_MISSING
            yield Claim(image, axes.ANY, Basis.DICOM, why, code, affine=result.affine)


def _change_of(result: DicomResult) -> AxisChange:
    """Return the axis change of the affine that the checks use, whatever a second xform says."""
    if result.verdict != DicomVerdict.MISMATCH or result.reason_code == QFORM_DIFFERS:
        return axes.IDENTITY
    return axes.axis_change_between(str(result.stored_axes), str(result.true_axes))


def _claims_of(image: str, result: DicomResult, by_template: AxisChanges) -> Iterator[Claim]:
    change = _change_of(result)
    if change == axes.IDENTITY:
        code, why = None, explain("dicom_match", "axes are those of its DICOMs")
    else:
        code = Code.DICOM_MIRRORED if change == axes.MIRROR else Code.DICOM_MISORIENTED
        why = explain(
            "dicom_mismatch",
            "DICOMs give its axes as {true_axes}, and its header as {stored_axes}",
            true_axes=result.true_axes,
            stored_axes=result.stored_axes,
        )
    if code and change in axes.ROTATIONS and {change, axes.IDENTITY} <= by_template:
        # The rotation may have corrected the patient position, as that of an animal in the sphinx
        # position. Accepting or answering its flag leaves the first claim.
        yield Claim(image, axes.ROTATIONS, Basis.DICOM, _AT_MOST_ROTATED)
        yield Claim(image, frozenset({change}), Basis.DICOM, why, code, needs_answer=True)
    elif change in by_template:
        yield Claim(image, frozenset({change}), Basis.DICOM, why, code, affine=result.affine)
    elif change in axes.ROTATIONS:
        why = _AT_MOST_ROTATED
        yield Claim(image, axes.ROTATIONS, Basis.DICOM, why)
        # Accepting the template's flag takes this claim back, and leaves the one above.
        code = None if by_template <= axes.UPRIGHT else Code.AXES_MISORIENTED
        why = why.extend(", and the template shows how")
        yield Claim(image, by_template & axes.ROTATIONS, Basis.DICOM, why, code)
    # A reflection that the template contradicts may be the DICOMs' own fault. It stays an error,
    # but decides nothing.


def revise_with_dicoms(
    participant: ParticipantResults, findings: list[ImageFinding]
) -> list[ImageFinding]:
    """Add the comparisons' findings, and withdraw those that the DICOMs overrule."""
    records = [record for record in participant.stored if record.dicom]
    if not records:
        return findings
    withdrawn: set[tuple[str | None, str]] = set()
    added = []
    for record in records:
        assert record.dicom is not None
        own = (_revised(each, record, participant) for each in record.dicom.findings)
        added += [ImageFinding(record.image, each) for each in own if each]
        if record.dicom.gradients:
            withdrawn.add((record.image, Code.GRADIENTS_UNCHECKED))

    for image, conclusion in participant.measured.conclusions.items():
        decisive = conclusion.laterality
        if decisive is None or decisive.claim.basis is not Basis.DICOM:
            continue
        for each in conclusion.supports:
            claim = each.claim
            is_own_anatomy = claim.basis is Basis.ANATOMY and claim.image == image
            if is_own_anatomy and claim.decisive and each.mirrored == (not decisive.mirrored):
                why = decisive.why.within(
                    "Its {anatomy}, but it is {outcome}: {text}.",
                    anatomy=claim.why.text,
                    outcome="mirrored" if decisive.mirrored else "not mirrored",
                )
                added.append(ImageFinding(image, make_finding(Code.DICOM_CONFLICT, why)))
                withdrawn.add((image, Code.ANATOMICAL_MIRRORED))
    return [each for each in findings if (each.image, each.finding.code) not in withdrawn] + added


def _revised(finding: Finding, record: Record, participant: ParticipantResults) -> Finding | None:
    if finding.reason_code == QFORM_DIFFERS:
        # The audit of the header reports it, and a review of that flag can answer it.
        return None
    conclusion = participant.measured.conclusions.get(record.image)
    is_rotation = record.dicom is not None and _change_of(record.dicom) in axes.ROTATIONS
    if finding.code == Code.DICOM_MISORIENTED and is_rotation and conclusion:
        if conclusion.needs_answer:
            why = finding.explanation.extend(
                " If that rotation is intended, as for the sphinx position, choose 'release as it "
                "is' in a review. "
                "Otherwise give the true axes as the answer in a review."
            )
            return make_finding(Code.DICOM_MISORIENTED, why, "error")
        if conclusion.possible == axes.CORRECT:
            why = finding.explanation.extend(
                " That is a rotation, and it matches the template as it is. The patient position "
                "may have been entered wrongly at the scanner, and corrected since."
            )
            return make_finding(Code.DICOM_MISORIENTED, why, "warning")
    # The fibres show what the table should be, and the DICOMs only what the scanner recorded.
    fibres = record.gradients.verdict if record.gradients else None
    if finding.code in (Code.BVEC_FLIPPED, Code.BVEC_INVALID) and fibres:
        if fibres == GradientVerdict.MISMATCH:
            return None
        if fibres == GradientVerdict.MATCH:
            why = finding.explanation.extend(" Yet it fits the fibres as it is.")
            return make_finding(Code.DICOM_CONFLICT, why)
    return finding
