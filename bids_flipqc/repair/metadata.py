"""What a correction means for an image's JSON metadata and for the rest of its header."""

import json
import math
from collections.abc import Iterator, Mapping
from itertools import product
from typing import Any

import numpy as np

from bids_flipqc.findings import Explanation, explain
from bids_flipqc.image import extensions
from bids_flipqc.image.reading import VECTOR_INTENTS
from bids_flipqc.image.writing import CorrectedScan
from bids_flipqc.repair.faults import Fault, SidecarChange, describe_alternatives

Points = dict[str, list[float]]
Changes = Mapping[Fault, SidecarChange]

# The one field that BIDS defines in voxel indices. Another counts if its unit says so.
_LANDMARKS = "AnatomicalLandmarkCoordinates"
# How the names of a pair of landmarks start, as LPA and RPA do. Case is ignored.
_SIDE_PREFIXES = (("left", "right"), ("l", "r"))
# Other landmarks, of which the second lies further along the world axis y (1) or z (2).
_ORDERED_LANDMARKS = (
    *product(("lpa", "rpa", "inion"), ("nas", "nasion"), [1]),
    ("pc", "ac", 1),
    ("ac", "ih", 2),
)
_DIRECTIONS = ("i", "j", "k", "i-", "j-", "k-")


def correct_metadata(
    scan: CorrectedScan, metadata: Mapping[str, Any], changes: Changes
) -> tuple[dict[str, Any], list[Explanation]]:
    """Return the new values of the fields that change, and the fields that may no longer hold."""
    # Only for a gradient table does it matter when a sidecar that fits the voxels was written.
    changes = {fault: change for fault, change in changes.items() if fault is not Fault.EARLIER}
    updates, unconfirmed = {}, [*_directions(scan, metadata, changes), *_header_content(scan)]
    for key, points in metadata.items():
        if not key.endswith("Coordinates") or not points:
            continue
        default_unit = "voxels" if key == _LANDMARKS else ""
        unit = metadata.get(key.removesuffix("s") + "Units", default_unit)
        if str(unit).lower().startswith("vox") and _are_named_points(points):
            moved, why = _move_points(key, points, scan, changes)
        else:
            template = (
                "Its {field} are unchanged, as they are not points in voxel units. Check whether "
                "they still hold."
            )
            moved, why = points, explain("coordinates_not_updated", template, field=key)
        if moved != points:
            updates[key] = moved
        if why:
            unconfirmed.append(why)
    return updates, unconfirmed


def format_metadata(metadata: Mapping[str, Any]) -> str:
    """Format a sidecar's fields as the text of a JSON file, in their order."""
    return json.dumps(metadata, indent=2, ensure_ascii=False) + "\n"


def _are_named_points(points: Any) -> bool:
    return isinstance(points, dict) and all(
        isinstance(point, list)
        and len(point) == 3
        and all(type(x) is int or (type(x) is float and math.isfinite(x)) for x in point)
        for point in points.values()
    )


def _move_points(
    field: str, points: Points, scan: CorrectedScan, changes: Changes
) -> tuple[Points, Explanation | None]:
    """Keep landmarks on their voxels, unless their names show that they predate a reordering."""
    moved = {
        fault: {name: change.point(point) for name, point in points.items()}
        for fault, change in changes.items()
    }
    with_voxels = moved[Fault.HEADER]
    if_reordered = moved.get(Fault.VOXELS, with_voxels)
    pair, other_pair = (_misplaced_pair(each, scan) for each in (with_voxels, if_reordered))
    if with_voxels == if_reordered or (other_pair and not pair):
        return with_voxels, None
    if pair and not other_pair:
        why = explain(
            "landmarks_not_moved",
            "Its {field} are {outcome}, which is right if they were marked before the voxels were "
            "reordered. Kept on their voxels, at {with_voxels}, {left} and {right} would change "
            "places.",
            field=field,
            outcome="unchanged" if if_reordered == points else "reordered",
            with_voxels=json.dumps(with_voxels),
            left=pair[0],
            right=pair[1],
        )
        return if_reordered, why
    why = explain(
        "landmarks_unconfirmed",
        "Its {field} stay on their voxels, which is right if the header was at fault or they were "
        "marked on the faulty image. If the voxels were reordered later, they are {if_voxels}.",
        field=field,
        if_voxels=json.dumps(if_reordered),
    )
    return with_voxels, why


def _misplaced_pair(points: Points, scan: CorrectedScan) -> tuple[str, str] | None:
    """Return two landmarks that lie the wrong way round, such as LPA to the right of RPA."""
    names = {name.lower(): name for name in points}
    sides = [
        (name, right + name.removeprefix(left), 0)
        for name, (left, right) in product(names, _SIDE_PREFIXES)
        if name.startswith(left)
    ]
    for first, second, axis in (*sides, *_ORDERED_LANDMARKS):
        if first in names and second in names:
            step = np.subtract(points[names[second]], points[names[first]], dtype=float)
            if scan.affine[axis, :3] @ step < 0:
                return names[first], names[second]
    return None


def _directions(
    scan: CorrectedScan, metadata: Mapping[str, object], changes: Changes
) -> Iterator[Explanation]:
    """Give both values of a phase-encoding or slice direction that depends on the kind of fault."""

    def alternatives(direction: object, signed: bool = True) -> dict[str, str]:
        if not isinstance(direction, str) or direction not in _DIRECTIONS:
            return {}
        mapped = {
            fault: change.direction(direction)[: None if signed else 1]
            for fault, change in changes.items()
        }
        if set(mapped.values()) == {direction}:
            return {}
        values = {f"if_{fault.name.lower()}": each for fault, each in mapped.items()}
        text = describe_alternatives(mapped)
        return values | {"direction": direction, "axis": direction[0], "alternatives": text}

    # dcm2niix writes PhaseEncodingAxis where it does not know the sign.
    signed = "PhaseEncodingDirection" in metadata
    field = "PhaseEncodingDirection" if signed else "PhaseEncodingAxis"
    if values := alternatives(metadata.get(field), signed):
        template = "Its {field}, {direction}, is unchanged. It should be {alternatives}."
        yield explain("phase_encoding_along_axis", template, field=field, **values)

    fields = [key for key in ("SliceEncodingDirection", "SliceTiming") if key in metadata]
    if scan.header["slice_code"]:
        fields.append("header's slice_code")
    header_slice_axis = scan.header.get_dim_info()[2]
    default = "k" if header_slice_axis is None else "ijk"[header_slice_axis]
    if fields and (values := alternatives(metadata.get("SliceEncodingDirection", default))):
        yield explain(
            "slice_order_along_axis",
            "The slice order of its {fields:list}, along {direction}, is unchanged. The "
            "SliceEncodingDirection should be {alternatives}. A change of its sign is the same as "
            "listing the slices in reverse.",
            fields=fields,
            **values,
        )


def _header_content(scan: CorrectedScan) -> Iterator[Explanation]:
    """Point out what may hold directions or positions in a convention that is not known here."""
    change = scan.correction.axis_change
    swaps_axes = change is not None and not np.diagonal(change).all()
    if int(scan.header["intent_code"]) in VECTOR_INTENTS or (scan.disk_dtype.names and swaps_axes):
        yield explain(
            "components_unchanged",
            "Its voxels hold vectors, tensors or colours, whose components are unchanged. If they "
            "stand for directions, compute the image again.",
        )
    codes = set(extensions.extension_codes(scan.extensions, scan.header.endianness))
    if scan.changes_xforms and (others := codes - {extensions.AFNI, extensions.COMMENT}):
        yield explain(
            "extension_unchanged",
            "Its header extensions (code {codes:list}) are unchanged, and may repeat the old "
            "geometry. Remove them if they do.",
            codes=[str(code) for code in sorted(others)],
        )
