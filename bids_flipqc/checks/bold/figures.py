"""The figures of a BOLD run: time series, slice profiles, and the key figures of its flags.

The dictionaries returned here are stored in the run's ``*_figures.json``, and `section.html`
shows them. SSD is the scaled squared difference of successive volumes (Williams and Lindner,
2020), whose mean over the mask and the run is 1.
"""

from __future__ import annotations

import textwrap
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NotRequired, TypedDict

import numpy as np
from PIL import Image

from bids_flipqc.arrays import Array
from bids_flipqc.catalogue import Code
from bids_flipqc.checks.bold.mosaics import (
    MOSAIC_CAPTIONS,
    Mosaic,
    draw_map_mosaics,
    numbered_slices,
)
from bids_flipqc.checks.bold.motion import FD_LIMIT_MM, LARGE_MOVE_MM, to_displacements_mm
from bids_flipqc.checks.bold.result import MOTION_COLUMNS, TemporalResult
from bids_flipqc.checks.bold.time_series import z_scores
from bids_flipqc.plotting import charts, raster
from bids_flipqc.plotting.charts import BLUE, GREEN, GREY, ORANGE, PALE_RED, RED, ColourScale

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The metrics that the pages show, by their column in group_bold.tsv.
METRIC_LABELS = {
    "tsnr": "Temporal SNR",
    "snr": "SNR within the brain",
    "mean_voxel_snr": "Spatial SNR",
    "fd_mean": "Mean framewise displacement (mm)",
    "fd_perc": f"Volumes with FD over {FD_LIMIT_MM} mm (%)",
    "dvars_std": "Standardised DVARS",
    "aor": "Outlier fraction",
    "gcor": "Global correlation",
    "gsr_x": "Ghost-to-signal ratio, x",
    "gsr_y": "Ghost-to-signal ratio, y",
    "efc": "Entropy focus criterion",
    "fber": "Foreground-background energy ratio",
}

# The title of each plot, and how to read it. Releases 0.1.0 and 0.2.0 stored one image for each
# of these names.
PLOT_CAPTIONS = {
    "events": (
        "Events",
        "The volumes affected by each event. Triangles mark warnings and errors on every plot.",
    ),
    "contrast": (
        "Spatial standard deviation",
        "The SD over the voxels of each volume. It is near zero in a volume without RF excitation.",
    ),
    "displacement": (
        "Framewise displacement",
        "Head motion since the previous volume. FD adds up the six axes, and a flag's limit is for "
        "any one of them.",
    ),
    "position": (
        "Motion parameters",
        "Relative to the first volume, with rotations as arc lengths on the head's surface. "
        "They should stay under 2 mm.",
    ),
    "ssd_mean": (
        "Mean scaled squared difference (SSD)",
        "The change from the previous volume, where 1 is the run's average. "
        "A spike is a sudden change.",
    ),
    "ssd_slices": (
        "SSD by slice",
        "A bright column is a change in the whole volume, and a bright dot is a change in one "
        "slice. Pale blue means no value.",
    ),
    "together": (
        "Global signal, SSD variance and motion",
        "Spikes that coincide with motion come from the head. Others may come from the scanner.",
    ),
    "binned_carpet": (
        "Binned carpet plot",
        "All voxels in 50 bins by mean intensity, darkest on top. "
        "A stripe in the top rows is a change in the background.",
    ),
    "voxel_carpet": (
        "Voxel carpet plot",
        "A sample of the voxels in the mask, first slice on top. "
        "It should look like uniform noise.",
    ),
    "by_slice_ssd": (
        "SSD range of each slice",
        "A maximum far above those of the neighbouring slices indicates a slice artifact.",
    ),
    "by_slice_snr": ("Spatial SNR of each slice", "It should vary smoothly from slice to slice."),
}


# Time series and slice profiles.


class PlotFigure(TypedDict):
    """A stored figure of plots that are stacked on one x axis, as a data URI.

    `panels` gives each plot's first pixel row and the row after its last, including its title but
    not its x axis, from the top and by its name in `PLOT_CAPTIONS`. `narrow` has the plots that
    show a warning or an error, each drawn alone to be legible on a phone.
    """

    uri: str
    width: int
    height: int
    panels: dict[str, list[int]]
    narrow: NotRequired[dict[str, str]]


@dataclass(frozen=True)
class _Panel:
    """One plot of a figure: its name in `PLOT_CAPTIONS`, and the function that draws it."""

    name: str
    draw: Callable[[Axes, TemporalResult], None]
    height_px: int = 110


# The left margin fits the longest event code, and the right one a legend or a colour bar.
_FIGURE_WIDTH_PX, _AXES_LEFT_PX, _AXES_WIDTH_PX = 1400, 150, 1075
_TITLE_PX, _BOTTOM_MARGIN_PX, _X_AXIS_PX = 32, 8, 42
_PANELS_PER_X_AXIS = 4
# A phone shows this width at about two thirds. The margins fit a y label and a colour bar.
_NARROW_SIZE_PX, _NARROW_AXES_PX, _COLOUR_BAR_PX = (540, 310), (66, 58, 462, 160), 76
_NARROW_CAPTION_CHARACTERS = 70
# Text and thin lines blur at a lower WebP quality.
_CHART_QUALITY = 82
_CARPET_LIMIT_Z = 2.5
# In a clean run the colour scale still reaches this SSD, so that mere noise stays dark.
_MIN_SSD_LIMIT = 4.0


def draw_run_plots(result: TemporalResult) -> dict[str, PlotFigure]:
    """Draw a run's "time_series" and "slice_profiles", without the plots that have no data."""
    available = result.series | result.profiles
    over_time = [panel for needs, panel in _TIME_PANELS if needs in available]
    if result.events:
        over_time.insert(0, _Panel("events", _plot_events, 20 + 20 * len(result.events)))
    over_slices = [panel for needs, panel in _SLICE_PANELS if needs in available]

    figures = {}
    if over_time:
        figures["time_series"] = _draw_panels(
            result, over_time, "Volume (from 0)", result.n_volumes, _volumes_to_mark(result)
        )
        keys = {KEY_PLOTS.get(event.code) for event in result.events if event.severity != "info"}
        figures["time_series"]["narrow"] = {
            panel.name: _draw_narrow(result, panel) for panel in over_time if panel.name in keys
        }
    if over_slices:
        n_slices = result.maps["mean"].shape[2]
        figures["slice_profiles"] = _draw_panels(
            result, over_slices, "Slice (third voxel axis, from 0)", n_slices, []
        )
    return figures


def _volumes_to_mark(result: TemporalResult) -> list[int]:
    """Return the volumes of warnings and errors, except of events that affect every volume."""
    n_measured = np.isfinite(result.series.get("global_signal", 0)).sum()
    marked: set[int] = set()
    for event in result.events:
        if event.severity != "info" and len(event.volumes) != n_measured:
            marked.update(event.volumes)
    return sorted(marked)


def _draw_panels(
    result: TemporalResult, panels: list[_Panel], x_label: str, x_count: int, marked: list[int]
) -> PlotFigure:
    """Stack plots on one x axis that runs from 0 to ``x_count - 1``, and mark some x values."""
    # Ticks take most of the drawing time. So only some plots have them, including the last one,
    # and grid lines carry them through the others.
    with_ticks = panels[::-1][::_PANELS_PER_X_AXIS]
    rows_px, top_px = {}, 0
    for panel in panels:
        bottom_px = top_px + _TITLE_PX + panel.height_px + _BOTTOM_MARGIN_PX
        rows_px[panel.name] = [top_px, bottom_px]
        top_px = bottom_px + (_X_AXIS_PX if panel in with_ticks else 0)
    height_px = top_px
    x_ticks = charts.integer_ticks(x_count)

    with charts.new_figure(_FIGURE_WIDTH_PX, height_px) as figure:
        for panel in panels:
            top_px = rows_px[panel.name][0] + _TITLE_PX
            axes = charts.add_axes(figure, (_AXES_LEFT_PX, top_px, _AXES_WIDTH_PX, panel.height_px))
            axes.set_title(PLOT_CAPTIONS[panel.name][0])
            axes.set_xlim(-0.5, x_count - 0.5)
            if panel in with_ticks:
                axes.set_xticks(x_ticks)
                axes.set_xlabel(x_label)
            else:
                axes.xaxis.set_visible(False)
            axes.locator_params("y", nbins=4, steps=[1, 2, 5, 10])
            axes.yaxis.set_label_coords(-0.075, 0.5)
            panel.draw(axes, result)
            _draw_vertical_lines(axes, x_ticks, charts.PALE_GREY, width_pt=0.8)
            if marked:
                _mark_volumes(axes, marked)
        uri = raster.data_uri(charts.render(figure), _CHART_QUALITY)
    return PlotFigure(uri=uri, width=_FIGURE_WIDTH_PX, height=height_px, panels=rows_px)


def _draw_narrow(result: TemporalResult, panel: _Panel) -> str:
    """Draw one time series with its title and caption, as a data URI."""
    title, caption = PLOT_CAPTIONS[panel.name]
    left, top, width, height = _NARROW_AXES_PX
    is_heat_map = panel.name in ("ssd_slices", "binned_carpet")
    with charts.new_figure(*_NARROW_SIZE_PX) as figure:
        axes = charts.add_axes(figure, (left, top, width - _COLOUR_BAR_PX * is_heat_map, height))
        axes.set_xlim(-0.5, result.n_volumes - 0.5)
        axes.set_xlabel("Volume (from 0)")
        axes.locator_params("x", nbins=6, steps=[1, 2, 5, 10], integer=True)
        axes.locator_params("y", nbins=4, steps=[1, 2, 5, 10])
        panel.draw(axes, result)
        if axes.get_legend():
            axes.legend(loc="lower left", bbox_to_anchor=(0, 1.09), ncols=3)
        if marked := _volumes_to_mark(result):
            _mark_volumes(axes, marked)
        figure.text(0.01, 0.98, title, va="top", weight="bold")
        figure.text(0.01, 0.01, textwrap.fill(caption, _NARROW_CAPTION_CHARACTERS), va="bottom")
        return raster.data_uri(charts.render(figure), _CHART_QUALITY)


def _draw_vertical_lines(axes: Axes, x_values: list[int], colour: str, width_pt: float) -> None:
    """Draw lines over the full height of the axes, behind the data and without rescaling them."""
    from matplotlib.collections import LineCollection

    # In this transform x is in data units, and y runs from 0 to 1 over the axes.
    lines = LineCollection(
        [[(x, 0), (x, 1)] for x in x_values],
        transform=axes.get_xaxis_transform(),
        colors=colour,
        linewidths=width_pt,
        zorder=-1,
    )
    axes.add_collection(lines, autolim=False)


def _mark_volumes(axes: Axes, volumes: list[int]) -> None:
    """Draw a triangle above each volume, and a pale line behind the data."""
    above = np.full(len(volumes), 1 + 5 / axes.bbox.height)
    transform = axes.get_xaxis_transform()
    axes.plot(volumes, above, "v", color=RED, markersize=5, transform=transform, clip_on=False)
    _draw_vertical_lines(axes, volumes, PALE_RED, width_pt=2)


def _add_legend(axes: Axes) -> None:
    axes.legend(loc="upper left", bbox_to_anchor=(1.01, 1))


def _plot_from_zero(axes: Axes, values: Array, y_label: str, label: str | None = None) -> None:
    """Plot one series on a y axis that includes 0. The dots show values between gaps."""
    axes.plot(values, "o-", color=BLUE, label=label)
    axes.set_ylabel(y_label)
    lowest = float(np.nanmin(values, initial=0))
    highest = max(axes.dataLim.ymax, 0)
    if highest > lowest:
        axes.set_ylim(1.05 * lowest, 1.05 * highest)


def _plot_events(axes: Axes, result: TemporalResult) -> None:
    for row, event in enumerate(result.events):
        colour, width_pt = (GREY, 1.5) if event.severity == "info" else (RED, 5)
        rows = np.full(len(event.volumes), row)
        axes.plot(event.volumes, rows, "|", color=colour, markersize=8, markeredgewidth=width_pt)
    axes.set_yticks(range(len(result.events)), [event.code for event in result.events])
    axes.set_ylim(len(result.events) - 0.5, -0.5)


def _plot_spatial_sd(axes: Axes, result: TemporalResult) -> None:
    _plot_from_zero(axes, result.profiles["contrast"], "SD (a.u.)")


def _plot_framewise_displacement(axes: Axes, result: TemporalResult) -> None:
    """Plot FD, and the measure that raises a flag with its limit."""
    moves_mm = np.abs(np.diff(_displacements_mm(result), axis=0, prepend=np.nan)).max(axis=1)
    axes.plot(moves_mm, color=ORANGE, label="Largest axis")
    ends, limit_mm = (-0.5, result.n_volumes - 0.5), LARGE_MOVE_MM
    axes.plot(ends, (limit_mm, limit_mm), ":", color=RED, label=f"Its limit, {limit_mm} mm")
    _plot_from_zero(axes, result.series["framewise_displacement"], "Movement (mm)", "FD")
    _add_legend(axes)


def _displacements_mm(result: TemporalResult) -> Array:
    parameters = np.column_stack([result.series[name] for name in MOTION_COLUMNS])
    return to_displacements_mm(parameters, result.head_radius_mm)


def _plot_motion_parameters(axes: Axes, result: TemporalResult) -> None:
    displacements_mm = _displacements_mm(result)
    for column, name in enumerate(MOTION_COLUMNS):
        colour = (BLUE, ORANGE, GREEN)[column % 3]
        line_style = "--" if name.startswith("rot") else "-"
        axes.plot(displacements_mm[:, column], line_style, color=colour, label=name)
    axes.set_ylabel("Position (mm)")
    _add_legend(axes)


def _plot_mean_ssd(axes: Axes, result: TemporalResult) -> None:
    _plot_from_zero(axes, result.series["ssd_mean"], "SSD (ratio)")


def _plot_ssd_heat_map(axes: Axes, result: TemporalResult) -> None:
    # The first volume has no predecessor, and so no SSD.
    ssd = np.pad(result.profiles["slice_ssd"], ((0, 0), (1, 0)), constant_values=np.nan)
    limit = max(_MIN_SSD_LIMIT, float(np.nanquantile(ssd, 0.99)))
    charts.draw_heat_map(axes, ssd, ColourScale("magma", 0, limit, "SSD (ratio)"))
    axes.locator_params("y", integer=True, min_n_ticks=1)
    axes.set_ylabel("Slice")


def _plot_z_scored_series(axes: Axes, result: TemporalResult) -> None:
    for name, label, colour, line_style in (
        ("global_signal", "Global signal", BLUE, "-"),
        ("ssd_variance", "SSD variance", ORANGE, "-"),
        ("framewise_displacement", "FD", GREEN, "--"),
    ):
        if name not in result.series:
            continue
        values = result.series[name].copy()
        measured = np.isfinite(values)
        if measured.any():
            values[measured] = z_scores(values[measured])
        axes.plot(values, line_style, color=colour, label=label)
    axes.set_ylabel("z-score")
    _add_legend(axes)


def _plot_carpet(axes: Axes, carpet: Array, y_label: str) -> None:
    """Plot z-scored time series of shape (n_rows, n_volumes), with the first row on top."""
    scale = ColourScale("gray", -_CARPET_LIMIT_Z, _CARPET_LIMIT_Z, "z-score")
    charts.draw_heat_map(axes, carpet, scale)
    axes.invert_yaxis()
    axes.locator_params("y", integer=True, min_n_ticks=1)
    axes.set_ylabel(y_label)


def _plot_binned_carpet(axes: Axes, result: TemporalResult) -> None:
    _plot_carpet(axes, result.profiles["binned_carpet"], "Intensity bin")


def _plot_voxel_carpet(axes: Axes, result: TemporalResult) -> None:
    _plot_carpet(axes, result.profiles["voxel_carpet"], "Sampled voxel")


def _plot_slice_ssd_range(axes: Axes, result: TemporalResult) -> None:
    ssd = result.profiles["slice_ssd"]
    ssd = ssd[:, np.isfinite(ssd).any(axis=0)]
    axes.plot(ssd.max(axis=1), "--", color=RED, label="Maximum")
    axes.plot(ssd.mean(axis=1), "o-", color=BLUE, label="Mean")
    axes.plot(ssd.min(axis=1), ":", color=GREEN, label="Minimum")
    axes.set_ylabel("SSD (ratio)")
    _add_legend(axes)


def _plot_slice_snr(axes: Axes, result: TemporalResult) -> None:
    _plot_from_zero(axes, result.profiles["slice_snr"], "SNR")


# The plots from top to bottom, each with the series or profile that it needs.
_TIME_PANELS = (
    ("contrast", _Panel("contrast", _plot_spatial_sd)),
    ("framewise_displacement", _Panel("displacement", _plot_framewise_displacement)),
    ("trans_x", _Panel("position", _plot_motion_parameters, 120)),
    ("ssd_mean", _Panel("ssd_mean", _plot_mean_ssd)),
    ("slice_ssd", _Panel("ssd_slices", _plot_ssd_heat_map, 130)),
    ("ssd_variance", _Panel("together", _plot_z_scored_series)),
    ("binned_carpet", _Panel("binned_carpet", _plot_binned_carpet)),
    ("voxel_carpet", _Panel("voxel_carpet", _plot_voxel_carpet, 130)),
)
_SLICE_PANELS = (
    ("slice_ssd", _Panel("by_slice_ssd", _plot_slice_ssd_range)),
    ("slice_snr", _Panel("by_slice_snr", _plot_slice_snr)),
)


# Key figures, which the group page shows beside a flag.


# The plot or the mosaic that shows each event best.
KEY_PLOTS: dict[str, str] = {
    Code.MOTION: "displacement",
    Code.INTENSITY_DROP: "together",
    Code.INTENSITY_RISE: "together",
    Code.SLICE_ARTIFACT: "ssd_slices",
    Code.NOISE_BURST: "binned_carpet",
    Code.NOISE_VOLUMES: "contrast",
    Code.REPEATED_VOLUME: "ssd_mean",
}
_KEY_MOSAICS: dict[str, str] = {
    Code.LOCAL_DROPOUT: "variance",
    Code.BLANK_SLICE: "mean",
    Code.SATURATION: "mean",
    Code.WRAPPED_VALUES: "mean",
}


def bold_key_figures(
    codes: Iterable[str], figures: Mapping[str, Any], *, oriented: bool
) -> dict[str, str]:
    """Make a captioned figure, as a data URI, for each event code that one of `figures` shows.

    `figures` may hold "plots" from `draw_run_plots`, and "mosaics" from `draw_map_mosaics`.
    `oriented` says whether the header defines left and right.
    """
    time_series = figures.get("plots", {}).get("time_series")
    mosaics = figures.get("mosaics", {})
    key_figures = {}
    for code in codes:
        if time_series and (narrow := time_series.get("narrow", {}).get(KEY_PLOTS.get(code))):
            key_figures[code] = narrow
            continue
        if time_series and KEY_PLOTS.get(code) in time_series["panels"]:
            image = _key_plot(time_series, KEY_PLOTS[code])
        elif _KEY_MOSAICS.get(code) in mosaics:
            image = _key_mosaic(mosaics[_KEY_MOSAICS[code]], _KEY_MOSAICS[code], oriented)
        else:
            continue
        key_figures[code] = raster.data_uri(image, _CHART_QUALITY)
    return key_figures


def notebook_figures(result: TemporalResult) -> dict[str, str]:
    """Draw a run's time series and its map of tSNR, as data URIs by caption."""
    figures = {}
    if time_series := draw_run_plots(result).get("time_series"):
        figures["Time series"] = time_series["uri"]
    if "tsnr" in result.maps and (mosaics := draw_map_mosaics(result.maps, result.affine)):
        image = _key_mosaic(mosaics["tsnr"], "tsnr", result.oriented)
        figures["Temporal SNR"] = raster.data_uri(image, _CHART_QUALITY)
    return figures


def _key_plot(figure: PlotFigure, name: str) -> Image.Image:
    """Crop one plot from a figure, and put the shared x axis and the caption under it."""
    whole = raster.open_data_uri(figure["uri"])
    top, bottom = figure["panels"][name]
    plot = whole.crop((0, top, whole.width, bottom))
    x_axis = whole.crop((0, whole.height - _X_AXIS_PX, whole.width, whole.height))
    caption = Image.new("RGB", (whole.width, raster.LINE_HEIGHT_PX), "white")
    raster.draw_text(caption, (_AXES_LEFT_PX, 0), PLOT_CAPTIONS[name][1], "black")
    return _stack_vertically(plot, x_axis, caption)


def _key_mosaic(mosaic: Mosaic, name: str, oriented: bool) -> Image.Image:
    """Stack a mosaic's caption, its numbered slices with side labels, and its colour bar."""
    slices = numbered_slices(mosaic)
    raster.draw_side_labels(slices, (0, 0), slices.width, oriented)
    caption = Image.new("RGB", (slices.width, raster.LINE_HEIGHT_PX))
    title, hint = MOSAIC_CAPTIONS[name]
    text = f"{title}, by slice along {mosaic['axis']}. {hint}"
    raster.draw_text(caption, (slices.width // 2, 0), text, centred=True)
    colour_bar = raster.open_data_uri(mosaic["colour_bar"])
    return _stack_vertically(caption, slices, colour_bar)


def _stack_vertically(*images: Image.Image) -> Image.Image:
    """Join RGB images of equal width from top to bottom."""
    return Image.fromarray(np.vstack([np.asarray(image) for image in images]))
