"""Swapped, repeated and copied images, with simulated fingerprints and confirmations."""

from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest

from bids_flipqc.bids import acquisition
from bids_flipqc.bids.checksums import Checksum
from bids_flipqc.checks.flip.result import FlipResult
from bids_flipqc.checks.identity.copies import copied_images
from bids_flipqc.checks.identity.edited_copy import share_most_voxels
from bids_flipqc.checks.identity.files import read_fingerprint, write_fingerprint
from bids_flipqc.checks.identity.fingerprint import Fingerprints, similar_pairs
from bids_flipqc.checks.identity.people import (
    PairCheck,
    collect_brains,
    find_identities,
    link_declared_labels,
)
from bids_flipqc.checks.record import REFERENCES_TRIED
from bids_flipqc.evidence import axes
from bids_flipqc.image.reading import open_scan
from bids_flipqc.image.reference_volume import VoxelDigest, reference_volume, whole_digest
from tests.helpers import like, make_record, participants_of, save, stored_as, t1w, voxels

SIZE = 400
ANOTHER_PERSON = FlipResult(verdict="INCONCLUSIVE", reason_code="possibly_different_subject")
REFUTED = PairCheck("INCONCLUSIVE")


def fingerprint(person):
    """Return the fingerprint of a one-letter person. A capital is the same brain, mirrored."""
    values = np.random.default_rng(ord(person.lower())).normal(0, 30, (2, 2, SIZE)).astype(np.int8)
    values[:, 1] *= -1 if person.isupper() else 1
    return values


def participant(label, persons):
    """Return a T1w, a BOLD run and a DWI, one for each letter of `persons`, with verdicts."""
    records = []
    for person, (folder, kind) in zip(persons, FOLDERS_AND_SUFFIXES, strict=False):
        image = f"{label}/{folder}/{label}_{kind}.nii"
        record = make_record(
            image=image, participant_id=label, kind=kind, metadata={"person": person}
        )
        if records:
            fits = [r for r in records if r.metadata["person"].lower() == person.lower()]
            reference = (fits or records)[0].image
            flip = FlipResult(verdict="NO_FLIP") if fits else ANOTHER_PERSON
            record = replace(record, reference=reference, options={REFERENCES_TRIED: [reference]})
            record = record.with_results(flip=flip)
        records.append(record)
    return records


FOLDERS_AND_SUFFIXES = (("anat", "T1w"), ("func", "bold"), ("dwi", "dwi"))


def confirm_correctly(first, second):
    ours, theirs = first.metadata["person"], second.metadata["person"]
    if ours.lower() != theirs.lower():
        return REFUTED
    return PairCheck("NO_FLIP" if ours == theirs else "DO_FLIP")


def findings(dataset, people=None, confirm=confirm_correctly):
    records = [
        r for n, persons in enumerate(dataset.split()) for r in participant(f"sub-{n}", persons)
    ]
    brains = collect_brains(
        participants_of(records).values(), lambda record: fingerprint(record.metadata["person"])
    )
    return {
        (each.image.rpartition("/")[2][4:-4], each.finding.code, each.finding.severity)
        for each in find_identities(brains, people or {}, confirm).findings
    }


def wrong_person(*images, severity="error"):
    return {(image, "wrong_person", severity) for image in images}


def same_person(*labels):
    return {(f"{label}_T1w", "same_person", "warning") for label in labels}


@pytest.mark.parametrize(
    ("dataset", "expected"),
    [
        ("aa bb cc", set()),
        ("ab ba cc", wrong_person("0_bold", "1_bold", "0_T1w", "1_T1w")),
        ("ba bb", wrong_person("0_T1w")),
        ("ab bab", wrong_person("0_bold", "1_bold")),
        ("ab bc cc", wrong_person("0_bold", "1_bold")),
        ("aB bb", wrong_person("0_bold")),
        ("ax bb", set()),
        ("baa abb", wrong_person("0_T1w", "1_T1w")),
        ("aa b A aa", same_person(0, 2, 3)),
    ],
    ids=[
        "correct",
        "a tie",
        "one T1w",
        "half a tie",
        "a chain",
        "mirrored",
        "unknown person",
        "T1w swapped",
        "three labels",
    ],
)
def test_swapped_and_repeated_brains_are_found(dataset, expected):
    assert findings(dataset) == expected


@pytest.mark.parametrize(
    ("reason_code", "other", "n_findings"),
    [
        ("poor_image", "T1w", 0),
        ("registration_failed", "bold", 0),
        ("registration_failed", "T1w", 1),
    ],
)
def test_a_failed_registration_is_no_mismatch(reason_code, other, n_findings):
    """The run is blamed only if it matches a T1w, which can be told from its participant's T1w."""
    own, run = participant("sub-0", "ab")
    run = run.with_results(flip=FlipResult(verdict="INCONCLUSIVE", reason_code=reason_code))
    match = make_record(
        image=f"sub-1/x/sub-1_{other}.nii",
        participant_id="sub-1",
        kind=other,
        metadata=run.metadata,
    )
    participants = participants_of([own, run, match])
    brains = collect_brains(
        participants.values(), lambda record: fingerprint(record.metadata["person"])
    )
    assert len(find_identities(brains, {}, confirm_correctly).findings) == n_findings


@pytest.mark.parametrize("declared", [False, True])
def test_a_flip_between_two_labels_of_one_person_is_kept(declared):
    participants = participants_of([*participant("sub-0", "a"), *participant("sub-1", "A")])
    people = dict.fromkeys(participants, "p") if declared else {}
    brains = collect_brains(
        participants.values(), lambda record: fingerprint(record.metadata["person"])
    )
    [link] = [
        *find_identities(brains, people, confirm_correctly).links,
        *link_declared_labels(participants, people, confirm_correctly),
    ]
    assert (link.image[:5], link.other[:5]) == ("sub-0", "sub-1")
    assert link.differences == axes.MIRRORED


def test_the_person_column_excuses_only_the_labels_that_it_joins():
    people = {"sub-0": "p", "sub-1": "p"}
    assert findings("a a b", people) == set()
    assert findings("a a a", people) == same_person(0, 1, 2)


def test_a_fingerprint_alone_decides_nothing():
    assert findings("ab ba a", confirm=lambda *_: REFUTED) == set()
    assert findings("ab ba", confirm=lambda *_: None) == wrong_person(
        "0_bold", "1_bold", "0_T1w", "1_T1w", severity="warning"
    )


def test_mismatched_images_that_match_nobody_cost_few_checks():
    calls = []
    dataset = " ".join(chr(0x4E00 + n) + chr(0x5E00 + n) for n in range(60))
    assert findings(dataset, confirm=lambda *pair: calls.append(pair) or REFUTED) == set()
    assert 0 < len(calls) <= 5


def test_similar_pairs_are_found_across_blocks():
    values = np.random.default_rng(0).integers(-90, 90, (2600, 2, 2, 100), dtype=np.int8)
    values[2590], values[700] = values[3], values[2100]
    pairs = similar_pairs(Fingerprints(values, np.zeros(len(values), bool)))
    assert {(pair.first, pair.second) for pair in pairs} == {(3, 2590), (700, 2100)}


def test_many_copies_are_joined_by_few_pairs_and_no_check():
    digest = VoxelDigest(values="same", order=0)
    records = [participant(f"sub-{n}", "a")[0].with_results(voxels=digest) for n in range(300)]
    brains = collect_brains(participants_of(records).values(), lambda _: fingerprint("a"))
    fingerprints = Fingerprints(
        np.array([brain.fingerprint for brain in brains]), np.zeros(300, bool)
    )
    assert len(similar_pairs(fingerprints)) <= 3 * 300
    located = find_identities(brains, {}, lambda *_: REFUTED).findings
    located += copied_images(participants_of(records), {}, None)
    assert len(located) == 2 * 300
    assert all("and others" in each.finding.message for each in located)


def test_a_damaged_or_deleted_fingerprint_is_skipped(tmp_path, caplog):
    name = write_fingerprint(tmp_path, "sub-1_T1w", fingerprint("a"))
    record = make_record(image="sub-1_T1w.nii", participant_id="sub-1", kind="T1w", outputs=(name,))
    np.testing.assert_array_equal(read_fingerprint(tmp_path, record, SIZE), fingerprint("a"))
    (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:200])
    assert read_fingerprint(tmp_path, record, SIZE) is None
    assert name in caplog.text
    (tmp_path / name).unlink()
    assert read_fingerprint(tmp_path, record, SIZE) is None


DATA = np.random.default_rng(0).integers(0, 900, (9, 10, 11, 6)).astype(np.int16)


def image(data=DATA, shift=0):
    return nib.Nifti1Image(data, nib.affines.from_matvec(3 * np.eye(3), [shift, 0, 0]))


def edited(volume):
    data = DATA.copy()
    data[4, 4, 4, volume] += 1
    return image(data)


def copy_severities(tmp_path, files, available=True, people=None):
    records = []
    for name, content in files.items():
        scan = open_scan(save(tmp_path / name, content))
        records.append(
            make_record(
                image=name,
                participant_id=name.split("_")[0],
                session=name.split("_")[1],
                kind="",
                acquisition=acquisition.describe_acquisition(scan),
                voxels=reference_volume(scan, digest=True).digest,
                inputs={name: Checksum(name)},
            )
        )

    def digest(record):
        return whole_digest(open_scan(tmp_path / record.image)).values if available else None

    return [
        each.finding.severity
        for each in copied_images(participants_of(records), people or {}, digest)
    ]


@pytest.mark.parametrize(
    ("other", "expected"),
    [
        (image(shift=5), "error"),
        (image(DATA.astype(">f8")), "error"),
        (stored_as(image(), "PIL"), "error"),
        (image(DATA[::-1]), "error"),
        (edited(0), None),
        (edited(1), None),
    ],
    ids=["header", "type", "storage", "mirrored", "first volume", "unsampled volume"],
)
def test_a_copy_is_found_whatever_its_header_or_compression(tmp_path, other, expected):
    files = {"sub-1_a_bold.nii": image(), "sub-2_a_bold.nii.gz": other}
    assert copy_severities(tmp_path, files) == ([expected] * 2 if expected else [])


@pytest.mark.parametrize(
    ("first", "second", "expected"),
    [
        ("sub-1_a_bold", "sub-1_b_bold", "warning"),
        ("sub-1_a_T1w", "sub-1_b_T1w", "info"),
        ("sub-1_a_T1w", "sub-1_a_run-2_T1w", "warning"),
        ("sub-1_a_T1w", "sub-2_b_T1w", "error"),
    ],
)
def test_the_severity_of_a_copy_depends_on_where_it_is(tmp_path, first, second, expected):
    files = {f"{name}.nii": image(DATA[..., 0]) for name in (first, second)}
    assert copy_severities(tmp_path, files) == [expected] * 2


def test_a_copied_series_without_its_content_is_unconfirmed(tmp_path):
    files = {"sub-1_a_bold.nii": image(), "sub-2_a_bold.nii": image(shift=5)}
    assert copy_severities(tmp_path, files, available=False) == ["warning"] * 2


def test_a_copy_under_two_labels_of_one_person_is_no_error(tmp_path):
    files = {f"sub-{n}_a_T1w.nii": image(DATA[..., 0]) for n in "12"}
    assert copy_severities(tmp_path, files, people={"sub-1": "p", "sub-2": "p"}) == ["info"] * 2


@pytest.mark.parametrize(
    ("first", "second", "expected"),
    [("aa", "a", ["info", "error"]), ("a", "ab", ["info", "error"]), ("aa", "aa", ["error"] * 2)],
)
def test_the_original_is_not_blamed_for_its_copy(first, second, expected):
    digest = VoxelDigest(values="same", order=0)
    records = [
        record.with_results(voxels=digest if record.kind == "T1w" else None)
        for record in (*participant("sub-0", first), *participant("sub-1", second))
    ]
    found = copied_images(participants_of(records), {}, None)
    assert [each.finding.severity for each in found] == expected


def test_a_defaced_copy_is_told_from_a_second_scan(tmp_path):
    def volume(data):
        return reference_volume(open_scan(save(tmp_path / "a.nii", like(t1w(), data))))

    original = voxels(t1w())
    defaced = 2.0 * original[::-1].astype("f4")
    defaced[:, -30:, :40] = 0
    rescanned = np.rint(np.random.default_rng(0).normal(original, 5)).astype("f4")
    assert share_most_voxels(volume(original), volume(defaced))
    assert not share_most_voxels(volume(original), volume(rescanned))


@pytest.mark.parametrize("dataset", ["ab bab", "ba bb", "aa b A aa"])
def test_known_matches_stand_in_for_deleted_fingerprints(dataset):
    records = [r for n, each in enumerate(dataset.split()) for r in participant(f"sub-{n}", each)]
    participants, matched = participants_of(records).values(), []

    def confirm_and_keep(first, second):
        check = confirm_correctly(first, second)
        matched.extend([(first.image, second.image)] * check.is_same_brain)
        return check

    def recall(first, second):
        is_known = {(first.image, second.image), (second.image, first.image)} & set(matched)
        return confirm_correctly(first, second) if is_known else None

    brains = collect_brains(participants, lambda record: fingerprint(record.metadata["person"]))
    blank = collect_brains(participants, lambda _: 0 * fingerprint("a"))
    expected = find_identities(brains, {}, confirm_and_keep).findings
    assert expected
    assert find_identities(blank, {}, recall, matched).findings == expected
