"""Find lost, misplaced and interleaved slices, from how much each slice differs from the next.

Anatomy changes at an even pace through an intact image. The change jumps once where a block of
slices was lost, and at every few slices where echoes or volumes were interleaved.
"""

import numpy as np
from scipy import ndimage

from bids_flipqc.arrays import Array
from bids_flipqc.catalogue import Code
from bids_flipqc.checks.conversion.fill import fill_value
from bids_flipqc.findings import Finding, explain, make_finding
from bids_flipqc.image.volume import resampling_matrices

ORDINALS = ("first", "second", "third")
# Slices are smoothed to this many pixels along each edge, and compared in patches of this many.
_MATRIX_SIZE, _PATCH_PIXELS = 48, 6
_MIN_SLICES, _MIN_PATCHES, _MIN_TISSUE_PIXELS = 8, 5, 5
_NO_CHANGE = 1e-9
# A slice counts if the head fills this fraction of its largest cross-section.
_MIN_AREA = 0.3
# Widths in those pixels. Patches are compared without the wider, which holds the shading.
_FWHM_PIXELS, _SHADING_FWHM_PIXELS = 1.5, 12.0
# The change across a gap, over that beside it, for a warning and for an error. A warning takes more
# along an axis that may lie within the slices. Correct scans reach 1.4 across them.
_MIN_JUMP, _MIN_JUMP_IN_PLANE, _CERTAIN_JUMP = 1.6, 2.0, 3.0
# Resampling to the nearest neighbour drops single slices. So a gap must exceed the change across
# one slice by these factors, for a warning and for an error.
_MIN_EXCESS, _CERTAIN_EXCESS = 1.15, 1.4
# In a head of few slices the change soon levels off, so it is enough that the jump is the only one.
_MAX_THICK_SLICES, _MAX_LESSER_JUMP = 45, 1.35
# An image with more jumps than this is uneven throughout, as one acquired in slabs is.
_MAX_GAPS = 4
_MIN_SLICES_AROUND_GAP = 12
# The head is cut through at a slice with this fraction of its largest cross-section. A neck or a
# nose has less.
_CUT_AREA = 0.7
# Blank slices at an end count from this fraction of all. Motion correction leaves fewer.
_MIN_BLANK_END = 0.1
# A wrapped part counts from this fraction of the head, which is more than a nose.
_MIN_WRAPPED, _CERTAIN_WRAPPED = 0.06, 0.25
# The true order of the slices lowers the sum of their changes to less than this fraction.
_MAX_REORDERED_CHANGE = 0.6
# The rhythm is the change between groups of slices over that within them. A strong one is a warning
# by itself.
_MIN_RHYTHM, _STRONG_RHYTHM = 1.1, 4.0
_MIN_GROUPS_IN_RHYTHM, _MAX_STEP_RATIO = 0.8, 1.2
_MAX_PERIOD, _MIN_GROUPS = 32, 6
# Echoes differ by more than this factor in brightness, and the passes of one acquisition by less.
_ECHO_BRIGHTNESS_RATIO = 1.2
# This much, as between a b=0 and a weighted volume, is a warning by itself.
_STRONG_BRIGHTNESS_RATIO = 1.6
# Few fields of view are this many times as long across their slices as within them.
_ELONGATED_RATIO = 1.25


class SliceStack:
    """The slices (n, height, width) along one voxel axis, smoothed and scaled to unit length.

    Exact copies of a slice come from upsampling, and are left out. `numbers` (n,) are the indices
    of the others in the file, and `change` (n - 1,) is the squared distance from each to the next.
    """

    def __init__(self, slices: Array, axis: int) -> None:
        self.axis = axis
        is_filled = (slices != 0) & (slices != fill_value(slices))
        is_copy = (slices[1:] == slices[:-1]).all(axis=(1, 2)) & is_filled[1:].any(axis=(1, 2))
        self.numbers = np.flatnonzero(np.r_[True, ~is_copy])
        self._has_data = is_filled[self.numbers]
        # The root keeps fat and vessels from dominating.
        self._roots = np.sqrt(np.abs(slices[self.numbers])) * self._has_data
        smoothed = _smooth(self._roots, _FWHM_PIXELS)
        self._is_tissue = smoothed > 0.5 * np.quantile(smoothed[::2, ::2, ::2], 0.98)
        area = self._is_tissue.sum(axis=(1, 2))
        self.area = area / max(area.max(), 1)
        self.has_head = self.area > _MIN_AREA
        self.brightness = np.square(smoothed).sum(axis=(1, 2)) + 1e-20
        self.slices = smoothed / np.sqrt(self.brightness)[:, None, None]
        self.change = self.change_at(1)

    def change_in_patches(self, first: Array, second: Array) -> tuple[Array, Array]:
        """Return the change (pairs, patches) between some slices, and which patches hold the head.

        Voxels in or next to a blank region are left out, since the edge of a mask is no gap.
        """
        shared = self._has_data[first] & self._has_data[second]
        shared &= self._has_data[np.maximum(first - 1, 0)]
        shared &= self._has_data[np.minimum(second + 1, len(self.slices) - 1)]
        one, other = (_smooth(self._roots[each] * shared, _FWHM_PIXELS) for each in (first, second))
        coverage = _smooth(shared, 0) > 0.5
        is_tissue = self._is_tissue[first] & self._is_tissue[second] & coverage
        in_head = _patch_sums(is_tissue) > _MIN_TISSUE_PIXELS
        # The median gain is that of the slice, whatever was done to a part of it.
        gain = _median_where(_patch_sums(one) / (_patch_sums(other) + 1e-20), in_head)
        difference = one - other * gain[:, None, None].astype(np.float32)
        difference -= _smooth(difference, _SHADING_FWHM_PIXELS)
        change = _patch_sums(np.square(difference)) / self.brightness[first, None]
        is_shared = _patch_sums(coverage) > _MIN_TISSUE_PIXELS
        return change * is_shared + _NO_CHANGE, in_head

    def change_at(self, lag: int) -> Array:
        """Return the squared distance (n - lag,) from each slice to the one `lag` further on."""
        return np.asarray(np.square(self.slices[lag:] - self.slices[:-lag]).sum(axis=(1, 2)))


def find_text_order(stack: SliceStack) -> Finding | None:
    """Find slices that were sorted by their numbers as text: 1, 10, 11, ..., 2, 20."""
    # At their own brightness, so that slices of noise count for little.
    scales = np.sqrt(stack.brightness / stack.brightness.max())
    scaled = stack.slices[:, ::2, ::2] * scales[:, None, None]

    def total_change(order: Array) -> float:
        return float(np.square(np.diff(scaled[order], axis=0)).sum())

    stored = np.arange(len(scaled))
    numbered = (np.array(sorted(stored + first, key=str)) for first in (0, 1))
    best = min(total_change(each[::step].argsort()) for each in numbered for step in (1, -1))
    if stack.has_head.sum() < _MIN_SLICES or best >= _MAX_REORDERED_CHANGE * total_change(stored):
        return None
    why = explain(
        "slices_sorted_as_text",
        "The slices along the {axis} axis are out of order, as when numbered files are sorted as "
        "text (1, 10, 11, 2).",
        axis=ORDINALS[stack.axis],
    )
    return make_finding(Code.SLICE_ORDER, why)


def find_wrapped_slices(stack: SliceStack, is_slice_axis: bool) -> Finding | None:
    """Find a head in two parts, of which one goes on from the last slice to the first.

    Phase wrap-around does that too, so it is an error only for a large part along a slice axis.
    """
    if stack.has_head.sum() < _MIN_SLICES or stack.area[[0, -1]].min() < 0.5 or all(stack.has_head):
        return None
    seam = int(stack.area.argmin())
    wrapped = min(stack.area[:seam].sum(), stack.area[seam:].sum()) / stack.area.sum()
    across_ends = stack.change_at(len(stack.slices) - 1)[0]
    # The ends must differ as neighbours do, and not as copies of a border or slices of noise.
    are_neighbours = 0 < across_ends < 2 * stack.change[[0, 1, -2, -1]].max()
    further_in = stack.change_at(max(3, len(stack.slices) // 8))[[0, -1]].mean()
    if wrapped < _MIN_WRAPPED or not are_neighbours or across_ends > 0.8 * further_in:
        return None
    why = explain(
        "slices_wrapped",
        "Along the {axis} axis, {wrapped_percent:.0f}% of the head lies at the wrong end: the last "
        "slice goes on in the first. The slices were rotated, or the field of view wraps around.",
        axis=ORDINALS[stack.axis],
        wrapped_percent=100 * wrapped,
    )
    is_certain = is_slice_axis and wrapped > _CERTAIN_WRAPPED
    return make_finding(Code.SLICE_ORDER, why, "error" if is_certain else "warning")


def find_blank_end(stack: SliceStack) -> Finding | None:
    """Find a brain that stops short before blank slices. A slab is padded at both ends instead."""
    filled = np.flatnonzero(stack.brightness > 1e-3 * stack.brightness.max())
    n_blank = np.array([filled[0], len(stack.slices) - 1 - filled[-1]])
    end_area = stack.area[filled[[0, -1]]]
    is_cut = (end_area > _MIN_AREA) & (n_blank >= max(3, _MIN_BLANK_END * len(stack.slices)))
    if is_cut.sum() != 1 or end_area[is_cut] < _CUT_AREA:
        return None
    why = explain(
        "blank_end",
        "The {end} {n_slices} slices along the {axis} axis are blank, and cut through the brain. "
        "Unless a slab was padded, they were lost.",
        end="first" if is_cut[0] else "last",
        n_slices=int(n_blank[is_cut][0]),
        axis=ORDINALS[stack.axis],
    )
    return make_finding(Code.SLICES_LOST, why, "warning")


def find_lost_slices(stack: SliceStack, is_slice_axis: bool) -> Finding | None:
    """Find a block of slices through the head that is blank, or was left out."""
    inside = np.flatnonzero(stack.has_head)
    if inside.size < _MIN_SLICES:
        return None
    between = np.arange(inside[0], inside[-1])
    blank = between[stack.brightness[between] < 1e-3 * np.median(stack.brightness[inside])]
    if (np.diff(blank) == 1).any():
        why = explain(
            "blank_slices",
            "Along the {axis} axis, the head is interrupted by the blank {slices:number slice}.",
            axis=ORDINALS[stack.axis],
            slices=stack.numbers[blank].tolist(),
        )
        return make_finding(Code.SLICES_LOST, why, "warning")

    pairs = np.arange(len(stack.change))
    change, in_head = stack.change_in_patches(pairs, pairs + 1)
    jumps = _jumps(change, in_head) * (stack.has_head[1:] & stack.has_head[:-1])
    gap = int(jumps.argmax())
    jump = float(jumps[gap] / max(1, np.sort(jumps)[-1 - _MAX_GAPS]))
    if jump < (_MIN_JUMP if is_slice_axis else _MIN_JUMP_IN_PLANE):
        return None
    # The whole slices must agree with the patches, and enough of them must show the usual pace.
    is_peak = stack.change[gap] >= stack.change[max(0, gap - 1) : gap + 2].max()
    if not is_peak or inside.size < _MIN_SLICES_AROUND_GAP:
        return None
    starts = np.clip([gap - 2, gap + 1], 0, len(pairs) - 2)
    across_one = stack.change_in_patches(starts, starts + 2)[0].max(axis=0)
    excess = np.median((change[gap] / across_one)[in_head[gap]])
    is_alone = np.sort(jumps)[-2] < _MAX_LESSER_JUMP
    if not (excess > _MIN_EXCESS or (is_alone and inside.size <= _MAX_THICK_SLICES)):
        return None
    after = int(stack.numbers[gap + 1])
    why = explain(
        "gap_between_slices",
        "Slices {before} and {after} along the {axis} axis do not belong together: they differ "
        "{jump:.1f} times as much as the slices beside them. Slices between them were lost, or the "
        "head moved during the scan.",
        before=after - 1,
        after=after,
        axis=ORDINALS[stack.axis],
        jump=jump,
    )
    is_certain = excess > _CERTAIN_EXCESS and jump > _CERTAIN_JUMP
    return make_finding(Code.SLICES_LOST, why, "error" if is_certain else "warning")


def _jumps(change: Array, in_head: Array) -> Array:
    """Return the change (pairs,) to each next slice, over that of the two pairs on either side.

    The side that changes faster counts. The ratio is a geometric mean over patches of the head, and
    is capped by their median, since the edge of the skull makes a jump in only a part of a slice.
    """
    padded = np.pad(change, [(2, 2), (0, 0)], "edge")
    ratios = change / (np.maximum(padded[:-4] + padded[1:-3], padded[3:-1] + padded[4:]) / 2)
    # Beside a blank region there is nothing to compare with.
    in_head = in_head & ndimage.minimum_filter1d(change > 2 * _NO_CHANGE, 5, axis=0)
    n_patches = in_head.sum(axis=1)
    means = np.exp((np.log(ratios) * in_head).sum(axis=1) / np.maximum(n_patches, 1))
    jumps = np.minimum(means, 1.2 * _median_where(ratios, in_head))
    return np.where(n_patches >= _MIN_PATCHES, jumps, 0)


def _median_where(values: Array, counts: Array) -> Array:
    """Return the median of the values that count in each row, or 1 if none does."""
    ordered = np.sort(np.where(counts, values, np.inf), axis=1)
    medians = ordered[np.arange(len(values)), counts.sum(axis=1) // 2]
    return np.where(counts.any(axis=1), medians, 1)


def _smooth(slices: Array, fwhm_pixels: float) -> Array:
    """Smooth slices (n, height, width), and downsample those above the common matrix size."""
    steps = np.maximum(np.array(slices.shape[1:]) / _MATRIX_SIZE, 1)
    (rows, columns), _ = resampling_matrices(slices.shape[1:], steps, fwhm_pixels * steps)
    return np.asarray(rows @ slices @ columns.T)


def _patch_sums(slices: Array) -> Array:
    """Sum slices (n, height, width) over square patches, into (n, patches)."""
    rows, columns = (
        np.eye(-(-length // _PATCH_PIXELS), dtype="f4").repeat(_PATCH_PIXELS, axis=1)[:, :length]
        for length in slices.shape[1:]
    )
    return np.asarray(rows @ slices @ columns.T).reshape(len(slices), -1)


def find_interleaved_volumes(stack: SliceStack, field_of_view_mm: Array) -> Finding | None:
    """Find slices that come in groups of one position, as echoes do when sorted by position."""
    in_plane_mm = np.delete(field_of_view_mm, stack.axis).max()
    is_elongated = field_of_view_mm[stack.axis] > _ELONGATED_RATIO * in_plane_mm
    periods = range(2, min(_MAX_PERIOD, len(stack.slices) // _MIN_GROUPS) + 1)
    found = filter(None, (_find_groups(stack, period, is_elongated) for period in periods))
    return max(found, key=lambda finding: finding.values["rhythm"], default=None)


def _find_groups(stack: SliceStack, period: int, is_elongated: bool) -> Finding | None:
    # Each row is a group, and the change from its last slice is that to the next group.
    groups = np.arange((len(stack.slices) // period - 1) * period).reshape(-1, period)
    groups = groups[stack.has_head[groups].any(axis=1)]
    if len(groups) < _MIN_GROUPS:
        return None
    within, between = stack.change[groups[:, :-1]].max(axis=1), stack.change[groups[:, -1]]
    rhythm = float(np.median(between / (within + 1e-12)))
    brightness = np.median(stack.brightness[groups] / stack.brightness[groups[:, :1]], axis=0)
    ratio = float(brightness.max() / brightness.min())
    like_echoes = ratio > _ECHO_BRIGHTNESS_RATIO
    has_rhythm = rhythm > _MIN_RHYTHM and np.mean(between > within) > _MIN_GROUPS_IN_RHYTHM
    # Any two of the three signs will do, as unlike contrasts hide the rhythm.
    is_certain = sum(map(bool, (has_rhythm, like_echoes, is_elongated))) >= 2
    is_strong = has_rhythm and rhythm > _STRONG_RHYTHM
    if not (is_certain or is_strong or ratio > _STRONG_BRIGHTNESS_RATIO):
        return None
    # From a slice to its like in the next group must be one step through the head, not `period`.
    if np.median(stack.change_at(period)[groups[:, 0]] / (between + 1e-12)) > _MAX_STEP_RATIO:
        return None
    why = explain(
        "volumes_interleaved",
        "Along the {axis} axis, every {period} slices show the same position (the brightest "
        "{brightness_ratio:.2f} times as bright as the darkest), as when echoes or volumes are "
        "interleaved as slices.",
        axis=ORDINALS[stack.axis],
        period=period,
        brightness_ratio=ratio,
        rhythm=rhythm,
    )
    return make_finding(Code.MULTIPLE_HEADS, why, "error" if is_certain else "warning")
