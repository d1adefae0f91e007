"""The index of the DICOM series in some folders. It holds paths, so it is never an output."""

import hashlib
import logging
import os
import warnings
from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path

import msgspec

from bids_flipqc._version import __version__
from bids_flipqc.checks.dicom.matching import make_preview
from bids_flipqc.checks.dicom.reader import DicomFile
from bids_flipqc.checks.dicom.result import DAMAGED, FOREIGN
from bids_flipqc.checks.dicom.sources import FileStatus, Location, Opener, Walker, list_files
from bids_flipqc.checks.dicom.stacks import Slice, Stack, StackReader, arrange
from bids_flipqc.files import atomic_writer

_SeriesKey = tuple[str, int | None, bytes]


@dataclass(frozen=True)
class Series:
    """One contrast and plane of a DICOM series.

    Attributes
    ----------
    hash
        The start of the SHA-256 of its UID.
    shape, affine
        Those of `Stack`, for its first volume.
    parts
        The files that are read together: one volume of classic files, or one other file.
    middle
        For each part, the file that holds its middle slice.
    preview
        The bytes of `make_preview`, if the series is not the only one with this shape.
    """

    number: int | None
    hash: str
    shape: tuple[int, int, int]
    affine: list[list[float]]
    n_volumes: int
    parts: list[list[Location]]
    middle: list[Location]
    preview: bytes = b""


@dataclass(frozen=True)
class Index:
    """The series of some files. `digest` changes with any of them, and `skipped` is by cause."""

    digest: str
    series: list[Series]
    skipped: dict[str, int]


_last_index = Index("", [], {})


def load_index(
    roots: Sequence[Path], work_dir: Path | None = None, skip: Collection[Path] = ()
) -> Index:
    """Index folders, archives and files, unless this process or another has done so already.

    Jobs that share `work_dir` wait for the first one, and then read its index.
    """
    global _last_index
    files = list_files(roots, skip)
    digest = _hash(__version__, *files)
    if work_dir is None:
        if _last_index.digest != digest:
            _last_index = _build_index(files, digest)
        return _last_index
    path = work_dir / f"dicom_index_{_hash(*sorted(map(os.path.realpath, roots)))}.msgpack"
    with _locked(path.with_suffix(".lock")):
        with suppress(OSError, msgspec.DecodeError):
            stored = msgspec.msgpack.decode(path.read_bytes(), type=Index)
            if stored.digest == digest:
                return stored
        index = _build_index(files, digest)
        with atomic_writer(path) as stream:
            os.fchmod(stream.fileno(), 0o600)
            stream.write(msgspec.msgpack.encode(index))
    return index


def _hash(*values: object) -> str:
    return hashlib.sha256(ascii(values).encode()).hexdigest()[:16]


@contextmanager
def _locked(path: Path) -> Iterator[None]:
    """Hold a lock, where the system and the file system have them. It ends with the process."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("a") as stream:
        with suppress(ImportError, OSError):
            import fcntl

            fcntl.flock(stream, fcntl.LOCK_EX)
        yield


@contextmanager
def quiet_pydicom() -> Iterator[None]:
    """Silence pydicom's remarks on invalid values, which may quote a person's name."""
    logger = logging.getLogger("pydicom")
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module=r"pydicom\.")
            yield
    finally:
        logger.setLevel(level)


def _build_index(files: Sequence[FileStatus], digest: str) -> Index:
    with quiet_pydicom():
        series, skipped = _read_headers(files)
        n_alike = Counter(tuple(sorted(each.shape)) for each in series)
        series.sort(key=lambda each: each.middle[0])
        with Opener() as opener:
            series = [
                _with_preview(each, opener) if n_alike[tuple(sorted(each.shape))] > 1 else each
                for each in series
            ]
    return Index(digest, series, dict(sorted(skipped.items())))


def _read_headers(files: Sequence[FileStatus]) -> tuple[list[Series], Counter[str]]:
    """Read the start of every header. Of files that hold volumes, read one whole per series."""
    walker = Walker()
    slices: dict[_SeriesKey, list[Slice]] = defaultdict(list)
    volume_files = defaultdict(list)
    first_stacks: dict[tuple[object, ...], list[Stack]] = {}
    for location, stream in walker.walk(files):
        try:
            file = DicomFile(stream)
            if not file.is_image:
                walker.skipped[DAMAGED if file.lacks_image else FOREIGN] += 1
                continue
            uid, number = file.series
            # Without a UID, only its folder tells one person's series from another's.
            key = uid, number, b"" if uid else os.path.dirname(location.path)  # noqa: PTH120
            # A truncated slice keeps its place, so that the later volumes keep theirs.
            cause = DAMAGED if file.is_truncated else None
            if file.is_one_slice:
                frames = file.locate_slice()
                slices[key] += [Slice(frame, location) for frame in frames]
                cause = cause or (None if frames else FOREIGN)
            elif not cause:
                group = key, file.layout, file.contrast
                if not first_stacks.get(group):
                    stacks = arrange(Slice(frame, location) for frame in file.read_frames())
                    first_stacks[group] = list({each.shape: each for each in stacks}.values())
                volume_files[group].append((file.instance, location))
                cause = None if first_stacks[group] else DAMAGED
        except Exception:
            # pydicom raises errors of many kinds for a damaged file.
            cause = DAMAGED
        if cause:
            walker.skipped[cause] += 1

    series = []
    for (uid, number, _), own in slices.items():
        try:
            for stack in arrange(own):
                volumes = [list(stack.volume(index).values()) for index in range(stack.n_volumes)]
                parts = [[each.location for each in volume] for volume in volumes]
                series.append(_series(uid, number, stack, parts, stack.n_volumes))
        except Exception:
            # No header, however odd, may cost the other series.
            walker.skipped[DAMAGED] += len(own)
    for group, instances in volume_files.items():
        (uid, number, _), parts = group[0], [[location] for _, location in sorted(instances)]
        for stack in first_stacks[group]:
            series.append(_series(uid, number, stack, parts, len(parts) * stack.n_volumes))
    return series, walker.skipped


def _series(
    uid: str, number: int | None, stack: Stack, parts: list[list[Location]], n_volumes: int
) -> Series:
    uid_hash = hashlib.sha256(uid.encode()).hexdigest()[:12]
    middle = [part[len(part) // 2] for part in parts]
    return Series(number, uid_hash, stack.shape, stack.affine.tolist(), n_volumes, parts, middle)


def _with_preview(series: Series, opener: Opener) -> Series:
    # A missing codec or damage is reported if an image turns out to need the series.
    with suppress(Exception):
        reader = StackReader(opener, series.middle[:1])
        for stack in reader.stacks:
            if stack.shape[1:] == series.shape[1:]:
                for pixels in reader.read(stack.slices[stack.shape[0] // 2][:1]).values():
                    return replace(series, preview=make_preview(pixels).tobytes())
    return series
