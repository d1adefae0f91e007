"""Whether the stored results describe the files that are on disk now.

A result is *stale* when one of its inputs has changed. A *gap* is any reason why the results do not
cover the dataset: a missing or stale result, an unreadable folder, or a flip check that is still
pending. Resuming a run and the release gate both use this module.
"""

import os
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bids_flipqc._version import __version__
from bids_flipqc.bids import names
from bids_flipqc.bids.checksums import Checksums
from bids_flipqc.bids.demographics import DatasetDemographics
from bids_flipqc.bids.derivatives import list_derivatives
from bids_flipqc.bids.index import Listing, is_image, is_other_format, participant_of
from bids_flipqc.bids.originals import Originals
from bids_flipqc.bids.sidecars import SidecarFinder
from bids_flipqc.bids.templates import TemplateFiles
from bids_flipqc.catalogue import Code
from bids_flipqc.checks import registry
from bids_flipqc.checks.participant import ParticipantResults, by_participant
from bids_flipqc.checks.record import REFERENCES_TRIED, REVISION, Record
from bids_flipqc.findings import Explanation, ImageFinding, explain, make_finding
from bids_flipqc.results.record import read_records
from bids_flipqc.text import join_names

# Failures that, unlike a fault in the image, may not happen on a second attempt.
_TRANSIENT_FAILURES = (
    Code.WORKER_LOST,
    Code.PROCESSING_FAILED,
    Code.UNREADABLE,
    Code.CONTENT_MISSING,
)
# The key of `Record.options` that holds the checksums of the template and its mask.
_TEMPLATE_OPTION = "template"


class Staleness:
    """Compares stored results with the dataset as it is now, and with the template in use.

    `files`, `sidecars` and `demographics` cache what was read of the dataset.
    """

    def __init__(self, root: Path, template: TemplateFiles | None) -> None:
        self.files = Checksums(root)
        self.sidecars = SidecarFinder(root)
        self.demographics = DatasetDemographics(root)
        self._originals = Originals(root)
        self._template = template

    def template_setting(self) -> dict[str, list[str | None]]:
        """Return the entry of `Record.options` with the checksums of the template and its mask."""
        if self._template is None:
            return {}
        paths = self._template.image, self._template.mask
        return {_TEMPLATE_OPTION: [self.files.of(str(path)).sha256 for path in paths]}

    def why_stale(self, record: Record) -> Explanation | None:
        """Explain what has changed since a result was made, if anything has.

        A newer release of the program, or other options, do not make a result stale.
        """
        if not record.inputs:
            return None
        for name, checksum in record.inputs.items():
            original = self._originals.changed(name)
            if not original and self.files.unchanged(name, checksum):
                continue
            if name == record.image and not original:
                return explain(
                    "image_changed", "Since this result was made, the file has changed or gone."
                )
            return explain(
                "input_changed",
                "Since this result was made, {file} has changed or gone.",
                file=original or name,
            )
        for name in self.sidecars.paths_for(record.image):
            # Results of revision 0 never read the bvec file.
            was_ignored = record.revision == 0 and name.endswith(".bvec")
            if name not in record.inputs and not was_ignored:
                template = "This result was made without {file}, which is there now."
                return explain("sidecar_added", template, file=name)
        who = self.demographics.of(record.participant_id, record.session, record.tables)
        template_setting = self.template_setting()
        for check in registry.CHECKS:
            if why := check.why_stale(record, who, template_setting):
                return why
        return None

    def is_reusable(self, record: Record, settings: dict[str, Any], out: Path) -> bool:
        """Return whether processing an image with `settings` would give the stored result."""
        stored_settings = dict(record.options)
        stored_settings.pop(REFERENCES_TRIED, None)
        if self._template is None:
            # Running without a template is no reason to discard a score against one.
            stored_settings.pop(_TEMPLATE_OPTION, None)
        return (
            record.software_version == __version__
            and record.revision == REVISION
            and stored_settings == settings
            and record.image in record.inputs
            and not any(finding.code in _TRANSIENT_FAILURES for finding in record.findings)
            and self.why_stale(record) is None
            and all((out / name).is_file() for name in record.outputs)
        )


@dataclass(frozen=True)
class Inventory:
    """The images on disk and the stored results, matched with each other.

    Attributes
    ----------
    records : list of Record
        The results of those images, sorted by image. They may be stale.
    unreadable_folders : list of str
        Folders of the dataset that cannot be listed, are broken links or are empty.
    unreadable_results : list of Explanation
        One for each result file that cannot be read.
    orphans : dict of str to Record
        Results that belong to no image on disk, by path relative to the output folder.
    """

    images: list[str]
    other_formats: list[str]
    records: list[Record]
    unreadable_folders: list[str]
    unreadable_results: list[Explanation]
    orphans: dict[str, Record]

    @property
    def all_images(self) -> list[str]:
        """The images of every format, sorted."""
        return sorted(self.images + self.other_formats)


def take_inventory(listing: Listing, out: Path, participant: str | None = None) -> Inventory:
    """List the images on disk, and read the stored result of each.

    Only the result file at an image's own output path counts for it. If the whole dataset holds no
    image, as when it is not mounted, the stored results stand in for the list of images.
    """
    found, unreadable_folders = listing.walk(participant or "", skip=out, any_format=True)
    images, other_formats = list(filter(is_image, found)), list(filter(is_other_format, found))
    images += list_derivatives(listing.root, out, filter(None, map(participant_of, images)))
    stored, unreadable_results = read_records(out, participant)
    expected = images
    if not images and not participant:
        expected = sorted({record.image for record in stored.values()})
    image_of_file = {names.record(stem): image for image, stem in names.stems(expected).items()}
    records, orphans = [], {}
    for file, record in stored.items():
        if image_of_file.get(file) == record.image:
            records.append(record)
        else:
            orphans[file] = record
    records.sort(key=lambda record: record.image)
    return Inventory(
        images, other_formats, records, unreadable_folders, unreadable_results, orphans
    )


def find_gaps(
    inventory: Inventory, staleness: Staleness
) -> tuple[list[ImageFinding], dict[str, ParticipantResults]]:
    """Find the missing and stale results, the unreadable folders and the checks' pending work.

    Also return each participant's results, with those marked that the gaps report as stale.
    """
    processed = {record.image for record in inventory.records}
    no_result = make_finding(Code.NO_RESULT, explain("no_result", "There is no result."))
    gaps = [ImageFinding(image, no_result) for image in inventory.images if image not in processed]
    why = explain("other_format", "It is not a NIfTI file, and would be released unchecked.")
    gaps += [
        ImageFinding(each, make_finding(Code.FORMAT_UNCHECKED, why))
        for each in inventory.other_formats
    ]
    for folder in inventory.unreadable_folders:
        why = explain(
            "folder_unreadable", "The folder cannot be read, is a broken link, or is empty."
        )
        gaps.append(ImageFinding(folder, make_finding(Code.FOLDER_UNREADABLE, why)))

    for record in inventory.records:
        if change := staleness.why_stale(record):
            gaps.append(ImageFinding(record.image, make_finding(Code.STALE_RESULT, change)))

    participants = mark_stale(by_participant(inventory.records, registry.CHECKS), gaps)
    for participant in participants.values():
        gaps += [gap for check in registry.CHECKS for gap in check.find_gaps(participant)]
    return gaps, mark_stale(participants, gaps)


def mark_stale(
    participants: Mapping[str, ParticipantResults], findings: Iterable[ImageFinding]
) -> dict[str, ParticipantResults]:
    """Mark the results of the images that have a ``stale_result`` finding."""
    stale = {each.image for each in findings if each.finding.code == Code.STALE_RESULT}
    return {label: each.with_stale(stale) for label, each in participants.items()}


def find_orphaned_outputs(inventory: Inventory, out: Path) -> Iterator[ImageFinding]:
    """Find the outputs of participants and images that are no longer in the dataset.

    Outputs that belong under an unreadable folder are not reported, since their source may exist.
    """
    sources = (*inventory.images, *inventory.unreadable_folders)
    present = {participant_of(f"{path}/") for path in sources}
    with_outputs = {path.name.removesuffix(".html") for path in out.glob("sub-*")}
    for participant in sorted(with_outputs - present):
        candidates = names.participant_page(participant), f"{participant}/"
        files = [name for name in candidates if _is_or_holds_a_file(out / name)]
        if files:
            why = explain(
                "participant_removed",
                "The dataset has no image of {participant}, but the output folder has "
                "{files:list}.",
                participant=participant,
                files=files,
            )
            yield ImageFinding(participant, make_finding(Code.ORPHANED_OUTPUTS, why))

    unreadable = tuple(f"{folder}/" for folder in inventory.unreadable_folders)
    in_use = {name for record in inventory.records for name in record.outputs}
    for result_file, record in inventory.orphans.items():
        if participant_of(result_file) not in present or record.image.startswith(unreadable):
            continue
        files = [result_file]
        files += [name for name in record.outputs if name not in in_use and (out / name).exists()]
        # Every file is named, so that the user can delete them all.
        why = explain(
            "image_removed",
            "The source of these outputs is no longer in the dataset: {file_list}.",
            file_list=join_names(files, most=len(files)),
        )
        yield ImageFinding(record.image, make_finding(Code.ORPHANED_OUTPUTS, why))


def _is_or_holds_a_file(path: Path) -> bool:
    return path.is_file() or any(files for _, _, files in os.walk(path))
