"""A review covers the flag that was looked at, and no other."""

import pytest

from bids_flipqc.catalogue import Code
from bids_flipqc.dataset.reviews import Review, Reviews
from bids_flipqc.findings import found
from bids_flipqc.gate.assess import assess
from bids_flipqc.gate.model import Located

WARNING, ERROR = (Located("a", found(Code.MOTION, s, s)) for s in ("warning", "error"))
ONE, TWO = (Located(None, found(Code.DATASET_MIRRORED, name), name) for name in ("One", "Two"))
MANY = Located(None, found(Code.BIDS_INVALID, "many"), "EMPTY_FILE", exact=True)


@pytest.mark.parametrize(
    ("findings", "code", "accepted"),
    [
        ([WARNING, ERROR], "motion", ["warning"]),
        ([WARNING, ERROR], "motion:error", ["error"]),
        ([ERROR], "motion", ["error"]),
        ([ONE, TWO], "dataset_mirrored", []),
        ([ONE, TWO], "dataset_mirrored:two", ["Two"]),
        ([ONE], "dataset_mirrored", ["One"]),
        ([MANY], "bids_invalid", []),
        ([MANY], "bids_invalid:EMPTY_FILE", ["many"]),
        ([Located(None, found(Code.VALIDATOR_FAILED, "crash"))], "validator_failed", []),
    ],
)
def test_which_flags_a_code_covers(findings, code, accepted):
    flags = assess([], Reviews([Review(findings[0].image, code, "accept")]), findings).flags
    assert [flag.message for flag in flags if flag.accepted] == accepted


def test_a_rejection_stands():
    rows = [Review("a", "motion", decision) for decision in ("accept", "reject", "accept")]
    [flag] = assess([], Reviews(rows), [WARNING]).flags
    assert flag.review.decision == "reject"
