"""Progress on standard error: a line for each image, and a bar on a terminal."""

import logging
import sys
from types import TracebackType
from typing import TYPE_CHECKING, Self

from rich import progress
from rich.console import Console

from bids_flipqc.cli.common import print_line

if TYPE_CHECKING:
    from bids_flipqc.workflow.job import ProgressEvent

logger = logging.getLogger(__name__)


class ProgressDisplay:
    """Shows the progress of the participant level, over this many participants."""

    def __init__(self, participants: int, has_force: bool = True) -> None:
        self._how_to_redo = "; --force redoes them" if has_force else ""
        # The bar is redrawn on each update, because a drawing thread would make forking unsafe.
        self._bar = progress.Progress(
            "Participants",
            progress.BarColumn(),
            progress.MofNCompleteColumn(),
            progress.TimeRemainingColumn(),
            console=Console(stderr=True),
            auto_refresh=False,
            transient=True,
            redirect_stdout=False,
            disable=not sys.stderr.isatty(),
        )
        self._task = self._bar.add_task("", total=participants)
        self._done, self._total, self._skipped = 0, participants, 0

    def __enter__(self) -> Self:
        self._bar.start()
        return self

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        trace: TracebackType | None,
    ) -> None:
        if not self._bar.disable:
            self._bar.stop()
        if self._skipped:
            print_line(
                f"Skipped {self._skipped} up-to-date results{self._how_to_redo}.", sys.stderr
            )

    def image_done(self, event: "ProgressEvent") -> None:
        """Print an image's outcome, but a reused result or a vain retry only with ``-v``."""
        line = f"ERROR: {event.error}" if event.error else f"{event.image}: {event.outcome}"
        if event.skipped:
            self._skipped += 1
        if event.skipped and not event.error:
            logger.info("%s (up to date)", line)
        elif event.is_retry:
            logger.info("%s", line)
        else:
            print_line(f"[{self._done}/{self._total}] {line}", sys.stderr)

    def participant_done(self, participant: str) -> None:
        """Advance the bar."""
        self._done += 1
        logger.info("%s is done", participant)
        self._bar.update(self._task, advance=1, refresh=True)
