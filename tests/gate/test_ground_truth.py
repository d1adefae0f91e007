"""The gate and the repair keep their promises in histories with simulated checks.

`benchmarks.histories` states the promises. The scripted histories put each kind of fault before
each kind of evidence. FLIPQC_HISTORIES sets the number of random ones.
"""

import json
import os
import random
from collections import Counter

import nibabel as nib
import numpy as np
import pytest

from benchmarks.histories import HALF_TURN, MIRROR, History
from tests.gate import simulated_checks
from tests.gate.simulated_checks import Abstains
from tests.helpers import save

pytestmark = pytest.mark.slow
N_HISTORIES = int(os.environ.get("FLIPQC_HISTORIES", 24))

PITCH = np.array([[1, 0, 0], [0, 0, -1], [0, 1, 0]])
YAW = MIRROR[[1, 0, 2]]
FLIP_Y = np.diag([1, -1, 1])
# The scans of the scripted histories: the participant, the name, and the checks that abstain.
SCANS = {
    "t1w": (0, "anat/T1w", 0),
    "undecided_t1w": (0, "anat/T1w", Abstains.LATERALITY),
    "negative_t1w": (0, "anat/T1w", Abstains.LATERALITY | Abstains.SIGN),
    "unplaced_t1w": (0, "anat/T1w", Abstains.LATERALITY | Abstains.ORIENTATION),
    "mask": (0, "anat/mod-T1w_defacemask", 0),
    "lesion": (0, "anat/label-lesion_mask", 0),
    "t2w": (0, "anat/T2w", 0),
    "t1w_on_its_side": (0, "anat/T1w", 0),
    "run_on_its_side": (0, "func/task-d_sbref", 0),
    "run": (0, "func/task-a_sbref", 0),
    "unregistered_run": (0, "func/task-b_sbref", Abstains.FLIP),
    "echo1": (0, "func/task-c_echo-1_sbref", 0),
    "echo2": (0, "func/task-c_echo-2_sbref", 0),
    "unregistered_echo2": (0, "func/task-c_echo-2_sbref", Abstains.FLIP),
    "magnitude": (0, "fmap/magnitude1", 0),
    "phasediff": (0, "fmap/phasediff", 0),
    "series": (0, "fmap/dir-AP_epi", 0),
    "dwi": (0, "dwi/acq-a_part-mag_dwi", 0),
    "phase_dwi": (0, "dwi/acq-a_part-phase_dwi", 0),
    "unplaced_dwi": (0, "dwi/dwi", Abstains.ORIENTATION),
    "other_t1w": (1, "anat/T1w", 0),
    "other_t2w": (1, "anat/T2w", 0),
    "other_run": (1, "func/task-a_sbref", 0),
}


def path_of(scan, extension=".nii"):
    person, name, _ = SCANS[scan]
    folder, ending = name.split("/")
    return f"sub-{person}/{folder}/sub-{person}_{ending}{extension}"


def mirror(scans):
    return lambda history: history.mirror(*map(path_of, scans.split()))


def turn(scans, change):
    return lambda history: history.change_axes(change, *map(path_of, scans.split()))


def reverse(scans, axis):
    return lambda history: history.reverse_voxels(axis, *map(path_of, scans.split()))


def xform(scan, name, change):
    return lambda history: history.change_xform(name, change, path_of(scan))


def table(scans, damage):
    paths = [path_of(scan, ".bvec") for scan in scans.split()]
    return lambda history: history.damage_table(damage, *paths)


def misfile(source, target, swap=False):
    return lambda history: history.misfile(path_of(source), path_of(target), swap=swap)


def change_side(scan):
    return lambda history: history.mirror_second_half(path_of(scan))


TWO_PEOPLE = "t1w t2w run other_t1w other_t2w other_run"
# Each script has the scans of a sound dataset, and then its faults.
SCRIPTS = {
    "flip": ("t1w t2w run", mirror("run")),
    "flip without a laterality": ("t2w run", mirror("run")),
    "flip of the reference without a laterality": ("t2w run", mirror("t2w")),
    "flips of a majority": ("t2w run magnitude series", mirror("run magnitude series")),
    "flips of all": ("t1w mask magnitude phasediff", mirror("t1w mask magnitude phasediff")),
    "flip of a lesion mask": ("t1w lesion run", mirror("lesion")),
    "flip of a lesion mask without a laterality": ("undecided_t1w lesion run", mirror("lesion")),
    "flip of the T1w under a lesion mask": ("t1w lesion run", mirror("t1w")),
    "flips of the T1w and its lesion mask": ("t1w lesion run", mirror("t1w lesion")),
    "flip of the T1w": ("t1w t2w run", mirror("t1w")),
    "flips with a negative score": ("undecided_t1w run", mirror("undecided_t1w run")),
    "flips with a positive score": ("negative_t1w run", mirror("negative_t1w run")),
    "flip without a verdict": ("t1w t2w unregistered_run", mirror("unregistered_run")),
    "flip of one echo": ("t1w echo1 echo2", mirror("echo1")),
    "flips with an undecided echo": (
        "t1w echo1 unregistered_echo2",
        mirror("echo1 unregistered_echo2"),
    ),
    "flip of a magnitude alone": ("t1w magnitude phasediff", mirror("magnitude")),
    "flip of a phase alone": ("t1w magnitude phasediff", mirror("phasediff")),
    "mirrored header of a phase": ("t1w magnitude phasediff", turn("phasediff", MIRROR)),
    "mirrored header of a DWI": ("t1w dwi phase_dwi", turn("dwi phase_dwi", MIRROR)),
    "flip of a DWI without a laterality": ("dwi", mirror("dwi")),
    "change of side": ("t1w series", change_side("series")),
    "change of side under a rotation": ("t1w series", change_side("series"), turn("series", YAW)),
    "mirrored sform": ("t1w run", xform("run", "sform", MIRROR)),
    "mirrored qform": ("t1w run", xform("run", "qform", MIRROR)),
    "mirrored sform without a laterality": ("t2w run", xform("run", "sform", MIRROR)),
    "rotated qform and a flip": ("t1w run", xform("run", "qform", HALF_TURN), mirror("run")),
    "rotation of all": ("t1w t2w", turn("t1w t2w", MIRROR @ PITCH)),
    "quarter nod of all": ("t1w t2w", turn("t1w t2w", PITCH)),
    "rotation and flips": ("t1w t2w", mirror("t1w"), turn("t1w t2w", PITCH)),
    "rotation that hides a flip": ("t1w t2w", mirror("t2w"), turn("t1w t2w", YAW)),
    "heads on their sides": ("t1w_on_its_side run_on_its_side",),
    "a T1w on its side": ("t1w_on_its_side t2w run",),
    "a run on its side": ("t1w t2w run_on_its_side",),
    "flip of a run on its side": ("t1w t2w run_on_its_side", mirror("run_on_its_side")),
    "flip against a T1w on its side": ("t1w_on_its_side t2w run", mirror("run")),
    "quarter turn of a run": ("t1w run", turn("run", YAW)),
    "swapped x and y of a run": ("t1w run", turn("run", YAW @ MIRROR)),
    "rotation and flip of a run": ("t1w run", mirror("run"), turn("run", PITCH)),
    "rotation without a laterality": ("t2w run", mirror("t2w run"), turn("t2w run", PITCH)),
    "rotation without a template": ("unplaced_t1w run", turn("unplaced_t1w", PITCH)),
    "rotation of a DWI without a template": ("unplaced_dwi", turn("unplaced_dwi", YAW @ MIRROR)),
    "mirrored header of a run": ("t1w run", turn("run", MIRROR)),
    "mirrored header of the T1w": ("t1w mask run", turn("t1w mask", MIRROR)),
    "reversed rows": ("t1w run dwi", reverse("run dwi", 1)),
    "reversed slices": ("t1w mask run", reverse("t1w mask run", 2)),
    "flipped tables": ("t1w dwi phase_dwi", table("dwi phase_dwi", FLIP_Y)),
    "flipped table without a laterality": ("dwi", table("dwi", MIRROR)),
    "flipped table of a phase": ("t1w dwi phase_dwi", table("phase_dwi", FLIP_Y)),
    "shuffled table": ("t1w dwi", table("dwi", "shuffled")),
    "missing table": ("t1w dwi", table("dwi", "missing")),
    "swap": (TWO_PEOPLE, misfile("other_run", "run", swap=True)),
    "copy": (TWO_PEOPLE, misfile("other_t1w", "t1w"), mirror("t1w")),
}
# What a curator does after the first run. A run follows each step.
CURATORS = {
    "repairs": (History.repair, History.answer_all, History.repair),
    "accepts": (lambda history: history.accept(1), History.repair, History.accept, History.repair),
    "loses the reviews": (History.accept, History.lose_reviews, History.repair),
}


@pytest.fixture(autouse=True)
def simulate(monkeypatch):
    simulated_checks.install(monkeypatch)


def scripted_history(folder, scans, *faults):
    truth = {}
    for scan in scans.split():
        person, name, abstains = SCANS[scan]
        simulated_checks.add_scan(
            truth, person, name, abstains=abstains, on_its_side=scan.endswith("on_its_side")
        )
    history = History(folder, truth, random.Random(0))
    for fault in faults:
        fault(history)
    return history


@pytest.mark.parametrize("script", SCRIPTS)
@pytest.mark.parametrize("curator", CURATORS)
def test_the_promises_hold_in_a_scripted_history(tmp_path, script, curator):
    history = scripted_history(tmp_path, *SCRIPTS[script])
    assert not history.run() or history.counts["faults released: unknown"]
    for step in CURATORS[curator]:
        step(history)
        history.run_if_changed()


@pytest.mark.parametrize(
    ("script", "scan"),
    [
        ("flip", "run"),
        ("mirrored header of a run", "run"),
        ("mirrored header of the T1w", "t1w"),
        ("reversed rows", "run"),
        ("rotation of all", "t2w"),
    ],
)
def test_what_depends_on_a_repaired_image_is_true_or_flagged(tmp_path, script, scan):
    """The sidecar is from before the fault, and the derivative from after it."""
    history, image = scripted_history(tmp_path, *SCRIPTS[script]), path_of(scan)
    save(history.bids / path_of(scan, ".json"), {"PhaseEncodingDirection": "j"})
    derivative = f"derivatives/labels/{image}"
    save(history.bids / derivative, (history.bids / image).read_bytes())
    history.run()
    history.repair()
    assert not history.run()
    flags = json.loads((history.out / "group_summary.json").read_text())["flags"]
    left_open = {flag["image"] for flag in flags if flag["code"] == "repair_unconfirmed"}
    assert derivative in left_open
    affine = nib.load(history.bids / image).affine
    assert nib.aff2axcodes(affine)[1] == "A" or image in left_open
    if script != "reversed rows":
        np.testing.assert_array_equal(affine, np.diag([3, 3, 3, 1]))


def give_dicoms(history):
    history.dicom_dir = [history.bids.with_name("dicoms")]
    history.dicom_dir[0].mkdir()


@pytest.mark.parametrize("script", [name for name in SCRIPTS if "table" not in name])
def test_the_promises_hold_with_dicoms(tmp_path, script):
    history = scripted_history(tmp_path, *SCRIPTS[script], give_dicoms)
    assert not history.run() or history.counts["faults released: unknown"]
    assert history.counts["dicom: MATCH"] or history.counts["dicom: MISMATCH"]
    history.repair()
    history.run_if_changed()


def play(folder, seed):
    """Play one history. In one of four no check abstains, and the sound dataset must pass.

    One of three has DICOMs.
    """
    rng = random.Random(seed)
    rates = {each: rng.choice([0, 0, 0.2, 0.8]) for each in Abstains} if seed % 4 else {}
    history = History(folder / str(seed), simulated_checks.sound_dataset(rng, rates), rng)
    history.log.append(f"seed {seed}")
    if seed % 3 == 2:
        give_dicoms(history)
    if not rates:
        history.require_pass()
    history.play(n_steps=5)
    return history.counts


def test_the_promises_hold_in_random_histories(tmp_path):
    counts = sum((play(tmp_path, seed) for seed in range(N_HISTORIES)), Counter())
    print(dict(sorted(counts.items())))
    properties = ("consistency", "laterality", "orientation", "identity", "gradients")
    outcomes = (
        *(f"{name}: {result}" for name in properties for result in ("pass", "fail")),
        "laterality: had to be repaired",
        "orientation: had to be repaired",
        "dicom: MATCH",
        "dicom: MISMATCH",
        "answers",
        "faults released: accepted",
        "faults released: unknown",
        "sound datasets passed",
    )
    assert [each for each in outcomes if not counts[each]] == []


@pytest.mark.parametrize(
    "script", ["flip", "mirrored sform", "rotation and flips", "flipped tables"]
)
def test_the_promises_demand_the_repair_of_each_kind_of_fault(tmp_path, script):
    history = scripted_history(tmp_path, *SCRIPTS[script])
    assert not history.run()
    history.repair()
    assert any(each.endswith("had to be repaired") for each in history.counts)
    history.require_pass()


@pytest.fixture
def answered_doubt(tmp_path):
    """A participant without a T1w is doubted for another's flips, and a review confirms that."""
    scans = "t2w run other_t1w other_t2w other_run"
    history = scripted_history(tmp_path, scans, mirror("t2w run other_t2w other_run"))
    history.answer_all()
    assert f"review {path_of('t2w')} laterality_doubtful: image" in history.log
    history.run()
    return history


@pytest.mark.parametrize(
    "script", ["rotation that hides a flip", "quarter turn of a run", "swapped x and y of a run"]
)
def test_a_quarter_turn_about_the_bore_is_repaired_only_on_an_answer(tmp_path, script):
    history = scripted_history(tmp_path, *SCRIPTS[script])
    assert not history.run()
    history.repair()
    assert not history.counts["files repaired"]
    history.answer_all()
    history.run()
    history.repair()
    history.require_pass()


@pytest.mark.parametrize(
    "script", ["heads on their sides", "a T1w on its side", "a run on its side"]
)
def test_a_head_on_its_side_passes_once_its_one_flag_is_accepted(tmp_path, script):
    history = scripted_history(tmp_path, *SCRIPTS[script])
    history.accept(1)
    history.require_pass()


def test_accepting_a_posture_leaves_a_reversed_asymmetry_open(tmp_path):
    scans = "t1w_on_its_side run_on_its_side"
    history = scripted_history(tmp_path, scans, turn(scans, MIRROR))
    history.accept()
    assert not history.run()
    assert "laterality_doubtful" in history.log[-1]


def test_an_answer_to_a_doubt_from_the_scanner_is_repaired(answered_doubt):
    answered_doubt.repair()
    assert answered_doubt.condition_of(path_of("t2w")).faults == set()
