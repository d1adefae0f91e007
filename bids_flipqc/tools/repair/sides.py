"""Which of a participant's images are mirrored for certain, and which forms are right."""

from collections.abc import Iterator

from bids_flipqc.catalogue import Code
from bids_flipqc.dataset import names
from bids_flipqc.dataset.records import Record
from bids_flipqc.flip import forms, votes
from bids_flipqc.gate.ledger import decided_links
from bids_flipqc.gate.wording import file_name, grounds, sentence
from bids_flipqc.tools.repair.model import Mend


def side_mends(own: list[Record], suspects: dict[str, votes.Suspect]) -> Iterator[list[Mend]]:
    """Batches, from one participant's current results. Reviews are not looked at."""
    records, links = {record.image: record for record in own}, decided_links(own)
    typical = {record.image for record in own if record.side and record.side.side == "TYPICAL"}
    for group in (group for group in votes.two_sides(links, records) if group.consistent):
        opposed = {image for image in group.mirrored if forms.conflict(records[image].findings)}
        mirrored = _mirrored(group.mirrored, opposed, typical, suspects)
        if mirrored is None:
            continue
        wrong = {image: why for image, (is_wrong, why) in mirrored.items() if is_wrong}
        alike = [link for link in links if link[0] in wrong and link[1] in wrong]
        for batch in votes.two_sides(alike, wrong):
            yield [
                Mend(records[image], "copy_qform" if image in opposed else "mirror", wrong[image])
                for image in sorted(batch.mirrored)
            ]
        for image in sorted(opposed - wrong.keys()):
            yield [Mend(records[image], "copy_sform", mirrored[image][1])]


def has_mirrored_forms(record: Record) -> bool:
    return any(
        finding.code == Code.QFORM_SFORM_HANDEDNESS and forms.are_mirror_images(finding)
        for finding in record.findings
    )


def _mirrored(
    side: dict[str, bool], opposed: set[str], typical: set[str], suspects: dict[str, votes.Suspect]
) -> dict[str, tuple[bool, str]] | None:
    """Whether each linked image is mirrored, as its sform has it, and the grounds; or None.

    An image with opposed forms has no vote, for by its other form it would vote the other way.
    """
    plain = [image for image in side if image not in opposed]
    named = {image: suspects[image] for image in side if image in suspects}
    if not any(suspect.witness for suspect in named.values()):
        ballots = [(image, plain[0], side[image] != side[plain[0]]) for image in plain[1:]]
        outvoted = votes.suspects(ballots, {}, names.run_of)
        named = {image: suspect for image, suspect in named.items() if image in outvoted}
    if named:
        suspect = next(iter(named.values()))
        wrong_side = side[suspect.image]
        because = f"{file_name(suspect.image)}, which is mirrored: {grounds(suspect)}."
        return {
            image: (
                side[image] == wrong_side,
                sentence(f"it is mirrored: {grounds(named[image])}")
                if image in named
                else f"Its sform is {'like' if side[image] == wrong_side else 'unlike'} {because}",
            )
            for image in side
        }
    sound = [image for image in side if image not in opposed or image in typical]
    if len({side[image] for image in sound}) != 1:
        return None
    fitted = file_name(sound[0]) if sound[0] in plain else "a typical brain's asymmetries"
    verdicts = {image: side[image] != side[sound[0]] for image in side}
    return {
        image: (wrong, f"Only its {'qform' if wrong else 'sform'} fits {fitted}.")
        for image, wrong in verdicts.items()
    }
