"""Test an atlas's label image against its lookup table, so that no region gets a wrong name."""

import numpy as np

from bids_flipqc.arrays import Array
from bids_flipqc.checks.regions.atlas import Atlas, TemplateSpace
from bids_flipqc.checks.regions.hemispheres import sort_by_side
from bids_flipqc.checks.regions.lookup_table import LookupTable
from bids_flipqc.findings import Explanation, explain

# Unlisted labels with less than this share of the labelled voxels are strays, which published
# atlases do have. They are no sign of a wrong table.
_MAX_STRAY_SHARE = 0.01
# Small regions vanish at a coarse resolution, so a right table may list a few that have no voxel.
_MAX_VANISHED_SHARE = 0.1
# Voxels this near the midline, in an adult human, count for neither hemisphere: the fissure of an
# asymmetric template is not flat.
_MIDLINE_MARGIN_MM = 2.0
_N_EXAMPLES = 5


def describe_wrong_table(labels: Array, table: LookupTable) -> Explanation | None:
    """Return how a table numbers the regions differently from the image (i, j, k), if it does.

    A table may select some of the image's regions, or list more than the image has, as
    FreeSurfer's does. `describe_unmatched_labels` reports those.
    """
    sizes = _count_labels(labels)
    present, listed = set(sizes), set(table.names)
    unlisted, absent = sorted(present - listed), sorted(listed - present)
    if not unlisted:
        return None
    if not present & listed:
        return explain("no_listed_label", "has no voxel with an index from its table")

    counts_from_zero = table.region_at_zero and max(present) == max(listed) + 1
    if counts_from_zero or listed == {label + 1 for label in present}:
        return explain(
            "labels_off_by_one",
            "has the labels {first} to {last}, but its table numbers the regions from {start} to "
            "{end}, so each would get its neighbour's name. Correct the table's indices",
            first=min(present),
            last=max(present),
            start=0 if counts_from_zero else min(listed),
            end=max(listed),
        )
    if sum(sizes[label] for label in unlisted) <= _MAX_STRAY_SHARE * sum(sizes.values()):
        return None
    stops_early = unlisted[0] > max(listed)
    if stops_early or len(absent) > _MAX_VANISHED_SHARE * len(listed):
        return _describe_unmatched(unlisted, absent).within(
            "disagrees with its table about the labels: {text}. Use the table of this version of "
            "the atlas, or give each label a row"
        )
    return None


def describe_unmatched_labels(labels: Array, table: LookupTable) -> Explanation | None:
    """Describe the labels that only the image (i, j, k) or only the table has, if any."""
    present, listed = set(_count_labels(labels)), set(table.names)
    if present == listed:
        return None
    return _describe_unmatched(sorted(present - listed), sorted(listed - present))


def describe_wrong_hemispheres(
    atlas: Atlas, table: LookupTable, space: TemplateSpace
) -> Explanation | None:
    """Describe the regions that lie in the opposite hemisphere to the table's, if any."""
    positions_mm, counts = atlas.samples
    x_by_region = np.split(positions_mm[0], np.cumsum(counts)[:-1])
    x_mm = dict(zip(table.names, x_by_region, strict=True))
    offsets_mm = {index: each - space.midline_mm for index, each in x_mm.items()}
    correct, misplaced = sort_by_side(
        offsets_mm, table.hemispheres, _MIDLINE_MARGIN_MM * space.scale
    )
    n_correct, wrong = len(correct), [(index, float(x_mm[index].mean())) for index in misplaced]
    if not wrong:
        return None

    index, centre_x_mm = max(wrong, key=lambda each: abs(each[1] - space.midline_mm))
    found = explain(
        "hemispheres_contradicted" if n_correct else "atlas_mirrored",
        "{n_wrong} of the {n_regions} regions with a stated hemisphere are in the other one. For "
        "example, {region!r} (index {index}) should be on the {stated}, and lies on the {actual}, "
        "at x = {x_mm:+.3g} mm",
        n_wrong=len(wrong),
        n_regions=len(wrong) + n_correct,
        region=table.names[index],
        index=index,
        stated=table.hemispheres[index],
        actual="left" if table.hemispheres[index] == "right" else "right",
        x_mm=centre_x_mm,
        wrong_indices=[each for each, _ in wrong],
    )
    if n_correct:
        return found.within(
            "contradicts its table about left and right: {text}. Correct the table at the indices "
            "{examples}, or use the table of this version of the atlas",
            examples=_list_some([each for each, _ in wrong]),
        )
    return found.within(
        "is mirrored, or its table exchanges left and right: {text}. Get a corrected copy of the "
        "atlas from its publisher"
    )


def _count_labels(labels: Array) -> dict[int, int]:
    """Return the number of voxels of each label above 0."""
    values, counts = np.unique(labels[labels > 0], return_counts=True)
    return dict(zip(map(int, values), map(int, counts), strict=True))


def _describe_unmatched(unlisted: list[int], absent: list[int]) -> Explanation:
    clauses = []
    if unlisted:
        clauses.append("the table has no row for {n_unlisted:count label} ({unlisted})")
    if absent:
        clauses.append("the image has no voxel of {n_absent:count listed region} ({absent})")
    return explain(
        "labels_disagree",
        ", and ".join(clauses),
        n_unlisted=len(unlisted),
        unlisted=_list_some(unlisted),
        n_absent=len(absent),
        absent=_list_some(absent),
    )


def _list_some(indices: list[int]) -> str:
    return ", ".join(map(str, indices[:_N_EXAMPLES])) + (", ..." if indices[_N_EXAMPLES:] else "")
