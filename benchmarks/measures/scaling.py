"""Measures that need a fresh process: time and memory on larger data, and compilations."""

import multiprocessing
import os
import resource
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import psutil
from sklearn.metrics import adjusted_rand_score

import lamb_long as ll
from lamb_long.data import prepare
from lamb_long.runtime import compiled
from lamb_long.runtime.cache import VARIABLE

from ..common import LAYOUT
from .timing import Bench, Row, compile_clock, fit, floor, paper_panel, warm

Value = TypeVar("Value")
GB = 1e9


class Cost(NamedTuple):
    """A fit from its table to its summaries. Times are in seconds and memory in bytes."""

    seconds: float  # without compiling
    compiling: float
    floor: float
    peak: int  # of the whole process, the table included
    growth: int  # the peak, less what the process held before the table was made
    ari: float

    def __str__(self) -> str:
        return (
            f"{self.seconds:.1f} s and {self.compiling:.0f} s to compile or load, "
            f"peak {self.peak / GB:.2f} GB, ARI {self.ari:.3f}, floor {1e3 * self.floor:.2f} ms"
        )


def in_new_process(action: Callable[..., Value], *arguments: Any) -> Value:
    """Run an action in a process of its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(action, *arguments).result()


def peak_memory() -> int:
    # On Linux, getrusage would also count the parent's memory from before this process began.
    if (status := Path("/proc/self/status")).exists():
        return 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak if sys.platform == "darwin" else 1024 * peak


def large_study(n_subjects: int, n_features: int) -> ll.datasets.Study:
    """The paper's four clusters that differ in slope."""
    sizes = {"n_clusters": 4, "cluster_size": n_subjects // 4, "n_noise": n_features - 3}
    return ll.datasets.simulate("paper", 0, scenario=2, **sizes)


def _cost(bench: Bench, n_subjects: int, n_features: int, length: int) -> Cost:
    lowest, before = floor(bench), psutil.Process().memory_info().rss
    data, truth, _ = large_study(n_subjects, n_features)
    began = time.perf_counter()
    with compile_clock() as compiling:
        result = fit(bench, data, **LAYOUT, num_chains=1, num_warmup=length, num_samples=length)
        _ = result.membership, result.feature_importance, str(result.summary())
    seconds, peak = time.perf_counter() - began - compiling(), peak_memory()
    ari = adjusted_rand_score(truth, result.labels)
    return Cost(seconds, compiling(), lowest, peak, peak - before, ari)


def tenfold(bench: Bench) -> Iterator[Row]:
    """Ten times the subjects, and ten times the features, with one chain."""
    length = bench.sweeps(250)

    def measure(n_subjects: int, n_features: int) -> Cost:
        # Fill the cache on disk here, so that the compiler's memory is not counted there.
        warm(bench, prepare(large_study(n_subjects, n_features).data, **LAYOUT))
        return in_new_process(_cost, bench, n_subjects, n_features, length)

    base = measure(200, 103)
    yield Row(f"200 subjects x 103 features, 1 chain of {2 * length} sweeps", "1 x", "", str(base))
    for name, shape in {"subjects": (2000, 103), "features": (200, 1030)}.items():
        cost = measure(*shape)
        yield Row(
            f"10 x the {name}: time", f"{cost.seconds / base.seconds:.1f} x", "≤ 12", str(cost)
        )
        growth = f"{cost.growth / GB:.2f} GB against {base.growth / GB:.2f} GB above the libraries"
        yield Row(f"10 x the {name}: memory", f"{cost.growth / base.growth:.1f} x", "≤ 10", growth)


def large(bench: Bench) -> Iterator[Row]:
    """20,000 subjects by 100 features, with one short chain."""
    length = bench.sweeps(75)
    cost = in_new_process(_cost, bench, 20_000, 100, length)
    yield Row(
        f"20,000 subjects x 100 features, 1 chain of {2 * length} sweeps",
        f"{cost.peak / GB:.2f} GB, ARI {cost.ari:.3f}",
        "< 6 GB, ARI ≥ 0.95",
        str(cost),
    )


def _count_compilations(bench: Bench, cache: str) -> tuple[int, int, float]:
    os.environ[VARIABLE] = cache
    seconds = sum(warm(bench, paper_panel(25, seed), n_factors=3, seed=seed) for seed in (0, 1))
    return compiled.counts["advance", "compiled"], compiled.counts["advance", "loaded"], seconds


def compilations(bench: Bench) -> Iterator[Row]:
    """Two data sets of one shape, in a process with an empty cache and then in another."""
    with tempfile.TemporaryDirectory() as cache:
        for process, target in {"first": "1", "second": "0"}.items():
            made, loaded, seconds = in_new_process(_count_compilations, bench, cache)
            name = f"Compilations of the sweep for two data sets, {process} process"
            yield Row(name, str(made), target, f"{loaded} loaded; {seconds:.1f} s with the start's")
