"""The time series, mosaics, key figures and group distributions of BOLD runs."""

import numpy as np
import pytest

from bids_flipqc import temporal_metrics
from bids_flipqc.checks.bold.distributions import MAX_LINKED_POINTS, metric_distributions
from bids_flipqc.checks.bold.figures import bold_key_figures, draw_run_plots
from bids_flipqc.checks.bold.mosaics import draw_map_mosaics
from bids_flipqc.checks.bold.result import Event, TemporalResult
from bids_flipqc.plotting import raster
from bids_flipqc.testing.demo import nifti
from tests.helpers import bold, epi, non_empty, stored_as, voxels

AXES_LEFT_PX, AXES_WIDTH_PX, TITLE_PX = 150, 1075, 32


def pixels_of(uri):
    return np.asarray(raster.open_data_uri(uri), dtype=int)


def panel_pixels(figure, name):
    """Return the red, green and blue channels of one plot, from the top of its title."""
    top, bottom = figure["panels"][name]
    panel = pixels_of(figure["uri"])[top:bottom, AXES_LEFT_PX : AXES_LEFT_PX + AXES_WIDTH_PX]
    return np.moveaxis(panel, -1, 0)


@pytest.mark.parametrize("n_volumes", [7, 5000])
def test_a_spike_its_carpet_column_and_its_marker_line_up(n_volumes):
    spike = n_volumes * 2 // 3
    values = np.zeros(n_volumes)
    values[spike] = 1
    result = TemporalResult(
        n_volumes=n_volumes,
        mask_voxels=1,
        series={"ssd_mean": values, "global_signal": values},
        profiles={"voxel_carpet": 100 * values[None] - 3},
        events=(Event("motion", "warning", (spike,), "Moved."),),
    )
    figure = draw_run_plots(result)["time_series"]
    red, _, blue = panel_pixels(figure, "ssd_mean")
    line = (blue - red > 40)[TITLE_PX : TITLE_PX + 20]
    marker = (red - blue > 80)[:TITLE_PX]
    carpet = panel_pixels(figure, "voxel_carpet")[0][TITLE_PX + 20 : TITLE_PX + 60] > 128
    expected_px = (spike + 0.5) / n_volumes * AXES_WIDTH_PX
    for found in (line, marker, carpet):
        assert np.nonzero(found)[1].mean() == pytest.approx(expected_px, abs=1.5)


def test_a_line_is_broken_where_a_value_is_missing():
    series = {"ssd_mean": np.array([1, 2, np.nan, 2, 1])}
    figure = draw_run_plots(TemporalResult(n_volumes=5, mask_voxels=1, series=series))[
        "time_series"
    ]
    red, _, blue = panel_pixels(figure, "ssd_mean")
    assert (blue - red > 40).any(axis=0)[[200, 537, 850]].tolist() == [True, False, True]


@pytest.mark.parametrize(("n_volumes", "scale"), [(1, 1), (2, 1e-30), (6, 1e30), (6, 0)])
def test_short_and_extreme_runs_are_drawn(n_volumes, scale):
    data = np.random.default_rng(0).uniform(1, 2, (9, 9, 9, n_volumes)) * scale
    if scale == 0:
        data += 1
    data[2:7, 2:7, 2:7] *= 20
    result = temporal_metrics(nifti(data, np.eye(4)))
    panels = {name for figure in draw_run_plots(result).values() for name in figure["panels"]}
    assert ("voxel_carpet" in panels) == (n_volumes > 1)
    assert ("by_slice_snr" in panels) == (scale > 0)
    assert "colour_bar" in draw_map_mosaics(result.maps, np.eye(4))["mean"]


@pytest.mark.parametrize(("codes", "axis"), [("RAS", "k"), ("LPI", "k"), ("AIL", "j")])
def test_a_tile_has_the_number_of_its_slice_in_the_file(codes, axis):
    image = stored_as(epi(), codes)
    mean, number = voxels(image).astype(np.float32), "ijk".index(axis)
    marked = np.zeros_like(mean)
    maps = {"mean": mean, "mask": mean > mean.mean(), "variance": marked}
    tile = 15
    index = draw_map_mosaics(maps, image.affine, True)["variance"]["slices"][tile]
    np.moveaxis(marked, number, 0)[index] = 1
    mosaic = draw_map_mosaics(maps, image.affine, True)["variance"]
    brightness = pixels_of(mosaic["uri"]).reshape(-1, 110, 6, 110, 3).mean(axis=(1, 3, 4))
    assert (brightness.argmax(), mosaic["axis"]) == (tile, axis)


@pytest.mark.slow
def test_key_figures_are_made_for_the_codes_that_a_figure_shows():
    result = temporal_metrics(bold())
    figures = {
        "plots": draw_run_plots(result),
        "mosaics": draw_map_mosaics(result.maps, bold().affine),
    }
    codes = ["motion", "local_dropout", "noise_volumes", "repetition_time"]
    key_figures = bold_key_figures(codes, figures, oriented=True)
    widths = {code: pixels_of(uri).shape[1] for code, uri in key_figures.items()}
    assert widths == {"motion": 1400, "local_dropout": 660}
    assert bold_key_figures(codes, {}, oriented=True) == {}


@pytest.mark.parametrize(
    ("metric", "values"),
    [
        ("tsnr", [10, 50, 51, 52, 53, 54]),
        ("gsr_x", [0, 0, 0]),
        ("fber", [5, 5]),
        ("fber", [0, 5]),
        ("fber", [200, 210]),
        ("fber", [3, 400]),
        ("fber", [1e-20, 1, 1e20]),
    ],
)
def test_each_link_of_a_strip_plot_lies_on_its_point(metric, values):
    [distribution] = metric_distributions(
        {f"run-{n}": {metric: value} for n, value in enumerate(values)}
    )
    pixels = pixels_of(distribution.plot.uri)
    assert sorted(point.value for point in distribution.plot.linked_points) == values
    for point in non_empty(distribution.plot.linked_points):
        red, _, blue = pixels[point.y, point.x]
        assert abs(red - blue) > 60
        assert (red > blue) == (point.image in distribution.outliers)


def test_a_large_dataset_has_elements_only_for_its_most_extreme_outliers():
    values = np.concatenate([np.linspace(50, 60, 9500), np.arange(1000, 1500)])
    [distribution] = metric_distributions(
        {f"run-{n}": {"tsnr": value} for n, value in enumerate(values)}
    )
    assert len(distribution.outliers) == 500
    linked = [point.value for point in distribution.plot.linked_points]
    assert linked == values[-MAX_LINKED_POINTS:].tolist()
    assert distribution.plot.point_path.count("M") == 10_000


def test_a_single_value_has_no_distribution():
    assert metric_distributions({"run-1": {"tsnr": 50.0}, "run-2": {"tsnr": None}}) == []
