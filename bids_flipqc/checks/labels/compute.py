"""Decide whether a label image fits its parent as stored or mirrored. Nothing is registered.

The two are compared in world coordinates, so their grids and storage orders may differ.
docs/labels.md gives the measurements behind the thresholds.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from nibabel import orientations

from bids_flipqc.arrays import Array
from bids_flipqc.catalogue import Code, Verdict
from bids_flipqc.checks.labels.boundary import Boundary, EdgeFit, find_boundary
from bids_flipqc.checks.labels.content import read_labels
from bids_flipqc.checks.labels.result import LabelResult
from bids_flipqc.checks.labels.sides import find_exchanged_hemispheres
from bids_flipqc.findings import Explanation, Finding, explain, make_finding
from bids_flipqc.image.reference_volume import ReferenceVolume
from bids_flipqc.image.scan import Scan
from bids_flipqc.image.volume import Volume, apply_transform


class _Margins(NamedTuple):
    """By how much the better handedness must win.

    Its fit must exceed chance by `evidence` standard deviations, and be `ratio` times that of the
    other. A mirror may merely happen to undo a displacement, so it must also be `ratio_to_slid`
    times the other's wherever that is slid along x, and for a flip along y and z too.
    """

    evidence: float
    ratio: float
    ratio_to_slid: float


_FOCAL = _Margins(5.0, 1.4, 1.1)
# Labels that span the brain have few places in which to meet an edge by luck, and keep part of
# their fit when shifted. Their outline is nearly symmetric, but so long that a small lead is real.
_EXTENSIVE = _Margins(3.5, 1.2, 1.03)
# Labels are extensive if, along every axis, they span this share of the head.
_EXTENSIVE_SHARE = 0.5
# Chance is the fit of this many copies, shifted by so many times `EdgeFit.reach_mm`.
_N_SHIFTS, _SHIFT_RANGE = 48, (6, 25)
# The longest slide along x, y and z, in the same unit. A mirror undoes no shift along the last two.
_MAX_SLIDE = (12, 5, 5)
# A long boundary can stand out from chance with a fit that is too poor to mean anything.
_MIN_FIT = 0.15
# Labels lie off their parent if less of their boundary than this is in its field of view.
_MIN_SHARE_IN_VIEW = 0.02
# A sphere or a box has at least this Dice overlap with its inversion through its own centre.
_DRAWN_SHAPE_DICE = 0.95


@dataclass(frozen=True)
class LabelImage:
    """A label image in memory. `hemispheres` has "left" or "right" by label, if a table says."""

    volume: Volume
    oriented: bool = True
    hemispheres: Mapping[int, str] | None = None

    @classmethod
    def read(cls, scan: Scan, hemispheres: Mapping[int, str] | None = None) -> "LabelImage":
        """Read a mask, a segmentation or a probability map, or raise `InputError`."""
        return cls(read_labels(scan), scan.geometry.oriented, hemispheres)

    @cached_property
    def boundary(self) -> Boundary:
        """A sample of its boundaries."""
        return find_boundary(self.volume.data)

    @cached_property
    def hemisphere_findings(self) -> tuple[Finding, ...]:
        """The finding that labels lie in the other hemisphere than they name, if they do."""
        found = self.oriented and find_exchanged_hemispheres(self.volume, self.hemispheres)
        return (found,) if found else ()

    @cached_property
    def is_drawn_shape(self) -> bool:
        """Whether it is one region that is symmetric about its centre, as a sphere or a box is."""
        if self.boundary.pairs.any():
            return False
        inside = self.volume.data != 0
        spans = [np.flatnonzero(inside.any(axis=others)) for others in ((1, 2), (0, 2), (0, 1))]
        box = inside[tuple(slice(each[0], each[-1] + 1) for each in spans)]
        return bool((box & np.flip(box)).sum() >= _DRAWN_SHAPE_DICE * box.sum())


def compare_with_parent(labels: LabelImage, parent: ReferenceVolume, name: str) -> LabelResult:
    """Test a label image against the image called `name`."""
    if not (labels.oriented and parent.geometry.oriented):
        template = "Its header or that of {parent:name} does not say which side is left."
        why = explain("labels_unoriented", template, parent=name)
        result = LabelResult.explained(name, Verdict.INCONCLUSIVE, why)
    elif not labels.boundary.n_faces:
        why = explain("labels_empty", "It has no boundary: every voxel has the same label.")
        result = LabelResult.explained(name, Verdict.INCONCLUSIVE, why)
    else:
        result = _compare_handedness(labels, parent, name)
    return replace(result, findings=(*result.findings, *labels.hemisphere_findings))


def _compare_handedness(labels: LabelImage, parent: ReferenceVolume, name: str) -> LabelResult:
    stored = labels.volume.affine
    fit = EdgeFit(labels.boundary, stored, parent.volume)
    mirrored, *others = _mirror_images(labels.volume, parent)
    for affine in others:
        if fit(affine) > _FOCAL.ratio_to_slid * fit(mirrored):
            mirrored = affine
    fit_stored, fit_mirrored = fit(stored), fit(mirrored)
    is_mirrored = fit_mirrored > fit_stored
    better, worse = (mirrored, stored) if is_mirrored else (stored, mirrored)
    best_fit, other_fit = max(fit_stored, fit_mirrored), min(fit_stored, fit_mirrored)

    evidence = _evidence_over_chance(fit, better)
    is_extensive = _is_extensive(labels.boundary.in_world(better), parent.volume)
    margins = _EXTENSIVE if is_extensive else _FOCAL
    follows_edges = evidence >= margins.evidence and best_fit >= _MIN_FIT
    slides = ((0, 2, 1, 0), (2, 1, 0)) if is_mirrored else ((0,),)
    is_clear = (
        follows_edges
        and best_fit >= margins.ratio * other_fit
        and all(
            best_fit >= margins.ratio_to_slid * _best_fit_if_slid(fit, worse, axes)
            for axes in slides
        )
    )

    def because(reason_code: str, text: str) -> Explanation:
        template = text + " The fit is {fit_stored:.2f} as stored and {fit_mirrored:.2f} mirrored."
        return explain(
            reason_code, template, parent=name, fit_stored=fit_stored, fit_mirrored=fit_mirrored
        )

    verdict, findings = Verdict.INCONCLUSIVE, []
    if is_clear and not labels.is_drawn_shape:
        verdict = Verdict.DO_FLIP if is_mirrored else Verdict.NO_FLIP
        if is_mirrored:
            text = "Its boundaries follow the edges of {parent:name} only when mirrored."
            why = because("labels_mirrored", text)
            findings.append(make_finding(Code.LABELS_MIRRORED, why))
        else:
            why = because("labels_fit", "Its boundaries follow the edges of {parent:name}.")
    elif fit.share_in_view(stored) < _MIN_SHARE_IN_VIEW:
        template = "It lies outside the field of view of {parent:name}."
        why = explain("labels_off_parent", template, parent=name)
        findings.append(make_finding(Code.LABELS_MISFIT, why, "error"))
    elif not follows_edges and (misplaced := _why_misplaced(labels, parent, name)):
        why = misplaced
        findings.append(make_finding(Code.LABELS_MISFIT, why))
    elif labels.is_drawn_shape:
        text = "It is a regular shape, such as a sphere or a box, which follows no anatomy."
        why = explain("drawn_shape", text)
    elif follows_edges:
        why = because("fits_both_ways", "It fits {parent:name} about as well when mirrored.")
    else:
        text = "It follows no edges of {parent:name}, either as stored or mirrored."
        why = because("follows_no_edges", text)
        # A lesion need not show in this contrast, but the outline of a brain or a tissue would.
        if is_extensive:
            findings.append(make_finding(Code.LABELS_MISFIT, why))
    return replace(
        LabelResult.explained(name, verdict, why),
        fit_stored=fit_stored,
        fit_mirrored=fit_mirrored,
        evidence=evidence,
        mirrored_affine=tuple(map(tuple, mirrored.tolist())),
        findings=tuple(findings),
    )


def _why_misplaced(labels: LabelImage, parent: ReferenceVolume, name: str) -> Explanation | None:
    """Say what suggests that labels are in the wrong place, whatever their shape."""
    low_mm, high_mm = head_bounds_mm(parent.volume)
    points_mm = labels.boundary.in_world(labels.volume.affine).T
    if ((points_mm >= low_mm) & (points_mm <= high_mm)).all(axis=1).mean() < _MIN_SHARE_IN_VIEW:
        return explain("labels_off_head", "It lies beside the head in {parent:name}.", parent=name)
    has_its_affine = np.allclose(labels.volume.affine, parent.geometry.affine, rtol=0, atol=0.01)
    if has_its_affine and not _has_shape_of(labels.volume, parent):
        template = "It has the affine of {parent:name} but another matrix, as a copied header has."
        return explain("labels_other_matrix", template, parent=name)
    return None


def _has_shape_of(labels: Volume, parent: ReferenceVolume) -> bool:
    # The parent's reference volume may be downsampled, but keeps the centre of its grid.
    centre_mm = _centre_mm(Volume(labels.data, parent.geometry.affine))
    return np.allclose(centre_mm, _centre_mm(parent.volume), rtol=0, atol=0.01)


def reversal(affine: Array, shape: tuple[int, ...]) -> Array:
    """Return the reflection (4, 4) of the world that reverses a grid's left-right voxel axis."""
    axis = int(orientations.io_orientation(affine)[:, 0].argmin())
    in_voxels = np.eye(4)
    in_voxels[axis, [axis, 3]] = -1, shape[axis] - 1
    return np.asarray(affine @ in_voxels @ np.linalg.inv(affine))


def _mirror_images(labels: Volume, parent: ReferenceVolume) -> list[Array]:
    """Return the affines that undo each way in which labels get mirrored, the likeliest first.

    Their voxels were reversed; they were drawn on a reversed parent and then cropped; the header's
    x was negated; or they have the parent's voxels under a header of the other handedness.
    """
    affine, parent_affine = labels.affine, parent.geometry.affine
    affines = [
        reversal(affine, labels.data.shape) @ affine,
        reversal(parent.volume.affine, parent.volume.data.shape) @ affine,
        np.diag([-1, 1, 1, 1]) @ affine,
    ]
    if _has_shape_of(labels, parent) and np.linalg.det(affine @ parent_affine) < 0:
        affines.insert(1, parent_affine)
    return affines


def _centre_mm(volume: Volume) -> Array:
    return apply_transform(volume.affine, (np.array(volume.data.shape)[:, None] - 1) / 2)


def _best_fit_if_slid(fit: EdgeFit, affine: Array, axes: tuple[int, ...]) -> float:
    """Slide the labels to their best fit along each of some world axes in turn."""
    best_mm = np.zeros(3)
    for axis in axes:
        steps_mm = np.arange(-_MAX_SLIDE[axis], _MAX_SLIDE[axis] + 1) * fit.reach_mm
        shifts_mm = best_mm + np.outer(steps_mm, np.eye(3)[axis])
        best_mm = shifts_mm[np.argmax([fit(affine, each) for each in shifts_mm])]
    return fit(affine, best_mm)


def _evidence_over_chance(fit: EdgeFit, affine: Array) -> float:
    random = np.random.default_rng(0)
    directions = random.normal(size=(_N_SHIFTS, 3))
    lengths_mm = fit.reach_mm * random.uniform(*_SHIFT_RANGE, _N_SHIFTS)
    shifts_mm = directions * (lengths_mm / np.linalg.norm(directions, axis=1))[:, None]
    by_chance = [fit(affine, each) for each in shifts_mm]
    # On a blank background every shifted copy has a fit of 0.
    return float((fit(affine) - np.mean(by_chance)) / max(float(np.std(by_chance)), 0.005))


def _is_extensive(boundary_mm: Array, parent: Volume) -> bool:
    head_span_mm = np.ptp(head_bounds_mm(parent), axis=0)
    return bool((np.ptp(boundary_mm, axis=1) >= _EXTENSIVE_SHARE * head_span_mm).all())


def head_bounds_mm(image: Volume) -> Array:
    """Return the lower and the upper corner (2, 3) of the box that holds an image's bright part."""
    coarse = Volume(image.data[::3, ::3, ::3], image.affine @ np.diag([3, 3, 3, 1]))
    head_mm = coarse.world_coordinates(coarse.data >= min(coarse.data.mean(), coarse.data.max()))
    return np.asarray(np.percentile(head_mm, [1, 99], axis=1))
