"""Findings, the structured explanations behind every message, and the error for bad input.

A message is rendered from a reason code and the measured values, and all three are stored.
Code reads the reason code and the values, never the text.
"""

import itertools
import math
import re
import string
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

from bids_flipqc.catalogue import BROKEN_CONVERSIONS, CONSEQUENCES, Code, Severity
from bids_flipqc.display import Displayed
from bids_flipqc.text import file_name, join_names, name_numbers, pluralise

# Measured values by name. Each is a number, a string, a boolean, None, or a list of these.
Values = dict[str, Any]

_NUMBER_FORMAT = re.compile(r"(\+?)(?:\.(\d+))?([fg%])")
_MAX_EXTRA_DIGITS = 4


@dataclass(frozen=True)
class Explanation:
    """A stable `reason_code`, the `text` for people, and the measured `values`. Made by `explain`.

    The names of the values carry their units, as in ``{"distance_mm": 4.2}``.
    """

    reason_code: str
    text: str
    values: Values = field(default_factory=dict, hash=False)

    def __str__(self) -> str:
        return self.text

    def extend(self, template: str, /, **values: Any) -> "Explanation":
        """Return a copy with more text and values. `template` is appended as it is."""
        return self.within("{text}" + template, **values)

    def within(self, template: str, /, **values: Any) -> "Explanation":
        """Return a copy whose text is set into `template` at ``{text}``, with more values."""
        merged = self.values | {name: _storable(value) for name, value in values.items()}
        text = _render(template, merged | values | {"text": self.text})
        return Explanation(self.reason_code, text, merged)


def explain(reason_code: str, template: str, /, **values: Any) -> Explanation:
    """Render a message from measured values, all of which are stored.

    The `str.format` template must be the program's own text: file names and anything else from the
    user go into `values`. Beside Python's format specifications it takes these:

    ====================== ================================
    ``{path:name}``        the file name without its folder
    ``{names:list}``       ``a, b and c``
    ``{shape:by}``         ``64 x 64 x 30``
    ``{n:count image}``    ``1 image``, ``3 images``
    ``{at:number volume}`` ``volume 3``, ``volumes 3, 7-9``
    ====================== ================================

    Numbers get more digits than asked for if rounding would hide which of two is the larger, so
    that a message always shows why a limit was missed.
    """
    stored = {name: _storable(value) for name, value in values.items()}
    return Explanation(str(reason_code), _render(template, values), stored)


def _render(template: str, values: Values) -> str:
    """Fill in a template, with more digits for numbers that would be printed out of order."""
    formatter = _Formatter()
    text = formatter.vformat(template, (), values)
    for _ in range(_MAX_EXTRA_DIGITS):
        misleading = {
            value
            for (a, printed_a), (b, printed_b) in itertools.permutations(formatter.printed, 2)
            if a < b and printed_a >= printed_b
            for value, printed in ((a, printed_a), (b, printed_b))
            if not math.isclose(value, printed)
        }
        if not misleading:
            break
        formatter = _Formatter(formatter.extra_digits + Counter(misleading))
        text = formatter.vformat(template, (), values)
    return text


class _Formatter(string.Formatter):
    """Formats one message, and notes in `printed` each number's magnitude, true and rounded."""

    def __init__(self, extra_digits: Counter[float] | None = None) -> None:
        self.extra_digits = extra_digits or Counter()
        self.printed: list[tuple[float, float]] = []

    def format_field(self, value: Any, format_spec: str) -> str:
        if number := _NUMBER_FORMAT.fullmatch(format_spec):
            sign, digits, kind = number.groups()
            magnitude = abs(float(value))
            digits = int(digits or 6) + self.extra_digits[magnitude]
            text = format(value, f"{sign}.{digits}{kind}")
            printed = float(text[:-1]) / 100 if kind == "%" else float(text)
            self.printed.append((magnitude, abs(printed)))
            return text
        match format_spec.split(" ", 1):
            case ["name"]:
                return file_name(value)
            case ["list"]:
                return join_names(value)
            case ["by"]:
                return " x ".join(f"{each:.4g}" for each in value)
            case ["count", noun]:
                return pluralise(value, noun)
            case ["number", noun]:
                return name_numbers(noun, value)
        return format(value, format_spec)


def _storable(value: Any) -> Any:
    """Convert a value to what JSON gives back, so that a stored result equals the original."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [_storable(each) for each in value]
    if isinstance(value, float):
        return float(f"{value:.6g}") if math.isfinite(value) else None
    return str(value) if isinstance(value, str) else value


@dataclass(frozen=True, repr=False)
class Finding(Displayed):
    """One observation about a file.

    Attributes
    ----------
    code : str
        What was found, such as ``"qform_sform_mismatch"``. Codes are stable across releases.
    severity : {"error", "warning", "info"}
    message : str
        The text for people. Its wording may change between releases.
    reason_code : str or None
        The cause, which tells apart the findings of one code.
    values : dict
        The measured values from which the message was rendered.
    """

    code: str
    severity: Severity
    message: str
    # Programs written for earlier releases compare findings by the three fields above.
    reason_code: str | None = field(default=None, compare=False)
    values: Values = field(default_factory=dict, compare=False)

    _shown = ("code", "severity", "message")

    @property
    def explanation(self) -> Explanation:
        """The message with its reason code and values."""
        return Explanation(self.reason_code or self.code, self.message, self.values)

    def explained_by(self, why: Explanation) -> "Finding":
        """Return the same finding with another explanation."""
        return Finding(self.code, self.severity, why.text, why.reason_code, why.values)


def make_finding(code: Code, why: Explanation, severity: Severity | None = None) -> Finding:
    """Make a finding with one of the severities that its code declares, by default the first."""
    return Finding(code.value, code.severity(severity), why.text, why.reason_code, why.values)


@dataclass(frozen=True)
class ImageFinding:
    """A finding, and the image that it is about, or None for the whole dataset.

    Attributes
    ----------
    variant : str or None
        Tells apart findings of one code on one image, so that each is reviewed by itself.
    exact : bool
        Whether a review must name the variant even when there is only one.
    related : tuple of str
        The other images on which it rests. A change to one of them ends its review.
    """

    image: str | None
    finding: Finding
    variant: str | None = None
    exact: bool = False
    related: tuple[str, ...] = ()


def stops_checks(finding: Finding) -> bool:
    """Return whether a finding is of a fault that would mislead all of an image's other checks."""
    return finding.code in BROKEN_CONVERSIONS and finding.severity == "error"


def cause_of(code: str, findings: Iterable[Finding]) -> Finding | None:
    """Return the first of an image's warnings and errors from which a code would follow."""
    causes = (each for each in findings if code in CONSEQUENCES.get(each.code, ()))
    return next((each for each in causes if each.severity != "info"), None)


def without_consequences(findings: Sequence[ImageFinding]) -> list[ImageFinding]:
    """Leave out the findings that follow from a fault of their image, or of one they rest on."""
    faults = defaultdict(list)
    for each in findings:
        if each.finding.code in CONSEQUENCES:
            faults[each.image].append(each.finding)
    return [
        each
        for each in findings
        if not any(
            cause_of(each.finding.code, faults[image])
            for image in (each.image, *each.related)
            if image in faults
        )
    ]


class InputError(Exception):
    """An input cannot be used. The text names the file and the cause.

    Parameters
    ----------
    name : str
        The file, as the user knows it.
    cause : str or Explanation
        What is wrong with it, as a clause such as "is not a NIfTI image".
    code : str, optional
        The code of the finding that reports it.
    """

    def __init__(self, name: str, cause: str | Explanation, code: str = Code.UNREADABLE) -> None:
        super().__init__(name, cause, str(code))
        self.name = name
        self.cause = str(cause)
        self.code = str(code)
        self._why = cause if isinstance(cause, Explanation) else Explanation(self.code, cause)

    def __str__(self) -> str:
        return f"{self.name}: {self.cause}"

    @property
    def explanation(self) -> Explanation:
        """The message, with the values ``file``, ``cause`` and those that were measured."""
        return self._why.within("{file}: {text}", file=self.name, cause=self.cause)

    @property
    def finding(self) -> Finding:
        """This error as a finding."""
        why = self.explanation
        return Finding(self.code, "error", why.text, why.reason_code, why.values)
