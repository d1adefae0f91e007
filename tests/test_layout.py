"""Imports point down the manual's table of packages, and codes come from the catalogue."""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
SOURCES = {path: path.read_text("utf-8") for path in (ROOT / "bids_flipqc").glob("*/**/*.py")}
PACKAGES = [
    *(
        "cli",
        "testing",
        "api",
        "loose",
        "repair",
        "workflow",
        "report",
        "gate",
        "results",
        "checks",
    ),
    *("evidence", "plotting", "registration", "bids", "image"),
]


@pytest.mark.parametrize("package", PACKAGES[1:])
def test_imports_point_down(package):
    above = PACKAGES[: PACKAGES.index(package)]
    imported = {
        name
        for path, source in SOURCES.items()
        if path.relative_to(ROOT).parts[1] == package
        for name in re.findall(r"from bids_flipqc\.(\w+)", source)
    }
    assert imported
    assert imported.isdisjoint(above)


def test_the_gate_knows_no_check_by_name():
    named = re.compile(r"from bids_flipqc\.checks\.\w+\.")
    gate = {path.name: source for path, source in SOURCES.items() if path.parent.name == "gate"}
    assert gate
    assert [name for name, source in gate.items() if named.search(source)] == []


def test_no_finding_is_made_from_a_bare_string():
    bare = re.compile(r'\b(?:Finding|Event|found|event)\(\s*"|\.code [=!]= "[a-z]')
    assert [path.name for path, source in SOURCES.items() if bare.search(source)] == []
