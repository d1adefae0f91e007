"""What one step of the measurement gives, and how the steps' sections make a result."""

import math
from collections import ChainMap
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bids_flipqc.arrays import Array
from bids_flipqc.findings import Finding
from bids_flipqc.temporal.result import METRICS, Event, TemporalResult


@dataclass(frozen=True, kw_only=True)
class Section:
    """`reasons` are for any of those metrics that end up without a value."""

    values: dict[str, Any] = field(default_factory=dict)
    reasons: dict[str, str] = field(default_factory=dict)
    maps: dict[str, Array] = field(default_factory=dict)
    series: dict[str, Array] = field(default_factory=dict)
    profiles: dict[str, Array] = field(default_factory=dict)
    events: tuple[Event, ...] = ()
    findings: tuple[Finding, ...] = ()
    notes: tuple[str, ...] = ()


def lacking(names: Sequence[str], reason: str) -> Section:
    return Section(reasons=dict.fromkeys(names, reason))


def assemble(sections: Sequence[Section], numbers: Sequence[int], n_volumes: int) -> TemporalResult:
    """Of several reasons for one missing value, the first stands.

    `numbers` are the volumes that were measured. What runs over time is NaN in the others.
    """
    values = {
        name: value
        for section in sections
        for name, value in section.values.items()
        if value is not None and math.isfinite(value)
    }
    reasons = ChainMap(*(section.reasons for section in sections))
    events = [event for section in sections for event in section.events]
    return TemporalResult(
        **values,
        unavailable={name: reasons[name] for name in METRICS if name not in values},
        events=tuple(sorted(events, key=lambda event: event.volumes)),
        findings=tuple(finding for section in sections for finding in section.findings),
        maps={name: each for section in sections for name, each in section.maps.items()},
        series={
            name: _spread(each, numbers, n_volumes)
            for section in sections
            for name, each in section.series.items()
        },
        profiles={
            name: _spread(each, numbers, n_volumes) if each.ndim == 2 else each
            for section in sections
            for name, each in section.profiles.items()
        },
        notes=tuple(note for section in sections for note in section.notes),
    )


def _spread(values: Array, numbers: Sequence[int], n_volumes: int) -> Array:
    """Time is the last axis. Differences may lack the first volume, and go on doing so."""
    lacks = len(numbers) - values.shape[-1]
    whole = np.full((*values.shape[:-1], n_volumes), np.nan)
    whole[..., list(numbers[lacks:])] = values
    return whole[..., lacks:]
