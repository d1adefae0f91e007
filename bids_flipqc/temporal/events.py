"""From what was seen in each volume to events."""

import itertools

import numpy as np
from scipy import ndimage

from bids_flipqc.arrays import Array
from bids_flipqc.catalogue import Code
from bids_flipqc.image.volume import transform
from bids_flipqc.temporal.local_faults import Inspection
from bids_flipqc.temporal.moments import Moments
from bids_flipqc.temporal.result import Event, event, named

# Breathing and drift change the whole brain's signal by 1% or so.
_DROP_FROM_NEARBY, _DROP_FROM_RUN, _DROP_SDS = 0.03, 0.08, 6.0
_NEARBY_VOLUMES = 31
_SETTLING_VOLUMES, _SETTLING_EXCESS, _SETTLING_SDS = 50, 0.01, 3.5
_PLATEAU_VOLUMES = 8
# Unclipped, a volume's highest value belongs to one voxel, or to a few in coarse integers.
_SATURATED_VOXELS = 12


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


def whole_volume_events(moments: Moments, settling: int) -> list[Event]:
    saturated = np.flatnonzero(moments.at_peak >= _SATURATED_VOXELS).tolist()
    clipped = [volume for volume in saturated if volume not in set(moments.empty)]
    peak = max(moments.at_peak[clipped], default=0)
    kinds: list[tuple[Code, list[int], str]] = [
        (
            Code.NON_STEADY_STATE,
            list(range(settling)),
            "The signal has not settled in {}. Discard these before analysis.",
        ),
        (
            Code.SATURATION,
            clipped,
            f"Up to {peak} voxels sit at the highest value in {{}}: the signal was clipped.",
        ),
        (Code.REPEATED_VOLUME, list(moments.copies), "An earlier volume is repeated in {}."),
        (Code.REPEATED_VOLUME, list(moments.empty), "There is no image in {}."),
    ]
    return [
        event(code, volumes, text.format(named("volume", volumes)))
        for code, volumes, text in kinds
        if volumes
    ]


def intensity_events(inspections: list[Inspection]) -> list[Event]:
    volumes = np.flatnonzero([np.isfinite(seen.gain) for seen in inspections])
    gains = np.array([inspections[volume].gain for volume in volumes])
    if gains.size < 3:
        return []
    nearby = ndimage.median_filter(gains, min(_NEARBY_VOLUMES, gains.size), mode="mirror")
    limit = max(_DROP_FROM_NEARBY, _DROP_SDS * _robust_sd(np.diff(gains)) / np.sqrt(2))
    lasting = max(_DROP_FROM_RUN, limit)
    # After a loss that lasts for most of the run, the median is the lower level.
    start = np.median(gains[:_PLATEAU_VOLUMES])
    level = start if start > 1 + lasting and gains.size >= 2 * _PLATEAU_VOLUMES else 1.0
    gains, nearby = gains / level, nearby / level
    events = []
    for code, verb, sign in ((Code.INTENSITY_DROP, "falls", -1), (Code.INTENSITY_RISE, "rises", 1)):
        from_nearby, from_run = sign * (gains - nearby), sign * (gains - 1)
        # Next to a lasting change, the volumes at the run's own level are not the fault.
        changed = ((from_nearby > limit) & (sign * (nearby - 1) > -lasting)) | (from_run > lasting)
        if found := tuple(volumes[changed].tolist()):
            size = np.maximum(from_nearby, from_run)[changed].max()
            message = (
                f"The whole brain's signal {verb} by up to {size:.0%} in {named('volume', found)}."
            )
            events.append(event(code, found, message))
    return events


def local_events(inspections: list[Inspection], affine: Array) -> list[Event]:
    """One event for each set of bad slices, and for each place at which signal is lost."""
    by_slices: dict[tuple[int, tuple[int, ...]], list[int]] = {}
    for volume, seen in enumerate(inspections):
        if seen.slices:
            by_slices.setdefault((seen.slice_axis, seen.slices), []).append(volume)
    events = []
    for (axis, slices), volumes in by_slices.items():
        along = "" if axis == 2 else f" along the {('first', 'second')[axis]} axis"
        message = (
            f"The signal is abnormal in {named('slice', slices)}{along} "
            f"of {named('volume', volumes)}."
        )
        events.append(event(Code.SLICE_ARTIFACT, volumes, message, slices=slices))

    lost = [(volume, seen.dropout) for volume, seen in enumerate(inspections) if seen.dropout]
    while lost:
        place = lost[0][1]
        here = [np.linalg.norm(np.subtract(other.centre, place.centre)) < 3 for _, other in lost]
        volumes = [volume for volume, _ in itertools.compress(lost, here)]
        lost = [item for item, taken in zip(lost, here, strict=True) if not taken]
        position = transform(affine, np.array(place.centre)[:, None])[:, 0].round(1).tolist()
        voxel = ", ".join(f"{index:.0f}" for index in place.centre)
        message = (
            f"Signal is lost in {place.voxels} voxels about voxel ({voxel}), "
            f"{named('slice', place.slices)}, of {named('volume', volumes)}."
        )
        events.append(
            event(
                Code.LOCAL_DROPOUT,
                volumes,
                message,
                slices=place.slices,
                position_mm=tuple(position),
            )
        )
    return events
