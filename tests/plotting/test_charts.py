"""The Matplotlib helpers, and the conditions under which Matplotlib is imported."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import bids_flipqc
from bids_flipqc.plotting import charts
from tests.helpers import BOLD, T1W, bold, epi, make_dataset, save, t1w
from tests.helpers import bids_flipqc as run_app

GREY_SCALE = charts.ColourScale("gray", 0, 1, "Value")
DRAW = """
import sys
from bids_flipqc.plotting import charts
charts.load_matplotlib(*sys.argv[1:])
scale = charts.ColourScale("magma", 0, 1, "Value")
print(hash(tuple(charts.draw_colour_bars([scale], 300)[0].tobytes())))
assert "matplotlib.pyplot" not in sys.modules
"""


def heat_map_pixels(values):
    """Return the RGB pixels inside the axes of a heat map, which are 400 wide and 100 high."""
    with charts.new_figure(600, 160) as figure:
        axes = charts.add_axes(figure, (50, 20, 400, 100))
        axes.set_axis_off()
        charts.draw_heat_map(axes, np.array(values, dtype=float), GREY_SCALE)
        return np.asarray(charts.render(figure), dtype=int)[20:120, 50:450]


def run_python(code, *arguments, cwd, **environment):
    source = str(Path(bids_flipqc.__file__).parents[1])
    return subprocess.run(
        [sys.executable, "-c", code, *arguments],
        env={"PATH": os.environ["PATH"], "PYTHONPATH": source} | environment,
        cwd=cwd,
        capture_output=True,
        text=True,
    )


def test_heat_map_has_its_first_row_at_the_bottom():
    pixels = heat_map_pixels([[1], [0]])
    assert (pixels[0, 0, 0], pixels[-1, 0, 0]) == (0, 255)


def test_heat_map_shows_missing_values_in_pale_blue():
    red, _, blue = heat_map_pixels([[np.nan, 1]])[50, 100]
    assert blue > red > 150


@pytest.mark.parametrize("column", [0, 1234, 1235, 4999])
def test_heat_map_with_more_columns_than_pixels_drops_none(column):
    values = np.zeros((1, 5000))
    values[0, column] = 1
    [lit] = np.flatnonzero(heat_map_pixels(values)[50, :, 0])
    assert lit == pytest.approx(column / 5000 * 400, abs=1)


def test_each_colour_bar_is_drawn_as_if_alone():
    scales = [
        charts.ColourScale("viridis", 0, 1e6, "Large"),
        charts.ColourScale("magma", 0, 1e-30, "Small"),
        charts.ColourScale("gray", 5, 9, "Above the last"),
    ]
    for scale, image in zip(scales, charts.draw_colour_bars(scales, 400), strict=True):
        assert image == charts.draw_colour_bars([scale], 400)[0]


def test_text_is_never_parsed_as_mathtext():
    scale = charts.ColourScale("gray", 0, 1, r"sub-$\frac{$_T1w")
    assert charts.draw_colour_bars([scale], 400)[0].size == (400, 64)


@pytest.mark.parametrize(
    ("count", "ticks"),
    [(1, [0]), (3, [0, 1, 2]), (12, [0, 2, 4, 6, 8, 10]), (101, range(0, 101, 10))],
)
def test_index_ticks_are_round_and_in_range(count, ticks):
    assert charts.integer_ticks(count) == list(ticks)


@pytest.mark.parametrize(
    ("value", "label"), [(-0.0, "0"), (0.1 + 0.2, "0.3"), (20000.0, "20,000"), (2e30, "2e+30")]
)
def test_tick_labels(value, label):
    assert charts.format_tick(value) == label


@pytest.mark.slow
def test_drawing_is_silent_and_identical_in_any_environment(tmp_path):
    cwd, home, scratch = tmp_path / "cwd", tmp_path / "home", tmp_path / "scratch"
    cwd.mkdir()
    scratch.mkdir()
    save(home / ".config/matplotlib/matplotlibrc", "text.usetex: True\nfont.size: 30\nbad key: 1\n")
    # Nothing can be created under a regular file, not even by root.
    blocked = str(save(tmp_path / "file", "") / "none")
    no_temporary_folder = f"import tempfile; tempfile.tempdir = {blocked!r}\n"
    results = [
        run_python(DRAW, cwd=cwd, HOME=str(home), MPLBACKEND="not_installed"),
        run_python(no_temporary_folder + DRAW, scratch, cwd=cwd, HOME=blocked),
        run_python(DRAW, cwd=cwd, HOME=blocked, TMPDIR=str(scratch)),
        run_python(
            no_temporary_folder + DRAW, scratch, cwd=cwd, HOME=str(home), MPLCONFIGDIR=blocked
        ),
    ]
    assert [(result.returncode, result.stderr) for result in results] == [(0, "")] * 4
    assert len({result.stdout for result in results}) == 1
    assert [*cwd.iterdir(), *scratch.iterdir()] == []


@pytest.mark.slow
@pytest.mark.parametrize(
    ("module", "words"),
    [
        ("tools", ["bold", "-n", f"bids/{BOLD}", "-o", "out"]),
        ("app", ["bids", "out", "participant", "group", "--skip-bids-validation"]),
    ],
)
def test_commands_draw_where_only_the_output_folder_is_writable(tmp_path, module, words):
    make_dataset(tmp_path / "bids", {BOLD: bold(), BOLD.replace("rest", "other"): bold()})
    blocked = str(save(tmp_path / "file", "") / "none")
    code = f"""
import sys, tempfile
from bids_flipqc.cli.{module} import main
tempfile.tempdir = {blocked!r}
assert not main(sys.argv[1:]) and "matplotlib" in sys.modules
"""
    result = run_python(code, *words, cwd=tmp_path, HOME=blocked, TMPDIR=blocked)
    assert result.returncode == 0, result.stderr
    assert "matplotlib" not in result.stderr.lower()
    assert list((tmp_path / "out").glob(".flipqc-*")) == []


@pytest.mark.slow
def test_commands_that_draw_no_chart_do_not_import_matplotlib(tmp_path):
    make_dataset(tmp_path / "bids", {T1W: t1w(), BOLD: bold()})
    save(tmp_path / "epi.nii", epi())
    assert run_app(tmp_path / "bids", tmp_path / "out", "participant").code == 0
    code = """
import sys
from bids_flipqc.cli import app, tools
for main, words in [
    (app.main, ["--version"]),
    (tools.main, ["--help"]),
    (tools.main, ["bold", "-n", sys.argv[2], "--json"]),
    (tools.main, ["pair", sys.argv[1], "epi.nii", "--json"]),
    # The results are up to date, and one run has no distribution.
    (app.main, ["bids", "out", "participant", "group", "--skip-bids-validation"]),
]:
    try:
        exit_code = main(words)
    except SystemExit as stop:
        exit_code = stop.code
    assert not exit_code and "matplotlib" not in sys.modules, words
"""
    result = run_python(code, f"bids/{T1W}", f"bids/{BOLD}", cwd=tmp_path)
    assert result.returncode == 0, result.stderr
