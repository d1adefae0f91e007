"""The identity check in the pipeline: each image's voxel digest and fingerprint.

Both are compared between participants by the group level, in `bids_flipqc.gate.identity`.
"""

import logging
from pathlib import Path

import numpy as np

from bids_flipqc.arrays import Array
from bids_flipqc.bids import names
from bids_flipqc.bids.suffixes import BOLD_SUFFIXES
from bids_flipqc.catalogue import Code
from bids_flipqc.checks.base import (
    Check,
    GroupReport,
    GroupResults,
    ImageContext,
    StepResult,
    StoredImage,
)
from bids_flipqc.checks.flip.result import DECIDED_VERDICTS, Verdict
from bids_flipqc.checks.identity.fingerprint import encode_fingerprint, folding_patterns
from bids_flipqc.checks.laterality.model import load_model
from bids_flipqc.files import atomic_writer
from bids_flipqc.findings import explain, make_finding
from bids_flipqc.image.reference_volume import VoxelDigest
from bids_flipqc.image.volume import Volume

logger = logging.getLogger(__name__)

# The first byte of a fingerprint file. Raise it whenever the method or the bundled model changes.
FINGERPRINT_FORMAT = 1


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

    def has_run(self, record: StoredImage) -> bool:
        return any(name.endswith(names.FINGERPRINT_ENDING) for name in record.outputs)

    def run(self, context: ImageContext) -> StepResult[None]:
        registered = _registered_head(context) if context.options.fingerprints else None
        if registered is None:
            return StepResult()
        model = load_model()
        patterns = folding_patterns(model.template, *registered)
        fingerprint = encode_fingerprint(patterns, model.mean_fingerprint)
        written = write_fingerprint(context.options.out_dir, context.image.stem, fingerprint)
        return StepResult(outputs=(written,))

    def summarise(self, group: GroupResults) -> GroupReport:
        # The gate compares the fingerprints, so the section reads its assessment.
        return GroupReport(section=True)


VOXELS, FINGERPRINT = VoxelCheck(), FingerprintCheck()


def _registered_head(context: ImageContext) -> tuple[Volume, Array] | None:
    """Return the head and the (4, 4) affine from the template to it, or None if there is none.

    Where the flip check decided, its transform is chained to the reference's registration, which
    is faster and more robust than registering an EPI to the template.
    """
    outcome, loaded, reference = context.comparison, context.loaded, context.reference
    if outcome and reference and outcome.fixed and outcome.result.verdict in DECIDED_VERDICTS:
        result = outcome.result
        agrees = result.verdict == Verdict.NO_FLIP
        image_to_reference = result.transform_original if agrees else result.transform_flipped
        if reference.template_to_image is not None:
            affine = np.linalg.solve(np.array(image_to_reference), reference.template_to_image)
            return outcome.fixed.head.volume, affine
        if context.image.suffix != "T1w":
            # The reference does not fit the adult template, so this is probably an animal.
            return None
    if loaded.template_to_image is None:
        return None
    return loaded.require_oriented().moving.volume, loaded.template_to_image


def write_fingerprint(out_dir: Path, stem: str, fingerprint: Array) -> str:
    """Write an int8 (2, 2, size) fingerprint after its format version. Return the file's name."""
    name = names.fingerprint(stem)
    with atomic_writer(out_dir / name) as stream:
        np.save(stream, np.insert(fingerprint.ravel(), 0, FINGERPRINT_FORMAT))
    return name


def read_fingerprint(out_dir: Path, record: StoredImage, size: int) -> Array | None:
    """Read an image's int8 (2, 2, size) fingerprint.

    Return None if it was never made, is damaged, or was deleted before publication.
    """
    name = next((each for each in record.outputs if each.endswith(names.FINGERPRINT_ENDING)), None)
    if name is None:
        return None
    try:
        stored = np.load(out_dir / name)
        if (stored.dtype, stored.shape) != (np.int8, (1 + 4 * size,)):
            raise ValueError("it is not a fingerprint")
        if stored[0] != FINGERPRINT_FORMAT:
            raise ValueError(f"its format version is {stored[0]}")
    except FileNotFoundError:
        return None
    except (OSError, ValueError, EOFError, AttributeError) as error:
        logger.warning("%s: cannot be read (%s), so it is not compared.", name, error)
        return None
    return np.asarray(stored[1:].reshape(2, 2, size))
