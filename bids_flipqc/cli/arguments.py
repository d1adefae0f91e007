"""The arguments of `bids-flipqc`, and the Boutiques descriptor that is generated from them."""

import argparse
import json
import re
from pathlib import Path
from typing import Any

from bids_flipqc._version import __version__
from bids_flipqc.cli import common
from bids_flipqc.exits import Exit

LEVELS = ("participant", "group")
_FAIL_ON_CATEGORIES = (
    "flip",
    "inconclusive",
    "error",
    "warning",
    "incomplete",
    "unchecked",
    "unconfirmed",
)
_FOR_ONE_RUN = (
    *("participant_label", "session_label", "task_id", "run_id", "bids_filter_file"),
    *("force", "reports_only", "verbose"),
)
_GB_PER_UNIT = {"": 1.0, "k": 1e-6, "m": 1e-3, "g": 1.0, "t": 1e3}
# Boutiques requires a "File" to exist beforehand, so these are declared as strings.
_MADE_BY_THE_RUN = ("output_dir", "work_dir", "bids_database_dir")
# The BIDS execution specification's ids. Each stands beside our own, and either may be given.
_STANDARD_IDS = {
    "bids_dir": "InputDataset",
    "output_dir": "OutputLocation",
    "analysis_level": "AnalysisLevel",
}


def _positive_integer(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number above 0")
    return int(text)


def _gigabytes(text: str) -> float:
    match = re.fullmatch(r"(\d*\.?\d+)\s*([kmgt]?)i?b?", text.lower())
    if not match or float(match[1]) == 0:
        raise argparse.ArgumentTypeError(f"{text!r} is not an amount of memory, such as 8 or 8000M")
    return float(match[1]) * _GB_PER_UNIT[match[2]]


def _categories(text: str) -> list[str]:
    words = [word.strip().lower() for word in text.split(",")]
    if unknown := [word for word in words if word not in _FAIL_ON_CATEGORIES]:
        raise argparse.ArgumentTypeError(
            f"{unknown[0]!r} is not one of {', '.join(_FAIL_ON_CATEGORIES)}"
        )
    return words


class _PrintDescriptor(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> None:
        print(json.dumps(boutiques_descriptor(parser), indent=2))
        parser.exit()


def build_parser() -> common.Parser:
    """Build the parser of `bids-flipqc`."""
    parser = common.Parser(
        prog="bids-flipqc",
        usage="%(prog)s BIDS_DIR OUT_DIR LEVEL [LEVEL] [options]",
        description="Check a BIDS dataset for left-right flips and temporal artifacts.",
    )
    add = parser.add_argument
    add("bids_dir", metavar="BIDS_DIR", type=Path, help="the dataset, which is only read")
    add("output_dir", metavar="OUT_DIR", type=Path, help="the folder for results and reports")
    add("analysis_level", metavar="LEVEL", nargs="+", help="participant, group, or both in turn")
    common.add_version(parser)
    common.add_verbosity(parser)
    add(
        "--bids-exec-spec",
        action=_PrintDescriptor,
        nargs=0,
        default=argparse.SUPPRESS,
        help="print a Boutiques descriptor and exit",
    )

    add = parser.add_argument_group("selection, for the participant level").add_argument
    labels: dict[str, Any] = {"nargs": "+", "action": "extend", "default": [], "metavar": "LABEL"}
    add("--participant-label", **labels, help="participants, with or without sub-")
    add("--session-label", "--session-id", **labels, help="sessions, with or without ses-")
    add("--task-id", **labels, help="tasks")
    add("--run-id", **labels, help="runs")
    add(
        "--bids-filter-file",
        type=Path,
        metavar="FILE",
        help="JSON queries by suffix, as in fMRIPrep",
    )
    add(
        "--bids-database-dir",
        type=Path,
        metavar="DIR",
        help="a pybids index to use, made if absent",
    )

    flip = parser.add_argument_group("flip check")
    common.add_flip_options(flip)
    flip.add_argument(
        "--dicom-dir",
        type=Path,
        action="append",
        default=[],
        metavar="DIR",
        help="a folder with the source DICOMs, in any layout and also in zip or tar archives, "
        "against which every image is checked. It may be repeated",
    )
    flip.add_argument(
        "--derivatives",
        type=Path,
        nargs="+",
        action="extend",
        default=[],
        metavar="DIR",
        help="derivatives datasets or FreeSurfer subjects folders, to check against the raw images",
    )
    flip.add_argument(
        "--template",
        type=Path,
        metavar="T1W",
        help="an asymmetric template, against which the orientation and laterality of children "
        "or animals are tested",
    )
    flip.add_argument(
        "--template-mask",
        type=Path,
        metavar="MASK",
        help="its brain mask (default: the one beside it)",
    )

    flip.add_argument(
        "--no-fingerprints",
        action="store_true",
        help="store and compare no fingerprints, which trace swapped scans but can identify people",
    )

    temporal = parser.add_argument_group("temporal metrics")
    common.add_temporal_options(temporal, temporal)
    temporal.add_argument(
        "--atlas",
        type=Path,
        metavar="DSEG",
        help="NAME_dseg.nii.gz, with NAME_dseg.tsv beside it, in MNI152NLin2009cAsym space or that "
        "of --template: gives each region's coverage, and the anatomical location of artifacts",
    )

    add = parser.add_argument_group("release gate").add_argument
    add(
        "--fail-on",
        type=_categories,
        action="extend",
        default=[],
        metavar="LIST",
        help=f"exit with 3 on any of these, separated by commas: {', '.join(_FAIL_ON_CATEGORIES)}",
    )
    add(
        "--release",
        action="store_true",
        help="exit with 3 unless --strict passes and every image is verified, exempt or accepted",
    )
    add("--strict", action="store_true", help="the same as --fail-on flip,error,incomplete")
    add("--reviews", type=Path, metavar="FILE", help="a TSV of reviewed flags; accepted ones pass")

    add = parser.add_argument_group("running").add_argument
    add(
        "--nprocs",
        "--n-cpus",
        "--n-procs",
        type=_positive_integer,
        metavar="N",
        help="participants at once (default: the CPUs given to this job)",
    )
    add(
        "--mem-gb",
        "--mem",
        type=_gigabytes,
        metavar="GB",
        help="run fewer at once to stay under this much memory",
    )
    add(
        "-w",
        "--work-dir",
        type=Path,
        metavar="DIR",
        help="the folder for scratch files, and for the index of the DICOMs that jobs share",
    )
    add("--dask-scheduler", metavar="ADDRESS", help="run the jobs on this Dask cluster")
    add(
        "--skip-bids-validation",
        "--skip-bids-validator",
        action="store_true",
        help="do not run the BIDS validator",
    )
    add("--force", action="store_true", help="compute results again that are up to date")
    add("--dry-run", action="store_true", help="list what would be checked, and write nothing")
    add("--reports-only", action="store_true", help="rebuild the reports from the stored results")
    return parser


def options_to_repeat(arguments: argparse.Namespace) -> list[str]:
    """Return the user's options, without those that select images or hold for one run only."""
    words = []
    for action in build_parser()._actions:
        value = getattr(arguments, action.dest, action.default)
        if not action.option_strings or action.dest in _FOR_ONE_RUN or value == action.default:
            continue
        flag = max(action.option_strings[:2], key=len)
        if action.dest in ("dicom_dir", "derivatives"):
            words += [word for folder in value for word in (flag, str(folder))]
        elif value is True:
            words.append(flag)
        else:
            words += [flag, ",".join(value) if isinstance(value, list) else str(value)]
    return words


def boutiques_descriptor(parser: argparse.ArgumentParser) -> dict[str, Any]:
    """Describe a parser's arguments as Boutiques and the BIDS execution specification do."""
    actions = [action for action in parser._actions if action.default != argparse.SUPPRESS]
    inputs = [_boutiques_input(action) for action in actions]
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


def _boutiques_input(action: argparse.Action) -> dict[str, Any]:
    if action.nargs == 0:
        kind = "Flag"
    elif action.type is Path and action.dest not in _MADE_BY_THE_RUN:
        kind = "File"
    elif isinstance(action.type, common.Number) or action.type is _positive_integer:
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
    if action.type is _positive_integer:
        entry |= {"integer": True, "minimum": 1}
    choices = LEVELS if action.dest == "analysis_level" else action.choices
    if choices:
        entry["value-choices"] = list(choices)
    return entry
