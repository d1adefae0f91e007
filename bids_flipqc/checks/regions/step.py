"""The regions check in the pipeline: normalising a run, and gathering a dataset's coverage.

The space is that of ``--template``, and otherwise MNI152NLin2009cAsym. Unlike the other checks,
this one runs after all of a participant's images, once it is known which runs can be trusted. It
works from the stored results, so a new atlas does not make the metrics be computed again.
"""

import hashlib
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import ClassVar

import numpy as np

from bids_flipqc.arrays import Array
from bids_flipqc.bids import names
from bids_flipqc.catalogue import Code
from bids_flipqc.checks.base import (
    Check,
    CheckOptions,
    Comparison,
    DatasetResults,
    FollowUpContext,
    GroupReport,
    GroupResults,
    PageTable,
)
from bids_flipqc.checks.bold.step import BOLD
from bids_flipqc.checks.participant import ParticipantResults
from bids_flipqc.checks.record import Record
from bids_flipqc.checks.regions.lookup_table import read_lookup_table
from bids_flipqc.checks.regions.normalise import (
    RunToNormalise,
    events_without_locations,
    load_atlas,
    normalise_run,
)
from bids_flipqc.checks.regions.result import (
    PAGE_COLUMNS,
    TSV_COLUMNS,
    GroupCoverage,
    Normalisation,
    page_rows,
    regions_table,
)
from bids_flipqc.checks.regions.t1w_paths import T1wPath, find_t1w_paths
from bids_flipqc.files import read_json_object
from bids_flipqc.findings import (
    Finding,
    ImageFinding,
    InputError,
    explain,
    make_finding,
)


class RegionsCheck(Check[Normalisation]):
    """The anatomical location of a BOLD run's artifacts, and its coverage of an atlas."""

    name = "placement"
    result_type = Normalisation
    image_template = "regions/section.html"
    group_template = "regions/group_section.html"
    title = "Coverage"
    page_position = 50
    tables: ClassVar = {names.GROUP_REGIONS: TSV_COLUMNS}
    methods = "Each BOLD run's coverage of the regions of an atlas was measured in template space."

    def has_run(self, record: Record) -> bool:
        result = self.result_of(record)
        return result is not None and result.atlas is not None

    def require_inputs(self, options: CheckOptions) -> None:
        if options.atlas:
            load_atlas(options.atlas, options.template)

    def follow_up(
        self, participant: ParticipantResults, context: FollowUpContext
    ) -> Iterator[Record]:
        """Bring up to date the anatomical locations of each run's events, and its coverage."""
        paths = find_t1w_paths(participant)
        for run in participant.stored:
            if not run.bold or run.image not in context.stems:
                continue
            path, stem = paths[run.image], context.stems[run.image]
            inputs_hash = _hash_inputs(path, context.template_setting)
            if not _needs_update(run, inputs_hash, context.options):
                continue
            request = RunToNormalise(
                record=run,
                stem=stem,
                events=events_without_locations(run.bold.events, run.normalisation),
                t1w=path.through[-1].image if path.through else None,
                run_to_t1w=path.run_to_t1w,
                why_not=path.why_none,
                inputs_hash=inputs_hash,
            )
            step, events = normalise_run(request, context.options, context.cache)
            updated = run.with_results(bold=replace(run.bold, events=events), placement=step.result)
            others = [name for name in run.outputs if name != names.regions(stem)]
            yield replace(updated, outputs=(*others, *step.outputs))

    def revise_findings(
        self,
        participant: ParticipantResults,
        findings: list[ImageFinding],
        dataset_findings: Sequence[Finding],
    ) -> list[ImageFinding]:
        """Withdraw the events' locations if a run's left and right have since been questioned."""
        runs = [run for run in participant.stored if run.normalisation]
        if not runs:
            return findings
        paths, withdrawn = find_t1w_paths(participant, dataset_findings), {}
        for run in runs:
            if run.bold and not paths[run.image].through:
                unlocated = events_without_locations(run.bold.events, run.normalisation)
                for event, plain in zip(run.bold.events, unlocated, strict=False):
                    located = ImageFinding(run.image, event.finding)
                    withdrawn[located] = ImageFinding(run.image, plain.finding)
        return [withdrawn.get(each, each) for each in findings]

    def compare_participants(self, dataset: DatasetResults) -> Comparison:
        """Report the runs that were not measured with the atlas in use as stale."""
        atlas, gaps = dataset.options.atlas, []
        for run in dataset.records:
            used = run.normalisation.atlas if run.normalisation else None
            if run.bold and atlas and used != atlas.digest:
                why = explain("atlas_added", "This result was made without the atlas.")
                if used:
                    why = explain("atlas_changed", "This result was made with another atlas.")
                gaps.append(ImageFinding(run.image, make_finding(Code.STALE_RESULT, why)))
        return Comparison(gaps)

    def summarise(self, group: GroupResults) -> GroupReport:
        coverage = self._gather_coverage(group)
        if coverage is None:
            return GroupReport(files={names.GROUP_REGIONS: None})
        return GroupReport(
            files={names.GROUP_REGIONS: regions_table(coverage)},
            section=coverage,
            page_tables=[PageTable("regions", PAGE_COLUMNS, page_rows(coverage))],
        )

    def _gather_coverage(self, group: GroupResults) -> GroupCoverage | None:
        """Read the runs' coverage of the atlas given, or else of the one that most runs have."""
        atlas = group.options.atlas
        runs = [record for record in group.records if BOLD.result_of(record)]
        results = [self.result_of(run) for run in runs]
        used = Counter(result.atlas for result in results if result and result.atlas)
        if not (atlas or used):
            return None
        digest = atlas.digest if atlas else used.most_common(1)[0][0]
        regions = tuple(read_lookup_table(atlas.table).names.values()) if atlas else ()
        why_no_path = {
            run: path.why_none.text
            for participant in group.participants.values()
            for run, path in find_t1w_paths(participant, group.dataset_findings).items()
            if path.why_none
        }
        values, reasons = {}, {}
        for run, result in zip(runs, results, strict=True):
            if result is None or result.atlas != digest:
                reasons[run.image] = "it was not measured with this atlas"
                continue
            try:
                regions, stored = _read_coverage(group.options.out_dir, run, regions)
            except InputError as error:
                reasons[run.image] = str(error)
                continue
            if reason := why_no_path.get(run.image) or result.reason:
                reasons[run.image] = reason
            else:
                values[run.image] = stored
        missing = np.full((2, len(regions)), np.nan, dtype=np.float32)
        images = [run.image for run in runs]
        table = np.array([values.get(image, missing) for image in images])
        table = table.reshape(len(images), *missing.shape)
        return GroupCoverage(regions, images, table[:, 0], table[:, 1], reasons)


REGIONS = RegionsCheck()


def _hash_inputs(path: T1wPath, template_setting: Mapping[str, object]) -> str:
    """Hash every input of a normalisation except the atlas. A change makes the result stale."""
    steps = [(r.image, r.sha256, r.flip and r.flip.transform_original) for r in path.through]
    reason_code = path.why_none.reason_code if path.why_none else None
    content = repr((steps, reason_code, template_setting))
    return hashlib.sha256(content.encode(errors="replace")).hexdigest()[:32]


def _needs_update(run: Record, inputs_hash: str, options: CheckOptions) -> bool:
    atlas, stored = options.atlas, run.normalisation
    if stored is None:
        events = run.bold.events if run.bold else ()
        return atlas is not None or any(event.position_mm for event in events)
    # A job without an atlas keeps the coverage that an earlier job measured with one.
    return stored.basis != inputs_hash or (atlas is not None and atlas.digest != stored.atlas)


def _read_coverage(
    out_dir: Path, run: Record, expected_regions: tuple[str, ...]
) -> tuple[tuple[str, ...], Array]:
    """Return the regions, and their coverage and tSNR (2, n_regions), with NaN for none."""
    name = next((name for name in run.outputs if name.endswith(names.REGIONS_ENDING)), run.image)
    content = read_json_object(out_dir / name, name)
    try:
        regions = expected_regions or tuple(map(str, content["regions"]))
        values = np.array([content["coverage"], content["tsnr"]], dtype=np.float32)
        return regions, values.reshape(2, len(regions))
    except (LookupError, TypeError, ValueError) as error:
        raise InputError(name, "is damaged") from error
