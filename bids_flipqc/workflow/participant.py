"""What the examinations of one participant's images share."""

from typing import Any

import numpy as np

from bids_flipqc.arrays import Array
from bids_flipqc.dataset import kinds, names
from bids_flipqc.dataset.index import Image
from bids_flipqc.dataset.motion_files import read_motion
from bids_flipqc.dataset.pairing import Pairing
from bids_flipqc.dataset.records import Record
from bids_flipqc.findings import InputError
from bids_flipqc.gate.staleness import Staleness
from bids_flipqc.temporal.result import MOTION_COLUMNS, TemporalResult
from bids_flipqc.workflow.options import Options
from bids_flipqc.workflow.references import Stills


class Participant:
    """The options, and caches of what was read. `images` are all that may serve as references."""

    def __init__(self, options: Options, images: list[Image], person: str | None) -> None:
        self.options, self.person = options, person
        self.staleness = Staleness(options.bids_dir, options.template)
        self.files, self.sidecars = self.staleness.files, self.staleness.sidecars
        self.stills = Stills(self.staleness, options.cost)
        self.pairing = Pairing(images, lambda image: self.stills.quality(image.path))
        self._motion: dict[str, Array] = {}

    def settings_for(self, image: Image) -> dict[str, Any]:
        """The options that bear on an image's result."""
        o, settings = self.options, dict[str, Any]()
        if kinds.why_exempt(image.path):
            return settings
        if image.kind == "T1w":
            settings |= self.staleness.template_setting()
        if image.kind in kinds.RUN_KINDS:
            keys = ("threshold", "noise_percent", "estimate_motion", "maps", "ssd_series")
            settings |= {key: getattr(o, key) for key in keys}
            if o.head_radius_mm:
                settings["head_radius_mm"] = o.head_radius_mm
        return settings | {
            "fingerprints": o.fingerprints,
            "cost": o.cost,
            "save_aligned": o.save_aligned,
        }

    def keep_motion(self, run: str, result: TemporalResult) -> None:
        if result.fd_mean is not None:
            self._motion = {run: np.column_stack([result.series[name] for name in MOTION_COLUMNS])}

    def motion_of(self, run: Record, n_volumes: int) -> Array | None:
        """A first echo's motion, if it was estimated over this many volumes."""
        confounds = names.confounds(names.split_name(run.image)[0])
        if not run.bold or run.bold.summary.get("n_volumes") != n_volumes:
            return None
        if run.image in self._motion:
            return self._motion[run.image]
        try:
            return read_motion(self.options.out_dir / confounds, n_volumes)
        except InputError:
            return None
