"""A whole joint fit, from a table to the user's units, against the model in NumPyro."""

from dataclasses import replace
from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import lamb_long as ll
from benchmarks.nuts_model import HAZARDS, run_nuts
from lamb_long.data import prepare
from lamb_long.data.outcomes import pieces
from tests.kernels.generative import PRIORS
from tests.kernels.monte_carlo import assert_agrees, assert_disagrees

#: NUTS truncates the sticks at four clusters, which a small concentration makes harmless:
#: the prior leaves the fifth and later ones under 0.5% of the weight.
SMALL = replace(PRIORS, concentration=(6.0, 24.0), cluster_mean_precision=1.0)
N_FACTORS, N_CLUSTERS = 2, 4
N_BATCHES = 40
VARIABLES = ["total_log_likelihood", "residual_sd", "fixed_effect", "effect_mean", *HAZARDS]


def small_table():
    """Twelve subjects with 2 to 5 visits, in units far from standard.

    Half enter late, three are censored, and one has no follow-up. Two causes compete.
    """
    rng = np.random.default_rng(0)
    subject = np.repeat(np.arange(12), rng.integers(2, 6, 12))
    n = len(subject)
    age, frailty = rng.normal(50, 8, 12)[subject], rng.normal(size=12)[subject]
    day, dose, hours = rng.uniform(0, 400, n), rng.normal(3, 2, n), rng.uniform(1, 3, n)
    linear = frailty + (age - 50) / 20 + (day - 200) / 300 + (dose - 3) / 5
    columns = {
        "weight": 70 + 6 * linear + rng.normal(0, 4, n),
        "fever": rng.binomial(1, special.expit(linear)),
        "falls": rng.poisson(hours * np.exp(0.5 - linear / 2)),
        "pulse": np.where(subject > 0, 60 - 3 * linear + rng.normal(0, 3, n), np.nan),
    }
    rank = np.unique(-frailty, return_inverse=True)[1]
    columns |= {
        "entry": np.array([0, 380, 0, 300, 0, 0, 450, 0, 620, 0, 700, 500])[rank],
        "end": np.array([405, 440, 470, 520, 560, np.nan, 640, 700, 790, 850, 900, 990])[rank],
        "status": np.array([1, 1, 1, 2, 1, 0, 0, 1, 2, 0, 2, 0])[rank],
    }
    return pd.DataFrame(dict(id=subject, day=day, age=age, dose=dose, hours=hours, **columns))


OPTIONS = dict(
    id="id",
    time="day",
    features=["weight", "fever", "falls", "pulse"],
    families={"falls": "poisson"},
    exposure={"falls": "hours"},
    covariates={"weight": ["age", "dose"], "fever": ["age"], "falls": ["dose"], "pulse": ["age"]},
    trend={"fever": "constant"},
    event=("end", "status", "entry"),
)
pytestmark = pytest.mark.filterwarnings("ignore:.*(has only . events|hazard leaves out 1 subject)")


@pytest.fixture(scope="module", autouse=True)
def several_pieces():
    with patch.object(pieces, "EVENTS_A_PIECE", 2):
        yield


@pytest.fixture(scope="module")
def nuts():
    panel = prepare(small_table(), **OPTIONS)
    return run_nuts(panel, SMALL, N_FACTORS, N_CLUSTERS, num_warmup=500, num_samples=4000, seed=0)[
        0
    ]


def gibbs(priors):
    options = dict(n_factors=N_FACTORS, num_chains=1, num_samples=12_000, progress=False)
    posterior = (
        ll.fit(small_table(), **OPTIONS, priors=priors, **options).to_arviz(full=True).posterior
    )
    return {name: posterior[name].to_numpy()[0] for name in VARIABLES}


@pytest.fixture(scope="module")
def fitted():
    return gibbs(SMALL)


def scores(first, second):
    """Welch's test on batch means, of each entry and of its distance from the centre."""
    assert first.shape[1:] == second.shape[1:]
    centre = np.concatenate([first, second]).mean(0)

    def batches(draws):
        both = np.stack([draws, np.abs(draws - centre)], axis=1)
        means = both.reshape(N_BATCHES, len(draws) // N_BATCHES, -1).mean(1)
        return means.mean(0), means.std(0, ddof=1), N_BATCHES

    tail = stats.ttest_ind_from_stats(*batches(first), *batches(second), equal_var=False).pvalue / 2
    return dict(enumerate(stats.norm.isf(tail)))


@pytest.mark.parametrize("name", VARIABLES)
def test_posterior_means_and_spreads_agree(nuts, fitted, name):
    assert_agrees(scores(nuts[name], fitted[name]))


def test_the_baselines_steps_agree(nuts, fitted):
    """They are small beside the doubt about its level. There are two causes and four pieces."""
    levels = (draws["log_baseline_hazard"].reshape(-1, 2, 4) for draws in (nuts, fitted))
    assert_agrees(scores(*map(np.diff, levels)))


def test_a_different_prior_is_detected(nuts):
    other = gibbs(replace(SMALL, residual_precision=(6.0, 2.5)))
    assert_disagrees(scores(nuts["residual_sd"], other["residual_sd"]))
