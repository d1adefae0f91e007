"""An image's flip check: its record, files and pictures."""

from dataclasses import replace
from pathlib import Path

from bids_flipqc.catalogue import Code
from bids_flipqc.flip.check import Checked
from bids_flipqc.flip.result import FlipResult
from bids_flipqc.report.flip_pictures import flip_pictures
from bids_flipqc.workflow.references import Still
from bids_flipqc.workflow.steps.aligned import write_aligned
from bids_flipqc.workflow.steps.part import Part


def flip_part(
    checked: Checked, still: Still, reference: Still, stem: str, aligned_to: Path | None
) -> Part:
    """With `aligned_to`, the reference is written into that folder as aligned both ways."""
    result, figures, written = checked.result, {}, {}
    if checked.fixed:
        oriented = still.image.geometry.oriented
        figures["flip"] = flip_pictures(checked, reference.underlay, oriented=oriented)
    if aligned_to:
        written = write_aligned(aligned_to, stem, reference.image, still.image, result)
    return Part(
        values={
            "flip": replace(result, findings=()),
            "alignable": checked.fixed is not None or still.is_sound,
        },
        # The check returns the header's findings with what it has learnt about them.
        revises=still.image.geometry.findings,
        findings=result.findings,
        figures=figures,
        outputs=tuple(written.values()),
    )


def unchecked_part(still: Still, alone: str | None) -> Part:
    """For an image without a reference. `alone` says why no other will be checked against it."""
    flip = FlipResult(verdict="NOT_CHECKED", reason=alone) if alone else None
    return Part(values={"flip": flip, "reference": None, "alignable": still.is_sound})


def is_conclusive(checked: Checked) -> bool:
    """Whether a check has a verdict, or has found the fault that denies it one."""
    result = checked.result
    misoriented = any(finding.code == Code.AXES_MISORIENTED for finding in result.findings)
    return result.verdict != "INCONCLUSIVE" or misoriented
