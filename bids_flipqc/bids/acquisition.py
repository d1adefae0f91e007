"""Acquisition parameters, from an image's NIfTI header and its JSON sidecars."""

import math
import re
from dataclasses import dataclass

import numpy as np
from nibabel import affines, orientations

from bids_flipqc.bids import suffixes
from bids_flipqc.bids.sidecars import Sidecars
from bids_flipqc.catalogue import Code
from bids_flipqc.findings import Finding, explain, make_finding
from bids_flipqc.image.scan import Scan

# Results get published, so none of these keys may hold anything that identifies a person.
_REPORTED_KEYS = (
    "Manufacturer",
    "ManufacturersModelName",
    "MagneticFieldStrength",
    "TaskName",
    "EchoTime",
    "FlipAngle",
    "PhaseEncodingDirection",
    "PatientPosition",
    "ConversionSoftware",
    "ConversionSoftwareVersion",
)
_SCANNER_KEYS = ("Manufacturer", "ManufacturersModelName", "StationName", "DeviceSerialNumber")
_MAX_VALUE_LENGTH = 200
# BIDS has no key for noise volumes, so curators coin one: NumberOfNoiseVolumes, NoRFScans.
_NOISE_VOLUMES_KEY = re.compile(r"(?=.*(noise|no_?rf))(?=.*(vol|scan|frame|num|count))", re.I)
# The slowest sparse designs have a TR of half a minute, so a larger number is in milliseconds.
_MAX_TR_S = 45.0
# The header's and the sidecar's TR may differ by this fraction, which allows for rounding.
_TR_TOLERANCE = 0.01
# The clauses of the warning about the TR, by the source that is at fault.
_TR_UNUSABLE = {
    "sidecar": "the sidecar's value is not a positive number",
    "header": "the header gives no usable value",
}
_TR_IN_MILLISECONDS = {
    "sidecar": "the sidecar's value of {sidecar_stated:g} is assumed to be in milliseconds",
    "header": "the header's value of {header_stated:g} is assumed to be in milliseconds",
}
_TR_MISMATCH = "the header gives {header_s:g} s but the sidecar gives {sidecar_s:g} s"


@dataclass(frozen=True, kw_only=True)
class Acquisition:
    """The geometry and timing of an image, as stored in its result.

    Attributes
    ----------
    matrix, voxel_size_mm
        Along the three spatial axes, in storage order. The size is from the affine.
    orientation
        Axis codes such as ``"LAS"``. It, the obliquity and the affine are None if the header gives
        no orientation.
    obliquity_degrees
        The largest angle between a voxel axis and the world axis nearest to it.
    data_type
        The NumPy name of the voxels' type on disk.
    affine
        The first three rows of the affine from voxels to RAS mm, as 12 numbers. None in the results
        of releases before 0.3.0.
    in_template_space
        Whether its xform code or its entity `space` says that it was normalised.
    """

    matrix: tuple[int, ...]
    n_volumes: int
    voxel_size_mm: tuple[float, ...]
    orientation: str | None
    obliquity_degrees: float | None
    data_type: str
    repetition_time_s: float | None = None
    affine: tuple[float, ...] | None = None
    in_template_space: bool = False


def describe_acquisition(scan: Scan, repetition_time_s: float | None = None) -> Acquisition:
    """Collect the acquisition parameters of an image from its header."""
    voxel_size_mm = affines.voxel_sizes(scan.affine)
    orientation, obliquity_degrees, affine = None, None, None
    if scan.geometry.oriented:
        orientation = "".join(orientations.aff2axcodes(scan.affine))
        direction_cosines = np.abs(scan.affine[:3, :3] / voxel_size_mm)
        most_oblique_cosine = min(direction_cosines.max(axis=0).min(), 1)
        obliquity_degrees = round(math.degrees(math.acos(most_oblique_cosine)), 1)
        affine = tuple(float(f"{value:.6g}") for value in scan.affine[:3].ravel())
    return Acquisition(
        matrix=scan.shape,
        n_volumes=scan.n_volumes,
        voxel_size_mm=tuple(float(f"{size:.4g}") for size in voxel_size_mm),
        orientation=orientation,
        obliquity_degrees=obliquity_degrees,
        # An image that is held in memory has no type on disk.
        data_type=getattr(scan, "disk_dtype", scan.dtype).name,
        repetition_time_s=repetition_time_s,
        affine=affine,
        in_template_space=scan.geometry.in_template_space or not suffixes.is_native(scan.name),
    )


def repetition_time(scan: Scan, sidecars: Sidecars) -> tuple[float | None, list[Finding]]:
    """Choose a run's TR in seconds: the sidecar's if it is usable, or else the header's.

    One warning, with the first problem's reason code, says if a TR is unusable or seems to be in
    milliseconds, or if the two disagree. A run with ``VolumeTiming`` has no constant TR to warn of.
    """
    stated = {"sidecar": sidecars.number("RepetitionTime"), "header": scan.repetition_time_s}
    is_expected = {"sidecar": "RepetitionTime" in sidecars.metadata, "header": scan.n_volumes > 1}
    usable_s: dict[str, float] = {}
    # Each problem is a reason code and the template of a clause.
    problems: list[tuple[str, str]] = []
    for source, value in stated.items():
        if value is None or not value > 0:
            if is_expected[source]:
                problems.append(("tr_unusable", _TR_UNUSABLE[source]))
        elif value > _MAX_TR_S:
            usable_s[source] = value / 1000
            problems.append(("tr_in_milliseconds", _TR_IN_MILLISECONDS[source]))
        else:
            usable_s[source] = value
    sidecar_s, header_s = usable_s.get("sidecar"), usable_s.get("header")
    if sidecar_s and header_s and not math.isclose(sidecar_s, header_s, rel_tol=_TR_TOLERANCE):
        problems.append(("tr_mismatch", _TR_MISMATCH))

    chosen_s = usable_s.get("sidecar", header_s)
    if chosen_s is not None:
        chosen_s = float(f"{chosen_s:.6g}")
    if not problems or "VolumeTiming" in sidecars.metadata:
        return chosen_s, []
    clauses = "; ".join(clause for _, clause in problems)
    outcome = "The TR is unknown." if chosen_s is None else "A TR of {used_s:g} s is used."
    why = explain(
        problems[0][0],
        f"Repetition time: {clauses}. {outcome} State it in seconds in the header and the sidecar.",
        sidecar_stated=stated["sidecar"],
        header_stated=stated["header"],
        sidecar_s=sidecar_s,
        header_s=header_s,
        used_s=chosen_s,
    )
    return chosen_s, [make_finding(Code.REPETITION_TIME, why)]


def reported_metadata(sidecars: Sidecars) -> dict[str, str]:
    """Return the sidecar values that are stored in the result and shown in the report."""
    return _values_as_text(sidecars, _REPORTED_KEYS)


def scanner(sidecars: Sidecars) -> str | None:
    """Return a label that identifies the scanner, as far as the sidecars do."""
    return " ".join(_values_as_text(sidecars, _SCANNER_KEYS).values()) or None


def declared_noise_volumes(sidecars: Sidecars) -> int | None:
    """Return how many final volumes the sidecars declare to have no RF excitation, if any."""
    for key in filter(_NOISE_VOLUMES_KEY.match, sidecars.metadata):
        count = sidecars.number(key)
        if count is not None and count >= 1:
            return int(count)
    return None


def encoding_direction(sidecars: Sidecars, key: str) -> str | None:
    """Return a field such as ``PhaseEncodingDirection``, if it is a valid one such as ``"j-"``."""
    value = sidecars.metadata.get(key)
    return value if isinstance(value, str) and re.fullmatch("[ijk]-?", value) else None


def _values_as_text(sidecars: Sidecars, keys: tuple[str, ...]) -> dict[str, str]:
    """Return the values of some keys as text of limited length, leaving out the empty ones."""
    texts = {}
    for key in keys:
        value = sidecars.metadata.get(key)
        text = "" if value is None else str(value).strip(" \t\n\0")
        if text:
            texts[key] = text[:_MAX_VALUE_LENGTH]
    return texts
