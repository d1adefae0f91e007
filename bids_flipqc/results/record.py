"""Write and read the stored result of one image. ``docs/outputs.md`` describes the file."""

import os
from contextlib import suppress
from dataclasses import asdict, is_dataclass
from functools import cache
from pathlib import Path
from typing import Any

import msgspec

from bids_flipqc.bids import names
from bids_flipqc.checks import registry
from bids_flipqc.checks.base import Check
from bids_flipqc.checks.record import RECORD_FORMAT, Record
from bids_flipqc.files import read_json_object, read_text, to_json, write_text
from bids_flipqc.findings import Explanation, InputError
from bids_flipqc.results.migration import migrate


def record_content(record: Record) -> dict[str, Any]:
    """Return a record as it is stored, with a key for every check."""
    # `msgspec.to_builtins` would omit the fields that an older file left at their defaults.
    content = asdict(record)
    results = content.pop("results")
    return content | {name: results.get(name) for name in _result_types(registry.CHECKS)}


def write_record(path: Path, record: Record) -> None:
    """Write a record as JSON, so that a reader sees all of it or none."""
    # msgspec's encoder would write NaN as null, and refuse a file name that is not UTF-8.
    write_text(path, to_json(record_content(record)))


def read_record(path: Path) -> Record:
    """Read a record of any released format, and return it in the current one.

    Raises `InputError` if the file is missing, damaged, or written by a newer release.
    """
    content = _read_content(path)
    version = content.get("format_version")
    if version not in range(1, RECORD_FORMAT + 1):
        newer = isinstance(version, int) and version > RECORD_FORMAT
        cause = "needs a newer bids_flipqc" if newer else "is not a result of bids_flipqc"
        raise InputError(str(path), f"{cause} (its format version is {version})")
    try:
        if version == 1:
            content = migrate(content)
        results = {
            name: msgspec.convert(content[name], result_type)
            for name, result_type in _result_types(registry.CHECKS).items()
            if content.get(name) is not None
        }
        return msgspec.convert(content | {"results": results}, Record)
    except (msgspec.ValidationError, UnicodeError, TypeError, AttributeError) as error:
        raise InputError(str(path), f"is a damaged result ({error})") from error


def read_records(
    out_dir: Path, participant: str | None = None
) -> tuple[dict[str, Record], list[Explanation]]:
    """Read the records in an output folder, or those of one participant such as ``sub-01``.

    Returns them by their paths relative to `out_dir`, and an error for each unreadable file.
    """
    prefix_length = len(str(out_dir / "_")) - 1
    records, errors = {}, []
    for path in record_paths(out_dir, participant):
        name = path[prefix_length:].replace(os.sep, "/")
        try:
            records[name] = read_record(Path(path))
        except InputError as error:
            errors.append(InputError(name, error.cause, error.code).explanation)
    return records, errors


def record_paths(out_dir: Path, participant: str | None = None) -> list[str]:
    """List the records' files, sorted, as strings: pathlib is slow for a large dataset."""
    folders = [out_dir / participant] if participant else out_dir.glob("sub-*/")
    return sorted(
        f"{parent}{os.sep}{name}"
        for folder in folders
        for parent, _, files in os.walk(folder)
        for name in files
        if name.endswith(names.RECORD_ENDING) and not name.startswith(".")
    )


@cache
def _result_types(checks: tuple[Check[Any], ...]) -> dict[str, Any]:
    return {check.name: check.result_type for check in checks if is_dataclass(check.result_type)}


def _read_content(path: Path) -> dict[str, Any]:
    """Parse the JSON of a record, in which every number must be finite."""
    with suppress(msgspec.DecodeError, RecursionError):
        return msgspec.json.decode(read_text(path), type=dict)
    # Either the file is damaged, or it holds the surrogates of a file name that is not UTF-8,
    # which only Python's own parser accepts. That parser also accepts NaN and infinity.
    content = read_json_object(path, str(path))
    try:
        to_json(content)
    except (ValueError, RecursionError) as error:
        raise InputError(str(path), f"is a damaged result ({error})") from error
    return content
