"""From a table to clusters and parameters in the user's units."""

import numpy as np
import pandas as pd
import pytest

from tests.support import studies

TRUTH = {
    ("residual_sd", "weight"): 80,
    ("residual_sd", "marker"): 0.005,
    ("residual_sd", "idle"): 1.5,
    ("fixed_effect", "weight: dose"): 40,
    ("fixed_effect", "idle: age"): 0.3,
    ("fixed_effect", "cough: dose"): 0.5,
    ("effect_mean", "idle: level"): 20,
    ("effect_mean", "idle: slope"): -0.01,
    ("effect_sd", "idle: level"): 2,
}


@pytest.fixture(scope="module")
def fit():
    return studies.fit(studies.MIXED, num_chains=4, num_warmup=300, num_samples=500)


def test_the_true_clusters_are_found_largest_first(fit):
    pd.testing.assert_series_equal(fit.labels, studies.simulate()[1])
    assert fit.n_clusters == fit.n_clusters_posterior.idxmax() == 3
    assert fit.diagnostics.chain_agreement == 1
    assert set(fit.feature_importance.index[:2]) == {"weight", "marker"}


def test_membership_and_similarity_agree_with_the_labels(fit):
    np.testing.assert_allclose(fit.membership.sum(axis=1), 1)
    assert (fit.membership.idxmax(axis=1) == fit.labels).all()
    together = np.equal.outer(*[fit.labels.to_numpy()] * 2)
    assert np.abs(fit.similarity().to_numpy() - together).mean() < 0.02
    assert fit.similarity().columns.equals(fit.labels.index)


@pytest.mark.parametrize(("variable", "label"), TRUTH)
def test_parameters_come_back_in_the_users_units(fit, variable, label):
    values = fit._draws.posterior[variable]
    draws, truth = values.sel({values.dims[-1]: label}), TRUTH[variable, label]
    assert abs(draws.mean() - truth) < 3.5 * draws.std() < 0.6 * abs(truth)


def test_the_log_likelihood_is_that_of_the_users_values(fit):
    visits = studies.simulate()[0]
    grams = studies.fit(studies.MIXED, visits.assign(weight=1024 * visits["weight"]), seed=1)
    before, after = (f._draws.posterior["total_log_likelihood"] for f in (fit, grams))
    assert abs(before.mean() - after.mean() - len(visits) * np.log(1024)) < 2 * before.std()
    pd.testing.assert_series_equal(grams.labels, fit.labels)


def test_the_seed_decides_the_draws_and_the_order_of_rows_does_not(mixed_fit):
    shuffled = studies.simulate()[0].sample(frac=1, random_state=0)
    studies.assert_same_draws(studies.fit(studies.MIXED, shuffled), mixed_fit)
    other = studies.fit(studies.MIXED, seed=1)
    values = np.concatenate([f._draws.posterior["concentration"] for f in (mixed_fit, other)])
    assert len(np.unique(values)) == values.size  # No two chains share their random numbers.


def test_thinning_keeps_every_third_sweep_whatever_the_lengths():
    every = studies.fit(studies.MIXED, num_warmup=30, num_samples=51)._draws.posterior
    third = studies.fit(studies.MIXED, num_warmup=30, num_samples=17, thin=3)._draws.posterior
    assert third.sizes["draw"] == 17
    np.testing.assert_array_equal(third["fixed_effect"], every["fixed_effect"][:, 2::3])


def test_the_shortest_fit_still_summarises():
    fit = studies.fit(studies.MIXED, num_chains=1, num_warmup=0, num_samples=1)
    assert "too few to judge" in str(fit.summary())
