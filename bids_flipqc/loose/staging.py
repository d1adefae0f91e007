"""Link one person's images into a dataset in the output folder, in place of an earlier run's."""

import json
import logging
import re
import shutil
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import date
from pathlib import Path

from bids_flipqc.bids import names
from bids_flipqc.bids.demographics import DatasetDemographics, Demographics, youngest_age_years
from bids_flipqc.bids.index import is_image, is_other_format, participant_of
from bids_flipqc.bids.sources import is_derived_suffix
from bids_flipqc.exits import Exit, FatalError
from bids_flipqc.files import read_json_object, to_json, write_text
from bids_flipqc.findings import InputError
from bids_flipqc.image import formats
from bids_flipqc.image.reading import open_scan
from bids_flipqc.loose.discovery import DICOM, LooseImage, discover
from bids_flipqc.loose.kinds import Kind, guess_kind, series_stem
from bids_flipqc.repair.single_file import locate_in_dataset
from bids_flipqc.results.record import read_records
from bids_flipqc.tables import format_table
from bids_flipqc.workflow.options import DESCRIPTION_FILE, bids_version, prepare_output

logger = logging.getLogger(__name__)

INPUTS_FOLDER, INPUTS_TABLE = "inputs", "inputs.tsv"
# The key in its description that marks a dataset as made here, and so as safe to delete.
_MARK = "LinkedByFlipqcCheck"
_DEFAULT_PARTICIPANT = "sub-person"
# A scanner numbers the phase images and maps of a series at most this far after it.
_MAX_SERIES_APART = 6


@dataclass
class StagedImage:
    """An image with its kind, its spatial `shape` if it can be read, and its `path` once linked."""

    image: LooseImage
    kind: Kind
    shape: tuple[int, int, int] | None
    path: str = ""


@dataclass(frozen=True)
class Staged:
    """A dataset of one `participant`, and what each file is that was left out of it."""

    root: Path
    participant: str
    images: list[StagedImage]
    left_out: dict[Path, str]
    has_age: bool


def stage(
    given: list[Path],
    out_dir: Path,
    kinds: Mapping[Path, str],
    age: str | None,
    species: str | None,
) -> Staged:
    """Make the dataset. `kinds` has the suffixes that the user states, by file."""
    root = out_dir / INPUTS_FOLDER
    _require_safe_output(given, out_dir, root)
    found, left_out = discover(given, out_dir)
    if not found:
        advice = ". Convert the DICOMs first, as dcm2niix does" * (DICOM in left_out.values())
        raise FatalError(Exit.MISSING_INPUT, f"no image was found{advice}", given[0])
    participant = _participant(found)
    stated = {path.resolve(): suffix for path, suffix in kinds.items()}
    if unknown := stated.keys() - {image.path.resolve() for image in found}:
        raise FatalError(Exit.USAGE, "has a --kind, but is not among the images", min(unknown))
    prepare_output(out_dir)
    images = [_identify(image, stated.get(image.path.resolve())) for image in found]
    _group_series(images)

    shutil.rmtree(root, ignore_errors=True)
    name = given[0].resolve().name if len(given) == 1 else given[0].resolve().parent.name
    description = {"Name": name, "BIDSVersion": bids_version(), _MARK: True}
    write_text(root / DESCRIPTION_FILE, to_json(description))
    age, species = age or _declared_age(found), species or _declared_species(found)
    table = format_table(["participant_id", "age", "species"], [[participant, age, species]])
    write_text(root / "participants.tsv", table)
    for each in images:
        _link_image(root, participant, each)
    _remove_old_results(out_dir, participant, {each.path for each in images})
    rows = [[str(e.image.path), e.path, e.kind.suffix, e.kind.source] for e in images]
    rows += [[str(path), "", what, ""] for path, what in left_out.items()]
    write_text(out_dir / INPUTS_TABLE, format_table(["file", "image", "kind", "known_from"], rows))
    return Staged(root, participant, images, left_out, age is not None)


def is_staged(root: Path) -> bool:
    """Return whether a dataset was made by `stage`."""
    try:
        return _MARK in read_json_object(root / DESCRIPTION_FILE, DESCRIPTION_FILE)
    except InputError:
        return False


def _require_safe_output(given: list[Path], out_dir: Path, root: Path) -> None:
    for path in given:
        location = path.resolve() if path.is_dir() else path.parent.resolve() / path.name
        if location == out_dir.resolve() or location.is_relative_to(root.resolve()):
            raise FatalError(Exit.USAGE, "is an input, so -o needs another folder", path)
    if not is_staged(root) and (root.exists() or any(out_dir.glob("sub-*/"))):
        cause = f"has {INPUTS_FOLDER} or sub-* folders from elsewhere. Choose a new folder"
        raise FatalError(Exit.CANNOT_CREATE, cause, out_dir)


def _participant(images: list[LooseImage]) -> str:
    """Return the participant that the files are named after, if any."""
    labels = sorted(set().union(*(names.participants_in(image.path.name) for image in images)))
    if len(labels) > 1:
        if all(locate_in_dataset(image.path) for image in images):
            cause = f"{labels[0]} and {labels[1]} are of a BIDS dataset. Check it with bids-flipqc"
            raise FatalError(Exit.USAGE, cause)
        logger.warning("The files name %s and %s, but are taken to be one person's.", *labels[:2])
    return labels[0] if len(labels) == 1 else _DEFAULT_PARTICIPANT


def _identify(image: LooseImage, stated: str | None) -> StagedImage:
    scan = None
    with suppress(InputError):
        scan = open_scan(image.path)
    kind = Kind(stated, "--kind") if stated else guess_kind(image, scan)
    return StagedImage(image, kind, scan.shape if scan else None)


def _group_series(images: list[StagedImage]) -> None:
    """Give one ``acq`` label to the echoes of a series, and to its phase images and maps."""
    unnamed = [each for each in images if "sub" not in dict(each.kind.entities)]
    parents = [each for each in unnamed if not _is_dependent(each.kind)]
    for each in unnamed:
        if _is_dependent(each.kind):
            related = [parent for parent in parents if _series_apart(parent, each) is not None]
            parent = min(related, key=lambda p: _series_apart(p, each) or 0, default=None)
        else:
            parent = each if "echo" in dict(each.kind.entities) else None
        if parent:
            label = re.sub(r"[\W_]", "", str(_series_number(parent) or series_stem(parent.image)))
            for member in (parent, each):
                entities = {"acq": label} | dict(member.kind.entities)
                member.kind = replace(member.kind, entities=tuple(entities.items()))


def _is_dependent(kind: Kind) -> bool:
    return "part" in dict(kind.entities) or is_derived_suffix(kind.suffix)


def _series_number(each: StagedImage) -> int | None:
    number = each.image.metadata.get("SeriesNumber")
    return number if isinstance(number, int) else None


def _series_apart(parent: StagedImage, dependent: StagedImage) -> int | None:
    """Return how many series an image comes after another, if it was made from that one."""
    first, second = parent.image, dependent.image
    if first.path.parent != second.path.parent or parent.shape != dependent.shape:
        return None
    if series_stem(first) == series_stem(second):
        return 0
    protocol = first.metadata.get("ProtocolName")
    start, end = _series_number(parent), _series_number(dependent)
    if protocol and protocol == second.metadata.get("ProtocolName") and start and end:
        return end - start if 0 <= end - start <= _MAX_SERIES_APART else None
    return None


def _declared_age(images: list[LooseImage]) -> str | None:
    """Return the youngest age that a sidecar, or a dataset around the files, gives."""
    ages = [(who.age.years, who.age.text) for who in _demographics(images) if who.age]
    ages += [(-1.0, "unreadable") for who in _demographics(images) if who.unreadable]
    for image in images:
        if cell := _age_in(image.metadata):
            ages.append((youngest_age_years(cell) or 0, cell))
    return min(ages)[1] if ages else None


def _age_in(metadata: Mapping[str, object]) -> str | None:
    """dcm2niix writes these fields only with ``-ba n``."""
    if metadata.get("PatientAge") is not None:
        return str(metadata["PatientAge"])
    with suppress(KeyError, ValueError):
        born, scanned = (
            date.fromisoformat(str(metadata[key])[:10])
            for key in ("PatientBirthDate", "AcquisitionDateTime")
        )
        return f"{(scanned - born).days / 365.25:.1f}"
    return None


def _declared_species(images: list[LooseImage]) -> str | None:
    return next((who.species.name for who in _demographics(images) if who.species), None)


def _demographics(images: list[LooseImage]) -> list[Demographics]:
    located = filter(None, (locate_in_dataset(image.path) for image in images))
    return [
        DatasetDemographics(root).of(participant, names.session_of(path))
        for root, path in located
        if (participant := participant_of(path))
    ]


def _link_image(root: Path, participant: str, staged: StagedImage) -> None:
    """Put an image and its sidecars in the folder of its kind, as NIfTI if they can be."""
    image, name = staged.image, staged.image.path.name.lstrip(".")
    converted = root / ".converted.nii.gz"
    try:
        if formats.is_read_by_nibabel(image.path):
            formats.convert_to_nifti(image.path, str(image.path), converted)
            name += ".nii.gz"
        elif not is_image(name):
            name += ".nii.gz" if open_scan(image.path).compressed else ".nii"
    except InputError as error:
        # The gate fails it too, but would not know why.
        logger.warning("%s", error)
        if not (is_other_format(name) or formats.is_read_by_nibabel(image.path)):
            name += ".nii"

    stem = names.split_name(name)[0]
    folder = _free_folder(root / participant, staged.kind, stem)
    folder.mkdir(parents=True, exist_ok=True)
    if converted.exists():
        converted.replace(folder / name)
    else:
        _link(image.path, folder / name)
    staged.path = (folder / name).relative_to(root).as_posix()
    for ending, sidecar in image.sidecars.items():
        if ending != ".json" or not image.metadata:
            _link(sidecar, folder / f"{stem}{ending}")
    if image.metadata:
        # It includes what the image inherits.
        write_text(folder / f"{stem}.json", json.dumps(image.metadata, indent=1))


def _free_folder(parent: Path, kind: Kind, stem: str) -> Path:
    """Return a kind's folder, or a numbered one if a file of this name is there already."""
    folder, number = parent / names.kind_folder(kind.label), 1
    while any(names.split_name(path.name)[0].lower() == stem.lower() for path in folder.glob("*")):
        number += 1
        numbered = replace(kind, entities=(*kind.entities, ("copy", str(number))))
        folder = parent / names.kind_folder(numbered.label)
    return folder


def _link(source: Path, target: Path) -> None:
    try:
        target.symlink_to(source.absolute())
    except OSError:
        # Windows and some network file systems have no links.
        shutil.copyfile(source, target)


def _remove_old_results(out_dir: Path, participant: str, images: set[str]) -> None:
    """Delete the results of the files that an earlier run had and this one has not."""
    for file, record in read_records(out_dir)[0].items():
        if record.image not in images:
            for name in (*record.outputs, file):
                (out_dir / file).with_name(Path(name).name).unlink(missing_ok=True)
            with suppress(OSError):
                (out_dir / file).parent.rmdir()
        if record.participant_id != participant:
            for path_of in (names.participant_page, names.participant_reviews):
                (out_dir / path_of(record.participant_id)).unlink(missing_ok=True)
