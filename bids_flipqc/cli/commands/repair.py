"""`flipqc repair`."""

import argparse
import shlex
from pathlib import Path
from typing import TYPE_CHECKING

from bids_flipqc.cli.common import say
from bids_flipqc.exits import Exit

if TYPE_CHECKING:
    from bids_flipqc.tools.repair.model import Outcome

PURPOSE = "write a corrected copy of each file of a dataset whose fault is certain"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("bids_dir", metavar="BIDS_DIR", type=Path, help="is only read")
    parser.add_argument("out_dir", metavar="OUT_DIR", type=Path, help="the results of bids-flipqc")
    parser.add_argument(
        "mended_dir", metavar="MENDED_DIR", type=Path, help="gets the copies, at their own paths"
    )
    parser.add_argument(
        "--reviews", type=Path, metavar="FILE", help="leave what this table of reviews accepts"
    )
    parser.add_argument("--dry-run", action="store_true", help="only list, and write nothing")


def run(a: argparse.Namespace) -> Exit:
    from bids_flipqc.dataset.reviews import Reviews, read_reviews
    from bids_flipqc.tools.repair.run import repair

    reviews = read_reviews(a.reviews) if a.reviews else Reviews()
    outcome = repair(a.bids_dir, a.out_dir, a.mended_dir, reviews, a.dry_run)
    tell(outcome, a.dry_run)
    if outcome.log:
        _tell_next_steps(outcome, a.bids_dir, a.mended_dir)
    return Exit.DONE


def tell(outcome: "Outcome", dry_run: bool = False) -> None:
    from bids_flipqc.gate.wording import counted

    done, left = ("Would mend", "would skip") if dry_run else ("Mended", "skipped")
    for change in outcome.changes:
        say(f"{done} {change.file}: {change.in_words}. {change.grounds}")
    for note in outcome.notes:
        say(f"Look at {note.file}: {note.text}")
    for skip in outcome.skipped:
        say(f"{left.capitalize()} {skip.file}: {skip.text}")
    skipped = {skip.file for skip in outcome.skipped}
    say(f"{done} {counted(len(outcome.changes), 'file')}, and {left} {len(skipped):,}.")


def _tell_next_steps(outcome: "Outcome", root: Path, mended: Path) -> None:
    from bids_flipqc._version import __version__
    from bids_flipqc.tools.repair.remarks import is_shared

    say(f"The changes and their checksums are in {outcome.log}")
    say("")
    say("For the dataset's CHANGES file, under a new version:")
    for change in outcome.changes:
        say(f"  - {change.file}: {change.in_words}, with bids_flipqc {__version__}.")
    say("")
    say("To mend the dataset, keep a backup, copy the folder over it, and run bids-flipqc again:")
    say("  " + shlex.join(["cp", "-R", "--remove-destination", f"{mended}/.", f"{root}/"]))
    if linked := [change.file for change in outcome.changes if is_shared(root / change.file)]:
        say(
            f"Some of these files are links, as is {linked[0]}. A plain cp would write through "
            "them, and spoil the git-annex store or the other names of the same file."
        )
