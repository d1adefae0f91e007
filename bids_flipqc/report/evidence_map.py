"""Each block's lead as a mark on the image's slices."""

from dataclasses import dataclass, replace

import numpy as np
from PIL import Image, ImageDraw

from bids_flipqc.arrays import Array
from bids_flipqc.flip.evidence import Blocks
from bids_flipqc.image.volume import transform
from bids_flipqc.report.cuts import PLANES
from bids_flipqc.report.scene import Scene
from bids_flipqc.report.sheets import whole_slices

# Okabe and Ito's sky blue and orange are equally light. The shapes, of equal area, serve in grey
# print: a square and a diamond. The legend's are in report.css.
COLOURS = {"original": (86, 180, 233), "flipped": (230, 159, 0)}
_CORNERS = {
    "original": np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]]) / 2,
    "flipped": np.array([[-1, 0], [0, -1], [1, 0], [0, 1]]) / np.sqrt(2),
}
# A mark's area grows with the lead up to this one, at which diamonds nearly touch.
_FULL_LEAD, _FULL_WIDTH = 0.6, 0.68
_MAX_SLICES, _SHEET_WIDTH, _MAX_TILE = 12, 1280, 220


@dataclass(frozen=True)
class EvidenceMap:
    """A row of slices, one for each layer of blocks, and how many blocks favour each side."""

    sheet: Image.Image
    counts: dict[str, int]


def evidence_map(scene: Scene, blocks: Blocks) -> EvidenceMap:
    through, _, across = PLANES[scene.main_plane]
    centres = transform(np.linalg.inv(scene.shown.affine), blocks.centres_mm)
    side = blocks.side_mm / scene.step_mm
    depths = _layers(centres[through], side)
    share = min(1.0, scene.shape[across] / scene.shape.max())
    size = int(min(_MAX_TILE, _SHEET_WIDTH / len(depths) / share))
    cut = scene.whole(scene.main_plane, depths, size)
    margin = int(size * (1 - share) / 2)
    cut = replace(cut, columns=cut.columns[margin : size - margin])
    sheet = Image.fromarray(np.hstack([*whole_slices(scene, cut)]) // 2).convert("RGB")

    places = cut.pixels(centres)
    # A block beyond what is shown would land on the other side of the next slice.
    in_view = (places[0] > 0) & (places[0] < len(cut.columns))
    places[0] += np.abs(centres[through][:, None] - depths).argmin(axis=1) * len(cut.columns)
    widths = np.sqrt(np.minimum(np.abs(blocks.leads) / _FULL_LEAD, 1))
    widths *= _FULL_WIDTH * side * size / scene.shape.max()
    favouring = {"original": blocks.leads > 0, "flipped": blocks.leads < 0}
    for name, chosen in favouring.items():
        marks = _marks(sheet.size, places[:, chosen & in_view], widths[chosen & in_view], name)
        sheet.paste(COLOURS[name], mask=marks)
    return EvidenceMap(sheet, {name: int(chosen.sum()) for name, chosen in favouring.items()})


def _layers(depths: Array, side: float) -> Array:
    """The depths of a lattice's layers. Blocks at the brain's rim lie off them."""
    phase = np.angle(np.exp(2j * np.pi * depths / side).sum()) / (2 * np.pi)
    numbers, counts = np.unique(np.rint(depths / side - phase), return_counts=True)
    return np.asarray((np.sort(numbers[np.argsort(-counts)[:_MAX_SLICES]]) + phase) * side)


def _marks(size: tuple[int, int], places: Array, widths: Array, side: str) -> Image.Image:
    """Drawn three times as large and shrunk, so that both shapes keep their true area."""
    mask = Image.new("L", (3 * size[0], 3 * size[1]))
    draw = ImageDraw.Draw(mask)
    corners = 3 * (places.T[:, None] + widths[:, None, None] * _CORNERS[side])
    for polygon in corners.reshape(-1, 8).tolist():
        draw.polygon(polygon, fill=255)
    return mask.reduce(3)
