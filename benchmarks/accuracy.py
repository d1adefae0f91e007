"""Count how often the flip check is right, wrong or inconclusive on a BIDS dataset, under stress.

    python -m benchmarks.accuracy BIDS_DIR [--truth TSV] [--stress NAME ...] [--keep JSONL]

Each image is assumed to agree with its participant's other images, unless the truth table (with
the columns image and verdict) says DO_FLIP. As in Glen et al. (2020), a seeded random half of the
images is mirrored first. The exit code is 1 if any verdict is wrong.
"""

import argparse
import itertools
import json
import sys
import time
import zlib
from collections import Counter, defaultdict
from concurrent.futures import ProcessPoolExecutor
from dataclasses import asdict
from functools import lru_cache, partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks import accuracy_cases as cases
from benchmarks.markdown import heading
from bids_flipqc.bids.demographics import DatasetDemographics
from bids_flipqc.checks.flip.result import InconclusiveReason
from bids_flipqc.checks.images import load_single_image
from bids_flipqc.findings import InputError
from bids_flipqc.image.masks import RegistrationError
from bids_flipqc.image.reading import open_scan
from bids_flipqc.tables import format_table, read_table

RESULT_FIELDS = (
    "verdict",
    "cost_function",
    "cost_original",
    "cost_flipped",
    "evidence",
    "reason",
    "reason_code",
)
# The reasons whose text suggests that a scan may be of another person.
ANOTHER_PERSON = (InconclusiveReason.NEAR_TIE, InconclusiveReason.POSSIBLY_DIFFERENT_SUBJECT)


class Dataset:
    """A dataset's images. Each ``*_pairs`` method lists (reference, image) as relative paths."""

    def __init__(self, root, half):
        paths = sorted(path.relative_to(root).as_posix() for path in root.glob("sub-*/**/*.nii*"))
        participants = sorted({_participant(path) for path in paths})
        kept = participants if half is None else participants[half::2]
        self.images = [path for path in paths if _participant(path) in kept]
        self.t1ws = [path for path in self.images if "_T1w." in path]
        self.epis = [path for path in self.images if "/anat/" not in path]
        self._people = DatasetDemographics(root).people(participants) or {}

    def _person(self, path):
        """Return whose image this is. One person may have several participant labels."""
        return self._people.get(_participant(path), _participant(path))

    def own_t1w_pairs(self):
        """Pair each image with a T1w, of its session if possible, and a T1w with an earlier one."""
        pairs = []
        for image in self.images:
            t1ws = [path for path in self.t1ws if _participant(path) == _participant(image)]
            if image in t1ws:
                t1ws = t1ws[: t1ws.index(image)]
            same_session = [path for path in t1ws if _session(path) == _session(image)]
            if t1ws:
                pairs.append(((same_session or t1ws)[0], image))
        return pairs

    def other_t1w_pairs(self):
        """Pair each image of `own_t1w_pairs` with every other person's reference."""
        pairs = self.own_t1w_pairs()
        references = sorted({reference for reference, _ in pairs})
        return [
            (reference, image)
            for _, image in pairs
            for reference in references
            if self._person(reference) != self._person(image)
        ]

    def lone_t1w_pairs(self):
        """Pair the T1w of each participant who has nothing else with another person's image."""
        others = [path for path in self.images if path not in self.t1ws]
        have_others = set(map(_participant, others))
        lone_t1ws = [path for path in self.t1ws if _participant(path) not in have_others]
        return list(zip(lone_t1ws, itertools.cycle(others)))

    def same_subject_pairs(self, images):
        """Pair each of some images with every other of the same participant."""
        pairs = itertools.permutations(images, 2)
        return [pair for pair in pairs if _participant(pair[0]) == _participant(pair[1])]

    def different_subject_pairs(self, images):
        """Pair each of some images with two of other people's, drawn at random."""
        rng, pairs = np.random.default_rng(0), []
        for image in images:
            others = [path for path in images if self._person(path) != self._person(image)]
            pairs += [(str(other), image) for other in rng.permutation(others)[:2]]
        return pairs


def _participant(path):
    """Return the participant folder of a relative path."""
    return path.partition("/")[0]


def _session(path):
    """Return the session folder of a relative path, or the participant's if it has none."""
    return Path(path).parents[1]


# For each choice of --stress: how to pair the dataset's images, and the cases to derive from a
# pair. The name seeds the random generator, so renaming one changes its row in docs/accuracy.md.
STRESSES = {
    "protocol": (Dataset.own_t1w_pairs, cases.paper_protocol),
    "plain": (Dataset.own_t1w_pairs, cases.mirrored_and_reordered),
    "header": (Dataset.own_t1w_pairs, cases.header_errors),
    "position": (Dataset.own_t1w_pairs, cases.head_positions),
    "nod_tilt": (Dataset.own_t1w_pairs, cases.nods_and_tilts),
    "slabs": (Dataset.own_t1w_pairs, cases.central_slabs),
    "outer": (Dataset.own_t1w_pairs, cases.outer_slabs),
    "degraded": (Dataset.own_t1w_pairs, cases.degraded),
    "sizes": (Dataset.own_t1w_pairs, cases.animal_sizes),
    "symmetric": (Dataset.own_t1w_pairs, cases.symmetric_brains),
    "hemispheres": (Dataset.own_t1w_pairs, cases.opposite_hemispheres),
    "lesions": (Dataset.own_t1w_pairs, cases.lesions),
    "thick": (Dataset.own_t1w_pairs, cases.thick_slices),
    "mixed": (Dataset.own_t1w_pairs, cases.mixed_contrast),
    "costs": (Dataset.own_t1w_pairs, cases.every_cost),
    "strangers": (Dataset.other_t1w_pairs, cases.different_subjects),
    "stranger_slabs": (Dataset.other_t1w_pairs, cases.different_subject_slabs),
    "crowd": (Dataset.lone_t1w_pairs, cases.healthy_against_clinical),
    "any_reference": (lambda data: data.same_subject_pairs(data.images), cases.any_reference),
    "any_strangers": (
        lambda data: data.different_subject_pairs(data.images),
        cases.different_subjects_any_reference,
    ),
    "turned_strangers": (
        lambda data: data.different_subject_pairs(data.images),
        cases.different_subjects_head_positions,
    ),
    "one_scanner": (lambda data: data.same_subject_pairs(data.epis), cases.shared_artifacts),
    "scanner_strangers": (
        lambda data: data.different_subject_pairs(data.epis),
        cases.different_subjects_shared_artifacts,
    ),
    "clinic": (lambda data: [(t1w, t1w) for t1w in data.t1ws], cases.simulated_clinical),
    "other_kinds": (lambda data: [(t1w, t1w) for t1w in data.t1ws], cases.simulated_modality),
    "pet": (lambda data: [(t1w, t1w) for t1w in data.t1ws], cases.backprojected_pet),
    "inplane": (Dataset.own_t1w_pairs, cases.inplane_reference),
    "made_strangers": (
        lambda data: data.different_subject_pairs(data.t1ws),
        cases.simulated_different_subjects,
    ),
}


class Task(NamedTuple):
    """One stress on one pair. `flipped` is the truth as stored, before `mirror` is applied."""

    stress: str
    reference: str
    image: str
    flipped: bool
    mirror: bool


def plan_tasks(dataset, stress_names, truth, seed):
    """Yield the tasks of some stresses, with a random half of the images to be mirrored."""
    for name in stress_names:
        list_pairs, _ = STRESSES[name]
        pairs = list_pairs(dataset)
        # Against other people's T1w images, an image is mirrored if it is against its own.
        drawn = dataset.own_t1w_pairs() if list_pairs is Dataset.other_t1w_pairs else pairs
        chosen = np.random.default_rng(seed).permutation(len(drawn)) < len(drawn) // 2
        mirror_by_pair = dict(zip(drawn, chosen.tolist(), strict=True))
        mirror_by_image = {image: mirror for (_, image), mirror in mirror_by_pair.items()}
        for reference, image in pairs:
            flipped = (truth.get(reference) == "DO_FLIP") != (truth.get(image) == "DO_FLIP")
            mirror = mirror_by_pair.get((reference, image), mirror_by_image[image])
            yield Task(name, reference, image, flipped, mirror)


@lru_cache(maxsize=64)
def load(root, path):
    """Return the reference volume of one of the dataset's images."""
    return load_single_image(open_scan(root / path, path), root / path)[0].image.volume


def run_case(case):
    """Return the row of one check, with its measures so that other thresholds can be tried."""
    start = time.process_time()
    checked = cases.check(case)
    seconds = round(time.process_time() - start, 3)
    row = {"stress": case.label, "flipped": case.flipped, "seconds": seconds}
    row |= {field: getattr(checked.result, field) for field in RESULT_FIELDS}
    if checked.comparison:
        row["measures"] = asdict(checked.comparison) | {"blocks": len(checked.blocks)}
        del row["measures"]["transforms"]
    return row


def run_task(root, seed, task):
    """Return the rows of all cases of a task. A pair that cannot be read gives none."""
    task_seed = zlib.crc32(f"{task.stress} {task.reference} {task.image}".encode())
    rng = np.random.default_rng([seed, task_seed])
    _, derive_cases = STRESSES[task.stress]
    paths = {"reference": task.reference, "image": task.image}
    try:
        pair = cases.Case("", load(root, task.reference), load(root, task.image), task.flipped)
        # The stress "plain" mirrors every image itself.
        if task.mirror and task.stress != "plain":
            pair = pair.mirrored()
        with threadpool_limits(1):
            return [run_case(case) | paths for case in derive_cases(pair, rng)]
    except (InputError, RegistrationError) as error:
        print(f"skipped {task.image}: {error}", file=sys.stderr)
        return []


def run_tasks(root, seed, tasks, checkpoint, nprocs):
    """Return the rows of all tasks, resuming from and appending to an optional JSONL file."""
    lines = checkpoint.read_text().splitlines() if checkpoint and checkpoint.exists() else []
    rows_by_task = {Task(*task): rows for task, rows in map(json.loads, lines)}
    pending = [task for task in tasks if task not in rows_by_task]
    with ProcessPoolExecutor(nprocs) as pool:
        results = pool.map(partial(run_task, root, seed), pending)
        for count, (task, rows) in enumerate(zip(pending, results, strict=True), 1):
            rows_by_task[task] = rows
            if checkpoint:
                with checkpoint.open("a") as stream:
                    print(json.dumps([task, rows]), file=stream)
            print(f"\r{count} of {len(pending)}", end="", file=sys.stderr)
    if pending:
        print(file=sys.stderr)
    return [row for task in tasks for row in rows_by_task[task]]


def outcome(row):
    """Return "right", "wrong", "inconclusive" or "false alarm", as no stress mislabels any axes."""
    if row["reason_code"] == InconclusiveReason.AXES_MISORIENTED:
        return "false alarm"
    if row["verdict"] == "INCONCLUSIVE":
        return "inconclusive"
    return "right" if row["flipped"] == (row["verdict"] == "DO_FLIP") else "wrong"


def print_table(rows):
    """Print a Markdown table with one line for each label."""
    rows_by_label = defaultdict(list)
    for row in rows:
        rows_by_label[row["stress"]].append(row)
    outcomes = ("right", "wrong", "inconclusive", "false alarm")
    heading("stress", "checks", *outcomes, '"another person"', "evidence")
    for label, group in rows_by_label.items():
        counts = Counter(map(outcome, group))
        n_another_person = sum(row["reason_code"] in ANOTHER_PERSON for row in group)
        evidence = [row["evidence"] or 0 for row in group]
        print(
            f"| {label} | {len(group)} | {' | '.join(str(counts[name]) for name in outcomes)} "
            f"| {n_another_person} | {min(evidence):.1f} to {max(evidence):.1f} |"
        )


def print_cost_symmetry(rows):
    """Print how closely mirroring an image swaps its two costs, if the stress "plain" was run."""
    costs = {
        (row["stress"], row["image"]): (row["cost_original"], row["cost_flipped"]) for row in rows
    }
    errors = [
        np.abs(np.subtract(stored, costs[mirrored, image][::-1])).max() / np.abs(stored).max()
        for (label, image), stored in costs.items()
        if label == "as stored" and None not in stored
        for mirrored in ("voxels mirrored", "header mirrored")
    ]
    if errors:
        print(f"\nMirroring swaps the two costs to within {max(errors):.1%} of the larger.")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("bids_dir", type=Path)
    parser.add_argument("--truth", type=Path, help="a TSV with the columns image and verdict")
    parser.add_argument("--stress", nargs="+", choices=STRESSES, default=list(STRESSES))
    parser.add_argument("--half", type=int, choices=(0, 1), help="use every other participant")
    parser.add_argument("--rows", type=Path, help="write every check to this TSV")
    parser.add_argument("--keep", type=Path, help="append measures to this file; resume from it")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--nprocs", type=int)
    args = parser.parse_args()

    table = read_table(args.truth, str(args.truth), ["image", "verdict"]) if args.truth else []
    truth = {row["image"]: row["verdict"] for _, row in table}
    tasks = list(plan_tasks(Dataset(args.bids_dir, args.half), args.stress, truth, args.seed))
    rows = run_tasks(args.bids_dir, args.seed, tasks, args.keep, args.nprocs)
    if args.rows:
        columns = ["stress", "reference", "image", "outcome", *RESULT_FIELDS]
        scored = [row | {"outcome": outcome(row)} for row in rows]
        lines = [[row[column] for column in columns] for row in scored]
        args.rows.write_text(format_table(columns, lines))
    print_table(rows)
    print_cost_symmetry(rows)
    return int("wrong" in map(outcome, rows))


if __name__ == "__main__":
    sys.exit(main())
