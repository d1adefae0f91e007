"""Masks, segmentations and probability maps against their parent image."""

import shutil
from functools import cache

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage

from bids_flipqc import check_flip
from bids_flipqc.checks.labels.content import is_label_image, is_probability_map
from bids_flipqc.checks.regions.hemispheres import hemispheres_of_names
from bids_flipqc.checks.regions.lookup_table import read_lookup_table
from bids_flipqc.image.reading import open_scan
from bids_flipqc.testing.demo import with_lesion
from tests.helpers import (
    T1W,
    bids_flipqc,
    flipqc,
    like,
    make_dataset,
    mirrored,
    save,
    stored_as,
    subject_t1w,
    table,
    voxels,
)

MASK = "sub-01/anat/sub-01_label-lesion_mask.nii.gz"
NEGATE_X = np.diag([-1, 1, 1, 1])


@cache
def lesioned():
    return with_lesion(subject_t1w())


@cache
def tissues():
    values = ndimage.gaussian_filter(voxels(subject_t1w()).astype("f4"), 0.7)
    typical = np.median(values[values > values.mean()])
    return like(subject_t1w(), np.digitize(values, [0.6 * typical, 1.05 * typical]).astype("i2"))


def sided(left, right):
    """The tissues, with two labels for each side."""
    data, half = voxels(tissues()), tissues().shape[0] // 2
    assert nib.aff2axcodes(tissues().affine)[0] == "R"
    data[:half], data[half:] = np.take([0, *left], data[:half]), np.take([0, *right], data[half:])
    return like(tissues(), data)


def cropped(image):
    return like(image.slicer[5:-20, 8:, :-6])


def codes(result):
    return [finding.code for finding in result.findings]


@pytest.mark.parametrize(
    "store",
    [
        lambda labels: labels,
        lambda labels: stored_as(labels, "LIA"),
        lambda labels: like(labels, ndimage.gaussian_filter(voxels(labels).astype("f4"), 0.4)),
        cropped,
    ],
    ids=["same grid", "other order", "probabilities", "cropped"],
)
def test_a_lesion_is_decided_however_it_is_stored(store):
    image, mask = lesioned()
    assert check_flip(image, store(mask)).verdict == "NO_FLIP"
    flipped = check_flip(image, store(mirrored(mask)))
    assert (flipped.verdict, codes(flipped)) == ("DO_FLIP", ["labels_mirrored"])


def test_a_tissue_between_a_brighter_and_a_darker_one_is_decided():
    grey_matter = like(tissues(), (voxels(tissues()) == 1).astype("u1"))
    result = check_flip(subject_t1w(), grey_matter)
    assert (result.verdict, codes(result)) == ("NO_FLIP", [])
    assert check_flip(subject_t1w(), mirrored(grey_matter)).verdict == "DO_FLIP"


def test_a_reflected_header_is_a_flip_even_far_from_the_origin():
    shift = nib.affines.from_matvec(np.eye(3), [300, 0, 0])
    image, labels = (like(each, affine=shift @ each.affine) for each in (subject_t1w(), tissues()))
    for affine in (NEGATE_X @ labels.affine, labels.affine @ NEGATE_X):
        assert check_flip(image, like(labels, affine=affine)).verdict == "DO_FLIP"


def test_the_labels_may_come_first():
    assert check_flip(mirrored(tissues()), subject_t1w()).verdict == "DO_FLIP"


def test_labels_that_fit_in_neither_way_have_their_own_finding():
    far = nib.affines.from_matvec(np.eye(3), [0, 400, 0]) @ tissues().affine
    for labels, severity in (
        (like(tissues(), affine=far), "error"),
        (like(tissues(), voxels(tissues())[:, ::-1, ::-1]), "warning"),
    ):
        result = check_flip(subject_t1w(), labels)
        assert result.verdict == "INCONCLUSIVE"
        assert [(each.code, each.severity) for each in result.findings] == [
            ("labels_misfit", severity)
        ]


def test_a_box_is_not_called_mirrored_although_its_mirror_image_meets_an_edge():
    box = np.zeros(subject_t1w().shape, "u1")
    box[25:32, 40:50, 45:52] = 1
    image = like(subject_t1w(), voxels(subject_t1w()) + 900 * box[::-1].astype("i2"))
    result = check_flip(image, like(image, box))
    assert (result.verdict, result.reason_code, codes(result)) == (
        "INCONCLUSIVE",
        "drawn_shape",
        [],
    )


def test_a_lesion_that_does_not_show_is_inconclusive():
    result = check_flip(subject_t1w(), lesioned()[1])
    assert (result.verdict, codes(result)) == ("INCONCLUSIVE", [])


def test_a_scan_is_no_label_image_even_as_bytes_or_enlarged():
    data = voxels(subject_t1w()).clip(0)
    as_bytes = (data / data.max() * 255).astype("u1")
    for each in (as_bytes, as_bytes[20:60].repeat(3, 0).repeat(3, 1), as_bytes / np.float32(255)):
        scan = open_scan(like(subject_t1w(), each))
        assert (is_label_image(scan), is_probability_map(scan)) == (False, False)


def test_exchanged_labels_on_correct_shapes(tmp_path):
    assert codes(check_flip(subject_t1w(), sided([3, 2], [42, 41]))) == []
    exchanged = check_flip(subject_t1w(), sided([42, 41], [3, 2]))
    assert (exchanged.verdict, codes(exchanged)) == ("DO_FLIP", ["hemispheres_exchanged"])

    path = save(tmp_path / "sub-01_dseg.nii", sided([1, 2], [3, 4]))
    assert check_flip(subject_t1w(), path).verdict == "NO_FLIP"
    save(tmp_path / "dseg.tsv", "index\tname\n1\tGM_R\n2\tWM_R\n3\tGM_L\n4\tWM_L\n")
    assert codes(check_flip(subject_t1w(), path)) == ["hemispheres_exchanged"]


@pytest.mark.parametrize(
    ("names", "expected"),
    [
        ("INSULAL INSULAR PUTL PUTR", "left right left right"),
        ("Leftback Rightback Vermis", "left right"),
        ("FRONTAL CEREBELLAR PARIETAL", ""),
        ("Leftward Rightward", ""),
    ],
)
def test_a_side_may_be_joined_to_a_name(names, expected):
    found = hemispheres_of_names(dict(enumerate(names.split())))
    assert [found[index] for index in sorted(found)] == expected.split()


def test_a_side_may_be_given_only_in_the_label_column(tmp_path):
    path = save(tmp_path / "dseg.tsv", "index\tname\tlabel\n1\tInsula\tIns_L\n2\tInsula\tIns_R\n")
    assert read_lookup_table(path).hemispheres == {1: "left", 2: "right"}


def test_the_command_draws_both_outlines(tmp_path):
    image, mask = lesioned()
    files = save(tmp_path / "T1w.nii", image), save(tmp_path / "lesion.nii", mirrored(mask))
    ran = flipqc("pair", *files, "-o", tmp_path / "out")
    assert ran.out.startswith("DO_FLIP: Its boundaries follow the edges of T1w.nii only when")
    assert "The outline of the labels" in (tmp_path / "out/lesion_flipcheck.html").read_text()
    assert flipqc("pair", *files, "--json").json["cost_function"] == "boundaries"


def rows_of(bids, out):
    code = bids_flipqc(bids, out, "participant", "group", "--release").code
    return code, {row["image"]: row for row in table(out / "group_images.tsv")}


@pytest.mark.parametrize(
    ("change_image", "change_mask", "repaired"),
    [
        (like, lambda mask: stored_as(mask, "LAS"), []),
        (like, mirrored, [MASK]),
        (like, lambda mask: cropped(mirrored(mask)), [MASK]),
        (mirrored, like, [T1W]),
        (mirrored, lambda mask: cropped(mirrored(mask)), [T1W, MASK]),
    ],
    ids=["other order", "mask", "cropped mask", "image", "both"],
)
def test_repair_corrects_whichever_is_mirrored(tmp_path, change_image, change_mask, repaired):
    image, mask = lesioned()
    bids = make_dataset(tmp_path / "bids", {T1W: change_image(image), MASK: change_mask(mask)})
    out, copies = tmp_path / "out", tmp_path / "repaired"
    code, rows = rows_of(bids, out)
    assert code == (3 if repaired else 0)
    for name in (T1W, MASK):
        assert rows[name]["laterality"] == ("fail" if name in repaired else "pass")
    # The mask is no evidence for its parent, or against it.
    assert rows[T1W]["consistency"] == "n/a"

    flipqc("repair", bids, out, copies)
    assert sorted(p.relative_to(copies).as_posix() for p in copies.rglob("*.gz")) == repaired
    if repaired:
        shutil.copytree(copies, bids, dirs_exist_ok=True)
    code, rows = rows_of(bids, out)
    assert (code, rows[MASK]["status"], rows[MASK]["verdict"]) == (0, "verified", "NO_FLIP")


def test_another_contrast_is_tried_and_a_review_stands_in_for_a_laterality(tmp_path):
    flair, mask = with_lesion(subject_t1w(contrast="T2w"))
    names = [f"sub-01/anat/sub-01_{each}.nii.gz" for each in ("T2w", "FLAIR", "mod-T2w_mask")]
    files = dict(zip(names, (subject_t1w(contrast="T2w"), flair, mirrored(mask)), strict=True))
    bids, out = make_dataset(tmp_path / "bids", files), tmp_path / "out"
    row = rows_of(bids, out)[1][names[2]]
    assert (row["verdict"], row["reference"], row["status"]) == ("DO_FLIP", names[1], "flagged")
    ran = flipqc("repair", bids, out, tmp_path / "repaired")
    assert "Nothing shows whether it or sub-01_FLAIR.nii.gz" in " ".join(
        (ran.out + ran.err).split()
    )
    assert list(tmp_path.glob("repaired/sub-01")) == []

    answer = f"image\tcode\tdecision\tanswer\n{names[2]}\tlabels_mirrored\treject\timage\n"
    flipqc("repair", bids, out, tmp_path / "named", "--reviews", save(tmp_path / "r.tsv", answer))
    assert np.array_equal(voxels(nib.load(tmp_path / "named" / names[2])), voxels(mask))


@pytest.mark.parametrize(
    ("image", "labels"),
    [
        ("clinical/sub-stroke/anat/sub-stroke_FLAIR.nii.gz", "sub-stroke_label-lesion_mask.nii.gz"),
        ("derived/sub-fs_T1w.nii.gz", "sub-fs_desc-brain_mask.nii.gz"),
        ("derived/sub-fs_T1w.nii.gz", "freesurfer/sub-fs/mri/aparc+aseg.mgz"),
    ],
)
def test_real_labels(shared, image, labels):
    image, labels = shared / "data" / image, shared / "data/derived" / labels
    assert check_flip(image, labels).verdict == "NO_FLIP"
    assert check_flip(image, mirrored(nib.load(labels))).verdict == "DO_FLIP"


def test_an_undecided_mask_in_another_storage_order_is_no_fault(tmp_path):
    box = np.zeros(subject_t1w().shape, "u1")
    box[25:32, 40:50, 45:52] = 1
    files = {T1W: subject_t1w(), MASK: stored_as(like(subject_t1w(), box), "LAS")}
    code, rows = rows_of(make_dataset(tmp_path / "bids", files), tmp_path / "out")
    assert (code, rows[MASK]["status"], rows[MASK]["consistency"]) == (0, "exempt", "unknown")


def test_a_displaced_region_is_not_taken_for_the_mirror_image_of_its_twin():
    t1w = subject_t1w()
    data, half = voxels(t1w).astype("f4"), t1w.shape[0] // 2
    region = np.zeros(t1w.shape, bool)
    j, k = t1w.shape[1] // 2, t1w.shape[2] // 2
    region[half + 6 : half + 12, j - 6 : j + 6, k : k + 3] = True
    region[half + 6 : half + 8, j - 6 : j - 2, k : k + 7] = True
    displaced = np.roll(region, 2, axis=2)
    data[region | displaced[::-1]] = 2 * data.max()
    assert check_flip(like(t1w, data), like(t1w, displaced.astype("u1"))).verdict == "INCONCLUSIVE"


def test_many_small_regions_are_a_label_image(tmp_path):
    data = np.zeros((60, 60, 60), "u1")
    for label in range(1, 13):
        data[4 * label : 4 * label + 2, 20:22, 18:28] = label
    save(tmp_path / "regions.nii", nib.Nifti1Image(data, np.eye(4)))
    assert is_label_image(open_scan(tmp_path / "regions.nii"))


def test_freesurfers_numbers_count_beside_a_table_without_sides(tmp_path):
    save(tmp_path / "sub-01_dseg.nii", sided(left=(53, 53), right=(17, 17)))
    (tmp_path / "dseg.tsv").write_text("index\tname\n1\tGM\n2\tWM\n")
    result = check_flip(subject_t1w(), tmp_path / "sub-01_dseg.nii")
    assert (result.verdict, result.reason_code) == ("DO_FLIP", "hemispheres_exchanged")


def test_labels_in_the_air_or_under_a_copied_header_are_a_misfit():
    image, mask = lesioned()
    in_the_air = np.zeros(image.shape, "u1")
    in_the_air[:2, 1:4, -3:] = 1
    for reason_code, data in (
        ("labels_off_head", in_the_air),
        ("labels_other_matrix", voxels(mask)[:, 8:, 8:]),
    ):
        result = check_flip(image, like(image, data))
        assert (result.reason_code, codes(result)) == (reason_code, ["labels_misfit"])
