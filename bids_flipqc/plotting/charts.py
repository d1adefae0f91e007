"""The shared Matplotlib style, and helpers for figures, heat maps and colour bars.

Figures use Matplotlib's object API on an Agg canvas. Axes are positioned in pixels, because a
layout engine would draw each figure twice. Importing Matplotlib takes about a third of a second,
so it is imported inside the functions: a command that draws nothing never loads it.
"""

from __future__ import annotations

import logging
import os
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from PIL import Image

from bids_flipqc.arrays import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.colorbar import Colorbar
    from matplotlib.figure import Figure

# From Okabe and Ito's palette, which stays distinguishable under colour blindness.
BLUE, ORANGE, GREEN, RED = "#0072b2", "#e69f00", "#009e73", "#d55e00"
GREY, PALE_GREY, PALE_RED = "#59636e", "#e9edf0", "#f7dfcc"
# Missing values in a heat map. None of the colour maps in use contains this pale blue.
_MISSING_COLOUR = "#b2cde2"

# Applied on top of Matplotlib's defaults, so that a user's matplotlibrc has no effect.
_STYLE = {
    # Matplotlib ships this font, so figures look the same on every machine.
    "font.family": "DejaVu Sans",
    "font.size": 10.5,
    # Text is drawn literally, even where it contains dollar signs.
    "text.parse_math": False,
    # Hinting is slow, and of no use in an image that the page rescales.
    "text.hinting": "no_hinting",
    "axes.edgecolor": GREY,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlelocation": "left",
    "axes.titlesize": "medium",
    "axes.titleweight": "bold",
    "axes.titlepad": 8,
    # A fixed title position saves measuring every tick label.
    "axes.titley": 1.0,
    "legend.frameon": False,
    "legend.borderaxespad": 0,
    "legend.borderpad": 0,
    "legend.labelspacing": 0.3,
    "lines.linewidth": 1.2,
    "lines.markersize": 2.2,
    "xtick.color": GREY,
    "ytick.color": GREY,
}
# Matplotlib's settings are global, so threads take turns to draw.
_STYLE_LOCK = threading.RLock()

_COLOUR_BAR_THICKNESS_PX = 14


@dataclass(frozen=True)
class ColourScale:
    """A Matplotlib colour map from `low` to `high`, labelled with the quantity and its unit."""

    colour_map: str
    low: float
    high: float
    label: str


@contextmanager
def new_figure(width_px: int, height_px: int, dpi: int = 100) -> Iterator[Figure]:
    """Create a figure in the shared style. Draw and `render` it inside the ``with`` block.

    `dpi` scales text and lines. Raise it for an image that the page shows at a reduced size.
    """
    with _STYLE_LOCK:
        load_matplotlib()
        import matplotlib
        from matplotlib.backends.backend_agg import FigureCanvasAgg
        from matplotlib.figure import Figure

        with matplotlib.rc_context(_settings()):
            # The small addition keeps the size from being rounded down by one pixel.
            figure = Figure(figsize=((width_px + 1e-6) / dpi, (height_px + 1e-6) / dpi), dpi=dpi)
            FigureCanvasAgg(figure)
            yield figure


def add_axes(figure: Figure, box_px: tuple[int, int, int, int]) -> Axes:
    """Add axes at (left, top, width, height), in pixels from the image's top left corner."""
    left, top, width, height = box_px
    full_width, full_height = figure.bbox.size
    bottom = full_height - top - height
    fractions = (left / full_width, bottom / full_height, width / full_width, height / full_height)
    axes = figure.add_axes(fractions)
    axes.xaxis.set_major_formatter(format_tick)
    axes.yaxis.set_major_formatter(format_tick)
    return axes


def render(figure: Figure) -> Image.Image:
    """Rasterise a figure to RGB, while the ``with`` block of `new_figure` is still open."""
    canvas: Any = figure.canvas
    canvas.draw()
    return Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")


def format_tick(value: float, _position: float | None = None) -> str:
    """Return a tick label that needs no offset or multiplier beside the axis."""
    if 1000 <= abs(value) < 1e7 and value == round(value):
        return f"{value:,.0f}"
    # Adding zero turns -0.0 into 0.0.
    return f"{value + 0.0:.6g}"


def integer_ticks(count: int) -> list[int]:
    """Choose round tick positions for an axis of indices from 0 to ``count - 1``."""
    load_matplotlib()
    from matplotlib.ticker import MaxNLocator

    locator = MaxNLocator(10, steps=[1, 2, 5, 10], integer=True)
    return [round(tick) for tick in locator.tick_values(0, max(count - 1, 1)) if tick < count]


def draw_heat_map(axes: Axes, values: Array, scale: ColourScale) -> None:
    """Draw a matrix as a heat map, with a colour bar that needs about 100 pixels on its right.

    Element ``[row, column]`` is centred on x = column and y = row, with row 0 at the bottom.
    """
    import matplotlib

    n_rows, n_columns = values.shape
    left, bottom, width, height = (round(each) for each in axes.bbox.bounds)
    axes.imshow(
        _average_down(_average_down(values, 0, height), 1, width),
        cmap=matplotlib.colormaps[scale.colour_map].with_extremes(bad=_MISSING_COLOUR),
        vmin=scale.low,
        vmax=scale.high,
        origin="lower",
        extent=(-0.5, n_columns - 0.5, -0.5, n_rows - 0.5),
        aspect="auto",
        interpolation="nearest",
    )
    figure: Any = axes.figure
    top = round(figure.bbox.height) - bottom - height
    bar_box_px = (left + width + 12, top, _COLOUR_BAR_THICKNESS_PX, height)
    _add_colour_bar(figure, bar_box_px, scale, "vertical")


def _average_down(values: Array, axis: int, n_pixels: int) -> Array:
    """Average neighbouring cells until each has a pixel, so that drawing skips none of them."""
    n_cells = values.shape[axis]
    if n_cells <= n_pixels:
        return values
    edges = np.linspace(0, n_cells, n_pixels + 1).round().astype(int)
    counts = np.expand_dims(np.diff(edges), 1 - axis)
    return np.asarray(np.add.reduceat(values, edges[:-1], axis=axis) / counts)


def draw_colour_bars(scales: Sequence[ColourScale], width_px: int) -> list[Image.Image]:
    """Draw a horizontal colour bar for each of one or more scales, to go under raster images."""
    images = []
    with new_figure(width_px, 64) as figure:
        box_px = (width_px // 10, 6, width_px * 8 // 10, _COLOUR_BAR_THICKNESS_PX)
        # Creating axes and ticks is slow, so one bar is redrawn for each scale.
        bar = _add_colour_bar(figure, box_px, scales[0], "horizontal")
        for scale in scales:
            with bar.mappable.callbacks.blocked():
                bar.mappable.set_cmap(scale.colour_map)
                bar.mappable.set_clim(scale.low, scale.high)
            bar.update_normal(bar.mappable)
            bar.set_label(scale.label)
            images.append(render(figure))
    return images


def _add_colour_bar(
    figure: Figure,
    box_px: tuple[int, int, int, int],
    scale: ColourScale,
    orientation: Literal["horizontal", "vertical"],
) -> Colorbar:
    """Add a labelled colour bar that fills `box_px`."""
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import Normalize
    from matplotlib.ticker import FuncFormatter, MaxNLocator

    bar = figure.colorbar(
        ScalarMappable(Normalize(scale.low, scale.high), scale.colour_map),
        cax=add_axes(figure, box_px),
        orientation=orientation,
        label=scale.label,
        ticks=MaxNLocator(4 if orientation == "vertical" else 6, steps=[1, 2, 5, 10]),
        format=FuncFormatter(format_tick),
    )
    # A hidden axis is not laid out, which saves time.
    unused_axis = bar.ax.xaxis if orientation == "vertical" else bar.ax.yaxis
    unused_axis.set_visible(False)
    return bar


def apply_colour_map(levels: Array, colour_map: str) -> Array:
    """Convert uint8 grey levels (...) to uint8 RGB (..., 3) by a Matplotlib colour map."""
    load_matplotlib()
    import matplotlib

    table = matplotlib.colormaps[colour_map](np.arange(256), bytes=True)[:, :3]
    return np.asarray(table.take(levels, axis=0))


@cache
def _settings() -> Any:
    """Return Matplotlib's default settings with the shared style applied."""
    import matplotlib

    defaults = matplotlib.rcParamsDefault
    return {name: defaults[name] for name in defaults if name != "backend"} | _STYLE


def load_matplotlib(scratch: Path | None = None) -> None:
    """Import Matplotlib silently. The functions here that need it call this first.

    It needs a writable folder for its font cache. If it has none, it is lent one in `scratch` (by
    default the system's temporary folder) for the import. Its own fallback would fail where only
    the output folder is writable, and a forked worker would leave that folder behind.
    """
    with _STYLE_LOCK, ExitStack() as stack:
        if "matplotlib" in sys.modules:
            return
        logger = logging.getLogger("matplotlib")
        stack.callback(logger.setLevel, logger.level)
        logger.setLevel(logging.ERROR)
        if not _has_writable_folder():
            with suppress(OSError):
                folder = stack.enter_context(TemporaryDirectory(prefix=".flipqc-", dir=scratch))
                stack.enter_context(_environment_variable("MPLCONFIGDIR", folder))
        # A notebook passes its backend on to commands. One that is not installed fails the import.
        backend = os.environ.get("MPLBACKEND")
        stack.enter_context(_environment_variable("MPLBACKEND", None))
        import matplotlib.backends.backend_agg
        import matplotlib.figure

        if backend:
            with suppress(ValueError):
                matplotlib.rcParams["backend"] = backend


def _has_writable_folder() -> bool:
    """Return whether Matplotlib can write to ``MPLCONFIGDIR``, or else to the home folder."""
    try:
        folder = Path(os.environ.get("MPLCONFIGDIR") or Path.home())
        folder.mkdir(parents=True, exist_ok=True)
    except (OSError, RuntimeError):  # The second means that the user has no home folder.
        return False
    return os.access(folder, os.W_OK)


@contextmanager
def _environment_variable(name: str, value: str | None) -> Iterator[None]:
    """Set an environment variable, or unset it for None, until the block ends."""
    original = os.environ.pop(name, None)
    if value is not None:
        os.environ[name] = value
    try:
        yield
    finally:
        os.environ.pop(name, None)
        if original is not None:
            os.environ[name] = original
