"""What a run was asked to do."""

from dataclasses import dataclass, field
from pathlib import Path

from bids_flipqc.dataset.atlas import AtlasFiles
from bids_flipqc.dataset.selection import Selection
from bids_flipqc.dataset.templates import TemplateFiles


@dataclass(frozen=True, kw_only=True)
class Options:
    """Paths are absolute, since jobs may run on other machines."""

    bids_dir: Path
    out_dir: Path
    participants: tuple[str, ...] = ()
    selection: Selection = field(default_factory=Selection)
    database_dir: Path | None = None
    cost: str = "auto"
    save_aligned: bool = False
    template: TemplateFiles | None = None
    fingerprints: bool = True
    atlas: AtlasFiles | None = None
    threshold: float | None = None
    noise_percent: float | None = None
    estimate_motion: bool = True
    head_radius_mm: float | None = None
    maps: bool = True
    ssd_series: bool = False
    force: bool = False
    nprocs: int = 1
    mem_gb: float | None = None
    dask_scheduler: str | None = None
    scratch: Path | None = None
