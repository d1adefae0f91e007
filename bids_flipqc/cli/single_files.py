"""The `flipqc` commands that run one check on single files."""

import argparse
import sys
from collections.abc import Iterable
from pathlib import Path

from bids_flipqc.catalogue import Verdict
from bids_flipqc.checks.flip.result import COSTS, describe_costs, describe_verdict, without_verdict
from bids_flipqc.checks.gradients.result import GradientVerdict, describe_change
from bids_flipqc.cli import common
from bids_flipqc.cli.common import print_line
from bids_flipqc.exits import Exit, FatalError
from bids_flipqc.files import create_folder, scratch_folder, write_text
from bids_flipqc.findings import Finding, InputError

# The search always covers a head in any position, and AFNI's other steps and files do not exist.
_IGNORED_AFNI_FLAGS = (
    *("-check_flip", "-big_move", "-giant_move", "-ginormous_move", "-flip_giant"),
    *("-anat2epi", "-epi2anat", "-dset1to2", "-dset2to1", "-partial_coverage"),
    *("-overwrite", "-save_skullstrip"),
)
_IGNORED_AFNI_OPTIONS = (
    *("-anat_has_skull", "-epi_strip", "-dset1_strip", "-dset2_strip", "-suffix"),
    *("-volreg", "-tshift", "-deoblique", "-resample", "-align_centers", "-cmass"),
)
_TYPICAL_MEANING = "The brain has the left-right asymmetries of most brains."
_MIRRORED_MEANING = "The brain's left-right asymmetries are the reverse of most brains'."


def _print_findings(findings: Iterable[Finding]) -> None:
    for finding in findings:
        print_line(f"{finding.severity}: {finding.code}: {finding.message}")


def add_pair_arguments(parser: argparse.ArgumentParser) -> None:
    helps = {
        "ANAT": "the reference, best a T1w or T2w",
        "EPI": "another image of the same person, or a mask or segmentation",
    }
    for name, text in helps.items():
        # With nargs="?" instead, no flag could stand between the two.
        parser.add_argument("images", metavar=name, action="append", help=text).required = False
    common.add_flip_options(parser)
    common.add_fail_on(parser)
    common.add_result_options(parser)
    add = parser.add_argument_group("as in AFNI's align_epi_anat.py").add_argument
    add("-anat", "--anat", "-dset1", help="in place of ANAT, such as anat+orig")
    add("-epi", "--epi", "-dset2", help="in place of EPI, such as 'epi.nii[0]'")
    add(
        "-epi_base",
        "-dset2_base",
        metavar="N",
        help="the volume to register. With mean or median it is chosen",
    )
    add("-output_dir", type=Path, default=argparse.SUPPRESS, metavar="DIR", help="as -o")
    add("-cost", choices=COSTS, default=argparse.SUPPRESS, metavar="COST", help="as --cost")
    add(*_IGNORED_AFNI_FLAGS, action="store_true", help="these have no effect")
    add(*_IGNORED_AFNI_OPTIONS, metavar="WORD", help="nor have these")


def _pair_of(arguments: argparse.Namespace) -> tuple[str, str]:
    """Return the two images, each given by its position or by AFNI's flag."""
    flagged, others = (arguments.anat, arguments.epi), list(arguments.images or ())
    if len(others) != flagged.count(None):
        raise FatalError(Exit.USAGE, "pair needs two images: ANAT EPI, or -anat ANAT -epi EPI")
    anat, epi = (others.pop(0) if each is None else each for each in flagged)
    if arguments.epi_base not in (None, "mean", "median", "max"):
        epi = _base_volume(epi, arguments.epi_base)
    return anat, epi


def _base_volume(epi: str, base: str) -> str:
    """Name the volume that ``-epi_base`` means. After a selector, it counts the selected ones."""
    from bids_flipqc.image.afni_names import SelectedVolumes, split_selector
    from bids_flipqc.image.reading import open_scan

    path, selector = split_selector(epi)
    if selector is None:
        return f"{epi}[{base}]"
    indices = SelectedVolumes(open_scan(path), selector).indices
    if not base.isdecimal() or int(base) >= len(indices):
        cause = f"-epi_base must be one of the selected volumes, from 0 to {len(indices) - 1}"
        raise FatalError(Exit.USAGE, cause, epi)
    return f"{path}[{indices[int(base)]}]"


def run_pair(arguments: argparse.Namespace) -> Exit:
    from bids_flipqc.api.labels import CheckedLabels
    from bids_flipqc.api.pair import categories_of, check_pair, flip_json, write_pair

    (anat, epi), out_dir = _pair_of(arguments), arguments.output_dir
    if arguments.save_aligned and not out_dir:
        raise FatalError(Exit.USAGE, "--save-aligned needs -o DIR")
    if "unconfirmed" in arguments.fail_on:
        raise FatalError(Exit.USAGE, "a pair confirms no laterality. Use `flipqc check` for that")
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
    elif isinstance(pair, CheckedLabels):
        print_line(f"{result.verdict}: {pair.why.text}")
    else:
        print_line(f"{result.verdict}: {describe_verdict(result, anat)}")
        if costs := describe_costs(result):
            print_line(costs)
            if result.verdict == Verdict.INCONCLUSIVE:
                print_line(Verdict.INCONCLUSIVE.advice)
    if not arguments.json:
        _print_findings(result.findings)
    if failed := [each for each in arguments.fail_on if each in categories_of(result)]:
        print_line(f"The gate failed on: {', '.join(failed)}.", sys.stderr)
    return Exit.GATE_FAILED if failed else Exit.DONE


def add_bold_arguments(parser: argparse.ArgumentParser) -> None:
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


def run_bold(arguments: argparse.Namespace) -> Exit:
    from bids_flipqc.api.bold import bold_json, measure_run, write_bold
    from bids_flipqc.api.common import open_argument, output_stem
    from bids_flipqc.api.pyfmriqc import write_summary
    from bids_flipqc.checks.bold.compute import TemporalSettings
    from bids_flipqc.checks.bold.result import why_unavailable
    from bids_flipqc.checks.bold.step import write_run_files

    out_dir = arguments.output_dir
    if arguments.ssd_series and not out_dir:
        raise FatalError(Exit.USAGE, "--ssd-series needs -o DIR")
    scan = open_argument(arguments.nifti, "FILE")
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
        result = measure_run(
            scan, Path(arguments.nifti), settings, arguments.mask, arguments.motion
        )
        if out_dir:
            stem, maps = output_stem(scan.name), not arguments.no_maps
            write_run_files(out_dir, stem, scan, result, maps, arguments.ssd_series)
            write_summary(out_dir, stem, scan, result, settings, arguments.mask)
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


def add_laterality_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("t1w", metavar="T1W", type=Path, help="the image")
    common.add_json(parser)


def run_laterality(arguments: argparse.Namespace) -> Exit:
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


def add_gradients_arguments(parser: argparse.ArgumentParser) -> None:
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


def run_gradients(arguments: argparse.Namespace) -> Exit:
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


def add_dicom_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("image", metavar="IMAGE", type=Path, help="the converted image")
    parser.add_argument(
        "dicoms",
        metavar="DICOMS",
        type=Path,
        nargs="+",
        help="folders, or zip or tar archives, that hold its source series among any others",
    )
    common.add_json(parser)


def run_dicom(arguments: argparse.Namespace) -> Exit:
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
