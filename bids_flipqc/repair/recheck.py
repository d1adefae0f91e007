"""Measure the handedness of misoriented images, which only their voxels can show.

A template gives an image's rotation, but not whether a reflection belongs with it. So the image is
rotated, and compared with one whose axis change is known.
"""

from collections.abc import Iterator, Mapping
from contextlib import suppress

from bids_flipqc.bids import suffixes
from bids_flipqc.catalogue import Verdict
from bids_flipqc.checks.corrected import CorrectedDataset
from bids_flipqc.checks.participant import ParticipantResults, Solution
from bids_flipqc.checks.record import Record
from bids_flipqc.evidence import axes
from bids_flipqc.evidence.axes import AxisChange
from bids_flipqc.evidence.claims import Claim
from bids_flipqc.findings import InputError, explain
from bids_flipqc.gate.corrections import Diagnosis, diagnose
from bids_flipqc.gate.flags import FlagIndex
from bids_flipqc.image.writing import Correction


def diagnose_with_rechecks(
    participant: ParticipantResults, solution: Solution, flags: FlagIndex, dataset: CorrectedDataset
) -> dict[str, Diagnosis]:
    """Diagnose the images, adding flip checks after a rotation until none is left to run."""
    tried: set[tuple[str, str]] = set()
    # A flip that a reviewer has accepted must not be found again under other axes.
    overruled = {
        image
        for group in solution.linked
        if any(
            flags.accepted(each.image, Verdict.DO_FLIP)
            for each in participant.with_partners(group.opposite)
        )
        for image in group.opposite
    }
    while True:
        diagnoses = diagnose(participant, solution, flags)
        for record, rotation in _only_rotation_known(participant, solution):
            partner = _choose_partner(record, participant, diagnoses)
            if partner is None or (record.image, partner) in tried or record.image in overruled:
                continue
            tried.add((record.image, partner))
            if claim := _recheck(record, rotation, partner, diagnoses[partner], dataset):
                solution = participant.solve([*solution.evidence, claim])
                break
        else:
            return diagnoses


def _only_rotation_known(
    participant: ParticipantResults, solution: Solution
) -> Iterator[tuple[Record, AxisChange]]:
    for image in sorted(participant.records, key=suffixes.rank):
        record, possible = participant.records[image], solution.conclusions[image].possible
        rotation = min(possible & axes.ROTATIONS, default=axes.IDENTITY)
        is_open = rotation != axes.IDENTITY and possible == axes.with_or_without_mirror(rotation)
        if is_open and not record.exempt:
            yield record, rotation


def _choose_partner(
    record: Record, participant: ParticipantResults, diagnoses: Mapping[str, Diagnosis]
) -> str | None:
    """Return an image whose axis change is known, preferably one that it was compared with."""
    checked = [each.image for each in participant.checked_against(record.image)]
    for image in (record.reference or "", *checked, *diagnoses):
        is_known = image in diagnoses and diagnoses[image].settles_axes
        if is_known and not participant.records[image].exempt:
            return image
    return None


def _recheck(
    record: Record, rotation: AxisChange, partner: str, known: Diagnosis, dataset: CorrectedDataset
) -> Claim | None:
    verdict = Verdict.ERROR
    # The image then stays undecided, and the others go on.
    with suppress(InputError, MemoryError):
        rotated = Correction(axis_change=rotation)
        verdict = dataset.flip_verdict(record, rotated, partner, known.correction)
    if verdict not in (Verdict.NO_FLIP, Verdict.DO_FLIP):
        return None
    why = explain(
        "flip_check_after_rotation",
        "flip check after a rotation gives {verdict} against {reference:name}, an image of known "
        "laterality",
        rotated=record.image,
        verdict=verdict,
        reference=partner,
    )
    change = axes.compose(axes.MIRROR, rotation) if verdict == Verdict.DO_FLIP else rotation
    return Claim(record.image, frozenset({change}), known.basis, why)
