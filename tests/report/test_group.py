"""The group level's summaries of many results."""

import csv
import re
from dataclasses import replace
from types import SimpleNamespace

import pytest

from bids_flipqc import FlipResult
from bids_flipqc.bids.acquisition import Acquisition
from bids_flipqc.checks.bold.distributions import MAX_LINKED_POINTS, metric_distributions
from bids_flipqc.checks.bold.result import BoldResult
from bids_flipqc.checks.bold.step import BOLD
from bids_flipqc.checks.conversion.outliers import geometry_outliers
from bids_flipqc.checks.flip.group import list_flip_checks, systematic_flips
from bids_flipqc.findings import Finding
from bids_flipqc.gate.reviews import Reviews
from bids_flipqc.report.summary import overall_answer
from tests.helpers import assess_records, group_page_of, make_record, save

SCAN = Acquisition(
    matrix=(64, 64, 30),
    n_volumes=9,
    voxel_size_mm=(3, 3, 4),
    orientation="LAS",
    obliquity_degrees=5,
    data_type="int16",
)


def record(n, kind="bold", verdict="NO_FLIP", **fields):
    return make_record(
        image=f"sub-{n}/sub-{n}_{kind}.nii",
        participant_id=f"sub-{n}",
        kind=kind,
        flip=FlipResult(verdict=verdict),
        **fields,
    )


def test_a_systematic_flip_is_reported_once():
    records = [
        record(
            n,
            kind,
            "DO_FLIP" if (kind, n < 14) == ("dwi", True) else "NO_FLIP",
            scanner="AB"[n // 14],
        )
        for n in range(28)
        for kind in ("bold", "dwi")
    ]
    [sentence] = systematic_flips(list_flip_checks(records, {}))
    assert sentence.startswith("All 14 DWI images from the scanner A are mirrored")
    assert systematic_flips(list_flip_checks(records[24:], {})) == []


@pytest.mark.parametrize(
    ("change", "code"),
    [
        ({"orientation": "RAS"}, "orientation_outlier"),
        ({"voxel_size_mm": (2, 2, 2)}, "voxel_size_outlier"),
        ({"matrix": (96, 96, 30)}, "matrix_outlier"),
        ({"obliquity_degrees": 35}, "obliquity_outlier"),
    ],
)
def test_geometry_outliers_are_found_within_a_suffix(change, code):
    typical, atypical = [record(n, acquisition=SCAN) for n in range(3)], replace(SCAN, **change)
    found = geometry_outliers(
        [*typical, record(8, acquisition=atypical), record(9, "dwi", acquisition=atypical)]
    )
    assert [(each.image, each.finding.code) for each in found] == [("sub-8/sub-8_bold.nii", code)]


def test_voxel_sizes_that_differ_by_rounding_are_no_outliers():
    sizes = [4.05] * 5 + [4.06, 4.3]
    records = [
        record(n, acquisition=replace(SCAN, voxel_size_mm=(3, 3, size)))
        for n, size in enumerate(sizes)
    ]
    [outlier] = geometry_outliers(records)
    assert outlier.finding.values["value"] == "3 x 3 x 4.3"


def test_the_spatial_snr_of_a_zeroed_background_is_labelled_and_not_plotted():
    zeroed = Finding("noise_fallback", "info", "")
    records = [
        record(n, bold=BoldResult(summary={"mean_voxel_snr": snr}), findings=findings)
        for n, (snr, findings) in enumerate([(90.0, ()), (110.0, ()), (111931.0, (zeroed,))])
    ]
    report = BOLD.summarise(SimpleNamespace(records=records, options=SimpleNamespace(scratch=None)))
    assert [each.median for each in report.section] == [100]
    rows = csv.DictReader(report.files["group_bold.tsv"][0].splitlines(), delimiter="\t")
    assert [row["noise_source"] for row in rows] == ["background", "background", "darkest_nonzero"]


def test_a_task_may_have_its_own_protocol():
    records = [
        replace(
            record(n, acquisition=scan), image=f"sub-{n}/sub-{n}_task-{task}_run-{run}_bold.nii"
        )
        for n in range(3)
        for task, runs, scan in (("rest", "1", replace(SCAN, matrix=(9, 9, 9))), ("a", "123", SCAN))
        for run in runs
    ]
    assert list(geometry_outliers(records)) == []


@pytest.mark.parametrize(
    ("verdict", "fail_on", "headline"),
    [
        ("NO_FLIP", (), "Fit to release"),
        ("INCONCLUSIVE", (), "Not fit to release yet. No flip found"),
        ("INCONCLUSIVE", ("inconclusive",), "Not fit to release"),
        ("DO_FLIP", ("warning",), "Not fit to release"),
    ],
)
def test_headline_of_the_overall_answer(verdict, fail_on, headline):
    t1w = record(1, "T1w").with_results(flip=None)
    records = [t1w, record(1, verdict=verdict, reference=t1w.image)]
    assert overall_answer(assess_records(records, Reviews()), fail_on).headline == headline


def test_in_a_large_dataset_outliers_are_marked_and_every_point_links_to_its_run(tmp_path, visit):
    values = [None, 5.0, 45.0, *(50.0 + n % 20 for n in range(MAX_LINKED_POINTS))]
    records = [
        record(n, bold=BoldResult(summary={"tsnr": value})) for n, value in enumerate(values)
    ]
    summaries = {each.image: each.bold.summary for each in records}
    assert metric_distributions(summaries)[0].outliers == ["sub-1/sub-1_bold.nii"]
    save(tmp_path / "sub-2.html", "<p>found</p>")
    page = visit(
        save(
            tmp_path / "group.html",
            group_page_of("many", assess_records(records, Reviews()), Reviews()),
        )
    )
    page.click("#runs summary")
    page.locator("#runs-table").get_by_role("button", name="Next").click()
    assert page.inner_text("#runs-table output") == f"16 to 30 of {len(values)}"
    svg = page.locator("[data-metric=tsnr]")
    # The first run has no value, so the second point is that of sub-2.
    moves = re.findall(r"M(\d+) (\d+)", svg.locator(".all-points").get_attribute("d"))
    x, y = map(int, moves[1])
    svg.scroll_into_view_if_needed()
    scale = svg.bounding_box()["width"] / 1000
    position = {"x": x * scale, "y": y * scale}
    svg.hover(position=position)
    assert svg.locator(".all-points title").text_content() == "sub-2_bold.nii: 45"
    svg.click(position=position)
    page.wait_for_url("**/sub-2.html#sub-2/sub-2_bold.nii")
