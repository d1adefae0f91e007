"""The page of `flipqc export`."""

import base64
import hashlib
import json
import shutil
from pathlib import Path
from types import SimpleNamespace

import pytest
from PIL import Image

from bids_flipqc import __version__
from bids_flipqc.report.export import _FigureReader, _Flag
from bids_flipqc.report.redaction import Redactor
from tests.helpers import BOLD, T1W, bids_flipqc, flipqc, make_record, non_empty, save, table, tree

FLIPPED = BOLD.replace("01", "02")
PRISMA = {"Manufacturer": "Siemens", "ManufacturersModelName": "Prisma"}
SCANNERS = {"Siemens Prisma Stanmore 167034": PRISMA, "brain": {}}


def exported(out, *options):
    target = out.parent / "evidence.html"
    ran = flipqc("export", out, target, *options)
    assert ran.code == 0, ran.err
    return target.read_text()


def test_the_output_folder_alone_gives_the_answer_the_figures_and_the_checksums(own_demo):
    bids, out = own_demo
    shutil.rmtree(bids)
    for path in non_empty(out.rglob("*_fingerprint.npy")):
        path.unlink()
    before, page = tree(out), exported(out)
    assert tree(out) == before
    date = json.loads((out / "logs/provenance.json").read_text())["date"]
    assert f"{date} UTC</strong> with bids_flipqc {__version__}" in page
    assert "The release gate fails." in page
    assert "the BIDS validator was switched off" in page
    assert "No image was compared with its source DICOMs." in page
    assert "Of 8 images from 4 participants, 7 were verified and 1 was flagged" in page
    for row in non_empty(table(out / "group_images.tsv")):
        assert f"{row['checksum']}  {row['image']}\n" in page
    for figure in non_empty(out.rglob("*_key-*")):
        assert base64.b64encode(figure.read_bytes()).decode() in page
    assert str(out.parent) not in page


def test_reviews_repairs_and_an_absent_validator_are_stated(own_demo, monkeypatch):
    bids, out = own_demo
    monkeypatch.setattr("bids_flipqc.workflow.validation._validator_command", lambda: None)
    record = out / "sub-01/anat/sub-01_desc-T1w_flipqc.json"
    save(record, json.loads(record.read_text()) | {"scanner": "Stanmore 167034"})
    note = "<b>Marker</b> seen at Stanmore, see /home/ann/log.txt"
    reviews = "image\tcode\tdecision\tnote\treviewer\tdate\n"
    reviews += f"{FLIPPED}\tDO_FLIP\taccept\t{note}\tAnn Lee\t2025-03-04\n"
    log = f"file\taction\tgrounds\tsha256_after\n{T1W}\tcopy_qform\tIt fitted.\tabc\n"
    save(bids / "code/flipqc_repair_20250102T030405Z.tsv", log)
    path = save(out.parent / "reviews.tsv", reviews)
    assert bids_flipqc(bids, out, "group", "--reviews", path, validate=True).code == 0
    page = exported(out)
    assert "the BIDS validator was not installed" in page
    assert "&lt;b&gt;Marker&lt;/b&gt; seen at …, see …" in page
    assert 'Reviewer:</span> Ann Lee <span class="muted">Date:</span> 2025-03-04' in page
    assert "On 2025-01-02" in page
    assert "The file that was checked is not this repaired one." in page
    assert "1 file was corrected" in page


@pytest.mark.parametrize(
    "name", ["sub-01/anat/sub-01_desc-T1w_flipqc.json", "group_summary.json", "group_images.tsv"]
)
def test_an_answer_that_is_out_of_date_is_refused(own_demo, name):
    _, out = own_demo
    save(out / name, (out / name).read_text().replace("sub-0", "sub-9"))
    ran = flipqc("export", out, out / "evidence.html")
    assert (ran.code, (out / "evidence.html").exists()) == (65, False)
    assert "is out of date" in ran.err


@pytest.mark.parametrize("version", ["0.1.0", "0.2.0", "0.3.0"])
def test_an_earlier_release_needs_only_the_group_level(tmp_path, version):
    out = shutil.copytree(Path(__file__).parents[1] / "released" / version, tmp_path / "out")
    ran = flipqc("export", out, tmp_path / "evidence.html")
    assert ran.code == 65
    assert "bids-flipqc BIDS_DIR OUT_DIR group" in ran.err
    assert bids_flipqc(tmp_path / "absent", out, "group").code == 0
    page = exported(out)
    assert "dataset_unavailable" in page
    assert f"checked with bids_flipqc {version}." in page


@pytest.mark.parametrize(
    ("folder", "name", "code"),
    [
        ("none", "x.html", 66),
        ("bids", "x.html", 66),
        ("out", "x.tsv", 64),
        ("out", "group.html", 64),
    ],
)
def test_unsuitable_paths_are_refused(demo, folder, name, code):
    assert flipqc("export", demo / folder, demo / "out" / name).code == code


def test_the_most_severe_flags_keep_their_figures(own_demo, monkeypatch):
    _, out = own_demo
    monkeypatch.setattr("bids_flipqc.report.export.MAX_FIGURE_BYTES", 1)
    page = exported(out)
    assert page.count("<img") == 1
    assert page.index('"DO_FLIP"') < page.index("<img") < page.index('"local_dropout"')
    assert "the figures of the 2 least severe flags" in page
    next(out.rglob("*_key-motion*")).write_bytes(b"")
    page = exported(out, "--all-figures")
    assert (page.count("<img"), page.count("Its figure is missing")) == (2, 1)


@pytest.mark.parametrize(("orientation", "is_shown"), [("pass", True), ("unknown", False)])
def test_a_whole_slice_is_shown_only_if_it_is_known_to_be_axial(tmp_path, orientation, is_shown):
    name = "mask_key-labels_mirrored.png"
    Image.new("RGB", (2, 2)).save(tmp_path / name)
    labels = SimpleNamespace(parent=T1W)
    mask = make_record(image="mask", participant_id="", kind="", labels=labels, outputs=(name,))
    reader = _FigureReader(tmp_path, {"mask": mask}, {T1W: {"orientation": orientation}}, 1e6)
    flag = reader.added_to(_Flag("mask", "labels_mirrored", "error", "", None, {}))
    assert (bool(flag.figure), bool(flag.why_no_figure)) == (is_shown, not is_shown)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("the scanner Siemens Prisma Stanmore 167034.", "the scanner no. 1 (Siemens Prisma)."),
        ("the scanner brain shows a brain", "the scanner no. 2 shows a brain"),
        ("sub-167034 has the serial 167034.", "sub-167034 has the serial …."),
        ("(No file: '/data/My Study/sub-01/x.nii.gz')", "(No file: '…/x.nii.gz')"),
        ("In /home/ann and sub-01/anat/x.nii.", "In … and sub-01/anat/x.nii."),
        (r"C:\Users\Ann Lee\x.json, \\server\share, ~/qc, file:///tmp/a", "…/x.json, …, …, …"),
        ("../../Ann, Lee/fmriprep/sub-01/x.nii", "…/fmriprep/sub-01/x.nii"),
        ("sub-01/outside/outside/Ann, Lee/fmriprep/x.json", "sub-01/…/fmriprep/x.json"),
        ("n/a, s/mm², a / b, sub-*/anat, https://bids.org/a/b", None),
    ],
)
def test_what_identifies_a_site_is_redacted(text, expected):
    records = [
        make_record(image=T1W, participant_id="sub-01", kind="T1w", scanner=name, metadata=metadata)
        for name, metadata in SCANNERS.items()
    ]
    assert Redactor(records, ["../../Ann, Lee/fmriprep"]).message(text) == (expected or text)


def test_the_page_fits_a_phone_and_its_checksums_test_the_dataset(own_demo, visit):
    bids, out = own_demo
    # The results are of a sidecar's text, which its line endings do not change.
    sidecar = bids / "task-rest_bold.json"
    sidecar.write_bytes(sidecar.read_bytes().replace(b"\n", b"\r\n"))
    bids_flipqc(bids, out, "group")
    exported(out)
    page = visit(out.parent / "evidence.html")
    page.set_viewport_size({"width": 375, "height": 700})
    assert page.evaluate("document.documentElement.scrollWidth") <= 375
    with page.expect_download() as download:
        page.click("#save")
    assert sorted(Path(download.value.path()).read_text().splitlines()) == sorted(
        f"{hashlib.sha256(path.read_bytes()).hexdigest()}  {path.relative_to(bids)}"
        for path in [*bids.rglob("*.nii.gz"), sidecar, bids / "T1w.json"]
    )


@pytest.mark.parametrize(
    ("note", "expected"),
    [
        ("SN167034, STANMORE and s/n:167034", "SN…, … and s/n:…"),
        ("In /data/raw/John Smith and C:\\Users\\Jane Doe.", "In … and …."),
        ("smb://nas01/raw/smith, //nas/raw, ann@nas:/raw/a", "…, …, …"),
        ("/My Data/raw data/Smith John/t2.nii.gz Looks fine", "…/t2.nii.gz Looks fine"),
        ("C:\\Documents and Settings\\Ann", "…"),
        ("See /data/log and T1w/T2w, or /data/qc L/R", "See … and T1w/T2w, or … L/R"),
        ("L /R marker with T1w/T2w, left /right and AP/PA, 3 mm /s, 1670345", None),
    ],
)
def test_a_note_loses_what_identifies_a_site_and_nothing_else(note, expected):
    [(name, metadata), _] = SCANNERS.items()
    record = make_record(image=T1W, participant_id="1", kind="T1w", scanner=name, metadata=metadata)
    assert Redactor([record]).free_text(note) == (expected or note)


def test_the_answer_names_a_stricter_gate_and_the_reviews_that_did_not_count(own_demo):
    bids, out = own_demo
    rows = (
        f"{FLIPPED}\tDO_FLIP\taccept\t\t\n{BOLD.replace('01', '04')}\tlocal_dropout\t\task PI\t\n"
    )
    rows += f"{BOLD.replace('01', '03')}\tmotion\treject\ttoo much\t{'0' * 64}\n"
    path = save(out.parent / "reviews.tsv", "image\tcode\tdecision\tnote\tchecksum\n" + rows)
    ran = bids_flipqc(bids, out, "group", "--reviews", path, "--fail-on", "warning")
    page = exported(out)
    for text in (ran.err, page):
        assert "fails --fail-on warning, which is stricter than --release" in text
    for text in ("ask PI", "too much", "unless it is decided again", "The release gate fails."):
        assert text in page
    ran = bids_flipqc(bids, out, "group")
    for text in (ran.err, exported(out)):
        assert "2 decisions in logs/last_reviews.tsv, including 1 rejection, did not count" in text
