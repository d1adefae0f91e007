"""Writing a copy of an image with left and right exchanged."""

import os
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from nibabel import orientations

from bids_flipqc.dataset.names import split_name
from bids_flipqc.dataset.sidecars import read_numbers
from bids_flipqc.exits import Exit, RefusalError
from bids_flipqc.files import create_folder, read_text, require_file, write_text
from bids_flipqc.findings import InputError
from bids_flipqc.image.header import stored_forms
from bids_flipqc.image.reading import NiftiScan
from bids_flipqc.image.writing import set_forms, write_chunks


def mirror(source: Path, target: Path, keep_bvecs: bool = False) -> list[str]:
    """Reverse the voxels along the axis nearest to left-right. Returns what was done, in words."""
    if not target.name.lower().endswith((".nii", ".nii.gz")):
        raise RefusalError(Exit.USAGE, f"{target}: the copy's name must end in .nii or .nii.gz")
    require_file(source, str(source))
    if target.exists() and target.samefile(source):
        raise RefusalError(Exit.USAGE, f"{target}: is the input. A copy is never made in place")
    scan = NiftiScan(source, str(source))
    if not scan.geometry.oriented:
        raise InputError(scan.name, "its header does not say which axis runs from left to right")
    axis = int(np.flatnonzero(orientations.io_orientation(scan.affine)[:, 0] == 0)[0])
    notes = [f"Reversed the voxels along axis {'ijk'[axis]}. No value was changed."]
    tables = _gradient_tables(scan, axis, keep_bvecs, notes)
    outputs = {_beside(target, extension): text for extension, text in tables.items()}
    if taken := [path for path in (target, *outputs) if os.path.lexists(path)]:
        raise RefusalError(
            Exit.CANNOT_CREATE, f"{taken[0]}: exists already, and is not overwritten"
        )

    header = scan.header.copy()
    header["vox_offset"] = scan.offset
    forms, source_form = stored_forms(header), scan.geometry.source
    if len(forms) < 2 or not np.allclose(
        forms["sform"], forms["qform"], atol=1e-3 * np.abs(scan.affine[:3, :3]).max()
    ):
        code = int(header[f"{source_form}_code"])
        set_forms(header, forms[source_form], code if code <= 5 else 2)
        notes.append(f"Made the qform and sform agree, from the {source_form}.")
        if not header["qform_code"]:
            notes[-1] = "Unset the qform, which cannot hold the shear of the sform."
    if _beside(source, ".json").exists():
        notes.append(
            f"The JSON sidecar is not copied. A phase-encoding or slice direction along "
            f"{'ijk'[axis]} must be reversed too, if it described the mirrored image."
        )

    def chunks() -> Iterator[bytes]:
        with scan.opened() as stream:
            extensions = stream.read(scan.offset)[len(header.binaryblock) :]
        yield header.binaryblock + extensions
        for *_, volume in scan.disk_slabs(scan.shape[2]):
            yield np.flip(volume, axis).tobytes(order="F")

    create_folder(target.parent)
    write_chunks(target, chunks())
    for path, text in outputs.items():
        write_text(path, text)
    return notes


def _beside(image: Path, extension: str) -> Path:
    return image.with_name(split_name(image.name)[0] + extension)


def _gradient_tables(scan: NiftiScan, axis: int, keep: bool, notes: list[str]) -> dict[str, str]:
    bval, bvec = _beside(scan.path, ".bval"), _beside(scan.path, ".bvec")
    tables = {".bval": read_text(bval)} if os.path.lexists(bval) else {}
    if not os.path.lexists(bvec):
        if tables or split_name(scan.path.name)[0].endswith("_dwi"):
            notes.append(
                f"There is no {bvec.name}. In the bvecs that apply, negate row {axis + 1}."
            )
        return tables
    rows = read_numbers(bvec, str(bvec))
    shape = (len(rows), *{len(row) for row in rows})
    if shape not in ((3, scan.n_volumes), (scan.n_volumes, 3)):
        raise InputError(
            str(bvec), f"must have 3 rows of {scan.n_volumes} numbers, one for each volume"
        )
    vectors = np.array(rows) if len(rows) == 3 else np.array(rows).T
    if keep:
        notes.append("Copied the bvecs unchanged, assuming that they described the true anatomy.")
    else:
        # bvecs are in voxel axes, and the affine, whose determinant sets a sign in them, stays.
        vectors[axis] *= -1
        notes.append(
            f"Negated row {axis + 1} of the bvecs, assuming that they matched the image as it was "
            "stored. If the voxels were mirrored after the bvecs were written, use --keep-bvecs. "
            "Check a tensor fit either way."
        )
    lines = [
        " ".join(np.format_float_positional(v + 0.0, trim="-") for v in row) for row in vectors
    ]
    return tables | {".bvec": "\n".join(lines) + "\n"}
