"""What the group level has confirmed, kept in the output folder for the runs that follow.

Evidence lasts until its inputs change, and an input that is absent has not changed. So a later run
must still know it without the voxels, the fingerprints, the reviews or the other participants.
"""

import logging
from collections.abc import Iterable
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

import msgspec

from bids_flipqc.bids import names
from bids_flipqc.checks.record import Record
from bids_flipqc.files import read_json_object, to_json, write_text
from bids_flipqc.findings import ImageFinding, InputError
from bids_flipqc.gate.reviews import (
    Review,
    Reviews,
    format_reviews,
    last_used_reviews,
    read_reviews,
)

logger = logging.getLogger(__name__)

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

    def still_mirrored(self, records: Iterable[Record]) -> set[str]:
        """Return the images that hold what was once found mirrored, under whatever name."""
        contents = set(self.mirrored.values()) - {None}
        return {each.image for each in records if contents and each.content in contents}


def keep_acceptances(out_dir: Path, participant: str, reviews: Reviews) -> None:
    """Store the acceptances that a participant's job was given, until a group level takes them."""
    if rows := [row for row in reviews.rows if row.blocks_repair]:
        path = out_dir / names.participant_reviews(participant)
        earlier = read_reviews(path).rows if path.exists() else []
        write_text(path, format_reviews(dict.fromkeys([*earlier, *rows])))


def keep_reviews(out_dir: Path, reviews: Reviews) -> Reviews:
    """Keep a copy of a given table. Return the last one given, so that the pages still show it."""
    path = out_dir / names.LAST_REVIEWS
    if not reviews.is_given:
        try:
            if path.exists():
                return read_reviews(path)
            # Release 0.3.0 kept the table only in the summary, which this run may replace.
            if (in_summary := last_used_reviews(out_dir)).is_given and in_summary.table:
                reviews = in_summary
        except InputError as error:
            logger.warning("%s. The pages do not show the earlier reviews.", error)
    if reviews.is_given and not _holds(path, reviews):
        write_text(path, format_reviews(reviews.table))
    return reviews


def _holds(path: Path, reviews: Reviews) -> bool:
    """The copy may itself be the file that was given, which must stay as it is."""
    try:
        return read_reviews(path).table == reviews.table
    except InputError:
        return False


def read_memory(out_dir: Path, with_jobs: bool = False) -> Memory:
    """Read what earlier runs confirmed, or raise `InputError` if a file is damaged.

    `with_jobs` adds the acceptances that participants' jobs have stored since the last group level.
    """
    memory = _read_group_evidence(out_dir)
    paths = _files_of_jobs(out_dir) if with_jobs else []
    added = dict.fromkeys(row for path in paths for row in read_reviews(path).rows)
    return replace(memory, acceptances=(*memory.acceptances, *added))


def write_memory(out_dir: Path, memory: Memory) -> None:
    """Store what a group level has confirmed, unless that would replace a damaged file."""
    if not memory.is_damaged:
        content = asdict(memory)
        del content["is_damaged"]
        write_text(out_dir / names.GROUP_EVIDENCE, to_json(content))
        for path in _files_of_jobs(out_dir):
            path.unlink()


def _files_of_jobs(out_dir: Path) -> list[Path]:
    return sorted(out_dir.glob(names.participant_reviews("sub-*")))


def _read_group_evidence(out_dir: Path) -> Memory:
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
