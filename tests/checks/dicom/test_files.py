"""Folders, archives, bad files and the index."""

import gzip
import os
import shutil
import subprocess
import tarfile
import zipfile

import numpy as np
import pytest

from bids_flipqc import check_dicom
from bids_flipqc.checks.dicom import index, sources
from bids_flipqc.testing.demo import nifti
from bids_flipqc.testing.dicom import write_series
from tests.checks.dicom import series
from tests.checks.dicom.series import affine_of, classic, volumes
from tests.helpers import save, tree

IMAGE = nifti(volumes(2), affine_of())


@pytest.fixture
def folder(tmp_path):
    write_series(tmp_path / "files", classic(volumes(2), affine_of()))
    return tmp_path / "files"


def packed(folder, *formats):
    for depth, name in enumerate(formats):
        outer = folder.with_name(f"level{depth}")
        shutil.make_archive(outer / "archive", name, folder)
        folder = outer
    return folder


@pytest.mark.parametrize(
    "formats", [["zip"], ["tar"], ["gztar"], ["bztar"], ["xztar"], ["zip", "gztar", "zip"]]
)
def test_archives_are_read_in_place(folder, formats):
    folder = packed(folder, *formats)
    before = tree(folder.parent)
    result = check_dicom(IMAGE, folder)
    assert (result.verdict, result.skipped_files) == ("MATCH", {})
    assert tree(folder.parent) == before


@pytest.mark.parametrize("name", ["PKU_study", "BZh_study"])
def test_a_tar_file_is_not_mistaken_by_its_first_name(folder, tmp_path, name):
    with tarfile.open(tmp_path / "study.tar", "w", format=tarfile.GNU_FORMAT) as tar:
        tar.add(folder, name)
    assert check_dicom(IMAGE, tmp_path / "study.tar").verdict == "MATCH"


def test_a_tar_file_needs_no_magic_number(folder, tmp_path):
    subprocess.run(["tar", "--format=v7", "-cf", "v7.tar", folder.name], cwd=tmp_path, check=True)
    assert check_dicom(IMAGE, tmp_path / "v7.tar").verdict == "MATCH"


def test_a_series_number_out_of_range_counts_as_none(tmp_path):
    files = classic(volumes(), affine_of(), number=7777)
    write_series(tmp_path / "files", files)
    for path in (tmp_path / "files").iterdir():
        path.write_bytes(path.read_bytes().replace(b"IS\4\0007777", b"IS\4\0001e30"))
    [found] = index.load_index([tmp_path / "files"], tmp_path / "work").series
    assert found.number is None


def test_any_layout_will_do(folder, tmp_path):
    for number, path in enumerate(sorted(folder.iterdir())):
        name = os.fsdecode(b"caf\xe9") + str(-number)
        content = gzip.compress(path.read_bytes()) if number % 2 else path.read_bytes()
        save(tmp_path / "ab"[number % 3 > 0] / str(number % 4) / name, content)
    (tmp_path / "a/loop").symlink_to(tmp_path / "a")
    os.mkfifo(tmp_path / "a/pipe")
    assert check_dicom(IMAGE, [tmp_path / "a", tmp_path / "b"]).verdict == "MATCH"


def test_archives_beyond_the_limits_are_counted_and_skipped(folder, monkeypatch):
    result = check_dicom(IMAGE, packed(folder, "zip", "tar", "zip", "tar"))
    assert (result.verdict, result.skipped_files) == ("NOT_FOUND", {"over_limit": 1})
    assert "Skipped 1 file" in result.reason

    monkeypatch.setattr(sources, "_FREE_EXPANSION_BYTES", 0)
    zeros = bytes(128) + b"DICM" + bytes(2**22)
    with zipfile.ZipFile(folder / "zeros.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("zeros", zeros)
    save(folder / "zeros.gz", gzip.compress(zeros))
    result = check_dicom(IMAGE, folder)
    assert (result.verdict, result.skipped_files) == ("MATCH", {"over_limit": 2})


def test_bad_files_are_counted_and_the_others_go_on(folder):
    content = (folder / "0003.dcm").read_bytes()
    save(folder / "0003.dcm", content[:-500])
    save(folder / "header.dcm", content[:400])
    save(folder / "cut.zip", (packed(folder, "zip") / "archive.zip").read_bytes()[:900])
    (folder / "dangling").symlink_to("absent")
    (folder / "0011.dcm").unlink()
    for name, foreign in {"notes.txt": "text", "empty": "", "image.nii.gz": IMAGE}.items():
        save(folder / name, foreign)
    result = check_dicom(IMAGE, folder)
    assert (result.verdict, result.skipped_files) == ("MATCH", {"damaged": 4, "foreign": 3})


@pytest.mark.parametrize("layout", [series.enhanced, series.mosaic, series.grid])
def test_random_damage_raises_nothing(tmp_path, layout):
    data, random = volumes(shape=(24, 20, 6)), np.random.default_rng(0)
    write_series(tmp_path, layout(data, affine_of()))
    content = np.frombuffer((tmp_path / "0001.dcm").read_bytes(), np.uint8)
    verdicts = set()
    for trial in range(40):
        damaged = content.copy()
        damaged[random.integers(132, len(content) - data.nbytes, 3)] = random.integers(0, 256, 3)
        path = save(tmp_path / f"{trial}.dcm", damaged.tobytes())
        verdicts.add(check_dicom(nifti(data, affine_of()), path).verdict)
    assert {"MATCH", "NOT_FOUND"} <= verdicts


def test_jobs_share_one_index_until_a_file_changes(folder, tmp_path, monkeypatch):
    builds, build = [], index._build_index
    monkeypatch.setattr(index, "_build_index", lambda *each: builds.append(1) or build(*each))
    first = index.load_index([folder], tmp_path / "work")
    assert (index.load_index([folder], tmp_path / "work"), len(builds)) == (first, 1)

    write_series(folder / "more", classic(volumes(seed=1), affine_of()))
    assert (len(index.load_index([folder], tmp_path / "work").series), len(builds)) == (2, 2)
    [stored] = (tmp_path / "work").glob("*.msgpack")
    stored.write_bytes(stored.read_bytes()[:50])
    assert (len(index.load_index([folder], tmp_path / "work").series), len(builds)) == (2, 3)
