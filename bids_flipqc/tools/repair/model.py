"""What a repair intends, does and leaves."""

from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from bids_flipqc.arrays import Array
from bids_flipqc.dataset.records import Record

Action = Literal["mirror", "copy_qform", "copy_sform", "change_bvec"]
IN_WORDS: dict[Action, str] = {
    "mirror": "reversed the voxels from left to right",
    "copy_qform": "copied the qform over the sform, which was its mirror image",
    "copy_sform": "copied the sform over the qform, which was its mirror image",
    "change_bvec": "corrected the axes of the gradient table",
}


@dataclass(frozen=True)
class Mend:
    """What an image needs. With `change_bvec` the image itself is sound."""

    record: Record
    action: Action
    grounds: str

    @property
    def image(self) -> str:
        return self.record.image


@dataclass(frozen=True)
class Remark:
    """Why a file is skipped, or what to look at once it is mended."""

    file: str
    text: str


@dataclass(frozen=True)
class Plan:
    """The mends of a batch are checked against each other, and so stand or fall together."""

    batches: list[list[Mend]]
    skipped: list[Remark]


@dataclass(frozen=True)
class NewTable:
    """The (3, volume) vectors that an image needs in place of those in the file `source`."""

    image: str
    source: str
    vectors: Array
    change: str
    grounds: str

    def written_to(self, file: str) -> "Change":
        return Change(file, self.source, "change_bvec", self.change, self.grounds)


@dataclass(frozen=True)
class Change:
    """One file of the mended folder. It is made from `source`, which differs from it only where a
    series gets its own copy of a shared table.
    """

    file: str
    source: str
    action: Action
    detail: str
    grounds: str

    @property
    def in_words(self) -> str:
        return IN_WORDS[self.action] + f" ({self.detail})" * bool(self.detail)


@dataclass(frozen=True)
class Outcome:
    """`notes` are on what was mended. `log` records the changes, if any were written."""

    changes: list[Change]
    skipped: list[Remark]
    notes: list[Remark]
    log: Path | None = None
