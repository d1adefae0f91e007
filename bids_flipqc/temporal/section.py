"""What one step of the measurement gives, and how the steps' sections make a result."""

import math
from collections import ChainMap
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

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


def lacking(names: Sequence[str], reason: str) -> Section:
    return Section(reasons=dict.fromkeys(names, reason))


def assemble(sections: Sequence[Section]) -> TemporalResult:
    """Of several reasons for one missing value, the first stands."""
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
        series={name: each for section in sections for name, each in section.series.items()},
        profiles={name: each for section in sections for name, each in section.profiles.items()},
    )
