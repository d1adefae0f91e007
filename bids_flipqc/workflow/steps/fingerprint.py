"""An image's fingerprint, written to its own file."""

from pathlib import Path

import numpy as np

from bids_flipqc.arrays import Array
from bids_flipqc.dataset.fingerprints import write_fingerprint
from bids_flipqc.flip.check import Checked
from bids_flipqc.identity.fingerprint import fingerprint, patterns
from bids_flipqc.image.volume import Volume
from bids_flipqc.side.model import load_model
from bids_flipqc.workflow.references import Still, oriented
from bids_flipqc.workflow.steps.part import Part


def fingerprint_part(
    out: Path, stem: str, still: Still, checked: tuple[Checked, Still] | None
) -> Part:
    """`checked` is its flip check and the reference, if it has one."""
    placed = checked and _through_reference(*checked)
    if not placed and still.from_standard is not None:
        placed = oriented(still.prepared).moving.volume, still.from_standard
    if not placed:
        return Part()
    model = load_model()
    own = fingerprint(patterns(model.target, *placed), model.mean_fingerprint)
    return Part(outputs=(write_fingerprint(out, stem, own),))


def _through_reference(checked: Checked, reference: Still) -> tuple[Volume, Array] | None:
    result = checked.result
    fits = {"NO_FLIP": result.transform_original, "DO_FLIP": result.transform_flipped}
    to_reference = fits.get(result.verdict)
    if to_reference is None or checked.fixed is None or reference.from_standard is None:
        return None
    return checked.fixed.head.volume, np.linalg.solve(to_reference, reference.from_standard)
