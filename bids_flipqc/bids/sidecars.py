"""Find an image's sidecars by the BIDS inheritance principle, and read them.

"Sidecar" covers JSON metadata, ``.bval``, ``.bvec`` and ``aslcontext.tsv`` files. All of them are
found by `SidecarFinder`. A broken sidecar becomes a finding and does not stop the image's checks.

Paths given as strings are relative to the dataset's root and have forward slashes.
"""

import math
import os
import re
from collections.abc import Collection
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from bids_flipqc.bids.gradient_files import (
    MAX_UNWEIGHTED_B,
    lowest_shell_volumes,
)
from bids_flipqc.bids.names import as_bids, entities_of, is_loose, split_name, suffix_of
from bids_flipqc.catalogue import Code
from bids_flipqc.files import read_json_object
from bids_flipqc.findings import Finding, InputError, explain, make_finding
from bids_flipqc.tables import read_table
from bids_flipqc.text import pluralise

# A lowest shell above this b-value has lost enough of the b=0 contrast to be reported.
_MAX_UNREPORTED_LOWEST_B = 2 * MAX_UNWEIGHTED_B

# How the names of sidecars end, for those that only images of one suffix have.
_SUFFIX_SPECIFIC_ENDINGS = {"asl": ("aslcontext.tsv",), "dwi": ("dwi.bvec",)}
# The ASL volume types that show anatomy, from the best for registration to the worst.
_ASL_TYPES_TO_REGISTER = ("m0scan", "control", "label")
# What vendors put in ImageType, and curators in a label, for a map that a scanner derives from a
# DWI. "DERIVED" does not tell, as scanners also give it to series that they have only corrected.
_DERIVED_MAP_LABELS = {"adc", "eadc", "expadc", "fa", "colfa", "trace", "tracew"}
_DERIVED_IMAGE_TYPES = _DERIVED_MAP_LABELS | {"exp", "isodwi", "isotropic", "calc_bvalue"}
# An image lies at most this far below the dataset's root: root, participant, session, datatype.
_MAX_FOLDERS_TO_ROOT = 4


@dataclass(frozen=True)
class Sidecars:
    """The content of an image's sidecars, with findings on those that are missing or unusable.

    In `metadata`, a more specific JSON file overrides a more general one. `volumes_to_register` has
    the zero-based indices of a DWI's lowest shell or of one type of ASL volume, if a sidecar tells.
    """

    metadata: dict[str, Any] = field(default_factory=dict)
    volumes_to_register: list[int] | None = None
    findings: tuple[Finding, ...] = ()

    def number(self, key: str) -> float | None:
        """Return a metadata value as a finite number, or None if it is absent or is not one."""
        try:
            value = float(self.metadata[key])
        except (KeyError, TypeError, ValueError, OverflowError):
            return None
        return value if math.isfinite(value) else None


def is_derived_map(image: str, metadata: dict[str, Any]) -> bool:
    """Return whether a DWI's name or ``ImageType`` declares it a map such as ADC, FA or trace."""
    entities = entities_of(image)
    labels = {entities.get(key, "").lower() for key in ("acq", "rec", "desc")}
    image_types = set(re.findall(r"\w+", str(metadata.get("ImageType", "")).lower()))
    return bool(labels & _DERIVED_MAP_LABELS or image_types & _DERIVED_IMAGE_TYPES)


def applies_to(sidecar: str, image: str) -> bool:
    """Return whether a sidecar's folder and entities, whatever its suffix, apply to an image."""
    sidecar_folder, slash, sidecar_name = sidecar.rpartition("/")
    if not image.startswith(sidecar_folder + slash):
        return False
    image_name = split_name(image)[0].rpartition("/")[2]
    return set(sidecar_name.split("_")[:-1]) <= set(image_name.split("_")[:-1])


class SidecarFinder:
    """Finds and reads the sidecars of a dataset's images. Each folder is listed only once."""

    def __init__(self, root: Path) -> None:
        self._root = root
        self._names_by_folder: dict[str, list[str]] = {}

    def paths_for(self, image: str) -> list[str]:
        """Return an image's sidecars, from the most general to the most specific."""
        suffix = suffix_of(image)
        endings = (f"{suffix}.json", f"{suffix}.bval", *_SUFFIX_SPECIFIC_ENDINGS.get(suffix, ()))
        return self._inherited(image, endings)

    def with_extension(self, image: str, extension: str) -> list[str]:
        """Return the sidecars with an extension, from the most general to the most specific."""
        return self._inherited(image, [suffix_of(image) + extension])

    def most_specific(self, image: str, extension: str) -> str | None:
        """Return the sidecar with an extension, such as ``".bvec"``, that overrides all others."""
        inherited = self.with_extension(image, extension)
        return inherited[-1] if inherited else None

    def read(self, image: str, n_volumes: int | None) -> Sidecars:
        """Read an image's sidecars. A ``.bval`` or ``aslcontext.tsv`` must match `n_volumes`.

        With None, as for an unreadable image, only the JSON sidecars are read.
        """
        paths = self.paths_for(image)
        # JSON sidecars are merged, whereas only the most specific of these tables counts.
        volume_tables = [path for path in paths if path.endswith((".bval", ".tsv"))]
        metadata: dict[str, Any] = {}
        volumes = None
        findings: list[Finding] = []
        for path in paths:
            try:
                if path.endswith(".json"):
                    metadata |= read_json_object(self._root / path, path)
                elif n_volumes and volume_tables and path == volume_tables[-1]:
                    volumes, table_findings = self._volumes_to_register(path, n_volumes)
                    findings += table_findings
            except InputError as error:
                is_unfetched = error.code == Code.CONTENT_MISSING
                findings.append(error.finding if is_unfetched else invalid_sidecar_finding(error))
        if not volume_tables and split_name(as_bids(image))[0].endswith("_dwi"):
            why = explain(
                "no_bval",
                "There is no .bval file, so the brightest volumes are assumed to be b=0.",
            )
            is_needed = (n_volumes or 0) > 1 and not is_derived_map(image, metadata)
            findings.append(make_finding(Code.BVAL_MISSING, why, "error" if is_needed else None))
        return Sidecars(metadata, volumes, tuple(findings))

    def _inherited(self, image: str, endings: Collection[str]) -> list[str]:
        """Return the files that an image inherits and that end like one of ``["dwi.bval"]``."""
        if is_loose(image):
            stem, suffix = split_name(image)[0], suffix_of(image)
            beside = (stem + ending.removeprefix(suffix) for ending in endings)
            return [path for path in beside if os.path.lexists(self._root / path)]
        folders = [""]
        for part in image.split("/")[:-1]:
            folders.append(f"{folders[-1]}{part}/")
        return [
            folder + name
            for folder in folders
            for name in self._list_folder(folder)
            if name.rpartition("_")[2] in endings and applies_to(folder + name, image)
        ]

    def _list_folder(self, folder: str) -> list[str]:
        """Return the names with an extension in a folder, those with the fewest entities first."""
        if folder not in self._names_by_folder:
            try:
                entries = os.listdir(self._root / folder)  # noqa: PTH208
            except OSError:
                entries = []
            names = [name for name in entries if "." in name]
            self._names_by_folder[folder] = sorted(names, key=lambda name: (name.count("_"), name))
        return self._names_by_folder[folder]

    def _volumes_to_register(
        self, table: str, n_volumes: int
    ) -> tuple[list[int] | None, list[Finding]]:
        """Choose volumes from a ``.bval`` or ``aslcontext.tsv``, and report a lack of b=0."""
        if not table.endswith(".bval"):
            return _asl_volumes_to_register(self._root / table, table, n_volumes), []
        volumes, lowest_b = lowest_shell_volumes(self._root / table, table, n_volumes)
        if lowest_b <= _MAX_UNREPORTED_LOWEST_B:
            return volumes, []
        why = explain(
            "no_b0_volume",
            "There is no b=0 volume, so the b={lowest_b:g} shell is registered instead, "
            "which is less accurate.",
            lowest_b=lowest_b,
        )
        return volumes, [make_finding(Code.B0_MISSING, why)]


def invalid_sidecar_finding(error: InputError) -> Finding:
    """Report a sidecar that is ignored because it could not be read."""
    why = explain(
        "sidecar_ignored",
        "{file}: {cause}. The file is ignored until it is corrected.",
        file=error.name,
        cause=error.cause,
    )
    return make_finding(Code.SIDECAR_INVALID, why)


def _asl_volumes_to_register(path: Path, name: str, n_volumes: int) -> list[int] | None:
    """Return the volumes of the type in an ``aslcontext.tsv`` that is best for registration."""
    volume_types = [row["volume_type"] for _, row in read_table(path, name, ["volume_type"])]
    if len(volume_types) != n_volumes:
        raise InputError(name, f"has {len(volume_types)} rows for {pluralise(n_volumes, 'volume')}")
    for wanted in _ASL_TYPES_TO_REGISTER:
        if wanted in volume_types:
            return [index for index, each in enumerate(volume_types) if each == wanted]
    return None


def find_gradient_file(image: Path, extension: str) -> Path | None:
    """Find the ``.bval`` or ``.bvec`` file beside an image, or else the one that it inherits.

    It inherits only if a ``dataset_description.json`` shows that it is in a BIDS dataset.
    """
    beside = image.with_name(split_name(image.name)[0] + extension)
    if os.path.lexists(beside):
        return beside
    inherited = _inherited_files(image, extension)
    return inherited[-1] if inherited else None


def _inherited_files(image: Path, extension: str) -> list[Path]:
    """Return an image's sidecars of one extension, the most specific last, in its dataset."""
    # Links are not resolved, because that of an annexed image leads out of the image's folder.
    absolute = Path(os.path.abspath(image))  # noqa: PTH100
    for root in absolute.parents[:_MAX_FOLDERS_TO_ROOT]:
        if (root / "dataset_description.json").exists():
            in_dataset = absolute.relative_to(root).as_posix()
            inherited = SidecarFinder(root).with_extension(in_dataset, extension)
            return [root / each for each in inherited]
    return []


def read_sidecars_beside(image: Path, n_volumes: int) -> Sidecars:
    """Read the sidecars of an image that may be in no dataset."""
    metadata: dict[str, Any] = {}
    volumes, findings = None, []
    beside = image.with_name(split_name(image.name)[0] + ".json")
    for path in _inherited_files(image, ".json") or filter(Path.exists, [beside]):
        try:
            metadata |= read_json_object(path, str(path))
        except InputError as error:
            findings.append(invalid_sidecar_finding(error))
    bval = find_gradient_file(image, ".bval")
    context = image.with_name(split_name(image.name)[0].removesuffix("asl") + "aslcontext.tsv")
    try:
        if bval:
            volumes = lowest_shell_volumes(bval, str(bval), n_volumes)[0]
        elif suffix_of(image.name) == "asl" and context.exists():
            volumes = _asl_volumes_to_register(context, str(context), n_volumes)
    except InputError as error:
        findings.append(invalid_sidecar_finding(error))
    return Sidecars(metadata, volumes, tuple(findings))
