"""An image's fingerprint, written to its own file."""

from pathlib import Path

import numpy as np

from bids_flipqc.arrays import Array
from bids_flipqc.dataset import names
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
    placed = _placed(still, checked)
    if placed is None:
        return Part()
    model = load_model()
    own = fingerprint(patterns(model.target, *placed), model.mean_fingerprint)
    return Part(outputs=(write_fingerprint(out, stem, own),))


def _placed(still: Still, checked: tuple[Checked, Still] | None) -> tuple[Volume, Array] | None:
    """The head, and the average brain's affine to it: through the reference, if they fit."""
    if checked and checked[0].fixed:
        result, reference = checked[0].result, checked[1]
        fits = {"NO_FLIP": result.transform_original, "DO_FLIP": result.transform_flipped}
        if to_reference := fits.get(result.verdict):
            if reference.from_standard is not None:
                to_head = np.linalg.solve(to_reference, reference.from_standard)
                return checked[0].fixed.head.volume, to_head
            if names.suffix_of(still.path) != "T1w":
                # This is a head that the model does not fit, such as an animal's.
                return None
    if still.from_standard is None:
        return None
    return oriented(still.prepared).moving.volume, still.from_standard
