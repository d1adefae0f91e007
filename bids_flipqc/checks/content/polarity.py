"""Test the sign of each PhaseEncodingDirection against the distortion of a session's other EPIs.

Opposite polarities give opposite displacements. Nothing here knows the sign of the field itself, so
a session needs images of both polarities, and one whose signs are all reversed passes.
"""

import itertools
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from bids_flipqc.arrays import Array
from bids_flipqc.bids import names
from bids_flipqc.catalogue import Code
from bids_flipqc.checks.content.result import Distortion
from bids_flipqc.checks.record import Record
from bids_flipqc.findings import ImageFinding, explain, make_finding
from bids_flipqc.text import file_name

# About a quarter of a brain.
_MIN_CUBES = 60
# Registration errors alone give 0.2 to 0.3 mm RMS.
_MIN_DISTORTION_MM = 0.35
_MIN_CORRELATION = 0.7
# A new shim changes the linear part of the field, so the rest must agree too: clearly in the two
# images that define the polarities, and in sign in a third.
_MIN_NONLINEAR_OPPOSITION, _MIN_NONLINEAR_CORRELATION = 0.4, 0.1
# Without its linear part, half the difference of two scans of one polarity is under this RMS, and
# about a fifth of their mean. Even a large change of the second-order shims leaves it at a half.
_NONLINEAR_NOISE_MM, _MIN_DIFFERENCE_TO_MEAN = 0.15, 0.7
# Relative to the two that define the polarities. An image with less may be corrected already.
_MIN_RELATIVE_DISTORTION = 0.25
# The cosine of 30 degrees.
_MIN_AXIS_ALIGNMENT = 0.87

_HOW = {
    "like_other_polarity": "like {other:name}, whose sidecar gives the opposite polarity "
    "({other_declared}; the displacements correlate by {correlation:.2f})",
    # Two images whose own mean was subtracted correlate by -1 whatever they show.
    "unlike_same_polarity": "the opposite way from {other:name}, whose sidecar gives the same "
    "({other_declared}; the displacements differ by {difference_mm:.1f} mm RMS)",
}

Measured = tuple[Record, Distortion]


def find_reversed_polarities(images: Iterable[Measured]) -> Iterator[ImageFinding]:
    """Find the images of a participant that are distorted as if they had the other polarity."""
    sessions: dict[object, list[list[Measured]]] = defaultdict(list)
    for record, distortion in images:
        groups = sessions[record.session, record.reference, distortion.shape]
        for group in groups:
            if abs(np.dot(group[0][1].direction, distortion.direction)) >= _MIN_AXIS_ALIGNMENT:
                group.append((record, distortion))
                break
        else:
            groups.append([(record, distortion)])
    for group in itertools.chain.from_iterable(sessions.values()):
        if len(group) > 1:
            yield from _find_in_group(group)


def _find_in_group(group: Sequence[Measured]) -> Iterator[ImageFinding]:
    records, distortions = zip(*group, strict=True)
    directions = np.array([each.direction for each in distortions])
    declared = np.sign(directions @ directions[0])
    fields = np.array(
        [each.shifts_mm * sign for each, sign in zip(distortions, declared, strict=True)]
    )
    fields -= _undistorted(fields, records, declared)
    correlations, observed = _observe_polarities(fields)

    # Each camp agrees within itself, and contradicts the other.
    camps = [np.flatnonzero(observed * declared == sign).tolist() for sign in (1, -1)]

    def credibility(camp: list[int]) -> tuple[bool, bool, int]:
        of_field_maps = {declared[index] for index in camp if records[index].kind == "epi"}
        return len(set(declared[camp])) == 2, len(of_field_maps) == 2, len(camp)

    for camp, others in (camps, camps[::-1]):
        if not others or credibility(camp) > credibility(others):
            continue
        for index in camp:
            alike = [other for other in others if observed[other] == observed[index]]
            partner = max(alike or others, key=lambda other: abs(correlations[index, other]))
            reason = "like_other_polarity" if alike else "unlike_same_polarity"
            evidence = {"difference_mm": np.nanstd(fields[index] - fields[partner])}
            if alike:
                evidence = {"correlation": correlations[index, partner]}
            why = explain(
                reason,
                f"Its PhaseEncodingDirection is {{declared}}, but it is distorted {_HOW[reason]}.",
                declared=distortions[index].declared,
                other=records[partner].image,
                other_declared=distortions[partner].declared,
                **evidence,
            )
            if credibility(camp) == credibility(others):
                why = why.extend(" Nothing shows which of the two sidecars is wrong.")
            else:
                why = why.extend(
                    " Its sign is wrong, unless those of {others:list} all are.",
                    others=[file_name(records[other].image) for other in others],
                )
            related = tuple(records[other].image for other in others)
            finding = make_finding(Code.POLARITY_REVERSED, why)
            yield ImageFinding(records[index].image, finding, related=related)


def _undistorted(fields: Array, records: Sequence[Record], declared: Array) -> Array:
    """Return the mean field of the best pair that differs only in polarity, or else 0.

    That is the error which all the images share, such as the reference's own distortion. Any two
    fields are opposite about their mean, so they must differ by more than noise and a new shim. If
    only labels such as ``dir-AP`` and ``dir-PA`` say that they are opposite, and the sidecars deny
    it, that difference must also be large beside what they share.
    """
    grids = [(each.kind, each.acquisition and each.acquisition.matrix) for each in records]
    labels = [names.entities_of(each.image).get("dir", "") for each in records]
    best_mm, best_mean = _MIN_DISTORTION_MM, np.zeros(fields.shape[1:])
    for first, second in itertools.combinations(range(len(fields)), 2):
        named_opposite = labels[second] != labels[first] == labels[second][::-1]
        declared_opposite = declared[first] != declared[second]
        if grids[first] != grids[second] or not (named_opposite or declared_opposite):
            continue
        half, mean = (fields[first] - fields[second]) / 2, (fields[first] + fields[second]) / 2
        if np.isfinite(half).sum() < _MIN_CUBES or np.nanstd(half) <= best_mm:
            continue
        shared_mm = 0 if declared_opposite else np.nanstd(_detrended(mean))
        min_difference_mm = max(_NONLINEAR_NOISE_MM, _MIN_DIFFERENCE_TO_MEAN * shared_mm)
        if np.nanstd(_detrended(half)) >= min_difference_mm:
            best_mm, best_mean = np.nanstd(half), mean
    return best_mean


def _observe_polarities(fields: Array) -> tuple[Array, Array]:
    """Return the correlations (n, n) of fields (n, x, y, z), and a sign (n,) for each.

    The two most opposed fields define the signs. That of an unclear field is 0.
    """
    correlations, sizes_mm = _correlate(fields)
    # By rank, as a few cubes beside a signal void are far off, and outweigh this small part.
    nonlinear, _ = _correlate(np.array([_ranked(_detrended(each)) for each in fields]))
    pair_sizes_mm = np.minimum.outer(sizes_mm, sizes_mm)
    is_opposed = (correlations <= -_MIN_CORRELATION) & (nonlinear <= -_MIN_NONLINEAR_OPPOSITION)
    is_opposed &= pair_sizes_mm >= _MIN_DISTORTION_MM
    if not is_opposed.any():
        return correlations, np.zeros(len(fields))
    first, second = divmod(int(np.argmin(is_opposed * correlations * pair_sizes_mm)), len(fields))
    scores = (correlations[first] - correlations[second]) / 2
    signs = np.sign(scores)
    is_clear = np.abs(scores) >= _MIN_CORRELATION
    is_clear &= signs * (nonlinear[first] - nonlinear[second]) / 2 >= _MIN_NONLINEAR_CORRELATION
    min_size_mm = max(_MIN_DISTORTION_MM, _MIN_RELATIVE_DISTORTION * pair_sizes_mm[first, second])
    return correlations, signs * (is_clear & (sizes_mm >= min_size_mm))


def _correlate(fields: Array) -> tuple[Array, Array]:
    """Return each pair's correlation where both are measured, or else 0, and each field's SD."""
    is_measured = np.isfinite(fields).reshape(len(fields), -1).astype(float)
    values = np.nan_to_num(fields).reshape(len(fields), -1)
    counts = np.maximum(is_measured @ is_measured.T, 1)
    means = values @ is_measured.T / counts
    sds = np.sqrt(np.maximum(values**2 @ is_measured.T / counts - means**2, 1e-12))
    correlations = (values @ values.T / counts - means * means.T) / (sds * sds.T)
    return correlations * (counts >= _MIN_CUBES), sds.diagonal()


def _detrended(field: Array) -> Array:
    is_measured = np.isfinite(field)
    design = np.c_[np.argwhere(is_measured), np.ones(is_measured.sum())]
    residual = field.copy()
    residual[is_measured] -= design @ np.linalg.lstsq(design, field[is_measured], rcond=None)[0]
    return residual


def _ranked(field: Array) -> Array:
    ranks = np.argsort(np.argsort(field, axis=None)).reshape(field.shape)
    return np.where(np.isfinite(field), ranks, np.nan)
