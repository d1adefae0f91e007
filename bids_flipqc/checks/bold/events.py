"""Turn what was detected in a run into events: one for each code, with its message and values.

An artifact that another explains, such as a bad slice during a head movement, is reported as part
of its cause and not as an event of its own. Volumes are numbered by their position in the file.
"""

import math
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from bids_flipqc.arrays import Array
from bids_flipqc.catalogue import Code, Severity
from bids_flipqc.checks.bold.artifacts import Detection
from bids_flipqc.checks.bold.first_pass import FirstPass
from bids_flipqc.checks.bold.mean_image import BlankSlices
from bids_flipqc.checks.bold.motion import LARGE_MOVE_MM, SMALL_MOVE_MM, Motion
from bids_flipqc.checks.bold.result import Event, make_event
from bids_flipqc.findings import explain
from bids_flipqc.image.volume import apply_transform

# Williams and Lindner (2020) advise that absolute motion stay under this, or the voxel size.
_MAX_DRIFT_MM = 2.0
# They also warn of "many" moves over 0.1 mm, but give no number. Here it is more than both this
# fraction of the volumes and this count.
_MANY_MOVES_FRACTION = 0.25
_MANY_MOVES_COUNT = 4
# A movement that is first measured in one volume began in the volume before, and its spin-history
# effects last into the next.
_MOVE_AFFECTS_VOLUMES = (-1, 0, 1)

# Without clipping, one voxel has a volume's highest value, or a few if the integers are coarse.
_MIN_SATURATED_VOXELS = 12
# Dropouts whose centres are closer than this are at the same site.
_SAME_SITE_VOXELS = 3
# A message lists at most this many dropout sites or groups of slices.
_MAX_LISTED = 4

# What follows the slice numbers in a message, by voxel axis. The third is the usual slice axis.
_AXIS_PHRASES = (" along the first axis", " along the second axis", "")
# The artifacts that another event can explain, and how its message names them.
_EFFECT_NAMES = {
    Code.NOISE_BURST: "increased noise",
    Code.SLICE_ARTIFACT: "slice artifacts",
    Code.LOCAL_DROPOUT: "local signal dropout",
    Code.INTENSITY_DROP: "a drop in global signal",
    Code.INTENSITY_RISE: "a rise in global signal",
}


def noise_volumes_event(volumes: Sequence[int], n_volumes: int, n_declared: int | None) -> Event:
    """Report volumes without excitation, as mere information if the sidecar declares just them."""
    severity: Severity = "warning"
    reason_code, declared_phrase = "undeclared", ""
    if n_declared and list(volumes) == list(range(n_volumes - n_declared, n_volumes)):
        severity = "info"
        reason_code, declared_phrase = "declared", ", as the sidecar declares"
    why = explain(
        reason_code,
        "There is only noise, as from a scan without excitation, in {volumes:number volume}"
        + declared_phrase
        + ". The metrics, maps and motion estimate use only the other {n_analysed:count volume}.",
        volumes=volumes,
        n_analysed=n_volumes - len(volumes),
        n_declared=n_declared,
    )
    return make_event(Code.NOISE_VOLUMES, volumes, why, severity=severity)


def blank_slices_event(blank: BlankSlices, volumes: Sequence[int]) -> Event:
    """Report the slices that have no signal in any of the analysed `volumes`."""
    why = explain(
        "blank_throughout",
        "There is no signal in {slices:number slice}"
        + _AXIS_PHRASES[blank.axis]
        + " in any volume.",
        slices=blank.slices,
        axis=blank.axis,
    )
    return make_event(Code.BLANK_SLICE, volumes, why, slices=blank.slices)


def non_steady_state_event(volumes: Sequence[int]) -> Event:
    """Report the leading volumes that were acquired before the steady state."""
    why = explain(
        "bright_leading_volumes",
        "The signal has not reached the steady state in {volumes:number volume}. Discard these "
        "before analysis.",
        volumes=volumes,
    )
    return make_event(Code.NON_STEADY_STATE, volumes, why)


def first_pass_events(first_pass: FirstPass, indices: Sequence[int]) -> list[Event]:
    """Report saturation, integer overflow, and duplicated or empty volumes.

    `indices` holds the position in the file of each volume of `first_pass`.
    """
    events = []
    wrapped = first_pass.n_wrapped > 0
    saturated = (first_pass.n_at_maximum >= _MIN_SATURATED_VOXELS) & ~first_pass.empty & ~wrapped
    if saturated.any():
        volumes = _select(indices, saturated)
        why = explain(
            "clipped",
            "Up to {n_voxels:count voxel} share the highest value in {volumes:number volume}: the "
            "signal was clipped.",
            n_voxels=first_pass.n_at_maximum[saturated].max(),
            volumes=volumes,
        )
        events.append(make_event(Code.SATURATION, volumes, why))
    if wrapped.any():
        volumes = _select(indices, wrapped)
        why = explain(
            "integer_overflow",
            "Up to {n_voxels:,} of the brightest voxels overflowed the data type and wrapped "
            "around to its lowest values in {volumes:number volume}. The metrics are computed on "
            "the values as stored.",
            n_voxels=first_pass.n_wrapped.max(),
            volumes=volumes,
        )
        events.append(make_event(Code.WRAPPED_VALUES, volumes, why))

    duplicates, empty = _select(indices, first_pass.duplicate), _select(indices, first_pass.empty)
    if duplicates or empty:
        sentences = []
        if duplicates:
            sentences.append("An earlier volume is repeated in {duplicate_volumes:number volume}.")
        if empty:
            sentences.append("There is no image in {empty_volumes:number volume}.")
        why = explain(
            "duplicate_volume" if duplicates else "empty_volume",
            " ".join(sentences),
            duplicate_volumes=duplicates,
            empty_volumes=empty,
        )
        events.append(make_event(Code.REPEATED_VOLUME, sorted(duplicates + empty), why))
    return events


def _select(indices: Sequence[int], selected: Array) -> list[int]:
    """Return the indices at which a boolean array of the same length is true."""
    return [indices[t] for t in np.flatnonzero(selected).tolist()]


@dataclass(frozen=True)
class _MotionLimit:
    """How to report that the head exceeded one limit. `template` is a clause after "The head"."""

    reason_code: str
    severity: Severity
    template: str
    advice: str


_OVER_VOXEL = _MotionLimit(
    "move_over_voxel",
    "error",
    "moved by more than a voxel ({voxel_mm:.2g} mm) on one axis at "
    "{over_voxel_volumes:number volume}",
    "Such a run is usually unusable.",
)
_LARGE_MOVE = _MotionLimit(
    "large_move",
    "warning",
    f"moved by over {LARGE_MOVE_MM} mm on one axis at {{large_move_volumes:number volume}}",
    "Check the run thoroughly.",
)
_DRIFT = _MotionLimit(
    "drift",
    "warning",
    "had drifted over {drift_limit_mm:.2g} mm from its first position at "
    "{drift_volumes:number volume}",
    "Check the run's realignment.",
)
_MANY_SMALL_MOVES = _MotionLimit(
    "many_small_moves",
    "info",
    f"moved by over {SMALL_MOVE_MM} mm on one axis at {{small_move_volumes:number volume}}",
    "So many small movements call for care in the analysis.",
)


def motion_event(motion: Motion, indices: Sequence[int]) -> Event | None:
    """Report any head motion beyond the limits that Williams and Lindner (2020) advise.

    A movement is listed at the first volume that shows the new position, by its file position in
    `indices`. The most serious kind of motion sets the severity and the reason code, and small
    movements are listed only if there is no other kind.
    """
    moves_mm, large = motion.moves_mm, motion.large_moves
    over_voxel = moves_mm > motion.voxel_mm
    # Drift is reported at the first volume beyond the limit, unless a large move led there.
    drift_mm = np.abs(motion.displacements_mm).max(axis=1)
    drift_limit_mm = min(_MAX_DRIFT_MM, motion.voxel_mm)
    beyond_limit = drift_mm > drift_limit_mm
    drifted = beyond_limit & (np.cumsum(beyond_limit) == 1) & ~large
    small = _select(indices, moves_mm > SMALL_MOVE_MM)
    are_many = len(small) > max(_MANY_MOVES_COUNT, _MANY_MOVES_FRACTION * len(moves_mm))

    # From the most serious to the least.
    volumes = {
        _OVER_VOXEL: _select(indices, over_voxel),
        _LARGE_MOVE: _select(indices, large & ~over_voxel),
        _DRIFT: _select(indices, drifted),
        _MANY_SMALL_MOVES: small if are_many and not (large | drifted).any() else [],
    }
    exceeded = [limit for limit in volumes if volumes[limit]]
    if not exceeded:
        return None
    worst = exceeded[0]
    why = explain(
        worst.reason_code,
        "The head "
        + ". It ".join(limit.template for limit in exceeded)
        + ". Framewise displacement, the sum over all three translations and three rotations, "
        + "peaks at {max_fd_mm:.2f} mm. "
        + worst.advice,
        max_fd_mm=motion.framewise_displacement_mm.max(),
        max_move_mm=moves_mm.max(),
        max_drift_mm=drift_mm.max(),
        voxel_mm=motion.voxel_mm,
        drift_limit_mm=drift_limit_mm,
        over_voxel_volumes=volumes[_OVER_VOXEL],
        large_move_volumes=volumes[_LARGE_MOVE],
        drift_volumes=volumes[_DRIFT],
        small_move_volumes=volumes[_MANY_SMALL_MOVES],
    )
    affected = sorted(volume for limit in exceeded for volume in volumes[limit])
    return make_event(Code.MOTION, affected, why, severity=worst.severity)


def artifact_event(detections: Sequence[Detection], affine: Array) -> Event:
    """Combine one or more detections of one code into an event. `affine` (4, 4) is the run's."""
    code, volumes = detections[0].code, _volumes_of(detections)
    if code == Code.SLICE_ARTIFACT:
        return _slice_artifact_event(detections)
    if code == Code.LOCAL_DROPOUT:
        return _dropout_event(detections, affine)
    largest = max(detection.size for detection in detections)
    if code == Code.NOISE_BURST:
        why = explain(
            "increased_noise",
            "The noise is up to {noise_ratio:.1f} times as strong as usual in "
            "{volumes:number volume}.",
            noise_ratio=largest,
            volumes=volumes,
        )
    else:
        if code == Code.INTENSITY_DROP:
            reason_code, opening = "global_signal_drop", "The global signal drops"
        else:
            reason_code, opening = "global_signal_rise", "The global signal rises"
        why = explain(
            reason_code,
            opening + " by up to {change_percent:.0f}% in {volumes:number volume}.",
            change_percent=100 * largest,
            volumes=volumes,
        )
    return make_event(code, volumes, why)


def _volumes_of(detections: Iterable[Detection]) -> list[int]:
    """Return the distinct volumes of some detections, in rising order."""
    return sorted({detection.volume for detection in detections})


def _slice_artifact_event(detections: Sequence[Detection]) -> Event:
    """Report bad slices. The event's `slices` are those along the most often affected axis."""
    main_axis = int(np.bincount([detection.axis for detection in detections]).argmax())
    on_main_axis = [detection for detection in detections if detection.axis == main_axis]
    all_slices = tuple(sorted({index for detection in on_main_axis for index in detection.slices}))

    # The volumes that have the same bad slices form a group.
    groups: dict[tuple[tuple[int, ...], int], list[Detection]] = defaultdict(list)
    for detection in detections:
        groups[detection.slices, detection.axis].append(detection)
    if len(groups) > _MAX_LISTED:
        groups = {(all_slices, main_axis): list(detections)}
    phrases = [
        f"{{group_slices[{n}]:number slice}}{_AXIS_PHRASES[axis]} of "
        f"{{group_volumes[{n}]:number volume}}"
        for n, (_, axis) in enumerate(groups)
    ]
    why = explain(
        "abnormal_slices",
        "The signal is abnormal in " + ", and in ".join(phrases) + ".",
        group_slices=[slices for slices, _ in groups],
        group_axes=[axis for _, axis in groups],
        group_volumes=[_volumes_of(group) for group in groups.values()],
    )
    return make_event(Code.SLICE_ARTIFACT, _volumes_of(detections), why, slices=all_slices)


def _dropout_event(detections: Sequence[Detection], affine: Array) -> Event:
    """Report local dropouts. The event has the position of the largest, and lists the others."""
    sites = _group_by_site(detections)
    largest, listed = sites[0][0], sites[:_MAX_LISTED]
    site_voxels = [tuple(round(index) for index in site[0].centre) for site in listed]
    unlisted_volumes = _volumes_of(detection for site in sites[_MAX_LISTED:] for detection in site)

    template = (
        "Signal is lost in {n_voxels:count voxel} around voxel {site_voxels[0]}, in "
        "{slices:number slice} of {site_volumes[0]:number volume}."
    )
    others = [
        f"at voxel {{site_voxels[{n}]}} of {{site_volumes[{n}]:number volume}}"
        for n in range(1, len(listed))
    ]
    if unlisted_volumes:
        others.append("elsewhere in {unlisted_volumes:number volume}")
    if others:
        template += " It is also lost " + ", and ".join(others) + "."
    why = explain(
        "signal_loss",
        template,
        n_voxels=int(largest.size),
        slices=largest.slices,
        site_voxels=site_voxels,
        site_volumes=[_volumes_of(site) for site in listed],
        unlisted_volumes=unlisted_volumes,
    )
    event = make_event(Code.LOCAL_DROPOUT, _volumes_of(detections), why, slices=largest.slices)
    position_mm = apply_transform(affine, np.array(largest.centre)[:, None])[:, 0]
    return replace(event, position_mm=tuple(position_mm.round(1).tolist()), voxel=site_voxels[0])


def _group_by_site(dropouts: Sequence[Detection]) -> list[list[Detection]]:
    """Group dropouts with nearly the same centre. The groups and their members go largest first."""
    sites: list[list[Detection]] = []
    for dropout in sorted(dropouts, key=lambda dropout: -dropout.size):
        for site in sites:
            if math.dist(site[0].centre, dropout.centre) < _SAME_SITE_VOXELS:
                site.append(dropout)
                break
        else:
            sites.append([dropout])
    return sites


def attribute_artifacts(
    events: Sequence[Event],
    detections: Sequence[Detection],
    large_moves: Collection[int],
    last_volume: int,
    affine: Array,
) -> list[Event]:
    """Attribute detections to the events that explain them, and add events for the rest.

    The causes are tried in this order: large head movements, integer overflow, noise bursts. The
    events must have distinct codes, and include motion if any volumes follow `large_moves`.
    """
    by_code = {event.code: event for event in events}
    unexplained = list(detections)

    if large_moves:
        near_moves = {volume + offset for volume in large_moves for offset in _MOVE_AFFECTS_VOLUMES}
        effects = []
        for episode in _episodes(unexplained):
            if _is_explained_by_motion(episode, near_moves, last_volume):
                effects += episode
        by_code[Code.MOTION] = _with_effects(by_code[Code.MOTION], effects)
        unexplained = _without(unexplained, effects)

    if Code.WRAPPED_VALUES in by_code:
        # Voxels near the limit overflow in some volumes only, where they look like a dropout.
        wrapped_volumes = set(by_code[Code.WRAPPED_VALUES].volumes)
        dropouts = _with_code(unexplained, Code.LOCAL_DROPOUT)
        effects = [dropout for dropout in dropouts if dropout.volume in wrapped_volumes]
        by_code[Code.WRAPPED_VALUES] = _with_effects(by_code[Code.WRAPPED_VALUES], effects)
        unexplained = _without(unexplained, effects)

    if bursts := _with_code(unexplained, Code.NOISE_BURST):
        unexplained = _without(unexplained, bursts)
        noisy_volumes = set(_volumes_of(bursts))
        effects = []
        for episode in _episodes(unexplained):
            if noisy_volumes.issuperset(_volumes_of(episode)):
                effects += episode
        by_code[Code.NOISE_BURST] = _with_effects(artifact_event(bursts, affine), effects)
        unexplained = _without(unexplained, effects)

    for code in dict.fromkeys(detection.code for detection in unexplained):
        by_code[code] = artifact_event(_with_code(unexplained, code), affine)
    return list(by_code.values())


def _with_code(detections: Sequence[Detection], code: Code) -> list[Detection]:
    """Return the detections of one code."""
    return [detection for detection in detections if detection.code == code]


def _without(detections: Sequence[Detection], removed: Sequence[Detection]) -> list[Detection]:
    """Return the detections that are not among `removed`, in their order."""
    removed_set = set(removed)
    return [detection for detection in detections if detection not in removed_set]


def _episodes(detections: Sequence[Detection]) -> Iterator[list[Detection]]:
    """Group detections of one artifact in consecutive volumes, which must have a single cause."""
    episode: list[Detection] = []
    for detection in sorted(detections, key=lambda detection: (detection.code, detection.volume)):
        if episode and not _continues(episode[-1], detection):
            yield episode
            episode = []
        episode.append(detection)
    if episode:
        yield episode


def _continues(earlier: Detection, later: Detection) -> bool:
    """Return whether `later` has the same code in the next volume, and overlaps in any slices."""
    if later.code != earlier.code or later.volume != earlier.volume + 1:
        return False
    return not later.slices or not set(earlier.slices).isdisjoint(later.slices)


def _is_explained_by_motion(
    episode: Sequence[Detection], near_moves: set[int], last_volume: int
) -> bool:
    """Return whether an episode occurs only at movements, or is a dropout that one brings about."""
    if near_moves.issuperset(_volumes_of(episode)):
        return True
    # A dropout can depend on the head's position, and then lasts until the head moves again.
    first, last = episode[0], episode[-1]
    return (
        first.code == Code.LOCAL_DROPOUT
        and first.volume in near_moves
        and (last.volume in near_moves or last.volume == last_volume)
    )


def _with_effects(cause: Event, effects: Sequence[Detection]) -> Event:
    """Add effects to an event's volumes and message, and to its values as ``<code>_volumes``."""
    if not effects:
        return cause
    phrases, values = [], {}
    for code, name in _EFFECT_NAMES.items():
        if volumes := _volumes_of(_with_code(effects, code)):
            key = f"{code.value}_volumes"
            values[key] = volumes
            phrases.append(f"{name} in {{{key}:number volume}}")
    why = cause.finding.explanation.extend(" Seen with it: " + "; ".join(phrases) + ".", **values)
    all_volumes = tuple(sorted({*cause.volumes, *_volumes_of(effects)}))
    return replace(cause, volumes=all_volumes, message=why.text, values=why.values)
