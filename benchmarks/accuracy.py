"""How often the flip check is right, wrong or inconclusive on a BIDS dataset, under stress.

    python -m benchmarks.accuracy BIDS_DIR [--truth TSV] [--stress NAME ...] [--rows TSV]

Each image is taken to agree with its reference unless the truth table (image, verdict) says
DO_FLIP. As in Glen et al. (2020), a seeded random half of the images is mirrored first.
Exits with 1 if any verdict is wrong.
"""

import argparse
import sys
import zlib
from collections import Counter, defaultdict
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from pathlib import Path

import nibabel as nib
import numpy as np
from threadpoolctl import threadpool_limits

if not __package__:
    sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from benchmarks import stresses
from bids_flipqc.dataset import pairing, sidecars
from bids_flipqc.dataset.index import index_participant
from bids_flipqc.dataset.listing import Listing
from bids_flipqc.findings import InputError
from bids_flipqc.flip.check import Reference, check, unusable
from bids_flipqc.flip.result import COSTS
from bids_flipqc.image.head import NoTissueError
from bids_flipqc.image.reading import open_scan
from bids_flipqc.image.representative import representative, unweighted_volumes
from bids_flipqc.image.volume import transform
from bids_flipqc.tables import format_table, read_table

DEGRADATIONS = {
    "noise, SD {:.0%} of tissue": (stresses.noisy, (0.1, 0.3, 1.0)),
    "bias field, log SD {}": (stresses.biased, (0.3, 0.8)),
    "blur, {} mm": (stresses.blurred, (8, 14, 24)),
    "contrast cut to {:.0%}": (stresses.faded, (0.2, 0.05, 0.0)),
}


@dataclass(frozen=True)
class Case:
    """`flipped` is the truth, or None when only INCONCLUSIVE is right."""

    label: str
    anat: object
    image: object
    flipped: bool | None
    cost: str = "auto"

    def mirrored(self, how=stresses.mirrored):
        flipped = None if self.flipped is None else not self.flipped
        return replace(self, image=how(self.image), flipped=flipped)

    def but(self, label, **changes):
        return replace(self, label=label, **changes)


@lru_cache(maxsize=2)
def load(root, path):
    scan = open_scan(root / path, path)
    volumes = sidecars.SidecarFinder(root).read(path, scan.n_volumes).volumes
    return representative(scan, volumes or unweighted_volumes(scan)).volume


def judge(case):
    """Both volumes go in as images, by the way that a user's files take."""
    anat, image = (
        representative(open_scan(nib.Nifti1Image(volume.data, volume.affine)))
        for volume in (case.anat, case.image)
    )
    try:
        return check(Reference(anat), image, case.cost).result
    except NoTissueError as error:
        return unusable("reference", error)


def protocol(case, rng):
    yield case.but("the paper's protocol: a random half mirrored")


def plain(case, rng):
    yield case.but("as stored")
    yield case.mirrored().but("voxels mirrored")
    yield case.mirrored(stresses.header_mirrored).but("header mirrored")
    anat, image = (stresses.reordered(volume, rng) for volume in (case.anat, case.image))
    yield case.but("random storage orders", anat=anat, image=image)


def header(case, rng):
    for degrees, shift in ((25, 20), (45, 40)):
        image = stresses.displaced(case.image, rng, degrees, shift)
        yield case.but(f"header off by {degrees} degrees and {shift} mm", image=image)
    yield case.but("origin lost", image=stresses.origin_lost(case.image))


def slabs(case, rng):
    places = {name: (axes, 0) for name, axes in stresses.SLAB_AXES.items()}
    return _slabs(case, places, stresses.SLAB_MM)


def outer(case, rng):
    return _slabs(case, stresses.OUTER_SLABS, stresses.OUTER_SLAB_MM)


def _slabs(case, places, thickness_mm):
    whole = judge(case)
    to_anat = whole.transform_flipped if case.flipped else whole.transform_original
    if to_anat is None:
        return
    left, _, right = np.linalg.svd(np.array(to_anat)[:3, :3])
    for name, (axes, offset) in places.items():
        centre = stresses.brain_centre(case.image) + offset
        landing = transform(np.array(to_anat), centre[:, None])[:, 0]
        image = stresses.slab(case.image, centre, axes, thickness_mm)
        yield case.but(f"{thickness_mm:g} mm {name} slab of the image", image=image)
        # The same tissue, on a grid that is not itself mirrored.
        turned = left @ right @ axes * [-1 if case.flipped else 1, 1, 1]
        anat = stresses.slab(case.anat, landing, turned, thickness_mm)
        yield case.but(f"{thickness_mm:g} mm {name} slab of both", anat=anat, image=image)


def degraded(case, rng):
    for label, (degrade, levels) in DEGRADATIONS.items():
        for level in levels:
            yield case.but(label.format(level), image=degrade(case.image, rng, level))


def sizes(case, rng):
    for factor in (0.4, 0.15):
        anat, image = (stresses.scaled(volume, factor) for volume in (case.anat, case.image))
        yield case.but(f"all lengths times {factor}", anat=anat, image=image)


def symmetric(case, rng):
    fits = judge(case)
    if fits.transform_original is None:
        return
    original, flipped = np.array(fits.transform_original), np.array(fits.transform_flipped)
    centre = stresses.brain_centre(case.image)
    landing = transform(original, centre[:, None])[:, 0]
    midline = stresses.nearest_reflection(flipped @ np.linalg.inv(original), landing)
    true_fit = flipped if case.flipped else original
    anat = stresses.symmetric(case.anat, midline)
    image = stresses.symmetric(case.image, np.linalg.inv(true_fit) @ midline @ true_fit)
    yield case.but("symmetric reference", anat=anat, flipped=None)
    yield case.but("symmetric brain in both", anat=anat, image=image, flipped=None)


def costs(case, rng):
    for cost in COSTS[1:]:
        yield case.but(f"cost {cost}", cost=cost)


def strangers(case, rng):
    yield case.but("different people", flipped=None)


def stranger_slabs(case, rng):
    """A small slab fits something by chance more easily than a whole brain does."""
    name = rng.choice(list(stresses.OUTER_SLABS))
    place = {name: stresses.OUTER_SLABS[name]}
    made = list(_slabs(replace(case, flipped=None), place, stresses.OUTER_SLAB_MM))
    if made:
        yield made[rng.integers(2)].but("different people, one of the 30 mm slabs")


STRESSES = {
    stress.__name__: stress
    for stress in (
        protocol,
        plain,
        header,
        slabs,
        outer,
        degraded,
        sizes,
        symmetric,
        strangers,
        stranger_slabs,
        costs,
    )
}


def run(root, seed, task):
    stress, anat, image, flipped, mirror = task
    rng = np.random.default_rng([seed, zlib.crc32(f"{stress} {anat} {image}".encode())])
    try:
        start = Case("", load(root, anat), load(root, image), flipped)
        start = start.mirrored() if mirror and stress != "plain" else start
        with threadpool_limits(1):
            return [
                (case.label, anat, image, case.flipped, judge(case))
                for case in STRESSES[stress](start, rng)
            ]
    except (InputError, NoTissueError) as error:
        print(f"skipped {image}: {error}", file=sys.stderr)
        return []


def plan(root, names, truth, seed):
    listing, people = Listing(root), sidecars.people(root)
    pairs = []
    for participant in listing.participants():
        images = index_participant(listing, participant)
        pairs += [(r.path, i.path) for i in images for r in pairing.references(i, images)[:1]]
    mirror = np.random.default_rng(seed).permutation(len(pairs)) < len(pairs) // 2

    def person(path):
        participant = path.partition("/")[0]
        return people.get(participant, participant)

    for name in names:
        for (anat, image), mirrored in zip(pairs, mirror, strict=True):
            others = sorted({other for other, _ in pairs if person(other) != person(image)})
            for reference in others if name.startswith("stranger") else [anat]:
                yield name, reference, image, truth.get(image) == "DO_FLIP", mirrored


def outcome(flipped, result):
    if result.verdict == "INCONCLUSIVE":
        return "inconclusive"
    return "right" if flipped == (result.verdict == "DO_FLIP") else "wrong"


def report(rows):
    tallies, evidence = defaultdict(Counter), defaultdict(list)
    for label, _, _, flipped, result in rows:
        tallies[label][outcome(flipped, result)] += 1
        evidence[label].append(result.evidence or 0)
    print("| stress | checks | right | wrong | inconclusive | evidence |")
    print("|---|--:|--:|--:|--:|--:|")
    for label, n in tallies.items():
        span = f"{min(evidence[label]):.1f} to {max(evidence[label]):.1f}"
        cells = label, n.total(), n["right"], n["wrong"], n["inconclusive"], span
        print("|", " | ".join(map(str, cells)), "|")

    results = {(label, image): result for label, _, image, _, result in rows}
    swaps = [
        abs(a - b) / max(abs(stored.cost_original), abs(stored.cost_flipped))
        for (label, image), stored in results.items()
        if label == "as stored" and stored.cost_original is not None
        for other in (results["voxels mirrored", image], results["header mirrored", image])
        for a, b in (
            (stored.cost_original, other.cost_flipped),
            (stored.cost_flipped, other.cost_original),
        )
    ]
    if swaps:
        print(f"\nMirroring swaps the two costs to within {max(swaps):.1%} of the larger.")
    return sum(n["wrong"] for n in tallies.values())


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("bids_dir", type=Path)
    parser.add_argument("--truth", type=Path, help="a TSV with the columns image and verdict")
    parser.add_argument("--stress", nargs="+", choices=STRESSES, default=list(STRESSES))
    parser.add_argument("--rows", type=Path, help="write every check to this TSV")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--nprocs", type=int)
    a = parser.parse_args()
    table = read_table(a.truth, str(a.truth), ["image", "verdict"]) if a.truth else []
    truth = {row["image"]: row["verdict"] for _, row in table}
    tasks = list(plan(a.bids_dir, a.stress, truth, a.seed))
    rows = []
    with ProcessPoolExecutor(a.nprocs) as pool:
        for done, found in enumerate(pool.map(partial(run, a.bids_dir, a.seed), tasks), 1):
            rows += found
            print(f"\r{done} of {len(tasks)}", end="\n" * (done == len(tasks)), file=sys.stderr)
    if a.rows:
        fields = ("verdict", "cost_original", "cost_flipped", "evidence", "reason")
        lines = [
            [label, anat, image, outcome(flipped, result), *(getattr(result, f) for f in fields)]
            for label, anat, image, flipped, result in rows
        ]
        a.rows.write_text(format_table(["stress", "reference", "image", "outcome", *fields], lines))
    return int(report(rows) > 0)


if __name__ == "__main__":
    sys.exit(main())
