"""The reason given for a comparison that misses the thresholds."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from bids_flipqc.checks.flip.comparison import Blocks, Comparison
from bids_flipqc.checks.flip.reasons import explain_inconclusive
from bids_flipqc.checks.flip.result import InconclusiveReason
from bids_flipqc.checks.flip.verdict import is_decisive
from bids_flipqc.image.reading import open_scan
from bids_flipqc.image.reference_volume import reference_volume
from bids_flipqc.registration.images import FixedImage
from bids_flipqc.registration.search import HandednessSearch, PreparedImage
from bids_flipqc.registration.transforms import translation_matrix
from tests.helpers import epi


def blocks(count):
    return Blocks(np.zeros((3, count)), 15.0, np.zeros(count))


DECISIVE = Comparison(
    transforms=np.array([translation_matrix(np.array([0, 30.0, 0]))] * 2),
    sign=-1,
    similarities=(0.45, 0.2),
    unsigned_similarity=0.5,
    evidence=12.0,
    blocks=blocks(400),
    coverage=1.0,
    self_similarity=0.6,
    mirror_error_mm=1.0,
    bilateral_width_ratio=0.8,
    width_ratio=0.8,
)
NO_WINNER = {"evidence": 1.0, "similarities": (0.31, 0.3)}


@pytest.fixture(scope="module")
def search():
    image = PreparedImage(reference_volume(open_scan(epi())))
    return HandednessSearch(FixedImage(image.image.volume, 1.0), image)


def test_the_unchanged_comparison_is_decisive():
    assert is_decisive(DECISIVE)


@pytest.mark.parametrize(
    ("changes", "tried_sign_invariant", "reason_code", "quoted"),
    [
        ({"blocks": blocks(29)}, True, "low_coverage", "29 blocks"),
        (NO_WINNER | {"coverage": 0.4}, True, "low_coverage", "40%"),
        (NO_WINNER | {"blocks": blocks(119)}, True, "low_coverage", "119 blocks"),
        ({"width_ratio": 0.44, "self_similarity": 0.3}, True, "one_hemisphere", "0.44"),
        ({"width_ratio": 0.4, "sign": 0}, True, "one_hemisphere", "0.40"),
        ({"evidence": 3.6, "self_similarity": 2.4}, True, "weak_evidence", "3.6"),
        ({"self_similarity": 0.05, "mirror_error_mm": np.inf}, True, "not_mirror_images", "0.05"),
        ({"evidence": 4.2}, True, "weak_evidence", "4.2"),
        (NO_WINNER, False, "unsuited_cost", "0.31"),
        (NO_WINNER | {"unsigned_similarity": 0.07}, True, "registration_failed", "0.07"),
        (NO_WINNER | {"similarities": (0.61, 0.6)}, True, "near_tie", "0.61"),
        (NO_WINNER | {"self_similarity": 3.1}, True, "symmetric_brain", "3.10"),
        (NO_WINNER, True, "possibly_different_subject", "0.31"),
    ],
)
def test_each_reason_has_a_code_and_quotes_its_measure(
    search, changes, tried_sign_invariant, reason_code, quoted
):
    comparison = replace(DECISIVE, **changes)
    assert not is_decisive(comparison)
    why = explain_inconclusive(comparison, search, tried_sign_invariant)
    assert why.reason_code == reason_code
    assert why.values["n_blocks"] == len(comparison.blocks)
    assert quoted in why.text


def test_scans_that_lie_where_their_headers_say_are_not_of_another_person(search):
    comparison = replace(
        DECISIVE, **NO_WINNER, transforms=search.header_candidates(1).transforms[:2]
    )
    assert explain_inconclusive(comparison, search, True).reason_code == "same_position"


def test_the_manual_lists_every_reason_code():
    manual = (Path(__file__).parents[3] / "docs/reason-codes.md").read_text("utf-8")
    assert [reason for reason in InconclusiveReason if f"`{reason}`" not in manual] == []
