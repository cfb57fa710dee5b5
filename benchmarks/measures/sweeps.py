"""The cost of a sweep on different data, and of more chains."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd
from jaxtyping import Int
from scipy.special import expit

import lamb_long as ll
from lamb_long.data import Panel, prepare
from lamb_long.families import FAMILIES
from lamb_long.runtime.machine import count_cores

from ..common import LAYOUT
from ..families import Feature, simulate
from .timing import Bench, Row, fit, paper_panel, pbc_panel, seconds, time_sweep, warm

N_FEATURES = 10


def paper(bench: Bench) -> Iterator[Row]:
    """A sweep on the paper's largest cell."""
    sweep = time_sweep(bench, paper_panel())
    yield Row(
        "Sweep, 200 subjects x 103 features", f"{sweep.floors:.2f} floors", "≤ 2.5", str(sweep)
    )


def pbc(bench: Bench) -> Iterator[Row]:
    """A sweep on PBC."""
    sweep = time_sweep(bench, pbc_panel())
    yield Row("Sweep, PBC", f"{sweep.floors:.2f} floors", detail=str(sweep))


def robust(bench: Bench) -> Iterator[Row]:
    """Student-t and censored features against Gaussian ones, on two of the paper's cells."""
    for n_noise in (7, 100):
        data = ll.datasets.simulate("paper", 0, scenario=2, n_clusters=4, n_noise=n_noise).data
        lowest = data.groupby("feature")["value"].quantile(0.15)
        variants = {
            "gaussian": {"families": "gaussian"},
            "student_t": {"families": "student_t"},
            "censored": {
                "families": "gaussian",
                "limits": {k: (v, None) for k, v in lowest.items()},
            },
        }
        sweeps = {
            name: time_sweep(bench, prepare(data, **LAYOUT, **options), 500, n_factors=2)
            for name, options in variants.items()
        }
        gaussian = sweeps.pop("gaussian")
        for name, sweep in sweeps.items():
            title = f"Sweep, 200 subjects x {len(lowest)} {name}, against Gaussian"
            ratio = f"{sweep.floors / gaussian.floors:.1f} x"
            yield Row(title, ratio, "≤ 2.5", f"{sweep}; Gaussian: {gaussian}")


def chains(bench: Bench) -> Iterator[Row]:
    """A whole fit with four chains against one."""
    panel, length, best = paper_panel(), bench.sweeps(500), {}
    for count in (1, 4):
        warm(bench, panel, num_chains=count)
        run = partial(fit, bench, panel, num_chains=count, num_warmup=length, num_samples=length)
        best[count] = min(seconds(run) for _ in range(bench.repeats))
    detail = f"{best[4]:.1f} s against {best[1]:.1f} s, {2 * length} sweeps, {count_cores()} cores"
    yield Row("4 chains against 1", f"{best[4] / best[1]:.2f} x", "≤ 2.5 on 2 cores", detail)


def _binary_panel(visits: Int[np.ndarray, " subjects"]) -> Panel:
    rng = np.random.default_rng(0)
    subject = np.repeat(np.arange(len(visits)), visits)
    level = rng.normal(size=(len(visits), N_FEATURES)) + rng.choice([-1, 1], (len(visits), 1))
    table = pd.DataFrame(rng.binomial(1, expit(level[subject]))).add_prefix("y")
    return prepare(table.assign(id=subject, time=rng.random(len(subject))), id="id", time="time")


def ragged(bench: Bench) -> Iterator[Row]:
    """One subject with 300 visits among 500 with 3, against the same visits spread evenly."""
    visits = np.array([300] + [3] * 500)
    spread = np.bincount(np.arange(visits.sum()) % len(visits))
    uneven, even = (time_sweep(bench, _binary_panel(v), 300, n_factors=2) for v in (visits, spread))
    ratio = f"{uneven.floors / even.floors:.2f} x"
    yield Row("One long series against even ones", ratio, "≤ 2", f"{uneven}; even: {even}")


def families(bench: Bench) -> Iterator[Row]:
    """Ten features of one family, on 200 subjects with six visits."""
    for family in FAMILIES:
        job = simulate([Feature(f"y{k}", family) for k in range(N_FEATURES)], seed=0).job
        sweep = time_sweep(bench, prepare(**job | {"covariates": ["x"]}), 300, n_factors=2)
        name = f"Sweep, 200 subjects x {N_FEATURES} {family}"
        yield Row(name, f"{sweep.floors:.2f} floors", detail=str(sweep))
