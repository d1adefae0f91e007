"""The exit codes of the commands, and the error that ends a command with one."""

import errno
from enum import IntEnum
from os import PathLike


class Exit(IntEnum):
    """An exit code. The values follow the draft BIDS execution specification."""

    DONE = 0
    UNEXPECTED = 1
    GATE_FAILED = 3
    INVALID_DATASET = 16
    UNKNOWN_LEVEL = 17
    NOTHING_SELECTED = 18
    USAGE = 64
    UNUSABLE_DATA = 65
    MISSING_INPUT = 66
    CANNOT_CREATE = 73
    IO_ERROR = 74
    INTERRUPTED = 130


class FatalError(Exception):
    """A command cannot continue. Its text is one line, which is shown without a traceback.

    `cause` says what is wrong and what to do about it. The text starts with `path`, if given.
    """

    def __init__(self, code: Exit, cause: str, path: str | PathLike[str] | None = None) -> None:
        self.code, self.cause, self.path = code, cause, str(path) if path else None
        super().__init__(code, cause, self.path)

    def __str__(self) -> str:
        return f"{self.path}: {self.cause}" if self.path else self.cause

    @classmethod
    def from_os_error(cls, error: OSError) -> "FatalError":
        """Describe a failure to write an output."""
        denied = error.errno in (errno.EACCES, errno.EPERM, errno.EROFS)
        code = Exit.CANNOT_CREATE if denied else Exit.IO_ERROR
        return cls(code, error.strerror or str(error), error.filename)
