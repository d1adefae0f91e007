"""`flipqc`: the commands for single files, one for each module of `commands`."""

import pkgutil
from importlib import import_module

from bids_flipqc.cli import commands, common


def build_parser() -> common.Parser:
    parser = common.Parser(
        prog="flipqc", description="Check and mend MRI files, with or without a BIDS dataset."
    )
    common.add_version(parser)
    choices = parser.add_subparsers(required=True, metavar="COMMAND")
    for name in command_names():
        module = import_module(f"{commands.__name__}.{name}")
        purpose = module.PURPOSE
        added = choices.add_parser(
            name, help=purpose, description=f"{purpose[0].upper()}{purpose[1:]}."
        )
        added.set_defaults(run=module.run)
        common.add_verbosity(added)
        module.add_arguments(added)
    return parser


def command_names() -> list[str]:
    return [module.name for module in pkgutil.iter_modules(commands.__path__)]


def main(argv: list[str] | None = None) -> int:
    arguments = build_parser().read(argv)
    return common.run_command("flipqc", arguments.verbose, lambda: arguments.run(arguments))
