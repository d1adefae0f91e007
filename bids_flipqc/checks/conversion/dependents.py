"""Compare each phase image, field map and mask with its parent image: headers, and voxels.

No flip check can judge such a dependent image. It takes the results of the image that it was made
from, provided that their affines agree and that they have the same gradient table.
"""

import math
from collections.abc import Iterator, Sequence
from itertools import combinations, islice

import numpy as np
from nibabel import orientations

from bids_flipqc.arrays import Array
from bids_flipqc.bids.acquisition import Acquisition
from bids_flipqc.catalogue import Code
from bids_flipqc.checks.participant import ParticipantResults
from bids_flipqc.checks.record import Record
from bids_flipqc.findings import Finding, ImageFinding, explain, make_finding
from bids_flipqc.image.scan import Scan
from bids_flipqc.registration.costs import JointHistogram

# Rounding in two headers moves no corner of the grid by this many voxels.
_MAX_DISPLACEMENT_VOXELS = 1.0
# The voxels are compared on about this many samples along each axis, in this many bins.
_SAMPLES_PER_AXIS, _N_BINS = 64, 16
# A reversal must raise the mutual information by this factor, which it does not in a nearly
# symmetric image.
_MIN_GAIN_RATIO = 1.05
# It must also reach this many nats. That takes the outline of the head or the brain, and so a mask
# of the face or of a lesion cannot match by chance.
_MIN_MUTUAL_INFORMATION = 0.15
# This bounds the memory that a very fine image takes.
_MAX_VOXELS_PER_AXIS = 256
_ALL_REVERSALS = [axes for count in (1, 2, 3) for axes in combinations(range(3), count)]


def differences_from_parents(participant: ParticipantResults) -> Iterator[ImageFinding]:
    """Report the dependent images whose affine or gradient table differs from their parent's."""
    for record in participant.records.values():
        # Labels that were fitted in world coordinates may have any grid.
        if record.exempt and not record.fitted_labels and (parent := participant.parent_of(record)):
            for finding in (_compare_affines(record, parent), _compare_tables(record, parent)):
                if finding:
                    yield ImageFinding(record.image, finding, related=(parent.image,))


def _compare_affines(record: Record, parent: Record) -> Finding | None:
    own, other = record.acquisition, parent.acquisition
    assert own is not None and other is not None
    if own.orientation is None or other.orientation is None:
        return None
    # Results of 0.2.0 and earlier hold the axis codes only.
    axes_differ, displacement_voxels = own.orientation != other.orientation, 0.0
    if own.affine and other.affine and own.affine != other.affine:
        to_parent = np.linalg.solve(_affine_of(other), _affine_of(own))
        axes_differ = orientations.aff2axcodes(to_parent) != ("R", "A", "S")
        corners = np.array([[0, 0, 0, 1], [*own.matrix, 1], [own.matrix[0], 0, 0, 1]])
        displacement_voxels = float(np.abs(corners @ to_parent.T - corners).max())
    if axes_differ and not (record.labels and _is_reordered(own, other)):
        why = explain(
            "axes_differ",
            "Its axes are {axes}, and those of {source:name}, which has the same matrix, are "
            "{source_axes}. One of the two headers is wrong, unless its voxels were reordered too.",
            axes=own.orientation,
            source=parent.image,
            source_axes=other.orientation,
        )
        return make_finding(Code.SOURCE_MISMATCH, why, "error")
    if displacement_voxels > _MAX_DISPLACEMENT_VOXELS and not axes_differ:
        why = explain(
            "grid_displaced",
            "Its voxel grid is up to {displacement_voxels:.1f} voxels from that of {source:name}, "
            "so it does not take that image's results.",
            displacement_voxels=displacement_voxels,
            source=parent.image,
        )
        return make_finding(Code.SOURCE_MISMATCH, why, "warning")
    return None


def _is_reordered(own: Acquisition, other: Acquisition) -> bool:
    """Return whether two grids have the same voxel centres, in whatever order."""
    if not (own.affine and other.affine):
        return False
    to_other = np.linalg.solve(_affine_of(other), _affine_of(own))
    reordering = orientations.inv_ornt_aff(orientations.io_orientation(to_other), own.matrix)
    return bool(np.allclose(to_other @ reordering, np.eye(4), atol=0.01))


def _affine_of(acquisition: Acquisition) -> np.ndarray:
    return np.vstack([np.reshape(acquisition.affine or (), (3, 4)), [0, 0, 0, 1]])


def _compare_tables(record: Record, parent: Record) -> Finding | None:
    """Only the parent's table can be checked against the data, so the other must equal it."""
    own = record.gradient_file_checksums
    if record.kind != "dwi" or own.items() <= parent.gradient_file_checksums.items():
        return None
    why = explain(
        "table_differs_from_source",
        "Its gradient table cannot be checked, and is not a copy of that of {source:name}.",
        source=parent.image,
    )
    return make_finding(Code.GRADIENTS_UNCHECKED, why)


def find_mirrored_voxels(dependent: Scan, parent: Scan) -> Finding | None:
    """Find whether a dependent image is mirrored relative to its parent's voxels.

    Return None also if their matrices or axis codes differ, which is reported from the headers.
    """
    axes = orientations.io_orientation(parent.affine)
    if (
        dependent.shape != parent.shape
        or (axes != orientations.io_orientation(dependent.affine)).any()
    ):
        return None
    left_right = (int(axes[:, 0].argmin()),)
    if not axes_to_reverse(first_volume(dependent), first_volume(parent), [left_right]):
        return None
    why = explain(
        "voxels_opposed",
        "Its voxels match those of {source:name} better when mirrored left to right.",
        source=parent.name,
    )
    return make_finding(Code.SOURCE_MISMATCH, why, "error")


def first_volume(scan: Scan) -> Array:
    """Return a scan's first volume as float32 (i, j, k), unscaled and without NaN or infinity.

    A long axis is sampled, symmetrically about its middle so that it can still be reversed.
    """
    kept = []
    for length in scan.shape:
        to_nearer_end = np.minimum(np.arange(length), np.arange(length)[::-1])
        kept.append(to_nearer_end % math.ceil(length / _MAX_VOXELS_PER_AXIS) == 0)
    slices = islice(scan.stored_slabs(1), scan.shape[2])
    stored = np.dstack([each[kept[0]][:, kept[1]] for _, k, each in slices if kept[2][k]])
    with np.errstate(over="ignore"):
        return np.asarray(np.nan_to_num(np.real(stored).astype(np.float32), posinf=0, neginf=0))


def axes_to_reverse(
    dependent: Array, parent: Array, reversals: Sequence[tuple[int, ...]] = _ALL_REVERSALS
) -> tuple[int, ...]:
    """Return the one of `reversals` that clearly improves the match of two (i, j, k) images, or ().

    The measure is the mutual information with the parent's intensities, of the dependent image's
    values and of their roughness. The first suits a mask. The second suits a phase image, which is
    smooth in the head and noise outside it.
    """
    roughness = np.zeros_like(dependent)
    for axis in range(3):
        for shift in (-1, 1):
            roughness += np.abs(dependent - np.roll(dependent, shift, axis))
    samples = tuple(slice(None, None, max(1, n // _SAMPLES_PER_AXIS)) for n in dependent.shape)
    fixed = _binned(parent[samples])

    def match(axes: tuple[int, ...]) -> float:
        features = (_binned(np.flip(each, axes)[samples]) for each in (dependent, roughness))
        weights = np.ones(fixed.size)
        return sum(
            JointHistogram.from_samples(fixed, feature, weights, _N_BINS).mutual_information
            for feature in features
        )

    best_match, best = max((match(axes), axes) for axes in reversals)
    is_better = best_match > max(_MIN_GAIN_RATIO * match(()), _MIN_MUTUAL_INFORMATION)
    return best if is_better else ()


def _binned(volume: Array) -> Array:
    """Replace each voxel by the number of its quantile, so that outliers do not crowd the bins."""
    edges = np.unique(np.quantile(volume, np.arange(1, _N_BINS) / _N_BINS, method="lower"))
    return np.searchsorted(edges, volume.ravel()).astype(np.float32)
