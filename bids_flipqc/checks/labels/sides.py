"""Test that the labels which name a hemisphere lie in it."""

from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

import numpy as np

from bids_flipqc.bids import names
from bids_flipqc.catalogue import Code
from bids_flipqc.checks.regions.hemispheres import sort_by_side
from bids_flipqc.checks.regions.lookup_table import read_lookup_table
from bids_flipqc.findings import Finding, InputError, explain, make_finding
from bids_flipqc.image.volume import Volume

# From FreeSurferColorLUT.txt: the right label of each left structure of the aseg, and the first
# left and right labels of the cortical and white matter parcellations.
_ASEG_PAIRS = {2: 41, 3: 42, 4: 43, 5: 44, 7: 46, 8: 47, 10: 49, 11: 50, 12: 51, 13: 52}
_ASEG_PAIRS |= {17: 53, 18: 54, 26: 58, 28: 60, 30: 62, 31: 63}
_PARCELLATIONS = {1000: 2000, 3000: 4000, 11100: 12100}
_FREESURFER_PAIRS = _ASEG_PAIRS | {
    left + parcel: right + parcel for left, right in _PARCELLATIONS.items() for parcel in range(76)
}
_FREESURFER_UNPAIRED = {14, 15, 16, 24, 25, 57, 72, 85, 5001, 5002}
_FREESURFER_UNPAIRED |= {*range(77, 81), *range(251, 256)}
# Labels are taken for FreeSurfer's if this share of them is. An atlas that is numbered from 1 has
# too many that FreeSurfer does not use.
_MIN_FREESURFER_SHARE = 0.9
# Fewer labels on the wrong side than this share may be small regions that a lesion has displaced.
_MIN_SHARE_FOR_ERROR = 0.2
# About this many voxels along each axis are enough to place a region.
_SAMPLES_PER_AXIS = 96
# The line between the hemispheres' centres must be within about 45 degrees of x. If it is not, the
# head is turned, or the names do not mean the hemispheres.
_MIN_COSINE_TO_X = 0.7
# Voxels within this share of that line's length of the midline count for neither hemisphere.
_MIDLINE_MARGIN_SHARE = 0.1


def find_lookup_table(image: Path, root: Path | None = None) -> Path | None:
    """Find the ``.tsv`` beside a label image, or the nearest that it inherits within `root`."""
    stem = names.split_name(image.name)[0]
    words = stem.split("_")
    above = [each for each in image.parents[1:] if root and each.is_relative_to(root)]
    for folder in (image.parent, *above):
        tables = [
            table
            for table in sorted(folder.glob("*.tsv"))
            if table.stem.split("_")[-1] == words[-1] and set(table.stem.split("_")) <= set(words)
        ]
        if tables:
            return max(tables, key=lambda table: len(table.name))
    return None


def read_hemispheres(table: Path | None) -> dict[int, str] | None:
    """Return "left" or "right" by label, or None without a table that can be read."""
    with suppress(InputError):
        return read_lookup_table(table).hemispheres if table else None
    return None


def find_exchanged_hemispheres(labels: Volume, stated: Mapping[int, str] | None) -> Finding | None:
    """Report labels on the wrong side. Without `stated` sides, FreeSurfer's numbers are tried.

    A head in its own space may lie anywhere, so the midline is taken to be halfway between the
    labels of the two sides.
    """
    steps = [max(1, length // _SAMPLES_PER_AXIS) for length in labels.data.shape]
    data = labels.data[:: steps[0], :: steps[1], :: steps[2]]
    values = data[data != 0]
    present = set(np.unique(values).tolist())
    if not stated or present.isdisjoint(stated):
        stated = _freesurfer_hemispheres(present)
    sides = {label: side for label, side in stated.items() if label in present}
    if len(set(sides.values())) < 2:
        return None

    points_mm = Volume(data, labels.affine @ np.diag([*steps, 1])).world_coordinates(data != 0)
    order = np.argsort(values, kind="stable")
    ordered, starts = np.unique(values[order], return_index=True)
    regions = dict(zip(ordered.tolist(), np.split(points_mm[:, order], starts[1:], 1), strict=True))
    left_mm, right_mm = (
        np.mean([regions[each].mean(axis=1) for each in sides if sides[each] == side], axis=0)
        for side in ("left", "right")
    )
    distance_mm = float(np.linalg.norm(right_mm - left_mm))
    if abs((right_mm - left_mm)[0]) <= _MIN_COSINE_TO_X * distance_mm:
        return None
    rightwards = (right_mm - left_mm) / distance_mm * np.sign((right_mm - left_mm)[0])
    midpoint_mm = (left_mm + right_mm)[:, None] / 2
    offsets_mm = {label: rightwards @ (regions[label] - midpoint_mm) for label in sides}
    correct, wrong = sort_by_side(offsets_mm, sides, _MIDLINE_MARGIN_SHARE * distance_mm)
    if not wrong:
        return None
    why = explain(
        "some_hemispheres_exchanged" if len(correct) >= len(wrong) else "hemispheres_exchanged",
        "{n_wrong} of its {n_labels} labels that name a hemisphere lie in the other one. For "
        "example, label {label} should be on the {stated}.",
        n_wrong=len(wrong),
        n_labels=len(wrong) + len(correct),
        label=wrong[0],
        stated=sides[wrong[0]],
    )
    is_few = len(wrong) < max(2, _MIN_SHARE_FOR_ERROR * (len(wrong) + len(correct)))
    return make_finding(Code.HEMISPHERES_EXCHANGED, why, "warning" if is_few else "error")


def _freesurfer_hemispheres(present: set[int]) -> dict[int, str]:
    pairs = {left: right for left, right in _FREESURFER_PAIRS.items() if {left, right} <= present}
    known = _FREESURFER_UNPAIRED.union(_FREESURFER_PAIRS, _FREESURFER_PAIRS.values())
    is_known = len(present & known) >= _MIN_FREESURFER_SHARE * len(present)
    if not is_known:
        return {}
    return dict.fromkeys(pairs, "left") | dict.fromkeys(pairs.values(), "right")
