"""Whether a stored result still holds: the one answer, for resuming and for the gate."""

from pathlib import Path
from typing import Any

from bids_flipqc._version import __version__
from bids_flipqc.catalogue import Code
from bids_flipqc.dataset.checksums import Checksums
from bids_flipqc.dataset.records import REVISION, TRIED, Record
from bids_flipqc.dataset.sidecars import SidecarFinder
from bids_flipqc.dataset.templates import TemplateFiles

# Unlike a fault in the image, these may not happen a second time.
_PASSING = (Code.WORKER_LOST, Code.PROCESSING_FAILED, Code.UNREADABLE, Code.CONTENT_MISSING)
_TEMPLATE = "template"


class Staleness:
    """Compares stored results with a dataset as it is now, and with the template in use."""

    def __init__(self, root: Path, template: TemplateFiles | None) -> None:
        self.files, self.sidecars = Checksums(root), SidecarFinder(root)
        self._template = template

    def template_setting(self) -> dict[str, list[str | None]]:
        """How a T1w's result names the template."""
        if self._template is None:
            return {}
        paths = self._template.image, self._template.mask
        return {_TEMPLATE: [self.files.of(str(path)).sha256 for path in paths]}

    def why_stale(self, record: Record) -> str | None:
        """What has changed under a result. A newer release or other options change nothing."""
        if not record.inputs:
            return None
        for name, then in record.inputs.items():
            if not self.files.unchanged(name, then):
                what = "the file" if name == record.image else name
                return f"Since this result was made, {what} has changed or gone."
        for name in self.sidecars.companions(record.image):
            if name not in record.inputs and (record.revision > 0 or not name.endswith(".bvec")):
                return f"This result was made without {name}, which is there now."
        if self._template and record.kind == "T1w" and not (record.failure or record.left_out):
            if record.laterality is None:
                return "This result was made without the template."
            if record.options.get(_TEMPLATE) != self.template_setting()[_TEMPLATE]:
                return "This result was made with another template."
        return None

    def is_sound(self, record: Record) -> bool:
        """Whether a result is current, and was not cut short by a fault that may pass."""
        return (
            record.image in record.inputs
            and not any(finding.code in _PASSING for finding in record.findings)
            and self.why_stale(record) is None
        )

    def is_reusable(self, record: Record, settings: dict[str, Any], out: Path) -> bool:
        """Whether examining the image again, with these settings, would give the same."""
        then = {key: value for key, value in record.options.items() if key != TRIED}
        # A run without a template is no reason to lose a laterality score.
        if self._template is None:
            then.pop(_TEMPLATE, None)
        return (
            (record.software_version, record.revision, then) == (__version__, REVISION, settings)
            and self.is_sound(record)
            and all((out / name).is_file() for name in record.outputs)
        )
