"""The arguments of `bids-flipqc`."""

import argparse
import json
import re
from pathlib import Path
from typing import Any

from bids_flipqc.cli import common

# By each name that is accepted. The last two are those of the BIDS execution specification.
LEVELS = {
    "participant": "participant",
    "group": "group",
    "subject": "participant",
    "dataset": "group",
}
_FOR_ONE_RUN = (
    *("participant_label", "session_label", "task_id", "run_id", "bids_filter_file"),
    *("force", "reports_only", "verbose"),
)
_GB_PER_UNIT = {"": 1.0, "k": 1e-6, "m": 1e-3, "g": 1.0, "t": 1e3}


def positive_integer(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number above 0")
    return int(text)


def _gigabytes(text: str) -> float:
    match = re.fullmatch(r"(\d*\.?\d+)\s*([kmgt]?)i?b?", text.lower())
    if not match or float(match[1]) == 0:
        raise argparse.ArgumentTypeError(f"{text!r} is not an amount of memory, such as 8 or 8000M")
    return float(match[1]) * _GB_PER_UNIT[match[2]]


class _PrintDescriptor(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> None:
        from bids_flipqc.cli.boutiques import descriptor

        print(json.dumps(descriptor(parser), indent=2))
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

    common.add_gate_options(parser.add_argument_group("release gate"))

    add = parser.add_argument_group("running").add_argument
    add(
        "--nprocs",
        "--n-cpus",
        "--n-procs",
        type=positive_integer,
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
