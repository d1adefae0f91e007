"""Use a flip verdict to tell which of a header's conflicting qform and sform is right.

Registration always uses the sform. So when the qform is the sform's mirror image, ``NO_FLIP``
means that the sform fits the other image, and ``DO_FLIP`` means that the qform does.
"""

from collections.abc import Iterable

from bids_flipqc.catalogue import Code
from bids_flipqc.checks.flip.result import DECIDED_VERDICTS, Verdict
from bids_flipqc.findings import Finding
from bids_flipqc.image.header import XformConflict


def disagree_on_left_right(findings: Iterable[Finding]) -> bool:
    """Return whether an image's qform and sform disagree on which side is left.

    Parameters
    ----------
    findings : iterable of Finding
        The image's findings.

    Returns
    -------
    bool
        True for both reason codes of ``qform_sform_handedness``: ``opposite_handedness`` and
        ``left_right_opposed``. `are_mirror_images` tells them apart.
    """
    return any(finding.code == Code.QFORM_SFORM_HANDEDNESS for finding in findings)


def are_mirror_images(finding: Finding) -> bool:
    """Return whether the qform and sform differ by a reflection, not by a 180° rotation.

    A flip verdict can choose between them only in the first case. A rotation (the reason code
    ``left_right_opposed``) keeps the handedness, so both would get the same verdict.

    Parameters
    ----------
    finding : Finding
        Any finding. One that is not about the qform and sform gives False.

    Returns
    -------
    bool
    """
    return (
        finding.code == Code.QFORM_SFORM_HANDEDNESS
        and finding.reason_code == XformConflict.OPPOSITE_HANDEDNESS
    )


def annotate_image_finding(
    finding: Finding, mirrored: bool, reference_findings: Iterable[Finding]
) -> Finding:
    """Add to a checked image's finding which of its qform and sform fits the reference.

    Parameters
    ----------
    finding : Finding
        A finding of the image. It is returned unchanged unless `are_mirror_images` holds.
    mirrored : bool
        Whether the image registers better to the mirrored reference.
    reference_findings : iterable of Finding
        The findings of the reference's header.

    Returns
    -------
    Finding
        With the value ``fitting_xform``, which is ``"qform"`` or ``"sform"``. If the reference's
        own qform and sform conflict, it gains ``reference_also_conflicts`` instead.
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

    Parameters
    ----------
    finding : Finding
        A finding of the reference. It is returned unchanged unless `are_mirror_images` holds.
    checked_images : iterable of (str, iterable of Finding)
        The verdict and the findings of each image that was checked against the reference.
        Images whose own qform and sform conflict are ignored.

    Returns
    -------
    Finding
        With the value ``fitting_xform``, which is ``"qform"`` or ``"sform"``, if there is a
        conclusive verdict and all such verdicts agree.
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
