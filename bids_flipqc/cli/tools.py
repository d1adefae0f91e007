"""`flipqc`: the commands that check or correct single files, repair a dataset, and run the demo."""

import argparse
import sys
from collections.abc import Iterable
from pathlib import Path

from bids_flipqc._version import __version__
from bids_flipqc.catalogue import Verdict
from bids_flipqc.checks.flip.result import describe_costs, describe_verdict, without_verdict
from bids_flipqc.checks.gradients.result import GradientVerdict, describe_change
from bids_flipqc.cli import common, demo
from bids_flipqc.cli.common import print_line
from bids_flipqc.exits import Exit, FatalError
from bids_flipqc.files import create_folder, scratch_folder, write_text
from bids_flipqc.findings import Finding, InputError

_TYPICAL_MEANING = "The brain has the left-right asymmetries of most brains."
_MIRRORED_MEANING = "The brain's left-right asymmetries are the reverse of most brains'."


def main(argv: list[str] | None = None) -> int:
    """Run `flipqc` with these arguments, or the process's own, and return the exit code."""
    arguments = build_parser().read(argv)
    return common.run_command("flipqc", arguments.verbose, lambda: arguments.run(arguments))


def build_parser() -> common.Parser:
    """Build the parser of `flipqc`, with a subparser for each of `COMMANDS`."""
    parser = common.Parser(
        prog="flipqc", description="Check and repair MRI files, with or without a BIDS dataset."
    )
    common.add_version(parser)
    subparsers = parser.add_subparsers(required=True, metavar="COMMAND")
    for name, (purpose, add_arguments, run) in COMMANDS.items():
        description = f"{purpose[0].upper()}{purpose[1:]}."
        aliases = _ALIASES.get(name, [])
        subparser = subparsers.add_parser(
            name, aliases=aliases, help=purpose, description=description
        )
        subparser.set_defaults(run=run)
        common.add_verbosity(subparser)
        add_arguments(subparser)
    return parser


def _print_findings(findings: Iterable[Finding]) -> None:
    for finding in findings:
        print_line(f"{finding.severity}: {finding.code}: {finding.message}")


def _add_pair_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("anat", metavar="ANAT", help="the reference, best a T1w or T2w")
    parser.add_argument(
        "epi",
        metavar="EPI",
        help="another image of the same person, or a mask or segmentation",
    )
    common.add_flip_options(parser)
    common.add_result_options(parser)


def _run_pair(arguments: argparse.Namespace) -> Exit:
    from bids_flipqc.api.labels import CheckedLabels
    from bids_flipqc.api.pair import check_pair, flip_json, write_pair

    anat, epi, out_dir = arguments.anat, arguments.epi, arguments.output_dir
    if arguments.save_aligned and not out_dir:
        raise FatalError(Exit.USAGE, "--save-aligned needs -o DIR")
    try:
        pair = check_pair(anat, epi, arguments.cost)
    except InputError as error:
        if arguments.json:
            failure = without_verdict(Verdict.ERROR, error.explanation, findings=(error.finding,))
            print(flip_json(anat, epi, failure), end="")
        raise
    result = pair.result
    if out_dir:
        create_folder(out_dir)
        print_line(f"Open {write_pair(out_dir, pair, arguments.save_aligned)}", sys.stderr)
    if arguments.json:
        print(flip_json(anat, epi, result), end="")
        return Exit.DONE
    if isinstance(pair, CheckedLabels):
        print_line(f"{result.verdict}: {pair.why.text}")
    else:
        print_line(f"{result.verdict}: {describe_verdict(result, anat)}")
        if costs := describe_costs(result):
            print_line(costs)
    _print_findings(result.findings)
    return Exit.DONE


def _add_bold_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("-n", "--nifti", required=True, metavar="FILE", help="the BOLD run")
    mask_group = parser.add_mutually_exclusive_group()
    mask_group.add_argument("-k", "--mask", metavar="MASK", help="a brain mask on the run's grid")
    common.add_temporal_options(parser, mask_group)
    parser.add_argument(
        "-m",
        "--motion",
        metavar="MOTION",
        help="motion parameters from FSL (.par), SPM (.txt), AFNI (.1D or -dfile) or a confounds "
        ".tsv, used instead of an estimate",
    )
    common.add_result_options(parser)


def _run_bold(arguments: argparse.Namespace) -> Exit:
    from bids_flipqc.api.bold import bold_json, measure_run, write_bold
    from bids_flipqc.api.common import output_stem
    from bids_flipqc.checks.bold.compute import TemporalSettings
    from bids_flipqc.checks.bold.result import why_unavailable
    from bids_flipqc.checks.bold.step import write_run_files
    from bids_flipqc.image.reading import open_scan

    out_dir = arguments.output_dir
    if arguments.ssd_series and not out_dir:
        raise FatalError(Exit.USAGE, "--ssd-series needs -o DIR")
    scan = open_scan(arguments.nifti)
    if out_dir:
        create_folder(out_dir)
    settings = TemporalSettings(
        threshold=arguments.threshold,
        noise_percent=arguments.noise_percent,
        estimate_motion=not arguments.no_motion,
        head_radius_mm=arguments.head_radius,
        scratch=scratch_folder(None, out_dir),
    )
    with scan.spooled(settings.scratch):
        result = measure_run(scan, settings, arguments.mask, arguments.motion)
        if out_dir:
            stem, maps = output_stem(arguments.nifti), not arguments.no_maps
            write_run_files(out_dir, stem, scan, result, maps, arguments.ssd_series)
    if out_dir:
        print_line(f"Open {write_bold(out_dir, scan, result, arguments.motion)}", sys.stderr)
    if arguments.json:
        print(bold_json(arguments.nifti, result), end="")
        return Exit.DONE

    for name, value in result.summary.items():
        print_line(f"{name:<24}{'n/a' if value is None else f'{value:.7g}'}")
    if reason := why_unavailable(result.unavailable):
        print_line(f"No value for {reason}.")
    findings = [*result.findings, *(event.finding for event in result.events)]
    printed_below = {finding.message for finding in findings}
    for note in result.notes:
        if note not in printed_below:
            print_line(note)
    _print_findings(findings)
    if not out_dir:
        print_line("Add -o DIR for the page, the maps and the confounds.", sys.stderr)
    return Exit.DONE


def _add_laterality_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("t1w", metavar="T1W", type=Path, help="the image")
    common.add_json(parser)


def _run_laterality(arguments: argparse.Namespace) -> Exit:
    from bids_flipqc.api.laterality import check_laterality, laterality_json
    from bids_flipqc.checks.laterality.result import Side

    result = check_laterality(arguments.t1w)
    if arguments.json:
        print(laterality_json(arguments.t1w, result), end="")
        return Exit.DONE
    if result.side == Side.UNDECIDED:
        print_line(f"UNDECIDED: {result.reason}")
    else:
        meaning = _TYPICAL_MEANING if result.side == Side.TYPICAL else _MIRRORED_MEANING
        print_line(f"{result.side}: {meaning} Its score is {result.score:+.2f}.")
    _print_findings(result.findings)
    return Exit.DONE


def _add_gradients_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "dwi", metavar="DWI", type=Path, help="the image, with its .bval and .bvec beside it"
    )
    common.add_json(parser)
    parser.add_argument(
        "-o",
        "--output",
        type=Path,
        metavar="OUT.bvec",
        help="on a MISMATCH, write the corrected table here. It must not exist yet",
    )


def _run_gradients(arguments: argparse.Namespace) -> Exit:
    from bids_flipqc.api.gradients import check_gradient_files, gradients_json
    from bids_flipqc.bids.gradient_files import format_bvecs
    from bids_flipqc.image.writing import refuse_existing

    if arguments.output:
        refuse_existing(arguments.output)
    outcome = check_gradient_files(arguments.dwi)
    result = outcome.result
    if (
        arguments.output
        and result.verdict == GradientVerdict.MISMATCH
        and outcome.correct_bvecs is not None
    ):
        create_folder(arguments.output.parent)
        write_text(arguments.output, format_bvecs(outcome.correct_bvecs))
        print_line(f"Wrote {arguments.output}", sys.stderr)
    elif arguments.output:
        print_line(f"No correction is known. Did not write {arguments.output}", sys.stderr)
    if arguments.json:
        print(gradients_json(arguments.dwi, result), end="")
        return Exit.DONE
    if result.change is None:
        print_line(f"{result.verdict}: {result.reason}.")
    else:
        how = "as it is stored"
        if result.verdict == GradientVerdict.MISMATCH:
            how = f"with the change {result.change}: {describe_change(result.change)}"
        print_line(f"{result.verdict}: the table fits {how} (evidence {result.evidence:g}).")
    _print_findings(result.findings)
    return Exit.DONE


def _add_dicom_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("image", metavar="IMAGE", type=Path, help="a NIfTI file")
    parser.add_argument(
        "dicoms",
        metavar="DICOMS",
        type=Path,
        nargs="+",
        help="folders, or zip or tar archives, that hold its source series among any others",
    )
    common.add_json(parser)


def _run_dicom(arguments: argparse.Namespace) -> Exit:
    from bids_flipqc.api.dicom import check_dicom, dicom_json
    from bids_flipqc.checks.dicom.result import describe_skipped

    result = check_dicom(arguments.image, arguments.dicoms)
    if arguments.json:
        print(dicom_json(arguments.image, result), end="")
        return Exit.DONE
    print_line(f"{result.verdict}: {result.reason}")
    if result.gradients == "MATCH":
        print_line("Its bvec file has the DICOMs' gradient directions.")
    _print_findings(each for each in result.findings if each.message != result.reason)
    if result.skipped_files:
        print_line(describe_skipped(result.skipped_files), sys.stderr)
    return Exit.DONE


def _add_source_and_target(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("source", metavar="IN", type=Path, help="a NIfTI file")
    parser.add_argument(
        "target", metavar="OUT", type=Path, help="the copy, which must not exist yet"
    )


def _add_mirror_arguments(parser: argparse.ArgumentParser) -> None:
    _add_source_and_target(parser)
    parser.add_argument(
        "--keep-bvecs",
        action="store_true",
        help="copy a DWI's bvecs unchanged, instead of letting the gradient check choose them",
    )


@common.cleaning_up_on_sigterm()
def _run_mirror(arguments: argparse.Namespace) -> Exit:
    from bids_flipqc.repair.single_file import mirror

    for note in mirror(arguments.source, arguments.target, arguments.keep_bvecs):
        print_line(note)
    print_line(f"Wrote {arguments.target}")
    return Exit.DONE


def _add_reorient_arguments(parser: argparse.ArgumentParser) -> None:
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
def _run_reorient(arguments: argparse.Namespace) -> Exit:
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


def _add_repair_arguments(parser: argparse.ArgumentParser) -> None:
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
def _run_repair(arguments: argparse.Namespace) -> Exit:
    from bids_flipqc.api.dataset import load_reviews
    from bids_flipqc.repair.copy_command import describe_copy
    from bids_flipqc.repair.run import describe_repair, run_repair

    bids_dir, repaired_dir = arguments.bids_dir, arguments.repaired_dir
    reviews = load_reviews(arguments.reviews) if arguments.reviews else None
    result = run_repair(bids_dir, arguments.out_dir, repaired_dir, reviews, arguments.dry_run)
    for line in describe_repair(result, arguments.dry_run):
        print_line(line)
    if result.log is None:
        return Exit.DONE

    print_line(f"The changes and their checksums are in {result.log}")
    print_line("")
    print_line("For the dataset's CHANGES file, under a new version:")
    for change in result.changes:
        print_line(f"  - {change.file}: {change.in_words}, with bids_flipqc {__version__}.")
    print_line("")
    print_line("To apply the repair, keep a backup, copy it over the dataset, and check again:")
    for line in describe_copy(bids_dir, repaired_dir, [change.file for change in result.changes]):
        print_line(line)
    return Exit.DONE


# By name: the command's purpose, the function that adds its arguments, and the one that runs it.
COMMANDS = {
    "pair": (
        "check whether an image is mirrored relative to an anatomical",
        _add_pair_arguments,
        _run_pair,
    ),
    "bold": (
        "compute a BOLD run's temporal metrics and detect its artifacts",
        _add_bold_arguments,
        _run_bold,
    ),
    "laterality": (
        "check from its own asymmetries whether an adult's T1w is mirrored",
        _add_laterality_arguments,
        _run_laterality,
    ),
    "gradients": (
        "check whether the axes of a DWI's gradient table are flipped or permuted",
        _add_gradients_arguments,
        _run_gradients,
    ),
    "dicom": (
        "check an image's axes against the DICOM files that it was converted from",
        _add_dicom_arguments,
        _run_dicom,
    ),
    "mirror": (
        "write a copy of an image with left and right exchanged",
        _add_mirror_arguments,
        _run_mirror,
    ),
    "reorient": (
        "write a copy of an image whose header gives its axes their true directions",
        _add_reorient_arguments,
        _run_reorient,
    ),
    "repair": (
        "write a corrected copy of each file of a dataset whose fault is known",
        _add_repair_arguments,
        _run_repair,
    ),
    "demo": (
        "make small synthetic datasets, check them, and repair one",
        demo.add_arguments,
        demo.run,
    ),
}
_ALIASES = {"laterality": ["side"]}
