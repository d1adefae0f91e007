"""The group level's comparison of participants, which reads their voxels where they are at hand."""

import logging
from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import product

import msgspec
import numpy as np

from bids_flipqc.arrays import Array
from bids_flipqc.bids import names, suffixes
from bids_flipqc.bids.checksums import Checksums
from bids_flipqc.bids.index import participant_of
from bids_flipqc.bids.sidecars import SidecarFinder
from bids_flipqc.checks.base import Comparison, DatasetResults
from bids_flipqc.checks.identity.copies import copied_images
from bids_flipqc.checks.identity.edited_copy import share_most_voxels
from bids_flipqc.checks.identity.files import fingerprint_file, read_fingerprint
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


@dataclass
class Measurements:
    """What was read from voxels: whole digests by the file's SHA-256, and flip checks.

    The key of a pair is the `Record.content` of its images, sorted and joined by a space.
    """

    digests: dict[str, str] = field(default_factory=dict)
    pairs: dict[str, PairCheck] = field(default_factory=dict)


def compare_participants(dataset: DatasetResults, memory: object = None) -> Comparison:
    """Look for copied files, and for one person's scans under another participant's label.

    Stored digests and fingerprints propose the pairs, and the voxels confirm them. What an earlier
    run has measured, as `memory`, stands in for both. The result is the number of participants with
    a fingerprint.
    """
    options, participants, people = dataset.options, dataset.participants, dataset.people
    cache = ImageCache(Checksums(options.bids_dir), SidecarFinder(options.bids_dir), "auto")
    try:
        known = msgspec.convert(memory or {}, Measurements)
    except msgspec.ValidationError as error:
        logger.warning("%s: its comparisons are damaged (%s).", names.GROUP_EVIDENCE, error)
        known = Measurements()

    def digest_of_all_volumes(record: Record) -> str | None:
        with suppress(InputError):
            scan = open_scan(options.bids_dir / record.image, record.image)
            known.digests[str(record.sha256)] = whole_digest(scan).values
        return known.digests.get(str(record.sha256))

    def compare(first: Record, second: Record) -> PairCheck | None:
        paths = sorted([second.image, first.image], key=suffixes.rank)
        key = " ".join(sorted([str(first.content), str(second.content)]))
        logger.info("Checking whether %s and %s show the same brain.", *paths)
        try:
            reference, image = map(cache.load, paths)
            if reference and image:
                verdict = cache.compare(image, reference).result.verdict
                known.pairs[key] = PairCheck(
                    verdict, share_most_voxels(image.image, reference.image)
                )
        except Exception as error:  # One pair must not cost the whole report.
            logger.warning("%s and %s could not be compared (%r).", *paths, error)
        return known.pairs.get(key)

    matched = _images_known_to_match(dataset, known)
    with_match = {image for pair in matched for image in pair}
    labels_with_match = {participant_of(image) for image in with_match}
    size, with_fingerprint = load_model().mean_fingerprint.shape[-1], set()

    def fingerprint_of(record: Record) -> Array | None:
        stored = read_fingerprint(options.out_dir, record, size) if options.fingerprints else None
        if stored is not None:
            with_fingerprint.add(record.participant_id)
            return stored
        had_one = fingerprint_file(record) is not None
        is_needed = record.image in with_match or (
            had_one and record.participant_id in labels_with_match
        )
        # A blank fingerprint matches nothing, and keeps the image among those that are compared.
        return np.zeros((2, 2, size), np.int8) if is_needed else None

    brains = collect_brains(participants.values(), fingerprint_of)
    identities = find_identities(brains, people, compare, matched)
    copies = copied_images(participants, people, digest_of_all_volumes, identities.edited_copies)
    return Comparison(
        findings=[*copies, *identities.findings],
        relations=[*identities.links, *link_declared_labels(participants, people, compare)],
        result=len(with_fingerprint),
        memory=msgspec.to_builtins(known),
    )


def _images_known_to_match(dataset: DatasetResults, known: Measurements) -> list[tuple[str, str]]:
    """Return the pairs of images that an earlier flip check found to show one brain."""
    matching = [key.partition(" ") for key, check in known.pairs.items() if check.is_same_brain]
    images_with = defaultdict(list)
    for record in dataset.records if matching else ():
        images_with[record.content].append(record.image)
    return [
        pair
        for first, _, second in matching
        for pair in product(images_with[first], images_with[second])
    ]
