"""`bids-flipqc`, the BIDS App."""

import argparse
import logging
import shlex
import sys
from dataclasses import replace
from typing import TYPE_CHECKING

from bids_flipqc.catalogue import Code
from bids_flipqc.cli import common
from bids_flipqc.cli.arguments import LEVELS, build_parser, options_to_repeat
from bids_flipqc.cli.common import print_line
from bids_flipqc.exits import Exit, FatalError

if TYPE_CHECKING:
    from bids_flipqc.gate.assess import Assessment
    from bids_flipqc.gate.flags import Flag, Gate
    from bids_flipqc.workflow.options import Options

logger = logging.getLogger(__name__)


def main(argv: list[str] | None = None) -> int:
    """Run `bids-flipqc` with these arguments, or the process's own, and return the exit code."""
    parser = build_parser()
    arguments = parser.read(argv)
    if arguments.template_mask and not arguments.template:
        parser.error("--template-mask needs --template")
    return common.run_command(parser.prog, arguments.verbose, lambda: run(arguments))


def run(arguments: argparse.Namespace) -> Exit:
    """Run the levels that were asked for, print the failing flags, and return the exit code."""
    if unknown := [level for level in arguments.analysis_level if level not in LEVELS]:
        cause = f"the level must be participant or group, not {unknown[0]!r}"
        raise FatalError(Exit.UNKNOWN_LEVEL, cause)
    levels = [LEVELS[level] for level in arguments.analysis_level]

    from bids_flipqc.api.dataset import load_reviews
    from bids_flipqc.cli.progress import ProgressDisplay
    from bids_flipqc.workflow.levels import require_inputs, run_levels
    from bids_flipqc.workflow.plan import describe_jobs, plan_jobs

    options = _options(arguments)
    require_inputs(options, "participant" in levels)
    if arguments.dicom_dir and ("participant" not in levels or arguments.reports_only):
        logger.warning("--dicom-dir is not used: only the participant level reads DICOMs.")
    reviews = load_reviews(arguments.reviews)
    gate = make_gate(arguments)
    if arguments.dry_run:
        if gate.categories:
            logger.warning("A dry run does not apply the gate.")
        for line in describe_jobs(plan_jobs(replace(options, database_dir=None), reviews)):
            print_line(line)
        return Exit.DONE

    outcome = run_levels(
        options,
        reviews,
        gate,
        participant_level="participant" in levels and not arguments.reports_only,
        group_level="group" in levels,
        rewrite_pages=arguments.reports_only,
        progress=ProgressDisplay,
    )
    failures = print_failures(outcome.flags, gate)
    if outcome.assessment and "group" in levels:
        _print_answer(arguments, outcome.assessment, gate)
    else:
        print_line(f"Participant pages are in {options.out_dir}", sys.stderr)
        command = ["bids-flipqc", str(arguments.bids_dir), str(arguments.output_dir), "group"]
        print_line(f"Next, once every participant is done: {shlex.join(command)}", sys.stderr)
    if not outcome.has_results and not any(flag.code == Code.NO_RESULTS for flag in failures):
        raise FatalError(Exit.UNUSABLE_DATA, "no image could be processed, so there is no result")
    return Exit.GATE_FAILED if failures else Exit.DONE


def make_gate(arguments: argparse.Namespace) -> "Gate":
    """Return the gate that the flags of `common.add_gate_options` ask for."""
    from bids_flipqc.gate.flags import CATEGORIES, STRICT, Gate

    fail_on = {*arguments.fail_on, *(STRICT if arguments.strict else ())}
    return Gate(tuple(each for each in CATEGORIES if each in fail_on), arguments.release)


def print_failures(flags: list["Flag"], gate: "Gate") -> list["Flag"]:
    """Print the flags that fail a gate, and return them."""
    from bids_flipqc.report.group_files import flag_line

    failures = [flag for flag in flags if flag.fails(gate.categories)]
    for flag in failures:
        print_line(flag_line(flag))
    if failures:
        print_line(f"The gate failed on {len(failures)} of the flags.", sys.stderr)
    return failures


def _options(arguments: argparse.Namespace) -> "Options":
    from bids_flipqc.api.dataset import make_options

    database_dir = arguments.bids_database_dir
    return make_options(
        arguments.bids_dir,
        arguments.output_dir,
        participant_label=arguments.participant_label,
        labels={
            "session": arguments.session_label,
            "task": arguments.task_id,
            "run": arguments.run_id,
        },
        bids_filter_file=arguments.bids_filter_file,
        template=arguments.template,
        template_mask=arguments.template_mask,
        atlas=arguments.atlas,
        dicom_dir=arguments.dicom_dir,
        derivatives=arguments.derivatives,
        work_dir=arguments.work_dir,
        nprocs=arguments.nprocs,
        mem_gb=arguments.mem_gb,
        database_dir=database_dir.absolute() if database_dir else None,
        cost=arguments.cost,
        save_aligned=arguments.save_aligned,
        fingerprints=not arguments.no_fingerprints,
        threshold=arguments.threshold,
        noise_percent=arguments.noise_percent,
        estimate_motion=not arguments.no_motion,
        head_radius_mm=arguments.head_radius,
        maps=not arguments.no_maps,
        ssd_series=arguments.ssd_series,
        force=arguments.force,
        validate=not arguments.skip_bids_validation,
        dask_scheduler=arguments.dask_scheduler,
    )


def _print_answer(arguments: argparse.Namespace, assessment: "Assessment", gate: "Gate") -> None:
    from bids_flipqc.report.summary import overall_answer
    from bids_flipqc.report.terminal import closing_lines

    for each in assessment.findings:
        code = each.finding.code
        needs_template = code == Code.LATERALITY_SKIPPED and arguments.template is None
        if needs_template or (code == Code.DICOM_SKIPPED and not arguments.dicom_dir):
            print_line(each.finding.message, sys.stderr)
    answer = overall_answer(assessment, gate.fail_on)
    options = options_to_repeat(arguments)
    for line in closing_lines(answer, arguments.bids_dir, arguments.output_dir, options):
        print_line(line, sys.stderr)
