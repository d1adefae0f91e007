"""Plant faults in real scans, and count how often each is found, and the false alarms.

The scans are divided by person into a half for setting thresholds and a half for reporting.
Series that dcm2niix has converted may be added with --converted.
"""

import argparse
import json
import zlib
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import markdown
import nibabel as nib
import numpy as np

from bids_flipqc.arrays import Array
from bids_flipqc.bids import names, suffixes
from bids_flipqc.bids.sidecars import Sidecars, read_sidecars_beside
from bids_flipqc.catalogue import CONSEQUENCES, Code
from bids_flipqc.checks.images import ImageFile, load_image, select_volumes
from bids_flipqc.checks.inspection import find_damage
from bids_flipqc.findings import Finding
from bids_flipqc.image.reading import open_scan

# These labels, and all the Siemens B17 series, may be one person.
ONE_PERSON = ("real/sub-04", "real/sub-05", "real/sub-09", "sub-asl", "siemens_mosaic")
MAX_VOLUMES = 24


@dataclass(frozen=True)
class Case:
    """A scan in memory. `data` is (i, j, k) or (i, j, k, t), and `metadata` its JSON sidecar."""

    path: Path
    suffix: str
    data: Array
    affine: Array
    metadata: dict[str, Any]
    volumes_to_register: list[int] | None

    @property
    def voxel_mm(self) -> Array:
        return nib.affines.voxel_sizes(self.affine)

    def open(self) -> ImageFile:
        scan, name = open_scan(nib.Nifti1Image(self.data, self.affine)), f"x_{self.suffix}.nii"
        sidecars = Sidecars(self.metadata, self.volumes_to_register)
        volumes = select_volumes(name, scan, sidecars)
        return ImageFile(self.suffix, scan, sidecars, volumes, load_image(name, scan, volumes))

    def findings(self) -> list[Finding]:
        file = self.open()
        of_header = [each for each in file.scan.findings if each.code in CONSEQUENCES]
        return [each for each in (*find_damage(file), *of_header) if each.severity != "info"]


# A fault returns the damaged scan, or None for a scan that cannot have it.
Plant = Callable[[Case, np.random.Generator], Case | None]
FAULTS: dict[str, tuple[Plant, tuple[Code, ...]]] = {}


def fault(*codes: Code) -> Callable[[Plant], Plant]:
    """Register a fault, which counts as found by any of these codes."""

    def register(plant: Plant) -> Plant:
        FAULTS[plant.__name__] = plant, codes
        return plant

    return register


@fault(Code.SLICE_ORDER)
def acquisition_order(case, _):
    return replace(case, data=np.concatenate([case.data[:, :, ::2], case.data[:, :, 1::2]], 2))


def half_of(path: Path) -> str:
    """Return "tune" or "report", which is the same for all of a person's scans."""
    person = path.name.split("_")[0] if "sub-" in path.name else path.name[:4]
    if any(each in path.as_posix() for each in ONE_PERSON):
        person = ONE_PERSON[0]
    return ("tune", "report")[zlib.crc32(person.encode()) % 2]


def read_cases(folders: list[Path], half: str) -> Iterator[Case]:
    for path in (each for folder in folders for each in sorted(folder.rglob("*.nii*"))):
        if half not in ("all", half_of(path)) or suffixes.exemption_reason(path.name):
            continue
        image, stem = nib.load(path), names.split_name(path.name)[0]
        is_series = image.ndim > 3 and image.shape[3] > 1
        data = image.dataobj[..., :MAX_VOLUMES] if is_series else np.squeeze(image.dataobj)
        sidecar, suffix = path.with_name(f"{stem}.json"), names.suffix_of(path.name)
        if suffix not in suffixes.SUFFIXES:
            suffix = "dwi" if "dwi" in stem else "bold" if is_series else "T2w"
        volumes = read_sidecars_beside(path, image.shape[3] if is_series else 1).volumes_to_register
        yield Case(
            path,
            suffix,
            np.asfortranarray(data, dtype=np.float32 if data.dtype.kind == "f" else None),
            image.affine,
            json.loads(sidecar.read_text()) if sidecar.exists() else {},
            volumes and [each for each in volumes if each < MAX_VOLUMES],
        )


def shows_a_head(case: Case) -> bool:
    """Leave out the phantoms, patterns and noise among the converted series."""
    heads = ("mosaic_ax", "mosaic_cor", "mosaic_sag", "mosaic_jpeg", "pepolar", "canon", "uih")
    return case.path.suffix == ".gz" or any(each in case.path.name for each in heads)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--converted", type=Path, help="a folder of .nii files")
    parser.add_argument("--half", choices=("tune", "report", "all"), default="report")
    parser.add_argument("--faults", nargs="*", choices=FAULTS, default=list(FAULTS))
    arguments = parser.parse_args()
    planted, found, n_scans, n_alarms = Counter(), Counter(), 0, 0
    for case in read_cases([arguments.data, *filter(None, [arguments.converted])], arguments.half):
        n_scans += 1
        if alarms := case.findings():
            n_alarms += 1
            print("False alarm:", case.path.name, *(each.message for each in alarms))
        for name in arguments.faults if shows_a_head(case) else ():
            plant, codes = FAULTS[name]
            random = np.random.default_rng(zlib.crc32((name + case.path.name).encode()))
            if damaged := plant(case, random):
                reported = [each.code for each in damaged.findings()]
                planted[name] += 1
                found[name] += any(code in codes for code in reported)
                if not any(code in codes for code in reported):
                    print("Missed:", name, case.path.name, *reported)
    markdown.heading("fault", "scans", "found")
    markdown.row("none", n_scans, n_alarms)
    for name in arguments.faults:
        markdown.row(name.replace("_", " "), planted[name], found[name])


if __name__ == "__main__":
    main()
