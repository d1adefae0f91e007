"""Estimating head motion, and its metrics and events."""

import numpy as np
import pytest

from bids_flipqc import temporal_metrics
from bids_flipqc.checks.bold.events import motion_event
from bids_flipqc.checks.bold.mean_image import estimate_head_radius_mm
from bids_flipqc.checks.bold.motion import Motion, measure_motion
from bids_flipqc.checks.bold.result import MOTION_COLUMNS, MOTION_METRICS
from bids_flipqc.image.volume import Volume
from tests.checks.bold.faults import moved
from tests.helpers import epi, like, stored_as, voxels

TRUE_MOTION = np.array(
    [
        [0.3, -0.2, 0.1, 0.2, 0, -0.3],
        [-2, 1, 1.5, 1, -2, 0.5],
        [10, -8, 6, -5, 4, 6],
        [-9, 7, -5, 3, 0, 0],
    ]
)


@pytest.mark.slow
@pytest.mark.parametrize("codes", ["RAS", "LPS", "SLA"])
def test_known_motion_is_recovered_in_world_axes(codes):
    original = voxels(epi()).astype(np.float32)
    volumes = [original] * 5 + [
        moved(original, epi().affine, row[:3], row[3:]) for row in TRUE_MOTION
    ]
    result = temporal_metrics(stored_as(like(epi(), np.stack(volumes, axis=-1)), codes))
    found = np.column_stack([result.series[name] for name in MOTION_COLUMNS])
    found[:, 3:] = np.degrees(found[:, 3:])
    np.testing.assert_allclose(found, np.vstack([np.zeros((5, 6)), TRUE_MOTION]), atol=0.1)


def test_motion_metrics_count_volumes_and_start_from_the_first():
    parameters = np.array(
        [
            [0, 0, 0, 0, 0, 0],
            [0.3, 0.3, 0, 0, 0, 0],
            [0.3, 0.3, 0, 0, 0, 0.08],
            [0.3, 0.3, 0, 0, 0, 0.08],
        ]
    )
    metrics = measure_motion(Motion(parameters + 0.5, voxel_mm=3)).metrics
    assert {name: getattr(metrics, name) for name in MOTION_METRICS} == pytest.approx(
        {
            "fd_mean": 4.6 / 3,
            "fd_num": 2,
            "fd_perc": 50,
            "motion_absolute_mean": 9.8 / 24,
            "motion_absolute_max": 4,
            "motion_relative_mean": 4.6 / 18,
            "motion_relative_max": 4,
            "moves_over_0p1mm": 2,
            "moves_over_0p5mm": 1,
            "moves_over_voxel": 1,
        }
    )


@pytest.mark.parametrize(
    ("positions", "expected"),
    [
        ([0, 0.05, 0.2, 0.2], []),
        ([0, 0, 0.6, 0.6], [("warning", "large_move", (2,))]),
        ([0, 0, 3.5, 3.5], [("error", "move_over_voxel", (2,))]),
        ([0, 0.6, 4.2, 4.2], [("error", "move_over_voxel", (1, 2))]),
        (np.arange(30) * 0.09, [("warning", "drift", (23,))]),
        ([0, 0.2] * 4, [("info", "many_small_moves", tuple(range(1, 8)))]),
    ],
)
def test_the_most_serious_motion_sets_the_severity(positions, expected):
    parameters = np.outer(positions, [0, 1, 0, 0, 0, 0])
    event = motion_event(Motion(parameters, 3.0), range(len(parameters)))
    assert ([(event.severity, event.reason_code, event.volumes)] if event else []) == expected
    if event:
        assert event.values["max_move_mm"] == pytest.approx(np.abs(np.diff(positions)).max())


def test_the_message_quotes_the_peak_of_the_plotted_framewise_displacement():
    event = motion_event(Motion(np.outer([0, 0, 1], [1, 0.5, 0, 0, 0, 0.01]), 3.0), range(3))
    assert (event.values["max_move_mm"], event.values["max_fd_mm"]) == (1, 2)
    assert "peaks at 2.00 mm" in event.message


def rotating_head(scale):
    """Return two volumes of a head `scale` times a human's size, rotated by 0.6 degrees."""
    original = voxels(epi()).astype(np.float32)
    volumes = [original, moved(original, epi().affine, (0, 0, 0), (0, 0, 0.6))]
    return like(epi(), np.stack(volumes, axis=-1), np.diag([scale] * 3 + [1]) @ epi().affine)


@pytest.mark.slow
def test_rotations_are_scaled_by_the_head_radius():
    human, mouse = temporal_metrics(rotating_head(1)), temporal_metrics(rotating_head(0.06))
    assert (human.head_radius_mm, human.notes, human.events[0].code) == (50, (), "motion")
    assert mouse.head_radius_mm == pytest.approx(3, rel=0.15)
    assert mouse.fd_mean == pytest.approx(0.06 * human.fd_mean, rel=0.2)
    assert mouse.events == ()
    assert f"{mouse.head_radius_mm:g} mm" in mouse.notes[0]
    given = temporal_metrics(rotating_head(1), head_radius_mm=25)
    assert given.motion_relative_max == pytest.approx(human.motion_relative_max / 2)


@pytest.mark.parametrize(
    ("length_mm", "voxel_mm", "margin", "expected"),
    [
        (105, 1.5, 2, 50),  # a newborn
        (64, 0.8, 0, 50),  # a reduced field of view of a human brain
        (60, 3.0, 2, 50),  # too coarse for an animal
        (68, 1.0, 2, 20),
        (17, 0.25, 0, 5),
    ],
)
def test_only_a_small_whole_head_changes_the_radius(length_mm, voxel_mm, margin, expected):
    mask = np.pad(np.ones((12, round(length_mm / voxel_mm), 3), dtype=bool), margin)
    assert estimate_head_radius_mm(Volume(mask, np.diag([voxel_mm] * 3 + [1]))) == expected
