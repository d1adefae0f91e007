"""Arrange frames as volumes on a voxel grid, and read their pixels."""

import logging
import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bids_flipqc.arrays import Array
from bids_flipqc.checks.dicom.reader import DicomFile, Frame, MissingCodecError
from bids_flipqc.checks.dicom.result import Doubt
from bids_flipqc.checks.dicom.sources import Location, Opener
from bids_flipqc.image.header import is_usable_affine

logger = logging.getLogger(__name__)

LPS_TO_RAS = np.diag([-1.0, -1.0, 1.0, 1.0])
_SAME_POSITION_MM = 0.02
# A slice is on a regular grid if it is within this fraction of the slice distance of it.
_GRID_TOLERANCE = 0.05
# The direction cosines of one plane differ between files by rounding, up to about 1e-4.
_SAME_COSINE = 5e-4
_MAX_GAP_SLICES, _MAX_VOXELS = 10, 2**28


class Slice(NamedTuple):
    """A frame, and the file that holds it."""

    frame: Frame
    location: Location


@dataclass(frozen=True)
class Stack:
    """Parallel slices of one contrast.

    Attributes
    ----------
    affine
        (4, 4), from (slice, row, column) to RAS+ mm. Uneven slice distances are averaged.
    slices
        For each position, its slices in the order of the volumes. A missing position has none.
    """

    affine: Array
    shape: tuple[int, int, int]
    slices: list[list[Slice]]
    is_even: bool

    @property
    def n_volumes(self) -> int:
        """The number of slices at the position that has most."""
        return max(map(len, self.slices))

    @property
    def has_one_scale(self) -> bool:
        """Whether the slices of its first volume are scaled alike. If not, converters differ."""
        return len({each.frame.rescale for each in self.volume(0).values()}) == 1

    def volume(self, index: int) -> dict[int, Slice]:
        """Return the slices of one volume, by position."""
        return {n: each[index] for n, each in enumerate(self.slices) if index < len(each)}


def arrange(slices: Iterable[Slice]) -> Iterator[Stack]:
    """Group slices by size, contrast and plane. Those with an impossible geometry are left out."""
    groups = defaultdict(list)
    for each in slices:
        groups[each.frame.shape, each.frame.contrast].append(each)
    for group in groups.values():
        orientations = np.array([each.frame.orientation for each in group])
        with np.errstate(all="ignore"):
            planes = _cluster(group, orientations, _SAME_COSINE)
            columns = [column for plane in planes for column in _columns_of(plane)]
            stacks = [stack for column in columns for stack in _stacks_of(column)]
        for stack in stacks:
            if is_usable_affine(stack.affine) and 0 < math.prod(stack.shape) <= _MAX_VOXELS:
                yield stack


def _cluster(slices: list[Slice], points: Array, tolerance: float) -> Iterator[list[Slice]]:
    """Group the slices whose points (slices, n) are near each other."""
    left = np.arange(len(slices))
    while left.size:
        is_far = np.abs(points[left] - points[left[0]]).max(axis=1) > tolerance
        yield [slices[index] for index in left[~is_far]]
        left = left[is_far]


def _columns_of(slices: list[Slice]) -> Iterable[list[Slice]]:
    """Separate parallel stacks that lie side by side. A tilted gantry's slices stay together."""
    first, positions = slices[0].frame, np.array([each.frame.position for each in slices])
    directions, pixel_mm = np.reshape(first.orientation, (2, 3)), max(first.spacing)
    depths, in_plane = positions @ np.cross(*directions), positions @ directions.T
    ends = [depths.argmin(), depths.argmax()]
    on_line = np.transpose([np.interp(depths, depths[ends], each[ends]) for each in in_plane.T])
    if np.abs(in_plane - on_line).max() < pixel_mm:
        return [slices]
    return _cluster(slices, in_plane, pixel_mm)


def _stacks_of(slices: list[Slice]) -> Iterator[Stack]:
    """Stack slices as converters do, and again with gaps if files may have been lost since."""
    slices.sort(key=lambda each: (each.frame.order, each.location, each.frame.index))
    first = slices[0].frame
    along_row, along_column = np.reshape(first.orientation, (2, 3))
    normal = np.cross(along_row, along_column)
    positions = np.array([each.frame.position for each in slices])
    depths = positions @ normal
    if not np.isfinite(depths).all():
        return
    ordered = np.sort(depths)
    levels = ordered[np.diff(ordered, prepend=-np.inf) > _SAME_POSITION_MM]
    by_level: list[list[Slice]] = [[] for _ in levels]
    for each, level in zip(slices, np.searchsorted(levels, depths, "right") - 1, strict=True):
        by_level[level].append(each)

    def stack(by_position: list[list[Slice]], is_even: bool) -> Stack:
        start, end = positions[depths.argmin()], positions[depths.argmax()]
        affine = np.eye(4)
        affine[:3, 0] = (end - start) / (len(by_position) - 1) if len(levels) > 1 else normal
        affine[:3, 1], affine[:3, 2] = along_column * first.spacing[0], along_row * first.spacing[1]
        affine[:3, 3] = start
        return Stack(LPS_TO_RAS @ affine, (len(by_position), *first.shape), by_position, is_even)

    gaps = np.diff(levels) / np.diff(levels).min(initial=np.inf)
    is_even = np.allclose(gaps, 1, rtol=0, atol=_GRID_TOLERANCE)
    yield stack(by_level, is_even)
    is_on_grid = np.allclose(gaps, np.rint(gaps), rtol=0, atol=_GRID_TOLERANCE)
    if not is_even and is_on_grid and gaps.max() <= _MAX_GAP_SLICES:
        with_gaps = by_level[:1]
        for gap, own in zip(np.rint(gaps).astype(int), by_level[1:], strict=True):
            with_gaps += [[]] * (gap - 1) + [own]
        yield stack(with_gaps, True)


class StackReader:
    """Reads some files of a series. A file that turns out to be damaged is left out.

    `doubt` says why their coordinates confirm nothing, if they do not.
    """

    def __init__(
        self, opener: Opener, locations: Sequence[Location], gradients: bool = False
    ) -> None:
        self._opener, self.locations = opener, locations
        self._files: dict[Location, DicomFile] = {}
        # The pixels of a file with one picture are read at once, to pass through an archive once.
        self._pixels: dict[Slice, Array] = {}
        self.doubt: Doubt | None = None
        self.is_derived = False
        slices = []
        for location in sorted(locations):
            with _ignoring_damage(), opener.open(location) as stream:
                file = DicomFile(stream)
                frames = file.read_frames(gradients)
                self._files[location], self.doubt = file, self.doubt or file.doubt
                self.is_derived |= file.is_derived
                own = [Slice(frame, location) for frame in frames]
                slices += own
                if not any(frame.index for frame in frames):
                    self._pixels.update(zip(own, file.read_pixels(stream, frames), strict=True))
        self.stacks = list(arrange(slices))

    def read(self, slices: Sequence[Slice]) -> dict[Slice, Array]:
        """Return the pixels of those slices that can be read."""
        pixels = {each: self._pixels[each] for each in slices if each in self._pixels}
        for location in {each.location for each in slices if each not in pixels}:
            own = [each for each in slices if each.location == location]
            with _ignoring_damage(), self._opener.open(location) as stream:
                read = self._files[location].read_pixels(stream, [each.frame for each in own])
                pixels.update(zip(own, read, strict=True))
        return pixels

    def read_volume(self, stack: Stack, index: int) -> Array:
        """Return a volume (slices, rows, columns), with NaN for a slice that cannot be read."""
        slices = stack.volume(index)
        pixels = self.read(list(slices.values()))
        volume = np.full(stack.shape, np.nan, np.float32)
        for position, each in slices.items():
            volume[position] = pixels.get(each, np.nan)
        return volume


@contextmanager
def _ignoring_damage() -> Iterator[None]:
    try:
        yield
    except MissingCodecError:
        raise
    except Exception as error:
        # pydicom and its codecs raise errors of many kinds. Their text may quote the header.
        logger.debug("skipped a damaged DICOM file (%s)", type(error).__name__)
