"""A small study in which two causes end the visits, and its joint fit."""

import warnings

import numpy as np
import pandas as pd
import pytest

import lamb_long as ll

OPTIONS = dict(id="id", time="year", covariates=["age"], event=("years", "end"))
SHORT = dict(n_factors=2, num_chains=2, num_warmup=150, progress=False)
#: Of death: for the second class, one sd of severity, and one year of age.
CLASS_EFFECT, SEVERITY_EFFECT, AGE_EFFECT = 1.2, 0.7, 0.05


def simulate(n=160, seed=0):
    """Death follows the class, ``a`` and ``b`` and age. Transplants follow nothing."""
    rng = np.random.default_rng(seed)
    group, severity, age = np.arange(n) >= 0.6 * n, rng.normal(size=n), rng.normal(60, 10, n)
    risk = CLASS_EFFECT * group + SEVERITY_EFFECT * severity + AGE_EFFECT * (age - 60)
    ends = [rng.uniform(3, 6, n), rng.exponential(10 * np.exp(-risk)), rng.exponential(16, n)]
    who, year = np.repeat(np.arange(n), 5), np.tile(np.arange(5.0), n)
    levels = np.c_[9 * group, severity + 2 * group, -severity, np.zeros(n)]
    values = (levels + rng.normal(0, 0.3, (n, 4)))[who] + rng.normal(0, 0.4, (5 * n, 4))
    visits = pd.DataFrame(values, columns=["marker", "a", "b", "idle"]).assign(
        id=[f"p{k:03}" for k in who],
        year=year,
        age=age[who].round(1),
        years=np.min(ends, 0)[who].round(4),
        end=np.array(["censored", "death", "transplant"])[np.argmin(ends, 0)][who],
    )
    visits = visits[visits["year"] <= visits["years"]].reset_index(drop=True)
    return visits, pd.Series(group + 1, visits["id"].unique())


def fit(visits, num_samples=500, **options):
    with warnings.catch_warnings(action="ignore", category=ll.LambLongWarning):
        return ll.fit(visits, num_samples=num_samples, **OPTIONS | SHORT | options)


@pytest.fixture(scope="session")
def joint_fit():
    return fit(simulate()[0])
