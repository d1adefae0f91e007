"""Find an image's source series: rank the series by geometry, and confirm one by its pixels."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import product

import numpy as np

from bids_flipqc.arrays import Array
from bids_flipqc.checks.dicom.index import Series
from bids_flipqc.checks.dicom.matching import Match, Probe, match_volume, possible_previews
from bids_flipqc.checks.dicom.reader import MissingCodecError
from bids_flipqc.checks.dicom.sources import Opener
from bids_flipqc.checks.dicom.stacks import Stack, StackReader

# These bound the work for one image, however many series there are: the series on its own voxel
# grid, others of its shape, those of which it may be a crop, and those of which more than the two
# ends are read.
_MAX_ON_GRID, _MAX_ALIKE, _MAX_CROPPED, _MAX_SEARCHED = 64, 8, 32, 3
# Once a source is found, another series of its shape is opened only if its preview scores this.
_MIN_COPY_SCORE = 0.9
_N_FURTHER_VOLUMES = 16
_ON_GRID_VOXELS = 0.05
_SPACING_TOLERANCE = 0.01
# Voxel sizes are scaled by 10 for rodents, or by 1,000 for a wrong unit. Smaller factors would make
# every isotropic scan a possible crop of every other.
_MIN_SIZE_FACTOR = 4.5


@dataclass(frozen=True)
class Source:
    """A DICOM volume (slices, rows, columns) that holds an image's voxels."""

    series: Series
    stack: Stack
    volume: Array
    match: Match
    reader: StackReader

    @property
    def affine(self) -> Array:
        """(4, 4), from the image's voxel indices to the scanner's RAS+ mm."""
        return self.stack.affine @ self.match.placements[0]


@dataclass
class Search:
    """The search for one image's source, and what hindered it.

    Attributes
    ----------
    missing_codec
        The transfer syntax and the package, if a series that may be the source is undecodable.
    unreadable
        Whether no pixel could be read of a series on the image's own grid.
    """

    probe: Probe
    opener: Opener
    missing_codec: tuple[str, str] | None = None
    unreadable: bool = False
    _agreement: dict[int, float] = field(default_factory=dict)

    def find(self, all_series: Sequence[Series], affine: Array) -> list[Source]:
        """Return the sources of the best kind found: original, else derived, else one in doubt."""
        on_grid, others = _rank(all_series, self.probe, affine)
        doubtful = None
        for source in self._sources([*on_grid, *others]):
            if source.reader.doubt is None:
                sources = [source, *self._copies(source, on_grid, others)]
                return [each for each in sources if not each.reader.is_derived] or sources
            doubtful = doubtful or source
        self.unreadable = any(id(series) not in self._agreement for series in on_grid)
        return [doubtful] if doubtful else []

    def _copies(
        self, source: Source, on_grid: list[Series], others: list[Series]
    ) -> Iterator[Source]:
        """Yield the other series that hold the same voxels, and are not in doubt."""
        candidates = [*on_grid, *others]
        is_alike = np.zeros(len(candidates), bool)
        may_be_copy = is_alike.copy()
        for volume in (self.probe.first_volume, source.volume):
            has_shape = np.array([sorted(s.shape) == sorted(volume.shape) for s in candidates])
            may_be_copy |= _preview_scores(candidates, has_shape, volume) >= _MIN_COPY_SCORE
            is_alike |= has_shape
        for index, series in enumerate(candidates):
            is_screened = is_alike[index] and series.preview
            is_likely = (
                may_be_copy[index] if is_screened else is_alike[index] or index < len(on_grid)
            )
            if is_likely and series is not source.series:
                copy = self._try(series, thorough=False)
                if copy and copy.reader.doubt is None:
                    yield copy

    def volumes_agree(self, source: Source) -> bool:
        """Whether the series' first, middle and last volumes lie one way in the image.

        The image may lack volumes at either end, so its own two ends are tried as well.
        """
        n_own, per_part = len(self.probe.signs), source.stack.n_volumes
        if n_own == 1:
            return True
        n_volumes = len(source.series.parts) * per_part
        n_dropped = max(n_volumes - n_own, 0)
        chosen = {0, n_dropped, n_volumes // 2, n_volumes - 1 - n_dropped, n_volumes - 1}
        axis_change = source.match.placements[0][:3, :3]
        for volume in self._volumes_at(source, sorted(chosen)):
            placements = match_volume(self.probe, volume, source.stack.has_one_scale).placements
            if placements and not any((each[:3, :3] == axis_change).all() for each in placements):
                return False
        return source.match.is_uniform

    def _volumes_at(self, source: Source, numbers: list[int]) -> Iterator[Array]:
        parts = source.series.parts
        for number in numbers:
            part, index = divmod(number, source.stack.n_volumes)
            with suppress(MissingCodecError):
                reader = source.reader
                if reader.locations != parts[part]:
                    reader = StackReader(self.opener, parts[part])
                for stack in [source.stack] if reader is source.reader else reader.stacks:
                    if stack.shape == source.stack.shape:
                        yield reader.read_volume(stack, index)

    def _sources(self, candidates: list[Series]) -> Iterator[Source]:
        """Try each series' first and last volumes. One of them outlasts most trimming."""
        unmatched = []
        for series in candidates:
            if source := self._try(series, thorough=False):
                yield source
            elif series.n_volumes > 2 or len(series.parts) > 2:
                unmatched.append(series)
        unmatched.sort(key=lambda series: -round(self._agreement.get(id(series), 0), 1))
        for series in unmatched[:_MAX_SEARCHED]:
            if source := self._try(series, thorough=True):
                yield source

    def _try(self, series: Series, thorough: bool) -> Source | None:
        try:
            for reader, stack, volume in self._volumes(series, thorough):
                if np.isnan(volume[:, 0, 0]).all():
                    continue
                match = match_volume(self.probe, volume, stack.has_one_scale)
                if match.placements:
                    return Source(series, stack, volume, match, reader)
                earlier = self._agreement.get(id(series), 0)
                self._agreement[id(series)] = max(earlier, match.agreement)
        except MissingCodecError as error:
            self.missing_codec = self.missing_codec or error.args
        return None

    def _volumes(
        self, series: Series, thorough: bool
    ) -> Iterator[tuple[StackReader, Stack, Array]]:
        for part in _choose(len(series.parts), thorough):
            reader = StackReader(self.opener, series.parts[part])
            for stack in reader.stacks:
                for index in _choose(stack.n_volumes, thorough):
                    yield reader, stack, reader.read_volume(stack, index)


def _choose(count: int, thorough: bool) -> list[int]:
    """Choose the two ends, or else the first volumes and some that are spread over the rest."""
    if not thorough:
        return sorted({0, count - 1})
    spread = np.linspace(0, count - 1, _N_FURTHER_VOLUMES).astype(int).tolist()
    return sorted({*range(min(count, _N_FURTHER_VOLUMES)), *spread})


def _rank(
    all_series: Sequence[Series], probe: Probe, affine: Array
) -> tuple[list[Series], list[Series]]:
    """Return the series on an image's voxel grid and the likeliest others, the best first."""
    if not all_series:
        return [], []
    shape = probe.first_volume.shape
    shapes = np.array([series.shape for series in all_series])
    affines = np.array([series.affine for series in all_series])
    is_whole = (np.sort(shapes) == sorted(shape)).all(axis=1)
    has_room = (np.sort(shapes) >= np.sort(probe.extent)).all(axis=1)
    may_be_crop = has_room & _have_voxel_sizes(affines, affine) & (probe.is_padded | ~is_whole)

    corners = np.array(list(product(*[(0, length - 1) for length in shape], [1]))).T
    in_series = (np.linalg.inv(affines) @ affine @ corners)[:, :3]
    is_on_grid = np.abs(in_series - np.rint(in_series)).max(axis=(1, 2)) < _ON_GRID_VOXELS
    distances = np.linalg.norm(in_series.mean(axis=2) - (shapes - 1) / 2, axis=1)
    tilts = np.abs(_obliquity(affines) - _obliquity(affine[None])).max(axis=1)
    n_volumes = np.array([series.n_volumes for series in all_series])
    by_geometry = np.lexsort(
        (np.abs(n_volumes - len(probe.signs)), np.rint(distances), tilts.round(3))
    )
    scores = _preview_scores(all_series, is_whole, probe.first_volume)
    by_preview = by_geometry[np.lexsort((-scores[by_geometry], ~is_whole[by_geometry]))]

    def best(chosen: Array, order: Array, limit: int) -> list[int]:
        return list(order[chosen[order]][:limit])

    on_grid = best((is_whole | may_be_crop) & is_on_grid, by_preview, _MAX_ON_GRID)
    others = best(is_whole & ~is_on_grid, by_preview, _MAX_ALIKE)
    may_be_crop[others] = False
    others += best(may_be_crop & ~is_on_grid, by_geometry, _MAX_CROPPED)
    return [all_series[n] for n in on_grid], [all_series[n] for n in others]


def _have_voxel_sizes(affines: Array, affine: Array) -> Array:
    """Say which series (n, 4, 4) have an image's pixel sizes, or its voxel sizes rescaled."""
    sizes, own = np.linalg.norm(affines[:, :3, :3], axis=1), np.linalg.norm(affine[:3, :3], axis=0)
    # The header's voxel sizes may belong to other axes, if the voxels were transposed.
    is_equal = (np.abs(sizes[:, 1:, None] / own - 1) < _SPACING_TOLERANCE).any(axis=2).all(axis=1)
    factors = np.log(np.sort(own) / np.sort(sizes))
    is_similar = np.ptp(factors, axis=1) < _SPACING_TOLERANCE
    return np.asarray(is_equal | is_similar & (np.abs(factors[:, 0]) > np.log(_MIN_SIZE_FACTOR)))


def _obliquity(affines: Array) -> Array:
    """Describe the tilt of affines (n, 4, 4) by numbers (n, 9) that no axis change alters."""
    cosines = affines[:, :3, :3] / np.linalg.norm(affines[:, :3, :3], axis=1, keepdims=True)
    return np.sort(np.abs(cosines).reshape(-1, 9))


def _preview_scores(all_series: Sequence[Series], is_whole: Array, volume: Array) -> Array:
    """Correlate each preview with the image under its best placement. Without one, give 0."""
    by_shape = defaultdict(list)
    for index in np.flatnonzero(is_whole).tolist():
        if all_series[index].preview:
            by_shape[all_series[index].shape].append(index)
    scores = np.zeros(len(all_series))
    for shape, indices in by_shape.items():
        previews = np.array([np.frombuffer(all_series[n].preview, np.int8) for n in indices])
        scores[indices] = (previews @ possible_previews(volume, shape).T).max(axis=1)
        scores[indices] /= np.maximum(np.count_nonzero(previews, axis=1), 1)
    return scores
