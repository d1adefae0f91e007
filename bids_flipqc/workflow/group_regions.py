"""Gathering the runs' stored coverage at the group level."""

from collections import Counter
from pathlib import Path

import numpy as np

from bids_flipqc.arrays import Array
from bids_flipqc.dataset import names
from bids_flipqc.dataset.atlas import AtlasFiles, read_names
from bids_flipqc.dataset.records import Record
from bids_flipqc.dataset.sidecars import read_json_object
from bids_flipqc.files import atomic_writer
from bids_flipqc.findings import InputError
from bids_flipqc.gate.model import Assessment
from bids_flipqc.gate.places import routes
from bids_flipqc.report.regions import GroupCoverage, regions_table


def write_regions(
    out: Path, assessment: Assessment, atlas: AtlasFiles | None
) -> GroupCoverage | None:
    """Write the table for the atlas given, else for the one that most runs have, if any has one."""
    runs = [record for record in assessment.records if record.bold]
    used = Counter(run.placement.atlas for run in runs if run.placement and run.placement.atlas)
    if not (atlas or used):
        (out / names.GROUP_REGIONS).unlink(missing_ok=True)
        return None
    digest, route_of = atlas.digest if atlas else used.most_common(1)[0][0], routes(assessment)
    regions = tuple(read_names(atlas.table).values()) if atlas else ()
    values, reasons = {}, {}
    for run in runs:
        if not run.placement or run.placement.atlas != digest:
            reasons[run.image] = "it was not measured with this atlas"
            continue
        try:
            regions, stored = _stored(out, run, regions)
        except InputError as error:
            reasons[run.image] = str(error)
            continue
        if reason := route_of[run.image].reason or run.placement.reason:
            reasons[run.image] = reason
        else:
            values[run.image] = stored
    blank = np.full((2, len(regions)), np.nan, dtype=np.float32)
    table = np.array([values.get(run.image, blank) for run in runs]).reshape(
        len(runs), *blank.shape
    )
    coverage = GroupCoverage(
        regions, [run.image for run in runs], table[:, 0], table[:, 1], reasons
    )
    with atomic_writer(out / names.GROUP_REGIONS) as stream:
        for text in regions_table(coverage):
            stream.write(text.encode("utf-8", errors="backslashreplace"))
    return coverage


def _stored(out: Path, run: Record, expected: tuple[str, ...]) -> tuple[tuple[str, ...], Array]:
    """The regions, and their coverage and tSNR (2, n), which are NaN where there is none."""
    name = next((name for name in run.outputs if name.endswith(names.REGIONS_ENDING)), run.image)
    content = read_json_object(out / name, name)
    try:
        regions = expected or tuple(map(str, content["regions"]))
        values = np.array([content["coverage"], content["tsnr"]], dtype=np.float32)
        return regions, values.reshape(2, len(regions))
    except (LookupError, TypeError, ValueError) as error:
        raise InputError(name, "is damaged") from error
