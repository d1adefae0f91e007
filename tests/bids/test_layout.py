"""The pybids index of a participant, and the saved one of --bids-database-dir."""

import os
from dataclasses import replace
from unittest import mock

import pytest
from bids import BIDSLayout, BIDSLayoutIndexer

from bids_flipqc.bids.layout import Selection
from bids_flipqc.exits import FatalError
from bids_flipqc.gate.reviews import Reviews
from bids_flipqc.workflow.options import Options
from bids_flipqc.workflow.plan import describe_jobs, plan_jobs, select_images
from tests.helpers import make_dataset, save, tree

T1W = "sub-1/anat/sub-1_T1w.nii.gz"
REST = "sub-1/func/sub-1_task-rest_run-01_echo-02_bold.nii.gz"
MOTOR = "sub-1/func/sub-1_task-motor_run-2_bold.nii"
IMAGES = dict.fromkeys([T1W, MOTOR, REST, "sub-10/anat/sub-10_T1w.nii.gz"], "")
SUB_1 = {T1W, REST, MOTOR}
ONLY_REST = Selection(labels={"task": ("rest",)})


def selected(root, selection=ONLY_REST, database_dir=None):
    options = Options(
        bids_dir=root,
        out_dir=root.with_name("out"),
        participants=("sub-1",),
        selection=selection,
        database_dir=database_dir,
    )
    [job] = plan_jobs(options, Reviews())
    return {image.path for image in select_images(job).selected}


@pytest.fixture
def root(tmp_path):
    return make_dataset(tmp_path / "bids", IMAGES | {"bold.json": {"RepetitionTime": 2}})


@pytest.fixture
def database(tmp_path):
    return tmp_path / "database"


@pytest.mark.parametrize("is_saved", [False, True])
@pytest.mark.parametrize(
    ("query", "runs"),
    [
        ({"run": ["1"]}, {REST}),
        ({"run": ["002", "x"]}, {MOTOR}),
        ({"echo": ["2"]}, {REST}),
        ({"echo": ["*"]}, {REST}),
        ({"echo": [None]}, {MOTOR}),
        ({"echo": ["*", None]}, {REST, MOTOR}),
        ({"extension": ["nii"]}, {MOTOR}),
        ({"subject": ["1", "10"], "suffix": ["bold"], "task": ["Rest", "motor"]}, {MOTOR}),
    ],
)
def test_a_new_and_a_saved_index_answer_alike(root, database, is_saved, query, runs, caplog):
    selection = Selection(queries={"func": query})
    assert selected(root, selection, database if is_saved else None) == {T1W, *runs}
    assert not caplog.records


@pytest.mark.parametrize(
    "path",
    [
        "sub-1/anat/t1 final.nii",
        "sub-1/anat/sub-1_T2w.NII.GZ",
        "sub-1/extra/scans/sub-1_T2w.nii",
        "sub-1/scan.zarr/sub-1_T2w.nii",
        os.fsdecode(b"sub-1/anat/caf\xe9_T2w.nii"),
    ],
    ids=ascii,
)
def test_an_oddly_named_image_is_selected_and_the_filters_still_apply(root, path):
    save(root / path, "")
    assert selected(root) == {T1W, REST, path}


def test_images_that_are_not_fetched_are_filtered_too(tmp_path):
    root = make_dataset(tmp_path / "bids", dict.fromkeys(IMAGES, tmp_path / "not fetched"))
    assert selected(root) == {T1W, REST}


def test_broken_metadata_does_not_stop_the_index_and_nothing_is_written(root):
    make_dataset(root, {"dataset_description.json": "[1]", "bold.json": "{"})
    before = tree(root)
    assert selected(root) == {T1W, REST}
    assert tree(root) == before


@pytest.mark.parametrize("selection", [Selection(), ONLY_REST])
def test_a_participant_that_pybids_cannot_index_is_still_checked(root, selection, caplog):
    save(root / "sub-1/layout_config.json", "{")
    assert selected(root, selection) == {T1W, REST, MOTOR}
    assert "pybids cannot index it" in caplog.text


def test_a_saved_index_has_the_metadata_that_other_apps_need(root, database):
    selected(root, database_dir=database)
    layout = BIDSLayout(root, database_path=database)
    assert layout.get_subjects() == ["1", "10"]
    assert layout.get_metadata(root / REST) == {"RepetitionTime": 2}


def test_no_index_is_saved_if_pybids_cannot_read_a_sidecar(root, database, caplog):
    save(root / "bold.json", "{")
    assert selected(root, database_dir=database) == {T1W, REST}
    assert list(database.iterdir()) == []
    assert "not used" in caplog.text
    assert "bold.json" in caplog.text
    assert "Every job will try to index the whole dataset again" in caplog.text


def test_another_apps_index_is_queried_and_left_unchanged(root, database):
    BIDSLayout(root, database_path=database)
    before = tree(database)
    with mock.patch.object(BIDSLayoutIndexer, "__call__") as index:
        assert selected(root, database_dir=database) == {T1W, REST}
    index.assert_not_called()
    assert tree(database) == before


def test_an_outdated_index_neither_hides_nor_adds_an_image(root, database, caplog):
    selected(root, database_dir=database)
    (root / T1W).unlink()
    assert selected(root, database_dir=database) == {REST}
    new_rest, new_motor = (f"sub-1/func/sub-1_task-{task}_sbref.nii" for task in ("rest", "motor"))
    make_dataset(root, {new_rest: "", new_motor: ""})
    assert selected(root, database_dir=database) == {REST, new_rest}
    assert "out of date" in caplog.text


def test_the_index_of_another_dataset_is_not_used(root, database, tmp_path, caplog):
    BIDSLayout(make_dataset(tmp_path / "other", {T1W: ""}), database_path=database)
    assert selected(root, database_dir=database) == {T1W, REST}
    assert "another folder" in caplog.text


def test_a_damaged_index_is_not_used(root, database, caplog):
    save(database / "layout_index.sqlite", "not a database")
    assert selected(root, database_dir=database) == {T1W, REST}
    assert "not used" in caplog.text
    assert "Every job" not in caplog.text


def test_an_index_with_entities_from_above_the_dataset_is_not_used(tmp_path, database, caplog):
    root = make_dataset(tmp_path / "task-motor" / "bids", IMAGES)
    assert selected(root, database_dir=database) == {T1W, REST}
    assert "every file's task" in caplog.text


@pytest.mark.parametrize("is_saved", [False, True])
@pytest.mark.parametrize(
    ("sidecar", "selection", "expected"),
    [
        ({"task": "none"}, ONLY_REST, {T1W, REST}),
        ({"acquisition": "mprage"}, Selection(queries={"t1w": {"acquisition": [None]}}), SUB_1),
    ],
)
def test_filters_do_not_see_sidecars(root, database, is_saved, sidecar, selection, expected):
    make_dataset(root, {"sub-1/anat/sub-1_T1w.json": sidecar})
    assert selected(root, selection, database if is_saved else None) == expected


def test_a_sidecar_cannot_satisfy_a_query(root, database):
    make_dataset(root, {"sub-1/func/sub-1_task-motor_run-2_bold.json": {"echo": "02"}})
    assert selected(root, Selection(queries={"bold": {"echo": ["2"]}}), database) == {T1W, REST}


@pytest.fixture
def cohort(tmp_path):
    """Options for four participants with a rest run, of whom the last has a motor run too."""
    runs = [f"sub-{n}/func/sub-{n}_task-rest_run-01_bold.nii" for n in range(4)]
    runs.append("sub-3/func/sub-3_task-motor_run-02_bold.nii")
    root = make_dataset(tmp_path / "bids", dict.fromkeys(runs, ""))
    return Options(bids_dir=root, out_dir=tmp_path / "out")


@pytest.fixture
def indexer():
    """A spy that counts the layouts that pybids builds."""
    index = BIDSLayoutIndexer.__call__
    with mock.patch.object(BIDSLayoutIndexer, "__call__", autospec=True, side_effect=index) as spy:
        yield spy


@pytest.mark.parametrize(
    "labels", [{"session": ("1",)}, {"task": ("motor",)}, {"run": ("2",)}, {"task": ("*",)}]
)
def test_planning_indexes_only_a_participant_with_the_labels(cohort, indexer, labels):
    assert len(plan_jobs(replace(cohort, selection=Selection(labels)), Reviews())) == 4
    assert indexer.call_count == 1


@pytest.mark.parametrize(
    ("labels", "cause"),
    [
        ({"task": ("typo",)}, "no image has task typo"),
        ({"task": ("rest",), "run": ("2",)}, "no image has run 2 and task rest"),
    ],
)
def test_labels_that_no_name_has_are_refused_without_an_index(cohort, indexer, labels, cause):
    with pytest.raises(FatalError, match=cause):
        plan_jobs(replace(cohort, selection=Selection(labels)), Reviews())
    indexer.assert_not_called()


def test_a_label_whose_images_the_filter_file_excludes_is_refused(cohort):
    selection = Selection({"task": ("motor",)}, {"bold": {"run": ["1"]}})
    with pytest.raises(FatalError, match="no image has task motor"):
        plan_jobs(replace(cohort, selection=selection), Reviews())


def test_a_dry_run_without_filters_needs_no_index(cohort, indexer):
    jobs = plan_jobs(cohort, Reviews())
    indexer.reset_mock()
    assert len(list(describe_jobs(jobs))) == 5
    indexer.assert_not_called()
