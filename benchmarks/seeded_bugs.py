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
        "checks/participant.py",
        "        self.stored, self._checks = list(stored), checks\n",
        "        from dataclasses import replace\n"
        "\n"
        "        stored = list(stored)\n"
        "        is_known = any(record.laterality for record in stored)\n"
        "        self._checks, self.stored = checks, [\n"
        '            r.with_results(flip=replace(r.flip, verdict="NO_FLIP"))\n'
        '            if r.verdict == "DO_FLIP" and not is_known else r\n'
        "            for r in stored\n"
        "        ]\n",
        "DO_FLIP becomes NO_FLIP for a participant without a laterality",
    ),
    Bug(
        "checks/flip/step.py",
        "return axes.MIRRORED if shares_axes(result) else axes.REFLECTIONS",
        "return axes.CORRECT",
        "a laterality crosses a DO_FLIP unchanged",
    ),
    Bug(
        "gate/answers.py",
        "    return participant.solve(evidence)\n",
        "    for image in participant.solve(evidence).suspects:\n"
        '        evidence.append(_by_review(image, _NAMED_AS_MIRRORED, "is a majority"))\n'
        "    return participant.solve(evidence)\n",
        "a majority decides which image is mirrored",
    ),
    Bug(
        "checks/laterality/step.py",
        "and result.side != Side.UNDECIDED:",
        "and result.score is not None:",
        "an undecided laterality counts as typical",
    ),
    Bug(
        "gate/answers.py",
        "_by_review(answer, _NAMED_AS_MIRRORED",
        "_by_review(image, _NAMED_AS_MIRRORED",
        "an answer that names the reference is applied to the image",
    ),
    Bug(
        "gate/corrections.py",
        "Correction(keep_xform=conflict.answer,",
        'Correction(keep_xform="sform",',
        "an answer chooses the other xform",
    ),
    Bug(
        "gate/properties.py",
        "participant.count_independent(agreeing) > 1",
        "participant.count_independent(agreeing) > 0",
        "consistency passes without a second image",
    ),
    Bug(
        "catalogue.py",
        "Handling(Property.CONSISTENCY, Repair.REFUSES)",
        "Handling(None, Repair.REFUSES)",
        "a series that changes sides does not fail consistency",
    ),
    Bug(
        "gate/properties.py",
        "if parent is None or self._flags.open(record.image, Code.SOURCE_MISMATCH):",
        "if parent is None:",
        "a phase image takes the results of a magnitude that it differs from",
    ),
    Bug(
        "gate/properties.py",
        'if each.result == "fail" or shares_all',
        "if True",
        "a mask passes with its parent",
    ),
    Bug(
        "checks/orientation/step.py",
        "if result.verdict == OrientationVerdict.CORRECT if result else was_scored:",
        "if result or was_scored:",
        "an inconclusive template match passes orientation",
    ),
    Bug(
        "gate/properties.py",
        "if each.claim.decisive and each.implied <= axes.MISORIENTED:",
        "if False:",
        "a misorientation does not reach the linked images",
    ),
    Bug(
        "gate/properties.py",
        'return Outcome("unknown", why_unlinked, needs_review=True)',
        "return _OWN_IMAGES",
        "an image that matches no other passes identity",
    ),
    Bug(
        "checks/identity/copies.py",
        "best_fit = max(fits)",
        "best_fit = min(fits)",
        "the original of a copied image fails identity",
    ),
    Bug(
        "checks/gradients/step.py",
        "if result.verdict == GradientVerdict.MATCH:",
        "if result.verdict != GradientVerdict.INCONCLUSIVE:",
        "an accepted mismatch passes gradients",
    ),
    Bug(
        "gate/properties.py",
        "is_checked = has_copy and record.kind",
        "is_checked = parent and record.kind",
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
        "return self.checksum is None or self.checksum in checksums",
        "return True",
        "a review outlives the content that was reviewed",
    ),
    Bug(
        "repair/run.py",
        "*read_memory(out_dir, with_jobs=True).acceptances)",
        ")",
        "an acceptance is forgotten with the reviews",
    ),
    Bug(
        "gate/flags.py",
        'RELEASE = (*STRICT, "inconclusive", "unchecked", REJECTED)',
        'RELEASE = (*STRICT, "unchecked", REJECTED)',
        "--release passes with an open INCONCLUSIVE",
    ),
    Bug(
        "gate/corrections.py",
        "mirror=bool(support.mirrored))",
        "mirror=bool(support.mirrored) and support.claim.image != support.image)",
        "an image that its own anatomy shows mirrored is not repaired",
    ),
    Bug(
        "gate/corrections.py",
        'xform = "qform" if is_mirrored else "sform"',
        'xform = "sform"',
        "the sform always replaces the qform",
    ),
    Bug(
        "repair/recheck.py",
        "if verdict == Verdict.DO_FLIP else rotation",
        "if False else rotation",
        "a rotated image is reoriented without its flip",
    ),
    Bug(
        "evidence/claims.py",
        "return self.basis is Basis.REGISTRATION",
        "return False",
        "a flip that swapped axes hide is not looked for",
    ),
    Bug(
        "repair/planner.py",
        "permitted |= set(CHANGES) - due_to_mirroring",
        "permitted |= set(CHANGES)",
        "a table is changed although a mirrored image would explain it",
    ),
    Bug(
        "repair/planner.py",
        "if is_open_error or flag.repair is Repair.REFUSES:",
        "if flag.repair is Repair.REFUSES:",
        "a misfiled image is repaired",
    ),
    Bug(
        "repair/planner.py",
        "if diagnosis is None and may_share_fault:",
        "if False:",
        "part of an acquisition is repaired",
    ),
    Bug(
        "repair/dependents.py",
        "if axes := axes_to_reverse(first_volume(corrected), first_volume(parent)):",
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
