"""`flipqc demo`: check a synthetic dataset, repair a copy of it, and check that again."""

import argparse
import shutil
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from bids_flipqc.cli.common import print_line
from bids_flipqc.exits import Exit, FatalError
from bids_flipqc.files import create_folder
from bids_flipqc.findings import InputError
from bids_flipqc.text import pluralise

if TYPE_CHECKING:
    from bids_flipqc.api.dataset import DatasetSummary
    from bids_flipqc.repair.plan import RepairResult

# What a demo of this or an earlier release leaves in DIR/repair.
_REPAIR_FOLDERS = ("bids", "out", "repaired", "mended", "bids-after", "out-after")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the demo's one argument."""
    parser.add_argument(
        "folder", metavar="DIR", type=Path, help="receives the folders bids, out and repair"
    )


def run(arguments: argparse.Namespace) -> Exit:
    """Run the demo in the folder that the arguments name."""
    folder = arguments.folder.absolute()
    _require_replaceable(folder / "bids", folder / "bids")
    _require_replaceable(folder / "repair", folder / "repair" / "bids")
    try:
        before, repair, after = _check_and_repair(folder)
    except InputError as error:
        # The Python functions wrap a fatal error, and its exit code is wanted here.
        if isinstance(error.__cause__, FatalError):
            raise error.__cause__ from None
        raise
    for line in _describe(before, repair, after):
        print_line(line)
    if before.verified or not after.verified:
        cause = "the demo should fail --release before its repair, and pass after it"
        raise FatalError(Exit.UNEXPECTED, cause)
    return Exit.DONE


def _require_replaceable(folder: Path, dataset: Path) -> None:
    """Refuse a folder that holds anything but an earlier demo."""
    from bids_flipqc.workflow.options import is_generated_by_us

    if folder.is_dir() and any(folder.iterdir()) and not is_generated_by_us(dataset):
        raise FatalError(Exit.CANNOT_CREATE, "holds other files. Choose a new folder", folder)


def _check_and_repair(folder: Path) -> tuple["DatasetSummary", "RepairResult", "DatasetSummary"]:
    """Return the results of the faulty dataset, its repair, and those of the repaired copy."""
    from bids_flipqc.api.dataset import check_dataset, repair_dataset
    from bids_flipqc.testing.demo import FAULTS, write_demo

    def check(bids: Path, out: Path) -> "DatasetSummary":
        return check_dataset(
            bids,
            out,
            dicom_dir=bids / "sourcedata",
            derivatives=bids / "derivatives",
            skip_bids_validation=True,
        )

    bids, out, repair = folder / "bids", folder / "out", folder / "repair"
    create_folder(bids)
    for name in _REPAIR_FOLDERS:
        if (repair / name).exists():
            shutil.rmtree(repair / name)

    print_line(f"[1/4] Generating {len(FAULTS)} synthetic participants in bids", sys.stderr)
    write_demo(bids)
    print_line("[2/4] Checking them, with the results in out", sys.stderr)
    before = check(bids, out)
    print_line("[3/4] Repairing a copy of the dataset, in repair/bids", sys.stderr)
    shutil.copytree(bids, repair / "bids")
    create_folder(repair / "repaired")
    result = repair_dataset(bids, out, repair / "repaired")
    shutil.copytree(repair / "repaired", repair / "bids", dirs_exist_ok=True)
    print_line("[4/4] Checking the copy, with the results in repair/out", sys.stderr)
    # With the earlier results, only the images that the repair affects are checked again.
    shutil.copytree(out, repair / "out")
    return before, result, check(repair / "bids", repair / "out")


def _describe(
    before: "DatasetSummary", repair: "RepairResult", after: "DatasetSummary"
) -> Iterator[str]:
    """Yield the closing screen: what was planted, found and repaired, and the pages to open."""
    from bids_flipqc.testing.demo import FAULTS

    rows = [("", "planted", "found", "repaired")]
    for participant, (_, planted) in FAULTS.items():
        codes = [flag.code for flag in before.flags if _participant(flag.image) == participant]
        files = [each.file for each in repair.changes if _participant(each.file) == participant]
        found = ", ".join(dict.fromkeys(codes)) or "nothing"
        rows.append((participant, planted, found, ", ".join(f.split("_")[-1] for f in files)))
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    yield ""
    for row in rows:
        yield "   ".join(map(str.ljust, row, widths)).rstrip()
    yield ""
    yield f"Before the repair, {_describe_gate(before)}"
    yield f"After the repair, {_describe_gate(after)}"
    yield ""
    yield "Open this page to see each flag with its figure:"
    yield str(before.report)


def _participant(path: str | None) -> str:
    from bids_flipqc.bids.index import participant_of

    return participant_of(path or "") or ""


def _describe_gate(summary: "DatasetSummary") -> str:
    n_verified = sum(image.status == "verified" for image in summary.images.values())
    outcome = "passes" if summary.verified else "fails"
    line = (
        f"--release {outcome}: {n_verified} of {pluralise(len(summary.images), 'image')} verified"
    )
    if n_warnings := sum(flag.category == "warning" for flag in summary.flags):
        line += f", and {pluralise(n_warnings, 'warning')} to look at"
    return line + "."
