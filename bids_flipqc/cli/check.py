"""`flipqc check`: both levels and the gate, on one person's files with any names."""

import argparse
import shlex
import sys
from collections import Counter
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from bids_flipqc.cli import common
from bids_flipqc.cli.common import print_line
from bids_flipqc.exits import Exit, FatalError

if TYPE_CHECKING:
    from bids_flipqc.loose.staging import Staged


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "paths", metavar="PATH", type=Path, nargs="+", help="images or folders, which are only read"
    )
    add("-o", "--output-dir", type=Path, metavar="DIR", required=True, help="for the results")
    add(
        "--dicom-dir",
        type=Path,
        action="append",
        default=[],
        metavar="DIR",
        help="a folder with the source DICOMs, which confirm left and right. It may be repeated",
    )
    add("--age", help="in years, or such as '18 months'. A child's laterality is not inferred")
    add("--species", help="if it is not human")
    add(
        "--kind",
        nargs=2,
        action="append",
        default=[],
        metavar=("SUFFIX", "FILE"),
        help="overrule the guess for a file with a BIDS suffix, such as T1w or bold, or with "
        "localizer or derived. It may be repeated",
    )
    common.add_gate_options(parser.add_argument_group("release gate"))


def run(arguments: argparse.Namespace) -> Exit:
    from bids_flipqc.api.dataset import load_reviews, make_options
    from bids_flipqc.bids import names, suffixes
    from bids_flipqc.bids.demographics import youngest_age_years
    from bids_flipqc.cli.app import make_gate, print_failures
    from bids_flipqc.cli.progress import ProgressDisplay
    from bids_flipqc.loose.discovery import INPUTS_FOLDER
    from bids_flipqc.loose.staging import stage
    from bids_flipqc.report.summary import overall_answer
    from bids_flipqc.report.terminal import answer_lines
    from bids_flipqc.workflow.levels import require_inputs, run_levels

    out_dir, age = arguments.output_dir, arguments.age
    for suffix, _ in arguments.kind:
        if suffix not in (*suffixes.SUFFIXES, *suffixes.LOOSE_KINDS):
            raise FatalError(Exit.USAGE, f"--kind needs a BIDS suffix and a file, not {suffix!r}")
    if age is not None and youngest_age_years(age) is None:
        raise FatalError(Exit.USAGE, f"--age needs a number, or such as '18 months', not {age!r}")
    reviews, gate = load_reviews(arguments.reviews), make_gate(arguments)
    unused = dict.fromkeys(("bids_filter_file", "template", "template_mask", "atlas", "work_dir"))
    options = make_options(
        out_dir / INPUTS_FOLDER,
        out_dir,
        participant_label=None,
        labels={},
        dicom_dir=arguments.dicom_dir,
        nprocs=1,
        **unused,
    )
    kinds = {Path(file): suffix for suffix, file in arguments.kind}
    staged = stage(arguments.paths, out_dir, kinds, age, arguments.species)
    for line in _describe_inputs(staged, has_dicoms=bool(arguments.dicom_dir)):
        print_line(line, sys.stderr)

    require_inputs(options, participant_level=True)
    progress = partial(ProgressDisplay, has_force=False)
    outcome = run_levels(options, reviews, gate, progress=progress)
    assert outcome.assessment is not None
    failures = print_failures(outcome.flags, gate)
    for line in answer_lines(overall_answer(outcome.assessment, gate.fail_on)):
        print_line(line, sys.stderr)
    page = out_dir.absolute() / names.participant_page(staged.participant)
    print_line(f"Open {page.with_name(names.GROUP_PAGE)}", sys.stderr)
    if page.exists():
        print_line(f"Every image's figures are in {page}", sys.stderr)
    if any(flag.repair and not flag.accepted for flag in outcome.flags):
        command = ["flipqc", "repair", str(staged.root), str(out_dir), "repaired"]
        print_line(
            f"For corrected copies, where the fault is known: {shlex.join(command)}", sys.stderr
        )
    if not outcome.has_results:
        raise FatalError(Exit.UNUSABLE_DATA, "no image could be processed, so there is no result")
    return Exit.GATE_FAILED if failures else Exit.DONE


def _describe_inputs(staged: "Staged", has_dicoms: bool) -> Iterator[str]:
    from bids_flipqc.loose.discovery import DICOM
    from bids_flipqc.loose.staging import INPUTS_TABLE

    for each in staged.images:
        part = dict(each.kind.entities).get("part")
        kind = f"{each.kind.suffix} ({part})" if part else each.kind.suffix
        if each.shape is None:
            yield f"{each.image.path}: cannot be read as a scalar image"
        elif kind == "image":
            yield f"{each.image.path}: of unknown kind, so it gets the checks that suit any image"
        else:
            yield f"{each.image.path}: taken as {kind}, from {each.kind.source}"
    for what, count in Counter(staged.left_out.values()).items():
        first = next(path for path, each in staged.left_out.items() if each == what)
        more = f" (and {count - 1:,} more, listed in {INPUTS_TABLE})" if count > 1 else ""
        advice = ". To use them, add --dicom-dir" if what == DICOM and not has_dicoms else ""
        yield f"{first}{more}: left out, as it is {what}{advice}"
    if not staged.has_age and any(each.kind.suffix == "T1w" for each in staged.images):
        yield "No age is known, so a head that looks adult counts as one. For a child, give --age."
