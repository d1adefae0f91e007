"""Left-right flip checks and temporal quality metrics for MRI datasets.

The names in `__all__` are the public Python interface. The subpackages are internal.
"""

import logging
from importlib import import_module
from typing import TYPE_CHECKING, Any

from bids_flipqc._version import __version__

if TYPE_CHECKING:
    from bids_flipqc.api.bold import temporal_metrics
    from bids_flipqc.api.dataset import DatasetSummary, check_dataset, repair_dataset
    from bids_flipqc.api.dicom import check_dicom
    from bids_flipqc.api.gradients import check_gradients
    from bids_flipqc.api.laterality import check_laterality
    from bids_flipqc.api.pair import check_flip
    from bids_flipqc.checks.bold.result import Event, TemporalResult
    from bids_flipqc.checks.dicom.result import DicomResult
    from bids_flipqc.checks.flip.result import FlipResult
    from bids_flipqc.checks.gradients.result import GradientResult
    from bids_flipqc.checks.laterality.result import LateralityResult
    from bids_flipqc.findings import Finding, InputError
    from bids_flipqc.repair.plan import RepairResult

__all__ = [
    "DatasetSummary",
    "DicomResult",
    "Event",
    "Finding",
    "FlipResult",
    "GradientResult",
    "InputError",
    "LateralityResult",
    "RepairResult",
    "TemporalResult",
    "__version__",
    "check_dataset",
    "check_dicom",
    "check_flip",
    "check_gradients",
    "check_laterality",
    "repair_dataset",
    "temporal_metrics",
]

# The commands print the log. A program that wants it adds a handler to this logger.
logging.getLogger(__name__).addHandler(logging.NullHandler())

# Each name is imported on first use, because the commands must set thread limits before NumPy is
# imported.
_MODULES = {
    "DatasetSummary": "api.dataset",
    "DicomResult": "checks.dicom.result",
    "Event": "checks.bold.result",
    "Finding": "findings",
    "FlipResult": "checks.flip.result",
    "GradientResult": "checks.gradients.result",
    "InputError": "findings",
    "LateralityResult": "checks.laterality.result",
    "RepairResult": "repair.plan",
    "TemporalResult": "checks.bold.result",
    "check_dataset": "api.dataset",
    "check_dicom": "api.dicom",
    "check_flip": "api.pair",
    "check_gradients": "api.gradients",
    "check_laterality": "api.laterality",
    "repair_dataset": "api.dataset",
    "temporal_metrics": "api.bold",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return sorted(__all__)
