"""The devices that JAX may use."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import jax

from ..errors import InputError
from .machine import GIB, RAISE_ULIMIT, ulimit

#: Under a lower ``ulimit -v``, JAX may abort as it starts its threads.
LEAST_ADDRESS_SPACE = 2 * GIB


def find_devices(device: Any) -> list[Any]:
    """The devices meant by None (JAX's default), a platform name, a device or several."""
    if (limit := ulimit("RLIMIT_AS")) < LEAST_ADDRESS_SPACE:
        raise InputError(
            f"JAX needs over {LEAST_ADDRESS_SPACE / GIB:.0f} GiB of address space, and this "
            f"process may have {limit / GIB:.1f} GiB. {RAISE_ULIMIT}"
        )
    if device is None:
        device = jax.default_device.value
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
    return find_devices(None)[0]


def is_batched(devices: Sequence[Any]) -> bool:
    """Whether chains run under ``vmap``. On one CPU, separate threads are quicker."""
    return len(devices) > 1 or devices[0].platform != "cpu"


def free_device_memory(device: Any) -> int | None:
    """Free bytes on an accelerator. None for a device that has no memory of its own."""
    stats = device.memory_stats() or {}
    return stats["bytes_limit"] - stats.get("bytes_in_use", 0) if stats.get("bytes_limit") else None
