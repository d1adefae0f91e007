"""The close-ups, block map and key figure, decoded from their stored form."""

import io
from dataclasses import replace

import numpy as np
import pytest
from PIL import Image

from benchmarks import stresses
from bids_flipqc.checks.flip.comparison import Blocks
from bids_flipqc.checks.flip.compute import compute_flip
from bids_flipqc.checks.flip.figures import KEY_GAP_PX, KEY_PANEL_PX, flip_figures
from bids_flipqc.checks.flip.overlays import Underlay
from bids_flipqc.image.reading import open_scan
from bids_flipqc.image.reference_volume import reference_volume
from bids_flipqc.plotting import raster
from bids_flipqc.plotting.raster import HANDEDNESS_COLOURS, LINE_HEIGHT_PX, draw_side_labels
from bids_flipqc.registration.search import PreparedImage
from tests.helpers import changed, epi, like, mirrored, non_empty, stored_as, t1w, voxels

pytestmark = pytest.mark.slow


def decode(uri):
    """Return the figure of a data URI as an RGB array."""
    return np.asarray(
        Image.open(io.BytesIO(raster.decode_data_uri(uri)[0])).convert("RGB"), dtype=float
    )


def with_marker(image, value):
    """Return the image with a bright rod in its left hemisphere."""
    index = np.indices(image.shape).reshape(3, -1)
    x, y, z = (image.affine[:3, :3] @ index + image.affine[:3, 3:]).reshape(3, *image.shape)
    data = voxels(image)
    data[(np.hypot(x + 32, y - 10) < 10) & (z > -25) & (z < 55)] = value
    return like(image, data)


def check_pair(anatomical, image):
    """Return the arguments of `flip_figures` for a pair of images."""
    reference, image = (reference_volume(open_scan(each)) for each in (anatomical, image))
    outcome = compute_flip(PreparedImage(reference), image)
    return outcome, Underlay(reference.volume, outcome.fixed.scale)


def marker_x(figure):
    """Return where the brightest pixels lie, from 0 at the left edge to 1 at the right."""
    grey = figure.min(axis=-1)
    return np.median(np.nonzero(grey > 0.95 * grey.max())[1]) / grey.shape[1]


def inside_frame(locator):
    """Return the part of a locator inside its yellow frame."""
    rows, columns = np.nonzero(locator[..., 0] - locator[..., 2] > 60)
    return locator[rows.min() : rows.max() + 1, columns.min() : columns.max() + 1]


def is_unmirrored(figure, other):
    """Return whether two figures correlate well, and better than with one of them mirrored."""
    one, two = (
        raster.resize_bicubic(p[..., 2].astype("u1"), (64, 64))[6:-6, 6:-6] for p in (figure, other)
    )
    as_given, reversed_ = (
        np.corrcoef(one.ravel(), each.ravel())[0, 1] for each in (two, two[:, ::-1])
    )
    return as_given > max(0.5, reversed_)


def frame_x(locator):
    """Return where a locator's frame lies, from 0 at the left edge to 1 at the right."""
    yellow = locator[..., 0] - locator[..., 2] > 60
    return np.nonzero(yellow)[1].mean() / yellow.shape[1]


@pytest.mark.parametrize(
    ("anat_order", "order", "flip"),
    [("RAS", "LAS", True), ("LIA", "RAS", False), ("PSR", "SLP", True)],
)
def test_close_ups_favour_the_correct_orientation_and_name_their_hemisphere(
    anat_order, order, flip
):
    image = with_marker(epi("T1w"), 3000)
    image = stored_as(mirrored(image) if flip else image, order)
    outcome, underlay = check_pair(stored_as(with_marker(t1w(), 3000), anat_order), image)
    figures = flip_figures(outcome, underlay, oriented=True)
    correct, wrong = ("flipped", "original") if flip else ("original", "flipped")
    assert figures["blocks"][correct] > 3 * figures["blocks"][wrong]
    assert len(figures["close_ups"]) == 3
    named = set()
    for each in non_empty(figures["close_ups"]):
        own, fitting, other = (decode(each[layer]).ravel() for layer in ("image", correct, wrong))
        assert np.corrcoef(own, fitting)[0, 1] > np.corrcoef(own, other)[0, 1] + 0.05
        x, word = frame_x(decode(each["locator"])), each["place"].split()[-1]
        assert {"left": x < 0.47, "right": x > 0.53, "midline": 0.35 < x < 0.65}[word]
        named.add(word)
        assert is_unmirrored(decode(each["image"]), inside_frame(decode(each["locator"])))
    assert named - {"midline"}

    locators = [decode(each["locator"]) for each in figures["close_ups"]]
    marked = [each for each in locators if each[..., 2].max() > 1.6 * np.median(each[each > 20])]
    assert {marker_x(each) > 0.5 for each in marked} == {flip}
    assert ("key" in figures) == flip
    if flip:
        key, first = decode(figures["key"]), figures["close_ups"][0]
        for index, layer in enumerate(("locator", "image", "original", "flipped")):
            panel = key[LINE_HEIGHT_PX:, index * (KEY_PANEL_PX + KEY_GAP_PX) :][
                :KEY_PANEL_PX, :KEY_PANEL_PX
            ]
            assert is_unmirrored(panel, decode(first[layer]))


def turned_figures(anat_degrees, image_degrees, about="z"):
    anat = changed(with_marker(t1w(), 1300), stresses.turned, anat_degrees, about)
    image = changed(with_marker(epi("T1w"), 1300), stresses.turned, image_degrees, about)
    return flip_figures(*check_pair(anat, image), oriented=True)


@pytest.mark.parametrize("degrees", [(60, -60), (0, 100), (-20, -90), (0, 70, "y")])
def test_a_turned_head_is_drawn_with_its_left_on_the_left(degrees):
    figures = turned_figures(*degrees)
    assert figures["turn_degrees"] == pytest.approx(abs(degrees[1]), abs=5)
    assert "sides_unknown" not in figures
    sheet = decode(figures["sheets"]["image"])
    size_px = len(sheet) // 3
    row = list(figures["planes"]).index("axial")
    tile = sheet[row * size_px :, 6 * size_px :][:size_px, :size_px]
    assert marker_x(tile) < 0.4


def test_the_sides_are_not_named_if_both_heads_lie_on_their_sides():
    figures = turned_figures(90, -90)
    assert figures["sides_unknown"]
    assert {each["place"] for each in figures["close_ups"]} == {"Axial"}


@pytest.mark.parametrize("order", ["RAS", "ILP"])
def test_a_block_is_marked_on_its_own_side_in_its_own_colour(order):
    outcome, underlay = check_pair(t1w(), stored_as(epi(), order))
    # The last block lies beyond its tile's right edge, and must not appear in the next tile.
    centres = np.array([[-35.0, 0, 10], [35, 0, 10], [110, 0, -20]]).T
    blocks = Blocks(centres, outcome.blocks.size_mm, np.array([0.6, -0.6, -0.6]))
    figures = flip_figures(
        replace(outcome, comparison=replace(outcome.comparison, blocks=blocks)),
        underlay,
        oriented=True,
    )["blocks"]
    mosaic = decode(figures["uri"])
    x = {
        orientation: np.nonzero(np.abs(mosaic - colour).sum(axis=-1) < 60)[1].min()
        / mosaic.shape[1]
        * 2
        - 1
        for orientation, colour in HANDEDNESS_COLOURS.items()
    }
    assert 0 < x["original"] < 0.4 < 0.6 < x["flipped"]


@pytest.mark.parametrize(
    ("anatomical", "image", "correct", "wrong"),
    [
        ("ses-b/anat/*T1w", "ses-b/func/*sbref", "flipped", "original"),
        # A short echo time, with a bright rim that the wrong orientation can match.
        ("ses-a/anat/*T1w", "ses-c/func/*echo-1_bold", "original", "flipped"),
    ],
)
def test_every_close_up_of_a_real_pair_favours_the_correct_orientation(
    shared, anatomical, image, correct, wrong
):
    paths = (
        next((shared / "data/real/sub-04").glob(f"{each}.nii.gz")) for each in (anatomical, image)
    )
    figures = flip_figures(*check_pair(*paths), oriented=True)
    advantages = [
        each["correlations"][correct] - each["correlations"][wrong] for each in figures["close_ups"]
    ]
    assert (len(advantages), min(advantages) > 0.15) == (3, True)


def test_the_letter_on_the_left_is_an_l():
    figure = Image.new("RGB", (100, 18))
    draw_side_labels(figure, (0, 0), 100, oriented=True)
    left, right = (np.asarray(figure)[:, part, 0] > 128 for part in (slice(50), slice(50, None)))
    # Only an R has ink to the right of its stem in the upper half.
    assert [np.count_nonzero(each[:10].any(axis=0)) > 3 for each in (left, right)] == [False, True]
