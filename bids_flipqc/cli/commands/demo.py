"""`flipqc demo`."""

import argparse
import sys
from pathlib import Path

from bids_flipqc.cli.common import say
from bids_flipqc.exits import Exit, RefusalError
from bids_flipqc.files import create_folder

PURPOSE = "make a small synthetic dataset and check it"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", metavar="DIR", type=Path, help="gets the folders bids and out")


def run(a: argparse.Namespace) -> Exit:
    from bids_flipqc.cli import app, arguments
    from bids_flipqc.dataset.names import GROUP_PAGE
    from bids_flipqc.synthetic.demo import write_demo
    from bids_flipqc.workflow.folders import is_ours

    bids, out = a.folder.absolute() / "bids", a.folder.absolute() / "out"
    create_folder(bids)
    if any(bids.iterdir()) and not is_ours(bids):
        raise RefusalError(Exit.CANNOT_CREATE, f"{bids}: holds other files. Choose a new folder")
    say(f"Generating a synthetic dataset in {bids}", sys.stderr)
    write_demo(bids)
    words = [str(bids), str(out), "participant", "group", "--skip-bids-validation"]
    # Phantoms have no part in the asymmetries of real brains.
    code = app.run(arguments.build_parser().read(words), use_template=False)
    say("Planted: a flip in sub-02, head motion in sub-03, signal dropout in sub-04.")
    say(f"The report is {out / GROUP_PAGE}")
    return code
