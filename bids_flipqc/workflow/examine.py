"""One image's way from file to record: the steps in order, each of which adds a part."""

import logging
from collections.abc import Generator, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bids_flipqc.catalogue import Code
from bids_flipqc.dataset import acquisition, kinds
from bids_flipqc.dataset.index import Image
from bids_flipqc.dataset.records import REVISION, TRIED, Record
from bids_flipqc.dataset.sidecars import Sidecars
from bids_flipqc.files import require_file
from bids_flipqc.findings import Finding, InputError, found
from bids_flipqc.flip.result import FlipResult
from bids_flipqc.image.contents import why_no_picture
from bids_flipqc.image.digest import sampled_volumes
from bids_flipqc.image.reading import open_scan
from bids_flipqc.image.representative import candidate_volumes, representative
from bids_flipqc.image.scan import Scan
from bids_flipqc.temporal.metrics import Settings, measure
from bids_flipqc.temporal.result import TemporalResult
from bids_flipqc.workflow.figures import write_figures
from bids_flipqc.workflow.participant import Participant
from bids_flipqc.workflow.references import Still, volumes_to_align
from bids_flipqc.workflow.steps.fingerprint import fingerprint_part
from bids_flipqc.workflow.steps.flip import flip_part, unchecked_part
from bids_flipqc.workflow.steps.gradients import gradients_part
from bids_flipqc.workflow.steps.part import Part
from bids_flipqc.workflow.steps.run import bold_pictures, bold_record, write_run_files
from bids_flipqc.workflow.steps.side import side_part
from bids_flipqc.workflow.steps.template import template_part

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Task:
    """`tried` are references that gave no verdict. `alone` says why no check is to be expected."""

    image: Image
    reference: Record | None = None
    tried: tuple[str, ...] = ()
    first_echo: Record | None = None
    alone: str | None = None


def blank_record(image: Image, participant: Participant) -> Record:
    return Record(
        revision=REVISION,
        image=image.path,
        participant_id=image.path.partition("/")[0],
        session=image.session,
        kind=image.kind,
        person=participant.person,
        findings=image.findings,
    )


def failed(record: Record, finding: Finding) -> Record:
    flip = FlipResult(verdict="ERROR", reason=finding.message)
    exempt = kinds.why_exempt(record.image)
    return replace(record, flip=None if exempt else flip, findings=(finding, *record.findings))


def examine(participant: Participant, task: Task) -> Record:
    """An `OSError` is passed on: it is the output's, as reading raises `InputError`."""
    image, files = task.image, participant.files
    reference = [task.reference.image] if task.reference else []
    inputs = [image.path, *participant.sidecars.companions(image.path), *task.tried, *reference]
    # The image's own digest comes from the pass that reads its voxels.
    files.expect(image.path)
    for name in inputs[1:]:
        files.of(name)
    record = replace(blank_record(image, participant), reference=next(iter(reference), None))
    figures: dict[str, Any] = {}
    try:
        for part in _parts(participant, task):
            record = _joined(record, part)
            figures |= part.figures
            inputs += part.inputs
    except InputError as error:
        record = failed(record, error.finding)
    except OSError:
        raise
    except Exception as error:
        logger.debug("while examining %s", image.path, exc_info=True)
        message = f"{image.path}: could not be processed ({type(error).__name__}: {error})"
        record = failed(record, found(Code.PROCESSING_FAILED, message))
    if figures:
        written = write_figures(participant.options.out_dir, image.stem, record, figures)
        record = _joined(record, Part(outputs=written))
    return replace(
        record,
        options=participant.settings_for(image) | {TRIED: [*task.tried, *reference]},
        inputs={name: files.of(name) for name in inputs},
    )


def _joined(record: Record, part: Part) -> Record:
    kept = [finding for finding in record.findings if finding not in part.revises]
    findings, outputs = (*kept, *part.findings), (*record.outputs, *part.outputs)
    return replace(record, findings=findings, outputs=outputs, **part.values)


def _parts(participant: Participant, task: Task) -> Iterator[Part]:
    image, o = task.image, participant.options
    opened = yield from _open(participant, image)
    if opened is None:
        return
    scan, sidecars = opened
    if scan.n_volumes > 1:
        scan.retain(sampled_volumes(scan))
    if image.kind in kinds.RUN_KINDS:
        # The passes for the metrics then serve the flip check too.
        scan.retain(candidate_volumes(scan))
        with scan.spooled(o.scratch):
            yield from _run_parts(participant, task, scan, sidecars)
    volumes = volumes_to_align(image.path, scan, sidecars)
    if image.kind == "dwi":
        scan.retain(candidate_volumes(scan, volumes))
        yield gradients_part(scan, o.bids_dir, participant.sidecars.companions(image.path))
    still = participant.stills.keep(Still(image.path, representative(scan, volumes, digest=True)))
    if scan.sha256:
        participant.files.offer(image.path, scan.sha256)
    yield _voxels_part(still, image)
    if image.kind == "T1w":
        yield side_part(still)
        if o.template:
            yield template_part(still, o.template)
    reference = task.reference and participant.stills.load(task.reference.image)
    if reference:
        checked = participant.stills.check(still, reference)
        yield flip_part(
            checked, still, reference, image.stem, o.out_dir if o.save_aligned else None
        )
    else:
        yield unchecked_part(still, task.alone)
    if o.fingerprints:
        yield fingerprint_part(
            o.out_dir, image.stem, still, (checked, reference) if reference else None
        )


def _open(
    participant: Participant, image: Image
) -> Generator[Part, None, tuple[Scan, Sidecars] | None]:
    """The header and the sidecars. Returns None for an image that has no sides to judge."""
    path = participant.options.bids_dir / image.path
    try:
        require_file(path, image.path)
        exempt = why_no_picture(path, image.path)
        checksum = participant.files.expect(image.path) and not kinds.why_exempt(image.path)
        scan = None if exempt else open_scan(path, image.path, checksum=checksum)
    except InputError:
        yield _described(participant.sidecars.read(image.path, None))
        raise
    sidecars = participant.sidecars.read(image.path, scan.n_volumes if scan else None)
    yield _described(sidecars)
    if scan:
        yield Part(values={"acquisition": acquisition.describe(scan)}, findings=scan.findings)
        exempt = kinds.why_exempt(image.path)
        if not exempt:
            return scan, sidecars
    left_out = found(Code.LEFT_OUT, f"Left out: {exempt}.")
    yield Part(values={"exempt": exempt, "reference": None}, findings=(left_out,))
    # Reading it through verifies its length and checksum.
    for _ in scan.stored_slabs(8) if scan else ():
        pass
    return None


def _described(sidecars: Sidecars) -> Part:
    scanner, metadata = acquisition.scanner(sidecars), acquisition.shown_metadata(sidecars)
    return Part(values={"scanner": scanner, "metadata": metadata}, findings=sidecars.findings)


def _voxels_part(still: Still, image: Image) -> Part:
    findings, share = [], still.image.non_finite_share
    if share and image.kind not in kinds.RUN_KINDS:
        message = f"{share:.2%} of the voxels hold NaN or infinity, read as 0."
        findings.append(found(Code.NON_FINITE_VOXELS, message))
    if np.ptp(still.image.volume.data) == 0:
        return Part(
            findings=(*findings, found(Code.IMAGE_BLANK, "Every voxel has the same value."))
        )
    return Part(values={"voxels": still.image.digest}, findings=tuple(findings))


def _run_parts(
    participant: Participant, task: Task, scan: Scan, sidecars: Sidecars
) -> Generator[Part, None, TemporalResult]:
    o, first = participant.options, task.first_echo
    seconds, findings = acquisition.repetition_time(scan, sidecars)
    yield Part(values={"acquisition": acquisition.describe(scan, seconds)}, findings=(*findings,))
    motion = participant.motion_of(first, scan.n_volumes) if first else None
    source = first.image if first and motion is not None else None
    settings = Settings(
        threshold=o.threshold,
        noise_percent=o.noise_percent,
        motion=motion,
        estimate_motion=o.estimate_motion,
        head_radius_mm=o.head_radius_mm,
        declared_noise_volumes=acquisition.declared_noise_volumes(sidecars),
        scratch=o.scratch,
    )
    result = measure(scan, settings)
    if first is None:
        participant.keep_motion(task.image.path, result)
    written = write_run_files(o.out_dir, task.image.stem, scan, result, o.maps, o.ssd_series)
    yield Part(
        values={"bold": bold_record(result, source)},
        findings=result.findings,
        figures=bold_pictures(scan, result, automatic_mask=o.threshold is None),
        inputs=(source,) if source else (),
        outputs=tuple(written),
    )
    return result
