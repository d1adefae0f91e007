"""What a table of motion parameters says: (volume, 6), shifts in mm then turns in radians."""

import numpy as np

from bids_flipqc.arrays import Array
from bids_flipqc.catalogue import Code, Severity
from bids_flipqc.temporal import result
from bids_flipqc.temporal.result import MOTION_COLUMNS, Event, event, named
from bids_flipqc.temporal.section import Section

METRICS = tuple(name for name in result.METRICS if name.startswith(("fd_", "motion_", "moves_")))
HEAD_RADIUS_MM = 50.0
FD_LIMIT_MM = 0.2
# The limits that Williams and Lindner advise. They give no number for "many".
SMALL_MOVE_MM, LARGE_MOVE_MM, ABSOLUTE_LIMIT_MM = 0.1, 0.5, 2.0
MANY_SMALL_MOVES = 0.25


def as_distances(parameters: Array) -> Array:
    """Each parameter in mm from the first volume, turns as arcs on a sphere."""
    return np.asarray((parameters - parameters[0]) * np.repeat([1, HEAD_RADIUS_MM], 3))


def framewise_displacement(parameters: Array) -> Array:
    """Power's sum of the six moves, one for each volume after the first."""
    return np.asarray(np.abs(np.diff(as_distances(parameters), axis=0)).sum(axis=1))


def displacement_from_usual_mm(parameters: Array) -> Array:
    """About how far the brain's surface is from its median place, in each volume."""
    distances = as_distances(parameters)
    distances -= np.median(distances, axis=0)
    shift, turn = (np.linalg.norm(part, axis=1) for part in np.hsplit(distances, 2))
    return np.asarray(shift + 1.5 * turn)


def motion_section(parameters: Array, voxel_mm: float) -> Section:
    displacement = np.append(np.nan, framewise_displacement(parameters))
    series = dict(zip(MOTION_COLUMNS, parameters.T, strict=True))
    return Section(
        values=summarise(parameters, voxel_mm),
        series=series | {"framewise_displacement": displacement},
        events=tuple(motion_events(parameters, voxel_mm)),
    )


def summarise(parameters: Array, voxel_mm: float) -> dict[str, float]:
    absolute = np.abs(as_distances(parameters))
    relative = np.abs(np.diff(as_distances(parameters), axis=0))
    displacement, largest = relative.sum(axis=1), relative.max(axis=1)
    over = int((displacement > FD_LIMIT_MM).sum())
    return {
        "fd_mean": float(displacement.mean()),
        "fd_num": over,
        "fd_perc": 100 * over / len(parameters),
        "motion_absolute_mean": float(absolute.mean()),
        "motion_absolute_max": float(absolute.max()),
        "motion_relative_mean": float(relative.mean()),
        "motion_relative_max": float(relative.max()),
        "moves_over_0p1mm": int((largest > SMALL_MOVE_MM).sum()),
        "moves_over_0p5mm": int((largest > LARGE_MOVE_MM).sum()),
        "moves_over_voxel": int((largest > voxel_mm).sum()),
    }


def motion_events(parameters: Array, voxel_mm: float) -> list[Event]:
    """A move is listed at the volume in which the head has arrived."""
    distances = as_distances(parameters)
    moves = np.abs(np.diff(distances, axis=0, prepend=0)).max(axis=1)
    events = []

    def add(where: Array, severity: Severity, what: str, advice: str) -> None:
        if volumes := tuple(np.flatnonzero(where).tolist()):
            message = f"The head {what} at {named('volume', volumes)}. {advice}"
            events.append(event(Code.MOTION, volumes, message, severity=severity))

    unusable = moves > voxel_mm
    what = f"moved by up to {moves.max():.1f} mm, more than a voxel ({voxel_mm:.2g} mm),"
    add(unusable, "error", what, "Such a run is usually unusable.")
    large = (moves > LARGE_MOVE_MM) & ~unusable
    add(large, "warning", f"moved by over {LARGE_MOVE_MM} mm", "Check the run thoroughly.")

    limit = min(ABSOLUTE_LIMIT_MM, voxel_mm)
    away = np.abs(distances).max(axis=1) > limit
    crossing = away & (np.cumsum(away) == 1) & ~(large | unusable)
    what = f"had drifted over {limit:.2g} mm from where it began"
    add(crossing, "warning", what, "Check the run's realignment.")

    small = (moves > SMALL_MOVE_MM) & ~(large | unusable)
    if small.sum() > max(4, MANY_SMALL_MOVES * len(moves)):
        add(small, "info", f"moved by over {SMALL_MOVE_MM} mm", "So many small moves need care.")
    return events
