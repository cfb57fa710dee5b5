"""Compile once a shape: in memory for this process, and on disk for the next.

JAX's own persistent cache is switched on by a process-wide setting, which is the user's to
choose, and it still traces and lowers on every start. So executables are stored here instead.
"""

import hashlib
import os
import pickle
import platform
import threading
from collections import Counter, OrderedDict, defaultdict
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache, partial
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jax
import numpy as np
import platformdirs
from jax.experimental import serialize_executable
from jax.sharding import Mesh, NamedSharding, PartitionSpec, Sharding

from .. import kernels
from ..errors import InputError
from ..files import replacing

CACHE_VARIABLE = "LAMB_LONG_CACHE"
MOST_IN_MEMORY = 24
MOST_ON_DISK = 200

#: A sweep is hundreds of small loops. XLA's CPU defaults suit a few large ones: they share each
#: loop between threads, which chains use better; they hand sums to a library that is slow on
#: narrow arrays; and they drop the barriers that stop a loop being repeated in all its readers.
#: (Hoisting small loops cannot handle those barriers.)
CPU_OPTIONS: dict[str, str | bool] = {
    "xla_disable_hlo_passes": (
        "cpu-parallel-task-assigner,cse_barrier_expander,small-while-loop-hoisting"
    ),
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
    "xla_cpu_multi_thread_eigen": False,
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
}

#: How often each function was ("compiled" or "loaded" from disk) in this process.
counts: Counter[tuple[str, str]] = Counter()
_executables: OrderedDict[str, Any] = OrderedDict()
_locks: defaultdict[str, threading.Lock] = defaultdict(threading.Lock)


def sharding(devices: Sequence[Any], batched: bool) -> Sharding:
    """Where arguments live: on one device, or spread along their first axis."""
    if not batched:
        return jax.device_put(0, devices[0]).sharding
    return NamedSharding(Mesh(np.array(devices), ("lane",)), PartitionSpec("lane"))


def shapes(tree: Any) -> str:
    """The structure, shapes and types that a compilation is specific to."""
    leaves, structure = jax.tree.flatten(tree)
    return repr((structure, [(leaf.shape, str(leaf.dtype)) for leaf in leaves]))


@cache
def _environment() -> str:
    sources = [*sorted(Path(kernels.__file__).parent.glob("*.py")), Path(__file__)]
    code = hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()
    # Machine code fits one processor, and home folders are shared across a cluster's nodes.
    processor = (platform.node(), platform.machine(), np.show_config("dicts")["SIMD Extensions"])
    libraries = [version(name) for name in ("jax", "jaxlib", "optax")]
    flags = os.environ.get("XLA_FLAGS")
    return repr((code, processor, libraries, platform.python_version(), flags))


def _folder() -> Path | None:
    chosen = os.environ.get(CACHE_VARIABLE, platformdirs.user_cache_dir("lamb_long"))
    return Path(chosen) if chosen else None


@cache
def _link_lapack() -> None:
    # JAX binds LAPACK when it first lowers a call to it. Loading an executable does not.
    jax.jit(jax.numpy.linalg.cholesky).lower(np.eye(1))


def _load(path: Path, devices: Sequence[Any]) -> Any:
    try:
        stored = path.read_bytes()
        if hashlib.sha256(stored[32:]).digest() != stored[:32]:
            return None
        _link_lapack()
        code, inputs, outputs = pickle.loads(stored[32:])
        executable = serialize_executable.deserialize_and_load(
            code, inputs, outputs, backend=devices[0].client, execution_devices=devices
        )
        path.touch()
    except Exception:  # a missing or unusable entry only costs a compilation
        return None
    return executable


def _store(path: Path, executable: Any) -> None:
    with suppress(OSError, InputError, NotImplementedError, jax.errors.JaxRuntimeError):
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        payload = pickle.dumps(serialize_executable.serialize(executable))
        with replacing(path) as temporary:
            temporary.write_bytes(hashlib.sha256(payload).digest() + payload)
        entries = sorted(path.parent.glob("*.xla"), key=lambda entry: entry.stat().st_mtime)
        for stale in entries[:-MOST_ON_DISK]:
            stale.unlink()


@cache
def compiler_options(device: Any) -> dict[str, Any]:
    """Those of ``CPU_OPTIONS`` that this version of XLA knows. They affect speed only."""
    known = {}
    if device.platform == "cpu":
        probe = jax.ShapeDtypeStruct((), np.int32, sharding=sharding([device], batched=False))
        lowered = jax.jit(jax.lax.optimization_barrier).lower(probe)
        for name, value in CPU_OPTIONS.items():
            with suppress(jax.errors.JaxRuntimeError):
                lowered.compile({name: value})
                known[name] = value
    return known


def _compile(function: Callable[..., Any], arguments: tuple[Any, ...], where: Sharding) -> Any:
    if isinstance(where, NamedSharding):
        spec = where.spec
        function = jax.shard_map(
            jax.vmap(function), mesh=where.mesh, in_specs=spec, out_specs=spec, check_vma=False
        )
    abstract = jax.tree.map(
        lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=where), arguments
    )
    options = compiler_options(next(iter(where.device_set)))
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        lowered = jax.jit(function).lower(*abstract)
    try:
        return lowered.compile(options)
    except jax.errors.JaxRuntimeError:  # a later XLA may not support these options together
        return lowered.compile()


def executable(
    function: Callable[..., Any],
    arguments: tuple[Any, ...],
    devices: Sequence[Any],
    batched: bool = False,
    **static: Any,
) -> Callable[..., Any]:
    """A kernel compiled for arguments of these shapes. Call it with float64 enabled."""
    placement = [(device.id, device.device_kind) for device in devices]
    description = (function.__name__, shapes(arguments), placement, batched, static, _environment())
    key = hashlib.sha256(repr(description).encode()).hexdigest()[:32]
    with _locks[key]:
        found = _executables.pop(key, None)
        if found is None:
            folder = _folder()
            found = folder and _load(folder / f"{key}.xla", devices)
            counts[function.__name__, "loaded" if found else "compiled"] += 1
            if not found:
                found = _compile(partial(function, **static), arguments, sharding(devices, batched))
                if folder:
                    _store(folder / f"{key}.xla", found)
        _executables[key] = found
        if len(_executables) > MOST_IN_MEMORY:
            _executables.popitem(last=False)
    return found


def call(function: Callable[..., Any], *arguments: Any, device: Any = None, **static: Any) -> Any:
    """Run a kernel in float64, from NumPy arrays to NumPy arrays."""
    devices = [device or jax.local_devices()[0]]
    with jax.enable_x64(True):
        compiled = executable(function, arguments, devices, **static)
        return jax.device_get(compiled(*jax.device_put(arguments, devices[0])))
