"""From one image file to its record: open it, audit its header, and run each check on it."""

import logging
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

from bids_flipqc.bids import acquisition, names, suffixes
from bids_flipqc.bids.checksums import Checksum
from bids_flipqc.bids.demographics import Demographics
from bids_flipqc.bids.derivatives import is_derivative_dataset
from bids_flipqc.bids.index import BIDSImage, participant_of
from bids_flipqc.bids.sidecars import Sidecars
from bids_flipqc.bids.sources import find_sources
from bids_flipqc.bids.suffixes import ReferenceRanking
from bids_flipqc.catalogue import Code, Verdict
from bids_flipqc.checks import registry
from bids_flipqc.checks.base import (
    KEY_FIGURE_PREFIX,
    Check,
    ImageContext,
    StepResult,
    write_key_figure,
)
from bids_flipqc.checks.conversion.dependents import find_mirrored_voxels
from bids_flipqc.checks.flip.result import without_verdict
from bids_flipqc.checks.images import ImageCache, blame_damage
from bids_flipqc.checks.labels.content import is_label_image
from bids_flipqc.checks.labels.step import LABELS, check_labels, raw_parents
from bids_flipqc.checks.laterality.population import population_setting
from bids_flipqc.checks.orientation.step import has_adult_size
from bids_flipqc.checks.record import OUTPUT_FORMAT, REFERENCES_TRIED, REVISION, Record
from bids_flipqc.files import require_file, to_json, write_text
from bids_flipqc.findings import Explanation, Finding, InputError, explain, make_finding
from bids_flipqc.gate.staleness import Staleness
from bids_flipqc.image.reading import non_scalar_content, open_scan
from bids_flipqc.image.scan import Scan, is_binary
from bids_flipqc.workflow.options import Options

logger = logging.getLogger(__name__)


class Participant:
    """What the checks of one participant's images share: the options, and what was read.

    `images` are all that may serve as references. `person` is the participant's value in the
    ``person`` column of ``participants.tsv``.
    """

    def __init__(self, options: Options, images: list[BIDSImage], person: str | None) -> None:
        self.options, self.person = options, person
        self.staleness = Staleness(options.bids_dir, options.template)
        self.files, self.sidecars = self.staleness.files, self.staleness.sidecars
        self.cache = ImageCache(self.files, self.sidecars, options.cost)
        self.ranking = ReferenceRanking(images, lambda image: self.cache.quality(image.path))
        self.paths = [image.path for image in images]
        self._has_t1w = any(image.suffix == "T1w" for image in images)
        self.in_derivative_dataset = is_derivative_dataset(options.bids_dir)
        self.demographics = self.staleness.demographics

    def demographics_of(self, image: BIDSImage, stored: Record | None = None) -> Demographics:
        """Return the participant's declared age and species in the session of an image."""
        seen = stored.tables if stored else None
        return self.demographics.of(_participant_id(image), image.session, seen)

    def tables_for(
        self, image: BIDSImage, stored: Record | None = None
    ) -> dict[str, Checksum] | None:
        """Return the `Record.tables` of an image, as they are now."""
        return dict(self.demographics_of(image, stored).tables) if image.suffix == "T1w" else None

    def source_of(self, path: str) -> str | None:
        """Return the magnitude or source image of a phase image, field map or mask."""
        folder = names.folder_of(path)
        neighbours = {other for other in self.paths if names.folder_of(other) == folder}
        return find_sources({path, *neighbours}, exempt={path})[path].source

    def settings_for(self, image: BIDSImage, stored: Record | None = None) -> dict[str, Any]:
        """Return the options on which an image's results depend, as they are stored."""
        settings: dict[str, Any] = {}
        if suffixes.exemption_reason(image.path):
            source = self.source_of(image.path)
            return {"source": source} if source else settings
        if self._depends_on_template(image):
            settings |= self.staleness.template_setting()
        settings |= population_setting(
            self.demographics_of(image, stored), image.suffix, stored.options if stored else None
        )
        for check in _checks_for(image):
            settings |= check.settings(self.options)
        return settings

    def _depends_on_template(self, image: BIDSImage) -> bool:
        """Return whether a new ``--template`` is a reason to check an image again.

        A template of adults adds only a score to a T1w, whereas an animal's may decide the
        orientation of any image.
        """
        template = self.options.template
        if template is None:
            return False
        if image.suffix == "T1w" or not self._has_t1w:
            return True
        return not (self.demographics_of(image).is_human and has_adult_size(template))


def _participant_id(image: BIDSImage) -> str:
    return participant_of(image.path) or ""


@dataclass(frozen=True)
class Task:
    """One image to check, and what it is checked against.

    Attributes
    ----------
    tried
        Earlier references, against which the flip check was inconclusive.
    first_echo
        For a later echo of a multi-echo run, the first.
    why_no_reference
        Set if it has no reference and will not be the reference of another image.
    """

    image: BIDSImage
    reference: Record | None = None
    tried: tuple[str, ...] = ()
    first_echo: Record | None = None
    why_no_reference: Explanation | None = None


def new_record(image: BIDSImage, participant: Participant) -> Record:
    """Return a record that holds only what an image's name says."""
    return Record(
        revision=REVISION,
        image=image.path,
        participant_id=_participant_id(image),
        session=image.session,
        kind=image.suffix,
        person=participant.person,
        findings=tuple(
            each
            for each in image.findings
            # The validator knows only the names of raw data.
            if not (each.code == Code.MISNAMED and participant.in_derivative_dataset)
        ),
    )


def with_failure(record: Record, failure: Finding) -> Record:
    """Return a record with the finding that stopped its checks, and with the verdict ERROR."""
    record = replace(record, findings=(failure, *record.findings))
    if suffixes.exemption_reason(record.image):
        return record
    return record.with_results(flip=without_verdict(Verdict.ERROR, failure.explanation))


def process_image(participant: Participant, task: Task) -> Record:
    """Run every check that applies to an image, and write its outputs, but not its record.

    If the image cannot be read or a check fails, the record holds the results so far and the
    failure. An output that cannot be written raises `OSError`.
    """
    image, files = task.image, participant.files
    references = [*task.tried, task.reference.image] if task.reference else list(task.tried)
    inputs = [image.path, *participant.sidecars.paths_for(image.path), *references]
    # Checksums are taken before the files are used, so that a change meanwhile makes the result
    # stale. That of the image itself comes from the pass that reads its voxels.
    files.begin_read(image.path)
    for name in inputs[1:]:
        files.of(name)

    progress = _ImageProgress(new_record(image, participant), inputs)
    progress.update(reference=task.reference.image if task.reference else None)
    failure = None
    try:
        if opened := _audit_header(participant, image, progress):
            _run_checks(participant, task, *opened, progress)
    except InputError as error:
        failure = error.finding
    except OSError:
        raise
    except Exception as error:
        logger.debug("while checking %s", image.path, exc_info=True)
        cause = f"could not be processed ({type(error).__name__}: {error})"
        failure = InputError(image.path, cause, Code.PROCESSING_FAILED).finding

    record = with_failure(progress.record, failure) if failure else progress.record
    figure_files = write_figures(participant.options, image, record, progress.figures)
    return replace(
        record,
        options=participant.settings_for(image) | {REFERENCES_TRIED: references},
        inputs={name: files.of(name) for name in progress.inputs},
        tables=participant.tables_for(image),
        outputs=(*record.outputs, *figure_files),
    )


class _ImageProgress:
    """The record and figures so far, which are kept if a later check fails."""

    def __init__(self, record: Record, inputs: list[str]) -> None:
        self.record, self.inputs = record, inputs
        self.figures: dict[str, object] = {}

    def update(self, findings: tuple[Finding, ...] = (), **fields: Any) -> None:
        self.record = replace(self.record, findings=(*self.record.findings, *findings), **fields)

    def add(self, check: Check[Any], step: StepResult[Any]) -> None:
        record = self.record.with_results(**{check.name: step.result})
        kept = [finding for finding in record.findings if finding not in step.replaced_findings]
        outputs = (*record.outputs, *step.outputs)
        self.record = replace(record, findings=(*kept, *step.findings), outputs=outputs)
        self.figures |= step.figures
        self.inputs += step.inputs


def _checks_for(image: BIDSImage) -> Iterator[Check[Any]]:
    return (check for check in registry.CHECKS if check.applies_to(image))


def _audit_header(
    participant: Participant, image: BIDSImage, progress: _ImageProgress
) -> tuple[Scan, Sidecars] | None:
    """Record what the header and sidecars say. Return None for an image that is exempt."""
    path = participant.options.bids_dir / image.path
    exempt_by_name, scan = suffixes.exemption_reason(image.path), None
    try:
        require_file(path, image.path)
        exempt_by_content = non_scalar_content(path, image.path)
        if not exempt_by_content:
            wants_checksum = participant.files.begin_read(image.path) and not exempt_by_name
            scan = open_scan(path, image.path, checksum=wants_checksum)
    finally:
        # The scanner is recorded even for a file that cannot be read.
        sidecars = participant.sidecars.read(image.path, scan.n_volumes if scan else None)
        progress.update(
            sidecars.findings,
            scanner=acquisition.scanner(sidecars),
            metadata=acquisition.reported_metadata(sidecars),
        )
    if scan:
        progress.update(scan.findings, acquisition=acquisition.describe_acquisition(scan))
    is_labels = image.suffix in suffixes.MASK_SUFFIXES
    if scan and not exempt_by_name and is_binary(scan):
        exempt_by_content = "a binary mask shows no cortical folding to register"
        is_labels = True
    elif scan and image.suffix not in suffixes.SUFFIXES and is_label_image(scan):
        exempt_by_content = "a segmentation has no intensities to register"
        is_labels = True
    elif participant.in_derivative_dataset and not suffixes.shows_anatomy(image.path):
        exempt_by_name = exempt_by_name or "by its name it is a derivative that shows no anatomy"
    if scan and not (exempt_by_name or exempt_by_content):
        if image.suffix in suffixes.BOLD_SUFFIXES:
            seconds, findings = acquisition.repetition_time(scan, sidecars)
            described = acquisition.describe_acquisition(scan, seconds)
            progress.update(tuple(findings), acquisition=described)
        return scan, sidecars

    exempt = exempt_by_content or exempt_by_name
    template = (
        "It was not registered: {why}." if is_labels else "Only its header was checked: {why}."
    )
    why = explain("exempt", template, why=exempt)
    progress.update((make_finding(Code.LEFT_OUT, why),), exempt=exempt, reference=None)
    if scan and is_labels:
        source, root = participant.source_of(image.path), participant.options.bids_dir
        parents = raw_parents(scan, source, participant.paths, root)
        progress.add(LABELS, check_labels(scan, parents, root, participant.cache))
    elif scan:
        # Reading it to the end verifies its length and its gzip checksum.
        for _ in scan.stored_slabs(8):
            pass
    if scan and not progress.record.fitted_labels:
        _compare_with_source(participant, scan, progress)
    return None


def _compare_with_source(participant: Participant, scan: Scan, progress: _ImageProgress) -> None:
    """Test an exempt image's voxels against its source's. Its result then depends on that file."""
    source = participant.source_of(progress.record.image)
    if source is None:
        return
    participant.files.of(source)
    progress.inputs.append(source)
    # An unreadable source is reported in its own result.
    with suppress(InputError):
        source_scan = open_scan(participant.options.bids_dir / source, source)
        if finding := find_mirrored_voxels(scan, source_scan):
            progress.update((finding,))


def _run_checks(
    participant: Participant, task: Task, scan: Scan, sidecars: Sidecars, progress: _ImageProgress
) -> None:
    context = ImageContext(
        options=participant.options,
        image=task.image,
        scan=scan,
        sidecars=sidecars,
        cache=participant.cache,
        reference_path=task.reference.image if task.reference else None,
        reference_record=task.reference,
        why_no_reference=task.why_no_reference,
        first_echo=task.first_echo,
        demographics=participant.demographics_of(task.image),
    )
    if task.image.suffix == "T1w":
        # An age that cannot be read may be a child's, whose laterality would pass as an adult's.
        progress.update(participant.demographics.findings(_participant_id(task.image)))
    fault = None
    with scan.spooled(participant.options.scratch):
        context.retain_volumes()
        for check in _checks_for(task.image):
            step = check.run(context)
            progress.add(check, step)
            if step.stops_checks:
                fault = step.findings[0]
                break
    if scan.sha256:
        participant.files.finish_read(task.image.path, scan.sha256)
    if fault:
        why = explain(
            "broken_conversion",
            "Its other checks were left out, because the error {code} would mislead them.",
            code=fault.code,
        )
        progress.record = progress.record.with_results(
            flip=without_verdict(Verdict.NOT_CHECKED, why)
        )
        progress.update(reference=None, alignable=False)
        return
    record, reference = progress.record, task.reference
    if record.flip and reference:
        flip = blame_damage(record.flip, record.findings, reference.findings)
        progress.record = record.with_results(flip=flip)
    was_registered = bool(context.comparison and context.comparison.fixed)
    progress.update(
        reference=context.reference.path if context.reference else None,
        alignable=was_registered or context.loaded.can_be_reference,
    )


def write_figures(
    options: Options, image: BIDSImage, record: Record, figures: dict[str, Any]
) -> list[str]:
    """Write all figures to one JSON file, and each key figure to a file of its own as well."""
    if not figures:
        return []
    written = [names.figures(image.stem)]
    write_text(options.out_dir / written[0], to_json({"format_version": OUTPUT_FORMAT} | figures))
    key_figures = {
        name.removeprefix(KEY_FIGURE_PREFIX): uri
        for name, uri in figures.items()
        if name.startswith(KEY_FIGURE_PREFIX)
    }
    for check in _checks_for(image):
        key_figures = check.key_figures(record, figures) | key_figures
    written += [write_key_figure(options, image.stem, *each) for each in key_figures.items()]
    return written
