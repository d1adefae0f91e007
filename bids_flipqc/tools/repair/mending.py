"""Carrying out a plan: each batch is copied and checked, and then the tables are placed."""

import logging
from collections import defaultdict
from dataclasses import dataclass, field
from pathlib import Path

from bids_flipqc.catalogue import Code
from bids_flipqc.dataset.gradient_files import format_vectors
from bids_flipqc.files import require_file, write_text
from bids_flipqc.findings import InputError
from bids_flipqc.gate.gaps import by_participant
from bids_flipqc.gate.model import Assessment
from bids_flipqc.gate.staleness import Staleness
from bids_flipqc.image.reading import NiftiScan
from bids_flipqc.tools.repair import remarks
from bids_flipqc.tools.repair.copies import Copier, altered
from bids_flipqc.tools.repair.model import Change, Mend, NewTable, Outcome, Plan, Remark
from bids_flipqc.tools.repair.plan import current_records
from bids_flipqc.tools.repair.tables import Tables

logger = logging.getLogger(__name__)

_TRIAL_TABLE = ".trial.bvec"


@dataclass(frozen=True)
class _Mended:
    """One image. It has no `change` if only its table is wrong."""

    mend: Mend
    change: Change | None
    table: NewTable | None
    notes: list[Remark] = field(default_factory=list)


class Mender:
    """Writes under `folder`. Without one, it only finds out what it would write."""

    def __init__(self, root: Path, assessment: Assessment, folder: Path | None) -> None:
        self._root, self._assessment, self._folder = root, assessment, folder
        self._staleness = Staleness(root, None)
        self._tables = Tables(self._staleness, (entry.image for entry in assessment.ledger))
        self._own = by_participant(current_records(assessment))
        self._accepted_tables = {
            flag.image
            for flag in assessment.flags
            if flag.code == Code.BVEC_FLIPPED and flag.accepted
        }

    def carry_out(self, plan: Plan) -> Outcome:
        """Of what the folder then holds, only the outcome's changes are to be kept."""
        done, skipped = [], list(plan.skipped)
        for batch in plan.batches:
            logger.info("Mending %s", ", ".join(mend.image for mend in batch))
            try:
                done += self._mend(batch)
            except InputError as error:
                skipped += [Remark(mend.image, f"{error}.") for mend in batch]
                self._discard(batch)

        changes = {each.change.file: each.change for each in done if each.change}
        for file, table in self._tables.placed([each.table for each in done if each.table]):
            if file is None:
                reason = (
                    f"Its table, {table.source}, is wrong for it, but other series use that too. "
                    "Give each its own, as with `flipqc gradients -o`."
                )
                skipped.append(Remark(table.image, reason))
            elif file not in changes:
                changes[file] = table.written_to(file)
                if self._folder:
                    write_text(self._folder / file, format_vectors(table.vectors))

        mends = defaultdict(list)
        for each in done:
            mends[each.mend.record.participant_id].append(each.mend)
        for participant, own in mends.items():
            skipped += remarks.left_behind(self._assessment, self._own[participant], own)
        return Outcome(
            [changes[file] for file in sorted(changes)],
            sorted(skipped, key=lambda remark: remark.file),
            [note for each in done for note in each.notes],
        )

    def _mend(self, batch: list[Mend]) -> list[_Mended]:
        mended = [self._foresee(mend) for mend in batch]
        if self._folder is None:
            return mended
        own = {record.image: record for record in self._own[batch[0].record.participant_id]}
        copier = Copier(self._staleness, own, self._folder)
        copier.copy([each.mend for each in mended if each.change])
        for table in (each.table for each in mended if each.table):
            write_text(self._folder / _TRIAL_TABLE, format_vectors(table.vectors))
            if not self._tables.fits(copier.opened(table.image), self._folder / _TRIAL_TABLE):
                raise InputError(table.image, "does not fit its table after the mending")
        return mended

    def _discard(self, batch: list[Mend]) -> None:
        """So that no later batch is checked against a copy that is not kept."""
        if self._folder:
            for mend in batch:
                (self._folder / mend.image).unlink(missing_ok=True)

    def _foresee(self, mend: Mend) -> _Mended:
        image = mend.image
        require_file(self._root / image, image)
        if mend.action == "change_bvec":
            table = self._tables.needed(NiftiScan(self._root / image, image))
            if not isinstance(table, NewTable):
                why = table.text if table else "Its table fits as it is."
                raise InputError(image, f"was checked again. {why.removesuffix('.')}")
            return _Mended(mend, None, table)

        scan = altered(self._root, mend)
        detail = "" if scan.axis is None else f"axis {'ijk'[scan.axis]}"
        change = Change(image, image, mend.action, detail, mend.grounds)
        metadata = self._staleness.sidecars.read(image, None).metadata
        notes = list(remarks.reversed_directions(scan, metadata))
        table = self._tables.needed(scan)
        if isinstance(table, NewTable) and image in self._accepted_tables:
            text = f"Its table needs the change {table.change}, but was accepted in review."
            table = Remark(image, text)
        if isinstance(table, Remark):
            return _Mended(mend, change, None, [*notes, table])
        return _Mended(mend, change, table, notes)
