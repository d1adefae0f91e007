"""Everything that is done to one image of a dataset."""

import logging
from dataclasses import replace
from typing import Any

import numpy as np

from bids_flipqc.arrays import Array
from bids_flipqc.catalogue import Code
from bids_flipqc.dataset import acquisition, names, pairing
from bids_flipqc.dataset.fingerprints import Fingerprints
from bids_flipqc.dataset.index import Image
from bids_flipqc.dataset.records import FORMAT_VERSION, Record, to_json
from bids_flipqc.dataset.sidecars import SidecarFinder, Sidecars
from bids_flipqc.files import write_text
from bids_flipqc.findings import Finding, InputError, found
from bids_flipqc.flip.check import Checked, Reference, check, unusable
from bids_flipqc.flip.result import FlipResult
from bids_flipqc.image.head import NoTissueError
from bids_flipqc.image.reading import open_scan
from bids_flipqc.image.representative import (
    Representative,
    candidate_volumes,
    representative,
    unweighted_volumes,
)
from bids_flipqc.image.scan import Scan
from bids_flipqc.report.flip_pictures import flip_pictures
from bids_flipqc.temporal.metrics import Settings, measure
from bids_flipqc.temporal.result import MOTION_COLUMNS
from bids_flipqc.workflow.anatomicals import Anatomical, Anatomicals, score_laterality
from bids_flipqc.workflow.options import Options
from bids_flipqc.workflow.steps.flip import write_aligned
from bids_flipqc.workflow.steps.run import bold_pictures, bold_record, write_run_files

logger = logging.getLogger(__name__)

_FURTHER_REFERENCES = 2


class Participant:
    """What a participant's examinations share. `images` are all that may serve as references."""

    def __init__(self, options: Options, images: list[Image], person: str | None) -> None:
        self.options, self.images, self.person = options, images, person
        self.files = Fingerprints(options.bids_dir)
        self.sidecars = SidecarFinder(options.bids_dir)
        self.anatomicals = Anatomicals(options.bids_dir, self.files)

    def settings_for(self, image: Image) -> dict[str, Any]:
        """The options that bear on an image's result."""
        o, settings = self.options, dict[str, Any]()
        if pairing.why_left_out(image):
            return settings
        if image.kind == "T1w" and o.template:
            paths = o.template.image, o.template.mask
            settings["template"] = [self.files.of(str(path)).sha256 for path in paths]
        if image.kind == "bold":
            keys = ("threshold", "noise_percent", "estimate_motion", "maps", "ssd_series")
            settings |= {key: getattr(o, key) for key in keys}
        return settings | {"cost": o.cost, "save_aligned": o.save_aligned}


def blank_record(image: Image, participant: Participant) -> Record:
    references = pairing.references(image, participant.images)
    return Record(
        image=image.path,
        participant_id=image.path.partition("/")[0],
        session=image.session,
        kind=image.kind,
        person=participant.person,
        reference=references[0].path if references else None,
        findings=image.findings,
    )


def failed(record: Record, image: Image, finding: Finding) -> Record:
    flip = (
        None if pairing.why_left_out(image) else FlipResult(verdict="ERROR", reason=finding.message)
    )
    return replace(record, flip=flip, findings=(finding, *record.findings))


class Examination:
    """One image's way from file to record. `motion` is shared by the echoes of a run."""

    def __init__(
        self, participant: Participant, image: Image, motion: tuple[str, Array] | None
    ) -> None:
        self._participant, self._options, self._image = participant, participant.options, image
        self.motion = motion
        self._record = blank_record(image, participant)
        self._inputs = [image.path, *participant.sidecars.companions(image.path)]
        self._tried: list[str] = []
        self._outputs: list[str] = []
        self._drawn: dict[str, Any] = {}

    def run(self) -> Record:
        """An `OSError` is passed on: it is the output's, as reading raises `InputError`."""
        image, files = self._image, self._participant.files
        for name in self._inputs:
            files.of(name)
        try:
            self._examine()
        except InputError as error:
            self._record = failed(self._record, image, error.finding)
        except OSError:
            raise
        except Exception as error:
            logger.debug("while examining %s", image.path, exc_info=True)
            message = f"{image.path}: could not be processed ({type(error).__name__}: {error})"
            self._record = failed(self._record, image, found(Code.PROCESSING_FAILED, message))
        if self._drawn:
            self._outputs.append(names.figures(image.stem))
            content = to_json({"format_version": FORMAT_VERSION} | self._drawn)
            write_text(self._options.out_dir / self._outputs[-1], content)
        return replace(
            self._record,
            options=self._participant.settings_for(image) | {"references_tried": self._tried},
            inputs={name: files.of(name) for name in self._inputs + self._tried},
            outputs=tuple(self._outputs),
        )

    def _set(self, **values: Any) -> None:
        self._record = replace(self._record, **values)

    def _find(self, *findings: Finding) -> None:
        self._set(findings=(*self._record.findings, *findings))

    def _describe(self, n_volumes: int | None) -> Sidecars:
        sidecars = self._participant.sidecars.read(self._image.path, n_volumes)
        self._set(
            scanner=acquisition.scanner(sidecars), metadata=acquisition.shown_metadata(sidecars)
        )
        self._find(*sidecars.findings)
        return sidecars

    def _examine(self) -> None:
        image = self._image
        try:
            scan = open_scan(self._options.bids_dir / image.path, image.path)
        except InputError:
            self._describe(None)
            raise
        sidecars = self._describe(scan.n_volumes)
        self._set(acquisition=acquisition.describe(scan))
        self._find(*scan.findings)
        if reason := pairing.why_left_out(image):
            self._find(found(Code.LEFT_OUT, reason))
            # Reading it through verifies its length and checksum.
            for _ in scan.stored_slabs(8):
                pass
            return

        if image.kind in pairing.REFERENCE_KINDS:
            anatomical = self._participant.anatomicals.load(image.path)
            still = anatomical.image
            if image.kind == "T1w" and self._options.template:
                laterality, findings = score_laterality(anatomical, self._options.template)
                self._set(laterality=laterality)
                self._find(*findings)
        else:
            volumes = sidecars.volumes
            if image.kind == "bold":
                # The passes for the metrics then serve the flip check too.
                scan.retain(candidate_volumes(scan))
                self._measure(scan, sidecars)
            elif volumes is None:
                volumes = unweighted_volumes(scan)
            still = representative(scan, volumes)
        if still.non_finite_share and image.kind != "bold":
            message = f"{still.non_finite_share:.2%} of the voxels hold NaN or infinity, read as 0."
            self._find(found(Code.NON_FINITE_VOXELS, message))
        if np.ptp(still.volume.data) == 0:
            self._find(found(Code.IMAGE_BLANK, "Every voxel has the same value."))
        self._check(still)

    def _measure(self, scan: Scan, sidecars: Sidecars) -> None:
        o = self._options
        seconds, findings = acquisition.repetition_time(scan, sidecars)
        self._set(acquisition=acquisition.describe(scan, seconds))
        source, parameters = None, None
        if self.motion and len(self.motion[1]) == scan.n_volumes:
            source, parameters = self.motion
            self._inputs.append(source)
        settings = Settings(
            threshold=o.threshold,
            noise_percent=o.noise_percent,
            motion=parameters,
            estimate_motion=o.estimate_motion,
            scratch=o.scratch,
        )
        result = measure(scan, settings)
        if self.motion is None and result.fd_mean is not None:
            columns = [result.series[name] for name in MOTION_COLUMNS]
            self.motion = self._image.path, np.column_stack(columns)
        self._find(*findings, *result.findings)
        self._set(bold=bold_record(result, source))
        self._outputs += write_run_files(
            o.out_dir, self._image.stem, scan, result, o.maps, o.ssd_series
        )
        self._drawn |= bold_pictures(scan, result)

    def _check(self, still: Representative) -> None:
        image, o = self._image, self._options
        candidates = pairing.references(image, self._participant.images)
        anatomical, self._tried = self._participant.anatomicals.choose(candidates)
        self._set(reference=anatomical and anatomical.path)
        if anatomical is None:
            if image.kind not in pairing.REFERENCE_KINDS:
                reason = "The participant has no T1w or T2w to check it against."
                if self._tried:
                    reason = f"Its reference, {self._tried[0]}, could not be read."
                self._set(flip=FlipResult(verdict="NOT_CHECKED", reason=reason))
            return
        if isinstance(anatomical.prepared, NoTissueError):
            self._set(flip=unusable("reference", anatomical.prepared))
            return
        checked = check(anatomical.prepared, still, o.cost)
        if _is_undecided(checked) and (decided := self._try_others(still, candidates)):
            anatomical, checked = decided
            self._set(reference=anatomical.path)
        # The check returns the header's findings with what it has learnt about them.
        others = tuple(f for f in self._record.findings if f not in still.geometry.findings)
        self._set(
            flip=replace(checked.result, findings=()), findings=others + checked.result.findings
        )
        if checked.fixed:
            self._drawn["flip"] = flip_pictures(checked.fixed, anatomical.underlay, checked.result)
        if o.save_aligned:
            written = write_aligned(o.out_dir, image.stem, anatomical.image, still, checked.result)
            self._outputs += written.values()

    def _try_others(
        self, still: Representative, candidates: list[Image]
    ) -> tuple[Anatomical, Checked] | None:
        """A poor reference, such as a localizer, must not hide what a better one would show."""
        for candidate in candidates[len(self._tried) :][:_FURTHER_REFERENCES]:
            other, _ = self._participant.anatomicals.choose([candidate])
            self._tried.append(candidate.path)
            if other and isinstance(other.prepared, Reference):
                checked = check(other.prepared, still, self._options.cost)
                if not _is_undecided(checked):
                    return other, checked
        return None


def _is_undecided(checked: Checked) -> bool:
    misoriented = any(finding.code == Code.AXES_MISORIENTED for finding in checked.result.findings)
    return checked.result.verdict == "INCONCLUSIVE" and not misoriented
