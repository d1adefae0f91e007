"""The Boutiques descriptor of `bids-flipqc`, as the BIDS execution specification asks for it."""

import argparse
from pathlib import Path
from typing import Any

from bids_flipqc._version import __version__
from bids_flipqc.cli import common
from bids_flipqc.cli.arguments import LEVELS, positive_integer
from bids_flipqc.exits import Exit
from bids_flipqc.workflow.options import bids_version

# Boutiques requires a "File" to exist beforehand, so these are declared as strings.
_MADE_BY_THE_RUN = ("output_dir", "work_dir", "bids_database_dir")
# The specification's inputs for the positional arguments. Each stands beside our own, with a value
# key of its own, and either may be given.
_STANDARD_INPUTS: dict[str, dict[str, Any]] = {
    "bids_dir": {
        "id": "InputDataset",
        "description": "one dataset, which is only read. With one, order does not matter",
        "list": True,
        "max-list-entries": 1,
    },
    "output_dir": {"id": "OutputLocation"},
    "analysis_level": {
        "id": "AnalysisLevel",
        "description": "subject for the participant level, or dataset for the group level",
        "list": False,
        "value-choices": ["subject", "dataset"],
    },
}
_STANDARD_FLAGS = {"help": "Help", "version": "ToolVersion"}


def descriptor(parser: argparse.ArgumentParser) -> dict[str, Any]:
    """Describe a parser's arguments."""
    inputs = []
    for action in parser._actions:
        own = _input(action)
        if action.dest in _STANDARD_FLAGS:
            inputs.append(_renamed(own | {"id": _STANDARD_FLAGS[action.dest]}))
        elif action.dest in _STANDARD_INPUTS:
            inputs += [_renamed(own | _STANDARD_INPUTS[action.dest]), own]
        elif action.default != argparse.SUPPRESS:
            inputs.append(own)
    return {
        "name": parser.prog,
        "description": parser.description,
        "tool-version": __version__,
        "schema-version": "0.5",
        "command-line": " ".join([parser.prog, *(each["value-key"] for each in inputs)]),
        "custom": {"BIDSAppSpecVersion": "2.0", "BIDSVersion": bids_version()},
        "inputs": inputs,
        "groups": [
            {
                "id": f"{own_id}_either",
                "name": f"{standard['id']}, or {own_id}",
                "members": [standard["id"], own_id],
                "mutually-exclusive": True,
                "one-is-required": True,
            }
            for own_id, standard in _STANDARD_INPUTS.items()
        ],
        "output-files": [
            {"id": name, "name": "Results and reports", "path-template": key, "optional": True}
            for name, key in (("Results", "[OutputLocation]"), ("results", "[OUTPUT_DIR]"))
        ],
        "suggested-resources": {"cpu-cores": 1, "ram": 2},
        "error-codes": [
            {"code": int(code), "description": code.name.lower().replace("_", " ")}
            for code in Exit
            if code
        ],
        "tags": {"application-type": ["bids"], "domain": ["neuroinformatics", "mri"]},
    }


def _renamed(entry: dict[str, Any]) -> dict[str, Any]:
    return entry | {"name": entry["id"], "value-key": f"[{entry['id']}]"}


def _input(action: argparse.Action) -> dict[str, Any]:
    if action.nargs == 0:
        kind = "Flag"
    elif action.type is Path and action.dest not in _MADE_BY_THE_RUN:
        kind = "File"
    elif isinstance(action.type, common.Number) or action.type is positive_integer:
        kind = "Number"
    else:
        kind = "String"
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
    if action.type is positive_integer:
        entry |= {"integer": True, "minimum": 1}
    choices = LEVELS if action.dest == "analysis_level" else action.choices
    if choices:
        entry["value-choices"] = list(choices)
    return entry
