"""Correct one image that the user names, for `flipqc mirror` and `flipqc reorient`."""

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from bids_flipqc.bids.gradient_files import format_bvecs, read_bvals, read_bvecs
from bids_flipqc.bids.index import Listing, participant_of
from bids_flipqc.bids.names import split_name
from bids_flipqc.bids.sidecars import SidecarFinder, find_gradient_file
from bids_flipqc.bids.sources import find_sources
from bids_flipqc.checks.gradients.result import UNCHANGED, describe_change
from bids_flipqc.evidence.axes import SPHINX_ROTATION, axis_change_between
from bids_flipqc.exits import Exit, FatalError
from bids_flipqc.files import (
    create_folder,
    read_json_object,
    read_text,
    require_file,
    scratch_folder,
    write_text,
)
from bids_flipqc.findings import InputError
from bids_flipqc.image import formats
from bids_flipqc.image.afni_names import split_selector
from bids_flipqc.image.header import axis_codes_of
from bids_flipqc.image.reading import NiftiScan
from bids_flipqc.image.writing import (
    CorrectedScan,
    Correction,
    refuse_existing,
    xforms_contradict,
)
from bids_flipqc.repair.apply import (
    CorrectedImage,
    all_or_nothing,
    apply_correction,
    change_bvecs,
    write_image,
)
from bids_flipqc.repair.derived import find_derived
from bids_flipqc.repair.metadata import format_metadata


def mirror(source: Path, target: Path, keep_bvecs: bool = False) -> list[str]:
    """Copy an image with its voxels reversed along the axis that is nearest to left-right.

    The sidecars that apply to it are written beside the copy, and a gradient check of the copy
    chooses the bvecs unless `keep_bvecs`. Returns sentences on what was done and is left to check.
    """
    with _open_source(source, target) as original:
        return _write_copy(original, target, Correction(mirror=True), keep_bvecs)


def reorient(source: Path, target: Path, true_axis_codes: str | None) -> list[str]:
    """Copy an image, as `mirror` does, with a header that gives its axes their true directions.

    The codes, such as ``"LPS"``, are None for an animal in the sphinx position that was entered as
    head-first supine. With codes, the header need not have an orientation.
    """
    with _open_source(source, target) as original:
        if true_axis_codes is None:
            correction = Correction(axis_change=SPHINX_ROTATION)
        else:
            oriented = original.geometry.oriented
            stored_codes = axis_codes_of(original.affine) if oriented else "LAS"
            correction = Correction(
                keep_xform=None if oriented else "assumed",
                axis_change=axis_change_between(stored_codes, true_axis_codes),
            )
        header_at_fault = true_axis_codes is None or not original.geometry.oriented
        return _write_copy(original, target, correction, header_at_fault=header_at_fault)


@contextmanager
def _open_source(given: Path, target: Path) -> Iterator[CorrectedScan]:
    """Open the image to be copied, through a temporary NIfTI file if it has another format."""
    source, selector = split_selector(given)
    if selector is not None:
        raise FatalError(Exit.USAGE, "only a whole file is corrected: leave out the [...]", given)
    if not target.name.lower().endswith((".nii", ".nii.gz")):
        raise FatalError(Exit.USAGE, "the copy's name must end in .nii or .nii.gz", target)
    require_file(source, str(source))
    if target.exists() and target.samefile(source):
        raise FatalError(Exit.USAGE, "is the input. A copy is never made in place", target)
    if not formats.is_read_by_nibabel(source):
        yield CorrectedScan(source, str(source), Correction())
        return
    with TemporaryDirectory(dir=scratch_folder(None, target.parent)) as folder:
        converted = Path(folder) / "converted.nii"
        formats.convert_to_nifti(source, str(source), converted)
        shutil.copymode(source, converted)
        yield CorrectedScan(converted, str(source), Correction())


def _write_copy(
    original: NiftiScan,
    target: Path,
    correction: Correction,
    keep_bvecs: bool = False,
    header_at_fault: bool = False,
) -> list[str]:
    """Write the corrected image with its sidecars, and return the sentences for the user."""
    source = Path(original.name)
    if original.geometry.oriented and xforms_contradict(original.header):
        correction = replace(correction, keep_xform=original.geometry.source)
    scan = CorrectedScan(original.path, original.name, correction)
    notes = ["Converted it to NIfTI."] if original.path != source else []
    bval, bvec = find_gradient_file(source, ".bval"), find_gradient_file(source, ".bvec")
    if not (bval or bvec) and (fsl_table := _find_fsl_table(source, scan.n_volumes)):
        try:
            read_bvals(fsl_table[0], str(fsl_table[0]), scan.n_volumes)
        except InputError as error:
            notes.append(f"No gradient table is copied: {error}.")
        else:
            bval, bvec = fsl_table
            written = " and ".join(_sidecar_path(target, end).name for end in (".bval", ".bvec"))
            notes.append(f"Took {bval} and {bvec} for its gradient table. The copy has {written}.")
    tables = {".bval": bval, ".bvec": bvec}
    refuse_existing(target, *(_sidecar_path(target, end) for end, file in tables.items() if file))
    notes += _describe_correction(original, scan)
    try:
        metadata = read_metadata(source)
    except InputError as error:
        metadata = {}
        notes.append(f"The JSON sidecar is neither checked nor copied: {error}.")
    corrected = apply_correction(scan, metadata, bval, bvec, header_at_fault)

    texts = {".bval": read_text(bval)} if bval else {}
    if bvec:
        vectors = read_bvecs(bvec, str(bvec), scan.n_volumes)
        change, note = _choose_bvec_change(corrected, keep_bvecs)
        texts[".bvec"] = format_bvecs(change_bvecs(vectors, change))
        notes.append(note)
    elif bval or split_name(source.name)[0].endswith("_dwi"):
        notes.append(
            f"There is no {_sidecar_path(source, '.bvec').name}, so the gradient table is "
            "unchecked. Put the one that applies beside the copy, and run `flipqc gradients` on it."
        )
    if metadata:
        json_path, fields = _sidecar_path(target, ".json"), ", ".join(corrected.metadata_updates)
        if not os.path.lexists(json_path):
            texts[".json"] = format_metadata(metadata | corrected.metadata_updates)
            moved = f", and moved its {fields} to fit the copy" if fields else ""
            notes.append(f"Copied the JSON sidecar{moved}.")
        elif fields:
            refuse_existing(json_path)
        else:
            notes.append(f"{json_path} exists already, and is left as it is.")
    notes += [why.text for why in corrected.unconfirmed]
    notes += _name_files_left(source, correction)

    create_folder(target.parent)
    originals = tables | {".json": _sidecar_path(source, ".json")}
    copies = {extension: _sidecar_path(target, extension) for extension in texts}
    with all_or_nothing(target.parent, [path.name for path in (target, *copies.values())]):
        write_image(scan, target)
        for extension, copy in copies.items():
            write_text(copy, texts[extension])
            file = originals[extension]
            shutil.copymode(file if file and file.exists() else source, copy)
    return notes


def _find_fsl_table(image: Path, n_volumes: int) -> tuple[Path, Path] | None:
    """Find the ``bvals`` and ``bvecs`` beside a series, with or without its name before them."""
    for start in (f"{split_name(image.name)[0]}.", ""):
        bval, bvec = image.with_name(f"{start}bvals"), image.with_name(f"{start}bvecs")
        if n_volumes > 1 and bval.exists() and bvec.exists():
            return bval, bvec
    return None


def locate_in_dataset(image: Path) -> tuple[Path, str] | None:
    """Return the root of the dataset that an image is in, if any, and its path from there."""
    # Links are not resolved, because that of an annexed image leads out of the image's folder.
    absolute = Path(os.path.abspath(image))  # noqa: PTH100
    for root in absolute.parents:
        if (root / "dataset_description.json").exists():
            return root, absolute.relative_to(root).as_posix()
    return None


def _name_files_left(source: Path, correction: Correction) -> Iterator[str]:
    """Name the files of its dataset that may have been made from an image."""
    root, image = locate_in_dataset(source) or (None, "")
    if root is None or not (label := participant_of(image)):
        return
    for file, origin in find_sources(Listing(root).walk(label)[0]).items():
        if origin.source == image:
            yield f"Look at {file}: It belongs with this image, and may need the same correction."
    for remark in find_derived(root, {image: correction}):
        yield f"Look at {remark.file}: {remark.text}"


def _sidecar_path(image: Path, extension: str) -> Path:
    return image.with_name(split_name(image.name)[0] + extension)


def read_metadata(image: Path) -> dict[str, Any]:
    """Merge the JSON sidecars that an image inherits, if it is in a dataset, with its own."""
    paths = []
    if located := locate_in_dataset(image):
        root, in_dataset = located
        inherited = SidecarFinder(root).paths_for(in_dataset)
        paths = [root / path for path in inherited if path.endswith(".json")]
    if os.path.lexists(own := _sidecar_path(image, ".json")):
        paths.append(own)
    metadata: dict[str, Any] = {}
    for path in paths:
        metadata |= read_json_object(path, str(path))
    return metadata


def _describe_correction(original: NiftiScan, scan: CorrectedScan) -> list[str]:
    correction, notes = scan.correction, []
    if scan.axis is not None:
        notes.append(f"Reversed the voxels along axis {'ijk'[scan.axis]}. No value was changed.")
    if correction.axis_change:
        before, after = axis_codes_of(original.affine), axis_codes_of(scan.affine)
        if not original.geometry.oriented:
            how = f"Gave the header, which had no orientation, the axis codes {after}."
        elif before == after:
            how = f"The header has the axis codes {after} already."
        elif correction.reflects_header:
            how = (
                f"Changed the header's axis codes from {before} to {after}. That is a reflection, "
                "so it also mirrors the brain."
            )
        else:
            how = f"Rotated the header's axes from {before} to {after}."
        notes.append(f"{how} The voxels are unchanged.")
    if correction.keep_xform and original.geometry.oriented:
        if scan.header["qform_code"]:
            notes.append(f"Made the qform and sform agree, from the {correction.keep_xform}.")
        else:
            notes.append("Unset the qform, which cannot hold the shear of the sform.")
    if scan.extensions != original.read_extensions(original.offset):
        notes.append("Removed the old geometry from AFNI's header extension.")
    return notes


def _choose_bvec_change(corrected: CorrectedImage, keep_bvecs: bool) -> tuple[str, str]:
    """Return the axis change for the copy's gradient table, and a note on how it was chosen."""
    result = corrected.gradients
    assert result is not None
    if result.change is None:
        unchecked = f"The table is unchecked: {result.reason}."
        why = corrected.why_bvecs_are_unconfirmed
        return UNCHANGED, why.text if why else f"Copied the bvecs unchanged. {unchecked}"

    evidence = f"evidence {result.evidence:g}"
    if result.verdict == "MATCH":
        return UNCHANGED, f"Copied the bvecs unchanged: they fit the copy's fibres ({evidence})."
    change = f"the change {result.change} ({describe_change(result.change)}; {evidence})"
    if keep_bvecs:
        return UNCHANGED, f"Copied the bvecs unchanged, as asked, but the copy needs {change}."
    return result.change, f"Wrote the bvecs with {change}, with which they fit the copy's fibres."
