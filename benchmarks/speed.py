"""Measure the time and memory of the flip check, the BOLD metrics, the figures and large datasets.

    python -m benchmarks.speed BIDS_DIR [--afni TSV] [--baseline CHECKOUT] [--part NAME ...]

Each part prints one table of docs/performance.md. The flip check is timed on the pairs in the AFNI
table, whose columns are anat and epi (file names without the extension), same_person and cpu_s.
Without that table, each participant's first pair is used. The parts about one BOLD run use the
dataset's largest. Timings vary between machines and over time, so compare figures only within one
run of this script.
"""

import argparse
import importlib.util
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
import tomllib
from functools import partial
from pathlib import Path

import nibabel as nib
import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks import large_inputs
from benchmarks.markdown import heading, row
from benchmarks.meter import checkout_environment, program, usage
from bids_flipqc import check_flip
from bids_flipqc.bids.index import Listing, parse_images
from bids_flipqc.bids.suffixes import ReferenceRanking
from bids_flipqc.checks.bold.compute import TemporalSettings, compute_temporal_metrics
from bids_flipqc.checks.bold.step import bold_figures
from bids_flipqc.checks.flip.compute import compute_flip
from bids_flipqc.checks.flip.figures import flip_figures
from bids_flipqc.checks.flip.overlays import Underlay
from bids_flipqc.image.reading import open_scan
from bids_flipqc.image.reference_volume import reference_volume
from bids_flipqc.registration.search import PreparedImage
from bids_flipqc.tables import read_table
from bids_flipqc.testing.demo import write_demo

FLIPQC, APP = program("flipqc"), program("bids-flipqc")
SKIP_VALIDATION = "--skip-bids-validation"
# The least that any program must do with a run: decompress it once.
_DECOMPRESS_ONLY = """
import sys
from isal import igzip
with igzip.open(sys.argv[1]) as stream:
    while stream.read(2**20):
        pass
"""


class Inputs:
    """The real images on which the parts are measured.

    Attributes
    ----------
    root : Path
        The dataset's top folder.
    pairs : list of (Path, Path, float or None)
        The reference, the image and AFNI's CPU seconds for each flip check.
    bold, anat : Path
        The largest BOLD run, and its reference.
    checkouts : tuple of Path
        That of an earlier release, and this one. Both are this one if no baseline is given.
    max_runs, group_runs : int
        The number of runs in the larger job of the part `memory`, and in the part `group`.
    """

    def __init__(self, root, afni_table, baseline, max_runs, group_runs):
        self.root, self.max_runs, self.group_runs = root, max_runs, group_runs
        here = Path(__file__).resolve().parents[1]
        self.checkouts = (baseline or here).resolve(), here
        listing = Listing(root)
        participants = [parse_images(listing.walk(name)[0]) for name in listing.participants()]
        pairs_by_participant = [_reference_pairs(root, images) for images in participants]
        self.anat, self.bold = max(
            (pair for pairs in pairs_by_participant for pair in pairs if "_bold." in pair[1].name),
            key=lambda pair: pair[1].stat().st_size,
        )
        if afni_table is None:
            self.pairs = [(*pairs[0], None) for pairs in pairs_by_participant if pairs]
            return
        paths = {
            Path(image.stem).name: root / image.path for images in participants for image in images
        }
        columns = ["anat", "epi", "same_person", "cpu_s"]
        self.pairs = [
            (paths[cells["anat"]], paths[cells["epi"]], float(cells["cpu_s"]))
            for _, cells in read_table(afni_table, str(afni_table), columns)
            if cells["same_person"] == "yes"
        ]


def _reference_pairs(root, images):
    """Return (reference, image) for each of a participant's images that has a reference."""
    ranking = ReferenceRanking(images, quality=lambda _: 1)
    pairs = []
    for image in images:
        if reference := next(ranking.references(image), None):
            pairs.append((root / reference.path, root / image.path))
    return pairs


def _synthetic_pair(work):
    """Write the demo dataset, and return the T1w and the BOLD run of its first participant."""
    write_demo(work / "demo")
    return sorted((work / "demo" / "sub-01").glob("*/*.nii.gz"))


def _timed(function, repeats):
    """Call a function in this process, and return its result and its median CPU seconds."""
    cpu_s = []
    for _ in range(repeats):
        started = time.process_time()
        result = function()
        cpu_s.append(time.process_time() - started)
    return result, statistics.median(cpu_s)


def _column_medians(rows):
    """Return the median of each column of a table."""
    return [statistics.median(column) for column in zip(*rows, strict=True)]


def _niimath_binary():
    """Return niimath's executable, so that the start-up of its Python wrapper is not timed."""
    package = importlib.util.find_spec("niimath")
    if package is None:
        sys.exit("This part needs niimath: pip install '.[benchmark]'")
    return next(Path(package.origin).parent.glob("bin/niimath*"))


def _read_and_check(prepared_reference, path):
    """Read an image and run the flip check against a reference that is already prepared."""
    return compute_flip(prepared_reference, reference_volume(open_scan(path)))


# The parts. Each takes the `Inputs`, an empty temporary folder and the number of repeats.


def pairs(inputs, work, repeats):
    """Time the flip check beside two niimath registrations and AFNI's flip check."""
    heading("CPU seconds", "`flipqc pair`", "each further run", "two niimath registrations", "AFNI")
    timings = []
    for anat, epi, afni_s in inputs.pairs:
        command = usage(FLIPQC, "pair", anat, epi, "--json", repeats=repeats)
        reference = PreparedImage(reference_volume(open_scan(anat)))
        _, further_run_s = _timed(partial(_read_and_check, reference, epi), repeats)
        # niimath needs a 3D base image. Extracting the first volume is not timed.
        base, image = work / "base.nii", nib.load(epi)
        nib.save(image.slicer[..., 0] if image.ndim > 3 else image, base)
        registered = work / "registered.nii"
        niimath = usage(_niimath_binary(), anat, "-allineate", base, registered, repeats=repeats)
        timings.append((command.cpu_s, further_run_s, 2 * niimath.cpu_s, afni_s or float("nan")))
        row(epi.name.partition(".")[0], *timings[-1])
    row("median", *_column_medians(timings))


def release_pairs(inputs, work, repeats):
    """Time decided and inconclusive pairs beside an earlier release.

    The two versions take turns, so that a change in the machine's speed affects both.
    """
    decided = [(anat, epi) for anat, epi, _ in inputs.pairs]
    mixed = [(anat, decided[index - 1][1]) for index, (anat, _) in enumerate(decided)]
    # Two participants may be one person.
    inconclusive = [pair for pair in mixed if check_flip(*pair).verdict == "INCONCLUSIVE"]

    def cpu_seconds(pair):
        return [
            _checkout_usage(each, work, "flipqc", "pair", *pair, "--json").cpu_s
            for each in inputs.checkouts
        ]

    # This fills the cache of bytecode.
    cpu_seconds(decided[0])
    heading("CPU seconds", "baseline", "now", "ratio")
    for label, chosen in (("a decided pair", decided), ("an inconclusive pair", inconclusive)):
        timings = [cpu_seconds(pair) for pair in chosen * repeats]
        row(label, *_column_medians([(old, new, new / old) for old, new in timings]))


def release_phantom(inputs, work, _repeats):
    """Time the participant level of a phantom session beside an earlier release."""
    session = _write_phantom_session(work / "phantom")
    flags = "participant", "--nprocs", 1, SKIP_VALIDATION
    old, new = (
        _checkout_usage(checkout, work, "bids-flipqc", session, work / f"out{index}", *flags).cpu_s
        for index, checkout in enumerate(inputs.checkouts)
    )
    heading("CPU seconds", "baseline", "now", "ratio")
    row("a phantom session of 15 images", old, new, new / old)


def _checkout_usage(checkout, work, name, *arguments):
    """Run one of a checkout's commands, whose entry points may have moved between releases."""
    project = tomllib.loads((checkout / "pyproject.toml").read_text())["project"]
    module, _, function = project["scripts"][name].partition(":")
    command = sys.executable, "-P", "-c", f"import sys, {module}; sys.exit({module}.{function}())"
    environment = checkout_environment(checkout, work / "bytecode")
    return usage(*command, *arguments, environment=environment)


def _write_phantom_session(root):
    """Write 15 scans of a plain sphere of fluid, no two of which can be linked by a verdict."""
    rng = np.random.default_rng(0)
    scans = {"anat/sub-01_T1w": (1.2, 1), "anat/sub-01_T2w": (1.5, 1)}
    scans |= {f"fmap/sub-01_dir-{name}_epi": (2.5, 1) for name in ("AP", "PA", "LR")}
    for task, voxel_mm in enumerate((2.0, 2.5, 3.0, 3.0, 3.5)):
        scans[f"func/sub-01_task-{task}_sbref"] = voxel_mm, 1
        scans[f"func/sub-01_task-{task}_bold"] = voxel_mm, 10
    for name, (voxel_mm, n_volumes) in scans.items():
        size = round(220 / voxel_mm)
        affine = nib.affines.from_matvec(np.eye(3) * voxel_mm, [-(size - 1) / 2 * voxel_mm] * 3)
        x, y, z = (np.indices((size,) * 3) - (size - 1) / 2) * voxel_mm
        radius_mm = np.sqrt(x**2 + y**2 + z**2)
        signal = np.clip((85 - radius_mm) / voxel_mm, 0, 1) * (800 + 3 * radius_mm + y)
        noise = rng.normal(0, 15, (2, *signal.shape, n_volumes))
        data = np.hypot(signal[..., None] + noise[0], noise[1]).astype(np.int16).squeeze()
        path = root / f"sub-01/{name}.nii.gz"
        path.parent.mkdir(parents=True, exist_ok=True)
        nib.Nifti1Image(data, affine).to_filename(path)
    (root / "dataset_description.json").write_text('{"Name": "phantom", "BIDSVersion": "1.10.0"}')
    (root / "bold.json").write_text('{"RepetitionTime": 2}')
    return root


def fine(inputs, work, repeats):
    """Measure the flip check against an anatomical image that is upsampled to 0.5 mm."""
    shape = large_inputs.write_upsampled_anatomical(inputs.anat, work / "fine.nii.gz", 0.5)
    used = usage(FLIPQC, "pair", work / "fine.nii.gz", inputs.bold, "--json", repeats=repeats)
    heading("0.5 mm anatomical", "CPU seconds", "peak MB")
    row(" x ".join(map(str, shape)), used.cpu_s, round(used.peak_mb))


def bold(inputs, work, repeats):
    """Measure the temporal metrics of the real run, and of one ten times as long."""
    large_inputs.write_long_run(inputs.bold, work / "long.nii.gz", 10)
    heading("`flipqc bold --json`", "CPU seconds", "relative to decompression", "peak MB")
    for path in (inputs.bold, work / "long.nii.gz"):
        baseline = usage(sys.executable, "-c", _DECOMPRESS_ONLY, path, repeats=repeats)
        for flags in ([], ["--no-motion"]):
            used = usage(FLIPQC, "bold", "-n", path, "--json", *flags, repeats=repeats)
            label = " ".join([f"{open_scan(path).n_volumes:,} volumes", *flags])
            row(label, used.cpu_s, used.cpu_s / baseline.cpu_s, round(used.peak_mb))


def multiband(inputs, work, repeats):
    """Measure a run of the size of a multiband acquisition, alone and in a participant's job."""
    run = work / "run.nii.gz"
    large_inputs.multiband(inputs.bold, run)
    root = large_inputs.linked_dataset(work / "bids", inputs.anat, run)
    commands = {
        "decompression only": (sys.executable, "-c", _DECOMPRESS_ONLY, run),
        "`flipqc bold --json`": (FLIPQC, "bold", "-n", run, "--json"),
        "participant level": (APP, root, work / "out", "participant", "--force", SKIP_VALIDATION),
    }
    measured = {label: usage(*command, repeats=repeats) for label, command in commands.items()}
    baseline = measured["decompression only"]
    heading("104 x 90 x 72 x 400", "CPU seconds", "relative to decompression", "peak MB")
    for label, used in measured.items():
        row(label, used.cpu_s, used.cpu_s / baseline.cpu_s, round(used.peak_mb))


def participant(inputs, work, repeats):
    """Measure the participant level for the participant with the largest run."""
    label = inputs.bold.relative_to(inputs.root).parts[0]
    flags = "--participant-label", label, "--force", SKIP_VALIDATION
    used = usage(APP, inputs.root, work / "out", "participant", *flags, repeats=repeats)
    heading("participant level", "CPU seconds", "peak MB")
    row(label, used.cpu_s, round(used.peak_mb))


def drawing(inputs, work, repeats):
    """Time the figures of one run, apart from the computations that they show."""
    scan, anat = open_scan(inputs.bold), reference_volume(open_scan(inputs.anat))
    metrics = compute_temporal_metrics(scan, TemporalSettings())
    flip = compute_flip(PreparedImage(anat), reference_volume(scan))
    underlay, underlay_s = _timed(lambda: Underlay(anat.volume, flip.fixed.scale), repeats)
    _, bold_s = _timed(lambda: bold_figures(scan, metrics), repeats)
    _, flip_s = _timed(lambda: flip_figures(flip, underlay, oriented=True), repeats)
    heading("figures", "CPU seconds")
    row("the anatomical underlay, once for each reference", underlay_s)
    row("a run's plots and mosaics", bold_s)
    row("a run's flip check figures", flip_s)


def parallel(inputs, work, repeats):
    """Time the participant level of the whole dataset with one process and with two."""
    heading("participant level", "wall seconds", "CPU seconds", "speed-up")
    wall_s = {}
    for nprocs in (1, 2):
        flags = "--nprocs", nprocs, "--force", SKIP_VALIDATION
        used = usage(APP, inputs.root, work / "out", "participant", *flags, repeats=repeats)
        wall_s[nprocs] = used.wall_s
        row(f"`--nprocs {nprocs}`", used.wall_s, used.cpu_s, wall_s[1] / used.wall_s)


def start(inputs, work, repeats):
    """Time one participant's job in a small dataset and in a very large one.

    The time to the first result is an upper bound on the start-up, since it includes the T1w.
    """
    files = _synthetic_pair(work)
    heading("participants in the dataset", "seconds to a job's first result", "to its end")
    for count in (10, 10_000):
        root = large_inputs.linked_dataset(work / str(count), *files, participants=count)
        command = [APP, root, work / "out", "participant", "--participant-label", "00003"]
        variants = {f"{count:,}": [SKIP_VALIDATION], f"{count:,}, with the validator": []}
        for label, flags in variants.items():
            timings = [_time_first_result([*command, "--force", *flags]) for _ in range(repeats)]
            row(label, *_column_medians(timings))


def _time_first_result(command):
    """Return the wall seconds until a job reports its first image, and until it ends."""
    started = time.perf_counter()
    with subprocess.Popen(command, stderr=subprocess.PIPE) as process:
        first_line = process.stderr.readline()
        first_result_s = time.perf_counter() - started
        process.communicate()
    if process.returncode or b"_T1w" not in first_line:
        sys.exit(f"The job failed: {first_line!r}")
    return first_result_s, time.perf_counter() - started


def memory(inputs, work, _repeats):
    """Measure how the memory of a participant's job grows with the number of runs."""
    anat, run = _synthetic_pair(work)
    short_run = work / "short.nii.gz"
    nib.save(nib.load(run).slicer[..., :6], short_run)
    heading("runs in one job", "peak MB", "CPU seconds per run")
    for count in (10, inputs.max_runs):
        root = large_inputs.linked_dataset(work / str(count), anat, short_run, runs=count)
        used = usage(APP, root, work / f"out{count}", "participant", "--no-maps", SKIP_VALIDATION)
        row(count, round(used.peak_mb), used.cpu_s / count)


def group(inputs, work, repeats):
    """Measure the group level beside an earlier release, with four runs for each participant."""
    n_participants = inputs.group_runs // 4
    anat, run = _synthetic_pair(work)
    root = large_inputs.linked_dataset(work / "bids", anat, run, n_participants, runs=4)
    # Without a baseline both checkouts are this one, which is then measured once.
    labels = dict(zip(inputs.checkouts, ("baseline", "now"), strict=True))
    apps = {}
    for checkout, label in labels.items():
        apps[label] = partial(_checkout_usage, checkout, work, "bids-flipqc", root, work / label)
        apps[label]("participant", "--participant-label", "00000", SKIP_VALIDATION)
        _copy_results(checkout, work, root, work / label, n_participants)
    # The versions take turns. Each one's first run also writes the participants' pages.
    runs = [
        {label: app("group", SKIP_VALIDATION) for label, app in apps.items()}
        for _ in range(1 + repeats)
    ]
    heading(f"{inputs.group_runs:,} runs", "CPU seconds", "with the pages to write", "peak MB")
    for label in apps:
        first, *later = (each[label] for each in runs)
        cpu_s, peak_mb = _column_medians([(used.cpu_s, used.peak_mb) for used in later])
        row(label, cpu_s, first.cpu_s, round(peak_mb))
    page = work / "now/group.html"
    heading("`group.html`", "")
    row("MB", page.stat().st_size / 1e6)
    row("seconds from opening it to a filtered table", _time_group_page(page))


def _copy_results(checkout, work, root, out, n_participants):
    """Run a checkout's own `large_inputs.copy_results`, which writes that release's format."""
    program = (
        "import pathlib, sys; from benchmarks.large_inputs import copy_results; "
        "copy_results(*map(pathlib.Path, sys.argv[1:3]), int(sys.argv[3]))"
    )
    environment = checkout_environment(checkout, work / "bytecode")
    usage(sys.executable, "-P", "-c", program, root, out, n_participants, environment=environment)


def _time_group_page(path):
    """Return the wall seconds to open the group page in Chromium and filter its table of runs."""
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page()
        started = time.perf_counter()
        page.goto(path.as_uri())
        page.click("#runs summary")
        page.fill("#runs-table input", "sub-00001")
        page.wait_for_selector("#runs-table output:has-text('of 4')")
        return time.perf_counter() - started


PARTS = {
    part.__name__: part
    for part in (
        pairs,
        release_pairs,
        release_phantom,
        fine,
        bold,
        multiband,
        participant,
        drawing,
        parallel,
        start,
        memory,
        group,
    )
}


def main():
    """Run the parts that the command line names, each with one thread."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("bids_dir", type=Path)
    parser.add_argument("--afni", type=Path, help="a TSV of AFNI's times on pairs of the dataset")
    parser.add_argument("--baseline", type=Path, help="a checkout of an earlier release")
    parser.add_argument("--part", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--repeats", type=int, default=3, help="runs of each measurement")
    parser.add_argument("--runs", type=int, default=500, help="BOLD runs in the part 'memory'")
    parser.add_argument("--group-runs", type=int, default=10_000, help="and in the part 'group'")
    arguments = parser.parse_args()
    inputs = Inputs(
        arguments.bids_dir, arguments.afni, arguments.baseline, arguments.runs, arguments.group_runs
    )
    # niimath gets one thread too, since more threads would only add to its CPU time.
    os.environ["OMP_NUM_THREADS"] = "1"
    for name in arguments.part:
        with tempfile.TemporaryDirectory() as work, threadpool_limits(1):
            PARTS[name](inputs, Path(work), arguments.repeats)


if __name__ == "__main__":
    main()
