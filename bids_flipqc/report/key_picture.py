"""A flip check at a glance, with all its labels in the pixels, to be shown away from its page."""

import numpy as np
from PIL import Image

from bids_flipqc.report import pixels
from bids_flipqc.report.close_ups import CloseUp
from bids_flipqc.report.evidence_map import COLOURS, EvidenceMap
from bids_flipqc.report.lettering import LINE_HEIGHT, mark_sides, write

PANEL, GAP = 208, 8
_WIDTH = 4 * PANEL + 3 * GAP
_CAPTIONS = ("This image", "Reference as stored", "Reference mirrored")
_LEGEND = {
    "original": "Blue squares: {} blocks fit as stored",
    "flipped": "Orange diamonds: {} fit mirrored",
}


def key_picture(
    close_up: CloseUp, locator: Image.Image, evidence: EvidenceMap | None, oriented: bool
) -> str:
    """One close-up, above the whole brain's evidence. The subject's left is on the left."""
    rows = [_close_up_row(close_up, locator, oriented)]
    if evidence:
        rows.append(_evidence_row(evidence, oriented))
    return pixels.data_uri(np.vstack([np.asarray(row) for row in rows]), 72)


def _close_up_row(close_up: CloseUp, locator: Image.Image, oriented: bool) -> Image.Image:
    row, size = Image.new("RGB", (_WIDTH, LINE_HEIGHT + PANEL)), (PANEL, PANEL)
    outline = close_up.outline.convert("RGBA").resize(size, Image.Resampling.BILINEAR)
    # Without a gap that shows, one panel's R would seem to pair with the next one's L.
    row.paste("white", (0, 0, _WIDTH, row.height))
    panels = [locator, *map(Image.fromarray, close_up.panels)]
    for index, caption in enumerate((close_up.cut.plane.capitalize(), *_CAPTIONS)):
        corner = index * (PANEL + GAP), LINE_HEIGHT
        row.paste("black", (corner[0], 0, corner[0] + PANEL, LINE_HEIGHT))
        row.paste(panels[index].resize(size, Image.Resampling.BICUBIC), corner)
        if index:
            row.paste(outline, corner, outline)
        if index > 1 and close_up.inverted:
            caption += ", negative"
        write(row, (corner[0] + PANEL // 2, 0), caption, centred=True)
        mark_sides(row, corner, PANEL, oriented)
    return row


def _evidence_row(evidence: EvidenceMap, oriented: bool) -> Image.Image:
    sheet = evidence.sheet.copy()
    sheet.thumbnail((_WIDTH, PANEL), Image.Resampling.BILINEAR)
    row, corner = Image.new("RGB", (_WIDTH, LINE_HEIGHT + sheet.height)), (0, LINE_HEIGHT)
    row.paste(sheet, ((_WIDTH - sheet.width) // 2, LINE_HEIGHT))
    mark_sides(row, corner, _WIDTH, oriented)
    for quarter, (side, text) in zip((1, 3), _LEGEND.items(), strict=True):
        legend = text.format(evidence.counts[side])
        write(row, (quarter * _WIDTH // 4, 0), legend, COLOURS[side], centred=True)
    return row
