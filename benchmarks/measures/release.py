"""Against an earlier release in its own environment: same families, factors and sweeps.

The two take turns, so that a machine whose speed drifts treats them alike. The targets of
``sparse`` are against the release at commit 03765c2, and the others against that at 50809db.
"""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from statistics import median
from typing import Any

import pandas as pd

import lamb_long as ll

from .timing import Bench, Row

WORKER = Path(__file__).with_name("worker.py")
SKIPPED = "not run"
#: Our sweeps are about this many times shorter, so this many more take as long to time.
SHORTER = 4
Job = dict[str, Any]


@contextmanager
def _worker(python: str, bench: Bench) -> Iterator[Callable[[Job], float]]:
    """A new process with an empty cache, as a function from a job to its seconds."""
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"LAMB_LONG_CACHE": cache}
        if python != sys.executable:
            environment.pop("PYTHONPATH", None)
        pipes: Any = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        with subprocess.Popen([python, "-P", WORKER], env=environment, **pipes) as process:

            def run(job: Job) -> float:
                assert process.stdin and process.stdout
                print(json.dumps(job | {"device": bench.device}), file=process.stdin, flush=True)
                return float(process.stdout.readline())

            yield run


@contextmanager
def _saved(table: pd.DataFrame) -> Iterator[str]:
    with tempfile.TemporaryDirectory() as folder:
        table.to_csv(path := f"{folder}/data.csv", index=False)
        yield path


def first_fit(bench: Bench) -> Iterator[Row]:
    """The first PBC fit of a process with an empty cache. Needs --release."""
    name = "First PBC fit, against the release"
    if not bench.release:
        yield Row(name, SKIPPED, detail="give --release")
        return
    data, markers = ll.datasets.pbc(), list(ll.datasets.PBC_MARKERS)
    job: Job = {"id": "id", "time": "day", "features": markers, "covariates": ["age", "sex"]}
    job["families"] = {m: "gaussian" if data[m].nunique() > 2 else "bernoulli" for m in markers}
    job |= {"n_factors": 3, "num_warmup": bench.sweeps(1000), "num_samples": bench.sweeps(1000)}

    def first(python: str) -> float:
        with _worker(python, bench) as run:
            return run(job | {"data": path})

    with _saved(data) as path:
        turns = [(first(sys.executable), first(bench.release)) for _ in range(bench.repeats)]
    ratios = sorted(now / then for now, then in turns)
    now, then = map(median, zip(*turns, strict=True))
    detail = f"{now:.1f} s against {then:.1f} s; from {ratios[0]:.2f} to {ratios[-1]:.2f}"
    yield Row(name, f"{median(ratios):.2f} of its time", "≤ 0.6", detail)


def _sweep(bench: Bench, name: str, target: str, extra: int, **job: Any) -> Row:
    """A sweep is the difference between a long and a short warm-up. Turns give a median ratio."""
    title = f"Sweep, {name} with {job['n_factors']} factors, against the release"
    if not (bench.release and bench.data):
        return Row(title, SKIPPED, detail="give --release and --data")
    table = pd.read_csv(bench.data / f"{name}.csv").drop(columns="label")
    with (
        _saved(table) as path,
        _worker(sys.executable, bench) as now,
        _worker(bench.release, bench) as then,
    ):
        job |= {"data": path, "id": "id", "num_chains": 1, "num_samples": 25, "num_warmup": 50}
        now(job)  # These two compile.
        then(job)

        def milliseconds(run: Callable[[Job], float], more: int) -> float:
            return 1e3 * (run(job | {"num_warmup": 50 + more}) - run(job)) / more

        lengths = bench.sweeps(SHORTER * extra), bench.sweeps(extra)
        turns = [tuple(map(milliseconds, (now, then), lengths)) for _ in range(bench.repeats)]
    ratios = sorted(theirs / ours for ours, theirs in turns)
    ours, theirs = map(median, zip(*turns, strict=True))
    detail = f"{ours:.1f} against {theirs:.1f} ms; from {ratios[0]:.1f} to {ratios[-1]:.1f}"
    return Row(title, f"{median(ratios):.1f} x as fast", target, detail)


def counts(bench: Bench) -> Iterator[Row]:
    """A sweep on farmm as negative-binomial splines. Needs --release and --data."""
    options = dict(time="time", trend="spline", exposure="depth", families="negative_binomial")
    yield _sweep(bench, "farmm", "≥ 4", 400, n_factors=6, **options)


def sparse(bench: Bench) -> Iterator[Row]:
    """Sweeps on data that are mostly zeros. Needs --data, and --release with censoring."""
    counts = dict(time="time", exposure="depth", families="negative_binomial")
    yield _sweep(bench, "romero_vaginal", "≥ 2", 400, n_factors=8, **counts)
    yield _sweep(bench, "infant_metabolome", "≥ 4", 400, n_factors=11, time="time")
    yield _sweep(bench, "pbmc", "≥ 4", 50, n_factors=15)


def wide(bench: Bench) -> Iterator[Row]:
    """A sweep on srbct, with today's and with the release's choice of factors. Needs the same."""
    for n_factors in (10, 15):
        yield _sweep(bench, "srbct", "≥ 3", 400, n_factors=n_factors, families="gaussian")
