"""Damage is named on the faulty image, and nothing that follows from it is reported."""

import json

import nibabel as nib
import numpy as np
import pytest

from bids_flipqc import check_flip, temporal_metrics
from bids_flipqc.bids import names
from bids_flipqc.bids.acquisition import describe_acquisition
from bids_flipqc.catalogue import Code, Verdict
from bids_flipqc.checks import registry
from bids_flipqc.checks.conversion.voxel_size import stretched_heads
from bids_flipqc.checks.flip.result import FlipResult
from bids_flipqc.checks.images import open_single_file
from bids_flipqc.checks.inspection import find_damage
from bids_flipqc.checks.laterality.result import LateralityResult, Side
from bids_flipqc.checks.participant import ParticipantResults
from bids_flipqc.findings import explain, make_finding
from bids_flipqc.image.reading import open_scan
from tests.helpers import (
    BOLD,
    T1W,
    bids_flipqc,
    bold,
    epi,
    flipqc,
    like,
    make_dataset,
    make_record,
    save,
    subject_epi,
    subject_t1w,
    t1w,
    table,
    voxels,
)


def described(findings):
    return [(each.code, each.reason_code, each.severity) for each in findings]


def damage_of(image, suffix="T1w", file=None):
    return find_damage(open_single_file(open_scan(image), file, suffix))


def without_slices(image, axis=2):
    middle = image.shape[axis] // 2
    return like(image, np.delete(voxels(image), np.s_[middle + 2 : middle + 10], axis))


def squashed(image, factor=1.2):
    return like(image, affine=image.affine @ np.diag([1, 1, 1 / factor, 1]))


def defaced_too_far(image, fill=0):
    data = voxels(image)
    data[:, int(0.7 * data.shape[1]) :] = fill
    return like(image, data)


SHEARED = np.array([[2, 0, 0, -9], [0, 2, 0.06, -9], [0, 0, 2, -9], [0, 0, 0, 1]])


@pytest.mark.parametrize(
    ("affine", "expected"),
    [
        (np.eye(4), [("orientation_missing", "placeholder_affine", "error")]),
        (np.diag([-1, -1, 1, 1]), [("orientation_missing", "placeholder_affine", "error")]),
        (np.diag([2, 2, 2, 1]), [("affine_implausible", "voxel_size_only", "warning")]),
        (SHEARED, [("affine_implausible", "sheared_sform", "warning")]),
        (nib.affines.from_matvec(np.eye(3), [-4, -4, -4]), []),
    ],
)
def test_affines_that_no_scanner_writes(affine, expected):
    scan = open_scan(nib.Nifti1Image(np.ones((20, 20, 20), "f4"), affine))
    assert described(scan.findings) == expected
    assert scan.geometry.oriented == all(severity != "error" for *_, severity in expected)


@pytest.mark.parametrize(
    ("fields", "is_found"),
    [
        ({"SpacingBetweenSlices": 3.6, "SliceThickness": 3}, True),
        ({"SpacingBetweenSlices": 3.01, "SliceThickness": 2.5}, False),
        ({"SliceThickness": 4, "MRAcquisitionType": "2D"}, True),
        ({"SliceThickness": 2.5, "MRAcquisitionType": "2D"}, False),
        ({"SpacingBetweenSlices": 6, "MRAcquisitionType": "3D"}, False),
        ({"SpacingBetweenSlices": "n/a"}, False),
    ],
)
def test_the_slice_spacing_is_compared_with_the_sidecar(tmp_path, fields, is_found):
    (tmp_path / "run.json").write_text(json.dumps(fields))
    codes = [each.code for each in damage_of(epi(), "sbref", tmp_path / "run.nii")]
    assert codes == ["voxel_size_contradicted"] * is_found


def test_a_stretch_is_put_on_the_image_that_has_it():
    [of_image] = check_flip(t1w(), squashed(epi())).findings
    [of_reference] = check_flip(squashed(t1w()), epi()).findings
    assert of_image.code == of_reference.code == "head_stretched"
    assert "in_reference" in of_reference.values.keys() - of_image.values.keys()
    assert of_image.values["length_ratio"] == pytest.approx(1 / 1.2, abs=0.05)


@pytest.mark.parametrize("axis", [0, 1, 2])
def test_the_place_of_lost_slices_is_named(axis):
    [finding] = damage_of(without_slices(t1w(), axis))
    assert (finding.code, finding.severity) == ("slices_lost", "error")
    assert finding.values["before"] == t1w().shape[axis] // 2 + 1


def test_blank_slices_are_named():
    data = voxels(t1w())
    data[:, :, 40:44] = 0
    assert damage_of(like(t1w(), data))[0].values["slices"] == [40, 41, 42, 43]


@pytest.mark.parametrize("decays", [(1, 0.7), (1, 0.8, 0.6), (1, 1)])
def test_interleaved_echoes_are_counted(decays):
    echoes = voxels(epi())[..., None] * np.float32(decays)
    echoes += np.random.default_rng(0).random(echoes.shape, "f4")
    [finding] = damage_of(like(epi(), echoes.reshape(*echoes.shape[:2], -1)))
    assert (finding.reason_code, finding.values["period"]) == ("volumes_interleaved", len(decays))


def test_upsampled_slices_are_no_fault():
    assert damage_of(squashed(like(epi(), voxels(epi()).repeat(2, axis=2)), 2)) == ()


def test_an_elongated_image_may_be_upsampled():
    data = voxels(t1w())[20:-20, :, 20:-20].repeat(2, axis=1)
    assert damage_of(like(t1w(), data, t1w().affine @ np.diag([1, 0.5, 1, 1]))) == ()


def test_resampling_may_drop_a_slice():
    assert damage_of(like(t1w(), np.delete(voxels(t1w()), 55, axis=1))) == ()


@pytest.mark.parametrize("fill", [0, 7, 300, "noise"])
def test_the_edge_of_a_defacing_box_is_no_gap(fill):
    data = voxels(t1w()).astype("f4")
    box = data[:, int(0.6 * data.shape[1]) :, : int(0.35 * data.shape[2])]
    box[:] = np.random.default_rng(0).random(box.shape) if fill == "noise" else fill
    assert damage_of(like(t1w(), data)) == ()


def test_three_gaps_are_found():
    data = np.delete(voxels(t1w()), np.r_[30:36, 50:56, 70:76], axis=1)
    assert damage_of(like(t1w(), data))[0].reason_code == "gap_between_slices"


MISPLACEMENTS = {
    "repeated_anatomy": lambda n: np.r_[:n, :n],
    "slices_out_of_order": lambda n: np.r_[:n:2, 1:n:2],
    "slices_sorted_as_text": lambda n: np.array(sorted(range(1, n + 1), key=str)) - 1,
    "slices_wrapped": lambda n: np.roll(np.arange(n), n // 2),
}


@pytest.mark.parametrize("axis", [0, 2])
@pytest.mark.parametrize("reason_code", MISPLACEMENTS)
def test_an_anatomical_may_have_misplaced_slices_along_any_axis(reason_code, axis):
    data = voxels(t1w()).take(MISPLACEMENTS[reason_code](t1w().shape[axis]), axis)
    [finding] = damage_of(like(t1w(), data))
    # Within the slices, the field of view may have wrapped around.
    severity = "warning" if (reason_code, axis) == ("slices_wrapped", 0) else "error"
    assert (finding.reason_code, finding.severity) == (reason_code, severity)


def test_a_nose_may_wrap_around():
    data = voxels(t1w())
    front = np.flatnonzero((data > data.mean()).any(axis=(0, 2)))[-1]
    assert damage_of(like(t1w(), np.roll(data, data.shape[1] - front + 5, axis=1))) == ()


def test_blank_slices_cut_a_run_short_at_one_end_and_pad_a_slab_at_both():
    data, middle = voxels(epi()), epi().shape[2] // 2
    data[:, :, middle + 6 :] = 0
    expected = [("slices_lost", "blank_end", "warning")]
    assert described(damage_of(like(epi(), data), "sbref")) == expected
    data[:, :, : middle - 3] = 0
    assert damage_of(like(epi(), data), "sbref") == ()


def test_a_reversed_echo_does_not_continue_the_first():
    data = np.stack([voxels(t1w()), voxels(t1w())[:, :, ::-1] * 0.8], axis=3)
    assert damage_of(like(t1w(), data), "MEGRE")[0].code == "series_changes_side"


def stretched_in(reference_sizes, *images):
    """Return whom the sizes of a T1w's voxels, and of other images' voxels, get blamed on."""

    def record(image, sizes, **fields):
        affine = nib.affines.from_matvec(np.diag(sizes), [1, 1, 1])
        scan = open_scan(nib.Nifti1Image(np.ones((4, 4, 4), "f4"), affine), image)
        fields |= {"image": image, "kind": names.suffix_of(image), "participant_id": "sub-01"}
        return make_record(acquisition=describe_acquisition(scan), **fields)

    records = [record(T1W, reference_sizes)]
    for image, scales in images:
        flip = FlipResult(
            verdict=Verdict.NO_FLIP, transform_original=np.diag([*scales, 1]).tolist()
        )
        records.append(record(image, (3, 3, 3), flip=flip, reference=T1W))
    found = stretched_heads(ParticipantResults(records, registry.CHECKS))
    return [(each.image, each.finding.values["axis"]) for each in found]


def test_images_that_agree_outvote_their_reference_unless_all_lack_the_slice_gap():
    dwi, wide, short = "sub-01/dwi/sub-01_dwi.nii.gz", (0.83, 1.06, 1), (1, 1, 1.2)
    assert stretched_in((1, 1, 1), (BOLD, wide), (dwi, wide)) == [(T1W, "first")]
    assert stretched_in((1, 1, 1), (BOLD, wide), (dwi, (1, 1, 1))) == [(BOLD, "first")]
    assert stretched_in((1, 1, 1), (BOLD, short), (dwi, short)) == [(BOLD, "third"), (dwi, "third")]


def test_a_head_in_a_template_space_may_be_stretched():
    assert stretched_in((1, 1, 1), (BOLD.replace("_bold", "_space-MNI_bold"), (1, 1, 1.2))) == []
    image = nib.Nifti1Image(np.ones((4, 4, 4), "f4"), SHEARED)
    image.set_sform(SHEARED, "mni")
    assert describe_acquisition(open_scan(image)).in_template_space


def test_placeholder_voxels_are_blamed_for_a_head_of_half_the_size():
    halved = like(t1w(), affine=np.diag([0.5, 0.5, 0.5, 1]) @ t1w().affine)
    [finding] = check_flip(halved, epi()).findings
    assert (finding.code, finding.values["in_reference"]) == ("head_stretched", True)


def test_an_anatomical_with_a_placeholder_affine_is_checked_against_an_epi(tmp_path):
    anat, sbref = T1W.replace("T1w", "T2w"), BOLD.replace("bold", "sbref")
    files = {anat: like(t1w(0, "T2w"), affine=np.diag([2, 2, 2, 1])), sbref: epi()}
    root = make_dataset(tmp_path / "bids", files)
    bids_flipqc(root, tmp_path / "out", "participant", "group", "--nprocs", 1)
    rows = table(tmp_path / "out/group_images.tsv")
    assert [row["reference"] for row in rows] == [sbref, "n/a"]


def test_the_volumes_of_an_anatomical_must_show_one_anatomy():
    data = voxels(t1w())
    halves = np.stack(np.split(data[:, :, : data.shape[2] // 2 * 2], 2, axis=2), axis=3)
    expected = [("volumes_unrelated", "volumes_continue", "error")]
    assert described(damage_of(like(t1w(), halves))) == expected
    assert damage_of(like(t1w(), np.stack([data, voxels(t1w(0, "T2w"))], axis=3))) == ()


@pytest.mark.parametrize(("axis", "words"), [(1, "back to front"), (2, "upside down")])
def test_any_series_may_reverse_any_axis(axis, words):
    data = voxels(bold())
    data[..., 4:] = np.flip(data[..., 4:], axis)
    [finding] = damage_of(like(bold(), data), "pet")
    assert (finding.values["volumes"], finding.values["reversal"]) == ([4, 5], words)


def test_a_broken_run_has_its_error_and_no_artifacts():
    data = voxels(bold(12))
    data[..., 8:] = data[:, :, ::-1, 8:]
    result = temporal_metrics(like(bold(12), data))
    assert (result.findings[0].code, result.events) == ("series_changes_side", ())


def test_a_pair_reports_blanked_brain_in_its_reference():
    [finding] = check_flip(defaced_too_far(subject_t1w()), subject_epi()).findings
    assert (finding.code, finding.values["side"]) == ("brain_blanked", "at the front")


def test_a_pair_reports_a_constant_fill_in_an_unnamed_second_image():
    padded = np.pad(voxels(defaced_too_far(subject_t1w(), 9)), [(0, 10)] * 3)
    [finding] = check_flip(subject_t1w(), like(subject_t1w(), padded)).findings
    assert (finding.code, "in_reference" in finding.values) == ("brain_blanked", False)


@pytest.mark.parametrize("side", [Side.TYPICAL, Side.MIRRORED])
def test_the_anatomy_of_a_blanked_brain_decides_nothing(side):
    blanked = make_finding(Code.BRAIN_BLANKED, explain("brain_blanked", "It is blank."))
    result = LateralityResult(side=side, score=1.0 if side == Side.TYPICAL else -1.0)
    fields = {"image": T1W, "participant_id": "sub-01", "kind": "T1w", "side": result}
    for findings, expected in (((), side == Side.MIRRORED), ((blanked,), None)):
        record = make_record(**fields, findings=findings)
        assert ParticipantResults([record], registry.CHECKS).measured.is_mirrored(T1W) == expected


def test_a_damaged_image_is_the_last_choice_of_reference(tmp_path):
    first, second = (f"sub-01/anat/sub-01_run-{run}_T2w.nii.gz" for run in (1, 2))
    files = {first: t1w(0, "T2w"), second: like(t1w(0, "T2w"), voxels(t1w(0, "T2w")) + 1)}
    root = make_dataset(tmp_path / "bids", files | {BOLD.replace("bold", "sbref"): epi()})
    save(root / first.replace(".nii.gz", ".json"), {"SpacingBetweenSlices": 5})
    bids_flipqc(root, tmp_path / "out", "participant", "group", "--nprocs", 1)
    rows = table(tmp_path / "out/group_images.tsv")
    assert [row["reference"] for row in rows] == [second, "n/a", second]
    assert {row["status"] for row in rows} == {"verified"}


def test_an_image_with_a_placeholder_can_be_measured_mirrored_and_reoriented(tmp_path):
    data = np.random.default_rng(0).uniform(50, 60, (20, 20, 20, 6)).astype("f4")
    source = tmp_path / "run.nii"
    nib.Nifti1Image(data, np.eye(4)).to_filename(source)
    flipqc("bold", "-n", source, "-o", tmp_path / "qc")
    affines = [nib.load(each).affine for each in tmp_path.glob("qc/*.nii.gz")]
    assert affines
    assert all(np.array_equal(each, np.eye(4)) for each in affines)

    assert flipqc("mirror", source, tmp_path / "mirrored.nii").code == 0
    assert np.array_equal(nib.load(tmp_path / "mirrored.nii").get_fdata(), data[::-1])
    assert flipqc("reorient", source, tmp_path / "fixed.nii", "--axes", "LPS").code == 0
    fixed = open_scan(tmp_path / "fixed.nii")
    assert (nib.aff2axcodes(fixed.affine), fixed.geometry.oriented) == (("L", "P", "S"), True)
