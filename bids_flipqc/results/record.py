"""The stored result of one image: its fields, and how it is written and read.

``docs/outputs.md`` describes the file. The field names are its JSON keys, so they never change.
"""

import math
import os
import sys
import types
import typing
from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import asdict, dataclass, field, is_dataclass, replace
from enum import StrEnum
from functools import cache
from pathlib import Path
from typing import Any, Literal, NoReturn

from bids_flipqc._version import __version__
from bids_flipqc.bids import names
from bids_flipqc.bids.acquisition import Acquisition
from bids_flipqc.bids.checksums import Checksum
from bids_flipqc.catalogue import Code
from bids_flipqc.checks import registry
from bids_flipqc.checks.base import Check
from bids_flipqc.checks.bold.result import BoldResult
from bids_flipqc.checks.flip.result import DECIDED_VERDICTS, FlipResult
from bids_flipqc.checks.gradients.result import GradientResult
from bids_flipqc.checks.laterality.result import LateralityResult, TemplateScore
from bids_flipqc.checks.orientation.result import OrientationResult, OrientationVerdict
from bids_flipqc.checks.regions.result import Normalisation
from bids_flipqc.files import read_json_object, to_json, write_text
from bids_flipqc.findings import Explanation, Finding, InputError
from bids_flipqc.image.reference_volume import VoxelDigest
from bids_flipqc.results.migration import migrate

# Raise it, and add a migration, for any change that defaults cannot supply to an older record.
RECORD_FORMAT = 2
# The format of the group summary, of the stored figures and of the output of --json.
OUTPUT_FORMAT = 1
# Says which checks a record has had. Revision 0 took only a T1w or a T2w as a reference, and did
# not read the `.bvec`.
REVISION = 1
# The key in `Record.options` under which the references that were tried are listed.
REFERENCES_TRIED = "references_tried"
# The findings which mean that an image could not be checked at all.
_FAILURES = (
    Code.UNREADABLE,
    Code.FILE_MISSING,
    Code.CONTENT_MISSING,
    Code.IMAGE_TOO_LARGE,
    Code.WORKER_LOST,
    Code.PROCESSING_FAILED,
)


@dataclass(frozen=True, kw_only=True)
class Record:
    """All that the participant level found out about one image.

    Attributes
    ----------
    image : str
        The path relative to the dataset, as are `reference` and the keys of `inputs`.
    participant_id, session : str
        The BIDS labels. The first has its ``sub-``.
    kind : str
        The BIDS suffix, such as ``"T1w"``.
    person : str or None
        The participant's value in the ``person`` column of ``participants.tsv``.
    scanner : str or None
        The scanner that the sidecar names.
    reference : str or None
        The image that it was compared with.
    exempt : str or None
        Why it has no left and right to check, as a phase image has none.
    alignable : bool
        False if its quality or its header rules out any registration.
    results : dict
        Each check's result, by `Check.name`. In the file these are keys of the top level.
    findings : tuple of Finding
    acquisition : Acquisition or None
        The matrix, voxel size and orientation in its header.
    metadata : dict
        The sidecar fields that its page shows.
    options : dict
        The options that the results depend on.
    inputs : dict
        The checksum of every file that the results depend on.
    outputs : tuple of str
        The files that were written for it, relative to the output folder.
    """

    format_version: int = RECORD_FORMAT
    software_version: str = __version__
    revision: int = 0
    image: str
    participant_id: str
    session: str | None = None
    kind: str
    person: str | None = None
    scanner: str | None = None
    reference: str | None = None
    exempt: str | None = None
    alignable: bool = True
    results: dict[str, Any] = field(default_factory=dict)
    findings: tuple[Finding, ...] = ()
    acquisition: Acquisition | None = None
    metadata: dict[str, str] = field(default_factory=dict)
    options: dict[str, Any] = field(default_factory=dict)
    inputs: dict[str, Checksum] = field(default_factory=dict)
    outputs: tuple[str, ...] = ()

    def with_results(self, **results: object) -> "Record":
        """Return a copy with these results, given by `Check.name`. None removes a result."""
        merged = self.results | results
        return replace(self, results={k: v for k, v in merged.items() if v is not None})

    # The keys of `results` are those of the first release, and so differ from some of these names.

    @property
    def flip(self) -> FlipResult | None:
        """The flip check. None for an exempt image and for a participant's first reference."""
        return self.results.get("flip")

    @property
    def laterality(self) -> LateralityResult | None:
        """The laterality of a T1w, by the bundled model."""
        return self.results.get("side")

    @property
    def template_score(self) -> TemplateScore | None:
        """The laterality score of a T1w against ``--template``."""
        return self.results.get("laterality")

    @property
    def orientation(self) -> OrientationResult | None:
        """The image's own test against a template. None if it was left to a linked image."""
        return self.results.get("orientation")

    @property
    def matches_template(self) -> bool:
        """Whether a template confirms where the image's anterior and superior are."""
        if self.orientation:
            return self.orientation.verdict == OrientationVerdict.CORRECT
        # Releases before 0.3.0 tested only a T1w, and gave none a score that did not match.
        return self.laterality is not None and self.laterality.score is not None

    @property
    def gradient_file_checksums(self) -> dict[str, str | None]:
        """The SHA-256 of the bval and bvec that apply to it, by extension. Either may be absent."""
        files = sorted(self.inputs, key=lambda name: name.count("/"))
        return {
            name[-5:]: self.inputs[name].sha256
            for name in files
            if name.endswith((".bval", ".bvec"))
        }

    @property
    def gradients(self) -> GradientResult | None:
        """The check of a DWI's gradient table."""
        return self.results.get("gradients")

    @property
    def bold(self) -> BoldResult | None:
        """The temporal metrics of a BOLD run."""
        return self.results.get("bold")

    @property
    def normalisation(self) -> Normalisation | None:
        """How a BOLD run was mapped to the template."""
        return self.results.get("placement")

    @property
    def voxels(self) -> VoxelDigest | None:
        """The digest of the voxel values, by which copies are found."""
        return self.results.get("voxels")

    @property
    def failure(self) -> Finding | None:
        """The reason why the image itself could not be checked, if it could not."""
        if not self.findings:
            return None
        first = self.findings[0]
        return first if first.code in _FAILURES and first.values.get("file") == self.image else None

    @property
    def left_out(self) -> Finding | None:
        """The finding which says that only the image's header was audited, if there is one."""
        return next((each for each in self.findings if each.code == Code.LEFT_OUT), None)

    @property
    def is_reference(self) -> bool:
        """Whether the image has no flip check of its own, because others are compared with it."""
        return self.flip is None and not self.left_out and not self.failure

    @property
    def verdict(self) -> str | None:
        """The verdict of its flip check."""
        return self.flip.verdict if self.flip else None

    @property
    def is_decided(self) -> bool:
        """Whether its flip check says that it is, or is not, mirrored."""
        return self.verdict in DECIDED_VERDICTS

    @property
    def tried(self) -> list[str]:
        """Every reference that it was compared with, whatever the verdict."""
        tried = self.options.get(REFERENCES_TRIED)
        return [str(path) for path in tried] if isinstance(tried, list) else []

    @property
    def sha256(self) -> str | None:
        """The checksum of the file as it was when it was checked."""
        return self.inputs[self.image].sha256 if self.image in self.inputs else None


def group_by_participant(records: Iterable[Record]) -> dict[str, list[Record]]:
    """Return the records of each participant, by ``participant_id``, in the order given."""
    groups: dict[str, list[Record]] = defaultdict(list)
    for record in records:
        groups[record.participant_id].append(record)
    return groups


def record_content(record: Record) -> dict[str, Any]:
    """Return a record as it is stored, with a key for every check."""
    content = asdict(record)
    results = content.pop("results")
    return content | {name: results.get(name) for name in _result_types(registry.CHECKS)}


def write_record(path: Path, record: Record) -> None:
    """Write a record as JSON, so that a reader sees all of it or none."""
    write_text(path, to_json(record_content(record)))


def read_record(path: Path) -> Record:
    """Read a record of any released format.

    Parameters
    ----------
    path : Path

    Returns
    -------
    Record
        In the current format.

    Raises
    ------
    InputError
        If the file is missing, damaged, or written by a newer release.
    """
    content = read_json_object(path, str(path))
    version = content.get("format_version")
    if version not in range(1, RECORD_FORMAT + 1):
        newer = isinstance(version, int) and version > RECORD_FORMAT
        cause = "needs a newer bids_flipqc" if newer else "is not a result of bids_flipqc"
        raise InputError(str(path), f"{cause} (its format version is {version})")
    try:
        if version == 1:
            content = migrate(content)
        results = {
            name: _parser_for(result_type)(content[name])
            for name, result_type in _result_types(registry.CHECKS).items()
            if content.get(name) is not None
        }
        record: Record = _parser_for(Record)(content | {"results": results})
    except (TypeError, AttributeError, OverflowError) as error:
        raise InputError(str(path), f"is a damaged result ({error})") from error
    return record


def read_records(
    out_dir: Path, participant: str | None = None
) -> tuple[dict[str, Record], list[Explanation]]:
    """Read the records in an output folder.

    Parameters
    ----------
    out_dir : Path
    participant : str, optional
        Read only this participant's, given with ``sub-``.

    Returns
    -------
    records : dict of str to Record
        By the record's path relative to `out_dir`.
    errors : list of Explanation
        One for each file that could not be read.
    """
    folders = [out_dir / participant] if participant else sorted(out_dir.glob("sub-*/"))
    # These are strings, because pathlib would take a tenth of the time for a large dataset.
    prefix_length = len(str(out_dir / "_")) - 1
    paths = [
        f"{parent}{os.sep}{name}"
        for folder in folders
        for parent, _, files in os.walk(folder)
        for name in files
        if name.endswith(names.RECORD_ENDING) and not name.startswith(".")
    ]
    records, errors = {}, []
    for path in sorted(paths):
        name = path[prefix_length:].replace(os.sep, "/")
        try:
            records[name] = read_record(Path(path))
        except InputError as error:
            errors.append(InputError(name, error.cause, error.code).explanation)
    return records, errors


@cache
def _result_types(checks: tuple[Check[Any], ...]) -> dict[str, Any]:
    return {check.name: check.result_type for check in checks if is_dataclass(check.result_type)}


@cache
def _parser_for(annotation: Any) -> Callable[[Any], Any]:
    """Return a function that builds the annotated type from JSON, or raises `TypeError`."""
    origin, arguments = typing.get_origin(annotation), typing.get_args(annotation)
    if is_dataclass(annotation):
        hints = typing.get_type_hints(annotation)
        parsers = {name: _parser_for(hint) for name, hint in hints.items()}
        build: Any = annotation
        return lambda data: build(**{k: parsers[k](v) for k, v in data.items() if k in parsers})
    if origin in (types.UnionType, typing.Union):
        parse_present = _parser_for(arguments[0])
        return lambda data: None if data is None else parse_present(data)
    if origin is tuple:
        parse_item = _parser_for(arguments[0])
        return lambda data: tuple(map(parse_item, data))
    if origin is dict:
        parse_value = _parser_for(arguments[1])
        return lambda data: {sys.intern(key): parse_value(value) for key, value in data.items()}
    return _scalar_parser_for(annotation)


def _scalar_parser_for(annotation: Any) -> Callable[[Any], Any]:
    """Return a function that checks one JSON value. A large dataset has millions of them."""

    def refuse(data: Any) -> NoReturn:
        raise TypeError(f"unexpected value {data!r:.40}")

    if annotation is Any:
        return lambda data: data
    if annotation is str:
        # Most text recurs in many records, and is then kept once. Anything else is a TypeError.
        return sys.intern
    if annotation is float:
        return lambda data: data if math.isfinite(data) else refuse(data)
    if typing.get_origin(annotation) is Literal:
        allowed = typing.get_args(annotation)
        return lambda data: sys.intern(data) if data in allowed else refuse(data)
    if isinstance(annotation, type) and issubclass(annotation, StrEnum):
        members = {member.value: member for member in annotation}
        return lambda data: members.get(data) or refuse(data)
    expected = typing.get_origin(annotation) or annotation
    return lambda data: data if isinstance(data, expected) else refuse(data)
