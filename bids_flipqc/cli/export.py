"""`flipqc export`: write a dataset's results as one page that can be shared."""

import argparse
from pathlib import Path

from bids_flipqc.cli.common import print_line
from bids_flipqc.exits import Exit


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's arguments."""
    add = parser.add_argument
    add("out_dir", metavar="OUT_DIR", type=Path, help="the results, after the group level")
    add("target", metavar="FILE.html", type=Path, help="the page to write")
    add(
        "--all-figures",
        action="store_true",
        help="include every flag's figure, however large the page gets (default: about 500)",
    )


def run(arguments: argparse.Namespace) -> Exit:
    """Write the page, and say which answer it holds."""
    from bids_flipqc.report.export import export_evidence

    provenance = export_evidence(arguments.out_dir, arguments.target, arguments.all_figures)
    print_line(f"{provenance.headline}. {provenance.counts}")
    print_line(
        f"That is as of {provenance.date} UTC. If the dataset has changed since, check it again."
    )
    print_line(f"Wrote {arguments.target} ({arguments.target.stat().st_size / 1e6:.1f} MB)")
    return Exit.DONE
