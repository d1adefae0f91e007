"""Find the images among any files and folders, with their sidecars, and account for the rest."""

import os
import re
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from bids_flipqc.bids.gradient_files import read_bvals
from bids_flipqc.bids.index import is_image, is_other_format
from bids_flipqc.bids.names import split_name
from bids_flipqc.bids.sidecars import find_gradient_file
from bids_flipqc.exits import Exit, FatalError
from bids_flipqc.files import read_json_object
from bids_flipqc.findings import InputError
from bids_flipqc.image import formats
from bids_flipqc.image.afni_names import split_selector
from bids_flipqc.image.reading import open_decompressed, open_scan, parse_header
from bids_flipqc.repair.single_file import read_metadata
from bids_flipqc.workflow.options import DESCRIPTION_FILE, is_generated_by_us

DICOM = "a DICOM file"
INPUTS_FOLDER = "inputs"
# The key in its description that marks a dataset as made by `staging`, and so as safe to delete.
STAGED_MARK = "LinkedByFlipqcCheck"
_START_BYTES = 540
# The files that this program writes to an output folder, which may hold the user's images too.
_OWN_OUTPUT = re.compile(
    r"README|.*\.(html|json|tsv|xml|md|bib|npy|png|svg|webp)|.*desc-.*_(boldmap|aligned)\.nii\.gz"
)


@dataclass
class LooseImage:
    """An image, all its `files`, and its `sidecars` by their BIDS endings, such as ``".bval"``."""

    path: Path
    files: list[Path]
    sidecars: dict[str, Path] = field(default_factory=dict)
    metadata: dict[str, Any] = field(default_factory=dict)

    @property
    def stem(self) -> str:
        return split_name(self.path.name)[0]


def is_staged(root: Path) -> bool:
    """Return whether a dataset was made by `staging.stage`."""
    try:
        return STAGED_MARK in read_json_object(root / DESCRIPTION_FILE, DESCRIPTION_FILE)
    except InputError:
        return False


def discover(given: list[Path]) -> tuple[list[LooseImage], dict[Path, str]]:
    """Return the images, and what each file is that neither is one nor belongs with one.

    A file counts as an image by its name or by its content, so a damaged one is not lost.
    """
    files = {_identity(path): path for each in given for path in _files_under(each)}
    images, others, claimed = [], {}, set()
    for identity, path in files.items():
        if identity in claimed:
            continue
        if what := _why_no_image(path):
            others[identity] = what
            continue
        images.append(_with_sidecars(path))
        claimed |= set(map(_identity, [*images[-1].files, *images[-1].sidecars.values()]))
    unclaimed = {files[each]: what for each, what in others.items() if each not in claimed}
    for table in _adopt_gradient_tables(images, list(unclaimed)):
        del unclaimed[table]
    return images, unclaimed


def _identity(path: Path) -> Path:
    """The file's own link is not followed, as git-annex gives equal files one target."""
    return path.parent.resolve() / path.name


def _files_under(given: Path) -> Iterator[Path]:
    """Yield a file, or a folder's files but for hidden ones and this program's results."""
    path, selector = split_selector(given)
    if selector is not None:
        raise FatalError(Exit.USAGE, "only whole files are checked: leave out the [...]", given)
    if not os.path.lexists(path):
        raise FatalError(Exit.MISSING_INPUT, "no such file or folder", path)
    if not path.is_dir():
        yield path
        return
    visited: set[Path] = set()
    output_folders: list[Path] = []
    for parent, folders, names in os.walk(path, onerror=_refuse_folder, followlinks=True):
        folder = Path(parent)
        if folder.resolve() in visited or (folder.parent in output_folders and is_staged(folder)):
            folders.clear()
            continue
        visited.add(folder.resolve())
        if is_generated_by_us(folder):
            output_folders.append(folder)
        is_output = any(map(folder.is_relative_to, output_folders))
        folders[:] = sorted(name for name in folders if not name.startswith("."))
        for name in sorted(names):
            if not (name.startswith(".") or (is_output and _OWN_OUTPUT.fullmatch(name))):
                yield folder / name


def _refuse_folder(error: OSError) -> None:
    raise FatalError(Exit.MISSING_INPUT, f"cannot be read ({error.strerror})", error.filename)


def _why_no_image(path: Path) -> str | None:
    start = b""
    with suppress(InputError):
        if path.is_file():
            with open_decompressed(path, str(path)) as stream:
                start = stream.read(_START_BYTES)
            parse_header(start, str(path))
            return None
    if start[128:132] == b"DICM" or path.suffix.lower() in (".dcm", ".ima"):
        return DICOM
    if is_image(path.name) or is_other_format(path.name) or formats.is_read_by_nibabel(path):
        return None
    refusal = formats.refusal_by_name(path, str(path))
    return str(refusal.explanation.values["what"]) if refusal else "neither an image nor a sidecar"


def _parts_of(path: Path) -> list[Path]:
    """Return the files of an image, whose header and voxels may be apart."""
    with suppress(InputError):
        if formats.is_read_by_nibabel(path):
            return formats.files_of(formats.load(path, str(path)))
    return [path]


def _with_sidecars(path: Path) -> LooseImage:
    image = LooseImage(path, _parts_of(path))
    candidates = {
        ".json": path.with_name(f"{image.stem}.json"),
        "context.tsv": path.with_name(f"{image.stem}context.tsv"),
    }
    for extension in (".bval", ".bvec"):
        plural = path.with_name(f"{image.stem}{extension}s")
        candidates[extension] = find_gradient_file(path, extension) or plural
    image.sidecars = {ending: each for ending, each in candidates.items() if os.path.lexists(each)}
    # The checks report a damaged sidecar.
    with suppress(InputError):
        image.metadata = read_metadata(path)
    return image


def _adopt_gradient_tables(images: list[LooseImage], files: list[Path]) -> list[Path]:
    """Give a table with another name, such as FSL's ``bvals``, to the one series that it fits."""
    tables: dict[tuple[Path, str], dict[str, Path]] = defaultdict(dict)
    for path in files:
        for word in ("bval", "bvec"):
            if word in path.name.lower():
                tables[path.parent, path.name.lower().replace(word, "")][f".{word}"] = path
    fits = [
        (image, table)
        for table in tables.values()
        for image in images
        if len(table) == 2 and ".bval" not in image.sidecars and _fits(image, table[".bval"])
    ]
    adopted: list[Path] = []
    for image, table in fits:
        if sum(other is image or its_table is table for other, its_table in fits) == 1:
            image.sidecars |= table
            adopted += table.values()
    return adopted


def _fits(image: LooseImage, bval: Path) -> bool:
    try:
        read_bvals(bval, str(bval), open_scan(image.path).n_volumes)
    except InputError:
        return False
    return image.path.parent == bval.parent
