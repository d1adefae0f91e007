"""Whole-slice figures of a flip check: the edge overlays, the viewer's mosaics and the block map.

All are drawn in the image's own world coordinates, with a turned head turned back and the subject's
left on the left. Lengths in mm are for an adult human. They are multiplied by `scale`, the head's
relative size.
"""

from dataclasses import dataclass, replace
from typing import Literal, NotRequired, TypedDict

import numpy as np
from PIL import Image, ImageDraw

from bids_flipqc.arrays import Array
from bids_flipqc.checks.flip.comparison import Blocks
from bids_flipqc.image import masks
from bids_flipqc.image.volume import Volume, apply_transform
from bids_flipqc.plotting import raster
from bids_flipqc.plotting.face_mask import visible_in_both, visible_region_of_anatomical
from bids_flipqc.plotting.raster import HANDEDNESS_COLOURS
from bids_flipqc.plotting.slices import (
    PLANES,
    Plane,
    SliceGrid,
    bounding_box,
    cubic_weights,
    resample_onto,
    smooth_slices,
)
from bids_flipqc.registration.images import FixedImage
from bids_flipqc.registration.interpolation import Interpolator, resample
from bids_flipqc.registration.transforms import affine_from

# The stored names of the reference as stored and mirrored.
Handedness = Literal["original", "flipped"]
# Yellow, for every line that is drawn over a slice.
LINE_COLOUR = (255, 232, 40)

# The bias field is smooth enough to leave the ventricles and large lesions their contrast.
_BIAS_FWHM_MM = 50.0
_BIAS_VOXEL_MM = 6.0
# An image whose first axis is more than 26 degrees from left-right is deobliqued.
_MIN_LEFT_RIGHT_COSINE = 0.9
# This many points fit in the processor's cache.
_POINTS_PER_BATCH = 16384
# Tissue is drawn light grey rather than white, so that lines show against it.
_WINDOW_HEADROOM = 1.3


class Underlay:
    """A reference in RAS voxel order, prepared once for the figures of all its checked images.

    `volume` is bias-corrected, with tissue near 1. It is 0 outside the mask `visible`, so that even
    a failed registration cannot show the face.
    """

    def __init__(self, reference: Volume, scale: float) -> None:
        self.visible = visible_region_of_anatomical(reference, scale)
        corrected = _bias_corrected(reference, self.visible, scale)
        # The low threshold keeps a thin border, over which the figures fade out.
        keep = resample_onto(self.visible, corrected) > 0.02
        self.volume = corrected.with_data(corrected.data * keep)


@dataclass(frozen=True)
class Scene:
    """An image and both registrations of its reference, ready to be sliced.

    Both are bias-corrected, with tissue near 1. `image_to_reference` (2, 4, 4) maps between their
    worlds (RAS mm), as stored and mirrored. `visible` masks what figures may show, and `interior`
    the visible brain without its rim. Their grid is the scene's: its voxels are cubic, and its axes
    are parallel to the image's and in RAS order.
    """

    image: Volume
    reference: Volume
    image_to_reference: Array
    visible: Volume
    interior: Volume
    scale: float

    @classmethod
    def from_registration(
        cls, fixed: FixedImage, underlay: Underlay, image_to_reference: Array, to_scene: Array
    ) -> "Scene":
        """Build the scene of a checked image, its reference, and their transforms (2, 4, 4).

        `to_scene` (4, 4) rotates the image's world into the one that is drawn.
        """
        volumes = fixed.head.volume, fixed.mask, fixed.mask.with_data(fixed.eroded_mask)
        image, brain, core = (Volume(each.data, to_scene @ each.affine) for each in volumes)
        image_to_reference = image_to_reference @ to_scene.T
        if image.affine[0, 0] < _MIN_LEFT_RIGHT_COSINE * image.voxel_size_mm[0]:
            image, brain, core = (_deobliqued(volume, brain) for volume in (image, brain, core))
            brain, core = (mask.with_data(mask.data > 0.5) for mask in (brain, core))
        visible = visible_in_both(image, brain, underlay.visible, image_to_reference, fixed.scale)
        interior = visible.with_data(visible.data & core.data)
        first, last = bounding_box(visible.data)
        return cls(
            image=_bias_corrected(image, visible, fixed.scale),
            reference=underlay.volume,
            image_to_reference=image_to_reference,
            visible=visible.cropped(first - 1, last + 1),
            interior=interior.cropped(first - 1, last + 1),
            scale=fixed.scale,
        )

    @property
    def shape(self) -> Array:
        """The shape of the scene's grid."""
        return np.array(self.visible.data.shape)

    @property
    def voxel_mm(self) -> float:
        """The voxel size of the scene's grid."""
        return float(self.visible.voxel_size_mm[0])

    @property
    def main_plane(self) -> Plane:
        """Axial, except for a coronal slab or thick coronal slices, which axial views smear."""
        _, voxel_y_mm, voxel_z_mm = self.image.voxel_size_mm
        is_coronal_slab = self.shape[1] < 0.6 * self.shape[2]
        has_thick_coronal_slices = voxel_y_mm > 1.4 * voxel_z_mm
        return "coronal" if is_coronal_slab or has_thick_coronal_slices else "axial"

    def with_matched_resolution(self) -> "Scene":
        """Return a copy in which, along each axis, the sharper image is blurred to the other's."""
        image_mm, reference_mm = self.image.voxel_size_mm, self.reference.voxel_size_mm
        to_reference_voxels = (
            np.linalg.inv(self.reference.affine) @ self.image_to_reference @ self.image.affine
        )
        # Between each axis of the reference and each of the image, averaged over both transforms.
        cosines = to_reference_voxels[:, :3, :3] * reference_mm[:, None] / image_mm
        squared_cosines = (cosines**2).mean(axis=0)
        return replace(
            self,
            image=_blurred_to(self.image, np.sqrt(reference_mm**2 @ squared_cosines)),
            reference=_blurred_to(self.reference, np.sqrt(squared_cosines @ image_mm**2)),
        )

    def whole_slice_grid(self, plane: Plane, depths: Array, size_px: int) -> SliceGrid:
        """Return square slices that hold the whole scene, at one magnification for all planes."""
        centre = (self.shape - 1) / 2
        return SliceGrid.square(
            self.visible.affine, plane, centre, self.shape.max(), size_px, depths
        )

    def opacity(self, grid: SliceGrid) -> Array:
        """Return the visible region as (slice, row, column): 1 inside, fading to 0 at its edge."""
        return np.asarray(np.clip(3 * grid.sample(self.visible) - 1, 0, 1))

    def sample_layers(self, grid: SliceGrid, mask: Array) -> Array:
        """Sample the image, and the reference as stored and mirrored, as (3, slice, row, column).

        The reference is 0 outside `mask` (slice, row, column).
        """
        interpolator, points = Interpolator(self.reference), grid.voxel_coordinates(mask)
        references = np.zeros((2, *mask.shape), dtype=np.float32)
        for reference, transform in zip(references, self.image_to_reference, strict=True):
            values = np.empty(points.shape[1], dtype=np.float32)
            for start in range(0, points.shape[1], _POINTS_PER_BATCH):
                batch = slice(start, start + _POINTS_PER_BATCH)
                coordinates = interpolator.coordinates(transform @ grid.affine, points[:, batch])
                values[batch] = interpolator.values(coordinates) * interpolator.covers(coordinates)
            reference[mask] = values
        return np.concatenate([grid.sample(self.image)[None], references])

    def grey_slices(self, grid: SliceGrid) -> Array:
        """Return the visible part of the image as uint8 (slice, row, column)."""
        slices = grid.sample(self.image) * self.opacity(grid)
        return raster.scale_to_uint8(slices, 0, _window_maximum(slices))


def _blurred_to(volume: Volume, resolution_mm: Array) -> Volume:
    """Blur a volume to a resolution (3,), unless it is already about that coarse."""
    fwhm_mm = np.sqrt(np.maximum(resolution_mm**2 - volume.voxel_size_mm**2, 0))
    if (fwhm_mm > 0.5 * volume.voxel_size_mm).any():
        return volume.blurred(fwhm_mm)
    return volume


def _bias_corrected(image: Volume, region: Volume, scale: float) -> Volume:
    """Crop an image to a mask with parallel axes, and divide it by its local mean there."""
    first, last = bounding_box(region.data)
    region_to_image = np.linalg.inv(image.affine) @ region.affine
    first, last = apply_transform(region_to_image, np.column_stack([first - 2.0, last + 2.0])).T
    image = image.cropped(first - 1, last + 1)

    coarse = region.blurred(0, _BIAS_VOXEL_MM * scale)
    inside = coarse.data > 0.5
    coarse_image = coarse.with_data(resample_onto(image, coarse))
    bias = masks.blur_within_mask(coarse_image, inside, _BIAS_FWHM_MM * scale)
    # The floor keeps dark regions from being amplified into noise.
    floor = max(0.2 * np.median(bias[inside]), 1e-6) if inside.any() else 1.0
    gain = coarse.with_data(1 / np.maximum(bias, floor))
    return image.with_data(image.data * resample_onto(gain, image))


def _deobliqued(volume: Volume, brain: Volume) -> Volume:
    """Resample a volume onto a grid along the world axes, which holds the brain with a margin."""
    voxel_mm = brain.voxel_size_mm[0]
    positions_mm = brain.world_coordinates(brain.data)
    shape = np.ceil(np.ptp(positions_mm, axis=1) / voxel_mm).astype(int) + 9
    centre_mm = (positions_mm.min(axis=1) + positions_mm.max(axis=1)) / 2
    affine = affine_from(voxel_mm * np.eye(3), centre_mm - voxel_mm * (shape - 1) / 2)
    return Volume(resample(volume, affine, tuple(shape)), affine)


def _window_maximum(slices: Array) -> float:
    """Return the intensity that is drawn white."""
    subsample = slices[..., ::2, ::2]
    tissue = subsample[subsample > 0]
    if not tissue.size:
        return 1.0
    return _WINDOW_HEADROOM * float(np.quantile(tissue, 0.99))


# The image's edges over the reference, for the interactive viewer and for the static figures.

_TILE_PX = 128
_SLICES_PER_PLANE = 11
# The fraction of the brain's interior that is drawn as edges.
_EDGE_FRACTION = 0.1
_EDGE_FWHM_PX = 1.8


class ViewerMosaics(TypedDict):
    """Data URIs of the viewer's layers. Each has one row of square tiles for each plane."""

    image: str
    original: str
    flipped: str
    edges: str


class ViewerPlane(TypedDict):
    """One row of the mosaics: each slice's offset in mm from the centre, and the first to show."""

    offsets: list[float]
    start: int


class EdgeOverlay(TypedDict):
    """Data URIs of one slice of the reference in each handedness, and of the image's edges."""

    plane: Plane
    # Figures stored by release 0.1.0 lack this layer.
    edges: NotRequired[str]
    original: str
    flipped: str


@dataclass(frozen=True)
class _SliceStack:
    """The slices of one plane.

    `layers` is (3, slice, row, column), as from `Scene.sample_layers`. `interior` and `edges` are
    masks (slice, row, column). `differences` (slice,) is the summed absolute difference between
    the two registrations along the edges.
    """

    layers: Array
    interior: Array
    edges: Array
    offsets_mm: Array
    differences: Array


def draw_edge_figures(
    scene: Scene,
) -> tuple[ViewerMosaics, dict[Plane, ViewerPlane], list[EdgeOverlay]]:
    """Draw the viewer's mosaics, and static overlays of the image's edges on the reference.

    The planes are the mosaics' rows, from the top. The overlays show the slices in which the
    registrations differ most: three in the main plane, and one in another.
    """
    stacks = {plane: _slice_stack(scene, plane) for plane in PLANES}
    main_layers = stacks[scene.main_plane].layers

    def grey(layer: int, maximum: float) -> dict[Plane, Array]:
        return {
            plane: raster.scale_to_uint8(stack.layers[layer], 0, maximum)
            for plane, stack in stacks.items()
        }

    image = grey(0, _window_maximum(main_layers[:1]))
    # Both registrations share a window, so that neither looks better for being brighter.
    reference_maximum = _window_maximum(main_layers[1:])
    original, flipped = grey(1, reference_maximum), grey(2, reference_maximum)

    mosaics = ViewerMosaics(
        image=raster.data_uri(_mosaic(image), 70, effort=0),
        original=raster.data_uri(_mosaic(original), 70, effort=0),
        flipped=raster.data_uri(_mosaic(flipped), 70, effort=0),
        edges=_edges_uri(_mosaic({plane: stack.edges for plane, stack in stacks.items()})),
    )
    planes = {
        plane: ViewerPlane(
            offsets=stack.offsets_mm.round(1).tolist(), start=_most_different_slices(stack, 1)[0]
        )
        for plane, stack in stacks.items()
    }
    second_plane: Plane = "coronal" if scene.main_plane == "axial" else "axial"
    overlays = [
        EdgeOverlay(
            plane=plane,
            edges=_edges_uri(_enlarged_edges(stacks[plane], index)),
            original=raster.data_uri(original[plane][index], 80),
            flipped=raster.data_uri(flipped[plane][index], 80),
        )
        for plane, count in ((scene.main_plane, 3), (second_plane, 1))
        for index in sorted(_most_different_slices(stacks[plane], count))
    ]
    return mosaics, planes, overlays


def _slice_stack(scene: Scene, plane: Plane) -> _SliceStack:
    """Sample evenly spaced slices through the central 90% of the visible volume."""
    slice_axis, *in_plane_axes = PLANES[plane]
    cumulative = np.cumsum(scene.visible.data.sum(axis=tuple(in_plane_axes)))
    first, last = np.searchsorted(cumulative, np.array([0.05, 0.95]) * cumulative[-1])
    depths = np.linspace(first, last, _SLICES_PER_PLANE)
    grid = scene.whole_slice_grid(plane, depths, _TILE_PX)
    opacity = scene.opacity(grid)
    layers = scene.sample_layers(grid, opacity > 0) * opacity

    # The brain's outline is its strongest edge, but it fits either handedness. Leave it out.
    interior = (grid.sample(scene.interior) > 0.9) & (smooth_slices(opacity, 4) > 0.95)
    edges = _detect_edges(smooth_slices(layers[0], _EDGE_FWHM_PX), interior, _EDGE_FRACTION)
    differences = (np.abs(layers[1] - layers[2]) * edges).sum(axis=(1, 2))
    offsets_mm = (depths - (scene.shape[slice_axis] - 1) / 2) * scene.voxel_mm
    return _SliceStack(layers, interior, edges, offsets_mm, differences)


def _detect_edges(slices: Array, mask: Array, fraction: float) -> Array:
    """Return the strongest local maxima of the gradient, up to a fraction of each slice's mask."""
    vertical, horizontal = (
        (np.roll(slices, 1, axis) - np.roll(slices, -1, axis)) ** 2 for axis in (1, 2)
    )
    strength = (vertical + horizontal) * mask
    # Non-maximum suppression, along the axis on which the intensity changes most.
    vertical_peaks, horizontal_peaks = (
        (strength >= np.roll(strength, 1, axis)) & (strength > np.roll(strength, -1, axis))
        for axis in (1, 2)
    )
    edges = np.where(vertical > horizontal, vertical_peaks, horizontal_peaks)
    for slice_edges, slice_strength, slice_mask in zip(edges, strength, mask, strict=True):
        count = int(fraction * np.count_nonzero(slice_mask)) + 1
        strongest = np.sort(slice_strength[slice_edges])[::-1][:count]
        if strongest.size:
            slice_edges &= slice_strength >= strongest[-1]
    return np.asarray(edges)


def _enlarged_edges(stack: _SliceStack, index: int) -> Array:
    """Return the edges of one slice, detected at twice the resolution of a tile."""
    upsample = cubic_weights(np.arange(2 * _TILE_PX) / 2 - 0.25, _TILE_PX)
    enlarged = upsample @ smooth_slices(stack.layers[0, index], _EDGE_FWHM_PX) @ upsample.T
    interior = stack.interior[index].repeat(2, axis=0).repeat(2, axis=1)
    edges = _detect_edges(enlarged[None], interior[None], _EDGE_FRACTION / 2)[0]
    # Thicken the lines, because those of one pixel fade when the browser shrinks the figure.
    return np.asarray(edges | np.roll(edges, 1, 0) | np.roll(edges, 1, 1))


def _edges_uri(edges: Array) -> str:
    """Encode a 2D mask as coloured lines on a transparent background."""
    figure = Image.fromarray(edges.view(np.uint8))
    figure.putpalette([*LINE_COLOUR, 0, *LINE_COLOUR, 255], "RGBA")
    return raster.data_uri(figure)


def _mosaic(slices_by_plane: dict[Plane, Array]) -> Array:
    """Tile slices into a 2D array, with one row for each plane."""
    return np.vstack([np.hstack(list(slices)) for slices in slices_by_plane.values()])


def _most_different_slices(stack: _SliceStack, count: int) -> list[int]:
    """Return the slices in which the registrations differ most, of which no two are adjacent."""
    chosen: list[int] = []
    for index in np.argsort(-stack.differences, kind="stable").tolist():
        if len(chosen) < count and all(abs(index - other) > 1 for other in chosen):
            chosen.append(index)
    return chosen


# The block map: a marker on the image for each block, showing the handedness that it favours.

# A square and a diamond of unit area, which can be told apart without colour.
_MARKER_CORNERS: dict[Handedness, Array] = {
    "original": np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]]) / 2,
    "flipped": np.array([[-1, 0], [0, -1], [1, 0], [0, 1]]) / np.sqrt(2),
}
# A marker's area grows with the block's difference in z up to this limit. Its width is then this
# fraction of a block's, at which neighbouring diamonds nearly touch.
_FULL_MARKER_Z_DIFFERENCE = 0.6
_FULL_MARKER_WIDTH = 0.68
# Markers are drawn this much larger and then shrunk, so that both shapes keep their true area.
_SUPERSAMPLING = 3
_MAX_MAP_SLICES = 12
_MAX_MAP_WIDTH_PX = 1280
_MAX_MAP_TILE_PX = 220


@dataclass(frozen=True)
class BlockMap:
    """A row of slices with a marker for each block, and the blocks that favour each handedness."""

    mosaic: Image.Image
    counts: dict[Handedness, int]


def draw_block_map(scene: Scene, blocks: Blocks) -> BlockMap:
    """Mark each block on the nearest of a row of slices, one slice for each layer of blocks."""
    slice_axis, _, column_axis = PLANES[scene.main_plane]
    centres = apply_transform(np.linalg.inv(scene.visible.affine), blocks.centres_mm)
    block_voxels = blocks.size_mm / scene.voxel_mm
    depths = _block_layer_depths(centres[slice_axis], block_voxels)

    # Square slices are cropped to the brain's width, so that more of them fit in a row.
    width_fraction = min(1.0, scene.shape[column_axis] / scene.shape.max())
    size_px = int(min(_MAX_MAP_TILE_PX, _MAX_MAP_WIDTH_PX / len(depths) / width_fraction))
    margin_px = int(size_px * (1 - width_fraction) / 2)
    grid = scene.whole_slice_grid(scene.main_plane, depths, size_px)
    grid = replace(grid, columns=grid.columns[margin_px : size_px - margin_px])
    tile_width_px = len(grid.columns)
    # The slices are dimmed so that the markers stand out.
    mosaic = Image.fromarray(np.hstack(list(scene.grey_slices(grid))) // 2).convert("RGB")

    centres_px = grid.pixel_coordinates(centres)
    # A block outside its tile would be drawn on the opposite side of the next slice.
    in_tile = (centres_px[0] > 0) & (centres_px[0] < tile_width_px)
    nearest_slice = np.abs(centres[slice_axis][:, None] - depths).argmin(axis=1)
    centres_px[0] += nearest_slice * tile_width_px
    widths_px = np.sqrt(np.minimum(np.abs(blocks.z_differences) / _FULL_MARKER_Z_DIFFERENCE, 1))
    widths_px *= _FULL_MARKER_WIDTH * block_voxels * size_px / scene.shape.max()

    favouring: dict[Handedness, Array] = {
        "original": blocks.z_differences > 0,
        "flipped": blocks.z_differences < 0,
    }
    for handedness, favours in favouring.items():
        drawn = favours & in_tile
        markers = _marker_mask(mosaic.size, centres_px[:, drawn], widths_px[drawn], handedness)
        mosaic.paste(HANDEDNESS_COLOURS[handedness], mask=markers)
    counts = {handedness: int(favours.sum()) for handedness, favours in favouring.items()}
    return BlockMap(mosaic, counts)


def _block_layer_depths(depths: Array, spacing: float) -> Array:
    """Return the depths of the fullest layers of a lattice, given its blocks' depths (n,)."""
    # Partial blocks at the brain's edge lie off the lattice, so its phase is a circular mean.
    phase = np.angle(np.exp(2j * np.pi * depths / spacing).sum()) / (2 * np.pi)
    layers, counts = np.unique(np.rint(depths / spacing - phase), return_counts=True)
    fullest = layers[np.argsort(-counts)[:_MAX_MAP_SLICES]]
    return np.asarray((np.sort(fullest) + phase) * spacing)


def _marker_mask(
    size_px: tuple[int, int], centres_px: Array, widths_px: Array, handedness: Handedness
) -> Image.Image:
    """Return an antialiased mask of one handedness's markers, at centres (2, n)."""
    mask = Image.new("L", (_SUPERSAMPLING * size_px[0], _SUPERSAMPLING * size_px[1]))
    draw = ImageDraw.Draw(mask)
    corners_px = centres_px.T[:, None] + widths_px[:, None, None] * _MARKER_CORNERS[handedness]
    for polygon in (_SUPERSAMPLING * corners_px).reshape(-1, 8).tolist():
        draw.polygon(polygon, fill=255)
    return mask.reduce(_SUPERSAMPLING)
