"""Reviewing in a browser: the screen, the download and the user's last decision always agree.

FLIPQC_SEQUENCES sets the number of random sequences, and FLIPQC_BROWSER=firefox the browser.
"""

import json
import os
import random
import shutil
from dataclasses import replace

import pytest

from bids_flipqc.gate.reviews import Review, format_reviews, read_reviews
from tests.bids.test_sidecars import ENCODINGS
from tests.gate import simulation
from tests.gate.simulation import head, path_of
from tests.helpers import save
from tests.report.tabs import ChromiumTab, FirefoxTab

N_SEQUENCES = int(os.environ.get("FLIPQC_SEQUENCES", 2))
N_STEPS = 50
FLIP = (path_of("task-a_sbref"), "DO_FLIP")
LONE = [(path_of("T1w", label), "NOT_CHECKED") for label in range(10, 23)]
NOTES = ["", "seen", '=SUM("a") <b>é', "left; marker, -1", "'=1"]
MENU, NOTE = ".review select", ".review input"
GROUP = "[data-code=NOT_CHECKED]"
# For each flag's controls: its image and code, where the page has put them, and their values.
SCREEN = """[...document.querySelectorAll(".review")].map((each) => [
    JSON.parse(each.dataset.flag).slice(0, 2),
    each.closest(".flag-card")?.id ?? decodeURIComponent(each.closest("tr").querySelector("a").hash.slice(1)),
    each.querySelector("select").value,
    each.querySelector("input").value,
])"""  # noqa: E501


@pytest.fixture
def study(tmp_path, monkeypatch, build_once):
    """A flip in one participant, and thirteen others whose T1w nothing verifies."""
    simulation.install(monkeypatch)

    def build(folder):
        built = simulation.Study(folder, {"T1w": head(), "task-a_sbref": head(mirrored=True)})
        for image, _ in LONE:
            save(built.bids / image, head())
        built.run("participant", "group")

    shutil.copytree(build_once("reviewing", build), tmp_path / "study")
    return simulation.Study(tmp_path / "study")


@pytest.fixture
def tab(study, request, tmp_path):
    path = study.out / "group.html"
    if os.environ.get("FLIPQC_BROWSER") == "firefox":
        firefox = FirefoxTab(path, tmp_path)
        request.addfinalizer(firefox.driver.quit)
        opened = firefox
    else:
        opened = ChromiumTab(request.getfixturevalue("visit")(path))
    opened.click(f"{GROUP} summary")
    return opened


pytestmark = pytest.mark.slow


def on_screen(tab):
    """Return the choice and the note that are shown for each flag, in the page's order."""
    controls = tab.evaluate(SCREEN)
    assert [":".join(flag) for flag, *_ in controls] == [place for _, place, *_ in controls]
    return {tuple(flag): (choice, note) for flag, _, choice, note in controls}


def decide(tab, flag, choice=None, note=None):
    index = list(on_screen(tab)).index(flag)
    if choice is not None:
        tab.select(MENU, choice, index)
    if note is not None:
        tab.fill(NOTE, note, index)


def text_of(tab, css):
    return tab.evaluate(f"document.querySelector('{css}').innerText")


def in_file(path, study):
    """Return each flag's choice and note, as the gate would take them from a table."""
    reviews, found = read_reviews(path), {}
    notes = {(row.image, row.code): row.note for row in reviews.table}
    for flag in json.loads((study.out / "group_summary.json").read_text())["flags"]:
        key = flag["image"], flag["code"]
        row = reviews.find(flag["image"], [flag["code"]], [flag["review_checksum"]])
        choice = ":".join(filter(None, [row.decision, row.answer])) if row else ""
        found[key] = choice, notes.get(key, "")
    return found


def rerun(study, rows):
    path = save(study.out.parent / "given.tsv", format_reviews(rows))
    study.run("group", "--reviews", path)
    return path


class Reviewer:
    """Acts at random, and keeps in mind what they last decided."""

    def __init__(self, seed, study, tab):
        self.random, self.study, self.tab = random.Random(seed), study, tab
        first_table = [
            Review("sub-1[0-4]/*", "NOT_CHECKED", "accept"),
            Review(*LONE[1], "reject", "by hand"),
            Review(*LONE[7], "", "later"),
            Review("sub-9/gone.nii", "motion", "reject", "old", date="2020-01-01"),
        ]
        self.decided = in_file(rerun(study, first_table), study)
        self.downloads, self.n_outdated, self.n_pages_back = [], 0, 0
        self.search, self.shown_decision = "", "all"
        tab.reload()

    def step(self):
        actions = [self.decide] * 4 + [self.download, self.rerun, self.load] * 2
        actions += [self.tab.reload, self.follow_link, self.back, self.back]
        if self.tab.evaluate("location.pathname").endswith("group.html"):
            actions += [self.filter_by_decision]
            if self.tab.evaluate(f"document.querySelector('{GROUP}').checkVisibility()"):
                actions += [self.turn_page, self.filter, self.sort, self.decide_many]
        action = self.random.choice(actions)
        print(action.__name__)
        action()
        shown = on_screen(self.tab)
        assert shown == {flag: self.decided[flag] for flag in shown}

    def decide(self):
        if shown := list(on_screen(self.tab)):
            flag = self.random.choice(shown)
            choice, note = self.decided[flag]
            if self.random.random() < 0.7:
                # An answer would be evidence, from which a run raises further flags.
                choices = ["", "accept", "reject"]
                choice = self.random.choice([each for each in choices if each != choice])
                decide(self.tab, flag, choice)
            else:
                note = self.random.choice([each for each in NOTES if each != note])
                decide(self.tab, flag, note=note)
            self.decided[flag] = choice, note

    def decide_many(self):
        wanted = "" if self.shown_decision == "all" else self.shown_decision
        flags = [
            flag for flag in LONE if self.search in flag[0] and self.decided[flag][0] == wanted
        ]
        choice = self.random.choice(["accept", "reject"])
        assert text_of(self.tab, ".whole-group strong").startswith(f"All {len(flags)} ")
        if flags:
            self.tab.select(".whole-group select", choice)
            self.tab.click(".whole-group button")
            if self.random.random() < 0.5:
                self.tab.click(".whole-group button", 1)
            else:
                self.decided |= {flag: (choice, self.decided[flag][1]) for flag in flags}

    def turn_page(self):
        button = f"{GROUP} [data-step]:enabled"
        if self.tab.evaluate(f"Boolean(document.querySelector('{button}'))"):
            self.tab.click(button)

    def filter(self):
        self.search = self.random.choice(["", "", "sub-1", "sub-2"])
        self.tab.fill(f"{GROUP} [type=search]", self.search)

    def filter_by_decision(self):
        self.shown_decision = self.random.choice(["all", "all", "", "accept", "reject"])
        self.tab.select("#decision-filter", self.shown_decision)

    def sort(self):
        self.tab.click(f"{GROUP} th button", self.random.choice([0, 2]))

    def follow_link(self):
        links = "#flags .image-cell a:not(#findings *), nav [rel=next], nav [href^=group]"
        if n_links := self.tab.evaluate(f"document.querySelectorAll('{links}').length"):
            self.tab.follow(links, self.random.randrange(n_links))
            self.n_pages_back += 1

    def back(self):
        if self.n_pages_back:
            self.n_pages_back -= 1
            self.tab.back()

    def download(self):
        path = self.tab.download(self.study.out.parent / f"{len(self.downloads)}.tsv")
        self.downloads.append(path)
        assert in_file(path, self.study) == self.decided
        assert "gone.nii" in path.read_text()

    def rerun(self):
        """Run the group level with no table, or with a download that no given one is newer than."""
        recent = self.downloads[self.n_outdated :]
        path = self.random.choice([None, *recent[-1:] * 3, *recent[-4:]])
        if path:
            self.n_outdated = self.downloads.index(path)
        self.study.run("group", *(["--reviews", path] if path else []))
        if self.random.random() < 0.7:
            self.tab.reload()

    def load(self):
        if self.downloads:
            assert "not loaded" not in self.tab.load(self.random.choice(self.downloads))


@pytest.mark.parametrize("seed", range(N_SEQUENCES))
def test_no_random_sequence_loses_or_misplaces_a_decision(study, tab, seed):
    reviewer = Reviewer(seed, study, tab)
    for _ in range(N_STEPS):
        reviewer.step()
    reviewer.download()


def test_one_download_from_any_page_has_the_decisions_of_all(study, tab, tmp_path):
    tab.fill("#reviewer", "Zoë")
    decide(tab, FLIP, "reject:reference")
    for flag in LONE[:2]:
        tab.open(study.out / f"{flag[0].split('/')[0]}.html")
        decide(tab, flag, "accept", "marker")
    rows = read_reviews(tab.download(tmp_path / "all.tsv")).rows
    assert {(row.image, row.code) for row in rows} == {FLIP, *LONE[:2]}
    assert all(row.reviewer == "Zoë" and row.date and row.checksum for row in rows)
    tab.open(study.out / "group.html")
    assert text_of(tab, "#progress") == "3 of 14 flags on this page decided"
    assert text_of(tab, "#unsaved") == ""


def test_back_returns_to_the_same_rows_and_the_same_overview(study, tab):
    tab.click("[name=view][value=gradients]")
    tab.click(f"{GROUP} [data-step='1']")
    decide(tab, LONE[11], "accept")
    before = on_screen(tab)
    tab.follow(f"{GROUP} .image-cell a")
    tab.back()
    assert on_screen(tab) == before
    assert tab.evaluate("document.querySelector('[name=view]:checked').value") == "gradients"
    assert "gradients" in tab.evaluate("document.querySelector('.grid a').title")


def test_flags_are_sorted_and_filtered_by_their_present_decision(study, tab):
    decide(tab, LONE[3], "accept")
    decide(tab, LONE[5], "reject")
    tab.click(f"{GROUP} th button", 2)
    assert list(on_screen(tab))[1:3] == [LONE[5], LONE[3]]
    tab.select("#decision-filter", "accept")
    assert list(on_screen(tab)) == [LONE[3]]


def test_a_change_after_the_download_outlives_the_run(study, tab, tmp_path):
    decide(tab, FLIP, "accept")
    path = tab.download(tmp_path / "first.tsv")
    decide(tab, FLIP, "reject")
    study.run("group", "--reviews", path)
    tab.reload()
    assert on_screen(tab)[FLIP] == ("reject", "")
    assert text_of(tab, "#unsaved") == "Not downloaded yet"
    assert text_of(tab, ".overruled").startswith("The last table says: release as it is.")


def test_a_download_that_was_edited_by_hand_rules_and_the_earlier_decision_is_offered(
    study, tab, tmp_path
):
    decide(tab, FLIP, "accept")
    path = tab.download(tmp_path / "edited.tsv")
    study.run("group", "--reviews", save(path, path.read_text().replace("accept", "reject")))
    tab.reload()
    assert on_screen(tab)[FLIP] == ("reject", "")
    tab.click(".overruled button")
    assert on_screen(tab)[FLIP] == ("accept", "")


def test_a_run_without_reviews_keeps_decisions_and_notes_but_does_not_count_them(
    study, tab, tmp_path
):
    rows = [Review(*FLIP, "accept", "checked"), Review(*LONE[0], "", "ask the site")]
    rerun(study, rows)
    for _ in range(2):
        assert study.run("group", "--strict").code == 3
    tab.open(study.out / "sub-1.html")
    assert tab.evaluate("document.getElementById('reviews-unused').checkVisibility()")
    tab.open(study.out / "group.html")
    assert "did not count" in text_of(tab, "#reviews-unused")
    assert read_reviews(tab.download(tmp_path / "kept.tsv")).table == rows
    rerun(study, [])
    assert read_reviews(tab.download(tmp_path / "none.tsv")).table == []


def test_a_loaded_table_is_read_as_the_gate_reads_it_and_can_be_undone(study, tab, tmp_path):
    text = (
        "Reviews\n Note\tDecision\tIMAGE\tcode\tanswer\n"
        f'"\'=é ""x"""\tAccept \t.\\{LONE[0][0]}\tnot_checked\n'
        f'"odd\t\t{FLIP[0]}\tDO_FLIP\treference\n\t\t\n# a comment\n'
        "\treject\tsub-1[!0-7]/**/*T1w.ni?\tNOT_CHECKED\n"
    )
    plain = text.replace('"odd', "odd")
    files = [encode(plain) for encode in ENCODINGS.values()] + [text.replace("\t", ";")]
    before = on_screen(tab)
    for content in files:
        assert "has 3 reviews" in tab.load(save(tmp_path / "table.tsv", content))
        shown = on_screen(tab)
        assert shown[LONE[0]] == ("accept", '=é "x"')
        assert shown[FLIP][0] == "reject:reference"
        assert [shown[flag][0] for flag in LONE[7:10]] == ["", "reject", "reject"]
        tab.click("#undo")
        assert on_screen(tab) == before
    bad = save(tmp_path / "bad.tsv", plain.replace("Accept", "ok"))
    assert "bad.tsv was not loaded: row 3: the decision must be" in tab.load(bad)
    assert on_screen(tab) == before


def review_in(path, flag):
    [row] = [row for row in read_reviews(path).table if (row.image, row.code) == flag]
    return row


def test_a_note_neither_signs_nor_dates_a_decision(study, tab, tmp_path):
    accepted = Review(*FLIP, "accept", reviewer="Ann", date="2025-01-01")
    rerun(study, [accepted])
    tab.reload()
    tab.fill("#reviewer", "Bob")
    decide(tab, FLIP, note="doubtful")
    assert review_in(tab.download(tmp_path / "a.tsv"), FLIP) == replace(accepted, note="doubtful")
    rejected = replace(accepted, decision="reject", note="marker", date="2025-01-02")
    rerun(study, [rejected])
    merged = review_in(tab.download(tmp_path / "b.tsv"), FLIP)
    assert merged == replace(rejected, note="marker; doubtful")


def test_a_loaded_table_gives_the_later_decision_and_both_notes(study, tab, tmp_path):
    # The colleague's decision, note and date, and what comes of them.
    cases = [
        ("", "theirs", "2999-01-01", ("reject", "mine; theirs")),
        ("accept", "", "2999-01-01", ("accept", "mine")),
        ("accept", "theirs", "2020-01-01", ("reject", "mine; theirs")),
        ("accept", "mine; more", None, ("reject", "mine; more")),
    ]
    rows, expected = [], {}
    for flag, (decision, note, date, result) in zip(LONE, cases, strict=False):
        decide(tab, flag, "reject", "mine")
        rows.append(Review(*flag, decision, note, date=date))
        expected[flag] = result
    path = save(tmp_path / "theirs.tsv", format_reviews(rows))
    assert "4 changed something. It replaced 1 earlier decision. For 2," in tab.load(path)
    assert "0 changed something" in tab.load(path)
    assert on_screen(tab).items() >= expected.items()
    assert in_file(tab.download(tmp_path / "merged.tsv"), study).items() >= expected.items()


@pytest.mark.parametrize("was_given", [True, False])
def test_a_row_that_is_deleted_from_the_table_stays_deleted(study, tab, tmp_path, was_given):
    if not was_given:
        decide(tab, LONE[0], "reject")
    decide(tab, FLIP, "accept")
    rows = read_reviews(tab.download(tmp_path / "first.tsv")).table
    if was_given:
        rerun(study, rows)
        tab.reload()
    rerun(study, rows[:-1])
    assert read_reviews(tab.download(tmp_path / "second.tsv")).table == rows[:-1]
    assert text_of(tab, ".overruled").startswith("Earlier in this browser: release as it is.")
    assert "on 1 flag" in text_of(tab, "#overruled")


@pytest.mark.parametrize("page", ["group.html", "sub-1.html"])
def test_a_lapsed_rejection_is_shown_until_it_is_decided_again(study, tab, tmp_path, page):
    rerun(study, [Review(*FLIP, "reject", "marker", "0" * 64)])
    tab.open(study.out / page)
    assert on_screen(tab)[FLIP] == ("reject", "")
    assert "Before the files changed: must be corrected, “marker”" in text_of(tab, ".overruled")
    for choice in ("", "accept"):
        decide(tab, FLIP, choice)
        assert on_screen(tab)[FLIP] == (choice, "")
    assert study.run("group", "--strict", "--reviews", tab.download(tmp_path / "a.tsv")).code == 0


def test_discarded_changes_can_be_had_back(study, tab):
    decide(tab, FLIP, "accept", "seen")
    tab.click("#discard")
    tab.reload()
    assert on_screen(tab)[FLIP] == ("", "")
    tab.click("#undo")
    assert on_screen(tab)[FLIP] == ("accept", "seen")


def test_a_decision_that_release_0_3_0_left_in_the_browser_is_taken_over(study, tab, tmp_path):
    rerun(study, [Review(*FLIP, "reject")])
    checksum = json.loads((study.out / "group_summary.json").read_text())["flags"][0][
        "review_checksum"
    ]
    key = ["bids_flipqc", tab.evaluate("location.pathname"), "Test", "\t".join([*FLIP, checksum])]
    edit = {"image": FLIP[0], "code": FLIP[1], "checksum": checksum, "fileRow": "0"}
    edit |= {"decision": "accept", "note": "seen", "answer": "", "over": '["reject","",""]'}
    item = (f"JSON.stringify({json.dumps(each)})" for each in ([*key, checksum], edit))
    tab.evaluate(f"localStorage.setItem({', '.join(item)})")
    tab.reload()
    assert in_file(tab.download(tmp_path / "old.tsv"), study)[FLIP] == ("accept", "seen")
    decide(tab, FLIP, "")
    tab.reload()
    assert on_screen(tab)[FLIP] == ("", "seen")


def test_a_page_apart_from_its_folder_says_so_and_keeps_its_decisions(study, tab, tmp_path):
    tab.open(save(tmp_path / "sent/sub-1.html", (study.out / "sub-1.html").read_bytes()))
    decide(tab, FLIP, "accept")
    tab.reload()
    assert on_screen(tab)[FLIP] == ("accept", "")
    assert not tab.evaluate("document.getElementById('not-shared').hidden")
