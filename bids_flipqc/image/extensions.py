"""NIfTI header extensions, and the copy of the geometry that AFNI keeps in one.

AFNI prefers that copy to the sform of an oblique image, and writes it into its outputs' headers.
Each function takes the bytes between the header and the voxels.
"""

import re
import struct
from collections.abc import Iterator

import numpy as np

from bids_flipqc.arrays import Array
from bids_flipqc.catalogue import Code
from bids_flipqc.findings import Finding, explain, make_finding
from bids_flipqc.image.header import (
    MAX_XFORM_DISTANCE_VOXELS,
    axis_codes_of,
    corner_distance,
    is_usable_affine,
)

# The extension codes NIFTI_ECODE_AFNI and NIFTI_ECODE_COMMENT.
AFNI, COMMENT = 4, 6
_AFNI_GEOMETRY = re.compile(
    rb'<AFNI_atr\b[^<>]*?atr_name="(IJK_TO_DICOM_REAL|IJK_TO_DICOM|ORIENT_SPECIFIC|ORIGIN|DELTA)"'
    rb"[^<>]*>([^<]*)</AFNI_atr>"
)
_LPS_TO_RAS = np.diag([-1.0, -1.0, 1.0, 1.0])


def extension_codes(extensions: bytes, endianness: str) -> Iterator[int]:
    """Yield the code of each extension, up to the first that is malformed."""
    # The first of four bytes says whether any follow. Each starts with its size and its code.
    position = 4
    while extensions[:1] != b"\0" and position + 8 <= len(extensions):
        size, code = struct.unpack_from(f"{endianness}ii", extensions, position)
        if size < 8:
            return
        yield code
        position += size


def without_afni_geometry(extensions: bytes) -> bytes:
    """Blank out AFNI's optional attributes for the geometry. Its history and labels are kept."""
    return _AFNI_GEOMETRY.sub(lambda attribute: b" " * len(attribute[0]), extensions)


def check_afni_affine(extensions: bytes, affine: Array, shape: tuple[int, ...]) -> list[Finding]:
    """Check that AFNI's copy of the affine agrees with the header's (4, 4), which is in RAS+ mm."""
    numbers = dict(_AFNI_GEOMETRY.findall(extensions)).get(b"IJK_TO_DICOM_REAL", b"").split()
    try:
        copy = _LPS_TO_RAS @ np.array([*map(float, numbers), 0, 0, 0, 1]).reshape(4, 4)
    except ValueError:
        return []
    limit_mm = MAX_XFORM_DISTANCE_VOXELS * np.linalg.norm(affine[:3, :3], axis=0).max()
    if not is_usable_affine(copy) or corner_distance(copy, affine, shape) <= limit_mm:
        return []
    why = explain(
        "afni_affine_differs",
        "AFNI's header extension has another affine (axes {extension_axes}) than the header "
        "({axes}), up to {distance_mm:.1f} mm away. AFNI's programs may use it, and write it back.",
        extension_axes=axis_codes_of(copy),
        axes=axis_codes_of(affine),
        distance_mm=corner_distance(copy, affine, shape),
    )
    return [make_finding(Code.EXTENSION_MISMATCH, why)]
