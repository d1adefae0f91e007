"""The processors and memory that this run really has, and what a job needs of them."""

import math
import os
from pathlib import Path

from bids_flipqc.dataset.kinds import RUN_KINDS
from bids_flipqc.dataset.listing import Listing
from bids_flipqc.dataset.names import suffix_of
from bids_flipqc.findings import InputError
from bids_flipqc.image.reading import open_scan

CGROUP, MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
# A job's peak: a fixed part, and float64 maps for each voxel of its largest BOLD volume.
_BASE_GB, _BYTES_PER_VOXEL = 0.55, 220


def _own_groups(membership: Path) -> dict[str, str]:
    """This process's control group under each controller; under "" that of version 2."""
    try:
        lines = [line.split(":", 2) for line in membership.read_text().splitlines()]
        return {name: own.lstrip("/") for _, names, own in lines for name in names.split(",")}
    except (OSError, ValueError):
        return {}


def _limits(cgroup: Path, membership: Path, controller: str, *names: str) -> list[list[float]]:
    """The numbers in these files, for this process's control group and those above it."""
    root, own = cgroup / controller, _own_groups(membership).get(controller, "")
    found = []
    for folder in {Path(own), *Path(own).parents}:
        try:
            words = " ".join((root / folder / name).read_text() for name in names).split()
            found.append([float(word) for word in words])
        except (OSError, ValueError):
            continue
    return [numbers for numbers in found if numbers and min(numbers) > 0]


def available_cpus(cgroup: Path = CGROUP, membership: Path = MEMBERSHIP) -> int:
    """The least of the affinity mask, a container's quota and SLURM's allocation."""
    counts = [
        len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    ]
    quotas = _limits(cgroup, membership, "", "cpu.max") + _limits(
        cgroup, membership, "cpu", "cpu.cfs_quota_us", "cpu.cfs_period_us"
    )
    counts += [math.ceil(quota / period) for quota, period in quotas]
    if (slurm := os.environ.get("SLURM_CPUS_PER_TASK", "")).isdecimal():
        counts.append(int(slurm))
    return max(1, min(counts))


def available_memory_gb(cgroup: Path = CGROUP, membership: Path = MEMBERSHIP) -> float:
    """The machine's memory, or a container's or SLURM job's limit if that is less."""
    limits = _limits(cgroup, membership, "", "memory.max") + _limits(
        cgroup, membership, "memory", "memory.limit_in_bytes"
    )
    physical = (
        os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
        if hasattr(os, "sysconf")
        else math.inf
    )
    return min([physical, *(limit[0] for limit in limits)]) / 1e9


def job_memory_gb(root: Path, participant: str) -> float:
    voxels = 0
    for path in Listing(root).walk(participant)[0]:
        if suffix_of(path) in RUN_KINDS:
            try:
                voxels = max(voxels, math.prod(open_scan(root / path).shape))
            except InputError:
                continue
    return _BASE_GB + voxels * _BYTES_PER_VOXEL / 1e9
