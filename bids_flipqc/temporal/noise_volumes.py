"""Volumes acquired without excitation, such as those that end a run made for NORDIC."""

import numpy as np

from bids_flipqc.arrays import Array
from bids_flipqc.image.masks import clip_level
from bids_flipqc.temporal.stream import Stream
from bids_flipqc.temporal.survey import Survey

# Only a volume with less than this share of the run's usual contrast is looked into.
_SUSPECT_SPREAD = 0.7
# Thermal noise stays under half the brain's signal down to an SNR of 2.5.
_MAX_LEVEL = 0.5
# A head that has only grown dark keeps its edges, and these correlate far above this.
_MAX_DETAIL_CORRELATION = 0.2
_MIN_TISSUE_VOXELS = 200


def noise_volumes(run: Stream, seen: Survey) -> tuple[int, ...]:
    """The volumes that are dark where the head is, and show none of its detail."""
    usual = np.quantile(seen.spread, 0.75, method="lower")
    suspect = (seen.spread < _SUSPECT_SPREAD * usual) & ~seen.empty
    if not suspect.any():
        return ()
    sound = np.flatnonzero(~suspect & ~seen.empty)
    # The head is compared with itself at about the same time, and so in about the same place.
    before = sound[sound < suspect.argmax()]
    [head] = run.only([int(before[-1] if before.size else sound[0])])
    head = run.true(head)
    suspects = run.only(np.flatnonzero(suspect).tolist())
    tissue = head > clip_level(head)
    return tuple(
        number
        for number, flat in zip(suspects.numbers, suspects, strict=True)
        if _is_noise(run.true(flat), head, tissue, run.shape[0])
    )


def _is_noise(volume: Array, head: Array, tissue: Array, row_length: int) -> bool:
    if (
        tissue.sum() < _MIN_TISSUE_VOXELS
        or volume[tissue].mean() > _MAX_LEVEL * head[tissue].mean()
    ):
        return False
    # A scanner's mask has the same edge in both, so zeros are left out. A volume that has lost
    # most of its slices is then still known by the rest.
    known, pairs = tissue & (volume != 0), []
    for lag in (2, 2 * row_length):
        both = known[lag:] & known[:-lag]
        pairs.append([(each[lag:] - each[:-lag])[both] for each in (volume, head)])
    own, heads = np.hstack(pairs)
    size = np.linalg.norm(own) * np.linalg.norm(heads)
    return bool(own.size >= _MIN_TISSUE_VOXELS and own @ heads < _MAX_DETAIL_CORRELATION * size)
