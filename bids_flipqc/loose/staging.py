"""Link one person's images into a dataset in the output folder, in place of an earlier run's."""

import json
import logging
import os
import shutil
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from datetime import date
from pathlib import Path

from bids_flipqc.bids import names
from bids_flipqc.bids.demographics import DatasetDemographics, Demographics, youngest_age_years
from bids_flipqc.bids.index import is_image, is_other_format, participant_of
from bids_flipqc.bids.originals import Original, checksums_of, write_originals
from bids_flipqc.bids.sidecars import find_gradient_file
from bids_flipqc.exits import Exit, FatalError
from bids_flipqc.files import to_json, write_text
from bids_flipqc.findings import InputError
from bids_flipqc.image import formats
from bids_flipqc.image.afni_names import split_selector
from bids_flipqc.image.reading import open_scan
from bids_flipqc.loose.discovery import (
    DICOM,
    INPUTS_FOLDER,
    STAGED_MARK,
    LooseImage,
    discover,
    is_staged,
)
from bids_flipqc.loose.kinds import Kind, guess_kind
from bids_flipqc.loose.series import StagedImage, label_series
from bids_flipqc.repair.single_file import locate_in_dataset
from bids_flipqc.results.record import read_records
from bids_flipqc.tables import format_table
from bids_flipqc.workflow.options import DESCRIPTION_FILE, bids_version, prepare_output

logger = logging.getLogger(__name__)

INPUTS_TABLE = "inputs.tsv"
_DEFAULT_PARTICIPANT = "sub-person"
# What a run would overwrite in the output folder, or take for its own results.
_OUTPUT_PATTERNS = (
    *(INPUTS_FOLDER, INPUTS_TABLE, "sub-*/", "sub-*.html"),
    *(names.GROUP_PAGE, "group_*.tsv", "group_*.json", names.GROUP_JUNIT),
)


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
    found, left_out = discover(given)
    if not found:
        advice = ". Convert the DICOMs first, as dcm2niix does" * (DICOM in left_out.values())
        raise FatalError(Exit.MISSING_INPUT, f"no image was found{advice}", given[0])
    participant = _participant(found)
    stated = {_image_named(path, found).path: suffix for path, suffix in kinds.items()}
    prepare_output(out_dir)
    images = [_identify(image, stated.get(image.path)) for image in found]
    label_series(images)

    shutil.rmtree(root, ignore_errors=True)
    name = given[0].resolve().name if len(given) == 1 else given[0].resolve().parent.name
    description = {"Name": name, "BIDSVersion": bids_version(), STAGED_MARK: True}
    write_text(root / DESCRIPTION_FILE, to_json(description))
    age, species = age or _declared_age(found), species or _declared_species(found)
    table = format_table(["participant_id", "age", "species"], [[participant, age, species]])
    write_text(root / "participants.tsv", table)
    originals: dict[str, Original] = {}
    for each in images:
        originals |= _link_image(root, participant, each)
    write_originals(root, originals)
    _remove_old_results(out_dir, participant, {each.path for each in images})
    rows = [[str(e.image.path), e.path, e.kind.suffix, e.kind.source] for e in images]
    rows += [[str(path), "", what, ""] for path, what in left_out.items()]
    write_text(out_dir / INPUTS_TABLE, format_table(["file", "image", "kind", "known_from"], rows))
    return Staged(root, participant, images, left_out, age is not None)


def _require_safe_output(given: list[Path], out_dir: Path, root: Path) -> None:
    for path in given:
        location = path.resolve() if path.is_dir() else path.parent.resolve() / path.name
        if location == out_dir.resolve() or location.is_relative_to(root.resolve()):
            raise FatalError(Exit.USAGE, "is an input, so -o needs another folder", path)
    in_the_way = [path for pattern in _OUTPUT_PATTERNS for path in out_dir.glob(pattern)]
    if in_the_way and not is_staged(root):
        cause = f"has {in_the_way[0].name} from elsewhere. Choose a new folder"
        raise FatalError(Exit.CANNOT_CREATE, cause, out_dir)


def _image_named(given: Path, images: list[LooseImage]) -> LooseImage:
    """Return the image that a name means: that of any of its files, or AFNI's ``anat+orig``."""
    path, selector = split_selector(given)
    for image in images:
        if selector is None and path.resolve() in map(Path.resolve, image.files):
            return image
    raise FatalError(Exit.USAGE, "has a --kind, but is not among the images", given)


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
    kind = Kind(stated, "the option --kind") if stated else guess_kind(image, scan)
    return StagedImage(image, kind, scan.shape if scan else None)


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


def _link_image(root: Path, participant: str, staged: StagedImage) -> dict[str, Original]:
    """Put an image and its sidecars in the folder of its kind, as NIfTI if they can be.

    Return their originals, by their paths in the dataset.
    """
    image, name = staged.image, staged.image.path.name.lstrip(".")
    converted = root / ".converted.nii.gz"
    try:
        if formats.is_read_by_nibabel(image.path):
            checksums = checksums_of(image.files)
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
        place = image.path.absolute().with_name(f"{image.stem}.nii.gz")
        if os.path.lexists(place):
            place = place.with_name(name)
        originals = {name: Original(str(place), checksums, is_converted=True)}
    else:
        originals = {name: _link(image.path, folder / name, image.path)}
    staged.path = (folder / name).relative_to(root).as_posix()
    originals |= _link_sidecars(image, folder, stem)
    return {(folder / name).relative_to(root).as_posix(): each for name, each in originals.items()}


def _link_sidecars(image: LooseImage, folder: Path, stem: str) -> dict[str, Original]:
    originals = {}
    for ending, sidecar in image.sidecars.items():
        if ending != ".json" or not image.metadata:
            # An inherited table may serve other images too, so a corrected one goes beside this.
            is_bids = sidecar == find_gradient_file(image.path, ending)
            place = image.path.with_name(image.stem + ending) if is_bids else sidecar
            originals[stem + ending] = _link(sidecar, folder / (stem + ending), place)
    if image.metadata:
        # It includes what the image inherits.
        write_text(folder / f"{stem}.json", json.dumps(image.metadata, indent=1))
        own = image.path.absolute().with_name(f"{image.stem}.json")
        originals[f"{stem}.json"] = Original(str(own), checksums_of([own]))
    return originals


def _free_folder(parent: Path, kind: Kind, stem: str) -> Path:
    """Return a kind's folder, or a numbered one if a file of this name is there already."""
    folder, number = parent / names.kind_folder(kind.label), 1
    while any(names.split_name(path.name)[0].lower() == stem.lower() for path in folder.glob("*")):
        number += 1
        folder = parent / names.kind_folder(kind.numbered(number).label)
    return folder


def _link(source: Path, target: Path, place: Path) -> Original:
    checksums = {}
    try:
        target.symlink_to(source.absolute())
    except OSError:
        # Windows and some network file systems have no links.
        checksums = checksums_of([source])
        shutil.copyfile(source, target)
    return Original(str(place.absolute()), checksums)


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
