"""The chain of registrations from each BOLD run to a T1w, along which it is normalised."""

from collections import defaultdict, deque
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from bids_flipqc.arrays import Array
from bids_flipqc.catalogue import Code, Verdict
from bids_flipqc.checks.laterality.result import Side
from bids_flipqc.checks.participant import ParticipantResults
from bids_flipqc.checks.record import Record
from bids_flipqc.findings import Explanation, Finding, explain

# A T1w with one of these findings cannot be trusted to say which side is left.
_ORIENTATION_FAULTS = (Code.ANATOMICAL_MIRRORED, Code.AXES_MISORIENTED, Code.QFORM_SFORM_HANDEDNESS)


@dataclass(frozen=True)
class T1wPath:
    """The results from a run to a T1w, both included, or else why there is no path, as a clause.

    Each neighbouring pair has a ``NO_FLIP`` verdict, in either direction.
    """

    through: tuple[Record, ...] = ()
    why_none: Explanation | None = None

    @property
    def run_to_t1w(self) -> Array:
        """The (4, 4) affine from the run's world coordinates to the T1w's, in mm."""
        chained = np.eye(4)
        for source, target in pairwise(self.through):
            # A stored transform leads from an image to its reference.
            is_forward = source.reference == target.image and source.verdict == Verdict.NO_FLIP
            flip = source.flip if is_forward else target.flip
            assert flip is not None
            stored = np.array(flip.transform_original)
            chained = (stored if is_forward else np.linalg.inv(stored)) @ chained
        return chained


def find_t1w_paths(
    participant: ParticipantResults, dataset_findings: Sequence[Finding] = ()
) -> dict[str, T1wPath]:
    """Find the shortest path from each BOLD run to a T1w that is not suspected of any fault.

    A run is normalised only if nothing speaks against its left and right, since an artifact could
    otherwise be reported in the wrong hemisphere. A flip counts even when a review accepts it.
    """
    possibly_mirrored: set[str] = set()
    for group in participant.measured.linked:
        if suspects := group.opposite.keys() & participant.measured.suspects.keys():
            possibly_mirrored |= suspects
        elif group.has_flip:
            possibly_mirrored.update(group.opposite)

    in_mirrored_group = any(each.code == Code.DATASET_MIRRORED for each in dataset_findings)
    t1ws = [record for record in participant.records.values() if record.kind == "T1w"]
    trusted = [t1w for t1w in t1ws if _is_trusted(t1w, in_mirrored_group)]
    targets = [t1w for t1w in trusted if t1w.image not in possibly_mirrored]
    paths = _shortest_agreeing_paths(participant, targets)

    def path_of(run: Record) -> T1wPath:
        if run.image not in participant.records:
            why = explain("stale_result", "its result is stale")
        elif run.verdict == Verdict.DO_FLIP:
            why = explain("run_flipped", "it is mirrored relative to its reference")
        elif run.verdict == Verdict.INCONCLUSIVE:
            why = explain("run_inconclusive", "its flip check gave no verdict")
        elif run.image in possibly_mirrored:
            why = explain(
                "run_possibly_mirrored", "it may be mirrored, with the images that agree with it"
            )
        elif run.image in paths:
            return T1wPath(paths[run.image])
        elif not t1ws:
            why = explain("no_t1w", "the participant has no T1w")
        elif len(trusted) < len(t1ws):
            why = explain("t1w_in_doubt", "its T1w may be mirrored or misoriented")
        else:
            why = explain("not_linked_to_t1w", "no verdict links it to a T1w")
        return T1wPath(why_none=why)

    return {run.image: path_of(run) for run in participant.stored if run.bold}


def _is_trusted(t1w: Record, in_mirrored_group: bool) -> bool:
    is_typical = t1w.laterality is not None and t1w.laterality.side == Side.TYPICAL
    return not t1w.has(*_ORIENTATION_FAULTS) and (is_typical or not in_mirrored_group)


def _shortest_agreeing_paths(
    participant: ParticipantResults, targets: Iterable[Record]
) -> dict[str, tuple[Record, ...]]:
    """Follow ``NO_FLIP`` verdicts to the nearest target. Of two as near, the earlier is chosen."""
    neighbours = defaultdict(list)
    for record in participant.records.values():
        reference = participant.records.get(record.reference or "")
        if reference and record.verdict == Verdict.NO_FLIP:
            neighbours[record.image].append(reference)
            neighbours[reference.image].append(record)
    paths: dict[str, tuple[Record, ...]] = {target.image: (target,) for target in targets}
    queue = deque(paths)
    while queue:
        image = queue.popleft()
        for neighbour in neighbours[image]:
            if neighbour.image not in paths:
                paths[neighbour.image] = (neighbour, *paths[image])
                queue.append(neighbour.image)
    return paths
