"""The CPU time, wall time and peak memory of a command, on Linux."""

import json
import statistics
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

# A process inherits its parent's peak memory, so a bare interpreter starts the command.
_LAUNCHER = """
import json, os, sys, time
start = time.perf_counter()
quiet = [(os.POSIX_SPAWN_OPEN, 1, os.devnull, os.O_WRONLY, 0)]
child = os.posix_spawnp(sys.argv[1], sys.argv[1:], os.environ, file_actions=quiet)
_, status, used = os.wait4(child, 0)
wall = time.perf_counter() - start
print(json.dumps([used.ru_utime + used.ru_stime, wall, used.ru_maxrss * 1024 / 1e6]))
sys.exit(os.waitstatus_to_exitcode(status))
"""


@dataclass(frozen=True)
class Usage:
    """CPU time includes child processes; memory is that of the largest single process."""

    cpu_s: float
    wall_s: float
    peak_mb: float


def program(name):
    """A command of the environment that runs the benchmark."""
    return Path(sys.executable).with_name(name)


def usage(*command, repeats=1):
    """The median over some runs of a command, which must succeed."""
    words, runs = [str(word) for word in command], []
    for _ in range(repeats):
        ran = subprocess.run(
            [sys.executable, "-S", "-c", _LAUNCHER, *words], capture_output=True, text=True
        )
        if ran.returncode:
            sys.exit(f"{' '.join(words)} exited with {ran.returncode}:\n{ran.stderr[-2000:]}")
        runs.append(json.loads(ran.stdout))
    return Usage(*map(statistics.median, zip(*runs, strict=True)))
