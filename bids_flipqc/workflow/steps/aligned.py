"""Writing a reference as it was aligned to an image."""

from dataclasses import replace
from pathlib import Path

from bids_flipqc.dataset import names
from bids_flipqc.flip.check import aligned_volume
from bids_flipqc.flip.result import FlipResult
from bids_flipqc.image.representative import Representative
from bids_flipqc.image.writing import write_volume


def write_aligned(
    out: Path, stem: str, reference: Representative, image: Representative, result: FlipResult
) -> dict[str, str]:
    """Write the reference as aligned each way. Returns the files' names, by side."""
    written = {}
    for side, matrix in (
        ("original", result.transform_original),
        ("flipped", result.transform_flipped),
    ):
        if matrix is not None:
            volume = aligned_volume(reference, image, matrix)
            written[side] = names.aligned(stem, side)
            write_volume(
                out / written[side], volume.data, replace(image.geometry, affine=volume.affine)
            )
    return written
