"""The flip check on hard pairs of real scans."""

import nibabel as nib
import numpy as np
import pytest

from benchmarks import stresses
from bids_flipqc import check_flip
from bids_flipqc.checks.flip.quality import find_defect
from bids_flipqc.image.reading import open_scan
from bids_flipqc.image.reference_volume import reference_volume
from bids_flipqc.registration.search import PreparedImage
from tests.helpers import changed, like, mirrored, non_empty, table, voxels


def test_different_subjects_to_which_afni_gave_verdicts_are_inconclusive(shared):
    real = shared / "data/real"
    for row in non_empty(table(shared / "reference/afni_flip.tsv")):
        if row["same_person"] == "no":
            result = check_flip(
                *(next(real.rglob(f"{row[key]}.nii.gz")) for key in ("anat", "epi"))
            )
            assert result.verdict == "INCONCLUSIVE"
            assert result.reason_code in ("possibly_different_subject", "near_tie")


def test_a_lemur_is_registered_at_its_own_size(shared):
    result = check_flip(shared / "data/lemur/anat.nii.gz", shared / "data/lemur/dwi.nii.gz")
    scale_factors = np.linalg.svd(np.array(result.transform_original)[:3, :3], compute_uv=False)
    assert scale_factors == pytest.approx([1, 1, 1], abs=0.2)


def real_pair(shared, participant):
    """Return a participant's anatomical and first EPI volume, in RAS voxel order."""
    folder = shared / "data/real" / participant
    images = (nib.load(next(folder.glob(f"{datatype}/*.nii.gz"))) for datatype in ("anat", "func"))
    return [nib.as_closest_canonical(i.slicer[..., 0] if i.ndim > 3 else i) for i in images]


def test_opposite_hemispheres_give_no_verdict(shared):
    anat, epi = real_pair(shared, "sub-02")
    anat_midline, epi_midline = (
        int(np.nonzero(data > data.mean())[0].mean()) for data in (voxels(anat), voxels(epi))
    )
    right, left = anat.slicer[anat_midline:], epi.slicer[:epi_midline]
    assert check_flip(right, left).verdict == "INCONCLUSIVE"
    turned = (changed(each, stresses.turned, 80) for each in (right, left))
    assert check_flip(*turned).reason_code == "one_hemisphere"


def test_heads_that_are_turned_opposite_ways_agree(shared):
    anat, epi = real_pair(shared, "sub-06")
    result = check_flip(changed(anat, stresses.turned, 60), changed(epi, stresses.turned, -60))
    assert (result.verdict, result.findings) == ("NO_FLIP", ())


def test_a_flip_is_found_in_a_thin_occipital_slab(shared):
    anat, epi = real_pair(shared, "sub-11")
    axes, offset = stresses.OUTER_SLABS["occipital"]
    slab = changed(epi, lambda v: stresses.slab(v, stresses.brain_centre(v) + offset, axes, 30))
    assert check_flip(anat, mirrored(slab)).verdict == "DO_FLIP"


@pytest.mark.parametrize("slices", [slice(0, 18), slice(6, 18), slice(6, 24)])
def test_a_thin_in_plane_t1w_is_not_noisy_and_gets_a_verdict(shared, slices):
    folder = shared / "data/slab/sub-01"
    anat, run = (
        like(nib.load(folder / name).slicer[:, :, slices])
        for name in ("anat/sub-01_T1w.nii.gz", "func/sub-01_task-x_bold.nii.gz")
    )
    assert find_defect(PreparedImage(reference_volume(open_scan(anat))).as_fixed) is None
    assert check_flip(anat, run).verdict == "NO_FLIP"
