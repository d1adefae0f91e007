"""Atlases as their publishers save them: sound ones are read, and faulty ones are refused."""

import logging

import nibabel as nib
import numpy as np
import pytest

from bids_flipqc.checks.regions.atlas import Atlas, TemplateSpace
from bids_flipqc.checks.regions.files import find_atlas
from bids_flipqc.checks.regions.hemispheres import hemispheres_of_names
from bids_flipqc.checks.regions.lookup_table import LookupTable, read_lookup_table
from bids_flipqc.checks.regions.normalise import load_atlas
from bids_flipqc.checks.regions.validation import (
    describe_unmatched_labels,
    describe_wrong_hemispheres,
    describe_wrong_table,
)
from bids_flipqc.findings import InputError
from bids_flipqc.image.volume import Volume
from tests.helpers import T1W, bids_flipqc, make_dataset, save

AFFINE = np.array([[4.0, 0, 0, -38], [0, 4, 0, -58], [0, 0, 4, -18], [0, 0, 0, 1]])
X, Y, _ = np.indices((20, 20, 12)) * 4.0 - 38
# Odd labels are on the left.
LABELS = (1 + (X > 0) + 2 * (Y > 0)).astype("u1")
NAMES = {1: "Left back", 2: "Right back", 3: "Left front", 4: "Right front"}
TABLE = "index\tname\n1\tArea 1 L\n2\tArea 1 R\n"
FSL_TABLE = """<?xml version="1.0" encoding="ISO-8859-1"?>
<atlas version="1.0"><header><type>{type}</type><images>
<summaryimagefile>/HO/HO-maxprob-thr25-2mm</summaryimagefile></images></header>
<data><label index="{0}" x="1">Area 1 L</label><label index="{1}">Area 1 R</label></data></atlas>
"""


@pytest.fixture
def warnings(caplog, monkeypatch):
    """The log, which a command that ran earlier has turned to its own handler."""
    logger = logging.getLogger("bids_flipqc")
    monkeypatch.setattr(logger, "propagate", False)
    monkeypatch.setattr(logger, "handlers", [caplog.handler])
    return caplog


@pytest.mark.parametrize(
    "text",
    [
        TABLE,
        "index\tlabel\n1\tArea 1 L\n2\tArea 1 R\n",
        "label\tindex\tname\nx\t1\tArea 1 L\ny\t2\tArea 1 R\n",
        "label,name\n1,Area 1 L\n2,Area 1 R\n",
        'Atlas;\r\nID;Label\r\n1,0;"Area 1 L"\r\n2,0;Area 1 R\r\n;\r\n',
        "#No. Label Name: R G B A\n\n0  Unknown 0 0 0 0\n1  Area 1 L  9 9 9 0\n2 Area 1 R 1 2 3 0",
        '# ITK-SNAP\n0 0 0 0 0 0 0 "Clear Label"\n1 9 0 0 1 1 1 "Area 1 L"\n'
        '2 0 9 0 1 1 1 "Area 1 R"',
        "1 0.5 0.1 0.2 Area 1 L\n2 0.5 0.1 0.3 Area 1 R\n",
        "1\tArea 1 L\n2\tArea 1 R\n",
        FSL_TABLE.format(0, 1, type="Probabilistic"),
        FSL_TABLE.format(1, 2, type="Label"),
    ],
)
def test_every_format_gives_the_same_table(tmp_path, text):
    expected = LookupTable({1: "Area 1 L", 2: "Area 1 R"}, {1: "left", 2: "right"})
    assert read_lookup_table(save(tmp_path / "table", text)) == expected


def test_a_lookup_table_from_a_spreadsheet_is_read_and_enters_the_digest(tmp_path):
    text = "Name,Index,hemi\r\nBackground,0,\r\nInsula,1,L\r\nInsula,2.0,rh\r\nn/a,7,B\r\n"
    table = save(tmp_path / "tpl-x_atlas-a_dseg.tsv", text.encode("utf-16"))
    names = {1: "Insula (1)", 2: "Insula (2)", 7: "region 7"}
    assert read_lookup_table(table) == LookupTable(names, {1: "left", 2: "right"})
    image = save(tmp_path / "tpl-x_res-02_atlas-a_dseg.nii.gz", b"x")
    original = find_atlas(image)
    save(table, text.replace("Insula", "Cuneus"))
    assert find_atlas(image).digest != original.digest


@pytest.mark.parametrize(("encoding", "n_warnings"), [("utf-8", 0), ("cp1252", 1)])
def test_a_guessed_encoding_is_reported(tmp_path, warnings, encoding, n_warnings):
    table = save(tmp_path / "a_dseg.tsv", "index\tname\n1\tPrécunéus\n".encode(encoding))
    find_atlas(save(tmp_path / "a_dseg.nii", b"x"))
    assert read_lookup_table(table).names == {1: "Précunéus"}
    assert warnings.text.count("a_dseg.tsv: is not Unicode") == n_warnings


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("index\tcolor\n1\ta", "the columns index and name"),
        ("1 Insula 1 2 3 0\nCuneus 1 2 3 0", "Line 2 fits none"),
        ("index\tname\n1.5\ta", "line 2: the index must be a whole number"),
        ("index\tname\n1\ta\n1\tb", "line 3: the index 1 is listed twice"),
        ("index\tname\n0\tBackground", "lists no region"),
        ("index\tname\themisphere\n1\tLeft Insula\tR", "line 2: .* is given the right hemisphere"),
        ("<atlas><data>", "not valid XML"),
    ],
)
def test_an_invalid_lookup_table_is_rejected_with_its_cause(tmp_path, text, cause):
    with pytest.raises(InputError, match=f"a_dseg.tsv: .*{cause}"):
        read_lookup_table(save(tmp_path / "a_dseg.tsv", text))


@pytest.mark.parametrize(
    ("image", "table", "others"),
    [
        ("tpl-M_res-02_atlas-A_desc-th25_dseg", "tpl-M_atlas-A_dseg.tsv", ["tpl-M_dseg.tsv"]),
        ("tpl-M_atlas-A_desc-x_dseg", "tpl-M_atlas-A_dseg.tsv", ["tpl-M_desc-x_dseg.tsv"]),
        ("atlas-A_space-M_dseg", "atlas-A_dseg.tsv", ["atlas-B_dseg.tsv", "atlas-A_probseg.tsv"]),
        ("tpl-M/anat/tpl-M_atlas-A_dseg", "atlas-A_dseg.tsv", ["dataset_description.json"]),
        ("aparc+aseg", "FreeSurferColorLUT.txt", []),
        ("AAL", "AAL.csv", ["Other.csv"]),
        ("HO/HO-maxprob-thr50-2mm", "HO-Cortical.xml", ["Another.xml"]),
    ],
)
def test_the_table_that_applies_is_found(tmp_path, image, table, others):
    for other in others:
        save(tmp_path / other, "wrong")
    save(tmp_path / table, FSL_TABLE.format(1, 2, type="Label") if "xml" in table else TABLE)
    assert find_atlas(save(tmp_path / f"{image}.nii.gz", b"x")).table == tmp_path / table


@pytest.mark.parametrize(
    ("tables", "cause"),
    [
        (["in/atlas-A_desc-y_dseg.tsv", "in/Other_dseg.tsv"], "has no lookup table"),
        (["atlas-A_dseg.tsv"], "has no lookup table"),
        (["in/atlas-A_desc-x_dseg.tsv", "in/atlas-A_space-M_dseg.tsv"], "apply equally"),
    ],
    ids=["of other atlases", "above a folder that is no dataset", "two"],
)
def test_no_table_is_guessed(tmp_path, tables, cause):
    for table in tables:
        save(tmp_path / table, TABLE)
    with pytest.raises(InputError, match=cause):
        find_atlas(save(tmp_path / "in/atlas-A_space-M_desc-x_dseg.nii", b"x"))


@pytest.mark.parametrize(
    ("names", "expected"),
    [
        ("Left-Putamen, Right Putamen, Brain-Stem, insula (left), RightAmygdala", "LR-LR"),
        ("PrecentralGyrus_L, PrecentralGyrus_R, Vermis_3, SFG_R_7_1", "LR-R"),
        ("ctx-lh-insula, ctx-rh-insula, lh.cuneus, Left-VentralDC", "LRLL"),
        ("7Networks_LH_Vis_1, 7Networks_LH_Vis_2, 7Networks_RH_Vis_3, RH4", "LLRR"),
        ("lAmy, rAmy, PutamenL, PutamenR", "LRLR"),
        ("LInsula, RInsula, LGd, Lingual", "LRL-"),
        ("L_1, L_2, R_3, R_4", "LLRR"),
        ("Left area R, Right area R, Left LH, Right LH, Left RH, Right RH", "LRLRLR"),
        ("L_A1, R_A1, L_R, R_R", "LR-R"),
        ("LH, RH, MD, VPL", "----"),
        ("area 12l, area 12r, area R, L5, Rhinal, Cleft, Upright, RT", "--------"),
        ("lOFC, rACC", "--"),
        ("R 1, R 2, R 3, R 4", "----"),
        ("left hand, Right_visual_field, left-right commissure, Right M1 left hand", "---R"),
    ],
)
def test_a_name_states_a_hemisphere_only_by_the_tables_convention(names, expected):
    found = hemispheres_of_names(dict(enumerate(names.split(", "))))
    assert "".join(found.get(i, "-")[0].upper() for i in range(len(expected))) == expected


@pytest.mark.parametrize(("scale", "midline_mm"), [(1, 0), (0.08, 6)], ids=["human", "mouse"])
@pytest.mark.parametrize(
    ("labels", "expected"),
    [
        (LABELS, None),
        (LABELS[::-1], ("atlas_mirrored", [1, 2, 3, 4])),
        (np.where(Y > 0, LABELS[::-1], LABELS), ("hemispheres_contradicted", [3, 4])),
        (np.where(Y > 0, 3, LABELS), None),
        (np.where((Y > 0) & (X != 2), 0, np.where(Y > 0, 3, LABELS)), None),
    ],
    ids=["sound", "mirrored", "one pair exchanged", "bilateral", "just over the midline"],
)
def test_regions_must_lie_in_their_hemispheres(labels, expected, scale, midline_mm):
    affine = np.diag([scale, scale, scale, 1]) @ AFFINE
    affine[0, 3] += midline_mm - 0.1 * scale
    # The same atlas, stored from right to left.
    reverse_x = np.array([[-1, 0, 0, 19], [0, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]])
    atlas = Atlas.from_labels(Volume(labels[::-1], affine @ reverse_x), NAMES)
    table = LookupTable(NAMES, hemispheres_of_names(NAMES))
    why = describe_wrong_hemispheres(atlas, table, TemplateSpace("x", midline_mm, scale))
    assert (why and (why.reason_code, why.values["wrong_indices"])) == expected


@pytest.mark.parametrize(
    ("indices", "at_zero", "refusal", "warning"),
    [
        ([1, 2, 3, 4], "Medial wall", None, None),
        ([1, 2, 3], "Frontal pole", "labels_off_by_one", "no row for 1 label (4)"),
        ([2, 3, 4, 5], None, "labels_off_by_one", "no voxel of 1 listed region (5)"),
        ([1, 2], None, "labels_disagree", "no row for 2 labels (3, 4)"),
        ([2, 4, 10, 11], None, "labels_disagree", "no row for 2 labels (1, 3), and"),
        ([2, 4], None, None, "no row for 2 labels (1, 3)"),
        (range(1, 100), None, None, "no voxel of 95 listed regions (5, 6, 7, 8, 9, ...)"),
    ],
    ids=["same", "from 0", "from 2", "stops early", "another atlas", "a selection", "FreeSurfer"],
)
def test_the_table_must_number_the_regions_as_the_image_does(indices, at_zero, refusal, warning):
    table = LookupTable(dict.fromkeys(indices, "name"), {}, at_zero)
    why, unmatched = describe_wrong_table(LABELS, table), describe_unmatched_labels(LABELS, table)
    assert (why and why.reason_code) == refusal
    assert warning in unmatched.text if warning else unmatched is None


def save_atlas(folder, labels):
    rows = "".join(f"{index}\t{name}\n" for index, name in NAMES.items())
    save(folder / "atlas-A_dseg.tsv", f"index\tlabel\n{rows}")
    return save(folder / "atlas-A_space-MNI_dseg.nii", nib.Nifti1Image(labels, AFFINE))


def test_a_stray_label_is_only_a_warning(tmp_path, warnings):
    labels = LABELS.copy()
    labels[0, 0, 0] = 255
    assert load_atlas(find_atlas(save_atlas(tmp_path, labels)), None).names == (*NAMES.values(),)
    assert "no row for 1 label (255). Check that atlas-A_dseg.tsv is its table" in warnings.text


def test_the_app_refuses_a_mirrored_atlas_before_any_work(tmp_path):
    bids, atlas = make_dataset(tmp_path / "bids", {T1W: b""}), save_atlas(tmp_path, LABELS[::-1])
    ran = bids_flipqc(bids, tmp_path / "out", "participant", "--atlas", atlas)
    assert ran.code == 65
    assert "_dseg.nii: is mirrored" in ran.err
    assert (
        "'Left back' (index 1) should be on the left, and lies on the right, at x = +20" in ran.err
    )
    assert not (tmp_path / "out").exists()
