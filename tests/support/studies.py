"""Two shapes of data, so that the engine's tests compile little."""

import warnings
from unittest.mock import patch

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import expit

import lamb_long as ll
from lamb_long.api import interpret, with_defaults
from lamb_long.inference.mcmc.runs import SamplerRun
from lamb_long.inference.variational import batches
from lamb_long.runtime.devices import find_devices

SIZES = (40, 30, 20)
COMMON = dict(id="id", time="day", n_factors=2, num_chains=2, num_warmup=100, num_samples=100)
MIXED = COMMON | dict(covariates=["age", "dose"])
GAUSSIAN = COMMON | dict(features=["weight", "marker", "idle"], max_clusters=5)
VARIATIONAL = dict(method="variational", num_warmup=None)


def simulate(seed=0, sizes=SIZES):
    """Six visits a subject. The clusters lie on a circle, in weight's level and marker's slope."""
    rng = np.random.default_rng(seed)
    cluster = np.repeat(np.arange(len(sizes)), sizes)
    n, who = len(cluster), np.repeat(np.arange(len(cluster)), 6)
    angle = 2 * np.pi * cluster / len(sizes)
    across, along = 3 * len(sizes) * np.array([np.cos(angle), np.sin(angle)])
    day = np.tile(np.arange(6) * 100.0, n) + rng.uniform(0, 30, 6 * n)
    age, dose = rng.normal(50, 10, n)[who], rng.normal(5, 2, 6 * n)

    def own(mean=0.0):
        return (mean + rng.normal(size=n))[who]

    def noise(sd):
        return rng.normal(0, sd, 6 * n)

    ids = np.array([f"{k:03}" for k in range(n)])
    visits = pd.DataFrame({"id": ids[who], "day": day, "age": age, "dose": dose}).assign(
        weight=7000 + 100 * own(across) + 40 * (dose - dose.mean()) + noise(80),
        marker=0.01 * own() + own(along) * (day - 265) / 20_000 + noise(0.005),
        idle=20 + 2 * own() + 0.3 * (age - age.mean()) - 0.01 * day + noise(1.5),
        cough=np.where(rng.random(6 * n) < expit(own() + 0.5 * (dose - 5)), "yes", "no"),
        rash=(rng.random(6 * n) < expit(own() - 1)).astype(int),
    )
    return visits, pd.Series(cluster + 1, pd.Index(ids, name="id"), name="cluster")


def as_assays(visits, truth):
    """The same visits in two tables, with a column that follows the clusters and one of limits."""
    ward = visits["id"].map(truth.map({1: "east", 2: "west", 3: "west"}))
    return {
        "body": visits.drop(columns=["marker", "idle"]).assign(ward=ward),
        "blood": visits.drop(columns=["weight", "cough", "rash"]).assign(lod=-100.0),
    }


def fit(shape, visits=None, **changes):
    """A fit without the warnings that short chains earn."""
    visits = simulate()[0] if visits is None else visits
    with warnings.catch_warnings(action="ignore", category=ll.LambLongWarning):
        return ll.fit(visits, progress=False, **shape | changes)


def small_minibatches():
    """Make 360 subjects three minibatches of four shards."""
    return patch.multiple(batches, SHARD=32, MOST_SHARDS=4)


def fit_in_minibatches(**changes):
    """A variational fit, whose 12 shards have ragged chunks of binary measurements."""
    visits = simulate(sizes=(180, 120, 60))[0]
    visits = pd.concat([visits, visits.iloc[[0] * 30].assign(day=np.arange(700.0, 730))])
    shape = (
        GAUSSIAN
        | VARIATIONAL
        | dict(
            features=["weight", "marker", "rash"],
            families={"weight": "gaussian", "marker": "gaussian"},
        )
    )
    return fit(shape, visits, **changes)


def begin(shape, **changes):
    """A fit's chains before their first sweep."""
    options = with_defaults(shape | changes | {"data": simulate()[0]})
    return SamplerRun(*interpret(options), find_devices(None)[:1], changes.get("checkpoint"))


def assert_same_draws(one, other):
    for name in ("posterior", "sample_stats", "subject_draws", "snapshots"):
        xr.testing.assert_equal(getattr(one._draws, name), getattr(other._draws, name))
    pd.testing.assert_series_equal(one.labels, other.labels)
