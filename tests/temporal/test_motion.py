import numpy as np
import pytest

from bids_flipqc import temporal_metrics
from bids_flipqc.temporal import motion
from bids_flipqc.temporal.result import MOTION_COLUMNS
from tests.helpers import epi, like, stored_as, voxels
from tests.temporal.faults import moved

KNOWN = np.array(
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
    still = voxels(epi()).astype(np.float32)
    volumes = [still] * 5 + [moved(still, epi().affine, row[:3], row[3:]) for row in KNOWN]
    result = temporal_metrics(stored_as(like(epi(), np.stack(volumes, axis=-1)), codes))
    found = np.column_stack([result.series[name] for name in MOTION_COLUMNS])
    found[:, 3:] = np.degrees(found[:, 3:])
    np.testing.assert_allclose(found, np.vstack([np.zeros((5, 6)), KNOWN]), atol=0.1)


def test_the_summary_counts_volumes_and_starts_from_the_first():
    parameters = np.array(
        [
            [0, 0, 0, 0, 0, 0],
            [0.3, 0.3, 0, 0, 0, 0],
            [0.3, 0.3, 0, 0, 0, 0.08],
            [0.3, 0.3, 0, 0, 0, 0.08],
        ]
    )
    assert motion.summarise(parameters + 0.5, voxel_mm=3) == pytest.approx(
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
        ([0, 0, 0.6, 0.6], [("warning", (2,))]),
        ([0, 0, 3.5, 3.5], [("error", (2,))]),
        (np.arange(30) * 0.09, [("warning", (23,))]),
        ([0, 0.2] * 4, [("info", tuple(range(1, 8)))]),
    ],
)
def test_the_papers_advice_sets_the_severity(positions, expected):
    parameters = np.outer(positions, [0, 1, 0, 0, 0, 0])
    assert [(e.severity, e.volumes) for e in motion.motion_events(parameters, 3.0)] == expected
