"""Plant wrong content and wrong sidecars in real scans, as `damage.py` does with its faults.

It takes the options of that script. With --participants it plants the faults that only several
images show together: exchanged echoes and a reversed polarity.
"""

import argparse
import itertools
import sys
import zlib
from collections import Counter
from dataclasses import replace
from pathlib import Path

import damage
import markdown
import numpy as np
from damage import fault
from scipy import ndimage

from bids_flipqc.bids.acquisition import describe_acquisition
from bids_flipqc.bids.names import suffix_of
from bids_flipqc.bids.suffixes import EPI_SUFFIXES
from bids_flipqc.catalogue import Code, Verdict
from bids_flipqc.checks.content.distortion import measure_distortion
from bids_flipqc.checks.content.echoes import find_misordered_echoes, measure_echo
from bids_flipqc.checks.content.polarity import find_reversed_polarities
from bids_flipqc.checks.content.result import encode_shifts
from bids_flipqc.checks.images import compare_images
from bids_flipqc.checks.record import Record

OF_DAMAGE = set(damage.FAULTS)


def first_volume(case):
    return case.data.reshape(*case.data.shape[:3], -1)[..., 0].astype("f4")


def tissue(case):
    smooth = ndimage.uniform_filter(first_volume(case), 3)
    return smooth > 0.7 * smooth.mean()


def smooth_field(case, random):
    """Return a field of SD 1 in the head: a shim's residue, and three lobes at the skull base."""
    inside = tissue(case)
    world = (np.moveaxis(np.indices(inside.shape, "f4"), 0, -1) @ case.affine[:3, :3].T).astype(
        "f4"
    )
    world -= world[inside].mean(axis=0)
    world /= np.sqrt(np.mean(world[inside] ** 2))
    field = world @ random.normal(0, 0.1, 3) + world**2 @ random.normal(0, 0.05, 3)
    for centre, height in (((0, 1.2, -0.5), 3), ((1.2, 0, -1), -2), ((-1.2, 0, -1), -2)):
        offsets = world - centre - random.normal(0, 0.1, 3)
        field += height * np.exp(-(offsets**2).sum(axis=-1) / 0.7)
    return (field - field[inside].mean()) / field[inside].std()


def complex_signal(case, random, sd_radians=(1, 6)):
    phase = random.uniform(*sd_radians) * smooth_field(case, random) + random.uniform(0, 2 * np.pi)
    data = case.data[..., :3] if case.data.ndim > 3 else case.data
    noise = random.standard_normal((*data.shape, 2), "f4").view("c8")[..., 0]
    noise *= first_volume(case)[tissue(case)].mean() / random.uniform(10, 60)
    return (data.T * np.exp(1j * phase.T).astype("c8")).T + noise


def as_other_part(case, data):
    return replace(case, data=np.asfortranarray(data), metadata={}, volumes_to_register=None)


@fault(Code.NOT_MAGNITUDE)
def phase_without_sidecar(case, random):
    """Store it in one of the vendors' units, half of the time with the background masked."""
    low, high = [(-np.pi, np.pi), (-4096, 4094), (0, 4095), (-3142, 3142)][random.integers(4)]
    data = low + (np.angle(complex_signal(case, random)) / (2 * np.pi) + 0.5) * (high - low)
    if random.integers(2):
        data[~tissue(case)] = 0
    return as_other_part(case, data.astype("f4" if high < 4 else "i2"))


@fault(Code.NOT_MAGNITUDE)
def phase_in_integer_range(case, random):
    """Scale it to a range that a magnitude can fill too, with few wraps and no mask."""
    low, high = [(0, 4095), (-32767, 32767), (0, 65535)][random.integers(3)]
    cycles = np.angle(complex_signal(case, random, (0.3, 2))) / (2 * np.pi) + 0.5
    return as_other_part(case, np.rint(low + cycles * (high - low)).astype("f4"))


@fault(Code.SIGNED_VALUES)
def real_part_without_sidecar(case, random):
    if case.suffix not in EPI_SUFFIXES:
        return None
    return as_other_part(case, complex_signal(case, random).real)


def with_noise_volumes(case, random, as_b0):
    """Append up to 3, with a g-factor, and with the zeros of any mask that the scanner applied."""
    if case.suffix != "dwi" or case.data.ndim < 4:
        return None
    inside, n_volumes, count = tissue(case), case.data.shape[3], random.integers(1, 4)
    sd = case.data[inside].mean(axis=0).min() / random.uniform(3, 10)
    sd *= (1 + 0.5 * ndimage.gaussian_filter(1.0 * inside, 4)) * case.data.any(axis=3)
    noise = random.rayleigh(size=(*inside.shape, count)) * sd[..., None]
    b0_volumes = case.volumes_to_register
    if b0_volumes and as_b0:
        b0_volumes = [*b0_volumes, *range(n_volumes, n_volumes + count)]
    data = np.concatenate([case.data, noise.astype(case.data.dtype)], axis=3)
    return replace(case, data=data, volumes_to_register=b0_volumes)


@fault(Code.NOISE_VOLUMES)
def noise_volumes_as_b0(case, random):
    return with_noise_volumes(case, random, as_b0=True)


@fault(Code.NOISE_VOLUMES)
def noise_volumes_as_weighted(case, random):
    return with_noise_volumes(case, random, as_b0=False)


def with_encoding(case):
    defaults = {"SliceTiming": [0] * case.data.shape[2], "PhaseEncodingDirection": "j"}
    return replace(case, metadata=defaults | case.metadata)


@fault(Code.SIDECAR_MISMATCH)
def slice_axis_moved(case, random):
    if case.suffix not in EPI_SUFFIXES:
        return None
    axis = int(random.integers(2))
    affine = case.affine[:, [[2, 1, 0, 3], [0, 2, 1, 3]][axis]]
    return replace(with_encoding(case), data=case.data.swapaxes(axis, 2), affine=affine)


@fault(Code.SIDECAR_MISMATCH)
def phase_encoding_across_slices(case, _):
    if case.suffix not in EPI_SUFFIXES:
        return None
    return replace(case, metadata=with_encoding(case).metadata | {"PhaseEncodingDirection": "k"})


def count_echoes(case, random, counts):
    """Decay an image with a T2* of 30 to 60 ms, to three echoes with noise, in every order."""
    volume, echoes = first_volume(case), []
    rate = (1 + 0.15 * smooth_field(case, random)).clip(0.3) / random.uniform(0.03, 0.06)
    spacing_s = random.uniform(0.01, 0.02)
    for index in range(3):
        noise = random.normal(0, volume[tissue(case)].mean() / 40, (2, *volume.shape))
        data = np.hypot(volume * np.exp(-rate * spacing_s * index) + noise[0], noise[1])
        echoes.append(replace(case, data=data.astype("f4"), volumes_to_register=None).open())
    names = [f"x_echo-{index}_{case.suffix}.nii" for index in range(3)]
    for order in itertools.permutations(range(3)):
        measured = {
            name: measure_echo(echoes[true].loaded.image, spacing_s * (index + 1))
            for index, (name, true) in enumerate(zip(names, order, strict=True))
        }
        wrong = {name for index, name in enumerate(names) if order[index] != index}
        tally(counts, "echoes", wrong, find_misordered_echoes(measured))


def distorted(case, shifts_voxels, axis, random):
    """Displace the first volume along an axis, and move the head by about a millimetre."""
    coordinates = np.indices(shifts_voxels.shape, "f4")
    coordinates[axis] -= shifts_voxels
    jacobian = (1 - np.gradient(shifts_voxels, axis=axis)).clip(0.2)
    coordinates += (random.normal(0, 1, 3) / case.voxel_mm)[:, None, None, None]
    data = ndimage.map_coordinates(first_volume(case), coordinates, order=1) * jacobian
    data = np.hypot(data, random.normal(0, data[tissue(case)].mean() / 40, data.shape))
    return replace(case, data=data.astype("f4"), volumes_to_register=None)


def measured(case, reference, name, direction):
    file = case.open()
    outcome = compare_images(file.loaded, reference, "auto")
    if outcome.result.verdict != Verdict.NO_FLIP:
        return None
    acquisition = describe_acquisition(file.scan)
    record = Record(image=name, participant_id="", kind=suffix_of(name), acquisition=acquisition)
    moving = reference.prepare().moving
    return record, measure_distortion(
        outcome.fixed, moving, outcome.comparison, direction, case.affine
    )


def count_polarities(case, reference, random, counts):
    """Distort an EPI into two field maps (SD 1 to 2.5 mm) and a run, and reverse each sign."""
    for axis in (0, 1):
        shifts = smooth_field(case, random) * random.uniform(1, 2.5) / case.voxel_mm[axis]
        images = []
        factors = {
            "x_dir-AP_epi.nii": 1,
            "x_dir-PA_epi.nii": -1,
            "x_bold.nii": random.uniform(0.5, 1.3),
        }
        for name, factor in factors.items():
            direction = "ij"[axis] + "-" * (factor < 0)
            image = distorted(case, factor * shifts, axis, random)
            images.append(measured(image, reference, name, direction))
        if None in images:
            counts["polarity, without a verdict"] += 1
            continue
        tally(counts, "polarity", set(), find_reversed_polarities(images))
        count_new_shim(case, reference, shifts, axis, images, random.spawn(1)[0], counts)
        for index, (record, distortion) in enumerate(images):
            opposite = replace(
                distortion,
                direction=tuple(-each for each in distortion.direction),
                shifts=encode_shifts(-distortion.shifts_mm),
            )
            changed = [*images[:index], (record, opposite), *images[index + 1 :]]
            found = find_reversed_polarities(changed)
            tally(counts, f"polarity of {record.kind}", {record.image}, found, case.path.name)


def count_new_shim(case, reference, shifts, axis, images, random, counts):
    """Repeat the first field map after a linear change of shim (SD 1 to 4 mm), rightly declared."""
    ramp = np.tensordot(random.normal(size=3) * case.voxel_mm, np.indices(shifts.shape), 1)
    inside = ramp[tissue(case)]
    ramp = (ramp - inside.mean()) / inside.std() * random.uniform(1, 4) / case.voxel_mm[axis]
    image = distorted(case, shifts + ramp, axis, random)
    if again := measured(image, reference, "x_dir-PA_run-2_epi.nii", "ij"[axis]):
        as_run = replace(again[0], image="x_run-2_bold.nii", kind="bold"), again[1]
        for session in ([images[0], again], [*images, as_run]):
            tally(counts, "new shim", set(), find_reversed_polarities(session), case.path.name)


def tally(counts, name, wrong, findings, label=""):
    blamed = {each.image for each in findings}
    name += "" if wrong else ", correct"
    counts[name] += 1
    counts[name, "exact"] += blamed == wrong
    counts[name, "blamed"] += bool(blamed - wrong)
    if blamed != wrong:
        print("Missed:" if blamed < wrong else "False alarm:", name, label, *blamed)


def count_in_participants(arguments):
    counts, references = Counter(), {}
    for case in damage.read_cases([arguments.data], arguments.half):
        participant = case.path.name.split("_")[0], case.path.relative_to(arguments.data).parts[0]
        if case.suffix == "T1w":
            references = {participant: case}
        elif case.suffix in EPI_SUFFIXES:
            random = np.random.default_rng(zlib.crc32(case.path.name.encode()))
            count_echoes(case, random, counts)
            if participant in references:
                count_polarities(case, references[participant].open().loaded, random, counts)
    markdown.heading("case", "trials", "answered exactly", "a correct image blamed")
    for name in sorted(each for each in counts if isinstance(each, str)):
        markdown.row(name, counts[name], counts[name, "exact"], counts[name, "blamed"])


if __name__ == "__main__":
    if "--participants" in sys.argv:
        parser = argparse.ArgumentParser(description=__doc__)
        parser.add_argument("data", type=Path)
        parser.add_argument("--half", choices=("tune", "report", "all"), default="report")
        parser.add_argument("--participants", action="store_true")
        count_in_participants(parser.parse_args())
    else:
        for name in OF_DAMAGE:
            del damage.FAULTS[name]
        damage.main()
