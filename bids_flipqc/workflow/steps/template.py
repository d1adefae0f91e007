"""A T1w's laterality score against an asymmetric template."""

from functools import lru_cache

from bids_flipqc.dataset.records import Laterality
from bids_flipqc.dataset.templates import TemplateFiles
from bids_flipqc.findings import InputError
from bids_flipqc.flip.laterality import Template
from bids_flipqc.image.head import MisorientedError, NoTissueError
from bids_flipqc.image.reading import open_scan
from bids_flipqc.image.representative import representative
from bids_flipqc.workflow.references import Still, oriented
from bids_flipqc.workflow.steps.part import Part
from bids_flipqc.workflow.steps.side import mislabelled


@lru_cache(maxsize=1)
def load_template(files: TemplateFiles) -> Template:
    """Raises `InputError`."""
    image, mask = (representative(open_scan(path)) for path in (files.image, files.mask))
    try:
        if not (image.geometry.oriented and mask.geometry.oriented):
            raise NoTissueError("or its mask does not say which side is left")
        return Template(image.volume, mask.volume)
    except NoTissueError as error:
        raise InputError(str(files.image), f"the template {error}") from error


def template_part(still: Still, files: TemplateFiles) -> Part:
    score, reason, findings = None, None, []
    try:
        score = load_template(files).score(oriented(still.prepared))
    except NoTissueError as error:
        reason = f"The image {error}."
        if isinstance(error, MisorientedError) and not isinstance(still.fitted, MisorientedError):
            findings.append(mislabelled(reason))
    laterality = Laterality(template=files.image.name, score=score, reason=reason)
    return Part(values={"laterality": laterality}, findings=tuple(findings))
