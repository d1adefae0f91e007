"""Tiny datasets whose truth is written in their voxels, and checks that read it from there.

An image has one bright voxel. Its offset from the centre is largest along the head's right, and
smallest along its superior. Its value gives the person, and the checks that abstain on this scan.
A simulated check may abstain, but is never wrong.
"""

from dataclasses import dataclass, replace
from enum import IntFlag
from types import SimpleNamespace

import nibabel as nib
import numpy as np

from benchmarks.histories import MIRROR, make_image
from bids_flipqc import DicomResult, FlipResult, GradientResult, LateralityResult
from bids_flipqc.catalogue import Code
from bids_flipqc.checks.dicom.compute import DicomOutcome, judge_header
from bids_flipqc.checks.flip.compute import FlipOutcome
from bids_flipqc.checks.gradients.compute import GradientOutcome
from bids_flipqc.checks.gradients.table import CHANGES, change_matrix
from bids_flipqc.checks.labels.compute import reversal
from bids_flipqc.checks.labels.result import LabelResult
from bids_flipqc.checks.laterality.compute import LateralityOutcome
from bids_flipqc.checks.orientation.compute import OrientationOutcome
from bids_flipqc.checks.orientation.result import OrientationResult
from bids_flipqc.checks.orientation.step import OrientationCheck
from bids_flipqc.findings import explain, make_finding
from tests.gate import simulation

IDENTITY = np.eye(3, dtype=int)
OFFSETS = np.array([2.5, 1.5, 0.5])
VECTORS = np.c_[np.zeros(3), np.random.default_rng(0).normal(size=(3, 7))]
VECTORS[:, 1:] /= np.linalg.norm(VECTORS[:, 1:], axis=0)
B_VALUES = np.array([0.0, *[1000] * 7])
# The label of a mask that the label check decides. It abstains on any other.
LESION = 2
WHY = explain("simulated", "It is simulated.")


class Abstains(IntFlag):
    FLIP = 1
    LATERALITY = 2
    ORIENTATION = 4
    GRADIENTS = 8
    # An undecided laterality score has the wrong sign.
    SIGN = 16


@dataclass
class Head:
    """`axes` takes the head's right, anterior and superior to the axes of the array."""

    person: int
    abstains: Abstains
    axes: np.ndarray


def read_head(volume):
    offsets = np.array(np.unravel_index(volume.argmax(), volume.shape)) - 3.5
    axes = (np.abs(offsets)[:, None] == OFFSETS) * np.sign(offsets)[:, None]
    person, abstains = divmod(round(float(volume.max())) - 1000, 32)
    return Head(person, Abstains(abstains), axes.astype(int))


def head_of(image):
    return read_head(image.volume.data * image.peak + image.floor)


def head_to_world(image):
    return image.volume.affine @ nib.affines.from_matvec(1.0 * head_of(image).axes, [3.5] * 3)


def add_scan(truth, person, name, storage="RAS", abstains=0, on_its_side=False):
    """Add an image such as "anat/T1w" to a dataset, with its gradient table if it has one."""
    data = np.full((8, 8, 8), 100, np.int16)
    data[6, 5, 4] = 1000 + 32 * person + abstains
    if on_its_side:
        data = np.rot90(data).copy()
        # This voxel tells the simulated DICOMs that the turn is how the head lay.
        data[0, 1, 0] = 99
    data[0, 0, 0] = 101 + len(truth)
    if name.endswith("mask"):
        data = (data > 999).astype(np.int16) * (LESION if "lesion" in name else 1)
    if n_volumes := {"dwi": len(B_VALUES), "epi": 2}.get(name[-3:]):
        data = np.stack([data] * n_volumes, axis=-1)
    to_storage = nib.orientations.ornt_transform(
        nib.io_orientation(np.eye(4)), nib.orientations.axcodes2ornt(storage)
    )
    image = nib.Nifti1Image(data, np.diag([3.0, 3, 3, 1])).as_reoriented(to_storage)
    folder, ending = name.split("/")
    stem = f"sub-{person}/{folder}/sub-{person}_{ending}"
    truth[f"{stem}.nii"] = make_image(np.asarray(image.dataobj).copy(), image.affine)
    if name.endswith("dwi"):
        volume = np.asarray(image.dataobj)[..., 0]
        truth[f"{stem}.bvec"] = true_bvecs(read_head(volume), image.affine)
        truth[f"{stem}.bval"] = B_VALUES


def sound_dataset(rng, abstention_rates):
    """Return two or three participants, each with a random choice of acquisitions.

    `abstention_rates` has, for any of `Abstains`, the fraction of scans to which it applies.
    """
    truth = {}
    acquisitions = [
        ["anat/T2w"],
        ["func/task-a_sbref"],
        ["func/task-b_sbref"],
        ["func/task-c_echo-1_sbref", "func/task-c_echo-2_sbref"],
        ["fmap/magnitude1", "fmap/phasediff"],
        ["fmap/dir-AP_epi"],
        ["dwi/dwi"],
        ["dwi/acq-complex_part-mag_dwi", "dwi/acq-complex_part-phase_dwi"],
    ]
    for person in range(rng.randint(2, 3)):
        t1w = rng.choice(
            [["anat/T1w"]] * 3 + [["anat/T1w", "anat/mod-T1w_defacemask"], ["anat/FLAIR"]]
        )
        for files in [t1w, *rng.sample(acquisitions, rng.randint(1, 4))]:
            storage = rng.choice(["RAS", "LAS", "PSR", "LIA"])
            for name in files:
                abstains = sum(a for a, rate in abstention_rates.items() if rng.random() < rate)
                add_scan(truth, person, name, storage, abstains)
    return truth


def true_bvecs(head, affine):
    along_voxels = head.axes @ VECTORS
    return MIRROR @ along_voxels if np.linalg.det(affine) > 0 else along_voxels


def may_be_posture(head):
    return head.axes[2, 2] == 1 and head.axes[1, 1] >= 0


def verdict_on_turned_heads(ours, theirs, findings):
    matching, opposite = (theirs.axes @ each @ ours.axes.T for each in (IDENTITY, MIRROR))
    is_flipped = np.linalg.det(matching) < 0
    original, flipped = (opposite, matching) if is_flipped else (matching, opposite)
    return FlipResult(
        verdict="DO_FLIP" if is_flipped else "NO_FLIP",
        transform_original=nib.affines.from_matvec(original.astype(float)).tolist(),
        transform_flipped=nib.affines.from_matvec(flipped.astype(float)).tolist(),
        findings=findings,
    )


def flip_check(reference, image, cost):
    ours, theirs = head_of(image), head_of(reference.image)
    findings, relation = image.geometry.findings, ours.axes @ theirs.axes.T
    if Abstains.FLIP in ours.abstains | theirs.abstains:
        reason_code = "registration_failed"
    elif ours.person != theirs.person:
        reason_code = "possibly_different_subject"
    elif not ours.axes[0, 0] and (ours.axes[:, 1:] == theirs.axes[:, 1:]).all():
        # Results that 0.3.0 stored mirrored the header's x, and missed a flip along another axis.
        return FlipOutcome(FlipResult(verdict="NO_FLIP", findings=findings))
    elif all(map(may_be_posture, (ours, theirs))) and not ours.axes[0, 0] * theirs.axes[0, 0]:
        return FlipOutcome(verdict_on_turned_heads(ours, theirs, findings))
    elif (relation[1:, 1:] != IDENTITY[1:, 1:]).any():
        reason_code = "axes_misoriented"
        findings += (make_finding(Code.AXES_MISORIENTED, WHY),)
    else:
        transform = head_to_world(reference.image) @ np.linalg.inv(head_to_world(image))
        verdict, name = ("NO_FLIP", "original") if relation[0, 0] == 1 else ("DO_FLIP", "flipped")
        fitted = {f"transform_{name}": tuple(map(tuple, transform.tolist()))}
        return FlipOutcome(FlipResult(verdict=verdict, findings=findings, **fitted))
    return FlipOutcome(
        FlipResult(verdict="INCONCLUSIVE", reason="?", reason_code=reason_code, findings=findings)
    )


def laterality_of(head):
    if (head.axes[1:, 1:] != IDENTITY[1:, 1:]).any():
        return LateralityResult.undecided(WHY)
    sign = float(head.axes[0, 0])
    if Abstains.LATERALITY in head.abstains:
        return LateralityResult.undecided(
            WHY, sign * (-0.1 if Abstains.SIGN in head.abstains else 0.2)
        )
    return LateralityResult(side="TYPICAL" if sign > 0 else "MIRRORED", score=sign)


def laterality_check(t1w, *_):
    result = laterality_of(head_of(t1w.image))
    findings = (make_finding(Code.ANATOMICAL_MIRRORED, WHY),) if result.side == "MIRRORED" else ()
    return LateralityOutcome(result), findings


def orientation_check(image, *_):
    head = head_of(image.image)
    if Abstains.ORIENTATION in head.abstains:
        return OrientationOutcome(OrientationResult.explained("UNKNOWN", WHY)), ()
    rotation = head.axes.T if np.linalg.det(head.axes) > 0 else MIRROR @ head.axes.T
    if (rotation == IDENTITY).all():
        return OrientationOutcome(OrientationResult.explained("CORRECT", WHY)), ()
    rotated = replace(head, axes=rotation @ head.axes)
    true_affine = nib.affines.from_matvec(rotation) @ image.image.geometry.affine
    result = replace(
        OrientationResult.explained("MISORIENTED", WHY),
        rotation=rotation.tolist(),
        true_axis_codes="".join(nib.aff2axcodes(true_affine)),
        laterality=laterality_of(rotated) if "T1w" in image.path else None,
    )
    return OrientationOutcome(result), (make_finding(Code.AXES_MISORIENTED, WHY),)


def gradient_check(volumes, affine, table):
    head = read_head(next(iter(volumes)))
    truth = true_bvecs(head, affine)
    for change in CHANGES if Abstains.GRADIENTS not in head.abstains else ():
        changed = change_matrix(change) @ table.vectors
        fits = any(np.allclose(sign * changed, truth, atol=1e-4) for sign in (1, -1))
        if fits and np.array_equal(table.b_values, B_VALUES):
            verdict = "MATCH" if change == "x,y,z" else "MISMATCH"
            return GradientOutcome(GradientResult(verdict=verdict, change=change, evidence=9.0))
    return GradientOutcome(GradientResult(verdict="INCONCLUSIVE", reason="?", reason_code="weak"))


def dicom_check(scan, *_):
    """Give the real comparison of headers the true affine. A third of the scans have no DICOMs."""
    volumes = list(scan.stored_volumes())
    first, last = read_head(volumes[0]), read_head(volumes[-1])
    serial_number = np.unique(volumes[0])[-2]
    if serial_number % 3 == 0 or (first.axes != last.axes).any():
        result = DicomResult(verdict="NOT_FOUND", reason="?", reason_code="no_series")
        return DicomOutcome(result, volumes[0])
    posture = np.array([[0, -1, 0], [1, 0, 0], [0, 0, 1]]) if volumes[0].min() == 99 else IDENTITY
    axes = posture @ first.axes.T
    to_scanner = nib.affines.from_matvec(3.0 * axes, 10.5 * (1 - axes.sum(axis=1)))
    source = SimpleNamespace(
        series=SimpleNamespace(number=1),
        affine=to_scanner,
        stack=SimpleNamespace(is_even=True),
    )
    stored_axes = "".join(nib.aff2axcodes(scan.affine))
    return DicomOutcome(replace(judge_header(scan, source), stored_axes=stored_axes), volumes[0])


def side_change_check(scan, _):
    """Like the real check, it looks only along the header's left-right axis."""
    axis = int(nib.io_orientation(scan.affine)[:, 0].argmin())
    positions = {
        np.unravel_index(each.argmax(), each.shape)[axis] for each in scan.stored_volumes()
    }
    return make_finding(Code.SERIES_CHANGES_SIDE, WHY) if len(positions) > 1 else None


def axes_to_reverse(follower, source, reversals=((0,), (1,), (2,)), min_gain=1):
    better = (axes for axes in reversals if np.flip(follower, axes).argmax() == source.argmax())
    return next(better, ())


def read_fingerprint(out_dir, record, size):
    volume = np.asarray(nib.load(out_dir.with_name("bids") / record.image).dataobj)
    head = read_head(volume[..., 0] if volume.ndim == 4 else volume)
    return np.random.default_rng(head.person).normal(0, 30, (2, 2, 100)).astype(np.int8)


def label_check(labels, parent, name):
    """Compare the place of the mask's one voxel with that of the parent's bright one."""
    mask = labels.volume
    mirrored = reversal(mask.affine, mask.data.shape) @ mask.affine
    voxel = [*np.unravel_index(mask.data.argmax(), mask.data.shape), 1]
    bright = parent.volume.affine @ [*np.unravel_index(parent.volume.data.argmax(), (8,) * 3), 1]
    result = LabelResult(parent=name, verdict="INCONCLUSIVE", reason=WHY.text, reason_code="")
    if mask.data.max() == LESION and np.allclose(mask.affine @ voxel, bright):
        return replace(result, verdict="NO_FLIP")
    if mask.data.max() == LESION and np.allclose(mirrored @ voxel, bright):
        findings = (make_finding(Code.LABELS_MIRRORED, WHY.extend("", parent=name)),)
        affine = tuple(map(tuple, mirrored.tolist()))
        return replace(result, verdict="DO_FLIP", findings=findings, mirrored_affine=affine)
    return result


def install(patch):
    """Simulate every check, and leave out the pages."""
    run_orientation = OrientationCheck.run
    simulation.install(patch, digests=True)
    patch.setattr(OrientationCheck, "run", run_orientation)
    replacements = {
        "checks.images.compute_flip": flip_check,
        "checks.laterality.step.check_loaded_laterality": laterality_check,
        "checks.orientation.step.check_loaded_orientation": orientation_check,
        "checks.gradients.step.compute_gradient_check": gradient_check,
        "checks.gradients.step.gradient_key_figure": lambda *_: "data:image/webp;base64,",
        "checks.dicom.step.compare_with_dicoms": dicom_check,
        "checks.conversion.step.find_side_change": side_change_check,
        "checks.conversion.faults.find_side_change": side_change_check,
        "checks.conversion.dependents.axes_to_reverse": axes_to_reverse,
        "repair.dependents.axes_to_reverse": axes_to_reverse,
        "checks.labels.step.compare_with_parent": label_check,
        "checks.labels.step.labels_figure": lambda *_: None,
        "repair.dependents.compare_with_parent": label_check,
        "checks.identity.compare.read_fingerprint": read_fingerprint,
        "checks.identity.compare.share_most_voxels": lambda *_: False,
        "workflow.job.refresh_page": lambda *_, **__: None,
        "workflow.levels.write_pages": lambda *_: None,
        "report.group.group_page": lambda *_: "",
    }
    for name, replacement in replacements.items():
        patch.setattr(f"bids_flipqc.{name}", replacement)
