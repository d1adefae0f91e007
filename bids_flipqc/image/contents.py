"""Valid NIfTI files that are no scalar picture of a head: spectra, colours and vectors."""

import math
from pathlib import Path

from bids_flipqc.findings import InputError
from bids_flipqc.image.reading import opened, parse_header

_HEADER_BYTES, _READ_BYTES = 540, 2**20
_COLOUR_TYPES = (128, 2304)
# NIFTI_INTENT_GENMATRIX to _QUATERNION, and _RGB_VECTOR and _RGBA_VECTOR.
_VECTOR_INTENTS, _COLOUR_INTENTS = range(1004, 1011), (2003, 2004)


def why_no_picture(path: Path, name: str) -> str | None:
    """What a file holds in place of intensities, after reading it through. Raises `InputError`."""
    with opened(path, name) as stream:
        start = stream.read(_HEADER_BYTES)
        header = parse_header(start, name)
        rank, *sides = (int(n) for n in header["dim"])
        sides = sides[: max(rank, 0)]
        intent = int(header["intent_code"])
        if header["intent_name"].item().startswith(b"mrs_v") or (
            math.prod(sides[:3]) == 1 < math.prod(sides) and header["datatype"] in (32, 1792)
        ):
            reason = "a spectrum is no picture of a head"
        elif header["datatype"] in _COLOUR_TYPES or intent in _COLOUR_INTENTS:
            reason = "a colour map is no scalar picture of a head"
        elif intent in _VECTOR_INTENTS and math.prod(sides[4:]) > 1:
            reason = "a field of vectors or tensors is no scalar picture of a head"
        else:
            return None
        size = len(start) + sum(map(len, iter(lambda: stream.read(_READ_BYTES), b"")))
    needed = float(header["vox_offset"]) + math.prod(sides) * int(header["bitpix"]) // 8
    if size < needed:
        raise InputError(name, f"is truncated: it cannot hold the {needed:,.0f} bytes it claims")
    return reason
