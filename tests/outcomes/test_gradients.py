"""Outcomes and predictors that follow the factors within a class, from an exact posterior."""

import warnings
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import special

import lamb_long as ll
from lamb_long.analysis.class_scores import mixture_covariance

N = 4000


def posterior(seen, shift, variance, share=0.4):
    """The chance of the second class, which lies at ``shift`` where the first lies at 0."""
    return special.expit(shift * (seen - shift / 2) / variance + special.logit(share))


@pytest.fixture(scope="module")
def world(by_hand):
    """Classes 3 sds apart on a factor that is measured with a variance of a quarter."""
    rng = np.random.default_rng(0)
    truth, severity = 1 * (rng.random(N) < 0.4), rng.normal(size=N)
    seen = rng.normal(3 * truth + severity, 0.5)
    labels = rng.random((100, N)) < posterior(seen, 3, 1.25)
    fit = by_hand(labels, names=["a"], time=None)
    fit._draws.snapshots["factors"][:] = rng.normal(0.8 * seen + 0.6 * labels, 0.2**0.5)[..., None]
    return SimpleNamespace(fit=fit, truth=truth, severity=severity)


def compare(world, analysis, effect, **options):
    """The effects, and the regression on the true classes."""
    rng, truth, fit = np.random.default_rng(1), world.truth, world.fit
    risk, x = effect * truth + 0.7 * world.severity, sm.add_constant(truth)
    death, y, ill = rng.exponential(np.exp(-risk)), rng.normal(risk), rng.logistic(risk) > 0.5
    columns = {"y": y, "ill": ill, "end": np.minimum(death, 1), "died": death < 1}
    table = pd.DataFrame(columns).rename_axis("id")
    if analysis == "survival":
        events, time = np.bincount(truth, death < 1), np.bincount(truth, table["end"])
        found = fit.survival(table, time="end", event="died", **options).effects
        return found, np.diff(np.log(events / time))[0]
    if analysis == "predictors":
        expected = sm.Logit(truth, sm.add_constant(y)).fit(disp=False)
        return fit.predictors(table, covariates="y", **options), expected.params[1]
    expected = sm.OLS(y, x).fit() if analysis == "y" else sm.Logit(ill, x).fit(disp=False)
    return fit.association(table, outcome=analysis, **options).effects, expected.params[1]


@pytest.mark.parametrize(
    ("analysis", "effect"), [("y", 0), ("y", 1), ("ill", 1), ("survival", 0), ("predictors", 0)]
)
def test_a_gradient_misleads_only_the_two_step_method(world, analysis, effect):
    scale = (lambda x: x) if analysis == "y" else np.log
    effects, expected = compare(world, analysis, effect)
    assert scale(effects.table["estimate"].item()) == pytest.approx(expected, abs=0.1)
    assert effects.gradient_p_value < 1e-6
    assert "There is evidence of such a gradient" in effects.method
    assert "leans on" in effects.method or effect
    with pytest.warns(ll.LambLongWarning, match="two-step correction is biased.*--correction"):
        earlier = compare(world, analysis, effect, correction="two-step")[0]
    assert scale(earlier.table["lower"].item()) > expected + 0.2


def test_an_estimate_that_a_gradient_could_mimic_is_not_to_be_quoted(by_hand, world):
    rng = np.random.default_rng(0)
    seen = rng.normal(1.0 * (rng.random(400) < 0.5))
    labels = rng.random((100, 400)) < posterior(seen, 1, 1, 0.5)
    fit = by_hand(labels, names=["a"], time=None)
    fit._draws.snapshots["factors"][:] = rng.normal(seen, 0.1, labels.shape)[..., None]
    table = pd.DataFrame({"y": rng.normal(size=400)}).rename_axis("id")
    assert "can hardly tell" in fit.association(table, outcome="y").effects.method
    assert "can hardly tell" not in compare(world, "y", 1)[0].method


def test_the_mixtures_variance_is_that_of_estimating_it():
    """How far the second class's estimated size is from the true one, over many cohorts."""
    rng, n = np.random.default_rng(2), 1500
    truth = rng.random((150, n)) < 0.4
    seen = rng.normal(3.0 * truth)
    chances = posterior(seen, 3, 1)
    estimated = chances
    for _ in range(60):
        logs = []
        for weights in (1 - estimated, estimated):
            size = weights.sum(1, keepdims=True)
            squares = (seen - (weights * seen).sum(1, keepdims=True) / size) ** 2
            variance = (weights * squares).sum(1, keepdims=True) / size
            logs.append(np.log(size) - (squares / variance + np.log(variance)) / 2)
        estimated = special.expit(logs[1] - logs[0])
    covariance = mixture_covariance(np.c_[1 - chances[0], chances[0]], seen[0][:, None])
    found = np.sqrt(covariance[np.ix_([1, 3], [1, 3])].sum())
    assert found == pytest.approx((estimated - chances).sum(1).std(), rel=0.25)


def test_a_rare_predictor_of_unclear_classes_is_seldom_significant(by_hand):
    rng = np.random.default_rng(3)
    seen = rng.normal(2.2 * (rng.random(250) < 0.3))
    labels = rng.random((200, 250)) < posterior(seen, 2.2, 1, 0.3)
    fit = by_hand(labels, names=["a"], time=None)
    fit._draws.snapshots["factors"][:] = seen[:, None]
    tables = (pd.DataFrame({"id": range(250), "x": rng.random(250) < 0.1}) for _ in range(30))
    with warnings.catch_warnings(action="ignore", category=ll.LambLongWarning):  # separation
        found = [fit.predictors(table, covariates="x").table["p_value"].item() for table in tables]
    assert (np.array(found) < 0.05).sum() <= 3
