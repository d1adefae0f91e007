"""AFNI's ways to name an image: ``anat+orig`` without an extension, and ``epi.nii[0]``."""

import os
import re
from collections.abc import Iterator
from pathlib import Path

from bids_flipqc.arrays import Array
from bids_flipqc.findings import InputError, explain
from bids_flipqc.image.scan import Scan

_SELECTOR = re.compile(r"(.+)\[([^\[\]/]*)\]")
_VIEW = re.compile(r"\+(orig|acpc|tlrc)\.?$")
# Such as "3", "2..5", "2-5" and "0..$(2)", where $ is the last volume and (2) the step.
_RANGE = re.compile(r"(\d+|\$)(?:(?:\.\.|-)(\d+|\$)(?:\(([1-9]\d*)\))?)?")


def split_selector(given: str | os.PathLike[str]) -> tuple[Path, str | None]:
    """Return the file that a name means, and the sub-brick selector that follows it, if any.

    The name of a file that exists is taken literally.
    """
    name, selector = os.fspath(given), None
    if not os.path.lexists(name) and (match := _SELECTOR.fullmatch(name)):
        name, selector = match[1], match[2]
    if not os.path.lexists(name) and _VIEW.search(name):
        name = name.removesuffix(".") + ".HEAD"
    return Path(name), selector


class SelectedVolumes(Scan):
    """The volumes of another scan that a sub-brick selector names, in their stored order."""

    def __init__(self, scan: Scan, selector: str) -> None:
        name = f"{scan.name}[{selector}]"
        self._scan, self.indices = scan, _parse_selector(selector, scan.n_volumes, name)
        super().__init__(name, (*scan.shape, len(self.indices)), scan.dtype)
        self.slope, self.intercept, self.geometry = scan.slope, scan.intercept, scan.geometry
        self.file_findings, self.compressed = scan.file_findings, scan.compressed
        if self.indices[-1] - self.indices[0] == self.n_volumes - 1 > 0:
            self.repetition_time_s = scan.repetition_time_s

    def stored_slabs(self, depth: int) -> Iterator[tuple[int, int, Array]]:
        positions = {index: position for position, index in enumerate(self.indices)}
        for index, first_slice, slab in self._scan.stored_slabs(depth):
            if index in positions:
                yield positions[index], first_slice, slab


def _parse_selector(selector: str, n_volumes: int, name: str) -> list[int]:
    indices: set[int] = set()
    for part in selector.split(","):
        match = _RANGE.fullmatch(part.strip())
        ends = (match[1], match[2] or match[1]) if match else ()
        bounds = [n_volumes - 1 if end == "$" else int(end) for end in ends]
        if not match or max(bounds) >= n_volumes:
            why = explain(
                "invalid_selector",
                "cannot select [{selector}] among volumes 0 to {last}. Write it as [0], [0,2] or "
                "[3..$]",
                selector=selector,
                last=n_volumes - 1,
            )
            raise InputError(name, why)
        indices.update(range(min(bounds), max(bounds) + 1, int(match[3] or 1)))
    return sorted(indices)
