"""Compare each phase image, field map and mask with its parent image: headers, and voxels.

No flip check can judge such a dependent image. It takes the results of the image that it was made
from, provided that their affines agree and that they have the same gradient table.
"""

from collections.abc import Iterator

import numpy as np
from nibabel import orientations

from bids_flipqc.bids.acquisition import Acquisition
from bids_flipqc.catalogue import Code
from bids_flipqc.checks.conversion.reversals import (
    ALL_REVERSALS,
    MIN_GAIN_ACROSS,
    axes_to_reverse,
    describe_reversal,
    first_volume,
)
from bids_flipqc.checks.participant import ParticipantResults
from bids_flipqc.checks.record import Record
from bids_flipqc.findings import Finding, ImageFinding, explain, make_finding
from bids_flipqc.image.scan import Scan

# Rounding in two headers moves no corner of the grid by this many voxels.
_MAX_DISPLACEMENT_VOXELS = 1.0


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
    """Find whether a dependent image is reversed along any axis, relative to its parent's voxels.

    Return None also if their matrices or axis codes differ, which is reported from the headers.
    """
    axes = orientations.io_orientation(parent.affine)
    if (
        dependent.shape != parent.shape
        or (axes != orientations.io_orientation(dependent.affine)).any()
    ):
        return None
    left_right = (int(axes[:, 0].argmin()),)
    volumes = first_volume(dependent), first_volume(parent)
    reversal = axes_to_reverse(*volumes, ALL_REVERSALS, MIN_GAIN_ACROSS)
    if not (reversal := reversal or axes_to_reverse(*volumes, [left_right])):
        return None
    why = explain(
        "voxels_opposed" if reversal == left_right else "voxels_reversed",
        "Its voxels match those of {source:name} better when {reversal}.",
        source=parent.name,
        reversal=describe_reversal(reversal, parent.affine),
    )
    return make_finding(Code.SOURCE_MISMATCH, why, "error")
