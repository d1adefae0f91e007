"""The group level's comparison of participants, which may read their voxels."""

import logging
from contextlib import suppress

from bids_flipqc.bids import suffixes
from bids_flipqc.bids.checksums import Checksums
from bids_flipqc.bids.sidecars import SidecarFinder
from bids_flipqc.checks.base import Comparison, DatasetResults
from bids_flipqc.checks.identity.copies import copied_images
from bids_flipqc.checks.identity.edited_copy import share_most_voxels
from bids_flipqc.checks.identity.files import read_fingerprint
from bids_flipqc.checks.identity.people import (
    PairCheck,
    collect_brains,
    find_identities,
    link_declared_labels,
)
from bids_flipqc.checks.images import ImageCache
from bids_flipqc.checks.laterality.model import load_model
from bids_flipqc.checks.record import Record
from bids_flipqc.findings import InputError
from bids_flipqc.image.reading import open_scan
from bids_flipqc.image.reference_volume import whole_digest

logger = logging.getLogger(__name__)


def compare_participants(dataset: DatasetResults) -> Comparison:
    """Look for copied files, and for one person's scans under another participant's label.

    Stored digests and fingerprints propose the pairs. The voxels, where they are at hand, confirm
    them. The result is the number of participants with a fingerprint.
    """
    options, participants, people = dataset.options, dataset.participants, dataset.people
    cache = ImageCache(Checksums(options.bids_dir), SidecarFinder(options.bids_dir), "auto")

    def digest_of_all_volumes(record: Record) -> str | None:
        with suppress(InputError):
            return whole_digest(open_scan(options.bids_dir / record.image, record.image)).values
        return None

    def compare(first: Record, second: Record) -> PairCheck | None:
        paths = sorted([second.image, first.image], key=suffixes.rank)
        logger.info("Checking whether %s and %s show the same brain.", *paths)
        try:
            reference, image = map(cache.load, paths)
            if reference and image:
                verdict = cache.compare(image, reference).result.verdict
                return PairCheck(verdict, share_most_voxels(image.image, reference.image))
        except Exception as error:  # One pair must not cost the whole report.
            logger.warning("%s and %s could not be compared (%r).", *paths, error)
        return None

    size = load_model().mean_fingerprint.shape[-1]
    brains = collect_brains(
        participants.values() if options.fingerprints else [],
        lambda record: read_fingerprint(options.out_dir, record, size),
    )
    identities = find_identities(brains, people, compare)
    copies = copied_images(participants, people, digest_of_all_volumes, identities.edited_copies)
    return Comparison(
        findings=[*copies, *identities.findings],
        result=len({brain.label for brain in brains}),
        relations=[*identities.links, *link_declared_labels(participants, people, compare)],
    )
