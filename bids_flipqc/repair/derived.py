"""Find the files that may have been made from a repaired image, and that no check looks at.

They are in ``derivatives``, hidden by ``.bidsignore``, or tables of electrodes. Nothing shows
whether one has the image's fault, so each is named and none is changed.
"""

import os
import re
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from pathlib import Path

import numpy as np

from bids_flipqc.bids import names
from bids_flipqc.bids.index import Listing, is_image, participant_of
from bids_flipqc.files import read_json_object, require_file
from bids_flipqc.findings import Explanation, InputError, explain
from bids_flipqc.gate.history import MADE_FROM_REPAIRED
from bids_flipqc.image.header import axis_codes_of
from bids_flipqc.image.scan import Scan
from bids_flipqc.image.writing import CorrectedScan, Correction
from bids_flipqc.repair.plan import Remark

# Two affines describe one grid if they differ by less than this fraction of a voxel. That allows
# for rounding in a header, and not for resampling.
_GRID_TOLERANCE_VOXELS = 0.05
# Volumes, surfaces, streamlines, transforms, gradient tables and points.
_SPATIAL_FILE = re.compile(
    r"(\.(nii|mg[hz]|img|mnc|nrrd|mh[ad]|mif|brik|gii|vtk|t[cr]k|trx|h5|mat|lta|xfm|tfm|x5|bvec"
    r"|fcsv)(\.gz)?|_xfm\.txt|trans\.fif)$",
    re.IGNORECASE,
)
_COORDINATE_FILES = ("_electrodes.tsv", "_optodes.tsv", "_coordsystem.json")
_PARTICIPANT = re.compile(r"(?<![a-zA-Z0-9])sub-[a-zA-Z0-9+]+")
# These hold what the raw data was made from, or no data.
_OTHER_FOLDERS = ("sourcedata", "code", "stimuli")


def on_one_grid(first: Scan, second: Scan) -> bool:
    """Return whether two images have the same shape and, but for rounding, the same affine."""
    tolerance_mm = _GRID_TOLERANCE_VOXELS * np.linalg.norm(second.affine[:3, :3], axis=0).min()
    same_affine = np.allclose(first.affine, second.affine, rtol=0, atol=tolerance_mm)
    return first.shape == second.shape and same_affine


def find_derived(
    root: Path, repaired: Mapping[str, Correction], skip: Collection[Path] = ()
) -> Iterator[Remark]:
    """Name the files that may have been made from some images, outside the folders in `skip`.

    An image's correction is empty if only its gradient table was repaired.
    """
    corrections: dict[str, dict[str, Correction]] = defaultdict(dict)
    for image, correction in repaired.items():
        if label := participant_of(image):
            corrections[label][image] = correction
    files = defaultdict(list)
    for file in _walk(root, corrections, skip) if corrections else ():
        for label in set(_PARTICIPANT.findall(file)):
            files[label].append(file)
    for label, own in corrections.items():
        participant = _Participant(root, Listing(root).walk(label)[0], own)
        for file in sorted(set(files[label]) - set(participant.images)):
            if why := participant.why_derived(file):
                yield Remark(file, why)


def _walk(root: Path, labels: Collection[str], skip: Collection[Path]) -> Iterator[str]:
    """List the files that have a geometry, without entering other participants' folders."""
    seen = {folder.resolve() for folder in skip}
    for folder, subfolders, files in os.walk(root, followlinks=True):
        path = Path(folder)
        # The copies of an earlier repair are correct already.
        is_repair = path != root and not (path / "dataset_description.json").exists()
        is_repair = is_repair and any(path.glob(f"{names.REPAIR_LOG_PREFIX}*"))
        if path.resolve() in seen or is_repair:
            subfolders.clear()
            continue
        seen.add(path.resolve())
        subfolders[:] = [
            name
            for name in sorted(subfolders)
            if not name.startswith(".")
            and not (path == root and name in _OTHER_FOLDERS)
            and all(label in labels for label in _PARTICIPANT.findall(name))
        ]
        for name in files:
            has_geometry = _SPATIAL_FILE.search(name) or name.endswith(_COORDINATE_FILES)
            if has_geometry and not name.startswith("."):
                yield (path / name).relative_to(root).as_posix()


class _Participant:
    """A participant's raw `images`, with their grids before and after the repair."""

    def __init__(self, root: Path, images: list[str], repaired: Mapping[str, Correction]) -> None:
        self._root, self.images, self._repaired = root, images, repaired
        self._faulty = {image: self._open(image, Correction()) for image in repaired}
        self._correct = {
            image: self._open(image, repaired.get(image, Correction())) for image in images
        }

    def _open(self, file: str, correction: Correction) -> CorrectedScan | None:
        with suppress(InputError):
            require_file(self._root / file, file)
            return CorrectedScan(self._root / file, file, correction)
        return None

    def why_derived(self, file: str) -> Explanation | None:
        """Say which repaired image a file may have been made from, and what to do about it."""
        if file.endswith(_COORDINATE_FILES):
            return _explain(self._parents_of_coordinates(file), "Locate the points again.")
        if file.endswith(".bvec") and participant_of(file):
            return None
        parents = [image for image in self._repaired if not self._names_another(file, image)]
        if scan := self._open(file, Correction()) if is_image(file) else None:
            if on_grid := [each for each in parents if _shares_grid(scan, self._faulty[each])]:
                return _explain(
                    on_grid, "It lies on that image's grid. " + self._advice(on_grid[0])
                )
            if any(_shares_grid(scan, each) for each in self._correct.values()):
                return None
        # Anything may have been registered to an anatomical image.
        parents = [image for image in parents if _names_protocol(file, image)] + [
            image for image in self._repaired if "/anat/" in image
        ]
        return _explain(parents, "Make it again.")

    def _names_another(self, file: str, image: str) -> bool:
        """Return whether a file's name has another session, run or raw suffix than an image's."""
        own, other = names.entities_of(file), names.entities_of(image)
        suffixes = set(_words(file)) & set(map(names.suffix_of, self.images)) - {"mask"}
        has_other_suffix = bool(suffixes) and names.suffix_of(image) not in suffixes
        return has_other_suffix or any(own.get(key, label) != label for key, label in other.items())

    def _advice(self, image: str) -> str:
        correction, scan = self._repaired[image], self._correct.get(image)
        if correction == Correction(mirror=True):
            return "Make it again, or correct it with `flipqc mirror`."
        if scan and correction.axis_change and not correction.keep_xform:
            codes = axis_codes_of(scan.affine)
            return f"Make it again, or correct it with `flipqc reorient --axes {codes}`."
        return "Make it again."

    def _parents_of_coordinates(self, file: str) -> list[str]:
        """Go by ``IntendedFor``. Without it, intracranial electrodes are located on anatomy."""
        description = file.rpartition("_")[0] + "_coordsystem.json"
        fields = {}
        with suppress(InputError):
            fields = read_json_object(self._root / description, description)
        if file == description and not any(key.endswith("Coordinates") for key in fields):
            return []
        intended = str(fields.get("IntendedFor"))
        named = [image for image in self.images if "_".join(_words(image)) in intended]
        if not named and "/ieeg/" in file:
            named = [image for image in self.images if "/anat/" in image]
        return [image for image in named if image in self._repaired]


def _words(file: str) -> list[str]:
    return names.split_name(file)[0].rpartition("/")[2].split("_")


def _shares_grid(scan: Scan, other: Scan | None) -> bool:
    return other is not None and on_one_grid(scan, other)


def _names_protocol(file: str, image: str) -> bool:
    """Return whether a file's path has an image's data type, suffix or task."""
    clues = {image.split("/")[-2], names.suffix_of(image)}
    clues |= {word for word in _words(image) if word.startswith("task-")}
    return not clues.isdisjoint([*file.split("/"), *_words(file)])


def _explain(parents: list[str], advice: str) -> Explanation | None:
    if not parents:
        return None
    return explain(
        MADE_FROM_REPAIRED,
        "It may have been made from {source:name}, and would then still have its fault. {advice}",
        source=parents[0],
        advice=advice,
    )
