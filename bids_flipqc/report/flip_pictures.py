"""The pictures of a flip check, as they are stored. All have the subject's left on the left."""

from typing import Any

import numpy as np

from bids_flipqc.arrays import Array
from bids_flipqc.flip.check import Checked
from bids_flipqc.image.volume import transform
from bids_flipqc.report import pixels
from bids_flipqc.report.close_ups import WIDTH_MM, CloseUp, close_ups, locator
from bids_flipqc.report.evidence_map import evidence_map
from bids_flipqc.report.key_picture import key_picture
from bids_flipqc.report.scene import SIDES, Scene, Underlay
from bids_flipqc.report.sheets import sheets

__all__ = ["Underlay", "flip_pictures"]

# Nearer than this share of a close-up's width, its middle holds some of both hemispheres.
_MIDLINE_SHARE = 0.25


def flip_pictures(checked: Checked, underlay: Underlay, *, oriented: bool) -> dict[str, Any]:
    """Pictures in the image's own world, to which the reference has been moved both ways.

    There are none if it could not be aligned. `oriented` is whether its header tells its sides.
    """
    if checked.fixed is None:
        return {}
    result = checked.result
    fits = np.array([result.transform_original, result.transform_flipped])
    scene = Scene.of(checked.fixed, underlay, fits)
    pictures, evidence = sheets(scene), None
    if checked.blocks:
        evidence = evidence_map(scene, checked.blocks)
        uri = pixels.data_uri(evidence.sheet, 80, effort=0)
        pictures["blocks"] = {"uri": uri, "plane": scene.main_plane} | evidence.counts
    if chosen := close_ups(scene):
        decided = result.verdict in ("NO_FLIP", "DO_FLIP")
        pictures["close_ups"] = [_stored(scene, each, decided) for each in chosen]
        if result.verdict != "NO_FLIP" or result.findings:
            pictures["key"] = key_picture(chosen[0], locator(scene, chosen[0]), evidence, oriented)
    return pictures


def _stored(scene: Scene, close_up: CloseUp, decided: bool) -> dict[str, Any]:
    panels = zip(("image", *SIDES), close_up.panels, strict=True)
    return {name: pixels.data_uri(panel, 90) for name, panel in panels} | {
        "place": _place(scene, close_up, decided),
        "locator": pixels.data_uri(locator(scene, close_up)),
        "outline": pixels.data_uri(close_up.outline),
        "correlations": dict(zip(SIDES, np.round(close_up.correlations, 2).tolist(), strict=True)),
        "inverted": close_up.inverted,
    }


def _place(scene: Scene, close_up: CloseUp, decided: bool) -> str:
    """Only the fits of a decided check are sure to be each other's mirror image."""
    plane = close_up.cut.plane.capitalize()
    if not decided:
        return plane
    rightward_mm = _from_midline_mm(
        scene.fits, transform(scene.shown.affine, close_up.centre[:, None])
    )
    if abs(rightward_mm) < _MIDLINE_SHARE * WIDTH_MM * scene.scale:
        return f"{plane}, about the midline"
    return f"{plane}, on this image's {'right' if rightward_mm > 0 else 'left'}"


def _from_midline_mm(fits: Array, position_mm: Array) -> float:
    """One fit and the other's inverse carry a point to its counterpart across the midline."""
    there_and_back = np.linalg.inv(fits[::-1]) @ fits
    return float((position_mm - transform(there_and_back, position_mm))[:, 0].mean() / 2)
