"""A participant's anatomicals, each read and prepared once."""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from pathlib import Path

from bids_flipqc.catalogue import Code
from bids_flipqc.dataset.fingerprints import Fingerprints
from bids_flipqc.dataset.index import Image
from bids_flipqc.dataset.records import Laterality
from bids_flipqc.dataset.templates import TemplateFiles
from bids_flipqc.findings import Finding, InputError, found
from bids_flipqc.flip.check import Reference
from bids_flipqc.flip.laterality import MisorientedError, Template
from bids_flipqc.image.head import NoTissueError
from bids_flipqc.image.reading import open_scan
from bids_flipqc.image.representative import Representative, representative
from bids_flipqc.report.flip_pictures import Underlay

# Images come session by session, so the first anatomical and the session's own are enough.
_KEPT = 4


@dataclass
class Anatomical:
    path: str
    image: Representative

    @cached_property
    def prepared(self) -> Reference | NoTissueError:
        try:
            return Reference(self.image)
        except NoTissueError as error:
            return error.with_traceback(None)

    @cached_property
    def underlay(self) -> Underlay:
        """Only for an anatomical that could be prepared."""
        assert isinstance(self.prepared, Reference)
        return Underlay(self.image.volume, self.prepared.moving.scale)


class Anatomicals:
    def __init__(self, root: Path, files: Fingerprints) -> None:
        self._root, self._files = root, files
        self._kept: dict[str, Anatomical | InputError] = {}

    def load(self, path: str) -> Anatomical:
        """Raises `InputError`."""
        found = self._kept.pop(path, None)
        if found is None:
            self._files.of(path)
            try:
                found = Anatomical(path, representative(open_scan(self._root / path, path)))
            except InputError as error:
                found = error
        self._kept = dict([*self._kept.items(), (path, found)][-_KEPT:])
        if isinstance(found, InputError):
            raise found
        return found

    def choose(self, candidates: list[Image]) -> tuple[Anatomical | None, list[str]]:
        """The first sound candidate, else the first readable one; and the paths that were tried."""
        readable, tried = None, []
        for candidate in candidates:
            tried.append(candidate.path)
            try:
                found = self.load(candidate.path)
            except InputError:
                continue
            if found.image.geometry.oriented and isinstance(found.prepared, Reference):
                return found, tried
            readable = readable or found
        return readable, tried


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


def score_laterality(
    anatomical: Anatomical, files: TemplateFiles
) -> tuple[Laterality, list[Finding]]:
    name = files.image.name
    try:
        if not anatomical.image.geometry.oriented:
            raise NoTissueError("does not say which side is left")
        if isinstance(anatomical.prepared, NoTissueError):
            raise anatomical.prepared
        return Laterality(template=name, score=load_template(files).score(anatomical.prepared)), []
    except NoTissueError as error:
        reason, findings = f"The image {error}.", []
        if isinstance(error, MisorientedError):
            message = (
                f"{reason} Its axes are mislabelled, as are those of images that agree with it."
            )
            findings.append(found(Code.AXES_MISORIENTED, message))
        return Laterality(template=name, score=None, reason=reason), findings
