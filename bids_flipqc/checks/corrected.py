"""A dataset's images as corrections would leave them, so that checks can be run on them again."""

from functools import lru_cache
from pathlib import Path

from bids_flipqc.bids.demographics import DatasetDemographics
from bids_flipqc.bids.sidecars import SidecarFinder
from bids_flipqc.catalogue import Verdict
from bids_flipqc.checks.images import LoadedImage, compare_images, load_image, select_volumes
from bids_flipqc.checks.record import Record
from bids_flipqc.files import require_file
from bids_flipqc.image.writing import CorrectedScan, Correction

# Enough to keep a reference prepared for registration while its partners come and go.
_MAX_LOADED_IMAGES = 3


class CorrectedDataset:
    """Reads images, by their paths in a dataset, with corrections applied. Nothing is written.

    The methods raise `InputError` for an image that cannot be read.
    """

    def __init__(self, root: Path) -> None:
        self.root = root
        self.sidecars = SidecarFinder(root)
        self.demographics = DatasetDemographics(root)
        self.load = lru_cache(_MAX_LOADED_IMAGES)(self._read_reference_volume)

    def open(self, image: str, correction: Correction) -> CorrectedScan:
        """Open an image as it will be after a correction."""
        require_file(self.root / image, image)
        return CorrectedScan(self.root / image, image, correction)

    def selected_volumes(self, scan: CorrectedScan) -> list[int] | None:
        """Return the volumes from which a scan's reference volume is made."""
        return select_volumes(scan.name, scan, self.sidecars.read(scan.name, scan.n_volumes))

    def flip_verdict(
        self, record: Record, correction: Correction, reference: str, of_reference: Correction
    ) -> Verdict:
        """Return the verdict of an image against a reference, each with its correction."""
        loaded_reference = self.load(reference, of_reference)
        cost = str(record.options.get("cost", "auto"))
        image = self.load(record.image, correction)
        return compare_images(image, loaded_reference, cost).result.verdict

    def _read_reference_volume(self, image: str, correction: Correction) -> LoadedImage:
        scan = self.open(image, correction)
        return load_image(image, scan, self.selected_volumes(scan))
