"""The tests of one file against its name and its sidecar."""

from collections.abc import Iterator

from bids_flipqc.bids.acquisition import declared_noise_volumes
from bids_flipqc.checks.content.encoding import find_encoding_mismatch
from bids_flipqc.checks.content.phase import find_phase
from bids_flipqc.checks.images import ImageFile
from bids_flipqc.findings import Finding
from bids_flipqc.image.noise import find_noise_volumes, report_noise_volumes


def find_content_faults(file: ImageFile) -> Iterator[Finding | None]:
    """Yield the outcome of each test."""
    yield find_phase(file)
    yield find_encoding_mismatch(file)
    scan, b0_volumes = file.scan, file.sidecars.volumes_to_register
    if file.suffix in ("dwi", "epi") or (b0_volumes and file.suffix != "asl"):
        volumes = find_noise_volumes(scan, b0_volumes)
        yield report_noise_volumes(volumes, scan.n_volumes, declared_noise_volumes(file.sidecars))
