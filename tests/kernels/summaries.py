"""Test functions of the unknowns and the data: one number a replicate, with light tails."""

import numpy as np

from tests.kernels import reference
from tests.kernels.design import arguments, by_effect
from tests.kernels.generative import prior_mean


def _averaged(arrays):
    return {name: np.reshape(a, (len(a), -1)).mean(1) for name, a in arrays.items()}


def _partition(design, states):
    same = states.labels[:, :, None] == states.labels[:, None]
    n_clusters = (1 / same.sum(-1)).sum(-1)
    factors, log_rate = states.factors, np.log(states.shrinkage_rate)
    squares = (factors[:, :, None] - factors[:, None]) ** 2
    closeness = 1 / (1 + squares.sum(-1))
    log_spread = np.log(factors.var(1))
    d = factors.shape[-1]
    loadings = np.concatenate([e.coefficients[..., -d:] for e in states.effects], 1)
    relative = np.log(np.abs(loadings)).mean((1, 2)) + log_rate
    return {
        "clusters": n_clusters,
        "one cluster": same.all((1, 2)),
        "singletons": same.sum(-1) == 1,
        "pairs together": same,
        "log concentration": np.log(states.concentration),
        "concentration": states.concentration,
        "concentration * clusters": (states.concentration - 0.75) * (n_clusters - 2),
        "log rate": log_rate,
        "log rate, squared": (log_rate - 1) ** 2,
        "log rate * log spread": (log_rate - 1) * log_spread,
        "loadings over their scale": relative,
        "loadings over their scale * log rate": (relative + 2) * (log_rate - 1),
        "factors": np.tanh(factors / 2),
        "factors, squared": np.tanh(factors / 2) ** 2,
        "factor product": np.tanh(factors[..., 0] * factors[..., -1]),
        "log spread": log_spread,
        "distance within clusters": np.log1p((squares * same[..., None]).sum((1, 2))),
        "closeness between clusters": closeness * ~same,
        "factors along covariates": np.tanh(factors.mT @ design.baseline / 4) ** 2,
    }


def of_partition(design, states):
    """What stays meaningful when the mixture is integrated out."""
    return _averaged(_partition(design, states))


def of_mixture(design, states, priors):
    """The partition, with the mean and precision of each subject's own cluster."""
    own = (np.arange(len(states.labels))[:, None], states.labels)
    means, precisions = states.mixture.means[own], states.mixture.precisions[own]
    root = np.linalg.cholesky(precisions).mT
    offset = (root @ (states.factors - means)[..., None])[..., 0]
    centre = (root @ (means - priors.cluster_mean)[..., None])[..., 0]
    arrays = {
        "offset": offset,
        "offset, squared": offset**2,
        "offset along covariates": (offset.mT @ design.baseline) ** 2,
        "cluster mean": centre,
        "cluster mean, squared": centre**2,
        "offset * cluster mean": offset * centre,
        "precision": np.trace(precisions, axis1=-2, axis2=-1),
        "precision's corner, squared": np.tanh(precisions[..., 0, -1]) ** 2,
        "log determinant": states.mixture.log_determinants[own],
    }
    return _averaged(_partition(design, states) | arrays)


def log_likelihood(visits, effects, values):
    """Of each measurement, and 0 where there is none."""
    terms = reference.log_density(visits.spec.family, values, *arguments(visits, effects))
    return np.where(visits.observed, terms, 0)


def of_group(design, states, values, index):
    """One group's unknowns, and how they sit with its data."""
    visits, effects, y = design.groups[index], states.effects[index], values[index]
    mean, fixed, loadings = np.split(effects.coefficients, [1, 3], -1)
    log_variance = np.log(effects.effect_variance)
    expected = prior_mean(design, effects, states.factors)
    deviation = (effects.random_effects - expected) / np.exp(log_variance / 2)[..., None]
    shared = np.tanh(loadings @ states.factors.mT[:, None])
    with np.errstate(all="ignore"):  # a far tail of the prior can round a probability to 0 or 1
        slope = reference.slope(visits.spec.family, y, *arguments(visits, effects))
        fit = np.tanh(log_likelihood(visits, effects, y) / 4)
    slope = np.tanh(np.nan_to_num(slope) / 2) * visits.observed
    score = by_effect(visits, slope)
    varying_score = np.einsum("kmrnj,vrnj->mkvr", slope[: visits.spec.n_predictors], visits.varying)
    arrays = {
        "log likelihood": fit,
        "slope, squared": slope.swapaxes(0, 1) ** 2,
        "score, squared": score**2,
        "score * mean": score * mean,
        "score * covariates' part": score * (fixed @ design.baseline.T),
        "score * factors' part": score * shared,
        "fixed effects": fixed,
        "fixed effects, squared": fixed**2,
        "mean * fixed effects": mean * fixed,
        "mean * factors' part": mean * shared,
        "covariates' part * factors' part": (fixed @ design.baseline.T) * shared,
        "loadings": np.tanh(loadings),
        "loadings, squared": np.tanh(loadings) ** 2,
        "factors' part, squared": shared**2,
        "deviation * factors' part": deviation * shared,
        "deviation * mean": deviation * mean,
        "deviation, summed and squared": deviation.sum(-1) ** 2,
        "deviation along covariates": (deviation @ design.baseline) ** 2,
        "first deviation * last": deviation[:, 0] * deviation[:, -1],
        "deviation without data, squared": deviation**2 * ~visits.observed.any(-1),
        "deviation, squared * log variance": (deviation**2 - 1) * (log_variance[..., None] + 1),
        "log variance, squared": (log_variance + 1) ** 2,
    }
    for k in range(deviation.shape[1]):
        arrays |= {
            f"mean {k}": mean[:, k],
            f"mean {k}, squared": mean[:, k] ** 2,
            f"log loadings {k}": np.log(np.abs(loadings[:, k])),
            f"log variance {k}": log_variance[:, k],
            f"deviation {k}": deviation[:, k],
            f"deviation {k}, squared": deviation[:, k] ** 2,
            f"random effect {k}, squared": np.tanh(effects.random_effects[:, k]) ** 2,
            f"score {k}": score[:, k],
            f"score * deviation {k}": score[:, k] * deviation[:, k],
        }
    if len(visits.varying):
        varying = effects.varying_effects
        arrays |= {
            "varying effects": varying,
            "varying effects, squared": varying**2,
            "varying effects * mean": varying[:, 0] * mean[:, 0, :, 0],
            "varying score, squared": varying_score**2,
            "varying score * effects": varying_score.reshape(varying.shape) * varying,
        }
    for k, own in enumerate(effects.parameters.swapaxes(0, 1)):
        arrays |= {
            f"parameter {k}": own,
            f"parameter {k}, squared": own**2,
            f"parameter {k} * log likelihood": own * fit.mean((2, 3)),
        }
    return _averaged(arrays)
