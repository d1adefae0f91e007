"""Making the copies of a batch of images, and checking each of them again."""

from pathlib import Path

from bids_flipqc.dataset.records import Record
from bids_flipqc.findings import InputError
from bids_flipqc.gate.staleness import Staleness
from bids_flipqc.gate.wording import file_name
from bids_flipqc.image.altered import AlteredScan
from bids_flipqc.image.reading import NiftiScan, open_scan
from bids_flipqc.image.representative import representative
from bids_flipqc.image.scan import Scan
from bids_flipqc.tools.repair.model import Mend
from bids_flipqc.workflow.references import Still, Stills, volumes_to_align
from bids_flipqc.workflow.steps.side import side_of

_FORMS = {"copy_qform": "qform", "copy_sform": "sform"}


def altered(root: Path, mend: Mend) -> AlteredScan:
    """The image as it is once it is mended."""
    form, reverse = _FORMS.get(mend.action), mend.action == "mirror"
    return AlteredScan(root / mend.image, mend.image, form=form, reverse=reverse)


class Copier:
    """Writes copies under `folder`. `records` are the current results, by image."""

    def __init__(self, staleness: Staleness, records: dict[str, Record], folder: Path) -> None:
        self._staleness, self._records, self._folder = staleness, records, folder
        self._root = staleness.files.root

    def copy(self, batch: list[Mend]) -> None:
        """Raises `InputError` if an image cannot be read, or its copy does not pass."""
        for mend in batch:
            scan = altered(self._root, mend)
            scan.write(self._folder / mend.image)
            _require_same_voxels(scan, NiftiScan(self._folder / mend.image, mend.image))
        for mend in (mend for mend in batch if mend.action != "copy_sform"):
            if mend.record.side and mend.record.side.side == "MIRRORED":
                _require_typical(self._still(mend.image))
        pairs = {pair for mend in batch for pair in self._pairs(mend.record)}
        reference = None
        for name, image in sorted(pairs):
            if reference is None or reference.path != name:
                reference = self._still(name)
            self._require_no_flip(self._still(image), reference)

    def _pairs(self, record: Record) -> list[tuple[str, str]]:
        """(reference, image): its own check, and one of those that it served and that flipped."""
        served = [r for r in self._records.values() if r.reference == record.image and r.is_decided]
        served.sort(key=lambda each: each.verdict != "DO_FLIP")
        checked = [record] * (record.is_decided and record.reference in self._records) + served[:1]
        return [(str(each.reference), each.image) for each in checked]

    def opened(self, image: str) -> Scan:
        """The copy, if there is one."""
        copy = self._folder / image
        return open_scan(copy if copy.exists() else self._root / image, image)

    def _still(self, image: str) -> Still:
        scan = self.opened(image)
        sidecars = self._staleness.sidecars.read(image, scan.n_volumes)
        return Still(image, representative(scan, volumes_to_align(image, scan, sidecars)))

    def _require_no_flip(self, still: Still, reference: Still) -> None:
        cost = str(self._records[still.path].options.get("cost", "auto"))
        result = Stills(self._staleness, cost).check(still, reference).result
        if result.verdict != "NO_FLIP":
            cause = f"is {result.verdict} against {file_name(reference.path)} after the mending"
            raise InputError(still.path, cause)


def _require_typical(still: Still) -> None:
    if (side := side_of(still)[0].result.side) != "TYPICAL":
        raise InputError(still.path, f"has the side {side} after the mending")


def _require_same_voxels(meant: AlteredScan, copy: NiftiScan) -> None:
    def described(scan: NiftiScan) -> tuple[object, ...]:
        return scan.shape, scan.disk_dtype, scan.slope, scan.intercept

    slabs = zip(meant.disk_slabs(meant.shape[2]), copy.disk_slabs(copy.shape[2]), strict=True)
    if described(meant) != described(copy) or any(
        one[2].tobytes("F") != other[2].tobytes("F") for one, other in slabs
    ):
        raise InputError(meant.name, "has a copy that does not read back with the same values")
