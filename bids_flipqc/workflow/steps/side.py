"""A T1w's own side: its record, findings and pictures."""

from bids_flipqc.catalogue import Code
from bids_flipqc.findings import Finding, found
from bids_flipqc.flip import forms
from bids_flipqc.image.head import MisorientedError, NoTissueError
from bids_flipqc.report import keys, side_pictures
from bids_flipqc.side.check import Sided, check_side, undecided
from bids_flipqc.workflow.references import Still, oriented
from bids_flipqc.workflow.steps.part import Part


def side_of(still: Still) -> tuple[Sided, tuple[Finding, ...]]:
    if isinstance(still.fitted, NoTissueError):
        sided = undecided(still.fitted)
        turned = isinstance(still.fitted, MisorientedError)
        return sided, (mislabelled(f"{sided.result.reason}"),) if turned else ()
    sided = check_side(still.fitted, oriented(still.prepared).moving.volume)
    if sided.result.side != "MIRRORED":
        return sided, ()
    read_by = ", read by its sform," * forms.conflict(still.image.geometry.findings)
    message = (
        f"Its asymmetries{read_by} are the mirror image of a typical brain's (score "
        f"{sided.result.score:+.2f}, where +1 is typical). Images that agree with it are "
        "mirrored too."
    )
    return sided, (found(Code.ANATOMICAL_MIRRORED, message),)


def side_part(still: Still) -> Part:
    sided, findings = side_of(still)
    figures: dict[str, object] = {}
    if sided.brain and sided.votes:
        slices = side_pictures.slices(sided.brain, sided.votes)
        figures["side"] = side_pictures.for_page(slices)
        if sided.result.side == "MIRRORED":
            figures[keys.PREFIX + Code.ANATOMICAL_MIRRORED] = side_pictures.key_picture(slices)
    return Part(values={"side": sided.result}, findings=findings, figures=figures)


def mislabelled(reason: str) -> Finding:
    message = f"{reason} Its axes are mislabelled, as are those of images that agree with it."
    return found(Code.AXES_MISORIENTED, message)
