"""List the images of a BIDS dataset as they are on disk, and validate their names.

`Listing` reads only the folders that it is asked about, so another participant's files can neither
slow nor stop a job. pathspec and the validator are imported on first use, because the single-file
commands do not need them. String paths are relative to the dataset and have forward slashes.
"""

import copy
import os
import re
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from stat import S_ISDIR
from typing import TYPE_CHECKING, Any

from bids_flipqc.bids import names
from bids_flipqc.catalogue import Code
from bids_flipqc.files import read_text
from bids_flipqc.findings import Finding, InputError, explain, make_finding

if TYPE_CHECKING:
    from pathspec import GitIgnoreSpec

_IMAGE_EXTENSIONS = (".nii", ".nii.gz")
# Other formats of MRI volumes. Of a pair of files, only one is named.
_OTHER_EXTENSION = re.compile(
    r"\.(mg[hz]|img|mnc|nrrd|nhdr|mh[ad]|mi[fh]|brik|rec|dcm|ima|nii|vmr|v|zarr|fdf)"
    r"(\.(gz|bz2|xz|zst|zip))?$|(^|/)2dseq$",
    re.IGNORECASE,
)
# Of a pair that cannot be read, `flipqc check` may have only the header.
_HEADER_EXTENSION = re.compile(r"\.(hdr|head|par)(\.(gz|bz2|zst))?$", re.IGNORECASE)
# Microscopy and EEG use some of those extensions for data that are no scan of the head.
_NO_SCAN_FOLDER = re.compile(r"/(micr|eeg)/")
_NON_RAW_FOLDERS = {"code", "derivatives", "sourcedata", "stimuli", "models", "docs", "logs"}
_BIDS_FOLDER_NAME = re.compile(r"(sub|ses)-[^.]+|anat|func|dwi|fmap|perf|pet|mrs")
_PARTICIPANT_OR_SESSION_FOLDER = re.compile(r"sub-[^/]+/(ses-[^/]+/)?")
# BIDS needs four levels. The limit also ends a loop of symbolic links.
MAX_PATH_DEPTH = 6


def is_image(path: str) -> bool:
    """Return whether a path ends in .nii or .nii.gz, in any letter case."""
    return path.lower().endswith(_IMAGE_EXTENSIONS)


def is_other_format(path: str) -> bool:
    """Return whether a path is that of a scan which is no .nii or .nii.gz file."""
    if names.is_loose(path) and _HEADER_EXTENSION.search(path):
        return True
    return bool(_OTHER_EXTENSION.search(path)) and not (
        is_image(path) or _NO_SCAN_FOLDER.search(path)
    )


def participant_of(path: str) -> str | None:
    """Return the ``sub-<label>`` folder that a relative path starts with, or a derivative's."""
    if names.is_derivative(path):
        return names.owner_of_derivative(path)
    folder, slash, _ = path.partition("/")
    return folder if slash and folder.startswith("sub-") else None


class Listing:
    """A dataset's raw data, without hidden files, derivatives or what ``.bidsignore`` matches."""

    def __init__(self, root: Path) -> None:
        self.root = root
        try:
            lines = read_text(root / ".bidsignore").splitlines()
        except InputError:
            lines = []
        self._bidsignore = _BidsIgnore(lines)

    def participants(self) -> list[str]:
        """Return the sorted names of the participants' folders, such as ``"sub-01"``."""
        with os.scandir(self.root) as entries:
            folders = [
                entry.name
                for entry in entries
                if entry.name.startswith("sub-") and _is_folder(entry)
            ]
        return sorted(folder for folder in folders if self._is_raw_data(f"{folder}/"))

    def walk(
        self, top: str = "", skip: Path | None = None, any_format: bool = False
    ) -> tuple[list[str], list[str]]:
        """Return the NIfTI images under `top`, or all images, and the unreadable folders, sorted.

        Broken links count as images, since their content may not be fetched yet. An empty
        participant or session folder counts as unreadable, as an uninstalled DataLad subdataset
        looks like that. `skip` is a folder not to enter, such as an output folder in the dataset.
        """
        skipped = os.path.relpath(skip.resolve(), self.root.resolve()) + "/" if skip else None
        images, unreadable_folders = [], []
        pending = [f"{top}/" if top else ""]
        while pending:
            folder = pending.pop()
            try:
                paths = self._list_folder(folder)
            except OSError:
                unreadable_folders.append(folder.rstrip("/"))
                continue
            has_visible_entries = any("/." not in path for path in paths)
            if _PARTICIPANT_OR_SESSION_FOLDER.fullmatch(folder) and not has_visible_entries:
                unreadable_folders.append(folder.rstrip("/"))
            for path in paths:
                is_listed = is_image(path) or (any_format and is_other_format(path))
                if path.endswith("/") and path != skipped and self._is_raw_data(path):
                    pending.append(path)
                    # A Zarr image is a folder.
                    if any_format and path.endswith(".zarr/") and is_other_format(path[:-1]):
                        images.append(path[:-1])
                elif is_listed and self._is_raw_data(path):
                    images.append(path)
        return sorted(images), sorted(unreadable_folders)

    def ignored_images(self, skip: Path | None = None) -> list[str]:
        """Return the images that only ``.bidsignore`` keeps out of `walk`, sorted."""
        if not self._bidsignore.has_patterns:
            return []
        unfiltered = copy.copy(self)
        unfiltered._bidsignore = _BidsIgnore([])
        every, listed = (each.walk(skip=skip, any_format=True)[0] for each in (unfiltered, self))
        return sorted(set(every) - set(listed))

    def _list_folder(self, folder: str) -> list[str]:
        """Return the paths of a folder's entries. The path of a folder ends with a slash."""
        with os.scandir(self.root / folder) as entries:
            return [
                f"{folder}{entry.name}/" if _is_folder(entry) else f"{folder}{entry.name}"
                for entry in entries
            ]

    def _is_raw_data(self, path: str) -> bool:
        """Return whether a file, or a folder written with a final slash, is to be listed."""
        parts = path.rstrip("/").split("/")
        return not (
            len(parts) > MAX_PATH_DEPTH
            or any(part.startswith(".") or part in _NON_RAW_FOLDERS for part in parts)
            or self._bidsignore.matches(path)
        )


def _is_folder(entry: os.DirEntry[str]) -> bool:
    """Return whether an entry is a folder, or a broken link with the name of a BIDS folder."""
    try:
        return S_ISDIR(entry.stat().st_mode) if entry.is_symlink() else entry.is_dir()
    except OSError:
        return bool(_BIDS_FOLDER_NAME.fullmatch(entry.name))


class _BidsIgnore:
    """The patterns of ``.bidsignore``, which mean what they would in ``.gitignore``."""

    def __init__(self, lines: list[str]) -> None:
        self._for_files = _parse_patterns(lines)
        # Given a folder, pathspec lets "*" overrule a later "!*/", and so breaks an allow-list. It
        # is right about files, so a folder is matched as a file, by patterns without a final slash.
        self._for_folders = _parse_patterns([re.sub(r"/\s*$", "", line) for line in lines])
        self.has_patterns = len(self._for_files) > 0

    def matches(self, path: str) -> bool:
        """Return whether a file, or a folder written with a final slash, is ignored."""
        patterns = self._for_folders if path.endswith("/") else self._for_files
        return patterns.match_file(path.rstrip("/"))


def _parse_patterns(lines: list[str]) -> "GitIgnoreSpec":
    """Parse the lines of ``.bidsignore``, leaving out those that are not gitignore syntax."""
    from pathspec import GitIgnoreSpec

    patterns: list[Any] = []
    for line in lines:
        with suppress(ValueError, re.error):
            patterns += GitIgnoreSpec.from_lines([line]).patterns
    return GitIgnoreSpec(patterns)


@dataclass(frozen=True)
class BIDSImage:
    """An image's path, the `stem` of its outputs (see `names.stems`), and its name's faults."""

    path: str
    stem: str
    findings: tuple[Finding, ...] = ()

    @property
    def suffix(self) -> str:
        return names.suffix_of(self.path)

    @property
    def session(self) -> str | None:
        return names.session_of(self.path)


def parse_images(paths: list[str]) -> list[BIDSImage]:
    """Validate the names of images, and report those that differ only in their extension."""
    return [_parse_image(path, stem) for path, stem in names.stems(paths).items()]


def _parse_image(path: str, stem: str) -> BIDSImage:
    from bids_validator import BIDSValidator

    findings = []
    if not (names.is_loose(path) or BIDSValidator().is_bids(f"/{path}")):
        why = explain(
            "invalid_bids_name",
            "The file's name or folder is not valid BIDS, so other BIDS tools will ignore it. "
            "Rename it, or list it in .bidsignore.",
        )
        findings.append(make_finding(Code.MISNAMED, why))
    if stem != names.split_name(path)[0]:
        why = explain(
            "same_name_other_extension",
            "Another image in this folder has the same name with another extension. Keep only one.",
        )
        findings.append(make_finding(Code.DUPLICATE_IMAGE, why))
    return BIDSImage(path, stem, tuple(findings))
