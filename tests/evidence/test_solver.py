"""The solver against brute force over the 48 axis changes, and its rules for conflicts."""

import itertools
import random

import nibabel as nib
import numpy as np
import pytest

from bids_flipqc.evidence import axes
from bids_flipqc.evidence.claims import Basis, Claim, Relation
from bids_flipqc.evidence.solver import find_linked, solve
from bids_flipqc.findings import explain

WHY = explain("simulated", "source says so")
CHANGES = sorted(axes.ANY)
MATRICES = np.array(CHANGES)
X_FLIP = np.diag([-1, 1, 1])


def claim(image, possible, basis=Basis.ANATOMY, **fields):
    return Claim(image, frozenset(possible), basis, WHY, **fields)


def flip(image, other, differences=axes.MIRRORED):
    return Relation(image, other, differences, Basis.REGISTRATION)


def test_the_changes_are_those_between_all_of_nibabels_axis_codes():
    assert len(axes.ANY) == len(set(axes.AXIS_CODES)) == 48
    for stored, true in itertools.product(["RAS", "LPS", "PIL"], axes.AXIS_CODES):
        affine = nib.affines.from_matvec(np.array(axes.axis_change_between("RAS", stored)))
        change = nib.affines.from_matvec(np.array(axes.axis_change_between(stored, true)))
        assert "".join(nib.aff2axcodes(change @ affine)) == true


def satisfies(relation):
    """Return (48, 48) booleans by the changes of the two images, from the definition."""
    allowed = np.zeros((48, 48), bool)
    for j, other in enumerate(MATRICES):
        for difference in relation.differences:
            expected = [other @ np.array(difference)]
            if relation.needs_true_x and other[0, 0] == 0:
                expected.append(X_FLIP @ expected[0])
            for matrix in expected:
                allowed[(matrix == MATRICES).all(axis=(1, 2)), j] = True
    return allowed


def brute_force(images, claims, relations):
    """Try every assignment of a change to each image."""
    grids = dict(zip(images, np.ix_(*[range(48)] * len(images)), strict=True))
    valid = np.ones((48,) * len(images), bool)
    for each in claims:
        valid &= np.array([change in each.possible for change in CHANGES])[grids[each.image]]
    for each in relations:
        valid &= satisfies(each)[grids[each.image], grids[each.other]]
    found = {}
    for axis, image in enumerate(images):
        occurs = np.moveaxis(valid, axis, 0).reshape(48, -1).any(axis=1)
        found[image] = frozenset(itertools.compress(CHANGES, occurs))
    return found


def random_problem(rng):
    """Return connected images with evidence that mostly, but not always, fits a hidden truth."""
    images = list("abcd"[: rng.choice([1, 2, 3, 3, 3, 4])])
    truth = {image: np.array(rng.choice(CHANGES)) for image in images}

    def around(matrix):
        true = axes.as_axis_change(matrix) if rng.random() < 0.9 else rng.choice(CHANGES)
        return frozenset([true, *rng.sample(CHANGES, rng.choice([0, 0, 1, 3, 20]))])

    pairs = [(image, rng.choice(images[:n])) for n, image in enumerate(images) if n]
    pairs += [rng.choices(images, k=2) for _ in range(rng.choice([0, 0, 1, 2]))]
    bases = Basis.REGISTRATION, Basis.ACQUISITION
    relations = [Relation(a, b, around(truth[b].T @ truth[a]), rng.choice(bases)) for a, b in pairs]
    claims = [claim(each, around(truth[each])) for each in rng.choices(images, k=rng.randint(0, 3))]
    return images, claims, relations


@pytest.mark.parametrize("seed", range(6))
def test_the_solver_agrees_with_brute_force(seed):
    rng, outcomes = random.Random(seed), set()
    for _ in range(25):
        images, claims, relations = random_problem(rng)
        conclusions = solve(images, claims, relations)
        expected = brute_force(images, claims, relations)
        is_solvable = all(expected.values())
        outcomes.add(is_solvable)
        if not is_solvable:
            expected = brute_force(images, [], relations)
        assert {image: each.possible for image, each in conclusions.items()} == expected
        assert len(conclusions["a"].conflicts) == (0 if is_solvable else len(claims))
        for each in claims[:1]:
            alone = brute_force(images, [each], relations)
            for image in images:
                support = next(s for s in conclusions[image].supports if s.claim is each)
                assert support.implied == alone[image]
    assert outcomes == {True, False}


def test_a_claim_that_contradicts_one_of_higher_precedence_is_set_aside():
    template = claim("b", axes.with_or_without_mirror(axes.SPHINX_ROTATION), Basis.TEMPLATE)
    conclusions = solve("ab", [template, claim("a", axes.CORRECT)], [flip("b", "a")])
    assert (conclusions["b"].possible, conclusions["b"].conflicts) == (axes.MIRRORED, [template])
    assert conclusions["b"].laterality.why.text == "it disagrees with a, whose source says so"


def test_equals_that_contradict_each_other_decide_nothing_and_leave_the_rest():
    claims = [claim("a", axes.CORRECT), claim("b", axes.CORRECT, Basis.REVIEW)]
    conclusions = solve(
        "abc", [*claims, claim("a", axes.UPRIGHT, Basis.TEMPLATE)], [flip("b", "a")]
    )
    assert [conclusions[each].possible for each in "abc"] == [axes.UPRIGHT, axes.UPRIGHT, axes.ANY]
    assert (conclusions["a"].laterality, conclusions["a"].conflicts) == (None, claims)


def test_evidence_that_is_not_decisive_is_kept_but_narrows_nothing():
    [conclusion] = solve("a", [claim("a", axes.MIRRORED, decisive=False)], []).values()
    assert (conclusion.possible, conclusion.laterality) == (axes.ANY, None)
    assert [each.mirrored for each in conclusion.supports] == [True]


def test_a_registration_under_swapped_axes_leaves_left_and_right_open():
    swap = axes.axis_change_between("RAS", "ARS")
    conclusions = solve("ab", [claim("a", {swap})], [flip("b", "a", axes.CORRECT)])
    assert conclusions["b"].possible == axes.with_or_without_mirror(swap)


def test_only_relations_that_decide_the_handedness_link_images():
    relations = [flip("b", "a"), flip("c", "b", axes.ROTATIONS), flip("d", "a", axes.UPRIGHT)]
    linked, alone = find_linked("abcd", relations)
    assert (linked.opposite, alone.opposite) == ({"a": False, "b": True, "c": True}, {"d": False})
