"""Simulated cohorts, against SciPy's distributions and a cohort that SciPy simulated."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

from lamb_long.data import prepare, prepare_new
from lamb_long.model.simulate import simulate_cohort
from tests.kernels.monte_carlo import assert_agrees, frequency_z, uniformity_z

N, VISITS = 4000, 3
MEANS = np.array([[-1.0, 0.5], [9.0, 9.0], [1.0, 0.0]])
COVARIANCES = np.array([[[1, 0.7], [0.7, 0.8]], np.eye(2), [[0.3, -0.2], [-0.2, 1.5]]])
#: Each feature's family, rows of random effects, and own parameters.
FEATURES = {
    "logged": ("gaussian", slice(0, 2), [-1.0]),
    "limited": ("student_t", slice(2, 4), [-0.5]),
    "bounded": ("gaussian", slice(4, 7), []),
    "heavy": ("student_t", slice(7, 10), [1.0]),
}


def test_every_family_resembles_the_cohort_that_scipy_simulated(world):
    design, snapshot = world.fit._panel, world.fit._draws.snapshots.isel(snapshot=0)
    cohort, scores = simulate_cohort(np.random.default_rng(0), design, snapshot), {}
    dose = world.data["dose"].to_numpy().reshape(-1, 3)
    for k, feature in enumerate(design.schema.features):
        by_subject = []
        for panel, labels in ((cohort.panel, cohort.labels), (design, world.labels - 1)):
            y = panel.value[panel.rows(k)].reshape(-1, 3)
            y = np.sign(y) * np.log1p(np.abs(y))
            level, change = y.mean(1), y[:, 2] - y[:, 0]
            by_subject.append(
                [level, change, change**2, y[:, 0] * y[:, 1], level * labels, (y * dose).sum(1)]
            )
        found = stats.ttest_ind(*by_subject, axis=1).statistic
        scores |= {(feature.name, j): z for j, z in enumerate(found)}
    assert_agrees(scores)


@pytest.fixture(scope="module")
def variants():
    """A design with every variant of a continuous feature, parameters for it, and a cohort."""
    rng, count = np.random.default_rng(0), N * VISITS
    data = pd.DataFrame(rng.normal(5, 1, (count, 4)).clip(1), columns=list(FEATURES)).assign(
        id=np.repeat(np.arange(N), VISITS),
        time=np.tile(np.arange(VISITS), N),
        age=np.repeat(rng.normal(50, 10, N), VISITS),
    )
    data["bounded"] = np.where(data["bounded"] < 4.5, "<4.5", data["bounded"].astype(str))
    design = prepare(
        data,
        id="id",
        time="time",
        covariates=["age"],
        families={name: parts[0] for name, parts in FEATURES.items()},
        transform={"logged": "log"},
        limits={"limited": (4, 5.5)},
        volatility=["bounded", "heavy"],
    )
    snapshot = xr.Dataset(
        {
            "coefficients": (("effect", "regressor"), rng.normal(0, 0.3, (10, 4))),
            "effect_variance": ("effect", rng.uniform(0.05, 0.3, 10)),
            "varying_effects": (("predictor", "term"), np.zeros((4, 0))),
            "parameters": ("parameter", np.concatenate([parts[2] for parts in FEATURES.values()])),
            "labels": ("subject", [0, 2, 2, 2]),
            "means": (("slot", "factor"), MEANS),
            "precisions": (("slot", "factor", "other_factor"), np.linalg.inv(COVARIANCES)),
        }
    )
    return data, design, snapshot, simulate_cohort(rng, design, snapshot)


def test_labels_and_factors_follow_the_mixture(variants):
    _, design, snapshot, cohort = variants
    assert_agrees(frequency_z(np.bincount(cohort.labels), np.array([0.25, 0, 0.75])))
    offsets = (cohort.factors - MEANS[cohort.labels])[..., None]
    white = np.linalg.solve(np.linalg.cholesky(COVARIANCES)[cohort.labels], offsets)
    assert_agrees(uniformity_z(stats.norm.cdf(white)))
    other = simulate_cohort(np.random.default_rng(0), design, snapshot, np.array([0, 2.0, 0]))
    assert (other.labels == 1).all()


@pytest.mark.parametrize("name", FEATURES)
def test_each_variant_follows_its_distribution(variants, name):
    _, design, snapshot, cohort = variants
    k, (family, effect_rows, own) = list(FEATURES).index(name), FEATURES[name]
    feature, rows, panel = design.schema.features[k], design.rows(k), cohort.panel
    effects = cohort.random_effects[k][0]
    standard = np.r_[
        (effects[:1] - feature.center) / feature.scale,
        effects[1:2] / feature.scale,
        effects[2:] - np.log(feature.scale),
    ]
    given = snapshot.isel(effect=effect_rows)
    mean = given["coefficients"].values @ np.c_[np.ones(N), design.baseline, cohort.factors].T
    sd = np.sqrt(given["effect_variance"].values)[:, None]
    assert_agrees(uniformity_z(stats.norm(mean, sd).cdf(standard)))

    effects = effects[:, design.subject[rows]]
    centre = (feature.trend.basis(design.time[rows]).T * effects[:2]).sum(0)
    sd = np.exp(effects[2]) if feature.volatile else feature.scale * np.exp(own[0])
    df = np.inf if family == "gaussian" else 4 if name == "limited" else 1 + np.exp(own[-1])
    value, side = panel.value[rows], panel.side[rows]
    limits = {"limited": {-1: {4}, 1: {5.5}}, "bounded": {-1: {4.5}}}.get(name, {})
    assert {sign: set(value[side == sign]) for sign in set(side) - {0}} == limits
    levels = stats.t(df, centre, sd).cdf(np.log(value) if name == "logged" else value)
    # A censored value stands for any level beyond its limit's.
    anywhere = np.random.default_rng(1).random(len(value))
    beyond = [anywhere * levels, 1 - anywhere * (1 - levels)]
    assert_agrees(uniformity_z(np.select([side < 0, side > 0], beyond, levels)))


def test_a_design_may_lack_a_feature(variants):
    data, design, snapshot, _ = variants
    new = prepare_new(design.schema, data.head(6).drop(columns="limited"))
    cohort = simulate_cohort(np.random.default_rng(0), new, snapshot)
    assert cohort.panel.counts.tolist() == [6, 0, 6, 6]
    assert cohort.panel.value.shape == (18,)
    assert cohort.random_effects[1].shape == (1, 2, 2)
