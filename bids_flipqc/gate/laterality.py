"""Whether the T1w images of a dataset, or of one scanner, lean the wrong way together."""

from collections import defaultdict

from bids_flipqc.catalogue import Code
from bids_flipqc.dataset.records import Record
from bids_flipqc.findings import found
from bids_flipqc.flip.votes import Lean, pool
from bids_flipqc.gate.model import Located


def pooled_laterality(
    records: list[Record], people: dict[str, str]
) -> tuple[dict[str | None, Lean], list[Located]]:
    """The pooled scores of the dataset (under None) and of each scanner, and what they show."""
    groups: dict[str | None, list[tuple[str, float]]] = defaultdict(list)
    for record in records:
        if record.laterality and record.laterality.score is not None:
            person = people.get(record.participant_id) or record.person or record.participant_id
            for group in dict.fromkeys((None, record.scanner)):
                groups[group].append((person, record.laterality.score))
    if not groups:
        tried = any(record.laterality for record in records)
        how = (
            "No T1w could be aligned to the template."
            if tried
            else "To turn it on, run the participant level with --template T1W, or with "
            "TEMPLATEFLOW_HOME set to a folder that holds MNI152NLin2009cAsym. It needs T1w images."
        )
        message = f"The check for a dataset whose images are all mirrored was skipped. {how}"
        return {}, [Located(None, found(Code.LATERALITY_SKIPPED, message))]
    leans = {group: pool(groups[group]) for group in sorted(groups, key=lambda name: name or "")}
    findings = []
    for scanner, lean in leans.items():
        if lean.mirrored and not (scanner and leans[None].mirrored):
            whose = f"from the scanner {scanner}" if scanner else "of this dataset"
            message = (
                f"The T1w images {whose} look mirrored: {lean.people} people lean away from the "
                f"template (mean {lean.mean:.3f}, 95% interval {lean.low:.3f} to {lean.high:.3f}). "
                "Images that agree with them are then mirrored too."
            )
            findings.append(Located(None, found(Code.DATASET_MIRRORED, message), scanner))
    return leans, findings
