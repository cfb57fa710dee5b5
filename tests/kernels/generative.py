"""Exact draws of the unknowns and the data, sharing no arithmetic with the kernels."""

import numpy as np
from scipy import stats

from lamb_long import Priors
from lamb_long.kernels.model.state import Effects, Mixture, State
from tests.kernels import reference
from tests.kernels.design import HELD_VARIANCE, N_FEATURES, arguments

#: Enough that six subjects do not feel the truncation of the sticks.
N_SLOTS = 12
#: Proper and tight, with no two values alike, so that reading the wrong one shows.
PRIORS = Priors(
    concentration=(3.0, 4.0),
    residual_precision=(5.0, 2.5),
    effect_precision=(4.0, 1.2),
    shrinkage_rate=(9.0, 3.5),
    mean_sd=0.7,
    fixed_effect_sd=0.45,
    cluster_mean=0.6,
    cluster_mean_precision=0.4,
    cluster_df=7.0,
    cluster_scale=3.0,
    log_dispersion=(-0.8, 0.6),
    degrees_of_freedom=(6.0, 1.5),
    log_cut_gap=(0.2, 0.5),
)


def chinese_restaurant(rng, concentration, n_subjects):
    """Labels in order of first appearance, for each concentration."""
    count = len(concentration)
    labels = np.zeros((count, n_subjects), np.int32)
    for seated in range(1, n_subjects):
        joined = labels[np.arange(count), rng.integers(seated, size=count)]
        alone = rng.random(count) < concentration / (concentration + seated)
        labels[:, seated] = np.where(alone, labels.max(1) + 1, joined)
    return labels


def _normal(rng, precision):
    root = np.linalg.cholesky(np.linalg.inv(precision))
    return (root @ rng.normal(size=(*precision.shape[:-1], 1)))[..., 0]


def prior_mean(design, effects, factors):
    """The mean of the random effects, with axes (m, q, r, n)."""
    fixed = np.c_[np.ones(len(design.baseline)), design.baseline]
    both = np.concatenate([np.broadcast_to(fixed, (len(factors), *fixed.shape)), factors], -1)
    return np.einsum("mqru,mnu->mqrn", effects.coefficients, both)


def _draw_effects(rng, design, visits, priors, factors, rate):
    count, n, d = factors.shape
    rows = (count, *visits.baseline_mask.shape[:2])
    scale = rng.gamma(priors.shrinkage, size=(*rows, d)) / rate[:, None, None]
    coefficients = [
        rng.normal(0, priors.mean_sd, (*rows, 1)),
        rng.normal(0, priors.fixed_effect_sd, (*rows, 2)) * visits.baseline_mask,
        rng.laplace(0, scale),
    ]
    varying = rng.normal(0, priors.fixed_effect_sd, (count, *visits.varying_mask.shape))
    variance = 1 / reference.gamma(rng, priors.effect_precision, rows)
    spec = visits.spec
    if spec.family == "hazard":
        variance = np.full(rows, HELD_VARIANCE)
    own = reference.draw_own(rng, spec.family, spec.n_levels, priors, (count, N_FEATURES))
    effects = Effects(
        None,
        np.concatenate(coefficients, -1),
        varying * visits.varying_mask,
        variance,
        own.swapaxes(0, 1),
    )
    deviation = rng.normal(size=(*rows, n)) * np.sqrt(variance)[..., None]
    return effects._replace(random_effects=prior_mean(design, effects, factors) + deviation)


def draw_states(rng, design, priors, d, count):
    """Independent draws from the prior. The weights are integrated out, and left as NaN."""
    concentration = reference.gamma(rng, priors.concentration, count)
    labels = chinese_restaurant(rng, concentration, len(design.baseline))
    labels = rng.permutation(N_SLOTS).astype(np.int32)[labels]
    wishart = stats.wishart(priors.cluster_df + d, np.eye(d) / priors.cluster_scale)
    precisions = wishart.rvs(count * N_SLOTS, rng).reshape(count, N_SLOTS, d, d)
    means = priors.cluster_mean + _normal(rng, priors.cluster_mean_precision * precisions)
    weights = np.full((count, N_SLOTS), np.nan)
    mixture = Mixture(weights, means, precisions, np.linalg.slogdet(precisions)[1])
    own = (np.arange(count)[:, None], labels)
    factors = means[own] + _normal(rng, precisions[own])
    if isinstance(priors.shrinkage_rate, tuple):
        rate = reference.gamma(rng, priors.shrinkage_rate, (count, d))
    else:
        rate = np.full((count, d), priors.shrinkage_rate)
    effects = tuple(_draw_effects(rng, design, v, priors, factors, rate) for v in design.groups)
    return State(effects, factors, labels, mixture, concentration, rate)


def _measure(rng, visits, effects):
    family, (predictor, size, own) = visits.spec.family, arguments(visits, effects)
    if family not in ("poisson", "negative_binomial"):
        values = reference.distribution(family, predictor, size, own).rvs(random_state=rng)
        return values.reshape(predictor.shape[1:]).astype(float)
    mean = size * np.exp(predictor[0])
    if family == "negative_binomial":
        mean = rng.gamma(np.exp(-own[0]), np.exp(own[0]) * mean)
    # The loadings' tails now and then give a mean that NumPy's Poisson sampler refuses.
    huge = rng.normal(mean, np.sqrt(mean)).round()
    return np.where(mean < 1e15, rng.poisson(np.minimum(mean, 1e15)), huge)


def draw_values(rng, design, states):
    """Measurements for every replicate, unobserved visits included."""
    return [_measure(rng, *pair) for pair in zip(design.groups, states.effects, strict=True)]
