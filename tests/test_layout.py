"""Imports point down the manual's table of packages, and codes come from the catalogue."""

import re
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
SOURCES = {path: path.read_text("utf-8") for path in (ROOT / "bids_flipqc").glob("*/**/*.py")}


def test_imports_point_down():
    text = (ROOT / "docs/architecture.md").read_text("utf-8").partition("## ")[0]
    order = re.findall(r"`(\w+)`", " ".join(re.findall(r"(?m)^\|([^|]*)", text)))
    upward = {
        (path.name, imported)
        for path, source in SOURCES.items()
        for imported in re.findall(r"from bids_flipqc\.(\w+)", source)
        if imported in order[: order.index(path.relative_to(ROOT).parts[1])]
    }
    assert (order[0], order[-1], upward) == ("cli", "image", set())


def test_no_finding_is_made_from_a_bare_string():
    bare = re.compile(r'\b(?:Finding|Event|found|event)\(\s*"|\.code [=!]= "[a-z]')
    assert [path.name for path, source in SOURCES.items() if bare.search(source)] == []
