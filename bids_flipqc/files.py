"""Read text and JSON files in any common encoding, and write files atomically.

The readers raise `InputError` for a file that is missing, unreadable, invalid or too large. `name`
is what its message calls the file, usually its path in the dataset.
"""

import codecs
import json
import os
import tempfile
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

from bids_flipqc.catalogue import Code
from bids_flipqc.exits import Exit, FatalError
from bids_flipqc.findings import InputError, explain

# Sidecars, b-values, motion parameters and reviews are all far smaller than this.
MAX_TEXT_BYTES = 64 * 2**20
# The cause given for a dangling link, or for a git-annex or Git LFS pointer file.
MISSING_CONTENT = (
    "is a link to content that has not been fetched. In a DataLad or git-annex dataset, "
    "fetch it with `datalad get`"
)

# UTF-32 comes first because its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Maps the surrogate that "surrogateescape" gives for a byte to its Windows-1252 character.
_SURROGATE_TO_WINDOWS_1252 = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", errors="replace") for byte in range(128, 256)
}
# A running job writes a file within seconds, so an older temporary file has been abandoned.
_ABANDONED_AFTER_S = 3600


def read_failure(name: str, error: OSError) -> InputError:
    """Return the input error that reports a failed read."""
    why = explain("read_failed", "cannot be read ({error})", error=error.strerror or str(error))
    return InputError(name, why)


def require_file(path: Path, name: str) -> None:
    """Raise `InputError` unless a path is a regular file, or a link to one."""
    try:
        if path.is_file():
            return
        exists = path.exists()
        is_link = path.is_symlink()
    except OSError as error:
        raise read_failure(name, error) from error
    if exists:
        raise InputError(name, explain("not_a_regular_file", "is not a regular file"))
    if is_link:
        why = explain("content_missing", MISSING_CONTENT)
        raise InputError(name, why, Code.CONTENT_MISSING)
    raise InputError(name, explain("file_missing", "no such file"), Code.FILE_MISSING)


def read_text(path: Path, name: str | None = None) -> str:
    """Read a text file in UTF-8, UTF-16 or UTF-32, falling back on Windows-1252.

    The text has LF line endings, and no byte order mark or DOS end-of-file mark.
    """
    text, _ = read_decoded(path, name or str(path))
    return text


def read_decoded(path: Path, name: str) -> tuple[str, bool]:
    """Read a text file as `read_text` does, and say whether any byte was read as Windows-1252."""
    require_file(path, name)
    try:
        with path.open("rb") as stream:
            # Asking for more than the file holds would allocate a buffer of that size.
            size = os.fstat(stream.fileno()).st_size or MAX_TEXT_BYTES
            content = stream.read(min(size, MAX_TEXT_BYTES) + 1)
    except OSError as error:
        raise read_failure(name, error) from error
    if len(content) > MAX_TEXT_BYTES:
        why = explain(
            "text_file_too_large",
            "is over the limit of {limit_mb} MB for a text file",
            limit_mb=MAX_TEXT_BYTES // 2**20,
        )
        raise InputError(name, why)
    text, guessed = _decode(content)
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    return text.lstrip("\ufeff").rstrip("\x1a"), guessed


def _decode(content: bytes) -> tuple[str, bool]:
    """Return the decoded text, and whether any byte was read as Windows-1252."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if content.startswith(mark):
            return content.decode(encoding, errors="replace"), False
    if b"\0" in content[:2]:
        # UTF-16 without a byte order mark: one byte of an ASCII character is 0.
        encoding = "utf-16-le" if content[0] else "utf-16-be"
        return content.decode(encoding, errors="replace"), False
    try:
        return content.decode("utf-8"), False
    except UnicodeDecodeError:
        # Only the invalid bytes are read as Windows-1252, so that one stray byte does not garble
        # the valid UTF-8 around it.
        escaped = content.decode("utf-8", errors="surrogateescape")
        return escaped.translate(_SURROGATE_TO_WINDOWS_1252), True


def read_json_object(path: Path, name: str) -> dict[str, Any]:
    """Read a JSON file whose top level is an object."""
    try:
        content = json.loads(read_text(path, name))
    except (ValueError, RecursionError) as error:
        why = explain("invalid_json", "is not valid JSON ({error})", error=str(error))
        raise InputError(name, why) from error
    if not isinstance(content, dict):
        raise InputError(name, explain("not_a_json_object", "must hold one JSON object"))
    return content


def to_json(content: Any) -> str:
    """Format indented JSON with a final newline. NaN and infinity raise `ValueError`."""
    return json.dumps(content, indent=1, allow_nan=False) + "\n"


def create_folder(folder: Path) -> None:
    """Create an output folder with its parents. Raise `FatalError` unless it is then writable."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        cause = f"cannot be created ({error.strerror})"
        raise FatalError(Exit.CANNOT_CREATE, cause, folder) from error
    if not os.access(folder, os.W_OK | os.X_OK):
        hint = 'Under Docker, add --user "$(id -u):$(id -g)"'
        raise FatalError(Exit.CANNOT_CREATE, f"cannot be written to. {hint}", folder)


@contextmanager
def atomic_writer(path: Path) -> Iterator[BinaryIO]:
    """Open a temporary file that replaces `path` once the block ends without an error.

    Missing parent folders are created. An `OSError` names `path`, not the temporary file.
    """
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with temporary.open("xb") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        temporary.replace(path)
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), str(path)) from error
    finally:
        with suppress(OSError):
            temporary.unlink(missing_ok=True)


def remove_abandoned_temporary_files(folder: Path) -> None:
    """Delete the temporary files of `atomic_writer` that killed jobs left anywhere in a folder."""
    any_uuid = "?" * 32
    for temporary in folder.rglob(f".{any_uuid}.partial"):
        with suppress(OSError):
            if temporary.stat().st_mtime < time.time() - _ABANDONED_AFTER_S:
                temporary.unlink()


def write_text(path: Path, text: str) -> None:
    """Write UTF-8 atomically. Surrogates, from file names that are not UTF-8, become escapes."""
    with atomic_writer(path) as stream:
        stream.write(text.encode("utf-8", errors="backslashreplace"))


def scratch_folder(work_dir: Path | None, out_dir: Path | None) -> Path | None:
    """Choose the folder for temporary files. It is never the current folder.

    `out_dir` is the last choice, for systems whose temporary folder is read-only.
    """
    # On POSIX, `tempfile.gettempdir` would fall back on the current folder.
    default = "/tmp" if os.name == "posix" else tempfile.gettempdir()
    system = Path(os.environ.get("TMPDIR") or default)
    is_writable = os.path.isdir(system) and os.access(system, os.W_OK | os.X_OK)  # noqa: PTH112
    return work_dir or (system if is_writable else out_dir)
