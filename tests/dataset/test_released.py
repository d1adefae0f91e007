"""An output folder of release 0.1.0, made from synthetic data. Never change or regenerate it."""

import json
import shutil
from pathlib import Path

import pytest

from tests.helpers import bids_flipqc, make_dataset, table

RELEASED = Path(__file__).resolve().parents[1] / "released/0.1.0"
RECORDS = [json.loads(path.read_text()) for path in sorted(RELEASED.rglob("*_flipqc.json"))]
POINTER = "version https://git-lfs.github.com/spec/v1\noid sha256:{}\nsize 1\n"


@pytest.fixture(scope="module")
def rebuilt(tmp_path_factory):
    """Against a dataset of pointers to the content from which it was made."""
    folder = tmp_path_factory.mktemp("released")
    out = shutil.copytree(RELEASED, folder / "out", ignore=shutil.ignore_patterns("group*"))
    inputs = {name: each["sha256"] for r in RECORDS for name, each in r["inputs"].items()}
    bids = make_dataset(folder / "bids", {n: POINTER.format(sha) for n, sha in inputs.items()})
    ran = bids_flipqc(bids, out, "group", "--fail-on", "incomplete")
    assert ran.code == 0, ran.out + ran.err
    return out


@pytest.mark.parametrize("name", ["flipcheck", "bold", "findings", "laterality"])
def test_its_tables_rebuild_whole(rebuilt, name):
    before, now = (table(out / f"group_{name}.tsv") for out in (RELEASED, rebuilt))
    assert [{column: row[column] for column in before[0]} for row in now] == before


def test_its_summary_keeps_every_key(rebuilt):
    before, now = (json.loads((o / "group_summary.json").read_text()) for o in (RELEASED, rebuilt))
    assert now.keys() >= before.keys()
    for key in ("fit_to_release", "participants", "images", "verdicts", "tallies", "laterality"):
        assert now[key] == before[key], key


def pictures(content):
    if isinstance(content, dict | list):
        parts = content.values() if isinstance(content, dict) else content
        return [picture for part in parts for picture in pictures(part)]
    return [content] if str(content).startswith("data:image") else []


def test_its_pages_rebuild_with_every_picture(rebuilt):
    for path in RELEASED.rglob("*_figures.json"):
        page = (rebuilt / f"{path.name[:6]}.html").read_text()
        stored = pictures(json.loads(path.read_text()))
        assert stored
        assert all(picture in page for picture in stored)


def test_what_it_lacks_leaves_an_image_unverified(rebuilt):
    rows = table(rebuilt / "group_images.tsv")
    assert {row["image"].split("/")[-1][4:-7]: row["status"] for row in rows} == {
        "01_T1w": "verified",
        "01_task-rest_bold": "verified",
        "01_PDw": "unverified",
        "01_phasediff": "exempt",
        "02_T1w": "flagged",
        "02_task-rest_sbref": "flagged",
        "03_T1w": "unverified",
        "04_dwi": "flagged",
        "04_task-rest_sbref": "unverified",
    }
