"""The catalogue of finding codes and verdicts, with all that the gate and repair know of each.

After changing an entry, run ``scripts/update-tables`` to regenerate ``docs/findings.md``.
"""

from dataclasses import dataclass
from enum import Enum, StrEnum
from typing import Literal, Self, cast

Severity = Literal["error", "warning", "info"]
# Listed among a code's severities when the finding means that the results are incomplete. The
# release gate reports it in the category "incomplete", which no review can accept.
GAP = "gap"
# Listed among a code's severities when the finding means that a check left a question open. The
# release gate reports it in the category "inconclusive", as well as in that of its severity.
UNDECIDED = "undecided"
# Among a code's answers, stands for the image's true axis codes, such as LPS.
ANY_AXIS_CODES = "axis codes"

_RECONVERT = "Convert the scan again from its source files."
_RESTORE = "Restore the file from its source, then run again."
_INSPECT = "Inspect it in the report, then correct it, or choose 'release as it is' in a review."
_CHECK_PROTOCOL = "Check that the image was acquired and converted like the others."
_NO_ACTION = "Nothing to do."


class Property(StrEnum):
    """One of the five questions that the gate asks of each image."""

    CONSISTENCY = "consistency"
    LATERALITY = "laterality"
    ORIENTATION = "orientation"
    IDENTITY = "identity"
    GRADIENTS = "gradients"


class Repair(Enum):
    """What `flipqc repair` does about a flag. The values are the manual's words."""

    CORRECTS = "corrects it, on decisive evidence or an answer"
    SKIPS = "lists it as skipped"
    # A corrected copy would hide the error.
    WAITS = "leaves the acquisition alone while the error is open"
    REFUSES = "leaves the acquisition alone"


@dataclass(frozen=True)
class Handling:
    """What the gate and repair do with the flags of one code.

    Attributes
    ----------
    concerns : Property or None
        The property that an open error fails, or that an open inconclusive flag leaves for review.
    answers : tuple of str
        What a reviewer may give in the column ``answer``. "image" and "reference" say that this
        file is mirrored, "qform" and "sform" that this xform is right, and "bvec" that the gradient
        table is wrong.
    """

    concerns: Property | None = None
    repair: Repair | None = None
    answers: tuple[str, ...] = ()


class Entry(StrEnum):
    """A code, declared as (code, severities separated by spaces, meaning, advice[, handling]).

    Attributes
    ----------
    severities : tuple of str
        The default first. They may include `GAP` and, after the default, `UNDECIDED`.
    meaning : str
        A clause for the manual.
    advice : str
        What the user should do, in full sentences. Commands are set in backticks.
    """

    severities: tuple[str, ...]
    meaning: str
    advice: str
    handling: Handling

    def __new__(
        cls, code: str, severities: str, meaning: str, advice: str, handling: Handling | None = None
    ) -> Self:
        member = str.__new__(cls, code)
        member._value_ = code
        member.severities = tuple(severities.split())
        member.meaning, member.advice, member.handling = meaning, advice, handling or Handling()
        return member

    def severity(self, chosen: Severity | None = None) -> Severity:
        """Return `chosen`, which must be declared, or else the default severity."""
        if chosen is None:
            return cast(Severity, next((each for each in self.severities if each != GAP), "error"))
        if chosen not in self.severities:
            raise ValueError(f"{self} is not declared with the severity {chosen}")
        return chosen

    @property
    def is_gap(self) -> bool:
        """Whether this code means that the results are incomplete."""
        return GAP in self.severities

    @property
    def is_only_gap(self) -> bool:
        """Whether it has no other severity, so that it is flagged but not listed as a finding."""
        return self.severities == (GAP,)

    def categories(self, severity: str) -> tuple[str, ...]:
        """Return the ``--fail-on`` categories of a finding with this code, the main one first."""
        if self.is_gap:
            return ("incomplete",) if self.is_only_gap else ("incomplete", severity)
        return ("inconclusive", severity) if UNDECIDED in self.severities else (severity,)


class Verdict(Entry):
    """The outcome of a flip check. In place of a severity, each has the category of its flag."""

    NO_FLIP = "NO_FLIP", "", "left and right agree between the two images", _NO_ACTION
    DO_FLIP = (
        "DO_FLIP",
        "flip",
        "one of the two is mirrored",
        "Find out from the source scans which of the two is mirrored. Convert that one again, "
        "or name it in a review, so that it can be repaired.",
        Handling(Property.CONSISTENCY, Repair.CORRECTS, ("image", "reference")),
    )
    INCONCLUSIVE = (
        "INCONCLUSIVE",
        "inconclusive",
        "the registrations cannot tell",
        "Compare the two registrations by eye, and against the source scans.",
    )
    NOT_CHECKED = (
        "NOT_CHECKED",
        "unchecked",
        "there is nothing to check it against, or its conversion is broken",
        "Confirm its left and right another way, such as from the source scans. Then choose "
        "'release as it is' in a review.",
        Handling(answers=("image",)),
    )
    ERROR = (
        "ERROR",
        "error",
        "the file could not be processed",
        "Repair or restore the file, then run again.",
    )

    def __repr__(self) -> str:
        return repr(self.value)


class OtherCode(Entry):
    """The flags that are neither a finding of this release nor a verdict."""

    UNCONFIRMED = (
        "UNCONFIRMED",
        "unconfirmed",
        "its laterality or orientation is unknown, and `--fail-on unconfirmed` was given",
        "Confirm it from the source scans, and choose 'release as it is' in a review. An "
        "animal's orientation can be tested with --template.",
    )
    UNDECLARED = "undeclared", "warning", "a later release stored it", _INSPECT


class Code(Entry):
    """A finding code. Its spelling is stable across releases."""

    # Files
    UNREADABLE = (
        "unreadable",
        "error",
        "the file is empty, truncated, corrupt or not a NIfTI image",
        _RESTORE,
    )
    FILE_MISSING = (
        "file_missing",
        "error",
        "the file does not exist, or was removed while the app was running",
        _RESTORE,
    )
    IMAGE_TOO_LARGE = (
        "image_too_large",
        "error",
        "the dimensions in the header exceed the size limits",
        _RESTORE,
    )
    IMAGE_BLANK = "image_blank", "error", "every voxel has the same value", _RECONVERT
    PROCESSING_FAILED = (
        "processing_failed",
        "error",
        "an unexpected error occurred while processing this image; the next run retries it",
        "Run again with -vv, and report the traceback.",
    )
    BIDS_INVALID = (
        "bids_invalid",
        "error",
        "the BIDS validator reported an error",
        "Run the BIDS validator for details, and correct the dataset.",
    )
    MISNAMED = (
        "misnamed",
        "warning",
        "the file's name or folder is not valid BIDS",
        "Rename the file, or list it in .bidsignore.",
    )
    FORMAT_UNCHECKED = (
        "format_unchecked",
        "warning undecided",
        "the image is in another format than NIfTI, so nothing about it was checked",
        "Convert it to NIfTI or remove it. To leave it unchecked, choose 'release as it is' in a "
        "review.",
    )
    NOTHING_CHECKED = (
        "nothing_checked",
        "warning undecided",
        "every image given to `flipqc check` is exempt",
        "Add the scans that these belong with, or correct an image's kind with --kind.",
    )
    DUPLICATE_IMAGE = (
        "duplicate_image",
        "warning",
        "the same image name exists with two extensions, such as .nii and .nii.gz",
        "Keep only one of the files.",
    )
    COMPRESSION_MISMATCH = (
        "compression_mismatch",
        "warning",
        "a .nii file is gzip-compressed, or a .nii.gz file is not",
        "Rename or compress the file so that its extension matches its content.",
    )
    EXTENSION_MISMATCH = (
        "extension_mismatch",
        "warning",
        "AFNI's header extension has another affine than the header, and AFNI may prefer it",
        "If the header is right, `flipqc reorient` with its own axis codes removes AFNI's copy.",
    )
    NON_FINITE_VOXELS = "non_finite_voxels", "warning", "some voxels are NaN or infinite", _INSPECT
    SIDECAR_INVALID = (
        "sidecar_invalid",
        "warning",
        "a sidecar is invalid and was ignored",
        "Correct the sidecar.",
    )
    ORPHANED_OUTPUTS = (
        "orphaned_outputs",
        "warning",
        "the output folder holds results or figures of images that are no longer in the dataset",
        "Delete them before you publish the output folder.",
    )
    LEFT_OUT = (
        "left_out",
        "info",
        "the image is exempt from the checks, so only its header was audited",
        _NO_ACTION,
    )

    # Headers
    ORIENTATION_MISSING = (
        "orientation_missing",
        "error",
        "neither the qform nor the sform is set, or they hold a placeholder such as the identity, "
        "so the left-right orientation is unknown",
        "Do not release the image until its left-right orientation is known.",
        Handling(Property.ORIENTATION),
    )
    AFFINE_INVALID = (
        "affine_invalid",
        "error",
        "the qform or sform is singular or contains NaN",
        _RECONVERT,
        Handling(Property.ORIENTATION),
    )
    AFFINE_IMPLAUSIBLE = (
        "affine_implausible",
        "warning",
        "the affine is sheared, or holds nothing but the voxel size",
        "Unless that was intended, convert the scan again from its source files.",
    )
    QFORM_SFORM_HANDEDNESS = (
        "qform_sform_handedness",
        "error",
        "the qform and sform disagree on left and right; the message says which one matches the "
        "participant's other images, if that is known",
        "Copy the correct one of the qform and sform over the other, or convert the scan again.",
        Handling(Property.ORIENTATION, Repair.CORRECTS, ("qform", "sform")),
    )
    FORM_CODE_INVALID = (
        "form_code_invalid",
        "warning error",
        "qform_code or sform_code has a value that NIfTI does not define; an error if ignoring "
        "that transform, as nibabel does, swaps left and right",
        "Set the code to 1, or convert the scan again.",
        Handling(Property.ORIENTATION),
    )
    QFORM_SFORM_MISMATCH = (
        "qform_sform_mismatch",
        "warning error",
        "the qform and sform differ by more than two voxels at a corner of the image; an error if "
        "they give different axis directions",
        "Copy the correct one of the qform and sform over the other.",
        Handling(Property.ORIENTATION, Repair.CORRECTS, ("qform", "sform")),
    )
    VOXEL_SIZE_INVALID = (
        "voxel_size_invalid",
        "warning",
        "a voxel size in pixdim is zero, negative or not finite",
        _RECONVERT,
    )
    VOXEL_SIZE_MISMATCH = (
        "voxel_size_mismatch",
        "warning",
        "the voxel size in pixdim differs from that of the affine by more than 2%",
        _RECONVERT,
    )
    VOXEL_SIZE_CONTRADICTED = (
        "voxel_size_contradicted",
        "warning",
        "the header's voxel size does not fit the slice spacing or thickness in the sidecar",
        "Correct whichever of the two differs from the source files.",
    )
    HEAD_STRETCHED = (
        "head_stretched",
        "warning",
        "the image registers to another of the participant only when stretched along one axis",
        "Compare the voxel sizes of both images with their source files.",
    )
    SPATIAL_UNITS = (
        "spatial_units",
        "warning",
        "the spatial unit is not millimetres, or gives an impossible field of view",
        _RECONVERT,
    )
    REPETITION_TIME = (
        "repetition_time",
        "warning",
        "the TR is missing, is in milliseconds, or differs between the header and the sidecar",
        "Give the same TR, in seconds, in the header and the sidecar.",
    )
    ORIENTATION_OUTLIER = (
        "orientation_outlier",
        "warning",
        "the axis order (such as RAS or LPI) differs from the one that at least 70% of the images "
        "of the same protocol share",
        _CHECK_PROTOCOL,
    )
    VOXEL_SIZE_OUTLIER = (
        "voxel_size_outlier",
        "warning",
        "the voxel size differs from the one that at least 70% of the images of the same protocol "
        "share",
        _CHECK_PROTOCOL,
    )
    MATRIX_OUTLIER = (
        "matrix_outlier",
        "warning",
        "the matrix size differs from the one that at least 70% of the images of the same "
        "protocol share",
        _CHECK_PROTOCOL,
    )
    OBLIQUITY_OUTLIER = (
        "obliquity_outlier",
        "info",
        "the obliquity differs by more than 15 degrees from that of other images of the same "
        "protocol",
        _NO_ACTION,
    )

    # Orientation, laterality and subject identity
    AXES_MISORIENTED = (
        "axes_misoriented",
        "error",
        "the image registers only with its inferior-superior or anterior-posterior axis reversed, "
        "or with two axes swapped",
        "Convert the scan again from its source files. Otherwise run `flipqc repair`, which needs "
        "evidence of its left and right, or the true axis codes in a review.",
        Handling(Property.ORIENTATION, Repair.CORRECTS, ("sphinx", ANY_AXIS_CODES)),
    )
    ANATOMICAL_MIRRORED = (
        "anatomical_mirrored",
        "error",
        "the anatomical asymmetries of the T1w image are the mirror image of a typical brain's",
        "Confirm the flip from the source scans, then convert again or run `flipqc repair`. A few "
        "people have reversed brain asymmetry: if this participant does, choose 'release as it "
        "is' in a review.",
        Handling(Property.LATERALITY, Repair.CORRECTS),
    )
    DATASET_MIRRORED = (
        "dataset_mirrored",
        "error",
        "the mean laterality score of the T1w images is clearly negative, over the whole dataset "
        "or for one scanner",
        "Check the conversion from the source files for a step that mirrors every image.",
    )
    LATERALITY_DOUBTFUL = (
        "laterality_doubtful",
        "warning undecided",
        "the laterality is undecided, and there is evidence against it: a negative score, a "
        "scanner whose other data is or was mirrored, a mirrored scan of the same person, or an "
        "earlier run that found it mirrored",
        "Confirm its left and right from the source scans. If they are correct, choose 'release "
        "as it is' in a review. Otherwise name the image as mirrored there, and run "
        "`flipqc repair`.",
        Handling(Property.LATERALITY, answers=("image",)),
    )
    SOURCE_MISMATCH = (
        "source_mismatch",
        "error warning",
        "a phase image, field map or mask has other axis directions than its magnitude or source "
        "image, or was left mirrored when that was corrected; a warning if its voxel grid is only "
        "displaced",
        "Convert the whole acquisition again from its source files, or make the mask again.",
        Handling(Property.CONSISTENCY, Repair.SKIPS, ("image",)),
    )
    REPAIR_UNCONFIRMED = (
        "repair_unconfirmed",
        "warning error",
        "a repair could not confirm a gradient table or a sidecar field, or left behind a file "
        "that may have been made from a repaired image",
        "Check it against the source scans, correct it if need be, and choose 'release as it "
        "is' in a review.",
    )
    WRONG_PERSON = (
        "wrong_person",
        "error warning",
        "the image matches another participant's anatomy and not its own participant's; a warning "
        "if the match is unconfirmed",
        "Check the source of the scan, and move it to the participant that it belongs to.",
        Handling(Property.IDENTITY, Repair.WAITS),
    )
    SAME_PERSON = (
        "same_person",
        "warning",
        "two participant labels have the same brain anatomy, and the `person` column does not "
        "declare them to be one person",
        "Merge the labels, or give both the same value in the `person` column of participants.tsv.",
    )
    COPIED_IMAGE = (
        "copied_image",
        "error warning info",
        "files of two people hold the same voxels, even if mirrored or defaced; a warning within "
        "one person; info for the original, and for an anatomical image copied into each session",
        "Find out whose scan it is, and remove or replace the copy.",
        Handling(Property.IDENTITY, Repair.WAITS),
    )
    NOT_COMPARED = (
        "not_compared",
        "gap warning",
        "a participant's images were processed in separate jobs, so some were never compared with "
        "each other",
        "Run the participant level once on all of the participant's images.",
    )
    LATERALITY_ATYPICAL = (
        "laterality_atypical",
        "info",
        "one brain's asymmetries are closer to the mirrored template than to the template",
        _NO_ACTION,
    )
    LATERALITY_SKIPPED = (
        "laterality_skipped",
        "info",
        "no T1w image could be scored for laterality, so a dataset that is mirrored throughout "
        "would be missed",
        _NO_ACTION,
    )

    # Label images
    LABELS_MIRRORED = (
        "labels_mirrored",
        "error",
        "a mask, segmentation or probability map follows the edges of its parent image only when "
        "it is mirrored left to right",
        "Run `flipqc repair`, which corrects whichever of the two is known to be mirrored, or make "
        "the labels again.",
        Handling(Property.CONSISTENCY, Repair.CORRECTS, ("image",)),
    )
    DERIVATIVE_MIRRORED = (
        "derivative_mirrored",
        "error",
        "a pipeline's output is mirrored left to right relative to the image that it was made from",
        "Correct that image if it is the mirrored one, and run the pipeline again.",
        Handling(Property.CONSISTENCY, Repair.SKIPS),
    )
    LABELS_MISFIT = (
        "labels_misfit",
        "warning error",
        "labels follow no edges of their parent image, as stored or mirrored, and span the brain "
        "or seem misplaced; an error if they lie outside its field of view",
        "Check that the labels were made from this image, and that they kept its affine.",
        Handling(Property.CONSISTENCY),
    )
    HEMISPHERES_EXCHANGED = (
        "hemispheres_exchanged",
        "error warning",
        "labels that name a hemisphere, by FreeSurfer's numbers or in their `.tsv`, lie in the "
        "other one; a warning if no more than half of them do",
        "Check the lookup table. If that is right, the labels were exchanged, or mirrored after "
        "they were made: make them again from a correct image.",
        Handling(Property.LATERALITY, Repair.SKIPS),
    )

    # Source DICOMs
    DICOM_MIRRORED = (
        "dicom_mirrored",
        "error",
        "the image is mirrored left to right relative to its source DICOMs",
        "Run `flipqc repair`, or convert the scan again.",
        Handling(Property.LATERALITY, Repair.CORRECTS),
    )
    DICOM_MISORIENTED = (
        "dicom_misoriented",
        "error warning",
        "other axes of the image are reversed or swapped relative to its source DICOMs; a warning "
        "if it is only rotated and matches the template, as after correcting the patient position",
        "Run `flipqc repair`, or convert the scan again.",
        Handling(Property.ORIENTATION, Repair.CORRECTS, (ANY_AXIS_CODES,)),
    )
    DICOM_CONFLICT = (
        "dicom_conflict",
        "warning",
        "the DICOMs contradict a T1w's asymmetries on left and right, in which case they decide; "
        "or they contradict a gradient table that fits the fibres, in which case the fibres do",
        "Check that the DICOMs are the scanner's own. A few people have reversed brain asymmetry.",
    )
    CSA_MISSING = (
        "csa_missing",
        "warning",
        "the source is a Siemens mosaic that has lost its CSA header, so the converter had to "
        "guess the direction of its slices",
        "Convert the scan again from DICOMs that have not been anonymised.",
    )
    DICOM_SKIPPED = (
        "dicom_skipped",
        "info",
        "the dataset has a `sourcedata` folder, but no image was compared with DICOMs",
        "If it holds the DICOMs, run the participant level with --dicom-dir.",
    )

    # Diffusion
    BVEC_FLIPPED = (
        "bvec_flipped",
        "error",
        "the gradient table matches the image only after an axis flip or permutation",
        "Run `flipqc repair`, which corrects the table unless a fault of the image may explain it.",
        Handling(Property.GRADIENTS, Repair.CORRECTS, ("bvec", "image")),
    )
    BVEC_INVALID = (
        "bvec_invalid",
        "warning error",
        "the gradient table is damaged; an error if it cannot be used, as when it has the wrong "
        "number of vectors, is all zeros, or fits the image under no change of its axes",
        _RECONVERT,
        Handling(Property.GRADIENTS, Repair.SKIPS),
    )
    BVEC_MISSING = (
        "bvec_missing",
        "warning error",
        "a DWI series has no .bvec file",
        _RECONVERT,
        Handling(Property.GRADIENTS),
    )
    BVAL_MISSING = (
        "bval_missing",
        "warning error",
        "a DWI series has no .bval file",
        _RECONVERT,
        Handling(Property.GRADIENTS),
    )
    BVAL_MISMATCH = (
        "bval_mismatch",
        "error",
        "the b-values contradict the intensities of the volumes",
        _RECONVERT,
        Handling(Property.GRADIENTS, Repair.SKIPS),
    )
    GRADIENTS_UNCHECKED = (
        "gradients_unchecked",
        "warning undecided",
        "the gradient check reached no verdict, although the series has enough directions",
        "Compare the .bvec and .bval files with the source scans, then correct them or choose "
        "'release as it is' in a review.",
        Handling(Property.GRADIENTS, Repair.SKIPS),
    )
    B0_MISSING = (
        "b0_missing",
        "info",
        "a DWI series has no b=0 volume, so its lowest shell was used for registration",
        _NO_ACTION,
    )

    # BOLD runs
    MOTION = (
        "motion",
        "warning error info",
        "head motion exceeds a displacement threshold",
        _INSPECT,
    )
    INTENSITY_DROP = (
        "intensity_drop",
        "warning",
        "the global signal drops in some volumes",
        _INSPECT,
    )
    INTENSITY_RISE = (
        "intensity_rise",
        "warning",
        "the global signal rises in some volumes",
        _INSPECT,
    )
    LOCAL_DROPOUT = (
        "local_dropout",
        "warning",
        "a region of the brain loses its signal in some volumes",
        _INSPECT,
    )
    SLICE_ARTIFACT = (
        "slice_artifact",
        "warning",
        "a slice has abnormal signal in some volumes",
        _INSPECT,
    )
    BLANK_SLICE = (
        "blank_slice",
        "warning",
        "a slice through the brain is blank in every volume",
        _RECONVERT,
    )
    NOISE_BURST = "noise_burst", "warning", "some volumes are far noisier than the rest", _INSPECT
    SATURATION = "saturation", "warning", "the highest intensities are clipped", _INSPECT
    WRAPPED_VALUES = (
        "wrapped_values",
        "warning",
        "the highest intensities overflowed the integer type and wrapped around to the lowest",
        "Convert the scan again, to an unsigned or floating-point data type.",
    )
    REPEATED_VOLUME = (
        "repeated_volume",
        "error",
        "a volume is identical to an earlier one, or is empty",
        _RECONVERT,
    )
    NOISE_VOLUMES = (
        "noise_volumes",
        "warning info",
        "a run or a DWI holds noise scans (volumes without RF excitation); info if the sidecar "
        "declares them",
        "Move them to a `noRF` file, or tell the dataset's users to drop them.",
    )
    NON_STEADY_STATE = (
        "non_steady_state",
        "info",
        "the first volumes are clearly brighter than the rest, as before the magnetisation "
        "reaches its steady state",
        "Discard these volumes before analysis.",
    )
    SERIES_CHANGES_SIDE = (
        "series_changes_side",
        "error",
        "some volumes of a series are mirrored, or reversed along another axis, relative to the "
        "others",
        _RECONVERT,
        Handling(Property.CONSISTENCY, Repair.REFUSES),
    )
    MULTIPLE_HEADS = (
        "multiple_heads",
        "error warning",
        "each volume holds more than one head, as when volumes or echoes are joined or interleaved "
        "along the slice axis; a warning if the signs of interleaving are weak",
        _RECONVERT,
        Handling(repair=Repair.REFUSES),
    )
    SLICE_ORDER = (
        "slice_order",
        "error warning",
        "neighbouring slices do not belong together, as when they are stored in the order of "
        "acquisition or exchanged with time; a warning if the field of view may wrap around",
        _RECONVERT,
        Handling(repair=Repair.REFUSES),
    )
    SLICES_LOST = (
        "slices_lost",
        "error warning",
        "two neighbouring slices do not belong together, as when those between them were lost; a "
        "warning if the jump is small, or if a block of slices is blank",
        _RECONVERT,
        Handling(repair=Repair.REFUSES),
    )
    VOLUMES_UNRELATED = (
        "volumes_unrelated",
        "error warning",
        "the volumes of an anatomical image show different parts of the head; an error if one "
        "continues where another ends",
        _RECONVERT,
        Handling(repair=Repair.REFUSES),
    )
    BRAIN_BLANKED = (
        "brain_blanked",
        "warning",
        "a part of the brain is zero in an anatomical image, as after faulty defacing",
        "Deface or strip the original image again, and inspect the result.",
    )
    ECHO_MISMATCH = (
        "echo_mismatch",
        "warning",
        "the echoes of a multi-echo run differ in their number of volumes or their voxel grid",
        _RECONVERT,
    )
    ECHO_ORDER = (
        "echo_order",
        "warning",
        "the signal of a run's echoes grows with their `EchoTime`, or differs where that does not; "
        "or its volumes seem to be interleaved echoes",
        "Compare each echo's EchoTime with the source scans, and correct the sidecars or names.",
    )
    NOT_MAGNITUDE = (
        "not_magnitude",
        "error warning",
        "a file that is named as a magnitude holds phase, or a real or imaginary part; a warning "
        "if it could be a UNIT1",
        "Name it with part-phase, part-real or part-imag, and convert the magnitude series.",
        Handling(repair=Repair.REFUSES),
    )
    SIGNED_VALUES = (
        "signed_values",
        "warning",
        "much of an EPI is negative, as no magnitude image is",
        "Check that it is the magnitude series, and that it was not processed.",
    )
    SIDECAR_MISMATCH = (
        "sidecar_mismatch",
        "warning error",
        "the sidecar's slice timing, encoding axes or `ImageType` do not fit the image; an error "
        "if an EPI cannot have that `SliceTiming`",
        "Convert the scan again, or rewrite the sidecar for the image as it is stored.",
    )
    POLARITY_REVERSED = (
        "polarity_reversed",
        "warning",
        "the sign of `PhaseEncodingDirection` contradicts the distortion, as other images of the "
        "session show it",
        "Confirm the polarities from the source scans, and correct the sidecar. With the wrong "
        "sign, distortion correction doubles the distortion.",
    )
    MOTION_FORMAT = (
        "motion_format",
        "warning",
        "the column order or units of a motion parameter file are not those that its extension "
        "implies",
        "Check which program wrote the file.",
    )
    MASK_EMPTY = (
        "mask_empty",
        "warning",
        "the mask contains no voxels",
        "Lower the mask threshold, or restore the file.",
    )
    NOISE_FALLBACK = (
        "noise_fallback",
        "info",
        "the background is zeroed, so the noise for the spatial SNR is estimated from the darkest "
        "voxels above 0",
        _NO_ACTION,
    )

    # Incomplete results
    NO_RESULT = (
        "no_result",
        "gap",
        "an image has no stored result",
        "Run the participant level on this image.",
    )
    NO_RESULTS = (
        "no_results",
        "gap",
        "the output folder holds no results",
        "Run the participant level first, into the same output folder.",
    )
    STALE_RESULT = (
        "stale_result",
        "gap",
        "an input has changed since the result was computed, or an input that was missing then "
        "exists now",
        "Run the participant level again, on the whole participant.",
    )
    CONTENT_MISSING = (
        "content_missing",
        "gap error",
        "the content of a git-annex or Git LFS file has not been fetched",
        "Fetch the content, then run again.",
    )
    WORKER_LOST = (
        "worker_lost",
        "gap error",
        "the worker process was killed; the next run retries the job",
        "Run again, with more memory or a lower --nprocs.",
    )
    RESULT_UNREADABLE = (
        "result_unreadable",
        "gap",
        "a stored result cannot be read",
        "Run the participant level again.",
    )
    FOLDER_UNREADABLE = (
        "folder_unreadable",
        "gap",
        "a folder is unreadable or a broken link, or a participant or session folder is empty",
        "Restore, fetch or remove the folder, then run again.",
    )
    DATASET_UNAVAILABLE = (
        "dataset_unavailable",
        "gap",
        "the dataset holds no images, so the results cannot be compared with their inputs",
        "Pass the dataset from which the results were computed.",
    )
    VALIDATOR_FAILED = (
        "validator_failed",
        "gap warning",
        "the BIDS validator did not produce a result",
        "Repair its installation, or pass --skip-bids-validation.",
    )


_ENTRIES: dict[str, Entry] = {entry.lower(): entry for entry in (*Code, *Verdict, *OtherCode)}
# After an error with one of these codes, an image's other checks are left out.
BROKEN_CONVERSIONS = tuple(code for code in Code if code.handling.repair is Repair.REFUSES)
RUN_ARTIFACTS = (
    *(Code.MOTION, Code.INTENSITY_DROP, Code.INTENSITY_RISE, Code.LOCAL_DROPOUT),
    *(Code.SLICE_ARTIFACT, Code.NOISE_BURST, Code.SATURATION),
)
_OF_WRONG_SIZE = (Code.HEAD_STRETCHED, Code.VOXEL_SIZE_OUTLIER, Code.MATRIX_OUTLIER)
_OF_BROKEN_ANATOMY = (Verdict.INCONCLUSIVE, Code.ANATOMICAL_MIRRORED, Code.LATERALITY_ATYPICAL)
# The findings that follow from a fault and would mislead, so that its warning or error silences
# them: on the image, and on others where they rest on it. `INCONCLUSIVE` is not silenced, but gives
# the fault as its reason.
CONSEQUENCES: dict[str, tuple[Entry, ...]] = {
    Code.SIGNED_VALUES: (Verdict.INCONCLUSIVE, *RUN_ARTIFACTS),
    # Neither a wrong axis nor another file's sidecar says anything of the sign.
    Code.SIDECAR_MISMATCH: (Code.POLARITY_REVERSED,),
    **dict.fromkeys(BROKEN_CONVERSIONS, (*_OF_BROKEN_ANATOMY, *_OF_WRONG_SIZE)),
    Code.BRAIN_BLANKED: _OF_BROKEN_ANATOMY,
    Code.ORIENTATION_MISSING: (Verdict.INCONCLUSIVE, Code.VOXEL_SIZE_CONTRADICTED, *_OF_WRONG_SIZE),
    Code.VOXEL_SIZE_CONTRADICTED: (Verdict.INCONCLUSIVE, *_OF_WRONG_SIZE),
    Code.AFFINE_IMPLAUSIBLE: (Code.OBLIQUITY_OUTLIER,),
}
# An image with a warning or an error of these codes is the last choice of reference.
POOR_REFERENCES = (
    Code.AFFINE_IMPLAUSIBLE,
    *(code for code, following in CONSEQUENCES.items() if Verdict.INCONCLUSIVE in following),
)


def look_up(code: str) -> Entry:
    """Return a code's entry, in any case. A later release's code may have none."""
    return _ENTRIES.get(code.lower(), OtherCode.UNDECLARED)
