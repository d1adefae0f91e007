"""The gradient check of one file."""

import json
import re
from dataclasses import asdict
from pathlib import Path

from bids_flipqc.catalogue import Code
from bids_flipqc.dataset.gradient_files import format_vectors, table_file
from bids_flipqc.dataset.names import split_name
from bids_flipqc.files import create_folder, write_text
from bids_flipqc.findings import InputError
from bids_flipqc.image.reading import open_scan
from bids_flipqc.image.writing import refuse_existing
from bids_flipqc.workflow.steps.gradients import GradientCheck, check_gradients


def check_file(dwi: Path, corrected: Path | None = None) -> GradientCheck:
    """Check a DWI against its tables. On a mismatch, write the right `.bvec` to `corrected`."""
    if corrected:
        refuse_existing(corrected)
    scan = open_scan(dwi)
    check = check_gradients(scan, _required(dwi, ".bval"), _required(dwi, ".bvec"))
    for finding in check.findings:
        if finding.code == Code.CONTENT_MISSING:
            raise InputError(scan.name, finding.message, finding.code)
    if corrected and check.result.verdict == "MISMATCH" and check.fitting is not None:
        create_folder(corrected.parent)
        write_text(corrected, format_vectors(check.fitting))
    return check


def gradients_json(dwi: Path, check: GradientCheck) -> str:
    """The columns of `group_gradients.tsv`, and the findings."""
    label = re.match(r"sub-[a-zA-Z0-9+]+", dwi.name)
    content = {
        "participant_id": label and label[0],
        "image": str(dwi),
        **asdict(check.result),
        "findings": [asdict(finding) for finding in check.findings],
    }
    return json.dumps(content, indent=2, allow_nan=False) + "\n"


def _required(dwi: Path, extension: str) -> Path:
    if path := table_file(dwi, extension):
        return path
    wanted = dwi.with_name(split_name(dwi.name)[0] + extension)
    raise InputError(str(wanted), "no such file, and none is inherited", Code.FILE_MISSING)
