"""Many jobs at once, and jobs that die."""

import errno
import multiprocessing
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

from bids_flipqc.workflow import executors
from tests.helpers import (
    APP,
    BOLD,
    bids_flipqc,
    epi,
    make_dataset,
    save,
    t1w,
    table,
    tree,
    verdicts,
)

pytestmark = [
    pytest.mark.workers,
    pytest.mark.skipif(sys.platform != "linux", reason="patches reach workers by fork"),
]
TABLES = ("group_flipcheck.tsv", "group_bold.tsv", "group_findings.tsv")


def same_results(first, second):
    return all((first / name).read_text() == (second / name).read_text() for name in TABLES)


@pytest.mark.slow
def test_eight_jobs_at_once_into_a_fresh_folder(tmp_path):
    files = {f"sub-{n}/ses-a/anat/sub-{n}_ses-a_T1w.nii": t1w() for n in range(4)}
    runs = {f"sub-{n}/ses-{s}/dwi/sub-{n}_ses-{s}_sbref.nii": epi() for n in range(4) for s in "ab"}
    bids, out = make_dataset(tmp_path / "bids", files | runs), tmp_path / "out"

    def run_job(participant, session):
        selection = "--participant-label", participant, "--session-label", session
        sys.exit(bids_flipqc(bids, out, "participant", *selection).code)

    fork = multiprocessing.get_context("fork")
    jobs = [fork.Process(target=run_job, args=(n, s)) for n in range(4) for s in "ab"]
    for job in jobs:
        job.start()
    for job in jobs:
        job.join()
    assert [job.exitcode for job in jobs] == [0] * 8
    assert all(run in (out / f"{run[:5]}.html").read_text() for run in runs)
    assert bids_flipqc(bids, out, "group", "--fail-on", "incomplete").code == 0
    assert verdicts(out) == dict.fromkeys(runs, "NO_FLIP")


@pytest.mark.afresh
def test_a_killed_worker_loses_only_its_job_and_a_rerun_completes_it(demo, tmp_path, monkeypatch):
    replace = Path.replace

    def die_while_writing(self, target):
        if target.name == "sub-01_task-rest_desc-bold_flipqc.json" and os.getpid() != parent:
            os.kill(os.getpid(), signal.SIGKILL)
        return replace(self, target)

    parent, words = os.getpid(), (demo / "bids", tmp_path, "participant", "group")
    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", die_while_writing)
        ran = bids_flipqc(*words, "--nprocs", "2")
    assert (ran.code, "sub-01: its worker was killed by signal 9" in ran.err) == (0, True)
    assert verdicts(tmp_path) == verdicts(demo / "out") | {BOLD: "ERROR"}
    [abandoned] = tmp_path.rglob("*.partial")
    os.utime(abandoned, (0, 0))
    assert "Skipped 7 " in bids_flipqc(*words, "--nprocs", "1").err
    assert same_results(tmp_path, demo / "out")
    assert not abandoned.exists()


@pytest.mark.afresh
def test_a_full_disk_leaves_the_stored_results_whole(own_demo, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    bids, out = own_demo
    before = tree(out)
    monkeypatch.setattr(os, "fsync", full)
    ran = bids_flipqc(bids, out, "participant", "--force", "--nprocs", "1")
    assert (ran.code, ": No space left" in ran.err) == (74, True)
    assert tree(out) == before


def test_a_fault_in_the_numerics_costs_one_image(own_demo, monkeypatch):
    monkeypatch.setattr("bids_flipqc.checks.images.compute_flip", lambda *_: 1 / 0)
    bids, out = own_demo
    assert (
        bids_flipqc(bids, out, "participant", "group", "--force", "--participant-label", "01").code
        == 0
    )
    row = table(out / "group_flipcheck.tsv")[0]
    assert (row["verdict"], "ZeroDivisionError" in row["reason"]) == ("ERROR", True)


@pytest.mark.parametrize(("mem_gb", "most"), [("0.1", 1), ("1.3", 2), ("64", 3)])
def test_memory_limits_how_many_jobs_run_at_once(own_demo, monkeypatch, mem_gb, most):
    counts, wait = [], executors.wait
    monkeypatch.setattr(executors, "wait", lambda pipes: counts.append(len(pipes)) or wait(pipes))
    assert bids_flipqc(*own_demo, "participant", "--nprocs", "3", "--mem-gb", mem_gb).code == 0
    assert max(counts) == most


@pytest.mark.parametrize(
    ("files", "slurm", "expected"),
    [
        ({}, "", 16),
        ({"cpu.max": "max 100000"}, "", 16),
        ({"cpu.max": "250000 100000"}, "", 3),
        ({"cpu/cpu.cfs_quota_us": "200000", "cpu/cpu.cfs_period_us": "100000"}, "", 2),
        ({"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, "4", 4),
    ],
)
def test_the_cpus_that_the_job_was_given(tmp_path, monkeypatch, files, slurm, expected):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(16)))
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", slurm)
    for name, text in files.items():
        save(tmp_path / name, text)
    assert executors.available_cpus(tmp_path) == expected


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        ("0::/job/step", {"job/memory.max": "2000000000", "job/step/memory.max": "max"}),
        (
            "9:memory:/slurm/job\n3:cpu,cpuacct:/\n0::/user",
            {"memory/slurm/job/memory.limit_in_bytes": "2000000000"},
        ),
    ],
)
def test_the_memory_that_the_job_was_given(tmp_path, monkeypatch, membership, files):
    monkeypatch.setattr(os, "sysconf", lambda _: 2**20)
    for name, text in files.items():
        save(tmp_path / name, text)
    assert executors.available_memory_gb(tmp_path, save(tmp_path / "cgroup", membership)) == 2


def test_a_dask_scheduler_without_workers_is_told(caplog, monkeypatch):
    distributed = pytest.importorskip("distributed")
    monkeypatch.setattr(executors.logger, "handlers", [caplog.handler])
    settings = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(n_workers=0, processes=False, **settings) as cluster:
        assert list(executors.run_on_dask([], cluster.scheduler_address)) == []
    assert "has no workers" in caplog.text


def wait_for(condition, process):
    for _ in range(6000):
        if condition():
            return
        assert process.poll() is None
        time.sleep(0.02)
    pytest.fail("gave up waiting")


def test_a_dask_cluster_that_loses_a_worker_equals_a_local_run(demo, tmp_path):
    pytest.importorskip("distributed")
    dask, address = Path(sys.executable).with_name("dask"), tmp_path / "scheduler.json"
    # Only sub-01 and sub-02 are left to check, which is one job for each worker.
    unfinished = shutil.ignore_patterns("sub-01*", "sub-02*", "group*")
    out = shutil.copytree(demo / "out", tmp_path / "out", ignore=unfinished)
    on_loopback = [
        "--host",
        "127.0.0.1",
        "--no-dashboard",
        "--dashboard-address",
        "127.0.0.1:0",
        "--scheduler-file",
        address,
    ]
    started = [subprocess.Popen([dask, "scheduler", "--port", "0", *on_loopback], cwd=tmp_path)]
    try:
        worker = [dask, "worker", "--nthreads", "1", "--no-nanny", *on_loopback]
        logs = [tmp_path / f"worker-{n}.log" for n in range(2)]
        for log in logs:
            with log.open("w") as stream:
                started.append(subprocess.Popen(worker, cwd=tmp_path, stderr=stream))
        wait_for(lambda: all("Registered to" in log.read_text() for log in logs), started[0])
        where = logs[0].read_text().split("Registered to:")[1].split()[0]
        words = [APP, demo / "bids", out, "participant", "group", "--skip-bids-validation"]
        started.append(run := subprocess.Popen([*words, "--dask-scheduler", where]))
        # With two anatomicals done and no page yet, both workers are in the middle of a job.
        wait_for(lambda: len(list(out.glob("sub-0[12]/anat/*_flipqc.json"))) == 2, run)
        started[1].kill()
        assert run.wait(300) == 0
    finally:
        for process in started:
            process.kill()
            process.wait()
    assert same_results(out, demo / "out")
