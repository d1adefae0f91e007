"""How well the fibre directions that each change of a table gives follow the image's own grain."""

import itertools
from dataclasses import dataclass

import numpy as np

from bids_flipqc.arrays import Array
from bids_flipqc.gradients import tensors
from bids_flipqc.gradients.contrast import Contrast
from bids_flipqc.image.volume import Volume

# One of each opposite pair of a voxel's 26 neighbours.
_STEPS = np.array([step for step in itertools.product((-1, 0, 1), repeat=3) if step > (0, 0, 0)])
_GRAIN_FWHM_VOXELS = 1.5
# Blocks are the samples behind a standard error. They are wider than all the blurs together.
_BLOCK_VOXELS = 5
# A slice with few voxels is levelled only in part.
_LEVELLING_VOXELS = 10


@dataclass(frozen=True)
class Continuity:
    """`best` numbers the candidate that fits best.

    `evidence` is its least lead over another, in standard errors. `agreement` is the cosine between
    its directions and those that the image gives for each volume alone: near 1 for a right table,
    and low for the best of 24 wrong ones.
    """

    best: int
    evidence: float
    agreement: float


def continuity(contrast: Contrast, design: Array, candidates: list[Array]) -> Continuity:
    """Each candidate is a 3 x 3 matrix from the table's frame to the grid's."""
    core = contrast.core
    darkening = _levelled(contrast.darkening, core)
    fit = np.linalg.pinv(design / np.abs(design).max()).astype(np.float32)
    field = np.tensordot(fit, darkening, axes=1)
    grain = _grain(field, core)
    blocks = _blocks(core)
    # (block, volume, 5): the grain of the voxels that each volume darkens.
    seen = np.array(
        [[np.bincount(blocks, part * volume[core]) for part in grain] for volume in darkening]
    ).transpose(2, 0, 1)

    turns = np.array([tensors.turned(candidate) for candidate in candidates])
    scores = np.einsum("cab,kba->ck", turns, fit @ seen)
    best = int(scores.sum(axis=1).argmax())
    leads = scores[best] - np.delete(scores, best, axis=0)
    errors = leads.std(axis=1, ddof=1) / np.sqrt(leads.shape[1])
    evidence = (leads.mean(axis=1) / np.maximum(errors, 1e-30)).min()

    told, total = design @ turns[best].T, seen.sum(axis=0)
    agreement = (told * total).sum() / max(np.linalg.norm(told) * np.linalg.norm(total), 1e-30)
    return Continuity(best, float(evidence), float(agreement))


def _levelled(darkening: Array, core: Array) -> Array:
    """Without each slice's mean, along every axis: one that lost signal is no sheet of fibres."""
    levelled = darkening.copy()
    for plane in ((0, 1), (0, 2), (1, 2)):
        counts = core.sum(axis=plane, keepdims=True) + _LEVELLING_VOXELS
        for volume in levelled:
            volume -= ((volume * core).sum(axis=plane, keepdims=True) / counts).astype(np.float32)
    return levelled


def _grain(field: Array, core: Array) -> Array:
    """(5, voxel): a tensor that is largest in the direction in which the field stays most alike.

    It rests on dot products of the field (5, x, y, z) with itself, which no change of the table's
    axes alters. Its mean is taken off, for thick slices and blurring give the whole image a grain.
    """
    padded = np.pad(field, [(0, 0), *[(1, 1)] * 3], mode="edge")

    def neighbours(step: Array) -> Array:
        window = (slice(1 + move, 1 + move + n) for move, n in zip(step, core.shape, strict=True))
        return padded[:, *window]

    def local_product(other: Array) -> Array:
        product = Volume(np.einsum("axyz,axyz->xyz", field, other), np.eye(4))
        return np.asarray(product.blurred(_GRAIN_FWHM_VOXELS).data[core])

    alike = np.array([local_product(neighbours(step) + neighbours(-step)) for step in _STEPS])
    power = local_product(field)
    # The steps of each length are spread evenly, so that the same likeness every way gives 0.
    grain = tensors.along(_STEPS).T @ alike / (power + np.median(power) + 1e-30)
    return np.asarray(grain - grain.mean(axis=1, keepdims=True))


def _blocks(core: Array) -> Array:
    """A block's number for each voxel of the mask."""
    places = np.array(np.nonzero(core)) // _BLOCK_VOXELS
    return np.unique(np.ravel_multi_index(tuple(places), core.shape), return_inverse=True)[1]
