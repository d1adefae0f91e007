"""How a T1w's laterality affects suspects, statuses and the test of the group mean."""

import numpy as np
import pytest
from scipy import stats

from bids_flipqc.catalogue import Code
from bids_flipqc.checks.flip.result import FlipResult
from bids_flipqc.checks.identity.people import PairCheck
from bids_flipqc.checks.laterality.pooled import pooled_laterality
from bids_flipqc.checks.laterality.result import LateralityResult, pool_scores
from bids_flipqc.checks.record import Record
from bids_flipqc.findings import explain, make_finding
from bids_flipqc.gate.reviews import Review, Reviews
from bids_flipqc.gate.weak_evidence import DatasetEvidence
from tests.helpers import assess_records

T1W = "sub-1/anat/sub-1_T1w.nii"
SCORES = {"TYPICAL": 1.0, "MIRRORED": -1.0, "UNDECIDED": 0.1}


def t1w(side, label="sub-1", scanner=None):
    mirrored = make_finding(Code.ANATOMICAL_MIRRORED, explain("simulated", "Reversed."))
    return Record(
        image=T1W.replace("sub-1", label),
        participant_id=label,
        kind="T1w",
        scanner=scanner,
        findings=(mirrored,) if side == "MIRRORED" else (),
    ).with_results(side=LateralityResult(side=side, score=SCORES[side]))


def assess_t1w_and_runs(side, verdicts, reviews=()):
    """Assess a T1w with one run for each letter of `verdicts`: F for DO_FLIP, N for NO_FLIP."""
    runs = [
        Record(
            image=f"sub-1/func/sub-1_task-{n}_sbref.nii",
            participant_id="sub-1",
            kind="sbref",
            reference=T1W,
        ).with_results(flip=FlipResult(verdict="DO_FLIP" if letter == "F" else "NO_FLIP"))
        for n, letter in enumerate(verdicts)
    ]
    return assess_records([t1w(side), *runs], Reviews(list(reviews)))


@pytest.mark.parametrize(
    ("side", "verdicts", "suspects", "statuses"),
    [
        ("TYPICAL", "", ".", "v"),
        ("UNDECIDED", "", ".", "u"),
        ("MIRRORED", "", "S", "f"),
        ("UNDECIDED", "N", "..", "vv"),
        ("UNDECIDED", "F", "..", "ff"),
        ("TYPICAL", "F", ".S", "vf"),
        ("MIRRORED", "F", "S.", "fv"),
        ("TYPICAL", "FFF", ".SSS", "vfff"),
        ("UNDECIDED", "FFF", "S...", "ffff"),
        ("MIRRORED", "NN", "SSS", "fff"),
    ],
)
def test_a_decided_laterality_names_the_suspects(side, verdicts, suspects, statuses):
    """`suspects` has an S for each suspect, and `statuses` the initial of each status."""
    result = assess_t1w_and_runs(side, verdicts)
    assert "".join("S" if e.image in result.suspects else "." for e in result.statuses) == suspects
    assert "".join(entry.status[0] for entry in result.statuses) == statuses
    assert result.verified == (set(statuses) == {"v"})


@pytest.mark.parametrize("verdicts", ["", "N"])
def test_a_review_can_say_that_the_person_is_reversed(verdicts):
    review = Review(image=T1W, code="anatomical_mirrored", decision="accept", note="")
    result = assess_t1w_and_runs("MIRRORED", verdicts, [review])
    assert (result.verified, result.suspects) == (True, {})
    assert "accepted in review" in result.statuses[0].reason
    assert {each.properties.laterality.result for each in result.statuses} == {"pass"}


def test_a_brain_accepted_as_reversed_blames_no_other_image():
    review = Review(image=T1W, code="anatomical_mirrored", decision="accept")
    result = assess_t1w_and_runs("MIRRORED", "NF", [review])
    lateralities = [each.properties.laterality.result for each in result.statuses]
    assert (lateralities, result.suspects) == (["pass", "pass", "unknown"], {})


def participant(label, score, scanner=None):
    """Return a T1w with this laterality score, and a run that agrees with it."""
    side = "UNDECIDED" if abs(score) < 0.33 else "TYPICAL" if score > 0 else "MIRRORED"
    anat = t1w(side, label, scanner).with_results(side=LateralityResult(side=side, score=score))
    run = Record(
        image=f"{label}/func/{label}_task-a_sbref.nii",
        participant_id=label,
        kind="sbref",
        scanner=scanner,
        reference=anat.image,
    )
    return [anat, run.with_results(flip=FlipResult(verdict="NO_FLIP"))]


def doubts(records, **evidence):
    flags = assess_records(records, Reviews(), dataset=DatasetEvidence(**evidence)).flags
    return {
        flag.image.split("/")[0]: flag.explanation.reason_code
        for flag in flags
        if flag.code == "laterality_doubtful"
    }


@pytest.mark.parametrize(
    ("score", "others", "expected"),
    [
        (0.2, [], None),
        (-0.2, [], "negative_score"),
        (0.2, [(-1, "A"), (-1, "A"), (1, "A")], "scanner_mirrored"),
        (0.2, [(-1, "A"), (1, "A"), (1, "A")], None),
        (0.2, [(-1, "B"), (-1, "B")], None),
    ],
)
def test_an_undecided_laterality_needs_a_review_only_with_evidence_against(score, others, expected):
    records = participant("sub-1", score, "A")
    for n, other in enumerate(others, 2):
        records += participant(f"sub-{n}", *other)
    assert doubts(records).get("sub-1") == expected


def test_a_scanner_that_was_mirrored_still_counts_against_what_was_not_repaired():
    left, repaired, sound = (participant(f"sub-{n}", s) for n, s in enumerate((0.2, 0.2, 1)))
    before = {record.image for record in (*repaired, *sound)}
    assert doubts(left + repaired + sound, mirrored_before=before) == {"sub-0": "scanner_mirrored"}


@pytest.mark.parametrize(
    ("other_score", "flipped", "doubted"),
    [(1, True, ["sub-1"]), (1, False, []), (-1, True, []), (0.1, True, ["sub-1", "sub-2"])],
)
def test_a_flip_against_another_label_of_the_person(other_score, flipped, doubted):
    own, other = participant("sub-1", 0.2, "A"), participant("sub-2", other_score, "B")
    relation = PairCheck("DO_FLIP" if flipped else "NO_FLIP").relation(own[0], other[0])
    assert list(doubts(own + other, relations=[relation])) == doubted


def test_a_doubt_reaches_the_linked_images_and_its_answer_decides():
    records = participant("sub-1", -0.2)
    before = assess_records(records, Reviews())
    assert [each.status for each in before.statuses] == ["unverified"] * 2
    after = assess_records(records, Reviews([before.flags[0].review_with("image")]))
    assert [each.properties.laterality.result for each in after.statuses] == ["fail"] * 2
    assert after.failures(("flip",))


def test_without_a_template_the_models_scores_are_pooled_by_scanner():
    records = [t1w("TYPICAL", f"sub-a{n}", "A") for n in range(5)]
    records += [t1w("MIRRORED", f"sub-b{n}", "B") for n in range(3)]
    pooled = pooled_laterality(records, {})
    means, [finding] = pooled.means, pooled.findings
    assert (means["A"].agrees, means["B"].mirrored, means[None].people) == (True, True, 8)
    assert (finding.finding.code, finding.variant) == ("dataset_mirrored", "B")
    assert (finding.finding.values["n_people"], finding.finding.values["mean"]) == (3, -1)


def test_the_confidence_interval_is_students_t():
    scores = [-0.02, -0.11, -0.15, -0.08, -0.2]
    mean = pool_scores(zip("abcde", scores, strict=True), 0.02)
    assert (mean.low, mean.high) == pytest.approx(
        stats.t.interval(0.95, 4, np.mean(scores), stats.sem(scores))
    )
    assert mean.mirrored


def test_one_persons_repeated_scans_count_once():
    mean = pool_scores([("a", -0.1), ("a", -0.11), ("a", -0.12), ("a", -0.11), ("b", -0.09)], 0.02)
    assert (mean.people, mean.mean, mean.mirrored) == (2, pytest.approx(-0.1), False)
