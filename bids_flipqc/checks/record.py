"""The stored result of one image.

``docs/outputs.md`` describes the file. The field names are its JSON keys, so they never change.
"""

import hashlib
from dataclasses import dataclass, field, replace
from typing import Any

from bids_flipqc._version import __version__
from bids_flipqc.bids import suffixes
from bids_flipqc.bids.acquisition import Acquisition
from bids_flipqc.bids.checksums import Checksum
from bids_flipqc.catalogue import POOR_REFERENCES, Code, Verdict
from bids_flipqc.checks.bold.result import BoldResult
from bids_flipqc.checks.dicom.result import DicomResult
from bids_flipqc.checks.flip.result import DECIDED_VERDICTS, FlipResult, describe_verdict
from bids_flipqc.checks.gradients.result import GradientResult
from bids_flipqc.checks.labels.result import LabelResult
from bids_flipqc.checks.laterality.result import LateralityResult, TemplateScore
from bids_flipqc.checks.orientation.result import OrientationResult
from bids_flipqc.checks.regions.result import Normalisation
from bids_flipqc.findings import Explanation, Finding, stops_checks
from bids_flipqc.image.reference_volume import VoxelDigest

# Raise it, and add a migration, for any change that defaults cannot supply to an older record.
RECORD_FORMAT = 2
# The format of the group summary, of the stored figures and of the output of --json.
OUTPUT_FORMAT = 1
# Says which checks a record has had. Revision 0 took only a T1w or a T2w as a reference, and did
# not read the `.bvec`.
REVISION = 1
# The key in `Record.options` under which the references that were tried are listed.
REFERENCES_TRIED = "references_tried"
# The findings which mean that an image could not be checked at all.
_FAILURES = (
    Code.UNREADABLE,
    Code.FILE_MISSING,
    Code.CONTENT_MISSING,
    Code.IMAGE_TOO_LARGE,
    Code.WORKER_LOST,
    Code.PROCESSING_FAILED,
)


@dataclass(frozen=True, kw_only=True)
class Record:
    """All that the participant level found out about one image.

    Attributes
    ----------
    image, reference
        Paths relative to the dataset, as are the keys of `inputs`.
    participant_id, session, kind
        The BIDS labels, of which the first has its ``sub-``, and the suffix.
    person
        The participant's value in the ``person`` column of ``participants.tsv``.
    exempt
        Why it has no left and right to check, as a phase image has none.
    alignable
        False if its quality or its header rules out any registration.
    results
        Each check's result, by `Check.name`. In the file these are keys of the top level.
    metadata
        The sidecar fields that its page shows.
    options, inputs
        The options, and the checksums of the files, that the results depend on.
    tables
        For a T1w, the checksums of the tables that may declare its age, when the result was last
        found to agree with them. None if they were not recorded.
    outputs
        The files that were written for it, relative to the output folder.
    """

    format_version: int = RECORD_FORMAT
    software_version: str = __version__
    revision: int = 0
    image: str
    participant_id: str
    session: str | None = None
    kind: str
    person: str | None = None
    scanner: str | None = None
    reference: str | None = None
    exempt: str | None = None
    alignable: bool = True
    results: dict[str, Any] = field(default_factory=dict)
    findings: tuple[Finding, ...] = ()
    acquisition: Acquisition | None = None
    metadata: dict[str, str] = field(default_factory=dict)
    options: dict[str, Any] = field(default_factory=dict)
    inputs: dict[str, Checksum] = field(default_factory=dict)
    tables: dict[str, Checksum] | None = None
    outputs: tuple[str, ...] = ()

    def with_results(self, **results: object) -> "Record":
        """Return a copy with these results, given by `Check.name`. None removes a result."""
        merged = self.results | results
        return replace(self, results={k: v for k, v in merged.items() if v is not None})

    # The keys of `results` are those of the first release, and so differ from some of these names.

    @property
    def flip(self) -> FlipResult | None:
        """The flip check. None for an exempt image and for a participant's first reference."""
        return self.results.get("flip")

    @property
    def laterality(self) -> LateralityResult | None:
        """The laterality of a T1w, by the bundled model."""
        return self.results.get("side")

    @property
    def template_score(self) -> TemplateScore | None:
        """The laterality score of a T1w against ``--template``."""
        return self.results.get("laterality")

    @property
    def orientation(self) -> OrientationResult | None:
        """The image's own test against a template. None if it was left to a linked image."""
        return self.results.get("orientation")

    @property
    def gradient_file_checksums(self) -> dict[str, str | None]:
        """The SHA-256 of the bval and bvec that apply to it, by extension. Either may be absent."""
        files = sorted(self.inputs, key=lambda name: name.count("/"))
        return {
            name[-5:]: self.inputs[name].sha256
            for name in files
            if name.endswith((".bval", ".bvec"))
        }

    @property
    def gradients(self) -> GradientResult | None:
        """The check of a DWI's gradient table."""
        return self.results.get("gradients")

    @property
    def dicom(self) -> DicomResult | None:
        """The comparison with its source DICOMs, if that was made of the same file."""
        stored = self.results.get("dicom")
        return stored.result if stored and stored.checksum == self.sha256 else None

    @property
    def labels(self) -> LabelResult | None:
        """The test of a label image against its parent."""
        return self.results.get("labels")

    @property
    def fitted_labels(self) -> LabelResult | None:
        """The same, if it says whether the two have the same handedness."""
        return self.labels if self.labels and self.labels.is_decided else None

    @property
    def bvec_change(self) -> str | None:
        """The change that its gradient table needs, by the fibres or else by the DICOMs."""
        by_fibres = self.gradients.change if self.gradients else None
        return by_fibres or (self.dicom.gradient_change if self.dicom else None)

    @property
    def bold(self) -> BoldResult | None:
        """The temporal metrics of a BOLD run."""
        return self.results.get("bold")

    @property
    def normalisation(self) -> Normalisation | None:
        """How a BOLD run was mapped to the template."""
        return self.results.get("placement")

    @property
    def voxels(self) -> VoxelDigest | None:
        """The digest of the voxel values, by which copies are found."""
        return self.results.get("voxels")

    @property
    def failure(self) -> Finding | None:
        """The reason why the image itself could not be checked, if it could not."""
        if not self.findings:
            return None
        first = self.findings[0]
        return first if first.code in _FAILURES and first.values.get("file") == self.image else None

    @property
    def left_out(self) -> Finding | None:
        """The finding which says that only the image's header was audited, if there is one."""
        return next((each for each in self.findings if each.code == Code.LEFT_OUT), None)

    @property
    def is_reference(self) -> bool:
        """Whether the image has no flip check of its own, because others are compared with it."""
        return self.flip is None and not self.left_out and not self.failure

    @property
    def verdict(self) -> Verdict | None:
        """The verdict of its flip check."""
        return self.flip.verdict if self.flip else None

    @property
    def is_decided(self) -> bool:
        """Whether its flip check says that it is, or is not, mirrored."""
        return self.verdict in DECIDED_VERDICTS

    @property
    def was_compared(self) -> bool:
        """Whether it was registered to a reference, with or without a decided verdict."""
        return self.is_decided or self.verdict == Verdict.INCONCLUSIVE

    @property
    def can_link(self) -> bool:
        """Whether a flip check against any reference could give it a decided verdict.

        It could not if the image is unreadable, blank, too poor to register, misoriented, or
        without an orientation in its header.
        """
        if not self.alignable or self.failure or self.left_out:
            return False
        if self.acquisition is not None and self.acquisition.orientation is None:
            return False
        misoriented = self.verdict == Verdict.INCONCLUSIVE and self.has(Code.AXES_MISORIENTED)
        return not misoriented and not self.has(Code.IMAGE_BLANK)

    @property
    def is_broken(self) -> bool:
        """Whether it has an error for which its other checks were left out."""
        return any(map(stops_checks, self.findings))

    @property
    def is_damaged(self) -> bool:
        """Whether it has a fault that makes it the last choice of reference."""
        return any(
            each.code in POOR_REFERENCES and each.severity != "info" for each in self.findings
        )

    @property
    def reference_rank(self) -> float:
        """Lower is better. A damaged anatomical follows all sound ones, but precedes an EPI.

        One whose affine may be a placeholder follows the EPIs too, since its left is a guess.
        """
        rank = suffixes.rank(self.image)
        if any(each.reason_code == "voxel_size_only" for each in self.findings):
            return max(rank, suffixes.Rank.LOW_RESOLUTION) + 0.5
        return max(rank, suffixes.Rank.ANATOMICAL) + 0.5 if self.is_damaged else rank

    @property
    def why_verdict(self) -> Explanation:
        """The sentence that gives the verdict of its flip check, or why there is none."""
        assert self.flip is not None
        return Explanation(
            self.flip.reason_code or self.flip.verdict.lower(),
            describe_verdict(self.flip, self.reference),
            self.flip.values | {"reference": self.reference, "evidence": self.flip.evidence},
        )

    def has(self, *codes: str) -> bool:
        """Return whether it has a finding with any of these codes."""
        return any(finding.code in codes for finding in self.findings)

    @property
    def tried(self) -> list[str]:
        """Every reference that it was compared with, whatever the verdict."""
        tried = self.options.get(REFERENCES_TRIED)
        return [str(path) for path in tried] if isinstance(tried, list) else []

    @property
    def content(self) -> str | None:
        """A digest of its voxels and its affine, which unlike `sha256` survives recompression."""
        if self.voxels is None or self.acquisition is None:
            return self.sha256
        described = repr((self.voxels.order, self.acquisition.affine))
        return hashlib.sha256(described.encode()).hexdigest()

    @property
    def sha256(self) -> str | None:
        """The checksum of the file as it was when it was checked."""
        return self.inputs[self.image].sha256 if self.image in self.inputs else None
