"""One cause, one event: faults that are the effects of another are folded into it."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace

from bids_flipqc.arrays import Array
from bids_flipqc.catalogue import Code
from bids_flipqc.temporal.events import event_of
from bids_flipqc.temporal.result import Event, named
from bids_flipqc.temporal.sightings import Sighting

# A move that is first seen in one volume began in the volume before, and the spins that it has
# disturbed are still recovering in the next.
_REACH_OF_A_MOVE = (-1, 0, 1)
_EFFECTS = {
    Code.NOISE_BURST: "noise",
    Code.SLICE_ARTIFACT: "abnormal slices",
    Code.LOCAL_DROPOUT: "local losses of signal",
    Code.INTENSITY_DROP: "a darker brain",
    Code.INTENSITY_RISE: "a brighter brain",
}


def diagnose(
    known: Sequence[Event],
    seen: Sequence[Sighting],
    moves: Collection[int],
    last: int,
    affine: Array,
) -> list[Event]:
    """The `known` events with their effects, and an event for each kind that is left.

    `moves` are the volumes in which a large move arrives, and `last` is the run's last.
    """
    events, rest = {each.code: each for each in known}, list(seen)
    if moves:
        near = {volume + step for volume in moves for step in _REACH_OF_A_MOVE}
        effects = [
            each
            for stretch in _stretches(rest)
            if _follows(stretch, near, last)
            for each in stretch
        ]
        events[Code.MOTION], rest = _folded(events[Code.MOTION], effects, rest)
    if wrapped := events.get(Code.WRAPPED_VALUES):
        # Voxels on the brink wrap in some volumes only, and then look lost.
        at = set(wrapped.volumes)
        effects = [each for each in rest if each.code == Code.LOCAL_DROPOUT and each.volume in at]
        events[Code.WRAPPED_VALUES], rest = _folded(wrapped, effects, rest)
    if noisy := [each for each in rest if each.code == Code.NOISE_BURST]:
        at = {each.volume for each in noisy}
        rest = [each for each in rest if each.code != Code.NOISE_BURST]
        within = [s for s in _stretches(rest) if all(each.volume in at for each in s)]
        effects = [each for stretch in within for each in stretch]
        events[Code.NOISE_BURST], rest = _folded(event_of(noisy, affine), effects, rest)
    for code in dict.fromkeys(each.code for each in rest):
        events[code] = event_of([each for each in rest if each.code == code], affine)
    return list(events.values())


def _stretches(seen: Sequence[Sighting]) -> Iterator[list[Sighting]]:
    """Sightings of one fault in successive volumes, which have one cause between them."""
    stretch: list[Sighting] = []
    for each in sorted(seen, key=lambda each: (each.code, each.volume)):
        if stretch and not _continues(stretch[-1], each):
            yield stretch
            stretch = []
        stretch.append(each)
    if stretch:
        yield stretch


def _continues(earlier: Sighting, later: Sighting) -> bool:
    same_place = not later.slices or bool(set(earlier.slices) & set(later.slices))
    return (earlier.code, earlier.volume + 1) == (later.code, later.volume) and same_place


def _follows(stretch: list[Sighting], near: set[int], last: int) -> bool:
    """Whether a fault is there only at moves, or is a loss for as long as the head stays put."""
    first, final = stretch[0], stretch[-1]
    lasting = first.code == Code.LOCAL_DROPOUT and first.volume in near
    return all(each.volume in near for each in stretch) or (
        lasting and (final.volume in near or final.volume == last)
    )


def _folded(
    cause: Event, effects: Sequence[Sighting], seen: Sequence[Sighting]
) -> tuple[Event, list[Sighting]]:
    """The cause with its effects, and the sightings that are left."""
    if not effects:
        return cause, list(seen)
    texts = [
        f"{what} in {named('volume', volumes)}"
        for code, what in _EFFECTS.items()
        if (volumes := sorted(each.volume for each in effects if each.code == code))
    ]
    volumes, taken = sorted({*cause.volumes, *(each.volume for each in effects)}), set(effects)
    message = f"{cause.message} Seen with it: {'; '.join(texts)}."
    return replace(cause, volumes=tuple(volumes), message=message), [
        each for each in seen if each not in taken
    ]
