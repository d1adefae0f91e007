"""The orientation check, on the bundled template's own brain and on real scans."""

import json
from dataclasses import replace
from functools import cache

import nibabel as nib
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from bids_flipqc.checks.images import load_single_image
from bids_flipqc.checks.laterality.model import load_model
from bids_flipqc.checks.laterality.result import LateralityResult
from bids_flipqc.checks.orientation.compute import judge_matches
from bids_flipqc.checks.orientation.figures import orthogonal_slices
from bids_flipqc.checks.orientation.search import AXIS_ROTATIONS, Match
from bids_flipqc.checks.orientation.step import bundled_template, check_loaded_orientation
from bids_flipqc.evidence.axes import SPHINX_ROTATION
from bids_flipqc.image.reading import open_scan
from bids_flipqc.image.volume import Volume
from bids_flipqc.registration.transforms import affine_from, rotation_matrix
from bids_flipqc.testing.demo import nifti
from tests.helpers import bids_flipqc, like, make_dataset, non_empty, table, voxels

pytestmark = pytest.mark.all_rotations

BACK_TO_FRONT = np.diag([-1, -1, 1])


@cache
def inverted_brain():
    """The bundled template with its contrast inverted, as a stand-in for a T2w."""
    brain = load_model().brain
    return nifti(np.where(brain.data > 0, 1000 * (2 - brain.data), 0).astype("f4"), brain.affine)


def in_world(image, change):
    """Return an image whose header's world axes are changed by a (3, 3) matrix."""
    return like(image, affine=affine_from(np.array(change)) @ image.affine)


def check(image):
    return check_loaded_orientation(load_single_image(open_scan(image), None)[0])[0].result


def judge(rotation, affine=None, similarities=(0.4, 0.1)):
    """Judge a match in which the brain's axes are the columns of `rotation`."""
    template = bundled_template()
    head = Volume(template.mask.data, affine_from(rotation) @ template.mask.affine)
    matches = [Match(affine_from(rotation), each) for each in similarities]
    return judge_matches(template, head, matches, np.eye(4) if affine is None else affine)


def run_app(tmp_path, files, *options):
    """Run both levels. Return the stored orientation results and the misoriented images."""
    bids, out = make_dataset(tmp_path / "bids", files), tmp_path / "out"
    ran = bids_flipqc(bids, out, "participant", "group", "--nprocs", 1, *options)
    assert ran.code == 0, ran.err
    records = [json.loads(path.read_text()) for path in sorted(out.glob("sub-*/**/*.json"))]
    results = {each["image"]: each["orientation"] for each in records if "orientation" in each}
    findings = table(out / "group_findings.tsv")
    return results, [row["image"] for row in findings if row["code"] == "axes_misoriented"]


def test_a_correct_header_passes_in_any_contrast():
    assert check(inverted_brain()).verdict == "CORRECT"


@pytest.mark.parametrize(
    ("change", "true_axis_codes", "sphinx"),
    [(np.diag([1, -1, 1]), "LAS", False), (SPHINX_ROTATION, "RAS", True)],
    ids=["y reversed", "sphinx"],
)
def test_the_true_axes_are_named_apart_from_a_mirroring(change, true_axis_codes, sphinx):
    result = check(in_world(inverted_brain(), change))
    assert (result.verdict, result.true_axis_codes) == ("MISORIENTED", true_axis_codes)
    assert (result.sphinx, "sphinx" in result.reason) == (sphinx, sphinx)
    np.testing.assert_array_equal((result.rotation @ np.array(change))[1:], np.eye(3)[1:])


def test_every_rotation_of_a_tilted_head_is_undone():
    tilt = rotation_matrix(np.radians([20, 5, -8]))
    assert judge(tilt).verdict == "CORRECT"
    for change in AXIS_ROTATIONS[1:]:
        np.testing.assert_array_equal(judge(change @ tilt).rotation @ change, np.eye(3))


@pytest.mark.parametrize("pitch_degrees", [45, 60, 135])
def test_a_head_between_two_orientations_is_unknown(pitch_degrees):
    assert judge(rotation_matrix(np.radians([pitch_degrees, 0, 0]))).reason_code == "oblique_head"


@pytest.mark.parametrize(
    ("degrees_xyz", "side", "may_be_posture"),
    [
        ((70, 0, 0), "TYPICAL", True),
        ((0, -70, 0), "UNDECIDED", True),
        ((0, 0, 90), "MIRRORED", True),
        ((60, 0, 90), "TYPICAL", True),
        ((0, 90, 0), "MIRRORED", False),
        ((90, 0, 90), "TYPICAL", False),
        ((180, 0, 0), "TYPICAL", False),
    ],
)
def test_a_rotation_that_a_head_can_have_may_be_a_posture(degrees_xyz, side, may_be_posture):
    result = judge(Rotation.from_euler("xyz", degrees_xyz, degrees=True).as_matrix())
    assert result.verdict == "MISORIENTED"
    assert replace(result, laterality=LateralityResult(side=side)).may_be_posture == may_be_posture


@pytest.mark.parametrize("similarities", [(0.3, 0.25), (0.1, 0.02), (0.15,)])
def test_a_weak_or_narrow_winner_is_unknown(similarities):
    assert judge(BACK_TO_FRONT, similarities=similarities).reason_code == "no_clear_match"


def test_reordered_voxels_of_very_oblique_slices_are_never_named_wrongly():
    slices = rotation_matrix(np.radians([-28, 24, 15]))
    reason_codes = set()
    for order in AXIS_ROTATIONS[1:]:
        result = judge(slices @ order @ slices.T, affine_from(slices))
        reason_codes.add(result.reason_code)
        true_codes = "".join(nib.aff2axcodes(affine_from(slices @ order.T)))
        assert result.verdict == "UNKNOWN" or result.true_axis_codes == true_codes
    assert {"oblique_slices", "axes_misoriented"} <= reason_codes


def test_a_phantom_is_unknown():
    radius_mm = np.linalg.norm(3 * (np.indices((64,) * 3) - 31.5), axis=0)
    noise = np.random.default_rng(0).normal(0, 20, radius_mm.shape)
    sphere = np.abs(1000 * (radius_mm < 80) + noise).astype("f4")
    assert check(nifti(sphere, np.diag([3, 3, 3, 1]))).reason_code == "no_clear_match"


def test_a_brain_inside_a_body_is_unknown():
    brain = in_world(inverted_brain(), 0.65 * BACK_TO_FRONT)
    padded = np.pad(voxels(brain), 48)
    texture = Volume(np.random.default_rng(0).normal(size=padded.shape), brain.affine).blurred(12)
    body = np.pad((700 + 150 * texture.data / texture.data.std())[4:-4, 4:-4, 4:-4], 4)
    assert check(like(brain, np.where(padded > 0, padded, body).astype("f4"))).verdict == "UNKNOWN"


def test_the_corrected_slices_have_right_anterior_and_superior_where_they_are_labelled():
    data = np.zeros((41,) * 3, "f4")
    data[24:, 24:, 24:] = 1
    to_header = affine_from(np.array(SPHINX_ROTATION))
    image = Volume(data, to_header).blurred(12)
    slices = orthogonal_slices(image, Volume(data >= 0, to_header), np.array(SPHINX_ROTATION))
    for panel in non_empty(slices):
        row, column = np.unravel_index(panel.argmax(), panel.shape)
        assert row < len(panel) / 2 < column


@pytest.mark.parametrize("name", ["a_T1w", "a_T2w", "b_T1w", "b_T2w", "c_T1w"])
def test_an_infant_is_misoriented_as_published_and_correct_once_corrected(shared, name):
    image = nib.load(shared / f"data/infants/sub-{name[0]}/anat/sub-{name}.nii.gz")
    np.testing.assert_array_equal(check(like(image)).rotation, BACK_TO_FRONT)
    assert check(in_world(image, BACK_TO_FRONT)).verdict == "CORRECT"


@pytest.mark.parametrize(
    ("name", "advice"),
    [
        ("slab/sub-01/anat/sub-01_T1w", "slab"),
        ("slab/sub-01/func/sub-01_task-x_bold", "slab"),
        ("lemur/anat", "--template"),
        ("animals/macaque_T1w", "--template"),
    ],
)
def test_a_slab_or_an_animal_is_unknown(shared, name, advice):
    result = check(shared / f"data/{name}.nii.gz")
    assert result.verdict == "UNKNOWN"
    assert advice in result.reason


def test_only_unlinked_images_are_tested_and_each_fault_is_reported_once(shared, tmp_path):
    source = shared / "data/real/sub-06"
    t1w = nib.load(source / "anat/sub-06_T1w.nii.gz")
    run = nib.load(source / "func/sub-06_task-rest_bold.nii.gz")
    epi = like(run, voxels(run).mean(axis=3))
    y_reversed, z_reversed = np.diag([1, -1, 1]), np.diag([1, 1, -1])
    files = {
        "sub-a/anat/sub-a_T1w.nii": in_world(t1w, y_reversed),
        "sub-a/func/sub-a_task-linked_sbref.nii": in_world(epi, y_reversed),
        "sub-a/func/sub-a_task-other_sbref.nii": in_world(epi, z_reversed),
    }
    results, misoriented = run_app(tmp_path, files)
    best, linked, other = files
    assert results[linked] is None
    assert [misoriented.count(image) for image in (best, other)] == [1, 1]
    assert results[other]["rotation"] == np.diag([-1, 1, -1]).tolist()
    # Reversing y mirrors the brain, which no rotation undoes.
    assert results[best]["laterality"]["side"] == "MIRRORED"
    true_codes = "".join(nib.aff2axcodes(t1w.affine))
    assert f"its true axes are {true_codes}" in (tmp_path / "out/sub-a.html").read_text("utf-8")


def test_a_run_that_is_turned_from_its_reference_is_tested_itself(shared, tmp_path):
    source = shared / "data/real/sub-06"
    run = nib.load(source / "func/sub-06_task-rest_bold.nii.gz")
    swapped = "sub-a/func/sub-a_task-a_sbref.nii"
    files = {
        "sub-a/anat/sub-a_T1w.nii": like(nib.load(source / "anat/sub-06_T1w.nii.gz")),
        swapped: in_world(like(run, voxels(run).mean(axis=3)), np.eye(3)[[1, 0, 2]]),
    }
    results, misoriented = run_app(tmp_path, files)
    assert misoriented == [swapped]
    assert "may be how the head lay" in results[swapped]["reason"]


def test_an_animal_needs_a_template_and_is_checked_again_when_it_gets_one(shared, tmp_path):
    macaque = nib.load(shared / "data/animals/macaque_T1w.nii.gz")
    name = "sub-m/anat/sub-m_T2w.nii"
    files = {
        name: in_world(macaque, SPHINX_ROTATION),
        "participants.tsv": "participant_id\tspecies\nsub-m\tmacaca mulatta\n",
    }
    results, misoriented = run_app(tmp_path, files)
    assert (results[name]["reason_code"], misoriented) == ("template_needed", [])
    template = shared / "data/animals/tpl-NMT2Asym_res-05_T1w.nii.gz"
    results, misoriented = run_app(tmp_path, files, "--template", template)
    assert (results[name]["reason_code"], misoriented) == ("sphinx_position", [name])
