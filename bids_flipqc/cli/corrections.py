"""The `flipqc` commands that write corrected copies: of one file, or of a dataset's."""

import argparse
from pathlib import Path

from bids_flipqc._version import __version__
from bids_flipqc.cli import common
from bids_flipqc.cli.common import print_line
from bids_flipqc.exits import Exit, FatalError


def _add_source_and_target(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("source", metavar="IN", type=Path, help="an image, in any format")
    parser.add_argument(
        "target", metavar="OUT", type=Path, help="the copy, which must not exist yet"
    )


def add_mirror_arguments(parser: argparse.ArgumentParser) -> None:
    _add_source_and_target(parser)
    parser.add_argument(
        "--keep-bvecs",
        action="store_true",
        help="copy a DWI's bvecs unchanged, instead of letting the gradient check choose them",
    )


@common.cleaning_up_on_sigterm()
def run_mirror(arguments: argparse.Namespace) -> Exit:
    from bids_flipqc.repair.single_file import mirror

    for note in mirror(arguments.source, arguments.target, arguments.keep_bvecs):
        print_line(note)
    print_line(f"Wrote {arguments.target}")
    return Exit.DONE


def add_reorient_arguments(parser: argparse.ArgumentParser) -> None:
    _add_source_and_target(parser)
    truth = parser.add_mutually_exclusive_group(required=True)
    truth.add_argument(
        "--sphinx",
        action="store_true",
        help="the animal lay in the sphinx position, but was entered as head-first supine",
    )
    truth.add_argument(
        "--axes",
        metavar="CODES",
        help="where the voxel axes i, j and k really point as their index grows, as in nibabel: "
        "LPS is towards left, posterior and superior",
    )


@common.cleaning_up_on_sigterm()
def run_reorient(arguments: argparse.Namespace) -> Exit:
    from bids_flipqc.evidence.axes import AXIS_CODES
    from bids_flipqc.repair.single_file import reorient

    codes = None if arguments.sphinx else arguments.axes.upper()
    if codes is not None and codes not in AXIS_CODES:
        cause = f"--axes needs one of L or R, one of P or A and one of I or S, not {codes!r}"
        raise FatalError(Exit.USAGE, cause)
    for note in reorient(arguments.source, arguments.target, codes):
        print_line(note)
    print_line(f"Wrote {arguments.target}")
    return Exit.DONE


def add_repair_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("bids_dir", metavar="BIDS_DIR", type=Path, help="the dataset, which is only read")
    add("out_dir", metavar="OUT_DIR", type=Path, help="its results, from bids-flipqc")
    add(
        "repaired_dir",
        metavar="REPAIRED_DIR",
        type=Path,
        help="receives the copies, each at its path in the dataset",
    )
    add(
        "--reviews",
        type=Path,
        metavar="FILE",
        help="apply the answers of this table, and leave alone what it accepts. By default, the "
        "reviews that the group level last used",
    )
    add("--dry-run", action="store_true", help="list what would be repaired, and write nothing")


@common.cleaning_up_on_sigterm()
def run_repair(arguments: argparse.Namespace) -> Exit:
    from bids_flipqc.api.dataset import load_reviews
    from bids_flipqc.bids.originals import Originals
    from bids_flipqc.repair import run
    from bids_flipqc.repair.copy_command import describe_copy

    bids_dir, repaired_dir = arguments.bids_dir, arguments.repaired_dir
    reviews = load_reviews(arguments.reviews) if arguments.reviews else None
    result = run.run_repair(bids_dir, arguments.out_dir, repaired_dir, reviews, arguments.dry_run)
    for line in run.describe_repair(result, arguments.dry_run):
        print_line(line)
    originals = Originals(bids_dir).by_file
    verb = "would go" if arguments.dry_run else "goes"
    for change in result.changes:
        if original := originals.get(change.source):
            line = f"{repaired_dir / change.file} {verb} to {original.path}"
            print_line(f"{line}. {original.note}" if original.note else line)
    if result.log is None:
        return Exit.DONE

    print_line(f"The changes and their checksums are in {result.log}")
    print_line("")
    if originals:
        print_line("Keep a backup, put each copy where it goes, and run `flipqc check` again.")
        return Exit.DONE
    print_line("For the dataset's CHANGES file, under a new version:")
    for change in result.changes:
        print_line(f"  - {change.file}: {change.in_words}, with bids_flipqc {__version__}.")
    print_line("")
    print_line("To apply the repair, keep a backup, copy it over the dataset, and check again:")
    for line in describe_copy(bids_dir, repaired_dir, [change.file for change in result.changes]):
        print_line(line)
    return Exit.DONE
