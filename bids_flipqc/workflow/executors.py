"""Running jobs in local processes or on a Dask cluster, within the CPUs and memory available."""

import gc
import logging
import math
import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from importlib import import_module
from multiprocessing.connection import Connection, wait
from multiprocessing.process import BaseProcess
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from bids_flipqc.bids.index import Listing
from bids_flipqc.bids.names import suffix_of
from bids_flipqc.bids.suffixes import BOLD_SUFFIXES
from bids_flipqc.checks.laterality.model import load_model
from bids_flipqc.checks.orientation.step import bundled_template
from bids_flipqc.exits import Exit, FatalError
from bids_flipqc.findings import InputError
from bids_flipqc.image.reading import open_scan
from bids_flipqc.plotting import charts
from bids_flipqc.report.html import compile_participant_templates
from bids_flipqc.workflow.job import ProgressEvent, run_job
from bids_flipqc.workflow.plan import Job

logger = logging.getLogger(__name__)

CGROUP_ROOT, CGROUP_MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
# A job's peak memory is a fixed part, plus float64 maps of its largest BOLD volume.
_JOB_BASE_GB, _JOB_BYTES_PER_VOXEL = 0.55, 220
# A job's garbage may hold large arrays, so it is collected after this few allocations.
_JOB_GC_THRESHOLD = 2000
# Thread limits apply to a whole process and a job needs much memory, so the threads of a Dask
# worker take turns.
_ONE_JOB_AT_A_TIME = threading.Lock()


@dataclass(frozen=True)
class JobEnded:
    """The last message of a job. Both attributes are None if it ran to its end.

    `fatal` holds the arguments of a `FatalError` that ends the whole run, as a full disk does.
    `lost` is a clause that says why this job alone stopped.
    """

    fatal: tuple[Exit, str, str | None] | None = None
    lost: str | None = None


Message = ProgressEvent | JobEnded


@dataclass(frozen=True)
class _Worker:
    job: Job
    process: BaseProcess
    memory_gb: float


def run_locally(
    jobs: Sequence[Job], nprocs: int, mem_gb: float | None
) -> Iterator[tuple[Job, Message]]:
    """Run each job in a new process, so that a crash costs one job and memory cannot build up.

    Messages are yielded as they are sent. A job waits while it would take the estimated total
    memory over `mem_gb`.
    """
    # A daemonic process, such as a worker of multiprocessing.Pool, may start no other.
    if multiprocessing.current_process().daemon:
        yield from run_serially(jobs)
        return
    # A fork starts with everything imported, and needs no writable folder.
    context: Any = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
    _preload(jobs)
    waiting = ((job, job_memory_gb(job.options.bids_dir, job.participant)) for job in jobs)
    running: dict[Any, _Worker] = {}
    upcoming = next(waiting, None)
    try:
        while upcoming or running:
            while upcoming and len(running) < nprocs:
                job, memory_gb = upcoming
                in_use_gb = sum(worker.memory_gb for worker in running.values())
                if running and mem_gb and in_use_gb + memory_gb > mem_gb:
                    break
                receiver, sender = context.Pipe(duplex=False)
                process = context.Process(target=_run_in_child, args=(job, sender), daemon=True)
                process.start()
                sender.close()
                running[receiver] = _Worker(job, process, memory_gb)
                upcoming = next(waiting, None)
            ready: list[Any] = wait(list(running))
            for receiver in ready:
                worker = running[receiver]
                message = _receive(receiver, worker.process)
                if isinstance(message, JobEnded):
                    worker.process.join()
                    receiver.close()
                    del running[receiver]
                yield worker.job, message
    finally:
        for worker in running.values():
            worker.process.terminate()


def run_on_dask(jobs: Iterable[Job], address: str) -> Iterator[tuple[Job, Message]]:
    """Run the jobs on a Dask cluster, which gives those of a dead worker to another.

    A job's messages are yielded together, when it has ended.
    """
    try:
        from distributed import Client, as_completed
    except ImportError as error:
        cause = "--dask-scheduler needs the `dask` extra: pip install '.[dask]' in the source"
        raise FatalError(Exit.USAGE, cause) from error
    try:
        client = Client(address, timeout=15, set_as_default=False)
    except (OSError, ValueError) as error:
        cause = f"cannot reach the Dask scheduler at {address} ({error})"
        raise FatalError(Exit.IO_ERROR, cause) from error
    with client:
        if not client.nthreads():
            logger.warning("The Dask scheduler at %s has no workers. Waiting for one.", address)
        futures = {client.submit(run_in_this_process, job, pure=False): job for job in jobs}
        for future in as_completed(futures, loop=client.loop):
            try:
                messages = future.result()
            except Exception as error:
                lost = f"the cluster lost its job ({type(error).__name__}: {error})"
                messages = [JobEnded(lost=lost)]
            yield from ((futures[future], message) for message in messages)


def run_serially(jobs: Iterable[Job]) -> Iterator[tuple[Job, Message]]:
    """Run the jobs one after another in this process, and yield as `run_locally` does."""
    return ((job, message) for job in jobs for message in run_in_this_process(job))


def run_in_this_process(job: Job) -> list[Message]:
    """Run a job, as a Dask worker does, and return all of its messages."""
    messages: list[Message] = []
    with _ONE_JOB_AT_A_TIME:
        _run_and_report(job, messages.append)
    return messages


def _run_and_report(job: Job, send: Callable[[Message], None]) -> None:
    try:
        with threadpool_limits(1):
            run_job(job, send)
    except OSError as error:
        send(JobEnded(fatal=FatalError.from_os_error(error).args))
    except FatalError as error:
        send(JobEnded(fatal=error.args))
    except Exception as error:
        send(JobEnded(lost=f"its job failed ({type(error).__name__}: {error})"))
    else:
        send(JobEnded())


def _run_in_child(job: Job, pipe: "Connection[Message, Any]") -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    # The collector must not touch the parent's objects, or their memory would be copied.
    gc.freeze()
    gc.set_threshold(_JOB_GC_THRESHOLD)
    try:
        _run_and_report(job, pipe.send)
    except BrokenPipeError:
        sys.exit("bids-flipqc: a worker stops, since its parent has gone")


def _receive(receiver: Any, process: BaseProcess) -> Message:
    """Return a worker's next message, or the news that it has died."""
    try:
        message: Message = receiver.recv()
    except (EOFError, OSError):
        process.join()
        code = process.exitcode or 0
        if code >= 0:
            return JobEnded(lost=f"its worker exited with code {code}")
        return JobEnded(lost=f"its worker was killed by signal {-code}, perhaps for lack of memory")
    return message


def _preload(jobs: Sequence[Job]) -> None:
    """Load what every job would otherwise load for itself after the fork."""
    for module in ("PIL.WebPImagePlugin", "PIL.PngImagePlugin"):
        with suppress(ImportError):
            import_module(module)
    import_module("scipy.cluster.hierarchy")
    compile_participant_templates()
    _ = load_model().template, bundled_template().fine
    # A single job gains nothing from it, and may have no chart to draw.
    if len(jobs) > 1 and any(_bold_runs(job.options.bids_dir, job.participant) for job in jobs):
        charts.load_matplotlib(jobs[0].options.scratch)


def _bold_runs(bids_dir: Path, participant: str) -> list[str]:
    images, _ = Listing(bids_dir).walk(participant)
    return [path for path in images if suffix_of(path) in BOLD_SUFFIXES]


def job_memory_gb(bids_dir: Path, participant: str) -> float:
    """Estimate the peak memory of a participant's job in GB, from the headers of the BOLD runs."""
    voxels = 0
    for path in _bold_runs(bids_dir, participant):
        with suppress(InputError):
            voxels = max(voxels, math.prod(open_scan(bids_dir / path).shape))
    return _JOB_BASE_GB + voxels * _JOB_BYTES_PER_VOXEL / 1e9


def available_cpus(cgroup: Path = CGROUP_ROOT, membership: Path = CGROUP_MEMBERSHIP) -> int:
    """Return the least of the CPU affinity mask, a container's quota and SLURM's allocation."""
    if hasattr(os, "sched_getaffinity"):
        counts = [len(os.sched_getaffinity(0))]
    else:
        counts = [os.cpu_count() or 1]
    quotas = [
        *_cgroup_limits(cgroup, membership, "", "cpu.max"),
        *_cgroup_limits(cgroup, membership, "cpu", "cpu.cfs_quota_us", "cpu.cfs_period_us"),
    ]
    counts += [math.ceil(quota / period) for quota, period in quotas]
    slurm_cpus = os.environ.get("SLURM_CPUS_PER_TASK", "")
    if slurm_cpus.isdecimal():
        counts.append(int(slurm_cpus))
    return max(1, min(counts))


def available_memory_gb(cgroup: Path = CGROUP_ROOT, membership: Path = CGROUP_MEMBERSHIP) -> float:
    """Return the machine's memory in GB, or a container's or SLURM job's limit if that is less."""
    limits = [
        *_cgroup_limits(cgroup, membership, "", "memory.max"),
        *_cgroup_limits(cgroup, membership, "memory", "memory.limit_in_bytes"),
    ]
    physical = math.inf
    if hasattr(os, "sysconf"):
        physical = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return min([physical, *(limit[0] for limit in limits)]) / 1e9


def _cgroup_limits(
    cgroup: Path, membership: Path, controller: str, *files: str
) -> list[list[float]]:
    """Read the numbers in these files, for this process's control group and each one above it.

    The controller "" stands for cgroup version 2. A group without a limit is left out.
    """
    own_group, limits = Path(_own_cgroups(membership).get(controller, "")), []
    for group in {own_group, *own_group.parents}:
        with suppress(OSError, ValueError):
            text = " ".join((cgroup / controller / group / name).read_text() for name in files)
            limits.append([float(word) for word in text.split()])
    return [numbers for numbers in limits if numbers and min(numbers) > 0]


def _own_cgroups(membership: Path) -> dict[str, str]:
    """Return this process's control group under each controller."""
    try:
        lines = [line.split(":", 2) for line in membership.read_text().splitlines()]
        return {name: group.lstrip("/") for _, names, group in lines for name in names.split(",")}
    except (OSError, ValueError):
        return {}
