"""Which BOLD runs may be normalised to the template, and through which images."""

from dataclasses import replace

import numpy as np
import pytest

from bids_flipqc import Event, FlipResult
from bids_flipqc.checks.bold.result import BoldResult
from bids_flipqc.checks.laterality.result import LateralityResult
from bids_flipqc.checks.regions.result import Normalisation
from bids_flipqc.checks.regions.t1w_paths import T1wPath, find_t1w_paths
from bids_flipqc.findings import Finding, ImageFinding
from bids_flipqc.gate.reviews import Reviews
from tests.helpers import assess_records, make_record, participants_of


def path(suffix):
    return f"sub-1/sub-1_{suffix}.nii"


def record(suffix, reference=None, verdict="NO_FLIP"):
    """Make the result of an image, with a verdict if the suffix of a reference is given."""
    result = make_record(image=path(suffix), participant_id="sub-1", kind=suffix)
    if reference is not None:
        result = replace(result, reference=path(reference))
        result = result.with_results(flip=FlipResult(verdict=verdict))
    if suffix == "bold":
        result = result.with_results(bold=BoldResult(summary={}))
    return result


T1W, RUN = record("T1w"), record("bold", "T1w")
MIRRORED_T1W = replace(T1W, findings=(Finding("anatomical_mirrored", "error", ""),))
FLIPPED_DWI = record("dwi", "T1w", "DO_FLIP")


def path_of_run(records):
    return find_t1w_paths(participants_of(records)["sub-1"])[path("bold")]


@pytest.mark.parametrize(
    ("records", "suffixes"),
    [
        ([T1W, RUN], ["bold", "T1w"]),
        ([T1W, record("T2w", "T1w"), record("bold", "T2w")], ["bold", "T2w", "T1w"]),
        ([record("T1w", "T2w"), record("T2w"), record("bold", "T2w")], ["bold", "T2w", "T1w"]),
        ([T1W, RUN, record("T2w", "T1w"), FLIPPED_DWI], ["bold", "T1w"]),
    ],
)
def test_a_run_reaches_the_t1w_through_no_flip_verdicts(records, suffixes):
    found = path_of_run(records)
    assert [each.image for each in found.through] == [path(suffix) for suffix in suffixes]
    assert found.why_none is None


@pytest.mark.parametrize(
    ("records", "reason_code"),
    [
        ([T1W, RUN, FLIPPED_DWI], "run_possibly_mirrored"),
        ([T1W, record("bold", "T1w", "DO_FLIP")], "run_flipped"),
        ([T1W, record("bold", "T1w", "INCONCLUSIVE")], "run_inconclusive"),
        ([T1W, record("T2w", "T1w", "INCONCLUSIVE"), record("bold", "T2w")], "not_linked_to_t1w"),
        ([T1W, record("T2w", "T1w", "DO_FLIP"), record("bold", "T2w")], "run_possibly_mirrored"),
        ([MIRRORED_T1W, RUN], "t1w_in_doubt"),
        ([record("T2w"), record("bold", "T2w")], "no_t1w"),
    ],
)
def test_a_run_of_uncertain_handedness_has_no_path(records, reason_code):
    found = path_of_run(records)
    assert found.through == ()
    assert found.why_none.reason_code == reason_code


def test_a_paths_transforms_are_composed_and_inverted_where_a_check_ran_backwards():
    def with_transform(result, image_to_reference):
        flip = FlipResult(verdict="NO_FLIP", transform_original=image_to_reference.tolist())
        return result.with_results(flip=flip)

    run_to_t2w = np.eye(4)
    run_to_t2w[0, 3] = 4
    t1w_to_t2w = np.diag([2.0, 2, 2, 1])
    run = with_transform(record("bold", "T2w"), run_to_t2w)
    t1w = with_transform(record("T1w", "T2w"), t1w_to_t2w)
    matrix = T1wPath((run, record("T2w"), t1w)).run_to_t1w
    assert matrix @ [2, 0, 0, 1] == pytest.approx([3, 0, 0, 1])


@pytest.mark.parametrize(("side", "message"), [("TYPICAL", "Lost, left."), ("UNDECIDED", "Lost.")])
def test_a_mirrored_dataset_withdraws_locations_that_depend_on_an_undecided_t1w(side, message):
    bold = BoldResult(summary={}, events=(Event("local_dropout", "warning", (1,), "Lost, left."),))
    run = RUN.with_results(bold=bold, placement=Normalisation(basis="", messages=("Lost.",)))
    t1w = T1W.with_results(side=LateralityResult(side=side))
    dataset_mirrored = ImageFinding(None, Finding("dataset_mirrored", "error", ""))
    assessment = assess_records([t1w, run], Reviews(), [dataset_mirrored])
    reported = [*assessment.flags, *(each.finding for each in assessment.findings)]
    assert [each.message for each in reported if each.code == "local_dropout"] == [message] * 2
