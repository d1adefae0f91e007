"""Find how an image's voxels lie in a DICOM volume, without asking either header.

The measure is the *agreement*: the fraction of pairs of neighbouring voxels in which the same one
is the brighter in both. It is 1 after any rescaling that keeps the order of the intensities, and
0.5 by chance. Noise makes it lower for any other scan, and for the mirror image of even a phantom.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import permutations, product

import numpy as np

from bids_flipqc.arrays import Array

_N_PAIRS, MIN_PAIRS = 2048, 200
# The pairs are grouped into 4 x 4 x 4 cells. Two volumes are the same if this fraction of the pairs
# lies in cells that agree throughout. The rest allows for a face that was blurred or replaced.
_CELLS_PER_AXIS, _MIN_IDENTICAL = 4, 0.7
_MIN_AGREEMENT = 0.9
# A second placement is ruled out if it disagrees in this many more pairs than the best.
_MIN_MARGIN = 8
# A volume of the image lies another way if that gains it this much agreement.
_OTHER_WAY_GAIN = 0.2
# The search for a crop's offset slides this many pairs, and tests the best offsets on all pairs.
_N_SLIDING_PAIRS, _N_OFFSETS_TESTED = 40, 24
_PREVIEW_PX = 16


@dataclass(frozen=True)
class Probe:
    """Pairs of neighbouring voxels of an image, in which neither is padding or masked.

    Attributes
    ----------
    voxels
        (2, 3, pairs), the indices of the two voxels. The pairs with most contrast come first.
    signs
        (volumes, pairs), the sign of the second voxel minus the first. 0 says nothing.
    first_volume
        (i, j, k), as stored.
    box, fills
        The part of it that is not padding, and the stored values that may have replaced voxels.
    """

    voxels: Array
    signs: Array
    first_volume: Array
    box: tuple[slice, ...]
    fills: tuple[float, float]

    @property
    def is_content(self) -> Array:
        """A mask (i, j, k) of the voxels that are neither padding nor masked."""
        mask = np.zeros(self.first_volume.shape, bool)
        mask[self.box] = _is_content(self.first_volume[self.box], self.fills)
        return mask

    @property
    def is_padded(self) -> bool:
        """Whether it has more padding than the one empty row that some scanners write."""
        padding = np.subtract(self.first_volume.shape, self.first_volume[self.box].shape)
        return bool(padding.max() > 1)

    @property
    def extent(self) -> Array:
        """The size (3,) of the box that holds the pairs."""
        return np.asarray(np.ptp(self.voxels, axis=(0, 2)) + 1)


def make_probe(volumes: Iterable[Array], slope: float, intercept: float) -> Probe:
    """Sample the same pairs in each volume (i, j, k) of an image's stored values."""
    volumes = iter(volumes)
    first, zero, random = next(volumes), -intercept / slope, np.random.default_rng(0)
    # Defacing and masking leave zeros, which a later rescaling turns into the commonest value.
    inside = first[_unpadded_box(first, (zero, zero))]
    sample = inside[tuple(random.integers(0, inside.shape, (_N_PAIRS, 3)).T)]
    levels, counts = np.unique(sample[sample != zero], return_counts=True)
    fills = zero, float(levels[counts.argmax()]) if levels.size else zero
    box = _unpadded_box(first, fills)
    low, high = np.array([(each.start, each.stop) for each in box]).T[..., None]

    def differences(volume: Array, voxels: Array) -> Array:
        values = volume[tuple(voxels.swapaxes(0, 1))].astype(float)
        values[:, ~_is_content(values, fills).all(axis=0)] = 0
        return np.asarray((values[1] - values[0]) * slope)

    for n_drawn in (4 * _N_PAIRS, 128 * _N_PAIRS):
        starts = random.integers(low, high, (3, n_drawn))
        ends = np.minimum(starts + np.eye(3, dtype=int)[:, np.arange(n_drawn) % 3], high - 1)
        voxels = np.stack([starts, ends])
        voxels = voxels[..., differences(first, voxels) != 0]
        # A small image has fewer pairs than were drawn.
        flat = np.ravel_multi_index(tuple(voxels.swapaxes(0, 1)), first.shape)
        _, unique = np.unique(flat[0] * first.size + flat[1], return_index=True)
        voxels = voxels[..., np.sort(unique)[:_N_PAIRS]]
        if voxels.shape[2] == _N_PAIRS:
            break
    voxels = voxels[..., np.argsort(-np.abs(differences(first, voxels)), kind="stable")]
    signs = [np.sign(differences(first, voxels))]
    signs += [np.sign(differences(volume, voxels)) for volume in volumes]
    return Probe(voxels, np.array(signs, dtype=np.float32), first, box, fills)


def _is_content(values: Array, fills: tuple[float, float]) -> Array:
    return np.asarray(np.isfinite(values) & (values != fills[0]) & (values != fills[1]))


def _unpadded_box(volume: Array, fills: tuple[float, float]) -> tuple[slice, ...]:
    """Leave out the planes at the border that are constant, or repeat the next one inwards."""

    def is_padding(plane: Array, inner: Array) -> bool:
        is_new = (plane != inner) & _is_content(plane, fills)
        return bool((plane == plane[0, 0]).all() or not is_new.any())

    box = []
    for planes in (np.moveaxis(volume, axis, 0) for axis in range(3)):
        first, last = 0, len(planes) - 1
        while first < last and is_padding(planes[first], planes[first + 1]):
            first += 1
        while first < last and is_padding(planes[last], planes[last - 1]):
            last -= 1
        box.append(slice(first, last + 1))
    return tuple(box)


@dataclass(frozen=True)
class Match:
    """The placements under which one volume of an image is a DICOM volume.

    Attributes
    ----------
    placements
        Each (4, 4), from the image's voxel indices to the DICOM volume's. More than one is a tie.
    is_uniform
        False if another volume of the image fits better under another placement.
    """

    placements: list[Array]
    agreement: float
    is_uniform: bool = True


def match_volume(probe: Probe, volume: Array, across_slices: bool = True) -> Match:
    """Try each of the 48 axis changes that fits. Without a match, give the best agreement.

    Pairs that span two of the volume's slices (slices, rows, columns) need `across_slices`.
    """
    whole = list(_whole_placements(probe.first_volume.shape, volume.shape))
    match = _best_placements(probe, volume, whole, across_slices)
    # An image that was cropped may have been padded to its old shape again.
    if not match.placements and (probe.is_padded or not whole):
        shifted = _best_placements(
            probe, volume, list(_search_offsets(probe, volume)), across_slices
        )
        return shifted if shifted.placements or shifted.agreement > match.agreement else match
    return match


def _best_placements(
    probe: Probe, volume: Array, placements: list[Array], across_slices: bool
) -> Match:
    if not placements:
        return Match([], 0.0)
    signs = np.array([_signs_at(volume, _place(each, probe.voxels)) for each in placements])
    if not across_slices:
        steps = np.array(placements)[:, 0, :3] @ (probe.voxels[1] - probe.voxels[0])
        signs[steps != 0] = np.nan
    # All of these are (placements, volumes of the image).
    n_compared = np.isfinite(signs).astype(np.float32) @ np.abs(probe.signs).T
    known = np.nan_to_num(signs)
    n_agreeing = (known @ probe.signs.T + np.abs(known) @ np.abs(probe.signs).T) / 2
    enough = n_compared >= max(MIN_PAIRS, probe.signs.shape[1] / 2)
    agreement = np.where(enough, n_agreeing / np.maximum(n_compared, 1), 0)
    best, at = np.unravel_index(agreement.argmax(), agreement.shape)
    highest = float(agreement[best, at])
    if highest < _MIN_AGREEMENT or not _is_identical(probe, probe.signs[at], signs[best]):
        return Match([], highest)
    tied = (highest - agreement[:, at]) * n_compared[best, at] < _MIN_MARGIN
    order = np.argsort(-agreement[:, at], kind="stable")
    is_uniform = bool((agreement.max(axis=0) - agreement[best]).max() < _OTHER_WAY_GAIN)
    return Match([placements[index] for index in order if tied[index]], highest, is_uniform)


def _is_identical(probe: Probe, own_signs: Array, dicom_signs: Array) -> bool:
    compared = np.isfinite(dicom_signs) & (own_signs != 0)
    from_corner = probe.voxels[0] - probe.voxels.min(axis=(0, 2))[:, None]
    cell_indices = from_corner * _CELLS_PER_AXIS // probe.extent[:, None]
    cells = np.ravel_multi_index(tuple(cell_indices), (_CELLS_PER_AXIS,) * 3)[compared]
    differing = cells[(own_signs != dicom_signs)[compared]]
    return bool(np.mean(~np.isin(cells, differing)) >= _MIN_IDENTICAL)


def _axis_changes() -> Iterator[Array]:
    for order, signs in product(permutations(range(3)), product((1, -1), repeat=3)):
        change = np.eye(4, dtype=int)
        change[:3] = change[list(order)] * np.array(signs)[:, None]
        yield change


_AXIS_CHANGES = list(_axis_changes())


def _whole_placements(shape: tuple[int, ...], dicom_shape: tuple[int, ...]) -> Iterator[Array]:
    for change in _AXIS_CHANGES:
        signed_lengths = change[:3, :3] @ shape
        if tuple(np.abs(signed_lengths)) == tuple(dicom_shape):
            placement = change.copy()
            placement[:3, 3] = np.maximum(-signed_lengths - 1, 0)
            yield placement


def _place(placement: Array, voxels: Array) -> Array:
    return np.asarray(placement[:3, :3] @ voxels + placement[:3, 3:])


def _signs_at(volume: Array, voxels: Array) -> Array:
    """Return the sign of each pair (2, 3, ...) in a DICOM volume, or NaN where it is unread."""
    return np.asarray(np.sign(volume[tuple(voxels[1])] - volume[tuple(voxels[0])]))


def _search_offsets(probe: Probe, volume: Array) -> Iterator[Array]:
    """Yield each axis change that fits a cropped or padded image, with its best offset."""
    # Among the pairs with most contrast, which other volumes of a series share.
    sliding = np.linspace(0, probe.signs.shape[1] // 2, _N_SLIDING_PAIRS).astype(int)
    for change in _AXIS_CHANGES:
        voxels = _place(change, probe.voxels)
        corner = voxels.min(axis=(0, 2))
        voxels -= corner[:, None]
        n_offsets = volume.shape - voxels.max(axis=(0, 2))
        if n_offsets.min() < 1:
            continue
        votes = np.zeros(n_offsets, np.uint8)
        starts = voxels[..., sliding].transpose(2, 0, 1)
        for pair, sign in zip(starts.tolist(), probe.signs[0, sliding], strict=True):
            first, second = (volume[tuple(map(slice, at, at + n_offsets))] for at in pair)
            votes += second > first if sign > 0 else second < first
        n_tested = min(_N_OFFSETS_TESTED, votes.size)
        likeliest = np.argpartition(votes.ravel(), -n_tested)[-n_tested:]
        offsets = np.array(np.unravel_index(likeliest, votes.shape))
        signs = _signs_at(volume, voxels[:, :, None, ::4] + offsets[:, :, None])
        placement = change.copy()
        placement[:3, 3] = offsets[:, (signs == probe.signs[0, ::4]).sum(axis=1).argmax()] - corner
        yield placement


def make_preview(middle_slice: Array) -> Array:
    """Return the signs along the rows at the centre of a slice, by which series are ranked."""
    top, left = (max(length - _PREVIEW_PX, 0) // 2 for length in middle_slice.shape)
    centre = middle_slice[top : top + _PREVIEW_PX, left : left + _PREVIEW_PX].astype(np.float32)
    with np.errstate(invalid="ignore"):
        return np.asarray(np.nan_to_num(np.sign(np.diff(centre))), np.int8).ravel()


def possible_previews(volume: Array, dicom_shape: tuple[int, ...]) -> Array:
    """Return the preview (placements, n) that a whole volume would have under each placement."""
    previews = []
    for placement in _whole_placements(volume.shape, dicom_shape):
        change = placement[:3, :3]
        reordered = volume.transpose(np.abs(change).argmax(axis=1))
        as_dicom = np.flip(reordered, tuple(np.flatnonzero(change.sum(axis=1) < 0)))
        previews.append(make_preview(as_dicom[dicom_shape[0] // 2]))
    return np.array(previews, np.float32)
