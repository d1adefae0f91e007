"""Exit codes, after the draft BIDS execution specification, and the error that carries one."""

from enum import IntEnum


class Exit(IntEnum):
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


class RefusalError(Exception):
    """The run cannot go on. The text is one line for the user."""

    def __init__(self, code: Exit, message: str) -> None:
        super().__init__(code, message)
        self.code, self.message = code, message
