"""Ways in which a gate could pass what it should fail, or fail what is sound."""

import json
import shutil

import pytest

from bids_flipqc.workflow import executors
from tests.gate.standins import Study, head, path_of
from tests.helpers import bids_flipqc, like, save, table, tree, voxels

BOTH = "participant", "group"
RUN, SOUND, MIRRORED = "task-rest_sbref", head(), head(mirrored=True)


def session(label, image):
    return {f"ses-{label}_T1w": image, f"ses-{label}_{RUN}": image}


@pytest.mark.parametrize(("first", "second"), [("pre", "post"), ("a", "b")])
@pytest.mark.parametrize("kind", ["T1w", RUN])
def test_a_session_added_later_is_compared(study, first, second, kind):
    made = study({f"ses-{first}_{kind}": SOUND})
    assert made.flags("participant", "--strict") == []
    made.put(f"ses-{second}_{kind}", MIRRORED)
    [(_, code)] = made.flags("participant", "--session-label", second, "--strict")
    assert code == "DO_FLIP"


def test_jobs_that_each_saw_one_session_leave_a_gap(study, tmp_path):
    made = study(session("a", SOUND) | session("b", MIRRORED))
    for label, image in (("a", SOUND), ("b", MIRRORED)):
        bids_flipqc(Study(tmp_path / label, session(label, image)).bids, made.out, "participant")
    assert made.flags("group", "--strict") == [("ses-b_T1w", "not_compared")]
    assert set(made.column("status").values()) == {"unverified"}
    assert made.flags(*BOTH, "--strict") == [("ses-b_T1w", "DO_FLIP")]


@pytest.mark.parametrize("force", [[], ["--force"]])
def test_a_filter_that_hides_the_partner_loses_no_verdict(study, force):
    made = study({"ses-post_T1w": MIRRORED, "ses-pre_T1w": SOUND})
    made.run("participant")
    words = made.filter({"t1w": {"session": "pre"}})
    assert made.flags(*BOTH, "--strict", *words, *force) == [("ses-pre_T1w", "DO_FLIP")]


def test_get_run_and_drop_session_by_session(study):
    made = study({"ses-a_T1w": SOUND, f"ses-b_{RUN}": MIRRORED})
    anatomical, run = made.annex("ses-a_T1w"), made.annex(f"ses-b_{RUN}")
    away = anatomical.rename(made.bids / ".git/away")
    made.run("participant", "--session-label", "b")
    away.rename(anatomical)
    run.rename(away)
    made.run("participant", "--session-label", "a")
    assert made.flags("group", "--strict") == [(f"ses-b_{RUN}", "stale_result")]
    away.rename(run)
    assert made.flags(*BOTH, "--strict") == [(f"ses-b_{RUN}", "DO_FLIP")]
    for content in (anatomical, run):
        content.unlink()
    assert made.flags(*BOTH, "--strict", "--force") == [(f"ses-b_{RUN}", "DO_FLIP")]


def test_an_emptied_session_is_a_gap(study):
    made = study(session("a", SOUND) | {f"ses-b_{RUN}": MIRRORED})
    made.run("participant")
    shutil.rmtree(made.bids / "sub-1/ses-b/func")
    for level in BOTH:
        flags = made.flags(level, "--fail-on", "incomplete,warning")
        assert flags == [("sub-1/ses-b", "folder_unreadable")]


@pytest.mark.parametrize("deleted", [".nii", ".nii.gz"])
def test_only_the_record_at_an_images_own_path_counts(study, deleted):
    made = study({"T1w": SOUND})
    stem = made.bids / path_of(RUN).removesuffix(".nii")
    twins = {end: save(stem.with_name(stem.name + end), SOUND) for end in (".nii", ".nii.gz")}
    made.run("participant")
    twins.pop(deleted).unlink()
    save(*twins.values(), MIRRORED)
    assert [code for _, code in made.flags(*BOTH, "--strict")] == ["DO_FLIP"]


def test_a_job_that_cannot_see_its_participant_leaves_a_gap(study, monkeypatch):
    made = study({"T1w": SOUND, RUN: SOUND})
    save(made.bids / path_of("T1w", "2"), SOUND)
    made.run("participant", "--participant-label", "2")

    run_job = executors.run_job
    monkeypatch.setattr(
        executors, "run_job", lambda job, send: job.participant == "sub-1" or run_job(job, send)
    )
    flags = made.flags("participant", "--strict", "--task-id", "rest")
    assert flags == [("T1w", "no_result"), (RUN, "no_result")]


@pytest.mark.parametrize(
    ("queries", "code", "says"),
    [
        ({"sbref": {"task": "Rest"}}, 18, "query 'sbref'"),
        ({"t1w": {"reconstruction": "norm"}}, 18, "query 't1w'"),
        ({"t1w": {"session": "<Query.ANY: 2>"}}, 18, "query 't1w'"),
        ({"t1w": {"session": "<Query.SOME: 9>"}}, 65, "Query.OPTIONAL"),
        ({"t1w": {"session": "<Query.OPTIONAL: 3>"}, "flair": {"run": 1}}, 3, "DO_FLIP"),
        ({"t1w": {"session": "<Query.NONE: 1>"}, "blod": {}}, 3, "'blod' names no kind"),
    ],
)
def test_filter_files(study, queries, code, says):
    made = study({"T1w": SOUND, RUN: MIRRORED})
    ran = made.run("participant", "--strict", *made.filter(queries))
    assert (ran.code, says in ran.err) == (code, True)


@pytest.mark.parametrize(
    "pointer",
    [
        "version https://git-lfs.github.com/spec/v1\noid sha256:{}\nsize 9\n",
        "/annex/objects/SHA256E-s9--{}.nii\n",
    ],
)
def test_a_pointer_to_the_content_that_was_checked_is_current(study, pointer):
    made = study({"T1w": SOUND, RUN: SOUND})
    made.run("participant")
    made.put(RUN, pointer.format(made.checksum(RUN)))
    assert made.flags(*BOTH, "--release") == []
    made.put(RUN, pointer.format("0" * 64))
    assert made.flags("group", "--strict") == [(RUN, "stale_result")]


def test_a_review_with_a_checksum_holds_for_that_content_only(study):
    made = study({"T1w": SOUND, RUN: MIRRORED})
    words = made.reviews((RUN, "DO_FLIP", made.checksum(RUN).upper()))
    assert made.flags(*BOTH, "--strict", *words) == []
    made.put(RUN, head(mirrored=True, take=1))
    assert made.flags(*BOTH, "--strict", *words) == [(RUN, "DO_FLIP")]
    assert made.flags("group", "--strict", *made.reviews((RUN, "DO_FLIP"))) == []
    assert made.run("group", *made.reviews((RUN, "DO_FLIP", "1.2e+45"))).code == 65


@pytest.mark.parametrize("category", ["incomplete", "error"])
def test_no_review_covers_an_image_that_was_not_fetched(study, category):
    made = study({"T1w": SOUND, RUN: SOUND})
    made.annex(RUN).unlink()
    words = made.reviews((RUN, "ERROR"), (RUN, "content_missing"))
    assert made.flags(*BOTH, "--fail-on", category, *words) == [(RUN, "ERROR")]
    assert made.column("status")[RUN] == "unverified"


def test_outputs_without_a_source_are_named_and_kept(study):
    made = study({"T1w": SOUND, RUN: SOUND, "T2w": SOUND})
    save(made.bids / path_of("T1w", "2"), SOUND)
    made.run(*BOTH)
    before = set(tree(made.out))
    shutil.rmtree(made.bids / "sub-2")
    (made.bids / path_of("T2w")).unlink()
    ran = made.run(*BOTH, "--release")
    rows = [r for r in table(made.out / "group_findings.tsv") if r["code"] == "orphaned_outputs"]
    assert [(row["participant_id"], row["severity"]) for row in rows] == [
        ("sub-2", "warning"),
        ("sub-1", "warning"),
    ]
    assert "sub-2.html and sub-2/" in ran.err
    assert "sub-1_desc-T2w_flipqc.json" in ran.err
    assert (ran.code, set(tree(made.out))) == (0, before)


def test_what_a_curator_added_to_the_description_stays(study):
    made = study({"T1w": SOUND})
    made.run("participant")
    path = made.out / "dataset_description.json"
    makers = [{"Name": "Manual"}, json.loads(path.read_text())["GeneratedBy"][0] | {"CodeURL": "x"}]
    save(path, json.loads(path.read_text()) | {"GeneratedBy": makers})
    assert made.run("group").code == 0
    assert json.loads(path.read_text())["GeneratedBy"] == makers


@pytest.mark.parametrize(("sizes", "odd"), [((4, 4, 3), ["3"]), ((4, 3), ["2"]), ((4, 4), [])])
def test_echoes_of_unequal_length(study, sizes, odd):

    series = [like(SOUND, voxels(SOUND)[..., None].repeat(size, 3)) for size in sizes]
    made = study({f"task-a_echo-{n}_sbref": image for n, image in enumerate(series, 1)})
    flags = made.flags("participant", "--fail-on", "warning")
    assert [name[12] for name, code in flags if code == "echo_mismatch"] == odd
