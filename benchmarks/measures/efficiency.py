"""Effective samples a second, against NumPyro's NUTS on the same model.

Both have the default priors. NUTS is given the number of components that our chains found.

Each seed adds a row to a CSV file; run again to resume, or delete it to start again.
"""

import time
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import stats

import lamb_long as ll
from lamb_long.data import Panel
from lamb_long.runtime.devices import find_devices
from lamb_long.stats.convergence import r_hat_and_ess

from .. import common
from .timing import Bench, Row, fit, paper_panel, pbc_panel, warm

TABLE = common.RESULTS / "nuts.csv"
KEYS = ("data", "nuts_draws", "seed")
COLUMNS = (*KEYS, "ess", "seconds", "slowest", "nuts_ess", "nuts_seconds", "nuts_slowest")
#: Our chains are this many times as long as that of NUTS. One chain's ESS is noisy, and ours are
#: cheap, so each seed has several.
LONGER, N_CHAINS = 10, 4
LEAST_RELIABLE_ESS = 10


def _least_ess(draws: Mapping[str, Float[np.ndarray, "draws ..."]]) -> tuple[float, str]:
    """The lowest bulk ESS in one chain, and the variable that has it."""
    return min(
        (float(r_hat_and_ess(values.reshape(len(values), 1, -1).T)[1].min()), name)
        for name, values in draws.items()
    )


def _one_seed(bench: Bench, panel: Panel, nuts_length: int, seed: int) -> dict[str, Any]:
    from ..nuts_model import run_nuts  # Only this measure needs NumPyro.

    length = LONGER * nuts_length
    warm(bench, panel)
    options = {"num_chains": 1, "num_warmup": length, "num_samples": length, "fuse": False}
    began = time.perf_counter()
    seeds = range(N_CHAINS * seed, N_CHAINS * (seed + 1))
    results = [fit(bench, panel, seed=each, **options) for each in seeds]
    seconds = (time.perf_counter() - began) / N_CHAINS
    size = results[0].n_factors, results[0].n_clusters
    with jax.default_device(find_devices(bench.device)[0]):
        nuts_draws, nuts_seconds = run_nuts(
            panel, ll.Priors(), *size, num_warmup=nuts_length, num_samples=nuts_length, seed=seed
        )
    posteriors = [result.to_arviz(full=True).posterior for result in results]
    each = [_least_ess({key: p[key].to_numpy()[0] for key in nuts_draws}) for p in posteriors]
    nuts_ess, nuts_slowest = _least_ess(nuts_draws)
    ours = float(np.mean([ess for ess, _ in each])), seconds, min(each)[1]
    return dict(
        zip(COLUMNS[len(KEYS) :], (*ours, nuts_ess, nuts_seconds, nuts_slowest), strict=True)
    )


def _compare(bench: Bench, name: str, panel: Panel, nuts_length: int, target: str) -> Row:
    """The geometric mean of the seeds' ratios, with its 95% t interval."""
    nuts_length = bench.sweeps(nuts_length)

    def done() -> pd.DataFrame:
        runs = pd.read_csv(TABLE) if TABLE.exists() else pd.DataFrame(columns=list(COLUMNS))
        return runs[(runs["data"] == name) & (runs["nuts_draws"] == nuts_length)]

    for seed in sorted(set(range(bench.repeats)) - set(done()["seed"])):
        row = dict(zip(KEYS, (name, nuts_length, seed), strict=True))
        common.append_row(TABLE, COLUMNS, row | _one_seed(bench, panel, nuts_length, seed))
    runs = done()
    logs = np.log(runs["ess"] / runs["seconds"] * runs["nuts_seconds"] / runs["nuts_ess"])
    low, high = np.exp(stats.t.interval(0.95, len(logs) - 1, logs.mean(), logs.sem()))
    mean = runs.mean(numeric_only=True)
    rough = "; rough, as NUTS has not mixed (raise --size)" * int(
        mean["nuts_ess"] < LEAST_RELIABLE_ESS
    )
    return Row(
        f"Effective samples a second against NUTS, {name}",
        f"{np.exp(logs.mean()):.0f} x ({low:.0f} to {high:.0f}; {len(runs)} seeds)",
        target,
        f"{mean['ess']:.0f} of {LONGER * nuts_length} draws in {mean['seconds']:.1f} s; NUTS "
        f"{mean['nuts_ess']:.0f} of {nuts_length} in {mean['nuts_seconds']:.0f} s; warm-ups are as "
        f"long again, and timed{rough}",
    )


def on_pbc(bench: Bench) -> Iterator[Row]:
    """Against NUTS on PBC, with --repeats seeds."""
    yield _compare(bench, "PBC", pbc_panel(automatic=False), 400, "≥ 60")


def on_cell(bench: Bench) -> Iterator[Row]:
    """The same on one of the paper's cells with 28 features."""
    yield _compare(bench, "200 subjects x 28 features", paper_panel(25), 100, "≥ 20")
