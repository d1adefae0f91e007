"""What the checks of single images share: opening an argument, and writing a page."""

from collections.abc import Iterable, Mapping
from os import PathLike
from pathlib import Path

from nibabel.spatialimages import SpatialImage

from bids_flipqc._version import __version__
from bids_flipqc.bids import acquisition, names
from bids_flipqc.bids.sidecars import Sidecars
from bids_flipqc.files import write_text
from bids_flipqc.findings import Finding
from bids_flipqc.image.afni_names import SelectedVolumes, split_selector
from bids_flipqc.image.reading import ImageLike, open_scan
from bids_flipqc.image.scan import Scan

PathLikeStr = str | PathLike[str]
# The first keys of the JSON that a command prints.
VERSIONS = {"format_version": 1, "software_version": __version__}


def open_argument(image: ImageLike, argument: str) -> Scan:
    """Open a path, also in AFNI's notation, or a nibabel image. `argument` is for a `TypeError`."""
    if not isinstance(image, str | PathLike | SpatialImage):
        raise TypeError(
            f"{argument} must be a path or a nibabel volume image, not {type(image).__name__}"
        )
    if isinstance(image, SpatialImage):
        return open_scan(image)
    path, selector = split_selector(image)
    scan = open_scan(path)
    return scan if selector is None else SelectedVolumes(scan, selector)


def as_paths(given: PathLikeStr | Iterable[PathLikeStr] | None) -> list[Path]:
    """Turn one path, several or none into a list."""
    if isinstance(given, str | PathLike):
        return [Path(given)]
    return [Path(each) for each in given or ()]


def file_of(image: ImageLike) -> Path | None:
    """Return the file whose sidecars describe an image: none for a selection of its volumes."""
    filename = image.get_filename() if isinstance(image, SpatialImage) else image
    if not filename:
        return None
    path, selector = split_selector(filename)
    return path if selector is None else None


def output_stem(path: str) -> str:
    """Return a file's name without its folder and extension, from which outputs are named."""
    return names.split_name(split_selector(path)[0].name)[0]


def write_page(
    path: Path,
    scan: Scan,
    results: Mapping[str, object],
    findings: tuple[Finding, ...],
    figures: Mapping[str, object],
    reference: str | None = None,
) -> None:
    """Write one image's page, like a participant's. `results` and `figures` are by `Check.name`."""
    # A command that writes no page is spared Jinja, Pillow and the other checks.
    from bids_flipqc.checks.record import Record
    from bids_flipqc.gate.assess import assess_single_file
    from bids_flipqc.report.participant import participant_page

    seconds, _ = acquisition.repetition_time(scan, Sidecars())
    record = Record(
        image=Path(scan.name).name,
        participant_id="",
        kind="",
        reference=reference,
        results=dict(results),
        findings=findings,
        acquisition=acquisition.describe_acquisition(scan, seconds),
    )
    write_text(
        path, participant_page(record.image, assess_single_file(record), {record.image: figures})
    )
