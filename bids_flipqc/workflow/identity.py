"""The group level's comparison between participants, with the voxels where they are at hand."""

import logging
from contextlib import suppress

from bids_flipqc.dataset import kinds
from bids_flipqc.dataset.fingerprints import read_fingerprint
from bids_flipqc.dataset.records import Record
from bids_flipqc.findings import InputError
from bids_flipqc.gate.copies import copied_images
from bids_flipqc.gate.identity import brains, identity_findings
from bids_flipqc.gate.scopes import Compared
from bids_flipqc.gate.staleness import Staleness
from bids_flipqc.image.digest import whole_digest
from bids_flipqc.image.reading import open_scan
from bids_flipqc.side.model import load_model
from bids_flipqc.workflow.options import Options
from bids_flipqc.workflow.references import Stills

logger = logging.getLogger(__name__)


def compare_participants(
    options: Options, current: list[Record], people: dict[str, str]
) -> Compared:
    root, out = options.bids_dir, options.out_dir
    stills = Stills(Staleness(root, None), "auto")

    def digest(record: Record) -> str | None:
        with suppress(InputError):
            return whole_digest(open_scan(root / record.image, record.image)).values
        return None

    def confirm(first: Record, second: Record) -> bool | None:
        paths = sorted([second.image, first.image], key=kinds.tier)
        logger.info("Checking whether %s and %s show one brain.", *paths)
        try:
            reference, image = map(stills.load, paths)
            if reference and image:
                return stills.check(image, reference).result.verdict != "INCONCLUSIVE"
        except Exception as error:  # One pair must not cost the whole report.
            logger.warning("%s and %s could not be compared (%r).", *paths, error)
        return None

    size = load_model().mean_fingerprint.shape[-1]
    found = brains(
        current if options.fingerprints else [], lambda r: read_fingerprint(out, r, size)
    )
    findings = [*copied_images(current, digest), *identity_findings(found, people, confirm)]
    return Compared(findings, len({brain.label for brain in found}))
