"""A run's plots. Those over time share one axis, and are cut apart to take their captions."""

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib import style
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from bids_flipqc.arrays import Array
from bids_flipqc.report import pixels
from bids_flipqc.temporal.courses import z_scores
from bids_flipqc.temporal.motion import FD_LIMIT_MM, as_distances
from bids_flipqc.temporal.result import MOTION_COLUMNS, Event, TemporalResult

# Okabe and Ito's colours, which stay apart under colour blindness.
BLUE, ORANGE, GREEN, RED, GREY = "#0072b2", "#e69f00", "#009e73", "#d55e00", "#59636e"
_WIDTH_PX, _PANEL_PX, _DPI = 1400, 170, 125
_LEFT_PX, _RIGHT_PX, _TOP_PX, _BOTTOM_PX = 150, 175, 10, 28
_STYLE: Any = {
    "font.size": 8,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": GREY,
    "lines.linewidth": 1.0,
    "legend.frameon": False,
}

Draw = Callable[[Axes, TemporalResult], None]


def time_plots(result: TemporalResult) -> dict[str, str]:
    """The picture of each plot that the run has the data for, in reading order."""
    have = {*result.series, *result.profiles, *["events"] * bool(result.events)}
    panels = {name: draw for name, (needs, draw) in _PANELS.items() if needs in have}
    if not panels:
        return {}
    height = _PANEL_PX * len(panels)
    with style.context(["default", _STYLE]):
        figure = Figure(figsize=(_WIDTH_PX / _DPI, height / _DPI), dpi=_DPI)
        for place, (name, draw) in enumerate(panels.items()):
            bottom = height - (place + 1) * _PANEL_PX + _BOTTOM_PX
            width, tall = _WIDTH_PX - _LEFT_PX - _RIGHT_PX, _PANEL_PX - _TOP_PX - _BOTTOM_PX
            box = _LEFT_PX / _WIDTH_PX, bottom / height, width / _WIDTH_PX, tall / height
            axes = figure.add_axes(box)
            axes.xaxis.set_major_locator(MaxNLocator(10, integer=True))
            axes.yaxis.set_major_locator(MaxNLocator(4))
            draw(axes, result)
            over_time = not name.startswith("by_slice")
            if over_time:
                _mark(axes, result.events)
                axes.set_xlim(-0.5, result.n_volumes - 0.5)
            label = "volume" if over_time else "slice"
            axes.annotate(label, (1, 0), (22, -14), "axes fraction", "offset points", color=GREY)
            if axes.get_legend_handles_labels()[0]:
                axes.legend(loc="upper left", bbox_to_anchor=(1, 1.08), handlelength=1.5)
        canvas: Any = FigureCanvasAgg(figure)
        canvas.draw()
    strips = np.array_split(np.asarray(canvas.buffer_rgba())[..., :3], len(panels))
    return {name: pixels.data_uri(strip, 82) for name, strip in zip(panels, strips, strict=True)}


def _mark(axes: Axes, events: tuple[Event, ...]) -> None:
    volumes = sorted({v for event in events if event.severity != "info" for v in event.volumes})
    along = axes.get_xaxis_transform()
    axes.plot(
        volumes, np.full(len(volumes), 1.03), "v", c=RED, ms=4, transform=along, clip_on=False
    )
    if not axes.images:
        axes.vlines(volumes, 0, 1, RED, alpha=0.2, linewidth=2, transform=along, zorder=0)


def _cells(axes: Axes, values: Array, **settings: Any) -> None:
    """Sharp cells where each has a pixel; otherwise averaged, so that none is dropped."""
    sharp = values.shape[0] <= axes.bbox.height and values.shape[1] <= axes.bbox.width
    axes.imshow(values, aspect="auto", interpolation="nearest" if sharp else "hanning", **settings)


def _events(axes: Axes, result: TemporalResult) -> None:
    codes = list(dict.fromkeys(event.code for event in result.events))
    for event in result.events:
        row = np.full(len(event.volumes), codes.index(event.code))
        marker, colour = ("|", GREY) if event.severity == "info" else ("s", RED)
        axes.plot(event.volumes, row, marker, color=colour, markersize=5)
    axes.set_yticks(range(len(codes)), codes)
    axes.set_ylim(len(codes) - 0.5, -0.5)


def _displacement(axes: Axes, result: TemporalResult) -> None:
    axes.plot(result.series["framewise_displacement"], color=BLUE, marker=".", markersize=2)
    axes.axhline(FD_LIMIT_MM, color=GREY, linestyle=":", label=f"{FD_LIMIT_MM} mm")
    axes.set(ylabel="FD (mm)", ylim=(0, None))


def _position(axes: Axes, result: TemporalResult) -> None:
    distances = as_distances(
        np.column_stack([result.series[name] for name in MOTION_COLUMNS]), result.head_radius_mm
    )
    for index, name in enumerate(MOTION_COLUMNS):
        dashes = "--" if index > 2 else "-"
        axes.plot(distances[:, index], dashes, color=(BLUE, ORANGE, GREEN)[index % 3], label=name)
    axes.set_ylabel("position (mm)")


def _ssd_mean(axes: Axes, result: TemporalResult) -> None:
    axes.plot(result.series["ssd_mean"], color=BLUE, marker=".", markersize=2)
    axes.set(ylabel="mean SSD", ylim=(0, None))


def _ssd_slices(axes: Axes, result: TemporalResult) -> None:
    values = result.profiles["slice_ssd"]
    extent = 0.5, result.n_volumes - 0.5, -0.5, len(values) - 0.5
    high = max(4.0, float(np.nanquantile(values, 0.99)))
    _cells(axes, values, cmap="magma", origin="lower", extent=extent, vmin=0, vmax=high)
    axes.yaxis.set_major_locator(MaxNLocator(4, integer=True))
    axes.set_ylabel("slice")
    axes.annotate(f"black 0\nwhite {high:.3g}", (1.015, 0.75), xycoords="axes fraction")


def _together(axes: Axes, result: TemporalResult) -> None:
    axes.plot(z_scores(result.series["global_signal"]), color=BLUE, label="mean intensity")
    later = np.arange(1, result.n_volumes)
    axes.plot(
        later, z_scores(result.series["ssd_variance"][1:]), color=ORANGE, label="SSD variance"
    )
    if "framewise_displacement" in result.series:
        moves = z_scores(result.series["framewise_displacement"][1:])
        axes.plot(later, moves, "--", color=GREEN, label="relative motion")
    axes.set_ylabel("z")


def _carpet(name: str, label: str) -> Draw:
    def draw(axes: Axes, result: TemporalResult) -> None:
        _cells(axes, result.profiles[name], cmap="gray", vmin=-2.5, vmax=2.5)
        axes.set(ylabel=label, yticks=[])

    return draw


def _ssd_by_slice(axes: Axes, result: TemporalResult) -> None:
    values: Array = result.profiles["slice_ssd"]
    axes.plot(values.max(axis=1), "--", color=RED, label="maximum")
    axes.plot(values.mean(axis=1), color=BLUE, marker=".", label="mean")
    axes.plot(values.min(axis=1), ":", color=GREEN, label="minimum")
    axes.set(ylabel="SSD", xlim=(-0.5, len(values) - 0.5))


def _snr_by_slice(axes: Axes, result: TemporalResult) -> None:
    values = result.profiles["slice_snr"]
    axes.plot(values, color=BLUE, marker=".")
    axes.set(ylabel="spatial SNR", xlim=(-0.5, len(values) - 0.5), ylim=(0, None))


# Each plot, with the series or profile that it needs.
_PANELS: dict[str, tuple[str, Draw]] = {
    "events": ("events", _events),
    "displacement": ("framewise_displacement", _displacement),
    "position": ("trans_x", _position),
    "ssd_mean": ("ssd_mean", _ssd_mean),
    "ssd_slices": ("slice_ssd", _ssd_slices),
    "together": ("ssd_variance", _together),
    "binned_carpet": ("binned_carpet", _carpet("binned_carpet", "50 bins")),
    "voxel_carpet": ("voxel_carpet", _carpet("voxel_carpet", "voxels")),
    "by_slice_ssd": ("slice_ssd", _ssd_by_slice),
    "by_slice_snr": ("slice_snr", _snr_by_slice),
}
