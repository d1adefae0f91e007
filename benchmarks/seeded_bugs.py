"""Seed bugs in the gate and the repair, and count those that the ground truth test catches.

    python -m benchmarks.seeded_bugs [WORD]

Each bug is made in a temporary copy of the package. WORD selects those whose description has it.
"""

import argparse
import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).resolve().parents[1]
TEST = "tests/gate/test_ground_truth.py"


class Bug(NamedTuple):
    """A replacement of `old`, which occurs once in `file` of the package, with `new`."""

    file: str
    old: str
    new: str
    description: str


BUGS = [
    Bug(
        "gate/assess.py",
        "    extra_findings = list(extra_findings)\n",
        "    extra_findings = list(extra_findings)\n"
        "    known = {record.participant_id for record in records if record.laterality}\n"
        "    graphs, records = None, [\n"
        '        r.with_results(flip=replace(r.flip, verdict="NO_FLIP"))\n'
        '        if r.verdict == "DO_FLIP" and r.participant_id not in known else r\n'
        "        for r in records\n"
        "    ]\n",
        "DO_FLIP becomes NO_FLIP for a participant without a laterality",
    ),
    Bug(
        "gate/graph.py",
        'mirrored != (record.verdict == "DO_FLIP")',
        "mirrored",
        "a laterality crosses a DO_FLIP unchanged",
    ),
    Bug(
        "gate/graph.py",
        "return {suspect.image: suspect for suspect in suspects}",
        "return {image: Suspect(image) for image in self.records if suspects}",
        "a flip makes a suspect of every image, linked or not",
    ),
    Bug(
        "gate/laterality.py",
        "    proofs = graph.proofs(accepted_as_reversed, answers)\n",
        "    answers += [Proof(each, True, each) for each in graph.suspects()]\n"
        "    proofs = graph.proofs(accepted_as_reversed, answers)\n",
        "a majority decides which image is mirrored",
    ),
    Bug(
        "gate/graph.py",
        'if record.laterality and record.laterality.side != "UNDECIDED"',
        "if record.laterality",
        "an undecided laterality counts as typical",
    ),
    Bug(
        "gate/laterality.py",
        "yield Proof(answer, True, answer, by_review=True)",
        "yield Proof(image, True, image, by_review=True)",
        "an answer that names the reference is applied to the image",
    ),
    Bug(
        "gate/laterality.py",
        'answer == "qform"',
        'answer == "sform"',
        "an answer chooses the other xform",
    ),
    Bug(
        "gate/properties.py",
        "self._graph.count_witnesses(side) > 1",
        "self._graph.count_witnesses(side) > 0",
        "consistency passes without a second image",
    ),
    Bug(
        "gate/properties.py",
        '    Code.SERIES_CHANGES_SIDE: "consistency",\n',
        "",
        "a series that changes sides passes consistency",
    ),
    Bug(
        "gate/properties.py",
        "if source is None or self._find_flag(record.image, Code.SOURCE_MISMATCH):",
        "if source is None:",
        "a phase image takes the results of a magnitude that it differs from",
    ),
    Bug(
        "gate/properties.py",
        "if record.matches_template:",
        "if record.orientation:",
        "an inconclusive template match passes orientation",
    ),
    Bug(
        "gate/properties.py",
        'return Evidence("fail", explain("agrees_with_misoriented", template, other=image))',
        "return _NO_ORIENTATION",
        "a misorientation does not reach the linked images",
    ),
    Bug(
        "gate/properties.py",
        'return Evidence("unknown", why_unlinked, needs_review=True)',
        "return _OWN_IMAGES",
        "an image that matches no other passes identity",
    ),
    Bug(
        "gate/copies.py",
        "best_fit = max(fits)",
        "best_fit = min(fits)",
        "the original of a copied image fails identity",
    ),
    Bug(
        "gate/properties.py",
        'if result.verdict == "MATCH":',
        'if result.verdict != "INCONCLUSIVE":',
        "an accepted mismatch passes gradients",
    ),
    Bug(
        "gate/properties.py",
        "if source is None or record.gradient_file_checksums != source.gradient_file_checksums:",
        "if source is None:",
        "a phase image's own table passes with its magnitude's",
    ),
    Bug(
        "gate/reviews.py",
        "rows += self._rows_by_flag.get(key, ())",
        "rows += [\n"
        "                Review(row.image, row.code, row.decision) for row in self.rows\n"
        '                if row.code == code and row.decision == "accept"\n'
        "                and str(row.image)[:5] == str(image)[:5]\n"
        "            ] + self._rows_by_flag.get(key, [])",
        "an acceptance covers the whole participant",
    ),
    Bug(
        "gate/reviews.py",
        "if row.checksum is None or row.checksum in checksums)",
        "if True)",
        "a review outlives the content that was reviewed",
    ),
    Bug(
        "gate/flags.py",
        'RELEASE = (*STRICT, "inconclusive", "unchecked")',
        'RELEASE = (*STRICT, "unchecked")',
        "--release passes with an open INCONCLUSIVE",
    ),
    Bug(
        "repair/diagnose.py",
        "Correction(mirror=proof.mirrored)",
        "Correction(mirror=proof.mirrored and proof.opposed)",
        "only an image that disagrees with its T1w is mirrored back",
    ),
    Bug(
        "repair/diagnose.py",
        'xform = "qform" if proof.mirrored else "sform"',
        'xform = "sform"',
        "the sform always replaces the qform",
    ),
    Bug(
        "repair/diagnose.py",
        '_changing_axes(rotation, verdict == "DO_FLIP")',
        "_changing_axes(rotation)",
        "a rotated image is reoriented without its flip",
    ),
    Bug(
        "repair/diagnose.py",
        "if not change[0, 0]:",
        "if False:",
        "a flip that swapped axes hide is not looked for",
    ),
    Bug(
        "repair/planner.py",
        "if self._axes_known(image):\n            permitted |= set(CHANGES) - due_to_mirroring",
        "if self._axes_known(image):\n            permitted |= set(CHANGES)",
        "a table is changed although a mirrored image would explain it",
    ),
    Bug(
        "repair/planner.py",
        "if is_open_error or flag.code in BROKEN_CONVERSIONS:",
        "if flag.code in BROKEN_CONVERSIONS:",
        "a misfiled image is repaired",
    ),
    Bug(
        "repair/planner.py",
        "if diagnosis is None and may_share_fault:",
        "if False:",
        "part of an acquisition is repaired",
    ),
    Bug(
        "repair/followers.py",
        "if axes := axes_to_reverse(first_volume(corrected), first_volume(source)):",
        "if axes := ():",
        "a correct phase image is mirrored with its magnitude",
    ),
    Bug(
        "repair/bvecs.py",
        "            changes[image.scan.name] = needed\n",
        "            pass\n",
        "a phase image keeps its faulty copy of a corrected table",
    ),
]


def seed(bug: Bug, package: Path) -> str:
    """Return the text of the bug's file with the bug in it."""
    text = (package / bug.file).read_text()
    if text.count(bug.old) != 1:
        raise ValueError(f"{bug.file} must have this text exactly once: {bug.old!r}")
    return text.replace(bug.old, bug.new)


def broken_promise(bug: Bug) -> str | None:
    """Run the test on a copy that has a bug, and return the first broken promise, if any."""
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder)
        for name in ("bids_flipqc", "benchmarks", "tests"):
            shutil.copytree(ROOT / name, copy / name, ignore=shutil.ignore_patterns("released"))
        shutil.copy(ROOT / "pyproject.toml", copy)
        (copy / "bids_flipqc" / bug.file).write_text(seed(bug, copy / "bids_flipqc"))
        ran = subprocess.run(
            [sys.executable, "-m", "pytest", TEST, "-qx", "--tb=short", f"--basetemp={copy}/tmp"],
            cwd=copy,
            env=os.environ | {"PYTHONPATH": folder},
            capture_output=True,
            text=True,
            check=False,
        )
    if ran.returncode == 0:
        return None
    # A bug that merely crashes the program says nothing about the promises.
    if not (found := re.search(r"^E .*BrokenPromiseError: (.*)", ran.stdout, re.MULTILINE)):
        raise RuntimeError(f"the test failed without a broken promise:\n{ran.stdout}{ran.stderr}")
    return found[1]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("word", nargs="?", default="")
    word = parser.parse_args().word
    bugs = [bug for bug in BUGS if word in bug.description]
    # An outdated row is reported before any test has run.
    for bug in bugs:
        seed(bug, ROOT / "bids_flipqc")

    n_caught = 0
    for bug in bugs:
        promise = broken_promise(bug)
        n_caught += promise is not None
        print(f"{'caught' if promise else 'MISSED'}: {bug.description}", flush=True)
        if promise:
            print(f"    {promise}", flush=True)
    print(f"{n_caught} of {len(bugs)} seeded bugs were caught.")
    return 0 if n_caught == len(bugs) else 1


if __name__ == "__main__":
    sys.exit(main())
