"""`flipqc pair`."""

import argparse
import sys

from bids_flipqc.cli import common
from bids_flipqc.cli.common import say
from bids_flipqc.exits import Exit, RefusalError
from bids_flipqc.files import create_folder
from bids_flipqc.findings import InputError
from bids_flipqc.flip.result import FlipResult

PURPOSE = "check whether an image is mirrored relative to an anatomical"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("anat", metavar="ANAT", help="the T1w or T2w")
    parser.add_argument(
        "epi", metavar="EPI", help="the BOLD run, DWI or other image of the same person"
    )
    common.add_flip_options(parser)
    common.add_result_options(parser)


def run(a: argparse.Namespace) -> Exit:
    from bids_flipqc.report import wording
    from bids_flipqc.tools import pair_outputs
    from bids_flipqc.tools.pair import check_pair

    if a.save_aligned and not a.output_dir:
        raise RefusalError(Exit.USAGE, "--save-aligned needs -o DIR")
    try:
        pair = check_pair(a.anat, a.epi, a.cost)
    except InputError as error:
        if a.json:
            failure = FlipResult(verdict="ERROR", reason=str(error), findings=(error.finding,))
            print(pair_outputs.pair_json(a.anat, a.epi, failure), end="")
        raise
    result = pair.checked.result
    if a.output_dir:
        create_folder(a.output_dir)
        say(f"Open {pair_outputs.write_pair(a.output_dir, pair, a.save_aligned)}", sys.stderr)
    if a.json:
        print(pair_outputs.pair_json(a.anat, a.epi, result), end="")
        return Exit.DONE
    say(f"{result.verdict}: {wording.verdict_sentence(result, a.anat)}")
    if costs := wording.costs_sentence(result):
        say(costs)
    for finding in result.findings:
        say(f"{finding.severity}: {finding.code}: {finding.message}")
    return Exit.DONE
