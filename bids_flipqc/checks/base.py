"""The interface between a check and the rest of the program.

The participant level calls `Check.run` on each image and stores the result. The gate, the group
level and repair call the other hooks on the stored results.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar, Generic, TypeVar

import numpy as np

from bids_flipqc.arrays import Array
from bids_flipqc.bids import names
from bids_flipqc.bids.demographics import NOT_DECLARED, Demographics
from bids_flipqc.bids.index import BIDSImage
from bids_flipqc.bids.sidecars import Sidecars
from bids_flipqc.bids.templates import TemplateFiles
from bids_flipqc.catalogue import Property, Verdict
from bids_flipqc.checks.corrected import CorrectedDataset
from bids_flipqc.checks.dicom.folders import DicomFolders
from bids_flipqc.checks.flip.compute import FlipOutcome
from bids_flipqc.checks.flip.result import DECIDED_VERDICTS
from bids_flipqc.checks.images import ImageCache, ImageFile, LoadedImage, select_volumes
from bids_flipqc.checks.participant import ParticipantResults
from bids_flipqc.checks.record import Record
from bids_flipqc.checks.regions.files import AtlasFiles
from bids_flipqc.evidence.claims import Claim, Relation
from bids_flipqc.evidence.conclusions import Suspect
from bids_flipqc.evidence.outcomes import Outcome
from bids_flipqc.files import atomic_writer
from bids_flipqc.findings import Explanation, Finding, ImageFinding
from bids_flipqc.image.reference_volume import candidate_volumes, reference_volume, sampled_volumes
from bids_flipqc.image.scan import Scan
from bids_flipqc.image.writing import Correction
from bids_flipqc.plotting import raster
from bids_flipqc.tables import Column

ResultT = TypeVar("ResultT")

# A stored figure whose name is this and a finding's code is shown with that finding's flag.
KEY_FIGURE_PREFIX = "key:"


@dataclass(frozen=True, kw_only=True)
class CheckOptions:
    """The options that the checks read. Paths are absolute, as jobs may run on other machines.

    Each is as in `bids_flipqc.check_dataset`. `scratch` is the folder for temporary files.
    """

    bids_dir: Path
    out_dir: Path
    cost: str = "auto"
    save_aligned: bool = False
    template: TemplateFiles | None = None
    fingerprints: bool = True
    atlas: AtlasFiles | None = None
    dicom: DicomFolders | None = None
    threshold: float | None = None
    noise_percent: float | None = None
    estimate_motion: bool = True
    head_radius_mm: float | None = None
    maps: bool = True
    ssd_series: bool = False
    scratch: Path | None = None


def write_key_figure(options: CheckOptions, stem: str, label: str, data_uri: str) -> str:
    """Write the figure of an image's flag, and return its path in the output folder."""
    content, extension = raster.decode_data_uri(data_uri)
    name = names.key_figure(stem, label, extension)
    with atomic_writer(options.out_dir / name) as stream:
        stream.write(content)
    return name


@dataclass(frozen=True, kw_only=True)
class ImageContext:
    """Everything that a check is given about one image.

    Attributes
    ----------
    cache : ImageCache
        The participant's other images.
    reference_path : str or None
        The image that it is compared with. None for the participant's first image.
    why_no_reference : Explanation or None
        Set if it has no reference and will not be the reference of another image.
    first_echo : Record or None
        For a later echo of a multi-echo run, the stored result of the first echo.
    """

    options: CheckOptions
    image: BIDSImage
    scan: Scan
    sidecars: Sidecars
    cache: ImageCache
    reference_path: str | None = None
    reference_record: Record | None = None
    why_no_reference: Explanation | None = None
    first_echo: Record | None = None
    demographics: Demographics = NOT_DECLARED

    def retain_volumes(self) -> None:
        """Have the first pass over a series keep the volumes that `loaded` will need."""
        if self.scan.n_volumes > 1:
            self.scan.retain(sampled_volumes(self.scan))
            self.scan.retain(candidate_volumes(self.scan, self.selected_volumes))

    @cached_property
    def selected_volumes(self) -> list[int] | None:
        """The volumes from which the reference volume is made. See `select_volumes`."""
        return select_volumes(self.image.path, self.scan, self.sidecars)

    @cached_property
    def loaded(self) -> LoadedImage:
        """The image's reference volume, which is read when a check first asks for it."""
        image = LoadedImage(
            self.image.path, reference_volume(self.scan, self.selected_volumes, digest=True)
        )
        self.cache.add(image.path, image)
        return image

    @property
    def file(self) -> ImageFile:
        """The image as the tests that also run outside a dataset take it."""
        suffix, volumes = self.image.suffix, self.selected_volumes
        return ImageFile(suffix, self.scan, self.sidecars, volumes, self.loaded)

    @cached_property
    def reference(self) -> LoadedImage | None:
        """The image that it is compared with, or None if there is none that can be read."""
        return self.cache.load(self.reference_path) if self.reference_path else None

    @cached_property
    def comparison(self) -> FlipOutcome | None:
        """The registration of the reference to the image, as stored and mirrored."""
        loaded, reference = self.loaded, self.reference
        return self.cache.compare(loaded, reference) if reference else None

    @property
    def template_through_reference(self) -> Array | None:
        """The (4, 4) affine from the bundled template, chained through a decided flip check."""
        result = self.comparison.result if self.comparison else None
        if not (self.reference and result and result.verdict in DECIDED_VERDICTS):
            return None
        agrees = result.verdict == Verdict.NO_FLIP
        image_to_reference = result.transform_original if agrees else result.transform_flipped
        if self.reference.template_to_image is None:
            return None
        return np.linalg.solve(np.array(image_to_reference), self.reference.template_to_image)


@dataclass(frozen=True)
class StepResult(Generic[ResultT]):
    """What one check found out about one image.

    Attributes
    ----------
    result : ResultT or None
        Stored in the image's record under `Check.name`.
    findings : tuple of Finding
    replaced_findings : tuple of Finding
        Earlier findings that `findings` repeat with more detail.
    figures : mapping
        JSON content by figure name, which the check's page section is given.
    inputs : tuple of str
        Further files of the dataset on which the result depends.
    outputs : tuple of str
        The files that were written, relative to the output folder.
    stops_checks : bool
        Whether the first of `findings` is a fault that would mislead the later checks.
    """

    result: ResultT | None = None
    findings: tuple[Finding, ...] = ()
    replaced_findings: tuple[Finding, ...] = ()
    figures: Mapping[str, object] = field(default_factory=dict)
    inputs: tuple[str, ...] = ()
    outputs: tuple[str, ...] = ()
    stops_checks: bool = False


@dataclass(frozen=True, kw_only=True)
class FollowUpContext:
    """What a check is given once all of a participant's results are stored.

    `stems` has the path without its extension of each image that may be updated, and
    `template_setting` identifies ``--template``.
    """

    options: CheckOptions
    cache: ImageCache
    stems: Mapping[str, str]
    template_setting: Mapping[str, object]


@dataclass(frozen=True, kw_only=True)
class DatasetResults:
    """A dataset's stored results, stale ones too, in the order of their paths.

    `people` is the ``person`` column of ``participants.tsv``. Like `participants`, it is by label.
    `memory` has what each check asked an earlier group level to keep, by `Check.name`.
    """

    options: CheckOptions
    records: Sequence[Record]
    participants: Mapping[str, ParticipantResults]
    people: Mapping[str, str]
    memory: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Comparison:
    """What one check found by comparing participants.

    Attributes
    ----------
    relations : sequence of Relation
        Between images of two labels. They may ask for a review, but decide nothing.
    result : object
        Passed on to `Check.summarise`.
    memory : object
        JSON content to keep for later runs, which may lack the voxels.
    """

    findings: Sequence[ImageFinding] = ()
    relations: Sequence[Relation] = ()
    result: Any = None
    memory: Any = None


@dataclass(frozen=True, kw_only=True)
class GroupResults:
    """What a check is given to summarise: the results, and what the gate made of them.

    `comparisons` is by `Check.name`, and `dataset_findings` are those that are on no one image.
    """

    options: CheckOptions
    records: Sequence[Record]
    participants: Mapping[str, ParticipantResults]
    suspects: Mapping[str, Suspect]
    comparisons: Mapping[str, Comparison]
    dataset_findings: Sequence[Finding]


@dataclass(frozen=True)
class PageTable:
    """A table that the group page sorts and filters.

    Each column is a heading and the type of its cells: "text", "number", "image", "badge", ...
    """

    name: str
    columns: Sequence[tuple[str, str]]
    rows: Sequence[Sequence[Any]]


@dataclass(frozen=True, kw_only=True)
class GroupReport:
    """What one check adds to the group level's outputs.

    Attributes
    ----------
    files : mapping
        By file name, the text to write, in pieces. None removes a file that is out of date.
    section : object or None
        Given to `Check.group_template` as ``section``. None leaves the section out.
    page_tables : sequence of PageTable
    alerts : sequence of str
        Sentences for the banner at the top of the group page.
    summary : mapping
        Further keys of ``group_summary.json``.
    """

    files: Mapping[str, Iterable[str] | None] = field(default_factory=dict)
    section: object | None = None
    page_tables: Sequence[PageTable] = ()
    alerts: Sequence[str] = ()
    summary: Mapping[str, object] = field(default_factory=dict)


class Check(Generic[ResultT]):
    """The base class of a check. Override what the check needs; the defaults do nothing.

    Attributes
    ----------
    name : str
        The key of the check's result in an image's stored record.
    result_type : type
        The frozen dataclass of that result.
    option_names : tuple of str
        The `CheckOptions` that the result depends on. A change to one makes the check run again.
    image_template, group_template : str or None
        Its sections of the participant page and the group page, relative to ``checks/``. The first
        is given ``check``, ``record``, ``result``, ``figures`` and ``oriented``. The second is
        given ``check``, ``section``, ``tables`` and the macro ``table``.
    title : str
        The link to its section of the group page.
    page_position : int
        Sections with a lower number come first.
    tables : mapping
        By file name, the definition of each column of its group tables.
    methods : str
        A sentence for a paper's methods. ``[@key]`` cites an entry of ``report/references.bib``.
    judges : Property or None
        A property that does not follow from the axis change, and that `judge` decides.
    """

    name: ClassVar[str]
    result_type: type[ResultT]
    option_names: ClassVar[tuple[str, ...]] = ()
    image_template: ClassVar[str | None] = None
    group_template: ClassVar[str | None] = None
    title: ClassVar[str] = ""
    page_position: ClassVar[int] = 100
    tables: ClassVar[Mapping[str, Mapping[str, Column]]] = {}
    methods: ClassVar[str] = ""
    judges: ClassVar[Property | None] = None

    def applies_to(self, image: BIDSImage) -> bool:
        """Return whether `run` is to be called on an image that is not exempt."""
        return True

    def settings(self, options: CheckOptions) -> dict[str, object]:
        """Return the values of the options that the result depends on, by name."""
        return {name: getattr(options, name) for name in self.option_names}

    def require_inputs(self, options: CheckOptions) -> None:
        """Raise `InputError`, before any job starts, if a file among the options is unusable."""

    def prepare(self, options: CheckOptions) -> None:
        """Do once, before the participant level's jobs start, the work that they share."""

    def run(self, context: ImageContext) -> StepResult[ResultT]:
        """Check one image. An `InputError` skips the later checks."""
        return StepResult()

    def key_figures(self, record: Record, figures: Mapping[str, Any]) -> dict[str, str]:
        """Choose among all of an image's figures those for its flags, as data URIs by code."""
        return {}

    def carry_over(self, earlier: Record, record: Record) -> Record:
        """Add to a new record what still holds of the one that it replaces."""
        return record

    def follow_up(
        self, participant: ParticipantResults, context: FollowUpContext
    ) -> Iterable[Record]:
        """Do the work that must wait for all the checks' evidence, and yield updated records."""
        return ()

    # What the gate asks. No voxel is read, except to compare participants.

    def why_stale(
        self, record: Record, who: Demographics, template_setting: Mapping[str, object]
    ) -> Explanation | None:
        """Say why a result is out of date although the dataset's files are as they were."""
        return None

    def find_gaps(self, participant: ParticipantResults) -> Iterable[ImageFinding]:
        """Report the work that is still to be done on a participant."""
        return ()

    def evidence(self, participant: ParticipantResults) -> Iterable[Claim | Relation]:
        """Say what the current results show of each image's axis change.

        A decisive claim that an image is wrong needs a finding too, as only a flag fails the gate.
        """
        return ()

    def judge(self, record: Record) -> Outcome:
        """Return the outcome of the property `judges`. An open flag on the image overrules it."""
        raise NotImplementedError

    def revise_findings(
        self,
        participant: ParticipantResults,
        findings: list[ImageFinding],
        dataset_findings: Sequence[Finding],
    ) -> list[ImageFinding]:
        """Return a participant's findings, with what its results show together."""
        return findings

    def compare_participants(self, dataset: DatasetResults) -> Comparison:
        """Find what only the whole dataset shows."""
        return Comparison()

    # What repair and the reports ask

    def why_repair_fails(
        self, record: Record, correction: Correction, dataset: CorrectedDataset
    ) -> Explanation | None:
        """Check an image again as a correction would leave it, and object if it is then wrong."""
        return None

    def summarise(self, group: GroupResults) -> GroupReport:
        """Summarise the stored results of a dataset."""
        return GroupReport()

    def has_run(self, record: Record) -> bool:
        """Return whether an image's record holds anything from this check."""
        return self.result_of(record) is not None

    def result_of(self, record: Record) -> ResultT | None:
        """Return this check's result in an image's record, or None if it has none."""
        result = record.results.get(self.name)
        return result if isinstance(result, self.result_type) else None
