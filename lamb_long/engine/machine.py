"""The devices, cores and memory that this process may use."""

import math
import os
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path, PurePosixPath
from typing import Any

import jax
import psutil

from ..errors import InputError

#: Where Linux names this process's control groups, and where it mounts them.
OWN_GROUPS, GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def find_devices(device: Any) -> list[Any]:
    """The devices meant by None (JAX's default), a platform name, a device or several."""
    if device is None or isinstance(device, str):
        try:
            return jax.local_devices(backend=device)
        except RuntimeError:
            present = ", ".join(sorted({"cpu", jax.default_backend()}))
            raise InputError(
                f"JAX finds no {device!r} device; it has: {present}. "
                'For NVIDIA GPUs, install the "cuda" extra.'
            ) from None
    devices = list(device) if isinstance(device, list | tuple) else [device]
    if not devices or not all(isinstance(each, jax.Device) for each in devices):
        raise InputError(f'device must be "cpu", "gpu", a JAX device or a list, not {device!r}.')
    return devices


def find_again(place: tuple[str, int] | None) -> Any:
    """The device with this platform and id. Where there is none, the default one."""
    if place is not None:
        with suppress(RuntimeError):
            present = jax.local_devices(backend=place[0])
            return next((device for device in present if device.id == place[1]), present[0])
    return jax.local_devices()[0]


def is_batched(devices: Sequence[Any]) -> bool:
    """Whether chains run under ``vmap``. On one CPU, separate threads are quicker."""
    return len(devices) > 1 or devices[0].platform != "cpu"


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


def count_cores() -> int:
    """The cores that this process may use, by its affinity and any quota of CPU time."""
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    limits = [count or 1]
    for folder in _groups("cpu"):
        words = _words(folder, "cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us")
        if len(words) == 2 and words[0].isdigit():
            limits.append(math.ceil(int(words[0]) / int(words[1])))
    return min(limits)


def free_memory() -> int:
    """Free bytes, within the limits of any container or scheduler's job."""
    free = [psutil.virtual_memory().available]
    for folder in _groups("memory"):
        if (limit := "".join(_words(folder, "memory.max", "memory.limit_in_bytes"))).isdigit():
            # Cached files count towards a group's usage too, but they give way.
            words = _words(folder, "memory.stat")
            usage = dict(zip(words[::2], words[1::2], strict=False))
            used = usage.get("anon") or usage.get("total_rss") or psutil.Process().memory_info().rss
            free.append(int(limit) - int(used))
    return max(min(free), 0)


def free_device_memory(device: Any) -> int | None:
    """Free bytes on an accelerator. None for a device that has no memory of its own."""
    stats = device.memory_stats() or {}
    return stats["bytes_limit"] - stats.get("bytes_in_use", 0) if stats.get("bytes_limit") else None
