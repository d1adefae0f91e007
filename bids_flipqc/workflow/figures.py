"""Storing an image's pictures: all in one file for its page, and each key picture by itself."""

from pathlib import Path
from typing import Any

from bids_flipqc.dataset import names
from bids_flipqc.dataset.records import FORMAT_VERSION, Record, to_json
from bids_flipqc.files import atomic_writer, write_text
from bids_flipqc.report import keys, pixels


def write_figures(out: Path, stem: str, record: Record, figures: dict[str, Any]) -> tuple[str, ...]:
    """Returns the names of the files."""
    written = [names.figures(stem)]
    write_text(out / written[0], to_json({"format_version": FORMAT_VERSION} | figures))
    for label, uri in keys.key_pictures(record, figures).items():
        content, extension = pixels.content_of(uri)
        written.append(names.key_picture(stem, label, extension))
        with atomic_writer(out / written[-1]) as stream:
            stream.write(content)
    return tuple(written)
