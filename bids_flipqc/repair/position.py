"""Tell a mirrored header from mirrored voxels, by where each correction would put the head.

Either restores left and right. But reversed voxels mirror the head about the middle of the field of
view, and a negated header about the scanner's origin. The head moves little between scans, so only
the true correction puts it where the registration to another image found it.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import product
from statistics import fmean

import numpy as np
from nibabel import affines, orientations

from bids_flipqc.arrays import Array
from bids_flipqc.catalogue import Verdict
from bids_flipqc.checks.labels.compute import reversal
from bids_flipqc.checks.participant import ParticipantResults
from bids_flipqc.checks.record import Record
from bids_flipqc.evidence.axes import MIRROR
from bids_flipqc.evidence.components import connected_components
from bids_flipqc.gate.corrections import Diagnosis
from bids_flipqc.image.writing import Correction

# One correction wins if the other leaves the head this many times as far from its place. Head
# motion alone would have to mimic the difference in all six parameters to reach that.
_MIN_RATIO = 3.0
# A smaller distance is within the error of a registration to a distorted EPI.
_MIN_DISTANCE_MM = 2.0
# A larger difference is mentioned even if the head moved too far between the scans to decide.
_NOTABLE_DIFFERENCE_MM = 20.0
_VOXELS = Correction(mirror=True)


@dataclass(frozen=True)
class _Option:
    """A correction, with the move (4, 4) that it gives the head in world coordinates."""

    correction: Correction
    move: Array


def prefer_headers(
    participant: ParticipantResults, diagnoses: Mapping[str, Diagnosis]
) -> dict[str, Diagnosis]:
    """Give a header correction to the mirrored images whose positions show it to be the right one.

    Mirrored images whose own positions do not tell follow those that they are linked to, so that
    images which were aligned stay aligned.
    """
    records = participant.records
    options = {
        image: own
        for image, diagnosis in diagnoses.items()
        if (own := _options(records[image], diagnosis.correction))
    }
    pairs = [
        (image, reference)
        for image in options
        if (reference := records[image].reference) in options and _transform(records[image])
    ]
    corrected, shown, open_images = dict(diagnoses), {}, []
    for image in (image for image in options if diagnoses[image].correction == _VOXELS):
        own_pairs = [pair for pair in pairs if image in pair]
        voxels_mm, *header_mm = (
            fmean([*_distances_mm(image, each, own_pairs, options, records)] or [0])
            for each in options[image]
        )
        if voxels_mm > _MIN_RATIO * max(min(header_mm), _MIN_DISTANCE_MM):
            shown[image] = 1 + int(np.argmin(header_mm)), voxels_mm, min(header_mm)
        elif voxels_mm > min(header_mm) + _NOTABLE_DIFFERENCE_MM:
            why = diagnoses[image].why.extend(
                " It then lies {voxels_distance_mm:.0f} mm from the participant's other images. "
                "Correcting its header instead would give {header_distance_mm:.0f} mm.",
                voxels_distance_mm=voxels_mm,
                header_distance_mm=min(header_mm),
            )
            corrected[image] = replace(diagnoses[image], why=why)
        if min(header_mm) <= _MIN_RATIO * max(voxels_mm, _MIN_DISTANCE_MM):
            open_images.append(image)

    links = [pair for pair in pairs if set(pair) <= set(open_images)]
    links += [(image, participant.origins[image].acquisition) for image in open_images]
    for group in connected_components(open_images, links):
        for image in group if (leaders := [each for each in group if each in shown]) else ():
            leader = image if image in shown else leaders[0]
            index, voxels_mm, chosen_mm = shown[leader]
            why = diagnoses[image].why.extend(
                " The fault is in the header: correcting that puts {placed:name} "
                "{header_distance_mm:.0f} mm from the participant's other images, and reversing "
                "its voxels {voxels_distance_mm:.0f} mm.",
                placed=leader,
                header_distance_mm=chosen_mm,
                voxels_distance_mm=voxels_mm,
            )
            corrected[image] = replace(
                diagnoses[image],
                correction=options[image][index].correction,
                why=why,
                header_at_fault=image in shown,
            )
    return corrected


def _affine(record: Record) -> Array:
    assert record.acquisition and record.acquisition.affine
    return np.vstack([np.reshape(record.acquisition.affine, (3, 4)), [0, 0, 0, 1]])


def _transform(record: Record) -> tuple[tuple[float, ...], ...] | None:
    """Return the registration from an image's world to its reference's, if it is decided."""
    if record.flip is None or not record.is_decided:
        return None
    is_flipped = record.verdict == Verdict.DO_FLIP
    return record.flip.transform_flipped if is_flipped else record.flip.transform_original


def _options(record: Record, correction: Correction) -> list[_Option]:
    """List the ways to correct an image: for a mirrored one, its voxels and then its header."""
    if record.exempt or not (record.acquisition and record.acquisition.affine):
        return []
    if correction != _VOXELS:
        return [] if correction else [_Option(correction, np.eye(4))]
    affine, mirror = _affine(record), affines.from_matvec(np.array(MIRROR))
    axis = int(orientations.io_orientation(affine)[:, 0].argmin())
    negate_index = np.diag([-1.0 if each == axis else 1.0 for each in range(4)])
    to_voxels = np.linalg.inv(affine)
    options = [
        _Option(_VOXELS, reversal(affine, record.acquisition.matrix)),
        _Option(Correction(axis_change=MIRROR), mirror),
    ]
    # A column or a row of the matrix may have been negated without its offset.
    negated_row = affines.from_matvec(MIRROR @ affine[:3, :3], affine[:3, 3])
    for true_affine in (affine @ negate_index, negated_row):
        rows = tuple(map(tuple, (true_affine + 0.0).tolist()))
        options.append(_Option(Correction(affine=rows), true_affine @ to_voxels))
    return options


def _distances_mm(
    image: str,
    option: _Option,
    pairs: list[tuple[str, str]],
    options: Mapping[str, list[_Option]],
    records: Mapping[str, Record],
) -> Iterator[float]:
    """Yield for each pair how far apart the two heads end up, with the partner's best option.

    It is the mean distance at the corners of the central half of the image's field of view.
    """
    for pair in pairs:
        record = records[pair[0]]
        assert record.acquisition is not None
        corners = np.array(list(product((0.25, 0.75), repeat=3))) * record.acquisition.matrix
        points = affines.apply_affine(_affine(record), corners)
        in_reference = affines.apply_affine(np.array(_transform(record)), points)
        choices = ([option] if each == image else options[each] for each in pair)
        offsets = (
            affines.apply_affine(own.move, points) - affines.apply_affine(other.move, in_reference)
            for own, other in product(*choices)
        )
        yield min(float(np.linalg.norm(each, axis=1).mean()) for each in offsets)
