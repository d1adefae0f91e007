"""Find the files of an asymmetric T1w template: the image and its brain mask."""

import re
from dataclasses import dataclass
from itertools import product
from pathlib import Path

from bids_flipqc.bids.names import split_name
from bids_flipqc.catalogue import Code
from bids_flipqc.files import require_file
from bids_flipqc.findings import InputError


@dataclass(frozen=True)
class TemplateFiles:
    """The absolute paths of a template's T1w image and brain mask."""

    image: Path
    mask: Path


def find_template(image: Path | None, mask: Path | None) -> TemplateFiles | None:
    """Locate the template that the user named, if any. The mask is by default beside the image.

    A missing image or mask raises `InputError`.
    """
    if image is None:
        return None
    require_file(image, str(image))
    mask = mask or _find_mask_beside(image)
    if mask is None:
        cause = "has no brain mask beside it. Give one with --template-mask"
        raise InputError(str(image), cause, Code.FILE_MISSING)
    require_file(mask, str(mask))
    return TemplateFiles(image.absolute(), mask.absolute())


def _find_mask_beside(image: Path) -> Path | None:
    """Return the brain mask in a template's folder, named as by TemplateFlow, the MNI or FSL."""
    stem = split_name(image.name)[0]
    entities = re.sub(r"(_desc-[^_]+)?_T1w$", "", stem)
    mask_stems = (f"{entities}_desc-brain_mask", f"{stem}_mask", f"{stem}_brain_mask")
    for mask_stem, extension in product(mask_stems, (".nii.gz", ".nii")):
        mask = image.with_name(mask_stem + extension)
        if _has_content(mask):
            return mask
    return None


def _has_content(path: Path) -> bool:
    """Return False for the empty file or broken link that TemplateFlow leaves until a download."""
    try:
        return path.is_file() and path.stat().st_size > 0
    except OSError:
        return False
