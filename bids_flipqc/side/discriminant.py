"""The typical asymmetry, learnt from many people's, and how far one brain shares it."""

from dataclasses import dataclass

import numpy as np

from bids_flipqc.arrays import Array
from bids_flipqc.image import masks
from bids_flipqc.image.volume import Volume
from bids_flipqc.side.asymmetry import GROUPS

# No one place may outvote the rest.
_CLIP_SDS = 3.0
_SD_FWHM_MM = 6.0
# Against the mean variance between people. Less damps their commonest variations more.
_RIDGE = 0.2
_FOLDS = 8


@dataclass(frozen=True)
class Discriminant:
    """Both have the shape of an asymmetry's values. `spread` is the SD across people."""

    spread: Array
    weights: Array

    def votes(self, values: Array) -> Array:
        """Each voxel's part of the score."""
        return np.asarray((_standardised(values, self.spread) * self.weights).sum(axis=-2))

    def deformity(self, values: Array) -> float:
        """The RMS of the warp's asymmetry, in SDs: near 1 for a healthy adult."""
        return float(np.sqrt(np.mean((values / self.spread)[GROUPS[0]] ** 2)))


def _standardised(values: Array, spread: Array) -> Array:
    z = np.clip(values / spread, -_CLIP_SDS, _CLIP_SDS)
    for group in GROUPS:
        power = np.mean(z[..., group, :] ** 2, axis=(-2, -1), keepdims=True)
        # A symmetric image has only rounding errors, which must not be scaled up.
        z[..., group, :] /= np.sqrt(np.maximum(power, 0.25))
    return np.asarray(z)


def learn(people: Array, half: Volume) -> Discriminant:
    """From (people, 8, voxels) at the voxels of `half`. Each group gives a person left out 1/4."""
    held_out = np.zeros(len(GROUPS))
    for fold in range(_FOLDS):
        left_out = np.arange(len(people)) % _FOLDS == fold
        rest = _directions(people[~left_out], half)
        parts = _standardised(people[left_out], rest.spread) * rest.weights
        held_out += [parts[:, group].sum() / len(people) for group in GROUPS]
    whole = _directions(people, half)
    shares = [whole.weights[g] / (len(GROUPS) * s) for g, s in zip(GROUPS, held_out, strict=True)]
    return Discriminant(whole.spread, np.concatenate(shares))


def _directions(people: Array, half: Volume) -> Discriminant:
    """A ridge discriminant between the people and their mirror images, of length 1 a group."""
    spread, variance = [], np.zeros(half.data.shape)
    for row in people.var(axis=0):
        variance[half.data] = row
        smooth = masks.blurred_within(half.with_data(variance), half.data, _SD_FWHM_MM)
        spread.append(np.sqrt(smooth[half.data]))
    z, weights = _standardised(people, np.array(spread)), []
    for group in GROUPS:
        flat = z[:, group].reshape(len(z), -1).astype(float)
        mean = flat.mean(axis=0)
        flat -= mean
        gram = flat @ flat.T
        gram += _RIDGE * np.trace(gram) / len(gram) * np.eye(len(gram))
        direction = mean - flat.T @ np.linalg.solve(gram, flat @ mean)
        weights.append((direction / np.linalg.norm(direction)).reshape(-1, z.shape[-1]))
    return Discriminant(np.array(spread), np.concatenate(weights))
