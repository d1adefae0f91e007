"""List the images of derivatives datasets and of FreeSurfer subjects folders.

A derivative is named by its path from the raw dataset, which starts with ``derivatives/`` or
``../``. The output folder remembers the folders of ``--derivatives``, so that the group level and
a repair see the same images as the participant level did.
"""

import os
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path

from bids_flipqc.bids import names
from bids_flipqc.bids.index import MAX_PATH_DEPTH, is_image, is_other_format
from bids_flipqc.files import read_json_object, to_json, write_text
from bids_flipqc.findings import InputError

# The rest of a subject's hundred volumes were made from these.
_FREESURFER_FILE = re.compile(r".*/mri/(orig|norm|aseg|aparc\+aseg)\.mgz")
# These hold inputs, or no data.
_OTHER_FOLDERS = ("sourcedata", "code", "logs", "figures")
_FOLDERS_KEY = "folders"


def relative_folder(root: Path, folder: Path) -> str:
    """Return a folder's path from the dataset, or raise `InputError` if it holds no derivatives."""
    if not folder.is_dir():
        raise InputError(str(folder), "is no folder, so it cannot be given to --derivatives")
    # A folder inside the dataset may be a link to another disk, and keeps its name all the same.
    path = Path(os.path.relpath(folder, root)).as_posix()
    if path.startswith(".."):
        path = Path(os.path.relpath(folder.resolve(), root.resolve())).as_posix()
    if not names.is_derivative(f"{path}/") or root.resolve().is_relative_to(folder.resolve()):
        cause = "must lie in the dataset's derivatives folder, or apart from the dataset"
        raise InputError(str(folder), cause)
    return path


def remembered_folders(out: Path) -> list[str]:
    """Return the folders that any run into this output folder was given."""
    with suppress(InputError):
        folders = read_json_object(out / names.DERIVATIVE_FOLDERS, "").get(_FOLDERS_KEY)
        if isinstance(folders, list):
            return [each for each in map(str, folders) if names.is_derivative(f"{each}/")]
    return []


def remember_folders(root: Path, out: Path, given: Iterable[Path]) -> None:
    """Add to the remembered folders."""
    known = set(remembered_folders(out))
    if new := {relative_folder(root, each) for each in given} - known:
        write_text(out / names.DERIVATIVE_FOLDERS, to_json({_FOLDERS_KEY: sorted(known | new)}))


def list_derivatives(root: Path, out: Path, participants: Iterable[str]) -> list[str]:
    """Return, sorted, these participants' images in the remembered folders."""
    wanted = set(participants)
    found = {
        path
        for folder in remembered_folders(out)
        for path in _walk(root, folder, out, wanted)
        if names.owner_of_derivative(path) in wanted
        if is_image(path) or _FREESURFER_FILE.fullmatch(path)
    }
    return sorted(found)


def count_unchecked(root: Path, out: Path, checked: Iterable[str]) -> int:
    """Count the other images, of any format, in ``derivatives`` and the remembered folders."""
    folders = {"derivatives", *remembered_folders(out)}
    return len({path for each in folders for path in _walk(root, each, out)}.difference(checked))


def is_derivative_dataset(root: Path) -> bool:
    """Return whether a dataset's own ``DatasetType`` is ``derivative``."""
    with suppress(InputError):
        description = read_json_object(root / "dataset_description.json", "")
        return description.get("DatasetType") == "derivative"
    return False


def _walk(root: Path, top: str, out: Path, participants: set[str] | None = None) -> Iterator[str]:
    """List the images under a folder, without this program's outputs or other participants'."""
    for folder, subfolders, files in os.walk(root / top, followlinks=True):
        below = Path(folder).relative_to(root / top).parts
        is_output = names.GROUP_SUMMARY in files or Path(folder).resolve() == out.resolve()
        is_repair = "dataset_description.json" not in files and "code" in subfolders
        is_repair = is_repair and any(Path(folder).glob(f"{names.REPAIR_LOG_PREFIX}*"))
        if is_output or is_repair or len(below) > MAX_PATH_DEPTH:
            subfolders.clear()
            continue
        subfolders[:] = [
            name
            for name in subfolders
            if not name.startswith(".") and name not in _OTHER_FOLDERS
            if participants is None
            or names.owner_of_derivative(f"/{name}/") in {None, *participants}
        ]
        for name in files:
            if not name.startswith(".") and (is_image(name) or is_other_format(name)):
                yield "/".join([top, *below, name])
