"""The group level: from the gate's judgement to the tables and the pages."""

from functools import partial

from bids_flipqc.dataset import names, sidecars
from bids_flipqc.dataset.listing import Listing
from bids_flipqc.dataset.records import to_json
from bids_flipqc.dataset.reviews import Reviews
from bids_flipqc.files import write_text
from bids_flipqc.findings import InputError
from bids_flipqc.gate import scopes
from bids_flipqc.gate.inventory import take_inventory
from bids_flipqc.gate.model import Assessment, Gate, Located
from bids_flipqc.gate.places import atlas_gaps, without_doubtful_places
from bids_flipqc.report import gradient_summary, group_files, side_summary
from bids_flipqc.report.group_page import group_page
from bids_flipqc.workflow.group_regions import write_regions
from bids_flipqc.workflow.identity import compare_participants
from bids_flipqc.workflow.options import Options
from bids_flipqc.workflow.pages import write_pages


def assess_dataset(options: Options, reviews: Reviews, further: list[Located]) -> Assessment:
    root, out = options.bids_dir, options.out_dir
    compare = partial(compare_participants, options)
    inventory = take_inventory(Listing(root), out)
    further = [*further, *atlas_gaps(inventory.records, options.atlas)]
    assessment = scopes.assess_dataset(
        root, out, reviews, options.template, further, inventory, compare=compare
    )
    return without_doubtful_places(assessment)


def write_group(options: Options, assessment: Assessment, reviews: Reviews, gate: Gate) -> None:
    regions = write_regions(options.out_dir, assessment, options.atlas)
    contents = {
        names.GROUP_IMAGES: group_files.images_table(assessment),
        names.GROUP_FLIPCHECK: group_files.flipcheck_table(assessment),
        names.GROUP_BOLD: group_files.bold_table(assessment),
        names.GROUP_FINDINGS: group_files.findings_table(assessment),
        names.GROUP_LATERALITY: side_summary.laterality_table(assessment),
        names.GROUP_GRADIENTS: gradient_summary.gradients_table(assessment),
        names.GROUP_SUMMARY: to_json(group_files.summary(assessment, gate)),
        names.GROUP_JUNIT: group_files.junit(assessment, gate.categories),
        names.GROUP_PAGE: group_page(
            _dataset_name(options), assessment, reviews, gate.fail_on, regions
        ),
    }
    for name, content in contents.items():
        write_text(options.out_dir / name, content)


def write_participant_pages(options: Options, assessment: Assessment, force: bool) -> None:
    """Pages fall behind when outputs are merged, files change, or reviews come in."""
    write_pages(options.out_dir, assessment, force)


def _dataset_name(options: Options) -> str:
    try:
        description = sidecars.read_json_object(options.bids_dir / "dataset_description.json", "")
    except InputError:
        description = {}
    return str(description.get("Name") or options.bids_dir.name)[:200]
