"""`flipqc`: the table of its commands, and its parser."""

from bids_flipqc.cli import check, common, corrections, demo, export, single_files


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


# By name: the command's purpose, the function that adds its arguments, and the one that runs it.
COMMANDS = {
    "check": (
        "run every check and the gate on one person's files, whatever their names",
        check.add_arguments,
        check.run,
    ),
    "pair": (
        "check whether an image is mirrored relative to an anatomical",
        single_files.add_pair_arguments,
        single_files.run_pair,
    ),
    "bold": (
        "compute a BOLD run's temporal metrics and detect its artifacts",
        single_files.add_bold_arguments,
        single_files.run_bold,
    ),
    "laterality": (
        "check from its own asymmetries whether an adult's T1w is mirrored",
        single_files.add_laterality_arguments,
        single_files.run_laterality,
    ),
    "gradients": (
        "check whether the axes of a DWI's gradient table are flipped or permuted",
        single_files.add_gradients_arguments,
        single_files.run_gradients,
    ),
    "dicom": (
        "check an image's axes against the DICOM files that it was converted from",
        single_files.add_dicom_arguments,
        single_files.run_dicom,
    ),
    "mirror": (
        "write a copy of an image with left and right exchanged",
        corrections.add_mirror_arguments,
        corrections.run_mirror,
    ),
    "reorient": (
        "write a copy of an image whose header gives its axes their true directions",
        corrections.add_reorient_arguments,
        corrections.run_reorient,
    ),
    "repair": (
        "write a corrected copy of each file of a dataset whose fault is known",
        corrections.add_repair_arguments,
        corrections.run_repair,
    ),
    "export": (
        "write a dataset's results as one self-contained page, to give to others",
        export.add_arguments,
        export.run,
    ),
    "demo": (
        "make small synthetic datasets, check them, and repair one",
        demo.add_arguments,
        demo.run,
    ),
}
_ALIASES = {"laterality": ["side"]}
