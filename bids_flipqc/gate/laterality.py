"""Whether the T1w images of a dataset, or of one scanner, lean the wrong way together."""

from collections import defaultdict

from bids_flipqc.catalogue import Code
from bids_flipqc.dataset.records import Record
from bids_flipqc.findings import found
from bids_flipqc.flip.votes import Lean, pool
from bids_flipqc.gate.model import Located

# People differ by at least these SDs, even when the few at hand happen not to.
_TEMPLATE_SD, _SIDE_SD = 0.02, 0.25


def is_by_template(records: list[Record]) -> bool:
    """A template's scores are pooled where there are any; else those of the side model."""
    return any(r.laterality and r.laterality.score is not None for r in records)


def pooled_laterality(
    records: list[Record], people: dict[str, str]
) -> tuple[dict[str | None, Lean], list[Located]]:
    """The pooled scores of the dataset (under None) and of each scanner, and what they show."""
    by_template = is_by_template(records)
    groups: dict[str | None, list[tuple[str, float]]] = defaultdict(list)
    for record in records:
        scored = record.laterality if by_template else record.side
        if scored and scored.score is not None:
            person = people.get(record.participant_id) or record.person or record.participant_id
            for group in dict.fromkeys((None, record.scanner)):
                groups[group].append((person, scored.score))
    if not groups:
        how = "It needs results for T1w images."
        if any(record.laterality for record in records):
            how = "No T1w could be aligned to the template."
        elif any(record.side for record in records):
            how = (
                "No T1w is like a healthy adult's. For children or animals, run the participant "
                "level with --template T1W."
            )
        message = f"The check for a dataset whose images are all mirrored was skipped. {how}"
        return {}, [Located(None, found(Code.LATERALITY_SKIPPED, message))]
    least_sd, what = (_TEMPLATE_SD, "template") if by_template else (_SIDE_SD, "typical brain")
    in_order = sorted(groups, key=lambda name: name or "")
    leans = {group: pool(groups[group], least_sd) for group in in_order}
    findings = []
    for scanner, lean in leans.items():
        if lean.mirrored and not (scanner and leans[None].mirrored):
            whose = f"from the scanner {scanner}" if scanner else "of this dataset"
            message = (
                f"The T1w images {whose} look mirrored: {lean.people} people lean away from the "
                f"{what} (mean {lean.mean:.3f}, 95% interval {lean.low:.3f} to {lean.high:.3f}). "
                "Images that agree with them are then mirrored too."
            )
            findings.append(Located(None, found(Code.DATASET_MIRRORED, message), scanner))
    return leans, findings
