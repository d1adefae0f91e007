"""Words in a picture's own pixels, for pictures that are shown away from their page."""

from functools import cache

from PIL import Image, ImageDraw, ImageFont

_SIZE = 14
LINE_HEIGHT = 22


@cache
def _font() -> ImageFont.FreeTypeFont | ImageFont.ImageFont:
    return ImageFont.load_default(_SIZE)


def write(
    picture: Image.Image,
    at: tuple[int, int],
    text: str,
    colour: str | tuple[int, int, int] = "white",
    *,
    centred: bool = False,
) -> None:
    """ASCII text on the line whose top is at this point."""
    anchor = "ma" if centred else "la"
    ImageDraw.Draw(picture).text((at[0], at[1] + 3), text, colour, _font(), anchor=anchor)


def mark_sides(picture: Image.Image, corner: tuple[int, int], width: int, oriented: bool) -> None:
    """L and R in the top corners of a panel that has the subject's left on the left."""
    x, y = corner
    for letter, left in zip("LR" if oriented else "??", (x, x + width - _SIZE - 1), strict=True):
        picture.paste("black", (left, y, left + _SIZE + 1, y + _SIZE + 4))
        write(picture, (left + 3, y - 3), letter)
