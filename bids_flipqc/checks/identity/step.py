"""The identity check in the pipeline: each image's voxel digest and fingerprint.

Both are compared between participants by the group level, in `compare`.
"""

import numpy as np

from bids_flipqc.arrays import Array
from bids_flipqc.bids.suffixes import BOLD_SUFFIXES
from bids_flipqc.catalogue import Code
from bids_flipqc.checks.base import (
    Check,
    Comparison,
    DatasetResults,
    GroupReport,
    GroupResults,
    ImageContext,
    StepResult,
)
from bids_flipqc.checks.flip.result import DECIDED_VERDICTS
from bids_flipqc.checks.identity.compare import compare_participants
from bids_flipqc.checks.identity.files import fingerprint_file, write_fingerprint
from bids_flipqc.checks.identity.fingerprint import encode_fingerprint, folding_patterns
from bids_flipqc.checks.laterality.model import load_model
from bids_flipqc.checks.record import Record
from bids_flipqc.findings import explain, make_finding
from bids_flipqc.image.reference_volume import VoxelDigest
from bids_flipqc.image.volume import Volume


class VoxelCheck(Check[VoxelDigest]):
    """A digest of the voxel values, by which copies are found, and whether they are usable."""

    name = "voxels"
    result_type = VoxelDigest

    def run(self, context: ImageContext) -> StepResult[VoxelDigest]:
        image, findings = context.loaded.image, []
        # The BOLD check counts these over the whole run, and reports them itself.
        if image.non_finite_fraction and context.image.suffix not in BOLD_SUFFIXES:
            template = "{percent:.2f}% of the voxels hold NaN or infinity, read as 0."
            why = explain("non_finite_voxels", template, percent=100 * image.non_finite_fraction)
            findings.append(make_finding(Code.NON_FINITE_VOXELS, why))
        if np.ptp(image.volume.data) == 0:
            why = explain("image_blank", "Every voxel has the same value.")
            return StepResult(findings=(*findings, make_finding(Code.IMAGE_BLANK, why)))
        return StepResult(image.digest, findings=tuple(findings))


class FingerprintCheck(Check[None]):
    """A fingerprint of cortical folding. It can identify a person, so it has a file to itself."""

    name = "fingerprint"
    result_type = type(None)
    option_names = ("fingerprints",)
    group_template = "identity/group_section.html"
    title = "Identity"
    page_position = 25
    methods = "Participants were compared by their cortical folding, to find misfiled scans."

    def has_run(self, record: Record) -> bool:
        return fingerprint_file(record) is not None

    def run(self, context: ImageContext) -> StepResult[None]:
        registered = _registered_head(context) if context.options.fingerprints else None
        if registered is None:
            return StepResult()
        model = load_model()
        patterns = folding_patterns(model.template, *registered)
        fingerprint = encode_fingerprint(patterns, model.mean_fingerprint)
        written = write_fingerprint(context.options.out_dir, context.image.stem, fingerprint)
        return StepResult(outputs=(written,))

    def compare_participants(self, dataset: DatasetResults) -> Comparison:
        return compare_participants(dataset, dataset.memory.get(self.name))

    def summarise(self, group: GroupResults) -> GroupReport:
        n_compared = group.comparisons[self.name].result
        return GroupReport(section=n_compared, summary={"fingerprinted": n_compared})


VOXELS, FINGERPRINT = VoxelCheck(), FingerprintCheck()


def _registered_head(context: ImageContext) -> tuple[Volume, Array] | None:
    """Return the head and the (4, 4) affine from the template to it, or None if there is none.

    Where the flip check decided, its transform is chained to the reference's registration, which
    is faster and more robust than registering an EPI to the template.
    """
    outcome, loaded, reference = context.comparison, context.loaded, context.reference
    if outcome and reference and outcome.fixed and outcome.result.verdict in DECIDED_VERDICTS:
        if (affine := context.template_through_reference) is not None:
            return outcome.fixed.head.volume, affine
        if context.image.suffix != "T1w":
            # The reference does not fit the adult template, so this is probably an animal.
            return None
    if loaded.template_to_image is None:
        return None
    return loaded.require_oriented().moving.volume, loaded.template_to_image
