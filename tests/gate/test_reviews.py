"""Reading a table of reviews, and which flags each row covers."""

import json
from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bids_flipqc import InputError
from bids_flipqc.catalogue import Code
from bids_flipqc.findings import ImageFinding, explain, make_finding
from bids_flipqc.gate.flags import RELEASE, STRICT
from bids_flipqc.gate.reviews import LapsedAcceptance, Review, Reviews, format_reviews, read_reviews
from bids_flipqc.tables import format_table, read_table
from tests.bids.test_sidecars import ENCODINGS
from tests.gate.simulation import head, path_of
from tests.helpers import assess_records, bids_flipqc, make_dataset, save

HEADER = "image\tcode\tdecision\tnote\n"
TEXT = HEADER + "sub-1/a.nii\tDO_FLIP\taccept\tvérifié\n"
EXPECTED = [Review("sub-1/a.nii", "DO_FLIP", "accept", "vérifié")]


@pytest.mark.parametrize(
    "content",
    [
        *(encode(TEXT) for encode in ENCODINGS.values()),
        TEXT.replace("\t", ","),
        "Reviews of study 7\t\t\n\n" + TEXT,
        TEXT.encode().replace(b"i\xc3\xa9", b"i\xe9"),
        "sep=;\n" + TEXT.replace("\t", ";") + ";;;\n",
        'Note\t Decision\tImage\tCODE\twho\n"vérifié"\tAccept \t.\\sub-1\\a.nii\tDO_FLIP\n',
        TEXT + "sub-1/b.nii\tmotion\t\tlater\n",
    ],
    ids=lambda _: "",
)
def test_a_review_reads_the_same_however_it_was_saved(tmp_path, content):
    assert read_reviews(save(tmp_path / "r.tsv", content)).rows == EXPECTED


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1251"])
def test_a_guessed_encoding_gets_a_warning(tmp_path, encoding):
    path = save(tmp_path / "r.tsv", (HEADER + "a\tx\taccept\t\u0434\u0430\n").encode(encoding))
    ran = bids_flipqc(
        make_dataset(tmp_path / "bids", {}), tmp_path / "out", "group", "--reviews", path
    )
    assert ("r.tsv: is not Unicode" in ran.err) == (encoding == "cp1251")


def test_a_stray_quote_swallows_no_row(tmp_path):
    text = HEADER + 'a\tx\treject\t"odd\na\tx\taccept\t\nb\tx\taccept\t\n'
    assert [r.decision for r in read_reviews(save(tmp_path / "r.tsv", text)).rows] == [
        "reject",
        "accept",
        "accept",
    ]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (TEXT.replace("accept", "ok"), "line 2: the decision must be accept or reject"),
        (TEXT.replace("code", "flag"), "columns image, code, decision"),
        ("", "columns image, code, decision"),
    ],
)
def test_a_bad_table_is_refused(tmp_path, text, cause):
    with pytest.raises(InputError, match=f"r.tsv: .*{cause}"):
        read_reviews(save(tmp_path / "r.tsv", text))


@given(st.text('=+-@"a, \t\n', min_size=1))
def test_written_text_is_one_cell_and_no_formula(tmp_path_factory, text):
    written = format_table(["a", "b"], [[-1.5, text]])
    [_, row] = written.splitlines()
    assert row.split("\t")[0] == "-1.5"
    assert not row.split("\t")[1].strip('" ').startswith(tuple("=+-@")) or text.strip()[0] == '"'
    [(_, read)] = read_table(save(tmp_path_factory.getbasetemp() / "t.tsv", written), "t", ["a"])
    assert read["b"].lstrip("'").split() == text.split()


def located(image, code, message, severity=None, **options):
    return ImageFinding(image, make_finding(code, explain("test", message), severity), **options)


WARNING, ERROR = (located("a", Code.MOTION, name, name) for name in ("warning", "error"))
ONE, TWO = (located(None, Code.DATASET_MIRRORED, name, variant=name) for name in ("One", "Two"))
MANY = located(None, Code.BIDS_INVALID, "many", variant="EMPTY_FILE", exact=True)


@pytest.mark.parametrize(
    ("findings", "code", "accepted"),
    [
        ([WARNING, ERROR], "motion", ["warning"]),
        ([WARNING, ERROR], "motion:error", ["error"]),
        ([ERROR], "motion", ["error"]),
        ([ONE, TWO], "dataset_mirrored", []),
        ([ONE, TWO], "dataset_mirrored:two", ["Two"]),
        ([ONE], "dataset_mirrored", ["One"]),
        ([MANY], "bids_invalid", []),
        ([MANY], "bids_invalid:EMPTY_FILE", ["many"]),
        (
            [located(None, Code.VALIDATOR_FAILED, "crash")],
            "validator_failed",
            [],
        ),
    ],
)
def test_a_review_covers_only_the_flag_that_its_code_names(findings, code, accepted):
    flags = assess_records([], Reviews([Review(findings[0].image, code, "accept")]), findings).flags
    assert [flag.message for flag in flags if flag.accepted] == accepted


def test_a_rejection_overrules_an_acceptance():
    rows = [Review("a", "motion", decision) for decision in ("accept", "reject", "accept")]
    [flag] = assess_records([], Reviews(rows), [WARNING]).flags
    assert flag.review.decision == "reject"


@pytest.mark.parametrize("changed", ["dwi.nii", "T1w.nii", "dwi.bvec", "dwi.bval", "dwi.json"])
def test_a_review_holds_for_the_evidence_and_an_old_one_for_the_image(make_study, changed):
    study = make_study({"T1w": head(), "dwi": head(person=1)})
    stem = path_of("dwi").removesuffix("dwi.nii")
    for ending, text in (("dwi.bvec", "0\n0\n0"), ("dwi.bval", "0"), ("dwi.json", "{}")):
        save(study.bids / f"{stem}{ending}", text)
    study.run("participant", "group")
    flags = json.loads((study.out / "group_summary.json").read_text())["flags"]
    new = next(flag["review_checksum"] for flag in flags if flag["code"] == "INCONCLUSIVE")
    old = study.checksum("dwi")

    def run_with(checksum):
        reviews = study.reviews(("dwi", "INCONCLUSIVE", checksum))
        return study.run("participant", "group", "--fail-on", "inconclusive", *reviews)

    assert (run_with(new).code, "image alone" in run_with(new).err) == (0, False)
    assert (run_with(old).code, "image alone" in run_with(old).err) == (0, True)
    other_content = {
        "dwi.nii": head(person=1, variant=1),
        "T1w.nii": head(variant=1),
        "dwi.bvec": "1\n0\n0",
        "dwi.bval": "5",
        "dwi.json": {"EchoTime": 1},
    }
    save(study.bids / f"{stem}{changed}", other_content[changed])
    assert run_with(new).code == (0 if changed == "dwi.json" else 3)
    assert run_with(old).code == (3 if changed == "dwi.nii" else 0)


OLD = Review("a", "motion", "reject", "too much", "0" * 64, date="2025-01-01")


@pytest.mark.parametrize(
    ("other", "fails"),
    [
        ({"decision": ""}, True),
        ({"checksum": None}, True),
        ({"image": "*", "checksum": None}, True),
        ({"checksum": "1" * 64, "date": "2024-01-01"}, True),
        ({"checksum": "1" * 64, "date": "2025-01-02"}, False),
        ({}, False),
        ({"decision": "undecided"}, False),
    ],
)
def test_a_rejection_outlasts_a_change_of_the_files_until_it_is_decided_again(other, fails):
    [flag] = assess_records([], Reviews([OLD]), [WARNING]).flags
    assert (flag.review, flag.lapsed_review, flag.fails(RELEASE)) == (None, OLD, True)
    row = replace(Review("a", "motion", "accept", checksum=flag.review_checksum), **other)
    [flag] = assess_records([], Reviews([OLD, row]), [WARNING]).flags
    assert flag.fails(RELEASE) == fails


def test_a_lapsed_rejection_does_not_end_the_protection_from_repair():
    rows = [LapsedAcceptance("a*", "motion", "accept"), Review("*", "motion", "accept"), OLD]
    assert Reviews(rows).find("a", ["motion"], ()) == rows[0]


def test_a_review_checksum_covers_the_severity():
    warning, error = (
        assess_records([], Reviews(), [located("a", Code.MOTION, "", severity)]).flags[0]
        for severity in ("warning", "error")
    )
    assert warning.review_checksum != error.review_checksum


@pytest.mark.parametrize("level", ["participant", "group"])
def test_one_pattern_accepts_many_flags(make_study, tmp_path, level):
    study = make_study()
    for label in "123":
        save(study.bids / path_of("T1w", label), head())
    reviews = save(tmp_path / "reviews.tsv", HEADER + "sub-[12]/*_T1w.nii\tNOT_CHECKED\taccept")
    study.run("participant")
    assert study.run(level, "--release", "--reviews", reviews).out.startswith("sub-3/")


def test_a_row_for_one_image_overrules_a_pattern():
    rows = [Review("*", "motion", "reject"), Review("a", "motion", "accept")]
    assert Reviews(rows).find("a", ["motion"], ()) == rows[1]


@pytest.mark.parametrize(("decision", "accepted"), [("undecided", False), ("", True)])
def test_only_an_explicit_undecided_takes_a_flag_out_of_a_pattern(decision, accepted):
    rows = [Review("*", "motion", "accept"), Review("a", "motion", decision, "later")]
    [flag] = assess_records([], Reviews(rows), [WARNING]).flags
    assert flag.review == (rows[0] if accepted else None)


def test_undecided_does_not_end_the_protection_from_repair():
    rows = [LapsedAcceptance("a*", "DO_FLIP", "accept"), Review("a", "DO_FLIP", "undecided")]
    assert Reviews(rows).find("a", ["DO_FLIP"], ()) == rows[0]


def test_notes_reviewers_and_dates_are_written_as_they_were_read(tmp_path):
    rows = [Review("a", "x", "accept", reviewer="=Zoë", date="May"), Review("b", "x", "", "'=1")]
    reviews = read_reviews(save(tmp_path / "r.tsv", format_reviews(rows)))
    assert (reviews.table, reviews.rows) == (rows, rows[:1])


@pytest.mark.parametrize(("decision", "fails"), [("reject", True), ("undecided", False)])
def test_a_rejected_warning_fails_the_release_gate(decision, fails):
    [flag] = assess_records([], Reviews([Review("a", "motion", decision)]), [WARNING]).flags
    assert (flag.fails(RELEASE), flag.fails(STRICT)) == (fails, False)
