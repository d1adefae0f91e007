"""One participant's results: linked images, suspects and pending checks."""

from dataclasses import replace

import pytest

from bids_flipqc.catalogue import Code
from bids_flipqc.checks.flip.result import FlipResult
from bids_flipqc.checks.flip.schedule import MAX_TRIES_IN_A_GROUP, pending_checks
from bids_flipqc.checks.laterality.result import LateralityResult
from bids_flipqc.checks.record import REFERENCES_TRIED, REVISION, Record
from bids_flipqc.findings import explain, make_finding
from tests.helpers import participants_of

VERDICTS = {"=": "NO_FLIP", "x": "DO_FLIP", "?": "INCONCLUSIVE"}
XFORM_CONFLICT = make_finding(Code.QFORM_SFORM_HANDEDNESS, explain("opposite_handedness", "Bad."))


def path(name):
    """Capital letters are T1w images, and digits are the echoes of one run."""
    if name.isupper():
        return f"sub-1/anat/sub-1_acq-{name}_T1w.nii"
    if name.isdigit():
        return f"sub-1/func/sub-1_task-multi_echo-{name}_bold.nii"
    return f"sub-1/func/sub-1_task-{name}_bold.nii"


def make_results(checks, laterality=None, conflicting=""):
    """Build results from checks such as "a=T bxT c?T": an image, a verdict and the reference."""
    records = {}
    for name in (letter for check in checks.split() for letter in check[::2]):
        record = Record(
            image=path(name),
            participant_id="sub-1",
            kind="T1w" if name.isupper() else "bold",
            revision=REVISION,
            findings=(XFORM_CONFLICT,) if name in conflicting else (),
        )
        if name in (laterality or {}):
            record = record.with_results(side=LateralityResult(side=laterality[name]))
        records[name] = record
    for name, verdict, reference in (check for check in checks.split() if len(check) == 3):
        records[name] = replace(
            records[name], reference=path(reference), options={REFERENCES_TRIED: [path(reference)]}
        ).with_results(flip=FlipResult(verdict=VERDICTS[verdict]))
    return participants_of(records.values())["sub-1"]


def test_linked_images_know_which_images_agree():
    results = make_results("T axT b=a cxb d?T")
    linked, alone = results.measured.linked
    assert linked.agreeing_with(path("T")) == [path("T"), path("c")]
    assert linked.mirrored_relative_to(path("T")) == [path("a"), path("b")]
    assert (linked.consistent, linked.has_flip) == (True, True)
    assert (alone.opposite, alone.has_flip) == ({path("d"): False}, False)


def test_a_cycle_with_one_flip_is_inconsistent():
    [component] = make_results("axT T=a").measured.linked
    assert (component.consistent, component.has_flip) == (False, True)


@pytest.mark.parametrize(
    ("checks", "expected"),
    [
        ("axT bxT cxT", "T"),
        ("axT b=T c=T", "a"),
        ("U=T axU b=T", "a"),
        ("UxT axU b=T", "U"),
        ("axT bxT", ""),
        ("axT bxT c=T d=T", ""),
        ("a=T b=T c=T", ""),
        ("axT bxT cxT T=a", ""),
        ("axT b=U c=U", ""),
        pytest.param("1xT 2xT 3xT", "", id="the echoes of one run"),
        pytest.param("1xT 2xT 3xT axT", "T", id="echoes and another run"),
    ],
)
def test_three_or_more_images_outvote_one(checks, expected):
    suspects = make_results(checks).measured.suspects.values()
    assert [(each.image, each.decisive) for each in suspects] == [
        (path(n), False) for n in expected
    ]


@pytest.mark.parametrize(
    ("checks", "conflicting", "expected"),
    [
        ("axT b=T c=T", "c", ""),
        ("axT b=T c=T d=T", "c", "a"),
        ("axT b=T c=T", "a", "a"),
        ("axT bxT c=T d=T", "b", ""),
    ],
)
def test_an_image_with_conflicting_xforms_has_no_vote(checks, conflicting, expected):
    suspects = make_results(checks, conflicting=conflicting).measured.suspects
    assert list(suspects) == [path(name) for name in expected]


@pytest.mark.parametrize(
    ("checks", "laterality", "expected"),
    [
        ("axT b=T c=T", {"T": "TYPICAL"}, "a"),
        ("axT bxT cxT", {"T": "TYPICAL"}, "abc"),
        ("axT bxT cxT", {"T": "MIRRORED"}, "T"),
        ("a=T b=T c=T", {"T": "MIRRORED"}, "Tabc"),
        ("a=T b=T c=T", {"T": "TYPICAL"}, ""),
        ("UxT b=T c=T", {"T": "TYPICAL", "U": "TYPICAL"}, ""),
    ],
)
def test_a_decided_laterality_overrules_the_majority(checks, laterality, expected):
    suspects = make_results(checks, laterality).measured.suspects
    witnesses = {image: suspect.why.values["witness"] for image, suspect in suspects.items()}
    assert witnesses == {path(name): path("T") for name in expected}


def test_images_stay_in_one_group_when_their_reference_is_stale():
    results = make_results("a=T b=T").with_stale({path("T")})
    assert (len(results.measured.linked), len(results.linked_groups)) == (2, 1)
    assert list(pending_checks(results)) == []


@pytest.mark.parametrize(
    ("checks", "expected"),
    [
        ("a=T bxT", []),
        ("a?T", []),
        ("T U", ["UT"]),
        ("a=T b?T", ["ba"]),
        ("a?T b=a", ["bT"]),
    ],
)
def test_pending_checks_are_the_untried_links_to_a_better_group(checks, expected):
    pending = [
        (record.image, other.image) for record, other in pending_checks(make_results(checks))
    ]
    assert pending == [(path(name), path(reference)) for name, reference in expected]


def test_few_members_of_one_group_are_tried():
    results = make_results("a=T b=T c=T d=T e=T f=T z?T")
    assert len(list(pending_checks(results))) == MAX_TRIES_IN_A_GROUP - 1
