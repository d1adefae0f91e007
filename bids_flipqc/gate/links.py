"""How a participant's images hang together, and which checks are still owed to link them.

Each image has one reference at most, so decided verdicts join the images into trees. A job makes
the owed checks until none is left; to the gate, one that is left is a gap.
"""

from collections.abc import Iterable, Iterator

from bids_flipqc.catalogue import Code
from bids_flipqc.dataset import kinds, names
from bids_flipqc.dataset.records import Record

# These bounds keep the time in proportion to the number of images.
MAX_TRIES, MAX_TRIES_IN_A_GROUP = 8, 4


def is_misoriented(record: Record) -> bool:
    return record.verdict == "INCONCLUSIVE" and any(
        finding.code == Code.AXES_MISORIENTED for finding in record.findings
    )


def can_link(record: Record) -> bool:
    """Whether any check could give this image a verdict."""
    return (
        record.alignable
        and not (record.failure or record.left_out or is_misoriented(record))
        and (record.acquisition is None or record.acquisition.orientation is not None)
        and not any(finding.code == Code.IMAGE_BLANK for finding in record.findings)
    )


def was_compared(record: Record) -> bool:
    return record.is_decided or record.verdict == "INCONCLUSIVE"


def joined(images: Iterable[str], links: Iterable[tuple[str, str]]) -> dict[str, str]:
    """For each image, and each end of a link, one image that stands for all that it reaches."""
    parent = {image: image for image in images}

    def top(image: str) -> str:
        while parent.setdefault(image, image) != image:
            # Halving the path keeps long chains from being walked again.
            parent[image] = parent[parent[image]]
            image = parent[image]
        return image

    for image, reference in links:
        parent[top(image)] = top(reference)
    return {image: top(image) for image in list(parent)}


def groups(records: Iterable[Record]) -> list[list[Record]]:
    """The linked groups of one participant, the one with the best reference first."""
    usable = sorted(filter(can_link, records), key=lambda record: record.image)
    tops = joined(
        (record.image for record in usable),
        ((record.image, record.reference or "") for record in usable if record.is_decided),
    )
    found: dict[str, list[Record]] = {}
    for record in usable:
        found.setdefault(tops[record.image], []).append(record)
    return sorted(found.values(), key=_rank)


def _rank(group: list[Record]) -> tuple[int, bool, str]:
    tier, best = min((kinds.tier(record.image), record.image) for record in group)
    return tier, all(map(was_compared, group)), best


def owed_checks(linked: list[list[Record]]) -> Iterator[tuple[Record, Record]]:
    """Each (image, reference) not yet tried that could join an image to a better group."""
    for place, target in enumerate(linked[:-1]):
        members = {record.image for record in target}
        for record in (record for group in linked[place + 1 :] for record in group):
            tried = record.tried if was_compared(record) else []
            if len(tried) >= MAX_TRIES:
                continue
            room = max(0, MAX_TRIES_IN_A_GROUP - len(members.intersection(tried)))
            untried = [r for r in target if r.image not in tried and _is_owed(record, r)]
            # An image that left this one for a better reference must not leave it stranded.
            former = [other for other in untried if record.image in other.tried]
            others = _best_first(record, untried)[:room] if room else []
            yield from ((record, other) for other in [*former, *others])


def _is_owed(record: Record, reference: Record) -> bool:
    """A result owes only what the release that made it would have done."""
    return record.revision > 0 or (not was_compared(record) and reference.kind in ("T1w", "T2w"))


def _best_first(record: Record, candidates: list[Record]) -> list[Record]:
    """One of each protocol comes before a second of any: like images fail alike."""
    ordered = sorted(candidates, key=lambda r: (kinds.tier(r.image), r.session != record.session))
    seen = {names.protocol_of(path) for path in record.tried}
    firsts, repeats = list[Record](), list[Record]()
    for other in ordered:
        protocol = names.protocol_of(other.image)
        is_repeat = protocol in seen and kinds.tier(other.image) != kinds.Tier.T1W
        (repeats if is_repeat else firsts).append(other)
        seen.add(protocol)
    return firsts + repeats
