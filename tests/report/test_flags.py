"""Reviewing flags on the group page: key figures, navigation and stored decisions."""

from dataclasses import replace

from playwright.sync_api import expect

from bids_flipqc import FlipResult
from bids_flipqc.bids.checksums import Checksum
from bids_flipqc.findings import Finding, ImageFinding
from bids_flipqc.gate.reviews import Review, Reviews, read_reviews
from bids_flipqc.report.flag_tables import key_figure_file
from bids_flipqc.report.review_store import write_review_store
from tests.helpers import assess_records, bids_flipqc, group_page_of, make_record, save
from tests.report.tabs import ChromiumTab

RUN = "sub-1/func/sub-1_task-a_bold.nii"


def test_each_flag_of_the_demo_shows_its_key_figure(demo, visit):
    labels = {"DO_FLIP": "flip", "motion": "motion", "local_dropout": "local_dropout"}
    for javascript in (True, False):
        page = visit(demo / "out/group.html", java_script_enabled=javascript)
        for code, label in labels.items():
            group = page.locator(f"[data-code={code}]")
            if group.get_attribute("open") is None:
                group.locator("summary").click()
            figure = group.locator("img")
            assert f"_key-{label}." in figure.get_attribute("src")
            figure.scroll_into_view_if_needed()
            assert (demo / "out" / figure.get_attribute("src")).is_file()
            if javascript:
                assert figure.evaluate("i => i.decode().then(() => i.naturalWidth)") > 500
    assert not list((demo / "out/sub-01").rglob("*_key-*"))


def test_a_flag_gets_only_the_key_figure_of_its_own_check():
    record = make_record(image=RUN, participant_id="sub-1", kind="bold")
    record = replace(record, outputs=("x_key-flip.webp", "x_key-motion.png", "x_figures.json"))
    found = [
        key_figure_file(record, code) for code in ("INCONCLUSIVE", "motion", "repetition_time")
    ]
    assert found == ["x_key-flip.webp", "x_key-motion.png", None]


def test_next_flag_links_visit_every_open_flag_and_return(own_demo, visit, tmp_path):
    bids, out = own_demo

    def visited_participants():
        page, seen = visit(out / "group.html"), []
        page.locator("#flags .image-cell a").first.click()
        while "group.html" not in page.url:
            seen.append(page.inner_text("h1"))
            with page.expect_navigation():
                page.click(":target .next-flag")
        return seen

    assert visited_participants() == ["sub-02", "sub-03", "sub-04"]
    row = "sub-03/func/sub-03_task-rest_bold.nii.gz\tmotion\taccept"
    reviews = save(tmp_path / "reviews.tsv", f"image\tcode\tdecision\n{row}\n")
    bids_flipqc(bids, out, "group", "--reviews", reviews)
    assert visited_participants() == ["sub-02", "sub-04"]
    before = (out / "sub-02.html").read_bytes()
    bids_flipqc(bids, out, "participant", "--participant-label", "02")
    assert (out / "sub-02.html").read_bytes() == before
    page = visit(out / "sub-01.html")
    page.get_by_role("link", name="Group page").click()
    assert page.inner_text("#answer h2") == "Not fit to release"


def test_a_flag_s_link_lands_on_its_figure_and_the_overview_marks_its_warning(demo, visit):
    page = visit(demo / "out/group.html")
    assert page.inner_text("#gate").strip() == "--release fails on 1 flag."
    titles = [cell.get_attribute("title") for cell in page.locator(".grid .warned").all()]
    assert titles[0] == "sub-03_task-rest_bold.nii.gz: verified; warning: motion"
    page.click("[data-code=motion] summary")
    page.click("[data-code=motion] .image-cell a")
    for part in ("img", "select"):
        expect(page.locator(f":target {part}")).to_be_in_viewport(ratio=0.99)


def test_a_phone_shows_the_whole_run_and_a_figure_that_is_not_mirrored_says_so(demo, visit):
    caption = "getComputedStyle(document.querySelector('.card-figure'), '::before').content"
    for name, has_sides in (("sub-02", True), ("sub-03", False)):
        page = visit(demo / f"out/{name}.html")
        page.check("#radiological")
        assert ("does not mirror" in page.evaluate(caption)) == has_sides
    page.set_viewport_size({"width": 390, "height": 800})
    assert page.locator(".wide-plot img").first.bounding_box()["width"] < 390
    assert 0.6 < page.locator(".card-figure img").evaluate("i => i.width / i.naturalWidth") < 1


def write_group_page(path, name="one", content="a", reviews=()):
    """Write a page with a flag on a run, and one on the whole dataset."""
    checksum = Checksum(content * 64)
    flip = FlipResult(verdict="INCONCLUSIVE", reason="Unclear.")
    run = make_record(
        image=RUN, participant_id="sub-1", kind="bold", flip=flip, inputs={RUN: checksum}
    )
    dataset_finding = ImageFinding(None, Finding("bids_invalid", "error", "Invalid."))
    file_reviews = Reviews(reviews)
    write_review_store(path.parent, file_reviews)
    return save(
        path,
        group_page_of(name, assess_records([run], file_reviews, [dataset_finding]), file_reviews),
    )


def test_decisions_survive_a_reload_for_that_folder_and_content_only(tmp_path, visit):
    path = write_group_page(tmp_path / "a/group.html")
    page = visit(path)

    def decisions_at(path):
        ChromiumTab(page).open(path)
        return [select.input_value() for select in page.locator(".review select").all()]

    page.click("[data-code=INCONCLUSIVE] summary")
    for select in page.locator(".review select").all():
        select.select_option("accept")
    page.locator("#flags .review input").last.fill("seen")
    assert decisions_at(path) == ["accept", "accept"]
    assert page.inner_text("#unsaved") == "Not downloaded yet"
    with page.expect_download() as download:
        page.click("#download")
    assert f"{RUN}\tINCONCLUSIVE\taccept\tseen\t" in download.value.path().read_text()
    assert (decisions_at(path), page.inner_text("#unsaved")) == (["accept", "accept"], "")

    assert decisions_at(write_group_page(tmp_path / "b/group.html")) == ["", ""]
    assert decisions_at(write_group_page(path, name="renamed")) == ["accept", "accept"]
    rejection = Review(RUN, "INCONCLUSIVE", "reject")
    assert decisions_at(write_group_page(path, reviews=[rejection])) == ["accept", "reject"]
    assert "Earlier in this browser: release as it is" in page.inner_text("#flags")
    assert decisions_at(write_group_page(path, content="b")) == ["", ""]


def test_without_storage_decisions_can_still_be_downloaded(tmp_path, visit):
    page = visit(write_group_page(tmp_path / "group.html"))
    page.add_init_script("Object.defineProperty(window, 'localStorage', {get() { throw 1 }})")
    page.reload()
    page.click("[data-code=INCONCLUSIVE] summary")
    page.locator(".review select").last.select_option("reject")
    page.locator("#not-stored").wait_for()
    with page.expect_download() as download:
        page.click("#download")
    assert "INCONCLUSIVE\treject" in download.value.path().read_text()


def runs_with_verdict(verdict, n_runs):
    """Return a T1w and a run with this verdict, for each of some participants."""
    records = []
    for n in range(n_runs):
        t1w, run = f"sub-{n}/anat/sub-{n}_T1w.nii", f"sub-{n}/func/sub-{n}_task-a_bold.nii"
        inputs = {t1w: Checksum(f"a{n}"), run: Checksum(f"b{n}")}
        common = {"participant_id": f"sub-{n}", "inputs": inputs}
        flip = FlipResult(verdict=verdict, reason="Unclear.")
        records.append(make_record(image=t1w, kind="T1w", **common))
        records.append(make_record(image=run, kind="bold", flip=flip, reference=t1w, **common))
    return records


def open_page(visit, tmp_path, records, reviews=()):
    reviews = Reviews(reviews)
    write_review_store(tmp_path, reviews)
    return visit(
        save(tmp_path / "group.html", group_page_of("x", assess_records(records, reviews), reviews))
    )


def downloaded_reviews(page):
    with page.expect_download() as download:
        page.click("#download")
    return read_reviews(download.value.path())


def test_one_decision_covers_a_group_with_a_checksum_for_each_flag(tmp_path, visit):
    records = runs_with_verdict("INCONCLUSIVE", 14)
    page = open_page(visit, tmp_path, records)
    group = page.locator("[data-code=INCONCLUSIVE]")
    assert "14 flags" in group.locator("summary").inner_text()
    group.locator(".whole-group select").select_option("accept")
    group.locator("tbody select").first.select_option("reject")
    group.locator("tbody input").nth(1).fill("mine")
    group.locator(".whole-group input").fill("all")
    group.get_by_role("button", name="Apply").click()
    reviews = downloaded_reviews(page)
    flags = [flag for flag in assess_records(records, reviews).flags if flag.code == "INCONCLUSIVE"]
    assert [flag.accepted for flag in flags] == [False] + 13 * [True]
    assert all(flag.review.checksum == flag.review_checksum for flag in flags)
    assert [flag.review.note for flag in flags[:3]] == ["", "mine; all", "all"]


def test_the_reviewer_names_the_mirrored_file(tmp_path, visit):
    records = runs_with_verdict("DO_FLIP", 1)
    page = open_page(visit, tmp_path, records)
    page.locator(".review select").select_option(
        label="must be corrected: its reference is mirrored"
    )
    reviews = downloaded_reviews(page)
    assert list(assess_records(records, reviews).suspects) == [records[0].image]
    page = open_page(visit, tmp_path / "again", records, reviews.rows)
    assert page.locator(".review select").input_value() == "reject:reference"


def test_a_pattern_shows_how_many_flags_it_covered_and_survives_an_edit(tmp_path, visit):
    pattern = Review("*_bold.nii", "INCONCLUSIVE", "accept")
    page = open_page(visit, tmp_path, runs_with_verdict("INCONCLUSIVE", 3), [pattern])
    page.click("#reviews summary")
    assert page.locator("#reviews tbody td").last.inner_text() == "3"
    page.click("[data-code=INCONCLUSIVE] summary")
    page.locator("[data-code=INCONCLUSIVE] tbody select").first.select_option("reject")
    assert [row.decision for row in downloaded_reviews(page).rows] == ["accept", "reject"]


def test_the_overview_is_paged_with_the_worst_first_and_shows_each_property(tmp_path, visit):
    records = runs_with_verdict("NO_FLIP", 199) + runs_with_verdict("DO_FLIP", 200)[-2:]
    page = open_page(visit, tmp_path, records)
    rows = page.locator(".grid tbody tr")
    assert (rows.count(), page.inner_text("#overview output")) == (60, "1 to 60 of 200")
    assert rows.first.locator("th").inner_text() == "sub-199"
    cell = rows.first.locator("a").first
    assert cell.get_attribute("href") == "sub-199.html#sub-199/anat/sub-199_T1w.nii"
    assert cell.evaluate("cell => getComputedStyle(cell, '::before').content") == '"✕"'
    page.get_by_label("Laterality").check()
    page.get_by_label("Filter the participants").fill("sub-77")
    assert rows.locator("a").first.get_attribute("title") == "sub-77_T1w.nii: laterality unknown"
