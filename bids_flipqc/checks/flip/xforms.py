"""Use a flip verdict to tell which of a header's conflicting qform and sform is right.

Registration always uses the sform. So when the qform is the sform's mirror image, ``NO_FLIP``
means that the sform fits the other image, and ``DO_FLIP`` means that the qform does.
"""

from collections.abc import Iterable

from bids_flipqc.catalogue import Code, Verdict
from bids_flipqc.checks.flip.result import DECIDED_VERDICTS
from bids_flipqc.findings import Finding
from bids_flipqc.image.header import XformConflict


def disagree_on_left_right(findings: Iterable[Finding]) -> bool:
    """Return whether an image's findings hold either kind of `XformConflict`."""
    return any(finding.code == Code.QFORM_SFORM_HANDEDNESS for finding in findings)


def are_mirror_images(finding: Finding) -> bool:
    """Return whether a finding says that the qform and sform differ by a reflection.

    A flip verdict cannot choose between two that differ by a rotation, as both get the same one.
    """
    return (
        finding.code == Code.QFORM_SFORM_HANDEDNESS
        and finding.reason_code == XformConflict.OPPOSITE_HANDEDNESS
    )


def annotate_image_finding(
    finding: Finding, mirrored: bool, reference_findings: Iterable[Finding]
) -> Finding:
    """Add to a checked image's finding which of its mirrored qform and sform fits the reference.

    It gains the value ``fitting_xform``, or ``reference_also_conflicts`` if the reference has the
    same fault. `mirrored` says whether the image registers better to the mirrored reference.
    """
    if not are_mirror_images(finding):
        return finding
    if disagree_on_left_right(reference_findings):
        why = finding.explanation.extend(
            " The reference has the same fault, so it is unknown which of the two is right.",
            reference_also_conflicts=True,
        )
        return finding.explained_by(why)
    return _with_fitting_xform(finding, mirrored, "the reference")


def annotate_reference_finding(
    finding: Finding, checked_images: Iterable[tuple[str, Iterable[Finding]]]
) -> Finding:
    """Add to a reference's finding which of its qform and sform fits the images checked against it.

    `checked_images` gives each one's verdict and findings. The finding gains ``fitting_xform`` if
    the decided verdicts agree, leaving out the images whose own qform and sform conflict.
    """
    if not are_mirror_images(finding):
        return finding
    verdicts = {
        verdict
        for verdict, findings in checked_images
        if verdict in DECIDED_VERDICTS and not disagree_on_left_right(findings)
    }
    if len(verdicts) != 1:
        return finding
    return _with_fitting_xform(
        finding, Verdict.DO_FLIP in verdicts, "the images checked against it"
    )


def _with_fitting_xform(finding: Finding, mirrored: bool, compared_with: str) -> Finding:
    """Return the finding with a sentence and a value that name the xform that fits."""
    fitting, other = ("qform", "sform") if mirrored else ("sform", "qform")
    why = finding.explanation.extend(
        " The {fitting_xform} fits " + f"{compared_with}; the {other} does not.",
        fitting_xform=fitting,
    )
    return finding.explained_by(why)
