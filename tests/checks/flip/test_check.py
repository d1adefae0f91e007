"""The flip check on phantoms: verdicts, costs, transforms and inconclusive reasons."""

import itertools
import re

import nibabel as nib
import numpy as np
import pytest

from benchmarks import stresses
from bids_flipqc import check_flip
from bids_flipqc.checks.flip.compute import compute_flip
from bids_flipqc.checks.flip.result import COSTS, describe_verdict, shares_axes
from bids_flipqc.image.masks import Head
from bids_flipqc.image.reading import open_scan
from bids_flipqc.image.reference_volume import reference_volume
from bids_flipqc.registration.search import PreparedImage
from bids_flipqc.registration.transforms import MIRROR_X, affine_from, rotation_matrix
from bids_flipqc.testing.demo import anatomical, nifti
from bids_flipqc.testing.phantom import Phantom
from tests.helpers import (
    T1W,
    bids_flipqc,
    bold,
    changed,
    epi,
    like,
    make_dataset,
    mirrored,
    person,
    save,
    stored_as,
    t1w,
    table,
    voxels,
    with_header,
)


def verdicts_both_ways(anat, image, **options):
    """Return the verdicts of an image as stored and mirrored."""
    return [check_flip(anat, each, **options).verdict for each in (image, mirrored(image))]


CORRECT_VERDICTS = ["NO_FLIP", "DO_FLIP"]


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.mark.parametrize("mirror", [stresses.mirrored, stresses.header_mirrored])
@pytest.mark.slow
def test_mirroring_either_image_swaps_the_costs(mirror):
    stored = check_flip(t1w(), epi())
    assert (stored.verdict, stored.reason, stored.cost_function) == ("NO_FLIP", None, "lpc")
    for pair in ((t1w(), changed(epi(), mirror)), (changed(t1w(), mirror), epi())):
        result = check_flip(*pair)
        assert result.verdict == "DO_FLIP"
        assert (result.cost_flipped, result.cost_original) == pytest.approx(
            (stored.cost_original, stored.cost_flipped), abs=0.03 * abs(stored.cost_original)
        )


def flip_outcome(anat, image, cost="auto"):
    anat, image = (reference_volume(open_scan(each)) for each in (anat, image))
    return compute_flip(PreparedImage(anat), image, cost)


def test_the_blocks_lie_in_the_brain_and_give_the_evidence():
    for image, sign in ((epi(), 1), (mirrored(epi()), -1)):
        outcome = flip_outcome(t1w(), image)
        differences, brain = outcome.blocks.z_differences, outcome.fixed.mask
        assert (
            sign * differences.mean() / differences.std() * differences.size** 0.5
            == pytest.approx(outcome.result.evidence, abs=1e-3)
        )
        cells = nib.affines.apply_affine(np.linalg.inv(brain.affine), outcome.blocks.centres_mm.T)
        assert brain.data[tuple(np.rint(cells).astype(int).T)].mean() > 0.95


def test_the_transform_undoes_the_known_movement():
    result = check_flip(t1w(), epi())
    moved = affine_from(rotation_matrix(np.radians([4, 0, 2])), np.array([2, -3, 1]))
    corners = np.array(list(itertools.product((-50, 50), (-50, 50), (-20, 50), [1]))).T
    assert np.abs(result.transform_original @ moved @ corners - corners).max() < 1
    assert np.linalg.det(result.transform_flipped) < 0


@pytest.mark.slow
def test_all_48_storage_orders_give_the_same_volume():
    expected = reference_volume(open_scan(epi())).volume
    for order in itertools.permutations(("LR", "PA", "IS")):
        for codes in itertools.product(*order):
            volume = reference_volume(open_scan(stored_as(epi(), codes))).volume
            np.testing.assert_array_equal(volume.data, expected.data)
            np.testing.assert_allclose(volume.affine, expected.affine, atol=1e-4)
    assert check_flip(stored_as(t1w(), "PIL"), stored_as(epi(), "SLA")) == check_flip(t1w(), epi())


@pytest.mark.parametrize(
    ("reference", "contrast", "cost"),
    [("T1w", "b0", "lpc"), ("T1w", "T2w", "lpc"), ("T1w", "FLAIR", "lpa"), ("T2w", "b0", "lpa")],
)
@pytest.mark.slow
def test_auto_chooses_the_cost_that_suits_the_contrasts(reference, contrast, cost):
    result = check_flip(t1w(0, reference), mirrored(epi(contrast)))
    assert (result.verdict, result.cost_function) == ("DO_FLIP", cost)


@pytest.mark.parametrize("cost", COSTS[1:])
@pytest.mark.slow
def test_every_cost_finds_the_flip(cost):
    result = check_flip(t1w(), mirrored(epi()), cost=cost)
    assert (result.verdict, result.cost_function) == ("DO_FLIP", cost)
    assert result.cost_flipped < result.cost_original


def test_an_unknown_cost_is_refused():
    with pytest.raises(ValueError, match="cost must be one of"):
        check_flip(t1w(), epi(), cost="best")


@pytest.mark.slow
def test_a_bad_header_position_changes_no_verdict(rng):
    assert (
        verdicts_both_ways(t1w(), changed(epi(), stresses.displaced, rng, 45, 40))
        == CORRECT_VERDICTS
    )
    assert verdicts_both_ways(t1w(), changed(epi(), stresses.origin_lost)) == CORRECT_VERDICTS


@pytest.mark.parametrize(
    ("turn", "degrees", "same_axes"),
    [
        (stresses.turned, (60, -60), [False, False]),
        (stresses.turned, (90, -90), [False, False]),
        (stresses.turned_in_grid, (0, 90), [False, False]),
        (stresses.turned_in_grid, (-90, -90), [True, False]),
        (stresses.turned_in_grid, (15, -15), [True, True]),
    ],
)
@pytest.mark.slow
def test_turned_heads_get_the_correct_verdicts(turn, degrees, same_axes):
    anat = changed(t1w(), turn, degrees[0])
    images = (changed(each, turn, degrees[1]) for each in (epi(), mirrored(epi())))
    results = [check_flip(anat, image) for image in images]
    assert [(each.verdict, each.findings) for each in results] == [
        (verdict, ()) for verdict in CORRECT_VERDICTS
    ]
    assert [shares_axes(each) for each in results] == same_axes


@pytest.mark.parametrize(
    ("about", "degrees", "mirror"),
    [("x", (0, 70), False), ("x", (65, -65), True), ("y", (0, 70), True), ("y", (45, -45), False)],
)
@pytest.mark.slow
def test_nodded_and_tilted_heads_get_the_correct_verdict(about, degrees, mirror):
    anat = changed(t1w(), stresses.turned, degrees[0], about)
    image = changed(mirrored(epi()) if mirror else epi(), stresses.turned, degrees[1], about)
    result = check_flip(anat, image)
    assert (result.verdict, result.findings) == (CORRECT_VERDICTS[mirror], ())
    assert not shares_axes(result)
    assert "far rotated" in describe_verdict(result, None)


@pytest.mark.parametrize("about", ["x", "y"])
@pytest.mark.slow
def test_an_exact_quarter_nod_or_tilt_is_misoriented_but_may_be_a_posture(about):
    result = inconclusive(epi("T1w"), changed(epi(), stresses.turned, 90, about))
    assert result.reason_code == "axes_misoriented"
    assert "Unless the heads really lay so" in result.reason


def test_a_head_that_is_turned_further_than_onto_its_side_is_misoriented():
    anat, image = changed(t1w(), stresses.turned, -20), changed(epi(), stresses.turned, 135)
    assert inconclusive(anat, image).reason_code == "axes_misoriented"


def test_an_oblique_slab_gets_the_correct_verdicts():
    axes = stresses.SLAB_AXES["oblique"]
    assert (
        verdicts_both_ways(t1w(), changed(epi(), stresses.slab, np.array([0, 0, 25]), axes))
        == CORRECT_VERDICTS
    )


@pytest.mark.parametrize("factor", [0.4, 0.15])
@pytest.mark.slow
def test_animal_sized_heads_get_the_correct_verdicts(factor):
    assert (
        verdicts_both_ways(*(changed(image, stresses.scaled, factor) for image in (t1w(), epi())))
        == CORRECT_VERDICTS
    )


@pytest.mark.slow
def test_mp2rage_background_and_a_stripped_or_defaced_reference(rng):
    data = voxels(t1w())
    noisy = np.where(data < 70, rng.integers(0, 1000, data.shape), data).astype(np.int16)
    stripped = data * (person().scan("b0").blurred(5).data > 350)
    defaced = data.copy()
    defaced[:, 80:, :25] = 0
    for variant in (noisy, stripped, defaced):
        assert verdicts_both_ways(like(t1w(), variant), epi()) == CORRECT_VERDICTS


@pytest.mark.parametrize("offset", [-32768, 2000])
@pytest.mark.slow
def test_an_intensity_offset_barely_changes_the_cost(offset):
    shifted = check_flip(*(like(i, voxels(i) + np.float32(offset)) for i in (t1w(), epi())))
    assert shifted.cost_original == pytest.approx(check_flip(t1w(), epi()).cost_original, rel=0.1)


def test_shoulders_do_not_make_the_head_larger():
    data = np.pad(voxels(t1w()), [(50, 50), (0, 0), (50, 0)])
    data[10:-10, 20:-20, :50] = 500
    data[80:-80, 30:-30, 50:70] = 500
    assert Head(reference_volume(open_scan(like(t1w(), data))).volume).scale < 1.15


@pytest.mark.parametrize("factor", [1e-30, 1e30])
def test_extreme_and_non_finite_intensities_change_no_verdict(factor):
    data = voxels(epi()) * np.float32(factor)
    data[30, 30, 30], data[2, 2, 2] = np.nan, np.inf
    assert verdicts_both_ways(t1w(), like(epi(), data)) == CORRECT_VERDICTS


@pytest.mark.parametrize("n_volumes", [1, 2, 4])
def test_a_flip_is_found_in_a_very_short_run(n_volumes):
    assert check_flip(t1w(), mirrored(bold(n_volumes))).verdict == "DO_FLIP"


@pytest.mark.parametrize("bval", ["1000 1000 5 1000", "0 1000", None])
@pytest.mark.slow
def test_a_dwi_is_registered_by_its_b0_volume(tmp_path, bval):
    series = np.stack([voxels(epi(c)) for c in ("weighted", "weighted", "b0", "weighted")], axis=-1)
    if bval:
        save(tmp_path / "dwi.bval", bval)
    result = check_flip(t1w(), save(tmp_path / "dwi.nii", like(epi(), series)))
    assert result.cost_original == check_flip(t1w(), epi("b0")).cost_original
    expected_codes = ["sidecar_invalid"] if bval == "0 1000" else []
    assert [finding.code for finding in result.findings] == expected_codes


def inconclusive(anat, image):
    """Check a pair, assert that it gets no verdict, and return the result."""
    result = check_flip(anat, image)
    assert result.verdict == "INCONCLUSIVE"
    return result


@pytest.mark.slow
def test_a_different_subject_is_inconclusive():
    result = inconclusive(t1w(), epi(seed=1))
    assert result.reason_code == "possibly_different_subject"
    assert result.values["best_similarity"] < result.values["close_similarity"]
    assert f"best similarity {result.values['best_similarity']:.2f}" in result.reason


@pytest.mark.slow
def test_a_symmetric_brain_is_said_to_be_so():
    phantom = Phantom(0, symmetric=True)
    result = inconclusive(anatomical(phantom), anatomical(phantom, "b0"))
    assert result.reason_code == "symmetric_brain"


@pytest.mark.slow
def test_an_image_without_contrast_is_too_poor_to_register(rng):
    result = inconclusive(t1w(), changed(epi(), stresses.contrast_reduced, rng, 0))
    assert (result.reason_code, result.values["defect"]) == ("poor_image", "low_contrast")
    assert result.values["contrast"] < result.values["min_contrast"]


def test_a_blank_or_thin_image_cannot_be_registered():
    def cause(anat, image):
        result = inconclusive(anat, image)
        return result.reason_code, result.values["defect"]

    blank_t1w, blank_epi = (like(image, 0 * voxels(image)) for image in (t1w(), epi()))
    two_slices = like(epi(), voxels(epi())[:, :, 40:42])
    assert cause(t1w(), blank_epi) == ("unregistrable_image", "constant_image")
    assert cause(blank_t1w, epi()) == ("unregistrable_reference", "constant_image")
    assert cause(t1w(), two_slices) == ("unregistrable_image", "too_few_voxels")


@pytest.mark.slow
def test_a_reference_of_pure_noise_is_too_poor_to_register(rng):
    noise = like(t1w(), rng.integers(500, 600, t1w().shape).astype(np.int16))
    assert inconclusive(noise, epi()).reason_code == "poor_reference"


@pytest.mark.parametrize(
    ("change", "axes", "verb"),
    [
        (np.diag([1, 1, -1]), ["z"], "reversed"),
        (np.diag([1, -1, 1]), ["y"], "reversed"),
        (np.eye(3)[[0, 2, 1]], ["y", "z"], "swapped"),
        (np.diag([-1, -1, 1]), ["x", "y"], "reversed"),
    ],
)
@pytest.mark.slow
def test_mislabelled_axes_are_named(change, axes, verb):
    result = inconclusive(t1w(), like(epi(), affine=affine_from(change) @ epi().affine))
    assert [(f.code, f.severity) for f in result.findings] == [("axes_misoriented", "error")]
    assert result.reason_code == "axes_misoriented"
    described = result.values["axis_change"]
    assert re.findall(r"\(([xyz])\)", described) == axes
    assert re.findall("reversed|swapped|interchanged", described) == [verb]
    assert described in result.reason


@pytest.mark.parametrize(("mirror", "xform"), [(False, "sform"), (True, "qform")])
def test_the_verdict_tells_which_of_two_mirrored_xforms_fits(tmp_path, mirror, xform):
    image = nifti(voxels(mirrored(epi()) if mirror else epi()), epi().affine)
    image.set_qform(MIRROR_X @ image.affine, update_affine=False)
    finding = check_flip(t1w(), save(tmp_path / "a.nii", image.to_bytes())).findings[0]
    assert (finding.reason_code, finding.values["fitting_xform"]) == ("opposite_handedness", xform)
    assert f"The {xform} fits the reference" in finding.message


def test_the_verdict_does_not_choose_between_xforms_that_differ_by_a_rotation(tmp_path):
    image = like(epi())
    image.set_qform(np.diag([-1, -1, 1, 1]) @ image.affine, update_affine=False)
    finding = check_flip(t1w(), save(tmp_path / "a.nii", image.to_bytes())).findings[0]
    assert finding.reason_code == "left_right_opposed"
    assert "fitting_xform" not in finding.values


@pytest.mark.slow
def test_mirrored_xforms_in_the_reference(tmp_path):
    def with_wrong_sform(image):
        image = like(image, affine=MIRROR_X @ image.affine)
        image.set_qform(MIRROR_X @ image.affine, update_affine=False)
        return image.to_bytes()

    files = {T1W: with_wrong_sform(t1w()), "sub-01/func/sub-01_task-a_sbref.nii": epi()}
    bids = make_dataset(tmp_path / "bids", files)
    bids_flipqc(bids, tmp_path / "out", "participant", "group")
    sentence = "The qform fits the images checked against it"
    assert sentence in (tmp_path / "out/group_findings.tsv").read_text()
    assert check_flip(bids / T1W, epi()).findings[-1].values["fitting_xform"] == "qform"

    both_wrong = check_flip(bids / T1W, save(tmp_path / "a.nii", with_wrong_sform(epi())))
    assert both_wrong.findings[0].values["reference_also_conflicts"]
    assert not any("fitting_xform" in finding.values for finding in both_wrong.findings)


@pytest.mark.slow
def test_the_next_reference_is_tried_when_the_first_is_inconclusive(tmp_path):
    scout, good, image = (
        f"sub-1/{name}.nii"
        for name in ("anat/sub-1_acq-a_T1w", "anat/sub-1_acq-b_T1w", "func/sub-1_task-a_sbref")
    )
    files = {scout: t1w(seed=1), good: t1w(), image: mirrored(epi())}
    arguments = make_dataset(tmp_path / "bids", files), tmp_path / "out", "participant", "group"
    bids_flipqc(*arguments)
    rows = table(tmp_path / "out/group_flipcheck.tsv")
    assert [(r["image"], r["reference"], r["verdict"]) for r in rows] == [
        (good, scout, "INCONCLUSIVE"),
        (image, good, "DO_FLIP"),
    ]
    assert "Skipped 3 up-to-date" in bids_flipqc(*arguments).err


def test_no_verdict_without_an_orientation(tmp_path):
    path = save(tmp_path / "a.nii", with_header(epi(), qform_code=0, sform_code=0))
    for image in (path, nib.load(path)):
        assert inconclusive(t1w(), image).reason_code == "unoriented_image"
    assert inconclusive(path, t1w()).reason_code == "unoriented_reference"
