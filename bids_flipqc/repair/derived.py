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
from posixpath import basename

import numpy as np

from bids_flipqc.bids import names
from bids_flipqc.bids.index import Listing, is_image, is_other_format, participant_of
from bids_flipqc.bids.sidecars import SidecarFinder
from bids_flipqc.files import require_file
from bids_flipqc.findings import Explanation, InputError, explain
from bids_flipqc.gate.history import MADE_FROM_REPAIRED
from bids_flipqc.image.header import axis_codes_of
from bids_flipqc.image.scan import Scan
from bids_flipqc.image.writing import CorrectedScan, Correction
from bids_flipqc.repair.plan import Remark

# Two affines describe one grid if they differ by less than this fraction of a voxel. That allows
# for rounding in a header, and not for resampling.
_GRID_TOLERANCE_VOXELS = 0.05
# Surfaces, streamlines, transforms, gradient tables, points, and FreeSurfer's lh.* and rh.*.
_SPATIAL_FILE = re.compile(
    r"(\.(gii|vt[kp]|stl|obj|ply|srf|surf|annot|label|dset|t[cr]k|trx|h5|mat|lta|m3z|xfm|tfm|x5"
    r"|aff12\.1D|bvec|fcsv)(\.gz)?|(xfm|affine)\.txt|(trans|src|bem|fwd)\.fif|/[lr]h\.[^/]+)$",
    re.IGNORECASE,
)
_COORDINATE_FILES = ("_electrodes.tsv", "_optodes.tsv", "_coordsystem.json")
_DATATYPES = {"anat", "func", "dwi", "perf", "pet"}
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
        if (label := participant_of(image)) and not names.is_derivative(image):
            corrections[label][image] = correction
    files = defaultdict(list)
    for file in _walk(root, corrections, skip) if corrections else ():
        for owner in names.owners_of(file):
            files[owner].append(file)
    for label, own in corrections.items():
        participant = _Participant(root, Listing(root).walk(label)[0], own)
        own_files = {file for alias in names.aliases_of(label) for file in files[alias]}
        for file in sorted(own_files - set(participant.images)):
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
        files += [name for name in subfolders if name.endswith(".zarr")]
        subfolders[:] = [
            name
            for name in sorted(subfolders)
            if not name.startswith(".")
            and not name.endswith(".zarr")
            and not (path == root and name in _OTHER_FOLDERS)
            and all(label in labels for label in names.participants_in(name))
        ]
        for name in files:
            file = (path / name).relative_to(root).as_posix()
            if _has_geometry(file) and not name.startswith("."):
                yield file


def _has_geometry(file: str) -> bool:
    is_volume = is_image(file) or is_other_format(file)
    return is_volume or file.endswith(_COORDINATE_FILES) or bool(_SPATIAL_FILE.search(file))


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
        if file.endswith(".bvec") and participant_of(file) and not names.is_derivative(file):
            return None
        scan = self._open(file, Correction()) if is_image(file) else None
        fitting = [image for image in self.images if self._fits(file, image)]
        parents = [image for image in fitting if image in self._repaired]
        on_grid = [image for image in self._repaired if _shares_grid(scan, self._faulty[image])]
        if both := [image for image in parents if image in on_grid]:
            return _explain(both, "It lies on that image's grid. " + self._advice(both[0]))
        if not parents and not any(_shares_grid(scan, self._correct[each]) for each in fitting):
            # Anything may have been registered to an anatomical image.
            parents = on_grid + [image for image in self._repaired if "/anat/" in image]
        return _explain(parents, "Make it again.")

    def _fits(self, file: str, image: str) -> bool:
        """Return whether nothing in a file's path says that it is of another image than this."""
        words, datatype = _words(file), image.split("/")[-2]
        entities = {word for word in _words(image) if "-" in word and not word.startswith("sub-")}
        datatypes = {datatype}
        if datatype == "fmap":
            # A field map is applied to the runs of its session, whatever their names.
            entities = {word for word in entities if word.startswith("ses-")}
            datatypes = _DATATYPES - {"anat"}
        other_keys = tuple(word.partition("-")[0] + "-" for word in entities - words)
        if any(word.startswith(other_keys) for word in words):
            return False
        if names.suffix_of(image).lower() in words:
            return True
        suffixes = {names.suffix_of(each).lower() for each in self.images} - {"mask"}
        if datatype == "anat" and words & suffixes:
            return False
        if re.search("(free|fast)surfer", file, re.IGNORECASE):
            words.add("anat")
        return bool(words & datatypes) or not words & _DATATYPES

    def _advice(self, image: str) -> str:
        correction, scan = self._repaired[image], self._correct.get(image)
        if correction == Correction(mirror=True):
            return "Make it again, or correct it with `flipqc mirror`."
        if scan and correction.axis_change and not correction.keep_xform:
            codes = axis_codes_of(scan.affine)
            return f"Make it again, or correct it with `flipqc reorient --axes {codes}`."
        return "Make it again."

    def _parents_of_coordinates(self, file: str) -> list[str]:
        """Go by the inherited ``IntendedFor``. Without it, iEEG electrodes lie on anatomy."""
        description = file.rpartition("_")[0] + "_coordsystem.json"
        fields = SidecarFinder(self._root).read(description, None).metadata
        if file == description and not any(key.endswith("Coordinates") for key in fields):
            return []
        intended = str(fields.get("IntendedFor"))
        named = [image for image in self.images if names.split_name(basename(image))[0] in intended]
        if not named and "/ieeg/" in file:
            named = [image for image in self.images if "/anat/" in image]
        return [image for image in named if image in self._repaired]


def _words(path: str) -> set[str]:
    """Split a path into words and entities, in lower case and with ``run-01`` as ``run-1``."""
    return set(re.split(r"[/_.]", re.sub(r"-0+(?=\d)", "-", path.lower())))


def _shares_grid(scan: Scan | None, other: Scan | None) -> bool:
    return scan is not None and other is not None and on_one_grid(scan, other)


def _explain(parents: list[str], advice: str) -> Explanation | None:
    if not parents:
        return None
    return explain(
        MADE_FROM_REPAIRED,
        "It may have been made from {source:name}, and would then still have its fault. {advice}",
        source=parents[0],
        advice=advice,
    )
