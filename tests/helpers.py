"""Synthetic images, small datasets, and ways to run the commands.

`t1w`, `epi` and `bold` scan a phantom, which has no laterality and no fingerprint. `subject_t1w`
and `subject_epi` scan a subject, which has both. The demo's sub-01 is the subject of seed 0.
"""

import contextlib
import csv
import io
import json
import sys
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

import nibabel as nib
import numpy as np

from bids_flipqc.checks.base import CheckOptions, DatasetResults
from bids_flipqc.checks.participant import by_participant
from bids_flipqc.checks.record import Record
from bids_flipqc.checks.registry import CHECKS
from bids_flipqc.cli import app, tools
from bids_flipqc.gate.assess import assess
from bids_flipqc.image.volume import Volume
from bids_flipqc.report.citation import cite_methods
from bids_flipqc.report.group import group_page, summarise_checks
from bids_flipqc.report.summary import overall_answer
from bids_flipqc.testing.demo import anatomical, bold_run, nifti
from bids_flipqc.testing.phantom import Phantom
from bids_flipqc.testing.subject import Subject

APP = str(Path(sys.executable).with_name("bids-flipqc"))
T1W, BOLD = "sub-01/anat/sub-01_T1w.nii.gz", "sub-01/func/sub-01_task-rest_bold.nii.gz"


@cache
def person(seed=0):
    return Phantom(seed)


@cache
def t1w(seed=0, contrast="T1w"):
    return anatomical(Phantom(seed), contrast)


@cache
def bold(n_volumes=6, fault="none", seed=0):
    return bold_run(Phantom(seed), fault, n_volumes)


@cache
def epi(contrast="bold", seed=0):
    return _epi_of(Phantom(seed), contrast, (2, -3, 1))


@cache
def subject_t1w(seed=0, contrast="T1w"):
    return anatomical(Subject(seed), contrast)


@cache
def subject_epi(contrast="bold", seed=0, run=0):
    """Each run has its own head position, so that none is a copy of another."""
    return _epi_of(Subject(seed), contrast, (2, run - 3, 1 - run))


def _epi_of(head, contrast, translation_mm):
    volume = head.scan(contrast, 3.0, translation_mm, (4, 0, 2))
    return nifti(head.noisy(volume.data), volume.affine)


def voxels(image):
    return np.asanyarray(image.dataobj).copy()


def like(image, data=None, affine=None):
    return nifti(
        voxels(image) if data is None else data, image.affine if affine is None else affine
    )


def mirrored(image):
    axis = int(np.flatnonzero(nib.io_orientation(image.affine)[:, 0] == 0)[0])
    return like(image, np.flip(voxels(image), axis))


def stored_as(image, codes):
    target = nib.orientations.axcodes2ornt(codes)
    changed = image.as_reoriented(
        nib.orientations.ornt_transform(nib.io_orientation(image.affine), target)
    )
    return like(changed)


def changed(image, change, *arguments):
    """An image after one of the stresses, which work on volumes."""
    volume = change(Volume(voxels(image).astype(np.float32), image.affine), *arguments)
    return nifti(np.asarray(volume.data, dtype=np.float32), volume.affine)


def with_header(image, **fields):
    """The bytes of a .nii file with header fields that nibabel would refuse or repair."""
    content = image.to_bytes()
    header = nib.Nifti1Header(content[:348], check=False)
    for name, value in fields.items():
        header[name] = value
    return header.binaryblock + content[348:]


def save(path, content):
    path.parent.mkdir(parents=True, exist_ok=True)
    if isinstance(content, dict):
        content = json.dumps(content)
    if isinstance(content, str):
        content = content.encode()
    if isinstance(content, bytes):
        path.write_bytes(content)
    elif isinstance(content, Path):
        path.symlink_to(content)
    else:
        content.__class__(voxels(content), content.affine, content.header).to_filename(path)
    return path


def make_dataset(root, files):
    for name, content in {
        "dataset_description.json": {"Name": "Test", "BIDSVersion": "1.10.0"},
        **files,
    }.items():
        save(root / name, content)
    return root


def table(path):
    with path.open(newline="", encoding="utf-8") as stream:
        return list(csv.DictReader(stream, delimiter="\t"))


def verdicts(out):
    return {row["image"]: row["verdict"] for row in table(out / "group_flipcheck.tsv")}


def tree(root):
    """Every file under a folder, with its content."""
    return {p.relative_to(root).as_posix(): p.read_bytes() for p in root.rglob("*") if p.is_file()}


@dataclass
class Ran:
    code: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out)


def _call(main, words):
    out, err = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        try:
            code = main([str(word) for word in words])
        except SystemExit as stop:
            code = stop.code
    assert "Traceback" not in err.getvalue()
    return Ran(code, out.getvalue(), err.getvalue())


def bids_flipqc(*words, validate=False):
    return _call(app.main, [*words, *([] if validate else ["--skip-bids-validation"])])


def flipqc(*words):
    return _call(tools.main, words)


def make_record(**fields):
    """Return a `Record`, taking the checks' results as keywords too."""
    results = {check.name: fields.pop(check.name) for check in CHECKS if check.name in fields}
    return Record(**fields).with_results(**results)


def participants_of(records):
    return by_participant(records, CHECKS)


def assess_records(records, *arguments, **keywords):
    return assess(participants_of(records), *arguments, **keywords)


def group_page_of(name, assessment, reviews):
    options = CheckOptions(bids_dir=Path(), out_dir=Path())
    answer = overall_answer(assessment, ())
    citation = cite_methods(assessment.records, answer.tally)
    dataset = DatasetResults(
        options=options, records=assessment.records, participants=assessment.participants, people={}
    )
    comparisons = {check.name: check.compare_participants(dataset) for check in CHECKS}
    reports = summarise_checks(options, replace(assessment, comparisons=comparisons))
    return group_page(name, assessment, answer, reports, reviews, citation, reviews)


def non_empty(items):
    """Return the items as a list, and fail if a loop of assertions over them would not run."""
    items = list(items)
    assert items
    return items
