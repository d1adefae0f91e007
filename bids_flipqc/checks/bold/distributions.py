"""The distribution of each temporal metric over a dataset's runs, as strip plots.

Matplotlib draws each plot. The pixel position of every run is returned with it, so that the group
page can lay tooltips and links over the image.
"""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from bids_flipqc.arrays import OUTLIER_Z, Array, robust_z
from bids_flipqc.checks.bold.figures import METRIC_LABELS
from bids_flipqc.plotting import charts, raster

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# With fewer runs, the median and its absolute deviation are too uncertain to define outliers.
MIN_RUNS_FOR_OUTLIERS = 5
# With more runs, an element for each would slow the page down. Only outliers then get one, and a
# script finds the run that is nearest to the pointer.
MAX_LINKED_POINTS = 300
# These metrics differ by orders of magnitude between protocols.
_LOG_SCALE_METRICS = ("fber", "mean_voxel_snr")

# The page shows a plot at about half this size, which keeps it sharp on dense displays.
_WIDTH_PX, _HEIGHT_PX, _DPI = 1000, 200, 205
_AXES_BOX_PX = (40, 4, 920, 100)
_GOLDEN_RATIO = 0.618034


@dataclass(frozen=True)
class LinkedPoint:
    """The point of one run in a strip plot, in pixels from the top left corner."""

    x: int
    y: int
    image: str
    value: float


@dataclass(frozen=True)
class StripPlot:
    """A drawn strip plot, as a data URI with its size in pixels.

    Beyond `MAX_LINKED_POINTS` runs, only the most extreme outliers are linked, and `point_path` is
    SVG path data with one move to each run's pixel position, in the order of the runs.
    """

    uri: str
    width: int
    height: int
    linked_points: list[LinkedPoint]
    point_path: str


@dataclass(frozen=True)
class Distribution:
    """The distribution of one column of ``group_bold.tsv`` over the runs that have a value.

    `outliers` are the paths of the runs whose robust z-score exceeds `OUTLIER_Z`. If `logarithmic`,
    the axis and that z-score use the logarithm of the values.
    """

    metric: str
    median: float
    outliers: list[str]
    logarithmic: bool
    plot: StripPlot


def metric_distributions(
    summaries: dict[str, dict[str, float | None]], scratch: Path | None = None
) -> list[Distribution]:
    """Find the outliers of each metric that has at least two values, and draw its distribution.

    `summaries` holds each run's metrics, by its path relative to the dataset.
    """
    distributions = []
    for metric in METRIC_LABELS:
        images = [image for image, summary in summaries.items() if summary.get(metric) is not None]
        if len(images) > 1:
            charts.load_matplotlib(scratch)
            values = np.array([summaries[image][metric] for image in images], dtype=float)
            distributions.append(_distribution(metric, images, values))
    return distributions


def _distribution(metric: str, images: list[str], values: Array) -> Distribution:
    """Describe and draw one metric, given one value for each image."""
    logarithmic = metric in _LOG_SCALE_METRICS and bool((values > 0).all())
    if len(values) >= MIN_RUNS_FOR_OUTLIERS:
        z_scores = robust_z(np.log(values) if logarithmic else values)
    else:
        z_scores = np.zeros(len(values))
    is_outlier = z_scores > OUTLIER_Z
    uri, positions_px = _draw_strip_plot(METRIC_LABELS[metric], values, is_outlier, logarithmic)

    # Later elements lie on top in the page, so the most extreme runs come last.
    linked = np.argsort(z_scores)
    point_path = ""
    if len(values) > MAX_LINKED_POINTS:
        linked = linked[is_outlier[linked]][-MAX_LINKED_POINTS:]
        point_path = "".join(f"M{x} {y}h0" for x, y in positions_px)
    points = []
    for run in linked.tolist():
        x, y = positions_px[run]
        points.append(LinkedPoint(x, y, images[run], float(values[run])))
    return Distribution(
        metric=metric,
        median=float(np.median(values)),
        outliers=[images[run] for run in np.flatnonzero(is_outlier)],
        logarithmic=logarithmic,
        plot=StripPlot(uri, _WIDTH_PX, _HEIGHT_PX, points, point_path),
    )


def _draw_strip_plot(
    label: str, values: Array, is_outlier: Array, logarithmic: bool
) -> tuple[str, list[list[int]]]:
    """Return the plot as a data URI, and each value's (x, y) in pixels from the top left."""
    # Steps of the golden ratio spread the points evenly, and give the same jitter every time.
    jitter = (np.arange(len(values)) * _GOLDEN_RATIO + 0.5) % 1
    size_pt, opacity = (2.2, 0.45) if len(values) > MAX_LINKED_POINTS else (6.5, 0.7)
    lower_quartile, median, upper_quartile = np.quantile(values, [0.25, 0.5, 0.75])

    with charts.new_figure(_WIDTH_PX, _HEIGHT_PX, _DPI) as figure:
        axes = charts.add_axes(figure, _AXES_BOX_PX)
        axes.set_xlabel(label, fontweight="bold")
        axes.set_ylim(-0.18, 1.18)
        axes.yaxis.set_visible(False)
        axes.spines["left"].set_visible(False)
        if logarithmic:
            _use_log_axis(axes, decades=float(np.ptp(np.log10(values))))
        else:
            axes.locator_params("x", nbins=6, steps=[1, 2, 5, 10])
        axes.axvspan(lower_quartile, upper_quartile, color=charts.PALE_GREY)
        axes.axvline(median, color=charts.GREY)
        typical = ~is_outlier
        axes.plot(
            values[typical],
            jitter[typical],
            "o",
            color=charts.BLUE,
            alpha=opacity,
            markersize=size_pt,
            markeredgewidth=0,
        )
        axes.plot(values[is_outlier], jitter[is_outlier], "D", color=charts.RED, markersize=6)
        uri = raster.data_uri(charts.render(figure), 80)
        # Matplotlib counts pixels from the bottom.
        x, y = axes.transData.transform(np.column_stack([values, jitter])).T
    return uri, np.rint([x, _HEIGHT_PX - y]).astype(int).T.tolist()


def _use_log_axis(axes: Axes, decades: float) -> None:
    """Make the x axis logarithmic, with plain numbers at ticks that suit the range of the data."""
    from matplotlib.ticker import LogLocator, MaxNLocator

    axes.set_xscale("log")
    axes.minorticks_off()
    axes.xaxis.set_major_formatter(charts.format_tick)
    if decades < 1:
        axes.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    elif decades < 2.5:
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    else:
        axes.xaxis.set_major_locator(LogLocator(numticks=7))
