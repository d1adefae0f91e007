"""Measure the label check on masks made from real scans, and on random shapes.

Each scan gives tissue labels, a mask of the tissue of middle intensity, a brain mask at two
resolutions and scattered bright spots, all by thresholding. Each of those is tested as made and
with its voxels reversed. A displaced brain mask, and spheres, boxes and blobs at random places,
must never be called mirrored.
"""

import argparse
from collections import Counter, defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from nibabel import affines
from scipy import ndimage

from bids_flipqc.arrays import Array
from bids_flipqc.checks.labels.compute import LabelImage, compare_with_parent, reversal
from bids_flipqc.image.reading import open_scan
from bids_flipqc.image.reference_volume import reference_volume
from bids_flipqc.image.volume import Volume

SHAPES = ("sphere", "box", "blob")


def smooth(image: Volume, data: Array, sigma_mm: float) -> Array:
    return ndimage.gaussian_filter(data.astype("f4"), sigma_mm / image.voxel_size_mm)


def thresholded(image: Volume) -> Iterator[tuple[str, Volume]]:
    values = smooth(image, image.data, 1.5)
    typical = np.median(values[values > values.mean()])
    tissues = np.digitize(values, [0.5 * typical, 1.1 * typical])
    yield "tissues", image.with_data(tissues)
    yield "middle tissue", image.with_data(tissues == 1)
    parts, _ = ndimage.label(smooth(image, values > 0.7 * typical, 3) > 0.75)
    brain = smooth(image, parts == np.bincount(parts.ravel())[1:].argmax() + 1, 4) > 0.25
    yield "brain mask", image.with_data(brain)
    yield "coarse brain mask", Volume(brain[::2, ::2, ::2], image.affine @ np.diag([2, 2, 2, 1]))
    core = smooth(image, brain, 6) > 0.95
    if core.any():
        yield "bright spots", image.with_data(core & (values > np.percentile(values[core], 99)))
    for shift_mm in ([3, 0, 0], [-6, 0, 0], [4, 4, -4]):
        moved = affines.from_matvec(np.eye(3), shift_mm) @ image.affine
        yield "displaced brain mask", Volume(brain, moved)


def random_shape(image: Volume, shape: str, random: np.random.Generator) -> Volume:
    """Draw a shape with a radius of 3 to 20 mm, anywhere in the head."""
    centre = random.choice(np.argwhere(image.data[::2, ::2, ::2] > image.data.mean())) * 2
    radius_mm, sizes_mm = random.uniform(3, 20), image.voxel_size_mm
    half = np.ceil(1.5 * radius_mm / sizes_mm).astype(int)
    offsets = np.moveaxis(np.indices(2 * half + 1), 0, -1) - half + random.uniform(-0.5, 0.5, 3)
    offsets *= sizes_mm / radius_mm
    distance = np.linalg.norm(offsets, axis=-1)
    if shape == "box":
        distance = (np.abs(offsets) / random.uniform(0.5, 1, 3)).max(axis=-1)
    elif shape == "blob":
        noise = smooth(image, random.normal(size=distance.shape), radius_mm / 3)
        distance += 0.25 * noise / noise.std()
    voxels = np.argwhere(distance < 1) + centre - half
    mask = np.zeros(image.data.shape, np.uint8, order="F")
    mask[tuple(voxels[((voxels >= 0) & (voxels < mask.shape)).all(axis=1)].T)] = 1
    return image.with_data(mask)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scans", nargs="+", type=Path)
    parser.add_argument("--shapes", type=int, default=20, help="of each kind, for each scan")
    arguments = parser.parse_args()
    random = np.random.default_rng(1)
    counts: dict[str, Counter[str]] = defaultdict(Counter)
    for path in arguments.scans:
        parent = reference_volume(open_scan(path))
        cases = list(thresholded(parent.volume))
        for kind, each in list(cases):
            if not kind.startswith("displaced"):
                reversed_affine = reversal(each.affine, each.data.shape) @ each.affine
                cases.append((f"{kind}, mirrored", Volume(each.data, reversed_affine)))
        for shape in SHAPES * arguments.shapes:
            cases.append((shape, random_shape(parent.volume, shape, random)))
        for kind, labels in cases:
            counts[kind][compare_with_parent(LabelImage(labels), parent, path.name).verdict] += 1
    print("| labels | `NO_FLIP` | `DO_FLIP` | `INCONCLUSIVE` |\n|---|---|---|---|")
    for kind, found in sorted(counts.items()):
        print(f"| {kind} | {found['NO_FLIP']} | {found['DO_FLIP']} | {found['INCONCLUSIVE']} |")


if __name__ == "__main__":
    main()
