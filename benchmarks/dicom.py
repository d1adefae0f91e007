"""Measure the DICOM check: its accuracy, its speed beside dcm2niix, its scale and a job array.

    python -m benchmarks.dicom WORK_DIR [accuracy] [speed] [scale] [array]

The first two need the real series in ../shared/data/dicom. The truth is what dcm2niix writes.
"""

import argparse
import json
import shutil
import subprocess
import sys
import tarfile
from collections import Counter, defaultdict
from itertools import permutations, product
from pathlib import Path

import dcm2niix
import nibabel as nib
import numpy as np
import pydicom

from benchmarks import markdown
from benchmarks.meter import program, usage
from bids_flipqc import check_dicom
from bids_flipqc.testing.demo import nifti
from bids_flipqc.testing.dicom import classic_series, write_series

SERIES = Path(__file__).resolve().parents[2] / "shared/data/dicom"
ORIENTATIONS = [
    np.column_stack([order, signs])
    for order in permutations(range(3))
    for signs in product((1, -1), repeat=3)
]
# Checks each image of a folder in one process, and fails unless all match.
CHECK_ALL = """
import sys
from pathlib import Path
from bids_flipqc.checks.dicom.compute import compare_with_dicoms
from bids_flipqc.checks.dicom.index import load_index
from bids_flipqc.checks.gradients.files import read_gradient_files
from bids_flipqc.image.reading import open_scan

index = load_index([Path(sys.argv[2])])
for path in Path(sys.argv[1]).rglob("*.nii*"):
    scan, table = open_scan(path), None
    files = [path.with_name(path.name.split(".")[0] + end) for end in (".bval", ".bvec")]
    if files[1].exists():
        table = read_gradient_files(*files, scan.n_volumes, None, derived=False).table
    assert compare_with_dicoms(scan, index, table).result.verdict == "MATCH", path
"""
# Runs the app, and counts how often it opens the DICOMs of the last participant.
COUNT_OPENS = """
import os, sys
from bids_flipqc.cli.app import main

log = os.open(sys.argv[1], os.O_WRONLY | os.O_APPEND | os.O_CREAT)
def count(event, arguments):
    if event == "open" and "unconverted" in str(arguments[0]):
        os.write(log, b".")
sys.addaudithook(count)
sys.exit(main(sys.argv[2:]))
"""


def convert_series(archives, work):
    """Unpack each series into `work/dicom`, and return the images that dcm2niix makes of them."""
    for archive in sorted(archives.glob("*.tar.xz")):
        name = archive.name.split(".")[0]
        with tarfile.open(archive) as tar:
            tar.extractall(work / "dicom" / name, filter="data")
        if not (work / "nifti" / name).exists():
            command = conversion(work / "dicom" / name, work / "nifti" / name, "n")
            subprocess.run(command, check=True, capture_output=True)
    return sorted((work / "nifti").glob("*/*.nii"))


def conversion(dicoms, target, compress):
    """Return the command that converts a folder into a new one."""
    shutil.rmtree(target, ignore_errors=True)
    target.mkdir(parents=True)
    return [dcm2niix.bin, "-g", "i", "-d", "9", "-z", compress, "-f", "%s", "-o", target, dicoms]


def codes_of(affine):
    return "".join(nib.aff2axcodes(affine))


def axis_changes(image):
    """Yield a name, the image and its true axis codes, for each change of its voxels or header."""
    data = np.asarray(image.dataobj)
    for orientation in ORIENTATIONS:
        reoriented = image.as_reoriented(orientation)
        yield "voxels", nifti(reoriented.dataobj[...], image.affine), codes_of(reoriented.affine)
        change = np.eye(4)
        change[:3] = change[orientation[:, 0]] * orientation[:, 1:]
        yield "header", nifti(data, change @ image.affine), codes_of(image.affine)


def _canonical(image):
    image = nib.as_closest_canonical(image)
    return np.asarray(image.dataobj).copy(), image.affine


def deface(image):
    data, affine = _canonical(image)
    data[:, 2 * data.shape[1] // 3 :, : data.shape[2] // 2] = 0
    return nifti(data, affine)


def crop(image):
    return image.slicer[tuple(slice(n // 7, n - n // 10) for n in image.shape[:3])]


def pad(image, mode="constant"):
    margins = [(3, 1), (0, 5), (2, 2), (0, 0)][: image.ndim]
    shift = nib.affines.from_matvec(np.eye(3), [-3, 0, -2])
    return nifti(np.pad(np.asarray(image.dataobj), margins, mode), image.affine @ shift)


def shift(image):
    """Crop an image, and pad it to its old shape at the other end of each axis."""
    cropped = crop(image)
    margins = np.subtract(image.shape, cropped.shape)
    return nifti(np.pad(np.asarray(cropped.dataobj), [(0, n) for n in margins]), cropped.affine)


def rescale(image):
    return nifti(image.get_fdata(dtype="f4") * 0.37 + 5, image.affine)


def enlarge(image):
    return nifti(np.asarray(image.dataobj), np.diag([10, 10, 10, 1]) @ image.affine)


def to_bytes(image):
    data = image.get_fdata()
    return nifti(np.rint(255 * (data - data.min()) / np.ptp(data)).astype(np.uint8), image.affine)


def reset_origin(image):
    return nifti(np.asarray(image.dataobj), nib.affines.from_matvec(image.affine[:3, :3]))


def drop_dummies(image):
    return image.slicer[..., 1:] if image.ndim == 4 and image.shape[3] > 1 else image


EDITS = {
    "defaced": deface,
    "cropped": crop,
    "padded": pad,
    "rescaled": rescale,
    "rescaled to bytes": to_bytes,
    "reoriented": lambda image: image.as_reoriented(ORIENTATIONS[29]),
    "origin reset": reset_origin,
    "first volume dropped": drop_dummies,
    "cropped, origin reset": lambda image: reset_origin(crop(image)),
    "cropped, padded to the old shape, origin reset": lambda image: reset_origin(shift(image)),
    "cropped, padded with its edges": lambda image: pad(crop(image), "edge"),
    "cropped, voxel sizes times ten": lambda image: enlarge(crop(image)),
    "defaced, padded, rescaled": lambda image: rescale(pad(deface(image))),
    "dropped, defaced, cropped, origin reset": lambda image: reset_origin(
        crop(deface(drop_dummies(image)))
    ),
    "all together": lambda image: rescale(
        enlarge(reset_origin(deface(pad(crop(drop_dummies(image)), "edge"))))
    ),
}


def _cases(image):
    for name, changed, true_axes in axis_changes(image):
        yield f"48 changes of the {name}", changed, true_axes
    for name, edit in EDITS.items():
        edited = edit(image)
        yield name, edited, codes_of(edited.affine)
        left_right = np.column_stack(
            [range(3), 1 - 2 * (nib.io_orientation(edited.affine)[:, 0] == 0)]
        )
        mirrored = edited.as_reoriented(left_right)
        yield name, nifti(mirrored.dataobj[...], edited.affine), codes_of(mirrored.affine)


def accuracy(work):
    """Check every copy of each image against its series, and each image against all others."""
    images, counts = convert_series(SERIES, work), defaultdict(Counter)
    for path in images:
        dicoms = work / "dicom" / path.parent.name
        for name, image, true_axes in _cases(nib.load(path)):
            result = check_dicom(image, dicoms)
            expected = "MATCH" if codes_of(image.affine) == true_axes else "MISMATCH"
            is_right = (result.verdict, result.true_axes) == (expected, true_axes)
            outcome = "right" if is_right else "wrong" if result.is_decided else "undecided"
            for row in (name, "all"):
                counts[row][outcome] += 1
            if not is_right:
                print(path.parent.name, name, outcome, result.reason_code, file=sys.stderr)
    markdown.heading("copies", "right", "undecided", "wrong")
    for name in sorted(counts, key="all".__eq__):
        markdown.row(name, *(counts[name][each] for each in ("right", "undecided", "wrong")))

    print("\nWithout its own series, these images, or their edited copies, are found:")
    for path in images:
        others = [each for each in (work / "dicom").iterdir() if each.name != path.parent.name]
        for image in (path, EDITS["all together"](nib.load(path))):
            if (result := check_dicom(image, others)).verdict != "NOT_FOUND":
                print(f"- {path.parent.name}: {result.verdict}, series {result.series_number}")


def _check_all(images, dicoms, repeats=1):
    return usage(sys.executable, "-c", CHECK_ALL, images, dicoms, repeats=repeats)


def _write_full_study(work):
    """Lengthen real series to a session's: GE slices as a T1w, and Siemens runs and a DWI."""
    random = np.random.default_rng(0)
    lengths = {
        "ge_mprage_slab": 176,
        "siemens_mosaic_ax_asc": 300,
        "siemens_xa60_bold": 300,
        "siemens_xa60_dwi": 70,
    }
    for name, length in lengths.items():
        paths = sorted(each for each in (work / "dicom" / name).rglob("*") if each.is_file())
        files = sorted(map(pydicom.dcmread, paths), key=lambda file: file.InstanceNumber)
        (work / "study" / name).mkdir(parents=True, exist_ok=True)
        first, second = (np.array(each.get("ImagePositionPatient")) for each in files[:2])
        for number in range(length):
            file = files[number % len(files)]
            file.InstanceNumber = file.AcquisitionNumber = number + 1
            file.SOPInstanceUID = pydicom.uid.generate_uid()
            if name == "ge_mprage_slab":
                file.ImagePositionPatient = (first + number * (second - first)).round(4).tolist()
                file.SliceLocation = number
                # The second is GE's raw data run number, by which dcm2niix sorts.
                file.InStackPositionNumber = file[0x001910A2].value = number + 1
            for frame in file.get("PerFrameFunctionalGroupsSequence", ()):
                content = frame.FrameContentSequence[0]
                content.TemporalPositionIndex = content.DimensionIndexValues[2] = number + 1
            pixels = np.frombuffer(file.PixelData, "<u2")
            file.PixelData = (pixels ^ random.integers(0, 32, len(pixels), "<u2")).tobytes()
            file.save_as(work / "study" / name / f"{number:04}.dcm")


def speed(work):
    """Time the check of a study beside its conversion, with and without compression."""
    convert_series(SERIES, work)
    _write_full_study(work)
    (work / "empty").mkdir(exist_ok=True)
    start_s = _check_all(work / "empty", work / "empty", 3).cpu_s
    print(f"\nStarting Python and importing takes {start_s:.2f} s, which is left out below.")
    markdown.heading("CPU seconds", "check", "dcm2niix -z i", "ratio", "dcm2niix -z n", "ratio")
    for name, dicoms in {"31 real series": "dicom", "a full-length session": "study"}.items():
        plain_s, zipped_s = (
            np.median([usage(*conversion(work / dicoms, work / "timed", z)).cpu_s for _ in "123"])
            for z in "ni"
        )
        own_s = _check_all(work / "timed", work / dicoms, 3).cpu_s - start_s
        markdown.row(name, own_s, zipped_s, own_s / zipped_s, plain_s, own_s / plain_s)


def _write_alike(work, numbers, n_slices):
    """Write series of one protocol and position, which only their pixels tell apart."""
    shape, affine = (32, 32, n_slices), np.diag([2.0, 2, 2, 1])
    write_series(
        work / "model", classic_series(np.zeros(shape), affine, SeriesInstanceUID="2.25.100000")
    )
    headers = [path.read_bytes()[: -2 * 32 * 32] for path in sorted((work / "model").iterdir())]
    for number in numbers:
        data = np.random.default_rng(number).integers(1, 1000, shape, np.int16)
        folder = work / "dicom" / str(number)
        folder.mkdir(parents=True, exist_ok=True)
        for k, header in enumerate(headers):
            own = header.replace(b"2.25.100000", b"2.25.%d" % (100001 + number))
            (folder / f"{k}.dcm").write_bytes(own + data[:, :, k].T.tobytes())
        yield number, nifti(data, affine)


def scale(work):
    """Index more and more series of 100 files, and check a tenth of them."""
    markdown.heading("series", "files", "images checked", "CPU s", "ms per file", "peak MB")
    work, n_written = work / "scale", 0
    shutil.rmtree(work, ignore_errors=True)
    (work / "nifti").mkdir(parents=True)
    for n_series in (100, 300, 1000):
        for number, image in _write_alike(work, range(n_written, n_series), 100):
            if number % 10 == 0:
                image.to_filename(work / "nifti" / f"{number}.nii")
        used, n_written = _check_all(work / "nifti", work / "dicom"), n_series
        per_file_ms = 10 * used.cpu_s / n_series
        markdown.row(
            n_series, 100 * n_series, n_series // 10, used.cpu_s, per_file_ms, used.peak_mb
        )
    shutil.rmtree(work)


def array(work, n_jobs=4, n_slices=20):
    """Start participant jobs at once, and count how often they open an unrelated series."""
    work = work / "array"
    shutil.rmtree(work, ignore_errors=True)
    for number, image in _write_alike(work, range(n_jobs), n_slices):
        (work / f"bids/sub-{number}/anat").mkdir(parents=True)
        image.to_filename(work / f"bids/sub-{number}/anat/sub-{number}_T2w.nii")
    write_series(work / "dicom/unconverted", classic_series(np.ones((8, 8, n_slices)), np.eye(4)))
    description = {"Name": "Array", "BIDSVersion": "1.10.0"}
    (work / "bids/dataset_description.json").write_text(json.dumps(description))
    folders = [work / "bids", work / "out"]
    options = ["--dicom-dir", work / "dicom", "-w", work / "work", "--skip-bids-validation"]
    command = [sys.executable, "-c", COUNT_OPENS, work / "opens", *folders, "participant", *options]
    jobs = [
        subprocess.Popen([*command, "--participant-label", str(number)], stderr=subprocess.DEVNULL)
        for number in range(n_jobs)
    ]
    assert [job.wait() for job in jobs] == [0] * n_jobs
    usage(program("bids-flipqc"), *folders, "group", "--skip-bids-validation")
    n_matches = (work / "out/group_dicom.tsv").read_text().count("\tMATCH\t")
    markdown.heading("jobs", "matches", "reads of each header")
    markdown.row(n_jobs, n_matches, len((work / "opens").read_bytes()) / n_slices)


if __name__ == "__main__":
    parts = {each.__name__: each for each in (accuracy, speed, scale, array)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("work", type=Path)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--series", type=Path, default=SERIES, help="a folder of *.tar.xz series")
    arguments = parser.parse_args()
    SERIES = arguments.series
    for part in arguments.parts:
        parts[part](arguments.work.absolute())
