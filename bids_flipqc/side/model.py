"""The statistics that come with the package. `data/NOTICE` gives their source and licence."""

from dataclasses import dataclass
from functools import cache, cached_property
from importlib.resources import files

import numpy as np

from bids_flipqc.align.standard import Target
from bids_flipqc.align.warp import Warp
from bids_flipqc.arrays import Array
from bids_flipqc.image.volume import Volume
from bids_flipqc.side.asymmetry import brain_of
from bids_flipqc.side.discriminant import Discriminant

FILE = files(__package__) / "data" / "model.npz"


@dataclass(frozen=True)
class Model:
    """`brain` is the people's mean, made symmetric, in MNI152NLin2009cAsym space; 0 outside it.

    `mean_shifts_mm` is the mean asymmetry of their warps, and `mean_fingerprint` what all their
    fingerprints have in common.
    """

    brain: Volume
    discriminant: Discriminant
    mean_shifts_mm: Array
    mean_fingerprint: Array

    @cached_property
    def target(self) -> Target:
        return target_of(self.brain)

    @cached_property
    def to_mni(self) -> Warp:
        """From the symmetric brain to MNI's, which has the mean asymmetry."""
        return Warp(self.mean_shifts_mm, brain_of(self.target).affine)

    def packed(self) -> dict[str, Array]:
        return {
            "brain": self.brain.data.astype(np.float16),
            "affine": self.brain.affine,
            "spread": self.discriminant.spread.astype(np.float16),
            "weights": self.discriminant.weights.astype(np.float32),
            "mean_shifts_mm": self.mean_shifts_mm.astype(np.float16),
            "mean_fingerprint": self.mean_fingerprint.astype(np.float32),
        }


def target_of(brain: Volume) -> Target:
    return Target(brain, brain.with_data(brain.data > 0))


@cache
def load_model() -> Model:
    with FILE.open("rb") as stream, np.load(stream) as packed:
        arrays = {name: packed[name].astype(np.float32) for name in packed}
    return Model(
        Volume(arrays["brain"], arrays["affine"].astype(float)),
        Discriminant(arrays["spread"], arrays["weights"]),
        arrays["mean_shifts_mm"],
        arrays["mean_fingerprint"],
    )
