"""Each image's status, and its effect on `--release`."""

import json

import numpy as np
import pytest

from bids_flipqc.checks.flip.schedule import MAX_TRIES
from bids_flipqc.testing.demo import nifti
from tests.gate import simulation
from tests.gate.simulation import head, path_of
from tests.helpers import save

BOTH_LEVELS = "participant", "group"
GROUP_FILES = "group.html", "group_summary.json"
RUN_A, RUN_B, RUN_C = (f"task-{task}_sbref" for task in "abc")
CORRECT, MIRRORED, OTHER_PERSON = head(), head(mirrored=True), head(person=1)
VERIFIED, FLAGGED, UNVERIFIED, EXEMPT = "verified", "flagged", "unverified", "exempt"

CASES = {
    "a pair": {"T1w": (CORRECT, VERIFIED), RUN_A: (CORRECT, VERIFIED)},
    "no partner": {"T1w": (CORRECT, UNVERIFIED)},
    "no anatomical": {RUN_A: (CORRECT, VERIFIED), RUN_B: (CORRECT, VERIFIED)},
    "no anatomical, and a flip": {RUN_A: (CORRECT, FLAGGED), RUN_B: (MIRRORED, FLAGGED)},
    "one of two is mirrored": {"T1w": (CORRECT, FLAGGED), RUN_A: (MIRRORED, FLAGGED)},
    "a reference with an agreeing image": {
        "T1w": (CORRECT, VERIFIED),
        RUN_A: (CORRECT, VERIFIED),
        RUN_B: (MIRRORED, FLAGGED),
    },
    "an outvoted reference": {
        "T1w": (MIRRORED, FLAGGED),
        **dict.fromkeys((RUN_A, RUN_B, RUN_C), (CORRECT, FLAGGED)),
    },
    "another person's run": {
        "T1w": (CORRECT, VERIFIED),
        RUN_A: (CORRECT, VERIFIED),
        RUN_B: (OTHER_PERSON, UNVERIFIED),
    },
    "another person's runs agree": {
        "T1w": (CORRECT, UNVERIFIED),
        RUN_A: (OTHER_PERSON, UNVERIFIED),
        RUN_B: (OTHER_PERSON, UNVERIFIED),
    },
    "a mirrored session": {
        **dict.fromkeys(("ses-a_T1w", f"ses-a_{RUN_A}"), (CORRECT, VERIFIED)),
        **dict.fromkeys(("ses-b_T1w", f"ses-b_{RUN_A}"), (MIRRORED, FLAGGED)),
    },
    "any suffix": {
        "UNIT1": (CORRECT, VERIFIED),
        "PDw": (CORRECT, VERIFIED),
        "odd": (MIRRORED, FLAGGED),
    },
    "a phase image": {
        "T1w": (CORRECT, VERIFIED),
        RUN_A: (CORRECT, VERIFIED),
        "part-phase_T1w": (MIRRORED, EXEMPT),
    },
    "a broken file": {
        "T1w": (b"", FLAGGED),
        RUN_A: (CORRECT, VERIFIED),
        RUN_B: (CORRECT, VERIFIED),
    },
    "linked by a later image": {
        "T1w": (head(contrast=0), VERIFIED),
        **dict.fromkeys((RUN_A, RUN_B), (head(contrast=2), VERIFIED)),
        RUN_C: (head(contrast=1), VERIFIED),
    },
}


@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
def test_statuses_and_the_release_gate(make_study, case):
    study = make_study({name: image for name, (image, _) in case.items()})
    expected = {name: status for name, (_, status) in case.items()}
    passes = set(expected.values()) <= {VERIFIED, EXEMPT}
    assert study.run("participant", "--release").code == (0 if passes else 3)
    ran = study.run("group", "--release")
    assert study.column("status") == expected
    assert "n/a" not in study.column("reason").values()
    summary = json.loads((study.out / "group_summary.json").read_text())
    assert (ran.code, summary["verified"]) == (0 if passes else 3, passes)
    assert summary["fit_to_release"] == (FLAGGED not in expected.values())
    assert summary["statuses"] == {
        s: list(expected.values()).count(s) for s in (VERIFIED, FLAGGED, UNVERIFIED, EXEMPT)
    }
    for text in (ran.err, (study.out / "group.html").read_text(), summary["answer"]):
        assert ("fit to release" in text.lower().replace("not fit", "")) == passes


def test_the_answer_gives_counts_when_images_are_unverified(make_study):
    study = make_study({"T1w": CORRECT, RUN_A: CORRECT})
    save(study.bids / path_of("T1w", "2"), OTHER_PERSON)
    ran = study.run(*BOTH_LEVELS, "--strict")
    assert ran.code == 0
    assert "No flip found. 2 of 3 images verified; 1 never compared." in ran.err
    assert study.failing_flags("group", "--fail-on", "unchecked") == [("T1w", "NOT_CHECKED")]


def test_the_images_table_says_what_was_checked_against_what(make_study):
    study = make_study({"T1w": CORRECT, RUN_A: CORRECT})
    study.run(*BOTH_LEVELS)
    study.put(RUN_B, CORRECT)
    study.run("group")
    assert study.column("status") == {"T1w": VERIFIED, RUN_A: VERIFIED, RUN_B: UNVERIFIED}
    assert study.column("reference") == {"T1w": "n/a", RUN_A: path_of("T1w"), RUN_B: "n/a"}
    assert study.column("reference_of")["T1w"] == path_of(RUN_A)
    assert study.column("checksum")[RUN_A] == study.checksum(RUN_A)


@pytest.mark.parametrize(
    ("images", "rows"),
    [
        ({"T1w": CORRECT}, [("T1w", "NOT_CHECKED")]),
        ({"T1w": CORRECT, RUN_A: MIRRORED}, [(RUN_A, "DO_FLIP")]),
        ({"T1w": CORRECT, RUN_A: OTHER_PERSON, RUN_B: OTHER_PERSON}, [(RUN_A, "INCONCLUSIVE")]),
        ({"T1w": CORRECT, RUN_A: CORRECT, RUN_B: b""}, [(RUN_B, "unreadable")]),
    ],
)
def test_a_review_lets_an_image_pass(make_study, images, rows):
    study = make_study(images)
    assert study.failing_flags(*BOTH_LEVELS, "--release") != []
    assert study.failing_flags("group", "--release", *study.reviews(*rows)) == []


def test_the_number_of_flip_checks_is_proportional_to_the_number_of_images(make_study, monkeypatch):
    study, calls = make_study({f"task-{n}_sbref": head(person=n % 8) for n in range(40)}), []
    monkeypatch.setattr(
        "bids_flipqc.checks.images.compute_flip",
        lambda *a: calls.append(a) or simulation.flip_check(*a),
    )
    study.run("participant")
    assert 40 < len(calls) <= 40 * MAX_TRIES
    calls.clear()
    assert study.failing_flags(*BOTH_LEVELS, "--strict") == []
    assert calls == []


def rgb_image():
    return nifti(np.zeros((4, 4, 4), [(band, "u1") for band in "RGB"]), np.eye(4))


@pytest.mark.parametrize(
    ("name", "image", "expected_text"),
    [
        ("svs", nifti(np.ones((1, 1, 1, 512, 200), np.complex64), np.eye(4)), "spectrum"),
        ("colFA", head(), "colour map"),
        ("FA", rgb_image(), "colour map"),
        ("phasediff", head(), "phase image"),
    ],
)
def test_an_image_without_anatomy_is_exempt_unless_it_is_broken(
    make_study, name, image, expected_text
):
    study = make_study({"T1w": CORRECT, RUN_A: CORRECT, name: image.to_bytes()})
    assert study.failing_flags(*BOTH_LEVELS, "--release") == []
    assert study.column("status")[name] == EXEMPT
    assert expected_text in study.column("reason")[name]
    study.put(name, image.to_bytes()[:-8])
    assert [image for image, _ in study.failing_flags(*BOTH_LEVELS, "--release")] == [name]


def test_unknown_laterality_passes_is_said_and_can_be_made_to_fail(make_study):
    study = make_study({"T1w": CORRECT, RUN_A: CORRECT})
    ran = study.run(*BOTH_LEVELS, "--release")
    assert (ran.code, set(study.column("laterality").values())) == (0, {"unknown"})
    for text in (ran.err, *((study.out / name).read_text() for name in GROUP_FILES)):
        assert "laterality confirmed for 0 of 1 participant" in text
    for level in BOTH_LEVELS:
        failing = study.failing_flags(level, "--fail-on", "unconfirmed")
        assert failing == [("T1w", "UNCONFIRMED"), (RUN_A, "UNCONFIRMED")]


def test_images_that_bidsignore_excludes_are_counted_in_the_answer(make_study):
    study = make_study({"T1w": CORRECT, RUN_A: CORRECT, RUN_B: MIRRORED})
    save(study.bids / ".bidsignore", "*task-b*")
    ran = study.run(*BOTH_LEVELS, "--release")
    for text in (ran.err, *((study.out / name).read_text() for name in GROUP_FILES)):
        assert "1 image not checked: excluded by .bidsignore" in text


@pytest.mark.parametrize(
    ("images", "result"),
    [
        ({"ses-a_FLAIR": CORRECT, "ses-b_FLAIR": CORRECT}, "unknown"),
        ({"UNIT1": CORRECT, "T1map": head(variant=1)}, "unknown"),
        ({"ses-a_FLAIR": CORRECT, "ses-b_FLAIR": CORRECT, "ses-b_T2w": head(variant=1)}, "pass"),
    ],
)
def test_a_copy_or_a_derived_map_is_no_evidence(tmp_path, monkeypatch, images, result):
    simulation.install(monkeypatch, digests=True)
    study = simulation.Study(tmp_path, images)
    assert study.run(*BOTH_LEVELS, "--release").code == (0 if result == "pass" else 3)
    assert set(study.column("consistency").values()) == {result}


@pytest.mark.parametrize(
    ("phase", "status", "consistency"),
    [
        (CORRECT, EXEMPT, "pass"),
        (nifti(CORRECT.dataobj, np.diag([-3.0, 3, 3, 1])), FLAGGED, "fail"),
        (nifti(CORRECT.dataobj[:7], CORRECT.affine), EXEMPT, "unknown"),
    ],
    ids=["same grid", "mirrored header", "other matrix"],
)
def test_a_phase_image_follows_its_magnitude(make_study, phase, status, consistency):
    study = make_study({"T1w": CORRECT, "magnitude1": CORRECT, "phasediff": phase})
    study.run(*BOTH_LEVELS)
    assert study.column("status")["phasediff"] == status
    assert study.column("consistency")["phasediff"] == consistency


@pytest.mark.parametrize(
    ("phase_bvec", "result"), [("0 1", "fail"), ("1 0", "unknown"), (None, "unknown")]
)
def test_a_phase_image_takes_the_result_of_a_table_only_for_its_copy(
    make_study, phase_bvec, result
):
    series = nifti(np.stack([CORRECT.dataobj] * 2, axis=-1), CORRECT.affine)
    study = make_study({"part-mag_dwi": series, "part-phase_dwi": series})
    save(study.bids / "dwi.bval", "0 1000")
    for part, text in (("mag", "0 1"), ("phase", phase_bvec)):
        if text:
            save(study.bids / path_of(f"part-{part}_dwi").replace(".nii", ".bvec"), text)
    study.run(*BOTH_LEVELS)
    assert study.column("gradients") == {"part-mag_dwi": "fail", "part-phase_dwi": result}


def test_the_terminal_ends_with_the_next_command(make_study):
    study = make_study({"T1w": CORRECT, RUN_A: MIRRORED})
    repeated = "participant group --fail-on warning --skip-bids-validation --release"
    assert repeated in study.run("group", "--fail-on", "warning", "--force").err
    assert study.run(*BOTH_LEVELS).err.splitlines()[-1].startswith("  flipqc repair ")
