"""Every finding, declared once: its code, severity, meaning and advice. Rules only name them."""

from enum import StrEnum
from typing import Literal, Self

Severity = Literal["error", "warning", "info"]
# The severity of a reason why the results are incomplete. No review can accept one.
GAP = "gap"

_CONVERT = "Convert the scan again from its source files."
_RESTORE = "Restore the file from its source, then run again."
_LOOK = "Look at it in the report; mend it, or accept it in the reviews."
_PROTOCOL = "Check that it was scanned and converted like the others."
_NOTHING = "Nothing to do."


class Code(StrEnum):
    """A code is stable. Its first severity is the usual one; a rule may choose another listed."""

    severities: tuple[str, ...]
    meaning: str
    advice: str

    def __new__(cls, code: str, severities: str, meaning: str, advice: str) -> Self:
        member = str.__new__(cls, code)
        member._value_ = code
        member.severities = tuple(severities.split())
        member.meaning, member.advice = meaning, advice
        return member

    def severity(self, chosen: Severity | None = None) -> Severity:
        """As a finding: the usual severity, or one of those declared."""
        if chosen is not None and chosen not in self.severities:
            raise ValueError(f"{self} is not declared with the severity {chosen}")
        usual = next((each for each in self.severities if each != GAP), "error")
        return chosen or usual  # type: ignore[return-value]

    @property
    def is_gap(self) -> bool:
        return GAP in self.severities

    # fmt: off
    # Files
    UNREADABLE = "unreadable", "error", (
        "the file is empty, truncated, corrupt or not NIfTI"), _RESTORE
    FILE_MISSING = "file_missing", "error", "the file went during the run", _RESTORE
    IMAGE_TOO_LARGE = "image_too_large", "error", (
        "the header claims more voxels than the size limits allow"), _RESTORE
    IMAGE_BLANK = "image_blank", "error", "every voxel has one value", _CONVERT
    PROCESSING_FAILED = "processing_failed", "error", (
        "the program failed on this image; a rerun tries again"), (
        "Run again with -vv, and report the trace.")
    BIDS_INVALID = "bids_invalid", "error", "an error from the BIDS validator", (
        "Run the BIDS validator for details, and mend the dataset.")
    MISNAMED = "misnamed", "warning", "the name or folder is not valid BIDS", (
        "Rename it, or list it in .bidsignore.")
    DUPLICATE_IMAGE = "duplicate_image", "warning", "the name exists with two extensions", (
        "Keep only one.")
    COMPRESSION_MISMATCH = "compression_mismatch", "warning", "the name is wrong about gzip", (
        "Rename or compress it.")
    NON_FINITE_VOXELS = "non_finite_voxels", "warning", "voxels hold NaN or infinity", _LOOK
    SIDECAR_INVALID = "sidecar_invalid", "warning", "a sidecar is broken, and was not used", (
        "Mend the sidecar.")
    ORPHANED_OUTPUTS = "orphaned_outputs", "warning", (
        "the output folder holds results or pictures whose source is gone"), (
        "Delete them before you publish the output folder.")
    LEFT_OUT = "left_out", "info", "the image got the header audit only", _NOTHING

    # Headers
    ORIENTATION_MISSING = "orientation_missing", "error", "qform and sform are both unset", (
        "Do not release it until its sides are known.")
    AFFINE_INVALID = "affine_invalid", "error", "the qform or sform is singular or NaN", _CONVERT
    QFORM_SFORM_HANDEDNESS = "qform_sform_handedness", "error", (
        "the two forms disagree on left and right; the message says which fits, if that is known"
    ), "Copy the form that fits over the other, or convert the scan again."
    FORM_CODE_INVALID = "form_code_invalid", "warning error", (
        "a form's code is none that NIfTI defines; an error if ignoring that form changes sides"
    ), "Set the code to 1, or convert the scan again."
    QFORM_SFORM_MISMATCH = "qform_sform_mismatch", "warning", (
        "the two forms are over two voxels apart"), "Copy the right form over the other."
    VOXEL_SIZE_INVALID = "voxel_size_invalid", "warning", "pixdim is impossible", _CONVERT
    VOXEL_SIZE_MISMATCH = "voxel_size_mismatch", "warning", (
        "pixdim contradicts the affine"), _CONVERT
    SPATIAL_UNITS = "spatial_units", "warning", "lengths are not in mm", _CONVERT
    REPETITION_TIME = "repetition_time", "warning", (
        "the TR is absent, in milliseconds, or unlike the sidecar's"), (
        "Give the TR in seconds, in the header and the sidecar alike.")
    ORIENTATION_OUTLIER = "orientation_outlier", "warning", (
        "its storage order is unlike that of 70% of the images of its protocol"), _PROTOCOL
    VOXEL_SIZE_OUTLIER = "voxel_size_outlier", "warning", "the same, for its voxel size", _PROTOCOL
    MATRIX_OUTLIER = "matrix_outlier", "warning", "the same, for its matrix", _PROTOCOL
    OBLIQUITY_OUTLIER = "obliquity_outlier", "info", (
        "it is tilted over 15 degrees more or less than others of its protocol"), _NOTHING

    # Sides and people
    AXES_MISORIENTED = "axes_misoriented", "error", (
        "it fits only with top and bottom, or front and back, reversed, or with axes swapped"
    ), _CONVERT
    ANATOMICAL_MIRRORED = "anatomical_mirrored", "error", (
        "the T1w has the mirror image of a typical brain's asymmetries"), (
        "Confirm it from the source scans, then convert again or run `flipqc repair`. A few "
        "people's brains really are reversed: if this one is, accept the flag in the reviews.")
    DATASET_MIRRORED = "dataset_mirrored", "error", (
        "the T1w images lean the wrong way, overall or on one scanner"), (
        "Check the conversion from source for a step that mirrors every image.")
    WRONG_PERSON = "wrong_person", "error warning", (
        "the image fits another participant and not its own; a warning if that is unconfirmed"), (
        "Check the scan's source, and move it to the participant whose it is.")
    SAME_PERSON = "same_person", "warning", (
        "two labels have one brain, and the `person` column does not say so"), (
        "Merge the labels, or give both one value in the `person` column of participants.tsv.")
    COPIED_IMAGE = "copied_image", "error warning info", (
        "two participants' files hold the same voxels; a warning within one participant, and "
        "info for an anatomical copied into each session"), (
        "Find out whose scan it is, and remove or replace the copy.")
    NOT_COMPARED = "not_compared", "gap warning", (
        "jobs that each saw a part of a participant never compared the parts"), (
        "Run the participant level with the whole participant in view.")
    LATERALITY_ATYPICAL = "laterality_atypical", "info", (
        "one brain leans away from the template"), _NOTHING
    LATERALITY_SKIPPED = "laterality_skipped", "info", (
        "no T1w could speak for the dataset's sides"), _NOTHING

    # Diffusion
    BVEC_FLIPPED = "bvec_flipped", "error", (
        "the gradient table fits the image only with axes negated or swapped"), (
        "Write the corrected table with `flipqc repair` or `flipqc gradients -o`.")
    BVEC_INVALID = "bvec_invalid", "warning", (
        "the gradient table has the wrong count, NaN, or vectors far from unit length"), _CONVERT
    BVEC_MISSING = "bvec_missing", "warning", "a DWI has no .bvec", _CONVERT
    BVAL_MISSING = "bval_missing", "warning", "a DWI has no .bval", _CONVERT
    B0_MISSING = "b0_missing", "info", "a weighted shell was aligned", _NOTHING

    # Runs
    MOTION = "motion", "warning error info", "the head moved", _LOOK
    INTENSITY_DROP = "intensity_drop", "warning", "the whole brain is darker in some volumes", _LOOK
    INTENSITY_RISE = "intensity_rise", "warning", "the same, brighter", _LOOK
    LOCAL_DROPOUT = "local_dropout", "warning", "a lump of brain loses its signal", _LOOK
    SLICE_ARTIFACT = "slice_artifact", "warning", "a slice is abnormal in some volumes", _LOOK
    BLANK_SLICE = "blank_slice", "warning", "a slice of the brain is blank throughout", _CONVERT
    NOISE_BURST = "noise_burst", "warning", "some volumes are far noisier than the rest", _LOOK
    SATURATION = "saturation", "warning", "the brightest values are clipped", _LOOK
    WRAPPED_VALUES = "wrapped_values", "warning", (
        "the brightest values have wrapped around to the lowest"), (
        "Convert the scan again, as unsigned or floating-point numbers.")
    REPEATED_VOLUME = "repeated_volume", "error", (
        "a volume equals an earlier one, or is empty"), _CONVERT
    NOISE_VOLUMES = "noise_volumes", "warning info", (
        "volumes without excitation end the run; info if the sidecar declares them"), (
        "Move them to a `noRF` file, or tell the dataset's users to drop them.")
    NON_STEADY_STATE = "non_steady_state", "info", (
        "the first volumes are clearly brighter than the rest"), "Discard them before analysis."
    ECHO_MISMATCH = "echo_mismatch", "warning", (
        "the echoes of one run differ in length or grid"), _CONVERT
    MOTION_FORMAT = "motion_format", "warning", (
        "a motion file's columns or units are not those that its extension stands for"), (
        "Check which program wrote the file.")
    MASK_EMPTY = "mask_empty", "warning", "no voxel is in the mask", (
        "Lower the threshold, or restore the file.")
    NOISE_FALLBACK = "noise_fallback", "info", (
        "the background is zeroed, so the spatial SNR rests on the darkest voxels above 0"
    ), _NOTHING

    # Gaps
    NO_RESULT = "no_result", GAP, "an image has no result", "Run the participant level on it."
    NO_RESULTS = "no_results", GAP, "there are no results at all", (
        "Run the participant level first, into the same output folder.")
    STALE_RESULT = "stale_result", GAP, (
        "a file behind the result has changed, or one that it needs is there now"), (
        "Run the participant level again, on the whole participant.")
    CONTENT_MISSING = "content_missing", "gap error", "a git-annex or LFS file was not fetched", (
        "Fetch the content, then run again.")
    WORKER_LOST = "worker_lost", "gap error", "the job was killed; a rerun tries again", (
        "Run again, with more memory or a lower --nprocs.")
    RESULT_UNREADABLE = "result_unreadable", GAP, "a stored result cannot be read", (
        "Run the participant level again.")
    FOLDER_UNREADABLE = "folder_unreadable", GAP, (
        "a folder cannot be read, is a broken link, or is an empty participant or session"), (
        "Restore, fetch or remove it, then run again.")
    DATASET_UNAVAILABLE = "dataset_unavailable", GAP, (
        "the dataset holds no images with which to compare the results"), (
        "Give the dataset from which the results were made.")
    VALIDATOR_FAILED = "validator_failed", "gap warning", "the BIDS validator gave no result", (
        "Mend its installation, or pass --skip-bids-validation.")
    # fmt: on


_BY_CODE = {code.value: code for code in Code}


def advice(code: str) -> str:
    """Results of a later release may hold codes that are not declared here."""
    return _BY_CODE[code].advice if code in _BY_CODE else _LOOK


def is_gap(code: str) -> bool:
    return code in _BY_CODE and _BY_CODE[code].is_gap


def is_only_gap(code: str) -> bool:
    """Such a gap is a flag, but no row among the findings."""
    return code in _BY_CODE and _BY_CODE[code].severities == (GAP,)


def is_usual(code: str, severity: str) -> bool:
    return code not in _BY_CODE or _BY_CODE[code].severity() == severity


def categories(code: str, severity: str) -> tuple[str, ...]:
    """What `--fail-on` must name to fail on a finding."""
    return ("incomplete",) * is_gap(code) + (severity,) * (not is_only_gap(code))
