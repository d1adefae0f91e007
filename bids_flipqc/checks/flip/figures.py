"""The stored figures of a flip check, and the drawing of its close-ups and key figure.

`overlays` draws the whole-slice figures. Every figure has the subject's left on the left. Lengths
in mm are for an adult human, and are multiplied by the scene's scale.
"""

from dataclasses import dataclass, replace
from typing import TypedDict

import numpy as np
from PIL import Image, ImageDraw
from scipy import ndimage

from bids_flipqc.arrays import Array
from bids_flipqc.catalogue import Verdict
from bids_flipqc.checks.flip.compute import FlipOutcome
from bids_flipqc.checks.flip.overlays import (
    LINE_COLOUR,
    BlockMap,
    EdgeOverlay,
    Handedness,
    Scene,
    Underlay,
    ViewerMosaics,
    ViewerPlane,
    draw_block_map,
    draw_edge_figures,
)
from bids_flipqc.checks.flip.result import DECIDED_VERDICTS
from bids_flipqc.image.volume import apply_transform
from bids_flipqc.plotting import raster
from bids_flipqc.plotting.raster import (
    HANDEDNESS_COLOURS,
    LINE_HEIGHT_PX,
    draw_side_labels,
    draw_text,
)
from bids_flipqc.plotting.slices import PLANES, Plane, SliceGrid, smooth_slices
from bids_flipqc.registration.transforms import X_AXIS, affine_from, rotation_from_x

# A head whose left-right axis is further from x than this is turned back for the figures.
_MAX_DRAWN_TURN_DEGREES = 25.0


class BlockMapFigure(TypedDict):
    """The block map's data URI and plane, and how many blocks favour each handedness."""

    uri: str
    plane: Plane
    original: int
    flipped: int


class CloseUpFigure(TypedDict):
    """One stored close-up. Its images are data URIs.

    `place` is the caption, `locator` the whole slice with a frame, and `outline` the image's
    contours, to lay over all three panels. `correlations` is Pearson's r between the fine detail of
    the image and of each other panel. An `inverted` reference is shown as a negative.
    """

    image: str
    original: str
    flipped: str
    place: str
    locator: str
    outline: str
    correlations: dict[Handedness, float]
    inverted: bool


class FlipFigures(TypedDict, total=False):
    """The entry ``flip`` of ``*_figures.json``, which section.html shows.

    `blocks` and `close_ups` are absent if the two registrations share too little brain. `key` is
    the group page's data URI. It is absent without close-ups, and for ``NO_FLIP`` without findings.
    `turn_degrees` is present if the head was turned back to have its right at +x, and
    `sides_unknown` if that may be its left instead.
    """

    sheets: ViewerMosaics
    planes: dict[Plane, ViewerPlane]
    stills: list[EdgeOverlay]
    blocks: BlockMapFigure
    close_ups: list[CloseUpFigure]
    key: str
    turn_degrees: int
    sides_unknown: bool


def flip_figures(
    outcome: FlipOutcome, underlay: Underlay, *, oriented: bool, always_key: bool = False
) -> FlipFigures:
    """Draw all figures of a flip check, if it registered the images, in the checked image's world.

    The sides are labelled "?" unless the image's header is `oriented`, and if both heads lie on
    their sides: the registration does not tell their fronts from their backs.
    """
    if outcome.fixed is None:
        return {}
    result = outcome.result
    image_to_reference = np.array([result.transform_original, result.transform_flipped])
    right = max(outcome.rights, key=lambda direction: direction[0], default=X_AXIS)
    turn_degrees = round(np.degrees(np.arccos(min(right[0], 1))))
    if turn_degrees <= _MAX_DRAWN_TURN_DEGREES:
        right, turn_degrees = X_AXIS, 0
    to_scene = affine_from(rotation_from_x(right, signed=True).T)
    scene = Scene.from_registration(outcome.fixed, underlay, image_to_reference, to_scene)
    mosaics, planes, overlays = draw_edge_figures(scene)
    figures = FlipFigures(sheets=mosaics, planes=planes, stills=overlays)
    if turn_degrees:
        figures["turn_degrees"] = turn_degrees
    if len(outcome.rights) > 1:
        figures["sides_unknown"], oriented = True, False

    block_map = None
    if outcome.blocks:
        centres_mm = apply_transform(to_scene, outcome.blocks.centres_mm)
        block_map = draw_block_map(scene, replace(outcome.blocks, centres_mm=centres_mm))
        figures["blocks"] = BlockMapFigure(
            uri=raster.data_uri(block_map.mosaic, 80, effort=0),
            plane=scene.main_plane,
            original=block_map.counts["original"],
            flipped=block_map.counts["flipped"],
        )

    close_ups = _find_close_ups(scene)
    if close_ups:
        conclusive = oriented and result.verdict in DECIDED_VERDICTS
        figures["close_ups"] = [_encode(scene, close_up, conclusive) for close_up in close_ups]
        if always_key or result.verdict != Verdict.NO_FLIP or result.findings:
            figures["key"] = _key_figure(scene, close_ups[0], block_map, oriented)
    return figures


# Close-ups of the regions where the two registrations differ most visibly. They are chosen and
# drawn without the verdict: swapping the registrations swaps their panels and changes nothing else.

_N_CLOSE_UPS = 3
# About three gyri, which is few enough to compare at a glance.
_CLOSE_UP_MM = 60.0
_CLOSE_UP_PX = 96
_OUTLINE_PX = 256
_LOCATOR_PX = 160
# A location is scored with a Gaussian weight, because a viewer looks at the centre first.
_SCORE_FWHM_MM = 36.0
# Locations are scored at every second row and column, which is enough at that smoothness.
_SCORE_STRIDE = 2
_MIN_SEPARATION_MM = 42.0
# The fraction of a close-up that sulci or ventricles take up, and how many of them are outlined.
_OUTLINED_FRACTION = 0.27
_N_OUTLINES = 3
# The reference is 0 where it was masked out, and near 1 in tissue.
_MASKED_OUT = 1e-3
# A close-up within this fraction of its width from the midline shows both hemispheres.
_MIDLINE_FRACTION = 0.25


@dataclass(frozen=True)
class _HighPass:
    """The FWHM of the bias field to subtract, and of the blur that erodes the mask's border."""

    bias_fwhm_mm: float
    border_fwhm_mm: float


_DISPLAY_FILTER = _HighPass(bias_fwhm_mm=36.0, border_fwhm_mm=9.0)
# Scores use finer detail, further from the brain's edge, than is displayed. Otherwise the wrong
# handedness can match the bright rim of a surface coil by scaling up a little.
_SCORE_FILTER = _HighPass(bias_fwhm_mm=14.0, border_fwhm_mm=20.0)
# Detail is clipped at this many SDs before it is correlated. Otherwise one bright edge, which
# either handedness may match by chance, would dominate.
_SCORE_CLIP_SDS = 2.0


@dataclass(frozen=True)
class _CloseUp:
    """A close-up before it is encoded as a `CloseUpFigure`.

    `centre` (3,) is in voxels of the scene's grid. `panels` is uint8 (3, row, column): the image,
    the reference as stored and the reference mirrored.
    """

    grid: SliceGrid
    centre: Array
    panels: Array
    outline: Image.Image
    correlations: tuple[float, float]
    inverted: bool


def _find_close_ups(scene: Scene) -> list[_CloseUp]:
    """Return up to three close-ups, the one with the most visible difference first."""
    scene = scene.with_matched_resolution()
    centres, sign = _choose_centres(scene)
    drawn = [_draw_close_up(scene, centre, sign) for centre in centres]
    close_ups = [close_up for close_up in drawn if close_up is not None]
    return sorted(close_ups, key=lambda close_up: -_visibility(np.array(close_up.correlations)))


def _visibility(correlations: Array) -> Array:
    """Score correlations (2, ...): high if one handedness matches well and the other does not."""
    best, other = correlations.max(axis=0), correlations.min(axis=0)
    return np.asarray(np.maximum(best, 0) ** 2 * np.maximum(best - np.abs(other), 0))


def _high_pass(
    layers: Array, brain: Array, widths: _HighPass, px_per_mm: float
) -> tuple[Array, Array]:
    """Return layers (3, ...) minus their bias fields, and the mask where all three show brain."""
    in_both_references = np.minimum(layers[1], layers[2]) > _MASKED_OUT
    mask = brain & (smooth_slices(in_both_references, widths.border_fwhm_mm * px_per_mm) > 0.85)
    bias_fwhm_px = widths.bias_fwhm_mm * px_per_mm
    mask_weight = np.maximum(smooth_slices(mask, bias_fwhm_px), 1e-3)
    bias = smooth_slices(layers * mask, bias_fwhm_px) / mask_weight
    return layers - bias, mask


def _detail_to_score(layers: Array, brain: Array, px_per_mm: float) -> tuple[Array, Array]:
    """Return the clipped fine detail of layers (3, ...), and the mask in which it is compared."""
    detail, mask = _high_pass(layers, brain, _SCORE_FILTER, px_per_mm)
    if mask.any():
        for layer in detail:
            limit = _SCORE_CLIP_SDS * layer[mask].std()
            np.clip(layer, -limit, limit, out=layer)
    return detail, mask


def _choose_centres(scene: Scene) -> tuple[list[Array], int]:
    """Return the close-ups' centres in voxels, and -1 if the contrasts are opposite, else +1."""
    plane, px_per_mm = scene.main_plane, scene.scale / scene.voxel_mm
    axes = PLANES[plane]
    grid = SliceGrid(scene.visible.affine, plane, *(np.arange(scene.shape[axis]) for axis in axes))
    layers = scene.sample_layers(grid, scene.visible.data.transpose(axes))
    detail, mask = _detail_to_score(layers, grid.sample(scene.interior) > 0.5, px_per_mm)
    detail *= mask

    def local_mean(values: Array) -> Array:
        return smooth_slices(values, _SCORE_FWHM_MM * px_per_mm, _SCORE_STRIDE)

    brain_fraction, variance = local_mean(mask), local_mean(detail**2) + 1e-6
    correlations = local_mean(detail[0] * detail[1:]) / np.sqrt(variance[0] * variance[1:])
    # Prefer close-ups that are full of brain and, slightly, those with high contrast.
    contrast = (variance[0] / np.maximum(brain_fraction, 0.4)) ** 0.125
    weight = brain_fraction**1.5 * (brain_fraction > 0.4) * contrast

    separation_px = _MIN_SEPARATION_MM * px_per_mm / _SCORE_STRIDE
    peaks = {
        sign: _separated_peaks(_visibility(sign * correlations) * weight, separation_px)
        for sign in (1, -1)
    }
    best_sign = max(peaks, key=lambda sign: sum(peaks[sign].values()))
    strides, to_voxel_order = [1.0, _SCORE_STRIDE, _SCORE_STRIDE], np.argsort(axes)
    return [(np.array(peak) * strides)[to_voxel_order] for peak in peaks[best_sign]], best_sign


def _separated_peaks(scores: Array, separation: float) -> dict[tuple[int, ...], float]:
    """Return the highest positive scores by index, suppressing a sphere around each in turn.

    The sphere is in index units, although slices are half as far apart as the strided rows. That
    is intended: cortical folding changes about twice as fast from slice to slice.
    """
    peaks: dict[tuple[int, ...], float] = {}
    indices = np.ogrid[tuple(map(slice, scores.shape))]
    while len(peaks) < _N_CLOSE_UPS and scores.max() > 0:
        peak = tuple(map(int, np.unravel_index(scores.argmax(), scores.shape)))
        peaks[peak] = float(scores[peak])
        squared_distance = sum((index - at) ** 2 for index, at in zip(indices, peak, strict=True))
        scores = scores * (squared_distance > separation**2)
    return peaks


def _draw_close_up(scene: Scene, centre: Array, sign: int) -> _CloseUp | None:
    """Draw the close-up around a centre in voxels. Return None if it shows too little brain."""
    plane, px_per_mm = scene.main_plane, _CLOSE_UP_PX / _CLOSE_UP_MM
    slice_axis, *in_plane_axes = PLANES[plane]
    width_voxels = _CLOSE_UP_MM * scene.scale / scene.voxel_mm
    grid = SliceGrid.square(
        scene.visible.affine, plane, centre, width_voxels, _CLOSE_UP_PX, centre[[slice_axis]]
    )
    opacity = scene.opacity(grid)
    layers = scene.sample_layers(grid, opacity > 0)[:, 0]
    brain = grid.sample(scene.interior)[0] > 0.5

    detail, mask = _high_pass(layers, brain, _DISPLAY_FILTER, px_per_mm)
    fine_detail, deep_mask = _detail_to_score(layers, brain, px_per_mm)
    # A blur of nearly one voxel suppresses noise, which a viewer would mistake for anatomy.
    voxel_mm = scene.image.voxel_size_mm[in_plane_axes].mean() / scene.scale
    denoise_fwhm_px = 0.8 * voxel_mm * px_per_mm
    signs = np.array([1, sign, sign], np.float32)[:, None, None]
    detail = smooth_slices(detail, denoise_fwhm_px) * signs
    fine_detail = smooth_slices(fine_detail, denoise_fwhm_px) * signs
    if min(mask.mean(), deep_mask.mean()) < 0.1 or not fine_detail[:, deep_mask].std(axis=1).all():
        return None

    as_stored, mirrored = np.corrcoef(fine_detail[:, deep_mask])[0, 1:].tolist()
    # Fade out beyond the brain, where an inverted skull would be brighter than the cortex.
    fade = opacity[0] * np.clip(4 * smooth_slices(mask, 6 * px_per_mm), 0, 1) ** 2
    panels = np.array([_windowed(layer, mask) * fade for layer in detail]).astype(np.uint8)
    outline = _outline(detail + 2 * fine_detail * deep_mask, deep_mask)
    return _CloseUp(grid, centre, panels, outline, (as_stored, mirrored), inverted=sign < 0)


def _windowed(layer: Array, mask: Array) -> Array:
    """Scale a panel to uint8, leaving the brightest tissue grey so that the outline shows."""
    low, high = np.quantile(layer[mask], [0.02, 0.98])
    return raster.scale_to_uint8(layer, low - 0.12 * (high - low), high + 0.2 * (high - low))


def _outline(detail: Array, mask: Array) -> Image.Image:
    """Trace the image's sulci or ventricles within which the two registrations differ most."""
    centred = detail[0] - detail[0][mask].mean()
    # Sulci and ventricles are the smaller part of a slice, so the sign of the skewness tells
    # whether they are bright or dark. In `level_set` they are always positive.
    level_set = smooth_slices(centred * np.sign((centred[mask] ** 3).mean()), 3.0)
    # The location was chosen for its centre, so a structure near the border needs more contrast.
    taper = np.cos(np.linspace(-1.2, 1.2, _CLOSE_UP_PX))
    level_set *= np.outer(taper, taper)
    threshold, peak = np.quantile(level_set[mask], [1 - _OUTLINED_FRACTION, 0.97])
    # A high-contrast structure is outlined near half of its maximum.
    level_set -= max(threshold, 0.4 * peak)

    labels, n_labels = ndimage.label((level_set > 0) & mask)
    as_stored, mirrored = ((layer - layer[mask].mean()) / layer[mask].std() for layer in detail[1:])
    differences = np.abs(np.bincount(labels.ravel(), (as_stored - mirrored).ravel(), n_labels + 1))
    differences[0] = 0
    largest = np.argsort(-differences)[:_N_OUTLINES]
    chosen = np.isin(labels, largest[differences[largest] > 0.3 * differences.max()])

    # Making everything else negative closes each contour where its structure meets the mask's edge.
    near_chosen = smooth_slices(ndimage.maximum_filter(chosen, 3), 3.0)
    level_set = np.minimum(level_set, (near_chosen - 0.5) * level_set[mask].std() * 2)
    level_set = raster.resize_bicubic(level_set.astype(np.float32), (_OUTLINE_PX, _OUTLINE_PX))
    gradient_y, gradient_x = np.gradient(level_set)
    distance_px = np.abs(level_set) / np.sqrt(gradient_y**2 + gradient_x**2 + 1e-18)
    return raster.outline_image(distance_px, LINE_COLOUR)


def _locator(scene: Scene, close_up: _CloseUp) -> Image.Image:
    """Draw the image's whole slice with a frame around the close-up."""
    grid = scene.whole_slice_grid(close_up.grid.plane, close_up.grid.depths, _LOCATOR_PX)
    figure = Image.fromarray(scene.grey_slices(grid)[0]).convert("RGB")
    half_width = _CLOSE_UP_MM * scene.scale / scene.voxel_mm / 2
    x, y = grid.pixel_coordinates(close_up.centre[:, None] + [-half_width, half_width])
    frame = x.min(), y.min(), x.max(), y.max()
    ImageDraw.Draw(figure).rectangle(frame, outline=LINE_COLOUR, width=2)
    return figure


def _encode(scene: Scene, close_up: _CloseUp, conclusive: bool) -> CloseUpFigure:
    """Convert a close-up to its stored form."""
    image, original, flipped = (raster.data_uri(panel, 90) for panel in close_up.panels)
    r_original, r_flipped = np.round(close_up.correlations, 2).tolist()
    return CloseUpFigure(
        image=image,
        original=original,
        flipped=flipped,
        place=_caption(scene, close_up, conclusive),
        locator=raster.data_uri(_locator(scene, close_up)),
        outline=raster.data_uri(close_up.outline),
        correlations={"original": r_original, "flipped": r_flipped},
        inverted=close_up.inverted,
    )


def _caption(scene: Scene, close_up: _CloseUp, conclusive: bool) -> str:
    """Name a close-up's plane and, if the check is conclusive, its hemisphere."""
    plane = close_up.grid.plane.capitalize()
    # The midline comes from the two transforms, which only a verdict shows to be mirror images.
    if not conclusive:
        return plane
    centre_mm = apply_transform(scene.visible.affine, close_up.centre[:, None])
    offset_mm = _right_of_midline_mm(scene.image_to_reference, centre_mm)
    if abs(offset_mm) < _MIDLINE_FRACTION * _CLOSE_UP_MM * scene.scale:
        return f"{plane}, about the midline"
    side = "right" if offset_mm > 0 else "left"
    return f"{plane}, on this image's {side}"


def _right_of_midline_mm(image_to_reference: Array, position_mm: Array) -> float:
    """Return how far a world position (3, 1) in the image lies to the right of the midline."""
    # One transform followed by the inverse of the other reflects a point across the midline.
    reflections = np.linalg.inv(image_to_reference[::-1]) @ image_to_reference
    return float((position_mm - apply_transform(reflections, position_mm))[:, 0].mean() / 2)


# The key figure. Its labels are drawn into the pixels, because it is shown outside its own page.

KEY_PANEL_PX = 208
KEY_GAP_PX = 8
_KEY_WIDTH_PX = 4 * KEY_PANEL_PX + 3 * KEY_GAP_PX
_KEY_LEGENDS: dict[Handedness, str] = {
    "original": "Blue squares: {} blocks fit as stored",
    "flipped": "Orange diamonds: {} fit mirrored",
}


def _key_figure(
    scene: Scene, close_up: _CloseUp, block_map: BlockMap | None, oriented: bool
) -> str:
    """Return the data URI of one close-up above the block map."""
    rows = [_close_up_row(close_up, _locator(scene, close_up), oriented)]
    if block_map:
        rows.append(_block_map_row(block_map, oriented))
    return raster.data_uri(np.vstack([np.asarray(row) for row in rows]), 72)


def _close_up_row(close_up: _CloseUp, locator: Image.Image, oriented: bool) -> Image.Image:
    """Draw the locator and a close-up's three panels side by side, with captions."""
    # The gaps are white, or one panel's R would seem to belong with the next panel's L.
    row = Image.new("RGB", (_KEY_WIDTH_PX, LINE_HEIGHT_PX + KEY_PANEL_PX), "white")
    size_px = (KEY_PANEL_PX, KEY_PANEL_PX)
    outline = close_up.outline.convert("RGBA").resize(size_px, Image.Resampling.BILINEAR)
    negative = ", negative" if close_up.inverted else ""
    captions = (
        close_up.grid.plane.capitalize(),
        "This image",
        f"Reference as stored{negative}",
        f"Reference mirrored{negative}",
    )
    panels = [locator, *map(Image.fromarray, close_up.panels)]
    for index, (panel, caption) in enumerate(zip(panels, captions, strict=True)):
        x = index * (KEY_PANEL_PX + KEY_GAP_PX)
        corner = x, LINE_HEIGHT_PX
        row.paste("black", (x, 0, x + KEY_PANEL_PX, LINE_HEIGHT_PX))
        row.paste(panel.resize(size_px, Image.Resampling.BICUBIC), corner)
        if panel is not locator:
            row.paste(outline, corner, outline)
        draw_text(row, (x + KEY_PANEL_PX // 2, 0), caption, centred=True)
        draw_side_labels(row, corner, KEY_PANEL_PX, oriented)
    return row


def _block_map_row(block_map: BlockMap, oriented: bool) -> Image.Image:
    """Draw the block map at the key figure's width, below its legend."""
    mosaic = block_map.mosaic.copy()
    mosaic.thumbnail((_KEY_WIDTH_PX, KEY_PANEL_PX), Image.Resampling.BILINEAR)
    row = Image.new("RGB", (_KEY_WIDTH_PX, LINE_HEIGHT_PX + mosaic.height))
    row.paste(mosaic, ((_KEY_WIDTH_PX - mosaic.width) // 2, LINE_HEIGHT_PX))
    draw_side_labels(row, (0, LINE_HEIGHT_PX), _KEY_WIDTH_PX, oriented)
    centres_x = (_KEY_WIDTH_PX // 4, 3 * _KEY_WIDTH_PX // 4)
    for x, (handedness, template) in zip(centres_x, _KEY_LEGENDS.items(), strict=True):
        legend = template.format(block_map.counts[handedness])
        draw_text(row, (x, 0), legend, HANDEDNESS_COLOURS[handedness], centred=True)
    return row
