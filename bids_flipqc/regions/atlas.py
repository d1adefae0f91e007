"""An atlas's labels in standard space. They are looked up, and never interpolated."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bids_flipqc.arrays import Array
from bids_flipqc.image.volume import Volume, transform

# Larger regions are sampled. With this many voxels a share's standard error is at most 0.011.
_MIN_SAMPLES, _ALL_SAMPLES = 2000, 300_000
# An atlas of a few structures lies in the brain; one of the whole head holds the brain.
_MIN_IN_BRAIN, _MIN_OF_BRAIN = 0.6, 0.9


def nearest_values(volume: Volume, positions_mm: Array) -> Array:
    """The value of the voxel that holds each position (3, n); 0 outside the field of view."""
    index = np.floor(transform(np.linalg.inv(volume.affine), positions_mm) + 0.5).astype(np.intp)
    inside = ((index >= 0) & (index < np.array(volume.data.shape)[:, None])).all(axis=0)
    values = np.zeros(positions_mm.shape[1], dtype=volume.data.dtype)
    values[inside] = volume.data[tuple(index[:, inside])]
    return values


@dataclass(frozen=True)
class Atlas:
    """A voxel of `labels` holds its region's place in `names`, from 1; 0 is no region."""

    labels: Volume
    names: tuple[str, ...]

    @classmethod
    def of(cls, volume: Volume, names: dict[int, str]) -> "Atlas":
        """From whole numbers and their names. A number without a name is no region."""
        values, which = np.unique(volume.data, return_inverse=True)
        places = {index: place for place, index in enumerate(names, 1)}
        labels = np.array([places.get(int(value), 0) for value in values], dtype=np.int32)[which]
        volume = volume.with_data(labels.reshape(volume.data.shape)).canonical()
        return cls(volume, tuple(names.values()))

    @cached_property
    def samples(self) -> tuple[Array, Array]:
        """Positions (3, n) of voxels, region after region; and how many each region has."""
        flat = self.labels.data.ravel()
        voxels = np.random.default_rng(0).permutation(np.flatnonzero(flat))
        voxels = voxels[np.argsort(flat[voxels], kind="stable")]
        sizes = np.bincount(flat, minlength=len(self.names) + 1)[1:]
        limit = max(_MIN_SAMPLES, _ALL_SAMPLES // len(self.names))
        kept = np.concatenate([each[:limit] for each in np.split(voxels, np.cumsum(sizes))])
        index = np.array(np.unravel_index(kept, self.labels.data.shape), dtype=float)
        return transform(self.labels.affine, index), np.minimum(sizes, limit)

    def name_near(self, position_mm: Array, reach_mm: float) -> str | None:
        """The region at a position; else that of the nearest labelled voxel within reach."""
        if label := nearest_values(self.labels, position_mm[:, None])[0]:
            return self.names[int(label) - 1]
        positions = self.labels.positions(self.labels.data > 0)
        distances = np.linalg.norm(positions - position_mm[:, None], axis=0)
        nearest = positions[:, distances.argmin()]
        return self.name_near(nearest, 0) if reach_mm and distances.min() <= reach_mm else None

    def why_off(self, brain: Volume) -> str | None:
        """Why it cannot be in the space of this brain mask, if it cannot."""
        if not self.labels.data.any():
            return "has no voxel with an index from its table"
        in_brain = nearest_values(brain, self.labels.positions(self.labels.data > 0)).mean()
        of_brain = (nearest_values(self.labels, brain.positions(brain.data)) > 0).mean()
        if in_brain < _MIN_IN_BRAIN and of_brain < _MIN_OF_BRAIN:
            return f"misses the brain: only {in_brain:.0%} of its labelled voxels lie in it"
        return None
