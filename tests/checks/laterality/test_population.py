"""Declared ages and species, and the laterality results that they turn into advice."""

import json

import pytest

from bids_flipqc.bids.demographics import DatasetDemographics, youngest_age_years
from bids_flipqc.checks.laterality.population import (
    ADVICE_REASONS,
    population_setting,
    restrict_to_validated,
    why_population_changed,
)
from bids_flipqc.checks.laterality.result import LateralityResult
from tests.helpers import T1W, bids_flipqc, make_dataset, mirrored, save, subject_t1w, table

MIRRORED = LateralityResult(side="MIRRORED", score=-0.8)


def read(root, files, encoding="utf-8"):
    for name, content in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        text = content if isinstance(content, str) else json.dumps(content)
        (root / name).write_text(text, encoding)
    return DatasetDemographics(root)


def participants(column, cell):
    return {"participants.tsv": f"participant_id\t{column}\nsub-01\t{cell}\n"}


@pytest.mark.parametrize(
    ("years", "cells"),
    [
        (26.9, ["26.9", "26,9", "'26,9'", "2.69E+01", "269e-1", "26.9 years old"]),
        (89, ["89+", ">89", "\u2265 89", "89 or older", "089Y", "\uff18\uff19"]),
        (20, ["20-25", "20 \u2013 25", "20 to 25", "(20, 25]", "20s", "~20", "20y-25y"]),
        (1.5, ["18 months", "018M", "18mo", "1y 6m", "P1Y6M", "18-24 months", "18 m - 3 y"]),
        (14 / 365.25, ["2 weeks", "14 d", "P14", "PND14"]),
        (36 * 7 / 365.25, ["36+2"]),
        (0, ["<18", "under 30", "newborn", "0"]),
        (None, ["-999", "adult", "see notes", "1990-05-01", "01/05/1990"]),
        (None, ["18 Monaten", "18 mesi", "32 GA", "E18"]),
    ],
)
def test_a_cell_gives_its_youngest_age(years, cells):
    expected = dict.fromkeys(cells, years)
    assert {cell: youngest_age_years(cell) for cell in cells} == pytest.approx(expected)


@pytest.mark.parametrize(
    ("column", "sidecar", "years"),
    [
        ("age", {}, 24),
        ("Age", {"Age": {"Units": "Months"}}, 2),
        ("age", {"age": {"units": "gestational weeks"}}, 24 * 7 / 365.25),
        ("age", {"age": {"Description": "Age at the scan, in months"}}, 2),
        ("age", {"age": {"Description": "Months since birth"}}, 2),
        ("age", {"age": {"Description": "Age 6 months after the baseline"}}, 24),
        ("age", {"age": {"Levels": {"24": "6-12 months"}}}, 0.5),
        ("age", {"age": {"Description": "Age, months"}}, 2),
        ("age", {"age": {"Description": "Age [mo]"}}, 2),
        ("age", {"age": {"Description": "Age on the day of the scan"}}, 24),
        ("age", {"age": {"Description": "Gestational age at scan"}}, 24 * 7 / 365.25),
        ("gestational_age", {}, 24 * 7 / 365.25),
        ("postmenstrual_age", {}, 24 * 7 / 365.25),
        ("age (months)", {}, 2),
        ("age_in_days", {}, 24 / 365.25),
    ],
)
def test_the_unit_comes_from_the_sidecar_or_the_column(tmp_path, column, sidecar, years):
    dataset = read(tmp_path, participants(column, "24") | {"participants.json": sidecar})
    assert dataset.of("sub-01").age.years == pytest.approx(years)
    assert dataset.findings("sub-01") == ()


def test_a_number_in_an_unknown_unit_is_no_age(tmp_path):
    sidecar = {"participants.json": {"age": {"Units": "Monaten"}}}
    assert read(tmp_path, participants("age", "18") | sidecar).of("sub-01").age is None


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_table_saved_by_a_spreadsheet_is_read(tmp_path, encoding):
    table = "Participant_ID;Age;site\r\n1;1,5;Zürich\r\n"
    dataset = read(tmp_path, {"participants.tsv": table}, encoding)
    assert dataset.of("sub-01").age.years == 1.5


def test_the_age_in_a_session_overrides_the_participants(tmp_path):
    files = {
        "participants.tsv": "participant_id\tage\tage_of_onset\nsub-01\t17\t2\nsub-02\tn/a\t2\n",
        "sessions.json": {"age": {"Units": "month"}},
        "sub-01/sub-01_sessions.tsv": "session_id\tage\nses-a\tn/a\nses-b\t240\n",
        "sub-02/sub-02_sessions.tsv": "session_id\tage\nses-a\t\nses-b\t3\n",
        "sub-02/sub-02_sessions.json": {"age": {"Units": "year"}},
    }
    dataset = read(tmp_path, files)
    ages = [dataset.of(who, when).age.years for who in ("01", "02") for when in ("a", "ses-b")]
    assert ages == [17, 20, 3, 3]


@pytest.mark.parametrize(
    ("files", "reason_code"),
    [
        (participants("age", "see notes"), "unreadable_age"),
        ({"participants.json": {"age": {"Units": "terms"}}}, "unknown_age_unit"),
        ({"participants.json": "{"}, "sidecar_ignored"),
        ({"sub-01/sub-01_sessions.tsv": "age\n3\n"}, "sidecar_ignored"),
    ],
)
def test_what_cannot_be_read_is_reported(tmp_path, files, reason_code):
    dataset = read(tmp_path, files)
    findings = dataset.findings("sub-01")
    assert [(f.reason_code, f.values["file"]) for f in findings] == [(reason_code, *files)]
    assert dataset.of("sub-01").age is None


@pytest.mark.parametrize(
    ("column", "cell"),
    [("age", cell) for cell in ("18", "89+", "n/a")]
    + [("species", cell) for cell in ("Homo_sapiens", "human", "NCBITaxon:9606", "n/a")],
)
def test_a_human_adult_keeps_the_verdict(tmp_path, column, cell):
    who = read(tmp_path, participants(column, cell)).of("sub-01")
    assert restrict_to_validated(MIRRORED, who) is MIRRORED


@pytest.mark.parametrize(
    ("column", "cell"),
    [("age", cell) for cell in ("17.9", "23 months", "15-20", "400")]
    + [("species", cell) for cell in ("macaca mulatta", "non-human primate")],
)
def test_anyone_else_gets_the_score_as_advice(tmp_path, column, cell):
    who = read(tmp_path, participants(column, cell)).of("sub-01")
    advice = restrict_to_validated(MIRRORED, who)
    assert (advice.side, advice.score) == ("UNDECIDED", -0.8)
    assert advice.reason_code == f"{column}_not_validated"
    assert advice.reason_code in ADVICE_REASONS
    assert cell in advice.reason
    assert restrict_to_validated(advice, who) == advice


@pytest.mark.parametrize(
    ("before", "after", "stale"),
    [
        ("30", "31", False),
        ("n/a", "30", False),
        ("30", "n/a", True),
        ("n/a", "2", True),
        ("2", "30", True),
    ],
)
def test_a_result_is_stale_if_its_verdict_may_depend_on_the_changed_age(
    tmp_path, before, after, stale
):
    stored = population_setting(read(tmp_path, participants("age", before)).of("sub-01"), "T1w")
    who = read(tmp_path, participants("age", after)).of("sub-01")
    assert bool(why_population_changed(stored, who, "T1w")) == stale
    assert why_population_changed({}, who, "bold") is None


@pytest.mark.slow
@pytest.mark.afresh
def test_declaring_a_child_turns_a_stored_verdict_into_advice(tmp_path):
    files = {T1W: mirrored(subject_t1w())} | participants("age", "24")
    bids, out = make_dataset(tmp_path / "bids", files), tmp_path / "out"

    def run_app():
        assert bids_flipqc(bids, out, "participant", "group", "--nprocs", 1).code == 0
        codes = {row["code"] for row in table(out / "group_findings.tsv")}
        [row] = table(out / "group_laterality.tsv")
        return row["side"], float(row["side_score"]), "anatomical_mirrored" in codes

    side, score, is_flagged = run_app()
    assert (side, is_flagged) == ("MIRRORED", True)
    save(bids / "participants.json", {"age": {"Units": "month"}})
    assert run_app() == ("UNDECIDED", score, False)


@pytest.mark.parametrize(
    ("column", "years"),
    [
        *((name, 24) for name in ("AgeYears", "AgeInYears", "ageAtScan", "scan_age", "Age_in_Yrs")),
        *((name, 2) for name in ("interview_age", "AgeMonths", "age_at_visit (months)")),
        *((name, 24) for name in ("age_at_first_scan_years", "age_ses1", "age_ses-01", "age_bl")),
        *((name, 24) for name in ("age_at_acquisition", "AgeAtAssessment", "PatientsAge")),
        *((name, 24) for name in ("age_group", "age_range", "age_w1", "age_years_at_scan")),
        *((name, None) for name in ("age_of_acquisition", "age_at_first_child", "age_mom", "wage")),
        *((name, None) for name in ("age_of_onset", "mother_age", "stage", "agent")),
    ],
)
def test_the_usual_names_of_the_age_column(tmp_path, column, years):
    save(tmp_path / "participants.tsv", f"participant_id\t{column}\nsub-1\t24")
    age = DatasetDemographics(tmp_path).of("sub-1").age
    assert (age and age.years) == years


def is_taken_for_an_adult(who):
    return restrict_to_validated(MIRRORED, who) is MIRRORED


@pytest.mark.parametrize(
    ("columns", "cells", "is_adult"),
    [
        ("age\tage_of_onset\tmother_age", "30\t9\tn/a", True),
        ("age_at_diagnosis", "9", True),
        ("age\tage_group", "30\t1", True),
        ("age\tage_group", "30\tyoung", True),
        ("age_group", "young adult", True),
        ("age_range", "20-25", True),
        ("age_years\tgestational_age", "30\t28", True),
        ("age\tage_group", "n/a\tchild", False),
        ("age_group", "young", False),
        ("age1", "9", False),
        ("age_ses1\tage_ses2", "17\t19", False),
        ("age_ses1\tage_ses2", "nine\t19", False),
        ("scan_age\tbirth_age", "41.3\t38", False),
    ],
)
def test_several_columns_of_ages(tmp_path, columns, cells, is_adult):
    who = read(tmp_path, participants(columns, cells)).of("sub-01")
    assert is_taken_for_an_adult(who) == is_adult


def test_an_age_without_a_unit_is_unreadable_beside_another_tables_age_at_birth(tmp_path):
    sessions = "sub-01/sub-01_sessions.tsv"
    files = participants("birth_age", "38") | {sessions: "session_id\tscan_age\nses-a\t41.3\n"}
    dataset = read(tmp_path, files)
    assert dataset.of("sub-01", "a").unreadable == sessions
    assert [finding.reason_code for finding in dataset.findings("sub-01")] == ["unreadable_age"]


@pytest.mark.parametrize("participants_age", ["n/a", "25", "see notes"])
def test_no_other_age_replaces_a_sessions_unreadable_one(tmp_path, participants_age):
    sessions = {"sub-01/sub-01_sessions.tsv": "session_id\tage\nses-a\tnine\nses-b\t25\n"}
    dataset = read(tmp_path, participants("age", participants_age) | sessions)
    assert [is_taken_for_an_adult(dataset.of("sub-01", each)) for each in "ab"] == [False, True]


@pytest.mark.parametrize("label", ["1", "01"])
@pytest.mark.parametrize("spelling", ["1", "001", "1.0", "{}-01", "{}01", "{}_1"])
def test_a_label_matches_its_other_spellings(tmp_path, label, spelling):
    row = f"{spelling.format('Sub')}\t{spelling.format('ses')}\t9"
    files = {
        "participants.tsv": f"participant_id\tage\tperson\n{spelling.format('sub')}\t30\tA\n",
        "sessions.tsv": f"participant_id\tsession_id\tage\n{row}\n",
    }
    dataset = read(tmp_path, files)
    assert dataset.of(label, label).age.years == 9
    assert dataset.people([f"sub-{label}"]) == {f"sub-{label}": "A"}
    assert dataset.of("10").age is None


def test_an_exact_label_wins_and_a_row_belongs_to_the_folder_that_it_names(tmp_path):
    files = {
        "participants.tsv": "participant_id\tage\nsub-1\t9\nsub-01\t30\n",
        "sub-1/sub-1_sessions.tsv": "session_id\tage\nses-1\t12\nses-01\t10\n",
        "sub-01/README": "",
    }
    dataset = read(tmp_path, files)
    assert [dataset.of(*each).age.years for each in (["1"], ["01"], ["1", "1"])] == [9, 30, 12]
    assert dataset.of("001").age is None


@pytest.mark.parametrize("cell", ["NA", "NaN", "-", "unknown", "n/a"])
def test_a_missing_value_is_no_person(tmp_path, cell):
    assert read(tmp_path, participants("person", cell)).people(["sub-01"]) == {}


def test_an_age_in_a_scans_table_counts_for_its_session_even_once_the_table_is_dropped(tmp_path):
    scans = "sub-01/ses-a/sub-01_ses-a_scans.tsv"
    files = {
        scans: "filename\tage_months\nanat/sub-01_ses-a_T1w.nii.gz\t6\n",
        "sub-01/ses-b/sub-01_ses-b_scans.tsv": "filename\tacq_time\nanat/x.nii.gz\tn/a\n",
    }
    dataset = read(tmp_path, files | participants("age", "30"))
    infant, adult = dataset.of("01", "a"), dataset.of("01", "b")
    assert (infant.age.years, adult.age.years) == (0.5, 30)
    assert set(infant.tables) == {scans, "participants.tsv"}

    (tmp_path / scans).unlink()
    (tmp_path / scans).symlink_to("../../.git/annex/objects/absent")
    assert DatasetDemographics(tmp_path).of("01", "a", infant.tables).unfetched == {scans}
