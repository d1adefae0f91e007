"""Histories of a dataset whose truth is known, and the promises that must hold in them.

A history starts from a sound dataset, and interleaves faults, edits, runs, reviews and repairs.
What is wrong with a file is always read from the file itself, by comparing it with the truth.
``benchmarks.ground_truth`` plays histories with real scans, and the tests with simulated checks.

The promises, whose rules are in `benchmarks.promises`, are:

1. Each verdict, ``pass`` and ``fail`` is true, unless an acceptance covers that image.
2. Decisive evidence decides its property, and the status follows from the properties.
3. When ``--release`` passes, each remaining fault is accepted in a review of that image, or lies in
   a property that is reported as ``unknown``.
4. A sound dataset passes.
5. A repair changes no sound file and no flip that was ever accepted, and each file that it writes
   equals the truth. The one exception is a faulty bvec file of an image that is also mirrored, with
   nothing to show that. It is made to fit the image as stored, and counted.
6. A fault with decisive evidence is repaired, and an acquisition is repaired whole or not at all.
"""

import hashlib
import json
import random
import shutil
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from itertools import permutations, product
from pathlib import Path
from typing import NamedTuple

import nibabel as nib
import numpy as np

from benchmarks.promises import Condition, Decision, Run, participant
from bids_flipqc import check_dataset, repair_dataset
from bids_flipqc.arrays import Array
from bids_flipqc.bids import names
from bids_flipqc.bids.sources import find_sources

# A sound dataset: each image by its path, and the (3, n) or (n,) array of each bvec and bval file.
Truth = dict[str, nib.Nifti1Image | Array]

MIRROR = np.diag([-1, 1, 1])
HALF_TURN = np.diag([1, -1, -1])
AXIS_CHANGES = [
    np.eye(3, dtype=int)[list(order)] * np.array(signs)[:, None]
    for order in permutations(range(3))
    for signs in product((1, -1), repeat=3)
]
_ORIENTATIONS = [nib.io_orientation(nib.affines.from_matvec(each)) for each in AXIS_CHANGES]


class Review(NamedTuple):
    """A row of the table of reviews."""

    image: str | None
    code: str
    checksum: str
    decision: str
    answer: str | None


class BrokenPromiseError(AssertionError):
    """The gate or the repair contradicts the truth."""


def make_image(data: Array, sform: Array, qform: Array | None = None) -> nib.Nifti1Image:
    """Return an image with these xforms. By default the qform equals the sform."""
    image = nib.Nifti1Image(data, None)
    image.header.set_qform(sform if qform is None else qform, 1)
    image.header.set_sform(sform, 1)
    image.header.set_xyzt_units("mm", "sec")
    return image


def _left_right_axis(affine: Array) -> int:
    return int(nib.io_orientation(affine)[:, 0].argmin())


def _in_ras_order(data: Array, affine: Array) -> Array:
    return np.asarray(nib.apply_orientation(data, nib.io_orientation(affine)))


def _vectors_in_ras_order(bvecs: Array, affine: Array) -> Array:
    """Express FSL's bvecs, which follow the voxel axes, along the nearest anatomical axes."""
    along_voxels = MIRROR @ bvecs if np.linalg.det(affine) > 0 else bvecs
    vectors = np.zeros_like(along_voxels)
    for row, (axis, sign) in zip(along_voxels, nib.io_orientation(affine), strict=True):
        vectors[int(axis)] = sign * row
    return vectors


def _axis_codes(change: Array) -> str:
    """Return where the right, anterior and superior point after a (3, 3) axis change."""
    return "".join(nib.aff2axcodes(nib.affines.from_matvec(change)))


def _axis_change_of(volume: Array, truth: Array) -> Array:
    """Return the (3, 3) axis change that takes a volume to the true one. Both are in RAS order."""
    for change, orientation in zip(AXIS_CHANGES, _ORIENTATIONS, strict=True):
        if np.array_equal(nib.apply_orientation(volume, orientation), truth):
            return change
    raise BrokenPromiseError("no axis change restores the voxels")


def _end_volumes(data: Array) -> list[Array]:
    return [data] if data.ndim == 3 else [data[..., 0], data[..., -1]]


def _value_digest(data: Array) -> str:
    return hashlib.sha256(np.sort(data, axis=None).tobytes()).hexdigest()


class History:
    """One dataset, which is written into `folder` with its results, and what happens to it.

    `dicom_dir` may be set, to give the runs DICOMs.
    `counts` tallies what has happened, and `log` lists it in order, to explain a broken promise.
    """

    def __init__(self, folder: Path, truth: Truth, rng: random.Random) -> None:
        self.bids, self.out, self._folder = folder / "bids", folder / "out", folder
        self.counts: Counter[str] = Counter()
        self.log: list[str] = []
        self.dicom_dir: list[Path] = []
        self._truth, self._rng = truth, rng
        self._images = {p: each for p, each in truth.items() if isinstance(each, nib.Nifti1Image)}
        self._origins = find_sources(self._images)
        self._scan_of_digest = {
            _value_digest(np.asarray(image.dataobj)): path for path, image in self._images.items()
        }
        # Each review, with the content of the files at which the reviewer looked.
        self._reviews: dict[Review, dict[str, bytes | None]] = {}
        self._last_decisions: dict[tuple[str | None, str], Decision] = {}
        # The last run, for as long as no file has changed since.
        self._current_run: Run | None = None
        self._conditions: dict[tuple[object, ...], Condition] = {}
        self.bids.mkdir(parents=True)
        description = {"Name": "Ground truth", "BIDSVersion": "1.10.0"}
        (self.bids / "dataset_description.json").write_text(json.dumps(description))
        for path, content in truth.items():
            self._write(path, content)

    def play(self, n_steps: int) -> None:
        """Plant some faults, take random steps, and end as a curator would who wants to release."""
        for _ in range(self._rng.randint(1, 3)):
            self.plant_fault()
        self.run()
        steps = [self.plant_fault, self.restore_file, self.run, self.review, self.repair]
        for step in self._rng.choices(steps, weights=(2, 1, 3, 3, 3), k=n_steps):
            step()
        for step in (self.repair, self.review_all, self.repair, self.review_all):
            if self.run():
                return
            step()
        self.run()

    def _require(self, holds: object, promise: str) -> None:
        if not holds:
            raise BrokenPromiseError("\n".join([promise, *self.log]))

    def _require_none(self, violations: Iterable[str]) -> None:
        found = "\n".join(violations)
        self._require(not found, found)

    # The files

    def _write(self, path: str, content: nib.Nifti1Image | Array) -> None:
        self._current_run = None
        (self.bids / path).parent.mkdir(parents=True, exist_ok=True)
        if isinstance(content, nib.Nifti1Image):
            content.to_filename(self.bids / path)
        else:
            np.savetxt(self.bids / path, np.atleast_2d(content), "%.6f")

    def _read(self, path: str) -> tuple[Array, Array, Array]:
        """Return an image's voxels, sform and qform."""
        image = nib.Nifti1Image.from_bytes((self.bids / path).read_bytes())
        return np.asarray(image.dataobj).copy(), image.header.get_sform(), image.header.get_qform()

    def _content(self, path: str) -> bytes | None:
        return (self.bids / path).read_bytes() if (self.bids / path).exists() else None

    def _scan_in(self, path: str) -> str:
        """Return the true path of the scan that a file holds now."""
        if self._origins[path].source:
            return path
        return self._scan_of_digest[_value_digest(self._read(path)[0])]

    def _files_of(self, image: str) -> list[str]:
        """Return an image with its bvec and bval files, whether or not those exist."""
        stem = names.split_name(image)[0]
        return [image, f"{stem}.bvec", f"{stem}.bval"]

    def condition_of(self, image: str) -> Condition:
        """Compare an image and its gradient table with the truth."""
        key = (image, *(hash(self._content(file)) for file in self._files_of(image)))
        if key not in self._conditions:
            self._conditions[key] = self._examine(image)
        return self._conditions[key]

    def _examine(self, image: str) -> Condition:
        data, sform, qform = self._read(image)
        scan = self._scan_in(image)
        true_affine = self._images[scan].header.get_sform()
        truths = _end_volumes(_in_ras_order(np.asarray(self._images[scan].dataobj), true_affine))
        changes = list(map(_axis_change_of, _end_volumes(_in_ras_order(data, sform)), truths))
        by_qform = _axis_change_of(_end_volumes(_in_ras_order(data, qform))[0], truths[0])
        has_table = self._files_of(image)[1] in self._truth
        table_changes = self._table_changes(image) if has_table else []
        table_axes = tuple(map(_axis_codes, table_changes))
        return Condition(
            scan=scan,
            is_misfiled=participant(scan) != participant(image),
            axes=tuple(dict.fromkeys(map(_axis_codes, changes))),
            qform_axes=_axis_codes(by_qform),
            table_axes=table_axes if has_table else None,
            acquisition=self._origins[image].acquisition,
            parent=self._origins[image].source,
        )

    def _table_changes(self, image: str) -> list[Array]:
        """Return the axis changes that take a gradient table to the truth: two, or else none."""
        _, bvec, bval = self._files_of(image)
        if not (self.bids / bvec).exists():
            return []
        stored = _vectors_in_ras_order(np.loadtxt(self.bids / bvec), self._read(image)[1])
        true_affine = self._images[image].header.get_sform()
        truth = _vectors_in_ras_order(np.asarray(self._truth[bvec]), true_affine)
        has_true_b_values = np.allclose(np.loadtxt(self.bids / bval), np.asarray(self._truth[bval]))
        if stored.shape != truth.shape or not has_true_b_values:
            return []
        # Diffusion is symmetric, so a table equals its negative.
        found = [each for each in AXIS_CHANGES if np.allclose(each @ stored, truth, atol=1e-4)]
        return [sign * change for change in found for sign in (1, -1)]

    # Faults and edits

    def plant_fault(self) -> None:
        """Plant a random fault, which may land on top of another."""
        faults: list[Callable[[str], bool]] = [
            *[self._mirror_some] * 4,
            self._change_some_axes,
            self._change_some_xform,
            self._misfile_some,
            self._damage_some_table,
            self._mirror_some_volumes,
        ]
        while not self._rng.choice(faults)(self._rng.choice(sorted(self._images))):
            pass
        self.counts["faults planted"] += 1

    def _some_scope(self, path: str) -> list[str]:
        """Return what one mistake may reach: from a single file to all that a converter wrote."""
        keys: list[Callable[[str], object]] = [
            lambda other: other,
            lambda other: self._origins[other].acquisition,
            participant,
            lambda other: names.suffix_of(self._origins[other].source or other),
            lambda other: "T1w" in other,
            lambda _: None,
        ]
        [key] = self._rng.choices(keys, weights=(3, 3, 3, 2, 3, 1))
        return [other for other in self._images if key(other) == key(path)]

    def _mirror_some(self, path: str) -> bool:
        self.mirror(*self._some_scope(path))
        return True

    def _change_some_axes(self, path: str) -> bool:
        self.change_axes(self._rng.choice(AXIS_CHANGES[1:]), *self._some_scope(path))
        return True

    def _change_some_xform(self, path: str) -> bool:
        change = self._rng.choice([MIRROR, MIRROR, HALF_TURN])
        self.change_xform(self._rng.choice(["sform", "qform"]), change, path)
        return True

    def _misfile_some(self, path: str) -> bool:
        sizes = Counter(origin.acquisition for origin in self._origins.values())
        alike = [
            other
            for other, origin in self._origins.items()
            if sizes[origin.acquisition] == 1
            and names.suffix_of(other) == names.suffix_of(path) != "dwi"
        ]
        others = [other for other in alike if participant(other) != participant(path)]
        if path not in alike or not others:
            return False
        self.misfile(self._rng.choice(others), path, swap=self._rng.random() < 0.5)
        return True

    def _damage_some_table(self, _: str) -> bool:
        tables = [path for path in self._truth if path.endswith(".bvec")]
        if not tables:
            return False
        first = self._rng.choice(tables)
        copies = [path for path in tables if participant(path) == participant(first)]
        scope = self._rng.choice([copies, copies, [first]])
        damage = self._rng.choice(["axes"] * 4 + ["shuffled", "short", "zero", "missing", "bval"])
        change = self._rng.choice([each for each in AXIS_CHANGES if abs(each.trace()) != 3])
        self.damage_table(change if damage == "axes" else damage, *scope)
        return True

    def _mirror_some_volumes(self, path: str) -> bool:
        condition = self.condition_of(path)
        if self._images[path].ndim < 4 or condition.parent or condition.geometry_fault:
            return False
        self.mirror_second_half(path)
        return True

    def mirror(self, *paths: str) -> None:
        """Reverse the voxels along the header's left-right axis."""
        self.log.append(f"mirror {paths}")
        for path in paths:
            data, sform, qform = self._read(path)
            self._write(path, make_image(np.flip(data, _left_right_axis(sform)), sform, qform))

    def reverse_voxels(self, axis: int, *paths: str) -> None:
        """Reverse the voxels along the header's x (0), y or z, under an unchanged header."""
        self.log.append(f"reverse {'xyz'[axis]} in {paths}")
        for path in paths:
            data, sform, qform = self._read(path)
            voxel_axis = list(nib.io_orientation(sform)[:, 0]).index(axis)
            self._write(path, make_image(np.flip(data, voxel_axis), sform, qform))

    def mirror_second_half(self, path: str) -> None:
        self.log.append(f"mirror the second half of {path}")
        data, sform, qform = self._read(path)
        half = data.shape[3] // 2
        data[..., half:] = np.flip(data[..., half:], _left_right_axis(sform))
        self._write(path, make_image(data, sform, qform))

    def change_axes(self, change: Array, *paths: str) -> None:
        """Apply a (3, 3) axis change to the world of both xforms."""
        for xform in ("sform", "qform"):
            self.change_xform(xform, change, *paths)

    def change_xform(self, xform: str, change: Array, *paths: str) -> None:
        """Apply a (3, 3) axis change to the world of the ``"sform"`` or the ``"qform"``."""
        self.log.append(f"change the {xform} by {_axis_codes(change)} in {paths}")
        for path in paths:
            data, sform, qform = self._read(path)
            xforms = {"sform": sform, "qform": qform}
            xforms[xform] = nib.affines.from_matvec(change) @ xforms[xform]
            self._write(path, make_image(data, **xforms))

    def misfile(self, source: str, target: str, *, swap: bool) -> None:
        """Copy one participant's image over another's, or swap the two."""
        self.log.append(f"{'swap' if swap else 'copy'} {source} to {target}")
        replaced = self._read(target)
        self._write(target, make_image(*self._read(source)))
        if swap:
            self._write(source, make_image(*replaced))

    def damage_table(self, damage: Array | str, *bvec_paths: str) -> None:
        """Apply a (3, 3) axis change, or one of shuffled, short, zero, missing and bval."""
        self.log.append(f"damage {bvec_paths}: {np.asarray(damage).tolist()}")
        for path in bvec_paths:
            vectors, bval = np.asarray(self._truth[path]), path.replace(".bvec", ".bval")
            if not isinstance(damage, str):
                self._write(path, damage @ vectors)
            elif damage == "missing":
                self._current_run = None
                (self.bids / path).unlink(missing_ok=True)
            elif damage == "bval":
                self._write(bval, np.roll(np.asarray(self._truth[bval]), 1))
            else:
                order = np.r_[0, 1 + np.random.default_rng(0).permutation(vectors.shape[1] - 1)]
                damaged = {
                    "shuffled": vectors[:, order],
                    "short": vectors[:, :-1],
                    "zero": 0 * vectors,
                }
                self._write(path, damaged[damage])

    def restore_file(self) -> None:
        """Put one faulty image right by hand, with its table but without its acquisition."""
        if faulty := [path for path in self._images if self.condition_of(path).faults]:
            stem = names.split_name(self._rng.choice(faulty))[0]
            for path, content in self._truth.items():
                if names.split_name(path)[0] == stem:
                    self._write(path, content)
            self.log.append(f"restore {stem}")

    # Runs

    def run(self) -> bool:
        """Run both levels, check the gate's promises, and return whether ``--release`` passes."""
        reviews = self._folder / "reviews.tsv"
        rows = [Review._fields, *self._reviews]
        reviews.write_text("".join("\t".join(c or "n/a" for c in row) + "\n" for row in rows))
        summary = check_dataset(
            self.bids,
            self.out,
            dicom_dir=self.dicom_dir,
            reviews=reviews,
            maps=False,
            skip_bids_validation=True,
            nprocs=1,
        )
        self.counts["runs"] += 1
        codes = [(names.split_name(flag.image or "")[0], flag.code) for flag in summary.flags]
        self.log.append(f"run: verified={summary.verified} {codes}")
        records = [json.loads(path.read_text()) for path in self.out.rglob("*_flipqc.json")]
        decisions = list(self._decisions_in_force())
        given = [Decision(each.image, each.code, None) for each in self._reviews if not each.answer]
        self._last_decisions |= {(each.image, each.code): each for each in given + decisions}
        run = self._current_run = Run(
            conditions={image: self.condition_of(image) for image in self._images},
            records={record["image"]: record for record in records},
            decisions=decisions,
            ever_accepted=[each for each in self._last_decisions.values() if not each.answer],
            summary=summary,
        )
        self._require_none(run.broken_promises())
        self.counts.update(run.tally())
        return summary.verified

    def run_if_changed(self) -> None:
        """Run, unless no file or review has changed since the last run."""
        run = self._current_run
        if run is None or run.decisions != list(self._decisions_in_force()):
            self.run()

    def require_pass(self) -> None:
        """Check that a dataset which is still sound passes."""
        self._require(self.run(), "a sound dataset failed")
        self.counts["sound datasets passed"] += 1

    def _decisions_in_force(self) -> Iterator[Decision]:
        """Yield the reviews of the flags that are raised now, if their files are unchanged."""
        raised = {(f["image"], f["review_code"], f["review_checksum"]) for f in self._flags()}
        for review, seen in self._reviews.items():
            is_unchanged = all(self._content(file) == content for file, content in seen.items())
            if review[:3] in raised and is_unchanged:
                yield Decision(review.image, review.code, review.answer)

    def _flags(self) -> list[dict[str, str]]:
        return json.loads((self.out / names.GROUP_SUMMARY).read_text())["flags"]

    # Reviews

    def review(self) -> None:
        """Review one flag of a fresh run."""
        if flags := list(self._open_flags()):
            self._decide(self._rng.choice(flags))

    def review_all(self) -> None:
        """Review every flag of a fresh run."""
        for flag in list(self._open_flags()):
            self._decide(flag)

    def answer_all(self) -> None:
        """Give each flag of a fresh run its true answer, if it has one, and accept none."""
        for flag in list(self._open_flags()):
            if answer := self._true_answer(flag):
                self._record_review(flag, answer)

    def accept(self, n_flags: int | None = None) -> None:
        """Accept the most severe flags of a fresh run, or all of them, even wrongly."""
        for flag in list(self._open_flags())[:n_flags]:
            self._record_review(flag, None)

    def lose_reviews(self) -> None:
        """Go on without the table of reviews, as after one run without ``--reviews``."""
        self._reviews = {}
        self.log.append("lose the reviews")

    def _open_flags(self) -> Iterator[dict[str, str]]:
        self.run_if_changed()
        for flag in self._flags():
            if flag["decision"] != "accept" and flag["category"] != "warning":
                yield flag

    def _decide(self, flag: dict[str, str]) -> None:
        """Give a flag its true answer if it has none yet, or else accept it, even wrongly."""
        accepts = flag["decision"] or self._rng.random() < 0.2
        self._record_review(flag, None if accepts else self._true_answer(flag))

    def _reference_of(self, image: str) -> str:
        """Return the image that this one was last compared with, or else itself."""
        assert self._current_run is not None
        reference = self._current_run.summary.images[image].reference
        return reference or self._origins[image].source or image

    def _record_review(self, flag: dict[str, str], answer: str | None) -> None:
        image, key = flag["image"], (flag["image"], flag["review_code"], flag["review_checksum"])
        files = [self._reference_of(image), *self._files_of(image)] if image in self._images else []
        review = Review(*key, "reject" if answer else "accept", answer)
        self._reviews = {old: seen for old, seen in self._reviews.items() if old[:3] != key}
        self._reviews[review] = {file: self._content(file) for file in files}
        self.counts["answers" if answer else "acceptances"] += 1
        self.log.append(f"review {image} {review.code}: {answer or 'accept'}")

    def _true_answer(self, flag: dict[str, str]) -> str | None:
        code, image = flag["code"], flag["image"]
        if image not in self._images:
            return None
        fault = self.condition_of(image).geometry_fault
        data, sform, qform = self._read(image)
        true_image = self._images[self._scan_in(image)]
        true_affine = true_image.header.get_sform()
        has_true_voxels = np.array_equal(data, true_image.dataobj)
        if code == "DO_FLIP" and not fault:
            reference = self.condition_of(self._reference_of(image))
            return "reference" if reference.geometry_fault == "laterality" else None
        if code == "bvec_flipped" and not fault:
            return "bvec"
        if code.startswith("qform_sform") and has_true_voxels:
            xforms = {"sform": sform, "qform": qform}
            return next(
                (n for n, x in xforms.items() if np.allclose(x, true_affine, atol=0.01)), None
            )
        if code == "axes_misoriented" and has_true_voxels and fault == "orientation":
            return "".join(nib.aff2axcodes(true_affine))
        takes_image = ("DO_FLIP", "NOT_CHECKED", "laterality_doubtful", "source_mismatch")
        return "image" if code in (*takes_image, "bvec_flipped") and fault == "laterality" else None

    # Repairs

    def repair(self) -> None:
        """Repair from the stored results, which may be stale, and check the repair's promises."""
        repaired = self._folder / f"repaired-{self.counts['repairs']}"
        self.counts["repairs"] += 1
        result = repair_dataset(self.bids, self.out, repaired)
        changes = [(each.file, each.action, each.detail) for each in result.changes]
        skipped = [(each.file, each.reason_code) for each in result.skipped]
        self.log.append(f"repair {changes}, skipping {skipped}")
        stems = {names.split_name(path)[0]: path for path in self._images}
        images = {each.file: stems[names.split_name(each.file)[0]] for each in result.changes}
        for file, image in images.items():
            fault = self.condition_of(image).geometry_fault
            # An image's own repair may need a change to its table.
            was_faulty = fault and image in images
            if file != image and not was_faulty:
                stored, truth = np.loadtxt(self.bids / file), np.asarray(self._truth[file])
                is_original = fault and np.allclose(stored, truth, atol=1e-4)
                was_faulty = not (is_original or self.condition_of(image).has_true_table)
            self._require(was_faulty, f"{file} was sound, and was changed")

        shutil.copytree(repaired, self.bids, dirs_exist_ok=True)
        for file, image in images.items():
            condition = self.condition_of(image)
            is_true = not condition.geometry_fault and (file == image or condition.has_true_table)
            if image not in images and condition.geometry_fault == "laterality":
                is_true = condition.table_fits
                self.counts["bvec files fitted to a mirrored image"] += 1
            self._require(is_true, f"{file} is not the truth")
        self.counts["files repaired"] += len(images)

        if run := self._current_run:
            conditions = {image: self.condition_of(image) for image in self._images}
            self._require_none(run.broken_by_repair(conditions))
            self.counts.update(f"{name}: had to be repaired" for _, name in run.must_be_repaired)
        if images:
            self._current_run = None
