"""Migration of stored records from format 1 (releases 0.1.0 and 0.2.0) to format 2.

Format 2 gives each finding, event and inconclusive result a reason code and its measured values.
Format 1 has only the message, so they are recovered from that here, and the message is kept.
This is the one place where code reads a message. The patterns describe released text, so they
never change.
"""

import re
from collections.abc import Iterable
from typing import Any

# The reason code of a result whose message no pattern matches. A finding gets its own code.
UNKNOWN_REASON = "unknown"

# (reason code, pattern) pairs. The first pattern that matches wins, and its named groups are the
# values.
_Patterns = tuple[tuple[str, str], ...]

# By the code of a finding or event, or by the record's key for a result.
_PATTERNS: dict[str, _Patterns] = {
    "flip": (
        ("unregistrable_image", r"^Too little contrast or coverage: the (?P<role>image) "),
        ("unregistrable_reference", r"^Too little contrast or coverage: the (?P<role>reference) "),
        (
            "unoriented_image",
            r"^The (?P<role>image)'s header does not say which side is left\.(?: Read as LAS, as "
            r"most programs would, it fits (?P<fits_if_las>[a-z ]+)\.)?",
        ),
        (
            "unoriented_reference",
            r"^The (?P<role>reference)'s header does not say which side is left\.(?: Read as "
            r"LAS, as most programs would, it fits (?P<fits_if_las>[a-z ]+)\.)?",
        ),
        (
            "axes_misoriented",
            r"^The image matches its reference only with (?P<axis_change>[^.]+)\.",
        ),
        ("low_coverage", r"^Too little coverage: the two images share too little brain"),
        ("one_hemisphere", r"^Too little coverage: the images may share only one hemisphere"),
        ("not_mirror_images", r"^One side leads, but the other could not be laid"),
        ("poor_image", r"^Too little contrast: the (?P<role>image) is too poor"),
        ("poor_reference", r"^Too little contrast: the (?P<role>reference) is too poor"),
        ("weak_evidence", r"^One side leads, but too weakly"),
        ("unsuited_cost", r"^Neither side fits well\. This cost"),
        ("registration_failed", r"^The alignment failed"),
        ("near_tie", r"^A near tie"),
        ("possibly_different_subject", r"^Neither side fits more than fairly"),
        ("cost_disagrees", r"^The (?P<cost_function>\S+) cost and the local evidence disagree"),
        ("poor_image", r"^Too little contrast: the (?P<role>image) is too flat"),
        ("reference_unreadable", r"^Its reference, (?P<reference>.+), could not be read"),
        ("no_other_image", r"^The participant has no (?:other image|T1w)"),
    ),
    "axes_misoriented": (
        (
            "axes_misoriented",
            r"^The image matches its reference only with (?P<axis_change>[^.]+)\.",
        ),
    ),
    "qform_sform_handedness": (
        (
            "opposite_handedness",
            r"^The qform and sform have opposite handedness(?:.* The (?P<fitting_xform>[qs]form) "
            r"fits )?",
        ),
        ("left_right_opposed", r"^Left and right run opposite ways"),
    ),
    "side": (
        ("low_coverage", r"^The image has too little of both hemispheres in view"),
        ("not_adult_size", r"^The image shows a brain of another size than an adult's"),
        ("thin_skull", r"^The image shows a skull and scalp as thin as a child's"),
        ("abnormal_asymmetry", r"^The image is far more lopsided than a healthy brain"),
        ("weak_asymmetry", r"^The brain's asymmetries are too faint or too mixed"),
    ),
    "laterality": (("low_coverage", r"^The image covers too little of the template's brain"),),
    "affine_invalid": (("unusable_xform", r"^The (?P<xform>[qs]form) is singular or holds NaN"),),
    "orientation_missing": (
        ("xforms_unset", r"^The qform and sform codes are both 0"),
        ("format_without_orientation", r"^The image's format or affine does not say"),
    ),
    "qform_sform_mismatch": (
        (
            "xforms_differ",
            r"^The qform and sform place voxels up to (?P<distance_mm>[\d.]+) mm apart",
        ),
    ),
    "form_code_invalid": (
        (
            "undefined_code_swaps_sides",
            r"^The (?:sform_code is (?P<sform_code>-?\d+))?(?: and )?(?:qform_code is "
            r"(?P<qform_code>-?\d+))?, which NIfTI .* reads the other side",
        ),
        (
            "undefined_code",
            r"^The (?:sform_code is (?P<sform_code>-?\d+))?(?: and )?(?:qform_code is "
            r"(?P<qform_code>-?\d+))?, which NIfTI .* such a form\.",
        ),
    ),
    "voxel_size_invalid": (
        ("pixdim_not_positive", r"^The voxel size in pixdim is (?P<pixdim>\S+ x \S+ x \S+):"),
    ),
    "voxel_size_mismatch": (
        (
            "pixdim_differs_from_affine",
            r"^The voxel size in pixdim \((?P<pixdim>[^)]+)\) contradicts the "
            r"(?P<xform>[qs]form) \((?P<affine_voxel_size>[^)]+)\)",
        ),
    ),
    "spatial_units": (
        (
            "implausible_unit",
            r"^The header's lengths should be (?P<stated_unit>\w+), but the field of view is "
            r"(?P<field_of_view>\S+) long\. They are read as (?P<unit>\w+)",
        ),
        ("unit_not_millimetres", r"^Lengths are in (?P<unit>\w+), which"),
    ),
    "compression_mismatch": (
        ("gzip_without_extension", r"^The file is gzip but is not named"),
        ("extension_without_gzip", r"^The file is not gzip but is named"),
    ),
    "unreadable": (
        ("empty_file", r": is empty$"),
        ("not_nifti", r": is not a NIfTI image$"),
        ("not_a_regular_file", r": is not a regular file$"),
        ("read_failed", r": cannot be read \((?P<error>.*)\)$"),
        ("truncated_header", r": is truncated: it ends within the header"),
        ("truncated_gzip", r": is truncated: the gzip stream ends early"),
        (
            "truncated_voxel_data",
            r": is truncated: it ends in volume (?P<volume>\d+) of (?P<n_volumes>\d+)",
        ),
        ("file_too_short", r": is truncated: it cannot hold the (?P<expected_bytes>[\d,]+) bytes"),
        ("corrupt_gzip", r": is corrupt: damaged gzip data \((?P<error>.*)\)$"),
        ("invalid_dimension_count", r": the header claims (?P<n_dimensions>-?\d+) dimensions"),
        ("invalid_dimensions", r": has impossible dimensions \((?P<shape>[^)]*)\)"),
        ("unknown_datatype", r": has an unknown data type \((?P<datatype>-?\d+)\)"),
        ("non_scalar_datatype", r": holds colours or records"),
        ("invalid_data_offset", r": has an impossible data offset \((?P<vox_offset>[^)]+)\)"),
    ),
    "image_too_large": (
        (
            "size_limit_exceeded",
            r": the header claims (?P<shape>[\d x]+) voxels, over the limit of (?P<limit>[\d,]+)",
        ),
    ),
    "file_missing": (("file_missing", r": no such file$"),),
    "content_missing": (("content_missing", r": is a link to content that is not here"),),
    "misnamed": (("invalid_bids_name", r"^The name or folder is not valid BIDS"),),
    "duplicate_image": (("same_name_other_extension", r"^Another image here has the same name"),),
    "sidecar_invalid": (("sidecar_ignored", r"^(?P<file>.+?): (?P<cause>.*)\. It is not used\.$"),),
    "bval_missing": (("no_bval", r"^There is no \.bval file"),),
    "b0_missing": (
        ("no_b0_volume", r"^There is no b=0 volume, so b=(?P<lowest_b>\S+) is aligned"),
    ),
    "repetition_time": (
        (
            "tr_in_milliseconds",
            r"^Repetition time: the (?:sidecar's (?P<sidecar_stated>\S+)|header's "
            r"(?P<header_stated>\S+)) is read as milliseconds.*?\. (?:(?P<used_s>\S+) s is "
            r"used|It is unknown)",
        ),
        (
            "tr_unusable",
            r"^Repetition time: the \w+ gives no usable value.*?\. (?:(?P<used_s>\S+) s is "
            r"used|It is unknown)",
        ),
        (
            "tr_mismatch",
            r"^Repetition time: the header says (?P<header_s>\S+) s, unlike the sidecar\. "
            r"(?P<used_s>\S+) s is used",
        ),
    ),
    "motion": (
        (
            "move_over_voxel",
            r"The head moved by up to (?P<max_move_mm>[\d.]+) mm, more than a voxel \("
            r"(?P<voxel_mm>[\d.e+-]+) mm\)",
        ),
        ("large_move", r"The head moved by over 0\.5 mm"),
        ("drift", r"The head had drifted over (?P<drift_limit_mm>[\d.e+-]+) mm"),
        ("many_small_moves", r"The head moved by over 0\.1 mm"),
    ),
    "noise_volumes": (
        (
            "declared",
            r"There is only noise, .*, as the sidecar declares\. .* the other "
            r"(?P<n_analysed>[\d,]+), and",
        ),
        ("undeclared", r"There is only noise, .* the other (?P<n_analysed>[\d,]+), and"),
    ),
    "blank_slice": (("blank_throughout", r"There is no signal in slice"),),
    "non_steady_state": (("bright_leading_volumes", r"The signal has not settled"),),
    "saturation": (("clipped", r"Up to (?P<n_voxels>\d+) voxels sit at the highest value"),),
    "wrapped_values": (
        ("integer_overflow", r"Up to (?P<n_voxels>[\d,]+) of the brightest voxels"),
    ),
    "repeated_volume": (
        ("duplicate_volume", r"An earlier volume is repeated"),
        ("empty_volume", r"There is no image in"),
    ),
    "intensity_drop": (
        ("global_signal_drop", r"The whole brain's signal falls by up to (?P<change_percent>\d+)%"),
    ),
    "intensity_rise": (
        ("global_signal_rise", r"The whole brain's signal rises by up to (?P<change_percent>\d+)%"),
    ),
    "noise_burst": (("increased_noise", r"The noise is up to (?P<noise_ratio>[\d.]+) times"),),
    "slice_artifact": (("abnormal_slices", r"The signal is abnormal in"),),
    "local_dropout": (("signal_loss", r"Signal is lost in (?P<n_voxels>\d+) voxels"),),
    "non_finite_voxels": (
        (
            "excluded_from_metrics",
            r"(?P<n_voxels>[\d,]+) voxels hold NaN or infinity\. They are left out",
        ),
        ("non_finite_voxels", r"^(?P<percent>[\d.]+)% of the voxels"),
    ),
    "mask_empty": (("mask_empty", r"No voxel is in the mask"),),
    "noise_fallback": (
        ("zeroed_background", r"The background is zeroed, .* darkest (?P<noise_percent>[\d.]+)%"),
    ),
    "motion_format": (
        (
            "other_format_matches_estimate",
            r"(?P<motion_file>.+) does not hold .*\((?P<stated_format>\w+)\)\. It is read as "
            r".*\((?P<used_format>\w+)\), which fits",
        ),
        (
            "other_format_is_plausible",
            r"(?P<motion_file>.+) does not hold .*\((?P<stated_format>\w+)\)\. It is read as "
            r".*\((?P<used_format>\w+)\), as only then",
        ),
        (
            "scale_differs_from_estimate",
            r"(?P<motion_file>.+) has \w+ that are (?P<scale>[\d.e+-]+) times those estimated",
        ),
    ),
    "gradients": (
        (
            "too_few_directions",
            r"^too few diffusion directions: (?P<n_directions>\d+), where a tensor needs "
            r"(?P<min_directions>\d+)",
        ),
        ("ill_conditioned_directions", r"^too few diffusion directions in any one shell"),
        ("too_few_slices", r"^the slab is too thin: under (?P<min_slices>\d+) slices"),
        (
            "thin_slab",
            r"^the slab is too thin: (?P<thickness_percent>\d+)% of the tissue's length, where "
            r"(?P<min_thickness_percent>\d+)%",
        ),
        ("blank_volumes", r"^the weighted volumes are blank"),
        ("too_little_tissue", r"^too little tissue stands out"),
        ("weak_evidence", r"^no order or sign of the table's axes"),
        ("poor_direction_agreement", r"^even at its best the table fits"),
        ("no_bvec", r"^there is no \.bvec"),
        ("no_bval", r"^there is no \.bval"),
        ("orientation_missing", r"^the header does not say"),
        ("conflicting_xforms", r"^the qform and sform disagree"),
        ("bvec_invalid", r"^(?P<file>.+?\.bv(?:ec|al)): (?P<cause>.*)"),
    ),
    "placement": (
        ("stale_result", r"its result is stale"),
        ("run_flipped", r"it is mirrored relative to its reference"),
        ("run_inconclusive", r"its flip check gave no verdict"),
        ("run_possibly_mirrored", r"it may be mirrored, with the images"),
        ("no_t1w", r"the participant has no T1w"),
        ("t1w_in_doubt", r"the sides of its T1w are in doubt"),
        ("not_linked_to_t1w", r"no verdict links it to a T1w"),
        ("unreadable", r"could not be read"),
        ("processing_failed", r"^placing it failed"),
    ),
    "left_out": (("exempt", r"^Left out: (?P<why>.*)\.$"),),
    "anatomical_mirrored": (("reversed_asymmetry", r"\(score (?P<score>[-+\d.]+),"),),
    "bvec_missing": (("no_bvec", r"^There is no \.bvec"),),
    "bvec_invalid": (
        ("non_finite_b0_vector", r"^(?P<file>.+): has NaN or infinity for an unweighted"),
        ("bvec_invalid", r"^(?P<file>.+?): (?P<cause>.*)\.$"),
    ),
    "bvec_flipped": (
        (
            "axes_changed",
            r"^(?P<file>.+) fits the image's fibres only with the change (?P<change>\S+):",
        ),
    ),
}
# Why a registration failed. These clauses occur in the messages of several checks.
_REGISTRATION_PATTERNS: _Patterns = (
    ("size_mismatch", r"shows a head of quite another size than the template's"),
    ("size_mismatch", r"shows a head (?P<size_ratio>[\d.e+-]+) times as wide as its reference's"),
    ("too_little_brain", r"shows too little brain"),
    (
        "axes_misoriented",
        r"matches the (?:average brain|template) only with (?P<axis_change>[^.]+)",
    ),
    ("registration_failed", r"could not be aligned to the (?:average adult's brain|template)"),
    ("poor_similarity", r"fits the average adult's brain too poorly"),
    ("constant_image", r"has the same value in every voxel"),
    ("no_signal", r"has no positive signal"),
    ("too_few_voxels", r"covers too little: under three slices"),
    ("orientation_missing", r"does not say which side is left"),
)
_LOCATION_PATTERN = (
    r" voxels (?:(?P<relation>in|near) (?P<region>.+), )?(?:in the "
    r"(?P<hemisphere>left|right) hemisphere|near the midline), at (?P<space>MNI|template "
    r"coordinates) \((?P<x_mm>-?[\d.]+), (?P<y_mm>-?[\d.]+), (?P<z_mm>-?[\d.]+)\)"
)
# The values that are text even if they look like numbers, and those that are lists.
_TEXT_VALUES = ("file", "cause", "error", "motion_file", "reference", "region")
_LIST_VALUES = ("pixdim", "affine_voxel_size", "shape")


def migrate(content: dict[str, Any]) -> dict[str, Any]:
    """Add the reason codes and values of format 2. Nested parts of `content` change in place."""
    image = content.get("image")
    findings = content.get("findings", [])
    events = (content.get("bold") or {}).get("events", [])
    for entry in [*findings, *events]:
        code, message = entry.get("code"), entry.get("message", "")
        entry |= _recover(message, (*_PATTERNS.get(code, ()), *_REGISTRATION_PATTERNS), code)
        if message.startswith(f"{image}: "):
            entry["values"] |= {"file": image, "cause": message.removeprefix(f"{image}: ")}
        if location := re.search(_LOCATION_PATTERN, message):
            entry["values"]["location"] = _values_of(location)

    for key in ("flip", "side", "laterality", "gradients", "placement"):
        result = content.get(key) or {}
        if result.get("verdict") == "ERROR" and findings:
            result |= {name: findings[0][name] for name in ("reason_code", "values")}
        elif reason := result.get("reason"):
            result |= _recover(reason, (*_PATTERNS[key], *_REGISTRATION_PATTERNS), UNKNOWN_REASON)
    return content | {"format_version": 2}


def _recover(message: str, patterns: Iterable[tuple[str, str]], default: str) -> dict[str, Any]:
    """Return the ``reason_code`` and ``values`` of a message."""
    for reason_code, pattern in patterns:
        if match := re.search(pattern, message):
            return {"reason_code": reason_code, "values": _values_of(match)}
    return {"reason_code": default, "values": {}}


def _values_of(match: re.Match[str]) -> dict[str, Any]:
    values: dict[str, Any] = {}
    for name, text in match.groupdict().items():
        if text is None:
            continue
        if name in _LIST_VALUES:
            values[name] = [_as_number(part) for part in text.split(" x ")]
        else:
            values[name] = text if name in _TEXT_VALUES else _as_number(text)
    return values


def _as_number(text: str) -> int | float | str:
    """Parse a finite number, which may have thousands separators. Return other text as it is."""
    if re.fullmatch(r"[-+]?\d[\d,]*", text):
        return int(text.replace(",", ""))
    if re.fullmatch(r"[-+]?\d+(\.\d+)?(e[-+]?\d\d?)?", text):
        return float(text)
    return text
