"""Plant faults in real scans, and count how often each is found, and the false alarms.

The scans are divided by person into a half for setting thresholds and a half for reporting.
Series that dcm2niix has converted may be added with --converted.
"""

import argparse
import json
import re
import zlib
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import chain, groupby
from pathlib import Path
from typing import Any

import markdown
import nibabel as nib
import numpy as np

from bids_flipqc.arrays import Array
from bids_flipqc.bids import names, suffixes
from bids_flipqc.bids.acquisition import describe_acquisition
from bids_flipqc.bids.sidecars import Sidecars, read_sidecars_beside
from bids_flipqc.catalogue import CONSEQUENCES, Code
from bids_flipqc.checks.conversion.blanking import find_blanked_brain
from bids_flipqc.checks.conversion.dependents import find_mirrored_voxels
from bids_flipqc.checks.conversion.voxel_size import find_stretches
from bids_flipqc.checks.images import ImageFile, compare_images, load_image, select_volumes
from bids_flipqc.checks.inspection import find_damage
from bids_flipqc.checks.laterality.model import load_model
from bids_flipqc.findings import Finding
from bids_flipqc.image.reading import open_scan

# These labels, and all the Siemens B17 series, may be one person.
ONE_PERSON = ("real/sub-04", "real/sub-05", "real/sub-09", "sub-asl", "siemens_mosaic")
MAX_VOLUMES = 24
# To save time, no fault is planted in the largest scans, or in most of the similar T1w of people/.
MAX_VOXELS, PEOPLE_STEP = 13e6, 4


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
        found = find_damage(file) or filter(None, [find_blanked_brain(file)])
        return [each for each in (*found, *of_header) if each.severity != "info"]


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


def slices_of_head(case: Case, axis: int = 2) -> Array:
    """Return the indices of the slices that hold the middle 96% of the signal above the mean."""
    volume = case.data if case.data.ndim == 3 else case.data[..., 0]
    area = np.moveaxis(volume > volume.mean(), axis, 0).sum(axis=(1, 2))
    share = np.cumsum(area) / area.sum()
    return np.flatnonzero((share > 0.02) & (share < 0.98))


def block_of_slices(case: Case, random: np.random.Generator) -> slice:
    """Choose 6 to 14% of the head's slices, and at least two, from its middle half."""
    head = slices_of_head(case)
    count = max(2, round(len(head) * random.uniform(0.06, 0.14)))
    first = head[int(len(head) * random.uniform(0.25, 0.75))] - count // 2
    return slice(first, first + count)


@fault(Code.ORIENTATION_MISSING)
def identity_affine(case, _):
    return replace(case, affine=np.eye(4))


@fault(Code.AFFINE_IMPLAUSIBLE)
def sheared_sform(case, random):
    shear = np.eye(4)
    shear[1, 2] = random.uniform(0.005, 0.1)
    return replace(case, affine=case.affine @ shear)


@fault(Code.VOXEL_SIZE_CONTRADICTED)
def gap_dropped_with_sidecar(case, random):
    if "SpacingBetweenSlices" not in case.metadata:
        return None
    return replace(case, affine=case.affine @ np.diag([1, 1, 1 / random.uniform(1.1, 1.3), 1]))


@fault(Code.SLICES_LOST)
def slices_lost(case, random):
    return replace(case, data=np.delete(case.data, block_of_slices(case, random), 2))


@fault(Code.SLICES_LOST)
def slices_blank(case, random):
    data = case.data.copy()
    data[:, :, block_of_slices(case, random)] = 0
    return replace(case, data=data)


def any_slice_axis(case: Case, random: np.random.Generator) -> int:
    """Choose the third axis, or any of a 3D acquisition, whose axes a converter may reorder."""
    is_isotropic = case.voxel_mm.max() < 1.4 * case.voxel_mm.min()
    is_anatomical = suffixes.rank(f"_{case.suffix}") <= suffixes.Rank.ANATOMICAL
    return int(random.integers(3)) if is_isotropic and is_anatomical else 2


@fault(Code.SLICE_ORDER)
def slices_sorted_as_text(case, random):
    axis = any_slice_axis(case, random)
    order = np.array(sorted(range(1, case.data.shape[axis] + 1), key=str)) - 1
    return replace(case, data=case.data.take(order, axis)) if len(order) > 11 else None


@fault(Code.SLICE_ORDER, Code.SLICES_LOST)
def slices_rotated(case, random):
    axis = any_slice_axis(case, random)
    head = slices_of_head(case, axis)
    first = head[int(len(head) * random.uniform(0.25, 0.75))]
    return replace(case, data=np.roll(case.data, -first, axis))


@fault(Code.MULTIPLE_HEADS)
def heads_joined(case, random):
    data = np.concatenate([case.data, 0.7 * case.data], any_slice_axis(case, random), dtype="f4")
    return replace(case, data=data)


@fault(Code.SLICES_LOST)
def last_slices_blank(case, random):
    if suffixes.rank(f"_{case.suffix}") <= suffixes.Rank.ANATOMICAL:
        return None
    head, data = slices_of_head(case), case.data.copy()
    data[:, :, head[int(len(head) * random.uniform(0.4, 0.7))] :] = 0
    return replace(case, data=data)


def later_echo(volume: Array, number: int, random: np.random.Generator) -> Array:
    """Simulate an echo in which dark tissue has decayed more than bright, with 2% more noise."""
    volume = np.abs(volume, dtype="f4")
    bright = np.quantile(volume[::3, ::3], 0.99)
    decay = np.exp(-number * (0.4 - 0.25 * np.minimum(volume / bright, 1)))
    noise = 0.02 * bright * random.standard_normal(volume.shape, dtype="f4")
    return np.abs(volume * decay + noise * (volume > 0))


@fault(Code.MULTIPLE_HEADS, Code.SLICE_ORDER)
def volumes_interleaved(case, random):
    count = random.integers(2, 5)
    if case.data.ndim == 4:
        volumes = case.data[..., :count]
    else:
        volumes = np.stack([later_echo(case.data, each, random) for each in range(count)], 3)
    return replace(case, data=volumes.reshape(*volumes.shape[:2], -1), volumes_to_register=None)


@fault(Code.VOLUMES_UNRELATED)
def slices_split_into_volumes(case, random):
    if case.data.ndim == 4 or suffixes.rank(f"_{case.suffix}") > suffixes.Rank.ANATOMICAL:
        return None
    count = random.integers(2, 4)
    parts = np.split(case.data[:, :, : case.data.shape[2] // count * count], count, 2)
    return replace(case, data=np.stack(parts, 3))


@fault(Code.SERIES_CHANGES_SIDE)
def series_reversed_part_way(case, random):
    if case.data.ndim == 3:
        return None
    data, first = case.data.copy(), random.integers(1, case.data.shape[3])
    data[..., first:] = np.flip(case.data[..., first:], random.integers(3))
    return replace(case, data=data)


@fault(Code.BRAIN_BLANKED)
def brain_defaced(case, random):
    """Blank 3 to 12% of an upright human brain, beyond a plane in front."""
    file = case.open()
    is_upright_human = not re.search("animals|lemur|infants|slab", str(case.path))
    if not (is_upright_human and file.is_anatomical and file.loaded.any_contrast_registration):
        return None
    template, normal = load_model().template, np.array([0, 1, random.uniform(-1, 0.7)])
    depths_mm = normal @ template.image.world_coordinates(template.mask)
    template_to_scan = file.loaded.any_contrast_registration.template_to_scan
    *weights, offset = normal @ np.linalg.solve(template_to_scan, case.affine)[:3]
    indices = np.ogrid[tuple(map(slice, case.data.shape))]
    depth_mm = sum(weight * index for weight, index in zip(weights, indices, strict=True)) + offset
    is_cut = depth_mm > np.quantile(depths_mm, random.uniform(0.88, 0.97))
    return replace(case, data=np.where(is_cut, 0, case.data))


def half_of(path: Path) -> str:
    """Return "tune" or "report", which is the same for all of a person's scans."""
    person = path.name.split("_")[0] if "sub-" in path.name else path.name[:4]
    if any(each in path.as_posix() for each in ONE_PERSON):
        person = ONE_PERSON[0]
    return ("tune", "report")[zlib.crc32(person.encode()) % 2]


def read_cases(folders: list[Path], half: str) -> Iterator[Case]:
    for path in (each for folder in folders for each in sorted(folder.rglob("*.nii*"))):
        is_exempt = suffixes.exemption_reason(path.name) or "fieldmaphz" in path.name
        if half not in ("all", half_of(path)) or is_exempt:
            continue
        image, stem = nib.load(path), names.split_name(path.name)[0]
        is_series = image.ndim > 3 and image.shape[3] > 1
        data = image.dataobj[..., :MAX_VOLUMES] if is_series else np.squeeze(image.dataobj)
        sidecar, suffix = path.with_name(f"{stem}.json"), names.suffix_of(path.name)
        if suffix not in suffixes.SUFFIXES:
            is_epi = is_series or re.search("mosaic|pepolar", stem)
            suffix = "dwi" if "dwi" in stem else "bold" if is_epi else "T2w"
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


def stretched_pairs(cases: list[Case]) -> Iterator[tuple[str, bool]]:
    """Check each scan against its participant's T1w, as it is and with a 10 to 30% gap dropped."""
    random = np.random.default_rng(0)
    for _, group in groupby(cases, key=lambda case: case.path.name.split("_")[0]):
        t1w, *others = sorted(group, key=lambda case: case.suffix != "T1w")
        reference = t1w.open() if others and t1w.suffix == "T1w" else None
        for case in others if reference else ():
            for name, factor in (("none, in pairs", 1), ("gap dropped", random.uniform(1.1, 1.3))):
                file = replace(case, affine=case.affine @ np.diag([1, 1, 1 / factor, 1])).open()
                flip = compare_images(file.loaded, reference.loaded, "auto").result
                sizes = describe_acquisition(file.scan), describe_acquisition(reference.scan)
                stretches = find_stretches(flip, *sizes)
                yield name, bool(stretches) and (factor == 1 or not stretches[0].in_reference)


def reversed_phases(cases: list[Case]) -> Iterator[tuple[str, bool]]:
    """Simulate each series' phase image, as it is and reversed along an axis other than x."""
    random = np.random.default_rng(0)
    for case in (each for each in cases if each.data.ndim == 4):
        magnitude = case.data[..., 0]
        i, j, k = np.indices(magnitude.shape)
        noise = 0.03 * magnitude.max() * random.normal(size=(*magnitude.shape, 2)) @ [1, 1j]
        phase = np.angle(magnitude * np.exp(1j * (j / 7 + (i / 26) ** 2 + k / 9)) + noise)
        axis = random.choice(np.flatnonzero(nib.io_orientation(case.affine)[:, 0]))
        for name, data in (("none, in phase", phase), ("phase reversed", np.flip(phase, axis))):
            scans = (open_scan(nib.Nifti1Image(each, case.affine)) for each in (data, magnitude))
            yield name, find_mirrored_voxels(*scans) is not None


def report_pairs(cases: list[Case]) -> None:
    counts = Counter(chain(stretched_pairs(cases), reversed_phases(cases)))
    markdown.heading("fault", "pairs", "found")
    for name in dict.fromkeys(name for name, _ in counts):
        markdown.row(name, counts[name, True] + counts[name, False], counts[name, True])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--converted", type=Path, help="a folder of .nii files")
    parser.add_argument("--half", choices=("tune", "report", "all"), default="report")
    parser.add_argument("--faults", nargs="*", choices=FAULTS, default=list(FAULTS))
    parser.add_argument("--pairs", action="store_true", help="the faults that take two images")
    arguments = parser.parse_args()
    if arguments.pairs:
        folders = [arguments.data / each for each in ("real", "clinical", "slab", "diffusion")]
        report_pairs(list(read_cases(folders, arguments.half)))
        return
    planted, found, n_scans, n_alarms, n_people = Counter(), Counter(), 0, 0, 0
    for case in read_cases([arguments.data, *filter(None, [arguments.converted])], arguments.half):
        n_scans += 1
        if alarms := case.findings():
            n_alarms += 1
            print("False alarm:", case.path.name, *(each.message for each in alarms))
        n_people += "/people/" in case.path.as_posix()
        is_skipped = "/people/" in case.path.as_posix() and n_people % PEOPLE_STEP
        is_planted = shows_a_head(case) and case.data.size < MAX_VOXELS and not is_skipped
        for name in arguments.faults if is_planted else ():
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
