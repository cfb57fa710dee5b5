"""The two places where effects are integrated out, against dense joint Gaussians."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import optimize, stats

from lamb_long.kernels.model.marginal import cluster_likelihood
from lamb_long.kernels.model.mixed_model import fit_mixed_models
from tests.kernels import dense
from tests.kernels.design import N_FEATURES, Spec, make_design, make_models, take
from tests.kernels.generative import PRIORS, draw_states, draw_values
from tests.kernels.running import run


def test_cluster_likelihood():
    rng, n_draws, n_clusters = np.random.default_rng(0), 2, 3
    design = make_design([Spec("gaussian", 1), Spec("gaussian", 3)])
    states = draw_states(rng, design, PRIORS, 2, n_draws)
    values = draw_values(rng, design, states)
    model = take(make_models(design, values, PRIORS, 2), 0)
    means, precisions = take(states.mixture[1:3], np.s_[:, :n_clusters])
    found = run(cluster_likelihood, model, states.effects, means, precisions)

    log_likelihood = np.empty((n_draws, n_clusters, len(design.baseline)))
    for index in np.ndindex(log_likelihood.shape):
        draw, cluster, subject = index
        effects = take(states.effects, draw)
        residual, loading, given = dense.subject_model(design, effects, take(values, 0), subject)
        covariance = given + loading @ np.linalg.solve(precisions[draw, cluster], loading.T)
        residual -= loading @ means[draw, cluster]
        log_likelihood[index] = stats.multivariate_normal(cov=covariance).logpdf(residual)

    omitted = found - log_likelihood  # may be anything that the clusters share
    np.testing.assert_allclose(np.ptp(omitted, axis=1), 0, atol=1e-8)


@pytest.fixture(scope="module")
def mixed():
    """A design, its values and the fitted mixed models."""
    rng, design = np.random.default_rng(0), make_design([Spec("gaussian", 2)], n_subjects=40)
    no_factors = replace(PRIORS, shrinkage_rate=1e6)
    values = draw_values(rng, design, draw_states(rng, design, no_factors, 2, 1))
    model = take(make_models(design, values, PRIORS, 0), 0)
    return design, values[0][0], run(fit_mixed_models, model)[0]


def cells(design, y, effects, feature):
    """The basis, residuals and covariance of each subject who has the feature."""
    (visits,) = design.groups
    for subject in np.flatnonzero(visits.observed[feature].any(-1)):
        basis, mean, covariance = dense.feature_model(
            visits, design.baseline, effects, feature, subject
        )
        yield (
            subject,
            basis,
            y[feature, subject, visits.observed[feature, subject]] - mean,
            covariance,
        )


@pytest.mark.parametrize("feature", range(N_FEATURES))
def test_mixed_model_maximises_the_penalised_marginal_likelihood(mixed, feature):
    design, y, fitted = mixed
    (visits,) = design.groups
    # Both means, the level's two fixed effects, the time-varying one, and three log sds.
    free = np.r_[1, visits.baseline_mask[0, feature], 1, visits.varying_mask[0, feature], 1, 1, 1]

    def loss(unknowns):
        fixed, varying, log_sd = np.split(unknowns * free, [4, 5])
        effects = fitted.effects._replace(
            coefficients=np.r_[fixed, 0, 0].reshape(2, 1, 3).repeat(N_FEATURES, 1),
            varying_effects=np.full((1, N_FEATURES), varying),
            effect_variance=np.exp(2 * log_sd[:2, None]).repeat(N_FEATURES, 1),
            parameters=np.full((1, N_FEATURES), log_sd[2]),
        )
        shape, rate = np.transpose([*[PRIORS.effect_precision] * 2, PRIORS.residual_precision])
        total = (2 * shape * log_sd + rate * np.exp(-2 * log_sd)).sum()
        for _, _, residual, covariance in cells(design, y, effects, feature):
            total += np.linalg.slogdet(covariance)[1] / 2
            total += residual @ np.linalg.solve(covariance, residual) / 2
        return total

    effects = fitted.effects
    found = np.r_[
        effects.coefficients[:, feature].ravel()[:4],
        effects.varying_effects[:, feature],
        np.log(effects.effect_variance[:, feature]) / 2,
        effects.parameters[:, feature],
    ]
    best = optimize.minimize(loss, np.zeros(len(free)), tol=1e-4)
    np.testing.assert_allclose(found, best.x, atol=0.01)  # about a tenth of a standard error
    assert loss(found) - best.fun < 0.01


@pytest.mark.parametrize("feature", range(N_FEATURES))
def test_mixed_model_gives_the_conditional_moments_of_the_effects(mixed, feature):
    design, y, fitted = mixed
    prior = fitted.effects.effect_variance[:, feature]
    mean, variance = np.zeros((len(design.baseline), 2)), np.tile(prior, (len(design.baseline), 1))
    for subject, basis, residual, covariance in cells(design, y, fitted.effects, feature):
        gain = np.linalg.solve(covariance, basis * prior).T
        mean[subject] = gain @ residual
        variance[subject] -= np.diag(gain @ basis) * prior
    np.testing.assert_allclose(fitted.deviation[:, feature].T, mean, atol=1e-9)
    np.testing.assert_allclose(fitted.uncertainty[:, feature].T, variance, atol=1e-9)
