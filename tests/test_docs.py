"""The manual names everything that is public, and its links lead somewhere."""

import re
from dataclasses import fields
from pathlib import Path

import pytest

import bids_flipqc
from bids_flipqc.cli import arguments
from bids_flipqc.dataset.records import Record
from bids_flipqc.exits import Exit
from tests.helpers import flipqc, table

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def unnamed(names, page):
    words = set(re.findall(r"[\w-]+", (ROOT / "docs" / page).read_text(encoding="utf-8")))
    return sorted({str(name) for name in names} - words)


def test_usage_has_every_flag_name_and_exit_code():
    helps = [flipqc(tool, "--help").out for tool in ("pair", "bold", "mirror", "demo")]
    flags = re.findall(r"--\w[\w-]+", " ".join([arguments.build_parser().format_help(), *helps]))
    assert "--keep-bvecs" in flags
    public = set(bids_flipqc.__all__) - {"__version__"}
    assert unnamed([*flags, *public, *map(int, Exit)], "usage.md") == []


def test_outputs_has_every_column_key_and_finding(demo):
    columns = [
        name for path in (demo / "out").rglob("*.tsv") for row in table(path) for name in row
    ]
    source = "".join(path.read_text("utf-8") for path in (ROOT / "bids_flipqc").rglob("*.py"))
    codes = re.findall(r'(?:Finding|Event)\(\s*"(\w+)"', source)
    assert {"fd_mean", "trans_x", "axes_misoriented"} <= {*columns, *codes}
    assert unnamed([*columns, *codes, *(key.name for key in fields(Record))], "outputs.md") == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", linked.read_text(encoding="utf-8").lower())
            assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings]
