"""The stored result of one image. docs/outputs.md describes the format."""

import json
import os
import types
import typing
from dataclasses import asdict, dataclass, field, is_dataclass
from functools import cache
from pathlib import Path
from typing import Any, Literal

from bids_flipqc._version import __version__
from bids_flipqc.catalogue import Code
from bids_flipqc.dataset import names
from bids_flipqc.dataset.fingerprints import Fingerprint
from bids_flipqc.dataset.sidecars import read_json_object
from bids_flipqc.files import write_text
from bids_flipqc.findings import Finding, InputError
from bids_flipqc.flip.result import FlipResult
from bids_flipqc.temporal.result import Event

# A change that an older record cannot meet with defaults needs a new number and a migration.
FORMAT_VERSION = 1


@dataclass(frozen=True, kw_only=True)
class Acquisition:
    """`orientation` gives the direction of each storage axis, such as "LAS"."""

    matrix: tuple[int, ...]
    n_volumes: int
    voxel_size_mm: tuple[float, ...]
    orientation: str | None
    obliquity_degrees: float | None
    data_type: str
    repetition_time_s: float | None = None


@dataclass(frozen=True, kw_only=True)
class Bold:
    summary: dict[str, float | None]
    unavailable: dict[str, str] = field(default_factory=dict)
    events: tuple[Event, ...] = ()
    motion_from: str | None = None


@dataclass(frozen=True, kw_only=True)
class Laterality:
    template: str
    score: float | None
    reason: str | None = None


@dataclass(frozen=True, kw_only=True)
class Record:
    """Paths are relative: `outputs` to the output folder, and the others to the dataset.

    `flip` is None for an image that was not itself checked: a participant's first anatomical,
    or a kind that the check does not cover.
    """

    format_version: int = FORMAT_VERSION
    software_version: str = __version__
    image: str
    participant_id: str
    session: str | None = None
    kind: str
    person: str | None = None
    scanner: str | None = None
    reference: str | None = None
    flip: FlipResult | None = None
    bold: Bold | None = None
    laterality: Laterality | None = None
    findings: tuple[Finding, ...] = ()
    acquisition: Acquisition | None = None
    metadata: dict[str, str] = field(default_factory=dict)
    options: dict[str, Any] = field(default_factory=dict)
    inputs: dict[str, Fingerprint] = field(default_factory=dict)
    outputs: tuple[str, ...] = ()

    @property
    def is_reference(self) -> bool:
        """Whether this is the anatomical that is checked only through the others."""
        left_out = any(finding.code == Code.LEFT_OUT for finding in self.findings)
        return self.flip is None and self.kind in ("T1w", "T2w") and not left_out


def to_json(content: Any) -> str:
    return json.dumps(content, indent=1, allow_nan=False) + "\n"


def write_record(path: Path, record: Record) -> None:
    write_text(path, to_json(asdict(record)))


def read_record(path: Path) -> Record:
    content = read_json_object(path, str(path))
    version = content.get("format_version")
    if version != FORMAT_VERSION:
        newer = isinstance(version, int) and version > FORMAT_VERSION
        cause = "needs a newer bids_flipqc" if newer else "is not a result of bids_flipqc"
        raise InputError(str(path), f"{cause} (its format version is {version})")
    try:
        record: Record = _reader(Record)(content)
    except (TypeError, AttributeError) as error:
        raise InputError(str(path), f"is a damaged result ({error})") from error
    return record


def read_records(
    out: Path, participant: str | None = None
) -> tuple[list[Record], list[InputError]]:
    """The stored results of one participant or of all, by image; and those that will not open."""
    tops = [out / participant] if participant else sorted(out.glob("sub-*/"))
    paths = [
        Path(folder, name)
        for top in tops
        for folder, _, files in os.walk(top)
        for name in files
        if name.endswith(names.RECORD_ENDING) and not name.startswith(".")
    ]
    records, errors = {}, []
    for path in sorted(paths):
        try:
            record = read_record(path)
            records[record.image] = record
        except InputError as error:
            errors.append(InputError(path.relative_to(out).as_posix(), error.cause, error.code))
    return [records[image] for image in sorted(records)], errors


@cache
def _reader(kind: Any) -> typing.Callable[[Any], Any]:
    """A function that builds `kind` from parsed JSON, and raises `TypeError` on a misfit."""
    origin, parts = typing.get_origin(kind), typing.get_args(kind)
    if is_dataclass(kind):
        readers = {name: _reader(hint) for name, hint in typing.get_type_hints(kind).items()}
        build: Any = kind
        return lambda data: build(**{k: readers[k](v) for k, v in data.items() if k in readers})
    if origin in (types.UnionType, typing.Union):
        inner = _reader(parts[0])
        return lambda data: None if data is None else inner(data)
    if origin is tuple:
        item = _reader(parts[0])
        return lambda data: tuple(map(item, data))
    if origin is dict:
        value = _reader(parts[1])
        return lambda data: {key: value(each) for key, each in data.items()}

    def checked(data: Any) -> Any:
        if origin is Literal:
            fits = data in parts
        elif kind is float:
            fits = isinstance(data, int | float) and abs(data) < float("inf")
        else:
            fits = kind is Any or isinstance(data, kind)
        if not fits:
            raise TypeError(f"unexpected value {data!r:.40}")
        return data

    return checked
