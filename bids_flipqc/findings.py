"""What is said about an input: findings, and the error for one that cannot be used."""

from dataclasses import dataclass
from typing import Literal

Severity = Literal["error", "warning", "info"]


@dataclass(frozen=True)
class Finding:
    """One observation about a file. `code` is stable; `message` is for people."""

    code: str
    severity: Severity
    message: str


class InputError(Exception):
    """An input cannot be used. The text names the file and the cause."""

    def __init__(self, name: str, cause: str, code: str = "unreadable") -> None:
        super().__init__(name, cause, code)
        self.name = name
        self.cause = cause
        self.code = code

    def __str__(self) -> str:
        return f"{self.name}: {self.cause}"

    @property
    def finding(self) -> Finding:
        return Finding(self.code, "error", str(self))
