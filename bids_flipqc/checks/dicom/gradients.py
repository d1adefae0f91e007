"""Compare a bvec file with the gradient directions that the DICOMs give in patient coordinates."""

from collections.abc import Iterator

import numpy as np

from bids_flipqc.arrays import Array
from bids_flipqc.checks.dicom.matching import MIN_PAIRS
from bids_flipqc.checks.dicom.result import DicomVerdict
from bids_flipqc.checks.dicom.search import Source
from bids_flipqc.checks.dicom.sources import Opener
from bids_flipqc.checks.dicom.stacks import LPS_TO_RAS, StackReader
from bids_flipqc.checks.gradients.result import UNCHANGED
from bids_flipqc.checks.gradients.table import CHANGES, GradientTable, bvec_to_world, change_matrix
from bids_flipqc.image.scan import Scan

# Converters agree with the DICOMs to a hundredth of a degree. A table that was rotated for head
# motion may lie between the two limits, and gets no verdict.
_SAME_DEGREES, _DIFFERENT_DEGREES = 5.0, 20.0
_MIN_AGREEMENT = 0.98
_MAX_PAIRS = 4096


def compare_gradients(
    scan: Scan, is_content: Array, table: GradientTable, source: Source, opener: Opener
) -> tuple[DicomVerdict | None, str | None]:
    """Return the verdict on a table under the image's true axes, and the change that corrects it.

    There is no verdict unless the DICOMs give the direction of every weighted volume. Only the
    voxels in the mask `is_content` (i, j, k) are compared.
    """
    weighted = table.rescaled().is_directional
    if not weighted.any():
        return None, None
    directions = _directions_of_volumes(scan, is_content, source, opener)[:, weighted]
    lengths = np.linalg.norm(directions, axis=0)
    if not (lengths > 0).all():
        return None, None
    true_bvecs = np.linalg.solve(bvec_to_world(source.affine), LPS_TO_RAS[:3, :3] @ directions)
    true_bvecs /= np.linalg.norm(true_bvecs, axis=0)
    stored = table.vectors[:, weighted] / table.lengths[weighted]

    def largest_angle(change: str) -> float:
        # A gradient and its opposite are the same measurement.
        cosines = np.abs((change_matrix(change) @ stored * true_bvecs).sum(axis=0))
        return float(np.degrees(np.arccos(min(cosines.min(), 1))))

    if largest_angle(UNCHANGED) < _SAME_DEGREES:
        return DicomVerdict.MATCH, UNCHANGED
    best = min(CHANGES, key=largest_angle)
    if largest_angle(best) < _SAME_DEGREES:
        return DicomVerdict.MISMATCH, best
    return DicomVerdict.MISMATCH if largest_angle(UNCHANGED) > _DIFFERENT_DEGREES else None, None


def _directions_of_volumes(scan: Scan, is_content: Array, source: Source, opener: Opener) -> Array:
    """Return each volume's gradient (3, volumes) in LPS, or zeros if it is unknown.

    Converters may reorder volumes, so each is paired with a DICOM slice by its pixels.
    """
    position = min(source.series.shape[0], source.stack.shape[0]) // 2
    pixels, voxels = _pairs_in_slice(source, position, is_content)
    values = np.array([volume[tuple(voxels)] for volume in scan.stored_volumes()], np.float32)
    values = values * scan.slope + scan.intercept
    signs = np.sign(values[:, 1] - values[:, 0]) * (values != 0).all(axis=1)
    n_compared = np.count_nonzero(np.nan_to_num(signs), axis=1)
    found: list[set[tuple[float, ...]]] = [set() for _ in signs]
    for gradient, picture in _slices_at(source, position, opener):
        first, second = picture[tuple(pixels)]
        n_agreeing = (signs * np.sign(second - first) > 0).sum(axis=1)
        for index in np.flatnonzero(
            n_agreeing >= np.maximum(_MIN_AGREEMENT * n_compared, MIN_PAIRS)
        ):
            found[index].add(gradient)
    gradients = [each.pop() if len(each) == 1 else () for each in found]
    return np.nan_to_num([each if len(each) == 3 else (0, 0, 0) for each in gradients]).T


def _pairs_in_slice(source: Source, position: int, is_content: Array) -> tuple[Array, Array]:
    """Return neighbours in a DICOM slice, as its pixels (2, 2, n) and as voxels (3, 2, n)."""
    _, n_rows, n_columns = source.stack.shape
    starts = np.indices((n_rows, n_columns - 1)).reshape(2, -1)
    pixels = np.stack([starts, starts + np.array([[0], [1]])], axis=1)
    in_stack = np.stack([np.full_like(pixels[0], position), *pixels, np.ones_like(pixels[0])])
    to_voxels = np.rint(np.linalg.inv(source.match.placements[0])).astype(int)
    voxels = np.tensordot(to_voxels[:3], in_stack, 1)
    shape = np.reshape(is_content.shape, (3, 1, 1))
    inside = np.flatnonzero(((voxels >= 0) & (voxels < shape)).all(axis=(0, 1)))
    inside = inside[is_content[tuple(voxels[..., inside])].all(axis=0)]
    chosen = inside[:: len(inside) // _MAX_PAIRS + 1]
    return pixels[..., chosen], voxels[..., chosen]


def _slices_at(
    source: Source, position: int, opener: Opener
) -> Iterator[tuple[tuple[float, ...], Array]]:
    """Yield the gradient and the pixels of the series' middle slice in each volume."""
    for location in sorted(source.series.middle):
        is_read = source.series.parts == [[location]]
        reader = source.reader if is_read else StackReader(opener, [location], gradients=True)
        for stack in reader.stacks:
            if stack.shape in (source.stack.shape, (1, *source.stack.shape[1:])):
                slices = stack.slices[position if stack.shape[0] > 1 else 0]
                for each, picture in reader.read(slices).items():
                    yield each.frame.gradient, picture
