"""Find the volumes of a series that are reversed along an axis, relative to the others.

A volume's asymmetry along an axis, its difference from its own mirror image, changes sign when that
axis is reversed. That is cheap to measure in every volume, but a head that moves across the middle
of the field of view reverses it too. So it only divides the series into parts, which are then
compared: by their outlines, and for left and right by the flip check.
"""

import numpy as np

from bids_flipqc.arrays import Array, pearson_correlation
from bids_flipqc.catalogue import Code
from bids_flipqc.checks.conversion.reversals import (
    ALL_REVERSALS,
    MIN_GAIN_ACROSS,
    axes_to_reverse,
    describe_reversal,
)
from bids_flipqc.checks.flip.compute import near_comparison
from bids_flipqc.checks.flip.verdict import is_decisive
from bids_flipqc.findings import Finding, explain, make_finding
from bids_flipqc.image.masks import RegistrationError
from bids_flipqc.image.noise import find_noise_volumes
from bids_flipqc.image.reference_volume import ReferenceVolume, candidate_volumes, mean_volume
from bids_flipqc.image.scan import Scan
from bids_flipqc.registration.search import PreparedImage

# The asymmetry is measured on at least this many voxels along each axis.
_SAMPLES_PER_AXIS = 20
_OUTLINE_MATRIX_SIZE = 40
# An asymmetry that correlates less than this with the series' is only noise.
_MIN_CORRELATION = 0.15
# Parts that correlate less once one is mirrored show no common head, and are not worth registering.
_MIN_MIRRORED_CORRELATION = 0.25


def find_side_change(scan: Scan, b0_volumes: list[int] | None) -> Finding | None:
    """Find the volumes of a series that are reversed relative to the others.

    Each part of a DWI's weighted volumes is compared with `b0_volumes` and not with another part,
    because gradient directions that mirror each other give mirrored contrast.
    """
    first_contrast = b0_volumes or list(range(scan.n_volumes))
    noise = find_noise_volumes(scan, b0_volumes) if b0_volumes else []
    weighted = sorted(set(range(scan.n_volumes)) - {*first_contrast, *noise})
    parts = _split(scan, first_contrast)
    if parts and weighted:
        parts += _split(scan, weighted)
    if len(parts) < 2:
        return None
    first, *others = (mean_volume(scan, part) for part in parts)
    reversed_parts: dict[tuple[int, ...], list[int]] = {}
    evidence: dict[tuple[int, ...], float | None] = {}
    for part, image in zip(parts[1:], others, strict=True):
        axes, strength = _reversal(first, image)
        if axes:
            reversed_parts.setdefault(axes, []).extend(part)
            evidence.setdefault(axes, strength)
    if not reversed_parts:
        return None
    axes, volumes = next(iter(reversed_parts.items()))
    why = explain(
        "mirrored_volumes" if axes == (0,) else "reversed_volumes",
        "The series changes part way: relative to volume {reference_volume}, the head is "
        "{reversal} in {volumes:number volume}. No change to the whole file can correct that.",
        volumes=sorted(volumes),
        reference_volume=parts[0][0],
        evidence=evidence[axes],
        reversal=describe_reversal(axes, first.volume.affine),
    )
    return make_finding(Code.SERIES_CHANGES_SIDE, why)


def _split(scan: Scan, volumes: list[int]) -> list[list[int]]:
    """Divide the volumes of one contrast by the signs of their asymmetries along the three axes.

    The series' own asymmetry is the first principal component of a few examples. The parts are in
    the order of their first volumes. Volumes of noise are in none.
    """
    examples = np.array(
        [_asymmetries(each) for each in scan.take(candidate_volumes(scan, volumes))]
    )
    typical = np.array(
        [np.linalg.eigh(each @ each.T)[1][:, -1] @ each for each in examples.swapaxes(0, 1)]
    )
    typical /= np.linalg.norm(typical, axis=1, keepdims=True) + 1e-20
    correlations = np.array(
        [
            np.einsum("an,an->a", _asymmetries(each), typical)
            for each in scan.chosen_volumes(volumes)
        ]
    )
    # Along an axis on which the head is nearly symmetric, the sign says nothing.
    is_telling = np.median(np.abs(correlations), axis=0) > _MIN_CORRELATION
    parts: dict[bytes, list[int]] = {}
    for volume, each in zip(volumes, correlations[:, is_telling], strict=True):
        if (np.abs(each) > _MIN_CORRELATION).any():
            parts.setdefault((each > 0).tobytes(), []).append(volume)
    return list(parts.values())


def _asymmetries(volume: Array) -> Array:
    """Return samples (3, n) of a volume (i, j, k) less its mirror image along each axis.

    Each has unit length, or is all 0 for a symmetric volume.
    """
    for axis, length in reversed(list(enumerate(volume.shape))):
        half = np.arange(0, (length + 1) // 2, max(1, length // _SAMPLES_PER_AXIS))
        volume = volume.T.take(np.r_[half, length - 1 - half[::-1]], 2 - axis).T
    # The root keeps the few brightest voxels from dominating.
    roots = np.sqrt(np.abs(volume.astype(float)))
    roots[~np.isfinite(roots)] = 0
    differences = np.array([(roots - np.flip(roots, axis)).ravel("F") for axis in range(3)])
    return np.asarray(differences / (np.linalg.norm(differences, axis=1, keepdims=True) + 1e-20))


def _reversal(
    first: ReferenceVolume, other: ReferenceVolume
) -> tuple[tuple[int, ...], float | None]:
    """Return the axes, of x, y and z, along which a part is reversed, and any flip evidence."""
    outlines = [each.volume.coarse(_OUTLINE_MATRIX_SIZE).data for each in (other, first)]
    axes = axes_to_reverse(outlines[0], outlines[1], ALL_REVERSALS, MIN_GAIN_ACROSS)
    if axes and axes != (0,):
        return axes, None
    if not pearson_correlation(outlines[0][::-1], outlines[1]) > _MIN_MIRRORED_CORRELATION:
        return (), None
    try:
        comparison = near_comparison(PreparedImage(first), other)
    except RegistrationError:
        return (), None
    return (0,) if is_decisive(comparison) and comparison.mirrored_wins else (), comparison.evidence
