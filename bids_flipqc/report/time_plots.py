"""A run's plots."""

from collections.abc import Callable

import numpy as np

from bids_flipqc.arrays import Array
from bids_flipqc.report import pixels
from bids_flipqc.report.chart import BLUE, GREEN, GREY, ORANGE, RED, Cells, Chart, Line, draw_chart
from bids_flipqc.report.strokes import DASHED, DOTTED
from bids_flipqc.temporal.courses import z_scores
from bids_flipqc.temporal.motion import FD_LIMIT_MM, as_distances
from bids_flipqc.temporal.result import MOTION_COLUMNS, TemporalResult

_SMALL_DOT, _DOT = (3.0, 3.0), (7.0, 7.0)


def time_plots(result: TemporalResult) -> dict[str, str]:
    """The picture of each plot that the run has the data for, in reading order."""
    have = {*result.series, *result.profiles, *["events"] * bool(result.events)}
    # A fault of every volume that was measured points to none.
    measured = np.isfinite(result.series.get("global_signal", 0)).sum()
    grave = [e for e in result.events if e.severity != "info" and len(e.volumes) != measured]
    marked = np.array([volume for event in grave for volume in event.volumes])
    charts = {name: make(result) for name, (needs, make) in _CHARTS.items() if needs in have}
    return {
        name: pixels.data_uri(
            draw_chart(each, marked if each.x_label == "volume" else marked[:0]), 82
        )
        for name, each in charts.items()
    }


def _events(result: TemporalResult) -> Chart:
    lines, events = [], result.events[::-1]
    for row, event in enumerate(events):
        heights = np.full(result.n_volumes, np.nan)
        heights[list(event.volumes)] = row
        colour, size = (GREY, (2, 10)) if event.severity == "info" else (RED, (9, 10))
        lines.append(Line(heights, colour, dot_px=size, joined=False))
    return Chart(lines=tuple(lines), rows=tuple(event.code for event in events))


def _contrast(result: TemporalResult) -> Chart:
    line = Line(result.profiles["contrast"], dot_px=_SMALL_DOT)
    return Chart(y_label="SD in space", lines=(line,), from_zero=True)


def _displacement(result: TemporalResult) -> Chart:
    limit = Line(np.full(result.n_volumes, FD_LIMIT_MM), GREY, f"{FD_LIMIT_MM} mm", DOTTED)
    moves = Line(result.series["framewise_displacement"], dot_px=_SMALL_DOT)
    return Chart(y_label="FD (mm)", lines=(limit, moves), from_zero=True)


def _position(result: TemporalResult) -> Chart:
    parameters = np.column_stack([result.series[name] for name in MOTION_COLUMNS])
    distances = as_distances(parameters, result.head_radius_mm)
    lines = (
        Line(distances[:, n], (BLUE, ORANGE, GREEN)[n % 3], name, DASHED if n > 2 else None)
        for n, name in enumerate(MOTION_COLUMNS)
    )
    return Chart(y_label="position (mm)", lines=tuple(lines))


def _ssd_mean(result: TemporalResult) -> Chart:
    line = Line(result.series["ssd_mean"], dot_px=_SMALL_DOT)
    return Chart(y_label="mean SSD", lines=(line,), from_zero=True)


def _ssd_slices(result: TemporalResult) -> Chart:
    values = np.pad(result.profiles["slice_ssd"], ((0, 0), (1, 0)), constant_values=np.nan)
    high = max(4.0, float(np.nanquantile(values, 0.99)))
    remarks = "black 0", f"white {high:.3g}", "pale blue: no value"
    return Chart(y_label="slice", cells=Cells(values, "magma", 0, high), remarks=remarks)


def _together(result: TemporalResult) -> Chart:
    kinds = (
        ("global_signal", BLUE, "mean intensity", None),
        ("ssd_variance", ORANGE, "SSD variance", None),
        ("framewise_displacement", GREEN, "relative motion", DASHED),
    )
    lines = (
        Line(_standardised(result.series[key]), colour, name, dashes)
        for key, colour, name, dashes in kinds
        if key in result.series
    )
    return Chart(y_label="z", lines=tuple(lines))


def _standardised(values: Array) -> Array:
    scores, known = values.copy(), np.isfinite(values)
    if known.any():
        scores[known] = z_scores(values[known])
    return scores


def _carpet(name: str, label: str) -> Callable[[TemporalResult], Chart]:
    return lambda result: Chart(
        y_label=label, cells=Cells(result.profiles[name][::-1], "gray", -2.5, 2.5), rows=()
    )


def _ssd_by_slice(result: TemporalResult) -> Chart:
    values = result.profiles["slice_ssd"]
    values = values[:, np.isfinite(values).any(axis=0)]
    lines = (
        Line(values.max(axis=1), RED, "maximum", DASHED),
        Line(values.mean(axis=1), BLUE, "mean", dot_px=_DOT),
        Line(values.min(axis=1), GREEN, "minimum", DOTTED),
    )
    return Chart(y_label="SSD", x_label="slice", lines=lines)


def _snr_by_slice(result: TemporalResult) -> Chart:
    line = Line(result.profiles["slice_snr"], dot_px=_DOT)
    return Chart(y_label="spatial SNR", x_label="slice", lines=(line,), from_zero=True)


# Each plot, with the series or profile that it needs.
_CHARTS: dict[str, tuple[str, Callable[[TemporalResult], Chart]]] = {
    "events": ("events", _events),
    "contrast": ("contrast", _contrast),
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
