"""What a correction means for an image's JSON metadata: coordinates and encoding directions."""

import json
import math
from collections.abc import Iterator, Mapping
from typing import Any

from bids_flipqc.findings import Explanation, explain
from bids_flipqc.image.writing import CorrectedScan

# The one field that BIDS defines in voxel indices. Another counts if its unit says so.
_LANDMARKS = "AnatomicalLandmarkCoordinates"
# How the names of a pair of landmarks start, as LPA and RPA do. Case is ignored.
_SIDE_PREFIXES = (("left", "right"), ("l", "r"))


def correct_metadata(
    scan: CorrectedScan, metadata: Mapping[str, Any]
) -> tuple[dict[str, Any], list[Explanation]]:
    """Return the new values of the fields that change, and the fields that may no longer hold."""
    updates, unconfirmed = {}, list(_directions_along_reversed_axis(scan, metadata))
    for key, points in metadata.items():
        if not key.endswith("Coordinates") or not points:
            continue
        default_unit = "voxels" if key == _LANDMARKS else ""
        unit = metadata.get(key.removesuffix("s") + "Units", default_unit)
        in_voxels = str(unit).lower().startswith("vox")
        if in_voxels and scan.axis is None:
            continue
        if not in_voxels or not _are_named_points(points):
            why = explain(
                "coordinates_not_updated",
                "Its {field} are unchanged, as they are not points in voxel units. Check whether "
                "they still hold.",
                field=key,
            )
            unconfirmed.append(why)
            continue
        moved = {name: _reversed_point(point, scan) for name, point in points.items()}
        if pair := _pair_on_wrong_sides(moved, scan):
            why = explain(
                "landmarks_not_moved",
                "Its {field} are unchanged, because moving them with the voxels would put "
                "{left} to the right of {right}. They are right if they were marked before the "
                "image was mirrored.",
                field=key,
                left=pair[0],
                right=pair[1],
            )
            unconfirmed.append(why)
        elif moved != points:
            updates[key] = moved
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


def _reversed_point(point: list[float], scan: CorrectedScan) -> list[float]:
    """Return the zero-based voxel indices that a point has once the voxels are reversed."""
    # Rounding removes the binary noise of a subtraction such as 95 - 12.7.
    return [
        round(scan.shape[axis] - 1 - index, 10) if axis == scan.axis else index
        for axis, index in enumerate(point)
    ]


def _pair_on_wrong_sides(
    points: dict[str, list[float]], scan: CorrectedScan
) -> tuple[str, str] | None:
    """Return the names of a left and a right landmark if the left one lies further right."""
    assert scan.axis is not None
    towards_right = 1 if scan.affine[0, scan.axis] > 0 else -1
    by_lower_case = {name.lower(): name for name in points}
    for lower, left in by_lower_case.items():
        for left_prefix, right_prefix in _SIDE_PREFIXES:
            right = by_lower_case.get(right_prefix + lower.removeprefix(left_prefix))
            if not lower.startswith(left_prefix) or right is None:
                continue
            if towards_right * (points[left][scan.axis] - points[right][scan.axis]) > 0:
                return left, right
    return None


def _directions_along_reversed_axis(
    scan: CorrectedScan, metadata: Mapping[str, object]
) -> Iterator[Explanation]:
    """Point out a phase-encoding direction or a slice order along the axis that is reversed.

    These are never changed. They are right if they were written before the image was mirrored, and
    wrong if they were written after, and nothing shows which.
    """
    if scan.axis is None:
        return
    axis = "ijk"[scan.axis]
    ending = (
        " along {axis}, the axis that is reversed. It is unchanged. Reverse it if it described the "
        "mirrored voxels, and not the true ones."
    )

    phase_encoding = str(metadata.get("PhaseEncodingDirection"))
    if phase_encoding.rstrip("-") == axis:
        yield explain(
            "phase_encoding_along_axis",
            "Its PhaseEncodingDirection, {direction}, is" + ending,
            direction=phase_encoding,
            axis=axis,
        )

    header_slice_axis = scan.header.get_dim_info()[2]
    default_slice_axis = "k" if header_slice_axis is None else "ijk"[header_slice_axis]
    if str(metadata.get("SliceEncodingDirection", default_slice_axis)).rstrip("-") != axis:
        return
    fields = [key for key in ("SliceEncodingDirection", "SliceTiming") if key in metadata]
    if not fields and scan.header["slice_code"]:
        fields = ["header's slice_code"]
    if fields:
        yield explain(
            "slice_order_along_axis",
            "The slice order of its {fields:list} is" + ending,
            fields=fields,
            axis=axis,
        )
