"""The tests of one file for a broken conversion, in the order in which they run."""

from collections.abc import Iterator

from nibabel import orientations

from bids_flipqc.checks.conversion import sides
from bids_flipqc.checks.conversion.slices import find_slices_swapped_with_time
from bids_flipqc.checks.images import ImageFile
from bids_flipqc.findings import Finding
from bids_flipqc.image.noise import find_noise_volumes
from bids_flipqc.image.reference_volume import candidate_volumes, mean_volume
from bids_flipqc.image.scan import Scan

# The series whose volumes show the same anatomy in one contrast, or in those of a DWI.
_SERIES_SUFFIXES = ("bold", "cbv", "sbref", "epi", "dwi")


def find_conversion_faults(file: ImageFile) -> Iterator[Finding | None]:
    """Yield the outcome of each test. A later one would misread an earlier one's fault."""
    scan = file.scan
    if scan.n_volumes > 1 and file.suffix in _SERIES_SUFFIXES:
        yield find_side_change(scan, file.selected_volumes)
        yield find_slices_swapped_with_time(scan.take(candidate_volumes(scan)))
    yield file.loaded.stacking_fault


def find_side_change(scan: Scan, b0_volumes: list[int] | None) -> Finding | None:
    """Find the volumes of a series that are mirrored relative to the others.

    Each part of a DWI's weighted volumes is compared with `b0_volumes` and not with another part,
    because gradient directions that mirror each other give mirrored contrast.
    """
    first_contrast = b0_volumes or list(range(scan.n_volumes))
    noise = find_noise_volumes(scan, b0_volumes) if b0_volumes else []
    weighted = sorted(set(range(scan.n_volumes)) - {*first_contrast, *noise})
    parts = _split(scan, first_contrast)
    if parts and weighted:
        parts += _split(scan, weighted)
    if len(parts) < 2:
        return None
    return sides.find_mirrored_parts([(part, mean_volume(scan, part)) for part in parts])


def _split(scan: Scan, volumes: list[int]) -> list[list[int]]:
    axis = int(orientations.io_orientation(scan.affine)[:, 0].argmin())
    examples = [sides.asymmetry(each, axis) for each in scan.take(candidate_volumes(scan, volumes))]
    asymmetries = (sides.asymmetry(each, axis) for each in scan.chosen_volumes(volumes))
    return sides.split_by_asymmetry(volumes, asymmetries, examples)
