"""Find the files of an atlas: its label image, and the lookup table that applies to it."""

import hashlib
import logging
import re
from dataclasses import dataclass
from pathlib import Path

from bids_flipqc.bids.names import split_name
from bids_flipqc.catalogue import Code
from bids_flipqc.checks.regions.lookup_table import read_lookup_table
from bids_flipqc.files import read_text, require_file
from bids_flipqc.findings import InputError, explain

logger = logging.getLogger(__name__)

# What follows the image's stem in the name of a table that is not a BIDS one.
_OTHER_ENDINGS = (".csv", ".txt", ".nii.txt", "_LUT.txt", ".lut", ".ctab", ".xml")
_FREESURFER_TABLE = "FreeSurferColorLUT.txt"


@dataclass(frozen=True)
class AtlasFiles:
    """The absolute paths of an atlas's label image and lookup table.

    `digest`, a SHA-256 hash of the region names and the image file, identifies it in results.
    """

    image: Path
    table: Path
    digest: str


def find_atlas(image: Path) -> AtlasFiles:
    """Find the lookup table of a label image, and hash both, or raise `InputError`.

    The table is found by BIDS inheritance, or else where FreeSurfer and FSL keep theirs.
    """
    require_file(image, str(image))
    path = _find_table(image)
    table = read_lookup_table(path)
    if table.encoding_was_guessed:
        logger.warning(
            "%s: is not Unicode, and is read as Windows-1252. If the regions' names look wrong, "
            "save it as UTF-8.",
            path,
        )
    digest = hashlib.sha256(repr(table.names).encode())
    try:
        with image.open("rb") as stream:
            digest.update(hashlib.file_digest(stream, "sha256").digest())
    except OSError as error:
        raise InputError(str(image), f"cannot be read ({error.strerror})") from error
    return AtlasFiles(image.absolute(), path.absolute(), digest.hexdigest())


def _find_table(image: Path) -> Path:
    stem = split_name(image.name)[0]
    stem_without_resolution = re.sub(r"_res-[^_]+", "", stem)
    own_names = [f"{stem}.tsv", f"{stem_without_resolution}.tsv"]
    own_names += [stem + ending for ending in _OTHER_ENDINGS]
    table = (
        _first_present(image.parent, own_names)
        or _inherited_table(image, stem)
        or _fsl_table(image, stem)
        or _first_present(image.parent, [_FREESURFER_TABLE])
    )
    if table is None:
        cause = f"has no lookup table beside it. Add {stem}.tsv, with the columns index and name"
        raise InputError(str(image), cause, Code.FILE_MISSING)
    return table


def _first_present(folder: Path, names: list[str]) -> Path | None:
    # A dangling link counts as found, so that reading it reports the missing content.
    paths = (folder / name for name in names)
    return next((path for path in paths if path.exists() or path.is_symlink()), None)


def _inherited_table(image: Path, stem: str) -> Path | None:
    """Return the nearest, most specific TSV that has the image's suffix and no other entities."""
    *entities, suffix = stem.split("_")
    for folder in _folders_up_to_dataset(image):
        applicable = {}
        for path in sorted(folder.glob("*.tsv")):
            *table_entities, table_suffix = path.stem.split("_")
            if table_suffix == suffix and set(table_entities) <= set(entities):
                applicable[path] = set(table_entities)
        if not applicable:
            continue
        # A template's folder may also have a table for its tissue classes, which names no atlas.
        rank = {
            path: (any(each.startswith("atlas-") for each in found), len(found))
            for path, found in applicable.items()
        }
        best = [path for path in rank if rank[path] == max(rank.values())]
        if len(best) > 1:
            why = explain(
                "ambiguous_lookup_table",
                "has several lookup tables that apply equally, {tables:list}. Copy the right one "
                "to {stem}.tsv",
                tables=[path.name for path in best],
                stem=stem,
            )
            raise InputError(str(image), why)
        return best[0]
    return None


def _folders_up_to_dataset(image: Path) -> list[Path]:
    """Return the image's folder and, if it is in a BIDS dataset, those above it up to the root."""
    folders = list(image.absolute().parents)
    for depth, folder in enumerate(folders):
        if (folder / "dataset_description.json").exists():
            return folders[: depth + 1]
    return folders[:1]


def _fsl_table(image: Path, stem: str) -> Path | None:
    """Return the XML file that names the image, which FSL keeps one folder above it."""
    # It names the image of one probability threshold, and serves those of the others too.
    name = re.sub(r"thr\d+", r"thr\\d+", re.escape(stem))
    mention = re.compile(rf"imagefile>(?:[^<]*/)?{name}(?:\.nii(?:\.gz)?)?\s*</")
    for folder in image.absolute().parents[:2]:
        for path in sorted(folder.glob("*.xml")):
            try:
                if mention.search(read_text(path)):
                    return path
            except InputError:
                continue
    return None
