"""One slice as the DICOMs and the image each have it, labelled from their own headers."""

import numpy as np
from nibabel import orientations
from PIL import Image

from bids_flipqc.arrays import Array
from bids_flipqc.checks.dicom.matching import Probe
from bids_flipqc.checks.dicom.result import DicomResult
from bids_flipqc.checks.dicom.search import Source
from bids_flipqc.checks.thumbnail import slice_above_eyes
from bids_flipqc.plotting import raster

_PANEL_PX, _MARGIN_PX = 176, 22
_OPPOSITE = str.maketrans("LRPAIS", "RLAPSI")
_WHITE_PERCENTILE = 99.5


def dicom_figure(probe: Probe, source: Source, result: DicomResult) -> str:
    """Draw an axial slice of the DICOM volume and of the image, as a data URI.

    Both have the layout that the DICOMs give, so only the labels can differ. The DICOMs were never
    defaced, so whatever is masked or padding in the image is hidden in them too.
    """
    placement = source.match.placements[0]
    affine = source.stack.affine @ placement
    to_ras = orientations.io_orientation(affine)
    right, anterior, _ = np.argsort(to_ras[:, 0]).tolist()
    volume = np.nan_to_num(probe.first_volume.astype(np.float32), posinf=0, neginf=0)
    in_ras = orientations.apply_orientation(volume, to_ras)
    height = slice_above_eyes(in_ras)
    own = in_ras[:, :, height]

    ras_voxels = np.stack([*np.indices(own.shape), np.full(own.shape, height), np.ones(own.shape)])
    to_dicom = placement @ orientations.inv_ornt_aff(to_ras, volume.shape)
    indices = np.rint(np.tensordot(to_dicom[:3], ras_voxels, 1)).astype(int)
    flat = np.ravel_multi_index(tuple(indices), source.volume.shape, mode="clip")
    is_shown = orientations.apply_orientation(probe.is_content, to_ras)[:, :, height]
    theirs = np.nan_to_num(source.volume.take(flat))
    theirs[~is_shown] = theirs.min()

    extent_mm = np.linalg.norm(affine[:3, [right, anterior]], axis=0) * own.shape
    size = np.maximum(np.rint(_PANEL_PX * extent_mm / extent_mm.max()), 1).astype(int).tolist()
    width = _PANEL_PX + 2 * _MARGIN_PX
    picture = Image.new("RGB", (2 * width, width + raster.LINE_HEIGHT_PX))
    panels = ("DICOM", theirs, result.true_axes), ("NIfTI", own, result.stored_axes)
    for left, (title, values, codes) in zip((0, width), panels, strict=True):
        towards = [(codes or "???")[axis] for axis in (right, anterior)]
        towards = [
            code if to_ras[axis, 1] > 0 else code.translate(_OPPOSITE)
            for code, axis in zip(towards, (right, anterior), strict=True)
        ]
        picture.paste(_draw_panel(values, (size[0], size[1]), title, *towards), (left, 0))
    return raster.data_uri(picture, quality=60)


def _draw_panel(
    values: Array, size: tuple[int, int], title: str, rightwards: str, upwards: str
) -> Image.Image:
    """Draw a slice (x, y), with the axis code of each direction at that edge."""
    resized = raster.resize_bicubic(np.ascontiguousarray(values[:, ::-1].T, np.float32), size)
    grey = raster.scale_to_uint8(resized, values.min(), np.percentile(resized, _WHITE_PERCENTILE))
    width, top = _PANEL_PX + 2 * _MARGIN_PX, raster.LINE_HEIGHT_PX
    panel = Image.new("RGB", (width, width + top))
    panel.paste(Image.fromarray(grey), ((width - size[0]) // 2, top + (width - size[1]) // 2))
    middle, far = (width - _MARGIN_PX) // 2, width - _MARGIN_PX
    raster.draw_text(panel, (width // 2, 0), title, centred=True)
    for code, expected, x, y in (
        (rightwards.translate(_OPPOSITE), "L", 0, middle),
        (rightwards, "R", far, middle),
        (upwards, "A", middle, 0),
        (upwards.translate(_OPPOSITE), "P", middle, far),
    ):
        colour = raster.HANDEDNESS_COLOURS["original" if code == expected else "flipped"]
        raster.draw_text(panel, (x + _MARGIN_PX // 2, top + y), code, colour, centred=True)
    return panel
