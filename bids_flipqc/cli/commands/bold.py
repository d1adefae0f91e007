"""`flipqc bold`."""

import argparse
import sys

from bids_flipqc.cli import common
from bids_flipqc.cli.common import say
from bids_flipqc.cli.temporal_options import add_temporal_options
from bids_flipqc.exits import Exit, RefusalError
from bids_flipqc.files import create_folder

PURPOSE = "measure a BOLD run and find its faults"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("-n", "--nifti", required=True, metavar="FILE", help="the run")
    masks = parser.add_mutually_exclusive_group()
    masks.add_argument("-k", "--mask", metavar="MASK", help="a mask on the run's grid")
    add_temporal_options(parser, masks)
    parser.add_argument(
        "-m",
        "--motion",
        metavar="MOTION",
        help="motion parameters from FSL (.par), SPM (.txt), AFNI (.1D or -dfile) or a confounds "
        ".tsv, in place of the estimate",
    )
    common.add_result_options(parser)


def run(a: argparse.Namespace) -> Exit:
    from bids_flipqc.image.reading import open_scan
    from bids_flipqc.temporal.metrics import Settings
    from bids_flipqc.temporal.result import why_unavailable
    from bids_flipqc.tools.bold import bold_json, measure_with_files, write_bold
    from bids_flipqc.tools.outputs import stem_of
    from bids_flipqc.workflow.steps.run import write_run_files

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
        head_radius_mm=a.head_radius,
        scratch=scratch,
    )
    with scan.spooled(scratch):
        result = measure_with_files(scan, settings, a.mask, a.motion)
        if out:
            write_run_files(out, stem_of(a.nifti), scan, result, not a.no_maps, a.ssd_series)
    if out:
        say(f"Open {write_bold(out, scan, result, a.motion)}", sys.stderr)
    if a.json:
        print(bold_json(a.nifti, result), end="")
        return Exit.DONE
    for name, value in result.summary.items():
        say(f"{name:<24}{'n/a' if value is None else f'{value:.7g}'}")
    if reason := why_unavailable(result.unavailable):
        say(f"No value for {reason}.")
    findings = (*result.findings, *(event.finding for event in result.events))
    for note in result.notes:
        if all(note != each.message for each in findings):
            say(note)
    for each in findings:
        say(f"{each.severity}: {each.code}: {each.message}")
    if not out:
        say("Add -o DIR for the page, the maps and the confounds.", sys.stderr)
    return Exit.DONE
