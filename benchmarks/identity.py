"""Measure the similarity of different subjects' fingerprints, and the cost of comparing many.

    python -m benchmarks.identity OUT_DIR [OUT_DIR ...] [--participants N]

Each OUT_DIR holds participant-level results. Two labels count as different subjects unless the
`person` column gives them one value. The cost is measured on random fingerprints, read from files.
"""

import argparse
import tempfile
import time
import tracemalloc
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy import stats
from threadpoolctl import threadpool_limits

from benchmarks.markdown import heading, row
from bids_flipqc.checks.base import DatasetResults
from bids_flipqc.checks.flip.result import FlipResult
from bids_flipqc.checks.identity.compare import compare_participants
from bids_flipqc.checks.identity.files import read_fingerprint, write_fingerprint
from bids_flipqc.checks.identity.fingerprint import (
    CERTAIN_MATCH_SIMILARITY,
    Fingerprints,
    similar_pairs,
)
from bids_flipqc.checks.laterality.model import load_model
from bids_flipqc.checks.participant import by_participant
from bids_flipqc.checks.record import Record
from bids_flipqc.checks.registry import CHECKS
from bids_flipqc.image.reference_volume import VoxelDigest
from bids_flipqc.results.record import read_records
from bids_flipqc.workflow.options import Options

N_SAMPLE_POINTS = load_model().mean_fingerprint.shape[-1]
# The distribution that is extrapolated is fitted to this top fraction of the scores.
TAIL_FRACTION = 0.05


def score_t1w_pairs(out_dirs):
    """Score every pair of T1w scans. Return the same-subject and the different-subject scores."""
    subjects, arrays = [], []
    for out_dir in out_dirs:
        for record in read_records(out_dir)[0].values():
            if record.kind != "T1w":
                continue
            fingerprint = read_fingerprint(out_dir, record, N_SAMPLE_POINTS)
            if fingerprint is not None:
                subjects.append(record.person or record.participant_id)
                arrays.append(fingerprint)
    fingerprints = Fingerprints(np.array(arrays), np.zeros(len(arrays), dtype=bool))
    same, different = [], []
    # With no minimum score and no limit on the matches, this lists all pairs.
    for match in similar_pairs(fingerprints, 0, len(fingerprints)):
        if subjects[match.first] == subjects[match.second]:
            same.append(match.score)
        else:
            different.append(match.score)
    return np.array(same), np.array(different)


def print_highest_scores(scores, n_participants):
    """Print how the highest different-subject score grows with the number of pairs."""
    rng = np.random.default_rng(0)
    heading("pairs of different subjects", "highest score")
    for n_pairs in (10, 100, 1000, 10_000):
        if n_pairs < scores.size:
            highest = [rng.choice(scores, n_pairs, replace=False).max() for _ in range(200)]
            row(f"{n_pairs:,}", f"{np.median(highest):.2f}")
    row(f"{scores.size:,}", f"{scores.max():.2f}")

    # An exponential tail is conservative: chance correlations have a lighter, Gaussian one.
    tail_start = np.quantile(scores, 1 - TAIL_FRACTION)
    tail = stats.expon(tail_start, (scores[scores > tail_start] - tail_start).mean())
    n_pairs = n_participants * (n_participants - 1) // 2
    n_in_tail = TAIL_FRACTION * n_pairs
    row(f"{n_pairs:,}, extrapolated", f"{tail.isf(1 / n_in_tail):.2f}")
    n_false_matches = n_in_tail * tail.sf(CERTAIN_MATCH_SIMILARITY)
    print(
        f"\nExpected number of these pairs above {CERTAIN_MATCH_SIMILARITY}: {n_false_matches:.1f}."
    )


def simulate_results(out_dir, n_participants):
    """Return records of a T1w and four runs for each participant, and write their fingerprints.

    One run in twenty is inconclusive and matches no participant.
    """
    rng, records = np.random.default_rng(0), []
    for number in range(n_participants):
        label = f"sub-{number}"
        t1w = Record(image=f"{label}/anat/{label}_T1w.nii", participant_id=label, kind="T1w")
        runs = []
        for run in range(4):
            flip = FlipResult(verdict="INCONCLUSIVE" if rng.random() < 0.05 else "NO_FLIP")
            image = f"{label}/func/{label}_task-a_run-{run}_bold.nii"
            runs.append(
                replace(t1w, image=image, kind="bold", reference=t1w.image).with_results(flip=flip)
            )
        for record in (t1w, *runs):
            outputs = ()
            if not record.is_decided:
                values = rng.normal(0, 40, (2, 2, N_SAMPLE_POINTS)).clip(-127, 127).astype(np.int8)
                outputs = (write_fingerprint(out_dir, record.image.removesuffix(".nii"), values),)
            digest = VoxelDigest(values=record.image, order=0)
            records.append(replace(record, outputs=outputs).with_results(voxels=digest))
    return records


def print_comparison_cost(n_participants):
    """Print the CPU time and the peak memory of comparing a simulated dataset."""
    with tempfile.TemporaryDirectory() as folder:
        options = Options(bids_dir=Path(folder), out_dir=Path(folder))
        records = simulate_results(options.out_dir, n_participants)

        def compare():
            participants = by_participant(records, CHECKS)
            return compare_participants(
                DatasetResults(
                    options=options, records=records, participants=participants, people={}
                )
            )

        start_s = time.process_time()
        compared = compare()
        cpu_s = time.process_time() - start_s
        # Tracing slows the comparison down, so the memory is measured in a second pass.
        tracemalloc.start()
        compare()
        peak_mb = tracemalloc.get_traced_memory()[1] / 1e6
    print(f"{compared.result:,} participants: {cpu_s:.0f} CPU s, peak {peak_mb:.0f} MB.")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("out_dirs", type=Path, nargs="+")
    parser.add_argument("--participants", type=int, default=10_000)
    args = parser.parse_args()
    with threadpool_limits(1):
        same, different = score_t1w_pairs(args.out_dirs)
        if same.size:
            print(f"Same subject: {same.min():.2f} to {same.max():.2f}, in {same.size} pairs.")
        print_highest_scores(different, args.participants)
        print_comparison_cost(args.participants)


if __name__ == "__main__":
    main()
