"""Build very large images and datasets from ordinary ones, for the speed benchmark."""

import os
import shutil
from dataclasses import replace
from itertools import cycle, islice

import nibabel as nib
import numpy as np

from bids_flipqc.bids import names
from bids_flipqc.bids.checksums import Checksums
from bids_flipqc.checks.identity.files import write_fingerprint
from bids_flipqc.checks.laterality.model import load_model
from bids_flipqc.files import write_text
from bids_flipqc.image.reading import open_scan
from bids_flipqc.image.volume import Volume, apply_along_axes, resampling_matrices
from bids_flipqc.image.writing import write_chunks
from bids_flipqc.results.record import read_records, write_record


def write_upsampled_anatomical(source, target, spacing_mm):
    """Write an anatomical image upsampled to `spacing_mm`, and return its shape.

    Noise is added so that the file decompresses no faster than a real one.
    """
    image = nib.load(source)
    data = image.get_fdata(dtype=np.float32).reshape(image.shape[:3])
    fine = Volume(data / data.max(), image.affine).resampled(spacing_mm)
    noise = np.random.default_rng(0).integers(0, 30, fine.data.shape, dtype=np.int16)
    voxels = (fine.data * 3000).astype(np.int16) + noise
    write_chunks(target, [nib.Nifti1Image(voxels, fine.affine).to_bytes()])
    return voxels.shape


def write_long_run(source, target, times):
    """Write a BOLD run `times` as long, by repeating its volumes forwards and backwards.

    The lowest bit is dithered so that no volume is an exact copy of another.
    """
    scan, rng = open_scan(source), np.random.default_rng(0)
    volumes = [volume for *_, volume in scan.disk_slabs(scan.shape[2])]
    header = scan.header.copy()
    header["dim"][4], header["vox_offset"] = times * scan.n_volumes, header.single_vox_offset

    def chunks():
        yield header.binaryblock + bytes(4)
        for repeat in range(times):
            for volume in reversed(volumes) if repeat % 2 else volumes:
                dither = rng.integers(0, 2, volume.shape, dtype=np.int8) * (volume > 1)
                yield (volume - dither).astype(volume.dtype).tobytes(order="F")

    write_chunks(target, chunks())


def multiband(source, target, shape=(104, 90, 72), n_volumes=400):
    """Write a BOLD run with the size and noise level of a multiband acquisition.

    The source is upsampled to `shape`, and its volumes are repeated forwards and backwards.
    """
    scan, rng = open_scan(source), np.random.default_rng(0)
    stored = list(scan.stored_volumes())
    steps = (np.array(scan.shape) - 1) / (np.array(shape) - 1)
    matrices, new_to_old = resampling_matrices(scan.shape, steps, np.zeros(3))
    image = nib.Nifti1Image(np.zeros((1, 1, 1, 1), np.int16), scan.affine @ new_to_old)
    header = image.header
    header.set_data_shape((*shape, n_volumes))
    header.set_xyzt_units("mm", "sec")
    header["pixdim"][4], header["vox_offset"] = 0.8, header.single_vox_offset
    gain = 10_000 / stored[0].max()

    def chunks():
        yield header.binaryblock + bytes(4)
        for volume in islice(cycle(stored + stored[::-1]), n_volumes):
            fine = apply_along_axes(volume, matrices) * gain
            fine += 40 * rng.standard_normal(shape, dtype=np.float32)
            yield np.abs(fine).astype(np.int16).tobytes(order="F")

    write_chunks(target, chunks())


def linked_dataset(root, anat, epi, participants=1, runs=1, suffix="bold"):
    """Build a BIDS dataset whose images are all hard links to one T1w and one EPI file."""
    write_text(root / "dataset_description.json", '{"Name": "Large", "BIDSVersion": "1.10.0"}')
    write_text(root / f"task-rest_{suffix}.json", '{"TaskName": "rest", "RepetitionTime": 2}')
    for number in range(participants):
        label = f"sub-{number:05}"
        # Hard links cannot cross file systems, so they point to hidden copies inside the dataset.
        # File systems also limit their number for one file.
        if number % 5000 == 0:
            anat_copy = shutil.copyfile(anat, root / f".anat-{number}")
            epi_copy = shutil.copyfile(epi, root / f".epi-{number}")
        (root / label / "anat").mkdir(parents=True)
        (root / label / "func").mkdir()
        os.link(anat_copy, root / label / "anat" / f"{label}_T1w.nii.gz")
        for run in range(runs):
            name = f"{label}_task-rest_run-{run}_{suffix}.nii.gz"
            os.link(epi_copy, root / label / "func" / name)
    return root


def copy_results(root, out, participants):
    """Copy the first participant's stored results to all others, to time the group level.

    The BOLD metrics are varied by about 10%. Each image gets a random voxel digest and
    fingerprint, so that the participants do not look like copies of one person.
    """
    first, rng = "sub-00000", np.random.default_rng(0)
    records, files = list(read_records(out, first)[0].values()), Checksums(root)
    fingerprint_size = 4 * load_model().mean_fingerprint.shape[-1]
    for label in (f"sub-{number:05}" for number in range(1, participants)):
        for record in records:
            bold = record.bold
            if bold:
                summary = {
                    key: value * rng.lognormal(0, 0.1) if isinstance(value, float) else value
                    for key, value in bold.summary.items()
                }
                bold = replace(bold, summary=summary)
            image = record.image.replace(first, label)
            stem = names.split_name(image)[0]
            fingerprint = rng.integers(-99, 100, fingerprint_size, np.int8)
            # Only the stamp differs from the first participant's checksum, so no file is read.
            paths = {name.replace(first, label): stored for name, stored in record.inputs.items()}
            inputs = {p: replace(stored, stamp=files.stamp(p)) for p, stored in paths.items()}
            copy = replace(
                record,
                participant_id=label,
                image=image,
                reference=record.reference.replace(first, label) if record.reference else None,
                inputs=inputs,
                outputs=(write_fingerprint(out, stem, fingerprint),),
            ).with_results(bold=bold, voxels=replace(record.voxels, values=rng.bytes(12).hex()))
            write_record(out / names.record(stem), copy)
