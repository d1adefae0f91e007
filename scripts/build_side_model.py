"""Rebuild the side model from healthy adults' T1w scans whose sides are right.

    python scripts/build_side_model.py BIDS_DIR MNI_T1W [-o FILE]

MNI_T1W is MNI152NLin2009cAsym, with its brain mask beside it. It gives the model's grid and the
first target; none of its voxels is kept. The same inputs give the same file.
"""

import argparse
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from bids_flipqc.align.interpolation import resample
from bids_flipqc.align.poses import pose
from bids_flipqc.align.standard import Target, place
from bids_flipqc.dataset.templates import find_template
from bids_flipqc.flip.check import Reference
from bids_flipqc.identity.fingerprint import patterns
from bids_flipqc.image.reading import open_scan
from bids_flipqc.image.representative import representative
from bids_flipqc.image.volume import Volume
from bids_flipqc.side import asymmetry
from bids_flipqc.side.discriminant import learn
from bids_flipqc.side.fitting import upright_pose
from bids_flipqc.side.model import FILE, Model, target_of

# MNI's own 2 mm grid, moved so that x = 0 is its middle.
GRID, SHAPE = pose(2 * np.eye(3), np.array([-96, -132.5, -78.5])), (97, 115, 97)


def symmetric(path):
    data = resample(representative(open_scan(path)).volume, GRID, SHAPE)
    return Volume((data + data[::-1]) / 2, GRID)


def placements(target, paths):
    for path in paths:
        t1w = Reference(representative(open_scan(path)))
        head = t1w.moving.head.volume
        yield head, place(target, head, upright_pose(target, t1w))


def mean_brain(first, paths):
    total = sum(p.warp.on(first.image).pull(p.image).data for _, p in placements(first, paths))
    mean = (total + total[::-1]) / (2 * len(paths)) * first.mask
    # Rounded as it is stored, so that the people are measured against the brain that ships.
    return first.image.with_data(mean.astype(np.float16).astype(np.float32))


def build(paths, template):
    brain = mean_brain(Target(symmetric(template.image), symmetric(template.mask)), paths)
    target = target_of(brain)
    grid = asymmetry.brain_of(target)
    people, shifts, common = [], 0, 0
    for head, placed in placements(target, paths):
        people.append(asymmetry.measure(target, placed).values)
        shifts += placed.warp.split(grid.data)[1].shifts_mm / len(paths)
        common += patterns(target, head, placed.to_scan)[:, 0] / len(paths)
    mirrored = shifts[:, ::-1] * np.array([-1, 1, 1])[:, None, None, None]
    half = grid.with_data(asymmetry.left_half(grid.data))
    inside = np.clip(2 * grid.blurred(8.0).data - 1, 0, 1) * grid.data
    return Model(brain, learn(np.array(people), half), (shifts - mirrored) / 2 * inside, common)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("bids_dir", type=Path)
    parser.add_argument("mni_t1w", type=Path)
    parser.add_argument("-o", "--output", type=Path, default=Path(str(FILE)))
    a = parser.parse_args()
    paths = sorted(a.bids_dir.glob("sub-*/**/*_T1w.nii*"))
    with threadpool_limits(1):
        model = build(paths, find_template(a.mni_t1w, None))
    with a.output.open("wb") as stream:
        np.savez_compressed(stream, **model.packed())
    print(f"{a.output}: {len(paths)} people, {a.output.stat().st_size / 1e6:.1f} MB")


if __name__ == "__main__":
    main()
