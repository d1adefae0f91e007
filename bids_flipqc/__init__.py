"""Left-right flip checks and temporal quality metrics for MRI datasets.

The names in `__all__` are the public Python interface. The subpackages are internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from bids_flipqc._version import __version__

if TYPE_CHECKING:
    from bids_flipqc.findings import Finding, InputError
    from bids_flipqc.flip.result import FlipResult
    from bids_flipqc.temporal.result import Event, TemporalResult
    from bids_flipqc.tools.bold import temporal_metrics
    from bids_flipqc.tools.pair import check_flip

__all__ = [
    "Event",
    "Finding",
    "FlipResult",
    "InputError",
    "TemporalResult",
    "__version__",
    "check_flip",
    "temporal_metrics",
]

# Loaded on first use: the commands must set thread limits before NumPy is imported.
_HOMES = {
    "Event": "temporal.result",
    "Finding": "findings",
    "FlipResult": "flip.result",
    "InputError": "findings",
    "TemporalResult": "temporal.result",
    "check_flip": "tools.pair",
    "temporal_metrics": "tools.bold",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted(__all__)
