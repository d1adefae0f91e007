"""The output folder of each release, made from synthetic data, must open whole.

Never change or regenerate the folders in `tests/released`. The wording of messages may change
between releases, so the tests compare every value but the prose. The group level of 0.3.0 ran on a
clone without the images' content, as it does here, since it reads them to confirm a misfiled scan.
"""

import json
import shutil
from pathlib import Path
from types import SimpleNamespace

import pytest

from tests.helpers import bids_flipqc, make_dataset, save, table

RELEASED = Path(__file__).resolve().parents[1] / "released"
OPTIONS = {
    "0.1.0": [],
    "0.2.0": [
        *("--atlas", RELEASED / "0.2.0-options/halves_dseg.nii.gz"),
        *("--reviews", RELEASED / "0.2.0-options/reviews.tsv"),
    ],
    "0.3.0": [
        *("--atlas", RELEASED / "0.2.0-options/halves_dseg.nii.gz"),
        *("--reviews", RELEASED / "0.3.0-options/reviews.tsv"),
    ],
}
LFS_POINTER = "version https://git-lfs.github.com/spec/v1\noid sha256:{}\nsize 1\n"
PROSE = {"reason", "reasons", "message", "answer", "suspect_grounds"}
# The wrong results that later releases correct: a correct image was failed for its mirrored
# reference, and a mask passed although nothing had measured it.
CORRECTED = {
    "0.2.0": {"sub-02_task-rest_sbref.nii.gz": {"status": "verified"}},
    "0.3.0": {
        "sub-03_task-rest_sbref.nii.gz": {"status": "verified", "consistency": "unknown"},
        "sub-02_mod-T1w_defacemask.nii.gz": dict.fromkeys(
            ("consistency", "laterality", "orientation", "identity"), "unknown"
        ),
    },
}


@pytest.fixture(scope="module", params=list(OPTIONS))
def release(request, tmp_path_factory):
    """A released folder, `before`, and the group level's rebuild of it, `now`.

    The dataset is rebuilt as Git LFS pointers to the content from which the results were made,
    with the logs of its repairs.
    """
    before, folder = RELEASED / request.param, tmp_path_factory.mktemp("released")
    now = shutil.copytree(before, folder / "out", ignore=shutil.ignore_patterns("group*"))
    records = [json.loads(path.read_text()) for path in before.rglob("*_flipqc.json")]
    pointers = {
        name: LFS_POINTER.format(checksum["sha256"])
        for record in records
        for name, checksum in record["inputs"].items()
    }
    bids = make_dataset(folder / "bids", pointers)
    if (logs := RELEASED / f"{request.param}-options/code").exists():
        shutil.copytree(logs, bids / "code")
    # The summary is also an input: it lists the images that earlier runs found mirrored.
    summary = json.loads((before / "group_summary.json").read_text())
    if "ever_mirrored" in summary:
        save(now / "group_summary.json", {"ever_mirrored": summary["ever_mirrored"]})
    ran = bids_flipqc(bids, now, "group", "--fail-on", "incomplete", *OPTIONS[request.param])
    assert ran.code == 0, ran.out + ran.err
    return SimpleNamespace(version=request.param, before=before, now=now)


def assert_keeps(now, before, key=""):
    """Assert that `now` holds every value of `before`, and prose wherever `before` had any."""
    if key in PROSE:
        assert (now in (None, "n/a")) == (before in (None, "n/a")), key
    elif isinstance(before, dict):
        for name, value in before.items():
            assert_keeps(now[name], value, name)
    elif isinstance(before, list):
        assert len(now) == len(before), key
        for item_now, item_before in zip(now, before, strict=True):
            assert_keeps(item_now, item_before, key)
    else:
        assert now == before, key


def test_tables_keep_every_value(release):
    names = [path.name for path in release.before.glob("group_*.tsv")]
    assert len(names) >= 4
    for name in names:
        before = table(release.before / name)
        for row in before if name == "group_images.tsv" else ():
            row |= CORRECTED.get(release.version, {}).get(Path(row["image"]).name, {})
        assert_keeps(table(release.now / name), before, name)


def test_summary_keeps_every_value(release):
    before, now = (
        json.loads((folder / "group_summary.json").read_text())
        for folder in (release.before, release.now)
    )
    assert now.keys() >= before.keys()
    # These describe the run that wrote the summary, and not the stored results.
    del before["software_version"], before["gate"]
    if release.version == "0.1.0":
        # Later releases also flag the images that no verdict reaches.
        del before["flags"], before["open_flags"]
    if release.version in CORRECTED:
        # These count the corrected results. The flip now counts against the mirrored T1w.
        rows = table(release.now / "group_images.tsv")
        for column, counts in [
            ("status", before["statuses"]),
            *before.get("properties", {}).items(),
        ]:
            counts |= {value: sum(row[column] == value for row in rows) for value in counts}
        assert now["tallies"]["kind"]["T1w"]["DO_FLIP"] == 1
        assert now["tallies"].keys() == before.pop("tallies").keys()
    assert_keeps(now, before)


def embedded_figures(content):
    if isinstance(content, dict | list):
        parts = content.values() if isinstance(content, dict) else content
        return [figure for part in parts for figure in embedded_figures(part)]
    return [content] if str(content).startswith("data:image") else []


def test_pages_show_every_stored_figure(release):
    paths = list(release.before.rglob("*_figures.json"))
    assert paths
    for path in paths:
        page = (release.now / f"{path.name[:6]}.html").read_text()
        stored = json.loads(path.read_text())
        # Key figures have files of their own, which the group page shows.
        stored = {name: figure for name, figure in stored.items() if not name.startswith("key:")}
        stored.get("flip", {}).pop("key", None)
        figures = embedded_figures(stored)
        assert figures
        assert all(figure in page for figure in figures)


@pytest.mark.parametrize("release", ["0.1.0"], indirect=True)
def test_an_image_that_an_old_release_did_not_check_is_unverified(release):
    rows = table(release.now / "group_images.tsv")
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
