"""What `flipqc pair` prints and writes."""

from dataclasses import asdict
from pathlib import Path

from bids_flipqc.dataset.records import to_json
from bids_flipqc.files import write_text
from bids_flipqc.flip.result import FlipResult
from bids_flipqc.tools.outputs import VERSIONS, single_record, stem_of, write_page
from bids_flipqc.tools.pair import Pair
from bids_flipqc.workflow.steps.aligned import write_aligned

AFNI_RESULTS = "aea_checkflip_results.txt"


def pair_json(anat: str, epi: str, result: FlipResult) -> str:
    return to_json(VERSIONS | {"image": epi, "reference": anat} | asdict(result))


def write_pair(out: Path, pair: Pair, save_aligned: bool) -> Path:
    """Write the result, AFNI's text file and the page. Returns the page."""
    from bids_flipqc.report.flip_pictures import Underlay, flip_pictures

    result, fixed = pair.checked.result, pair.checked.fixed
    stem = stem_of(pair.epi.name)
    aligned = write_aligned(out, stem, pair.reference, pair.image, result) if save_aligned else {}
    write_text(out / f"{stem}_flipcheck.json", pair_json(pair.anat.name, pair.epi.name, result))
    write_text(out / AFNI_RESULTS, _afni_results(pair, aligned))
    record = single_record(
        pair.epi, reference=Path(pair.anat.name).name, flip=result, findings=result.findings
    )
    drawn = {}
    if fixed:
        underlay = Underlay(pair.reference.volume, fixed.scale)
        drawn["flip"] = flip_pictures(pair.checked, underlay, oriented=pair.image.geometry.oriented)
    return write_page(out / f"{stem}_flipcheck.html", record, drawn)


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
