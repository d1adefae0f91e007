"""What `flipqc pair` and `flipqc bold` print and write."""

from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from bids_flipqc._version import __version__
from bids_flipqc.dataset import acquisition, names
from bids_flipqc.dataset.records import FORMAT_VERSION, Bold, Record, to_json
from bids_flipqc.dataset.sidecars import Sidecars
from bids_flipqc.files import write_text
from bids_flipqc.flip.check import aligned_volume
from bids_flipqc.flip.result import FlipResult
from bids_flipqc.image.representative import Representative
from bids_flipqc.image.scan import Scan
from bids_flipqc.image.writing import write_volume
from bids_flipqc.temporal.result import TemporalResult, why_unavailable
from bids_flipqc.workflow.pair import Pair

AFNI_RESULTS = "aea_checkflip_results.txt"
_VERSIONS = {"format_version": FORMAT_VERSION, "software_version": __version__}


def stem_of(path: str) -> str:
    return names.split_name(Path(path).name)[0]


def pair_json(anat: str, epi: str, result: FlipResult) -> str:
    return to_json(_VERSIONS | {"image": epi, "reference": anat} | asdict(result))


def bold_json(name: str, result: TemporalResult) -> str:
    details = {
        "reason": why_unavailable(result.unavailable),
        "events": [asdict(event) for event in result.events],
        "findings": [asdict(finding) for finding in result.findings],
    }
    return to_json(_VERSIONS | {"image": name} | result.summary | details)


def write_aligned(
    out: Path, stem: str, reference: Representative, image: Representative, result: FlipResult
) -> dict[str, str]:
    """Write the reference as aligned each way. Returns the files' names, by side."""
    written = {}
    for side, matrix in (
        ("original", result.transform_original),
        ("flipped", result.transform_flipped),
    ):
        if matrix is not None:
            volume = aligned_volume(reference, image, matrix)
            written[side] = names.aligned(stem, side)
            write_volume(
                out / written[side], volume.data, replace(image.geometry, affine=volume.affine)
            )
    return written


def write_pair(out: Path, pair: Pair, save_aligned: bool) -> Path:
    """Write the result, AFNI's text file and the page. Returns the page."""
    from bids_flipqc.report.flip_pictures import Underlay, flip_pictures

    result, fixed = pair.checked.result, pair.checked.fixed
    stem = stem_of(pair.epi.name)
    aligned = write_aligned(out, stem, pair.reference, pair.image, result) if save_aligned else {}
    write_text(out / f"{stem}_flipcheck.json", pair_json(pair.anat.name, pair.epi.name, result))
    write_text(out / AFNI_RESULTS, _afni_results(pair, aligned))
    record = _record(
        pair.epi, reference=Path(pair.anat.name).name, flip=result, findings=result.findings
    )
    drawn = {}
    if fixed:
        drawn["flip"] = flip_pictures(fixed, Underlay(pair.reference.volume, fixed.scale), result)
    return _write_page(out / f"{stem}_flipcheck.html", record, drawn)


def write_bold(out: Path, scan: Scan, result: TemporalResult, motion: str | None) -> Path:
    """Write the result and the page. Returns the page."""
    stem = stem_of(scan.name)
    write_text(out / f"{stem}_temporal.json", bold_json(scan.name, result))
    record = _record(scan, bold=bold_record(result, motion), findings=result.findings)
    return _write_page(out / f"{stem}_temporal.html", record, bold_pictures(scan, result))


def bold_record(result: TemporalResult, motion_from: str | None) -> Bold:
    return Bold(
        summary=result.summary,
        unavailable=result.unavailable,
        events=result.events,
        motion_from=motion_from,
    )


def bold_pictures(scan: Scan, result: TemporalResult) -> dict[str, Any]:
    # matplotlib takes a third of a second to import, which `--json` alone should not pay.
    from bids_flipqc.report.mosaics import mosaics
    from bids_flipqc.report.time_plots import time_plots

    return {"plots": time_plots(result), "mosaics": mosaics(result.maps, scan.affine)}


def _afni_results(pair: Pair, aligned: dict[str, str]) -> str:
    result = pair.checked.result
    original, flipped = (
        "nan" if c is None else f"{c:.6f}" for c in (result.cost_original, result.cost_flipped)
    )
    return (
        f"flip_cost_orig : {original}\n"
        f"flip_cost_flipped : {flipped}\n"
        f"flip_cost_func : {result.cost_function or 'n/a'}\n"
        f"flip_base: {pair.epi.name}\n"
        f"flip_dset_orig : {aligned.get('original', 'n/a')}\n"
        f"flip_dset_flipped : {aligned.get('flipped', 'n/a')}\n"
        f"flip_guess : {result.verdict}\n"
    )


def _record(scan: Scan, **results: Any) -> Record:
    described = acquisition.describe(scan, acquisition.repetition_time(scan, Sidecars())[0])
    return Record(
        image=Path(scan.name).name, participant_id="", kind="", acquisition=described, **results
    )


def _write_page(path: Path, record: Record, drawn: dict[str, Any]) -> Path:
    from bids_flipqc.report.participant_page import participant_page
    from bids_flipqc.workflow.assess import assess

    page = participant_page(record.image, assess([record], {}), {record.image: drawn})
    write_text(path, page)
    return path
