"""Executables on disk, so that the next process need not compile them.

JAX's own persistent cache is switched on by a process-wide setting, which is the user's to
choose, and it still traces and lowers on every start. Where it is on, it is left to do the job.
"""

import hashlib
import os
import pickle
import platform
import re
import stat
import warnings
from collections.abc import Sequence
from contextlib import suppress
from functools import cache
from importlib.metadata import distributions, version
from pathlib import Path
from typing import Any

import jax
import numpy as np
import platformdirs
from jax.experimental import serialize_executable

from .. import kernels
from ..errors import InputError, LambLongWarning
from ..kernels.numerics.lapack import cholesky
from .files import replacing

VARIABLE = "LAMB_LONG_CACHE"
MOST_ENTRIES = 200
CPU_INFO = Path("/proc/cpuinfo")
_CPU_FIELDS = ("model name", "flags", "Features", "CPU implementer", "CPU part")
#: The settings by which JAX tells XLA how hard to try.
_EFFORT = re.compile("optimization|memory_fitting")


def _processor() -> object:
    """What machine code must fit. Like nodes of a cluster share their entries."""
    with suppress(OSError):
        lines = CPU_INFO.read_text().splitlines()
        if found := sorted({line for line in lines if line.startswith(_CPU_FIELDS)}):
            return found
    return platform.node(), np.show_config("dicts")["SIMD Extensions"]


@cache
def _installation() -> str:
    own = [Path(__file__), Path(__file__).with_name("compiled.py")]
    sources = [*sorted(Path(kernels.__file__).parent.rglob("*.py")), *own]
    code = hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()
    libraries = [version(name) for name in ("jax", "jaxlib")]
    return repr((code, platform.machine(), _processor(), libraries, platform.python_version()))


@cache
def _plugins() -> list[tuple[str, str]]:
    names = ("jax-cuda", "jax-rocm", "libtpu")
    found = ((str(each.name).replace("_", "-"), each.version) for each in distributions())
    return sorted({(name, number) for name, number in found if name.startswith(names)})


def environment(devices: Sequence[Any]) -> str:
    """All that an executable depends on, besides its function, arguments and options."""
    placement = [(device.id, device.device_kind) for device in devices]
    backend = devices[0].platform != "cpu" and (devices[0].client.platform_version, _plugins())
    effort = [value for name, value in jax.config.values.items() if _EFFORT.search(name)]
    return repr((_installation(), placement, backend, os.environ.get("XLA_FLAGS"), effort))


def _is_private(status: os.stat_result) -> bool:
    """Whether only this user and the administrator can write here."""
    if not hasattr(os, "getuid"):  # Windows keeps its permissions elsewhere.
        return True
    return status.st_uid in (0, os.getuid()) and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def entry(key: str) -> Path | None:
    """The file for a key, or None if no cache is to be used. Loading an entry runs its code."""
    chosen = os.environ.get(VARIABLE, platformdirs.user_cache_dir("lamb_long"))
    # An executable that comes from JAX's cache is saved without its machine code.
    settings = jax.config.values
    theirs = settings["jax_compilation_cache_dir"] and settings["jax_enable_compilation_cache"]
    if not chosen or theirs:
        return None
    try:
        folder = Path(chosen).expanduser()
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if _is_private(folder.stat()):
            return folder / f"{key}.xla"
    except (OSError, RuntimeError):
        return None
    message = (
        f"Others can write to {folder}, so compiled code is not cached there. "
        f"Run 'chmod go-w' on it if it is yours, or set {VARIABLE} to a folder that is."
    )
    warnings.warn(message, LambLongWarning, stacklevel=1)
    return None


@cache
def _link_lapack(device: Any) -> None:
    # JAX binds LAPACK when it first lowers a call to it for a CPU. Loading an executable does not.
    jax.jit(cholesky).lower(jax.device_put(np.eye(1, dtype=np.float32), device))


def load(path: Path, devices: Sequence[Any]) -> Any:
    """The executable in an entry, or None if that is missing, damaged or open to others."""
    try:
        with path.open("rb") as file:
            stored = file.read() if _is_private(os.fstat(file.fileno())) else b""
        if hashlib.sha256(stored[32:]).digest() != stored[:32]:
            return None
        _link_lapack(devices[0])
        code, inputs, outputs = pickle.loads(stored[32:])
        executable = serialize_executable.deserialize_and_load(
            code, inputs, outputs, backend=devices[0].client, execution_devices=devices
        )
    except Exception:  # An unusable entry only costs a compilation.
        return None
    with suppress(OSError):  # The folder may be read-only.
        os.utime(path)
    return executable


def store(path: Path, executable: Any) -> None:
    """Write an entry if that can be done, and drop those unused for longest."""
    with suppress(OSError, InputError, NotImplementedError, jax.errors.JaxRuntimeError):
        payload = pickle.dumps(serialize_executable.serialize(executable))
        with replacing(path) as temporary:
            temporary.touch(mode=0o644)
            temporary.write_bytes(hashlib.sha256(payload).digest() + payload)
        entries = sorted(path.parent.glob("*.xla"), key=lambda each: each.stat().st_mtime)
        for stale in entries[:-MOST_ENTRIES]:
            stale.unlink()
