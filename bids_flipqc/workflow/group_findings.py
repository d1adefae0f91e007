"""Findings that only the whole dataset shows."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator

import numpy as np

from bids_flipqc.catalogue import Code
from bids_flipqc.dataset.records import Acquisition, Record
from bids_flipqc.findings import Finding, found
from bids_flipqc.flip.votes import Lean, pool
from bids_flipqc.report.distributions import OUTLIER_Z, robust_z
from bids_flipqc.report.model import Located

# A value stands out when at least this share, and this many, of the images agree on another.
_MAJORITY, _MIN_AGREEING = 0.7, 3
# Operators tilt slices by eye, so small differences are the rule.
_MIN_OBLIQUITY_DEGREES = 15.0
_TRAITS: dict[str, tuple[str, Callable[[Acquisition], str | None]]] = {
    Code.ORIENTATION_OUTLIER: ("storage order", lambda scan: scan.orientation),
    Code.VOXEL_SIZE_OUTLIER: (
        "voxel size in mm",
        lambda scan: " x ".join(f"{size:.2g}" for size in sorted(scan.voxel_size_mm)),
    ),
    Code.MATRIX_OUTLIER: ("matrix", lambda scan: " x ".join(map(str, sorted(scan.matrix)[::-1]))),
}


def geometry_outliers(records: list[Record]) -> Iterator[Located]:
    """Images are of one kind when they share their suffix and `acq-` label."""
    kinds: dict[str, dict[str, Acquisition]] = defaultdict(dict)
    for record in records:
        if record.acquisition:
            label = [part for part in record.image.split("_") if part.startswith("acq-")]
            kinds[" ".join([*label, record.kind])][record.image] = record.acquisition
    for kind, scans in kinds.items():
        for code, (trait, value_of) in _TRAITS.items():
            values = {image: value for image, scan in scans.items() if (value := value_of(scan))}
            usual, count = (Counter(values.values()).most_common(1) or [("", 0)])[0]
            if count >= max(_MIN_AGREEING, _MAJORITY * len(values)):
                for image in (image for image, value in values.items() if value != usual):
                    message = (
                        f"Its {trait} is {values[image]}, where {count} of {len(values)} "
                        f"{kind} images have {usual}."
                    )
                    yield Located(image, Finding(code, "warning", message))
        yield from _obliquity_outliers(kind, scans)


def _obliquity_outliers(kind: str, scans: dict[str, Acquisition]) -> Iterator[Located]:
    tilts = {
        i: scan.obliquity_degrees for i, scan in scans.items() if scan.obliquity_degrees is not None
    }
    if len(tilts) <= _MIN_AGREEING:
        return
    values = np.array(list(tilts.values()))
    usual = np.median(values)
    # With few images even a lone tilted one has a modest z, so equal others count as well.
    odd = (robust_z(values) > OUTLIER_Z) | (np.mean(values == usual) >= _MAJORITY)
    for (image, tilt), stands_out in zip(tilts.items(), odd, strict=True):
        if stands_out and abs(tilt - usual) > _MIN_OBLIQUITY_DEGREES:
            message = (
                f"It is {tilt:g} degrees oblique, where the median of {kind} images is {usual:.3g}."
            )
            yield Located(image, found(Code.OBLIQUITY_OUTLIER, message))


def unlinked_anatomicals(records: list[Record]) -> Iterator[Located]:
    """Jobs that each saw one session leave the sessions uncompared."""
    first: dict[str, str] = {}
    for record in (record for record in records if record.is_reference):
        if (other := first.setdefault(record.participant_id, record.image)) != record.image:
            message = (
                f"It was not compared with {other}, so a session that is mirrored throughout "
                "would be missed. Run the participant level with both in view."
            )
            yield Located(record.image, found(Code.NOT_COMPARED, message))


def laterality(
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
            findings.append(Located(None, found(Code.DATASET_MIRRORED, message)))
    return leans, findings
