"""The cores and memory that this process may use."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

import psutil

#: Where Linux names this process's control groups, and where it mounts them.
OWN_GROUPS, GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
MIB, GIB = 2**20, 2**30
RAISE_ULIMIT = "Raise the limit that 'ulimit -v' or 'ulimit -d' sets, or remove it."


def _groups(controller: str) -> Iterator[Path]:
    """The folders of this process's control group and its parents, any of which may limit it."""
    with suppress(OSError, ValueError):
        for line in OWN_GROUPS.read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            if not controllers or controller in controllers.split(","):  # version 2, or 1
                own = PurePosixPath(name.lstrip("/"))
                yield from (GROUPS / controllers / folder for folder in (own, *own.parents))


def _words(folder: Path, *names: str) -> list[str]:
    """Those of the named files that can be read."""
    words = []
    for name in names:
        with suppress(OSError):
            words += (folder / name).read_text().split()
    return words


def _slurm(name: str) -> int:
    """One of Slurm's variables. Zero, as for Slurm itself, means no limit."""
    value = os.environ.get(f"SLURM_{name}", "")
    return int(value) if value.isdecimal() else 0


def ulimit(name: str) -> float:
    """A limit on this process, where the system enforces it."""
    if not psutil.LINUX:
        return math.inf
    limit = psutil.Process().rlimit(getattr(psutil, name))[0]
    return math.inf if limit == psutil.RLIM_INFINITY else limit


def count_cores() -> int:
    """The cores that this process may use, by its affinity, any quota of CPU time, and Slurm."""
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    limits = [count or 1]
    if allotted := _slurm("CPUS_PER_TASK"):
        limits.append(allotted)
    for folder in _groups("cpu"):
        words = _words(folder, "cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us")
        if len(words) == 2 and words[0].isdigit():
            limits.append(math.ceil(int(words[0]) / int(words[1])))
    return min(limits)


def free_address_space() -> float:
    """Bytes that ``ulimit`` still lets this process map, whether or not it then uses them."""
    own = psutil.Process().memory_info()
    return min(ulimit("RLIMIT_AS") - own.vms, ulimit("RLIMIT_DATA") - getattr(own, "data", 0))


def _held(folder: Path, own: int) -> int:
    """What a group cannot give back. Cached files give way, unless they are in a tmpfs."""
    words = _words(folder, "memory.stat")
    usage = dict(zip(words[::2], words[1::2], strict=False))
    private = usage.get("anon") or usage.get("total_rss") or own
    return int(private) + int(usage.get("total_shmem") or usage.get("shmem") or 0)


def free_memory() -> int:
    """Free bytes, within the limits of any container, scheduler's job or ``ulimit``."""
    own = psutil.Process().memory_info().rss
    free = [psutil.virtual_memory().available, free_address_space()]
    for folder in _groups("memory"):
        # Above memory.high, a process is not killed but all but stopped.
        limits = _words(folder, "memory.max", "memory.high", "memory.limit_in_bytes")
        free += [int(limit) - _held(folder, own) for limit in limits if limit.isdigit()]
    # Without control groups, Slurm watches a job's memory and kills it.
    if allotted := _slurm("MEM_PER_NODE") or _slurm("MEM_PER_CPU") * _slurm("CPUS_ON_NODE"):
        free.append(allotted * MIB - own)
    return int(max(min(free), 0))
