"""The results of the regions check: what is stored for each run, and the dataset's tables."""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from bids_flipqc.arrays import Array
from bids_flipqc.bids.index import participant_of
from bids_flipqc.findings import Values
from bids_flipqc.tables import IMAGE_COLUMNS, Column, format_table

# The group page reports a region as poorly covered below this fraction.
POOR_COVERAGE = 0.8

TSV_COLUMNS = IMAGE_COLUMNS | {
    "region": Column("The region's name in the atlas's table."),
    "coverage": Column(
        "The fraction of the region, from 0 to 1, that lies in the run's field of view and, in the "
        "mean image, has more than a third of the brain's median signal. It is `n/a` for a region "
        "without voxels."
    ),
    "tsnr": Column("The median temporal SNR of the covered voxels."),
    "reason": Column("Why the run was not normalised, in which case both values are `n/a`."),
}
# The heading and the cell type of each column of the group page's table.
PAGE_COLUMNS = [
    ("Region", "text"),
    ("Participants with poor coverage", "number"),
    ("Median coverage", "number"),
    ("Lowest coverage", "number"),
    ("Median tSNR", "number"),
    ("Participants, lowest coverage first", "participants"),
]
# These bound the size of the group page. Each poorly covered region links to between 3 and 20
# participants: as many as keep the whole table within 4,000 links.
_MIN_LINKS_PER_REGION = 3
_MAX_LINKS_PER_REGION = 20
_MAX_LINKS_IN_TABLE = 4000
_MAX_REASONS_SHOWN = 10
_MAX_RUNS_PER_REASON = 5


@dataclass(frozen=True, kw_only=True)
class Normalisation:
    """How a BOLD run was normalised to the template, or why not. Stored under ``placement``.

    Attributes
    ----------
    basis : str
        A hash of every input except the atlas; a change makes the result stale. It is empty
        after a failure that the next job should retry.
    anatomical : str or None
        The T1w through which the run was normalised, relative to the dataset.
    atlas : str or None
        The `AtlasFiles.digest` of the atlas that was given.
    messages : tuple of str
        The events' messages before a location was appended, so that it can be replaced.
    """

    basis: str
    anatomical: str | None = None
    reason: str | None = None
    reason_code: str | None = None
    values: Values = field(default_factory=dict, hash=False)
    atlas: str | None = None
    messages: tuple[str, ...] = ()


@dataclass(frozen=True)
class Coverage:
    """One run's coverage of each atlas region, as stored in its ``*_regions.json``.

    `coverage` is the fraction of a region's voxels that lie in the field of view and, in the mean
    image, exceed a third of the brain's median signal. `tsnr` is the median temporal SNR of those
    voxels. Each is None where there is no voxel to measure.
    """

    regions: tuple[str, ...]
    coverage: tuple[float | None, ...]
    tsnr: tuple[float | None, ...]


class ExcludedRuns(NamedTuple):
    """The runs that have no coverage for one reason: their number, and the first few paths."""

    reason: str
    n_runs: int
    examples: list[str]


@dataclass(frozen=True)
class GroupCoverage:
    """The coverage of one atlas by all the BOLD runs of a dataset.

    `coverage` and `tsnr` are float32 (n_runs, n_regions), with NaN where there is no value.
    `reasons` says why, for each run that has no values.
    """

    regions: tuple[str, ...]
    runs: list[str]
    coverage: Array
    tsnr: Array
    reasons: dict[str, str]

    @property
    def is_poor(self) -> Array:
        """A mask (n_runs, n_regions) of the coverages below `POOR_COVERAGE`."""
        return np.asarray(self.coverage < np.float32(POOR_COVERAGE))

    @property
    def n_poor_regions(self) -> int:
        """The number of regions that are poorly covered in at least one run."""
        return int(self.is_poor.any(axis=0).sum())

    @property
    def headline(self) -> str:
        """The sentence that opens the group page's section."""
        n_normalised = len(self.runs) - len(self.reasons)
        if n_normalised == 0:
            return "No run could be normalised to the template."
        if n_normalised == 1:
            runs = "the one run that was"
        else:
            runs = f"at least one of the {n_normalised:,} runs that were"
        n_poor = self.n_poor_regions
        return (
            f"{n_poor or 'None'} of the {len(self.regions):,} regions "
            f"{'is' if n_poor < 2 else 'are'} under {POOR_COVERAGE:.0%} covered in {runs} "
            "normalised to the template."
        )

    @property
    def excluded_runs(self) -> list[ExcludedRuns]:
        """The runs without values, grouped by the ten most common reasons."""
        runs_by_reason = defaultdict(list)
        for run, reason in self.reasons.items():
            runs_by_reason[reason].append(run)
        groups = [
            ExcludedRuns(reason, len(runs), runs[:_MAX_RUNS_PER_REASON])
            for reason, runs in runs_by_reason.items()
        ]
        return sorted(groups, key=lambda group: -group.n_runs)[:_MAX_REASONS_SHOWN]


def regions_table(group: GroupCoverage) -> Iterator[str]:
    """Yield the header of ``group_regions.tsv``, and then the rows of one run at a time.

    The table can have millions of rows, so each text cell is escaped only once.
    """
    yield format_table(TSV_COLUMNS, [])
    region_cells = [_format_text_cells(region) for region in group.regions]
    for run, coverages, tsnrs in zip(group.runs, group.coverage, group.tsnr, strict=True):
        run_cells = _format_text_cells(participant_of(run), run)
        reason_cell = _format_text_cells(group.reasons.get(run))
        rows = zip(region_cells, _format_numbers(coverages), _format_numbers(tsnrs), strict=True)
        yield "".join(
            f"{run_cells}\t{region}\t{coverage}\t{tsnr}\t{reason_cell}\n"
            for region, coverage, tsnr in rows
        )


def _format_text_cells(*values: str | None) -> str:
    """Escape cells as `format_table` does, and join them with tabs."""
    return format_table(["header"], [values]).split("\n")[1]


def _format_numbers(values: Array) -> list[str]:
    """Format numbers as table cells, with "n/a" for NaN."""
    return ["n/a" if math.isnan(value) else f"{value:g}" for value in values.tolist()]


def page_rows(group: GroupCoverage) -> list[list[Any]]:
    """Return the cells of `PAGE_COLUMNS` for each measured region, the worst covered first.

    The last cell has a line for each linked participant: their lowest coverage, and its run's path.
    """
    is_poor = group.is_poor
    participants = [participant_of(run) for run in group.runs]
    max_links = _MAX_LINKS_IN_TABLE // max(group.n_poor_regions, 1)
    max_links = min(max(max_links, _MIN_LINKS_PER_REGION), _MAX_LINKS_PER_REGION)

    rows: list[list[Any]] = []
    for column, region in enumerate(group.regions):
        coverage, tsnr = group.coverage[:, column], group.tsnr[:, column]
        known_coverage = coverage[np.isfinite(coverage)].astype(float)
        known_tsnr = tsnr[np.isfinite(tsnr)]
        if not known_coverage.size:
            continue
        poor_runs = np.flatnonzero(is_poor[:, column])
        worst_run_of: dict[str | None, int] = {}
        for run in poor_runs[np.argsort(coverage[poor_runs], kind="stable")].tolist():
            worst_run_of.setdefault(participants[run], run)
        linked_runs = list(worst_run_of.values())[:max_links]
        links = "\n".join(f"{coverage[run]:.2f} {group.runs[run]}" for run in linked_runs)
        rows.append(
            [
                region,
                len(worst_run_of),
                round(float(np.median(known_coverage)), 2),
                round(float(known_coverage.min()), 2),
                round(float(np.median(known_tsnr)), 1) if known_tsnr.size else None,
                links or None,
            ]
        )
    # Ties in the number of participants are ordered by the lowest coverage.
    return sorted(rows, key=lambda row: (-row[1], row[3]))
