"""Compile each kernel once a shape, in a thread that Ctrl-C need not wait for."""

import hashlib
import re
import threading
from collections import Counter, OrderedDict
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, Future, wait
from contextlib import contextmanager, suppress
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple, cast

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec, Sharding

from ..kernels.numerics.target import TARGET
from . import background, collector, heap
from . import cache as disk
from .devices import find_devices

MOST_IN_MEMORY, MOST_PRECOMPILED = 24, 4
POLL_SECONDS = 0.1

#: The older emitters, where XLA has them, compile sooner. But they run a scatter as a loop of
#: single numbers, so a kernel that sums ragged chunks needs the new ones.
NEW_EMITTERS = "xla_cpu_use_fusion_emitters"
_RAGGED_SUM = re.compile(r'"stablehlo.scatter".*unique_indices = false')
#: A sweep is hundreds of small loops. XLA's CPU defaults suit a few large ones: they share each
#: loop between threads, which chains use better; they hand sums to a library that is slow on
#: narrow arrays, or split them into three loops; and they drop the barriers that stop a loop being
#: repeated in all its readers. (Hoisting small loops cannot handle those barriers.) These options
#: affect speed only.
CPU_OPTIONS: dict[str, str | int] = {
    "xla_disable_hlo_passes": (
        "cpu-parallel-task-assigner,cse_barrier_expander,small-while-loop-hoisting,"
        "tree_reduction_rewriter"
    ),
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
    "xla_cpu_multi_thread_eigen": False,
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
    NEW_EMITTERS: False,
}
#: For one seed to give the same draws, XLA must not choose between algorithms by timing them.
#: This also makes a scatter with repeated indices a slow loop: see ``kernels.segments``.
GPU_OPTIONS: dict[str, str | int] = {"xla_gpu_deterministic_ops": True}
#: A kernel whose arguments hold fewer numbers than this runs for less time than it compiles. So
#: what does not change in its loops is left there, and not made into further loops to compile.
FEW_NUMBERS = 100_000
OPTIONS = {"cpu": CPU_OPTIONS, "gpu": GPU_OPTIONS}

#: How often each function was ("compiled" or "loaded" from disk) in this process.
counts: Counter[tuple[str, str]] = Counter()
_executables: OrderedDict[str, Future] = OrderedDict()
_precompiled: OrderedDict[str, Future] = OrderedDict()
_lock = threading.Lock()


def sharding(devices: Sequence[Any], batched: bool) -> Sharding:
    """Where arguments live: on one device, or spread along their first axis."""
    if not batched:
        return jax.device_put(0, devices[0]).sharding
    return NamedSharding(Mesh(np.array(devices), ("chain",)), PartitionSpec("chain"))


def shapes(tree: Any) -> str:
    """The structure, shapes and types that a compilation is specific to."""
    leaves, structure = jax.tree.flatten(tree)
    return repr((structure, [(leaf.shape, str(leaf.dtype)) for leaf in leaves]))


@cache
def compiler_options(device: Any) -> dict[str, Any]:
    """Those of the device's ``OPTIONS`` that this version of XLA knows."""
    probe = jax.ShapeDtypeStruct((), np.int32, sharding=sharding([device], batched=False))
    lowered, known = jax.jit(jax.lax.optimization_barrier).lower(probe), {}
    for name, value in OPTIONS.get(device.platform, {}).items():
        with suppress(jax.errors.JaxRuntimeError):
            lowered.compile({name: cast(str, value)})  # XLA takes numbers too.
            known[name] = value
    return known


@contextmanager
def _own_settings() -> Iterator[None]:
    """Set aside those of the user's settings for JAX that would break a kernel or round it."""
    with (
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.default_matmul_precision(None),  # type: ignore[arg-type]  # that of float64 itself
    ):
        yield


def trace(function: Callable[..., Any], arguments: tuple[Any, ...], platform: str) -> Any:
    """Trace a kernel for a platform, whatever the user's settings for JAX."""
    earlier = TARGET.set(platform)
    try:
        with _own_settings():
            return jax.jit(function).trace(*arguments)
    finally:
        TARGET.reset(earlier)


class _Request(NamedTuple):
    """A kernel for arguments of one shape, in one place."""

    name: str
    key: str
    function: Callable[..., Any]
    abstract: tuple[Any, ...]
    where: Sharding
    device: Any

    @classmethod
    def of(
        cls,
        function: Callable[..., Any],
        arguments: tuple[Any, ...],
        devices: Sequence[Any],
        batched: bool,
        static: dict[str, Any],
    ) -> "_Request":
        name, environment = function.__name__, disk.environment(devices)
        where = sharding(devices, batched)
        description = repr((name, shapes(arguments), batched, static, environment))
        key = hashlib.sha256(description.encode()).hexdigest()[:32]

        def describe(leaf: Any) -> Any:
            own = getattr(leaf, "sharding", None)  # A kernel with a mesh of its own is given that.
            place = own if "mesh" in static and isinstance(own, NamedSharding) else where
            return jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=place)

        abstract = jax.tree.map(describe, arguments)
        return cls(name, key, partial(function, **static), abstract, where, devices[0])

    def lower(self) -> Any:
        function, where = self.function, self.where
        if isinstance(where, NamedSharding):
            spec = where.spec
            function = jax.shard_map(
                jax.vmap(function), mesh=where.mesh, in_specs=spec, out_specs=spec, check_vma=False
            )
        background.proceed()
        with collector.paused(), _own_settings():
            return trace(function, self.abstract, self.device.platform).lower()


def _compile(request: _Request) -> Any:
    ahead, options = _precompiled.get(request.key), dict(compiler_options(request.device))
    try:
        lowered = ahead.result() if ahead else request.lower()
    finally:
        with _lock:
            _precompiled.pop(request.key, None)
    few = sum(leaf.size for leaf in jax.tree.leaves(request.abstract)) < FEW_NUMBERS
    if few and "xla_disable_hlo_passes" in options:
        options["xla_disable_hlo_passes"] += ",while-loop-invariant-code-motion"
    if NEW_EMITTERS in options and _RAGGED_SUM.search(lowered.as_text()):
        del options[NEW_EMITTERS]
    background.proceed()
    try:
        return lowered.compile(options)
    except jax.errors.JaxRuntimeError:  # a later XLA may not support these options together
        return lowered.compile()


class _Loaded:
    """An executable from disk, which may load and yet not run. Its first call shows which."""

    def __init__(self, found: Any, build: Callable[[], Any]) -> None:
        self._found, self._lock = found, threading.Lock()
        self._build: Callable[[], Any] | None = build

    def __call__(self, *arguments: Any) -> Any:
        with self._lock:
            if self._build is not None:
                try:
                    result = jax.block_until_ready(self._found(*arguments))
                except jax.errors.JaxRuntimeError:
                    self._found, self._build = self._build(), None
                else:
                    self._build = None
                    return result
        return self._found(*arguments)

    def as_text(self) -> str:
        return self._found.as_text()


def _obtain(request: _Request, path: Path | None, devices: Sequence[Any]) -> Any:
    def build() -> Any:
        built = _compile(request)
        counts[request.name, "compiled"] += 1
        if path:
            disk.store(path, built)
        heap.trim()
        return built

    background.proceed()
    if found := path and disk.load(path, devices):
        counts[request.name, "loaded"] += 1
    return _Loaded(found, build) if found else build()


def _order(request: _Request, devices: Sequence[Any]) -> Future:
    with _lock:
        future = _executables.pop(request.key, None)
        if future is None or (future.done() and future.exception()):
            future = background.begin(partial(_obtain, request, disk.entry(request.key), devices))
        _executables[request.key] = future
        if len(_executables) > MOST_IN_MEMORY:
            _executables.popitem(last=False)
    return future


def precompile(
    function: Callable[..., Any],
    arguments: tuple[Any, ...],
    devices: Sequence[Any],
    sure: bool = True,
    **static: Any,
) -> None:
    """Begin on a kernel that will be asked for. If that is not ``sure``, only trace or load it.

    Tracing holds Python's lock and compiling does not. So kernels are traced in the order in which
    they were precompiled, and each can compile while the next is traced.
    """
    with jax.enable_x64(True):
        request = _Request.of(function, arguments, devices, False, static)
    stored = (path := disk.entry(request.key)) and path.exists()
    with _lock:
        if not (stored or request.key in _executables or request.key in _precompiled):
            earlier = list(_precompiled.values())
            _precompiled[request.key] = background.begin(lambda: wait(earlier) and request.lower())
            if len(_precompiled) > MOST_PRECOMPILED:
                _precompiled.popitem(last=False)
    if sure or stored:
        _order(request, devices)


def executable(
    function: Callable[..., Any],
    arguments: tuple[Any, ...],
    devices: Sequence[Any],
    batched: bool = False,
    stop: threading.Event | None = None,
    **static: Any,
) -> Callable[..., Any]:
    """A kernel compiled for arguments of these shapes. Call it with float64 enabled.

    Setting ``stop`` ends the wait with ``CancelledError``. The compilation goes on for next time.
    """
    future = _order(_Request.of(function, arguments, devices, batched, static), devices)
    while wait([future], POLL_SECONDS).not_done:
        if stop is not None and stop.is_set():
            raise CancelledError
    return future.result()


def call(function: Callable[..., Any], *arguments: Any, device: Any = None, **static: Any) -> Any:
    """Run a kernel in float64, from NumPy arrays to NumPy arrays."""
    devices = [device or find_devices(None)[0]]
    with jax.enable_x64(True):
        compiled = executable(function, arguments, devices, **static)
        return jax.device_get(compiled(*jax.device_put(arguments, devices[0])))
