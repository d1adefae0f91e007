"""What a repair leaves for the curator to look at."""

import posixpath
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from bids_flipqc.catalogue import Code
from bids_flipqc.dataset.records import Record
from bids_flipqc.flip.votes import two_sides
from bids_flipqc.gate.ledger import decided_links
from bids_flipqc.gate.model import Assessment
from bids_flipqc.image.altered import AlteredScan
from bids_flipqc.tools.repair.model import Mend, Remark

_UNLESS = "It is unchanged. Reverse it if it described the mirrored voxels, and not the true ones."


def reversed_directions(scan: AlteredScan, metadata: dict[str, Any]) -> Iterator[Remark]:
    """Whether they are wrong depends on whether they were written before the mirroring or after."""
    if scan.axis is None:
        return
    axis = "ijk"[scan.axis]

    def remark(what: str) -> Remark:
        return Remark(scan.name, f"{what} along {axis}, the axis that is reversed. {_UNLESS}")

    if (phase := str(metadata.get("PhaseEncodingDirection"))).rstrip("-") == axis:
        yield remark(f"Its PhaseEncodingDirection, {phase}, is")
    header_axis = scan.header.get_dim_info()[2]
    usual = "ijk"[2 if header_axis is None else header_axis]
    if str(metadata.get("SliceEncodingDirection", usual)).rstrip("-") == axis:
        if named := [key for key in ("SliceEncodingDirection", "SliceTiming") if key in metadata]:
            yield remark(f"The slice order of its {' and '.join(named)} is")
        elif scan.header["slice_code"]:
            yield remark("The slice order of its header's slice_code is")


def left_behind(assessment: Assessment, own: list[Record], mends: list[Mend]) -> Iterator[Remark]:
    """A participant's images that no verdict reaches, and that may be mirrored like the mended."""
    turned = [mend.record for mend in mends if mend.action in ("mirror", "copy_qform")]
    images, links = {record.image for record in turned}, decided_links(own)
    linked = {
        image
        for group in two_sides(links, images)
        if not images.isdisjoint(group.mirrored)
        for image in group.mirrored
    }
    whole = any(f.code == Code.ANATOMICAL_MIRRORED and f.image in images for f in assessment.flags)
    grids = set(map(_grid, turned))
    for record in (record for record in own if record.image not in linked):
        if (whole and linked == images) or _grid(record) in grids:
            yield Remark(
                record.image,
                "No verdict shows its side, so it is not mended, but images that belong with it "
                "are. If it came the same way, correct it with `flipqc mirror`.",
            )


def _grid(record: Record) -> tuple[str, tuple[int, ...] | None]:
    """What a magnitude image shares with its phase."""
    matrix = record.acquisition.matrix if record.acquisition else None
    return posixpath.dirname(record.image), matrix


def is_shared(path: Path) -> bool:
    """Whether writing into a file would change its content under another name too."""
    return path.is_symlink() or (path.is_file() and path.stat().st_nlink > 1)
