"""`flipqc side`."""

import argparse
from pathlib import Path

from bids_flipqc.cli.common import say
from bids_flipqc.exits import Exit

PURPOSE = "tell from its own asymmetries whether an adult's T1w is mirrored"
_MEANINGS = {
    "TYPICAL": "The brain is lopsided as most brains are.",
    "MIRRORED": "The brain is lopsided the opposite way to most brains.",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("t1w", metavar="T1W", type=Path, help="the image")
    parser.add_argument("--json", action="store_true", help="print the result as one JSON object")


def run(a: argparse.Namespace) -> Exit:
    from bids_flipqc.tools.side import check_file, side_json

    result, findings = check_file(a.t1w)
    if a.json:
        print(side_json(a.t1w, result, findings), end="")
        return Exit.DONE
    score = f" Its score is {result.score:+.2f}." if result.score is not None else ""
    say(f"{result.side}: {result.reason or _MEANINGS[result.side]}{score}")
    for finding in findings:
        say(f"{finding.severity}: {finding.code}: {finding.message}")
    return Exit.DONE
