"""The list of checks. The workflow, the stored record and the reports iterate over it."""

from typing import Any

from bids_flipqc.checks.base import Check
from bids_flipqc.checks.bold.step import BOLD
from bids_flipqc.checks.content.step import CONTENT
from bids_flipqc.checks.conversion.step import BLANKING, CONVERSION
from bids_flipqc.checks.dicom.step import DICOM
from bids_flipqc.checks.flip.step import FLIP
from bids_flipqc.checks.gradients.step import GRADIENTS
from bids_flipqc.checks.identity.step import FINGERPRINT, VOXELS
from bids_flipqc.checks.labels.step import LABELS
from bids_flipqc.checks.laterality.step import LATERALITY, TEMPLATE_SCORE
from bids_flipqc.checks.orientation.step import ORIENTATION
from bids_flipqc.checks.regions.step import REGIONS
from bids_flipqc.checks.thumbnail import THUMBNAIL

# In the order in which they run. A broken conversion stops the checks that follow it.
CHECKS: tuple[Check[Any], ...] = (
    VOXELS,
    CONVERSION,
    BOLD,
    GRADIENTS,
    LATERALITY,
    TEMPLATE_SCORE,
    FLIP,
    CONTENT,
    ORIENTATION,
    BLANKING,
    FINGERPRINT,
    LABELS,
    DICOM,
    REGIONS,
    THUMBNAIL,
)
