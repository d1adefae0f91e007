"""The plan and the result of a repair."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from bids_flipqc.checks.labels.result import LabelResult
from bids_flipqc.display import Displayed
from bids_flipqc.findings import Explanation
from bids_flipqc.gate.corrections import Diagnosis
from bids_flipqc.gate.reviews import Review

Action = Literal[
    "mirror", "reorient", "copy_qform", "copy_sform", "copy_xforms", "change_bvec", "update_sidecar"
]
_ACTION_IN_WORDS: dict[Action, str] = {
    "mirror": "reversed the voxels from left to right",
    "reorient": "corrected the axis directions in the header",
    "copy_qform": "copied the qform over the sform",
    "copy_sform": "copied the sform over the qform",
    "copy_xforms": "copied the qform and sform of its parent image",
    "change_bvec": "corrected the axes of the gradient table",
    "update_sidecar": "moved the voxel coordinates to fit the corrected image",
}


@dataclass(frozen=True)
class Step:
    """What a repair does with one image of an acquisition.

    A dependent image shares the correction of its `parent`. `bvec_changes` may be made to the
    gradient table: any other could be due to a fault of the image that is not ruled out.
    `labels` is set for a label image that fits its parent, as stored or mirrored.
    """

    image: str
    diagnosis: Diagnosis | None = None
    parent: str | None = None
    bvec_changes: frozenset[str] = frozenset()
    labels: LabelResult | None = None


@dataclass(frozen=True)
class Remark:
    """Why a file was skipped, or what to look at in a file that was repaired.

    Attributes
    ----------
    file : str
        The path relative to the dataset, or ``"dataset"`` for a fault of the whole dataset.
    explanation : Explanation
        The message, with its reason code and values.
    review : Review or None
        Where the checks only suggest a correction, the row of the reviews that would apply it.
    """

    file: str
    explanation: Explanation
    review: Review | None = None

    @property
    def text(self) -> str:
        """The message for people."""
        return self.explanation.text

    @property
    def reason_code(self) -> str:
        """A stable name for the cause, such as ``"no_suspect"``."""
        return self.explanation.reason_code


class CannotRepairError(Exception):
    """Something about one file keeps its whole acquisition from being repaired."""

    def __init__(self, file: str, explanation: Explanation, review: Review | None = None) -> None:
        super().__init__(file, explanation, review)
        self.remark = Remark(file, explanation, review)

    def remarks_for(self, images: list[str]) -> list[Remark]:
        """Return its remark, and one for each other image that is skipped because of it."""
        file = self.remark.file
        why = self.remark.explanation.within(
            "It is repaired only together with {depends_on:name}, which is skipped: {text}",
            depends_on=file,
        )
        return [self.remark, *(Remark(image, why) for image in images if image != file)]


@dataclass(frozen=True)
class RepairPlan:
    """A step for every image of each acquisition that needs something, written whole or not at all.

    `diagnoses` has every image that has one, whether or not it is repaired.
    """

    acquisitions: list[list[Step]]
    diagnoses: dict[str, Diagnosis]
    skipped: list[Remark]


@dataclass(frozen=True)
class Change:
    """One file that a repair writes.

    Attributes
    ----------
    file : str
        Its path relative to the repaired folder, which is also its path in the dataset.
    source : str
        The dataset's file from which it is made. This differs from `file` only where an image gets
        its own copy of an inherited sidecar.
    action : str
        One of `Action`.
    detail : str
        The voxel axis that is reversed, as in ``"axis i"``, the axis codes, as in ``"RPS to RAS"``,
        the change to the gradient table, as in ``"-x,y,z"``, or the fields of a sidecar.
    explanation : Explanation
        The evidence for the change, with its reason code and values.
    basis : str or None
        For an image, what that evidence rests on, such as ``"anatomy"`` or ``"review"``.
    """

    file: str
    source: str
    action: Action
    detail: str
    explanation: Explanation
    basis: str | None = None

    @property
    def grounds(self) -> str:
        """The text of the explanation."""
        return self.explanation.text

    @property
    def in_words(self) -> str:
        """What was done, as a clause for the dataset's CHANGES file."""
        words = _ACTION_IN_WORDS[self.action]
        return f"{words} ({self.detail})" if self.detail else words


@dataclass(frozen=True, repr=False)
class RepairResult(Displayed):
    """What a repair wrote and skipped. After a dry run, what it would write and skip.

    Attributes
    ----------
    changes : list of Change
        The files written, sorted by path.
    skipped : list of Remark
        The files that have or may have a fault but were not repaired, each with the reason.
    notes : list of Remark
        What to look at in the repaired files, such as a sidecar's phase-encoding direction.
    log : Path or None
        The table of the changes and their checksums. None if nothing was written.
    """

    changes: list[Change]
    skipped: list[Remark]
    notes: list[Remark]
    log: Path | None = None

    _shown = ("changes", "skipped", "notes", "log")

    def _remarks(self) -> Iterator[str]:
        yield from (f"{each.file}: {each.in_words}. {each.grounds}" for each in self.changes)
        yield from (f"{each.file} is skipped. {each.text}" for each in self.skipped)
        yield from (f"{each.file}: {each.text}" for each in self.notes)
