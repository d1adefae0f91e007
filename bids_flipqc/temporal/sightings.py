"""The faults seen in single volumes, before they are laid to a cause and put into words."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from bids_flipqc.arrays import Array
from bids_flipqc.catalogue import Code
from bids_flipqc.temporal.local_faults import Inspection

# Breathing and drift change the whole brain's signal by 1% or so.
_DROP_FROM_NEARBY, _DROP_FROM_RUN, _DROP_SDS = 0.03, 0.08, 6.0
_NEARBY_VOLUMES = 31
_SETTLING_VOLUMES, _SETTLING_EXCESS, _SETTLING_SDS = 50, 0.01, 3.5
_PLATEAU_VOLUMES = 8


@dataclass(frozen=True)
class Sighting:
    """`size` is a share of the signal, a multiple of the usual noise, or a count of voxels.

    `slices` lie along `axis`, and `centre` is in voxels (i, j, k).
    """

    code: Code
    volume: int
    size: float = 0.0
    slices: tuple[int, ...] = ()
    axis: int = 2
    centre: tuple[float, ...] = ()


def sightings(inspections: Sequence[Inspection], numbers: Sequence[int]) -> list[Sighting]:
    """`numbers` are the places in the file of the volumes that were inspected."""
    found = _changes_of_intensity(np.array([seen.gain for seen in inspections]))
    for volume, seen in enumerate(inspections):
        if seen.noise:
            found.append(Sighting(Code.NOISE_BURST, volume, seen.noise))
        if seen.slices:
            found.append(Sighting(Code.SLICE_ARTIFACT, volume, 0, seen.slices, seen.slice_axis))
        if lost := seen.dropout:
            found.append(
                Sighting(Code.LOCAL_DROPOUT, volume, lost.voxels, lost.slices, centre=lost.centre)
            )
    return [replace(each, volume=numbers[each.volume]) for each in found]


def _robust_sd(values: Array) -> float:
    return float(1.4826 * np.median(np.abs(values - np.median(values))))


def settling_volumes(means: Array) -> int:
    """How many leading volumes are clearly brighter than those that follow."""
    start = means[:_SETTLING_VOLUMES]
    level = np.median(start)
    bright = start - level > max(_SETTLING_SDS * _robust_sd(start), _SETTLING_EXCESS * abs(level))
    count = int(bright.argmin())
    # Settling dies away. A long plateau is the run's true level, before a loss.
    plateau = count >= _PLATEAU_VOLUMES and start[count - 1] - level > 0.5 * (start[0] - level)
    return 0 if plateau else count


def _changes_of_intensity(all_gains: Array) -> list[Sighting]:
    volumes = np.flatnonzero(np.isfinite(all_gains))
    gains = all_gains[volumes]
    if gains.size < 3:
        return []
    nearby = ndimage.median_filter(gains, min(_NEARBY_VOLUMES, gains.size), mode="mirror")
    limit = max(_DROP_FROM_NEARBY, _DROP_SDS * _robust_sd(np.diff(gains)) / np.sqrt(2))
    lasting = max(_DROP_FROM_RUN, limit)
    # After a loss that lasts for most of the run, the median is the lower level.
    start = np.median(gains[:_PLATEAU_VOLUMES])
    level = start if start > 1 + lasting and gains.size >= 2 * _PLATEAU_VOLUMES else 1.0
    gains, nearby = gains / level, nearby / level
    found = []
    for code, sign in ((Code.INTENSITY_DROP, -1), (Code.INTENSITY_RISE, 1)):
        from_nearby, from_run = sign * (gains - nearby), sign * (gains - 1)
        # Next to a lasting change, the volumes at the run's own level are not the fault.
        changed = ((from_nearby > limit) & (sign * (nearby - 1) > -lasting)) | (from_run > lasting)
        sizes = np.maximum(from_nearby, from_run)
        found += [Sighting(code, int(volumes[n]), float(sizes[n])) for n in np.flatnonzero(changed)]
    return found
