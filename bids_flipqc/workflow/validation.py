"""Validating the dataset: its description, and the BIDS validator, which runs beside the jobs."""

import importlib.util
import json
import logging
import os
import shutil
import subprocess
import tempfile
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from bids_flipqc.bids.checksums import Checksums
from bids_flipqc.bids.index import is_image
from bids_flipqc.catalogue import Code
from bids_flipqc.files import read_json_object
from bids_flipqc.findings import Explanation, ImageFinding, InputError, explain, make_finding
from bids_flipqc.workflow.options import DESCRIPTION_FILE, Options

logger = logging.getLogger(__name__)

# An error in more files than this is reported once, for the dataset.
_MAX_FILES_PER_ERROR = 20
_MAX_MESSAGE_LENGTH = 300
# The validator takes annexed content that was not fetched for a broken file. The gate reports that
# itself, so errors with these prefixes are dropped for such files.
_CONTENT_ERROR_PREFIXES = (
    "NIFTI_",
    "GZ_",
    "GZIP_",
    "FILE_READ",
    "EMPTY_FILE",
    "SYMLINK_",
    "ORPHANED_SYMLINK",
    "INACCESSIBLE_REMOTE_FILE",
)
# These are to be expected when only some participants are validated.
_MISSING_PARTICIPANT_ERRORS = ("PARTICIPANT_ID_MISMATCH", "PHENOTYPE_SUBJECTS_MISSING")


def description_findings(bids_dir: Path) -> list[ImageFinding]:
    """Return a finding if ``dataset_description.json`` exists but cannot be read."""
    try:
        read_json_object(bids_dir / DESCRIPTION_FILE, DESCRIPTION_FILE)
    except InputError as error:
        if error.code == Code.CONTENT_MISSING:
            return [ImageFinding(DESCRIPTION_FILE, error.finding)]
        if error.code != Code.FILE_MISSING:
            finding = make_finding(Code.SIDECAR_INVALID, error.explanation.extend("."))
            return [ImageFinding(DESCRIPTION_FILE, finding)]
    return []


@contextmanager
def run_validator(
    options: Options, participants: tuple[str, ...]
) -> Iterator[Callable[[], list[ImageFinding]]]:
    """Run the BIDS validator in the background, if it is wanted and installed.

    Yields a function that waits for it and returns its errors. If `participants` is not empty, the
    others are hidden from it.
    """
    command = _validator_command() if options.validate else None
    if command is None or not options.bids_dir.is_dir():
        logger.info("The BIDS validator is not run.")
        no_findings: list[ImageFinding] = []
        yield lambda: no_findings
        return
    with tempfile.TemporaryDirectory(prefix=".flipqc-", dir=options.scratch) as folder:
        scratch, root = Path(folder), options.bids_dir
        report, log = scratch / "report.json", scratch / "log"
        try:
            if participants:
                root = _link_subset(root, participants, scratch / "subset")
            arguments = [str(root), "--json", "--ignoreWarnings", "--outfile", str(report)]
            process = _start([*command, *arguments], scratch, log)
        except OSError as error:
            failure = _validator_failure(str(error))
            yield lambda: failure
            return

        def wait_for_findings() -> list[ImageFinding]:
            process.wait()
            try:
                issues = json.loads(report.read_bytes())["issues"]
                return _errors_as_findings(issues, bool(participants), Checksums(options.bids_dir))
            except (OSError, ValueError, KeyError, TypeError):
                return _validator_failure(_one_line(log.read_text(errors="replace")))

        try:
            yield wait_for_findings
        finally:
            process.kill()
            process.wait()


def why_not_validated(options: Options, findings: list[ImageFinding]) -> str | None:
    """Say why the BIDS validator has not checked the dataset, given the run's findings."""
    if not options.validate:
        return "was switched off"
    if _validator_command() is None:
        return "was not installed"
    has_failed = any(each.finding.code == Code.VALIDATOR_FAILED for each in findings)
    return "gave no result" if has_failed or not options.bids_dir.is_dir() else None


def _validator_command() -> list[str] | None:
    package = importlib.util.find_spec("bids_validator_deno")
    if package and package.origin:
        script = Path(package.origin).with_name("bids-validator.js")
        if script.is_file():
            deno = importlib.import_module("deno").find_deno_bin()
            # Its own launcher allows the network, which it would use to fetch annexed files.
            permissions = ["--allow-read", "--allow-env", "--allow-write", "--allow-run=git"]
            return [os.fsdecode(deno), "run", "--no-prompt", *permissions, str(script)]
    program = shutil.which("bids-validator-deno")
    return [program] if program else None


def _start(command: list[str], scratch: Path, log: Path) -> "subprocess.Popen[bytes]":
    """Start a command whose home, cache and output all lie in the scratch folder."""
    environment = dict.fromkeys(("HOME", "DENO_DIR"), str(scratch))
    environment |= {"DENO_NO_UPDATE_CHECK": "1", "NO_COLOR": "1"}
    with log.open("wb") as stream:
        return subprocess.Popen(
            command,
            stdin=subprocess.DEVNULL,
            stdout=stream,
            stderr=stream,
            cwd=scratch,
            env=os.environ | environment,
        )


def _link_subset(root: Path, participants: tuple[str, ...], subset: Path) -> Path:
    """Make a folder of links to the dataset less the other participants. It keeps ``.git``."""
    subset.mkdir()
    for entry in root.iterdir():
        if entry.name in participants or not entry.name.startswith(("sub-", "derivatives")):
            (subset / entry.name).symlink_to(entry)
    return subset


def _one_line(text: str) -> str:
    return " ".join(text.split())[:_MAX_MESSAGE_LENGTH]


def _validator_failure(cause: str) -> list[ImageFinding]:
    template = "The BIDS validator gave no result ({cause})."
    why = explain("validator_failed", template, cause=cause or "no output")
    return [ImageFinding(None, make_finding(Code.VALIDATOR_FAILED, why))]


def _errors_as_findings(
    report: dict[str, Any], is_subset: bool, files: Checksums
) -> list[ImageFinding]:
    # By the validator's code and subcode, the files that have the error. None is the dataset.
    files_with: dict[tuple[str, str | None], dict[str | None, None]] = defaultdict(dict)
    for issue in report["issues"]:
        code, path = issue["code"], issue.get("location", "").strip("/")
        is_about_content = is_image(path) and code.startswith(_CONTENT_ERROR_PREFIXES)
        if (
            issue.get("severity") == "error"
            and not (is_about_content and not files.has_content(path))
            and not (is_subset and code in _MISSING_PARTICIPANT_ERRORS)
        ):
            files_with[code, issue.get("subCode")][path or None] = None

    findings = []
    for (code, subcode), paths in files_with.items():
        why = _explain_error(code, subcode, report.get("codeMessages", {}).get(code, ""))
        variant = f"{code}:{subcode}" if subcode else code
        if len(paths) > _MAX_FILES_PER_ERROR:
            template = " In {n_files:,} files, such as {example}."
            why = why.extend(template, n_files=len(paths), example=next(iter(paths)))
            finding = make_finding(Code.BIDS_INVALID, why)
            findings.append(ImageFinding(None, finding, variant, exact=True))
        else:
            finding = make_finding(Code.BIDS_INVALID, why)
            findings += [ImageFinding(path, finding, None if path else variant) for path in paths]
    return findings


def _explain_error(code: str, subcode: str | None, meaning: str) -> Explanation:
    template = "BIDS validator: {code} ({subcode})." if subcode else "BIDS validator: {code}."
    why = explain("validator_error", template, code=code, subcode=subcode)
    meaning = _one_line(meaning).strip(". ")
    return why.extend(" {meaning}.", meaning=meaning) if meaning else why
