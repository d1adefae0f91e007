"""The label check in the pipeline. Label images are exempt from the other checks."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from itertools import islice, product
from pathlib import Path
from posixpath import dirname
from typing import Any

import numpy as np

from bids_flipqc.bids import names, suffixes
from bids_flipqc.catalogue import Code, Verdict
from bids_flipqc.checks.base import Check, StepResult
from bids_flipqc.checks.images import ImageCache
from bids_flipqc.checks.labels.compute import LabelImage, compare_with_parent
from bids_flipqc.checks.labels.figures import labels_figure
from bids_flipqc.checks.labels.result import LabelResult
from bids_flipqc.checks.labels.sides import find_lookup_table, read_hemispheres
from bids_flipqc.checks.record import Record
from bids_flipqc.findings import InputError, explain
from bids_flipqc.image.reading import open_scan
from bids_flipqc.image.scan import Scan
from bids_flipqc.image.volume import apply_transform

# Each further parent is another chance of a fit by luck, and takes a read of the file.
_MAX_PARENTS = 4
_ILLUSTRATED = (Code.LABELS_MIRRORED, Code.LABELS_MISFIT, Code.DERIVATIVE_MIRRORED)


class LabelCheck(Check[LabelResult]):
    """Whether a mask or a segmentation follows the edges of the image that it was made from."""

    name = "labels"
    result_type = LabelResult
    image_template = "labels/section.html"
    page_position = 11
    methods = (
        "Masks and segmentations were tested, as stored and mirrored, for how well their "
        "boundaries follow the edges of the image that they were made from."
    )

    def key_figures(self, record: Record, figures: Mapping[str, Any]) -> dict[str, str]:
        if self.name not in figures:
            return {}
        return {code.value: figures[self.name] for code in _ILLUSTRATED if record.has(code)}


LABELS = LabelCheck()


def check_labels(
    scan: Scan, parents: Iterable[str], root: Path, cache: ImageCache
) -> StepResult[LabelResult]:
    """Test a label image against possible parents, by their paths from `root`.

    A lesion may show in one contrast only, so they are tried until one gives a verdict.
    """
    table = find_lookup_table(root / scan.name, root)
    labels = LabelImage.read(scan, read_hemispheres(table))
    inputs = [table.relative_to(root).as_posix()] if table else []
    result, figure = None, None
    for parent in islice(parents, _MAX_PARENTS):
        inputs.append(parent)
        # An unreadable parent is reported in its own result.
        if (loaded := cache.load(parent)) is None:
            continue
        measured = compare_with_parent(labels, loaded.image, parent)
        if result is None or measured.is_decided:
            result, figure = measured, labels_figure(labels, loaded.image.volume, measured)
        if measured.is_decided:
            break
    if result is None:
        why = explain("no_parent", "There is no image in its space to test it against.")
        result = LabelResult.explained(None, Verdict.INCONCLUSIVE, why)
        result = replace(result, findings=labels.hemisphere_findings)
    if names.suffix_of(scan.name) == "defacemask":
        # It cuts through the head, and leaves no edge if it was not applied.
        kept = [each for each in result.findings if each.reason_code != "follows_no_edges"]
        result = replace(result, findings=tuple(kept))
    return StepResult(
        result,
        findings=result.findings,
        figures={LABELS.name: figure} if figure else {},
        inputs=tuple(inputs),
    )


def raw_parents(scan: Scan, named: str | None, others: Iterable[str], root: Path) -> Iterator[str]:
    """Yield the parent that a label image's name gives, then its session's others in its space."""
    if named:
        yield named
    session = names.entities_of(scan.name).get("ses")
    candidates = [
        other
        for other in others
        if other not in (named, scan.name) and names.entities_of(other).get("ses") == session
        if names.suffix_of(other) in suffixes.SUFFIXES and not suffixes.exemption_reason(other)
    ]
    candidates.sort(key=lambda other: (dirname(other) != dirname(scan.name), suffixes.rank(other)))
    yield from in_same_space(scan, candidates, root)


def in_same_space(scan: Scan, images: Iterable[str], root: Path) -> Iterator[str]:
    """Yield the images that have the field of view of a scan."""
    for other in images:
        with suppress(InputError):
            if _share_field_of_view(scan, open_scan(root / other, other)):
                yield other


def _share_field_of_view(first: Scan, second: Scan) -> bool:
    """Return whether two grids have the same corners, to within a voxel and in any order."""
    own, other = (
        apply_transform(each.affine, np.array([*product(*((-0.5, n - 0.5) for n in each.shape))]).T)
        for each in (first, second)
    )
    distances_mm = np.linalg.norm(own[:, :, None] - other[:, None], axis=0).min(axis=1)
    return bool(distances_mm.max() <= np.linalg.norm(first.affine[:3, :3], axis=0).max())
