"""Whole slices of a scene with the image's edges, for the viewer and for the stills."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from PIL import Image

from bids_flipqc.arrays import Array
from bids_flipqc.report import pixels
from bids_flipqc.report.cuts import PLANES, Cut, Plane, cubic_weights, smoothed
from bids_flipqc.report.scene import SIDES, Scene

TILE = 128
SLICES = 11
_LAYERS = ("image", *SIDES)
_EDGE_COLOUR = (255, 232, 40)
_EDGE_SHARE, _EDGE_FWHM = 0.1, 1.8
# Tissue is drawn light grey, not white, so that what is drawn over it shows.
_HEADROOM = 1.3


@dataclass(frozen=True)
class _Stack:
    """`layers` are (layer, slice, row, column). `differences` says how much the two fits differ."""

    layers: Array
    inner: Array
    edges: Array
    offsets_mm: Array
    differences: Array


def sheets(scene: Scene) -> dict[str, Any]:
    """A sheet has a row of tiles for each plane."""
    stacks = {plane: _stack(scene, plane) for plane in PLANES}
    main = stacks[scene.main_plane]
    # One window for both fits, so that neither looks the better for its brightness.
    ceilings = [_ceiling(main.layers[:1]), *[_ceiling(main.layers[1:])] * 2]
    grey = {
        name: [
            pixels.to_bytes(stack.layers[index], 0, ceilings[index]) for stack in stacks.values()
        ]
        for index, name in enumerate(_LAYERS)
    }
    uris = {name: pixels.data_uri(_tiled(rows), 70, effort=0) for name, rows in grey.items()}
    other: Plane = "coronal" if scene.main_plane == "axial" else "axial"
    return {
        "sheets": uris | {"edges": _edge_uri(_tiled([stack.edges for stack in stacks.values()]))},
        "planes": {
            plane: {"offsets": stack.offsets_mm.round(1).tolist(), "start": _telling(stack, 1)[0]}
            for plane, stack in stacks.items()
        },
        "stills": [
            {"plane": plane, "edges": _fine_edges(stacks[plane], index)}
            | {
                side: pixels.data_uri(grey[side][list(PLANES).index(plane)][index], 80)
                for side in SIDES
            }
            for plane, count in ((scene.main_plane, 3), (other, 1))
            for index in sorted(_telling(stacks[plane], count))
        ],
    }


def whole_slices(scene: Scene, cut: Cut) -> Array:
    """The image as grey bytes (slice, row, column)."""
    slices = cut.of(scene.image) * scene.veil(cut)
    return pixels.to_bytes(slices, 0, _ceiling(slices))


def _stack(scene: Scene, plane: Plane) -> _Stack:
    through, *others = PLANES[plane]
    volumes = np.cumsum(scene.shown.data.sum(axis=tuple(others)))
    first, last = np.searchsorted(volumes, np.array([0.05, 0.95]) * volumes[-1])
    depths = np.linspace(first, last, SLICES)
    cut = scene.whole(plane, depths, TILE)
    veil = scene.veil(cut)
    layers = np.concatenate([cut.of(scene.image)[None], scene.references(cut, veil > 0)]) * veil
    # The brain's outline is its strongest edge, and fits both ways alike.
    inner = cut.of(scene.inner) > 0.9
    inner &= smoothed(veil, 4) > 0.95
    edges = _edges(smoothed(layers[0], _EDGE_FWHM), inner, _EDGE_SHARE)
    differences = (np.abs(layers[1] - layers[2]) * edges).sum(axis=(1, 2))
    offsets_mm = (depths - (scene.shape[through] - 1) / 2) * scene.step_mm
    return _Stack(layers, inner, edges, offsets_mm, differences)


def _edges(slices: Array, inside: Array, share: float) -> Array:
    """The strongest ridges of the gradient, which cover this share of each slice's inside."""
    down, right = ((np.roll(slices, 1, axis) - np.roll(slices, -1, axis)) ** 2 for axis in (1, 2))
    strength = (down + right) * inside
    peaks = [
        (strength >= np.roll(strength, 1, axis)) & (strength > np.roll(strength, -1, axis))
        for axis in (1, 2)
    ]
    steep = down > right
    ridges = (steep & peaks[0]) | (~steep & peaks[1])
    for ridge, strengths, area in zip(ridges, strength, inside, strict=True):
        ranked = np.sort(strengths[ridge])[::-1][: int(share * np.count_nonzero(area)) + 1]
        if ranked.size:
            ridge &= strengths >= ranked[-1]
    return np.asarray(ridges)


def _fine_edges(stack: _Stack, index: int) -> str:
    """At twice the tile's size."""
    double = cubic_weights(np.arange(2 * TILE) / 2 - 0.25, TILE)
    fine = double @ smoothed(stack.layers[0, index], _EDGE_FWHM) @ double.T
    inner = stack.inner[index].repeat(2, axis=0).repeat(2, axis=1)
    lines = _edges(fine[None], inner[None], _EDGE_SHARE / 2)[0]
    # Lines one pixel wide fade when the picture is shrunk.
    return _edge_uri(lines | np.roll(lines, 1, 0) | np.roll(lines, 1, 1))


def _edge_uri(edges: Array) -> str:
    picture = Image.fromarray(edges.view(np.uint8))
    picture.putpalette([*_EDGE_COLOUR, 0, *_EDGE_COLOUR, 255], "RGBA")
    return pixels.data_uri(picture)


def _tiled(rows: list[Array]) -> Array:
    return np.vstack([np.hstack([*tiles]) for tiles in rows])


def _ceiling(slices: Array) -> float:
    some = slices[..., ::2, ::2]
    return _HEADROOM * float(np.quantile(some[some > 0], 0.99)) if (some > 0).any() else 1.0


def _telling(stack: _Stack, count: int) -> list[int]:
    """The slices on which the fits differ most, no two of them adjacent."""
    chosen: list[int] = []
    for index in np.argsort(-stack.differences, kind="stable").tolist():
        if len(chosen) < count and all(abs(index - other) > 1 for other in chosen):
            chosen.append(index)
    return chosen
