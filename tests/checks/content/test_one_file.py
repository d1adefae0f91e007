"""One file's content and sidecar are tested against its name and its matrix."""

import numpy as np
import pytest

from bids_flipqc import check_flip, check_gradients, temporal_metrics
from bids_flipqc.bids.sidecars import Sidecars
from bids_flipqc.checks.content.faults import find_content_faults
from bids_flipqc.checks.images import ImageFile, load_image, select_volumes
from bids_flipqc.image.noise import find_noise_volumes
from bids_flipqc.image.reading import open_scan
from tests.checks.gradients.series import correct_series, text_of
from tests.helpers import bold, epi, like, save, stored_as, t1w, voxels

MAGNITUDE = voxels(epi()).astype(np.float32)
HEAD = MAGNITUDE.mean() < MAGNITUDE
NOISE = np.random.default_rng(0).normal(size=(2, *MAGNITUDE.shape))
SIGNAL = MAGNITUDE * np.exp(1j * np.indices(MAGNITUDE.shape)[1] / 3) + NOISE[0] + 1j * NOISE[1]
PHASE = np.where(HEAD, np.angle(SIGNAL), np.arctan2(*NOISE))
UNSCALED = (PHASE / np.pi + 1) * 2047.5
# Without a wrap in the head.
SHIMMED = np.where(HEAD, np.indices(MAGNITUDE.shape)[1] / 40 + NOISE[0] / 50, PHASE)
UNIT1 = np.where(
    HEAD, 4095 * MAGNITUDE / MAGNITUDE.max(), 2047 + 2000 * np.sign(NOISE[0]) + NOISE[1]
)


def faults(image, suffix="bold", **metadata):
    scan = open_scan(image)
    file = ImageFile(suffix, scan, Sidecars(metadata), None, load_image("x", scan, None))
    return [(each.reason_code, each.severity) for each in find_content_faults(file) if each]


@pytest.mark.parametrize(
    ("data", "suffix", "image_type", "expected"),
    [
        (PHASE, "T1w", [], [("phase_range", "error")]),
        (PHASE * HEAD, "bold", [], [("phase_range", "error")]),
        (UNSCALED, "magnitude1", [], [("phase_range", "error")]),
        (np.stack([MAGNITUDE, UNSCALED], 3), "bold", [], [("phase_range", "error")]),
        (PHASE / np.pi * 32767, "bold", [], [("phase_range", "error")]),
        (UNSCALED * 16, "T1w", [], [("phase_range", "error")]),
        ((SHIMMED / np.pi + 1) * 2047.5, "bold", [], [("phase_background", "error")]),
        ((SHIMMED / np.pi + 1) * 2047.5, "T1w", [], [("phase_background", "warning")]),
        (SIGNAL.real, "Chimap", ["ORIGINAL", "P", "PHASE"], []),
        ((np.arctan2(*NOISE) + np.pi) * 1000, "bold", [], []),
        (PHASE, "angio", ["P"], []),
        (MAGNITUDE, "T1w", ["DIXON", "IN PHASE"], []),
        (np.where(HEAD, UNIT1, UNSCALED), "T1w", [], []),
        (SIGNAL.real, "bold", ["ORIGINAL", "R"], [("signed_values", "error")]),
        (SIGNAL.real, "bold", [], [("signed_values", "warning")]),
        (MAGNITUDE, "bold", ["ORIGINAL", "P"], [("image_type", "warning")]),
        (MAGNITUDE, "bold", ["ORIGINAL", "PRIMARY", "M"], []),
        (SIGNAL.real, "T1w", ["REAL"], []),
        (UNIT1, "T1w", [], []),
        (np.minimum(MAGNITUDE, np.median(MAGNITUDE[HEAD])) * HEAD, "T2w", [], []),
        ((MAGNITUDE * 50000 / MAGNITUDE.max()).astype("u2").view("i2"), "bold", [], []),
    ],
)
def test_phase_is_told_from_magnitudes_that_resemble_it(data, suffix, image_type, expected):
    image = like(epi(), data.astype(np.float32))
    assert faults(image, suffix, ImageType=image_type) == expected


@pytest.mark.parametrize(
    ("metadata", "reason"),
    [
        ({"SliceTiming": [0] * 10, "PhaseEncodingDirection": "j-", "ReconMatrixPE": 16}, None),
        ({"SliceTiming": [0] * 16}, "slice_count"),
        ({"SliceTiming": [0] * 10, "SliceEncodingDirection": "j-"}, "slice_count"),
        ({"SliceTiming": [0, 500] * 5, "RepetitionTime": 1}, "slice_after_tr"),
        ({"SliceEncodingDirection": "i"}, "slice_axis"),
        ({"PhaseEncodingAxis": "k"}, "phase_across_slices"),
        ({"PhaseEncodingDirection": "j", "ReconMatrixPE": 10}, "phase_matrix"),
        ({"PhaseEncodingDirection": "j", "ReconMatrixPE": 64}, None),
        ({"SliceTiming": "odd", "PhaseEncodingDirection": ["k"], "ImageType": 3}, None),
        ({"SliceTiming": [None], "SliceEncodingDirection": ""}, None),
    ],
)
def test_timing_and_axes_must_fit_the_matrix(metadata, reason):
    image = like(epi(), MAGNITUDE[:16, :16, :10], np.diag([3, 3, 4, 1]))
    assert [each for each, _ in faults(image, **metadata)] == [reason] * bool(reason)


@pytest.mark.parametrize(
    ("n_lines", "percent", "reasons"), [(16, None, []), (12, 100, []), (12, 75, ["phase_matrix"])]
)
def test_a_cropped_or_padded_phase_axis_is_no_mismatch(n_lines, percent, reasons):
    image = like(epi(), MAGNITUDE[:n_lines, :14, :10], np.diag([3, 3, 4, 1]))
    found = faults(
        image, PhaseEncodingDirection="j", ReconMatrixPE=n_lines, PercentPhaseFOV=percent
    )
    assert [each for each, _ in found] == reasons


@pytest.mark.parametrize(
    ("gains", "periods"),
    [
        ([1, 0.6] * 3, [2]),
        ([0.7, 0.5, 1] * 3, [3]),
        ([1, 0.98] * 4, []),
        ([1, 0.5, 1, 0.5, 1, 1, 1], []),
        ([2, 1.7, 1.5, 1.3, 1.15, 1], []),
    ],
)
def test_echoes_that_are_interleaved_in_time_get_a_warning(gains, periods):
    run = like(epi(), (MAGNITUDE[..., None] * gains).astype("f4"))
    findings = temporal_metrics(run, estimate_motion=False).findings
    assert [each.values["period"] for each in findings if each.code == "echo_order"] == periods


def test_single_files_are_tested_with_the_sidecar_beside_them(tmp_path):
    run = save(tmp_path / "run.nii", stored_as(bold(), "LIA"))
    save(tmp_path / "run.json", {"SliceTiming": [0] * bold().shape[2]})
    [finding] = [f for f in temporal_metrics(run, estimate_motion=False).findings if f.values]
    assert (finding.code, finding.values["fitting"]) == ("sidecar_mismatch", ["j"])

    result = check_flip(t1w(), like(epi(), PHASE))
    assert (result.reason_code, result.values["code"]) == ("broken_conversion", "not_magnitude")


@pytest.mark.parametrize("tabled_as", [0, 1])
def test_noise_volumes_of_a_dwi_are_reported_and_left_out(tmp_path, tabled_as):
    series = correct_series()
    noise = np.random.default_rng(0).rayleigh(series.data.max() / 100, (*series.data.shape[:3], 2))
    order = [*range(13), tabled_as, tabled_as]
    image = like(epi(), np.concatenate([series.data, noise], 3, dtype="f4"), series.affine)
    save(tmp_path / "a.bval", text_of(series.table.b_values[order]))
    save(tmp_path / "a.bvec", text_of(series.table.vectors[:, order]))

    result = check_gradients(save(tmp_path / "a.nii", image))
    assert result.verdict == "MATCH"
    assert [(f.code, f.values["volumes"]) for f in result.findings] == [("noise_volumes", [13, 14])]
    tabled = [index for index, each in enumerate(order) if each == 0]
    assert select_volumes("a.nii", open_scan(image), Sidecars(volumes_to_register=tabled)) == [0]


@pytest.mark.parametrize("signal_to_noise", [0, 0.5, 1, 2])
def test_a_shell_at_the_noise_floor_is_no_noise_scan(signal_to_noise):
    series = correct_series()
    sd, weighted = series.data.max() / 100, series.data[..., 1:]
    noise = np.random.default_rng(0).normal(0, sd, (2, *weighted.shape))
    shell = np.hypot(
        signal_to_noise * sd * weighted / np.quantile(weighted, 0.9) + noise[0], noise[1]
    )
    image = like(epi(), np.concatenate([series.data, shell], 3, dtype="f4"), series.affine)
    assert find_noise_volumes(open_scan(image), [0]) == []
