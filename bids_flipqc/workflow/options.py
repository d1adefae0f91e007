"""The options of a run, and the checks on its input and output folders."""

import os
from dataclasses import dataclass, field
from pathlib import Path

from bids_flipqc._version import __version__
from bids_flipqc.bids import names
from bids_flipqc.bids.layout import Selection
from bids_flipqc.checks.base import CheckOptions
from bids_flipqc.exits import Exit, FatalError
from bids_flipqc.files import create_folder, read_json_object, read_text, to_json, write_text
from bids_flipqc.findings import InputError

DESCRIPTION_FILE = "dataset_description.json"
_PROGRAM_NAME = "bids_flipqc"
_README = (
    "Left-right flip checks and temporal quality metrics, made by bids_flipqc.\n\n"
    "Open group.html for the summary, or sub-<label>.html for one participant. The group_*.tsv\n"
    "tables and the pages are made from the *_flipqc.json results in the participants' folders.\n"
)


@dataclass(frozen=True, kw_only=True)
class Options(CheckOptions):
    """The options of the checks, and those that say which jobs run and how.

    `participants` holds names such as ``"sub-01"``, or none for all. `nprocs` of them are processed
    at once, or fewer if they would need more than `mem_gb`. `force` computes even the results that
    are up to date, and `validate` runs the BIDS validator.
    """

    participants: tuple[str, ...] = ()
    derivatives: tuple[Path, ...] = ()
    selection: Selection = field(default_factory=Selection)
    database_dir: Path | None = None
    force: bool = False
    validate: bool = False
    nprocs: int = 1
    mem_gb: float | None = None
    dask_scheduler: str | None = None


def require_dataset(bids_dir: Path) -> None:
    """Raise `FatalError` unless a folder can be read and has a dataset description."""
    if not bids_dir.is_dir():
        raise FatalError(Exit.MISSING_INPUT, "no such folder", bids_dir)
    if not os.access(bids_dir, os.R_OK | os.X_OK):
        raise FatalError(Exit.MISSING_INPUT, "cannot be read (Permission denied)", bids_dir)
    if not os.path.lexists(bids_dir / DESCRIPTION_FILE):
        cause = f"is not a BIDS dataset: it has no {DESCRIPTION_FILE}"
        raise FatalError(Exit.INVALID_DATASET, cause, bids_dir)


def require_separate_folders(bids_dir: Path, out_dir: Path) -> None:
    """Raise `FatalError` if writing to the output folder would change the raw data."""
    root, out = bids_dir.resolve(), out_dir.resolve()
    same = root == out or (root.exists() and out.exists() and root.samefile(out))
    if same or (out.is_relative_to(root) and out.relative_to(root).parts[0].startswith("sub-")):
        cause = (
            "the output folder cannot be the dataset or lie in a participant's folder. "
            f"Try {root / 'derivatives' / 'flipqc'}"
        )
        raise FatalError(Exit.USAGE, cause, out)


def prepare_output(out_dir: Path) -> None:
    """Make the output folder a BIDS derivative. What a curator has added to its files is kept.

    Raises `FatalError` if it cannot be made, or holds a dataset that another program wrote.
    """
    create_folder(out_dir)
    description_file, ignore_file = out_dir / DESCRIPTION_FILE, out_dir / ".bidsignore"
    stored = {}
    if is_generated_by_us(out_dir):
        stored = read_json_object(description_file, DESCRIPTION_FILE)
    elif os.path.lexists(description_file):
        cause = "holds another dataset, whose description would be lost. Choose a new folder"
        raise FatalError(Exit.CANNOT_CREATE, cause, out_dir)

    defaults = {
        "Name": "Left-right flip and temporal quality checks",
        "BIDSVersion": bids_version(),
        "DatasetType": "derivative",
    }
    this_release = {"Name": _PROGRAM_NAME, "Version": __version__}
    programs = [
        program | this_release if _names_this_program(program) else program
        for program in stored.get("GeneratedBy", [this_release])
    ]
    updated = defaults | stored | {"GeneratedBy": programs}
    if updated != stored:
        write_text(description_file, to_json(updated))

    ignored = read_text(ignore_file).splitlines() if ignore_file.is_file() else []
    if missing := [pattern for pattern in names.BIDSIGNORE if pattern not in ignored]:
        write_text(ignore_file, "\n".join([*ignored, *missing, ""]))
    if not (out_dir / "README").exists():
        write_text(out_dir / "README", _README)


def bids_version() -> str:
    """Return the BIDS version of the installed schema, by which names are validated."""
    from bidsschematools.schema import load_schema

    return str(load_schema().bids_version)


def is_generated_by_us(folder: Path) -> bool:
    """Return whether a folder's dataset description names this program under ``GeneratedBy``."""
    try:
        programs = read_json_object(folder / DESCRIPTION_FILE, DESCRIPTION_FILE)["GeneratedBy"]
        return any(map(_names_this_program, programs))
    except (InputError, LookupError, TypeError):
        return False


def _names_this_program(entry: object) -> bool:
    return isinstance(entry, dict) and entry.get("Name") == _PROGRAM_NAME
