"""Echo times and phase-encoding polarities are tested against a participant's other images."""

import numpy as np
import pytest
from scipy import ndimage

from bids_flipqc.checks.content.echoes import find_misordered_echoes
from bids_flipqc.checks.content.polarity import find_reversed_polarities
from bids_flipqc.checks.content.result import Distortion, Echo, encode_shifts
from bids_flipqc.checks.record import Record
from tests.helpers import T1W, bids_flipqc, epi, like, make_dataset, save, t1w, table, voxels

X, Y, Z = np.mgrid[-1:1:8j, -1:1:8j, -1:1:8j]
FIELD_MM = 2 * Y * (Y - Z) + Y


@pytest.mark.parametrize(
    ("suffix", "times", "signals", "blamed"),
    [
        ("bold", (1, 2, 3), (9, 7, 5), []),
        ("bold", (3, 2, 1), (5, 7, 9), []),
        ("bold", (1, 2, 3), (5, 7, 9), [0, 2]),
        ("bold", (1, 2, 3), (9, 5, 7), [1, 2]),
        ("bold", (1, 1), (9, 7), [0, 1]),
        ("MEGRE", (1, 2, 3), (9, 9.5, 8), []),
        ("MESE", (1, 2, 3), (8, 9.5, 8), []),
        ("MESE", (1, 2), (5, 9), [0, 1]),
    ],
)
def test_the_echoes_that_are_out_of_place_are_blamed(suffix, times, signals, blamed):
    images = [f"sub-01_echo-{index}_{suffix}.nii" for index in range(len(times))]
    echoes = [Echo(time_s=t, signal=s) for t, s in zip(times, signals, strict=True)]
    found = find_misordered_echoes(dict(zip(images, echoes, strict=True)))
    assert sorted(images.index(each.image) for each in found) == blamed


def measured(index, kind, declared, factor, session=None, error_mm=0, name=""):
    """An image whose true displacement along y is `factor` times the field."""
    noise = np.random.default_rng(index).normal(0, 0.2, X.shape)
    distortion = Distortion(
        declared="j" if declared > 0 else "j-",
        direction=(0, declared, 0),
        shape=X.shape,
        shifts=encode_shifts(declared * (factor * FIELD_MM + error_mm + noise)),
    )
    record = Record(image=name or str(index), participant_id="", kind=kind, session=session)
    return record, distortion


FIELD_MAPS = [("epi", 1, 1), ("epi", -1, -1)]


@pytest.mark.parametrize(
    ("images", "blamed"),
    [
        ([*FIELD_MAPS, ("bold", 1, 0.6), ("dwi", -1, -2)], ""),
        ([*FIELD_MAPS, ("bold", 1, -0.6)], "2"),
        ([*FIELD_MAPS, *[("bold", 1, -1)] * 3], "234"),
        ([*FIELD_MAPS, ("bold", 1, -1), ("bold", -1, 1), ("bold", -1, 1)], "234"),
        ([("epi", 1, 1), ("epi", 1, -1), ("bold", 1, 1)], "1"),
        ([("epi", 1, -1), ("bold", 1, 1)], "01"),
        ([(*each, None, 3 * X**2) for each in (*FIELD_MAPS, ("bold", 1, -1))], "2"),
        # No evidence: one polarity, a corrected run, another session, and a new shim.
        ([("epi", -1, 1), ("bold", 1, 1)], ""),
        ([*FIELD_MAPS, ("bold", 1, -0.1)], ""),
        ([*FIELD_MAPS, ("bold", 1, -1, "2")], ""),
        ([*FIELD_MAPS, ("bold", 1, 0.3, None, -5 * Y)], ""),
    ],
)
def test_a_polarity_is_blamed_only_on_clear_evidence(images, blamed):
    found = find_reversed_polarities(measured(index, *each) for index, each in enumerate(images))
    assert "".join(sorted(each.image for each in found)) == blamed


@pytest.mark.parametrize(
    ("factor", "shim_mm", "n_blamed"),
    [(1, 3 * X, 0), (1, -6 * Y, 0), (1, 2 * Z + X * Y, 0), (0.7, 2 * X, 0), (-1, 0, 2)],
)
def test_labels_and_a_new_shim_do_not_make_two_scans_opposite(factor, shim_mm, n_blamed):
    first = measured(0, "epi", 1, 1, name="sub-01_dir-AP_epi.nii")
    second = measured(1, "epi", 1, factor, error_mm=shim_mm, name="sub-01_dir-PA_epi.nii")
    found = [each.finding.values for each in find_reversed_polarities([first, second])]
    assert len(found) == n_blamed
    for values in found:
        assert "correlation" not in values
        assert values["difference_mm"] == pytest.approx(2 * FIELD_MM.std(), rel=0.1)


def test_a_few_cubes_that_are_far_off_do_not_hide_a_reversed_run():
    linear_mm, errors_mm = 6 * Y, np.zeros(X.shape)
    errors_mm[:, [0, -1], [-1, 0]] = 3
    images = [
        measured(0, "epi", 1, 0.4, error_mm=linear_mm),
        measured(1, "epi", -1, -0.4, error_mm=-linear_mm),
        measured(2, "bold", 1, -0.2, error_mm=errors_mm - linear_mm),
    ]
    assert [each.image for each in find_reversed_polarities(images)] == ["2"]


def distorted(image, factor, gain=1):
    coordinates = np.indices(image.shape, dtype=float)
    _, j, k = (each / each.max() - 0.5 for each in coordinates)
    coordinates[1] -= factor * 10 * j * (j - k)
    return like(image, gain * ndimage.map_coordinates(voxels(image), coordinates, "f4", order=1))


@pytest.mark.slow
def test_corrected_sidecars_make_results_stale_and_then_clear_the_findings(tmp_path):
    run, files = "sub-01/func/sub-01_task-rest_echo-{}_sbref", {T1W: t1w()}
    for stem, image, direction, time_s in (
        ("sub-01/fmap/sub-01_dir-PA_epi", distorted(epi(), 1), "j", 0.05),
        ("sub-01/fmap/sub-01_dir-AP_epi", distorted(epi(), -1), "j-", 0.05),
        (run.format(1), distorted(epi(), -0.8), "j", 0.04),
        (run.format(2), distorted(epi(), -0.8, gain=0.7), "j-", 0.03),
    ):
        files[f"{stem}.nii"] = image
        files[f"{stem}.json"] = {"PhaseEncodingDirection": direction, "EchoTime": time_s}
    root, out = make_dataset(tmp_path / "bids", files), tmp_path / "out"

    def flags(*levels):
        bids_flipqc(root, out, *levels)
        rows = table(out / "group_findings.tsv")
        return sorted((row["code"], row["image"]) for row in rows if "echo" in row["image"])

    first, second = f"{run.format(1)}.nii", f"{run.format(2)}.nii"
    expected = [("echo_order", first), ("echo_order", second), ("polarity_reversed", first)]
    assert flags("participant", "group") == expected
    save(root / f"{run.format(1)}.json", {"PhaseEncodingDirection": "j-", "EchoTime": 0.01})
    ran = bids_flipqc(root, out, "group", "--release")
    assert f"{first}: stale_result" in ran.err + ran.out
    assert flags("participant", "group") == []
