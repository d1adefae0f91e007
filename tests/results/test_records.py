"""Stored results must open, whole, in every later release. Never regenerate format-1.json."""

import json
import math
from dataclasses import replace
from pathlib import Path

import pytest

from bids_flipqc import InputError
from bids_flipqc.results.record import read_record, record_content, write_record
from tests.helpers import bids_flipqc, save, table

FORMAT_1 = json.loads(Path(__file__).with_name("format-1.json").read_text())


def contains(whole, part):
    if isinstance(part, dict):
        return all(key in whole and contains(whole[key], value) for key, value in part.items())
    if isinstance(part, list):
        return len(whole) == len(part) and all(map(contains, whole, part))
    return whole == part


def test_format_1_opens_whole_and_makes_a_group_report(tmp_path):
    path = save(tmp_path / "out/sub-04/func/sub-04_task-rest_desc-bold_flipqc.json", FORMAT_1)
    assert contains(
        json.loads(json.dumps(record_content(read_record(path)))), FORMAT_1 | {"format_version": 2}
    )
    assert bids_flipqc(tmp_path / "absent", tmp_path / "out", "group").code == 0
    [run] = table(tmp_path / "out/group_bold.tsv")
    assert float(run["tsnr"]) == pytest.approx(FORMAT_1["bold"]["summary"]["tsnr"])


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"format_version": 99}, "needs a newer bids_flipqc"),
        ({"format_version": None}, "is not a result"),
        ({"flip": {"verdict": "MAYBE"}}, "damaged"),
        ({"flip": {"verdict": "NO_FLIP", "evidence": "high"}}, "damaged"),
        ({"flip": {"verdict": "NO_FLIP", "evidence": math.nan}}, "damaged"),
        ({"flip": {"verdict": "NO_FLIP", "evidence": -math.inf}}, "damaged"),
        ({"flip": {"verdict": "NO_FLIP", "evidence": 10**400}}, "damaged"),
        ({"flip": {"verdict": "\udcff"}}, "damaged"),
        ({"image": 1}, "damaged"),
        ({"findings": [{}]}, "damaged"),
        ({"inputs": []}, "damaged"),
    ],
)
def test_other_files_are_refused(tmp_path, change, cause):
    with pytest.raises(InputError, match=cause):
        read_record(save(tmp_path / "a.json", FORMAT_1 | change))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "is not valid JSON"),
        ('{"format_version": 2, "ima', "is not valid JSON"),
        ("[" * 100_000, "is not valid JSON"),
        ("[]", "must hold one JSON object"),
        ('{"format_version": 2, "flip": {"evidence": 1e999}}', "damaged"),
    ],
    ids=["empty", "truncated", "nested", "list", "overflow"],
)
def test_broken_json_is_refused(tmp_path, text, cause):
    path = tmp_path / "a.json"
    path.write_text(text)
    with pytest.raises(InputError, match=cause):
        read_record(path)


@pytest.fixture
def record(tmp_path):
    return read_record(save(tmp_path / "stored.json", FORMAT_1))


def test_unknown_fields_are_ignored(tmp_path, record):
    later = FORMAT_1 | {"later": 1, "flip": FORMAT_1["flip"] | {"later": [2]}}
    assert read_record(save(tmp_path / "a.json", later)) == record


def test_counts_stay_integers(record):
    assert type(record.bold.summary["n_volumes"]) is int


def test_a_file_name_that_is_not_utf8_survives(tmp_path, record):
    name = "sub-04/func/sub-04_task-\udce9_bold.nii"
    renamed = replace(record, image=name, inputs={name: record.inputs[record.image]})
    write_record(tmp_path / "a.json", renamed)
    assert read_record(tmp_path / "a.json") == renamed


def test_a_rewritten_record_has_the_fields_that_its_release_lacked(tmp_path, record):
    write_record(tmp_path / "a.json", record)
    assert "affine" not in FORMAT_1["acquisition"]
    assert json.loads((tmp_path / "a.json").read_text())["acquisition"]["affine"] is None


def test_nan_is_never_written(tmp_path, record):
    broken = record.with_results(flip=replace(record.flip, evidence=math.nan))
    with pytest.raises(ValueError, match="not JSON compliant"):
        write_record(tmp_path / "a.json", broken)
    assert not (tmp_path / "a.json").exists()
