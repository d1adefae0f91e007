"""One close-up with all its labels in the pixels, to be shown away from the participant's page."""

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from bids_flipqc.report import pixels
from bids_flipqc.report.close_ups import CloseUp

PANEL, GAP, CAPTION = 176, 4, 22
_CAPTIONS = ("This image", "Reference as stored", "Reference mirrored")


def key_picture(close_up: CloseUp, place: str, oriented: bool) -> str:
    """The subject's left is on the left. `place` says in words where the close-up lies."""
    picture = Image.new("RGB", (3 * PANEL + 2 * GAP, PANEL + 2 * CAPTION))
    draw, font = ImageDraw.Draw(picture), ImageFont.load_default(14)
    outline = close_up.outline.convert("RGBA").resize((PANEL, PANEL), Image.Resampling.BILINEAR)
    left, right = "LR" if oriented else "??"
    for index, (caption, panel) in enumerate(zip(_CAPTIONS, close_up.panels, strict=True)):
        x = index * (PANEL + GAP)
        picture.paste(
            Image.fromarray(pixels.enlarged(np.asarray(panel), (PANEL, PANEL))), (x, CAPTION)
        )
        picture.paste(outline, (x, CAPTION), outline)
        draw.text((x + PANEL // 2, 3), caption, "white", font, anchor="ma")
        for letter, corner in ((left, x), (right, x + PANEL - 15)):
            draw.rectangle((corner, CAPTION, corner + 14, CAPTION + 17), "black")
            draw.text((corner + 3, CAPTION), letter, "white", font)
    note = f"{place}. Lines are the image's." + " Reference as a negative." * close_up.inverted
    draw.text((3, CAPTION + PANEL + 3), note, "silver", font)
    return pixels.data_uri(picture, 72)
