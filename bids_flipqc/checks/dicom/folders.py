"""The option ``--dicom-dir``."""

import uuid
from dataclasses import dataclass, field
from pathlib import Path


@dataclass(frozen=True)
class DicomFolders:
    """Where a run finds DICOM files.

    Attributes
    ----------
    index_dir
        Where jobs share the index, if anywhere.
    skip
        The program's own folders, which may lie among the DICOMs and change while it runs.
    run_id
        Lets a process that outlives a run, as a Dask worker does, tell that its index may be old.
    """

    roots: tuple[Path, ...]
    index_dir: Path | None = None
    skip: tuple[Path, ...] = ()
    run_id: uuid.UUID = field(default_factory=uuid.uuid4)


def find_dicom_folders(
    roots: list[Path], work_dir: Path | None, out_dir: Path
) -> DicomFolders | None:
    """Return the option's value. The index names paths, so it is never kept among the outputs."""
    if not roots:
        return None
    is_private = work_dir is not None and not work_dir.resolve().is_relative_to(out_dir.resolve())
    own_folders = tuple(folder.absolute() for folder in (out_dir, work_dir) if folder)
    absolute = tuple(root.absolute() for root in roots)
    return DicomFolders(absolute, work_dir if is_private else None, own_folders)
