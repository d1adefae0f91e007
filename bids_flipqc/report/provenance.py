"""When a group level gave its answer, from which results, and what it left unchecked.

With this file, the output folder holds all that `export` states, so that needs no dataset.
"""

import hashlib
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from datetime import UTC, datetime
from pathlib import Path

import msgspec

from bids_flipqc._version import __version__
from bids_flipqc.bids import names
from bids_flipqc.bids.checksums import Checksums
from bids_flipqc.files import read_json_object, to_json, write_text
from bids_flipqc.findings import InputError
from bids_flipqc.gate.assess import Assessment
from bids_flipqc.report.citation import Citation
from bids_flipqc.report.summary import Answer
from bids_flipqc.results.record import record_paths
from bids_flipqc.text import pluralise

PROVENANCE_FORMAT = 1
_VALIDATED = "The BIDS validator was run, and any error that it found is among the flags."
_RERUN = (
    "Run the group level again, with the options that you gave it before: "
    "`bids-flipqc BIDS_DIR OUT_DIR group`. It uses the stored results"
)


@dataclass(frozen=True)
class RunFacts:
    """What only the running program knows.

    `results_sha256` is from `digest_results`. `why_not_validated` is a clause, or None if the BIDS
    validator ran.
    """

    dataset_name: str
    results_sha256: str
    why_not_validated: str | None


@dataclass(frozen=True, kw_only=True)
class Provenance:
    """The content of ``logs/provenance.json``.

    `date` is in UTC. `repairs` has the rows of the dataset's repair logs, each with its ``date``.
    The two digests are of the stored results, and of the summary with the table of images.
    """

    format_version: int = PROVENANCE_FORMAT
    software_version: str = __version__
    date: str
    dataset_name: str
    headline: str
    tone: str
    counts: str
    limits: list[str]
    not_checked: list[str]
    repairs: list[dict[str, str]]
    sidecar_checksums: dict[str, str] = field(default_factory=dict)
    n_unused_reviews: int = 0
    methods: str
    references: list[str]
    results_sha256: str
    tables_sha256: str


def digest_results(out_dir: Path) -> str:
    """Hash every stored result. Do so before they are read, as a job may be writing one."""
    return _digest(record_paths(out_dir))


def write_provenance(
    bids_dir: Path,
    out_dir: Path,
    facts: RunFacts,
    assessment: Assessment,
    answer: Answer,
    citation: Citation,
    repairs: Iterable[tuple[str, dict[str, str]]],
) -> None:
    """Record a group level whose tables have been written. `repairs` is from `repair_log_rows`."""
    validated = [] if facts.why_not_validated else [_VALIDATED]
    provenance = Provenance(
        date=f"{datetime.now(UTC):%Y-%m-%d %H:%M}",
        dataset_name=facts.dataset_name,
        headline=answer.headline,
        tone=answer.tone,
        counts=answer.counts,
        limits=[*answer.conditions, *answer.confirmations, *validated],
        not_checked=list(_not_checked(assessment, answer, facts.why_not_validated)),
        repairs=[row | {"date": _date_of(log)} for log, row in repairs],
        sidecar_checksums=dict(_sidecar_checksums(bids_dir, assessment)),
        n_unused_reviews=len(assessment.unused_reviews),
        methods=citation.paragraph,
        references=citation.references,
        results_sha256=facts.results_sha256,
        tables_sha256=_digest_tables(out_dir),
    )
    write_text(out_dir / names.PROVENANCE, to_json(asdict(provenance)))


def read_current_provenance(out_dir: Path) -> Provenance:
    """Read the record of the last group level, or raise `InputError` if the folder has changed."""
    path = out_dir / names.PROVENANCE
    if not path.exists():
        cause = f"has no {names.PROVENANCE}, which the group level of this release writes"
        raise InputError(str(out_dir), f"{cause}. {_RERUN}")
    try:
        provenance = _convert(read_json_object(path, names.PROVENANCE))
    except InputError as error:
        raise InputError(str(out_dir), f"{error}. {_RERUN}") from error
    if provenance.results_sha256 != digest_results(out_dir):
        change = "results have been added, changed or removed"
    elif provenance.tables_sha256 != _digest_tables(out_dir):
        change = f"{names.GROUP_SUMMARY} or {names.GROUP_IMAGES} has changed"
    else:
        return provenance
    cause = f"its answer of {provenance.date} UTC is out of date, as {change} since"
    raise InputError(str(out_dir), f"{cause}. {_RERUN}")


def _convert(content: dict[str, object]) -> Provenance:
    if content.get("format_version") != PROVENANCE_FORMAT:
        raise InputError(names.PROVENANCE, "has a format that this release cannot read")
    try:
        return msgspec.convert(content, Provenance)
    except (msgspec.ValidationError, UnicodeError) as error:
        raise InputError(names.PROVENANCE, f"is damaged ({error})") from error


def _digest_tables(out_dir: Path) -> str:
    return _digest(out_dir / name for name in (names.GROUP_SUMMARY, names.GROUP_IMAGES))


def _digest(paths: Iterable[str | Path]) -> str:
    digest = hashlib.sha256()
    for path in paths:
        try:
            # Git may change the line endings of a folder that is moved to Windows.
            digest.update(Path(path).read_bytes().replace(b"\r", b""))
        except OSError:
            digest.update(b"unreadable")
    return digest.hexdigest()


def _sidecar_checksums(bids_dir: Path, assessment: Assessment) -> Iterator[tuple[str, str]]:
    """Yield the name and SHA-256 of each gradient table and JSON file behind a current result.

    The results have the hash of the decoded text, whereas ``sha256sum`` takes that of the bytes.
    """
    files = Checksums(bids_dir)
    inputs = {name for record in assessment.current.values() for name in record.inputs}
    for name in sorted(name for name in inputs if name.endswith((".bval", ".bvec", ".json"))):
        if files.has_content(name):
            with suppress(OSError):
                yield name, hashlib.sha256((bids_dir / name).read_bytes()).hexdigest()


def _date_of(log: str) -> str:
    match = re.search(r"(\d{4})(\d\d)(\d\d)T", log)
    return "-".join(match.groups()) if match else "n/a"


def _not_checked(
    assessment: Assessment, answer: Answer, why_not_validated: str | None
) -> Iterator[str]:
    if why_not_validated:
        yield f"Conformance to BIDS: the BIDS validator {why_not_validated}."
    tally, n_images = answer.tally, len(assessment.statuses)
    all_images = pluralise(n_images, "image")
    records = assessment.current.values()
    n_compared = sum(bool(record.dicom and record.dicom.is_decided) for record in records)
    if not any(record.dicom for record in records):
        yield "No image was compared with its source DICOMs."
    elif n_compared < n_images:
        yield f"{n_images - n_compared:,} of {all_images} got no verdict from source DICOMs."
    for name, counts in tally.properties.items():
        if n_unknown := counts["unknown"]:
            yield f"{name.capitalize()}: unknown for {n_unknown:,} of {all_images}."
    if n_exempt := tally.statuses["exempt"]:
        yield f"{pluralise(n_exempt, 'exempt image')}, with no anatomy to register."
    yield from answer.omissions
