"""A Boutiques descriptor, generated from the parser."""

import argparse
from pathlib import Path
from typing import Any

from bids_flipqc._version import __version__
from bids_flipqc.exits import Exit

# Boutiques requires a "File" to exist beforehand.
_MADE_BY_THE_RUN = ("output_dir", "work_dir", "bids_database_dir")
# The BIDS execution specification's ids. Each stands beside our own, and either may be given.
_STANDARD_IDS = {
    "bids_dir": "InputDataset",
    "output_dir": "OutputLocation",
    "analysis_level": "AnalysisLevel",
}


def descriptor(parser: argparse.ArgumentParser) -> dict[str, Any]:
    actions = [action for action in parser._actions if action.default != argparse.SUPPRESS]
    inputs = [_input(action) for action in actions]
    command_line = " ".join([parser.prog, *(each["value-key"] for each in inputs)])
    standard = [
        each | {"id": _STANDARD_IDS[each["id"]], "name": _STANDARD_IDS[each["id"]]}
        for each in inputs
        if each["id"] in _STANDARD_IDS
    ]
    return {
        "name": parser.prog,
        "description": parser.description,
        "tool-version": __version__,
        "schema-version": "0.5",
        "command-line": command_line,
        "custom": {"BIDSAppSpecVersion": "2.0"},
        "inputs": [*standard, *inputs],
        "groups": [
            {
                "id": f"{own}_either",
                "name": f"{theirs}, or {own}",
                "members": [theirs, own],
                "mutually-exclusive": True,
                "one-is-required": True,
            }
            for own, theirs in _STANDARD_IDS.items()
        ],
        "output-files": [
            {"id": "results", "name": "Results and reports", "path-template": "[OUTPUT_DIR]"}
        ],
        "error-codes": [
            {"code": int(code), "description": code.name.lower().replace("_", " ")}
            for code in Exit
            if code
        ],
        "tags": {"application-type": ["bids"], "domain": ["neuroinformatics", "mri"]},
    }


def _input(action: argparse.Action) -> dict[str, Any]:
    converter = getattr(action.type, "__name__", "")
    if action.nargs == 0:
        kind = "Flag"
    elif action.type is Path and action.dest not in _MADE_BY_THE_RUN:
        kind = "File"
    else:
        kind = "Number" if converter in ("number", "count") else "String"
    entry: dict[str, Any] = {
        "id": action.dest,
        "name": action.dest.replace("_", " "),
        "description": action.help,
        "type": kind,
        "optional": True,
        "value-key": f"[{action.dest.upper()}]",
    }
    if action.option_strings:
        entry["command-line-flag"] = next(f for f in action.option_strings if f.startswith("--"))
    if action.nargs == "+":
        entry["list"] = True
    if converter == "count":
        entry |= {"integer": True, "minimum": 1}
    if choices := ("participant", "group") if action.dest == "analysis_level" else action.choices:
        entry["value-choices"] = list(choices)
    return entry
