"""Putting what was seen into words: one event for each kind, with all its volumes."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bids_flipqc.arrays import Array
from bids_flipqc.catalogue import Code, Severity
from bids_flipqc.image.volume import transform
from bids_flipqc.temporal.blank_slices import BlankSlices
from bids_flipqc.temporal.result import Event, event, named
from bids_flipqc.temporal.sightings import Sighting
from bids_flipqc.temporal.survey import Survey

# Unclipped, a volume's highest value belongs to one voxel, or to a few in coarse integers.
_SATURATED_VOXELS = 12
_SAME_PLACE_VOXELS = 3
_MAX_LISTED = 4


def noise_event(volumes: Sequence[int], n_volumes: int, declared: int | None) -> Event:
    """`declared` is how many such volumes the sidecar gives; those are the last."""
    expected = declared and list(volumes) == list(range(n_volumes - declared, n_volumes))
    severity: Severity = "info" if expected else "warning"
    message = (
        f"There is only noise, as from a scan without excitation, in {named('volume', volumes)}"
        f"{', as the sidecar declares' * bool(expected)}. The summary values and the maps rest on "
        f"the other {n_volumes - len(volumes):,}, and no motion is estimated from the noise."
    )
    return event(Code.NOISE_VOLUMES, volumes, message, severity=severity)


def blank_event(blank: BlankSlices, volumes: Sequence[int]) -> Event:
    message = f"There is no signal in {_slices(blank.slices, blank.axis)} in any volume."
    return event(Code.BLANK_SLICE, volumes, message, slices=blank.slices)


def whole_volume_events(seen: Survey, numbers: Sequence[int], settling: int) -> list[Event]:
    """Only among the volumes with these `numbers`."""

    def where(flags: Array) -> list[int]:
        return [number for number in numbers if flags[number]]

    events = []
    if volumes := list(numbers[:settling]):
        text = f"The signal has not settled in {named('volume', volumes)}."
        events.append(
            event(Code.NON_STEADY_STATE, volumes, f"{text} Discard these before analysis.")
        )
    if volumes := where((seen.at_peak >= _SATURATED_VOXELS) & ~seen.empty & (seen.wrapped == 0)):
        text = (
            f"Up to {seen.at_peak[volumes].max()} voxels sit at the highest value in "
            f"{named('volume', volumes)}: the signal was clipped."
        )
        events.append(event(Code.SATURATION, volumes, text))
    if volumes := where(seen.wrapped > 0):
        text = (
            f"Up to {seen.wrapped[volumes].max():,} of the brightest voxels have wrapped around "
            f"to the lowest values in {named('volume', volumes)}: they were too large for the "
            "data type. The metrics are of the values as stored."
        )
        events.append(event(Code.WRAPPED_VALUES, volumes, text))
    if volumes := where(seen.copy | seen.empty):
        kinds = (("An earlier volume is repeated", seen.copy), ("There is no image", seen.empty))
        texts = [f"{what} in {named('volume', where(at))}." for what, at in kinds if where(at)]
        events.append(event(Code.REPEATED_VOLUME, volumes, " ".join(texts)))
    return events


def event_of(alike: Sequence[Sighting], affine: Array) -> Event:
    """The event for some sightings of one code."""
    code, volumes = alike[0].code, _volumes(alike)
    if code == Code.SLICE_ARTIFACT:
        return _slice_event(alike)
    if code == Code.LOCAL_DROPOUT:
        return _dropout_event(alike, affine)
    size = max(each.size for each in alike)
    what = {
        Code.INTENSITY_DROP: f"The whole brain's signal falls by up to {size:.0%}",
        Code.INTENSITY_RISE: f"The whole brain's signal rises by up to {size:.0%}",
        Code.NOISE_BURST: f"The noise is up to {size:.1f} times as strong as usual",
    }[code]
    return event(code, volumes, f"{what} in {named('volume', volumes)}.")


def _volumes(some: Sequence[Sighting]) -> list[int]:
    return sorted({each.volume for each in some})


def _slices(slices: Sequence[int], axis: int) -> str:
    along = "" if axis == 2 else f" along the {('first', 'second')[axis]} axis"
    return f"{named('slice', slices)}{along}"


def _slice_event(alike: Sequence[Sighting]) -> Event:
    groups = defaultdict(list)
    for each in alike:
        groups[each.slices, each.axis].append(each)
    axes = [each.axis for each in alike]
    axis = max(sorted(set(axes)), key=axes.count)
    slices = tuple(sorted({k for each in alike if each.axis == axis for k in each.slices}))
    listed = groups if len(groups) <= _MAX_LISTED else {(slices, axis): list(alike)}
    where = [f"{_slices(*key)} of {named('volume', _volumes(own))}" for key, own in listed.items()]
    message = f"The signal is abnormal in {', and in '.join(where)}."
    return event(Code.SLICE_ARTIFACT, _volumes(alike), message, slices=slices)


def _dropout_event(alike: Sequence[Sighting], affine: Array) -> Event:
    """It is placed where the loss is largest."""
    places: list[list[Sighting]] = []
    for each in sorted(alike, key=lambda each: -each.size):
        near = (p for p in places if math.dist(p[0].centre, each.centre) < _SAME_PLACE_VOXELS)
        if own := next(near, None):
            own.append(each)
        else:
            places.append([each])
    voxels = [tuple(round(index) for index in own[0].centre) for own in places]
    largest = places[0][0]
    message = (
        f"Signal is lost in {largest.size:.0f} voxels about voxel {voxels[0]}, "
        f"{named('slice', largest.slices)}, of {named('volume', _volumes(places[0]))}."
    )
    others = [
        f"at voxel {voxel} of {named('volume', _volumes(own))}"
        for voxel, own in zip(voxels[1:_MAX_LISTED], places[1:], strict=False)
    ]
    if rest := [each for own in places[_MAX_LISTED:] for each in own]:
        others.append(f"elsewhere in {named('volume', _volumes(rest))}")
    if others:
        message += f" It is also lost {', and '.join(others)}."
    position = transform(affine, np.array(largest.centre)[:, None])[:, 0].round(1).tolist()
    found = event(Code.LOCAL_DROPOUT, _volumes(alike), message, slices=largest.slices)
    return replace(found, position_mm=tuple(position), voxel=voxels[0])
