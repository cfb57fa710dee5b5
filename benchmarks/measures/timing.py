"""Clocks: the floor, the time of a sweep, and the time spent compiling."""

import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple
from unittest.mock import patch

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

import lamb_long as ll
from lamb_long.data import Panel, prepare
from lamb_long.runtime import compiled
from lamb_long.runtime.devices import find_devices

from ..common import LAYOUT

FLOOR_SHAPE, FLOOR_STEPS = (200, 206), 200
SHORT_FIT = {"num_chains": 1, "num_warmup": 100, "num_samples": 50}


@dataclass(frozen=True)
class Bench:
    """The command line's options. ``size`` multiplies the length of every timed chain."""

    device: str | None
    repeats: int
    size: float
    release: str | None = None
    data: Path | None = None

    def sweeps(self, count: int) -> int:
        """A chain length at this size, in whole blocks."""
        return 25 * max(round(self.size * count / 25), 1)


class Row(NamedTuple):
    """One result."""

    measure: str
    result: str
    target: str = ""
    detail: str = ""


class Sweep(NamedTuple):
    """Seconds for one sweep, for the floor beside it, and for compiling or loading."""

    seconds: float
    floor: float
    compiling: float

    @property
    def floors(self) -> float:
        return self.seconds / self.floor

    def __str__(self) -> str:
        times = f"{1e3 * self.seconds:.2f} ms a sweep, floor {1e3 * self.floor:.2f} ms"
        return f"{times}, {self.compiling:.0f} s to compile or load"


def paper_panel(n_noise: int = 100, seed: int = 0) -> Panel:
    """The paper's cell with four clusters of 50 that differ in slope."""
    study = ll.datasets.simulate("paper", seed, scenario=2, n_clusters=4, n_noise=n_noise)
    return prepare(study.data, **LAYOUT)


def pbc_panel(automatic: bool = True) -> Panel:
    """The paper's PBC analysis. Its continuous markers are Student-t, or else Gaussian."""
    data, markers = ll.datasets.pbc(), ll.datasets.PBC_MARKERS
    return prepare(
        data, id="id", time="day", features=markers, covariates=["age", "sex"], automatic=automatic
    )


def seconds(action: Callable[[], object]) -> float:
    """The time that one call takes."""
    began = time.perf_counter()
    action()
    return time.perf_counter() - began


def fit(bench: Bench, data: Any, **options: Any) -> ll.Fit:
    """``lamb_long.fit``, without the warnings that short chains earn."""
    options = {"id": "id", "time": "time", **options}
    with warnings.catch_warnings(action="ignore", category=ll.LambLongWarning):
        return ll.fit(data, progress=False, device=bench.device, **options)


@jax.jit
def _normals(key: PRNGKeyArray) -> Float[Array, "200 206"]:
    def step(total: Array, key: Array) -> tuple[Array, None]:
        return total + jax.random.normal(key, FLOOR_SHAPE, jnp.float64), None

    return jax.lax.scan(step, jnp.zeros(FLOOR_SHAPE), jax.random.split(key, FLOOR_STEPS))[0]


def floor(bench: Bench) -> float:
    """Seconds to draw 200 x 206 float64 normals in a scan, with JAX's defaults. Best of five."""
    with jax.enable_x64(True):
        key = jax.device_put(jax.random.key(0), find_devices(bench.device)[0])
        times = [seconds(lambda: _normals(key).block_until_ready()) for _ in range(5)]
    return min(times) / FLOOR_STEPS


@contextmanager
def compile_clock() -> Iterator[Callable[[], float]]:
    """Gives a function that tells for how long some thread has been compiling or loading."""
    spans, executable = [], compiled.executable

    def timed(*arguments: Any, **options: Any) -> Any:
        began = time.perf_counter()
        found = executable(*arguments, **options)
        spans.append((began, time.perf_counter()))
        return found

    def total() -> float:
        covered, reached = 0.0, -float("inf")
        for began, ended in sorted(spans):
            covered += max(ended - max(began, reached), 0)
            reached = max(reached, ended)
        return covered

    with patch.object(compiled, "executable", timed):
        yield total


def warm(bench: Bench, panel: Panel, **options: Any) -> float:
    """Compile what a fit needs. Returns the seconds that this took."""
    with compile_clock() as compiling:
        fit(bench, panel, **{"num_chains": 1, **options, "num_warmup": 0, "num_samples": 25})
    return compiling()


def time_sweep(bench: Bench, panel: Panel, extra: int = 1000, **options: Any) -> Sweep:
    """The difference between a long and a short fit with one chain, for each further sweep.

    It includes split-merge, recording, and what the further draws add to the summaries.
    """
    compiling, extra = warm(bench, panel, **options), bench.sweeps(extra)
    short = partial(fit, bench, panel, **SHORT_FIT, **options)
    long = partial(short, num_samples=SHORT_FIT["num_samples"] + extra)
    rounds = [(seconds(short), floor(bench), seconds(long)) for _ in range(bench.repeats)]
    shortest, lowest, longest = map(min, zip(*rounds, strict=True))
    return Sweep((longest - shortest) / extra, lowest, compiling)
