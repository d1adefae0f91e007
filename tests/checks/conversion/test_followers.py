"""A phase image or a mask, against the voxels of its source."""

import numpy as np
import pytest

from bids_flipqc.checks.conversion.dependents import find_mirrored_voxels
from bids_flipqc.image.reading import open_scan
from tests.helpers import epi, like, stored_as, voxels

# The head lies off centre, as real ones do.
SOURCE = like(epi(), np.roll(voxels(epi()), 2, axis=0))
HEAD = voxels(SOURCE) > 300
X, Y, Z = np.indices(HEAD.shape)
NOISE = np.random.default_rng(0).uniform(-3, 3, HEAD.shape)


def finding_for(data, order):
    follower = like(SOURCE, data.astype("f4"))
    return find_mirrored_voxels(*(open_scan(stored_as(each, order)) for each in (follower, SOURCE)))


@pytest.mark.parametrize("order", ["RAS", "PSL"])
@pytest.mark.parametrize("data", [HEAD, np.where(HEAD, Y / 30, NOISE)], ids=["mask", "phase"])
def test_only_a_mirrored_follower_is_reported(data, order):
    assert finding_for(data, order) is None
    assert finding_for(data[::-1], order).reason_code == "voxels_opposed"


@pytest.mark.parametrize(
    "data",
    [Y - Z + 0.3 * X < 45, (X - 10) ** 2 + (Y - 40) ** 2 + (Z - 30) ** 2 < 64, NOISE],
    ids=["defacing mask", "lesion", "noise"],
)
def test_an_image_without_the_outline_of_the_head_is_never_reported(data):
    assert (finding_for(data, "RAS"), finding_for(data[::-1], "RAS")) == (None, None)


@pytest.mark.parametrize(("axis", "words"), [(1, "back to front"), (2, "upside down")])
def test_a_phase_image_may_be_reversed_along_any_axis(axis, words):
    finding = finding_for(np.flip(np.where(HEAD, Y / 30, NOISE), axis), "PSL")
    assert (finding.reason_code, finding.values["reversal"]) == ("voxels_reversed", words)
