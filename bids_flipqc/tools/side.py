"""The side of one T1w, without a dataset."""

from dataclasses import asdict
from pathlib import Path

from bids_flipqc.dataset.records import to_json
from bids_flipqc.findings import Finding
from bids_flipqc.image.reading import open_scan
from bids_flipqc.image.representative import representative
from bids_flipqc.side.result import SideResult
from bids_flipqc.tools.outputs import VERSIONS
from bids_flipqc.workflow.references import Still
from bids_flipqc.workflow.steps.side import side_of


def check_file(path: Path) -> tuple[SideResult, tuple[Finding, ...]]:
    """Raises `InputError`."""
    scan = open_scan(path)
    sided, findings = side_of(Still(str(path), representative(scan)))
    return sided.result, (*scan.findings, *findings)


def side_json(path: Path, result: SideResult, findings: tuple[Finding, ...]) -> str:
    listed = [asdict(finding) for finding in findings]
    return to_json(VERSIONS | {"image": str(path)} | asdict(result) | {"findings": listed})
