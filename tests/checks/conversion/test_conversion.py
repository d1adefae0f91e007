"""Broken conversions are reported as what they are, and sound scans raise no alarm."""

import nibabel as nib
import numpy as np
import pytest

from bids_flipqc import check_flip, temporal_metrics
from bids_flipqc.bids.sidecars import read_sidecars_beside
from bids_flipqc.checks.conversion.sides import find_side_change
from bids_flipqc.checks.conversion.slices import find_slices_swapped_with_time
from bids_flipqc.checks.images import load_single_image, select_volumes
from bids_flipqc.image.reading import open_scan
from bids_flipqc.image.reference_volume import candidate_volumes
from bids_flipqc.image.scan import is_binary
from bids_flipqc.results.record import read_records
from tests.helpers import T1W, bids_flipqc, bold, epi, like, make_dataset, stored_as, t1w, voxels


def interleaved(data):
    return np.concatenate([data[:, :, ::2], data[:, :, 1::2]], axis=2)


def shuffled(data):
    return np.random.default_rng(0).permutation(data, axis=2)


def stacked(data):
    return np.concatenate([data, data // 2], axis=2)


def swapped_with_time(data):
    return data.swapaxes(2, 3).reshape(data.shape, order="F")


def mirrored_from(data, first):
    return np.concatenate([data[..., :first], data[::-1, :, :, first:]], axis=3)


def stacking_fault(image):
    fault = load_single_image(open_scan(image), None)[0].stacking_fault
    return fault and fault.code


@pytest.mark.parametrize("codes", ["RAS", "LPI"])
@pytest.mark.parametrize(
    ("change", "code"),
    [
        (np.copy, None),
        (interleaved, "slice_order"),
        (shuffled, "slice_order"),
        (stacked, "multiple_heads"),
    ],
)
def test_stacking_faults_are_told_apart(change, code, codes):
    image = stored_as(epi(), codes)
    assert stacking_fault(like(image, change(voxels(image)))) == code


def test_a_symmetric_head_in_thick_sagittal_slices_is_in_order():
    image = stored_as(epi(), "ASR")
    data = voxels(image).astype(np.float32)
    symmetric = (data + data[:, :, ::-1])[:, :, ::3]
    assert stacking_fault(like(image, symmetric, image.affine @ np.diag([1, 1, 3, 1]))) is None


def test_a_pair_with_slices_out_of_order_does_not_blame_another_person():
    result = check_flip(t1w(), like(epi(), interleaved(voxels(epi()))))
    assert (result.verdict, result.reason_code) == ("INCONCLUSIVE", "broken_conversion")
    assert (result.values["role"], result.values["code"]) == ("image", "slice_order")


@pytest.mark.parametrize("first", [1, 3, 5])
def test_the_mirrored_volumes_are_named(first):
    scan = open_scan(like(bold(), mirrored_from(voxels(bold()), first)))
    assert find_side_change(scan, None).values["volumes"] == list(range(first, 6))


def test_a_head_that_moves_across_the_middle_has_not_changed_sides():
    data = voxels(bold())
    moved = np.concatenate([np.roll(data, 2, axis=0), np.roll(data, -2, axis=0)], axis=3)
    assert find_side_change(open_scan(like(bold(), moved)), None) is None


def test_a_stray_slice_outside_the_head_is_a_slice_artifact():
    data = np.pad(voxels(bold(12)), [(0, 0), (0, 0), (0, 3), (0, 0)], mode="edge")
    top = data.shape[2] - 1
    data[:, :, top, 9:] = data[:, :, top // 2, 9:]
    events = temporal_metrics(like(bold(12), data)).events
    assert [(e.code, e.volumes, e.slices) for e in events] == [
        ("slice_artifact", (9, 10, 11), (top,))
    ]


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        ((0, 1, 0), True),
        ((255, 0, np.nan), True),
        ((1, 1, 1), False),
        ((1, 2, 1), False),
        ((0, 1, 2), False),
    ],
)
def test_an_image_of_two_values_is_binary(values, expected):
    data = np.ones((4, 4, 3), np.float32) * np.float32(values)
    assert is_binary(open_scan(nib.Nifti1Image(data, np.eye(4)))) == expected


def test_each_broken_run_gets_its_own_error_and_no_other_blame(tmp_path):
    data = voxels(bold())
    runs = {
        "interleaved": (interleaved(data), "slice_order"),
        "swapped": (swapped_with_time(data), "slice_order"),
        "stacked": (stacked(data), "multiple_heads"),
        "joined": (mirrored_from(data, 4), "series_changes_side"),
    }
    path, mask = (
        "sub-01/func/sub-01_task-{}_bold.nii.gz".format,
        "sub-01/anat/sub-01_brainmask.nii.gz",
    )
    files = {path(task): like(bold(), run) for task, (run, _) in runs.items()}
    files |= {T1W: t1w(), mask: like(t1w(), np.uint8(voxels(t1w()) > voxels(t1w()).mean()))}
    files["sub-01/dwi/sub-01_dwi.nii.gz"] = like(bold(), stacked(data) + 1)
    root = make_dataset(tmp_path / "bids", files | {"bold.json": {"RepetitionTime": 2}})
    ran = bids_flipqc(root, tmp_path / "out", "participant", "group", "--release", "--nprocs", 1)
    assert ran.code == 3
    assert "broken conversion" in (tmp_path / "out/group_gradients.tsv").read_text()
    records = {record.image: record for record in read_records(tmp_path / "out")[0].values()}
    assert "binary mask" in records[mask].exempt
    for task, (_, code) in runs.items():
        record = records[path(task)]
        assert [finding.code for finding in record.findings if finding.severity == "error"] == [
            code
        ]
        assert (record.verdict, record.bold, record.alignable) == ("NOT_CHECKED", None, False)


@pytest.mark.parametrize("folder", ["real/sub-0[3567]", "diffusion/sub-canon", "slab", "lemur"])
def test_sound_real_series_raise_no_alarm(shared, folder):
    scans = {path: open_scan(path) for path in (shared / "data").glob(f"{folder}/**/*.nii.gz")}
    series = {path: scan for path, scan in scans.items() if scan.n_volumes > 1}
    assert series
    for path, scan in series.items():
        b0_volumes = select_volumes(path.name, scan, read_sidecars_beside(path, scan.n_volumes))
        assert find_slices_swapped_with_time(scan.take(candidate_volumes(scan))) is None
        assert load_single_image(scan, path)[0].stacking_fault is None
        assert find_side_change(scan, b0_volumes) is None


def test_mirrored_weighted_volumes_are_found(shared):
    image = nib.load(shared / "data/diffusion/sub-canon/dwi/sub-canon_dwi.nii.gz")
    scan = open_scan(nib.Nifti1Image(mirrored_from(voxels(image), 1), image.affine))
    assert find_side_change(scan, [0]).values["volumes"] == list(range(1, 13))
