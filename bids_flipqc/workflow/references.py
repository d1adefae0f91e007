"""A participant's images as the flip check takes them, each read and prepared once."""

from dataclasses import dataclass, replace
from functools import cached_property

from bids_flipqc.align.standard import Placement
from bids_flipqc.arrays import Array
from bids_flipqc.dataset import kinds, names
from bids_flipqc.dataset.sidecars import Sidecars
from bids_flipqc.findings import InputError
from bids_flipqc.flip.check import Checked, Reference, check, unusable
from bids_flipqc.flip.quality import worth_as_reference
from bids_flipqc.gate.staleness import Staleness
from bids_flipqc.identity.fingerprint import rough_pose
from bids_flipqc.image.head import NoTissueError
from bids_flipqc.image.reading import open_scan
from bids_flipqc.image.representative import Representative, representative, unweighted_volumes
from bids_flipqc.image.scan import Scan
from bids_flipqc.report.flip_pictures import Underlay
from bids_flipqc.side.fitting import Fitted, PoorFitError, fit
from bids_flipqc.side.model import load_model

# Images come session by session, so the first reference and the session's own are enough.
_KEPT = 4


@dataclass(frozen=True)
class Still:
    """The one volume that stands for an image, and what is made of it when it is a reference."""

    path: str
    image: Representative

    @cached_property
    def prepared(self) -> Reference | NoTissueError:
        try:
            return Reference(self.image)
        except NoTissueError as error:
            return error.with_traceback(None)

    @property
    def is_sound(self) -> bool:
        return self.image.geometry.oriented and isinstance(self.prepared, Reference)

    @cached_property
    def fitted(self) -> Fitted | NoTissueError:
        """A T1w on the average brain, or why it does not fit there."""
        try:
            return fit(load_model(), oriented(self.prepared))
        except NoTissueError as error:
            return error.with_traceback(None)

    @cached_property
    def from_standard(self) -> Array | None:
        """The affine from the average brain to this image, whatever its contrast."""
        if names.suffix_of(self.path) == "T1w":
            fitted = self.fitted.placed if isinstance(self.fitted, Fitted) else self.fitted
            return fitted.to_scan if isinstance(fitted, Placement | PoorFitError) else None
        try:
            return rough_pose(load_model().target, oriented(self.prepared)).to_scan
        except NoTissueError:
            return None

    @cached_property
    def underlay(self) -> Underlay:
        """Only for an image that could be prepared."""
        assert isinstance(self.prepared, Reference)
        return Underlay(self.image.volume, self.prepared.moving.scale)


def oriented(prepared: Reference | NoTissueError) -> Reference:
    """Raises `NoTissueError` unless an image could be prepared and says which side is left."""
    if isinstance(prepared, NoTissueError):
        raise prepared
    if not prepared.image.geometry.oriented:
        raise NoTissueError("does not say which side is left")
    return prepared


def volumes_to_align(path: str, scan: Scan, sidecars: Sidecars) -> list[int] | None:
    """Those that a sidecar names; else, in a series that may mix contrasts, the brightest."""
    if sidecars.volumes is not None or names.suffix_of(path) in kinds.RUN_KINDS:
        return sidecars.volumes
    return unweighted_volumes(scan) if kinds.tier(path) > kinds.Tier.ANATOMICAL else None


class Stills:
    """The images last used. The latest check is kept too, as it is often asked for twice."""

    def __init__(self, staleness: Staleness, cost: str) -> None:
        self._files, self._sidecars, self._cost = staleness.files, staleness.sidecars, cost
        self._kept: dict[str, Still | InputError] = {}
        self._latest: dict[tuple[str, str], Checked] = {}

    def keep(self, still: Still) -> Still:
        self._keep(still.path, still)
        return still

    def _keep(self, path: str, found: Still | InputError) -> None:
        self._kept.pop(path, None)
        self._kept = dict([*self._kept.items(), (path, found)][-_KEPT:])

    def load(self, path: str) -> Still | None:
        """None for an image that cannot be read."""
        found = self._kept.get(path)
        if found is None:
            self._files.of(path)
            try:
                scan = open_scan(self._files.root / path, path)
                volumes = volumes_to_align(path, scan, self._sidecars.read(path, scan.n_volumes))
                found = Still(path, representative(scan, volumes))
            except InputError as error:
                found = error.with_traceback(None)
        self._keep(path, found)
        return found if isinstance(found, Still) else None

    def quality(self, path: str) -> float:
        """How good a reference an image makes; 0 if it is none."""
        still = self.load(path)
        if still and isinstance(still.prepared, Reference) and still.prepared.as_fixed:
            return worth_as_reference(still.prepared.as_fixed)
        return 0.0

    def check(self, still: Still, reference: Still) -> Checked:
        key = still.path, reference.path
        if key not in self._latest:
            self._latest = {}
            if isinstance(reference.prepared, NoTissueError):
                result = unusable("reference", reference.prepared)
                checked = Checked(replace(result, findings=still.image.geometry.findings))
            else:
                checked = check(reference.prepared, still.image, self._cost)
            self._latest = {key: checked}
        return self._latest[key]
