"""`flipqc`: the checks on single files, the mirror tool and the demo."""

import argparse
import sys
from pathlib import Path

from bids_flipqc.cli import common
from bids_flipqc.cli.common import say
from bids_flipqc.exits import Exit, RefusalError
from bids_flipqc.files import create_folder
from bids_flipqc.findings import InputError
from bids_flipqc.flip.result import FlipResult


def build_parser() -> common.Parser:
    parser = common.Parser(
        prog="flipqc", description="Flip and temporal checks without a BIDS dataset."
    )
    common.add_version(parser)
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(name: str, run: object, purpose: str) -> argparse.ArgumentParser:
        added = commands.add_parser(
            name, help=purpose, description=f"{purpose[0].upper()}{purpose[1:]}."
        )
        added.set_defaults(run=run)
        common.add_verbosity(added)
        return added

    pair = command("pair", _pair, "check whether an image is mirrored relative to an anatomical")
    pair.add_argument("anat", metavar="ANAT", help="the T1w or T2w")
    pair.add_argument(
        "epi", metavar="EPI", help="the BOLD run, DWI or other image of the same person"
    )
    common.add_flip_options(pair)

    bold = command("bold", _bold, "measure a BOLD run and find its faults")
    bold.add_argument("-n", "--nifti", required=True, metavar="FILE", help="the run")
    masks = bold.add_mutually_exclusive_group()
    masks.add_argument("-k", "--mask", metavar="MASK", help="a mask on the run's grid")
    common.add_temporal_options(bold, masks)
    bold.add_argument(
        "-m",
        "--motion",
        metavar="MOTION",
        help="motion parameters from FSL (.par), SPM (.txt), AFNI (.1D) or a confounds .tsv, "
        "in place of the estimate",
    )
    for tool in (pair, bold):
        tool.add_argument(
            "-o", "--output-dir", type=Path, metavar="DIR", help="write the page and results here"
        )
        tool.add_argument("--json", action="store_true", help="print the result as one JSON object")

    mirror = command("mirror", _mirror, "write a copy of an image with left and right exchanged")
    mirror.add_argument("source", metavar="IN", type=Path, help="a NIfTI file")
    mirror.add_argument(
        "target", metavar="OUT", type=Path, help="the copy, which must not exist yet"
    )
    mirror.add_argument("--keep-bvecs", action="store_true", help="copy a DWI's bvecs unchanged")

    demo = command("demo", _demo, "make a small synthetic dataset and check it")
    demo.add_argument("folder", metavar="DIR", type=Path, help="gets the folders bids and out")
    return parser


def main(argv: list[str] | None = None) -> int:
    arguments = build_parser().read(argv)
    return common.run_command("flipqc", arguments.verbose, lambda: arguments.run(arguments))


def _pair(a: argparse.Namespace) -> Exit:
    from bids_flipqc.report import wording
    from bids_flipqc.workflow import tool_outputs
    from bids_flipqc.workflow.pair import check_pair

    if a.save_aligned and not a.output_dir:
        raise RefusalError(Exit.USAGE, "--save-aligned needs -o DIR")
    try:
        pair = check_pair(a.anat, a.epi, a.cost)
    except InputError as error:
        if a.json:
            failure = FlipResult(verdict="ERROR", reason=str(error), findings=(error.finding,))
            print(tool_outputs.pair_json(a.anat, a.epi, failure), end="")
        raise
    result = pair.checked.result
    if a.output_dir:
        create_folder(a.output_dir)
        say(f"Open {tool_outputs.write_pair(a.output_dir, pair, a.save_aligned)}", sys.stderr)
    if a.json:
        print(tool_outputs.pair_json(a.anat, a.epi, result), end="")
        return Exit.DONE
    say(f"{result.verdict}: {wording.verdict_sentence(result, a.anat)}")
    if costs := wording.costs_sentence(result):
        say(costs)
    for finding in result.findings:
        say(f"{finding.severity}: {finding.code}: {finding.message}")
    return Exit.DONE


def _bold(a: argparse.Namespace) -> Exit:
    from bids_flipqc.image.reading import open_scan
    from bids_flipqc.temporal.metrics import Settings
    from bids_flipqc.temporal.result import why_unavailable
    from bids_flipqc.workflow import tool_outputs
    from bids_flipqc.workflow.run import measure_with_files, write_run_files

    if a.ssd_series and not a.output_dir:
        raise RefusalError(Exit.USAGE, "--ssd-series needs -o DIR")
    scan, out = open_scan(a.nifti), a.output_dir
    if out:
        create_folder(out)
    scratch = common.scratch_folder(None, out)
    settings = Settings(
        threshold=a.threshold,
        noise_percent=a.noise_percent,
        estimate_motion=not a.no_motion,
        scratch=scratch,
    )
    result = measure_with_files(scan, settings, a.mask, a.motion)
    if out:
        write_run_files(
            out, tool_outputs.stem_of(a.nifti), scan, result, not a.no_maps, a.ssd_series
        )
        with common.drawing_cache(scratch):
            say(f"Open {tool_outputs.write_bold(out, scan, result, a.motion)}", sys.stderr)
    if a.json:
        print(tool_outputs.bold_json(a.nifti, result), end="")
        return Exit.DONE
    for name, value in result.summary.items():
        say(f"{name:<24}{'n/a' if value is None else f'{value:.7g}'}")
    if reason := why_unavailable(result.unavailable):
        say(f"No value for {reason}.")
    for each in (*result.findings, *(event.finding for event in result.events)):
        say(f"{each.severity}: {each.code}: {each.message}")
    if not out:
        say("Add -o DIR for the page, the maps and the confounds.", sys.stderr)
    return Exit.DONE


def _mirror(a: argparse.Namespace) -> Exit:
    from bids_flipqc.workflow.mirror import mirror

    for note in mirror(a.source, a.target, a.keep_bvecs):
        say(note)
    say(f"Wrote {a.target}")
    return Exit.DONE


def _demo(a: argparse.Namespace) -> Exit:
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
