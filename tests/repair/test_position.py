"""The choice between a mirrored header and mirrored voxels, with simulated registrations."""

import nibabel as nib
import numpy as np
import pytest

from bids_flipqc.gate.history import repair_actions
from bids_flipqc.repair.run import run_repair
from bids_flipqc.testing.demo import nifti
from tests.gate import simulated_checks
from tests.helpers import bids_flipqc, make_dataset

T1W, MAGNITUDE = "sub-0/anat/sub-0_T1w.nii", "sub-0/fmap/sub-0_magnitude1.nii"
PHASE = "sub-0/fmap/sub-0_phasediff.nii"
MIRROR = np.diag([-1.0, 1, 1, 1])
# Each takes an image's voxels and affine to faulty ones.
FAULTS = {
    "voxels": lambda data, affine: (data[::-1], affine),
    "header": lambda data, affine: (data, MIRROR @ affine),
    "header without its offset": lambda data, affine: (data, affine @ MIRROR),
}


def repair(tmp_path, monkeypatch, fault, faulty, moved_mm=0):
    """Return the true images, and the repair of a dataset whose head lies 50 mm off centre."""
    simulated_checks.install(monkeypatch)
    truth = {}
    for name in ("anat/T1w", "fmap/magnitude1", "fmap/phasediff"):
        simulated_checks.add_scan(truth, 0, name)
    for path, image in truth.items():
        offset = [40, 0, 0 if path == T1W else moved_mm]
        truth[path] = nifti(image.dataobj, nib.affines.from_matvec(3.0 * np.eye(3), offset))
    files = truth | {
        path: nifti(*FAULTS[fault](truth[path].dataobj, truth[path].affine)) for path in faulty
    }
    bids = make_dataset(tmp_path / "bids", files)
    bids_flipqc(bids, tmp_path / "out", "participant")
    return truth, run_repair(bids, tmp_path / "out", tmp_path / "new")


@pytest.mark.parametrize("faulty", [[T1W], [MAGNITUDE, PHASE]])
@pytest.mark.parametrize("fault", FAULTS)
def test_the_voxels_and_the_header_are_both_restored(tmp_path, monkeypatch, fault, faulty):
    truth, result = repair(tmp_path, monkeypatch, fault, faulty, moved_mm=1)
    assert [change.file for change in result.changes] == faulty
    assert repair_actions(tmp_path / "new") == {(path, "mirror") for path in faulty}
    for path in faulty:
        copy = nib.load(tmp_path / "new" / path)
        np.testing.assert_array_equal(copy.affine, truth[path].affine)
        np.testing.assert_array_equal(copy.dataobj, truth[path].dataobj)


def test_the_distance_is_given_if_the_head_moved_too_far_to_tell(tmp_path, monkeypatch):
    [change] = repair(tmp_path, monkeypatch, "header", [T1W], moved_mm=50)[1].changes
    assert change.action == "mirror"
    assert change.explanation.values["header_distance_mm"] == pytest.approx(50)
