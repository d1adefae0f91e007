"""`flipqc gradients`."""

import argparse
import sys
from pathlib import Path

from bids_flipqc.cli.common import say
from bids_flipqc.exits import Exit
from bids_flipqc.gradients.result import in_words

PURPOSE = "check whether a DWI's gradient table has axes negated or swapped"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "dwi", metavar="DWI", type=Path, help="the image, with its .bval and .bvec beside it"
    )
    parser.add_argument("--json", action="store_true", help="print the result as one JSON object")
    parser.add_argument(
        "-o",
        "--output",
        type=Path,
        metavar="OUT.bvec",
        help="on a MISMATCH, write the corrected table here. It must not exist yet",
    )


def run(a: argparse.Namespace) -> Exit:
    from bids_flipqc.tools.gradients import check_file, gradients_json

    check = check_file(a.dwi, a.output)
    result = check.result
    if a.json:
        print(gradients_json(a.dwi, check), end="")
    elif result.change is None:
        say(f"{result.verdict}: {result.reason}.")
    else:
        fits = "as it is stored"
        if result.verdict == "MISMATCH":
            fits = f"with the change {result.change}: {in_words(result.change)}"
        say(f"{result.verdict}: the table fits {fits} (evidence {result.evidence:g}).")
    for finding in () if a.json else check.findings:
        say(f"{finding.severity}: {finding.code}: {finding.message}")
    if a.output:
        done = "Wrote" if result.verdict == "MISMATCH" else "No correction is known. Did not write"
        say(f"{done} {a.output}", sys.stderr)
    return Exit.DONE
