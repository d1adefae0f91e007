"""What is said about an input: findings, and the error for one that cannot be used."""

from dataclasses import dataclass

from bids_flipqc.catalogue import Code, Severity


@dataclass(frozen=True)
class Finding:
    """One observation about a file. `code` is stable; `message` is for people."""

    code: str
    severity: Severity
    message: str


def found(code: Code, message: str, severity: Severity | None = None) -> Finding:
    """A finding of the catalogue, at its usual severity unless another is given."""
    return Finding(code.value, code.severity(severity), message)


class InputError(Exception):
    """An input cannot be used. The text names the file and the cause."""

    def __init__(self, name: str, cause: str, code: str = Code.UNREADABLE) -> None:
        super().__init__(name, cause, str(code))
        self.name = name
        self.cause = cause
        self.code = str(code)

    def __str__(self) -> str:
        return f"{self.name}: {self.cause}"

    @property
    def finding(self) -> Finding:
        return Finding(self.code, "error", str(self))
