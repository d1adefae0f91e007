"""What the outputs of all single-file tools share."""

from pathlib import Path
from typing import Any

from bids_flipqc._version import __version__
from bids_flipqc.dataset import acquisition, names
from bids_flipqc.dataset.records import FORMAT_VERSION, Record
from bids_flipqc.dataset.sidecars import Sidecars
from bids_flipqc.files import write_text
from bids_flipqc.image.scan import Scan

VERSIONS = {"format_version": FORMAT_VERSION, "software_version": __version__}


def stem_of(path: str) -> str:
    return names.split_name(Path(path).name)[0]


def single_record(scan: Scan, **results: Any) -> Record:
    described = acquisition.describe(scan, acquisition.repetition_time(scan, Sidecars())[0])
    return Record(
        image=Path(scan.name).name, participant_id="", kind="", acquisition=described, **results
    )


def write_page(path: Path, record: Record, drawn: dict[str, Any]) -> Path:
    from bids_flipqc.gate.assess import assess_alone
    from bids_flipqc.report.participant_page import participant_page

    page = participant_page(record.image, assess_alone(record), {record.image: drawn})
    write_text(path, page)
    return path
