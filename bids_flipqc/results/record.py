"""The stored result of one image: its fields, and how it is written and read.

``docs/outputs.md`` describes the file. The field names are its JSON keys, so they never change.
"""

import os
from collections import defaultdict
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import asdict, dataclass, field, is_dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any

import msgspec

from bids_flipqc._version import __version__
from bids_flipqc.bids import names
from bids_flipqc.bids.acquisition import Acquisition
from bids_flipqc.bids.checksums import Checksum
from bids_flipqc.catalogue import Code
from bids_flipqc.checks import registry
from bids_flipqc.checks.base import Check
from bids_flipqc.checks.bold.result import BoldResult
from bids_flipqc.checks.flip.result import DECIDED_VERDICTS, FlipResult
from bids_flipqc.checks.gradients.result import GradientResult
from bids_flipqc.checks.laterality.result import LateralityResult, TemplateScore
from bids_flipqc.checks.orientation.result import OrientationResult, OrientationVerdict
from bids_flipqc.checks.regions.result import Normalisation
from bids_flipqc.files import read_json_object, read_text, to_json, write_text
from bids_flipqc.findings import Explanation, Finding, InputError
from bids_flipqc.image.reference_volume import VoxelDigest
from bids_flipqc.results.migration import migrate

# Raise it, and add a migration, for any change that defaults cannot supply to an older record.
RECORD_FORMAT = 2
# The format of the group summary, of the stored figures and of the output of --json.
OUTPUT_FORMAT = 1
# Says which checks a record has had. Revision 0 took only a T1w or a T2w as a reference, and did
# not read the `.bvec`.
REVISION = 1
# The key in `Record.options` under which the references that were tried are listed.
REFERENCES_TRIED = "references_tried"
# The findings which mean that an image could not be checked at all.
_FAILURES = (
    Code.UNREADABLE,
    Code.FILE_MISSING,
    Code.CONTENT_MISSING,
    Code.IMAGE_TOO_LARGE,
    Code.WORKER_LOST,
    Code.PROCESSING_FAILED,
)


@dataclass(frozen=True, kw_only=True)
class Record:
    """All that the participant level found out about one image.

    Attributes
    ----------
    image, reference
        Paths relative to the dataset, as are the keys of `inputs`.
    participant_id, session, kind
        The BIDS labels, of which the first has its ``sub-``, and the suffix.
    person
        The participant's value in the ``person`` column of ``participants.tsv``.
    exempt
        Why it has no left and right to check, as a phase image has none.
    alignable
        False if its quality or its header rules out any registration.
    results
        Each check's result, by `Check.name`. In the file these are keys of the top level.
    metadata
        The sidecar fields that its page shows.
    options, inputs
        The options, and the checksums of the files, that the results depend on.
    outputs
        The files that were written for it, relative to the output folder.
    """

    format_version: int = RECORD_FORMAT
    software_version: str = __version__
    revision: int = 0
    image: str
    participant_id: str
    session: str | None = None
    kind: str
    person: str | None = None
    scanner: str | None = None
    reference: str | None = None
    exempt: str | None = None
    alignable: bool = True
    results: dict[str, Any] = field(default_factory=dict)
    findings: tuple[Finding, ...] = ()
    acquisition: Acquisition | None = None
    metadata: dict[str, str] = field(default_factory=dict)
    options: dict[str, Any] = field(default_factory=dict)
    inputs: dict[str, Checksum] = field(default_factory=dict)
    outputs: tuple[str, ...] = ()

    def with_results(self, **results: object) -> "Record":
        """Return a copy with these results, given by `Check.name`. None removes a result."""
        merged = self.results | results
        return replace(self, results={k: v for k, v in merged.items() if v is not None})

    # The keys of `results` are those of the first release, and so differ from some of these names.

    @property
    def flip(self) -> FlipResult | None:
        """The flip check. None for an exempt image and for a participant's first reference."""
        return self.results.get("flip")

    @property
    def laterality(self) -> LateralityResult | None:
        """The laterality of a T1w, by the bundled model."""
        return self.results.get("side")

    @property
    def template_score(self) -> TemplateScore | None:
        """The laterality score of a T1w against ``--template``."""
        return self.results.get("laterality")

    @property
    def orientation(self) -> OrientationResult | None:
        """The image's own test against a template. None if it was left to a linked image."""
        return self.results.get("orientation")

    @property
    def matches_template(self) -> bool:
        """Whether a template confirms where the image's anterior and superior are."""
        if self.orientation:
            return self.orientation.verdict == OrientationVerdict.CORRECT
        # Releases before 0.3.0 tested only a T1w, and gave none a score that did not match.
        return self.laterality is not None and self.laterality.score is not None

    @property
    def gradient_file_checksums(self) -> dict[str, str | None]:
        """The SHA-256 of the bval and bvec that apply to it, by extension. Either may be absent."""
        files = sorted(self.inputs, key=lambda name: name.count("/"))
        return {
            name[-5:]: self.inputs[name].sha256
            for name in files
            if name.endswith((".bval", ".bvec"))
        }

    @property
    def gradients(self) -> GradientResult | None:
        """The check of a DWI's gradient table."""
        return self.results.get("gradients")

    @property
    def bold(self) -> BoldResult | None:
        """The temporal metrics of a BOLD run."""
        return self.results.get("bold")

    @property
    def normalisation(self) -> Normalisation | None:
        """How a BOLD run was mapped to the template."""
        return self.results.get("placement")

    @property
    def voxels(self) -> VoxelDigest | None:
        """The digest of the voxel values, by which copies are found."""
        return self.results.get("voxels")

    @property
    def failure(self) -> Finding | None:
        """The reason why the image itself could not be checked, if it could not."""
        if not self.findings:
            return None
        first = self.findings[0]
        return first if first.code in _FAILURES and first.values.get("file") == self.image else None

    @property
    def left_out(self) -> Finding | None:
        """The finding which says that only the image's header was audited, if there is one."""
        return next((each for each in self.findings if each.code == Code.LEFT_OUT), None)

    @property
    def is_reference(self) -> bool:
        """Whether the image has no flip check of its own, because others are compared with it."""
        return self.flip is None and not self.left_out and not self.failure

    @property
    def verdict(self) -> str | None:
        """The verdict of its flip check."""
        return self.flip.verdict if self.flip else None

    @property
    def is_decided(self) -> bool:
        """Whether its flip check says that it is, or is not, mirrored."""
        return self.verdict in DECIDED_VERDICTS

    @property
    def tried(self) -> list[str]:
        """Every reference that it was compared with, whatever the verdict."""
        tried = self.options.get(REFERENCES_TRIED)
        return [str(path) for path in tried] if isinstance(tried, list) else []

    @property
    def sha256(self) -> str | None:
        """The checksum of the file as it was when it was checked."""
        return self.inputs[self.image].sha256 if self.image in self.inputs else None


def group_by_participant(records: Iterable[Record]) -> dict[str, list[Record]]:
    """Return the records of each participant, by ``participant_id``, in the order given."""
    groups: dict[str, list[Record]] = defaultdict(list)
    for record in records:
        groups[record.participant_id].append(record)
    return groups


def record_content(record: Record) -> dict[str, Any]:
    """Return a record as it is stored, with a key for every check."""
    # `msgspec.to_builtins` would omit the fields that an older file left at their defaults.
    content = asdict(record)
    results = content.pop("results")
    return content | {name: results.get(name) for name in _result_types(registry.CHECKS)}


def write_record(path: Path, record: Record) -> None:
    """Write a record as JSON, so that a reader sees all of it or none."""
    # msgspec's encoder would write NaN as null, and refuse a file name that is not UTF-8.
    write_text(path, to_json(record_content(record)))


def read_record(path: Path) -> Record:
    """Read a record of any released format, and return it in the current one.

    Raises `InputError` if the file is missing, damaged, or written by a newer release.
    """
    content = _read_content(path)
    version = content.get("format_version")
    if version not in range(1, RECORD_FORMAT + 1):
        newer = isinstance(version, int) and version > RECORD_FORMAT
        cause = "needs a newer bids_flipqc" if newer else "is not a result of bids_flipqc"
        raise InputError(str(path), f"{cause} (its format version is {version})")
    try:
        if version == 1:
            content = migrate(content)
        results = {
            name: msgspec.convert(content[name], result_type)
            for name, result_type in _result_types(registry.CHECKS).items()
            if content.get(name) is not None
        }
        return msgspec.convert(content | {"results": results}, Record)
    except (msgspec.ValidationError, UnicodeError, TypeError, AttributeError) as error:
        raise InputError(str(path), f"is a damaged result ({error})") from error


def read_records(
    out_dir: Path, participant: str | None = None
) -> tuple[dict[str, Record], list[Explanation]]:
    """Read the records in an output folder, or those of one participant such as ``sub-01``.

    Returns them by their paths relative to `out_dir`, and an error for each unreadable file.
    """
    folders = [out_dir / participant] if participant else sorted(out_dir.glob("sub-*/"))
    # These are strings, because pathlib would take a tenth of the time for a large dataset.
    prefix_length = len(str(out_dir / "_")) - 1
    paths = [
        f"{parent}{os.sep}{name}"
        for folder in folders
        for parent, _, files in os.walk(folder)
        for name in files
        if name.endswith(names.RECORD_ENDING) and not name.startswith(".")
    ]
    records, errors = {}, []
    for path in sorted(paths):
        name = path[prefix_length:].replace(os.sep, "/")
        try:
            records[name] = read_record(Path(path))
        except InputError as error:
            errors.append(InputError(name, error.cause, error.code).explanation)
    return records, errors


@cache
def _result_types(checks: tuple[Check[Any], ...]) -> dict[str, Any]:
    return {check.name: check.result_type for check in checks if is_dataclass(check.result_type)}


def _read_content(path: Path) -> dict[str, Any]:
    """Parse the JSON of a record, in which every number must be finite."""
    with suppress(msgspec.DecodeError, RecursionError):
        return msgspec.json.decode(read_text(path), type=dict)
    # Either the file is damaged, or it holds the surrogates of a file name that is not UTF-8,
    # which only Python's own parser accepts. That parser also accepts NaN and infinity.
    content = read_json_object(path, str(path))
    try:
        to_json(content)
    except (ValueError, RecursionError) as error:
        raise InputError(str(path), f"is a damaged result ({error})") from error
    return content
