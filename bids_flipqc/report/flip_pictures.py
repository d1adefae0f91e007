"""Slices through an image and both fits of its reference, for the static pictures and viewer."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from PIL import Image
from scipy import ndimage

from bids_flipqc.align.interpolation import Interpolator, homogeneous
from bids_flipqc.align.poses import pose
from bids_flipqc.align.prepare import Fixed
from bids_flipqc.arrays import Array
from bids_flipqc.flip.result import FlipResult
from bids_flipqc.image.volume import Volume
from bids_flipqc.report import pixels
from bids_flipqc.report.shown import shown_in_both, shown_of_anatomical

TILE = 144
SLICES = 11
EDGE_COLOUR = (255, 140, 0)
# Of each plane: the axes that run to the right, upward and through the picture.
_PLANES = {"axial": (0, 1, 2), "coronal": (0, 2, 1), "sagittal": (1, 2, 0)}
_EDGE_SHARE = 0.05
# Tissue is drawn light grey, not white, so that the edges show on it.
_HEADROOM = 1.35


@dataclass(frozen=True)
class _Stack:
    """Each layer is (slice, row, column). `differences` says how much the two fits differ."""

    layers: dict[str, Array]
    edges: Array
    offsets_mm: Array
    differences: Array


class Underlay:
    """A reference, made ready once for the pictures of all its partners."""

    def __init__(self, reference: Volume, scale: float) -> None:
        self.source = Interpolator(reference)
        self.shown = shown_of_anatomical(reference, scale)


def flip_pictures(fixed: Fixed, underlay: Underlay, result: FlipResult) -> dict[str, Any]:
    """Pictures in the image's own world, to which the reference has been moved both ways."""
    fits = [fit for fit in (result.transform_original, result.transform_flipped) if fit]
    region = shown_in_both(fixed.mask, underlay.shown, fits, fixed.scale)
    sources = {
        "image": (Interpolator(fixed.head.volume), np.eye(4)),
        "original": (underlay.source, np.array(result.transform_original)),
        "flipped": (underlay.source, np.array(result.transform_flipped)),
    }
    stacks = {name: _stack(fixed, region, sources, axes) for name, axes in _PLANES.items()}
    # One window for both fits, so that neither looks the better for its brightness.
    ceilings = {name: _ceiling(stacks["axial"].layers[name]) for name in ("image", "original")}
    ceilings["flipped"] = ceilings["original"]
    grey = {
        plane: {name: pixels.to_bytes(stack.layers[name], 0, ceilings[name]) for name in sources}
        for plane, stack in stacks.items()
    }
    sheets = {
        name: pixels.data_uri(np.vstack([np.hstack([*grey[plane][name]]) for plane in stacks]), 70)
        for name in sources
    }
    main_planes = ["axial", "coronal"]
    if stacks["coronal"].differences.max() > 2 * stacks["axial"].differences.max():
        # A coronal slab is a sliver in axial slices.
        main_planes.reverse()
    edges = Image.fromarray(
        np.vstack([np.hstack([*s.edges]) for s in stacks.values()]).view(np.uint8)
    )
    edges.putpalette([0, 0, 0, 0, *EDGE_COLOUR, 255], "RGBA")
    return {
        "sheets": sheets | {"edges": pixels.data_uri(edges)},
        "planes": {
            name: {"offsets": stack.offsets_mm.round(1).tolist(), "start": _telling(stack, 1)[0]}
            for name, stack in stacks.items()
        },
        "stills": [
            {"plane": plane}
            | {
                side: _overlay(grey[plane][side][index], stacks[plane].edges[index])
                for side in ("original", "flipped")
            }
            for plane, count in zip(main_planes, (3, 1), strict=True)
            for index in sorted(_telling(stacks[plane], count))
        ],
    }


def _axes(volume: Volume) -> Array:
    """The image's own axes, which suit a tilted slab, unless they blur left and right."""
    left, _, right = np.linalg.svd(volume.affine[:3, :3])
    own = left @ right
    return np.asarray(own if own[0, 0] > 0.9 else np.eye(3))


def _stack(
    fixed: Fixed,
    region: Volume,
    sources: dict[str, tuple[Interpolator, Array]],
    axes: tuple[int, int, int],
) -> _Stack:
    frame = _axes(fixed.volume)
    brain = frame.T @ region.positions(region.data)
    middle = (brain.min(axis=1) + brain.max(axis=1)) / 2
    steps = (np.arange(TILE) - (TILE - 1) / 2) * np.ptp(brain, axis=1).max() * 1.03 / TILE
    across, upward, through = axes
    first, last = np.quantile(brain[through], [0.05, 0.95])
    depths = np.linspace(first, last, SLICES)
    points = np.empty((3, SLICES, TILE, TILE))
    points[through] = depths[:, None, None]
    points[upward] = middle[upward] - steps[:, None]
    points[across] = middle[across] + steps
    world = homogeneous(points.reshape(3, -1))

    def sampled(source: Interpolator, to_source: Array) -> Array:
        coordinates = source.coordinates(to_source @ pose(frame), world)
        values = source.values(coordinates) * source.covers(coordinates)
        return np.asarray(values.reshape(points.shape[1:]))

    shown = sampled(Interpolator(region), np.eye(4)) > 0.5
    layers = {name: sampled(*source) for name, source in sources.items()}
    # The brain's outline is its strongest edge, and fits both ways alike.
    inner = shown & (sampled(Interpolator(fixed.mask.with_data(fixed.core)), np.eye(4)) > 0.5)
    bias = ndimage.uniform_filter(layers["image"], (0, 31, 31)) + 0.25
    edges = np.array([_edges(*pair) for pair in zip(layers["image"] / bias, inner, strict=True)])
    apart = np.abs(layers["original"] - layers["flipped"]) * edges[:, ::2, ::2]
    layers = {name: layer * shown for name, layer in layers.items()}
    return _Stack(layers, edges, depths - middle[through], apart.sum(axis=(1, 2)))


def _edges(picture: Array, inside: Array) -> Array:
    """The strongest ridges of the gradient, as lines at twice the picture's size."""
    smooth = pixels.enlarged(ndimage.gaussian_filter(picture, 0.8), (2 * TILE, 2 * TILE))
    down, right = np.gradient(smooth)
    strength = np.hypot(down, right) * inside.repeat(2, axis=0).repeat(2, axis=1)
    ridge = np.where(
        np.abs(down) > np.abs(right),
        (strength >= np.roll(strength, 1, 0)) & (strength > np.roll(strength, -1, 0)),
        (strength >= np.roll(strength, 1, 1)) & (strength > np.roll(strength, -1, 1)),
    )
    ranked = np.sort(strength[ridge])[::-1][: int(_EDGE_SHARE * 4 * inside.sum()) + 1]
    lines = ridge & (strength >= ranked[-1]) if ranked.size else ridge
    # Lines one pixel wide fade when the picture is compressed or shrunk.
    return np.asarray(lines | np.roll(lines, 1, 0) | np.roll(lines, 1, 1))


def _ceiling(layer: Array) -> float:
    return _HEADROOM * float(np.quantile(layer[layer > 0], 0.99)) if (layer > 0).any() else 1.0


def _telling(stack: _Stack, count: int) -> list[int]:
    """The slices on which the fits differ most, no two of them adjacent."""
    chosen: list[int] = []
    for index in np.argsort(-stack.differences, kind="stable").tolist():
        if len(chosen) < count and all(abs(index - other) > 1 for other in chosen):
            chosen.append(index)
    return chosen


def _overlay(grey: Array, edges: Array) -> str:
    picture = np.dstack([pixels.enlarged(grey, (2 * TILE, 2 * TILE))] * 3)
    picture[edges] = EDGE_COLOUR
    return pixels.data_uri(picture, 80)
