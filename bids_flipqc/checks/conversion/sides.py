"""Find the volumes of a series that are mirrored relative to the others.

A volume's asymmetry, its difference from its own mirror image, changes sign when it is mirrored.
That is cheap to measure in every volume, but a head that moves across the middle of the field of
view reverses it too. So it only divides the series into parts, which the flip check then compares.
"""

from collections.abc import Iterable, Sequence

import numpy as np

from bids_flipqc.arrays import Array
from bids_flipqc.catalogue import Code
from bids_flipqc.checks.flip.compute import near_comparison
from bids_flipqc.checks.flip.verdict import is_decisive
from bids_flipqc.findings import Finding, explain, make_finding
from bids_flipqc.image.masks import RegistrationError
from bids_flipqc.image.reference_volume import ReferenceVolume
from bids_flipqc.registration.search import PreparedImage

# The asymmetry is measured on about this many lines of voxels along each of the other two axes.
_LINES_PER_AXIS = 24
# An asymmetry that correlates less than this with the series' is only noise.
_MIN_CORRELATION = 0.15


def asymmetry(volume: Array, left_right_axis: int) -> Array:
    """Return a sample (n,) of the difference between a volume (i, j, k) and its mirror image.

    It has unit length, or is all 0 for a symmetric volume.
    """
    lines = np.moveaxis(volume, left_right_axis, 0)
    first_step, second_step = (max(1, length // _LINES_PER_AXIS) for length in lines.shape[1:])
    lines = lines[:, ::first_step, ::second_step].astype(float)
    # The root keeps the few brightest voxels from dominating.
    lines = np.sqrt(np.abs(np.nan_to_num(lines, copy=False, posinf=0, neginf=0)))
    difference = (lines - lines[::-1]).ravel()
    return np.asarray(difference / (np.linalg.norm(difference) + 1e-20))


def split_by_asymmetry(
    indices: Sequence[int], asymmetries: Iterable[Array], examples: Sequence[Array]
) -> list[list[int]]:
    """Divide the volumes of one contrast, at `indices` in the file, by the sign of their asymmetry.

    The series' own asymmetry is the first principal component of a few `examples`, each (n,). There
    are up to two parts, in the order of their first volumes. Volumes of noise are in neither.
    """
    stacked = np.array(examples)
    typical = np.linalg.eigh(stacked @ stacked.T)[1][:, -1] @ stacked
    typical /= np.linalg.norm(typical) + 1e-20
    correlations = np.array([each @ typical for each in asymmetries])
    parts = [np.array(indices)[sign * correlations > _MIN_CORRELATION] for sign in (1, -1)]
    return sorted(part.tolist() for part in parts if part.size)


def find_mirrored_parts(parts: Sequence[tuple[list[int], ReferenceVolume]]) -> Finding | None:
    """Run the flip check between the first part of a series and each of the others.

    A part is the indices of its volumes, and their mean.
    """
    (first_volumes, first), *others = parts
    mirrored, evidence = [], 0.0
    try:
        reference = PreparedImage(first)
        for volumes, image in others:
            comparison = near_comparison(reference, image)
            if is_decisive(comparison) and comparison.mirrored_wins:
                mirrored += volumes
                evidence = max(evidence, comparison.evidence)
    except RegistrationError:
        pass
    if not mirrored:
        return None
    why = explain(
        "mirrored_volumes",
        "The series changes sides: left and right in {volumes:number volume} are opposite to those "
        "in volume {reference_volume} (evidence {evidence:.1f}). Mirroring the whole file cannot "
        "correct that.",
        volumes=sorted(mirrored),
        reference_volume=first_volumes[0],
        evidence=evidence,
    )
    return make_finding(Code.SERIES_CHANGES_SIDE, why)
