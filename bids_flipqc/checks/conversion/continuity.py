"""Find lost and interleaved slices, from how much each slice differs from the next.

Anatomy changes at an even pace through an intact image. The change jumps once where a block of
slices was lost, and at every few slices where echoes or volumes were interleaved.
"""

import numpy as np

from bids_flipqc.arrays import Array
from bids_flipqc.catalogue import Code
from bids_flipqc.findings import Finding, explain, make_finding
from bids_flipqc.image.volume import resampling_matrices

ORDINALS = ("first", "second", "third")
# Slices are smoothed to this many pixels along each edge, and compared in patches of this many.
_MATRIX_SIZE, _PATCH_PIXELS = 48, 6
_MIN_SLICES, _MIN_PATCHES, _MIN_TISSUE_PIXELS = 8, 5, 5
# A slice counts if the head fills this fraction of its largest cross-section.
_MIN_AREA = 0.3
# The change across a gap, over that beside it, for a warning and for an error.
_MIN_JUMP, _CERTAIN_JUMP = 2.0, 3.0
# An image with more jumps than this was resampled to its nearest neighbours, or acquired in slabs.
_MAX_GAPS = 2
# The rhythm is the change between groups of slices over that within them. A strong one is a warning
# by itself, unless the slices are copies, as after upsampling.
_MIN_RHYTHM, _STRONG_RHYTHM, _RHYTHM_OF_COPIES = 1.1, 4.0, 1e3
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

    `change` (n - 1,) is the squared distance from each slice to the next.
    """

    def __init__(self, slices: Array, axis: int) -> None:
        self.axis = axis
        # The root keeps fat and vessels from dominating.
        roots = np.sqrt(np.abs(slices))
        steps = np.maximum(np.array(slices.shape[1:]) / _MATRIX_SIZE, 1)
        (rows, columns), _ = resampling_matrices(slices.shape[1:], steps, 1.5 * steps)
        smoothed = rows @ roots @ columns.T
        self.is_tissue = smoothed > 0.5 * np.quantile(smoothed[::2, ::2, ::2], 0.98)
        area = self.is_tissue.sum(axis=(1, 2))
        self.has_head = area > _MIN_AREA * area.max()
        self.brightness = np.square(smoothed).sum(axis=(1, 2)) + 1e-20
        self.slices = smoothed / np.sqrt(self.brightness)[:, None, None]
        self.change = self.change_at(1)

    def change_at(self, lag: int) -> Array:
        """Return the squared distance (n - lag,) from each slice to the one `lag` further on."""
        return np.asarray(np.square(self.slices[lag:] - self.slices[:-lag]).sum(axis=(1, 2)))


def find_lost_slices(stack: SliceStack) -> Finding | None:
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
            slices=blank.tolist(),
        )
        return make_finding(Code.SLICES_LOST, why, "warning")

    jumps = _jumps(stack)
    before = int(jumps.argmax())
    jump = float(jumps[before] / max(1, np.sort(jumps)[-1 - _MAX_GAPS]))
    if jump < _MIN_JUMP:
        return None
    why = explain(
        "gap_between_slices",
        "Slices {before} and {after} along the {axis} axis do not belong together: they differ "
        "{jump:.1f} times as much as the slices beside them. Slices between them may be lost.",
        before=before,
        after=before + 1,
        axis=ORDINALS[stack.axis],
        jump=jump,
    )
    return make_finding(Code.SLICES_LOST, why, "error" if jump > _CERTAIN_JUMP else "warning")


def _jumps(stack: SliceStack) -> Array:
    """Return the change (n - 1,) to each next slice, over that of the two pairs on either side.

    The side that changes faster counts. The ratio is a geometric mean over patches of the head,
    since the edge of a defacing mask or of the skull makes a jump in only a part of a slice.
    """
    change = _patch_sums(np.square(np.diff(stack.slices, axis=0))) + 1e-9
    padded = np.pad(change, [(2, 2), (0, 0)], "edge")
    beside = np.maximum(padded[:-4] + padded[1:-3], padded[3:-1] + padded[4:]) / 2
    in_head = _patch_sums(stack.is_tissue.astype(np.float32)) > _MIN_TISSUE_PIXELS
    in_both = in_head[1:] & in_head[:-1]
    n_patches = in_both.sum(axis=1)
    jumps = np.exp((np.log(change / beside) * in_both).sum(axis=1) / np.maximum(n_patches, 1))
    is_measured = stack.has_head[1:] & stack.has_head[:-1] & (n_patches >= _MIN_PATCHES)
    return np.where(is_measured, jumps, 0)


def _patch_sums(slices: Array) -> Array:
    """Sum slices (n, height, width) over square patches, into (n, patches)."""
    for axis in (1, 2):
        slices = np.add.reduceat(slices, range(0, slices.shape[axis], _PATCH_PIXELS), axis)
    return slices.reshape(len(slices), -1)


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
    is_strong = has_rhythm and _STRONG_RHYTHM < rhythm < _RHYTHM_OF_COPIES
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
