"""`flipqc mirror`."""

import argparse
from pathlib import Path

from bids_flipqc.cli.common import say
from bids_flipqc.exits import Exit

PURPOSE = "write a copy of an image with left and right exchanged"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("source", metavar="IN", type=Path, help="a NIfTI file")
    parser.add_argument(
        "target", metavar="OUT", type=Path, help="the copy, which must not exist yet"
    )
    parser.add_argument(
        "--keep-bvecs",
        action="store_true",
        help="copy a DWI's bvecs unchanged, and do not let the gradient check choose them",
    )


def run(a: argparse.Namespace) -> Exit:
    from bids_flipqc.tools.mirror import mirror

    for note in mirror(a.source, a.target, a.keep_bvecs):
        say(note)
    say(f"Wrote {a.target}")
    return Exit.DONE
