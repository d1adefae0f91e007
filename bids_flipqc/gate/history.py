"""What earlier runs and repairs have found, and no check of today's files could find again.

A repair leaves two tables under ``code``, which are copied into the dataset with the corrected
files: its log, and the questions that it had to leave open.
"""

import hashlib
import logging
import os
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from pathlib import Path

from bids_flipqc.bids import names
from bids_flipqc.bids.checksums import Checksums
from bids_flipqc.bids.index import is_image
from bids_flipqc.catalogue import Code, Severity
from bids_flipqc.checks.record import Record
from bids_flipqc.files import read_json_object
from bids_flipqc.findings import ImageFinding, InputError, explain, make_finding
from bids_flipqc.image.header import mirror_axis_codes
from bids_flipqc.image.reading import open_decompressed, open_scan
from bids_flipqc.tables import read_table

logger = logging.getLogger(__name__)

UNCONFIRMED_COLUMNS = ("image", "sha256", "reason_code", "message", "content_sha256")
# The key of ``group_summary.json`` that lists the images which any run has found mirrored.
EVER_MIRRORED = "ever_mirrored"
# The reason code of a file without a result, such as a derivative, that a repair left behind.
MADE_FROM_REPAIRED = "made_from_repaired"
# With these, the data may be mirrored or unusable for tractography. The others concern metadata.
_ERROR_REASONS = ("bvec_unchecked", "possibly_mirrored_too", MADE_FROM_REPAIRED)


def unconfirmed_repairs(
    root: Path, records: Iterable[Record], participant: str = ""
) -> Iterator[ImageFinding]:
    """Report what earlier repairs left open, on the files that have not changed since.

    With a `participant`, such as ``"sub-01"``, only the files whose paths name it count.
    """
    by_image, messages = {record.image: record for record in records}, {}
    for path in sorted(root.glob(f"{names.UNCONFIRMED_PREFIX}*.tsv")):
        try:
            rows = read_table(path, f"code/{path.name}", UNCONFIRMED_COLUMNS[:4])
        except InputError as error:
            why = error.explanation.extend(". What that repair left open is therefore unknown.")
            yield ImageFinding(None, make_finding(Code.REPAIR_UNCONFIRMED, why, "error"))
            continue
        for _, row in rows:
            if not participant or names.aliases_of(participant) & names.owners_of(row["image"]):
                for file in _unchanged_files(root, row, by_image):
                    messages[file, row["reason_code"]] = row["message"]
    for (image, reason_code), message in messages.items():
        if reason_code == "bvec_unchecked" and image in by_image and by_image[image].bvec_change:
            continue
        why = explain(reason_code, "A repair left this open. {note}", note=message)
        severity: Severity = "error" if reason_code in _ERROR_REASONS else "warning"
        finding = make_finding(Code.REPAIR_UNCONFIRMED, why, severity)
        yield ImageFinding(image, finding, variant=reason_code)


def content_sha256(path: Path) -> str | None:
    """Hash a NIfTI image's affine and voxels, or another file's uncompressed bytes.

    The result is None if the content is not at hand.
    """
    if is_image(path.name):
        with suppress(InputError):
            scan = open_scan(path, path.name)
            # Adding zero turns -0.0 into 0.0.
            digest = hashlib.sha256((scan.affine.round(3) + 0.0).tobytes())
            for _, _, slab in scan.stored_slabs(1):
                digest.update(slab.tobytes(order="F"))
            return digest.hexdigest()
    if Checksums(path.parent).has_content(path.name):
        with suppress(InputError), open_decompressed(path, path.name) as stream:
            return hashlib.file_digest(stream, "sha256").hexdigest()
    return None


def _unchanged_files(
    root: Path, row: dict[str, str], records: Mapping[str, Record]
) -> Iterator[str]:
    """Yield a row's file, compressed or not, unless it is gone or is known to have changed.

    A derivative is also looked for in the other pipelines' folders, as its own may be renamed.
    """
    plain = row["image"].removesuffix(".gz")
    # Release 0.3.0 wrote no checksum of the content.
    expected = row.get("content_sha256", "n/a")
    for file in (plain, f"{plain}.gz"):
        if not os.path.lexists(root / file):
            continue
        now = records[file].sha256 if file in records else Checksums(root).of(file).sha256
        if expected == "n/a":
            is_unchanged = now is None or row["sha256"] in (now, "n/a")
        else:
            is_unchanged = now == row["sha256"] or content_sha256(root / file) in (expected, None)
        if is_unchanged:
            yield file
    if in_pipeline := re.fullmatch(r"derivatives/[^/]+/(.+)", plain):
        for pipeline in sorted(root.glob("derivatives/*")):
            moved = f"derivatives/{pipeline.name}/{in_pipeline[1]}"
            for file in (moved, f"{moved}.gz") if moved != plain else ():
                if content_sha256(root / file) == expected:
                    yield file


def repair_actions(root: Path) -> set[tuple[str, str]]:
    """Return the (file, action) of every row in the logs of a dataset's repairs."""
    return {(row["file"], _action_of(row)) for _, row in repair_log_rows(root)}


def repair_log_rows(root: Path) -> Iterator[tuple[str, dict[str, str]]]:
    """Yield every row in the logs of a dataset's repairs, the oldest first, with its log's name."""
    for path in sorted(root.glob(f"{names.REPAIR_LOG_PREFIX}*.tsv")):
        try:
            rows = read_table(path, str(path), ("file", "action"))
        except InputError as error:
            logger.warning("%s. The repairs that it records are not taken into account.", error)
        else:
            yield from ((path.name, row) for _, row in rows)


def _action_of(row: dict[str, str]) -> str:
    """Count a header whose left and right were exchanged, as in "RAS to LAS", as a mirror."""
    before, _, after = row.get("detail", "").partition(" to ")
    return "mirror" if after and after == mirror_axis_codes(before) else row["action"]


def found_mirrored_before(out_dir: Path) -> set[str]:
    """Return the images that any earlier group level found mirrored."""
    path = out_dir / names.GROUP_SUMMARY
    try:
        listed = read_json_object(path, str(path)).get(EVER_MIRRORED) if path.exists() else None
    except InputError as error:
        logger.warning("%s. The flips that it records are not taken into account.", error)
        return set()
    return set(map(str, listed)) if isinstance(listed, list) else set()
