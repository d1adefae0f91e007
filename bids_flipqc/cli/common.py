"""What both commands share: the parser, common flags, printing, and turning errors into exits."""

import argparse
import logging
import math
import os
import re
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import takewhile
from pathlib import Path
from typing import Any, NoReturn, TextIO

from bids_flipqc._version import __version__
from bids_flipqc.catalogue import Code
from bids_flipqc.checks.flip.result import COSTS
from bids_flipqc.cli.tuning import tuned_process
from bids_flipqc.exits import Exit, FatalError
from bids_flipqc.findings import InputError

logger = logging.getLogger("bids_flipqc")

_FAIL_ON_CATEGORIES = (
    "flip",
    "inconclusive",
    "error",
    "warning",
    "incomplete",
    "unchecked",
    "unconfirmed",
)


class Parser(argparse.ArgumentParser):
    """An argument parser that accepts underscores for hyphens in flags, and exits with 64."""

    def __init__(self, **settings: Any) -> None:
        # An abbreviation could become ambiguous, and so break a script, when a flag is added.
        super().__init__(allow_abbrev=False, **settings)

    def error(self, message: str) -> NoReturn:
        self.exit(Exit.USAGE, f"{self.prog}: {message} (see {self.prog} --help)\n")

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        """Refuse a word such as ``-overwrite``, which argparse would read as ``-o verwrite``."""
        if self._subparsers is None:
            for word in takewhile("--".__ne__, args or ()):
                flag = word.partition("=")[0]
                if re.fullmatch(r"-[A-Za-z]([A-Za-z_][\w-]*)?", flag) and not self._knows(flag):
                    self.error(f"{flag} is not an option")
        return super().parse_known_args(args, namespace)

    def _knows(self, flag: str) -> bool:
        """Return whether a word is an option, or short ones joined, as in ``-vv`` and ``-oqc``."""
        actions = self._option_string_actions
        # AFNI's -overwrite and -output_dir are never meant as -o with a value.
        if flag in actions or flag.startswith(("-overw", "-output")):
            return flag in actions
        for letter in flag[1:]:
            if (action := actions.get(f"-{letter}")) is None or action.nargs != 0:
                return action is not None
        return True

    def read(self, argv: list[str] | None) -> argparse.Namespace:
        """Parse these arguments, or the process's own."""
        words = sys.argv[1:] if argv is None else argv
        return self.parse_args(
            [re.sub(r"^--[\w-]+", lambda flag: flag[0].replace("_", "-"), word) for word in words]
        )


class Number:
    """An argument type: a number that lies strictly between two bounds."""

    def __init__(self, low: float = -math.inf, high: float = math.inf) -> None:
        self._low, self._high = low, high

    def __call__(self, text: str) -> float:
        try:
            value = float(text)
        except ValueError:
            value = math.nan
        if self._low < value < self._high:
            return value
        message = f"{text!r} is not a number"
        if self._low > -math.inf:
            message += f" above {self._low:g}"
        if self._high < math.inf:
            message += f" and below {self._high:g}"
        raise argparse.ArgumentTypeError(message)


def _categories(text: str) -> list[str]:
    words = [word.strip().lower() for word in text.split(",")]
    if unknown := [word for word in words if word not in _FAIL_ON_CATEGORIES]:
        raise argparse.ArgumentTypeError(
            f"{unknown[0]!r} is not one of {', '.join(_FAIL_ON_CATEGORIES)}"
        )
    return words


def add_version(parser: Any) -> None:
    """Add ``--version``."""
    parser.add_argument(
        "--version",
        action="version",
        version=f"%(prog)s {__version__}",
        help="print the version and exit",
    )


def add_verbosity(parser: Any) -> None:
    """Add ``--verbose``."""
    parser.add_argument(
        "-v",
        "--verbose",
        action="count",
        default=0,
        help="print more; given twice, print tracebacks too",
    )


def add_json(parser: Any) -> None:
    """Add ``--json``."""
    parser.add_argument("--json", action="store_true", help="print the result as one JSON object")


def add_result_options(parser: Any) -> None:
    """Add ``--output-dir`` and ``--json``."""
    parser.add_argument(
        "-o", "--output-dir", type=Path, metavar="DIR", help="write the page and results here"
    )
    add_json(parser)


def add_fail_on(group: Any) -> None:
    """Add ``--fail-on``."""
    group.add_argument(
        "--fail-on",
        type=_categories,
        action="extend",
        default=[],
        metavar="LIST",
        help=f"exit with 3 on any of these, separated by commas: {', '.join(_FAIL_ON_CATEGORIES)}",
    )


def add_gate_options(group: Any) -> None:
    """Add the flags of the release gate."""
    add_fail_on(group)
    add = group.add_argument
    add(
        "--release",
        action="store_true",
        help="exit with 3 on a flip, an error or a gap, or unless every image is verified, exempt "
        "or accepted",
    )
    add("--strict", action="store_true", help="the same as --fail-on flip,error,incomplete")
    add("--reviews", type=Path, metavar="FILE", help="a TSV of reviewed flags; accepted ones pass")


def add_flip_options(group: Any) -> None:
    """Add the flags of the flip check."""
    group.add_argument(
        "--cost",
        choices=COSTS,
        default="auto",
        metavar="COST",
        help=f"the cost function of the registration: {', '.join(COSTS)} (default: auto, which "
        "takes lpc or lpa to suit the two contrasts)",
    )
    group.add_argument(
        "--save-aligned",
        action="store_true",
        help="write the reference as registered to the image, both as stored and mirrored",
    )


def add_temporal_options(group: Any, mask_group: Any) -> None:
    """Add the flags of the temporal metrics. ``--threshold`` goes into `mask_group`."""
    mask_group.add_argument(
        "-t",
        "--threshold",
        type=Number(),
        metavar="N",
        help="take as the mask the voxels whose mean is at least N (default: compute a mask)",
    )
    group.add_argument(
        "-s",
        "--noise-percent",
        "--snr-percent",
        type=Number(0, 100),
        metavar="PERCENT",
        help="the percentage of darkest voxels that give the noise for the spatial SNR (default: "
        "5, among the voxels above 0 if the background is zeroed)",
    )
    group.add_argument(
        "--head-radius",
        type=Number(0),
        metavar="MM",
        help="the radius at which rotations count as displacement (default: 50, or less for a "
        "small animal)",
    )
    group.add_argument("-x", "--no-maps", action="store_true", help="write no NIfTI maps")
    group.add_argument(
        "--ssd-series",
        action="store_true",
        help="also write the scaled squared differences between volumes, as a 4D series",
    )
    group.add_argument("--no-motion", action="store_true", help="do not estimate head motion")


def print_line(text: str, stream: TextIO | None = None) -> None:
    """Print one line, in which no file name can fake another line. Tabs are kept."""
    stream = stream or sys.stdout
    encoding = stream.encoding or "utf-8"
    printable = re.sub(r"[\x00-\x08\x0a-\x1f\x7f-\x9f]", " ", text)
    print(printable.encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)


class _LogHandler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        text = record.getMessage()
        if record.levelno >= logging.WARNING:
            text = f"{record.levelname.lower()}: {text}"
        print_line(text, sys.stderr)
        if record.exc_info:
            print(logging.Formatter().formatException(record.exc_info), file=sys.stderr)


@contextmanager
def cleaning_up_on_sigterm() -> Iterator[None]:
    """Turn SIGTERM into an exit with a shell's code for it, so that temporary files are removed."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous)


def run_command(program: str, verbosity: int, command: Callable[[], int]) -> int:
    """Run a command, and turn any failure into one line and an exit code."""
    logger.handlers, logger.propagate = [_LogHandler()], False
    logger.setLevel(max(logging.DEBUG, logging.WARNING - 10 * verbosity))
    try:
        with tuned_process():
            return int(command())
    except (Exception, KeyboardInterrupt) as error:
        code, message = _exit_for(error)
        logger.debug("The failure came from here:", exc_info=True)
        if isinstance(error, BrokenPipeError):
            # Otherwise Python would report the same error again when it flushes on exit.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        else:
            print_line(f"{program}: {message}", sys.stderr)
        return int(code)


def _exit_for(error: BaseException) -> tuple[Exit, str]:
    if isinstance(error, OSError):
        error = FatalError.from_os_error(error)
    if isinstance(error, FatalError):
        return error.code, str(error)
    if isinstance(error, InputError):
        is_missing = error.code == Code.FILE_MISSING
        return Exit.MISSING_INPUT if is_missing else Exit.UNUSABLE_DATA, str(error)
    if isinstance(error, KeyboardInterrupt):
        return Exit.INTERRUPTED, "interrupted. Finished results are kept"
    message = f"unexpected failure ({type(error).__name__}: {error}). Use -vv for a traceback"
    return Exit.UNEXPECTED, message
