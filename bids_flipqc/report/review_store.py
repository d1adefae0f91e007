"""The file through which the pages of an output folder share their reviews."""

from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from bids_flipqc.bids import names
from bids_flipqc.files import write_text
from bids_flipqc.gate.reviews import Review, Reviews
from bids_flipqc.report.html import render


def rows_for_page(rows: Iterable[Review]) -> list[dict[str, str]]:
    """Return the cells of each row that are not empty, by column."""
    return [{column: cell for column, cell in vars(row).items() if cell} for row in rows]


def write_review_store(out_dir: Path, last_reviews: Reviews) -> None:
    """Give every page the last table of reviews, without writing the pages again."""
    path = out_dir / names.REVIEW_STORE
    page = render("review_store.html", rows=rows_for_page(last_reviews.table))
    # The jobs of a cluster all come here, and mostly have nothing new.
    with suppress(OSError):
        if path.read_bytes() == page.encode():
            return
    write_text(path, page)
