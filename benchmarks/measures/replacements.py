"""What each hand-written replacement for a library gains: CPU time without it, over that with it.

CPU time counts all threads, and other work on the machine changes it less than the clock's time.
"""

import math
import os
import tempfile
import time
from collections import OrderedDict
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import partial
from typing import Any
from unittest.mock import patch

import jax
from jax.experimental.compilation_cache import compilation_cache

from lamb_long.data import Panel, prepare
from lamb_long.kernels.mcmc import chain
from lamb_long.kernels.numerics import cholesky, elementary
from lamb_long.runtime import cache, compiled

from ..families import Feature, simulate
from .timing import Bench, Row, fit, paper_panel, pbc_panel

ONE_BLOCK = {"num_chains": 1, "num_warmup": 0, "num_samples": chain.BLOCK_LENGTH}
#: A block is short, so it is timed this many times for each repeat.
TURNS = 5

#: How to put the library back in the place of each replacement.
WITHOUT: dict[str, Callable[[], AbstractContextManager]] = {
    "generator": lambda: patch.object(chain, "GENERATOR", "threefry2x32"),
    "exp and log": lambda: patch.object(elementary, "for_cpu", lambda: False),
    "Cholesky": lambda: patch.multiple(cholesky, MANY_ENTRIES=math.inf, LARGEST_AT_ONCE=0),
    "XLA options": lambda: patch.object(compiled, "compiler_options", lambda device: {}),
}


def _cpu_seconds(action: Callable[[], object]) -> float:
    began = time.process_time()
    action()
    return time.process_time() - began


def _best(actions: Mapping[str, Callable[[], object]], turns: int) -> dict[str, float]:
    """Each action's least CPU time. They take turns, so that a drift treats them alike."""
    rounds = [{name: _cpu_seconds(act) for name, act in actions.items()} for _ in range(turns)]
    return {name: min(each[name] for each in rounds) for name in actions}


@contextmanager
def _afresh(folder: str = "") -> Iterator[None]:
    """Nothing traced or compiled is in memory, as in a new process. Our cache is in ``folder``."""
    jax.clear_caches()
    with (
        patch.object(compiled, "_executables", OrderedDict()),
        patch.dict(os.environ, {cache.VARIABLE: folder}),
    ):
        yield


@contextmanager
def _jax_cache(folder: str) -> Iterator[None]:
    """JAX's persistent cache, set to keep even what compiles quickly."""
    wanted = {"jax_compilation_cache_dir": folder, "jax_persistent_cache_min_compile_time_secs": 0}
    earlier = {name: jax.config.values[name] for name in wanted}

    def use(settings: Mapping[str, Any]) -> None:
        for name, value in settings.items():
            jax.config.update(name, value)
        compilation_cache.reset_cache()

    use(wanted)
    try:
        yield
    finally:
        use(earlier)


def _sweeps(bench: Bench, case: str, panel: Panel, *names: str, **options: Any) -> Iterator[Row]:
    """A fit's first block of sweeps, compiled as it is and without each named replacement."""
    with patch.object(compiled, "executable", wraps=compiled.executable) as spy:
        fit(bench, panel, **ONE_BLOCK, **options)
    call = next(c for c in spy.call_args_list if c.args[0] in (chain.advance, chain.advance_chains))
    blocks, compiling = {}, {}
    with jax.enable_x64(True):
        arguments, static = call.args[1], call.kwargs | {"stop": None}
        for name in ("ours", *names):
            with _afresh(), WITHOUT.get(name, nullcontext)():
                began = time.process_time()
                step = compiled.executable(*call.args[:4], **static)
                compiling[name] = time.process_time() - began
            blocks[name] = lambda step=step: jax.block_until_ready(step(*arguments))
        best = _best(blocks, TURNS * bench.repeats)
    ms = {name: 1e3 * seconds / chain.BLOCK_LENGTH for name, seconds in best.items()}
    for name in names:
        detail = (
            f"{ms[name]:.2f} against {ms['ours']:.2f} ms a sweep; compiling, once: "
            f"{compiling[name] / compiling['ours']:.2f} x, {compiling[name]:.1f} s against "
            f"{compiling['ours']:.1f} s"
        )
        yield Row(f"{case}, without our {name}", f"{ms[name] / ms['ours']:.2f} x", detail=detail)


def _caches(bench: Bench, case: str, panel: Panel, **options: Any) -> Row:
    """A fit of one block that finds all its kernels on disk, in JAX's cache or in ours."""
    run = partial(fit, bench, panel, **ONE_BLOCK, **options)
    with tempfile.TemporaryDirectory() as our_folder, tempfile.TemporaryDirectory() as jax_folder:

        def ours() -> None:
            with _afresh(our_folder):
                run()

        def theirs() -> None:
            with _afresh(), _jax_cache(jax_folder):
                run()

        ours()  # These two fill the caches.
        theirs()
        best = _best({"ours": ours, "theirs": theirs}, bench.repeats)
    detail = f"{best['theirs']:.1f} against {best['ours']:.1f} s for a fit of one block"
    ratio = f"{best['theirs'] / best['ours']:.2f} x"
    return Row(f"{case}, with JAX's cache for ours", ratio, detail=detail)


def _one_family(family: str, count: int, n_subjects: int, trend: str) -> Panel:
    job = simulate([Feature(f"y{k}", family) for k in range(count)], 0, n_subjects, 10).job
    return prepare(**job | {"covariates": None, "trend": trend})


def on_and_off(bench: Bench) -> Iterator[Row]:
    """CPU time without each hand-written replacement for a library, over that with it."""
    paper, pbc = paper_panel(), pbc_panel()
    splines = _one_family("negative_binomial", 64, 44, "spline")
    binary = _one_family("bernoulli", 20, 500, "linear")
    cases = [
        ("103 features, 2 factors", paper, 2, ["generator"]),
        ("103 features, 10 factors", paper, 10, ["generator", "Cholesky", "XLA options"]),
        ("PBC", pbc, 3, ["generator", "exp and log", "XLA options"]),
        ("Count splines", splines, 6, ["exp and log", "Cholesky"]),
        ("Binary", binary, 2, ["exp and log"]),
    ]
    for case, panel, n_factors, names in cases:
        yield from _sweeps(bench, case, panel, *names, n_factors=n_factors)
    yield _caches(bench, "103 features, 10 factors", paper, n_factors=10)
    yield _caches(bench, "PBC", pbc, n_factors=3)
