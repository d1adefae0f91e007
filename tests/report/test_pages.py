"""The pages' controls, in a real browser."""

import json
import re

import pytest

from bids_flipqc import __version__
from tests.helpers import BOLD, bids_flipqc, epi, make_dataset, mirrored, save, t1w

FLIPPED = BOLD.replace("01", "02")


def test_sorting_filtering_and_following_a_point(demo, visit):
    page = visit(demo / "out/group.html")
    assert page.inner_text("#answer h2") == "Not fit to release"
    page.click("#runs summary")
    runs = page.locator("#runs-table")
    for _ in range(2):
        runs.get_by_role("button", name="fd_mean").click()
    assert runs.locator("tbody tr").first.inner_text().startswith("sub-03")
    runs.locator("[type=search]").fill("SUB-04")
    assert runs.locator("tbody a").all_inner_texts() == ["sub-04_task-rest_bold.nii.gz"]
    points = page.locator("[data-metric=fd_mean] circle").all()
    max(points, key=lambda point: int(point.get_attribute("cx"))).click()
    assert page.inner_text(":target h2").startswith("sub-03_task-rest_bold.nii.gz")


def test_a_downloaded_review_passes_the_gate_and_keeps_earlier_ones(own_demo, visit, tmp_path):
    bids, out = own_demo
    path = save(
        tmp_path / "reviews.tsv", "image\tcode\tdecision\tnote\nsub-9/x.nii\tmotion\treject\told\n"
    )
    assert "matches no flag" in bids_flipqc(bids, out, "group", "--reviews", path).err
    page, note = visit(out / "group.html"), '=HYPERLINK("x") <b>é'
    flag = page.locator("[data-code=DO_FLIP]")
    flag.locator("select").select_option("accept")
    flag.locator(".review input").fill(note)
    with page.expect_download() as download:
        page.click("#download")
    download.value.save_as(path)
    checksum = json.loads((out / "group_summary.json").read_text())["flags"][0]["review_checksum"]
    [date] = re.findall(r"\d{4}-\S+Z", path.read_text())
    assert path.read_text().splitlines()[1:] == [
        "sub-9/x.nii\tmotion\treject\told\tn/a\tn/a\tn/a\tn/a",
        f'{FLIPPED}\tDO_FLIP\taccept\t"\'=HYPERLINK(""x"") <b>é"\t{checksum}\tn/a\tn/a\t{date}',
    ]
    assert bids_flipqc(bids, out, "group", "--strict", "--reviews", path).code == 0
    page.reload()
    assert page.inner_text("#answer h2").startswith("Fit to release")
    assert (flag.locator("select").input_value(), flag.locator(".review input").input_value()) == (
        "accept",
        note,
    )


@pytest.mark.slow
def test_a_page_at_its_size_limit_keeps_the_figures_of_flagged_images(tmp_path, monkeypatch):
    monkeypatch.setattr("bids_flipqc.workflow.pages.MAX_FIGURE_BYTES", 1)
    correct, flipped = (f"sub-1/func/sub-1_task-{task}_sbref.nii" for task in "ab")
    files = {"sub-1/anat/sub-1_T1w.nii": t1w(), correct: epi(), flipped: mirrored(epi())}
    arguments = make_dataset(tmp_path / "bids", files), tmp_path / "out", "participant", "group"
    bids_flipqc(*arguments)
    bids_flipqc(*arguments, "--reports-only")
    page = (tmp_path / "out/sub-1.html").read_text()
    assert "leaves out the figures of 2 images." in page
    assert page.count('class="viewer"') == 1
    assert (
        page.index(f'id="{flipped}"') < page.index('class="viewer"') < page.index(f'id="{correct}"')
    )


def test_a_section_without_a_flag_is_collapsed_until_a_link_leads_to_it(demo, visit):
    page = visit(demo / "out/sub-02.html")
    results = page.locator("#images tbody tr", has_text="bold").locator(".badge").all_inner_texts()
    assert results == ["flagged", "fail", "fail", "pass", "pass", "n/a"]
    run, t1w = page.locator(".image > details").all()
    assert (run.get_attribute("open"), t1w.get_attribute("open")) == ("", None)
    assert t1w.locator("summary img").is_visible()
    page.locator("#images a", has_text="T1w").click()
    t1w.locator("dl").first.wait_for()


@pytest.mark.parametrize("name", ["group.html", "sub-02.html"])
def test_a_page_fits_a_phone(demo, visit, name):
    page = visit(demo / "out" / name)
    page.set_viewport_size({"width": 375, "height": 700})
    assert page.evaluate("document.documentElement.scrollWidth") <= 375


def test_the_methods_name_the_checks_that_ran_and_cite_only_those(demo):
    text, bibtex = ((demo / f"out/logs/CITATION.{end}").read_text() for end in ("md", "bib"))
    assert f"bids_flipqc {__version__}" in text
    assert "(Glen et al. 2020)" in text
    assert "gradient" not in text
    keys = "bids_flipqc esteban2017 glen2020 power2012 saad2009 williams2020"
    assert re.findall(r"@\w+\{(\w+),", bibtex) == keys.split()
    assert text.splitlines()[0] in (demo / "out/group.html").read_text()


def test_printing_drops_no_row_or_column(own_demo, visit):
    _, out = own_demo
    path = out / "group.html"
    save(path, re.sub(r'data-rows-per-page="\d+"', 'data-rows-per-page="2"', path.read_text()))
    page = visit(path)
    rows = page.locator("#runs-table tbody tr:visible")
    # An A4 sheet within its margins.
    page.set_viewport_size({"width": 700, "height": 1000})
    page.emulate_media(media="print")
    page.evaluate("dispatchEvent(new Event('beforeprint'))")
    assert rows.count() == 4
    assert "fd_mean (mm)" in page.inner_text("#runs-table thead")
    assert page.evaluate("document.documentElement.scrollWidth") <= 700
    page.evaluate("dispatchEvent(new Event('afterprint'))")
    assert rows.count() == 0
    page.click("#runs summary")
    assert rows.count() == 2
