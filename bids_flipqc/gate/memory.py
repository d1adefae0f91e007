"""What the group level has confirmed, kept in the output folder for the runs that follow.

Evidence lasts until its inputs change, and an input that is absent has not changed. So a later run
must still know it without the voxels, the fingerprints, the reviews or the other participants.
"""

from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import msgspec

from bids_flipqc.bids import names
from bids_flipqc.files import read_json_object, to_json
from bids_flipqc.findings import ImageFinding, InputError
from bids_flipqc.gate.reviews import Review

MEMORY_FORMAT = 1


@dataclass(frozen=True)
class OpenFinding:
    """A finding that only the group level can raise, and the `Record.content` of its image."""

    located: ImageFinding
    content: str | None


@dataclass(frozen=True, kw_only=True)
class Memory:
    """The content of ``group_evidence.json``.

    Attributes
    ----------
    checks : dict
        Each check's `Comparison.memory`, by `Check.name`.
    people : dict of str to str
        The ``person`` column of ``participants.tsv``, when that was last at hand.
    mirrored : dict of str to str
        The `Record.content` of each image when it was found mirrored.
    acceptances : tuple of Review
        Of flags that a repair would act on, until they are rejected.
    open_findings : tuple of OpenFinding
        For the participant level, which cannot compare participants.
    is_damaged : bool
        Whether the file could not be read, and so must not be replaced.
    """

    format_version: int = MEMORY_FORMAT
    checks: dict[str, Any] = field(default_factory=dict)
    people: dict[str, str] = field(default_factory=dict)
    mirrored: dict[str, str | None] = field(default_factory=dict)
    acceptances: tuple[Review, ...] = ()
    open_findings: tuple[OpenFinding, ...] = ()
    is_damaged: bool = False

    def as_json(self) -> str:
        """Return the text of the file."""
        content = asdict(self)
        del content["is_damaged"]
        return to_json(content)


def read_memory(out_dir: Path) -> Memory:
    """Read what earlier group levels confirmed, or raise `InputError` if the file is damaged."""
    name = names.GROUP_EVIDENCE
    if not (out_dir / name).exists():
        return Memory()
    content = read_json_object(out_dir / name, name)
    if (version := content.get("format_version")) != MEMORY_FORMAT:
        raise InputError(name, f"has the format version {version}, which this release cannot read")
    try:
        return msgspec.convert(content, Memory)
    except (msgspec.ValidationError, UnicodeError) as error:
        raise InputError(name, f"is damaged ({error})") from error
