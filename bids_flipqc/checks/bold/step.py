"""The temporal metrics in the pipeline: one run's result and files, and the dataset's table."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from bids_flipqc.arrays import Array
from bids_flipqc.bids import acquisition, names, suffixes
from bids_flipqc.bids.index import BIDSImage
from bids_flipqc.bids.suffixes import BOLD_SUFFIXES
from bids_flipqc.checks.base import (
    Check,
    CheckOptions,
    GroupReport,
    GroupResults,
    ImageContext,
    PageTable,
    StepResult,
)
from bids_flipqc.checks.bold.columns import COLUMNS
from bids_flipqc.checks.bold.compute import TemporalSettings, compute_temporal_metrics, ssd_volumes
from bids_flipqc.checks.bold.distributions import Distribution, metric_distributions
from bids_flipqc.checks.bold.figures import (
    METRIC_LABELS,
    PLOT_CAPTIONS,
    bold_key_figures,
    draw_run_plots,
)
from bids_flipqc.checks.bold.mosaics import MAP_STYLES, MOSAIC_CAPTIONS, draw_map_mosaics
from bids_flipqc.checks.bold.motion import read_motion
from bids_flipqc.checks.bold.result import (
    MOTION_COLUMNS,
    BoldResult,
    TemporalResult,
    noise_source,
    why_unavailable,
)
from bids_flipqc.checks.participant import ParticipantResults
from bids_flipqc.checks.record import Record
from bids_flipqc.files import write_text
from bids_flipqc.findings import (
    Finding,
    ImageFinding,
    InputError,
    stops_checks,
)
from bids_flipqc.image.scan import Scan
from bids_flipqc.image.writing import write_volume, write_volumes
from bids_flipqc.plotting import charts
from bids_flipqc.tables import format_table


class BoldCheck(Check[BoldResult]):
    """The temporal metrics, head motion and artifacts of a BOLD run."""

    name = "bold"
    result_type = BoldResult
    option_names = ("threshold", "noise_percent", "estimate_motion", "maps", "ssd_series")
    image_template = "bold/section.html"
    group_template = "bold/group_section.html"
    title = "Metrics"
    page_position = 40
    tables: ClassVar = {names.GROUP_BOLD: COLUMNS}
    methods = (
        "Temporal quality metrics of each BOLD run followed pyfMRIqc [@williams2020] and MRIQC "
        "[@esteban2017], including framewise displacement [@power2012]."
    )
    # For the templates.
    metric_labels, plot_captions = METRIC_LABELS, PLOT_CAPTIONS
    mosaic_captions, map_styles = MOSAIC_CAPTIONS, MAP_STYLES

    @staticmethod
    def heading(metric: str) -> str:
        """Return a metric's name with its unit, if it has one: ``fd_mean (mm)``."""
        units = COLUMNS[metric].units if metric in COLUMNS else None
        return f"{metric} ({units})" if units else metric

    def applies_to(self, image: BIDSImage) -> bool:
        return image.suffix in BOLD_SUFFIXES

    def settings(self, options: CheckOptions) -> dict[str, object]:
        settings = super().settings(options)
        if options.head_radius_mm:
            settings["head_radius_mm"] = options.head_radius_mm
        return settings

    def run(self, context: ImageContext) -> StepResult[BoldResult]:
        options, scan, first_echo = context.options, context.scan, context.first_echo
        motion = self._first_echo_motion(context)
        motion_from = first_echo.image if first_echo and motion is not None else None
        settings = TemporalSettings(
            threshold=options.threshold,
            noise_percent=options.noise_percent,
            motion=motion,
            estimate_motion=options.estimate_motion,
            head_radius_mm=options.head_radius_mm,
            declared_noise_volumes=acquisition.declared_noise_volumes(context.sidecars),
            scratch=options.scratch,
        )
        with scan.spooled(options.scratch):
            result = compute_temporal_metrics(scan, settings)
            written = write_run_files(
                options.out_dir, context.image.stem, scan, result, options.maps, options.ssd_series
            )
        if first_echo is None and result.fd_mean is not None:
            parameters = np.column_stack([result.series[name] for name in MOTION_COLUMNS])
            context.cache.latest_motion = {context.image.path: parameters}
        return StepResult(
            stored_result(result, motion_from),
            findings=result.findings,
            figures=bold_figures(scan, result, options.scratch, options.threshold is None),
            inputs=(motion_from,) if motion_from else (),
            outputs=tuple(written),
        )

    def _first_echo_motion(self, context: ImageContext) -> Array | None:
        """Return the first echo's motion parameters (n_volumes, 6), which all echoes share."""
        first_echo, n_volumes = context.first_echo, context.scan.n_volumes
        stored = self.result_of(first_echo) if first_echo else None
        if not (first_echo and stored) or stored.summary.get("n_volumes") != n_volumes:
            return None
        if first_echo.image in context.cache.latest_motion:
            return context.cache.latest_motion[first_echo.image]
        confounds = names.confounds(names.split_name(first_echo.image)[0])
        try:
            return read_motion(context.options.out_dir / confounds, n_volumes)
        except InputError:
            return None

    def key_figures(self, record: Record, figures: Mapping[str, Any]) -> dict[str, str]:
        result = self.result_of(record)
        if result is None:
            return {}
        findings = [*record.findings, *(event.finding for event in result.events)]
        codes = {finding.code for finding in findings if finding.severity != "info"}
        oriented = bool(record.acquisition and record.acquisition.orientation)
        return bold_key_figures(sorted(codes), figures, oriented=oriented)

    def comparable_metrics(self, record: Record) -> dict[str, float | None]:
        """Return a run's metrics, without a spatial SNR that rests on a zeroed background."""
        result = self.result_of(record)
        summary = result.summary if result else {}
        if noise_source(summary, record.findings) == "darkest_nonzero":
            return {name: value for name, value in summary.items() if name != "mean_voxel_snr"}
        return summary

    def revise_findings(
        self, participant: ParticipantResults, findings: list[ImageFinding], _: Sequence[Finding]
    ) -> list[ImageFinding]:
        """Add each run's events."""
        return findings + [
            ImageFinding(record.image, event.finding)
            for record in participant.stored
            if record.bold
            for event in record.bold.events
        ]

    def summarise(self, group: GroupResults) -> GroupReport:
        runs = filter(self.has_run, group.records)
        summaries = {record.image: self.comparable_metrics(record) for record in runs}
        distributions = metric_distributions(summaries, group.options.scratch)
        return GroupReport(
            files={names.GROUP_BOLD: [self._table(group.records)]},
            section=distributions,
            page_tables=[_page_table(summaries, distributions)],
        )

    def _table(self, records: Sequence[Record]) -> str:
        """Format ``group_bold.tsv``. A run that could not be read has a row with the reason."""
        rows = []
        for record in records:
            cells: dict[str, object] = {
                "participant_id": record.participant_id,
                "image": record.image,
            }
            if result := self.result_of(record):
                cells |= result.summary
                cells["reason"] = why_unavailable(result.unavailable)
                cells["note"] = " ".join(result.notes)
                cells["noise_source"] = noise_source(result.summary, record.findings)
            elif record.kind not in BOLD_SUFFIXES or suffixes.exemption_reason(record.image):
                continue
            elif record.failure:
                cells["reason"] = record.failure.message
            elif errors := list(filter(stops_checks, record.findings)):
                cells["reason"] = errors[0].message
            else:
                continue
            rows.append(list(map(cells.get, COLUMNS)))
        return format_table(COLUMNS, rows)


BOLD = BoldCheck()


def stored_result(result: TemporalResult, motion_from: str | None) -> BoldResult:
    """Return the part of a run's result that is stored, which is all but the arrays."""
    return BoldResult(
        summary=result.summary,
        unavailable=result.unavailable,
        events=result.events,
        motion_from=motion_from,
        notes=result.notes,
    )


def bold_figures(
    scan: Scan, result: TemporalResult, scratch: Path | None = None, automatic_mask: bool = False
) -> dict[str, object]:
    """Draw a run's time series plots and the mosaics of its maps, as JSON content by name."""
    charts.load_matplotlib(scratch)
    return {
        "plots": draw_run_plots(result),
        "mosaics": draw_map_mosaics(result.maps, scan.affine, automatic_mask),
    }


def write_run_files(
    out_dir: Path, stem: str, scan: Scan, result: TemporalResult, maps: bool, ssd_series: bool
) -> list[str]:
    """Write a run's confounds table and, if asked for, its 3D maps and its 4D series of SSD.

    `stem` is the run's path without its extension. Returns the files, relative to `out_dir`.
    """
    written = []
    if result.series:
        written.append(names.confounds(stem))
        rows = zip(*(values.tolist() for values in result.series.values()), strict=True)
        write_text(out_dir / written[-1], format_table(list(result.series), rows))
    if maps:
        for name, data in result.maps.items():
            written.append(names.bold_map(stem, name))
            write_volume(out_dir / written[-1], data, scan.geometry)
    if ssd_series and result.mean_squared_difference:
        written.append(names.bold_map(stem, "ssdseries"))
        volumes = ssd_volumes(scan, result.mean_squared_difference)
        shape = (*scan.shape, scan.n_volumes - 1)
        write_volumes(out_dir / written[-1], volumes, shape, scan.geometry, as_uint8=False)
    return written


def _page_table(
    summaries: dict[str, dict[str, float | None]], distributions: list[Distribution]
) -> PageTable:
    outlying_metrics = defaultdict(list)
    for distribution in distributions:
        for image in distribution.outliers:
            outlying_metrics[image].append(distribution.metric)
    metrics = [(BoldCheck.heading(metric), "number") for metric in METRIC_LABELS]
    rows = [
        [image, *map(summary.get, METRIC_LABELS), ", ".join(outlying_metrics.get(image, ()))]
        for image, summary in summaries.items()
    ]
    return PageTable("runs", [("Image", "image"), *metrics, ("Outlier in", "text")], rows)
