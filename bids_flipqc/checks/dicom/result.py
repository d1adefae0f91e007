"""The result of the DICOM check. It holds no name, date, UID or path of a DICOM file."""

from dataclasses import dataclass, field
from enum import StrEnum

from bids_flipqc.display import Displayed
from bids_flipqc.findings import Finding, Values
from bids_flipqc.text import join_names, pluralise

# Why a file was skipped, and the words for it.
FOREIGN, DAMAGED, OVER_LIMIT = "foreign", "damaged", "over_limit"
_SKIPPED = {
    FOREIGN: "with no DICOM image",
    DAMAGED: "damaged or unreadable",
    OVER_LIMIT: "beyond the limits for archives",
}
# The reason code of a mismatch that is in the qform alone.
QFORM_DIFFERS = "qform_differs"
# The reason codes of DICOMs that contradict each other about an image.
SERIES_DIFFER, VOLUMES_DIFFER = "series_differ", "volumes_differ"


class DicomVerdict(StrEnum):
    """Whether an image's header gives its axes the directions that the scanner recorded."""

    MATCH = "MATCH"
    MISMATCH = "MISMATCH"
    INCONCLUSIVE = "INCONCLUSIVE"
    NOT_FOUND = "NOT_FOUND"


class Doubt(StrEnum):
    """The reason codes for a series whose coordinates confirm nothing."""

    NOT_FROM_SCANNER = "not_from_scanner"
    CSA_MISSING = "csa_missing"
    ROW_ORDER_UNKNOWN = "row_order_unknown"


@dataclass(frozen=True, kw_only=True, repr=False)
class DicomResult(Displayed):
    """How an image compares with the DICOM series that it was converted from.

    Attributes
    ----------
    verdict : {"MATCH", "MISMATCH", "INCONCLUSIVE", "NOT_FOUND"}
        "MISMATCH" if the qform or the sform gives an axis another direction than the DICOMs do.
    reason : str
        The grounds for the verdict, as a sentence.
    reason_code : str
        A stable name for them, such as ``"csa_missing"``.
    values : dict
        The measured values from which `reason` was rendered.
    series_number : int or None
        The number of the series that holds the image's voxels.
    series_hash : str or None
        The first 12 digits of the SHA-256 of that series' UID.
    stored_axes, true_axes : str or None
        Where the voxel axes point by the image's header and by the DICOMs, such as ``"LAS"``.
    offset_mm : float or None
        For a match, the distance between the centre of the image by its header and by the DICOMs.
    affine : tuple or None
        (4, 4), from the image's voxel indices to the scanner's RAS+ mm. None if it is unknown, or
        if the slices are unevenly spaced.
    gradients : {"MATCH", "MISMATCH"} or None
        Whether the bvec file has the DICOMs' gradient directions. None if it was not compared.
    gradient_change : str or None
        The correct rows of the bvec file in terms of the stored ones, as in `GradientResult`. None
        if no change of its axes fits. Unless `verdict` is "MATCH", it holds once the header has
        been given `true_axes`.
    skipped_files : dict of str to int
        The number of files that were "foreign", "damaged" or "over_limit".
    findings : tuple of Finding
    """

    verdict: DicomVerdict
    reason: str
    reason_code: str
    values: Values = field(default_factory=dict, hash=False)
    series_number: int | None = None
    series_hash: str | None = None
    stored_axes: str | None = None
    true_axes: str | None = None
    offset_mm: float | None = None
    affine: tuple[tuple[float, ...], ...] | None = None
    gradients: DicomVerdict | None = None
    gradient_change: str | None = None
    skipped_files: dict[str, int] = field(default_factory=dict, hash=False)
    findings: tuple[Finding, ...] = ()

    _shown = ("verdict", "reason_code", "stored_axes", "true_axes", "gradients", "findings")

    @property
    def is_decided(self) -> bool:
        """Whether the verdict is "MATCH" or "MISMATCH"."""
        return self.verdict in (DicomVerdict.MATCH, DicomVerdict.MISMATCH)


def describe_skipped(counts: dict[str, int]) -> str:
    """Put `DicomResult.skipped_files` in a sentence."""
    parts = [f"{count:,} {_SKIPPED.get(cause, cause)}" for cause, count in counts.items()]
    return f"Skipped {pluralise(sum(counts.values()), 'file')}: {join_names(parts)}."


@dataclass(frozen=True, kw_only=True)
class StoredComparison:
    """A result in an image's record, with what it rests on.

    Attributes
    ----------
    checksum, table_checksums
        Those of the image, and of its bval and bvec files.
    index_digest
        Identifies the DICOM files that were searched. None asks for another search.
    figure
        A data URI. It is kept here, as it cannot be drawn again without the DICOMs.
    """

    result: DicomResult
    checksum: str
    table_checksums: dict[str, str | None]
    index_digest: str | None
    figure: str | None = None
